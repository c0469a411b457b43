"""Time-dependent AUC, Brier score and calibration, weighted by the inverse probability of censoring.

A subject whose outcome is known has the weight w_i = v_i / G(T_i), and any other has 0. v_i is its sampling weight, G
the weighted reverse Kaplan-Meier estimate among those at risk at the landmark, and T_i the end of follow-up or the
horizon. Controls are all with a known outcome who are no cases: event-free, or lost to another cause.

    AUC   = sum w_i w_j [risk_i > risk_j] / sum w_i w_j, over cases i and controls j; a tie counts half
    Brier = sum w_i (case_i - risk_i)^2 / sum v_i
    observed = sum w_i case_i / sum v_i, which is the Aalen-Johansen estimate
    expected = sum v_i risk_i / sum v_i
    slope = b in logit P(case_i) = a + b logit(risk_i), fitted with the weights w_i

The last three take G just before T_i. Otherwise events that tie with a censoring would make the observed risk too high.

Standard errors come from influence functions: the derivative of a score in each subject's log v, which acts
both directly and through G, summed within each cluster. They take the risks as fixed.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit, logit, ndtri

from .._messages import ModelWarning, warn
from .._types import FloatArray, IndexArray, Mask
from .aalen_johansen import RiskSets, incidence
from .sample import effective_size
from .window import Outcomes, Window

_ROUNDING = 1e-9  # the relative distance up to which two risks are tied
_FEW, _FEW_FOR_LIMITS = 5, 10  # cases or controls; fewer than these warn
_LEAST_RISK = 1e-12  # and 1 less it is the greatest, so that each logit is finite


class Estimate(NamedTuple):
    value: float
    influence: FloatArray  # of each cluster; it sums to 0

    @property
    def error(self) -> float:
        return float(np.linalg.norm(self.influence))

    def minus(self, other: Estimate) -> Estimate:
        """The paired difference, for the same subjects."""
        return Estimate(self.value - other.value, self.influence - other.influence)

    def over(self, other: Estimate) -> Estimate:
        """The ratio, for the same subjects."""
        ratio = self.value / other.value
        return Estimate(ratio, (self.influence - ratio * other.influence) / other.value)

    def log_limits(self, alpha: float = 0.05) -> FloatArray:
        """For a ratio, on the log scale."""
        return self.value * np.exp(ndtri([alpha / 2, 1 - alpha / 2]) * self.error / (self.value or 1.0))

    def plain_limits(self, alpha: float = 0.05) -> FloatArray:
        return self.value + ndtri([alpha / 2, 1 - alpha / 2]) * self.error

    def limits(self, alpha: float = 0.05) -> FloatArray:
        """For a score between 0 and 1, on the logit scale."""
        if not 0 < self.value < 1:
            return np.full(2, self.value)
        error = self.error / (self.value * (1 - self.value))
        return expit(logit(self.value) + ndtri([alpha / 2, 1 - alpha / 2]) * error)


class Roc(NamedTuple):
    """From (0, 0) to (1, 1), with a point for each distinct risk. The area under its straight lines is the AUC."""

    false_positive: FloatArray
    true_positive: FloatArray


class Calibration(NamedTuple):
    """One entry for each group."""

    predicted: FloatArray
    observed: FloatArray
    lower: FloatArray
    upper: FloatArray
    size: IndexArray


@dataclass(frozen=True)
class _Censoring:
    """The reverse Kaplan-Meier estimate on the distinct ends of follow-up. At a tie, events come first."""

    place: IndexArray  # (n,), each subject's end among them
    is_censored: Mask
    has_event: Mask
    sampling_weight: FloatArray
    lost: FloatArray  # the sum of those weights at each end
    staying: FloatArray  # followed past each end, or event-free at the horizon
    just_before: bool = False  # whether G is taken before a subject's end, without those who are lost at that time

    @classmethod
    def of(cls, outcomes: Outcomes) -> _Censoring:
        place = np.unique(outcomes.end, return_inverse=True)[1]
        weight, leaves = outcomes.sample.weight, outcomes.is_censored | outcomes.has_event
        lost, leaving = (np.bincount(place, weight * mask).astype(float) for mask in (outcomes.is_censored, leaves))
        staying = weight[~leaves].sum() + np.append(np.cumsum(leaving[:0:-1])[::-1], 0.0)
        return cls(place, outcomes.is_censored, outcomes.has_event, weight, lost, staying)

    @property
    def _ends_counted(self) -> IndexArray:
        return self.place if self.just_before else self.place + 1

    @cached_property
    def weights(self) -> FloatArray:
        """Someone is followed to the horizon, so no factor of G is 0."""
        inverse = np.append(1.0, np.cumprod(1 + self.lost / self.staying))
        return ~self.is_censored * self.sampling_weight * inverse[self._ends_counted]

    def influence(self, by_log_weight: FloatArray) -> FloatArray:
        """How each subject moves a score through G, from the score's derivatives in log w, (n,).

        log(w_j / v_j) is the sum of log(staying + lost) - log(staying) over the ends up to its own.
        """
        later = np.cumsum(np.bincount(self._ends_counted, by_log_weight, len(self.lost) + 1)[:0:-1])[::-1]
        if_lost = later / (self.staying + self.lost)
        if_staying = np.append(0.0, np.cumsum(if_lost - later / self.staying))
        leaves = self.is_censored | self.has_event
        return self.sampling_weight * (if_staying[self.place + ~leaves] + self.is_censored * if_lost[self.place])


def _ranks(risk: FloatArray) -> IndexArray:
    """The number of each risk among the distinct ones, (n,). Risks that differ only by rounding are tied."""
    values, place = np.unique(risk, return_inverse=True)
    return np.append(0, np.cumsum(np.diff(values) > _ROUNDING * values[1:]))[place]


def _weight_below(rank: IndexArray, weights: FloatArray) -> FloatArray:
    """For each subject, the weights with a lower risk, and half of those with the same, (n,)."""
    mass = np.bincount(rank, weights)
    return (np.cumsum(mass) - mass / 2)[rank]


def percentiles(risk: FloatArray, weights: FloatArray) -> FloatArray:
    """For each subject, the weighted share with a lower risk, and half of those with the same, (n,)."""
    return _weight_below(_ranks(risk), weights) / weights.sum()


@dataclass(frozen=True)
class Scored:
    """The predicted risks of the subjects at risk at a landmark, and what became of them."""

    window: Window
    outcomes: Outcomes
    risk: FloatArray  # (n,)

    @cached_property
    def _censoring(self) -> _Censoring:
        return _Censoring.of(self.outcomes)

    @cached_property
    def _earlier_censoring(self) -> _Censoring:
        return replace(self._censoring, just_before=True)

    @cached_property
    def _rank(self) -> IndexArray:
        return _ranks(self.risk)

    @property
    def _case_and_control_weights(self) -> tuple[FloatArray, FloatArray]:
        weights = self._censoring.weights
        return weights * self.outcomes.is_case, weights * ~self.outcomes.is_case

    @cached_property
    def auc(self) -> Estimate:
        cases, controls = (weights / weights.sum() for weights in self._case_and_control_weights)
        beats = _weight_below(self._rank, controls)
        is_beaten = 1 - _weight_below(self._rank, cases)
        auc = float(cases @ beats)
        direct = cases * (beats - auc) + controls * (is_beaten - auc)
        return Estimate(auc, self.outcomes.sample.by_cluster(direct + self._censoring.influence(direct)))

    def warn_if_few(self, has_limits: bool) -> None:
        """Of few cases or controls, who are worth fewer than their number if their weights are unequal."""
        weights = self._case_and_control_weights
        worth = min(round(effective_size(group)) for group in weights)
        if worth >= (_FEW_FOR_LIMITS if has_limits else _FEW):
            return
        counts = [int(np.count_nonzero(group)) for group in weights]
        cases, controls = (
            f"{count} {name}{'s' * (count != 1)}" for count, name in zip(counts, ("case", "control"), strict=True)
        )
        weighted = f", of which one group counts as {worth} after weighting" if worth < min(counts) else ""
        warn(
            f"The scores for ({self.window.landmark:g}, {self.window.horizon:g}] rest on {cases} and {controls}"
            f"{weighted}; {self.outcomes.is_censored.sum()} more were censored. With so few, the scores "
            f"{'and their limits ' * has_limits}cannot be trusted. For more cases choose a wider window, and for "
            "more controls an earlier horizon.",
            ModelWarning,
        )

    def _mean(self, values: FloatArray | Mask, censoring: _Censoring) -> Estimate:
        """Of values (n,) that are known only with the outcome."""
        sample = self.outcomes.sample
        total = sample.weight.sum()
        terms = censoring.weights * values / total
        direct = terms - terms.sum() * sample.weight / total
        return Estimate(float(terms.sum()), sample.by_cluster(direct + censoring.influence(terms)))

    @cached_property
    def brier(self) -> Estimate:
        return self._mean((self.outcomes.is_case - self.risk) ** 2, self._censoring)

    def _expected(self) -> Estimate:
        sample = self.outcomes.sample
        shares, risk = sample.weight / sample.weight.sum(), np.maximum(self.risk, _LEAST_RISK)
        mean = float(shares @ risk)
        return Estimate(mean, sample.by_cluster(shares * (risk - mean)))

    def _slope(self) -> Estimate:
        """Subject i moves (a, b) by (sum w p (1 - p) x x')^-1 w_i x_i (case_i - p_i), where x = (1, logit risk)."""
        from statsmodels.genmod.families import Binomial
        from statsmodels.genmod.generalized_linear_model import GLM

        weights, is_case = self._earlier_censoring.weights, self.outcomes.is_case
        risk, is_known = self.risk.clip(_LEAST_RISK, 1 - _LEAST_RISK), weights > 0
        rank = _ranks(risk)
        cases, controls = rank[is_case], rank[is_known & ~is_case]
        if cases.min() >= controls.max() or controls.min() >= cases.max():
            warn(
                "The calibration slope has no estimate: the risks are all the same, or those of the cases and of the "
                "controls do not overlap.",
                ModelWarning,
            )
            return Estimate(np.nan, np.full(1, np.nan))
        x = np.column_stack([np.ones(len(risk)), logit(risk) - logit(risk).mean()])
        model = GLM(is_case[is_known].astype(float), x[is_known], Binomial(), var_weights=weights[is_known])
        coefficients = model.fit().params
        fitted = expit(x @ coefficients)
        information = (x.T * weights * fitted * (1 - fitted)) @ x
        direct = np.linalg.solve(information, x.T)[1] * weights * (is_case - fitted)
        influence = self.outcomes.sample.by_cluster(direct + self._earlier_censoring.influence(direct))
        return Estimate(float(coefficients[1]), influence)

    def _null_brier(self, observed: Estimate) -> Estimate:
        """The Brier score of the observed risk for all."""
        errors = self.outcomes.is_case.astype(float) - observed.value
        brier, derivative = self._mean(errors**2, self._censoring), -2 * self._mean(errors, self._censoring).value
        return Estimate(brier.value, brier.influence + derivative * observed.influence)

    def validation(self, alpha: float) -> pd.DataFrame:
        """The table of ``validate()``."""
        observed = self._mean(self.outcomes.is_case, self._earlier_censoring)
        expected, slope = self._expected(), self._slope()
        relative_brier, ratio = self.brier.over(self._null_brier(observed)), observed.over(expected)
        rows = {
            "subjects": (len(self.risk), np.nan, np.nan),
            "events": (self.outcomes.is_case.sum(), np.nan, np.nan),
            "auc": (self.auc.value, *self.auc.limits(alpha)),
            "brier": (self.brier.value, *self.brier.limits(alpha)),
            "scaled_brier": (1 - relative_brier.value, *(1 - relative_brier.log_limits(alpha)[::-1])),
            "observed": (observed.value, *observed.limits(alpha)),
            "expected": (expected.value, *expected.limits(alpha)),
            "ratio": (ratio.value, *ratio.log_limits(alpha)),
            "slope": (slope.value, *slope.plain_limits(alpha)),
        }
        return pd.DataFrame(list(rows.values()), list(rows), ["estimate", "lower", "upper"], dtype=float)

    def scores(self, interval: bool = False, against: Scored | None = None, alpha: float = 0.05) -> pd.Series:
        """The AUC and the Brier score; their limits; and their differences from other risks of the same subjects."""
        estimates = {"auc": self.auc, "brier": self.brier}
        limits = {name: estimate.limits(alpha) for name, estimate in estimates.items()}
        if against is not None:
            differences = {"auc_difference": self.auc.minus(against.auc)}
            differences["brier_difference"] = self.brier.minus(against.brier)
            estimates |= differences
            limits |= {name: estimate.plain_limits(alpha) for name, estimate in differences.items()}
        values = {name: estimate.value for name, estimate in estimates.items()}
        for name, (lower, upper) in limits.items() if interval else ():
            values |= {f"{name}_lower": lower, f"{name}_upper": upper}
        return pd.Series(values)

    def roc(self) -> Roc:
        place = self._rank.max() - self._rank
        cases, controls = (np.append(0.0, np.cumsum(np.bincount(place, w))) for w in self._case_and_control_weights)
        return Roc(controls / controls[-1], cases / cases[-1])

    def _observed(self, members: IndexArray, alpha: float) -> tuple[float, float, float]:
        """A group's Aalen-Johansen risk, and Wilson's limits for the number of subjects that its variance is worth."""
        from statsmodels.stats.proportion import proportion_confint

        outcomes = self.outcomes.take(members)
        cause = np.where(outcomes.is_case, 1, 2 * outcomes.has_event)
        steps = incidence(RiskSets.since(self.window.landmark, outcomes.end, cause, 2, outcomes.sample))
        risk, variance = (steps.risk[1, -1], steps.variance[1, -1]) if len(steps.times) else (0.0, 0.0)
        if 1e-9 < risk < 1 - 1e-9 and variance > 1e-12:
            size = risk * (1 - risk) / variance
        else:
            known = outcomes.sample.by_cluster(outcomes.sample.weight * ~outcomes.is_censored)
            size = effective_size(known) if known.any() else 1
        lower, upper = proportion_confint(risk * size, size, alpha, method="wilson")
        return risk, float(np.clip(lower, 0.0, risk)), float(np.clip(upper, risk, 1.0))

    def calibration(self, groups: int, alpha: float = 0.05) -> Calibration:
        """Mean predicted and observed risk, in groups of equal weight by predicted risk.

        Tied risks all go to the group of the middle one, so there may be fewer groups, of other sizes.
        """
        sizes = [len(chunk) for chunk in np.array_split(self.risk, min(groups, len(self.risk)))]
        weight = self.outcomes.sample.weight
        place = len(weight) * percentiles(self.risk, weight) * (1 + 1e-12)  # rounding must not cross a border
        group = np.searchsorted(np.cumsum(sizes)[:-1], place, "right")
        members = [np.flatnonzero(group == number) for number in np.unique(group)]
        observed, lower, upper = np.array([self._observed(group, alpha) for group in members]).T
        predicted = np.array([np.average(self.risk[group], weights=weight[group]) for group in members])
        return Calibration(predicted, observed, lower, upper, np.array([len(group) for group in members]))
