"""What is left to integrate once the normal markers are conditioned on.

The hazard at a time node, and a marker's value that has no closed form, are each one row: a factor exp f(eta) of the
density, with eta linear in the random effects. However many random effects there are, a subject's rows see only a
few combinations of them, x. With random intercepts and slopes the hazard sees two for each cause.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..._types import FloatArray, IndexArray, Mask
from .. import stacks
from ..markers.families import Derivatives, Family, Observations, ParameterDerivatives, capped_exp

_NEGLIGIBLE_VARIANCE = 1e-11  # of a linear predictor; the likelihood changes by about as much
_FEW_EFFECTS = 2  # so few are integrated as they are


@dataclass(frozen=True)
class Exposure:
    """The rows of the hazard: f(eta) = -exp(eta), where eta holds the log of the node's weight."""

    rows: slice

    def expected(self, mean: FloatArray, variance: FloatArray) -> Derivatives:
        # E exp(X) = exp(E X + Var X / 2) for a normal X.
        return self.derivatives(mean + 0.5 * variance)

    def log_density(self, eta: FloatArray) -> FloatArray:
        return -capped_exp(eta).sum(axis=0)

    def derivatives(self, eta: FloatArray) -> Derivatives:
        hazard = capped_exp(eta)
        return Derivatives(-hazard.sum(axis=0), -hazard, hazard)


class FamilyTerms(NamedTuple):
    """The derivatives of a marker's rows in the m parameters of its family."""

    score: FloatArray  # (m, n, G), summed over the rows
    information: FloatArray  # (m, m), summed over rows, points and subjects
    slopes: FloatArray  # (r, m, rows, n), of the r local parameters in those m; 0 in the cells that only pad


@dataclass(frozen=True)
class Responses:
    """The rows of one marker: f is its family's log density, or 0 in the cells that only pad."""

    rows: slice
    marker: int
    family: Family
    parameters: FloatArray  # of the family
    values: Observations  # (rows, n)
    is_real: FloatArray  # (rows, n), 0 or 1

    def take(self, subjects: IndexArray) -> Responses:
        values = self.values.apply(lambda array: array.take(subjects, 1))
        return replace(self, values=values, is_real=self.is_real.take(subjects, 1))

    def expected(self, mean: FloatArray, variance: FloatArray) -> Derivatives:
        return _masked(self.family.expected(self.values, mean, variance, self.parameters), self.is_real)

    def log_density(self, eta: FloatArray) -> FloatArray:
        values = self.family.log_density(self.values.at_points, eta, self.parameters)
        return np.einsum("jng,jn->ng", values, self.is_real)

    def derivatives(self, eta: FloatArray) -> Derivatives:
        return _masked(self.family.derivatives(self.values.at_points, eta, self.parameters), self.is_real[..., None])

    def family_terms(self, local: ParameterDerivatives, mass: FloatArray) -> FamilyTerms:
        """By the chain rule, from those in the local parameters at G points, which have the weights ``mass`` (n, G)."""
        slopes, bends = (array * self.is_real for array in self.family.local_parameters(self.values, self.parameters))
        mean_information = np.einsum("rsjng,ng->rsjn", local.information, mass)
        information = np.einsum("rsjn,smjn->mrjn", mean_information, slopes)
        information = stacks.inner_products(information, slopes.swapaxes(0, 1))
        information -= np.diag(np.einsum("rjn,rmjn->m", np.einsum("rjng,ng->rjn", local.score, mass), bends))
        score = (slopes.transpose(0, 3, 1, 2) @ local.score.swapaxes(1, 2)).sum(axis=0).swapaxes(0, 1)
        return FamilyTerms(score, information, slopes)


def _masked(terms: Derivatives, is_real: FloatArray) -> Derivatives:
    return Derivatives((terms.value * is_real).sum(axis=0), terms.slope * is_real, terms.curvature * is_real)


def _joined(parts: list[Derivatives]) -> Derivatives:
    if len(parts) == 1:
        return parts[0]
    values, slopes, curvatures = zip(*parts, strict=True)
    return Derivatives(np.sum(values, axis=0), np.concatenate(slopes), np.concatenate(curvatures))


@dataclass(frozen=True)
class Integrand:
    """A subject's likelihood is E exp(constant + linear'x + sum_j f_j(offset_j + loading_j'x)), x ~ N(0, I).

    The constant holds the likelihood of the normal markers, and with ``linear`` the log hazard at an event.
    In the methods, values are summed over the rows, and the hazard's rows of ``eta`` may be overwritten.
    """

    constant: FloatArray  # (n,)
    linear: FloatArray  # (R, n)
    offset: FloatArray  # (rows, n)
    loading: FloatArray  # (R, rows, n)
    exposure: Exposure  # the first C J rows
    responses: tuple[Responses, ...]

    @property
    def dimension(self) -> int:
        return len(self.linear)

    @property
    def is_rate(self) -> Mask:
        """The rows whose curvature is exp(eta), (rows,)."""
        out = np.ones(len(self.offset), dtype=bool)
        for responses in self.responses:
            out[responses.rows] = responses.family.is_rate
        return out

    @property
    def _factors(self) -> tuple[Exposure | Responses, ...]:
        return self.exposure, *self.responses

    def take(self, subjects: IndexArray) -> Integrand:
        return Integrand(
            constant=self.constant.take(subjects),
            linear=self.linear.take(subjects, -1),
            offset=self.offset.take(subjects, -1),
            loading=self.loading.take(subjects, -1),
            exposure=self.exposure,
            responses=tuple(responses.take(subjects) for responses in self.responses),
        )

    @staticmethod
    def join(parts: list[Integrand]) -> Integrand:
        """The subjects of several integrands of one shape, which have only the hazard's rows."""
        return replace(
            parts[0],
            constant=np.concatenate([f.constant for f in parts]),
            linear=np.concatenate([f.linear for f in parts], axis=-1),
            offset=np.concatenate([f.offset for f in parts], axis=-1),
            loading=np.concatenate([f.loading for f in parts], axis=-1),
        )

    def expected(self, mean: FloatArray, variance: FloatArray) -> Derivatives:
        """E f, E f' and -E f'' for normal linear predictors, (rows, n)."""
        return _joined([factor.expected(mean[factor.rows], variance[factor.rows]) for factor in self._factors])

    def log_density(self, eta: FloatArray) -> FloatArray:
        """The sum of f at the linear predictors (rows, n, G)."""
        return np.sum([factor.log_density(eta[factor.rows]) for factor in self._factors], axis=0)

    def derivatives(self, eta: FloatArray) -> Derivatives:
        """f, f' and -f'' at the linear predictors (rows, n, G)."""
        return _joined([factor.derivatives(eta[factor.rows]) for factor in self._factors])


class Subspace(NamedTuple):
    """Standard normal e (Q,) is basis x plus a remainder that no row sees."""

    basis: FloatArray  # (Q, R, n): orthonormal columns, or zeros where a subject needs fewer
    loading: FloatArray  # (R, rows, n), on x
    is_complete: bool  # x is all of e


@lru_cache(maxsize=64)
def _identities(size: int, n: int) -> FloatArray:
    return np.broadcast_to(np.eye(size)[:, :, None], (size, size, n))


def subspace_of(loading: FloatArray) -> Subspace:
    """The combinations of e on which rows with this ``loading`` (Q, rows, n) depend.

    This is Gram-Schmidt with pivoting: the next direction is that of the row with the most variance left.
    """
    size, rows, n = loading.shape
    everything = Subspace(_identities(size, n), loading, True)
    if size <= _FEW_EFFECTS:
        return everything
    directions, loadings = list[FloatArray](), list[FloatArray]()
    rest, subjects = loading.copy(), np.arange(n)
    while rows and (left := stacks.column_squares(rest)).max() > _NEGLIGIBLE_VARIANCE:
        if len(directions) == size - 1:
            return everything
        pivot = left.argmax(axis=0)
        variance = left[pivot, subjects]
        scale = (variance > _NEGLIGIBLE_VARIANCE) / np.sqrt(np.maximum(variance, _NEGLIGIBLE_VARIANCE))
        directions.append(np.ascontiguousarray(rest[:, pivot, subjects]) * scale)
        loadings.append(stacks.transposed_times(rest, directions[-1]))
        rest -= directions[-1][:, None] * loadings[-1]
    if not directions:
        return Subspace(np.zeros((size, 1, n)), np.zeros((1, rows, n)), False)
    return Subspace(np.stack(directions, axis=1), np.array(loadings), False)
