"""The bootstrap over subjects, or over whole clusters."""

from collections.abc import Callable

import numpy as np

from .._types import FloatArray, IndexArray
from ..likelihood.clusters import resampling_units
from ..likelihood.data import JointData
from .parallel import Workers

# From the subjects of a resample, which are sorted and may repeat, to its theta; or to None if it has no estimate.
Estimator = Callable[[IndexArray], FloatArray | None]


def _draw_subjects(seed: int, cluster: IndexArray) -> IndexArray:
    """As many clusters as there are, with replacement. ``cluster`` (n,) numbers them from 0."""
    count = cluster.max() + 1
    times_drawn = np.bincount(np.random.default_rng(seed).integers(count, size=count), minlength=count)
    return np.repeat(np.arange(len(cluster)), times_drawn[cluster])


def _replicate(estimator: Estimator, seed: int, cluster: IndexArray) -> FloatArray | None:
    return estimator(_draw_subjects(seed, cluster))


def resample(
    data: JointData, estimator: Estimator, count: int, rng: np.random.Generator, workers: Workers
) -> list[FloatArray]:
    """The parameter vectors of those among ``count`` resamples that have an estimate.

    A resample has none if it has lost all events of a cause, or all subjects with repeated values of a marker.
    """
    # A marker that no subject has twice must at least keep a value.
    has_repeats = [marker.counts >= min(2, marker.counts.max()) for marker in data.markers]
    is_needed = np.vstack([data.event > 0, *has_repeats])  # (C + K, n)
    seeds = rng.integers(2**63, size=count).tolist()
    units = resampling_units(data)
    units = np.arange(data.n) if units is None else units
    usable = [seed for seed in seeds if is_needed[:, _draw_subjects(seed, units)].any(axis=1).all()]
    thetas = workers.map(_replicate, [(estimator, seed, units) for seed in usable], "bootstrap")
    return [theta for theta in thetas if theta is not None]
