"""One run of the gradient booster, and the path that it leaves."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..._types import FloatArray, IndexArray
from ...likelihood.data import JointData
from ...likelihood.learners import Learners
from ..path import Path
from .booster import LONGITUDINAL, SHARED, SURVIVAL, GradientBooster, Update
from .data import PaperData
from .linear_learners import LinearLearners
from .standstill import LOOK_EVERY, Standstill, Watch
from .start import Start


class GradientRun(NamedTuple):
    path: Path
    effects: FloatArray  # (q, n), at the end
    stops: tuple[int, ...]  # the iterations that the three predictors reached
    standstill: Standstill | None  # why probing has ended before a shadow won


def run_gradient(
    data: JointData,
    learners: Learners,
    step: Sequence[float],
    start: Start,
    stops: Sequence[int],
    probing: np.random.Generator | None = None,
    each: Callable[[], object] = lambda: None,
) -> GradientRun:
    """Boost each predictor until its stop or, when ``probing``, until a shadow wins its step or nothing moves.

    ``each`` is called after every iteration.
    """
    booster = GradientBooster(PaperData.of(data), learners, step, probing)
    fit, limits = booster.start(start), list(stops)
    # In probing, a step without terms has no shadow to stop it, and goes on as long as the others do.
    deciding = [j for j in range(3) if probing is None or j == LONGITUDINAL or not booster.linear[j].is_empty]
    updates: list[list[Update]] = [[], [], []]
    scalars = [(fit.intercept, fit.log_rate, fit.alpha, fit.sigma2)]
    last, watch, standstill = max(limits), Watch(booster, fit), None
    while (iteration := len(scalars)) <= last and not standstill:
        running = iteration <= limits[LONGITUDINAL], iteration <= limits[SURVIVAL], iteration <= limits[SHARED]
        for j, update in enumerate(booster.iterate(fit, running)):
            if update:
                updates[j].append(update)
            elif running[j]:
                limits[j] = iteration - 1
                last = max(limits[k] for k in deciding)
        scalars.append((fit.intercept, fit.log_rate, fit.alpha, fit.sigma2))
        if probing and iteration < last and iteration % LOOK_EVERY == 0:
            standstill = watch.standstill([j for j in deciding if running[j]])
        each()
    reached = tuple(len(of_predictor) for of_predictor in updates)
    path = _path(booster, updates, np.array(scalars[: max(reached) + 1]))
    return GradientRun(path, fit.effects.reshape(-1, data.n), reached, standstill)


class _PathEntries(NamedTuple):
    """Some entries of a ``Path``, in any order."""

    iteration: IndexArray
    position: IndexArray
    value: FloatArray
    gain: FloatArray


def _path(booster: GradientBooster, updates: list[list[Update]], scalars: FloatArray) -> Path:
    """The path from each step's updates, and from b0, log lambda0, alpha and sigma2 as ``Fits`` held them."""
    positions, parts = booster.scalar_positions, list[_PathEntries]()
    scalars[:, -1] = np.log(scalars[:, -1])
    for learners, of_predictor, intercept in zip(booster.linear, updates, booster.intercept_positions, strict=True):
        if not of_predictor:
            continue
        rows, coordinates, gains = map(np.array, zip(*of_predictor, strict=True))
        parts.extend(_term_entries(learners, rows, coordinates, gains))
        moves = np.zeros(len(scalars))
        moves[1 : len(of_predictor) + 1] = (coordinates * learners.intercepts[rows]).sum(axis=1)
        scalars[:, positions == intercept] += np.cumsum(moves)[:, None]

    moved = Path.from_matrix(scalars)
    parts.append(_PathEntries(moved.iteration, positions[moved.position], moved.value, moved.gain))
    iteration, position, value, gain = map(np.concatenate, zip(*parts, strict=True))
    order = np.argsort(iteration, kind="stable")
    return Path(booster.data.layout.size, iteration[order], position[order], value[order], gain[order])


def _term_entries(
    learners: LinearLearners, rows: IndexArray, coordinates: FloatArray, gains: FloatArray
) -> Iterator[_PathEntries]:
    """Each picked term's coefficients after each of its updates. The arguments have one row for each iteration."""
    first_row = np.where(coordinates[:, :-1].any(axis=1), rows[:, 0], -1)  # -1 where no term moved
    for term in np.unique(first_row[first_row >= 0]):
        picks = np.flatnonzero(first_row == term)
        term_rows = rows[picks[0]][rows[picks[0]] < len(learners.positions)]
        values = learners.coefficients(term_rows, coordinates[picks, : len(term_rows)].cumsum(axis=0))
        gain = np.zeros_like(values)
        gain[:, 0] = gains[picks]
        positions = np.tile(learners.positions[term_rows], len(picks))
        yield _PathEntries(np.repeat(picks + 1, len(term_rows)), positions, values.ravel(), gain.ravel())
