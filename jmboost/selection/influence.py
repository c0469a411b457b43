"""A sum of held-out log-likelihoods that no one subject can decide.

A held-out subject's loss has no bound: an age of 999 can cost 50,000, where a real effect gains 20 among all
subjects. So each subject counts with its own log-likelihood l(m) at the stop m, kept within two bounds:

    gain    l(m) - l(0)
    loss    max of l(m') over the stops m' up to m, less l(m)

Each may reach 10, or a tenth of the subject's number of marker values, or ten times what nine in ten subjects reach.
In ordinary data neither bound is met, and the sum is the log-likelihood itself.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._types import FloatArray, IndexArray

_LEAST_BOUND = 10.0
_BOUND_PER_VALUE = 0.1
_TIMES_THE_USUAL = 10.0
_LEAST_LOGLIKE = -1e9  # of a subject; beside a lower one, the gains of all others would be lost in rounding


class Progress(NamedTuple):
    """Each held-out subject's log-likelihood so far, (n,)."""

    null: FloatArray  # before the first iteration
    best: FloatArray | float = 0.0  # the largest gain that has counted


def _bound(changes: FloatArray, n_values: IndexArray | int) -> FloatArray:
    """For changes (..., n) of 0 or more. The largest of them never sets the bound."""
    usual = np.quantile(changes, 0.9, axis=-1, method="lower", keepdims=True) if changes.shape[-1] > 1 else 0.0
    return np.maximum(_TIMES_THE_USUAL * usual, np.maximum(_BOUND_PER_VALUE * n_values, _LEAST_BOUND))


def bounded_sum(
    loglike: FloatArray, progress: Progress, n_values: IndexArray | int, weights: FloatArray | float = 1.0
) -> tuple[FloatArray, Progress]:
    """The weighted sum over the subjects at each stop, and the course after the last one.

    ``loglike`` is (stops, n), or has an axis of sorted stops for each of several predictors.
    """
    gain = loglike - progress.null
    gain = np.minimum(gain, _bound(np.abs(gain), n_values))
    best = np.maximum(gain, progress.best)
    for axis in range(gain.ndim - 1):
        np.maximum.accumulate(best, axis, out=best)
    gain = np.maximum(gain, best - _bound(best - gain, n_values))
    total = (gain * weights).sum(axis=-1) + (np.maximum(progress.null, _LEAST_LOGLIKE) * weights).sum()
    return total, Progress(progress.null, best[(-1,) * (gain.ndim - 1)])
