"""A marker's fitted values and residuals at the visits. Every array here is (N,), and NaN where it has no value."""

from __future__ import annotations

import zlib

import numpy as np
from scipy.special import ndtri

from .._types import FloatArray
from ..likelihood.data import JointData, Marker
from ..likelihood.predictors import fixed_at_visits

_LEAST_TAIL = 1e-15  # a probability closer to 1 is lost to rounding


def linear_predictor(data: JointData, theta: FloatArray, effects: FloatArray, k: int) -> FloatArray:
    """The linear predictor of marker k, with the subjects' random effects (Q, n)."""
    marker, places = data.markers[k], data.layout.places[k]
    by_visit = effects[places.effects][:, data.visits.subject].T
    eta = fixed_at_visits(marker, places, theta) + (marker.random.visits * by_visit).sum(axis=1)
    return np.where(marker.observed, eta, np.nan)


def standardised_residuals(marker: Marker, eta: FloatArray, parameter: float, name: str) -> FloatArray:
    """Residuals that are about standard normal under the model. ``parameter`` is that of the dispersion.

    A discrete value y gets the randomised quantile residual: the normal quantile of a uniform draw between
    P(Y < y) and P(Y <= y). The marker's name seeds the draws, so that they are the same in every call and fit.
    """
    family, seen = marker.family, marker.observed
    if family.is_normal:
        return (marker.y - eta) / np.sqrt(family.dispersion(parameter))
    below, up_to = (family.cdf(y, eta[seen], parameter) for y in (marker.y[seen] - 1, marker.y[seen]))
    uniform = np.random.default_rng(zlib.crc32(name.encode())).uniform(size=len(below))
    out = np.full(len(seen), np.nan)
    out[seen] = ndtri(np.clip(below + uniform * (up_to - below), _LEAST_TAIL, 1 - _LEAST_TAIL))
    return out
