"""The boosters on tables with the flaws of real ones."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize_scalar

import jmboost
from jmboost import ModelWarning, simulate
from jmboost.boosting.marginal import quadratic
from jmboost.selection.influence import Progress, bounded_sum

from ..support.flawed import ROLES, WEEK, cohort, cohort_model, flags, idle_terms_model, unassociated_model
from ..support.models import model_of, pbc_model

CLINICAL = {"survival": "age + edema + albumin + protime", "shared": "1"}


@pytest.fixture
def first_visits(pbc):
    return pbc.assign(**pbc.groupby("id")[["edema", "albumin", "protime"]].transform("first"))


def miscoded(table, column, value, subject=2):
    return table.assign(**{column: table[column].astype(float).mask(table["id"] == subject, value)})


# The stop


@pytest.mark.parametrize(("method", "baseline"), [("marginal", "weibull"), ("gradient", "constant")])
@pytest.mark.filterwarnings("ignore:The best stop")
def test_one_miscoded_value_leaves_the_other_covariates(method, baseline, first_visits):
    model = pbc_model(miscoded(first_visits, "age", 999), **CLINICAL, baseline=baseline)
    with pytest.warns(ModelWarning, match=r"'age' is dominated.* 999 \(ids 2\).*set codes such as 999 to missing"):
        result = model.fit(method=method)
    clean = pbc_model(first_visits, survival="edema + albumin + protime", shared="1", baseline=baseline).fit_ml()
    assert {"edema", "albumin"} <= set(result.selected["survival"])
    assert result.params["survival", "edema"] > 0.5 * clean.params["survival", "edema"]


def test_a_miscoded_covariate_of_the_marker_leaves_the_hazards_terms():
    sim = simulate(200, longitudinal=(0.3,), shared=(), survival=(0.6,), noise=0, lambda0=0.5, random_state=0)
    table = miscoded(sim.data, "long_1", -999)
    tuning = jmboost.JointBoost.from_formula(data=table, **sim.formulas).tune(folds=3, step=0.3)
    assert tuning.fit().params["survival", "surv_1"] == pytest.approx(0.6, abs=0.25)


def test_a_miscoded_value_of_an_unshrunk_term_leaves_the_others(first_visits):
    model = pbc_model(miscoded(first_visits, "protime", 999), **CLINICAL, re_formula="1")
    assert {"age", "edema"} <= set(model.tune(always="protime", folds=3, step=0.3).fit().selected["survival"])


@given(st.integers(0, 10**6), st.integers(2, 60), st.floats(20, 1e9), st.sampled_from([-1, 1]))
@settings(max_examples=40)
def test_one_held_out_subject_changes_the_criterion_by_a_bounded_amount(seed, n, size, sign):
    rng = np.random.default_rng(seed)
    loglike = np.vstack([np.zeros(n), rng.uniform(-0.1, 0.1, (8, n)).cumsum(axis=0)]) - 30
    course = Progress(loglike[0])
    plain, _ = bounded_sum(loglike, course, 5)
    np.testing.assert_allclose(plain, loglike.sum(axis=1), rtol=1e-12)
    loglike[1:, 0] += sign * size * np.arange(1, 9)
    whole, _ = bounded_sum(loglike, course, 5)
    assert np.abs(whole - plain).max() < 11
    first, so_far = bounded_sum(loglike[:4], course, 5)
    np.testing.assert_array_equal(np.append(first, bounded_sum(loglike[4:], so_far, 5)[0]), whole)


def test_subjects_with_hundreds_of_visits_count_in_full():
    table, test = (cohort(seed, n=30, rate=0.2, visits=300) for seed in (0, 1))
    for one in (table, test):
        one["dose"] = np.sin(40 * one["t"])
        one["y"] += one["dose"] * np.where(one["id"] % 10 == 0, 0.0, 0.3)  # a few subjects do not respond
    model = cohort_model(table, longitudinal="y ~ dose")
    with pytest.warns(UserWarning, match="upper edge"):
        tuning = model.tune(grid=[0, 10], validation=test)
    expected = [model.fit(mstop=stop).loglike(test) for stop in (0, 10)]
    assert tuning.table["loglike"].tolist() == pytest.approx(expected, abs=0.01)


# Sparse terms


def flag_of_early_deaths(table):
    deaths = table[table["event"]].drop_duplicates("id").nsmallest(12, "end")["id"]
    return table.assign(flag=table["id"].isin(deaths[-2:]).astype(int))


def test_a_rare_flag_moves_a_tenth_of_the_way_to_its_maximum():
    model = cohort_model(flag_of_early_deaths(cohort(0, alpha=0, effect=0)), "flag")
    maximum = model.fit_ml().params["survival", "flag"]
    assert maximum > 3
    assert model.fit(mstop=1).params["survival", "flag"] == pytest.approx(maximum / 10, rel=0.05)
    assert model.fit(mstop=150).params["survival", "flag"] == pytest.approx(maximum, rel=0.01)


def test_a_skewed_column_moves_a_tenth_of_the_way_too():
    table = flag_of_early_deaths(cohort(1, alpha=0, effect=0))
    table["assay"] = np.exp(table["x"]) + 60 * table["flag"]
    subjects = table.drop_duplicates("id")

    def deviance(b):  # of the exponential model, with its rate profiled out
        events, risk = subjects["event"].sum(), (subjects["end"] * np.exp(b * subjects["assay"])).sum()
        return events * np.log(risk) - b * subjects.loc[subjects["event"], "assay"].sum()

    maximum = minimize_scalar(deviance, bounds=(0, 0.5), method="bounded").x
    step = cohort_model(table, "assay", association=None).fit(mstop=1).params["survival", "assay"]
    assert step == pytest.approx(maximum / 10, rel=0.1)


@pytest.mark.parametrize("family", ["binomial", "poisson", "negativebinomial"])
def test_a_rare_flag_of_a_discrete_marker_takes_a_short_step(family):
    """For the binary marker the maximum is infinite. Newton's step is about 30."""
    options = {"longitudinal": (), "shared": (), "survival": (), "noise": 0, "intercept": -3.5, "time_effect": 0}
    sim = simulate(300, **options, lambda0=0.5, alpha=0, random_sd=0.3, family=family, random_state=0)
    sim.data["flag"] = sim.data.index.isin(sim.data.index[sim.data["y"] == 1][:2]).astype(int)
    result = model_of(sim, longitudinal="y ~ flag", re_formula="1", association=None).fit(mstop=1)
    assert 0.2 < result.params["longitudinal", "flag"] < 0.5


def test_a_row_without_curvature_leaves_the_step_of_a_flag():
    table = flag_of_early_deaths(cohort(0, alpha=0, effect=0)).assign(
        y=lambda d: 1 * (d["y"] > 0), dose=lambda d: d["x"]
    )
    table.loc[table.index[table["y"] == 0][0], "dose"] = -9999
    model = cohort_model(table, "flag", "y ~ dose", family="binomial", re_formula="1", association=None)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "There is no finite")
        assert 0.3 < model.fit(mstop=1, always="dose").params["survival", "flag"] < 0.6


@pytest.mark.parametrize("mstop", ["cv", "probing"])
def test_rare_flags_do_not_hide_age(mstop, pbc):
    table = pbc.join(flags(np.random.default_rng(0), 313, 50, 2), on="id")
    result = pbc_model(table, survival="age + each('flag*')", shared="1", baseline="weibull").fit(mstop=mstop)
    assert result.params["survival", "age"] > 0.02


def test_chance_does_not_favour_sparse_terms():
    picks = pd.Series([idle_terms_model(seed).fit(mstop=1).selected["survival"][0][:4] for seed in range(40)])
    per_term = picks.value_counts().reindex(["norm", "flag", "site"], fill_value=0) / [25, 25, 5]
    assert per_term.max() <= 1.5 * per_term["norm"]


@pytest.mark.parametrize("method", ["marginal", "gradient"])
def test_the_shadows_of_sparse_columns_do_not_end_the_probing(method):
    """A subject who dies at once, or whose follow-up is in months, gives a flag's shadow a large score."""
    table = cohort(0, rate=0.1, effect=0.7).join(flags(np.random.default_rng(0), 300, 150, 1), on="id")
    table = miscoded(table, "end", 48, subject=table.loc[~table["event"], "id"].iloc[0])
    model = cohort_model(table, "x + each('flag*')", re_formula="1")
    assert cohort_model(table, re_formula="1").fit_ml().pvalues["survival", "x"] < 1e-6
    for seed in range(6):
        assert "x" in model.fit(method=method, mstop="probing", random_state=seed).selected["survival"]


# Events that bunch


@pytest.mark.parametrize("options", [{}, {"knots": [0.003, 0.006, 0.01, 0.015]}, {"strata": "arm"}])
@pytest.mark.parametrize("seed", range(2))
def test_a_spline_baseline_follows_an_acute_first_week(seed, options):
    table = cohort(seed, rate=0.03, first_week=30).eval("arm = id % 2")
    model = cohort_model(table, baseline="spline", **options)
    right = cohort_model(table, baseline="piecewise", knots=[WEEK]).fit_ml()
    exact, boosted = model.fit_ml(), model.fit(mstop=60)
    assert exact.converged
    for result in (exact, boosted):
        assert abs(result.params["survival", "x"] - right.params["survival", "x"]) < 0.5 * right.bse["survival", "x"]
    assert exact.resid_martingale.sum() == pytest.approx(0, abs=0.05)


def test_a_bunched_baseline_has_the_true_hazard_and_survives_a_file(tmp_path):
    table = cohort(0, n=1500, rate=0.1, first_week=30, visits=3)
    result = cohort_model(table, baseline="spline").fit_ml()
    result.save(tmp_path / "model.jmb")
    loaded = jmboost.load(tmp_path / "model.jmb")
    np.testing.assert_allclose(np.log(loaded.baseline_hazard([WEEK / 3, 1, 2])), np.log([30, 0.1, 0.1]), atol=0.35)
    assert loaded.loglike(table) == pytest.approx(result.llf, abs=0.01)


@pytest.mark.parametrize("causes", [1, 2])
def test_a_cause_with_no_event_after_the_first_week(causes):
    table = cohort(0, rate=0.1, first_week=15).eval("early = event & (end < @WEEK)")
    events = dict(list({"early": "early", "late": "event & ~early"}.items())[:causes])
    model, right = (
        jmboost.JointBoost.from_formula("y ~ 1", "x", data=table, **{**ROLES, "event": events}, baseline=baseline)
        for baseline in ("spline", "weibull")
    )
    exact, boosted, rough = model.fit_ml(), model.fit(mstop=100), right.fit_ml()
    assert exact.converged
    for part in (f"survival[{cause}]" for cause in events):
        assert boosted.params[part, "x"] == pytest.approx(exact.params[part, "x"], abs=0.02)
        assert abs(exact.params[part, "x"] - rough.params[part, "x"]) < rough.bse[part, "x"]


@pytest.mark.parametrize("day", [1, 500])
def test_nearly_all_events_on_one_day(day):
    table = cohort(0, rate=0.06)
    is_moved = table["id"].isin(table.loc[table["event"], "id"].unique()[4:])
    table = table.assign(end=table["end"].mask(is_moved, day / 365)).query("t <= end")
    model = cohort_model(table, baseline="spline")
    exact, boosted = model.fit_ml(), model.fit(mstop=60)
    assert exact.converged and exact.params["survival", "x"] == pytest.approx(0.5, abs=0.25)
    assert boosted.params["survival", "x"] == pytest.approx(exact.params["survival", "x"], abs=0.03)


def test_a_path_whose_steps_are_all_cut_short_says_so(monkeypatch):
    monkeypatch.setattr(quadratic, "step_limit", lambda step: 0.001)
    with pytest.warns(UserWarning, match="Boosting has stalled.*after iteration 29"):
        cohort_model(cohort(0)).fit(mstop=1000)


# The bound's bias


@pytest.mark.parametrize("survival", ["x", "1"])
def test_a_strong_association_reaches_the_exact_estimate(survival):
    model = cohort_model(cohort(0, n=600, alpha=2, rate=0.05, noise=1, visits=4), survival)
    exact = model.fit_ml()
    assert ((model.fit(mstop=100, step=0.3).params - exact.params).abs() < 0.2 * exact.bse).all()


def test_so_does_that_of_a_binary_marker():
    options = {"longitudinal": (), "shared": (), "survival": (0.5,), "noise": 0, "intercept": 0, "time_effect": 0.5}
    sim = simulate(600, **options, alpha=1, lambda0=0.4, random_sd=(3, 0.01), family="binomial", random_state=0)
    model = model_of(sim, re_formula="1")
    exact = model.fit_ml()
    assert ((model.fit(mstop=60, step=0.5).params - exact.params).abs() < 0.2 * exact.bse).all()


# Candidates


def test_allocation_does_not_invent_an_association():
    refits = [unassociated_model(seed).fit(mstop="probing", step=0.5).refit() for seed in range(10)]
    assert sum(refit.pvalues["association", "value"] < 0.05 for refit in refits) <= 1
    assert np.mean([len(refit.selected["shared"]) for refit in refits]) > 12


def test_a_candidates_votes_are_pooled(first_visits):
    model = pbc_model(first_visits, survival="1", shared="1", candidates="age + sex + trt + protime", re_formula="1")
    stable = model.stability_selection(q=2, cutoff=0.9, pairs=4, step=0.3)
    votes = stable.frequencies.xs("protime", level="term")
    assert votes.max() >= 0.9 and votes.max() == votes.sum()
    assert [part for part, terms in stable.selected.items() if "protime" in terms] == [votes.idxmax()]
    assert stable.pfer == pytest.approx(2**2 / (0.8 * 4))


# refit()


@pytest.mark.parametrize("survival", ["late + C(band)", "C(band) + late"])
def test_refit_drops_a_dummy_that_repeats_its_factor(survival):
    table = cohort(0, effect=1).assign(
        band=lambda d: np.digitize(d["x"], [-0.5, 0.5]), late=lambda d: 1 * (d.band == 2)
    )
    boosted = cohort_model(table, survival).fit(mstop=40, step=0.5)
    assert len(boosted.selected["survival"]) == 2
    with pytest.warns(UserWarning, match="Left out 1 aliased.*'survival: late'"):
        refit = boosted.refit()
    pd.testing.assert_series_equal(refit.params, cohort_model(table, "C(band)").fit_ml().params, atol=1e-4)
    assert refit.selected["survival"] == ["C(band)"] and "C(band)" in str(refit.summary())
    with pytest.raises(ValueError, match="collinear"):
        cohort_model(table, survival).fit_ml()


def test_refit_keeps_the_term_that_was_forced_in():
    table = cohort(0, effect=1).assign(
        band=lambda d: np.digitize(d["x"], [-0.5, 0.5]), late=lambda d: 1 * (d.band == 2)
    )
    with pytest.warns(UserWarning, match=r"Left out 1 aliased.*C\(band\)\[T.2\]"):
        refit = cohort_model(table, "C(band) + late").fit(mstop=10, step=0.5, always="late").refit()
    assert refit.llf == pytest.approx(cohort_model(table, "C(band)").fit_ml().llf, abs=1e-3)


def test_a_covariate_that_is_constant_within_strata_is_never_selected():
    table = cohort(0).eval("centre = id % 4").eval("size = 1.5 * centre ** 2")
    result = cohort_model(table, "x + size", strata="centre", baseline="weibull").fit(mstop=100, step=0.5)
    assert result.selected["survival"] == ["x"]


def test_the_refit_of_the_papers_booster_keeps_the_time_effect():
    model = cohort_model(cohort(0))
    boosted = model.fit(method="gradient", mstop=(0, 5, 5))
    assert boosted.selected["shared"] == []
    pd.testing.assert_series_equal(boosted.refit().params, model.fit_ml().params)


# The warning


def warnings_of(model):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model.fit_ml()
    return [str(one.message) for one in caught if "is dominated" in str(one.message)]


@pytest.mark.parametrize(
    ("column", "value", "formulas"),
    [
        ("age", -999, {"survival": "1", "shared": "age"}),
        ("age", 999, {"survival": "ns(age, df=2)"}),
        ("age", 999, {"survival": "ns(age, df=3)"}),
        ("age", 999, {"survival": "age:trt"}),
        ("trt", 9, {"survival": "trt", "shared": "1"}),
        ("age", 999, {"survival": "ps(age, df=4)"}),
        ("age", 999, {"survival": "1", "shared": "year + age:year"}),
        ("trt", 99, {"survival": "trt", "shared": "1", "association": "value + value:trt"}),
        ("albumin", 35, {"longitudinal": "np.log(bili) ~ albumin"}),
        ("age", 1e-12, {"survival": "np.log(age)"}),
    ],
)
def test_a_dominating_value_is_named_in_any_role(column, value, formulas, pbc):
    (message,) = warnings_of(pbc_model(miscoded(pbc, column, value, subject=7), re_formula="1", **formulas))
    assert column in message and "(ids 7)" in message


@pytest.mark.parametrize(("column", "code", "count"), [("age", 999, 40), ("edema", 99, 8)])
def test_a_code_that_many_subjects_have_is_named(column, code, count, first_visits):
    table = first_visits.assign(**{column: first_visits[column].mask(first_visits["id"] <= count, code)})
    (message,) = warnings_of(pbc_model(table, survival=column, re_formula="1"))
    assert f"{column!r} is dominated by the extreme values of {count} of 312" in message


def test_a_miscoded_event_time_is_named(pbc):
    with pytest.warns(ModelWarning, match=r"'years' lies far beyond.* 999 \(ids 2\); the others end by 14.3"):
        pbc_model(miscoded(pbc, "years", 999), re_formula="1").fit(mstop=1)


@pytest.mark.parametrize("family", ["poisson", "negativebinomial"])
def test_a_miscoded_count_is_named(family):
    table = cohort(0, n=100).assign(y=lambda d: np.random.default_rng(0).poisson(np.exp(0.5 * d["y"])))
    table.loc[table.index[table["id"] == 7][0], "y"] = 999
    with pytest.warns(ModelWarning, match=r"gross outliers, in 1 of .* 999 at 't' = 0 \(ids 7\)"):
        cohort_model(table, family=family, re_formula="1").fit(mstop=1)


def test_ordinary_columns_and_tamed_ones_do_not_warn(first_visits):
    table = miscoded(first_visits, "age", 999).join(flags(np.random.default_rng(0), 313, 1, 1), on="id")
    survival = "I(age > 60) + edema + bs(protime, df=5) + poly(albumin, 3) + flag0"
    assert not warnings_of(pbc_model(table, longitudinal="np.log(bili) ~ ast", survival=survival, re_formula="1"))


def test_the_saved_note_names_no_subject(pbc):
    summary = str(pbc_model(miscoded(pbc, "age", 1234), re_formula="1").fit_ml().summary())
    assert "is dominated" in summary and "1234" not in summary and "ids" not in summary
