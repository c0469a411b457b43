"""Changes of a covariate after the landmark: start-stop rows that begin later, and the time of a later switch.

Only a survivor can have such a change on record. So a score leaves them out, and a prediction, which takes them as a
scenario, warns if they come from a record. Each table here ends at its subjects' landmarks.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from .._types import FloatArray, IndexArray, Mask
from ..design.breakpoints import has_own_clock
from ..design.encoding import Encoding
from ..design.specification import distinct
from ..formulas.term import Term, variables_of
from ..tables.table import SINGLE_PRECISION, Block, Table, not_after
from .follow_up import has_events

_PROBES = 33  # times at which two courses of a term are compared
_NEVER = (1e9, 3.0)  # times the horizon. The first is late in any unit; the second is for terms that it overflows.


def _with_column(table: Table, name: str, values: FloatArray) -> Table:
    """The table with other values (n,) of a subject-level column."""
    block = Block(table.by_subject.names, table.by_subject.values.copy())
    block.values[block.position[name]] = values
    return replace(table, by_subject=block)


@dataclass(frozen=True)
class _Switch:
    """A subject-level column that may hold the time of a switch, as in ``I(year > switch)``.

    Its values tell, whatever the spelling of the terms. A subject's switch is still to come if the terms would
    have taken the same course up to the landmark had it never come, and another had it come early. That is not so
    for the age in ``I(year + age)``, which shows from the start, nor in ``I((year > 2) * age)``, which is no time.
    """

    encoding: Encoding
    table: Table
    name: str

    @cached_property
    def _terms(self) -> list[Term]:
        return [term for term in _all_terms(self.encoding) if self.name in term.variables]

    @cached_property
    def _values(self) -> FloatArray:
        return self.table.by_subject.column(self.name)

    @cached_property
    def _past(self) -> FloatArray:
        """Times up to each landmark, (T, n). A switch at the landmark is known, and a brief one is not missed."""
        floor = self.encoding.rule.floor
        first, last = np.maximum(self.table.entry, floor), np.maximum(self.table.end, floor)
        times = np.vstack(
            [np.linspace(np.minimum(first, last), last, _PROBES), np.fmin(self._values, last).clip(floor)]
        )
        return times * (1 + SINGLE_PRECISION)

    def _course(self, values: FloatArray, times: FloatArray) -> FloatArray:
        """The terms at the times (T, n), if the column had these values, (p, T, n)."""
        table, n = _with_column(self.table, self.name, values), len(values)
        subject = np.tile(np.arange(n), len(times))
        rows = table.rows(self.encoding.schema, subject, times.ravel(), self._last_visit.take(subject))
        with np.errstate(all="ignore"):
            return self.encoding.evaluate(self._terms, rows).reshape(-1, len(times), n)

    @cached_property
    def _last_visit(self) -> Block:
        """Each subject's last known visit-level covariates of the terms, (n,). Any that is unknown is 1."""
        known = self.table.by_visit.only(variables_of(self._terms))
        rows, values = np.flatnonzero(known.is_complete()), np.ones((len(known.names), len(self.table.ids)))
        values[:, self.table.subject[rows]] = known.values[:, rows]
        return Block(known.names, values)

    def differs(self, values: FloatArray | float, times: FloatArray) -> Mask | None:
        """For whom (n,) other values would change the terms at the times (T, n); None if they are undefined."""
        try:
            other = self._course(np.broadcast_to(values, self._values.shape), times)
            is_same = np.isclose(other, self._course(self._values, times), rtol=1e-12, atol=0)
        except ValueError:
            return None
        return ~np.logical_and.reduce(is_same, axis=(0, 1))

    def _is_on_the_clock(self) -> bool:
        """Whether the terms see only the time since the switch, so that its value is a time on the model's clock."""
        time, horizon = self.encoding.schema.time, self.encoding.rule.horizon
        if any(set(term.variables) != {time, self.name} for term in self._terms):
            return False
        times = np.linspace(self.table.end, self.table.end + horizon, _PROBES) + horizon / np.pi**4
        try:
            return np.allclose(self._course(self._values + horizon, times + horizon), self._course(self._values, times))
        except ValueError:
            return False

    def _never(self) -> tuple[float, Mask]:
        """A value that stands for "never", and for whom (n,) the past is the same with it and with a later one."""
        for never in np.multiply(_NEVER, self.encoding.rule.horizon):
            late, later = (self.differs(value, self._past) for value in (never, 2 * never))
            if late is not None and later is not None:
                return never, ~late & ~later & (self._values < never)
        return np.inf, np.zeros(len(self._values), dtype=bool)

    def as_known(self) -> FloatArray:
        """The column (n,), with "never" for each switch that is still to come."""
        never, is_unseen = self._never()
        if not is_unseen.any():
            return self._values
        just_after_entry = np.nextafter(self.table.entry, np.inf)  # 0 itself may stand for "never"
        if_early = (self.differs(early, self._past) for early in (-never, 0.0, self.table.entry, just_after_entry))
        is_to_come = is_unseen & np.any([differs for differs in if_early if differs is not None], axis=0)
        if self._is_on_the_clock():  # a switch with a delayed effect, as in I(year > switch + 1), has yet to show
            is_to_come &= ~not_after(self._values, self.table.end)
        return np.where(is_to_come, never, self._values)


def _all_terms(encoding: Encoding) -> list[Term]:
    return distinct([*encoding.running_terms, *(term for marker in encoding.markers for term in marker.visit_terms)])


def _switch_columns(encoding: Encoding, table: Table) -> list[str]:
    """The numeric subject-level columns that share a factor with the time."""
    schema = encoding.schema
    names = variables_of(term for term in _all_terms(encoding) if has_own_clock(term, schema.time))
    others = {*schema.levels, *schema.booleans}
    return [name for name in names if name in table.by_subject.position and name not in others]


def without_later_changes(encoding: Encoding, table: Table) -> Table:
    """The table as it stood at the landmark: the last row holds from then on, and a later switch never comes."""
    rows = table.intervals
    begun = rows.keep(np.flatnonzero(not_after(rows.start, table.end[rows.subject])))
    table = replace(table, intervals=begun.reaching(table.end))
    for name in _switch_columns(encoding, table):
        table = _with_column(table, name, _Switch(encoding, table, name).as_known())
    return table


def _later_changes(encoding: Encoding, table: Table, until: float) -> dict[str, IndexArray]:
    """By column, the subjects for whom it changes between the landmark and ``until``."""
    rows, found = table.intervals, {}
    is_later = ~not_after(rows.start, table.end[rows.subject]) & ~not_after(np.asarray(until), rows.start)
    is_later[rows.first] = False
    for name, values in zip(rows.columns.names, rows.columns.values, strict=True):
        is_same = np.isclose(values, np.roll(values, 1), rtol=0, atol=0, equal_nan=True)
        found[encoding.schema.source_of(name)] = rows.subject[is_later & ~is_same]
    future = np.linspace(table.end, np.maximum(table.end, until), _PROBES)[1:].clip(encoding.rule.floor)
    for name in _switch_columns(encoding, table):
        switch = _Switch(encoding, table, name)
        if (differs := switch.differs(switch.as_known(), future)) is not None:
            found[name] = np.flatnonzero(differs)
    return {name: subjects for name, subjects in found.items() if len(subjects)}


def _is_measured_after(encoding: Encoding, frame: pd.DataFrame, landmark: float) -> bool:
    """Whether a frame has a marker's value after the landmark."""
    time = encoding.schema.time
    responses = [name for name in variables_of(marker.response for marker in encoding.markers) if name != time]
    if time not in frame:
        return False
    is_measured = frame[[name for name in responses if name in frame]].notna().any(axis=1)
    times = pd.to_numeric(frame.loc[is_measured, time], errors="coerce").dropna()
    return not not_after(times.to_numpy(dtype=float), landmark).all()


def recorded_changes(
    encoding: Encoding, table: Table, frames: Sequence[pd.DataFrame], until: float
) -> tuple[list[str], IndexArray]:
    """The columns whose changes between the landmark and ``until`` come from a record, and the subjects concerned.

    A frame is a record, and not a scenario, if it also has the event, or measurements after the landmark.
    """
    names, subjects = [], [np.empty(0, dtype=np.intp)]
    for name, changed in _later_changes(encoding, table, until).items():
        holders = [frame for frame in frames if name in frame]
        is_measured = any(_is_measured_after(encoding, frame, table.end.max()) for frame in holders)
        if is_measured or has_events(encoding.schema, [*holders, frames[-1]]):
            names.append(name)
            subjects.append(changed)
    return names, np.unique(np.concatenate(subjects))
