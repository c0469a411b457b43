"""The numbers of select(): against enumeration of all models, dense algebra, and simulated truth."""

from itertools import combinations, product

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import comb, softmax

from jmboost import JointBoost, ModelWarning, datasets, simulate
from jmboost.selection.averaging.factors import MarkerEvidence, given_others
from jmboost.selection.averaging.findings import Inclusion, is_selected, sets_of
from jmboost.selection.averaging.prior import Prior
from jmboost.selection.averaging.quadratic import Blocks, ScoreModel
from jmboost.selection.averaging.sampler import sample
from jmboost.selection.averaging.shortlist import PoissonRows, Shortlist

from ..support.models import CAUSES, model_of, pbc_model, terms_of

VARIANCES = 4.0 ** np.arange(1, 7)


def log_evidence(blocks, working, information, model):
    """Of a normal likelihood, for a dict of prior variances by term."""
    columns, variances = blocks.columns(model), np.repeat(list(model.values()), blocks.size[list(model)])
    precision = information[np.ix_(columns, columns)] + np.diag(1 / variances)
    fitted = working[columns] @ np.linalg.solve(precision, working[columns])
    return (fitted - np.linalg.slogdet(precision)[1] - np.log(variances).sum()) / 2


def random_quadratic(rng, blocks, correlation=0.7):
    columns = rng.standard_normal((50, blocks.size.sum())) + np.sqrt(correlation / (1 - correlation)) * rng.normal(
        size=(50, 1)
    )
    columns /= np.linalg.norm(columns, axis=0)
    return columns.T @ (rng.standard_normal(50) + 4 * columns[:, 0]), columns.T @ columns


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.lists(st.integers(1, 3), min_size=3, max_size=6), st.integers(0, 2), st.integers(0, 1000))
def test_bayes_factors_are_ratios_of_evidence(sizes, in_model, seed):
    rng, blocks = np.random.default_rng(seed), Blocks(np.array(sizes))
    working, information = random_quadratic(rng, blocks)
    model = {int(term): rng.choice(VARIANCES) for term in rng.permutation(len(sizes))[:in_model]}
    found = ScoreModel.dense(blocks, working, information).log_bayes_factors(model, VARIANCES)
    before = log_evidence(blocks, working, information, model)
    for (row, variance), term in product(enumerate(VARIANCES), set(range(len(sizes))) - set(model)):
        expected = log_evidence(blocks, working, information, model | {term: variance}) - before
        assert found[row, term] == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("seed", range(3))
def test_the_sampler_finds_the_probabilities_of_an_enumeration(seed):
    """Terms 0 and 1 are one candidate, in the two predictors of the marker. The last two are a group of their own."""
    blocks, group = Blocks(np.array([1, 1, 2, 1])), np.array([0, 0, 1, 1])
    working, information = random_quadratic(np.random.default_rng(seed), blocks)
    prior = Prior(group, np.array([0, 0, -1, -1]), np.arange(4) < 2, np.array([2.0, 9.0]), np.zeros(2))
    models = [{j: v for j, v in enumerate(each) if v} for each in product([0, *VARIANCES], repeat=4)]
    models = [model for model in models if not {0, 1} <= set(model)]
    counts = np.array([np.bincount(group[list(model)], minlength=2) for model in models])
    log_prior = np.log((0.8 / 6) ** counts / comb(prior.sizes, counts)).sum(axis=1)
    posterior = softmax(log_prior + [log_evidence(blocks, working, information, model) for model in models])
    expected = [posterior @ [term in model for model in models] for term in range(4)]

    no_rows = PoissonRows(np.empty(0), np.empty((5, 0)), np.empty((0, 0)))
    shortlist = Shortlist(blocks, np.zeros(4, dtype=bool), np.zeros(5), working, information, no_rows, np.ones(4))
    found = np.mean([sample(shortlist, prior, 640, chain).probability for chain in range(4)], axis=0)
    np.testing.assert_allclose(found, expected, atol=0.03)


def survival_only(columns, end, event, **options):
    """The marker is made up, and is not in the hazard."""
    ids, rng = np.repeat(np.arange(len(end)), 2), np.random.default_rng(0)
    visits = pd.DataFrame({"id": ids, "t": 0.0, "y": rng.normal(size=len(ids)) + rng.normal(size=len(ids))[ids]})
    subjects = pd.DataFrame(columns).assign(id=ids[::2], end=end, event=event)
    roles = {"id": "id", "time": "t", "event_time": "end", "event": "event", "time_effect": False}
    options = {"survival": 'each("x*")', "re_formula": "1", "association": None, "baseline": "constant"} | options
    return JointBoost.from_formula("y ~ 1", data=visits, survival_data=subjects, **roles, **options)


def exponential_times(rng, log_hazard):
    times = rng.exponential(size=len(log_hazard)) / np.exp(log_hazard)
    return np.minimum(times, 1), times < 1


def test_skewed_columns_get_the_probabilities_of_their_likelihood_and_not_of_their_scores():
    """One early event has extreme values. The evidence of each model is a Monte Carlo integral over its posterior."""
    rng = np.random.default_rng(1)
    x = np.exp(rng.standard_normal((150, 4)))
    end, event = exponential_times(rng, 0.25 * (x[:, 3] - 1.6) / x[:, 3].std() - 0.5)
    end[0], event[0], x[0, :2] = 0.02, True, (250, 45)
    x -= end @ x / end.sum()
    information = event.sum() * (end @ x**2) / end.sum()
    assert ((event @ x) ** 2 / information).max() > 25  # a score statistic of five standard errors
    x /= np.sqrt(information)

    def evidence(terms):
        columns, mode = x[:, list(terms)], np.zeros(len(terms))
        for _ in range(200):  # the intercept is integrated out, which leaves a multinomial likelihood
            share = softmax(columns @ mode + np.log(end))
            hessian = event.sum() * ((columns.T * share) @ columns - np.outer(share @ columns, share @ columns))
            hessian += np.eye(len(terms)) / 16
            mode += 0.1 * np.linalg.solve(hessian, (event - event.sum() * share) @ columns - mode / 16)
        root, z = 2 * np.linalg.cholesky(np.linalg.inv(hessian)), rng.standard_normal((4000, len(terms)))
        draws = mode + z @ root.T
        loglike = draws @ (event @ columns) - event.sum() * np.log(np.exp(draws @ columns.T) @ end / end.sum())
        prior = (np.exp(-(draws[..., None] ** 2) / VARIANCES / 2) / np.sqrt(VARIANCES)).mean(axis=2).prod(axis=1)
        return np.mean(np.exp(loglike + (z**2).sum(axis=1) / 2) * prior) * root.diagonal().prod()

    models = [terms for size in range(5) for terms in combinations(range(4), size)]
    weights = np.array([evidence(terms) * 0.8 ** len(terms) / comb(4, len(terms)) for terms in models])
    expected = [weights @ [j in terms for terms in models] / weights.sum() for j in range(4)]
    table = survival_only({f"x{j}": x[:, j] for j in range(4)}, end, event).select().table.loc["survival"]
    assert max(expected[:2]) < 0.9
    np.testing.assert_allclose(table["probability"].sort_index(), expected, atol=0.08)


def test_copies_of_a_column_share_their_probability_and_form_one_set():
    rng = np.random.default_rng(0)
    x = rng.standard_normal((400, 30))
    x[:, 1] = x[:, 0]
    found = survival_only(
        {f"x{j}": x[:, j] for j in range(30)}, *exponential_times(rng, 0.6 * x[:, 0] - 0.5 * x[:, 2])
    ).select()
    first, second = found.table.loc["survival"].loc[["x0", "x1"], "probability"]
    assert first == pytest.approx(second, abs=0.06) and 0.5 <= first < 0.62
    assert [{name for _, name in terms} for terms in found.sets["terms"]] == [{"x2"}, {"x0", "x1"}]
    assert found.params["survival"][["x0", "x1"]].sum() == pytest.approx(
        found.refit().params["survival"].max(), rel=0.05
    )


def test_near_copies_together_have_the_effect_of_one():
    data = datasets.load_pbc()
    found = pbc_model(data.assign(rounded=data["age"].round()), survival="age + rounded").select()
    assert found.params["survival"].sum() == pytest.approx(
        pbc_model(survival="age").fit_ml().params["survival", "age"], rel=0.06
    )


def test_a_flag_without_events_is_sure_and_has_limits_on_one_side():
    data = datasets.load_pbc()
    data["flag"] = ((data["status"] != 2) & (data["id"] % 6 == 0)) * 1
    found = pbc_model(data, survival="age + flag", baseline="weibull").select()
    assert found.table.loc[("survival", "flag"), "probability"] > 0.99
    assert found.conf_int().loc[("survival", "flag"), 1] < -1
    assert "maximum likelihood" not in str(found.summary())


def test_a_miscoded_value_that_hides_its_covariate_is_named():
    data = datasets.load_pbc()
    with pytest.warns(ModelWarning, match="'age' is dominated"):
        pbc_model(data.assign(age=data["age"].where(data["id"] != 2, 999))).select()


def test_few_clusters_do_not_hide_a_strong_effect():
    data = datasets.load_pbc()
    found = pbc_model(
        data.assign(centre=data["id"] % 20), longitudinal=["np.log(bili) ~ 1", "albumin ~ 1"], cluster="centre"
    ).select()
    assert found.selected_markers == ["np.log(bili)", "albumin"] and "age" in found.selected["survival"]
    assert found.conf_int().loc["association"].iloc[0, 0] > 0.5


def test_a_covariate_of_the_clusters_is_judged_by_the_clusters():
    rng, centre = np.random.default_rng(0), np.arange(800) // 20
    of_centres, own = rng.standard_normal((40, 12))[centre], rng.standard_normal(800)
    columns = {f"x{j}": of_centres[:, j] for j in range(12)} | {"x_own": own, "centre": centre}
    outcome = exponential_times(rng, 0.4 * own + 0.8 * rng.standard_normal(40)[centre])
    assert survival_only(columns, *outcome).fit_ml().pvalues["survival"].drop("x_own").min() < 0.002
    assert survival_only(columns, *outcome, cluster="centre").select().selected["survival"] == ["x_own"]


@pytest.mark.parametrize(
    "options",
    [
        {"event": CAUSES, "baseline": "weibull"},
        {"longitudinal": ["np.log(bili) ~ 1", "albumin ~ age"], "baseline": "spline"},
        {"longitudinal": ["np.log(bili) ~ 1", "albumin ~ age"], "re_structure": "independent"},
        {"longitudinal": "bili > 2 ~ 1", "family": "binomial", "re_formula": "1", "survival": "ps(age) + sex"},
    ],
    ids=["causes", "correlated", "independent", "binary"],
)
def test_a_sure_term_has_about_the_estimate_and_limits_of_the_refit(options):
    found = pbc_model(**options).select()
    refit, sure = found.refit(), found.table.index[found.table["probability"] > 0.995]
    assert len(sure)
    errors = refit.bse[sure]
    assert ((found.params[sure] - refit.params[sure]).abs() < 0.5 * errors).all()
    widths = found.conf_int().loc[sure].diff(axis=1)[1] / (2 * 1.96 * errors)
    assert widths.between(0.9, 1.25).all()


def test_the_probabilities_do_not_depend_on_units():
    sim = simulate(200, noise=3, random_sd=1, random_state=1)
    changed = sim.data.assign(
        y=sim.data["y"] * 1e3, surv_1=sim.data["surv_1"] / 1e4 + 5, shared_2=sim.data["shared_2"] + 2000
    )
    plain, other = (JointBoost.from_formula(data=data, **sim.formulas).select() for data in (sim.data, changed))
    np.testing.assert_allclose(
        other.table["probability"].sort_index(), plain.table["probability"].sort_index(), atol=0.01
    )
    assert other.params["survival", "surv_1"] == pytest.approx(1e4 * plain.params["survival", "surv_1"], rel=0.01)


def test_candidates_are_placed_in_their_predictors():
    sim = simulate(400, longitudinal=[1], shared=[1], survival=[1], noise=1, alpha=0.8, random_sd=1, random_state=0)
    names = [name for name in sim.data if name[:4] in ("shar", "surv")]
    found = model_of(sim, longitudinal="y ~ long_1", shared="time", survival="1", candidates=names).select()
    assert terms_of(found.selected) == {("longitudinal", "long_1"), ("shared", "shared_1"), ("survival", "surv_1")}
    assert (found.covariates.loc[["shared_1", "surv_1"], "probability"] > 0.99).all()


def test_a_real_marker_is_told_from_its_correlated_neighbours():
    alpha, module = np.zeros(24), np.arange(24) % 2
    alpha[:2], correlation = (0.7, -0.6), 0.8 * np.equal.outer(module, module) + 0.2 * np.eye(24)
    options = {"survival": [], "longitudinal": [], "shared": [], "noise": 0, "intercept": 0, "time_effect": 0}
    sim = simulate(
        1200, alpha=alpha, marker_correlation=correlation, random_sd=1, sigma2=2, lambda0=1, random_state=0, **options
    )
    found = model_of(sim).select()
    # Without common factors there are two further sets, of neighbours alone.
    assert [terms[0][1] for terms in found.sets["terms"]] == ["value[y_1]", "value[y_2]"]
    limits = found.conf_int().loc["association"]
    assert (limits[0] <= alpha).all() and (alpha <= limits[1]).all()


def test_the_mean_given_the_other_markers_is_that_of_the_true_normal_model():
    rng, count, n = np.random.default_rng(0), 12, 3000
    covariance = 0.7 + 0.3 * np.eye(count)
    u, precision = rng.multivariate_normal(np.zeros(count), covariance, n).T, rng.uniform(0.5, 4, (count, n))
    y = u + rng.standard_normal(u.shape) / np.sqrt(precision)
    found = given_others(MarkerEvidence(precision[:, None, None], (precision * y)[:, None]), np.ones(n))
    expected = [
        0.7 * np.linalg.solve(covariance[1:, 1:] + np.diag(1 / precision[1:, i]), y[1:, i]).sum() for i in range(n)
    ]
    assert np.std(found.mean[0, 0] - expected) < 0.04
    assert found.covariance[0, 0, 0] == pytest.approx(np.var(u[0] - expected), rel=0.1)
    assert given_others(MarkerEvidence(precision[:, None, None], rng.permuted(y, axis=1)[:, None]), np.ones(n)) is None


def test_the_list_and_the_sets():
    assert is_selected(np.array([1, 1, 0.85, 0.6, 0.55]), 0.1).tolist() == [True] * 3 + [False] * 2
    assert is_selected(np.array([1.0] * 9 + [0.4]), 0.1).tolist() == [True] * 9 + [False]
    models = np.array([[1, 0, 1, 0]] * 6 + [[0, 1, 1, 1]] * 3 + [[0, 0, 0, 1]], dtype=bool)
    inclusion = Inclusion(models.mean(axis=0), models)
    assert inclusion.of_any([0, 1]) == pytest.approx(0.9) and inclusion.of_any([1, 3]) == pytest.approx(0.4)
    correlation = np.eye(4)
    correlation[0, 3] = correlation[3, 0] = 0.9
    assert [(terms.tolist(), round(chance, 9)) for terms, chance in sets_of(inclusion, correlation)] == [
        ([2], 0.9),
        ([0, 3], 1),
    ]
