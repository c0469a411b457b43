"""A boosting path, stored as its sequence of updates."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._types import FloatArray, IndexArray
from ..likelihood.ragged import in_blocks

MAX_ITERATIONS = 1_000_000
SEARCH_LIMIT = 10_000  # where a search for the stopping iteration gives up
_DENSE_VALUES = 2_000_000  # of the parameter vectors that are spelled out at one time


@dataclass(frozen=True)
class Path:
    """A log of E new values, sorted by iteration. A position is 0 until its first entry, and its last entry wins."""

    size: int  # of the parameter vector
    iteration: IndexArray  # (E,); iteration 0 is the start
    position: IndexArray  # (E,)
    value: FloatArray  # (E,)
    gain: FloatArray  # (E,), the log-likelihood that an update gained, on one entry of its learner; else 0

    @classmethod
    def from_matrix(cls, thetas: FloatArray) -> Path:
        """The path through the parameter vectors (iterations, size), without gains."""
        iteration, position = np.nonzero(np.diff(thetas, axis=0, prepend=0.0))
        return cls(thetas.shape[1], iteration, position, thetas[iteration, position], np.zeros(len(position)))

    @property
    def length(self) -> int:
        """The last iteration that changed anything. A path that has converged stays there."""
        return int(self.iteration.max(initial=0))

    def theta(self, iteration: int) -> FloatArray:
        """The parameters after an iteration, (size,)."""
        out = np.zeros(self.size)
        end = np.searchsorted(self.iteration, iteration, side="right")
        out[self.position[:end]] = self.value[:end]
        return out

    def matrix(self, stop: int, first: int = 0) -> FloatArray:
        """The parameters after the iterations ``first`` to ``stop``, (iterations, size)."""
        entries = np.arange(*np.searchsorted(self.iteration, [first, stop], side="right"))
        moved, column = np.unique(self.position[entries], return_inverse=True)

        # Number the entries after the starting values. The running maximum is then each position's latest entry.
        start = self.theta(first)
        latest = np.tile(np.arange(len(moved)), (stop + 1 - first, 1))
        latest[self.iteration[entries] - first, column] = len(moved) + np.arange(len(entries))
        values = np.append(start[moved], self.value[entries])[np.maximum.accumulate(latest)]

        out = np.tile(start, (len(values), 1))
        out[:, moved] = values
        return out

    def converted(self, convert: Callable[[FloatArray], FloatArray]) -> Path:
        """The same path in other units; ``convert`` maps parameter vectors (m, size) to them."""
        keys, values, last = [], [], np.zeros((1, self.size))
        gain_keys = (self.iteration * self.size + self.position)[self.gain > 0]
        for block in in_blocks(np.arange(self.length + 1), _DENSE_VALUES // self.size):
            thetas = convert(self.matrix(int(block[-1]), first=int(block[0])))
            changed = np.flatnonzero(thetas != np.vstack([last, thetas[:-1]]))
            offset, last = block[0] * self.size, thetas[-1:]
            with_gain = gain_keys[(gain_keys >= offset) & (gain_keys < offset + thetas.size)] - offset
            cells = np.union1d(changed, with_gain)
            keys.append(cells + offset)
            values.append(thetas.ravel()[cells])
        key = np.concatenate(keys)
        gain = np.bincount(np.searchsorted(key, gain_keys), self.gain[self.gain > 0], len(key)).astype(float)
        return Path(self.size, key // self.size, key % self.size, np.concatenate(values), gain)


class Recorder:
    """A path under construction, with the current parameters ``theta``. It opens in iteration 0."""

    def __init__(self, size: int) -> None:
        self.theta = np.zeros(size)
        self.closed = 0  # the number of finished iterations, the start included
        self._updates: list[tuple[int, IndexArray, FloatArray, float]] = []

    def update(self, positions: IndexArray, values: FloatArray, gain: float = 0.0) -> None:
        """Set some positions in the iteration under way. Only values that change are logged."""
        changes = values != self.theta[positions]
        if changes.any():
            self.theta[positions] = values
            self._updates.append((self.closed, positions[changes], values[changes], gain))

    def close_iteration(self) -> None:
        self.closed += 1

    def path(self) -> Path:
        if not self._updates:
            return Path.from_matrix(self.theta[None])
        iterations, positions, values, gains = zip(*self._updates, strict=True)
        counts = np.array([len(moved) for moved in positions])
        gain = np.zeros(counts.sum())
        gain[np.cumsum(counts) - counts] = gains
        return Path(
            len(self.theta), np.repeat(iterations, counts), np.concatenate(positions), np.concatenate(values), gain
        )
