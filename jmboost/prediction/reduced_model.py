"""The markers that a prediction needs, as a model of their own, and draws of its parameters."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from .._types import FloatArray, IndexArray
from ..design.encoding import Encoding
from ..fitting.record import Fit
from ..likelihood.integral.subjects import markers_in_hazard


def estimated_encoding(fit: Fit) -> Encoding:
    """The model under which the estimates were made. A booster leaves the entry correction to ``refit()``."""
    if fit.boosted and fit.encoding.entry_correction:
        return replace(fit.encoding, entry_correction=False)
    return fit.encoding


@dataclass(frozen=True)
class ReducedModel:
    """Independent markers outside the hazard say nothing of the others, so they are left out unless asked for."""

    encoding: Encoding
    theta: FloatArray
    markers: list[int]  # their numbers in the fit
    positions: IndexArray  # of theta, in the fit's

    @classmethod
    def of(cls, fit: Fit, asked: Iterable[int] = ()) -> ReducedModel:
        layout, every = fit.layout, list(range(len(fit.encoding.markers)))
        kept = sorted({*asked, *markers_in_hazard(layout, fit.theta).tolist()}) or [0]
        encoding = estimated_encoding(fit)
        if layout.correlated or kept == every:
            return cls(encoding, fit.theta, every, np.arange(layout.size))
        markers = tuple(fit.encoding.markers[k] for k in kept)
        positions = layout.part(kept, hazard=True)
        encoding = replace(encoding, markers=markers, re_structure=encoding.re_structure or "independent")
        return cls(encoding, fit.theta[positions], kept, positions)

    def without_visit_terms(self) -> ReducedModel:
        """All that the hazard sees: each marker keeps only the intercept of its longitudinal formula."""
        is_kept = np.ones(len(self.theta), dtype=bool)
        for places in self.encoding.layout.places:
            is_kept[places.longitudinal.start + 1 : places.longitudinal.stop] = False
        markers = tuple(
            replace(marker, longitudinal=marker.longitudinal[:1], offset=None) for marker in self.encoding.markers
        )
        return ReducedModel(
            replace(self.encoding, markers=markers), self.theta[is_kept], self.markers, self.positions[is_kept]
        )


def parameter_shifts(fit: Fit, count: int, rng: np.random.Generator) -> FloatArray:
    """Normal draws of theta less the estimate (count, size), in pairs of opposite sign; none for a boosted fit."""
    if not count or fit.maximum is None:
        return np.empty((0, fit.layout.size))
    root = fit.maximum.cov_root
    normal = rng.standard_normal((-(-count // 2), len(root)))
    if len(normal) > 2 * len(root):  # give the sample exactly the right covariance
        normal = normal @ np.linalg.inv(np.linalg.cholesky(normal.T @ normal / len(normal))).T
    shifts = normal @ root
    return np.vstack([shifts, -shifts])[:count]
