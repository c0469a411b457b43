"""Split subjects at random, with the events of each cause spread evenly."""

from typing import Any

import numpy as np

from .._common import Array, check_count


def generator(random_state: Any) -> np.random.Generator:
    try:
        return np.random.default_rng(random_state)
    except (TypeError, ValueError):
        raise ValueError(
            f"random_state must be a seed of 0 or more, a Generator or None, not {random_state!r}."
        ) from None


def balanced_folds(event: Array, folds: int, rng: np.random.Generator) -> list[tuple[Array, Array]]:
    """The training and the held-out subjects of each fold; ``event`` is (C, n)."""
    n, folds = event.shape[1], check_count("folds", folds, 2)
    if folds > n:
        raise ValueError(f"There are more folds ({folds}) than subjects ({n}). Use fewer folds.")
    if event.sum(axis=1).min() < 2:
        raise ValueError(
            "Splitting the subjects needs at least two events of each cause, but one has a single event. "
            "Fit with a fixed mstop or with mstop='probing'."
        )
    shuffled = rng.permutation(n)
    cause = np.arange(1, len(event) + 1) @ event
    fold = np.empty(n, dtype=int)
    fold[shuffled[np.argsort(cause[shuffled], kind="stable")]] = np.arange(n) % folds
    return [(np.flatnonzero(fold != k), np.flatnonzero(fold == k)) for k in range(folds)]
