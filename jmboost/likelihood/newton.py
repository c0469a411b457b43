"""Safeguarded Newton steps, and the choice of a spline's smoothness."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._common import Array
from .posterior import Posterior

LOG_SIGMA2_FLOOR = np.log(1e-8)  # for a marker of variance 1


def safe_inverse(information: Array) -> Array:
    """The inverse of a symmetric matrix whose eigenvalues were first made positive."""
    scale = 1 / np.sqrt(np.maximum(np.abs(information.diagonal()), 1e-10))
    values, vectors = np.linalg.eigh(information * scale * scale[:, None])
    vectors *= scale[:, None]
    return (vectors / np.maximum(np.abs(values), 1e-12)) @ vectors.T


def step_limit(step: Array) -> float:
    """The share of a step on standardised parameters that is worth trying first."""
    return min(1.0, 3.0 / max(float(np.abs(step).max()), 1e-300))


@dataclass(frozen=True)
class Local:
    """An unpenalised objective around ``theta``; score and information are for the free parameters."""

    theta: Array
    value: float
    score: Array
    information: Array
    posteriors: list[Posterior]


def maximise(
    evaluate: Callable[[Array, Local], Local],
    local: Local,
    free: Array,
    penalty: Array,
    tolerance: float,
    slack: float,
    iterations: int = 100,
) -> tuple[Local, Array, bool]:
    """Maximise value - penalty'theta^2 / 2 over the positions ``free``, of which the last is log sigma2.

    Returns the last point, the Newton step from there, and whether its gain is below ``tolerance``.
    A step may lose up to ``slack``, the error of the objective itself.
    """

    def penalised(at: Local) -> float:
        return at.value - 0.5 * penalty[free] @ at.theta[free] ** 2

    stalled = 0
    for _ in range(iterations):
        score = local.score - penalty[free] * local.theta[free]
        step = safe_inverse(local.information + np.diag(penalty[free])) @ score
        if score @ step < 2 * tolerance:
            return local, step, True
        share = step_limit(step)
        for _ in range(12):
            theta = local.theta.copy()
            theta[free] += share * step
            theta[-1] = max(theta[-1], LOG_SIGMA2_FLOOR)
            trial = evaluate(theta, local)
            if penalised(trial) >= penalised(local) - slack:
                break
            share /= 3
        else:
            break
        stalled = stalled + 1 if penalised(trial) - penalised(local) < tolerance / 10 else 0
        local = trial
        if stalled == 5:
            break
    return local, step, False


def choose_penalty(theta: Array, score: Array, information: Array, penalty: Array, blocks: list[Array]) -> Array:
    """The penalty of each block that maximises the Laplace approximation of its marginal likelihood.

    All arguments refer to the same parameters; score and information are unpenalised.
    """
    penalty, working = penalty.copy(), score + information @ theta
    for block in blocks:
        rest = np.setdiff1d(np.arange(len(theta)), block)
        inverse = safe_inverse(information[np.ix_(rest, rest)] + np.diag(penalty[rest]))
        projection = information[np.ix_(block, rest)] @ inverse
        profiled = information[np.ix_(block, block)] - projection @ information[np.ix_(rest, block)]
        values, vectors = np.linalg.eigh(profiled)
        values = np.maximum(values, 0.0)
        signal = (vectors.T @ (working[block] - projection @ working[rest])) ** 2
        grid = max(values[-1], 1e-6) * np.logspace(-7, 4, 441)[:, None]
        penalty[block] = grid[np.argmax((signal / (values + grid) - np.log1p(values / grid)).sum(axis=1))]
    return penalty
