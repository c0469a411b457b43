"""The statistics by which the marginal booster ranks its learners, and its local quadratic model."""

import numpy as np
import pandas as pd
import pytest

from jmboost import JointBoost, simulate
from jmboost.boosting.marginal.booster import MarginalBooster
from jmboost.boosting.marginal.problem import Problem, State
from jmboost.boosting.marginal.scores import CandidateScores
from jmboost.boosting.marginal.submodel import Submodel, null_model
from jmboost.likelihood.candidates.associations import Trajectories
from jmboost.likelihood.derivatives.bound import Bound
from jmboost.likelihood.derivatives.parameter_columns import ParameterColumns
from jmboost.likelihood.integral.subjects import subject_loglike

from ..support.models import CAUSES, aids_model, pbc_model

THREE = {"bili": "np.log(bili) ~ age", "albumin": "albumin ~ age + edema", "protime": "np.log(protime) ~ 1"}


def problem_of(design, **options):
    return Problem(design.standardised, design.encoding.catalogue.learners, 0.1, **options)


def statistics_at(problem, state):
    """Those of the part with the hazard, with nothing counted as entered."""
    joint, *others = (Submodel(problem, part) for part in problem.parts(state.theta))
    outside = Trajectories(problem.batches) if others else None
    for submodel in others:
        outside.update(submodel.part, Bound.at(submodel.batches, state.theta[submodel.index]))
    scores, bound = CandidateScores(joint, outside), Bound.at(joint.batches, state.theta[joint.index])
    arguments = bound, np.zeros(len(joint.index)), np.zeros(len(problem.learners), dtype=bool)
    scores.refresh(*arguments)
    return scores.statistics(*arguments).values


@pytest.mark.parametrize(
    "options",
    [
        {"longitudinal": "np.log(bili) ~ albumin + age", "association": ["value", "area"]},
        {"longitudinal": THREE, "association": "value + slope + value:trt"},
        {"longitudinal": THREE, "association": "value + slope + value:trt", "re_structure": "independent"},
        {"longitudinal": ["hepato ~ age", "albumin ~ 1"], "family": {"hepato": "binomial"}, "re_formula": "1"},
    ],
    ids=["one marker", "correlated", "independent", "binary"],
)
def test_bulk_statistics_equal_those_of_each_term_in_the_whole_model(options):
    formulas = {"survival": "age + trt + trt:year", "shared": "year + trt + trt:year", "baseline": "weibull"}
    problem = problem_of(pbc_model(**formulas, **options, event=CAUSES)._design)
    state = MarginalBooster(problem, State.at(null_model(problem))).run(3)
    statistics, learners, layout = statistics_at(problem, state), problem.learners, problem.data.layout
    bound = Bound.at(problem.batches, state.theta)

    def gain(positions):
        score, information = bound.system([ParameterColumns.of(batch, positions) for batch in problem.batches])
        return score @ np.linalg.solve(information, score)

    free = learners.positions(learners.unshrunk)
    free = free[free < layout.first_alpha]
    in_reach = problem.is_association | np.isin(problem.marker, [-1, *problem.parts(state.theta)[0].markers])
    assert (problem.usable & in_reach).sum() > 8
    for learner in np.flatnonzero(problem.usable & in_reach):
        expected = gain(np.union1d(free, learners.start[learner])) - gain(free)
        is_outside = problem.marker[learner] not in (-1, *problem.parts(state.theta)[0].markers)
        # A marker outside the hazard is held fixed, which leaves out a little of its uncertainty.
        assert statistics[learner] == pytest.approx(expected, rel=0.1 if is_outside else 1e-5, abs=1e-6)


def test_the_gain_of_an_association_is_that_of_the_exact_likelihood():
    problem = problem_of(pbc_model(longitudinal=THREE, re_structure="independent")._design)
    state = State.at(null_model(problem))
    before = subject_loglike(problem.data, state.theta).sum()
    MarginalBooster(problem, state).run(1)
    path = state.recorder.path()
    assert state.theta[problem.data.layout.alpha].any()
    assert subject_loglike(problem.data, state.theta).sum() - before == pytest.approx(path.gain.sum(), rel=0.15)


@pytest.mark.parametrize(
    "model", [aids_model, lambda: pbc_model(longitudinal=THREE, re_structure="independent")], ids=["one", "three"]
)
def test_inner_iterations_follow_the_path_that_returns_to_the_data_in_every_iteration(model):
    design = model()._design
    plain, quick = problem_of(design), problem_of(design, trust_region="narrow")
    start = null_model(plain)
    paths = [MarginalBooster(problem, State.at(start)).run(100).recorder.path() for problem in (plain, quick)]
    for stop in (30, 60, 100):
        first, second = (subject_loglike(plain.data, path.theta(stop)).sum() for path in paths)
        gained = first - subject_loglike(plain.data, start.theta).sum()
        assert second == pytest.approx(first, abs=0.03 * gained)


def test_a_factor_or_a_smooth_term_is_not_favoured():
    sim, rng = (
        simulate(200, longitudinal=(), survival=(), shared=(), noise=0, lambda0=0.5, random_sd=1, random_state=0),
        np.random.default_rng(0),
    )
    rows, count = sim.data["id"] - 1, 150
    noise = {f"x{j}": rng.uniform(size=200)[rows] for j in range(count)}
    noise |= {f"f{j}": rng.choice(list("abcdef"), 200)[rows] for j in range(count)}
    terms = " + ".join(f"ps(x{j}) + f{j}" for j in range(count))
    design = JointBoost.from_formula(
        data=pd.concat([sim.data, pd.DataFrame(noise)], axis=1), **{**sim.formulas, "survival": terms}
    )._design
    problem = problem_of(design)
    statistics = statistics_at(problem, State.at(null_model(problem)))
    linear, smooth, factor = statistics[problem.usable].reshape(count, 3).T
    for other in (smooth, factor):
        assert 0.4 < np.mean(other[:, None] > linear) < 0.6  # 0.6 would be 1.5 times as often
