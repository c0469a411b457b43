"""A boosting path, stored as its sequence of updates."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from .._common import Array

MAX_ITERATIONS = 1_000_000
SEARCH_LIMIT = 10_000  # where a search for the stopping iteration gives up


@dataclass(frozen=True)
class Path:
    """Positions that move in every iteration are kept as rows; the others as a log of new values."""

    size: int
    always: Array  # (U,) positions
    always_values: Array  # (rows, U); a path that has converged stays at its last row
    iteration: Array  # (E,), sorted
    position: Array  # (E,)
    value: Array  # (E,)
    gain: Array  # (E,), the log-likelihood gained, on the first entry of each update

    def theta(self, iteration: int) -> Array:
        out = np.zeros(self.size)
        end = np.searchsorted(self.iteration, iteration, side="right")
        out[self.position[:end]] = self.value[:end]  # the last entry for a position wins
        out[self.always] = self.always_values[min(iteration, len(self.always_values) - 1)]
        return out

    def matrix(self, stop: int) -> Array:
        """The parameters after each of the iterations 0 to ``stop``, (stop + 1, size)."""
        out = np.zeros((stop + 1, self.size))
        moved, column = np.unique(self.position, return_inverse=True)
        latest = np.zeros((stop + 1, len(moved)), dtype=int)
        entries = np.flatnonzero(self.iteration <= stop)
        latest[self.iteration[entries], column[entries]] = entries + 1
        out[:, moved] = np.append(0.0, self.value)[np.maximum.accumulate(latest)]
        out[:, self.always] = self.always_values[np.minimum(np.arange(stop + 1), len(self.always_values) - 1)]
        return out


@dataclass
class Recorder:
    """A path under construction."""

    size: int
    always: Array
    rows: list[Array] = field(default_factory=list)
    entries: list[tuple[int, int, float, float]] = field(default_factory=list)

    def update(self, positions: Array, values: Array, gain: float) -> None:
        """Note an update of the iteration under way."""
        for position, value in zip(positions.tolist(), values.tolist(), strict=True):
            self.entries.append((len(self.rows), position, value, gain))
            gain = 0.0

    def close_iteration(self, theta: Array) -> None:
        self.rows.append(theta[self.always])

    def path(self) -> Path:
        iteration, position, value, gain = np.array(self.entries).reshape(-1, 4).T
        whole = iteration.astype(int), position.astype(int)
        return Path(self.size, self.always, np.array(self.rows), *whole, value, gain)
