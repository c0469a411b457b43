"""Curves averaged over some subjects' covariates and over the random effects, with limits by the delta method."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import pandas as pd
from scipy.special import ndtri

from .._messages import ModelWarning, NotAvailableError, listing, warn
from .._types import FloatArray, IndexArray
from ..design.encoding import Encoding, column_needs
from ..design.specification import distinct
from ..fitting.record import Fit
from ..formulas.term import variables_of
from ..likelihood.data import JointData
from ..likelihood.forecast.paths import Outcome
from ..likelihood.forecast.population import expected_outcomes, expected_risks
from ..likelihood.ragged import in_blocks
from ..tables.source import MarkerNeeds, Source
from ..tables.table import SINGLE_PRECISION, Block, EventRows, Table, not_after
from .aalen_johansen import risk_limits
from .dynamic import BLOCK_NODES, STEPS, MarkerPredictors, cut_at, process_of, states_of_risks
from .follow_up import FollowUp
from .reduced_model import ReducedModel
from .sample import effective_size

CurveFunction = Callable[[FloatArray], FloatArray]  # of the parameters
CurveOf = Callable[[IndexArray, FloatArray], CurveFunction]  # the mean over some subjects, each times a sampling weight

_POINTS = 20_000  # values of the random effects, for all subjects together: a risk is then right to about 0.0001
_POINTS_FOR_ERRORS, _SUBJECTS_FOR_ERRORS = 2_000, 500  # fewer will do for a standard error, to within about 3%
_MOST_DESIGN_EFFECT = 16  # the factor by which unequal weights may raise those numbers of points
_FIRST_TO_ENTER = 100  # subjects who are all used for a standard error
_PIECES = 32  # at least, of two nodes each: many times cut the axis into many pieces anyway
_STEP = 1e-4  # of a difference, in standard errors


def standard_errors(curve: CurveFunction, theta: FloatArray, cov_root: FloatArray) -> FloatArray:
    """The delta method: the variance is the sum of the squared derivatives along the rows of the covariance's root."""
    centre = curve(theta)
    squares = [((curve(theta + _STEP * direction) - centre) / _STEP) ** 2 for direction in cov_root]
    return np.sqrt(np.sum([np.zeros_like(centre), *squares], axis=0))


def read_subjects(encoding: Encoding, frames: list[pd.DataFrame], id: str | None, for_marker: bool) -> Table:
    """The covariates that a mean marker, or a mean risk, needs. Without ids each row is a subject."""
    time, entry, data = encoding.schema.time, encoding.schema.entry, frames[0]
    if for_marker:
        terms = distinct(term for marker in encoding.markers for term in marker.shared + marker.random)
        needs = replace(column_needs(time, encoding.markers, terms), markers=[])
    else:  # a marker without columns stands for the hazard, which needs the strata
        needs = replace(column_needs(time, [], encoding.running_terms), markers=[MarkerNeeds((), ())])
    has_visits = id is not None and id in data.columns and data[id].duplicated().any()
    if time not in data.columns and not (needs.either and has_visits):
        data = data.assign(**{time: 0.0})
    lacks_entry = entry not in needs.by_subject and not any(entry in frame for frame in (data, *frames))
    if entry and lacks_entry and not for_marker:
        if names := [form.name for marker in encoding.markers for form in marker.forms if form.since_entry]:
            raise ValueError(f"The association {names[0]} needs each subject's entry. Add the column {entry!r}.")
        data = data.assign(**{entry: 0.0})  # everyone counts from the earliest entry of the fit
    source = Source(data, frames[1] if len(frames) > 1 else None, id)
    return encoding.table_of(source, replace(needs, outcome=False, weights=True))


def _averaged(weight: FloatArray, size: int, curve_of: CurveOf, theta: FloatArray) -> FloatArray:
    """The mean over all subjects with their sampling weights (n,), in blocks of at most ``size``."""
    blocks, weight = in_blocks(np.arange(len(weight)), size), weight / weight.mean()
    means = [curve_of(block, weight[block])(theta) for block in blocks]
    return np.average(means, axis=0, weights=list(map(len, blocks)))


def _averaged_over_sample(entry: FloatArray, weight: FloatArray, curve_of: CurveOf) -> CurveFunction:
    """The mean over a stratified sample of the subjects, for standard errors.

    The first to enter are a stratum of their own, since the start of a curve rests on them alone. Within a stratum
    the subjects are evenly spaced by their entry, and then by their data, on a scale of their cumulated weights.
    """
    strata = [np.argsort(entry, kind="stable")]
    if len(entry) > _SUBJECTS_FOR_ERRORS and np.ptp(entry):
        strata = np.split(strata[0], [_FIRST_TO_ENTER])
    curves = []
    for subjects in strata:
        if len(subjects) <= _SUBJECTS_FOR_ERRORS:
            curves.append(curve_of(subjects, weight[subjects] / weight[subjects].mean()))
        else:
            cumulated = np.cumsum(weight[subjects])
            places = (np.arange(_SUBJECTS_FOR_ERRORS) + 0.5) * cumulated[-1] / _SUBJECTS_FOR_ERRORS
            curves.append(curve_of(subjects[np.searchsorted(cumulated, places, "right")], np.ones(len(places))))
    totals = [weight[subjects].sum() for subjects in strata]
    return lambda theta: np.average([curve(theta) for curve in curves], axis=0, weights=totals)


def _covariates_at(table: Table, times: FloatArray) -> Block:
    """The visit-level covariates (columns, T n) of the last visit up to each time, or else of the first; or NaN."""
    subject = np.tile(np.arange(len(table.ids)), len(times))
    time = np.repeat(times, len(table.ids))
    # Complex numbers are ordered by their real part and then by their imaginary part.
    last = np.searchsorted(table.subject + 1j * table.time, subject + 1j * time * (1 + SINGLE_PRECISION), "right") - 1
    row = np.maximum(last, np.searchsorted(table.subject, subject))
    row[np.append(table.subject, -1)[row] != subject] = len(table.subject)
    return Block(table.by_visit.names, np.pad(table.by_visit.values, ((0, 0), (0, 1)), constant_values=np.nan)[:, row])


def _marker_weights(follow_up: FollowUp, times: FloatArray) -> FloatArray:
    """(T, n). Those who have entered count, or everyone if that is nobody."""
    has_entered = not_after(follow_up.entry, times[:, None])
    is_early = ~not_after(np.asarray(follow_up.entry.min()), times)
    if is_early.any():
        warn(
            f"The first of these subjects enters at {follow_up.entry.min():g}, so the mean at the times "
            f"{listing(times[is_early])} extrapolates all of them back to before their entry. Times are on the "
            "model's clock; give later ones.",
            ModelWarning,
        )
    weights = follow_up.weights(times) * (has_entered | is_early[:, None])
    return weights / np.average(weights, axis=1, weights=follow_up.sampling_weight, keepdims=True)


def mean_markers(fit: Fit, table: Table, follow_up: FollowUp, times: FloatArray, alpha: float | None) -> FloatArray:
    """The markers' mean ``Family.outcomes`` had nobody left, and with ``alpha`` their limits, (1 or 3, M, T)."""
    encoding, families = fit.encoding, [marker.family for marker in fit.encoding.markers]
    of_rows = [family for family in families for _ in range(family.n_outcomes)]
    weights = _marker_weights(follow_up, times)

    def curve_of(subjects: IndexArray, sampling_weight: FloatArray) -> CurveFunction:
        block, n, block_weights = table.take(subjects), len(subjects), weights[:, subjects] * sampling_weight
        covariates = _covariates_at(block, times)
        # A term such as np.log1p(time - entry) has no value before entry.
        at = np.where(block_weights > 0, times[:, None], block.entry).ravel()
        rows = block.rows(encoding.schema, np.tile(np.arange(n), len(times)), at, covariates)
        columns = MarkerPredictors(encoding, fit.theta, rows, n)
        columns.check_known(covariates.take(np.arange(n)), "at every visit")

        def curve(theta: FloatArray) -> FloatArray:
            """The means of weight * outcome, and last of the weight, (M + 1, T)."""
            outcomes = [
                expected_outcomes(columns.trajectory(k), family, fit.layout, k, theta)
                for k, family in enumerate(families)
            ]
            return np.mean([*(np.concatenate(outcomes) * block_weights), block_weights], axis=2)

        return curve

    def linked(means: FloatArray) -> FloatArray:
        return np.array([family.link(mean / means[-1]) for family, mean in zip(of_rows, means[:-1], strict=True)])

    means = _averaged(follow_up.sampling_weight, 1 + BLOCK_NODES // len(times), curve_of, fit.theta)
    if alpha is None or fit.maximum is None:
        return means[None, :-1]
    rough = _averaged_over_sample(table.entry, follow_up.sampling_weight, curve_of)
    half = -ndtri(alpha / 2) * standard_errors(lambda theta: linked(rough(theta)), fit.theta, fit.maximum.cov_root)
    limits = [linked(means) - half, linked(means) + half]
    lower, upper = ([family.mean(eta) for family, eta in zip(of_rows, limit, strict=True)] for limit in limits)
    return np.array([means[:-1], lower, upper])


def _life_table_edges(entry: FloatArray, times: FloatArray) -> FloatArray:
    """The times and the first entry. If entries differ, also an even grid, and entries while few have entered."""
    entries = np.unique(entry[entry < times.max()])
    if len(entries) < 2:
        return np.union1d(entries, times)
    ranks = np.rint(np.geomspace(1, len(entries), _PIECES)).astype(np.intp)
    return np.unique(np.concatenate([entries[ranks - 1], np.linspace(entries[0], times.max(), _PIECES + 1), times]))


def _expected_counts(risks: FloatArray, entry: FloatArray, edges: FloatArray, weights: FloatArray) -> FloatArray:
    """The mean numbers of events, and last of those at risk, in the step up to each edge, (1 + rows of risks, T).

    ``risks`` (1 or 1 + C, T, n) count from entry. A subject who enters within a step is at risk for the rest of it.
    """
    events = np.diff(risks, axis=1, prepend=0.0)
    at_risk = np.zeros_like(weights)
    at_risk[1:] = np.clip((edges[1:, None] - entry) / np.diff(edges)[:, None], 0, 1) - risks[0, :-1]
    return np.array([(counts * weights).mean(axis=1) for counts in (*events, at_risk)])


def _life_table(counts: FloatArray) -> FloatArray:
    """The Aalen-Johansen estimate from ``_expected_counts``, (1 or 1 + C, T).

    With d_cj events of cause c, or for c = 0 of any, among n_j at risk in step j, the incidence is

        sum_j d_cj / n_j prod_(i < j) (1 - d_0i / n_i)

    If all enter together, that is the mean of their risks.
    """
    events, at_risk = counts[:-1], counts[-1]
    chance = events / np.maximum(np.maximum(at_risk, events[0]), 1e-300)
    event_free = np.append(1.0, np.cumprod(1 - chance[0])[:-1])
    return np.cumsum(event_free * chance, axis=1).clip(0, 1)


def _from_entry(encoding: Encoding, table: Table, end: float) -> JointData:
    """The arrays from each subject's entry to ``end``; with the entry correction, also those before its entry."""
    origin, ends = encoding.baseline.origin, np.full(len(table.ids), end)
    entry = table.entry.clip(origin, end)
    future = replace(encoding.arrays(table, entry, ends), at_risk=None)
    if not encoding.entry_correction:
        return future
    return replace(future, before_entry=encoding.arrays(table, np.full(len(entry), origin), entry))


def _refuse_early_times(times: FloatArray, origin: float) -> None:
    if not (is_after := not_after(np.asarray(origin), times)).all():
        raise ValueError(
            f"The curve starts at the earliest entry of the fit, {origin:g}, but times has {times[~is_after].min():g}. "
            "Times are on the model's clock, and do not count from entry."
        )


def _covariates_alone(model: ReducedModel, table: Table) -> Table:
    """The subjects as they entered: without visits, and without the events that they passed."""
    responses = tuple(variables_of(marker.response for marker in model.encoding.markers))
    marker = Block(responses, np.empty((len(responses), 0)))
    rows, baseline = table.intervals, model.encoding.baseline
    if baseline.on_clock("gap"):  # it starts with the curve, which is not before the earliest entry of the fit
        rows = replace(rows, start=np.maximum(rows.start, baseline.origin))
    return replace(table.keep_visits(np.arange(0)), marker=marker, intervals=rows, passed=EventRows(), unseen=None)


def _refuse_different_entries(entry: FloatArray, outcome: Outcome) -> None:
    if np.ptp(entry):
        raise NotAvailableError(
            f"With recurrences or transitions, mean_{outcome}() needs subjects who start together, but these enter "
            f"between {entry.min():g} and {entry.max():g}. Give a table of covariates in which all have the same "
            "entry. To compare the model with the data, use plot_states() or plot_fit()."
        )


def _count_limits(count: FloatArray, relative_error: FloatArray, alpha: float) -> FloatArray:
    """On the log scale, (2, ...)."""
    half = np.minimum(-ndtri(alpha / 2) * relative_error, 100.0)
    return count * np.exp(np.array([-half, half]))


def mean_outcome(
    fit: Fit, table: Table, follow_up: FollowUp, times: FloatArray, alpha: float | None, outcome: Outcome = "incidence"
) -> FloatArray:
    """The mean of an outcome's rows, and with ``alpha`` its limits: (1 or 3, rows, T).

    A subject counts from its entry, or from the earliest entry of the fit if that is later.
    """
    model, origin = ReducedModel.of(fit).without_visit_terms(), fit.encoding.baseline.origin
    is_competing = fit.encoding.schema.graph.is_competing_risks
    if is_competing and outcome == "states":
        return states_of_risks(mean_outcome(fit, table, follow_up, times, alpha))
    _refuse_early_times(times, origin)
    times, entry = np.maximum(times, origin), np.maximum(table.entry, origin)
    curve = _MeanCurve(model, _covariates_alone(model, table), follow_up, times, entry, outcome)
    if not curve.is_life_table:
        _refuse_different_entries(entry, outcome)

    estimate = curve.estimate()
    if alpha is None or fit.maximum is None:
        return estimate[None]
    rough, cov_root = curve.rough(), fit.maximum.cov_root[:, model.positions]
    if outcome == "count":
        errors = standard_errors(lambda theta: np.log(np.maximum(rough(theta), 1e-100)), model.theta, cov_root)
        return np.array([estimate, *_count_limits(estimate, errors, alpha)])
    errors = standard_errors(rough, model.theta, cov_root)
    limits = risk_limits(estimate, errors, alpha)
    if outcome == "states":  # one that can be left has the limits of a survival curve
        can_be_left = ~fit.encoding.schema.graph.is_absorbing
        limits[:, can_be_left] = 1 - risk_limits(1 - estimate, errors, alpha)[::-1, can_be_left]
    return np.array([estimate, *limits])


@dataclass(frozen=True)
class _MeanCurve:
    """The mean of an outcome's rows at some times, (rows, T)."""

    model: ReducedModel
    table: Table
    follow_up: FollowUp
    times: FloatArray
    entry: FloatArray
    outcome: Outcome

    @property
    def is_life_table(self) -> bool:
        """Whether the rows are risks of events that end follow-up, which a life table joins over different entries."""
        return self.outcome == "survival" or self.model.encoding.schema.graph.is_competing_risks

    @cached_property
    def _edges(self) -> FloatArray:
        return _life_table_edges(self.entry, self.times)

    @cached_property
    def _weights(self) -> FloatArray:
        return self.follow_up.weights(self._edges - np.diff(self._edges, prepend=self._edges[0]) / 2)

    def _means(
        self, subjects: IndexArray, sampling_weight: FloatArray, nodes_per_piece: int, points: float
    ) -> CurveFunction:
        """What is averaged over the subjects, at the edges."""
        model, edges, block = self.model, self._edges, self.table.take(subjects)
        pieces = _PIECES if model.encoding.schema.graph.is_competing_risks else STEPS * nodes_per_piece // 2
        encoding = cut_at(model.encoding, edges, nodes_per_piece, pieces)
        future, process = _from_entry(encoding, block, edges[-1]), process_of(encoding, block, edges, self.outcome)
        points *= min(len(subjects) / effective_size(sampling_weight), _MOST_DESIGN_EFFECT)
        risks = expected_risks(future, edges, model.theta, points, self.outcome != "survival", process)
        if not self.is_life_table:
            return lambda theta: (risks(theta) * sampling_weight).mean(axis=2)
        weights = self._weights[:, subjects] * sampling_weight
        return lambda theta: _expected_counts(risks(theta), self.entry[subjects], edges, weights)

    def _at_times(self, means: FloatArray) -> FloatArray:
        values = _life_table(means) if self.is_life_table else means.clip(0, None if self.outcome == "count" else 1)
        return values[:, np.searchsorted(self._edges, self.times)]

    def estimate(self) -> FloatArray:
        def means(subjects: IndexArray, sampling_weight: FloatArray) -> CurveFunction:
            return self._means(subjects, sampling_weight, 2, _POINTS * len(subjects) / len(self.entry))

        block_size = 1 + BLOCK_NODES // (2 * (len(self._edges) + _PIECES))
        return self._at_times(_averaged(self.follow_up.sampling_weight, block_size, means, self.model.theta))

    def rough(self) -> CurveFunction:
        """As a function of the parameters, well enough for standard errors."""
        means = partial(self._means, nodes_per_piece=1, points=_POINTS_FOR_ERRORS)
        averaged = _averaged_over_sample(self.entry, self.follow_up.sampling_weight, means)
        return lambda theta: self._at_times(averaged(theta))
