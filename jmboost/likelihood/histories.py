"""A subject whose event times were not seen is a mixture of exact histories m, such as one for each onset.

    L = sum_m w_m L_m        p_m = w_m L_m / L        score = sum_m p_m s_m
    information = sum_m p_m (I_m - (s_m - score) (s_m - score)')

So every sum over subjects is one over histories, with the weights p_m times those of the sampling.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._types import FloatArray, IndexArray, Mask
from .ragged import Ragged


class Histories(NamedTuple):
    """The H histories of a data set, sorted by subject."""

    of_subjects: Ragged  # the histories of each subject
    nodes: Ragged  # the time nodes of each history
    log_weight: FloatArray  # (H,), log w

    def take(self, subjects: IndexArray) -> Histories:
        of_subjects, rows = self.of_subjects.take(subjects)
        return Histories(of_subjects, Ragged(self.nodes.counts[rows]), self.log_weight[rows])

    @property
    def is_in_first(self) -> Mask:
        """Which nodes belong to the first history of their subject."""
        return np.isin(self.nodes.subject, self.of_subjects.edges[:-1])


class Mixture(NamedTuple):
    """The H histories of a batch."""

    histories: Ragged  # of each subject
    log_weight: FloatArray  # (H,), log w
    probability: FloatArray  # (H,), p

    @classmethod
    def of(cls, histories: Histories) -> Mixture:
        """With probabilities in proportion to the weights, as before any data are seen."""
        zeros = np.zeros_like(histories.log_weight)
        return cls(histories.of_subjects, histories.log_weight, zeros).given(zeros)

    def given(self, loglike: FloatArray) -> Mixture:
        log_probability = self.log_weight + loglike - self.loglike(loglike)[self.histories.subject]
        return self._replace(probability=np.exp(log_probability))

    def normalised(self) -> Mixture:
        """With weights that sum to 1 for each subject."""
        total = self.loglike(np.zeros_like(self.log_weight))
        return self._replace(log_weight=self.log_weight - total[self.histories.subject])

    def loglike(self, loglike: FloatArray) -> FloatArray:
        """log L from log L_m: (..., H) to (..., subjects)."""
        return np.logaddexp.reduceat(self.log_weight + loglike, self.histories.edges[:-1], axis=-1)

    def means(self, values: FloatArray) -> FloatArray:
        """sum_m p_m values_m: (..., H) to (..., subjects)."""
        return np.add.reduceat(values * self.probability, self.histories.edges[:-1], axis=-1)
