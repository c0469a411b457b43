"""Each subject's joint density as a function of its standardised random effects u."""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from .._common import Array
from .data import Columns, JointData, Parameters

_LOG_2PI = np.log(2 * np.pi)


@dataclass(frozen=True)
class BySubject:
    """A record of arrays whose last axis runs over subjects."""

    def take(self, subjects: Array) -> Self:
        return type(self)(*(getattr(self, f.name).take(subjects, -1) for f in fields(self)))

    def put(self, subjects: Array, other: Self) -> None:
        for f in fields(self):
            getattr(self, f.name)[..., subjects] = getattr(other, f.name)

    @classmethod
    def join(cls, items: list[Self]) -> Self:
        return cls(*(np.concatenate([getattr(item, f.name) for item in items], -1) for f in fields(cls)))


@dataclass(frozen=True)
class Integrand(BySubject):
    """log f(u) = constant + linear'u - u'precision u / 2 - sum_k exp(offset_k + loading_k'u) - q log(2 pi) / 2.

    The nodes of all causes are stacked, and ``offset`` holds the log of the quadrature weight.
    """

    constant: Array  # (n,)
    linear: Array  # (q, n)
    precision: Array  # (q, q, n)
    offset: Array  # (C K, n)
    loading: Array  # (q, C K, n)


@dataclass(frozen=True)
class Predictors:
    """The fixed part of the model at one parameter vector."""

    parameters: Parameters
    residual: Array  # (N,), the marker less its fixed part
    shared: Array  # (F, K, n)
    log_hazard: Array  # (C, K, n)
    loading: Array  # (q, C, K, n), the log hazard's coefficients of b


def capped_exp(x: Array) -> Array:
    """exp in place. A hazard of exp(100) already makes a likelihood 0, and its products stay finite."""
    return np.exp(np.minimum(x, 100.0, out=x), out=x)


def mix(matrix: Array, stack: Array) -> Array:
    """matrix @ stack along the first axis of ``stack``."""
    if len(stack) == 1:
        return np.multiply.outer(matrix[..., 0], stack[0])
    flat = stack.reshape(len(stack), -1) if len(stack) else np.empty((0, int(np.prod(stack.shape[1:]))))
    return (matrix @ flat).reshape(*matrix.shape[:-1], *stack.shape[1:])


def sandwich(matrix: Array, stack: Array) -> Array:
    """matrix' stack_i matrix for symmetric (q, q, n)."""
    return mix(matrix.T, np.matmul(matrix.T, stack))


def _in_use(columns: Columns, coefficients: Array) -> tuple[Columns, Array, Array]:
    """The columns that matter, with their steady and their varying coefficients."""
    if len(columns) > 48:
        used = np.flatnonzero(np.atleast_2d(coefficients).any(axis=0))
        columns, coefficients = columns.select(used), coefficients[..., used]
    return columns, coefficients[..., columns.is_steady], coefficients[..., ~columns.is_steady]


def predictors(data: JointData, theta: Array) -> Predictors:
    p = data.layout.split(theta)
    columns, steady, varying = _in_use(data.longitudinal, p.longitudinal)
    level, fitted = steady @ columns.steady, columns.visits @ varying
    columns, steady, varying = _in_use(data.shared, p.shared)
    shared_level = steady @ columns.steady
    residual = data.y - fitted - columns.visits @ varying - (level + shared_level)[data.subject]
    shared = mix(varying, columns.nodes) + shared_level * data.one
    columns, steady, varying = _in_use(data.hazard, p.hazard)
    log_hazard = mix(p.alpha, shared) + (steady @ columns.steady)[:, None]
    if varying.size:
        log_hazard += mix(varying, columns.nodes[:, 0])
    loading = mix(p.alpha, data.random.nodes.swapaxes(0, 1)).swapaxes(0, 1)
    return Predictors(p, residual, shared, log_hazard, loading)


def integrand(data: JointData, fixed: Predictors) -> Integrand:
    factor, sigma2 = fixed.parameters.factor, fixed.parameters.sigma2
    q = len(factor)
    squares = np.bincount(data.subject, fixed.residual**2, data.n)
    constant = -0.5 * (data.counts * (_LOG_2PI + np.log(sigma2)) + squares / sigma2)
    constant += (data.event * fixed.log_hazard[:, -1]).sum(axis=0)
    linear = data.z_dot(fixed.residual) / sigma2 + (data.event * fixed.loading[:, :, -1]).sum(axis=1)
    return Integrand(
        constant,
        factor.T @ linear,
        sandwich(factor / np.sqrt(sigma2), data.gram) + np.eye(q)[:, :, None],
        (fixed.log_hazard + data.log_weights).reshape(-1, data.n),
        mix(factor.T, fixed.loading).reshape(q, -1, data.n),
    )
