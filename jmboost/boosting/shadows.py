"""Shadows for probing: copies of the columns that have lost their tie to the outcomes."""

from __future__ import annotations

from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from .._types import FloatArray
from ..likelihood.columns import Columns
from ..likelihood.data import JointData


class Shadows(NamedTuple):
    data: JointData  # with the shadow of every coefficient's column in its place
    signs: FloatArray  # (2, n), each 1 for a random half of the subjects and -1 for the others

    @classmethod
    def of(cls, data: JointData, rng: np.random.Generator) -> Shadows:
        """Permute subject-level columns between subjects, and visit-level ones between visits.

        A function of running time has to stay on its subject's own times, so it gets the subject's sign.
        All columns share one permutation, which keeps their correlations.
        """
        subjects, visits = rng.permutation(data.n), rng.permutation(len(data.visits))
        sign = 1.0 - 2.0 * (rng.permutation(data.n) % 2)
        signs = np.array([sign, sign[subjects]])

        @cache  # markers that have columns in common keep them in common
        def permuted(columns: Columns) -> Columns:
            return replace(columns, invariant=columns.invariant.take(subjects, 1), visits=columns.visits[visits])

        @cache
        def flipped(columns: Columns) -> Columns:
            on_visits = columns.visits * sign[data.visits.subject, None] if len(columns.visits) else columns.visits
            on_nodes = columns.nodes * sign[data.nodes.subject]
            return replace(columns, invariant=columns.invariant.take(subjects, 1), visits=on_visits, nodes=on_nodes)

        markers = [
            replace(marker, longitudinal=permuted(marker.longitudinal), shared=flipped(marker.shared))
            for marker in data.markers
        ]
        return cls(replace(data, markers=tuple(markers), hazard=flipped(data.hazard), before_entry=None), signs)
