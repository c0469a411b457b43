"""Cubic splines: the natural basis, and the penalised part of a P-spline."""

import numpy as np
from scipy.interpolate import BSpline
from scipy.linalg import helmert

from ..._types import FloatArray


def _basis(knots: FloatArray) -> BSpline:
    """All cubic B-splines on ``knots``, of which the first and the last are the bounds."""
    return BSpline(np.pad(knots, 3, mode="edge"), np.eye(len(knots) + 2), 3)


def _b_splines(x: FloatArray, knots: FloatArray) -> FloatArray:
    """The cubic B-splines on ``knots``, continued as straight lines beyond them, (len(x), len(knots) + 2)."""
    basis = _basis(knots)
    inside = np.clip(x, knots[0], knots[-1])
    out = basis(inside)
    beyond = np.flatnonzero(x != inside)
    out[beyond] += (x - inside)[beyond, None] * basis(inside[beyond], nu=1)
    return out


def natural_splines(x: FloatArray, knots: FloatArray) -> FloatArray:
    """A basis of the natural cubic splines that are 0 at the first knot, (len(x), len(knots) - 1).

    Only the first B-spline is not 0 there, so it is left out. The others, B, are combined as B N, where the
    orthonormal columns of N solve B'' N = 0 at both bounds.
    """
    curvature = _basis(knots)(knots[[0, -1]], nu=2)[:, 1:]
    combinations = np.linalg.qr(curvature.T, mode="complete")[0][:, 2:]
    return _b_splines(x, knots)[:, 1:] @ combinations


def _line_coefficients(knots: FloatArray) -> FloatArray:
    """The B-splines' coefficients of the line that rises from 0 to 1 between the bounds."""
    padded = np.pad((knots - knots[0]) / (knots[-1] - knots[0]), 3, mode="edge")
    return np.convolve(padded[1:-1], np.ones(3) / 3, mode="valid")


def remainder_map(knots: FloatArray, sample: FloatArray) -> FloatArray:
    """The matrix that turns B-splines into columns with an identity penalty and no linear part.

    The penalty is on second divided differences of the coefficients, so that it leaves exactly the straight
    lines free on any knots. The columns are orthogonal to 1 and x over ``sample``.
    """
    site = _line_coefficients(knots)
    slopes = np.diff(np.eye(len(site)), axis=0) / np.diff(site)[:, None]
    curvature = np.diff(slopes, axis=0) / np.sqrt((site[2:] - site[:-2]) / 2)[:, None]
    out = np.linalg.pinv(curvature)
    basis, lines = _b_splines(sample, knots), np.column_stack([np.ones_like(site), site])
    out -= lines @ np.linalg.lstsq(basis @ lines, basis @ out, rcond=None)[0]
    return out / np.sqrt(np.mean(np.sum(out**2, axis=1)))


def random_walk_basis(knots: FloatArray, mapping: FloatArray) -> FloatArray:
    """The square matrix T that turns the columns [x, remainder] into ones that suit bunched knots.

    The penalty of ``remainder_map`` is on the curvature in x, and a bend between two close knots costs so much that
    no one weight serves both there and elsewhere. The new columns ignore the distances of the knots. With d the
    differences of neighbouring B-spline coefficients, the first has the mean of d as its coefficient, and an
    identity penalty on the others is the sum of squares of d about that mean.
    """
    differences = np.diff(np.column_stack([np.ptp(knots) * _line_coefficients(knots), mapping]), axis=0)
    return np.linalg.inv(np.vstack([differences.mean(axis=0), helmert(len(differences)) @ differences]))


def remainder(x: FloatArray, knots: FloatArray, mapping: FloatArray) -> FloatArray:
    """The penalised columns at ``x``, (len(x), len(knots))."""
    return _b_splines(x, knots) @ mapping
