"""From the terms' probabilities to a list at a false discovery rate, and to sets of terms that stand for each other."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._types import FloatArray, IndexArray, Mask

_LEAST_PROBABILITY = 0.5  # of a selected term; a list of sure ones would otherwise make room for unlikely ones
_CORRELATED = 0.4
_ENOUGH, _REPORTED = 0.95, 0.9  # the probability that a set holds a real term
_LEAST_FIRST = 0.05  # the probability of a set's likeliest term
_LEAST_RISE = 0.005


class TermSet(NamedTuple):
    terms: IndexArray  # the likeliest first
    probability: float  # that at least one is real


class Inclusion(NamedTuple):
    """Which terms are in the model."""

    probability: FloatArray  # (terms,)
    models: Mask  # (sweeps, terms), a sample

    def rises(self, terms: Sequence[int], total: float, further: IndexArray) -> FloatArray:
        """What each further term adds to the probability ``total`` that one or more of ``terms`` is real.

        That is its probability, times the share of its sampled models that have none of them.
        """
        has_none, models = ~self.models[:, list(terms)].any(axis=1), self.models[:, further]
        counts = models.sum(axis=0)
        share = np.where(counts > 0, models[has_none].sum(axis=0) / np.maximum(counts, 1), 1 - total)
        return np.minimum(self.probability[further] * share, 1 - total)

    def of_any(self, terms: Sequence[int]) -> float:
        """The probability that one or more of some terms is real."""
        order = sorted(terms, key=lambda term: -self.probability[term])
        total = float(self.probability[order[0]])
        for count, term in enumerate(order[1:], 1):
            if total < 1:
                total += float(self.rises(order[:count], total, np.array([term]))[0])
        return total


def false_discovery_rates(probability: FloatArray) -> FloatArray:
    """Of the list down to each term, for probabilities in falling order: its mean of 1 - probability."""
    return np.cumsum(1 - probability) / np.arange(1, len(probability) + 1)


def is_selected(probability: FloatArray, fdr: float) -> Mask:
    """For probabilities in falling order."""
    return (false_discovery_rates(probability) <= fdr) & (probability >= _LEAST_PROBABILITY)


def sets_of(inclusion: Inclusion, correlation: FloatArray) -> list[TermSet]:
    """Disjoint sets. Each grows from its likeliest term, by the correlated term that most raises its probability.

    A further term must stand in for the others: it must be likelier without them. Any likely term would raise the
    probability a little.
    """
    probability = inclusion.probability
    is_free, sets = np.ones(len(probability), dtype=bool), []
    for first in np.argsort(-probability, kind="stable").tolist():
        if not is_free[first] or probability[first] < _LEAST_FIRST:
            continue
        terms, total = [first], float(probability[first])
        further = np.setdiff1d(np.flatnonzero(is_free & (correlation[first] > _CORRELATED)), terms)
        while total < _ENOUGH and len(further):
            rises = inclusion.rises(terms, total, further)
            rises *= rises >= probability[further] * (1 - total) * (1 + total / 2)
            if rises.max() < _LEAST_RISE:
                break
            terms.append(int(further[rises.argmax()]))
            total, further = total + float(rises.max()), np.delete(further, rises.argmax())
        if total >= _REPORTED:
            is_free[terms] = False
            sets.append(TermSet(np.array(sorted(terms, key=lambda term: -probability[term])), total))
    return sets
