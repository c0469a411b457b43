"""Each family against scipy's distributions, finite differences and dense integrals."""

import numpy as np
import pytest
from scipy.stats import norm, t

from jmboost.likelihood.markers import FAMILIES
from jmboost.likelihood.markers.families import Observations

from .brute_force import log_pdf

DISCRETE = ["binomial", "poisson", "negativebinomial"]
ETA, PARAMETER, H = np.array([-3.0, -0.4, 0.0, 1.1, 4.0]), 0.7, 1e-5


def values_of(name):
    return np.array([0.0, 1, 1, 0, 1]) if name == "binomial" else np.array([0.0, 2, 1, 0, 40])


def difference(function, x):
    return (function(x + H) - function(x - H)) / (2 * H)


@pytest.mark.parametrize("name", DISCRETE)
def test_the_density_and_its_derivatives(name):
    family, y = FAMILIES[name], values_of(name)
    value, slope, curvature = family.derivatives(Observations(y), ETA, [PARAMETER])
    np.testing.assert_allclose(
        [value, family.log_density(Observations(y), ETA, [PARAMETER])], [log_pdf(name, y, ETA, PARAMETER)] * 2
    )
    np.testing.assert_allclose(slope, difference(lambda eta: log_pdf(name, y, eta, PARAMETER), ETA), atol=1e-7)
    bend = difference(lambda eta: family.derivatives(Observations(y), eta, [PARAMETER]).slope, ETA)
    np.testing.assert_allclose(curvature, -bend, atol=1e-7)
    np.testing.assert_allclose(
        family.cdf(Observations(y), ETA, [PARAMETER]) - family.cdf(Observations(y - 1), ETA, [PARAMETER]), np.exp(value)
    )


def test_the_derivatives_in_the_dispersion():
    name = "negativebinomial"
    family, y = FAMILIES[name], values_of(name)
    (score,), ((information,),), (cross,) = family.parameter_derivatives(Observations(y), ETA, [PARAMETER])
    np.testing.assert_allclose(score, difference(lambda p: log_pdf(name, y, ETA, p), PARAMETER), atol=1e-7)
    bend = difference(lambda p: family.parameter_derivatives(Observations(y), ETA, [p]).score[0], PARAMETER)
    np.testing.assert_allclose(information, -bend, atol=1e-6)
    np.testing.assert_allclose(
        cross, -difference(lambda p: family.derivatives(Observations(y), ETA, [p]).slope, PARAMETER), atol=1e-7
    )


@pytest.mark.parametrize("name", DISCRETE)
def test_expectations_under_a_normal_predictor(name):
    family, y, variance = FAMILIES[name], values_of(name), np.array([0.0, 0.3, 2.0, 1.0, 0.5])
    z = np.linspace(-10, 10, 401)
    eta, weights = ETA[:, None] + np.sqrt(variance)[:, None] * z, norm.pdf(z) * 0.05
    expected = np.array(family.derivatives(Observations(y).at_points, eta, [PARAMETER])) @ weights
    np.testing.assert_allclose(family.expected(Observations(y), ETA, variance, [PARAMETER]), expected, atol=1e-4)
    np.testing.assert_allclose(family.expected_mean(ETA, variance), family.mean(eta) @ weights, rtol=1e-6)
    np.testing.assert_allclose(family.link(family.mean(ETA)), ETA, atol=1e-12)


def test_ordinal_draws_follow_the_probabilities_and_the_distribution_function():
    family, roots, rng = FAMILIES["ordinal"].with_levels("abcd", range(4)), [0.7, -1.1], np.random.default_rng(0)
    chances = family.outcomes(family.mean(family.less_cuts(ETA, roots))).T
    np.testing.assert_allclose(chances, np.exp(log_pdf("ordinal", np.arange(4.0), ETA[:, None], roots)))
    cdf = family.cdf(Observations(np.arange(-1.0, 4)), ETA[:, None], roots)
    np.testing.assert_allclose(np.diff(cdf), chances)
    drawn = family.draw(rng.normal(0.4, 2, 40_000), roots, rng).astype(int)
    expected = family.expected_outcomes(np.array(0.4), np.array(4.0), roots)
    np.testing.assert_allclose(np.bincount(drawn) / len(drawn), expected, atol=0.01)


def test_t_draws_follow_the_distribution_function():
    family, parameters, y = FAMILIES["student"], np.array([np.log(4), 0.6]), np.array([-6.0, 0, 2, 9])
    cdf = family.cdf(Observations(y), np.ones(4), parameters)
    np.testing.assert_allclose(cdf, t.cdf(y, 1 / 0.361, 1, 2))
    drawn = family.draw(np.ones(40_000), parameters, np.random.default_rng(0))
    np.testing.assert_allclose((drawn[:, None] <= y).mean(axis=0), cdf, atol=0.01)


def test_a_t_limit_stays_smooth_where_its_probability_underflows():
    eta = np.linspace(40, 70, 301)
    f = FAMILIES["student"].derivatives(Observations(0 * eta, 0 * eta - 1), eta, np.zeros(2))
    assert f.value[-1] < np.log(1e-300) < f.value[0]
    np.testing.assert_allclose(np.gradient(f.value, eta)[1:-1], f.slope[1:-1], rtol=1e-3)
