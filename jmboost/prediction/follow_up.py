"""The weights with which subjects count in a mean curve: from their entry, for as long as such subjects were followed.

With late entry, the subjects at one time have been in the study for different lengths of time. Subject i counts with
the chance G(t - entry_i) that it would still be followed if it had no event, as in Hakulinen's expected survival.
G is the reverse Kaplan-Meier estimate among subjects with a similar entry. If all enter together, it cancels.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._types import FloatArray, IndexArray, Mask
from ..tables.event_expressions import event_columns
from ..tables.outcome import read_follow_up, read_outcome
from ..tables.sampling import without_zero_weights
from ..tables.source import MarkerNeeds, Needs, Source
from ..tables.table import Schema, Table
from .aalen_johansen import RiskSets, incidence
from .sample import WeightedSample, groups_along

_LEAST_WEIGHT = 1e-9  # at a time at which nobody is followed, all who have entered count alike


class FollowUp(NamedTuple):
    """All are (n,)."""

    entry: FloatArray
    length: FloatArray  # NaN if it is not known
    is_censored: Mask
    sampling_weight: FloatArray

    @classmethod
    def unknown(cls, table: Table) -> FollowUp:
        n = len(table.ids)
        return cls(table.entry, np.full(n, np.nan), np.zeros(n, dtype=bool), WeightedSample.of(table).weight)

    def take(self, subjects: IndexArray) -> FollowUp:
        return FollowUp._make(values[subjects] for values in self)

    def weights(self, times: FloatArray) -> FloatArray:
        """G(t - entry), (T, n). It is 1 before entry, and if no outcome is known."""
        weights = np.ones((len(times), len(self.entry)))
        if not np.ptp(self.entry):
            return weights
        group = groups_along(self.entry, self.sampling_weight)
        for members in (group == number for number in range(group.max() + 1)):
            known = self.take(np.flatnonzero(members & (self.length > 0)))
            if len(known.length):
                weights[:, members] = known._chance_to_be_followed(times[:, None] - self.entry[members])
        return np.maximum(weights, _LEAST_WEIGHT)

    def _chance_to_be_followed(self, elapsed: FloatArray) -> FloatArray:
        sample = WeightedSample(self.sampling_weight, np.arange(len(self.length)))
        lost = incidence(RiskSets.since(0.0, self.length, self.is_censored.astype(np.intp), 1, sample))
        chance = np.append(1.0, 1 - lost.risk[0])[np.searchsorted(lost.times, elapsed)]
        return chance * (elapsed <= self.length.max())


def has_events(schema: Schema, frames: Sequence[pd.DataFrame]) -> bool:
    """Whether the frames say what became of their subjects."""
    columns = [name for frame in frames for name in frame.columns]
    try:
        names = event_columns(schema, columns)
    except ValueError:  # an awkward name of a column that these frames lack
        return False
    return all(any(name in frame and frame[name].notna().to_numpy().any() for frame in frames) for name in names)


def follow_up_of(table: Table, frames: Sequence[pd.DataFrame], id: str | None, schema: Schema) -> FollowUp:
    """Of a table's subjects, from the frames that it was read from. Outcomes are read only if the entries differ."""
    has_outcomes = any(schema.event_time in frame for frame in frames) and has_events(schema, frames)
    if not np.ptp(table.entry) or not has_outcomes:
        return FollowUp.unknown(table)
    source = Source(frames[0], frames[1] if len(frames) > 1 else None, id)
    if table.sampling_weight is not None:
        source = without_zero_weights(source, str(schema.weights))[0]
    spells = read_follow_up(source, schema, Needs([MarkerNeeds((), ())], [], []), training=False)
    outcome = read_outcome(source, schema, spells, np.zeros(source.n_visits), training=False)
    end = np.where(spells.times.is_complete() & outcome.status.is_complete(), outcome.end, np.nan)
    place = source.ids.get_indexer(table.ids)
    return FollowUp(table.entry, end[place] - table.entry, outcome.cause[place] == 0, WeightedSample.of(table).weight)
