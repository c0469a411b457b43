"""What is predicted: functions of linear predictors that lie in the future."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..._types import FloatArray, IndexArray
from .. import stacks
from ..data import Batch
from ..integral.integrand import Integrand
from ..integral.point import on_standard_normals, split
from ..markers.families import Family, capped_exp
from ..predictors import fixed_log_hazard_product, predictors
from .paths import Paths

_LONG_ROW = 200  # values, from which a loop over the rows is quicker than np.cumsum down the columns


class Predictive(NamedTuple):
    """The future at one parameter vector: eta = offset + loading'x + rest.

    x has the posterior of ``past``. The remainder is normal, and independent of x and of all that was observed.
    """

    past: Integrand
    offset: FloatArray  # (k, n)
    loading: FloatArray  # (R, k, n)
    remainder_variance: FloatArray | None  # (k, n); None if there is no rest
    renewal: FloatArray | None = None  # (..., n), the result of ``Paths.renewal``

    def take(self, subjects: IndexArray) -> Predictive:
        remainder_variance = None if self.remainder_variance is None else self.remainder_variance[:, subjects]
        offset, loading = self.offset[:, subjects], self.loading[..., subjects]
        return Predictive(self.past.take(subjects), offset, loading, remainder_variance, self.renewal_of(subjects))

    def renewal_of(self, subjects: IndexArray) -> FloatArray | None:
        return None if self.renewal is None else self.renewal[..., subjects]

    @staticmethod
    def join(parts: list[Predictive]) -> Predictive:
        """The subjects of one predictive distribution, or of several of one shape that have only normal markers."""
        if len(parts) == 1:
            return parts[0]
        pasts, offsets, loadings, rests, renewals = zip(*parts, strict=True)
        remainder_variance = None if rests[0] is None else np.hstack(rests)
        renewal = None if renewals[0] is None else np.concatenate(renewals, axis=-1)
        offset, loading = np.hstack(offsets), np.concatenate(loadings, axis=2)
        return Predictive(Integrand.join(list(pasts)), offset, loading, remainder_variance, renewal)


def _without_product(past: Integrand, history: Batch, shift: FloatArray | None) -> Integrand:
    """The past at theta + shift, with a log hazard whose fixed part is linear in the shift.

    The normal approximation holds for that part, wherever the covariates have their 0. It does not hold for the
    product of the shifts of an association and of a shared coefficient, which is huge for a calendar year.
    """
    if shift is None or not history.n_causes:
        return past
    product = fixed_log_hazard_product(history, shift).reshape(-1, history.n)
    offset, events = past.offset.copy(), history.events
    offset[past.exposure.rows] -= product
    return replace(past, offset=offset, constant=past.constant - (events.counts * product[events.rows]).sum(axis=0))


def _accumulate(rows: FloatArray) -> FloatArray:
    """The cumulative sums down the first axis, in place."""
    if rows[0].size < _LONG_ROW:
        return np.cumsum(rows, axis=0, out=rows)
    for j in range(1, len(rows)):
        rows[j] += rows[j - 1]
    return rows


def nodes_reached(future: Batch, times: FloatArray) -> IndexArray:
    """The number of each subject's nodes up to its last with a weight before each time, (T, n)."""
    order = np.argsort(times)
    node, subject = np.nonzero(future.node_weights > 0)
    count = np.zeros((len(times) + 1, future.n), dtype=np.intp)
    np.maximum.at(count, (np.searchsorted(times[order], future.times[node, subject]), subject), node + 1)
    return np.maximum.accumulate(count)[np.argsort(order)]


def cumulative_risks(log_hazard: FloatArray, reached: IndexArray, by_cause: bool) -> FloatArray:
    """The risk of any event by T times, (M, n, G); ``by_cause``, the incidence of each of several causes follows.

    ``log_hazard`` (C, J, n, G) holds the log weights of the nodes, and is overwritten. ``reached`` is a result
    of ``nodes_reached``. With the hazards h_cj of the nodes and S_j = exp(-sum of all hazards up to node j):

        risk = 1 - S_j        incidence_c = sum_j (S_(j-1) - S_j) h_cj / sum_c h_cj

    So the incidences sum to the risk exactly.
    """
    hazard, subjects = capped_exp(log_hazard), np.arange(reached.shape[1])

    def at_times(sums: FloatArray) -> FloatArray:
        out = sums.reshape(-1, sums.shape[2]).take((reached - 1) * len(subjects) + subjects, axis=0)
        out[reached == 0] = 0.0
        return out

    total = hazard[0] if len(hazard) == 1 else hazard.sum(axis=0, initial=1e-300)
    if len(hazard) == 1 or not by_cause:
        return -np.expm1(-at_times(_accumulate(total)))
    survival = np.zeros((len(total) + 1, *total.shape[1:]))
    np.negative(total, out=survival[1:])
    np.exp(_accumulate(survival), out=survival)
    hazard *= np.divide(survival[:-1] - survival[1:], total, out=total)
    incidences = [at_times(_accumulate(of_cause)) for of_cause in hazard]
    return np.concatenate([np.sum(incidences, axis=0), *incidences])


@dataclass(frozen=True)
class RiskTarget:
    """The ``cumulative_risks``, or the values of ``paths``, of subjects in follow-up at the end of their history."""

    history: Batch
    future: Batch  # the same subjects, with nodes from there to the last time; every time is the edge of a piece
    times: FloatArray
    by_cause: bool
    paths: Paths | None = None  # None for competing risks

    @cached_property
    def _reached(self) -> IndexArray:
        return nodes_reached(self.future, self.times)

    def predictive(self, theta: FloatArray, shift: FloatArray | None = None) -> Predictive:
        """At theta + shift. The integral covers the loadings of the future too, so there is no rest."""
        theta, n = theta if shift is None else theta + shift, self.history.n
        future = predictors(self.future, theta)
        log_hazard = future.log_hazard + self.future.log_weights
        if shift is not None:
            log_hazard -= fixed_log_hazard_product(self.future, shift)
        loading = future.loading.reshape(len(future.loading), -1, n)
        factorised = split(self.history, theta, also=loading)
        offset = log_hazard.reshape(-1, n) + stacks.transposed_times(
            loading, factorised.given.effect_mean.reshape(-1, n)
        )
        past = _without_product(factorised.integrand, self.history, shift)
        renewal = None if self.paths is None else self.paths.renewal(theta, np.arange(n))
        return Predictive(past, offset, factorised.subspace.loading[:, len(past.offset) :], None, renewal)

    def values(self, eta: FloatArray, subjects: IndexArray, renewal: FloatArray | None) -> FloatArray:
        """The quantities (M, n, G) at the linear predictors (k, n, G), which are overwritten."""
        log_hazard = eta.reshape(self.future.n_causes, -1, *eta.shape[1:])
        if self.paths is not None:
            return self.paths.values(log_hazard, subjects, renewal)
        return cumulative_risks(log_hazard, self._reached[:, subjects], self.by_cause)

    def curvature(self, eta: FloatArray) -> FloatArray:
        """A future hazard bends the integrand as a past one does, up to where survival is about 0; (k, n)."""
        hazard = capped_exp(eta.copy())
        return hazard / np.maximum(hazard.sum(axis=0), 1.0)

    def unit(self, eta: FloatArray, variance: FloatArray) -> FloatArray:
        """The size against which the error of the integral is judged, (M or 1, n)."""
        if self.paths is not None and self.paths.process.outcome == "count":
            return 1.0 + capped_exp(eta.copy()).sum(axis=0, keepdims=True)
        return np.ones((1, self.history.n))


@dataclass(frozen=True)
class Trajectory:
    """One marker's linear predictor at T times of each subject: theta[positions]'columns + offset + random'b."""

    positions: IndexArray  # (p,)
    columns: FloatArray  # (p, T, n)
    offset: FloatArray  # (T, n)
    random: FloatArray  # (q, T, n)

    def fixed(self, theta: FloatArray) -> FloatArray:
        """The linear predictor at b = 0, (T, n)."""
        return stacks.combine(theta[self.positions], self.columns) + self.offset

    def take(self, subjects: IndexArray) -> Trajectory:
        return Trajectory(self.positions, *(array[..., subjects] for array in (self.columns, self.offset, self.random)))


@dataclass(frozen=True)
class MarkerTarget:
    """The ``Family.outcomes`` of each marker at T times.

    A marker has a linear predictor for each of its family's cuts and each time. Without levels, k = M = K T.
    """

    history: Batch
    trajectories: Sequence[Trajectory]  # one for each marker of the history
    positions: IndexArray  # in theta, of the history's model: it may be a part of the whole

    @property
    def is_monotone(self) -> bool:
        """Whether each quantity rises with its linear predictor. The probability of a middle level does not."""
        return not any(marker.family.has_levels for marker in self.history.markers)

    @cached_property
    def _cuts(self) -> list[slice]:
        """Each marker's among those of all markers."""
        edges = np.cumsum([0, *(marker.family.n_cuts for marker in self.history.markers)]).tolist()
        return [slice(*pair) for pair in pairwise(edges)]

    @cached_property
    def _loading(self) -> FloatArray:
        """On b, (Q, k, n)."""
        layout = self.history.layout
        loading = np.zeros((layout.n_effects, self._cuts[-1].stop, *self.trajectories[0].offset.shape))
        for trajectory, places, cuts in zip(self.trajectories, layout.places, self._cuts, strict=True):
            loading[places.effects, cuts] = trajectory.random[:, None]
        return loading.reshape(layout.n_effects, -1, self.history.n)

    def _fixed(self, theta: FloatArray) -> FloatArray:
        """The linear predictors at b = 0, (k, n)."""
        markers = zip(self.history.markers, self.trajectories, self.history.layout.family, strict=True)
        eta = [
            marker.family.less_cuts(trajectory.fixed(theta), theta[self.positions[parameters]])
            for marker, trajectory, parameters in markers
        ]
        return np.concatenate(eta).reshape(-1, self.history.n)

    def predictive(self, theta: FloatArray, shift: FloatArray | None = None) -> Predictive:
        """At theta + shift. What the integral does not cover of a marker's random effects is the remainder."""
        theta = theta if shift is None else theta + shift
        factorised = split(self.history, theta[self.positions])
        offset = self._fixed(theta)
        offset += stacks.transposed_times(self._loading, factorised.given.effect_mean.reshape(-1, self.history.n))
        past = _without_product(factorised.integrand, self.history, None if shift is None else shift[self.positions])
        loading = on_standard_normals(factorised.given, self._loading)
        if factorised.subspace.is_complete:
            return Predictive(past, offset, loading, None)
        on_x = stacks.transposed_product(factorised.subspace.basis, loading)
        remainder_variance = np.maximum(stacks.column_squares(loading) - stacks.column_squares(on_x), 0.0)
        return Predictive(past, offset, on_x, remainder_variance)

    def _by_marker(self, function: Callable[..., FloatArray], *arrays: FloatArray) -> FloatArray:
        """Join ``function(family, *arrays)`` of all markers, each with its rows of the arrays as (cuts, T, n, ...)."""
        by_cut = [array.reshape(self._cuts[-1].stop, -1, *array.shape[1:]) for array in arrays]
        parts = [
            function(marker.family, *(array[cuts] for array in by_cut))
            for marker, cuts in zip(self.history.markers, self._cuts, strict=True)
        ]
        return np.concatenate(parts).reshape(-1, *arrays[0].shape[1:])

    def values(self, eta: FloatArray, *_: object) -> FloatArray:
        """The quantities (M, n, ...) at the linear predictors (k, n, ...)."""
        return self._by_marker(lambda family, eta: family.outcomes(family.mean(eta)), eta)

    def expected(self, eta: FloatArray, variance: FloatArray) -> FloatArray:
        """The mean of ``values`` for normal linear predictors with these means and variances."""
        return self._by_marker(lambda family, *moments: family.outcomes(family.expected_mean(*moments)), eta, variance)

    def curvature(self, eta: FloatArray) -> FloatArray:
        """Only a link bends the integrand. Each such marker counts as much as one event; (k, n)."""
        return self._by_marker(lambda family, eta: np.full_like(eta, (not family.has_scale) / eta[..., 0].size), eta)

    def unit(self, eta: FloatArray, variance: FloatArray) -> FloatArray:
        """The size against which the error of the integral is judged, (M, n).

        It is the width of two sds each way, at the cut where that is largest.
        """

        def of_marker(family: Family, eta: FloatArray, spread: FloatArray) -> FloatArray:
            width = (family.mean(eta + spread) - family.mean(eta - spread)).max(axis=0)
            size = np.abs(family.mean(eta)).max(axis=0)
            return np.broadcast_to(np.where(width > 1e-6 * size, width, 1.0 + size), (family.n_outcomes, *size.shape))

        return self._by_marker(of_marker, eta, 2 * np.sqrt(variance))


Target = RiskTarget | MarkerTarget
