"""What maximum likelihood refuses, and how it names a failure."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, logsumexp
from scipy.stats import multivariate_normal
from statsmodels.tools.numdiff import approx_hess3

from jmboost import JointBoost, simulate

from ..support.cohort import COLUMNS, draw_cohort
from ..support.models import model_of, pbc_model


def fails_with(model, message):
    with pytest.warns(UserWarning, match=f"did not converge.*{message}"):
        result = model.fit_ml()
    assert not result.converged and np.isfinite(result.params).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"alpha": [0.1] * 51}, "102 random effects, and the limit of maximum likelihood is 100"),
        ({"alpha": [0.1] * 7, "family": "poisson"}, "14 random effects of markers that are not normal"),
    ],
)
def test_too_many_random_effects_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        model_of(simulate(60, noise=0, random_state=0, **options)).fit_ml()


def test_copies_of_a_marker_are_refused(pbc):
    data = pbc.assign(grams=(10 * pbc["albumin"] + 1).where(pbc["chol"].notna()))
    with pytest.raises(ValueError, match="'albumin' and 'grams' are copies"):
        pbc_model(data, longitudinal="albumin + protime + grams ~ 1").fit_ml()


def test_a_covariate_that_repeats_the_strata_is_named(pbc):
    with pytest.raises(ValueError, match=r"collinear.*log_rate\[sex=m\].*survival: male"):
        pbc_model(pbc.assign(male=pbc["sex"] == "m"), survival="male", strata="sex").fit_ml()


def test_collinear_modifiers_of_an_association_are_named(pbc):
    model = pbc_model(pbc.assign(placebo=1 - pbc["trt"]), association="value + value:trt + value:placebo + slope")
    with pytest.raises(ValueError, match=r"collinear: 'association: value', .*value:trt.*value:placebo'\."):
        model.fit_ml()


def test_a_marker_without_noise_is_named(pbc):
    data = pbc.assign(line=pbc["age"] + pbc["year"] * np.sin(pbc["id"])).query("id <= 80")
    fails_with(pbc_model(data, longitudinal="albumin + line ~ 1", survival="1"), "fit the marker 'line' exactly")


def test_a_binary_marker_that_never_changes_is_named(pbc):
    data = pbc.assign(old=pbc["age"] > 50).query("id <= 80")
    model = pbc_model(data, longitudinal="old ~ 1", survival="1", family="binomial", re_formula="1")
    fails_with(model, "'old' never changes within a subject")


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_a_separated_marker_is_named(pbc, family):
    data = pbc.assign(sign=pbc["hepato"].fillna(0) * (pbc["sex"] == "f")).query("id <= 120")
    model = pbc_model(data, longitudinal="sign ~ sex", survival="1", family=family, re_formula="1")
    fails_with(model, r"longitudinal: sex\[T.m\].*separation")


@pytest.fixture(scope="module")
def cohort():
    return draw_cohort(200, 0, rate=0.2)


def stratified(visits, rows, **options):
    with pytest.warns(UserWarning, match="with no events"):
        return JointBoost.from_formula(
            "y ~ 1", "x", "t", data=visits, survival_data=rows, strata="centre", **COLUMNS, **options
        )


@pytest.mark.parametrize(
    ("centre", "baseline"), [("a", "constant"), ("b", "weibull"), ("c", "piecewise"), ("a", "spline")]
)
def test_a_stratum_without_events_is_named(cohort, centre, baseline):
    visits, rows = cohort
    rows = rows.assign(event=rows["event"] * (rows["centre"] != centre))
    fails_with(stratified(visits, rows, baseline=baseline), f"a stratum with no events: 'baseline: centre={centre}'")


def test_a_piece_in_which_a_stratum_is_not_at_risk_is_named(cohort):
    visits, rows = cohort
    rows = rows.assign(start=1.0 * (rows["centre"] == "b")).query("start < stop")
    model = stratified(visits[visits["id"].isin(rows["id"])], rows, baseline="piecewise", knots=[1])
    fails_with(model, r"a piece with no events: 'baseline: log_rate\[1\]\[centre=b\], from 0 to 1'")


def test_a_singular_covariance_is_an_ordinary_result(pbc):
    noise = np.random.default_rng(0).normal(size=len(pbc))
    data = pbc.assign(twin=np.log(pbc["bili"]).groupby(pbc["id"]).transform("mean") + 3 * noise)
    association = {"twin": None}
    result = pbc_model(
        data, longitudinal={"bili": "np.log(bili) ~ 1", "twin": "twin ~ 1"}, association=association
    ).fit_ml()
    assert result.converged and np.isfinite(result.bse).all()
    assert np.linalg.eigvalsh(result.cov_re)[0] < 1e-6


def test_the_result_does_not_depend_on_the_number_of_threads(capsys):
    visits, rows = draw_cohort(3000, 0)
    model = JointBoost.from_formula("y ~ 1", "x", "t", data=visits, survival_data=rows, **COLUMNS)
    alone = model.fit_ml(progress=False)
    assert not capsys.readouterr().err
    shared = model.fit_ml(n_jobs=2, progress=True)
    assert "maximum likelihood" in capsys.readouterr().err
    pd.testing.assert_series_equal(alone.params, shared.params, check_exact=True)
    pd.testing.assert_series_equal(alone.bse, shared.bse, check_exact=True)


def test_a_large_intercept_that_balances_a_covariate_is_no_runaway(pbc):
    data = pbc.query("id <= 150").assign(score=20 * np.log(pbc["bili"]).groupby(pbc["id"]).transform("first"))
    data["score"] += data["age"]
    options = {"survival": "1", "shared": "year + score", "association": "value + value:sex"}
    near, far = (pbc_model(data.assign(score=data["score"] + shift), **options).fit_ml() for shift in (0, 5000))
    assert far.converged and far.params["baseline", "log_rate"] < -150
    assert far.llf == pytest.approx(near.llf, abs=0.01)


def test_markers_that_repeat_each_other_on_rows_of_their_own_are_refused(pbc):
    rows = pd.concat([pbc.drop(columns="albumin"), pbc.drop(columns="bili").assign(copy=17.1 * pbc["bili"])])
    with pytest.raises(ValueError, match="'bili' and 'copy' are copies"):
        pbc_model(rows, longitudinal="bili + copy ~ 1").fit_ml()


def test_a_trend_that_stands_in_for_the_baseline_points_to_the_spline():
    """All subjects share one course, so only the baseline's shape speaks of an association."""
    rng, n = np.random.default_rng(0), 200
    end = np.exp(rng.normal(-1, 0.5, n))
    table = pd.DataFrame({"id": np.repeat(np.arange(n), 2), "end": np.repeat(end, 2), "event": 1})
    table["t"] = table["end"] * np.tile([0, 0.5], n)
    table["y"] = np.repeat(rng.normal(size=n), 2) * np.tile([1, -1], n)
    table["y"] -= table["t"] * np.polyfit(table["t"], table["y"], 1)[0]
    roles = {"data": table, "id": "id", "time": "t", "event_time": "end", "event": "event", "re_formula": "1"}
    fails_with(JointBoost.from_formula("y ~ 1", **roles, baseline="weibull"), "'association: value'.*baseline='spline'")


def test_a_marker_that_is_measured_once_is_named_when_the_fit_fails(pbc):
    """The subject with repeats says that nearly all variance is error, and the rest becomes a frailty."""
    noise = np.random.default_rng(0).normal(size=len(pbc)) * np.where(pbc["id"] == 32, 2, 1)
    once = pbc.assign(assay=np.where((pbc["year"] == 0) | (pbc["id"] == 32), noise, np.nan))
    model = pbc_model(
        once.query("id <= 150").dropna(subset="assay"),
        longitudinal="assay ~ 1",
        shared="1",
        time_effect=False,
        re_formula="1",
    )
    fails_with(model, "Fewer than 10 subjects have repeated values of 'assay'")


def test_long_runs_of_binary_values_have_the_right_standard_error():
    """The slope's standard error is compared with the curvature of a likelihood on a dense grid."""
    rng, n, t = np.random.default_rng(0), 40, 20 * np.linspace(0, 1, 130) ** 2
    level, slope = rng.normal(-3, 1.5, (n, 1)), rng.normal(-0.4, 1.2, (n, 1))
    y = rng.random((n, len(t))) < expit(level + slope * t)
    table = pd.DataFrame({"id": np.repeat(np.arange(n), len(t)), "t": np.tile(t, n), "y": y.ravel(), "end": 21.0})
    roles = {"id": "id", "time": "t", "event_time": "end", "event": "id % 2 == 0", "association": None}
    result = JointBoost.from_formula("y ~ 1", data=table, family="binomial", **roles).fit_ml()

    grid = np.stack(np.meshgrid(np.linspace(-10, 4, 57), np.linspace(-6, 5, 551)), axis=-1).reshape(-1, 2)
    eta = grid[:, :1] + grid[:, 1:] * t
    log_density = y @ eta.T - np.logaddexp(0, eta).sum(axis=1)

    def loglike(parameters):
        root = np.array([[parameters[2], 0], parameters[3:]])
        return logsumexp(log_density + multivariate_normal(parameters[:2], root @ root.T).logpdf(grid), axis=1).sum()

    estimate = np.append(result.params.iloc[:2], np.linalg.cholesky(result.cov_re)[np.tril_indices(2)])
    errors = np.sqrt(np.linalg.inv(-approx_hess3(estimate, loglike, 1e-3)).diagonal()[:2])
    np.testing.assert_allclose(result.bse.iloc[:2], errors, rtol=0.04)
