"""The paper's log-likelihood, in which the random effects are given and not integrated out, and its best alpha.

l_i = sum_j log N(y_ij; b0 + x_l' beta_l + m_i(t_ij), sigma2) + event_i log h_i(T_i) - H_i(T_i)

With m(t) = level + rise t / T and eta = log lambda0 + x_s' beta_s + log T, the cumulative hazard has the closed form

H = exp(eta + alpha level) (exp(alpha rise) - 1) / (alpha rise)
"""

from typing import NamedTuple

import numpy as np

from ..._types import FloatArray
from ...likelihood.columns import Columns
from ...likelihood.data import JointData
from .batch import Arithmetic, PerFit
from .data import PaperData

_CAP = 150.0  # on exponents: a hazard this large already makes the likelihood 0
_MAX_STEPS = 60

# These two are changes of the largest log hazard.
_NEAR_ZERO = 4e-4  # with a smaller alpha, the derivatives of the summed hazards lose their digits
_LAST_STEP = 1e-3  # Halley's method converges cubically, so the error after such a step is about 1e-9


def cumulative_hazard(eta: FloatArray, level: FloatArray, rise: FloatArray, alpha: PerFit) -> FloatArray:
    """H of every subject, (n,)."""
    exponent = np.minimum(alpha * rise + 1e-300, _CAP)  # kept off an exact 0
    return np.exp(np.minimum(eta + alpha * level, _CAP)) * (np.expm1(exponent) / exponent)


class _SummedHazard:
    """S(alpha), the sum of all subjects' H.

    G = alpha S = sum exp(eta) (exp(alpha final) - exp(alpha level)) / rise, with final = level + rise, is easy to
    differentiate. The derivatives of S follow one by one from G^(k) = alpha S^(k) + k S^(k-1).
    """

    def __init__(self, eta: FloatArray, level: FloatArray, rise: FloatArray, math: Arithmetic) -> None:
        self.eta, self.level, self.dot = np.minimum(eta, _CAP), level, math.dot
        self.rise = rise + 1e-150  # kept off an exact 0
        self.final = level + rise
        self.ones = np.ones(level.shape[-1])
        self.level_squared = level * level
        self.square_quotient = level + self.final  # (final^2 - level^2) / rise
        self.cube_quotient = self.level_squared + self.square_quotient * self.final  # (final^3 - level^3) / rise

    def derivatives(self, alpha: PerFit) -> tuple[PerFit, PerFit, PerFit]:
        """The first three derivatives of S."""
        dot, level = self.dot, self.level
        at_start = np.exp(self.eta + alpha * level)
        growth = at_start * np.expm1(alpha * self.rise)
        at_end, terms = at_start + growth, growth / self.rise  # G is the sum of the terms
        value = dot(terms, self.ones) / alpha
        first = (dot(terms, level) + dot(at_end, self.ones) - value) / alpha
        second = (dot(terms, self.level_squared) + dot(at_end, self.square_quotient) - 2 * first) / alpha
        third = (dot(terms * level, self.level_squared) + dot(at_end, self.cube_quotient) - 3 * second) / alpha
        return first, second, third


def best_alpha(
    eta: FloatArray, level: FloatArray, rise: FloatArray, event: FloatArray, guess: PerFit, math: Arithmetic
) -> PerFit:
    """The maximum of alpha sum event m(T) - S(alpha), by Halley's method. It is 0 while the shared predictor is.

    The objective is concave, and a Newton step that moves no log hazard by more than 1 always raises it.
    """
    where, minimum, maximum = math.where, math.minimum, math.maximum
    summed = _SummedHazard(eta, level, rise, math)
    observed = math.dot(summed.final, event)
    reach = (math.largest(summed.cube_quotient) / 0.75) ** 0.5  # at least the largest |m(t)|
    is_flat = reach < 1e-100
    unit = 1 / where(is_flat, 1.0, reach)  # a change of alpha that moves no log hazard by more than 1
    limit = _CAP * unit
    alpha = where(abs(guess) < limit, guess, 0.0)
    for _ in range(_MAX_STEPS):
        alpha = where(abs(alpha) < _NEAR_ZERO * unit, _NEAR_ZERO * unit, alpha)
        first, second, third = summed.derivatives(alpha)
        second = maximum(second, 1e-100 / unit**2)
        newton = minimum(maximum((observed - first) / second, -unit), unit)
        correction = minimum(maximum(newton * third / (2 * second), -0.25), 0.5)
        step = where(is_flat, 0.0, newton / (1 + correction))
        alpha = minimum(maximum(alpha + step, -limit), limit)
        if not math.any((abs(step) > _LAST_STEP * unit) & (abs(alpha) < limit)):
            break
    return where(is_flat, 0.0, alpha)


class PaperLoglike(NamedTuple):
    """All are (n,), or (B, n) for B parameter vectors."""

    of_marker: FloatArray
    of_event: FloatArray
    hazard: FloatArray  # cumulative, until the end of follow-up

    @property
    def loglike(self) -> FloatArray:
        return self.of_marker + self.of_event


def paper_loglike(data: JointData, theta: FloatArray, effects: FloatArray | None = None) -> PaperLoglike:
    """Each subject's part for one parameter vector. The random effects (q, n) are 0 unless given."""
    batch = batch_loglike(PaperData.of(data), theta[None], effects)
    return PaperLoglike(*(values[0] for values in batch))


def _on_visits(columns: Columns, coefficients: FloatArray) -> FloatArray:
    """The linear predictors (B, N) of coefficients (B, p), most of which are 0."""
    used = np.flatnonzero(coefficients.any(axis=0))
    return coefficients[:, used] @ columns.select(used).at_visits().T


def batch_loglike(data: PaperData, thetas: FloatArray, effects: FloatArray | None = None) -> PaperLoglike:
    """The same for parameter vectors (B, size)."""
    layout, is_invariant = data.layout, data.shared.is_invariant
    longitudinal, shared = thetas[:, layout.places[0].longitudinal], thetas[:, layout.places[0].shared]
    alpha, log_sigma2 = thetas[:, layout.alpha[0]], thetas[:, layout.dispersion]

    residual = data.y - _on_visits(data.longitudinal, longitudinal) - _on_visits(data.shared, shared)
    lines = np.tensordot(shared[:, ~is_invariant], data.shared_lines, 1)  # (B, 2, n)
    lines[:, 0] += shared[:, is_invariant] @ data.shared.invariant
    if effects is not None:
        residual -= (data.random * effects.T[data.visits.subject]).sum(axis=1)
        lines += (effects[:, None] * data.random_lines).sum(axis=0)

    squares = data.visits.sums(residual.T**2).T
    of_marker = -0.5 * (data.visits.counts * (np.log(2 * np.pi) + log_sigma2) + squares * np.exp(-log_sigma2))
    level, rise = lines.swapaxes(0, 1)
    predictor = thetas[:, layout.hazard[0]] @ data.survival
    hazard = cumulative_hazard(predictor + np.log(data.end), level, rise, alpha)
    return PaperLoglike(of_marker, data.event * (predictor + alpha * (level + rise)) - hazard, hazard)
