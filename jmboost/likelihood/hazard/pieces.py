"""The pieces of the subjects' time axes, within which every function of time is smooth.

Times are flat here: each comes with its subject, and subjects may have any number of them.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._types import FloatArray, IndexArray, Mask

# A time this close to a breakpoint, as a share of the horizon, counts as on it. They are located 100 times closer.
_CORNER_TOLERANCE = 1e-9
FLOOR = 1e-30  # of the horizon: stands in for time 0, where log(t) has no value


def _repeats(counts: IndexArray) -> tuple[IndexArray, IndexArray]:
    """Each item repeated by its count: the item, and the number of the repeat from 0."""
    item = np.repeat(np.arange(len(counts)), counts)
    return item, np.arange(len(item)) - (np.cumsum(counts) - counts)[item]


@dataclass(frozen=True)
class Edges:
    """Sorted times at which to cut: the same for all subjects, or else each with its ``subject``."""

    times: FloatArray
    subject: IndexArray | None = None

    @classmethod
    def by_subject(cls, subject: IndexArray, times: FloatArray) -> Edges:
        """From the subjects' own times, in any order."""
        keys = np.unique(subject + 1j * times)
        return cls(keys.imag.copy(), keys.real.astype(np.intp))

    def __len__(self) -> int:
        return len(self.times)

    @cached_property
    def _keys(self) -> FloatArray | NDArray[np.complex128]:
        # Complex numbers sort by their real part and then by their imaginary part: by subject, then by time.
        return self.times if self.subject is None else self.subject + 1j * self.times

    def rank(self, subject: IndexArray, times: FloatArray, inclusive: bool = False) -> IndexArray:
        """The position of the first edge at or after each time; with ``inclusive``, of the first one after it."""
        keys = times if self.subject is None else subject + 1j * times
        return np.searchsorted(self._keys, keys, side="right" if inclusive else "left")

    def around(self, subject: IndexArray, times: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The subject's last edge before each time and its next edge, or infinity where it has none."""
        rank = self.rank(subject, times)
        padded = np.concatenate([[-np.inf], self.times, [np.inf]])
        before, after = padded[rank], padded[rank + 1]
        if self.subject is not None:
            owner = np.concatenate([[-1], self.subject, [-1]])
            before[owner[rank] != subject], after[owner[rank + 1] != subject] = -np.inf, np.inf
        return before, after

    def shifted(self, lag: float) -> Edges:
        return Edges(self.times + lag, self.subject)


class Spans(NamedTuple):
    """Stretches of time (start, stop], sorted by subject and time."""

    subject: IndexArray
    start: FloatArray
    stop: FloatArray

    def take(self, rows: IndexArray | Mask) -> Spans:
        return Spans(self.subject[rows], self.start[rows], self.stop[rows])

    def cut(self, every: list[Edges]) -> tuple[Spans, IndexArray]:
        """The parts between the edges, and the span that each part comes from."""
        spans, origin = self, np.arange(len(self.subject))
        for edges in filter(len, every):
            first = edges.rank(spans.subject, spans.start, inclusive=True)
            inside = np.maximum(edges.rank(spans.subject, spans.stop) - first, 0)
            span, number = _repeats(inside + 1)
            start = np.where(number == 0, spans.start[span], edges.times.take(first[span] + number - 1, mode="clip"))
            stop = np.where(number == inside[span], spans.stop[span], np.roll(start, -1))
            spans, origin = Spans(spans.subject[span], start, stop), origin[span]
        return spans, origin

    def at_most(self, longest: float) -> tuple[Spans, IndexArray]:
        """Equal parts no longer than ``longest``, and the span that each part comes from."""
        counts = np.maximum(np.ceil((self.stop - self.start) / longest), 1).astype(np.intp)
        span, number = _repeats(counts)
        length = ((self.stop - self.start) / counts)[span]
        start = self.start[span] + number * length
        return Spans(self.subject[span], start, start + length), span


@dataclass(frozen=True)
class Pieces:
    """The pieces (left, right] of the time axes end at the formulas' breakpoints, and where a subject's row ends."""

    breakpoints: list[Edges]  # the jumps and kinks of the formulas in time, which are known up to a tolerance
    rows: Edges  # where a subject's next start-stop row begins
    horizon: float
    entry: FloatArray | None = None  # (n,); None stands for 0

    @property
    def edges(self) -> list[Edges]:
        return [*self.breakpoints, self.rows]

    @property
    def floor(self) -> float:
        return FLOOR * self.horizon

    def around(self, subject: IndexArray, times: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The first and the last time that is safely in the same piece. A breakpoint is in the piece on its left."""
        margin = _CORNER_TOLERANCE * self.horizon
        first, last = np.zeros_like(times), np.full_like(times, np.inf)
        for edges in filter(len, self.breakpoints):
            before, after = edges.around(subject, times - margin)
            first = np.maximum(first, before + margin)
            last = np.minimum(last, after - margin)
        return first, last

    def from_left(self, subject: IndexArray, times: FloatArray) -> FloatArray:
        """The times, with those on a breakpoint moved just before it: the hazard is continuous from the left."""
        if not any(map(len, self.breakpoints)):
            return times
        return np.maximum(np.minimum(times, self.around(subject, times)[1]), self.floor)
