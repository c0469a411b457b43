"""Standard deviations, correlations and dispersions, and their limits by the delta method.

The covariance of the random effects is D = L L'. A change dL moves it by dD = dL L' + L dL', so that

    d log s_j = dD_jj / (2 D_jj)        d atanh r_jk = (dD_jk / (s_j s_k) - r_jk (d log s_j + d log s_k)) / (1 - r_jk^2)

for the standard deviations s and the correlations r. Limits are symmetric on these two scales.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import groupby
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._types import FloatArray, IndexArray
from ..fitting.record import Fit
from .coefficients import normal_quantile

# Beyond this standard error on the log or the Fisher scale, the estimate is within half a standard error of the
# boundary, and the limits would lie a factor of more than 2,500 apart.
_LARGEST_ERROR = 2.0
_ROUNDING = 1e-10  # of 1 - r^2
_SINGULAR = 1e-4  # the least eigenvalue of a correlation matrix, as far as the optimiser drives it to 0


class CovarianceBlock(NamedTuple):
    """Random effects that may correlate."""

    names: list[str]
    factor: IndexArray  # the positions in theta of their rows of L, (effects, width)

    @property
    def pairs(self) -> tuple[IndexArray, IndexArray]:
        first, second = np.triu_indices(len(self.names), 1)
        return first, second

    @property
    def labels(self) -> list[str]:
        correlations = [f"corr({self.names[j]}, {self.names[k]})" for j, k in zip(*self.pairs, strict=True)]
        return [f"sd({name})" for name in self.names] + correlations


def _of_marker(fit: Fit, name: str, marker: int) -> str:
    return f"{name}[{fit.encoding.markers[marker].name}]" if fit.encoding.by_marker else name


def blocks(fit: Fit, markers: Sequence[int]) -> list[CovarianceBlock]:
    """The random effects of some markers, and the frailty, by covariance block."""
    if not fit.has_distribution or not len(markers):
        return []
    layout, names = fit.layout, dict[int, str]()
    for k in markers:
        for j, column in enumerate(fit.encoding.markers[k].effect_names, layout.places[k].effects.start):
            names[j] = _of_marker(fit, column, k)
    names |= dict.fromkeys(layout.frailty_effect.tolist(), "frailty")
    rows = layout.factor.reshape(layout.n_effects, -1)
    by_block = (list(effects) for _, effects in groupby(names, layout.covariance_block.__getitem__))
    return [CovarianceBlock([names[j] for j in effects], rows[effects]) for effects in by_block]


def _deviations_and_correlations(factor: FloatArray) -> tuple[FloatArray, FloatArray]:
    """From L (..., q, width): s (..., q) and r (..., q, q). An effect that does not vary has correlations of 0."""
    deviations = np.linalg.norm(factor, axis=-1)
    unit_rows = factor / np.where(deviations > 0, deviations, 1.0)[..., None]
    return deviations, np.clip(unit_rows @ unit_rows.swapaxes(-1, -2), -1.0, 1.0)


class _Component(NamedTuple):
    """One that belongs to a family: a scale, a dispersion or degrees of freedom."""

    label: str
    position: int  # of its parameter in theta
    values: Callable[[FloatArray], FloatArray]  # from values of that parameter


def _family_components(fit: Fit, markers: Sequence[int]) -> Iterator[_Component]:
    for k in markers:
        family, suffix = fit.encoding.markers[k].family, fit.encoding.marker_suffixes[k]
        for j, label in enumerate(family.components):
            yield _Component(label.format(suffix), fit.layout.family[k][j], partial(family.component, j))


def variance_values(fit: Fit, thetas: FloatArray, markers: Sequence[int]) -> pd.DataFrame:
    """The variance components of some markers, with a row for each parameter vector of (m, size)."""
    labels, values = [], [np.empty((len(thetas), 0))]
    for block in blocks(fit, markers):
        deviations, correlations = _deviations_and_correlations(thetas[:, block.factor])
        labels += block.labels
        values += [deviations, correlations[:, *block.pairs]]
    for component in _family_components(fit, markers):
        labels.append(component.label)
        values.append(component.values(thetas[:, [component.position]]))
    return pd.DataFrame(np.hstack(values), columns=pd.Index(labels, name="component"))


def _block_errors(block: CovarianceBlock, theta: FloatArray, cov_root: FloatArray) -> FloatArray:
    """The standard errors of log s and then of atanh r; not finite on the boundary."""
    factor = theta[block.factor]
    first, second = block.pairs
    deviations, correlations = _deviations_and_correlations(factor)
    correlations = correlations[first, second]
    half_change = cov_root[:, block.factor] @ factor.T  # dL L' along each row of the root, (free, q, q)
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        relative = (half_change + half_change.swapaxes(1, 2)) / np.outer(deviations, deviations)
        of_log = relative.diagonal(axis1=1, axis2=2) / 2
        of_correlation = relative[:, first, second] - correlations * (of_log[:, first] + of_log[:, second])
        log_errors = np.linalg.norm(of_log, axis=0)
        room = 1 - correlations**2
        fisher_errors = np.linalg.norm(of_correlation, axis=0) / room
    both_vary = (log_errors[first] <= _LARGEST_ERROR) & (log_errors[second] <= _LARGEST_ERROR)
    return np.concatenate([log_errors, np.where(both_vary & (room > _ROUNDING), fisher_errors, np.inf)])


def _component_error(component: _Component, theta: FloatArray, cov_root: FloatArray) -> float:
    """The standard error of its log; infinite where it has its least or its greatest value nearby."""
    error = min(float(np.linalg.norm(cov_root[:, component.position])), 100.0)  # so that no exponential overflows
    below, at, above = component.values(theta[component.position] + error * np.array([-1.0, 0.0, 1.0]))
    if not min(below, above) < at < max(below, above):
        return np.inf
    left, right = component.values(theta[component.position] + error * np.array([-1e-4, 1e-4]))
    return float(abs(np.log(right / left)) / 2e-4)


def variance_table(fit: Fit, alpha: float, markers: Sequence[int]) -> pd.DataFrame:
    """``estimate``, ``bse``, ``lower`` and ``upper`` of a maximum; the last three are NaN at the boundary."""
    assert fit.maximum is not None
    cov_root = fit.maximum.cov_root
    estimates = variance_values(fit, fit.theta[None], markers).iloc[0]
    errors = np.concatenate(
        [
            *(_block_errors(block, fit.theta, cov_root) for block in blocks(fit, markers)),
            [_component_error(each, fit.theta, cov_root) for each in _family_components(fit, markers)],
        ]
    )
    errors = np.where(errors <= _LARGEST_ERROR, errors, np.nan)

    value, is_correlation = estimates.to_numpy(), estimates.index.str.startswith("corr(")
    shifts = np.outer([-1.0, 1.0], normal_quantile(alpha) * errors)
    fisher = np.arctanh(np.clip(value, _ROUNDING - 1, 1 - _ROUNDING))
    lower, upper = np.where(is_correlation, np.tanh(fisher + shifts), value * np.exp(shifts))
    bse = errors * np.where(is_correlation, 1 - value**2, value)
    return pd.DataFrame({"estimate": value, "bse": bse, "lower": lower, "upper": upper}, estimates.index)


def is_singular(fit: Fit, markers: Sequence[int]) -> bool:
    """Whether some combination of these markers' random effects does not vary."""
    matrices = (_deviations_and_correlations(fit.theta[block.factor])[1] for block in blocks(fit, markers))
    return any(np.linalg.eigvalsh(matrix)[0] < _SINGULAR for matrix in matrices if len(matrix))


def boundary_note(labels: Sequence[str]) -> str:
    """What to say of the components that have no limits."""
    named = "; ".join(labels[:4]) + (f"; and {len(labels) - 4} more" if len(labels) > 4 else "")
    of_df = " Nor can they tell such t errors from normal ones." * any(label.startswith("df") for label in labels)
    return (
        f"At or near the boundary, and so without a standard error and limits: {named}. The data cannot tell such "
        f"a standard deviation or dispersion from 0, or such a correlation from 1 or -1.{of_df} A smaller model may do."
    )
