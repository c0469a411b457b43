"""Shadows for probing: copies of the columns that have lost their tie to the outcomes."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..likelihood.data import PARTS, Columns, JointData


def shadows_of(data: JointData, rng: np.random.Generator) -> JointData:
    """Permute subject-level columns between subjects, and visit-level ones between visits.

    A function of running time has to stay on its subject's own times, so it gets a random sign per subject.
    All columns share one permutation, which keeps their correlations.
    """
    subjects, visits = rng.permutation(data.n), rng.permutation(len(data.y))
    sign = 1.0 - 2.0 * (rng.permutation(data.n) % 2)
    parts: dict[str, Any] = {}
    for part in PARTS:
        columns = getattr(data, part)
        varying = columns.visits[visits] if part == "longitudinal" else columns.visits * sign[data.subject, None]
        parts[part] = Columns(columns.is_steady, columns.steady.take(subjects, 1), varying, columns.nodes * sign)
    return replace(data, **parts)
