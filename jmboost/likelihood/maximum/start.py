"""The maximum of the variational bound: the start of the marginal booster, and of maximum likelihood."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from ..._types import FloatArray, IndexArray
from ..data import Batch, JointData
from ..derivatives.bound import away_from_zero
from ..derivatives.coefficients import Linearised, System
from ..derivatives.parameter_columns import ParameterColumns
from ..derivatives.variances import VarianceSums, variance_sums, variance_system
from ..integral.approximation import Posterior
from ..integral.point import Point
from ..integral.subjects import Mapper, batch_groups
from ..layout import Entries, Layout
from ..markers.families import Observations
from .identification import has_diverged
from .newton import Local, Newton, Precision, choose_penalty

_PILOT_SUBJECTS = 4000
LARGE_STUDY = 4 * _PILOT_SUBJECTS
START_TOLERANCE = 0.02  # what a further step would gain in the bound
WEAK_RIDGE = 1e-4
_MOST_STEPS = 100
_MOST_PENALTY_ROUNDS = 20
_STEPS_WHEN_CREEPING = 10  # in each round, once one has used up its steps
_TIED = 2e-4  # the distance of two event times, as a share of the range of follow-up
_FEWEST_TIED = 5
_FEW_BATCHES = 3  # whose columns are kept between passes; those of more would fill the memory


class Start(NamedTuple):
    theta: FloatArray
    penalty: FloatArray  # on the square of each position, halved


def _events(batches: Sequence[Batch]) -> FloatArray:
    """The number of each cause, (C,)."""
    return np.sum([batch.subject_means(batch.is_event.sum(axis=1)).sum(axis=1) for batch in batches], axis=0)


def crude_guess(batches: Sequence[Batch]) -> FloatArray:
    """No effects, the crude event rates, and each marker's variance split between subjects and noise."""
    layout = batches[0].layout
    theta = np.zeros(layout.size)
    if layout.n_causes:
        exposure = sum(batch.subject_means(batch.exposure.sum(axis=1)).sum(axis=1) for batch in batches)
        theta[layout.hazard[:, 0]] = np.log(np.maximum(_events(batches), 0.5) / np.maximum(exposure, 1e-10))
    theta[layout.frailty_sd] = 0.5
    for k, (marker, places) in enumerate(zip(batches[0].markers, layout.places, strict=True)):
        parts = [batch.markers[k] for batch in batches]
        values = Observations.joined([part.observations(part.observed) for part in parts])
        offsets = [part.offset[part.observed] for part in parts if part.offset is not None]
        offset = np.concatenate(offsets) if offsets and len(values.y) else 0.0
        theta[places.longitudinal.start] = marker.family.first_intercept(values, offset)
        theta[layout.factor[places.block].diagonal()[places.in_block]] = 0.7 / np.arange(1, len(marker.random) + 1)
        theta[layout.family[k]] = marker.family.first_parameters(values)
    return theta


def weak_ridge(batch: Batch) -> FloatArray:
    """A prior of sd 100 on the coefficients that can be infinite: those of the hazard and of discrete markers."""
    layout = batch.layout
    penalty = np.zeros(layout.size)
    penalty[layout.hazard[:, 1:]] = penalty[layout.alpha] = WEAK_RIDGE
    for marker, places in zip(batch.markers, layout.places, strict=True):
        if not marker.family.has_scale:
            penalty[places.longitudinal] = penalty[places.shared] = WEAK_RIDGE
    return penalty


def least_penalty(batches: Sequence[Batch | JointData]) -> FloatArray:
    """The smallest penalty that may be chosen for a spline, at each position, (size,).

    If many events are tied, the likelihood grows without bound as the baseline becomes a spike at their time.
    The coefficients of the hazard's splines then keep a prior sd of about 3.
    """
    layout = batches[0].layout
    out, span = np.zeros(layout.size), np.ptp(np.concatenate([batch.end for batch in batches]))
    for cause in range(layout.n_causes):
        times = np.sort(np.concatenate([batch.times[batch.is_event[cause]] for batch in batches]))
        many = max(len(times) // 10, _FEWEST_TIED)
        if (times[many:] - times[:-many] <= _TIED * span).any():
            out[layout.hazard[cause]] = 0.1
    return out


def first_start(batches: Sequence[Batch], smooth: list[IndexArray]) -> Start:
    """The crude guess, with firm penalties on the splines."""
    penalty = weak_ridge(batches[0])
    for block in smooth:
        penalty[block] = 1.0 + 0.01 * _events(batches).sum()
    return Start(crude_guess(batches), penalty)


def free_positions(layout: Layout, mean: IndexArray, entries: Entries) -> IndexArray:
    """The order of every score and information: ``mean``, the entries of L, and the families' parameters."""
    return np.concatenate([mean, entries.position, layout.of_families])


class _BatchSums(NamedTuple):
    bound: float
    of_mean: System
    of_variances: VarianceSums

    def plus(self, other: _BatchSums) -> _BatchSums:
        of_variances = self.of_variances.plus(other.of_variances)
        return _BatchSums(self.bound + other.bound, self.of_mean.plus(other.of_mean), of_variances)


class _Batches(NamedTuple):
    """The batches of a data set, which need not all exist at once."""

    get: Callable[[int], Batch]
    number: int
    n_subjects: int
    n_visits: int
    least_penalty: FloatArray


class _BoundObjective:
    """The bound as an objective. Its information has no terms between the positions ``mean`` and the variances."""

    def __init__(self, batches: _Batches, mean: IndexArray, mapper: Mapper) -> None:
        self.batches, self.mean, self._mapper = batches, mean, mapper
        self.example = batches.get(0)
        self._parameters: dict[int, ParameterColumns] = {}
        self._last_posteriors: dict[int, Posterior] = {}

    def _linearised(self, j: int, theta: FloatArray) -> Linearised:
        batch = self.batches.get(j)
        parameters = self._parameters.get(j) or ParameterColumns.of(batch, self.mean)
        if self.batches.number <= _FEW_BATCHES:
            self._parameters[j] = parameters
        point = Point.at(batch, theta, self._last_posteriors.get(j), tolerance=1e-5)
        self._last_posteriors[j] = point.posterior
        return Linearised(point, parameters)

    def _sums(self, j: int, theta: FloatArray) -> _BatchSums:
        linearised = self._linearised(j, theta)
        return _BatchSums(linearised.point.bound, linearised.system(), variance_sums(linearised.point))

    def score_variance(self, theta: FloatArray) -> FloatArray | None:
        """That of the positions ``mean`` under sampling weights; None without any."""
        if self.example.sampling_weight is None:
            return None
        return np.sum([self._linearised(j, theta).score_variance() for j in range(self.batches.number)], axis=0)

    def evaluate(self, theta: FloatArray) -> Local:
        theta = away_from_zero(theta, self.example, self.batches.n_visits)
        sums = reduce(_BatchSums.plus, self._mapper(lambda j: self._sums(j, theta), range(self.batches.number)))
        of_variances, count = variance_system(sums.of_variances, self.example.layout, theta), len(self.mean)
        information = np.zeros((count + len(of_variances.score),) * 2)
        information[:count, :count], information[count:, count:] = sums.of_mean.information, of_variances.information
        return Local(theta, sums.bound, np.append(sums.of_mean.score, of_variances.score), information)


def _maximise_bound(objective: _BoundObjective, start: Start, smooth: list[IndexArray], tolerance: float) -> Start:
    """Alternate between scoring steps and the choice of the penalties, until those change by less than 10%."""
    layout, mean, count = objective.example.layout, objective.mean, len(objective.mean)
    free, penalty = free_positions(layout, mean, layout.entries), start.penalty.copy()
    precision = Precision(tolerance, slack=1e-6 * objective.batches.n_subjects)
    local, blocks = objective.evaluate(start.theta), [np.searchsorted(mean, block) for block in smooth]
    steps = _MOST_STEPS
    for rounds_left in reversed(range(_MOST_PENALTY_ROUNDS)):
        newton = Newton(objective.evaluate, free, penalty, precision, partial(has_diverged, objective.example))
        ascent = newton.maximise(local, steps)
        if ascent.outcome == "unfinished":
            steps = _STEPS_WHEN_CREEPING
        local = ascent.local
        if not smooth or not rounds_left or newton.has_diverged(local.theta):
            break
        system = System(local.score[:count], local.information[:count, :count])
        least, variance = objective.batches.least_penalty[mean], objective.score_variance(local.theta)
        chosen = choose_penalty(local.theta[mean], system, penalty[mean], blocks, least, variance)
        if np.allclose(chosen, penalty[mean], rtol=0.1, atol=0):
            break
        penalty[mean] = chosen
    theta = local.theta.copy()
    if ascent.converged and np.abs(ascent.step).max() < 0.5:
        theta[free] += ascent.step
    return Start(away_from_zero(theta, objective.example, objective.batches.n_visits), penalty)


def variational_optimum(
    batches: Sequence[Batch],
    mean: IndexArray,
    smooth: list[IndexArray],
    tolerance: float,
    start: Start | None = None,
    mapper: Mapper = map,
) -> Start:
    """Maximise the bound over the positions ``mean`` and the variances, and choose the penalties of ``smooth``."""
    n_subjects, n_visits = sum(batch.n for batch in batches), sum(len(batch.visits) for batch in batches)
    at_hand = _Batches(batches.__getitem__, len(batches), n_subjects, n_visits, least_penalty(batches))
    objective = _BoundObjective(at_hand, mean, mapper)
    return _maximise_bound(objective, start or first_start(batches, smooth), smooth, tolerance)


def _from_entry(data: JointData) -> JointData:
    """Roughly the data without the entry correction: the nodes before each entry get no weight."""
    if data.before_entry is None:
        return data
    has_entered = data.times > data.before_entry.end[data.nodes.subject]
    return replace(data, node_weights=data.node_weights * has_entered, before_entry=None)


def variational_start(
    data: JointData, mean: IndexArray, smooth: list[IndexArray], mapper: Mapper, tolerance: float = START_TOLERANCE
) -> Start:
    """The start of maximum likelihood.

    A large study first gets the optimum of an evenly spread sample of its subjects, and has its batches gathered
    anew in each pass.
    """
    data = _from_entry(data)
    groups = batch_groups(data, range(len(data.markers)), len(mean))
    if data.n <= LARGE_STUDY:
        return variational_optimum([data.batch(group) for group in groups], mean, smooth, tolerance, None, mapper)
    every = min(data.n // _PILOT_SUBJECTS, 10)
    start = variational_start(data.take(np.arange(0, data.n, every)), mean, smooth, mapper, tolerance=1.0)
    batches = _Batches(lambda j: data.batch(groups[j]), len(groups), data.n, len(data.visits), least_penalty([data]))
    # The bound's optimum is some thousandths from the exact one, and a step of that length gains about 1e-5 n.
    return _maximise_bound(_BoundObjective(batches, mean, mapper), start, smooth, max(tolerance, 1e-5 * data.n))
