"""The question that a risk answers, who can be asked it, and what became of them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._checks import finite_numbers
from .._messages import listing
from .._types import FloatArray, IndexArray, Mask, Times
from ..design.arguments import event_name
from ..fitting.record import Fit
from ..tables.table import Schema, Table, not_after
from .dynamic import risks
from .later_changes import without_later_changes
from .reduced_model import ReducedModel
from .sample import WeightedSample
from .unseen import known_at


def one_time(value: float, name: str) -> float:
    if np.ndim(value) != 0:
        raise ValueError(f"{name} must be one number, not {type(value).__name__}.")
    return float(finite_numbers(value, name, least=0)[0])


def window_times(landmark: Times, horizon: Times) -> FloatArray:
    """Pairs of a landmark and a horizon, (W, 2); one of either stands for all."""
    landmarks = finite_numbers(landmark, "landmark", least=0)
    horizons = finite_numbers(horizon, "horizon", least=0)
    if len(landmarks) != len(horizons) and np.ndim(landmark) and np.ndim(horizon):
        raise ValueError(
            f"There are {len(landmarks)} landmarks and {len(horizons)} horizons. "
            "Give one number as the horizon, or one for each landmark."
        )
    return np.column_stack(np.broadcast_arrays(landmarks, horizons))


def by_landmark(scores: Sequence[pd.Series], landmark: Times, horizon: Times) -> pd.Series | pd.DataFrame:
    """The scores of the ``window_times``: as they are for two numbers, and otherwise as a row for each landmark."""
    if not np.ndim(landmark) and not np.ndim(horizon):
        return scores[0]
    windows = pd.DataFrame(window_times(landmark, horizon), columns=["landmark", "horizon"])
    table = windows.join(pd.DataFrame(scores)).set_index("landmark")
    return table if np.ndim(horizon) else table.drop(columns="horizon")


class Outcomes(NamedTuple):
    """What became of the subjects at risk at the landmark, up to the horizon."""

    end: FloatArray  # (n,), at most the horizon
    has_event: Mask  # the one that is asked about, or any that ends follow-up
    is_case: Mask  # has the event that is asked about
    is_censored: Mask  # censored before the horizon; who is censored at the horizon is known to have had no event
    sample: WeightedSample

    def take(self, subjects: IndexArray) -> Outcomes:
        has_event, is_case, is_censored = self.has_event[subjects], self.is_case[subjects], self.is_censored[subjects]
        return Outcomes(self.end[subjects], has_event, is_case, is_censored, self.sample.take(subjects))

    def agrees_with(self, other: Outcomes) -> bool:
        """Whether the same became of each subject."""
        return all(map(np.array_equal, self[:4], other[:4]))


@dataclass(frozen=True)
class Window:
    """An event of ``cause`` (from 1; 0 for any that ends follow-up) in (landmark, horizon]?"""

    landmark: float
    horizon: float
    cause: int

    @classmethod
    def of(cls, schema: Schema, landmark: float, horizon: float, cause: str | None) -> Window:
        start, end = one_time(landmark, "landmark"), one_time(horizon, "horizon")
        if not_after(np.asarray(end), start):
            raise ValueError(
                f"horizon is a time on the model's clock, not a length of time, so it must be after the landmark; "
                f"got {end:g} and {start:g}."
            )
        if cause is not None and event_name(cause, schema) not in schema.causes:
            known = f"its causes are {listing(schema.causes, 10)}" if schema.causes else "it has no named causes"
            raise ValueError(f"The model has no cause {cause!r}; {known}.")
        if cause is None and not schema.graph.ends_follow_up.any():
            if len(schema.causes) > 1:
                raise ValueError(f"No event of this model ends follow-up. Give cause=: {listing(schema.causes, 10)}.")
            return cls(start, end, 1)
        return cls(start, end, 0 if cause is None else schema.causes.index(event_name(cause, schema)) + 1)

    def _observed_until(self, table: Table) -> FloatArray:
        """Where each subject's unbroken time at risk from the landmark ends; the landmark if it is not at risk then."""
        rows = table.intervals
        continues = np.append(False, (rows.subject[1:] == rows.subject[:-1]) & (rows.start[1:] <= rows.stop[:-1]))
        first = np.flatnonzero(~continues)
        last = np.flatnonzero(~np.append(continues[1:], False))
        covers = not_after(rows.start[first], self.landmark) & ~not_after(rows.stop[last], self.landmark)
        until = np.full(len(table.ids), float(self.landmark))
        until[rows.subject[first[covers]]] = rows.stop[last[covers]]
        return until

    def at_risk(self, table: Table) -> IndexArray:
        """The subjects who have entered by the landmark, and are in follow-up and under observation just after it."""
        subjects = np.flatnonzero(self._observed_until(table) > self.landmark)
        if not len(subjects):
            raise ValueError(
                f"No event falls in ({self.landmark:g}, {self.horizon:g}] among those at risk at the landmark, for "
                f"there are none: follow-up runs from {table.entry.min():g} to {table.end.max():g}."
            )
        return subjects

    def _first_passed(self, table: Table, observed_until: FloatArray) -> IndexArray:
        """The rows of ``table.passed`` that are a subject's first event of the cause within the window."""
        subject, time, cause = table.passed
        is_within = ~not_after(time, self.landmark) & not_after(time, np.minimum(observed_until[subject], self.horizon))
        rows = np.flatnonzero(is_within & (cause == self.cause))
        return rows[np.unique(subject[rows], return_index=True)[1]]

    def outcomes(self, table: Table) -> Outcomes:
        """For a table of the subjects at risk. A gap between start-stop rows censors a subject at its start."""
        end = self._observed_until(table)
        has_event = (table.cause > 0) & (end >= table.end) & not_after(end, self.horizon)
        is_case = has_event & (table.cause == self.cause) if self.cause else has_event
        if len(first := self._first_passed(table, end)):
            subjects = table.passed.subject[first]
            end[subjects], has_event[subjects], is_case[subjects] = table.passed.time[first], True, True
        reaches_horizon = not_after(np.asarray(self.horizon), end)
        is_censored = ~has_event & ~reaches_horizon
        if not is_case.any():
            raise ValueError(f"No event falls in ({self.landmark:g}, {self.horizon:g}]. Choose a wider window.")
        if (has_event | is_censored).all():
            raise ValueError(
                f"No subject is followed past the horizon {self.horizon:g}, or up to it without an event: the longest "
                f"follow-up is {end.max():g}. Choose an earlier horizon."
            )
        return Outcomes(
            np.where(reaches_horizon, self.horizon, end), has_event, is_case, is_censored, WeightedSample.of(table)
        )

    def risk(self, fit: Fit, table: Table) -> FloatArray:
        """The predicted probability for subjects at risk, from what is known at the landmark."""
        known = without_later_changes(
            ReducedModel.of(fit).encoding, known_at(fit.encoding.schema, table, self.landmark)
        )
        values = risks(fit, known, np.array([self.horizon]), outcome="incidence" if self.cause else "survival")
        return values[0, self.cause, 0]
