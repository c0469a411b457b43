"""Scores and information against finite differences."""

import numpy as np
import pytest

from jmboost.likelihood.derivatives.bound import Bound
from jmboost.likelihood.derivatives.coefficients import Linearised, diagonal_information
from jmboost.likelihood.derivatives.observed import ExactSystem, exact_system
from jmboost.likelihood.derivatives.parameter_columns import ParameterColumns
from jmboost.likelihood.integral.point import Point
from jmboost.likelihood.integral.subjects import subject_loglike

from .toy import SAMPLED, TOYS, M, Toy


def free_positions(layout):
    return np.append(np.arange(layout.n_mean), layout.variances)


def random_steps(layout, count=3):
    """Steps in all free parameters at once, (count, size). A wrong entry of a derivative shows along each."""
    steps = np.zeros((count, layout.size))
    steps[:, free_positions(layout)] = np.random.default_rng(0).standard_normal((count, len(free_positions(layout))))
    return steps / np.linalg.norm(steps, axis=1, keepdims=True)


def differences(function, theta, steps, h=1e-4):
    return np.array([(function(theta + h * step) - function(theta - h * step)) / (2 * h) for step in steps])


def exact(toy, theta, level=2, index=None, replicate=0):
    batch = toy.data.batch()
    index = np.arange(batch.layout.n_mean) if index is None else index
    point = Point.at(batch, theta, tolerance=1e-12)
    return exact_system(point, ParameterColumns.of(batch, index), level, batch.layout.entries, replicate)


@pytest.mark.parametrize("name", TOYS)
def test_exact_score_and_information(name):
    toy = TOYS[name]
    steps, system = random_steps(toy.data.layout), exact(toy, toy.theta)
    along = steps[:, free_positions(toy.data.layout)]
    assert system.loglike == pytest.approx(subject_loglike(toy.data, toy.theta).sum(), abs=2e-4)
    slopes = differences(lambda theta: exact(toy, theta).loglike, toy.theta, steps)
    np.testing.assert_allclose(along @ system.score, slopes, rtol=0, atol=2e-4)
    bends = differences(lambda theta: exact(toy, theta).score, toy.theta, steps)
    np.testing.assert_allclose(along @ system.information, -bends, rtol=0, atol=2e-3)


@pytest.mark.parametrize("name", SAMPLED)
def test_sampled_score_and_information_are_near_those_of_a_product_rule(name, monkeypatch):
    toy = SAMPLED[name]
    replicates = [exact(toy, toy.theta, replicate=replicate) for replicate in range(8)]  # as for a small study
    sampled = ExactSystem(*(np.mean(values, axis=0) for values in zip(*replicates, strict=True)))
    monkeypatch.setattr("jmboost.likelihood.integral.rules._MOST_AXES_OF_RESPONSES", 5)
    expected = exact(toy, toy.theta, 1)
    scale = np.sqrt(np.maximum(np.abs(expected.information.diagonal()), 1))
    assert np.abs((sampled.score - expected.score) / scale).max() < 0.01
    assert np.abs((sampled.information - expected.information) / scale / scale[:, None]).max() < 0.05


@pytest.mark.parametrize("name", ["three markers", "modifiers", "binary and normal"])
def test_the_system_of_some_coefficients_is_a_part_of_the_whole(name):
    toy = TOYS[name]
    layout, whole = toy.data.layout, exact(toy, toy.theta, 0)
    for index in (np.arange(0, layout.n_mean, 2), np.arange(1, layout.n_mean, 3), layout.hazard[:, 0], np.array([0])):
        part, kept = exact(toy, toy.theta, 0, index), np.append(index, np.arange(layout.n_mean, len(whole.score)))
        np.testing.assert_allclose(part.score, whole.score[kept], atol=1e-10)
        np.testing.assert_allclose(part.information, whole.information[np.ix_(kept, kept)], atol=1e-10)


# A t limit's curvature is cut off at 0, so its posterior is not quite the bound's maximum. The exact score is taken.
@pytest.mark.parametrize("name", [name for name in TOYS if name != "t with limits"])
def test_the_score_of_the_bound(name):
    toy = TOYS[name]
    batches, layout = [toy.data.batch(np.array(subjects)) for subjects in ([0, 2], [1, 3])], toy.data.layout
    bound, steps = Bound.at(batches, toy.theta, tolerance=1e-13), random_steps(layout, 2)
    of_mean = bound.system([ParameterColumns.of(batch, np.arange(layout.n_mean)) for batch in batches])
    score = np.append(of_mean.score, bound.variance_system().score)
    slopes = differences(lambda theta: Bound.at(batches, theta, tolerance=1e-13).value, toy.theta, steps)
    np.testing.assert_allclose(steps[:, free_positions(layout)] @ score, slopes, rtol=0, atol=1e-4)


@pytest.mark.parametrize("correlated", [True, False])
def test_without_association_the_bounds_information_is_that_of_a_mixed_model(correlated):
    toy = Toy(M(), M(effects=1, missing=0.3), M(), correlated=correlated, n=6)
    batch, layout, theta = toy.data.batch(), toy.data.layout, toy.theta.copy()
    theta[layout.alpha] = 0.0
    index = np.arange(layout.first_alpha)
    information = Linearised(Point.at(batch, theta), ParameterColumns.of(batch, index)).system().information
    expected = exact(toy, theta, 0, index).information[: len(index), : len(index)]
    np.testing.assert_allclose(information, expected, atol=1e-9)


@pytest.mark.parametrize("name", ["three markers", "independent", "counts and normal"])
def test_the_shortcuts_of_the_booster_agree_with_the_whole_system(name):
    toy = TOYS[name]
    batch, layout = toy.data.batch(), toy.data.layout
    point, parameters = Point.at(batch, toy.theta), ParameterColumns.of(batch, np.arange(layout.n_mean))
    linearised = Linearised(point, parameters)
    information = linearised.system().information

    on_nodes = np.zeros((layout.n_mean, *point.hazard.shape))
    on_nodes[parameters.in_hazard] = linearised.hazard_columns
    products = np.tensordot(on_nodes, linearised.profiled_on_nodes(), axes=([1, 2, 3], [1, 2, 3]))
    for own in parameters.markers:
        products[own.place] += (linearised.profiled_on_visits(own.marker) @ own.visits).T
        by_subject = diagonal_information(point, own.marker, own.visits, on_nodes[own.place])
        np.testing.assert_allclose(by_subject.sum(axis=1), information.diagonal()[own.place], atol=1e-9)
    np.testing.assert_allclose(products, information, atol=1e-9)
