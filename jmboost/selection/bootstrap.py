"""The bootstrap over subjects."""

from collections.abc import Callable

import numpy as np

from .._common import Array
from ..likelihood.data import JointData
from .parallel import Workers

Estimator = Callable[[JointData], Array | None]


def _replicate(data: JointData, seed: int, estimator: Estimator) -> Array | None:
    sample = data.take(np.sort(np.random.default_rng(seed).integers(data.n, size=data.n)))
    return estimator(sample) if sample.event.any(axis=1).all() and (sample.counts > 1).any() else None


def resample(
    data: JointData, estimator: Estimator, count: int, rng: np.random.Generator, workers: Workers
) -> list[Array]:
    """The parameter vectors of those among ``count`` resamples that have an estimate."""
    tasks = [(data, seed, estimator) for seed in rng.integers(2**63, size=count).tolist()]
    return [theta for theta in workers.map(_replicate, tasks, "bootstrap") if theta is not None]
