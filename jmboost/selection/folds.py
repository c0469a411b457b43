"""Split subjects into a part to fit and a part to hold out."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._checks import check_count
from .._types import FloatArray, IndexArray, RandomState
from ..likelihood.data import JointData


class Fold(NamedTuple):
    """Two sorted sets of subjects."""

    training: IndexArray
    held_out: IndexArray


@dataclass(frozen=True)
class Split:
    """A fold of ``data``, or all of ``data`` and a validation set that is ``held_out``."""

    data: JointData
    fold: Fold | None = None
    held_out: JointData | None = None

    def parts(self) -> tuple[JointData, JointData]:
        """The training and the held-out data. A worker calls this, so that only its own copies exist at a time."""
        training = self.data if self.fold is None else self.data.take(self.fold.training)
        return training, self.held_out_part()

    def held_out_part(self) -> JointData:
        if self.fold is None:
            assert self.held_out is not None
            return self.held_out
        return self.data.take(self.fold.held_out)


def generator(random_state: RandomState) -> np.random.Generator:
    """The generator for a user's ``random_state``."""
    try:
        return np.random.default_rng(random_state)
    except (TypeError, ValueError):
        raise ValueError(
            f"random_state must be a seed of 0 or more, a Generator or None, not {random_state!r}."
        ) from None


def balanced_folds(
    event: FloatArray, folds: int, rng: np.random.Generator, cluster: IndexArray | None = None
) -> list[Fold]:
    """Random folds of whole clusters, over which the events of each cause are spread evenly; ``event`` is (C, n)."""
    unit = np.arange(event.shape[1]) if cluster is None else np.unique(cluster, return_inverse=True)[1]
    events = np.array([np.bincount(unit, of_cause) for of_cause in event])
    (n_causes, count), units = events.shape, "subjects" if cluster is None else "clusters"
    folds = check_count("folds", folds, 2)
    if folds > count:
        raise ValueError(f"There are more folds ({folds}) than {units} ({count}). Use fewer folds.")

    # Shuffle the units, sort them by outcome, and assign them to the folds in turn.
    outcome = np.arange(1, n_causes + 1) @ events  # of a subject: 0 if censored, or else the number of the cause
    shuffled = rng.permutation(count)
    fold = np.empty(count, dtype=int)
    fold[shuffled[np.argsort(outcome[shuffled], kind="stable")]] = np.arange(count) % folds
    if any(len(np.unique(fold[of_cause > 0])) < 2 for of_cause in events):
        lack = "has a single event" if cluster is None else "has all its events in one fold of clusters"
        raise ValueError(
            f"Splitting the {units} needs at least two events of each cause, but one {lack}. "
            "Fit with a fixed mstop or with mstop='probing'."
        )
    return [Fold(np.flatnonzero(fold[unit] != k), np.flatnonzero(fold[unit] == k)) for k in range(folds)]
