"""Collect the facts from a design and its fit, in one pass over the data."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._types import FloatArray, IndexArray, Mask
from ...design.encoding import Design
from ...formulas.term import Term, variables_of
from ...likelihood.candidates.coefficients import Coefficients
from ...likelihood.candidates.sums import Candidates, Weights, all_rows
from ...likelihood.columns import Columns
from ...likelihood.data import Batch
from ...likelihood.derivatives.coefficients import Linearised
from ...likelihood.derivatives.parameter_columns import ParameterColumns
from ...likelihood.integral.point import Point
from ...likelihood.integral.subjects import Part, batch_groups, parts_at
from ..drawn_histories import with_drawn_histories
from ..record import Fit
from .facts import Facts, FittedAssociation, Hazard, Measured, NormalMarker, TermColumns, TimeModifier, WorkingResiduals

_MOST_NODES = 400_000  # for the test of the baseline; of a larger study it takes a regular sample of subjects
_MOST_COLUMNS = 12  # of survival terms, and as many of associations, for which that test adjusts
_MODIFIER_NODES = 2000  # on which a modifier is compared with the hazard's columns
_RIGID_BASELINES = ("constant", "weibull", "piecewise")
_TOLERANCE = 0.01  # of each subject's last gain in log-likelihood; the checks need no more


def gather(design: Design, fit: Fit | None, confirmed: tuple[str, ...]) -> Facts:
    """The paper's booster has no distribution of the random effects, so its fit adds nothing to the data.

    The score tests hold only at a maximum, and not with weights or clusters. Otherwise they get no facts.
    That of the baseline needs exact event times, and takes one draw of each that was not seen.
    """
    design = design.uncorrected
    measured = [_measured(design, k) for k in range(len(design.data.markers))]
    normal = {k: measured[k] for k, marker in enumerate(design.data.markers) if marker.family.is_normal}
    facts = Facts(design.encoding, design.table, _covariates(design), _time_modifiers(design), measured, [], confirmed)
    if fit is None or not fit.has_distribution:
        return replace(facts, markers=[_normal(marker, marker.values, marker.values) for marker in normal.values()])

    has_tests = fit.has_likelihood and (not fit.maximum or fit.maximum.converged)
    is_selection = fit.boosted is not None or fit.after_selection
    tested = [
        cause
        for cause, baseline in enumerate(design.encoding.baseline)
        if has_tests and baseline.kind in _RIGID_BASELINES and not _may_overfit(fit, cause, is_selection)
    ]
    restricted = _with_restricted_variance(design) if has_tests else []
    exact = with_drawn_histories(design, fit.theta) if tested else design
    fitted = _fitted(design, fit.theta, {*normal, *restricted}, bool(tested) and exact is design)
    points = fitted.points if exact is design else _fitted(exact, fit.theta, set(), True).points
    markers = []
    for k, marker in normal.items():
        at_visits, sigma2 = fitted.at_visits[k], np.exp(fit.theta[fit.layout.dispersion[k]])
        deviations = marker.values - at_visits.fixed[marker.visit]
        markers.append(_normal(marker, deviations, sigma2 * at_visits.score[marker.visit]))
    return replace(
        facts,
        markers=markers,
        hazards=[_hazard(exact, fit, points, cause) for cause in tested],
        residuals=[_working_residuals(design, k, fitted.at_visits[k]) for k in restricted],
        is_selection=is_selection,
    )


def _with_restricted_variance(design: Design) -> list[int]:
    """The markers that are Poisson, or have no random effect in time."""
    time = design.encoding.schema.time
    return [
        k
        for k, marker in enumerate(design.encoding.markers)
        if marker.family.is_rate or time not in variables_of(marker.random)
    ]


def _may_overfit(fit: Fit, cause: int, is_selection: bool) -> bool:
    """Coefficients that fit noise raise the risk of those who died early, and the baseline then seems to rise.

    In the test's z that bias is about the chi-squared which they gain, over the root of the number of events.
    A selected coefficient gains several times as much as one that was chosen in advance.
    """
    layout = fit.layout
    positions = np.concatenate([layout.hazard[cause, len(fit.encoding.baselines) :], layout.alpha[cause]])
    return np.count_nonzero(fit.theta[positions]) > (0.75 if is_selection else 3) * np.sqrt(fit.counts.events[cause])


def _term_of_each(columns: Columns, terms: Sequence[Term]) -> list[Term | None]:
    """The baseline's columns come first, and have none."""
    by_column: list[Term | None] = [term for term in terms for _ in term.columns]
    return [None] * (len(columns) - len(by_column)) + by_column


def _covariates(design: Design) -> list[TermColumns]:
    """The columns of all formulas. Those that several markers have in common stand once."""
    encoding, data = design.encoding, design.data
    found: dict[Columns, list[TermColumns]] = {}

    def add(columns: Columns, terms: Sequence[Term], varying: FloatArray, subject: IndexArray) -> None:
        by_column = _term_of_each(columns, terms)
        found[columns] = [
            TermColumns(
                [by_column[j] for j in np.flatnonzero(columns.is_invariant)], columns.invariant, np.arange(data.n)
            ),
            TermColumns([by_column[j] for j in np.flatnonzero(~columns.is_invariant)], varying, subject),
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


def _time_modifiers(design: Design) -> list[TimeModifier]:
    encoding, data = design.encoding, design.data
    timed = [term for term in encoding.modifiers if encoding.schema.time in term.variables]
    if not timed:
        return []
    nodes = np.random.default_rng(0).integers(len(data.times), size=_MODIFIER_NODES)  # a stride could skip a piece

    def on_nodes(columns: Columns, is_wanted: Mask) -> FloatArray:
        wanted = columns.select(np.flatnonzero(is_wanted))
        return np.vstack([wanted.invariant[:, data.nodes.subject[nodes]], wanted.nodes[:, 0, nodes]])

    modifiers, survival = (
        _term_of_each(data.modifiers, encoding.modifiers),
        _term_of_each(data.hazard, encoding.survival),
    )
    is_used, found = encoding.catalogue.learners.is_used_position, []
    for cause, baseline in enumerate(encoding.baseline):
        of_cause = {id(term.modifier) for marker in encoding.markers for term in marker.associations_by_cause[cause]}
        for term in (term for term in timed if id(term) in of_cause):
            variables = {*term.variables, *encoding.schema.strata}
            is_main_effect = [not other or variables.issuperset(other.variables) for other in survival]
            values = on_nodes(data.modifiers, np.array([other is term for other in modifiers]))
            main_effects = on_nodes(data.hazard, is_used[data.layout.hazard[cause]] & is_main_effect)
            exposure = np.broadcast_to(data.exposure, data.is_event.shape)[cause, nodes]
            if exposure.any():
                found.append(TimeModifier(term, baseline.kind, values, main_effects, exposure))
    return found


def _measured(design: Design, k: int) -> Measured:
    marker, model = design.data.markers[k], design.encoding.markers[k]
    sides = marker.sides
    visit = np.flatnonzero(marker.observed & (sides == 0))
    limits = {int(side): marker.y[sides == side] for side in np.unique(sides[sides != 0])}
    return Measured(model.name, model.response, visit, marker.y[visit], limits)


def _normal(marker: Measured, deviations: FloatArray, residuals: FloatArray) -> NormalMarker:
    return NormalMarker(**vars(marker), deviations=deviations, residuals=residuals)


class _AtVisits(NamedTuple):
    """One marker on all visits, (N,) each: its linear predictor at b = 0, and the arrays of ``WorkingResiduals``."""

    fixed: FloatArray
    score: FloatArray
    weight: FloatArray
    variance: FloatArray


class _Fitted(NamedTuple):
    at_visits: dict[int, _AtVisits]  # by marker
    points: list[Point]  # of the part with the hazard, for at most about _MOST_NODES nodes


def _fitted(design: Design, theta: FloatArray, markers: set[int], with_hazard: bool) -> _Fitted:
    data, layout = design.data, design.data.layout
    joint, *others = parts_at(data, theta)
    parts = [part for part in (joint, *others) if markers.intersection(part.markers) or (part.hazard and with_hazard)]
    at_visits = {k: _AtVisits(*np.zeros((len(_AtVisits._fields), len(data.visits)))) for k in markers}
    points, every = [], -(-len(data.times) // _MOST_NODES)

    def point_of(batch: Batch, part: Part) -> Point:
        return Point.at(batch.part(*part), theta[layout.part(*part)], tolerance=_TOLERANCE)

    for subjects in batch_groups(data, joint.markers):
        batch = data.batch(subjects)
        visits = data.visits.take(batch.subjects)[1]
        for part in parts:
            point = point_of(batch, part)
            for j, k in enumerate(part.markers):
                if k in markers:
                    for whole, of_batch in zip(at_visits[k], _at_visits(point, j), strict=True):
                        _write_means(whole, visits, of_batch, point.batch)
            if part.hazard and with_hazard:
                points.append(point if every == 1 else point_of(data.batch(subjects[::every]), part))
    return _Fitted(at_visits, points)


def _write_means(out: FloatArray, visits: IndexArray, values: FloatArray, batch: Batch) -> None:
    """Write values on a batch's visits, averaged over each subject's histories, to their places among zeros."""
    if batch.mixture is None:
        out[visits] = values
    else:
        np.add.at(out, visits, values * batch.mixture.probability[batch.visits.subject])


def _at_visits(point: Point, k: int) -> _AtVisits:
    variance = np.zeros(len(point.batch.visits))
    for responses in point.integrand.responses:
        if responses.marker == k:
            cells, is_real = point.batch.markers[k].padded
            variance[cells[is_real]] = (point.row_spread[:, responses.rows] ** 2).sum(axis=0)[is_real]
    return _AtVisits(point.fixed.visits[k], *point.working[k], variance)


def _working_residuals(design: Design, k: int, fitted: _AtVisits) -> WorkingResiduals:
    visit = np.flatnonzero(design.data.markers[k].observed)
    arrays = fitted.score[visit], fitted.weight[visit], fitted.variance[visit]
    return WorkingResiduals(design.encoding.markers[k], visit, *arrays, design.data.markers[k].random.visits[visit].T)


def _hazard(design: Design, fit: Fit, points: list[Point], cause: int) -> Hazard:
    encoding, baseline = design.encoding, design.encoding.baseline[cause]
    in_theta = fit.layout.part(*parts_at(design.data, fit.theta)[0])
    is_used = encoding.catalogue.learners.is_used_position[in_theta[: points[0].batch.layout.n_mean]]
    coefficients = _main_coefficients(design, points, cause, is_used)
    positions = np.concatenate([coefficients, _main_associations(points, cause, is_used)])
    columns = [Linearised(point, ParameterColumns.of(point.batch, positions)).hazard_columns for point in points]
    times = np.concatenate([point.batch.times.ravel() for point in points])
    subject = np.concatenate([np.tile(point.batch.subjects, len(point.batch.times)) for point in points])
    return Hazard(
        cause=encoding.schema.causes[cause] if encoding.schema.causes else "",
        baseline=baseline.kind,
        times=times - baseline.origin if baseline.clock == "total" else design.table.since_restart(subject, times),
        is_event=np.concatenate([point.batch.is_event[cause].ravel() for point in points]),
        expected=np.concatenate([point.hazard[cause].ravel() for point in points]),
        columns=all_rows([of_batch[:, cause] for of_batch in columns]),
        associations=_associations(fit, points, positions, in_theta[positions]),
    )


def _associations(
    fit: Fit, points: list[Point], positions: IndexArray, in_theta: IndexArray
) -> list[FittedAssociation]:
    """Those among some positions of the part with the hazard, which in the whole model are ``in_theta``."""
    layout, found = points[0].batch.layout, []
    for column, (marker, position) in enumerate(zip(layout.marker_of(positions), in_theta, strict=True)):
        if marker >= 0 and fit.theta[position]:
            error = float(np.linalg.norm(fit.maximum.cov_root[:, position])) if fit.maximum else None
            name = fit.encoding.catalogue.columns[position][1]
            found.append(FittedAssociation(name, column, fit.theta[position], error, _signal_to_noise(points, marker)))
    return found


def _signal_to_noise(points: list[Point], k: int) -> float:
    total = 0.0
    for point in points:
        effects = point.effects[point.batch.layout.places[k].effects].take(point.batch.visits.subject, 1)
        total += float(
            point.working[k].weight @ np.einsum("vq,qv->v", point.batch.markers[k].random.visits, effects) ** 2
        )
    return total / sum(point.batch.n for point in points)


def _main_coefficients(design: Design, points: list[Point], cause: int, is_used: Mask) -> IndexArray:
    """The positions of the baseline and of the survival columns; of many, those that clearly act, picked or not."""
    positions = points[0].batch.layout.hazard[cause]
    used = np.flatnonzero(is_used[positions])  # among the hazard's columns
    n_baseline = int((used < len(design.encoding.baselines)).sum())
    if len(used) <= n_baseline + _MOST_COLUMNS:
        return positions[used]
    no_marker = np.zeros(len(points[0].batch.markers), dtype=bool)
    candidates = Candidates([Coefficients(point, point.batch, no_marker, {}) for point in points])
    standard, scores = design.scaling.hazard, candidates.products(list(map(Weights.of_score, points)))[0, positions]
    scores -= standard.centre * scores[0]
    # For a standardised column, one Newton step adds about the score over the number of events.
    events = max(sum(point.batch.is_event[cause].sum() for point in points), 1)
    strength = np.abs(points[0].theta[positions] * standard.scale + scores / standard.scale / events)[used]
    strength[:n_baseline] = np.inf
    strongest = np.argsort(-strength)[: n_baseline + _MOST_COLUMNS]
    is_clear = events * strength[strongest] ** 2 > 2 * np.log(len(used))  # above what noise columns reach
    return np.sort(positions[used[strongest[is_clear]]])


def _main_associations(points: list[Point], cause: int, is_used: Mask) -> IndexArray:
    """The positions of the associations; of many, those that are largest for the spread of their marker."""
    batch = points[0].batch
    positions = batch.layout.alpha[cause]
    positions = positions[is_used[positions]]
    if len(positions) <= _MOST_COLUMNS:
        return positions
    spread = np.array([np.nanstd(marker.y) if marker.family.has_scale else 1.0 for marker in batch.markers])
    strength = np.abs(points[0].theta[positions]) * spread[batch.layout.marker_of(positions)]
    return np.sort(positions[np.argsort(-strength)[:_MOST_COLUMNS]])
