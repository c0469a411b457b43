"""Standardising, pivoting, and Newton's method on ridges and saddles."""

import numpy as np
import pytest

from jmboost.likelihood.integral.subjects import subject_loglike
from jmboost.likelihood.learners import Learners
from jmboost.likelihood.maximum import exact
from jmboost.likelihood.maximum.pivoting import needs_pivoting, pivoted
from jmboost.likelihood.scaling import Scaling

from ..support.models import pbc_model
from .toy import TOYS


@pytest.mark.parametrize("name", ["all forms", "independent", "modifiers", "counts and normal", "overdispersed"])
def test_standardised_data_have_the_same_likelihood(name):
    toy = TOYS[name]
    count, no = toy.data.layout.n_mean, np.zeros(toy.data.layout.n_mean, dtype=bool)
    scaling = Scaling.of(
        toy.data, Learners(np.arange(count), np.ones(count, dtype=int), no, no, np.full(count, -1), ~no)
    )
    standardised = subject_loglike(scaling.apply(toy.data), toy.theta).sum() + scaling.loglike_shift(toy.data)
    assert subject_loglike(toy.data, scaling.to_user(toy.theta[None])[0]).sum() == pytest.approx(standardised, abs=1e-4)


@pytest.mark.parametrize("name", ["three markers", "independent"])
def test_pivoting_keeps_the_covariance(name):
    layout, theta = TOYS[name].data.layout, TOYS[name].theta.copy()
    theta[layout.factor[-1, :2, 0]] = 0.001, 0.5
    assert needs_pivoting(layout, theta)
    turned, entries = pivoted(layout, theta)
    before, after = theta[layout.factor], turned[layout.factor]
    np.testing.assert_allclose(after @ after.swapaxes(1, 2), before @ before.swapaxes(1, 2), atol=1e-12)
    assert not needs_pivoting(layout, turned) and len(entries.position) == len(layout.entries.position)
    assert not turned[np.setdiff1d(layout.factor, entries.position)].any()


@pytest.mark.parametrize("first_factor", [[[1.0, 0], [0.2, 0]], [[1e-3, 0], [0.3, 0.3]]], ids=["saddle", "ridge"])
def test_the_maximum_is_reached_from_a_variance_of_zero(first_factor, monkeypatch):
    data = pbc_model()._design.standardised
    mean = np.arange(data.layout.n_mean)
    expected, start = exact.maximum_likelihood(data, mean, []), exact.variational_start(data, mean, [], map)
    start.theta[data.layout.factor[0]] = first_factor
    monkeypatch.setattr(exact, "variational_start", lambda *_: start)
    found = exact.maximum_likelihood(data, mean, [])
    assert found.converged and found.loglike == pytest.approx(expected.loglike, abs=1e-3)
    np.testing.assert_allclose(found.cov.diagonal()[mean], expected.cov.diagonal()[mean], rtol=0.01)
