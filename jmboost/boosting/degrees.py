"""Penalties that give a base-learner a set number of degrees of freedom."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import brentq

from .._types import FloatArray


def shrinkage(values: FloatArray, df: float, count: Callable[[FloatArray], FloatArray] = lambda s: s) -> FloatArray:
    """The factors s = values / (values + penalty) whose ``count`` sums to ``df``; 1 if there are too few."""
    positive = values[values > 0]
    if len(positive) <= df:
        return (values > 0).astype(float)

    def excess(log_penalty: float) -> float:
        return float(count(positive / (positive + np.exp(log_penalty))).sum() - df)

    low, high = np.log(positive.min()) - 30, np.log(positive.sum()) + 2
    return values / (values + np.exp(brentq(excess, low, high, xtol=1e-13)))


def one_degree(
    gram: FloatArray, floor: float, smooth: bool, count: Callable[[FloatArray], FloatArray] = lambda s: s
) -> tuple[FloatArray, FloatArray]:
    """Shrink a term of several columns to one degree of freedom.

    Returns a basis (k, k) that whitens ``gram``, and the shrinkage of each of its columns. ParameterColumns with
    eigenvalues up to ``floor`` are left out. A spline has a ridge penalty. Any other term is shrunk evenly,
    so that the fit does not depend on its coding, such as a factor's reference level.
    """
    values, vectors = np.linalg.eigh(gram)
    usable = values > floor
    basis = vectors * usable / np.sqrt(np.where(usable, values, 1.0))
    return basis, shrinkage(values * usable if smooth else usable.astype(float), 1.0, count)
