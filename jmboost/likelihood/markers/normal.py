"""The normal markers by themselves: a linear mixed model, in closed form."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._types import FloatArray
from .. import stacks
from ..data import Batch
from ..predictors import Predictors

_LOG_2PI = np.log(2 * np.pi)


@dataclass(frozen=True)
class GivenMarkers:
    """The random effects given the normal markers alone: u = mean + root e, with standard normal e.

    Everything is block-diagonal, with the blocks of L as the first axis.
    """

    loglike: FloatArray  # (n,), of the normal markers
    precision: FloatArray  # (blocks, width, width, n): what the markers say of b, Z'Z / sigma2
    mean: FloatArray  # (blocks, width, n)
    root: FloatArray  # (blocks, width, width, n)
    effect_mean: FloatArray  # the same two for b = L u
    effect_root: FloatArray


def condition_on_markers(batch: Batch, fixed: Predictors) -> GivenMarkers:
    """With the residuals r of the fixed part, and h = L'Z'r / sigma2:

    Cov(u | y) = (I + L'Z'Z L / sigma2)^-1 = root root'
    E(u | y)   = Cov(u | y) h
    log p(y)   = log N(r; 0, sigma2) + h' E(u | y) / 2 + log det root
    """
    layout, theta = batch.layout, fixed.theta
    count, width = layout.blocks
    precision = np.zeros((count, width, width, batch.n))
    pull = np.zeros((count, width, batch.n))
    loglike = np.zeros(batch.n)
    for k, (marker, places) in enumerate(zip(batch.markers, layout.places, strict=True)):
        if marker.family.is_normal:
            log_sigma2, effects = theta[layout.dispersion[k]], places.in_block
            weight = np.exp(-log_sigma2)
            residual = np.where(marker.in_closed_form, marker.y - fixed.visits[k], 0.0)
            precision[places.block, effects, effects] = marker.gram * weight
            pull[places.block, effects] = marker.random.subject_products(residual) * weight
            squares = batch.visits.sums(residual**2) * weight
            loglike -= 0.5 * (marker.closed_form_counts * (_LOG_2PI + log_sigma2) + squares)

    factor = theta[layout.factor]
    root = stacks.inverse_root(stacks.plus_identity(stacks.sandwich(factor, precision)))
    whitened = stacks.transposed_times(root, factor.swapaxes(1, 2) @ pull)
    mean = stacks.times(root, whitened)
    loglike += (0.5 * whitened**2 + np.log(stacks.diagonal(root))).sum(axis=(0, 1))
    return GivenMarkers(loglike, precision, mean, root, factor @ mean, stacks.common_product(factor, root))
