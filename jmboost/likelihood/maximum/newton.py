"""Safeguarded Newton steps, and the choice of a spline's smoothness."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from ..._types import FloatArray, IndexArray
from ..derivatives.coefficients import System

# Lengths are in standardised parameters.
_LONGEST_STEP = 3.0
_LONGEST_ESCAPE = 0.5  # from a saddle point
_MOST_SHORTENINGS = 12  # each to a third
_MOST_STALLS = 5  # steps in a row that gain next to nothing


def safe_inverse(information: FloatArray) -> FloatArray:
    """The inverse of a symmetric matrix whose eigenvalues were first made positive."""
    scale = 1 / np.sqrt(np.maximum(np.abs(information.diagonal()), 1e-10))
    values, vectors = np.linalg.eigh(information * scale * scale[:, None])
    vectors *= scale[:, None]
    return (vectors / np.maximum(np.abs(values), 1e-12)) @ vectors.T


def step_limit(step: FloatArray) -> float:
    """The share of a step on standardised parameters that is worth trying first."""
    return min(1.0, _LONGEST_STEP / max(float(np.abs(step).max(initial=0.0)), 1e-300))


class Local(NamedTuple):
    """An unpenalised objective around ``theta``; score and information are those of the free parameters."""

    theta: FloatArray
    value: float
    score: FloatArray
    information: FloatArray


class Ascent(NamedTuple):
    local: Local  # the last point
    step: FloatArray  # the Newton step from there
    outcome: Literal["converged", "stuck", "unfinished"]

    @property
    def converged(self) -> bool:
        return self.outcome == "converged"


class Precision(NamedTuple):
    """When an ascent ends, and how far it can trust the objective."""

    tolerance: float  # it has converged when the next step would gain less than this
    slack: float  # a step may lose this much, the error of the value
    short_step: float = 0.0  # it has also converged when the next step is shorter than this


@dataclass(frozen=True)
class Newton:
    """Maximises value - penalty'theta^2 / 2 over the positions ``free``."""

    evaluate: Callable[[FloatArray], Local]  # it may move theta back inside its bounds
    free: IndexArray
    penalty: FloatArray  # (size,)
    precision: Precision
    has_diverged: Callable[[FloatArray], bool] = lambda theta: False  # a step to such a point counts as a stall

    def value(self, local: Local) -> float:
        return local.value - 0.5 * float(self.penalty[self.free] @ local.theta[self.free] ** 2)

    def score(self, local: Local) -> FloatArray:
        return local.score - self.penalty[self.free] * local.theta[self.free]

    def information(self, local: Local) -> FloatArray:
        return local.information + np.diag(self.penalty[self.free])

    def step(self, local: Local) -> FloatArray:
        return safe_inverse(self.information(local)) @ self.score(local)

    def _moved(self, local: Local, step: FloatArray) -> Local:
        theta = local.theta.copy()
        theta[self.free] += step
        return self.evaluate(theta)

    def maximise(self, local: Local, iterations: int) -> Ascent:
        tolerance, slack, short_step = self.precision
        stalls, share, best = 0, 1.0, self.value(local)
        for iterations_left in range(iterations, -1, -1):
            step = self.step(local)
            if self.score(local) @ step < 2 * tolerance or np.abs(step).max() < short_step:
                return Ascent(local, step, "converged")
            if stalls == _MOST_STALLS:
                return Ascent(local, step, "stuck")
            if not iterations_left:
                break
            share = min(step_limit(step), 9 * share)  # after a short step, a full one would only fail again
            for _ in range(_MOST_SHORTENINGS):
                trial = self._moved(local, share * step)
                if self.value(trial) >= self.value(local) - slack:
                    break
                share /= 3
            else:
                return Ascent(local, step, "stuck")
            has_stalled = self.value(trial) < best + tolerance / 10 or self.has_diverged(trial.theta)
            local, best, stalls = trial, max(best, self.value(trial)), stalls + 1 if has_stalled else 0
        return Ascent(local, step, "unfinished")

    def escape(self, local: Local) -> Local | None:
        """A clearly higher point along the direction of most negative curvature, if there is one.

        Where a column of L is 0, so is its score. Newton's method stays there even if the variance should grow.
        """
        values, vectors = np.linalg.eigh(self.information(local))
        direction = vectors[:, 0] * np.copysign(1.0, vectors[:, 0] @ self.score(local))
        length, worthwhile = _LONGEST_ESCAPE, 10 * self.precision.tolerance
        for _ in range(_MOST_SHORTENINGS):
            if -0.5 * values[0] * length**2 < worthwhile:
                break
            trial = self._moved(local, length * direction)
            if self.value(trial) > self.value(local) + worthwhile:
                return trial
            length /= 3
        return None


def _profiling(information: FloatArray, penalty: FloatArray, block: IndexArray) -> FloatArray:
    """The matrix (block, P) that takes from a block's scores what the other parameters explain of them."""
    rest = np.setdiff1d(np.arange(len(penalty)), block)
    inverse = safe_inverse(information[np.ix_(rest, rest)] + np.diag(penalty[rest]))
    out = np.eye(len(penalty))[block]
    out[:, rest] = -information[np.ix_(block, rest)] @ inverse
    return out


def design_effects(
    information: FloatArray, score_variance: FloatArray | None, penalty: FloatArray, blocks: list[IndexArray]
) -> FloatArray:
    """For the positions of each block, the variance of its profiled scores over their information; 1 elsewhere.

    With sampling weights the information is not the variance of the score. Without them, give None.
    """
    out = np.ones(len(penalty))
    if score_variance is None:
        return out
    for block in blocks:
        profiling = _profiling(information, penalty, block)
        variance, expected = (np.vdot(profiling @ matrix, profiling) for matrix in (score_variance, information))
        if variance > 0 and expected > 0:
            out[block] = variance / expected
    return out


def choose_penalty(
    theta: FloatArray,
    system: System,
    penalty: FloatArray,
    blocks: list[IndexArray],
    least: FloatArray,
    score_variance: FloatArray | None = None,
) -> FloatArray:
    """The penalty of each block that maximises the Laplace approximation of its marginal likelihood.

    With the other parameters profiled out, and in the eigenvectors of the block's information, a penalty p has
    the criterion sum of signal / (value + p) - log(1 + value / p). All arguments refer to the same parameters;
    score and information are unpenalised. No penalty falls below ``least``. With sampling weights, ``score_variance``
    gives the block's design effect, by which the signal is divided.
    """
    score, information = system
    penalty, working = penalty.copy(), score + information @ theta
    design_effect = design_effects(information, score_variance, penalty, blocks)
    for block in blocks:
        profiling = _profiling(information, penalty, block)
        values, vectors = np.linalg.eigh(profiling @ information[:, block])
        values = np.maximum(values, 0.0)
        signal = (vectors.T @ (profiling @ working)) ** 2 / design_effect[block[0]]
        grid = max(values[-1], 1e-6) * np.logspace(-7, 4, 441)[:, None]
        grid = np.maximum(grid, least[block[0]])
        penalty[block] = grid[np.argmax((signal / (values + grid) - np.log1p(values / grid)).sum(axis=1))]
    return penalty
