"""Sampling weights, clusters, the sandwich and diagonal covariances."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from statsmodels.api import GLM, families
from statsmodels.regression.mixed_linear_model import MixedLM, MixedLMParams

import jmboost
from jmboost.likelihood.clusters import resampling_units
from jmboost.selection.folds import balanced_folds

from ..support.flawed import cohort, cohort_model
from ..support.models import CAUSES, assert_same, pbc_model

TWO = {"bili": "np.log(bili) ~ ast", "albumin": "albumin ~ age"}
MODELS = {
    "one marker": {"longitudinal": "np.log(bili) ~ albumin + C(stage)", "baseline": "weibull"},
    "causes": {"event": CAUSES, "survival": "age", "association": "value + slope"},
    "correlated": {"longitudinal": TWO},
    "independent": {"longitudinal": TWO, "re_structure": "independent"},
    "diagonal": {"longitudinal": TWO, "re_structure": "diagonal"},
    "binary": {"longitudinal": ["hepato ~ age", "albumin ~ 1"], "family": {"hepato": "binomial"}, "re_formula": "1"},
    "counts": {"longitudinal": "count ~ 1", "family": "negativebinomial", "re_formula": "1"},
    "entry": {"entry": "start", "entry_correction": True, "re_formula": "1"},
}


@pytest.fixture
def rows(pbc):
    table = pbc.query("id <= 150").dropna(subset="hepato")
    start = (table["id"] % 4) * 0.3 * np.minimum(table["years"], 3)
    return table.assign(w=1 + table["id"] % 3, count=table["ast"].round(), start=start, patient=table["id"])


def copies(rows, counts):
    """Each subject as many times as it counts, under new ids."""
    return pd.concat(rows[counts > k].assign(id=rows["id"] + 1000 * k) for k in range(int(np.max(counts))))


def assert_close(a, b, errors, within=2e-3):
    assert a.index.equals(b.index) and ((a - b).abs() <= within * errors).all()


@pytest.mark.parametrize("name", MODELS)
def test_whole_weights_equal_copied_subjects(name, rows):
    weighted, copied = pbc_model(rows, weights="w", **MODELS[name]), pbc_model(copies(rows, rows["w"]), **MODELS[name])
    result, expected = weighted.fit_ml(cov_type="nonrobust"), copied.fit_ml()
    assert_close(result.params, expected.params, expected.bse, 0.01)
    assert_close(result.bse, expected.bse, expected.bse, 0.005)
    assert result.llf == pytest.approx(expected.llf, abs=0.005)
    np.testing.assert_allclose(result.variance_components(), expected.variance_components(), rtol=0.01, atol=1e-4)

    by_patient = pbc_model(copies(rows, rows["w"]), cluster="patient", **MODELS[name]).fit_ml()
    assert_close(result.refit(cov_type="robust").bse, by_patient.bse, by_patient.bse, 0.005)


@pytest.mark.parametrize("name", MODELS)
def test_so_they_do_in_the_booster(name, rows):
    weighted, copied = pbc_model(rows, weights="w", **MODELS[name]), pbc_model(copies(rows, rows["w"]), **MODELS[name])
    result, expected = weighted.fit(mstop=8), copied.fit(mstop=8)
    assert result.selected == expected.selected
    np.testing.assert_allclose(result.params, expected.params, rtol=0.02, atol=2e-3)


@pytest.mark.parametrize("baseline", ["weibull", "spline"])
def test_the_unit_of_the_weights_does_not_matter(baseline, rows):
    first, second = (pbc_model(rows.eval(f"w = {unit} * w"), weights="w", baseline=baseline) for unit in (1e-3, 500))
    assert_same(first.fit_ml().params, second.fit_ml().params, 1e-6)
    assert_same(first.fit_ml().bse, second.fit_ml().bse, 1e-6)
    assert_same(first.fit(mstop="probing").params, second.fit(mstop="probing").params, 1e-6)


def test_the_held_out_likelihood_is_weighted(rows):
    training, test = rows.query("id <= 100"), rows.query("id > 100")
    weighted = pbc_model(training, weights="w").tune(grid=[0, 5, 900], step=0.5, validation=test).table
    copied = pbc_model(copies(training, training["w"])).tune(
        grid=[0, 5, 900], step=0.5, validation=copies(test, test["w"])
    )
    np.testing.assert_allclose(weighted, copied.table, atol=0.05)


def test_the_sandwich_is_that_of_a_poisson_regression():
    """Without an association, a constant hazard is a Poisson model of the events."""
    table = cohort(0).eval("centre = id % 25").eval("w = 1 + (id % 7) / 2")
    subjects = table.drop_duplicates("id")
    x = np.column_stack([subjects["x"], np.ones(len(subjects))])
    event, end, w = subjects[["event", "end", "w"]].to_numpy(dtype=float).T
    poisson = GLM(event, x, families.Poisson(), exposure=end, var_weights=w)
    expected = poisson.fit()
    scores = pd.DataFrame(poisson.score_obs(expected.params)).groupby(subjects["centre"].to_numpy()).sum()
    result = cohort_model(table, association=None, weights="w", cluster="centre").fit_ml()
    np.testing.assert_allclose(result.params.iloc[-2:], expected.params, rtol=1e-4)
    errors = np.linalg.norm(scores.to_numpy() @ expected.cov_params(), axis=0)
    np.testing.assert_allclose(result.bse.iloc[-2:], errors, rtol=2e-3)
    assert "robust" in str(result.summary()) and "AIC" not in str(result.summary())


def test_the_sandwich_nets_the_entry_correction_before_squaring(rows):
    """Against the subjects' scores by finite differences of their log-likelihoods."""
    model = pbc_model(rows, **MODELS["entry"])
    plain, robust = model.fit_ml(), model.fit_ml(cov_type="robust")
    fit, scores = plain._fit, []
    for direction in 1e-3 * fit.maximum.cov_root:
        above, below = (type(plain)(replace(fit, theta=fit.theta + s * direction), None) for s in (1, -1))
        scores.append((above.loglike(rows, per_subject=True) - below.loglike(rows, per_subject=True)) / 2e-3)
    root = np.transpose(scores) @ fit.maximum.cov_root[:, fit.reported]
    np.testing.assert_allclose(robust.bse, np.linalg.norm(root, axis=0), rtol=0.01)


def test_a_variance_of_zero_gets_no_limits_from_the_sandwich():
    table = cohort(0, n=100, visits=4)
    noise = np.random.default_rng(0).normal(size=len(table))
    table["y"] = noise - 0.5 * pd.Series(noise).groupby(table["id"]).transform("mean")
    result = cohort_model(table, re_formula="1", association=None).fit_ml(cov_type="robust")
    with pytest.warns(UserWarning, match=r"boundary.*sd\(Intercept\)"):
        assert np.isnan(result.variance_components().loc["sd(Intercept)", "upper"])


def test_folds_and_resamples_keep_a_cluster_together(rows):
    cluster, event = np.arange(300) % 23, np.random.default_rng(0).random((1, 300)) < 0.3
    for training, held_out in balanced_folds(1.0 * event, 5, np.random.default_rng(0), cluster):
        assert not set(cluster[training]) & set(cluster[held_out]) and len(training) + len(held_out) == 300

    options = {"survival": "age", "shared": "year", "re_formula": "1"}
    model = pbc_model(copies(rows, pd.Series(6, rows.index)), cluster="patient", **options)
    result = model.fit_ml()
    assert (result.bootstrap(15).bse / result.bse).median() == pytest.approx(1, abs=0.3)  # 0.41 for single subjects
    with pytest.raises(ValueError, match=r"more folds \(151\) than clusters \(150\)"):
        model.tune(folds=151)


@pytest.mark.parametrize("options", [{"weights": "w"}, {"cluster": "patient"}])
def test_the_papers_booster_refuses_them(options, rows):
    with pytest.raises(ValueError, match=f"{next(iter(options))}="):
        pbc_model(rows, **options).fit(method="gradient", mstop=1)


def test_an_unknown_cov_type_is_refused(rows):
    with pytest.raises(ValueError, match="cov_type must be.*'robust'"):
        pbc_model(rows).fit_ml(cov_type="HC0")


def test_a_diagonal_covariance_is_that_of_a_mixed_model():
    table = cohort(0, alpha=0)
    result = cohort_model(table, association=None, re_structure="diagonal").fit_ml()
    free = MixedLMParams.from_components(np.ones(2), np.eye(2))
    expected = MixedLM.from_formula("y ~ t", table, re_formula="t", groups="id").fit(reml=False, free=free)
    np.testing.assert_allclose(result.cov_re, expected.cov_re, rtol=2e-3)
    np.testing.assert_allclose(result.params.iloc[:2], expected.fe_params, rtol=1e-3)
    assert list(result.variance_components().index) == ["sd(Intercept)", "sd(t)", "sd(residual)"]
    assert result.df_model == cohort_model(table, association=None).fit_ml().df_model - 1


def test_a_file_keeps_weights_clusters_and_the_diagonal(rows, tmp_path):
    options = {"weights": "w", "cluster": "site", "re_structure": "diagonal", "longitudinal": TWO}
    boosted = pbc_model(rows.eval("site = id % 30"), **options).fit(mstop=20)
    result = boosted.refit()
    for fit, name in ((boosted, "boosted.jmb"), (result, "refit.jmb")):
        fit.save(tmp_path / name, include_data=True)
    assert_same(jmboost.load(tmp_path / "boosted.jmb").refit().bse, result.bse)
    loaded = jmboost.load(tmp_path / "refit.jmb")
    assert str(loaded.summary()) == str(result.summary())
    assert_same(loaded.bootstrap(2).bse, result.bootstrap(2).bse)
    assert np.count_nonzero(loaded.cov_re) == 4 and np.count_nonzero(boosted.cov_re) == 4
    patient = rows.query("id == 2").drop(columns="w")
    pd.testing.assert_frame_equal(loaded.predict_survival(patient, 8, 3), result.predict_survival(patient, 8, 3))


def one_level_study(rng, n, log_rate, **columns):
    """A marker with a random intercept b, and the hazard exp(log_rate + b / 2) for five years."""
    b = rng.normal(size=n)
    time = rng.exponential(np.exp(-log_rate - b / 2))
    subjects = pd.DataFrame({"id": range(n), "b": b, "years": np.minimum(time, 5), "died": time < 5, **columns})
    visits = subjects.merge(pd.DataFrame({"year": [0, 1, 2]}), how="cross").query("year < years")
    return visits.assign(y=visits["b"] + 0.5 * rng.normal(size=len(visits)))


def one_level_model(data, survival, longitudinal="y ~ 1", **options):
    roles = {"id": "id", "time": "year", "event_time": "years", "event": "died", "re_formula": "1"}
    return jmboost.JointBoost.from_formula(longitudinal, survival, "year", data=data, **roles, **options)


@pytest.fixture(scope="module")
def centres():
    rng = np.random.default_rng(1)
    centre, x = np.arange(600) % 20, rng.normal(size=600)
    return one_level_study(rng, 600, np.linspace(-3, 0, 20)[centre] + 0.4 * x, centre=centre, x=x)


def test_clusters_that_are_strata_are_not_held_out_whole(centres):
    both = one_level_model(centres, "x", strata="centre", cluster="centre")
    expected = both.fit_ml().params["survival", "x"]
    assert both.fit().params["survival", "x"] == pytest.approx(expected, rel=0.25)
    strata_alone = one_level_model(centres, "x", strata="centre").cross_validate(0.5, 4, method="ml")
    np.testing.assert_allclose(both.cross_validate(0.5, 4, method="ml"), strata_alone, atol=0.01)
    assert both.fit_ml().bootstrap(10).bse["survival", "x"] > 0


def test_only_a_cluster_with_a_coefficient_to_itself_is_split(centres):
    flagged = centres.assign(flag=centres["centre"] != 3, rare=centres["id"] == 5)
    data = one_level_model(flagged, "x + flag + rare", cluster="centre")._design.standardised
    assert sorted(np.bincount(resampling_units(data))) == [1] * 30 + [30] * 19


@pytest.fixture(scope="module")
def alike():
    """Independent subjects in 20 centres, of which centre 3 is a region by itself, and the reference."""
    rng = np.random.default_rng(2)
    study = one_level_study(rng, 600, -1.5, centre=np.arange(600) % 20, x=rng.normal(size=600))
    flag = 1 * (study["centre"] == 3)
    return study.assign(flag=flag, w=1 + 7 * flag, region=np.where(flag, "a", np.where(study["centre"] < 10, "b", "c")))


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("term", ["flag", "C(centre)", "x:flag", "year:flag", "region"])
def test_a_term_of_one_cluster_gets_the_error_of_independent_subjects(term, weights, alike):
    with pytest.warns(jmboost.ModelWarning, match="rest on a single cluster"):
        clustered = one_level_model(alike, term, cluster="centre", weights=weights).fit_ml()
    independent = one_level_model(alike, term, weights=weights).fit_ml(cov_type="robust")
    np.testing.assert_allclose(clustered.bse["survival"], independent.bse["survival"], rtol=0.1)


@pytest.mark.parametrize("term", ["year:flag", "region"])
def test_a_cluster_with_a_term_in_time_or_the_reference_level_is_split(term, alike):
    data = one_level_model(alike, term, cluster="centre")._design.standardised
    assert sorted(np.bincount(resampling_units(data))) == [1] * 30 + [30] * 19


def test_a_marker_of_one_cluster_gets_the_errors_of_independent_subjects(alike):
    z = alike["x"] + np.random.default_rng(3).normal(size=len(alike))
    options = {"longitudinal": ["y ~ 1", "z ~ 1"], "association": {"z": None}}
    data = alike.assign(z=z.where(alike["flag"] == 1))
    with pytest.warns(jmboost.ModelWarning, match="rest on a single cluster"):
        clustered = one_level_model(data, "1", cluster="centre", **options).fit_ml()
    independent = one_level_model(data, "1", **options).fit_ml(cov_type="robust")
    for part in ("longitudinal[z]", "shared[z]"):
        np.testing.assert_allclose(clustered.bse[part], independent.bse[part], rtol=0.1)


def test_a_joint_test_of_many_coefficients_warns_of_few_clusters(centres):
    result = one_level_model(centres.assign(f=centres["id"] // 20 % 8), "C(f)", cluster="centre").fit_ml()
    with pytest.warns(jmboost.ModelWarning, match="20 clusters are too few for a joint test of 7"):
        result.wald_test_terms()
    assert "overdispersion are not tested" in " ".join(str(result.summary()).split())


def test_a_case_cohort_sample_keeps_the_curve_of_a_penalised_spline():
    rng = np.random.default_rng(0)
    x, in_subcohort = rng.uniform(-1.7, 1.7, 20_000), rng.random(20_000) < 0.03
    study = one_level_study(rng, 20_000, -6.3 + 0.5 * x**2, x=x, w=in_subcohort / 0.03)
    result = one_level_model(study.assign(w=study["w"].mask(study["died"], 1)), "ps(x)", weights="w").fit_ml()
    left, middle, right = result.effect("x", values=[-1.5, 0, 1.5])["effect"]
    assert (left + right) / 2 - middle == pytest.approx(0.5 * 1.5**2, abs=0.4)


def test_one_heavy_weight_is_named(rows):
    with pytest.warns(jmboost.ModelWarning, match=r"150 subjects count as 1\.\d.*ids 7\)"):
        pbc_model(rows.assign(w=rows["w"].mask(rows["id"] == 7, 1000)), weights="w")


def test_the_summary_says_which_event_a_term_reaches(rows):
    events = {"transplant": "status == 1", "death": "status == 2"}
    result = pbc_model(rows, event=events, survival={"transplant": "age", "death": "I(age > 60)"}).fit_ml()
    assert "directly: age[transplant], I(age > 60)[death]." in str(result.summary())
