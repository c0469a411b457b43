"""Sample the models among a shortlist, with their effects integrated out.

A model is a row of slots, each with one term and its prior variance, or with none. An update empties one slot, and
weighs all terms for it at once, so a term can be added, dropped or swapped for a correlated one. The weights come
from the quadratic model, corrected to be exact for the anchor's neighbours. A Metropolis step with the fit of the
proposed model makes them exact for all others, unless the two prove to agree.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from ..._types import FloatArray, Mask
from .prior import Prior
from .shortlist import DISTANCES, Model, Shortlist

_SPARE_SLOTS = 5
_WARM_UP = 4  # sweeps, of which the first half take every proposal
FIRST_SWEEPS, MOST_SWEEPS = 40, 640  # of each chain
_TRIAL = 100  # Metropolis steps, after which they are left out if they would hardly reject any proposal
_RARELY = 0.04
_MOST_STEPS = 4000  # Metropolis steps, each a fit, after which the chains are not made longer
_MOST_DRAWN_MODELS = 400
AGREED = 0.06  # the largest difference between two chains' probabilities at which sampling ends
_LOPSIDED = 0.3
_CORRELATED = 0.25  # terms for which the fit of a swap is not the sum of a drop and an addition
_NEGLIGIBLE = -9.0  # log posterior odds against the anchor


class Posterior(NamedTuple):
    probability: FloatArray  # (terms,)
    variances: FloatArray  # (sweeps, terms): the prior variance of each term in the model of a sweep; else 0
    disagreement: float  # the largest difference between the two chains' probabilities

    @property
    def models(self) -> Mask:
        return self.variances > 0


def correlations(shortlist: Shortlist) -> FloatArray:
    """Between the terms, (terms, terms): the size of the correlation, or for wide terms about the canonical one."""
    squares = shortlist.information**2
    for axis in (0, 1):
        squares = np.add.reduceat(squares, shortlist.terms.start, axis=axis)
    per_column = squares.diagonal() / shortlist.terms.size + 1e-300
    fewer_columns = np.minimum.outer(shortlist.terms.size, shortlist.terms.size)
    return np.sqrt(squares / np.sqrt(np.outer(per_column, per_column)) / fewer_columns)


@dataclass(frozen=True)
class Corrections:
    """What the quadratic model's log evidence lacks, as a sum over a model's differences from the anchor.

    Each term that is added or dropped has its ``single`` correction. A dropped one also has the largest of its
    ``swap`` corrections with the added ones.
    """

    in_anchor: Mask
    single: FloatArray  # (terms,)
    swap: FloatArray  # (terms, terms): rows of the anchor, columns outside it

    @classmethod
    def of(cls, shortlist: Shortlist, prior: Prior) -> Corrections:
        anchor, count = shortlist.anchor, len(shortlist.terms)
        at_anchor, swap = shortlist.misfit(anchor), np.zeros((count, count))
        single = np.array([shortlist.misfit(anchor ^ {term}) - at_anchor for term in range(count)])
        is_neighbour = (correlations(shortlist) > _CORRELATED) & ~shortlist.in_anchor
        for term in anchor if len(shortlist.rows.expected) else ():
            others = {other: shortlist.reference_variance[other] for other in anchor - {term}}
            odds = logsumexp(shortlist.quadratic.log_bayes_factors(others, shortlist.variances), axis=0)
            odds += prior.log_odds(others) + np.where(shortlist.in_anchor, 0.0, np.maximum(single, 0.0))
            may_matter = odds - odds[term] + max(single[term], 0.0) > _NEGLIGIBLE
            for other in np.flatnonzero(is_neighbour[term] & may_matter).tolist():
                swap[term, other] = shortlist.misfit(anchor ^ {term, other}) - at_anchor - single[term] - single[other]
        return cls(shortlist.in_anchor, single, swap)

    def around(self, model: Model) -> tuple[float, FloatArray]:
        """The correction of a model, and what each further term adds to it."""
        in_model = np.zeros_like(self.in_anchor)
        in_model[list(model)] = True
        value = float(self.single @ (in_model != self.in_anchor))
        added = np.where(self.in_anchor, -self.single, self.single)
        for dropped in np.flatnonzero(self.in_anchor & ~in_model):
            swaps = self.swap[dropped]
            largest = swaps[np.argmax(np.abs(swaps) * in_model)] if swaps[in_model].any() else 0.0
            value += largest
            added += np.where(np.abs(swaps) > abs(largest), swaps - largest, 0.0)
            added[dropped] -= largest
        return value, added


class _Target:
    """The posterior, with what both chains can reuse."""

    def __init__(self, shortlist: Shortlist, prior: Prior) -> None:
        self.shortlist, self._prior, self._corrections = shortlist, prior, Corrections.of(shortlist, prior)
        self.log_odds = cache(self._log_odds)
        self._error = cache(self._error_of)
        self.steps, self._rejections = 0, 0.0

    def _log_odds(self, model: Model) -> FloatArray:
        """All but the quadratic model's Bayes factor, for adding each term with one of the variances."""
        return self._prior.log_odds(model) + self._corrections.around(model)[1] - np.log(len(self.shortlist.variances))

    def _error_of(self, model: Model) -> float:
        """What the corrected quadratic model still lacks of a model's log evidence."""
        return self.shortlist.misfit(model) - self._corrections.around(model)[0]

    def rejection(self, old: Model, new: Model) -> float:
        """The chance that the Metropolis step rejects a move."""
        if self.steps >= _TRIAL and self._rejections < _RARELY * self.steps:
            return 0.0
        chance = -float(np.expm1(min(self._error(new) - self._error(old), 0.0)))
        self.steps, self._rejections = self.steps + 1, self._rejections + chance
        return chance

    def proposal(self, others: dict[int, float], free_slots: int) -> FloatArray:
        """The chance of each variance and term for one slot, flattened, and last the chance of none."""
        shortlist = self.shortlist
        log_odds = shortlist.quadratic.log_bayes_factors(others, shortlist.variances) + self.log_odds(frozenset(others))
        log_odds = np.append(log_odds - np.log(free_slots), 0.0)  # the term could stand in any of the free slots
        odds = np.exp(np.maximum(log_odds - log_odds.max(), -700.0))
        return odds / odds.sum()


class _Chain:
    def __init__(self, target: _Target, start: Model, rng: np.random.Generator) -> None:
        self._target, self._rng, self._count = target, rng, len(target.shortlist.terms)
        self._model = {term: float(target.shortlist.reference_variance[term]) for term in sorted(start)}
        self._slots: list[int | None] = [*self._model]
        self._slots += [None] * (len(target.shortlist.anchor) + _SPARE_SLOTS - len(start))
        self._proposal: FloatArray | None = None  # for an empty slot, while the model stays the same
        self.probabilities: list[FloatArray] = []  # of each sweep
        self.variances: list[FloatArray] = []
        for sweep in range(_WARM_UP):
            self._sweep(takes_all=sweep < _WARM_UP // 2)

    def run(self, sweeps: int) -> FloatArray:
        """Go on until there are so many sweeps. Returns the probabilities."""
        while len(self.probabilities) < sweeps:
            self.probabilities.append(self._sweep(takes_all=False))
            self.variances.append(np.zeros(self._count))
            self.variances[-1][list(self._model)] = list(self._model.values())
        return np.mean(self.probabilities, axis=0)

    def _sweep(self, takes_all: bool) -> FloatArray:
        if self._slots.count(None) < 2:  # the slots never fill up
            self._slots += [None] * _SPARE_SLOTS
            self._proposal = None
        return np.sum([self._update(slot, takes_all) for slot in range(len(self._slots))], axis=0)

    def _update(self, slot: int, takes_all: bool) -> FloatArray:
        """Draw one slot anew. Returns the chance of each term in it, which varies far less than the draw does."""
        old, model, target = self._slots[slot], self._model, self._target
        others = {term: variance for term, variance in model.items() if term != old}
        if old is not None or self._proposal is None:
            self._proposal = target.proposal(others, len(self._slots) - len(others))
        chances = self._proposal[:-1].reshape(-1, self._count).sum(axis=0)
        drawn = int(np.searchsorted(np.cumsum(self._proposal[:-1]), self._rng.random()))
        new = drawn % self._count if drawn < len(self._proposal) - 1 else None
        proposed = others if new is None else others | {new: float(target.shortlist.variances[drawn // self._count])}

        rejection = 0.0 if new == old or takes_all else target.rejection(frozenset(model), frozenset(proposed))
        for term, sign in ((old, 1), (new, -1)):
            if term is not None:
                chances[term] += sign * rejection
        if self._rng.random() >= rejection:
            self._slots[slot], self._model = new, proposed
        if self._slots[slot] is not None:
            self._proposal = None
        return chances


def sample(shortlist: Shortlist, prior: Prior, most_sweeps: int, seed: int) -> Posterior:
    """Two chains, one from the anchor and one from the empty model, run until they agree."""
    target, rng = _Target(shortlist, prior), np.random.default_rng(seed)
    chains = [_Chain(target, start, rng) for start in (shortlist.anchor, frozenset[int]())]
    sweeps = FIRST_SWEEPS
    while True:
        first, second = (chain.run(sweeps) for chain in chains)
        disagreement = float(np.abs(first - second).max())
        if disagreement <= AGREED or sweeps >= most_sweeps or target.steps > _MOST_STEPS:
            variances = np.array(chains[0].variances + chains[1].variances)
            return Posterior(np.clip((first + second) / 2, 0.0, 1.0), variances, disagreement)
        sweeps *= 2


def draw_effects(shortlist: Shortlist, posterior: Posterior, count: int, rng: np.random.Generator) -> FloatArray:
    """Draws of all effects from the models of the sweeps, (count, columns); 0 where a term is not in the model."""
    out = np.zeros((count, len(shortlist.score)))
    sweeps = posterior.variances[:: -(-len(posterior.variances) // _MOST_DRAWN_MODELS)]
    for variances, draws in zip(sweeps, np.array_split(rng.permutation(count), len(sweeps)), strict=True):
        terms = np.flatnonzero(variances)
        fit = shortlist.fit(frozenset(terms.tolist()))
        prior = np.repeat(1 / variances[terms], shortlist.terms.size[terms])
        covariance = np.linalg.inv(fit.precision + np.diag(prior - shortlist.prior_precision(terms)))
        noise = normal_draws(covariance, len(draws), rng)
        out[np.ix_(draws, shortlist.terms.columns(terms))] = covariance @ fit.precision @ fit.effects + noise
    return _with_skewness(shortlist, out)


def _with_skewness(shortlist: Shortlist, draws: FloatArray) -> FloatArray:
    """Bend the normal draws of the anchor's lopsided effects, so that their limits are those of the deviance."""
    fit, columns = shortlist.fit(shortlist.anchor), shortlist.terms.columns(sorted(shortlist.anchor))
    errors = np.sqrt(np.linalg.inv(fit.precision).diagonal())
    for j in np.flatnonzero(shortlist.lopsidedness > _LOPSIDED):
        z = (draws[:, columns[j]] - fit.effects[j]) / errors[j]
        bent = fit.effects[j] + errors[j] * np.interp(z, shortlist.signed_roots[j], DISTANCES)
        draws[:, columns[j]] = np.where(draws[:, columns[j]] != 0, bent, 0.0)
    return draws


def normal_draws(covariance: FloatArray, count: int, rng: np.random.Generator) -> FloatArray:
    """(count, size), in pairs of opposite sign."""
    half = rng.standard_normal((-(-count // 2), len(covariance))) @ covariance_root(covariance)
    return np.vstack([half, -half])[:count]


def covariance_root(covariance: FloatArray) -> FloatArray:
    """The symmetric one, which does not jump with rounding."""
    values, vectors = np.linalg.eigh(covariance)
    return (vectors * np.sqrt(np.maximum(values, 0.0))) @ vectors.T
