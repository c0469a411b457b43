"""The paper's hazard in closed form: exp(eta + alpha m(t)) with m(t) = level + rise t / T.

Arrays are (B, n), for B fits at once, and ``eta`` includes log lambda0 and log T.
"""

import numpy as np

from .._common import Array
from ..likelihood.data import Columns, JointData

_CAP = 150.0  # on exponents: a hazard this large already makes the likelihood 0


def lines(columns: Columns, data: JointData) -> Array:
    """Each varying column's value at time 0 and its rise until the end of follow-up, (p, 2, n)."""
    values, share = columns.nodes[:, 0], data.times[0] / data.times[-1]
    rise = (values[:, -1] - values[:, 0]) / (1 - share)
    return np.stack([values[:, -1] - rise, rise], axis=1)


def is_linear(columns: Columns, data: JointData) -> Array:
    """Which varying columns are straight lines in time."""
    level, rise = lines(columns, data).swapaxes(0, 1)[:, :, None]
    values = columns.nodes[:, 0]
    miss = np.abs(values - level - rise * (data.times / data.times[-1])).max(axis=(1, 2))
    return miss <= 1e-9 * np.abs(values).max(axis=(1, 2))


def _pieces(eta: Array, level: Array, rise: Array, alpha: Array) -> tuple[Array, Array, Array]:
    """The hazard at time 0 (times T), exp(x) - 1, and x = alpha rise, which is kept off an exact 0."""
    x = np.minimum(alpha * rise + 1e-300, _CAP)
    return np.exp(np.minimum(eta + alpha * level, _CAP)), np.expm1(x), x


def cumulative_hazard(eta: Array, level: Array, rise: Array, alpha: Array) -> Array:
    start, growth, x = _pieces(eta, level, rise, alpha[:, None])
    return start * (growth / x)


def maximise_alpha(eta: Array, level: Array, rise: Array, alpha: Array, event: Array) -> tuple[Array, Array]:
    """The best association (B,) from a guess, and the cumulative hazards there.

    The objective is concave, and a Newton step that moves no log hazard by more than 1 always raises it.
    """
    end = level + rise
    observed = (end @ event).tolist()
    reach = np.maximum(np.abs(level), np.abs(end)).max(axis=1).tolist()
    values = [a if abs(a) * r < _CAP else 0.0 for a, r in zip(alpha.tolist(), reach, strict=True)]
    change = [0.0] * len(values)
    for _ in range(200):
        # Near 0 the derivatives below cancel badly, so take them a hair's breadth away.
        values = [
            a + d if r == 0 or abs(a + d) * r > 1e-5 else 1e-5 / r
            for a, d, r in zip(values, change, reach, strict=True)
        ]
        column = np.array([a or 1.0 for a in values])[:, None]
        start, growth, x = _pieces(eta, level, rise, column)
        mean = growth / x
        growth += 1.0
        tilt = (growth - mean) / column
        slope = start * (level * mean + tilt)
        bend = level * slope + start * (level * tilt + (rise * growth - 2 * tilt) / column)
        sums = zip(observed, slope.sum(axis=1).tolist(), bend.sum(axis=1).tolist(), reach, strict=True)
        change = [min(max((o - s) / max(b, 1e-300), -1 / r), 1 / r) if r else 0.0 for o, s, b, r in sums]
        if all(abs(d) * r < 2.1e-5 for d, r in zip(change, reach, strict=True)):
            break
    step = np.array(change)
    return np.array(values) + step, start * mean + slope * step[:, None]
