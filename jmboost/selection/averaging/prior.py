"""The prior of a model.

The terms of one kind, such as the covariates of one hazard, form a group. Of its p terms, k are real with a chance
proportional to 0.8^k, and all subsets of one size are equally likely. A real effect is normal, with a variance that is
drawn evenly from 4, 16, ..., 4096 times that of its estimate.
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np

from ..._types import FloatArray, IndexArray, Mask

_DECAY = 0.8
_LEAST_CLASSES = 6


def effect_variances(largest: float) -> FloatArray:
    """4, 16, ..., 4096, and on until they reach the largest squared effect."""
    classes = max(int(np.ceil(np.log(max(largest, 1.0)) / np.log(4))), _LEAST_CLASSES)
    return np.logspace(1, classes, classes, base=4.0)


@dataclass(frozen=True)
class Prior:
    """Over the subsets of some terms. A group may have further terms, which are weighed elsewhere."""

    group: IndexArray  # (terms,)
    candidate: IndexArray  # (terms,): terms with the same value of 0 or more are one covariate in several predictors
    is_on_marker: Mask  # (terms,): longitudinal or shared
    sizes: FloatArray  # (groups,), p
    elsewhere: FloatArray  # (groups,), the expected number of real terms among the further ones

    def take(self, terms: IndexArray) -> Prior:
        return replace(
            self, group=self.group[terms], candidate=self.candidate[terms], is_on_marker=self.is_on_marker[terms]
        )

    def counts(self, probability: FloatArray) -> FloatArray:
        """The expected number of real terms in each group."""
        return np.bincount(self.group, probability, len(self.sizes)).astype(float)

    def log_odds(self, model: Collection[int]) -> FloatArray:
        """Of adding each term to a model: 0.8 (k + 1) / (p - k); minus infinity where it cannot be added.

        A candidate is in at most one of the marker's two predictors: both would only repeat one and the hazard's.
        """
        terms = np.fromiter(model, int, len(model))
        k = np.bincount(self.group[terms], minlength=len(self.sizes)) + self.elsewhere
        out = np.log(_DECAY * (k + 1) / np.maximum(self.sizes - k, 1.0))[self.group]
        out[terms] = -np.inf
        for term in terms[(self.candidate[terms] >= 0) & self.is_on_marker[terms]]:
            out[(self.candidate == self.candidate[term]) & self.is_on_marker] = -np.inf
        return out
