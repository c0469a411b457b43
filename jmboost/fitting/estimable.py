"""Which parameters of a model can be estimated without shrinkage. Refuses a model that the data cannot carry."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from .._types import FloatArray, IndexArray, Mask
from ..design.catalogue import spline_advice
from ..design.encoding import Design
from ..formulas.wording import quote
from ..likelihood.data import JointData
from ..likelihood.learners import Learners
from ..likelihood.maximum.identification import aliased

MAX_COEFFICIENTS = 500
MAX_RANDOM_EFFECTS = 100
MAX_NON_NORMAL_EFFECTS = 12
_SELECT_FIRST = "select some with fit(mstop='probing') and refit() those."


class _Limit(NamedTuple):
    number: int
    most: int
    what: str
    reason: str


class Selection(NamedTuple):
    """Masks of learners, from a booster."""

    chosen: Mask
    unshrunk: Mask  # those that were in the model from the start


def check_estimable(design: Design, selection: Selection | None = None, in_fold: bool = False) -> IndexArray:
    """The positions that maximum likelihood estimates, by default of all learners."""
    if design.encoding.candidates:
        raise ValueError("fit_ml() cannot place candidates= in a predictor. Use fit(mstop='probing').refit().")
    _check_random_effects(design.data)
    _refuse_copies(design)
    chosen, keep = selection or (design.encoding.catalogue.learners.used, None)
    return estimable(design, chosen, "The terms", keep_if_aliased=keep, in_fold=in_fold)


def estimable(
    design: Design,
    chosen: Mask,
    subject: str,
    *,
    in_fold: bool,
    boosting: bool = False,
    keep_if_aliased: Mask | None = None,
) -> IndexArray:
    """The positions to estimate for a mask of learners. Refuses too many, and collinear ones.

    With ``keep_if_aliased``, collinear columns are left out instead, those of these learners last. So they are
    ``in_fold``, a part of the subjects in which a level may be absent by chance.
    ``subject`` names the learners in a message. A booster fits markers one at a time if they are independent.
    """
    learners, layout = design.encoding.catalogue.learners, design.data.layout
    positions = _varying(design.data, learners, chosen)
    free = unpenalised(design.data, learners, positions)
    for limit in _limits(design, positions, free, boosting, in_fold):
        if limit.number > limit.most:
            raise ValueError(
                f"{subject} are more than the data can carry: {limit.number} {limit.what}, but {limit.reason}. "
                f"Use fewer terms, or {_SELECT_FIRST}"
            )
    redundant = partial(_redundant, design, subject=subject, keep=keep_if_aliased, in_fold=in_fold)
    for group in _groups_to_compare(design, free):
        positions = np.setdiff1d(positions, redundant(group, partial(aliased, is_used=learners.is_used_position)))
    plain_associations = positions[~learners.smooth[learners.owner(positions)] & (positions >= layout.first_alpha)]
    return np.setdiff1d(positions, redundant(plain_associations, _aliased_associations))


def unpenalised(data: JointData, learners: Learners, positions: IndexArray) -> IndexArray:
    """The coefficients among the positions that no penalty holds; the associations are not among them."""
    return positions[~learners.smooth[learners.owner(positions)] & (positions < data.layout.first_alpha)]


def _varying(data: JointData, learners: Learners, chosen: Mask) -> IndexArray:
    """The positions of some learners, without constant columns other than the intercepts."""
    needed = data.varies()
    needed[data.layout.marker_edges[:-1]] = needed[data.layout.hazard[:, 0]] = True
    positions = learners.positions(chosen)
    return positions[needed[positions]]


def _limits(design: Design, positions: IndexArray, free: IndexArray, boosting: bool, in_fold: bool) -> Iterator[_Limit]:
    data, layout, encoding = design.data, design.data.layout, design.encoding
    count = len(positions)
    if boosting and not layout.correlated:
        count = np.bincount(layout.marker_of(positions) + 1).max()
    yield _Limit(count, MAX_COEFFICIENTS, "coefficients", f"the limit is {MAX_COEFFICIENTS}")

    edges = np.searchsorted(free, layout.marker_edges)
    for k, (marker, model) in enumerate(zip(data.markers, encoding.markers, strict=True)):
        in_marker = free[edges[k] : edges[k + 1]] - layout.marker_edges[k]
        values = int(marker.observed.sum())
        what = "coefficients of the marker" + (f" {quote(model.name)}" if encoding.by_marker else "")
        if not (boosting and in_fold and len(data.markers) > 1):  # one marker may be rare in a fold
            yield _Limit(len(in_marker), values - 1, what, f"there are {values} visits" + " in a fold" * in_fold)
        if not boosting:
            invariant = np.append(marker.longitudinal.is_invariant, marker.shared.is_invariant)[in_marker].sum()
            yield _Limit(invariant, data.n - 1, f"subject-level {what}", f"there are {data.n} subjects")

    if not boosting:
        learners = encoding.catalogue.learners
        plain = positions[~learners.smooth[learners.owner(positions)]]
        by_cause = np.hstack([layout.hazard, layout.alpha])
        for of_cause, events in zip(by_cause, data.event.sum(axis=1).astype(int), strict=True):
            yield _Limit(np.isin(plain, of_cause).sum(), events, "parameters of a hazard", f"there are {events} events")


def _groups_to_compare(design: Design, free: IndexArray) -> list[IndexArray]:
    """All coefficients together. With too many for that, each marker's own, once for markers that look alike."""
    if len(free) <= MAX_COEFFICIENTS:
        return [free]
    layout = design.data.layout
    edges, groups = np.searchsorted(free, layout.marker_edges), {}
    for k, marker in enumerate(design.data.markers):
        positions = free[edges[k] : edges[k + 1]]
        groups[marker.longitudinal, marker.shared, (positions - layout.marker_edges[k]).tobytes()] = positions
    return [*groups.values(), free[edges[-1] :]]


def _aliased_associations(data: JointData, positions: IndexArray) -> IndexArray:
    """The associations among the positions whose modifiers are collinear, for one form of one marker and one cause."""
    if not len(data.modifiers):
        return positions[:0]
    columns = np.ones((len(data.modifiers) + 1, len(data.times)))  # NO_MODIFIER picks the last
    columns[:-1][data.modifiers.is_invariant] = data.modifiers.invariant[:, data.nodes.subject]
    columns[:-1][~data.modifiers.is_invariant] = data.modifiers.nodes[:, 0]
    products = np.array([(columns * exposure) @ columns.T for exposure in data.exposure])
    norms = np.sqrt(np.maximum(products.diagonal(axis1=1, axis2=2), 1e-300))
    cosines = np.broadcast_to(products / norms[:, None] / norms[..., None], (data.n_causes, *products.shape[1:]))

    positions = positions[data.layout.marker_of(positions) >= 0]  # a frailty has no modifier
    cause, column = np.divmod(positions - data.layout.first_alpha, data.layout.alpha.shape[1])
    marker, form, modifier = np.array([(k, *association) for k, association in data.associations])[column].T
    is_alike = np.all([np.equal.outer(key, key) for key in (cause, marker, form)], axis=0)
    values, vectors = np.linalg.eigh(cosines[cause[:, None], modifier[:, None], modifier] * is_alike)
    return positions[(vectors[:, values < 1e-11] ** 2).sum(axis=1) > 1e-6]


def _redundant(
    design: Design,
    free: IndexArray,
    find: Callable[[JointData, IndexArray], IndexArray],
    subject: str,
    keep: Mask | None,
    in_fold: bool,
) -> IndexArray:
    """The positions to leave out so that ``find`` finds none that are collinear.

    That is done after a selection, in a fold, and for the baseline of a stratum in which nobody is at risk in some
    piece, which ``empty_pieces`` names. Any other collinearity is refused.
    """
    catalogue, kept = design.encoding.catalogue, free
    in_baseline = design.data.layout.hazard[:, : len(design.encoding.baselines)]
    while len(dependent := find(design.standardised, kept)):
        if keep is None and not in_fold and not np.isin(dependent, in_baseline).all():
            modifiers = design.encoding.modifiers if dependent[-1] >= design.data.layout.first_alpha else []
            advice = spline_advice([*catalogue.terms_at(dependent), *modifiers]) or "Remove one of them."
            raise ValueError(f"{subject} are collinear: {catalogue.describe(dependent)}. {advice}")
        owner = catalogue.learners.owner(dependent)
        if keep is not None and not keep[owner].all():  # the smallest term goes, so that a factor stays whole
            sizes = np.where(keep[owner], np.inf, catalogue.learners.size[owner])
            dependent = dependent[sizes == sizes.min()]
        kept = kept[kept != dependent[-1]]
    return np.setdiff1d(free, kept)


def _check_random_effects(data: JointData) -> None:
    non_normal = sum(len(marker.random) for marker in data.markers if marker.needs_quadrature)
    for count, most, what in (
        (sum(len(marker.random) for marker in data.markers), MAX_RANDOM_EFFECTS, "random effects"),
        (non_normal, MAX_NON_NORMAL_EFFECTS, "random effects of markers that are not normal or have censored values"),
    ):
        if count > most:
            raise ValueError(
                f"The model has {count} {what}, and the limit of maximum likelihood is {most}. Use a smaller "
                f"re_formula or fewer markers, or {_SELECT_FIRST}"
            )


def _are_copies(first: FloatArray, second: FloatArray) -> bool:
    """Whether one is a linear function of the other, at most of the times at which either has a value."""
    has_first, has_second = ~np.isnan(first), ~np.isnan(second)
    both = has_first & has_second
    if both.sum() < max(4, min(has_first.sum(), has_second.sum()) / 2):
        return False
    x, y = (values - values.mean() for values in (first[both], second[both]))
    return bool((x @ y) ** 2 > (1 - 1e-10) * (x @ x) * (y @ y))


def _by_time(design: Design) -> list[FloatArray]:
    """Each marker's mean at each time of each subject, or NaN: two markers may stand on rows of their own."""
    table = design.table
    moment = np.cumsum((np.diff(table.subject, prepend=-1) != 0) | (np.diff(table.time, prepend=np.nan) != 0)) - 1
    means = []
    for marker in design.data.markers:
        counts = np.bincount(moment, marker.observed)
        means.append(np.bincount(moment, np.nan_to_num(marker.y)) / np.where(counts > 0, counts, np.nan))
    return means


def _refuse_copies(design: Design) -> None:
    models = design.encoding.markers
    markers = _by_time(design) if len(models) > 1 else []
    for second in range(len(markers)):
        for first in range(second):
            if _are_copies(markers[first], markers[second]):
                raise ValueError(
                    f"The markers {quote(models[first].name)} and {quote(models[second].name)} are copies of each "
                    "other, up to their units. Remove one of them."
                )
