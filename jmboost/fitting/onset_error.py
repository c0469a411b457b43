"""Choose the number of onsets by each subject's error: the change in its log-likelihood with twice as many.

There are n subjects, of whom m have an event time that was not seen.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._types import FloatArray, IndexArray
from ..design.encoding import Encoding
from ..likelihood.integral.subjects import conditional_loglike
from ..tables.table import Table

MOST_LEVELS = 4  # each doubles the onsets
_TOLERANCE = 5e-3  # of the sum of all errors, which may also grow by the next for each subject
_SUBJECT_TOLERANCE = 5e-5
_WORTH_REPORTING = 10  # times the tolerance


class Refined(NamedTuple):
    table: Table  # the very one that was given, if its onsets were enough
    error: float  # of the log-likelihood of that table; 0 unless it is worth reporting


def refine_onsets(encoding: Encoding, table: Table, theta: FloatArray, most_levels: int = MOST_LEVELS) -> Refined:
    """Raise the levels of the subjects with the largest errors at theta, until their sum is small."""
    if (unseen := table.unseen) is None:
        return Refined(table, 0.0)

    def loglike(subjects: IndexArray, level: IndexArray) -> tuple[FloatArray, float]:
        """With the typical error of a subject's integral over the random effects."""
        some = replace(table, unseen=unseen._replace(level=level)).take(subjects)
        values, error = conditional_loglike(encoding.arrays(some), theta)
        return values, error / len(subjects) ** 0.5

    doubted, level = np.flatnonzero(unseen.cause), unseen.level.copy()
    m, errors = len(doubted), np.zeros(len(level))
    tolerance = _TOLERANCE + _SUBJECT_TOLERANCE * m
    values, noise = loglike(doubted, level)
    while len(doubted):
        finer, finer_noise = loglike(doubted, level + 1)
        errors[doubted] = np.maximum(np.abs(finer - values) - 4 * max(noise, finer_noise), 0.0)
        if errors.sum() <= tolerance:
            break
        is_coarse = (errors[doubted] > tolerance / (2 * m)) & (level[doubted] < most_levels)
        doubted, values = doubted[is_coarse], finer[is_coarse]
        level[doubted] += 1
    refined = replace(table, unseen=unseen._replace(level=level)) if (level > unseen.level).any() else table
    return Refined(refined, float(errors.sum()) if errors.sum() > _WORTH_REPORTING * tolerance else 0.0)


def too_few_onsets(error: float) -> str:
    return (
        "The integral over the event times that were not seen is rough: with twice as many points, the subjects' "
        f"log-likelihoods change by {error:.2g} in all."
    )


STEEP_HAZARD = (
    "The usual cause is a hazard that changes steeply within an interval. Try a smoother baseline, or the total clock."
)
