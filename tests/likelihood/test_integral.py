"""The likelihood and the posterior means against brute force over all random effects."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.special import logsumexp
from scipy.stats import norm, special_ortho_group

from jmboost.likelihood.integral import rules
from jmboost.likelihood.integral.point import Point
from jmboost.likelihood.integral.rules import QuadratureOrders
from jmboost.likelihood.integral.subjects import (
    conditional_loglike,
    expected_hazards,
    loglike_of,
    posterior_means,
    subject_loglike,
)

from .brute_force import brute_force, log_density
from .toy import SAMPLED, TOYS, M, Toy


@pytest.mark.parametrize("name", TOYS)
def test_loglike_and_posterior_means_equal_brute_force(name):
    toy = TOYS[name]
    truth, tolerance = brute_force(toy), 2e-4 if toy.data.needs_quadrature else 2e-5
    loglike, means = conditional_loglike(toy.data, toy.theta), posterior_means(toy.data, toy.theta)
    assert loglike.integration_error == 0
    np.testing.assert_allclose(loglike.values, truth.loglike, rtol=0, atol=tolerance)
    np.testing.assert_allclose(means.effects[toy.data.layout.effects], truth.effects, rtol=0, atol=5 * tolerance)
    np.testing.assert_allclose(means.hazard, truth.hazard, rtol=0, atol=5 * tolerance)


@pytest.mark.parametrize("name", SAMPLED)
def test_the_sampled_integral_is_near_brute_force(name):
    toy = SAMPLED[name]
    truth, loglike = brute_force(toy), conditional_loglike(toy.data, toy.theta)
    assert loglike.integration_error > 0
    np.testing.assert_allclose(loglike.values, truth.loglike, rtol=0, atol=5e-3)
    effects = posterior_means(toy.data, toy.theta).effects[toy.data.layout.effects]
    np.testing.assert_allclose(effects, truth.effects, rtol=0, atol=0.01)


def test_the_reported_integration_error_is_honest():
    """Each seed gives other points. With 40 of them, the ratio below has a standard error near 0.13."""
    toy = SAMPLED["counts"]
    f, truth = Point.at(toy.data.batch(), toy.theta).integrand, brute_force(toy).loglike.sum()
    integrals = [loglike_of(f, np.full(toy.n, seed)) for seed in range(40)]
    squared_error = np.mean([(integral.values.sum() - truth) ** 2 for integral in integrals])
    reported = np.mean([integral.sampling_variance for integral in integrals])
    assert np.sqrt(squared_error / reported) == pytest.approx(1, abs=0.4)
    assert conditional_loglike(toy.data, toy.theta).integration_error ** 2 == pytest.approx(
        integrals[0].sampling_variance
    )


@pytest.mark.parametrize("name", ["causes", "two discrete"])
def test_the_bound_lies_just_below_the_loglike(name):
    toy = TOYS[name]
    gap = subject_loglike(toy.data, toy.theta) - Point.at(toy.data.batch(), toy.theta).posterior.bound
    assert (gap > 0).all() and (gap < 0.05).all()


def test_the_hazard_sees_two_dimensions_for_each_cause():
    for causes in (1, 2):
        toy = Toy(*[M()] * 7, causes=causes)
        assert Point.at(toy.data.batch(), toy.theta).integrand.dimension == 2 * causes


def test_any_square_root_of_the_covariance_gives_the_same_likelihood():
    toy = TOYS["three markers"]
    turned, factor = toy.theta.copy(), toy.data.layout.factor[0]
    turned[factor] = toy.theta[factor] @ special_ortho_group.rvs(len(factor), random_state=0)
    np.testing.assert_allclose(subject_loglike(toy.data, turned), subject_loglike(toy.data, toy.theta), atol=1e-6)


def test_a_singular_covariance_and_a_steep_hazard():
    toy = TOYS["two markers"]
    singular, steep = toy.theta.copy(), toy.theta.copy()
    singular[toy.data.layout.factor[0, :, 1:]] = 0.0
    steep[toy.data.layout.alpha] *= 4
    np.testing.assert_allclose(subject_loglike(toy.data, singular), brute_force(toy, singular).loglike, atol=2e-5)
    np.testing.assert_allclose(subject_loglike(toy.data, steep), brute_force(toy, steep).loglike, atol=1e-3)


@pytest.mark.parametrize("sd", [4, 16])
@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
def test_a_huge_variance_against_a_dense_grid(family, sd):
    """Before the first step, the expected rates are far beyond their cap."""
    toy, b = Toy(M(family, 1), n=8), np.linspace(-8 * sd, 8 * sd, 4001)
    theta = toy.theta.copy()
    theta[toy.data.layout.factor] = sd
    prior = norm.logpdf(b, scale=sd) + np.log(b[1] - b[0])
    expected = [logsumexp(log_density(toy, theta, i, b[:, None])[0] + prior) for i in range(toy.n)]
    np.testing.assert_allclose(subject_loglike(toy.data, theta), expected, rtol=0, atol=2e-3)


def test_batches_do_not_change_a_subject(monkeypatch):
    toy = Toy(M(missing=0.3), M("poisson", 1), n=30, causes=2)
    together = subject_loglike(toy.data, toy.theta), expected_hazards(toy.data, toy.theta)
    monkeypatch.setattr("jmboost.likelihood.integral.subjects.BATCH_VALUES", 1500)
    np.testing.assert_allclose(subject_loglike(toy.data, toy.theta), together[0], atol=1e-6)
    np.testing.assert_allclose(expected_hazards(toy.data, toy.theta), together[1], atol=1e-6)
    order = np.array([7, 3, 3, 29, 0])
    np.testing.assert_allclose(subject_loglike(toy.data.take(order), toy.theta), together[0][order], atol=1e-6)


def test_the_entry_correction_divides_by_the_chance_of_surviving_to_entry():
    toy, before = Toy(M(), M("binomial", 1)), Toy(M(missing=1), M("binomial", 1, missing=1))
    before.event[:] = 0
    corrected = subject_loglike(replace(toy.data, before_entry=before.data), toy.theta)
    np.testing.assert_allclose(corrected, brute_force(toy).loglike - brute_force(before, toy.theta).loglike, atol=2e-4)


@pytest.mark.parametrize("dimension", range(1, 11))
def test_every_product_rule_has_the_normal_moments_to_degree_four(dimension):
    x, log_weight = QuadratureOrders(dimension, False).rule(0)
    weight, one = np.exp(log_weight - 0.5 * (x**2).sum(axis=1)), np.eye(dimension)
    pairs = (x[:, :, None] * x[:, None]).reshape(len(x), -1)
    fourth = sum(np.einsum(indices + "->ijkl", one, one) for indices in ("ij,kl", "ik,jl", "il,jk"))
    assert weight.sum() == pytest.approx(1)
    np.testing.assert_allclose(weight @ pairs, one.ravel(), atol=1e-12)
    np.testing.assert_allclose((pairs.T * weight) @ pairs, fourth.reshape(dimension**2, -1), atol=1e-11)


def test_rules_that_never_agree_report_their_error(monkeypatch):
    """With the orders cut to two very coarse rules, the error must be reported, and cover the true one."""
    toy = TOYS["two discrete"]
    truth = conditional_loglike(toy.data, 2 * toy.theta)
    monkeypatch.setattr(rules, "_RESPONSE_LEVELS", ((1, 1, 1, 1), (3, 3, 3, 3)))
    coarse = conditional_loglike(toy.data, 2 * toy.theta)
    assert truth.integration_error == 0
    assert 1e-3 < abs(coarse.values.sum() - truth.values.sum()) < coarse.integration_error
