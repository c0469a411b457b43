"""The Gaussian approximation to each subject's posterior that maximises the variational bound."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._common import Array
from .integrand import BySubject, Integrand, capped_exp


@dataclass(frozen=True)
class Posterior(BySubject):
    """N(mean, root root') for the standardised random effects."""

    mean: Array  # (q, n)
    precision: Array  # (q, q, n)
    root: Array  # (q, q, n), upper triangular
    hazard: Array  # (C K, n), the expected hazard times the quadrature weight
    bound: Array  # (n,)


def _inverse_root(precision: Array) -> Array:
    """The inverse transposed Cholesky factors of matrices that are at least the identity, (q, q, n)."""
    q = len(precision)
    rest, root = precision.copy(), np.zeros_like(precision)
    for j in range(q):
        # A pivot below 1 is rounding error.
        scale = 1 / np.sqrt(np.maximum(rest[j, j], 1 + 1e-14 * precision[j, j]))
        root[j, j] = 1.0
        root[: j + 1, j] *= scale
        if j + 1 < q:
            column = rest[j + 1 :, j] * scale
            rest[j + 1 :, j + 1 :] -= column[:, None] * column
            root[: j + 1, j + 1 :] -= root[: j + 1, j, None] * column
    return root


def _widened_offset(f: Integrand, root: Array) -> Array:
    """The offset plus half the variance of the log hazard."""
    spread = np.einsum("ijn,ikn->jkn", root, f.loading)
    return f.offset + 0.5 * np.einsum("jkn,jkn->kn", spread, spread)


def _hazard(f: Integrand, mean: Array, offset: Array) -> Array:
    return capped_exp(offset + np.einsum("in,ikn->kn", mean, f.loading))


def _assess(f: Integrand, mean: Array, precision: Array, root: Array, offset: Array) -> Posterior:
    hazard = _hazard(f, mean, offset)
    second_moment = np.einsum("ikn,jkn->ijn", root, root) + mean[:, None] * mean
    bound = f.constant + (f.linear * mean + np.log(np.einsum("iin->in", root)) + 0.5).sum(axis=0)
    bound -= 0.5 * np.einsum("ijn,ijn->n", f.precision, second_moment) + hazard.sum(axis=0)
    return Posterior(mean, precision, root, hazard, bound)


def _at(f: Integrand, mean: Array, precision: Array) -> Posterior:
    root = _inverse_root(precision)
    return _assess(f, mean, precision, root, _widened_offset(f, root))


def _newton_step(f: Integrand, mean: Array, hazard: Array, root: Array) -> Array:
    score = f.linear - np.einsum("ijn,jn->in", f.precision, mean) - np.einsum("kn,ikn->in", hazard, f.loading)
    return np.einsum("ijn,jn->in", root, np.einsum("ijn,in->jn", root, score))


def _improve(f: Integrand, old: Posterior) -> tuple[Posterior, Array]:
    """One step for all subjects, from an approximation made for any nearby integrand; and each gain."""
    old = _assess(f, old.mean, old.precision, old.root, _widened_offset(f, old.root))
    precision = f.precision + np.einsum("ikn,jkn->ijn", f.loading * old.hazard, f.loading)
    root = _inverse_root(precision)
    offset = _widened_offset(f, root)
    step = _newton_step(f, old.mean, _hazard(f, old.mean, offset), root)
    new = _assess(f, old.mean + step, precision, root, offset)
    floor = old.bound - 1e-9 - 1e-13 * np.abs(f.constant)
    worse = np.flatnonzero(~(new.bound >= floor))
    if len(worse):
        # Scaled down far enough, the step from the old hazard always rises.
        step, share = _newton_step(f, old.mean, old.hazard, root), 0.5
        while len(worse) and share > 1e-9:
            blend = (1 - share) * old.precision[..., worse] + share * precision[..., worse]
            trial = _at(f.take(worse), old.mean[:, worse] + share * step[:, worse], blend)
            new.put(worse, trial)
            worse, share = worse[~(trial.bound >= floor[worse])], share / 3
        new.put(worse, old.take(worse))
    return new, new.bound - old.bound


def _cold_start(f: Integrand) -> Posterior:
    """The posterior given the marker alone, moved towards 0 and narrowed where the hazard forbids it."""
    root = _inverse_root(f.precision)
    mean = _newton_step(f, np.zeros_like(f.linear), np.zeros_like(f.offset), root)
    best = _assess(f, mean, f.precision.copy(), root, _widened_offset(f, root))
    steep = np.flatnonzero(best.hazard.sum(axis=0) > 20)
    if len(steep):
        part, start = f.take(steep), mean[:, steep]
        narrow = part.precision + np.einsum("ikn,jkn->ijn", part.loading, part.loading)
        for share in (1.0, 0.5, 0.0):
            trial = _at(part, share * start, narrow)
            better = np.flatnonzero(trial.bound > best.bound[steep])
            best.put(steep[better], trial.take(better))
    return best


def approximate(f: Integrand, start: Posterior | None = None, tolerance: float = 1e-5) -> Posterior:
    """Improve each subject until its bound gains less than ``tolerance``."""
    posterior, gain = _improve(f, _cold_start(f) if start is None else start)
    active = np.flatnonzero(gain > tolerance)
    for _ in range(200):
        if not len(active):
            break
        part, gain = _improve(f.take(active), posterior.take(active))
        posterior.put(active, part)
        active = active[gain > tolerance]
    return posterior
