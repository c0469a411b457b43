"""A simulated study as the user gets it: its tables, and the arguments of ``from_formula`` that fit it."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ..design.encoding import Encoding
from ..design.markers import MarkerModel
from ..design.restated import by_marker, restated
from ..likelihood.markers.families import Observations
from ..tables.table import Intervals, Rows, Schema, Table
from .replication import Study

Columns = dict[str, Any]


@dataclass(frozen=True, eq=False)
class Simulation:
    """What :func:`simulate` and :meth:`JointResults.simulate` return.

    Attributes
    ----------
    data : pandas.DataFrame
        One row per visit. From :func:`simulate`: ``id``, ``time``, the marker ``y`` or the markers ``y_1``, ``y_2``
        and so on, ``event_time``, ``event``, and the covariates ``long_1``, ``shared_1``, ``surv_1`` and so on. In each
        predictor the noise columns come last.
    formulas : dict
        The formulas, families and column names, as keywords:
        ``JointBoost.from_formula(data=sim.data, **sim.formulas)``. Start-stop rows are its ``survival_data``.
    params : pandas.Series
        The true values, indexed like the ``params`` of a fit.
    sigma2 : float, pandas.Series or None
        The true error variance or dispersion, by marker if there are several. Binomial, ordinal and Poisson
        markers have none.
    random_effects : pandas.DataFrame
        The true random effects, indexed by id. With several markers the columns are (marker, term).
    """

    data: pd.DataFrame = field(repr=False)
    formulas: dict[str, Any]
    params: pd.Series = field(repr=False)
    sigma2: float | pd.Series | None
    random_effects: pd.DataFrame = field(repr=False)


class _Names:
    """Names for new columns, which get underscores if a covariate or a marker has them."""

    def __init__(self, taken: Iterable[str]) -> None:
        self._taken = set(taken)

    def new(self, name: str) -> str:
        while name in self._taken:
            name += "_"
        self._taken.add(name)
        return name


def _covariates(rows: Rows, names: Iterable[str]) -> Columns:
    """A stratum's column that a formula reads too keeps the formula's type."""
    strata_first = sorted(names, key=lambda name: name not in rows.schema.strata_columns)
    return {rows.schema.source_of(name): rows.series(name) for name in strata_first}


def _marker_columns(
    marker: MarkerModel, name: str, values: Observations, schema: Schema, names: _Names
) -> tuple[Columns, dict[str, str]]:
    """A marker's column with those of its trials or limits, and the arguments that name those."""
    y, auxiliary = values
    if marker.family.has_levels:
        codes = np.nan_to_num(y, nan=-1).astype(int)
        labels = pd.Categorical.from_codes(codes, marker.family.outcome_labels, ordered=True)
        return {name: labels if name in schema.levels else np.asarray(labels, dtype=float)}, {}
    beside: Columns = {}
    if auxiliary is not None and marker.family.has_trials:
        beside = {"trials": auxiliary}
    elif auxiliary is not None:
        sides = {"below": auxiliary < 0, "above": auxiliary > 0}
        beside = {side: flag for side, flag in sides.items() if getattr(marker.recording, side) is not None}
    arguments = {argument: names.new(f"{name}_{argument}") for argument in beside}
    return {name: y} | {arguments[argument]: column for argument, column in beside.items()}, arguments


def _events_by_row(table: Table, schema: Schema, names: _Names) -> tuple[Intervals, Columns, dict[str, Any]]:
    """The intervals at risk, the columns of their times and events, and the arguments that name those."""
    rows, events, graph = table.cut_at_events().at_risk, table.events, schema.graph
    cause = np.zeros(len(rows), dtype=int)
    cause[rows.row_at(events.subject, events.time)] = events.cause
    roles: Columns = {"event_time": rows.stop, "event": cause}
    if schema.transitions:
        state, states = table.state_before(graph, rows.subject, rows.stop), np.array(graph.states, dtype=object)
        roles |= {"state": states[state], "event": states[np.where(cause > 0, graph.target[cause - 1], state)]}
    if schema.has_intervals:
        left = table.end if table.unseen is None else table.unseen.left
        roles |= {"left": left[rows.subject], "event_time": np.where(cause > 0, rows.stop, np.nan)}
    arguments: dict[str, Any] = {role: names.new(role) for role in roles}
    columns = {arguments[role]: column for role, column in roles.items()}
    if schema.has_intervals:
        arguments["event_time"] = arguments.pop("left"), arguments["event_time"]
    if schema.causes and not schema.transitions:
        arguments["event"] = {name: f"{arguments['event']} == {c + 1}" for c, name in enumerate(schema.causes)}
    return rows, columns, arguments


def _events_by_state(table: Table, schema: Schema, names: _Names) -> tuple[Intervals, Columns, dict[str, Any]]:
    """The same with a row for each subject and columns for each state, which a state with a pair of times needs."""
    graph, columns = schema.graph, Columns()
    arguments: dict[str, Any] = {"event_time": {}, "event": {}}
    for state in dict.fromkeys(target for _, target in schema.transitions):
        events = table.events.keep(graph.target[table.events.cause - 1] == graph.states.index(state))
        time, is_entered = table.end.copy(), np.zeros(len(table.ids), dtype=int)
        time[events.subject], is_entered[events.subject] = events.time, 1
        event, event_time = names.new(f"event_{state}"), names.new(f"time_{state}")
        columns |= {event: is_entered, event_time: time}
        arguments["event"][state], arguments["event_time"][state] = event, event_time
        if state == schema.unseen_state:
            left, unseen = names.new("left"), table.unseen
            columns[left] = time if unseen is None else np.where(unseen.cause > 0, unseen.left, time)
            columns[event_time], arguments["event_time"][state] = np.where(is_entered, time, np.nan), (left, event_time)
    return table.at_risk, columns, arguments


def _outcome(table: Table, schema: Schema, names: _Names) -> tuple[pd.DataFrame, dict[str, Any]]:
    """A row for each interval at risk, with its covariates, and the arguments that name its columns."""
    is_by_state = schema.unseen_state is not None
    rows, of_events, arguments = (_events_by_state if is_by_state else _events_by_row)(table, schema, names)
    roles: Columns = {"entry": rows.start} if schema.entry or (schema.has_history and not is_by_state) else {}
    for role, values in (("weights", table.sampling_weight), ("cluster", table.cluster)):
        if values is not None:
            roles[role] = values[rows.subject]
    arguments |= {role: names.new(role) for role in roles}
    columns = {schema.id: table.ids[rows.subject]} | {arguments[role]: column for role, column in roles.items()}
    at_stop = table.rows(schema, rows.subject, rows.stop, at=rows.stop)
    columns |= of_events | _covariates(at_stop, [*table.by_subject.names, *rows.columns.names])
    if schema.transitions:
        arguments["transitions"] = list(schema.causes)
    if schema.recurrent:
        arguments["recurrent"] = [schema.causes[c] for c in schema.recurrent] if schema.causes else True
    return pd.DataFrame(columns), arguments


def _by_id(frame: pd.DataFrame, table: Table, schema: Schema) -> pd.DataFrame:
    rank = table.ids[table.by_id].get_indexer(frame[schema.id])
    return frame.iloc[np.argsort(rank, kind="stable")].reset_index(drop=True)


def tables_of(encoding: Encoding, study: Study) -> tuple[pd.DataFrame, dict[str, Any]]:
    """The visits, and the other arguments of ``from_formula``. A transformed marker's column is named as written."""
    table, schema = study.table, encoding.schema
    covariates = (*table.by_subject.names, *table.by_visit.names, *table.intervals.columns.names)
    names = _Names([schema.id, schema.time, *map(schema.source_of, covariates)])
    responses = [names.new(marker.response.name) for marker in encoding.markers]
    columns: Columns = {schema.id: table.ids[table.subject], schema.time: table.time}
    recordings = []
    for marker, name, values in zip(encoding.markers, responses, study.values, strict=True):
        of_marker, recording = _marker_columns(marker, name, values, schema, names)
        columns |= of_marker
        recordings.append(recording)
    visits = pd.DataFrame(columns | _covariates(table.visits(schema), table.by_visit.names))
    visits = visits.dropna(subset=responses, how="all")
    outcome, arguments = _outcome(table, schema, names)
    for argument in dict.fromkeys(argument for recording in recordings for argument in recording):
        arguments[argument] = by_marker(encoding, [recording.get(argument) for recording in recordings])
    if schema.has_history or len(outcome) > len(table.ids) or not outcome[schema.id].isin(visits[schema.id]).all():
        arguments["survival_data"] = _by_id(outcome, table, schema)
    else:
        visits = visits.merge(outcome, on=schema.id)
    return _by_id(visits, table, schema), restated(encoding, responses) | arguments
