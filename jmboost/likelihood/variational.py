"""Scores and information of the variational bound, with the random effects profiled out."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._common import Array
from .data import JointData
from .directions import Directions
from .integrand import Integrand, Predictors, integrand, mix, predictors
from .posterior import Posterior, approximate


@dataclass(frozen=True)
class Point:
    """The bound at one parameter vector."""

    data: JointData
    theta: Array
    fixed: Predictors
    integrand: Integrand
    posterior: Posterior

    @classmethod
    def at(cls, data: JointData, theta: Array, start: Posterior | None = None, tolerance: float = 1e-5) -> Point:
        fixed = predictors(data, theta)
        f = integrand(data, fixed)
        return cls(data, theta, fixed, f, approximate(f, start, tolerance))

    @cached_property
    def bound(self) -> float:
        return float(self.posterior.bound.sum())

    @cached_property
    def random_effects(self) -> Array:
        """(q, n)"""
        return self.fixed.parameters.factor @ self.posterior.mean

    @cached_property
    def residual(self) -> Array:
        """The marker less its fixed and random parts, (N,)."""
        effects = self.random_effects.take(self.data.subject, 1)
        return self.fixed.residual - np.einsum("vi,iv->v", self.data.random.visits, effects)

    @cached_property
    def hazard(self) -> Array:
        """Expected hazard times weight, (C, K, n)."""
        return self.posterior.hazard.reshape(self.fixed.log_hazard.shape)

    @cached_property
    def martingale(self) -> Array:
        """Observed less expected events on every node, (C, K, n)."""
        out = -self.hazard
        out[:, -1] += self.data.event
        return out

    @cached_property
    def root(self) -> Array:
        """A square root of the posterior covariance of b, (q, q, n)."""
        return mix(self.fixed.parameters.factor, self.posterior.root)

    @cached_property
    def spread(self) -> Array:
        """root' loading, (q, C, K, n)."""
        return np.einsum("ijn,ickn->jckn", self.root, self.fixed.loading)

    def log_hazard_columns(self, directions: Directions) -> tuple[Array, Array]:
        """The columns g (P, C, K, n) on the hazard's side, and their scores."""
        columns, data = directions.log_hazard(self.fixed), self.data
        at_event = np.zeros(len(columns))
        if len(directions.alpha_form):
            # The hazard weights b by exp(a'b), which moves its mean by V a; the event's term is not weighted.
            z = data.random.nodes
            shift = np.einsum("ifkn,ickn->fckn", z, np.einsum("ijn,jckn->ickn", self.root, self.spread))
            rows, cause, form = (
                slice(-len(directions.alpha_form), None),
                directions.alpha_cause,
                directions.alpha_form,
            )
            shift = shift[form, cause]
            random = np.einsum("ifkn,in->fkn", z, self.random_effects)[form]
            columns[np.arange(len(columns))[rows], cause] += random + shift
            at_event[rows] = (shift[:, -1] * data.event[cause]).sum(axis=1)
        return columns, columns.reshape(len(columns), self.hazard.size) @ self.martingale.ravel() - at_event

    def coupling(self, directions: Directions, weighted: Array) -> Array:
        """root' k_i for each parameter, (P, q, n); ``weighted`` is the hazard times the columns g."""
        out = np.zeros((len(directions.index), *self.posterior.mean.shape))
        scaled = self.root / self.fixed.parameters.sigma2
        out[directions.in_marker] = np.einsum("ijn,pin->pjn", scaled, directions.z_marker)
        out[directions.in_hazard] += np.einsum("pckn,jckn->pjn", weighted, self.spread)
        return out

    def mean_system(self, directions: Directions) -> tuple[Array, Array]:
        """Score (P,) and information (P, P) of coefficients and associations."""
        size, sigma2 = len(directions.index), self.fixed.parameters.sigma2
        in_marker, in_hazard, marker = directions.in_marker, directions.in_hazard, directions.marker
        columns, hazard_score = self.log_hazard_columns(directions)
        weighted = columns * self.hazard
        coupling = self.coupling(directions, weighted).reshape(size, -1)
        score, information = np.zeros(size), -coupling @ coupling.T
        score[in_marker] = self.residual @ marker / sigma2
        score[in_hazard] += hazard_score
        information[in_marker, in_marker] += marker.T @ marker / sigma2
        flat = len(columns), self.hazard.size
        information[in_hazard, in_hazard] += weighted.reshape(flat) @ columns.reshape(flat).T
        return score, information

    def variance_system(self) -> tuple[Array, Array, Array]:
        """Score and expected information of the factor and log sigma2, and the score G of D = factor factor'.

        These are the terms of a linear mixed model, with the hazard as further data on b.
        """
        data, loading, sigma2 = self.data, self.fixed.loading, self.fixed.parameters.sigma2
        factor, (rows, columns) = self.fixed.parameters.factor, data.layout.triangle
        q = len(factor)
        gram = data.gram / sigma2
        precision = gram + np.einsum("ickn,jckn->ijn", loading * self.hazard, loading)
        pull = data.z_dot(self.residual) / sigma2 + np.einsum("ickn,ckn->in", loading, self.martingale)
        cov = np.einsum("ikn,jkn->ijn", self.root, self.root)
        kept = np.eye(q)[:, :, None] - np.einsum("ikn,kjn->ijn", precision, cov)
        marginal = np.einsum("ikn,kjn->ijn", kept, precision).reshape(q * q, -1)  # Z' Cov(y)^-1 Z
        by_cov = 0.5 * (pull @ pull.T - marginal.sum(axis=1).reshape(q, q))
        hat = np.einsum("ikn,kjn->ijn", cov, gram)
        fitted_df = np.einsum("iin->", hat)

        jacobian: Array = np.zeros((len(rows), q, q))  # of D
        jacobian[np.arange(len(rows)), rows] = factor.T[columns]
        jacobian = (jacobian + jacobian.swapaxes(1, 2)).reshape(len(rows), -1)
        pairs = (marginal @ marginal.T).reshape(q, q, q, q).swapaxes(1, 2).reshape(q * q, -1)
        cross = np.einsum("ikn,jkn->ij", np.einsum("iln,lkn->ikn", kept, gram), kept)
        information = np.empty((len(rows) + 1, len(rows) + 1))
        information[:-1, :-1] = 0.5 * jacobian @ pairs @ jacobian.T
        information[-1, :-1] = information[:-1, -1] = 0.5 * jacobian @ cross.ravel()
        information[-1, -1] = 0.5 * (len(data.y) - 2 * fitted_df + np.einsum("ijn,jin->", hat, hat))
        noise = 0.5 * (self.residual @ self.residual / sigma2 + fitted_df - len(data.y))
        return np.append(jacobian @ by_cov.ravel(), noise), information, by_cov


def with_curvature(information: Array, by_cov: Array, triangle: tuple[Array, ...]) -> Array:
    """Add the curvature that comes from D being quadratic in its factor.

    It is what makes Newton steps converge to a singular D. Its absolute value keeps them uphill.
    """
    values, vectors = np.linalg.eigh(by_cov)
    rows, columns = triangle
    out = information.copy()
    out[:-1, :-1] += 2 * ((vectors * np.abs(values)) @ vectors.T)[rows[:, None], rows] * (columns[:, None] == columns)
    return out
