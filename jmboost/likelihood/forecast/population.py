"""Risks and marker values averaged over the distribution of the random effects."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from ..._types import FloatArray, IndexArray
from .. import stacks
from ..data import Batch, JointData
from ..layout import Layout
from ..markers.families import Family, capped_exp
from ..predictors import predictors
from .even_points import sobol_points
from .paths import Paths, Process
from .targets import Trajectory, cumulative_risks, nodes_reached

_BATCH_NODES = 100_000
_BLOCK_VALUES = 200_000
_LEAST_WEIGHTED_POINTS = 64  # of a subject whose weights are normalised, which is biased for few points
_NEGLIGIBLE = 1e-12  # share of the variance of the log hazard


def expected_outcomes(trajectory: Trajectory, family: Family, layout: Layout, k: int, theta: FloatArray) -> FloatArray:
    """Each subject's ``Family.outcomes`` of marker k, averaged over b ~ N(0, D), (outcomes, T, n)."""
    spread = stacks.combine(layout.covariance_root(theta, [k]).T, trajectory.random)
    return family.expected_outcomes(trajectory.fixed(theta), (spread**2).sum(axis=0), theta[layout.family[k]])


def _factor(layout: Layout, theta: FloatArray) -> FloatArray:
    """L, (Q, Q), with the blocks on its diagonal."""
    blocks = theta[layout.factor]
    return np.einsum("ab,aij->aibj", np.eye(len(blocks)), blocks).reshape(layout.n_effects, -1)


def _main_axes(batch: Batch, before_entry: Batch | None, theta: FloatArray) -> FloatArray:
    """The directions of u (Q, R) that the log hazard sees, by falling variance: Sobol's first axes are its best."""
    batches = [batch] if before_entry is None else [batch, before_entry]
    loadings = (predictors(each, theta).loading * np.sqrt(each.node_weights) for each in batches)
    products = np.sum([stacks.inner_products(loading, loading) for loading in loadings], axis=0)
    factor = _factor(batch.layout, theta)
    variances, axes = np.linalg.eigh(factor.T @ products @ factor)
    return axes[:, ::-1][:, : max(np.count_nonzero(variances > _NEGLIGIBLE * variances[-1]), 1)]


@dataclass(frozen=True)
class _PopulationSample:
    """Some subjects, each with G values of the random effects, b = L axes z."""

    batch: Batch
    before_entry: Batch | None
    reached: IndexArray  # (T, n)
    axes: FloatArray  # (Q, R)
    z: FloatArray  # (n, R, G)
    paths: Paths | None  # None for competing risks

    def _log_hazards(self, batch: Batch, theta: FloatArray) -> Iterator[tuple[slice, FloatArray]]:
        """Blocks of subjects, and their log hazards with the log weights of the nodes, (C, J, subjects, G)."""
        fixed = predictors(batch, theta)
        n, _, size = self.z.shape
        offset = fixed.log_hazard + batch.log_weights
        loading = stacks.combine((_factor(batch.layout, theta) @ self.axes).T, fixed.loading)
        step = 1 + _BLOCK_VALUES // (size * offset[..., 0].size)
        for block in (slice(first, first + step) for first in range(0, n, step)):
            z = self.z[block]
            log_hazard = np.empty((*offset.shape[:2], len(z), size))
            for cause, out in enumerate(log_hazard):
                np.matmul(np.ascontiguousarray(loading[:, cause, :, block].T), z, out=out.swapaxes(0, 1))
            log_hazard += offset[..., block, None]
            yield block, log_hazard

    def _weights(self, theta: FloatArray) -> FloatArray:
        """Of each subject's values, (n, G): equal, or in proportion to the chance of surviving to entry."""
        n, _, size = self.z.shape
        if self.before_entry is None:
            return np.full((n, size), 1 / size)
        blocks = self._log_hazards(self.before_entry, theta)
        return softmax(-np.vstack([capped_exp(log_hazard).sum(axis=(0, 1)) for _, log_hazard in blocks]), axis=1)

    def _values(self, theta: FloatArray, block: slice, log_hazard: FloatArray, by_cause: bool) -> FloatArray:
        if self.paths is None:
            return cumulative_risks(log_hazard, self.reached[:, block], by_cause)
        subjects = np.arange(self.batch.n)[block]
        return self.paths.values(log_hazard, subjects, self.paths.renewal(theta, subjects))

    def risks(self, theta: FloatArray, by_cause: bool) -> FloatArray:
        """Each subject's mean ``cumulative_risks``, or values of its paths, (M, n)."""
        weights = self._weights(theta)
        means = [
            np.einsum("mng,ng->mn", self._values(theta, block, log_hazard, by_cause), weights[block])
            for block, log_hazard in self._log_hazards(self.batch, theta)
        ]
        return np.hstack(means)


def expected_risks(
    future: JointData, times: FloatArray, theta: FloatArray, points: float, by_cause: bool, process: Process | None
) -> Callable[[FloatArray], FloatArray]:
    """Each subject's risk of any event, and ``by_cause`` then of each, (1 or 1 + C, T, n), at parameters near theta.

    ``future`` has nodes from each subject's entry up to the last time. With ``future.before_entry``, the random
    effects are those of the survivors to entry. Their integral takes at least ``points`` points for all subjects
    together. Each subject has its own stretch of one Sobol sequence, so their errors cancel in a mean.
    With a ``process``, the rows are those of its outcome.
    """
    least = 1 if future.before_entry is None else _LEAST_WEIGHTED_POINTS
    size = 2 ** int(np.ceil(np.log2(max(points / future.n, least))))
    rows = 1 + future.n_causes * by_cause if process is None else process.n_rows
    batches = [future.batch(subjects) for subjects in future.groups(_BATCH_NODES)]
    earlier = [None if future.before_entry is None else future.before_entry.batch(batch.subjects) for batch in batches]
    axes = [_main_axes(batch, before, theta) for batch, before in zip(batches, earlier, strict=True)]
    dimension = max(main.shape[1] for main in axes)
    z = sobol_points(dimension, size * future.n).reshape(future.n, size, -1).swapaxes(1, 2)
    samples = [
        _PopulationSample(
            batch,
            before,
            nodes_reached(batch, times),
            main,
            z[batch.subjects, : main.shape[1]].copy(),
            None if process is None else Paths(process, batch, times),
        )
        for batch, before, main in zip(batches, earlier, axes, strict=True)
    ]

    def at(parameters: FloatArray) -> FloatArray:
        out = np.empty((rows, len(times), future.n))
        for sample in samples:  # one cause is any event too
            out[..., sample.batch.subjects] = sample.risks(parameters, by_cause).reshape(-1, len(times), sample.batch.n)
        return out

    return at
