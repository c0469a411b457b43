"""Checks for a source of variance that a marker's model lacks, which makes its standard errors too small.

Each compares squared residuals with what the model expects of them, and needs both a small p-value and a ratio that
matters.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from ..._types import FloatArray
from ...formulas.term import variables_of
from .facts import Facts, Finding, WorkingResiduals
from .markers import also_in, argument

_LEVEL = 0.001  # of each check, for all markers together
_LEAST_RATIO = 1.25  # of variances; at this a test at 5% rejects 8% of true hypotheses
_LARGEST_SQUARE = 12.0  # of a standardised residual in a test, so that no single one decides it
_LEAST_SUBJECTS = 10


class _Excess(NamedTuple):
    name: str  # of the marker
    ratio: float  # of the variance that was seen to the model's
    pvalue: float


def _excess(name: str, squares: FloatArray, expected: FloatArray, variances: FloatArray) -> _Excess:
    """Test a sum of independent squares with these means and variances, by Satterthwaite's scaled chi-squared."""
    total = expected.sum()
    if not total > 0:
        return _Excess(name, 1.0, 1.0)
    degrees = 2 * total**2 / variances.sum()
    limited = np.minimum(squares, _LARGEST_SQUARE * np.sqrt(variances / 2)).sum()
    return _Excess(name, float(squares.sum() / total), float(chdtrc(degrees, degrees * limited / total)))


def _significant(tests: list[_Excess]) -> list[_Excess]:
    return [test for test in tests if test.ratio > _LEAST_RATIO and test.pvalue < _LEVEL / len(tests)]


def _further_evidence(facts: Facts, found: list[_Excess]) -> str:
    missed = " A term that the selection missed has the same effect." if facts.is_selection else ""
    return missed + also_in([other.name for other in found[1:]])


def overdispersion(facts: Facts) -> Iterator[Finding]:
    counts = [marker for marker in facts.residuals if marker.model.family.is_rate]
    if found := _significant([_dispersion_test(marker) for marker in counts]):
        name, ratio, _ = found[0]
        yield Finding(
            f"The counts of {name!r} are overdispersed: about their subjects' courses they have {ratio:.1f} times the "
            "variance that the Poisson family allows. The standard errors are then too small, and noise passes for "
            "differences between subjects." + _further_evidence(facts, found),
            f"Write {argument(facts, 'family', name, 'negativebinomial')}.",
        )


def _residual_variance(counts: WorkingResiduals) -> FloatArray:
    """E (y - E mu)^2 = E mu - Var mu under the Poisson model, where mu's moments are those given the data."""
    return counts.weight * np.maximum(1 - counts.weight * counts.variance, 0.0)


def _dispersion_test(counts: WorkingResiduals) -> _Excess:
    """Pearson's statistic with mu + 1 for mu, so that a count with a minute mean cannot decide it."""
    mean, expected = counts.weight, _residual_variance(counts)
    variances = (2 * mean + 1) * expected
    return _excess(counts.model.name, counts.score**2 / (mean + 1), expected / (mean + 1), variances / (mean + 1) ** 2)


def missing_random_slope(facts: Facts) -> Iterator[Finding]:
    time = facts.encoding.schema.time
    parallel = {
        marker.model.name: marker for marker in facts.residuals if time not in variables_of(marker.model.random)
    }
    if found := _significant([_slope_test(facts, marker) for marker in parallel.values()]):
        name, ratio, _ = found[0]
        terms = [term.name if term.factors else "1" for term in parallel[name].model.random]
        formula = " + ".join([*terms, time if time.isidentifier() else f"`{time}`"])
        yield Finding(
            f"The subjects' slopes of {name!r} in {time!r} have {ratio:.1f} times the variance that noise explains, "
            "but the model has no random slope. Terms in time then get standard errors that are too small, and the "
            "hazard misses each subject's own trend." + _further_evidence(facts, found),
            f"Write {argument(facts, 're_formula', name, formula)}.",
        )


def _slope_test(facts: Facts, marker: WorkingResiduals) -> _Excess:
    """Compare each subject's score for a slope of its own, u = sum_j t_j score_j, with its variance v.

    Here t is time less its weighted regression on the subject's random columns, so u is free of the random effects.
    Subjects count with the weight v / (v + mean v), as is best where slopes vary about as much as they are uncertain.
    """
    subject, weight = facts.table.subject[marker.visit], marker.weight
    time = _within_subjects(facts, marker)
    scores, information = np.bincount(subject, time * marker.score), np.bincount(subject, time**2 * weight)
    is_informative = information > 1e-9 * np.bincount(subject, facts.table.time[marker.visit] ** 2 * weight)
    if is_informative.sum() < _LEAST_SUBJECTS:
        return _Excess(marker.model.name, 1.0, 1.0)
    scores -= information * scores.sum() / information.sum()  # a common slope is no random one
    noise = np.bincount(subject, time**2 * _score_variance(marker))[is_informative]
    shares = noise / (noise + noise.mean())
    return _excess(marker.model.name, shares * scores[is_informative] ** 2 / noise, shares, 2 * shares**2)


def _within_subjects(facts: Facts, marker: WorkingResiduals) -> FloatArray:
    """Time, made orthogonal to the random columns within each subject by Gram-Schmidt, (V,)."""
    subject = facts.table.subject[marker.visit]
    columns = np.vstack([marker.random, facts.table.time[marker.visit]])
    for j, original in enumerate(marker.random):
        weighted = marker.weight * columns[j]
        squares = np.bincount(subject, weighted * columns[j])
        squares[squares <= 1e-12 * np.bincount(subject, marker.weight * original**2)] = np.inf
        for later in columns[j + 1 :]:
            later -= columns[j] * (np.bincount(subject, weighted * later) / squares)[subject]
    return columns[-1]


def _score_variance(marker: WorkingResiduals) -> FloatArray:
    """The weights w. For Poisson counts and trials it is w + a w^2, lest overdispersion pass for slopes.

    The estimate of a is that of moments.
    """
    mean = marker.weight
    if not marker.model.family.is_rate and marker.model.recording.trials is None:
        return mean
    expected = _residual_variance(marker)
    excess = ((marker.score**2 - expected) / (mean + 1)).sum() / max((mean * expected / (mean + 1)).sum(), 1e-300)
    return mean + max(float(excess), 0.0) * mean**2
