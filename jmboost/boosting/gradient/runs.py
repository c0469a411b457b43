"""One run of the gradient booster, the standstill that can end its probing, and the path that it leaves."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple

import numpy as np

from ..._types import FloatArray, IndexArray
from ...likelihood.data import JointData
from ...likelihood.learners import Learners
from ..path import SEARCH_LIMIT, Path
from .booster import LONGITUDINAL, SHARED, SURVIVAL, Fits, GradientBooster, Update
from .data import PaperData
from .linear_learners import LinearLearners
from .start import Start

Standstill = Literal["short steps", "at rest"]

_LOOK_EVERY = 100  # iterations
_NEGLIGIBLE = 1e-3  # a relative change of the gradients, in all the iterations that a search may take


class _Watch:
    """Who wins a step depends only on its gradient: the residuals, the cumulative hazards, or both."""

    def __init__(self, booster: GradientBooster, fit: Fits) -> None:
        self._booster, self._fit = booster, fit
        self._residual, self._hazard = fit.residual.copy(), fit.hazard.copy()

    def standstill(self, waiting: list[int]) -> Standstill | None:
        """Why the steps that wait for a shadow have kept their gradients since the last look; None if they have not."""
        fit, least = self._fit, _NEGLIGIBLE * _LOOK_EVERY / SEARCH_LIMIT
        marker_moves = np.abs(fit.residual - self._residual).max() > least * np.sqrt(fit.sigma2)
        hazard_moves = np.abs(fit.hazard - self._hazard).max() > least
        self._residual, self._hazard = fit.residual.copy(), fit.hazard.copy()
        if marker_moves or (hazard_moves and waiting != [LONGITUDINAL]):
            return None
        rate = self._booster.step[LONGITUDINAL] / fit.sigma2
        return "short steps" if LONGITUDINAL in waiting and rate * SEARCH_LIMIT < 1 else "at rest"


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
    last, watch, standstill = max(limits), _Watch(booster, fit), None
    while (iteration := len(scalars)) <= last and not standstill:
        running = iteration <= limits[LONGITUDINAL], iteration <= limits[SURVIVAL], iteration <= limits[SHARED]
        for j, update in enumerate(booster.iterate(fit, running)):
            if update:
                updates[j].append(update)
            elif running[j]:
                limits[j] = iteration - 1
                last = max(limits[k] for k in deciding)
        scalars.append((fit.intercept, fit.log_rate, fit.alpha, fit.sigma2))
        if probing and iteration < last and iteration % _LOOK_EVERY == 0:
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
        parts.append(_term_entries(learners, rows, coordinates, gains))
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
) -> _PathEntries:
    """Each picked term's coefficients after each of its updates. The arguments have one row for each iteration."""
    first_row = np.where(coordinates[:, :-1].any(axis=1), rows[:, 0], -1)  # -1 where no term moved
    is_entry = (first_row >= 0)[:, None] & (rows < len(learners.positions))
    values = np.zeros_like(coordinates)
    for term in np.unique(first_row[first_row >= 0]).tolist():
        (picks,) = (first_row == term).nonzero()
        term_rows = rows[picks[0]][is_entry[picks[0]]]
        size = len(term_rows)
        values[picks, :size] = learners.coefficients(term_rows, coordinates[picks, :size].cumsum(axis=0))
    pick, place = np.nonzero(is_entry)
    gain = np.where(place == 0, gains[pick], 0.0)
    return _PathEntries(pick + 1, learners.positions[rows[is_entry]], values[is_entry], gain)
