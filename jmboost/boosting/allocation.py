"""Which of the three predictors a candidate belongs to.

A longitudinal and a shared effect look alike on the marker, so the predictor of the first pick says little.
The booster therefore compares, again and again, how high the likelihood would get with the candidate fitted
in full in each predictor, and moves its coefficients there.
"""

import numpy as np

from .._common import Array
from ..likelihood.data import Layout, Learners

_MARGIN = 0.01  # a move must gain this much, so that a tie does not swing to and fro


def homes(learners: Learners, layout: Layout) -> Array:
    """Each learner's predictor: 0 longitudinal, 1 shared, 2 survival."""
    return np.searchsorted(layout.edges[1:3], learners.start, side="right")


def barred(learners: Learners, layout: Layout, entered: Array) -> Array:
    """The learners whose candidate is now in another predictor."""
    is_candidate, home = learners.candidate >= 0, homes(learners, layout)
    current = np.full(learners.candidate.max() + 2, -1)
    current[learners.candidate[entered & is_candidate]] = home[entered & is_candidate]
    return is_candidate & (current[learners.candidate] >= 0) & (current[learners.candidate] != home)


def move(theta: Array, score: Array, information: Array, options: list[Array]) -> Array | None:
    """One candidate's coefficients in a better predictor, or None if it is best where it is.

    The arguments cover the candidate's columns in all predictors; ``options`` are the learners among them.
    """
    fitted = information @ theta

    def solve(option: Array, target: Array) -> Array:
        return np.linalg.lstsq(information[np.ix_(option, option)], target[option], rcond=1e-10)[0]

    def worth(option: Array) -> float:
        # Twice the gain of a full Newton step from 0, less Akaike's penalty: causes may differ in number.
        return float((score + fitted)[option] @ solve(option, score + fitted) - 2 * len(option))

    current = np.concatenate([option for option in options if theta[option].any()])
    best = max((option for option in options if not theta[option].any()), key=worth)
    if worth(best) <= worth(current) + _MARGIN:
        return None
    moved = np.zeros_like(theta)
    moved[best] = solve(best, fitted)
    return moved
