"""The steps of model averaging.

With correlated random effects all terms are weighed together. Independent markers first have their own terms
weighed, a few markers at a time, and then the hazard has its covariates and associations weighed. Each such search
takes these steps:

1. Fit the anchor, at first the model without terms. Screen all terms there, and make a shortlist of the best.
2. Move the anchor to the best model of the shortlist, and go back to step 1, until it stays.
3. Sample the models of the shortlist.
4. If a likely term is not in the anchor, or the shortlist is too short, mend that and sample again.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..._types import FloatArray, IndexArray
from ...boosting.marginal.problem import Problem
from ...boosting.marginal.submodel import Submodel
from ...likelihood.candidates.associations import Trajectories
from ...likelihood.data import JointData
from ...likelihood.derivatives.bound import Bound
from ...likelihood.integral.subjects import Part, independent_parts
from ...likelihood.learners import Learners
from ...likelihood.maximum.identification import has_diverged
from ...likelihood.maximum.start import Start, first_start, variational_optimum
from ..held_out import is_wide
from ..parallel import Workers
from .anchor import Anchor, Expanded
from .factors import MarkerEvidence, given_others
from .findings import Inclusion, TermSet, sets_of
from .prior import Prior
from .sampler import (
    AGREED,
    FIRST_SWEEPS,
    MOST_SWEEPS,
    Posterior,
    correlations,
    covariance_root,
    draw_effects,
    normal_draws,
    sample,
)
from .shortlist import Model

_SHORTLIST, _LONGEST_SHORTLIST = 80, 640  # terms beside the anchor's
_LEFT_OUT = 0.05  # the probability of a term outside the shortlist at which that is too short
_MOST_MOVES = 30  # of the anchor before sampling
_MOST_MENDS = 3
_KEPT_MODELS = 2 * MOST_SWEEPS
SURE = 0.95
_ONE_SIDED = 0.8  # the lopsidedness of an effect that may have no finite estimate
_TOLERANCE = 0.02  # of the anchor's log-likelihood


class Draws(NamedTuple):
    """Of some standardised parameters."""

    positions: IndexArray
    values: FloatArray  # (draws, positions), over all models
    root: FloatArray  # (m, positions): root' root is their covariance in the central model


class Averaged(NamedTuple):
    """What model averaging gives. Terms are the learners of the whole model.

    The central model has the sure terms and the likeliest term of each set, unless their effects are lopsided. So
    maximum likelihood can fit it.
    """

    inclusion: Inclusion
    sets: list[TermSet]
    central: IndexArray  # its learners
    theta: FloatArray  # its estimate
    draws: list[Draws]
    disagreement: float  # the largest difference between the probabilities of two chains
    left_out: float  # the largest rough probability of a term outside a shortlist
    has_diverged: bool


class _Search:
    """The terms ``learners`` of some markers, or of the hazard. It keeps ``estimate`` at the anchor's, in place."""

    def __init__(
        self,
        problem: Problem,
        part: Part,
        learners: IndexArray,
        prior: Prior,
        estimate: Start,
        trajectories: Trajectories | None,
    ) -> None:
        self.problem, self.part, self.learners, self.prior = problem, part, learners, prior.take(learners)
        self.estimate, self._trajectories = estimate, trajectories
        self._units: dict[int, FloatArray] = {}
        self._length, self._seen = _SHORTLIST, {frozenset[int]()}
        self.has_diverged, self.probability = False, np.zeros(len(learners))
        self.posterior = Posterior(np.empty(0), np.empty((1, 0)), 0.0)  # stays so without terms
        self._expand()

    @property
    def anchored(self) -> IndexArray:
        return self.learners[sorted(self._units)]

    def _fit(self) -> Anchor:
        """The anchor's markers join the hazard."""
        problem, (theta, penalty), part = self.problem, self.estimate, self.part
        if part.hazard and not problem.data.correlated:
            associations = self.anchored[problem.is_association[self.anchored]]
            part = independent_parts(problem.data, [*part.markers, *problem.marker[associations]])[0]
        submodel = Submodel(problem, part)
        index = submodel.index
        mean = np.union1d(
            submodel.free, np.searchsorted(index[: submodel.layout.n_mean], problem.learners.positions(self.anchored))
        )
        optimum = variational_optimum(
            submodel.batches, mean, submodel.smooth, _TOLERANCE, Start(theta[index], penalty[index])
        )
        moved = np.append(mean, submodel.layout.variances)
        theta[index[moved]], penalty[index[moved]] = optimum.theta[moved], optimum.penalty[moved]
        self.variances = index[submodel.layout.variances]
        self.has_diverged = has_diverged(submodel.batches[0], optimum.theta)
        bound = Bound.at(submodel.batches, optimum.theta, tolerance=1e-5)
        if problem.data.correlated and problem.is_association[self.learners].any():
            self._trajectories = Trajectories(problem.batches)
            _bounds(problem, [Part(part.markers, False)], theta, self._trajectories.update)
        return Anchor(submodel, bound, optimum.penalty, self.learners, self._units, self._trajectories)

    def _expand(self) -> None:
        """Step 1."""
        anchor = self._fit()
        order = anchor.rough_probabilities(self.prior) if len(self.learners) else np.empty(0)
        order[list(self._units)] = np.inf
        best = np.argsort(-order, kind="stable")[: self._length + len(self._units)]
        self.expanded: Expanded = anchor.expanded(np.sort(best[order[best] > 0]))
        design_effects = self.expanded.shortlist.design_effect
        if len(self.expanded.terms) < len(self.learners) and design_effects.max(initial=1.0) > 1.5:
            order = anchor.rough_probabilities(self.prior, float(np.median(design_effects)))
        self._beyond = np.where(np.isin(np.arange(len(order)), self.expanded.terms), 0.0, order)
        self.probability = self._beyond.copy()
        self.probability[list(self._units)] = 1.0

    def _move(self, model: Model) -> bool:
        """Make a model of the shortlist the anchor, unless it has been that before."""
        expanded, shortlist = self.expanded, self.expanded.shortlist
        units = {int(expanded.terms[j]): expanded.units[j] for j in model}
        if frozenset(units) in self._seen or self.has_diverged:
            return False
        self._seen.add(frozenset(units))
        columns, effects = shortlist.terms.columns(sorted(model)), self.effects(model)
        self.estimate.theta[expanded.positions] = expanded.parameters(effects)
        # A ridge as weak as a wide prior keeps the anchor finite under separation.
        of_terms = slice(len(expanded.positions) - len(effects), None)
        variances = (expanded.slopes[columns, of_terms] ** 2).T @ (4 / shortlist.prior_precision(model))
        self.estimate.penalty[expanded.positions[of_terms]] = np.where(variances > 0, 1 / (variances + 1e-300), 1.0)
        self._units = units
        self._expand()
        return True

    def shortlist_prior(self, elsewhere: FloatArray) -> Prior:
        """``elsewhere`` counts the real terms of the other searches."""
        beyond = self.prior.counts(np.minimum(self._beyond, _LEFT_OUT))
        return replace(self.prior.take(self.expanded.terms), elsewhere=elsewhere + beyond)

    def find_anchor(self) -> None:
        """Step 2."""
        for _ in range(_MOST_MOVES if len(self.expanded.terms) else 0):
            if not self._move(self.expanded.shortlist.best_model(self.prior.take(self.expanded.terms))):
                return

    @property
    def left_out(self) -> float:
        return float(self._beyond.max(initial=0.0))

    def note(self, posterior: Posterior) -> None:
        self.posterior = posterior
        self.probability[self.expanded.terms] = posterior.probability

    def mend(self) -> bool:
        """Step 4. Returns whether the models must be sampled again."""
        probability, in_anchor = self.posterior.probability, self.expanded.shortlist.in_anchor
        is_too_short = self.left_out > _LEFT_OUT and self._length < _LONGEST_SHORTLIST
        self._length *= 1 + is_too_short
        if ((probability > 0.5) & ~in_anchor).any() or ((probability < 0.05) & in_anchor).any():
            sweeps, wanted = self.posterior.models, (probability > 0.5) | (in_anchor & (probability > 0.1))
            # A sampled model has one term of each set of rivals, where the likely terms together may have none.
            nearest = sweeps[np.argmin(np.abs(sweeps - probability).sum(axis=1) + (sweeps != wanted).sum(axis=1))]
            if self._move(frozenset(np.flatnonzero(nearest).tolist())):
                return True
        if is_too_short:
            self._expand()
        return is_too_short

    def effects(self, model: Model) -> FloatArray:
        shortlist = self.expanded.shortlist
        effects = np.zeros(len(shortlist.score))
        effects[shortlist.terms.columns(sorted(model))] = shortlist.fit(model).effects
        return effects

    def sets(self) -> list[TermSet]:
        """Of the shortlist's terms."""
        inclusion = Inclusion(self.posterior.probability, self.posterior.models)
        return sets_of(inclusion, correlations(self.expanded.shortlist)) if len(self.expanded.terms) else []

    def central_model(self, sets: list[TermSet]) -> Model:
        shortlist, anchored = self.expanded.shortlist, sorted(self.expanded.shortlist.anchor)
        one_sided = np.repeat(anchored, shortlist.terms.size[anchored])[shortlist.lopsidedness > _ONE_SIDED]
        wanted = {*np.flatnonzero(self.posterior.probability >= SURE).tolist(), *(int(each.terms[0]) for each in sets)}
        return frozenset(wanted - set(one_sided.tolist()))

    def draws(self, central: Model, count: int, first: int, rng: np.random.Generator) -> Draws:
        """Of the positions from ``first`` on."""
        expanded, shortlist = self.expanded, self.expanded.shortlist
        values = expanded.parameters(draw_effects(shortlist, self.posterior, count, rng))
        values[:, : len(expanded.mandatory_covariance)] += normal_draws(expanded.mandatory_covariance, count, rng)
        of_terms = covariance_root(np.linalg.inv(shortlist.fit(central).precision).astype(float))
        of_terms = of_terms @ expanded.slopes[shortlist.terms.columns(sorted(central))]
        of_mandatory = np.pad(covariance_root(expanded.mandatory_covariance), ((0, 0), (0, len(shortlist.score))))
        kept = (expanded.positions >= first) & values.any(axis=0)
        return Draws(expanded.positions[kept], values[:, kept], np.vstack([of_terms, of_mandatory])[:, kept])


@dataclass
class _Averaging:
    """Runs searches, and gathers what they find."""

    prior: Prior
    estimate: Start
    n_draws: int
    rng: np.random.Generator
    workers: Workers

    def __post_init__(self) -> None:
        count, empty = len(self.prior.group), np.empty(0, dtype=int)
        inclusion = Inclusion(np.zeros(count), np.zeros((_KEPT_MODELS, count), dtype=bool))
        self.found = Averaged(inclusion, [], empty, self.estimate.theta.copy(), [], 0.0, 0.0, False)

    def run(
        self, problem: Problem, parts: Sequence[Part], first: int = 0, trajectories: Trajectories | None = None
    ) -> None:
        """A search for each part, among its terms from the position ``first`` on."""
        searches = []
        with self.workers.bar("anchor", len(parts)) as bar:
            for part in parts:
                is_of_part = part.hazard | (np.isin(problem.marker, part.markers) & ~problem.is_association)
                learners = np.flatnonzero(problem.usable & is_of_part & (problem.learners.start >= first))
                searches.append(_Search(problem, part, learners, self.prior, self.estimate, trajectories))
                searches[-1].find_anchor()
                bar.update()
        self._sample(searches)
        for search in searches:
            self._gather(search, first)

    def _sample(self, searches: list[_Search]) -> None:
        """Steps 3 and 4. The searches share only the number of real terms in each group."""
        waiting = with_terms = [search for search in searches if len(search.expanded.terms)]
        self._sample_once(waiting, searches, FIRST_SWEEPS)
        for _ in range(_MOST_MENDS):
            waiting = [search for search in waiting if search.mend()]
            self._sample_once(waiting, searches, FIRST_SWEEPS)
        unsure = [search for search in with_terms if search.posterior.disagreement > AGREED]
        self._sample_once(unsure, searches, MOST_SWEEPS)

    def _sample_once(self, chosen: list[_Search], searches: list[_Search], most_sweeps: int) -> None:
        counts = {search: search.prior.counts(search.probability) for search in searches}
        total, tasks = np.sum(list(counts.values()), axis=0), []
        for search, seed in zip(chosen, self.rng.integers(2**63, size=len(chosen)).tolist(), strict=True):
            prior = search.shortlist_prior(np.maximum(total - counts[search], 0.0))
            tasks.append((search.expanded.shortlist, prior, most_sweeps, seed))
        workers = self.workers if len(tasks) > 1 else replace(self.workers, n_jobs=1)
        for search, posterior in zip(chosen, workers.map(sample, tasks, "sampling") if tasks else [], strict=True):
            search.note(posterior)

    def _gather(self, search: _Search, first: int) -> None:
        found, expanded, posterior = self.found, search.expanded, search.posterior
        learners, sets = search.learners[expanded.terms], search.sets()
        found.inclusion.probability[search.learners] = search.probability
        found.inclusion.models[:, learners] = posterior.models[
            self.rng.permutation(_KEPT_MODELS) % len(posterior.models)
        ]
        found.sets.extend(TermSet(learners[terms], probability) for terms, probability in sets)
        central, is_its_own = search.central_model(sets), expanded.positions >= first
        found.theta[expanded.positions[is_its_own]] = expanded.parameters(search.effects(central))[is_its_own]
        variances = (
            np.intersect1d(search.variances, search.problem.data.layout.frailty_sd) if first else search.variances
        )
        found.theta[variances] = self.estimate.theta[variances]
        found.draws.append(search.draws(central, self.n_draws, first, self.rng))
        self.found = found._replace(
            central=np.union1d(found.central, learners[sorted(central)]),
            disagreement=max(found.disagreement, posterior.disagreement),
            left_out=max(found.left_out, search.left_out),
            has_diverged=found.has_diverged or search.has_diverged,
        )


def _bounds(problem: Problem, parts: Sequence[Part], theta: FloatArray, each: Callable[[Part, Bound], None]) -> None:
    """One at a time: the posteriors of thousands of markers would fill the memory."""
    for part in parts:
        batches = [batch.part(*part) for batch in problem.batches]
        each(part, Bound.at(batches, theta[problem.data.layout.part(*part)], tolerance=1e-3))


def _with_common_factors(problem: Problem, parts: Sequence[Part], theta: FloatArray) -> JointData:
    """The data with known means of the random effects. L in ``theta`` becomes that of what those leave."""
    data, layout = problem.data, problem.data.layout
    shape = len(data.markers), layout.blocks[1]
    evidence = MarkerEvidence(np.zeros((*shape, shape[1], data.n)), np.zeros((*shape, data.n)))

    def note(part: Part, bound: Bound) -> None:
        for point in bound.points:
            markers, subjects = np.array(part.markers), np.unique(point.batch.subjects)
            effects = np.arange(point.batch.layout.blocks[1])
            precision, linear = MarkerEvidence.at(point)
            evidence.precision[np.ix_(markers, effects, effects, subjects)] = precision
            evidence.linear[np.ix_(markers, effects, subjects)] = linear

    _bounds(problem, parts, theta, note)
    if (given := given_others(evidence, data.weighted(np.ones(data.n)))) is None:
        return data
    positions = layout.factor[: len(data.markers)]
    means = theta[positions] @ given.mean
    theta[positions] = theta[positions] @ np.linalg.cholesky(given.covariance)
    markers = (replace(marker, known_mean=means[k, : len(marker.random)]) for k, marker in enumerate(data.markers))
    return replace(data, markers=tuple(markers))


def average_models(
    data: JointData, learners: Learners, prior: Prior, rng: np.random.Generator, workers: Workers
) -> Averaged:
    """On standardised data. ``prior`` is over all learners."""
    problem, layout = Problem(data, learners, step=1.0), data.layout
    estimate = first_start(problem.batches, learners.smooth_blocks(learners.unshrunk))
    of_markers = [] if data.correlated else independent_parts(data, [])[1:]
    averaging = _Averaging(prior, estimate, 4000 if len(of_markers) < 10 else 1000, rng, workers)
    if data.correlated:
        averaging.run(problem, problem.parts()[:1])
        return averaging.found

    averaging.run(problem, of_markers)
    data = _with_common_factors(problem, of_markers, estimate.theta) if is_wide(layout) else data
    unshrunk = learners.unshrunk | learners.nonzero(estimate.theta) & (learners.start < layout.first_hazard)
    problem = Problem(data, replace(learners, unshrunk=unshrunk), step=1.0)
    trajectories = Trajectories(problem.batches)
    _bounds(problem, of_markers, estimate.theta, trajectories.update)
    averaging.run(problem, problem.parts()[:1], layout.first_hazard, trajectories)
    return averaging.found
