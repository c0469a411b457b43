"""Tune the gradient booster, which has one stopping iteration for each of its three predictors."""

from collections.abc import Sequence

import numpy as np

from .._types import FloatArray, IndexArray
from ..boosting.gradient.booster import GradientBooster
from ..boosting.gradient.data import PaperData
from ..boosting.gradient.grid import search_grid
from ..boosting.gradient.start import Start
from ..likelihood.learners import Learners
from .folds import Split
from .influence import Progress, bounded_sum
from .parallel import Workers


def _search_split(
    split: Split, learners: Learners, step: Sequence[float], start: Start, grid: Sequence[IndexArray]
) -> FloatArray:
    """The marker and the event are bounded apart: without random effects, the marker's changes dwarf the event's."""
    training, held_out = map(PaperData.of, split.parts())
    loglike = search_grid(GradientBooster(training, learners, step), start, grid, held_out)
    of_marker, of_event = map(Progress, loglike.at_start)
    total = bounded_sum(loglike.on_grid[0], of_marker, held_out.visits.counts)[0]
    return total + bounded_sum(loglike.on_grid[1], of_event, 0)[0]


def tune_gradient(
    splits: Sequence[Split],
    learners: Learners,
    step: Sequence[float],
    start: Start,
    grid: Sequence[IndexArray],
    workers: Workers,
) -> FloatArray:
    """The held-out log-likelihood of every triple in every split, (splits, longitudinal, survival, shared)."""
    return np.array(workers.map(_search_split, [(split, learners, step, start, grid) for split in splits], "tuning"))
