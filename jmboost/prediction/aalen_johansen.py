"""The risks that the data show without a model: the Kaplan-Meier and Aalen-Johansen estimates."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

from .._types import FloatArray, IndexArray
from ..tables.table import Block, Intervals, Table
from .sample import WeightedSample


class Incidence(NamedTuple):
    """Steps at the event times. The first row is any event, 1 less Kaplan-Meier; a row for each cause follows."""

    times: FloatArray  # (T,)
    risk: FloatArray  # (1 + C, T)
    variance: FloatArray  # (1 + C, T)
    at_risk: IndexArray  # (T,)


class Observed(NamedTuple):
    """An ``Incidence`` with pointwise limits."""

    times: FloatArray
    risk: FloatArray
    lower: FloatArray
    upper: FloatArray
    at_risk: IndexArray


@dataclass(frozen=True)
class RiskSets:
    """Who is at risk at each of the T event times, and who has an event, for n subjects and C causes."""

    rows: Intervals  # at risk
    end: FloatArray  # (n,)
    cause: IndexArray  # (n,), 0 if censored
    causes: int
    sample: WeightedSample

    @classmethod
    def since(cls, start: float, end: FloatArray, cause: IndexArray, causes: int, sample: WeightedSample) -> RiskSets:
        """Of subjects who are all at risk from ``start`` to their ``end``."""
        n = len(end)
        return cls(Intervals(np.arange(n), np.full(n, start), end, Block.empty(n)), end, cause, causes, sample)

    @cached_property
    def times(self) -> FloatArray:
        return np.unique(self.end[self.cause > 0])

    @cached_property
    def _places(self) -> tuple[IndexArray, IndexArray]:
        """For each row, the first of the times at which it is at risk, and the first at which it no longer is."""
        first, after = np.searchsorted(self.times, [self.rows.start, self.rows.stop], "right")
        return first, after

    def _totals(self, weight: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The weights (n,) of those at risk, (T,); and of those with any event and with each cause, (1 + C, T)."""
        entering, leaving = (np.bincount(at, weight[self.rows.subject], len(self.times) + 1) for at in self._places)
        cases, events = self.cause > 0, np.zeros((1 + self.causes, len(self.times)))
        np.add.at(events, (self.cause[cases], np.searchsorted(self.times, self.end[cases])), weight[cases])
        events[0] = events.sum(axis=0)
        # Summed from the end, where few are at risk and rounding would matter most.
        return np.cumsum((leaving - entering)[:0:-1], dtype=float)[::-1], events

    @cached_property
    def counts(self) -> tuple[FloatArray, FloatArray]:
        """The numbers of subjects at risk, (T,), and of events, (1 + C, T)."""
        return self._totals(np.ones(len(self.end)))

    @cached_property
    def _weighted(self) -> tuple[FloatArray, FloatArray]:
        at_risk, events = self._totals(self.sample.weight)
        all_have_events = self.counts[0] == self.counts[1][0]
        return np.where(all_have_events, events[0], np.maximum(at_risk, events[0])), events

    @cached_property
    def hazard(self) -> FloatArray:
        """h_cj = d_cj / n_j, the weighted share of those at risk who have any event, and each cause, (1 + C, T)."""
        at_risk, events = self._weighted
        return events / at_risk

    def robust_variance(self, slopes: FloatArray, factors: FloatArray) -> FloatArray:
        """The infinitesimal jackknife (T,) of a curve whose differential in the hazards of the causes is

            sum_k factors_k(t) sum_(j <= t) sum_c slopes_kcj dh_cj        slopes (K, C, T), factors (K, T)

        A cluster with the weights Y_j at risk and N_cj of events moves h_cj by (N_cj - Y_j h_cj) / n_j. So it moves
        the inner sums by a_k(t) - Y(t) H_k(t), where H_k cumulates slopes_kcj h_cj / n_j, and where a and Y change
        only when one of its rows starts or stops, or has an event.
        """
        slopes = slopes / self._weighted[0]
        cumulated = np.pad(np.cumsum((slopes * self.hazard[1:]).sum(axis=1), axis=1), ((0, 0), (1, 0)))  # (K, 1 + T)
        of_row = np.pad(cumulated, ((0, 1), (0, 0)), constant_values=1.0)
        (first, after), cases = self._places, np.flatnonzero(self.cause)
        at = np.searchsorted(self.times, self.end[cases])
        of_event = np.pad(slopes[:, self.cause[cases] - 1, at], ((0, 1), (0, 0)))

        owners = self.sample.take(np.concatenate([self.rows.subject, self.rows.subject, cases]))
        changes = np.hstack([of_row[:, first], -of_row[:, after], of_event]) * owners.weight  # of (a, Y)
        products = _sums_of_products(changes, owners.cluster, np.concatenate([first, after, at]), len(self.times))
        loadings = np.vstack([factors, -(factors * cumulated[:, 1:]).sum(axis=0)])
        return np.maximum(np.einsum("it,ijt,jt->t", loadings, products, loadings), 0.0)


def _sums_of_products(changes: FloatArray, cluster: IndexArray, place: IndexArray, size: int) -> FloatArray:
    """The sum over clusters of x x' at each place, (K, K, size), where x cumulates a cluster's ``changes`` (K, R)."""
    order = np.argsort(place, kind="stable")
    changes, place = changes[:, order], place[order]
    after = pd.DataFrame(changes.T).groupby(cluster[order]).cumsum().to_numpy().T
    before = after - changes
    steps = after[:, None] * after - before[:, None] * before
    return np.cumsum(steps, axis=2)[..., np.searchsorted(place, np.arange(size), "right") - 1]


def incidence(sets: RiskSets) -> Incidence:
    """At the j-th event time n_j are at risk, and d_j have an event, d_cj of them of cause c; each with its weight.

    S_j = prod (1 - d_j / n_j)        F_c(t) = sum S_(j-1) d_cj / n_j
    """
    before = np.append(1.0, np.cumprod(1 - sets.hazard[0]))[:-1]
    risk = np.minimum(np.cumsum(before * sets.hazard, axis=1), 1.0)
    variance = (_greenwood_variance if sets.sample.is_simple else _robust_variance)(sets, before, risk)
    return Incidence(sets.times, risk, variance, sets.counts[0].astype(np.intp))


def _greenwood_variance(sets: RiskSets, before: FloatArray, risk: FloatArray) -> FloatArray:
    """With the gaps g_j = F_c(t) - F_c(t_j), the delta method gives a variance that for any event is Greenwood's:

    sum g_j^2 d_j / (n_j (n_j - d_j)) + S_(j-1)^2 d_cj (n_j - d_cj) / n_j^3 - 2 g_j S_(j-1) d_cj / n_j^2
    """
    (at_risk, events), hazard = sets.counts, sets.hazard

    def gap_sums(weights: FloatArray) -> FloatArray:
        """sum g_j weights_j"""
        return risk * np.cumsum(weights, axis=-1) - np.cumsum(risk * weights, axis=1)

    greenwood = hazard[0] / np.maximum(at_risk - events[0], 1)
    variance = risk * gap_sums(greenwood) - gap_sums(risk * greenwood)
    variance += np.cumsum(before**2 * hazard * (1 - hazard) / at_risk, axis=1) - 2 * gap_sums(before * hazard / at_risk)
    return np.maximum(variance, 0.0)


def _robust_variance(sets: RiskSets, before: FloatArray, risk: FloatArray) -> FloatArray:
    """From dF_c(t) = sum S_(j-1) dh_cj - (F_c(t) - F_c(t_j)) dh_j / (1 - h_j), where h is the hazard of any event."""
    staying = 1 - sets.hazard[0]
    inverse = np.divide(1.0, staying, out=np.zeros_like(staying), where=staying > 0)
    is_counted = np.vstack([np.ones(sets.causes), np.eye(sets.causes)])  # which causes each row of the risks counts
    variance = np.empty_like(risk)
    for row, curve in enumerate(risk):
        direct = is_counted[row, :, None] * before + curve * inverse
        slopes = np.array([direct, np.broadcast_to(inverse, direct.shape)])
        variance[row] = sets.robust_variance(slopes, np.array([np.ones_like(curve), -curve]))
    return variance


def risk_limits(risk: FloatArray, error: FloatArray, alpha: float) -> FloatArray:
    """Lower and upper limit (2, ...) from a standard error, on the scale of log(-log(1 - risk))."""
    is_inner = (risk > 0) & (risk < 1)
    hazard = -np.log1p(-np.where(is_inner, risk, 0.5))
    half = np.minimum(-ndtri(alpha / 2) * error * np.exp(hazard) / hazard, 100.0)
    return np.where(is_inner, -np.expm1(-hazard * np.exp(np.array([-half, half]))), risk)


def mean_counts(table: Table, causes: int) -> tuple[FloatArray, FloatArray]:
    """The times of all events (T,), and the mean number of each cause by then, (C, T): sum S_(j-1) d_cj / n_j.

    S is the Kaplan-Meier estimate of staying in follow-up, and n_j the weight of all who are in it.
    """
    rows, events, weight = table.intervals, table.events, WeightedSample.of(table).weight
    times, place = np.unique(events.time, return_inverse=True)
    entering, leaving = (
        np.bincount(np.searchsorted(times, ends, "right"), weight[rows.subject], len(times) + 1)
        for ends in (rows.start, rows.stop)
    )
    counts = np.zeros((causes, len(times)))
    np.add.at(counts, (events.cause - 1, place), weight[events.subject])
    rates = counts / np.maximum(np.cumsum(entering - leaving)[:-1], 1e-300)
    ending = rates[np.unique(table.cause[table.cause > 0]) - 1].sum(axis=0)
    return times, np.cumsum(np.append(1.0, np.cumprod(1 - ending.clip(0, 1)))[:-1] * rates, axis=1)


def aalen_johansen(table: Table, causes: int, alpha: float = 0.05) -> Observed:
    """The observed risks of a table with outcomes. A subject is at risk only within its start-stop rows."""
    steps = incidence(RiskSets(table.intervals, table.end, table.cause, causes, WeightedSample.of(table)))
    lower, upper = risk_limits(steps.risk, np.sqrt(steps.variance), alpha)
    return Observed(steps.times, steps.risk, lower, upper, steps.at_risk)
