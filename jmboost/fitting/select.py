"""Average over the models of a design, and bring what that finds to the user's units."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._messages import ModelWarning, warn
from .._types import FloatArray, IndexArray, Mask
from ..design.catalogue import Catalogue
from ..design.encoding import Design
from ..likelihood.learners import Learners
from ..likelihood.ragged import in_blocks
from ..selection.averaging.findings import Inclusion, TermSet, is_selected
from ..selection.averaging.prior import Prior
from ..selection.averaging.search import SURE, Averaged, average_models
from ..selection.parallel import Workers, one_thread
from .checks.run import checked
from .convergence import exactly_fitted, hopeless_markers
from .estimable import Selection
from .ml import fit_ml
from .record import Counts, Fit

_BLOCK_VALUES = 2_000_000  # of the parameter vectors that are spelled out at one time
_MOST_EFFECTS = 12  # of the markers in the hazard, beyond which their exact fit would take far longer than all else
_FEWEST_SUBJECTS, _FEWEST_EVENTS = 30, 10
_MOST_STRETCH, _MOST_RATIO = 3.0, 1.5
_DISAGREEMENT = 0.15  # between the probabilities of two chains, from which it is reported
_LEFT_OUT = 0.1  # the same for the probability of a term outside the shortlist


@dataclass(frozen=True)
class ModelAverage:
    """What ``select()`` leaves behind. ``fit`` has the mean of theta, and the notes."""

    fit: Fit
    fdr: float
    unshrunk: Mask  # of learners
    ranked: IndexArray  # the learners that could be selected, the likeliest first
    inclusion: Inclusion
    sets: list[TermSet]
    active: IndexArray  # the rows of ``params`` that are not 0 in every draw
    draws: FloatArray  # (draws, active), of ``params``

    @cached_property
    def is_selected(self) -> Mask:
        out = np.zeros_like(self.unshrunk)
        out[self.ranked] = is_selected(self.inclusion.probability[self.ranked], self.fdr)
        return out

    @property
    def params(self) -> FloatArray:
        out = np.zeros(len(self.fit.reported))
        out[self.active] = self.draws.mean(axis=0)
        return out

    def limits(self, alpha: float) -> FloatArray:
        """(2, rows of ``params``); NaN for the thresholds of a marker that was not fitted by maximum likelihood."""
        out = np.zeros((2, len(self.fit.reported)))
        out[:, self.active] = np.quantile(self.draws, [alpha / 2, 1 - alpha / 2], axis=0)
        out[:, (self.fit.reported >= self.fit.layout.n_mean) & (out[0] == out[1])] = np.nan
        return out

    @property
    def to_refit(self) -> Selection:
        """The selected terms, and the likeliest term of each set that has none.

        A candidate that the data cannot place between the marker's two predictors is shared. To go by the better
        fit would gather there the terms that happen to agree with the association, which they would then confirm.
        """
        catalogue, chosen = self.fit.encoding.catalogue, self.is_selected.copy()
        candidate = catalogue.learners.candidate
        for terms in (found.terms for found in self.sets if not self.is_selected[found.terms].any()):
            same = terms[(candidate[terms] == candidate[terms[0]]) & (candidate[terms] >= 0)]
            is_on_marker = catalogue.kinds[terms[0]] == "longitudinal"
            chosen[next((j for j in same if is_on_marker and catalogue.kinds[j] == "shared"), terms[0])] = True
        return Selection(chosen, self.unshrunk)


def select_terms(
    design: Design, unshrunk: Mask, fdr: float, confirmed: tuple[str, ...], rng: np.random.Generator, workers: Workers
) -> ModelAverage:
    """The models are weighed without the entry correction, as the booster's are."""
    catalogue, plain = design.encoding.catalogue, design.uncorrected
    learners = replace(catalogue.learners, unshrunk=unshrunk)
    is_usable = learners.shrunk_nonzero(plain.data.varies())
    if not is_usable.any():
        raise ValueError(
            "The model has nothing to select: its terms are all constant, in always=, or never shrunk, as time and "
            "the association of a single marker are. Add covariates or markers, or use fit_ml()."
        )
    with one_thread():
        averaged = average_models(plain.standardised, learners, _prior(catalogue, learners, is_usable), rng, workers)
        fit = Fit(design.encoding, Counts.of(design), plain.scaling.to_user(averaged.theta[None])[0])
        active, draws, mean = _reported_draws(plain, fit, averaged)

    fit = checked(design, replace(fit, after_selection=True), confirmed)
    doubts, notes = _doubts(plain, averaged), list[str]()
    central = Selection(np.isin(np.arange(len(learners)), averaged.central), unshrunk)
    if exact := _exact_fit(design, central, workers):
        _rescale_sets(fit, averaged, exact, active, draws)
        _draw_thresholds(fit, exact, active, draws, rng)
        if len(loose := _match_exact_fit(plain, fit, averaged, exact, active, draws)):
            doubts.append(
                f"The data say little of {catalogue.describe(loose)}: by maximum likelihood its standard error is over "
                f"{_MOST_STRETCH:g} times that under which the terms were weighed. The hazard's estimates and "
                "probabilities may then be far off. The usual cause is few repeated values of a marker."
            )
    else:
        is_harmless = _has_many_effects(design, central) and not design.encoding.entry_correction
        (notes if is_harmless else doubts).append(_APPROXIMATE)
    for doubt in doubts:
        warn(doubt, ModelWarning)

    usable = catalogue.order[is_usable[catalogue.order]]
    ranked = usable[np.argsort(-averaged.inclusion.probability[usable], kind="stable")]
    sets = sorted(averaged.sets, key=lambda found: (len(found.terms), np.flatnonzero(ranked == found.terms[0])[0]))
    fit = replace(fit, theta=mean, notes=(*doubts, *notes, *fit.notes))
    return ModelAverage(fit, fdr, unshrunk, ranked, averaged.inclusion, sets, active, draws)


_APPROXIMATE = (
    "The likeliest terms were not fitted by maximum likelihood, which failed or would take too long. So the limits "
    "are approximate and may be too narrow, associations may be too small, and no entry correction is made. Compare "
    "refit()."
)


def _prior(catalogue: Catalogue, learners: Learners, is_usable: Mask) -> Prior:
    """Each part of the hazard is a group. The longitudinal terms of all markers are one, and the shared terms one."""
    of_markers = ("longitudinal", "shared")
    names = [
        kind if kind in of_markers else label[0] for kind, label in zip(catalogue.kinds, catalogue.labels, strict=True)
    ]
    group = np.unique(names, return_inverse=True)[1]
    sizes = np.bincount(group, is_usable).astype(float)
    return Prior(group, learners.candidate, np.isin(catalogue.kinds, of_markers), sizes, np.zeros_like(sizes))


def _doubts(design: Design, averaged: Averaged) -> list[str]:
    doubts = []
    if of_marker := hopeless_markers(design) or exactly_fitted(design, averaged.theta):
        doubts.append(f"The selection cannot be trusted. {of_marker}")
    elif averaged.has_diverged:
        doubts.append(
            "The selection cannot be trusted: the hazard grows without bound. The usual causes are too few events, "
            "and events that all fall at the same time."
        )
    if design.data.n < _FEWEST_SUBJECTS or design.data.event.sum() < _FEWEST_EVENTS:
        doubts.append(
            f"With {design.data.n} subjects and {design.data.event.sum():.0f} events the probabilities are rough, "
            "since they rest on normal approximations. Fit the terms that you chose in advance by fit_ml()."
        )
    if averaged.disagreement > _DISAGREEMENT:
        doubts.append(
            f"The two chains of select() still differ by {averaged.disagreement:.2f} in a term's probability, so "
            "the probabilities are rough. Compare another random_state. Very skewed or nearly equal columns are the "
            "usual cause: transform them, or keep one of each kind."
        )
    if averaged.left_out > _LEFT_OUT:
        doubts.append(
            f"More terms are plausible than select() can weigh together: one that it left out has a rough probability "
            f"of {averaged.left_out:.2f}, and those of its rivals may be too high. Remove near copies of columns."
        )
    return doubts


def _reported_draws(design: Design, fit: Fit, averaged: Averaged) -> tuple[IndexArray, FloatArray, FloatArray]:
    """The rows of ``params`` that are not always 0, their draws, and the mean of theta."""
    positions = np.concatenate([draws.positions for draws in averaged.draws])
    values = np.hstack([draws.values for draws in averaged.draws])
    active = np.flatnonzero(np.isin(fit.reported, positions) | (fit.reported >= fit.layout.n_mean))
    out, total = np.empty((len(values), len(active))), np.zeros_like(fit.theta)
    for block in in_blocks(np.arange(len(values)), 1 + _BLOCK_VALUES // len(total)):
        thetas = np.tile(averaged.theta, (len(block), 1))
        thetas[:, : fit.layout.n_mean] = 0.0
        thetas[:, positions] = values[block]
        thetas = design.scaling.to_user(thetas)
        out[block] = fit.report(thetas)[:, active]
        total += thetas.sum(axis=0)
    return active, out, total / len(values)


def _has_many_effects(design: Design, model: Selection) -> bool:
    markers = design.encoding.catalogue.markers_selected(model.chosen | model.unshrunk)
    return sum(design.encoding.markers[k].n_effects for k in markers) > _MOST_EFFECTS


def _exact_fit(design: Design, model: Selection, workers: Workers) -> Fit | None:
    """None if the model has no maximum, or more terms than maximum likelihood can carry."""
    if _has_many_effects(design, model):
        return None
    try:
        fit = fit_ml(design, model, workers, in_fold=True, warns=False)[1]
    except ValueError:
        return None
    return fit if fit.maximum and fit.maximum.converged else None


def _match_exact_fit(
    design: Design, fit: Fit, averaged: Averaged, exact: Fit, active: IndexArray, draws: FloatArray
) -> IndexArray:
    """Move and stretch the draws of the sure and the mandatory parameters, in place, as the exact fit differs.

    That removes the bias of the variational bound, and brings in the entry correction and the sandwich. Returns
    the associations that had to be stretched very far.
    """
    assert exact.maximum is not None
    catalogue, positions = fit.encoding.catalogue, fit.reported[active]
    owner = catalogue.owner(positions)
    is_unsure = np.isin(owner, averaged.central) & (averaged.inclusion.probability[owner] < SURE)
    is_matched = ~is_unsure & (averaged.theta[positions] != 0) & (positions < fit.layout.n_mean)
    column_of = {catalogue.columns[positions[j]]: j for j in np.flatnonzero(is_matched)}
    labels = [exact.encoding.catalogue.label(position) for position in exact.reported]
    in_exact = [j for j, label in enumerate(labels) if label in column_of]
    columns = np.array([column_of[labels[j]] for j in in_exact])
    rows, variances = active[columns], np.zeros(len(columns))
    for of_search in (each for each in averaged.draws if np.isin(each.positions, fit.reported[rows]).any()):
        root = np.zeros((len(of_search.root), len(fit.theta)))
        root[:, of_search.positions] = of_search.root
        variances += _variances(fit, design.scaling.directions_to_user(averaged.theta, root))[rows]
    stretch = np.sqrt(_variances(exact, exact.maximum.cov_root)[in_exact] / np.maximum(variances, 1e-300))
    moved = exact.params[in_exact] + stretch * (draws[:, columns] - fit.params[rows])
    draws[:, columns] = np.where(draws[:, columns] != 0, moved, 0.0)
    return positions[columns][(stretch > _MOST_STRETCH) & (positions[columns] >= fit.layout.first_alpha)]


def _draw_thresholds(fit: Fit, exact: Fit, active: IndexArray, draws: FloatArray, rng: np.random.Generator) -> None:
    """The search holds the thresholds fixed. Give them, in place, the estimates and errors of the exact fit."""
    assert exact.maximum is not None
    if not len(rows := np.flatnonzero(exact.reported >= exact.layout.n_mean)):
        return
    column_of = {fit.encoding.catalogue.label(position): j for j, position in enumerate(fit.reported[active])}
    columns = [column_of[exact.encoding.catalogue.label(position)] for position in exact.reported[rows]]
    errors = np.sqrt(_variances(exact, exact.maximum.cov_root)[rows])
    normal = rng.standard_normal((len(draws), 1))
    draws[:, columns] = exact.params[rows] + errors * (normal - normal.mean()) / normal.std()


def _rescale_sets(fit: Fit, averaged: Averaged, exact: Fit, active: IndexArray, draws: FloatArray) -> None:
    """Scale the unsure associations of each set, in place, by the exact estimate of its likeliest over the rough one.

    Trajectories that ignore the outcome make the association of a noisy marker too small.
    """
    catalogue, positions = fit.encoding.catalogue, fit.reported[active]
    owner = catalogue.owner(positions)
    is_unsure = catalogue.is_association[owner] & (averaged.inclusion.probability[owner] < SURE)
    estimates = dict(zip(map(exact.encoding.catalogue.label, exact.reported), exact.params, strict=True))
    for terms, _ in averaged.sets:
        first = catalogue.learners.start[terms[0]]
        if catalogue.is_association[terms[0]] and catalogue.columns[first] in estimates and fit.theta[first]:
            ratio = np.clip(estimates[catalogue.columns[first]] / fit.theta[first], 1 / _MOST_RATIO, _MOST_RATIO)
            draws[:, is_unsure & np.isin(owner, terms)] *= ratio


def _variances(fit: Fit, root: FloatArray) -> FloatArray:
    """Of ``params`` by the delta method, from a root (m, size) of the covariance of theta."""
    step = 1e-4
    return (((fit.report(fit.theta + step * root) - fit.report(fit.theta - step * root)) / (2 * step)) ** 2).sum(axis=0)
