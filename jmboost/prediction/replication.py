"""Draw a study anew from a fit: the subjects' planned follow-up, their random effects, events and marker values.

There are n subjects, N visits, K markers, C events and Q random effects.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from .._messages import NotAvailableError
from .._types import FloatArray, IndexArray, Mask, TableLike
from ..design.encoding import Encoding
from ..fitting.record import Fit
from ..likelihood.data import JointData, Marker
from ..likelihood.markers.families import Family, Observations, capped_exp
from ..likelihood.predictors import predictors
from ..likelihood.ragged import Ragged
from ..tables.table import SINGLE_PRECISION, EventRows, Intervals, Table, describe, not_after
from .dynamic import BLOCK_NODES, need_distribution, warn_if_far
from .observation import Examinations, as_examined, later_covariates, obstacle_to_examining, with_limits
from .reduced_model import estimated_encoding
from .residuals import linear_predictor

_LARGEST_LOG_MEAN = 30.0  # of a count; NumPy draws none of a mean beyond exp(43)
_TOLERANCE = 1e-5  # of the log of the cumulative hazard at an event time
_MOST_ITERATIONS = 40
_MOST_EVENTS = 1000  # of one subject
_MOST_TRIES = 2000  # for the random effects of a subject who must live to enter


class Study(NamedTuple):
    """Subjects with their events and visits. Of the table's markers, only ``values`` holds what was measured."""

    table: Table
    values: list[Observations]  # of each marker, (N,); NaN where it has none


def read_study(fit: Fit, data: TableLike, survival_data: TableLike | None, what: str) -> Study:
    """The subjects on whom new studies are modelled. Refuses what cannot be drawn."""
    need_distribution(fit, what)
    encoding = estimated_encoding(fit)
    table = encoding.read(data, survival_data, outcome=True)
    if obstacle := obstacle_to_examining(encoding.schema, table):
        raise NotAvailableError(
            f"{what} examines the subjects for interval-censored events at their visits, but {obstacle}. "
            "To check the model, use plot_fit()."
        )
    warn_if_far(fit, table.end.max())
    return Study(table, [Observations(marker.y, marker.auxiliary) for marker in _at_visits(encoding, table).markers])


def _at_visits(encoding: Encoding, table: Table) -> JointData:
    return encoding.arrays(table, table.end, table.end)


def _planned(table: Table, factors: set[str], rng: np.random.Generator) -> tuple[Table, Examinations]:
    """The visits and the censoring that each subject would have had without an event that ended its follow-up.

    From that event on, it takes those of a random subject who was followed for longer since entry, and so on if that
    one had an event too. This draws the censoring time from its Kaplan-Meier estimate, given that it is later.
    With sampling weights, a subject is taken with a chance in proportion to its weight.
    The examinations are the visits, and the times at which interval-censored events were found.
    """
    n, entry = len(table.ids), table.entry
    length, visits = table.end - entry, Ragged.of(table.subject, n)
    order, reached, active = np.argsort(length, kind="stable"), length.copy(), np.flatnonzero(table.cause)
    subjects, rows, times = [table.subject], [np.arange(len(table.time))], [table.time]
    found = (
        np.full(n, np.nan) if table.unseen is None else np.where(table.unseen.is_certain, table.unseen.right, np.nan)
    )
    examined, found_at = [np.arange(n)], [found]
    weight = np.ones(n) if table.sampling_weight is None else table.sampling_weight
    below = np.append(0.0, weight[order].cumsum())
    while len(active := active[reached[active] < length.max()]):
        place = rng.uniform(below[np.searchsorted(length[order], reached[active], "right")], below[-1])
        donor = order[np.searchsorted(below[:-1], place, "right") - 1]
        taken, row = visits.take(donor)
        subject, since_entry = active[taken.subject], table.time[row] - entry[table.subject[row]]
        is_new = ~not_after(since_entry, reached[subject]) & (visits.counts[subject] > 0)
        subjects.append(subject[is_new])
        rows.append(row[is_new])
        times.append((entry[subject] + since_entry)[is_new])
        since_entry = (found - entry)[donor]
        examined.append(active)
        found_at.append(np.where(since_entry > reached[active], entry[active] + since_entry, np.nan))
        reached[active] = length[donor]
        active = active[table.cause[donor] > 0]

    subject, row, time = np.concatenate(subjects), np.concatenate(rows), np.concatenate(times)
    own_row = np.where(table.subject[row] == subject, row, visits.edges[subject + 1] - 1)
    end = np.where(table.cause > 0, np.minimum(entry + reached, table.end.max()), table.end)
    by_visit = later_covariates(table, own_row, row, time, factors)
    planned = replace(table.keep_visits(row), subject=subject, time=time, by_visit=by_visit, unseen=None)
    planned = planned.keep_visits(np.lexsort((time, subject)))
    intervals = table.at_risk.reaching(end)
    planned = replace(planned, end=end, cause=np.zeros_like(table.cause), passed=EventRows(), intervals=intervals)
    subject, time = np.concatenate([subject, *examined]), np.concatenate([time, *found_at])
    return planned, Examinations(subject[~np.isnan(time)], time[~np.isnan(time)])


class _Spell(NamedTuple):
    """Subjects who wait for their next event."""

    encoding: Encoding
    theta: FloatArray
    table: Table  # with the events so far, and the planned end
    effects: FloatArray  # (Q, n)
    start: FloatArray  # (n,)

    def take(self, subjects: IndexArray) -> _Spell:
        table, effects = self.table.take(subjects), self.effects[:, subjects]
        return self._replace(table=table, effects=effects, start=self.start[subjects])

    def hazards(self, time: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The cumulative hazard of all events from the start to ``time``, (n,), and the hazards at it, (C, n)."""
        n, graph = len(time), self.encoding.schema.graph
        data = self.encoding.arrays(self.table.keep_visits(np.arange(0)), self.start, time)
        is_at_risk = np.equal.outer(graph.origin, self.table.state_before(graph, np.arange(n), np.full(n, np.inf)))
        cumulative, last = np.empty(n), np.empty(is_at_risk.shape)
        for subjects in data.groups(BLOCK_NODES):
            batch = data.batch(subjects)
            fixed = predictors(batch, self.theta)
            log_hazard = fixed.log_hazard + np.einsum("qcjn,qn->cjn", fixed.loading, self.effects[:, subjects])
            hazard = capped_exp(log_hazard) * is_at_risk[:, None, subjects]
            cumulative[subjects], last[:, subjects] = (hazard * batch.node_weights).sum(axis=(0, 1)), hazard[:, -1]
        return cumulative, last

    def solve(self, level: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The time at which the cumulative hazard H reaches ``level``, or else infinity; and the hazards then.

        The steps are Newton's for log H against the log of the time since the start, or else bisections.
        """
        low, high = np.zeros(len(level)), self.table.end - self.start
        cumulative, hazard = self.hazards(self.table.end)
        wait = np.where(cumulative > level, high, np.inf)
        rows = np.flatnonzero(cumulative > level)
        for _ in range(_MOST_ITERATIONS):
            if not len(rows):
                break
            with np.errstate(all="ignore"):
                power = cumulative[rows] / (wait[rows] * hazard[:, rows].sum(axis=0))
                step = wait[rows] * (level[rows] / cumulative[rows]) ** power
            wait[rows] = np.where((low[rows] < step) & (step < high[rows]), step, (low[rows] + high[rows]) / 2)
            cumulative[rows], hazard[:, rows] = self.take(rows).hazards(self.start[rows] + wait[rows])
            is_late = cumulative[rows] > level[rows]
            high[rows[is_late]], low[rows[~is_late]] = wait[rows[is_late]], wait[rows[~is_late]]
            rows = rows[np.abs(cumulative[rows] / level[rows] - 1) > _TOLERANCE]
        # A table could not tell an earlier time from the start.
        return np.maximum(self.start + wait, self.start * (1 + 10 * SINGLE_PRECISION)), hazard


def _effects(encoding: Encoding, theta: FloatArray, table: Table, rng: np.random.Generator) -> FloatArray:
    """Normal random effects, (Q, n). With the entry correction, they are drawn until the subject lives to enter."""
    root, entry = block_diag(*theta[encoding.layout.factor]), table.entry
    effects, waiting = np.empty((len(root), len(entry))), np.arange(len(entry))
    for _ in range(_MOST_TRIES):
        effects[:, waiting] = root @ rng.standard_normal((len(root), len(waiting)))
        if not encoding.entry_correction:
            return effects
        before_entry = _Spell(encoding, theta, table, effects, np.minimum(encoding.baseline.origin, entry))
        waiting = waiting[before_entry.take(waiting).hazards(entry[waiting])[0] > rng.exponential(size=len(waiting))]
        if not len(waiting):
            return effects
    raise ValueError(
        f"Under the model, {describe(table.ids, waiting, 'subjects')} have next to no chance to live to their entry, "
        "so they cannot be drawn. Leave them out of data."
    )


def _next_gap(rows: Intervals, subject: IndexArray, time: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The start and the stop of each subject's first gap between rows that stops after ``time``; or else infinity."""
    before = np.flatnonzero((np.diff(rows.subject) == 0) & ~not_after(rows.start[1:], rows.stop[:-1]))
    owner, start, stop = rows.subject[before], rows.stop[before], rows.start[before + 1]
    gap = np.searchsorted(owner + 1j * stop, subject + 1j * time, "right")
    gap[np.append(owner, -1)[gap] != subject] = len(owner)
    return np.append(start, np.inf)[gap], np.append(stop, np.inf)[gap]


def _with_events(spell: _Spell, rng: np.random.Generator) -> Table:
    """The table with each subject's events, drawn one after another. There are none in a gap between its rows."""
    table, graph = spell.table, spell.encoding.schema.graph
    start, end, cause = spell.start.copy(), table.end.copy(), table.cause.copy()
    active = np.arange(len(end))
    for _ in range(_MOST_EVENTS + int(np.bincount(table.intervals.subject).max())):
        gap_start, gap_stop = _next_gap(table.intervals, active, start[active])
        waiting, stop = spell._replace(table=table, start=start).take(active), np.minimum(end[active], gap_start)
        waiting = waiting._replace(table=replace(waiting.table, end=stop))
        time, hazard = waiting.solve(rng.exponential(size=len(active)))
        has_event = time < stop
        resumes = ~has_event & (gap_stop < end[active])
        resumed, start[active[resumes]] = active[resumes], gap_stop[resumes]
        active, time, shares = active[has_event], time[has_event], hazard[:, has_event].cumsum(axis=0)
        event = (shares <= rng.random(len(active)) * shares[-1])[:-1].sum(axis=0)
        is_final = graph.ends_follow_up[event]
        end[active[is_final]], cause[active[is_final]] = time[is_final], event[is_final] + 1
        new = EventRows(active, time, event + 1).keep(~is_final)
        passed = EventRows._make(np.append(*pair) for pair in zip(table.passed, new, strict=True))
        table = replace(table, passed=passed.keep(np.argsort(passed.subject, kind="stable")))
        active, start[new.subject] = np.union1d(new.subject, resumed), new.time
        if not len(active):
            return replace(table, end=end, cause=cause)
    raise ValueError(
        f"The model gives {describe(table.ids, active, 'subjects')} over {_MOST_EVENTS} events, which is too many to "
        "draw. Check the variance of the frailty and the associations."
    )


def draw_values(
    name: str,
    family: Family,
    eta: FloatArray,
    parameters: FloatArray,
    rng: np.random.Generator,
    trials: FloatArray | None,
) -> FloatArray:
    """A marker's values at the linear predictors ``eta``, before any detection limit."""
    if family.is_count and family.mean(eta).max(initial=0) > np.exp(_LARGEST_LOG_MEAN):
        raise ValueError(f"The mean count of {name} is too large to draw. Use smaller coefficients.")
    return family.draw(eta, parameters, rng, trials)


def _is_measured(marker: Marker, table: Table, source: Table, values: Observations) -> Mask:
    """A subject who never had a marker gets none at the visits that it takes from others; (N,)."""
    has_marker = np.bincount(source.subject[~np.isnan(values.y)], minlength=len(source.ids)) > 0
    return marker.observed & has_marker[table.subject]


def replicate(fit: Fit, source: Study, rng: np.random.Generator) -> tuple[Study, FloatArray]:
    """A new study of the same subjects, and their random effects (Q, n)."""
    encoding, theta, layout = estimated_encoding(fit), fit.theta, fit.layout
    planned, examinations = _planned(source.table, {*encoding.schema.levels, *encoding.schema.booleans}, rng)
    effects = _effects(encoding, theta, planned, rng)
    table = _with_events(_Spell(encoding, theta, planned, effects, planned.entry), rng)
    table = as_examined(encoding.schema, table, examinations, planned.end, source.table)
    table = replace(table, intervals=table.intervals.cut_at(table.end))
    table = table.keep_visits(np.flatnonzero(not_after(table.time, table.end[table.subject])))
    data, values = _at_visits(encoding, table), []
    for k, (model, marker) in enumerate(zip(encoding.markers, data.markers, strict=True)):
        family, seen = marker.family, _is_measured(marker, table, source.table, source.values[k])
        auxiliary = marker.auxiliary if family.has_trials else None
        eta, y = linear_predictor(data, theta, effects, k)[seen], np.full(len(seen), np.nan)
        trials = None if auxiliary is None else auxiliary[seen]
        y[seen] = draw_values(model.name, family, eta, theta[layout.family[k]], rng, trials)
        if model.recording.has_limits:
            y, auxiliary = with_limits(y, table, source.table, source.values[k])
        values.append(Observations(y, auxiliary))
    return Study(table, values), effects
