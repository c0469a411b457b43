"""The sampled rules have the same points with every version of SciPy, so that a fit can be repeated."""

import numpy as np
import pytest

from jmboost.likelihood.integral.rules import sobol_digits, subject_rotations


def test_the_sobol_points_are_those_of_scipys_seed_0():
    digits = sobol_digits(4, 512)
    assert digits[[0, 1, 511]].tolist() == [
        [913309191, 1000046633, 389465047, 391432754],
        [474596564, 524935660, 682925346, 992415883],
        [912098261, 527848282, 108309527, 639541597],
    ]
    assert (np.arange(512) == np.sort(digits >> 21, axis=0).T).all()  # one point in each cell of each axis


def test_the_rotations_are_orthogonal_and_fixed():
    rotation = subject_rotations(5, np.array([256]))[..., 0]
    assert rotation @ rotation.T == pytest.approx(np.eye(5))
    assert rotation[0] == pytest.approx([-0.35247608, 0.66747722, -0.21737158, -0.61609839, 0.05837076])
