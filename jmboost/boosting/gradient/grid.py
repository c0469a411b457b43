"""The held-out log-likelihood on a whole grid of stopping iterations, without a separate fit for each triple.

Fits share their history until a predictor stops, so the grid is a tree that branches at its values. Branches in
which the same predictors still run advance together, as batches.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._types import FloatArray, IndexArray
from ...likelihood.ragged import in_blocks
from .booster import Fits, GradientBooster
from .data import PaperData
from .loglike import batch_loglike
from .start import Start

_BATCH_VISITS = 60_000  # the residuals of a batch, so that they stay in the cache
_LEAST_BATCH = 4  # fits


class _Branches(NamedTuple):
    fits: Fits  # a batch
    places: IndexArray  # (B, 3): for each predictor that has stopped, its place on its axis of the grid


_Tree = dict[tuple[bool, ...], list[_Branches]]  # by which of the three predictors still run


class GridLoglike(NamedTuple):
    """Each held-out subject's log-likelihood, first that of its marker and then that of its event."""

    at_start: FloatArray  # (2, n)
    on_grid: FloatArray  # (2, longitudinal stops, survival stops, shared stops, n)


def search_grid(booster: GradientBooster, start: Start, grid: Sequence[IndexArray], held_out: PaperData) -> GridLoglike:
    """The held-out log-likelihoods of every triple from three sorted sequences."""

    def loglike_of(fits: Fits) -> FloatArray:
        by_subject = batch_loglike(held_out, booster.thetas(fits))
        return np.array([by_subject.of_marker, by_subject.of_event])

    first = Fits.join([booster.start(start)])
    loglike = GridLoglike(loglike_of(first)[:, 0], np.empty((2, *map(len, grid), held_out.n)))
    batch_size = max(_LEAST_BATCH, _BATCH_VISITS // len(booster.data.y))
    tree: _Tree = defaultdict(list)
    tree[True, True, True].append(_Branches(first, np.zeros((1, 3), dtype=int)))
    done = 0
    for stop in np.unique(np.concatenate(grid)):
        _advance(booster, tree, stop - done, batch_size)
        done = stop
        for predictor, axis in enumerate(grid):
            for place in np.flatnonzero(axis == stop).tolist():
                _branch_off(tree, predictor, place, is_last=place == len(axis) - 1)
        for fits, places in tree.pop((False, False, False), []):
            loglike.on_grid[:, *places.T] = loglike_of(fits)
    return loglike


def _advance(booster: GradientBooster, tree: _Tree, iterations: int, batch_size: int) -> None:
    """Run all branches further. They are first copied into new batches, so that no two share their arrays."""
    for running, branches in tree.items():
        joined = Fits.join([branch.fits for branch in branches])
        places = np.concatenate([branch.places for branch in branches])
        blocks = in_blocks(np.arange(len(places)), batch_size)
        branches[:] = [_Branches(joined.take(rows), places[rows]) for rows in blocks]
        for branch in branches:
            for _ in range(iterations):
                booster.iterate(branch.fits, running)


def _branch_off(tree: _Tree, predictor: int, place: int, is_last: bool) -> None:
    """Wherever a predictor still runs, add a branch in which it stops here. After its last stop it runs nowhere."""
    for running in [running for running in tree if running[predictor]]:
        stopped = (*running[:predictor], False, *running[predictor + 1 :])
        for fits, places in tree[running]:
            tree[stopped].append(_Branches(fits, np.where(np.arange(3) == predictor, place, places)))
        if is_last:
            del tree[running]
