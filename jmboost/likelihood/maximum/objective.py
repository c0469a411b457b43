"""The exact likelihood of a data set as an objective for Newton's method: one pass through its batches per call."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._types import FloatArray, IndexArray
from .. import stacks
from ..data import JointData
from ..derivatives.observed import ExactSystem, exact_system
from ..derivatives.parameter_columns import ParameterColumns
from ..integral.approximation import Posterior, approximate
from ..integral.integrand import Integrand
from ..integral.point import Point, split
from ..integral.quadrature import Sample, integrate, orders_of
from ..integral.rules import QuadratureOrders
from ..integral.subjects import Mapper, batch_groups, conditional_loglike, loglike_tolerance
from ..layout import Entries
from ..ragged import similar_sizes
from .newton import Local

_MOST_POINTS = 4000  # of a rule for the derivatives, which cost far more at each point than the likelihood does
_SAMPLED_SUBJECTS = 4000  # times their replicates, that a sampled information should rest on
_MOST_REPLICATES = 8
_NARROW_HAZARD = 0.3  # the posterior standard deviation of a log hazard up to which the usual rules will do
_FEW_VALUES = 12  # of a subject's binary and count markers, up to which the usual rules will do
_MOST_STRICTNESS = 1e4
_BATCH_VALUES = 1_500_000
_BATCH_OVERHEAD = 100_000  # the cost of NumPy's calls for one more batch, in rows times points
_PLACEMENT_TOLERANCE = 1e-4  # of the approximation that only places a rule's points
_LEAST_SUBJECTS = 24  # of a batch; with fewer, NumPy's cost per call would dominate


def _strictness(f: Integrand, posterior: Posterior) -> FloatArray:
    """How many times smaller than usual the error of each subject's rule must be, (n,).

    Binary and count markers can leave the log hazard very uncertain. The information on the associations is then a
    small difference of large terms, and a rule that is good enough for the likelihood can halve a standard error.
    So it is for the variances, if a subject has many such values: both terms grow with their number.
    """
    if not f.responses:
        return np.ones_like(f.constant)
    rows = f.exposure.rows
    variance = stacks.column_squares(stacks.transposed_product(posterior.root, f.loading[:, rows]))
    hazard = posterior.curvature[rows]
    mean_variance = (hazard * variance).sum(axis=0) / (hazard.sum(axis=0) + 1e-300)
    n_values = np.sum([responses.is_real.sum(axis=0) for responses in f.responses], axis=0)
    needed = np.maximum((mean_variance / _NARROW_HAZARD**2) ** 3, (n_values / _FEW_VALUES) ** 2)
    return np.clip(needed, 1.0, _MOST_STRICTNESS)


def steadied(information: FloatArray, score_covariance: FloatArray, n: int) -> FloatArray:
    """A sampled information, raised in the directions in which it is implausibly small.

    In weakly determined entries of L its sampling error can exceed the information itself. The covariance of the
    n subjects' scores estimates the same matrix, with next to no sampling error and a statistical one of about
    sqrt(parameters / n). It takes over where the information is below a share of it, which is at most a half,
    and 0 in a small study.
    """
    least = min(1 - 4 * np.sqrt(len(information) / n), 0.5)
    if least <= 0:
        return information
    values, vectors = np.linalg.eigh(score_covariance)
    root = vectors * np.sqrt(np.maximum(values, 1e-10 * values[-1]))
    inverse = np.linalg.inv(root)
    ratios, directions = np.linalg.eigh(inverse @ information @ inverse.T)
    lifted = root @ directions[:, ratios < least]
    return information + (lifted * (1 - ratios[ratios < least])) @ lifted.T


class _SignedLikelihood:
    """The log-likelihood is that of the data, less that of surviving to entry if the correction applies."""

    def __init__(self, data: JointData, sign: float) -> None:
        self.data, self.sign = data, sign
        self.orders = QuadratureOrders(1, data.needs_quadrature)
        self.levels = np.full(data.n, -1)  # of each subject's rule

    def refine(self, theta: FloatArray, mapper: Mapper) -> bool:
        """Raise the levels to what the subjects need at theta. Returns whether any has changed."""

        def needs(subjects: IndexArray) -> tuple[int, IndexArray]:
            batch = self.data.batch(subjects)
            f = split(batch, theta).integrand
            if orders_of(f).is_sampled:
                return f.dimension, np.zeros_like(subjects)
            posterior, tolerance = approximate(f, None, _PLACEMENT_TOLERANCE), loglike_tolerance(f)
            strictness = _strictness(f, posterior)

            def weighted(sample: Sample, among: IndexArray) -> FloatArray:
                return strictness[among] * sample.loglike[None]

            level = integrate(f, posterior, weighted, tolerance, batch.subjects, most_points=_MOST_POINTS).level
            if batch.mixture is not None:  # a subject's histories stay in one batch
                level = np.maximum.reduceat(level, batch.mixture.histories.edges[:-1])
            return f.dimension, level

        groups, former = batch_groups(self.data, range(len(self.data.markers))), self.levels
        dimensions, levels = zip(*mapper(needs, groups), strict=True)
        needed = np.concatenate(levels)[np.argsort(np.concatenate(groups))]
        self.orders = QuadratureOrders(max(dimensions), self.data.needs_quadrature)
        self.levels = np.minimum(np.maximum(needed, former), self.orders.finest(_MOST_POINTS))
        return not np.array_equal(self.levels, former)

    def tasks(self, n_parameters: int) -> list[_Task]:
        """Batches of subjects with one rule, each small enough for the arrays of ``derivatives.complete``.

        A few subjects join those of a finer rule, where that is cheaper than a batch of their own.
        """
        effects, dimension, tasks = self.data.layout.n_effects, self.orders.dimension, []
        for_remainder = 2 * (5 * effects) ** 2 * (effects > dimension)  # the moments of ``derivatives.remainder``
        sizes = np.array([self.orders.size(level) for level in range(self.levels.max() + 1)])
        rows = self.data.is_event.size / self.data.n
        for subjects in similar_sizes(sizes[self.levels], _BATCH_OVERHEAD / rows):
            level = int(self.levels[subjects].max())
            points = self.orders.size(level)
            per_row = 3 * points + 2 * (dimension + 1) * n_parameters
            per_subject = points * (n_parameters + 5 * effects) + for_remainder
            budget = max(_BATCH_VALUES, _LEAST_SUBJECTS * per_subject)
            groups = self.data.groups(budget / per_row, subjects, per_row, per_subject / per_row)
            tasks += [_Task(self, group, level) for group in groups]
        return tasks


class _Task:
    """One batch. Its arrays are gathered anew in each pass, so that no second copy of the data exists."""

    def __init__(self, term: _SignedLikelihood, subjects: IndexArray, level: int) -> None:
        self.term, self.subjects, self.level = term, subjects, level
        self._last_posterior: Posterior | None = None

    def system(self, theta: FloatArray, mean: IndexArray, entries: Entries, replicate: int) -> ExactSystem:
        batch, sign = self.term.data.batch(self.subjects), self.term.sign
        point = Point.at(batch, theta, self._last_posterior, _PLACEMENT_TOLERANCE)
        self._last_posterior = point.posterior
        exact = exact_system(point, ParameterColumns.of(batch, mean), self.level, entries, replicate)
        return ExactSystem(
            sign * exact.loglike, sign * exact.score, sign * exact.information, sign * exact.subject_scores
        )


class Loglike(NamedTuple):
    value: float
    integration_error: float


class ExactObjective:
    """Its parameters are the positions ``mean``, some entries of L, and those of the families.

    Each subject keeps its rule between calls of ``refine``, so that the objective is smooth.
    """

    def __init__(self, data: JointData, mean: IndexArray, mapper: Mapper) -> None:
        self.data, self.mean, self._mapper = data, mean, mapper
        self._terms = [_SignedLikelihood(data, 1.0)] + (
            [] if data.before_entry is None else [_SignedLikelihood(data.before_entry, -1.0)]
        )
        self._tasks: list[_Task] = []
        self._weights = data.weighted(np.ones(data.n))

    @property
    def is_sampled(self) -> bool:
        return any(term.orders.is_sampled for term in self._terms)

    def refine(self, theta: FloatArray) -> bool:
        """Choose rules that are fine enough at theta. Returns whether any has changed."""
        changes = [term.refine(theta, self._mapper) for term in self._terms]
        if any(changes):
            n_parameters = len(self.mean) + len(self.data.layout.variances)
            self._tasks = [task for term in self._terms for task in term.tasks(n_parameters)]
        return any(changes)

    def _pass(self, theta: FloatArray, entries: Entries, replicate: int = 0) -> Iterator[tuple[_Task, ExactSystem]]:
        results = self._mapper(lambda task: task.system(theta, self.mean, entries, replicate), self._tasks)
        return zip(self._tasks, results, strict=True)

    def subject_scores(self, theta: FloatArray, entries: Entries) -> FloatArray:
        """The weighted score of each subject, net of its entry correction, (n, P)."""
        out = np.zeros((self.data.n, len(self.mean) + len(self.data.layout.variances)))
        for task, exact in self._pass(theta, entries):
            out[task.subjects] += (exact.subject_scores * self._weights[task.subjects]).T
        return out

    def evaluate(self, theta: FloatArray, entries: Entries, replicate: int = 0) -> Local:
        """One pass. Each ``replicate`` of a sampled integral has its own points."""
        theta, dispersion = theta.copy(), self.data.layout.dispersion
        least = [marker.family.least_parameter for marker in self.data.markers]
        theta[dispersion] = np.maximum(theta[dispersion], least)
        size = len(self.mean) + len(self.data.layout.variances)
        value, score, information = 0.0, np.zeros(size), np.zeros((size, size))
        is_steadied, score_squares = self.is_sampled and len(self._terms) == 1, np.zeros((size, size))
        for task, exact in self._pass(theta, entries, replicate):
            value += exact.loglike
            score += exact.score
            information += exact.information
            if is_steadied:
                score_squares += exact.subject_scores * self._weights[task.subjects] @ exact.subject_scores.T
        if is_steadied:
            information = steadied(information, score_squares - np.outer(score, score) / self.data.n, self.data.n)
        return Local(theta, value, score, information)

    def averaged(self, local: Local, entries: Entries) -> Local:
        """A result of ``evaluate`` with less sampling error, from further replicates.

        The information of L is a small difference of large terms. Its errors cancel between many subjects, and a
        small study makes up for their number.
        """
        count = min(_SAMPLED_SUBJECTS // self.data.n, _MOST_REPLICATES) if self.is_sampled else 1
        parts = [local, *(self.evaluate(local.theta, entries, replicate) for replicate in range(1, count))]
        return Local(
            local.theta,
            value=float(np.mean([part.value for part in parts])),
            score=np.mean([part.score for part in parts], axis=0),
            information=np.mean([part.information for part in parts], axis=0),
        )

    def loglike(self, theta: FloatArray) -> Loglike:
        """To full accuracy, whatever the present rules are."""
        value = variance = 0.0
        for term in self._terms:
            loglike = conditional_loglike(term.data, theta, self._mapper)
            value += term.sign * float(self.data.weighted(loglike.values).sum())
            variance += loglike.integration_error**2
        return Loglike(value, variance**0.5)
