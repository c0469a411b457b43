"""The exact likelihood and the posterior means of every subject of a data set."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._types import FloatArray, IndexArray
from ..data import Batch, JointData
from ..layout import OF_THE_HAZARD, Layout
from ..ragged import in_blocks
from .approximation import approximate
from .integrand import Integrand
from .point import Point, split
from .quadrature import Integral, Sample, integrate

# Like the built-in map: it applies a function to the batches, possibly on several threads, and keeps their order.
Mapper = Callable[[Callable[[Any], Any], Sequence[Any]], Iterable[Any]]

BATCH_VALUES = 1_000_000  # of the largest arrays of a batch together
_MARKERS_PER_PART = 16  # normal markers outside the hazard that are computed together
_LOGLIKE_TOLERANCE = 2e-5  # between two rules, for each subject
_RESPONSE_TOLERANCE = 1e-3  # the same with non-normal markers, whose rules grow faster; the finer is far better
_ROUGH_PLACEMENT = 1e-2  # of the bound, for an approximation that only places the points of an unconfirmed rule
_MEAN_TOLERANCE = 1e-4
_WORTH_REPORTING = 0.05  # a disagreement of the finest rules, summed over the subjects


class Part(NamedTuple):
    """Markers whose likelihood, with or without the hazard, is independent of all else."""

    markers: tuple[int, ...]
    hazard: bool


def markers_in_hazard(layout: Layout, theta: FloatArray) -> IndexArray:
    """The markers with an association that is not 0."""
    markers = set(layout.association_marker[theta[layout.alpha].any(axis=0)].tolist()) - {OF_THE_HAZARD}
    return np.array(sorted(markers), dtype=np.intp)


def independent_parts(data: JointData | Batch, joint: Iterable[int]) -> list[Part]:
    """The part with the hazard first. ``joint`` are the markers in the hazard; correlated markers go with them."""
    every = range(len(data.markers))
    if data.correlated:
        return [Part(tuple(every), True)]
    joint = set(map(int, joint)) - {OF_THE_HAZARD}
    normal = [k for k in every if k not in joint and not data.markers[k].needs_quadrature]
    parts = [Part(tuple(block.tolist()), False) for block in in_blocks(np.array(normal), _MARKERS_PER_PART)]
    others = [Part((k,), False) for k in every if k not in joint and data.markers[k].needs_quadrature]
    return [Part(tuple(sorted(joint)), True), *parts, *others]


def parts_at(data: JointData | Batch, theta: FloatArray) -> list[Part]:
    """The independent parts at these parameters: a marker whose associations are all 0 is outside the hazard."""
    return independent_parts(data, markers_in_hazard(data.layout, theta))


def batch_groups(data: JointData, markers: Sequence[int], width: int = 0) -> list[IndexArray]:
    """The subjects of each batch, for work on these markers that takes ``width`` further values on each node."""
    effects = sum(len(data.markers[k].random) for k in markers) + data.layout.n_frailties
    per_node = 2 * effects + width + 4
    per_subject = 4 * (effects**2 if data.correlated else 2 * effects)  # a few covariance matrices
    return data.groups(BATCH_VALUES / per_node, extra=per_subject / per_node)


def loglike_tolerance(f: Integrand) -> float:
    return _RESPONSE_TOLERANCE if f.responses else _LOGLIKE_TOLERANCE


def loglike_of(f: Integrand, subjects: IndexArray, confirm: bool = True) -> Integral:
    """The log of the integral. Without ``confirm`` the first rule to trust is not checked against a finer one."""
    if not len(f.offset):
        return Integral(f.constant[None], np.zeros_like(subjects))
    tolerance = loglike_tolerance(f) if confirm else np.inf
    return integrate(
        f,
        approximate(f) if confirm else approximate(f, None, _ROUGH_PLACEMENT),
        lambda sample, _: sample.loglike[None],
        tolerance,
        subjects,
    )


class SubjectLoglike(NamedTuple):
    values: FloatArray  # (n,)
    integration_error: float  # of the sum; 0 unless the integral is sampled, or its finest rules disagree


def conditional_loglike(data: JointData, theta: FloatArray, mapper: Mapper = map) -> SubjectLoglike:
    """Each subject's log-likelihood, without the entry correction."""
    parts = parts_at(data, theta)

    def of_batch(subjects: IndexArray) -> list[Integral]:
        batch = data.batch(subjects)
        return [of_part(batch.part(*part), theta[data.layout.part(*part)]) for part in parts]

    def of_part(batch: Batch, theta: FloatArray) -> Integral:
        integral = loglike_of(split(batch, theta).integrand, batch.subjects)
        return integral._replace(values=batch.subject_loglike(integral.values))

    groups, values = batch_groups(data, parts[0].markers), np.zeros(data.n)
    variance = unsettled = 0.0
    for subjects, integrals in zip(groups, mapper(of_batch, groups), strict=True):
        for integral in integrals:
            values[subjects] += integral.values[0]
            variance += integral.sampling_variance
            unsettled += integral.unsettled
    return SubjectLoglike(values, variance**0.5 + (unsettled if unsettled > _WORTH_REPORTING else 0.0))


def subject_loglike(data: JointData, theta: FloatArray) -> FloatArray:
    """Each subject's log-likelihood, (n,). The entry correction divides by the chance of surviving to entry."""
    values = conditional_loglike(data, theta).values
    return values if data.before_entry is None else values - conditional_loglike(data.before_entry, theta).values


class PosteriorMeans(NamedTuple):
    effects: FloatArray  # (Q, n), of b
    hazard: FloatArray  # (C, n), of the cumulative hazard


def _exact_means(point: Point, since: FloatArray) -> PosteriorMeans:
    f, causes = point.integrand, point.batch.n_causes
    if not len(f.offset):
        effects = point.batch.subject_means(point.effects)
        return PosteriorMeans(effects, effects[:0])

    is_counted = point.batch.times > since

    def average(sample: Sample, subjects: IndexArray) -> FloatArray:
        assert sample.rows is not None
        by_node = sample.mean(sample.rows.curvature[f.exposure.rows]).reshape(causes, len(is_counted), len(subjects))
        loglike = [] if point.batch.mixture is None else [sample.loglike]
        return np.vstack([sample.mean_of_x, (by_node * is_counted[:, subjects]).sum(axis=1), *loglike])

    tolerance = 10 * _RESPONSE_TOLERANCE if f.responses else _MEAN_TOLERANCE
    means = integrate(f, point.posterior, average, tolerance, point.batch.subjects, derivatives=True).values
    effects, hazard = point.effects_at(means[: f.dimension]), means[f.dimension : f.dimension + causes]
    return PosteriorMeans(*map(point.batch.given(means[-1]).subject_means, (effects, hazard)))


def posterior_means(data: JointData, theta: FloatArray, since: FloatArray | None = None) -> PosteriorMeans:
    """Each subject's expected random effects and cumulative hazards, given all of its data.

    The hazards count from the times ``since``, (n,), which must not lie within a piece of the time rule.
    """
    since = np.full(data.n, -np.inf) if since is None else since
    layout, parts = data.layout, parts_at(data, theta)
    out = PosteriorMeans(np.zeros((layout.n_effects, data.n)), np.zeros((data.n_causes, data.n)))
    for subjects in batch_groups(data, parts[0].markers):
        batch = data.batch(subjects)
        for part in parts:
            point = Point.at(batch.part(*part), theta[layout.part(*part)])
            means = _exact_means(point, since[batch.subjects])
            for k, places in zip(part.markers, point.batch.layout.places, strict=True):
                out.effects[layout.places[k].effects, subjects] = means.effects[places.effects]
            if part.hazard:
                out.hazard[:, subjects] = means.hazard
                out.effects[layout.frailty_effect[:, None], subjects] = means.effects[point.batch.layout.frailty_effect]
    return out


def expected_hazards(data: JointData, theta: FloatArray) -> FloatArray:
    """The hazard times the weight on every node, (C, all nodes), under each subject's approximate posterior."""
    part = parts_at(data, theta)[0]
    out = np.zeros(data.is_event.shape)
    for subjects in batch_groups(data, part.markers):
        point = Point.at(data.batch(subjects).part(*part), theta[data.layout.part(*part)], tolerance=1e-3)
        nodes, is_real = data.padded_nodes(subjects)
        probability = 1.0 if point.batch.mixture is None else point.batch.mixture.probability
        out[:, nodes[is_real]] = (point.hazard * probability)[:, is_real]
    return out
