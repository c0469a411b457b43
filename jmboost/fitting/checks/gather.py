"""Collect the facts from a design and its fit, in one pass over the data."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._types import FloatArray, IndexArray
from ...design.encoding import Design
from ...formulas.term import Term
from ...likelihood.columns import Columns
from ...likelihood.data import Batch
from ...likelihood.derivatives.directions import Directions
from ...likelihood.integral.point import Point
from ...likelihood.integral.subjects import Part, batch_groups, parts_at
from ..record import Fit
from .facts import Facts, Hazard, NormalMarker, TermColumns

_MOST_NODES = 400_000  # for the test of the baseline; of a larger study it takes a regular sample of subjects
_MOST_COLUMNS = 12  # of survival terms, and as many of associations, for which that test adjusts
_TOLERANCE = 0.01  # of each subject's last gain in log-likelihood; the checks need no more


def gather(design: Design, fit: Fit | None, confirmed: tuple[str, ...]) -> Facts:
    """The paper's booster has no distribution of the random effects, so its fit adds nothing to the data."""
    design = design.uncorrected
    normal = [k for k, marker in enumerate(design.data.markers) if marker.family.is_normal]
    if fit is None or fit.method == "gradient":
        markers = [_marker(design, k, design.data.markers[k].y, design.data.markers[k].y) for k in normal]
        return Facts(design.encoding, design.table, _covariates(design), markers, [], confirmed)

    is_tested = design.encoding.baseline.kind in ("constant", "weibull") and (not fit.maximum or fit.maximum.converged)
    fitted = _fitted(design, fit.theta, normal, is_tested)
    markers = [_marker(design, k, fitted.deviations[k], fitted.residuals[k]) for k in normal]
    hazards = _hazards(design, fitted.points) if is_tested else []
    is_selection = fit.boosted is not None or fit.after_selection
    hazards = [hazard for cause, hazard in enumerate(hazards) if not _may_overfit(fit, cause, is_selection)]
    return Facts(design.encoding, design.table, _covariates(design), markers, hazards, confirmed, is_selection)


def _may_overfit(fit: Fit, cause: int, is_selection: bool) -> bool:
    """Coefficients that fit noise raise the risk of those who died early, and the baseline then seems to rise.

    In the test's z that bias is about the chi-squared which they gain, over the root of the number of events.
    A selected coefficient gains several times as much as one that was chosen in advance.
    """
    layout = fit.layout
    positions = np.concatenate([layout.hazard[cause, len(fit.encoding.baselines) :], layout.alpha[cause]])
    return np.count_nonzero(fit.theta[positions]) > (0.75 if is_selection else 3) * np.sqrt(fit.counts.events[cause])


def _covariates(design: Design) -> list[TermColumns]:
    """The columns of all formulas. Those that several markers have in common stand once."""
    encoding, data = design.encoding, design.data
    found: dict[Columns, list[TermColumns]] = {}

    def add(columns: Columns, terms: Sequence[Term], varying: FloatArray, subject: IndexArray) -> None:
        by_column: list[Term | None] = [term for term in terms for _ in term.columns]
        by_column = [None] * (len(columns) - len(by_column)) + by_column  # the baseline's come first
        found[columns] = [
            TermColumns([by_column[j] for j in np.flatnonzero(columns.is_steady)], columns.steady, np.arange(data.n)),
            TermColumns([by_column[j] for j in np.flatnonzero(~columns.is_steady)], varying, subject),
        ]

    for columns, terms in ((data.hazard, encoding.survival), (data.modifiers, encoding.modifiers)):
        add(columns, terms, columns.nodes[:, 0], data.nodes.subject)
    for marker, model in zip(data.markers, encoding.markers, strict=True):
        visits = slice(None) if marker.observed.all() else marker.observed
        of_marker = marker.longitudinal, marker.shared, marker.random
        for columns, terms_of_marker in zip(of_marker, (model.longitudinal, model.shared, model.random), strict=True):
            if columns not in found:
                add(columns, terms_of_marker, columns.visits[visits].T, data.visits.subject[visits])
    return [columns for pair in found.values() for columns in pair]


def _marker(design: Design, k: int, deviations: FloatArray, residuals: FloatArray) -> NormalMarker:
    marker = design.data.markers[k]
    visit = np.flatnonzero(marker.observed)
    return NormalMarker(design.encoding.markers[k].name, visit, marker.y[visit], deviations[visit], residuals[visit])


class _Fitted(NamedTuple):
    deviations: dict[int, FloatArray]  # by normal marker, (N,)
    residuals: dict[int, FloatArray]
    points: list[Point]  # of the part with the hazard, for at most about _MOST_NODES nodes


def _fitted(design: Design, theta: FloatArray, normal: list[int], with_hazard: bool) -> _Fitted:
    data, layout = design.data, design.data.layout
    joint, *others = parts_at(data, theta)
    parts = [joint, *(part for part in others if data.markers[part.markers[0]].family.is_normal)]
    deviations, residuals = ({k: np.empty(len(data.visits)) for k in normal} for _ in range(2))
    points, every = [], -(-len(data.times) // _MOST_NODES)

    def point_of(batch: Batch, part: Part) -> Point:
        return Point.at(batch.part(*part), theta[layout.part(*part)], tolerance=_TOLERANCE)

    for subjects in batch_groups(data, joint.markers):
        batch, visits = data.batch(subjects), data.visits.take(subjects)[1]
        for part in parts:
            point = point_of(batch, part)
            for j, k in enumerate(part.markers):
                if k in residuals:
                    deviations[k][visits] = batch.markers[k].y - point.fixed.visits[j]
                    residuals[k][visits] = point.working[j].slope * np.exp(theta[layout.dispersion[k]])
            if part.hazard and with_hazard:
                points.append(point if every == 1 else point_of(data.batch(subjects[::every]), part))
    return _Fitted(deviations, residuals, points)


def _hazards(design: Design, points: list[Point]) -> list[Hazard]:
    encoding, hazards = design.encoding, []
    times = np.concatenate([point.batch.times.ravel() for point in points]) - encoding.baseline.origin
    ends = np.concatenate([point.batch.times[-1] for point in points]) - encoding.baseline.origin
    for cause, name in enumerate(encoding.schema.causes or ("",)):
        positions = np.concatenate([_main_coefficients(design, points, cause), _main_associations(points, cause)])
        on_nodes, at_ends = zip(*(_columns(point, positions, cause) for point in points), strict=True)
        has_event = np.concatenate([point.batch.event[cause] for point in points]) > 0
        expected = np.concatenate([point.hazard[cause].ravel() for point in points])
        at_events = np.hstack(at_ends)[:, has_event]
        hazards.append(Hazard(name, times, expected, np.hstack(on_nodes), ends[has_event], at_events))
    return hazards


def _columns(point: Point, positions: IndexArray, cause: int) -> tuple[FloatArray, FloatArray]:
    """The derivatives of one log hazard on the nodes (P, J n) and at the ends of follow-up (P, n).

    That of an association is random. At an event it counts with its posterior mean. On a node the hazard
    weights b by exp(a'b), which moves that mean by V a.
    """
    directions = Directions.of(point.batch, positions)
    columns, paths = directions.log_hazard(point.fixed)[:, cause], directions.paths
    at_ends = columns[:, -1].copy()
    if len(paths.effect):
        mean = point.effects[paths.effect]
        shift = np.einsum("prn,rjn->pjn", point.root[paths.effect], point.spread[:, cause])
        at_ends[directions.in_alpha] += paths.summing @ (paths.values[:, -1] * mean)
        columns[directions.in_alpha] += np.tensordot(paths.summing, paths.values * (mean[:, None] + shift), 1)
    return columns.reshape(len(columns), -1), at_ends


def _main_coefficients(design: Design, points: list[Point], cause: int) -> IndexArray:
    """The positions of the baseline and of the survival columns; of many, those that clearly act, picked or not."""
    positions = points[0].batch.layout.hazard[cause]
    n_baseline = len(design.encoding.baselines)
    if len(positions) <= n_baseline + _MOST_COLUMNS:
        return positions
    standard, scores = design.scaling.hazard, np.zeros(len(positions))
    for point in points:
        martingale, columns = point.martingale[cause], point.batch.hazard
        scores[columns.is_steady] += columns.steady @ martingale.sum(axis=0)
        scores[~columns.is_steady] += np.tensordot(columns.nodes[:, 0], martingale, 2)
        scores -= standard.centre * martingale.sum()
    # For a standardised column, one Newton step adds about the score over the number of events.
    events = max(sum(point.batch.event[cause].sum() for point in points), 1)
    strength = np.abs(points[0].theta[positions] * standard.scale + scores / standard.scale / events)
    strength[:n_baseline] = np.inf
    strongest = np.argsort(-strength)[: n_baseline + _MOST_COLUMNS]
    is_clear = events * strength[strongest] ** 2 > 2 * np.log(len(positions))  # above what noise columns reach
    return np.sort(positions[strongest[is_clear]])


def _main_associations(points: list[Point], cause: int) -> IndexArray:
    """The positions of the associations; of many, those that are largest for the spread of their marker."""
    batch = points[0].batch
    positions = batch.layout.alpha[cause]
    if len(positions) <= _MOST_COLUMNS:
        return positions
    spread = np.array([np.nanstd(marker.y) if marker.family.is_normal else 1.0 for marker in batch.markers])
    strength = np.abs(points[0].theta[positions]) * spread[batch.layout.association_marker]
    return np.sort(positions[np.argsort(-strength)[:_MOST_COLUMNS]])
