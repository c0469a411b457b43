"""Each model check fires on its fault, is silent without it, and gives a remedy that works."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.stats import chi2

import jmboost
from jmboost import JointBoost, ModelWarning, simulate
from jmboost.fitting.checks.baseline import Regression, shape_test
from jmboost.fitting.checks.facts import Hazard

from ..support.doubtful import common_trend, falling_hazard, marker_model, marker_study, model_for
from ..support.models import CAUSES, aids_model, pbc_model
from ..support.truth import COLUMNS, SCENARIOS, draw

pytestmark = pytest.mark.filterwarnings("error::jmboost.ModelWarning")


def warned(call):
    """The result of a call that must give exactly one ModelWarning, and its text."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ModelWarning)
        result = call()
    (warning,) = caught
    text = str(warning.message)
    assert warning.category is ModelWarning and "jmboost/fitting" not in warning.filename
    assert len(text) < 600 and "np.float" not in text and "np.int" not in text
    return result, text


def notes(result):
    return " ".join(str(result.summary()).split())


def test_a_default_baseline_that_does_not_fit_warns_and_a_chosen_one_is_noted():
    result, text = warned(aids_model().fit_ml)
    assert issubclass(ModelWarning, UserWarning)
    assert "constant baseline does not fit" in text and text in notes(result)
    chosen = aids_model(baseline="constant").fit_ml()
    assert "constant baseline does not fit" in notes(chosen) and chosen.params.equals(result.params)
    weibull = aids_model(baseline="weibull").fit_ml()
    assert "does not fit" not in notes(weibull) and weibull.llf - result.llf == pytest.approx(5.6, abs=0.1)


def test_only_the_cause_whose_baseline_is_wrong_is_named():
    hazards = [lambda x, t, value, *_: -2.5 + 0.4 * value, lambda x, t, *_: -2.0 - 0.6 * np.log(t)]
    causes = {"invariant": "status == 1", "early": "status == 2"}
    model = JointBoost.from_formula("y ~ 1", "x2", "x1 + t", data=draw(400, 0, hazards), event=causes, **COLUMNS)
    assert "of 'early'" in warned(model.fit_ml)[1]


@pytest.mark.parametrize("seed", range(3))
def test_an_overfitted_hazard_does_not_accuse_its_baseline(seed):
    sim = simulate(200, noise=100, random_sd=1, random_state=seed)
    options = sim.formulas | {"longitudinal": "y ~ long_1 + long_2", "shared": "time + shared_1 + shared_2"}
    result = JointBoost.from_formula(data=sim.data, **options).fit(mstop=60, step=0.5)
    assert len(result.selected["survival"]) > 10 and result._fit.notes == ()


def test_the_score_test_is_that_of_a_poisson_regression():
    """With one node per subject and an intercept alone, the trend's statistic has a closed form."""
    rng = np.random.default_rng(0)
    times = rng.uniform(0.1, 3, 2000)
    event = (rng.uniform(size=2000) < 0.1 * times**0.5).astype(float)
    expected, ones = np.full(2000, event.mean()), np.ones((1, 2000))
    hazard = Hazard("", "constant", times, event > 0, expected, ones)
    test = shape_test(Regression.of(hazard))
    shape = np.log(times / np.sort(times[event > 0])[int(event.sum()) // 2] + 0.02)
    statistic = (shape @ (event - event.mean())) ** 2 / (event.sum() * shape.var())
    assert test.statistic == pytest.approx(statistic, rel=1e-3)
    assert test.pvalue == pytest.approx(2 * chi2.sf(statistic, 1), rel=0.02)


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        (lambda d: {"years": d["futime"]}, "different clocks"),
        (lambda d: {"years": 12 * d["years"]}, "different clocks"),
        (lambda d: {"years": d["age"] + d["years"]}, "different clocks"),
        (lambda d: {"years": d["age"] + d["years"], "year": d["age"] + d["year"]}, "start at entry"),
        (lambda d: {"years": 10 + d["years"], "year": 10 + d["year"]}, "start at entry"),
        (lambda d: {"years": np.ceil(d["years"])}, "coarse grid"),
        (lambda d: {"years": 6 * np.ceil(2 * d["years"]), "year": 12 * d["year"]}, "coarse grid"),
    ],
    ids=["days", "months", "end as age", "both as age", "an earlier origin", "whole years", "half years"],
)
def test_faults_of_the_times(pbc, change, expected):
    model = pbc_model(pbc.assign(**change(pbc)))
    assert expected in warned(lambda: model.fit(mstop=0))[1]


@pytest.mark.parametrize(
    "formula", ["np.log(bili) ~ year", "np.log(bili) ~ trt * year", "np.log(bili) ~ bs(year, df=3)"]
)
def test_a_trend_that_misses_the_hazard(formula):
    options = {"longitudinal": formula, "survival": "age", "shared": "1", "baseline": "piecewise"}
    assert "stands only in longitudinal" in warned(lambda: pbc_model(**options).fit(mstop=0))[1]
    assert "stands only in longitudinal" in notes(pbc_model(**options, time_effect=False).fit(mstop=0))


def test_moving_the_trend_to_shared_gives_the_association_that_was_meant():
    result = pbc_model(survival="age", shared="year").fit_ml()
    assert result.alpha == pytest.approx(1.36, abs=0.01)


@pytest.mark.parametrize(("marker", "count"), [("hepato", 2), ("edema", 3), ("stage", 4)])
def test_a_marker_with_few_values(pbc, marker, count):
    model = pbc_model(pbc.dropna(subset=marker), longitudinal=f"{marker} ~ 1")
    assert f"takes only {count} values" in warned(lambda: model.fit(mstop=0))[1]


def test_the_advice_for_a_marker_with_two_values_works(pbc):
    markers = {"bili": "np.log(bili) ~ 1", "hepato": "hepato ~ 1", "spiders": "spiders ~ 1"}
    options = {"longitudinal": markers, "baseline": "piecewise"}
    text = warned(lambda: pbc_model(**options).fit(mstop=0))[1]
    assert "family={'hepato': 'binomial'}" in text and "The same holds for 'spiders'" in text
    assert pbc_model(**options, family={"hepato": "binomial", "spiders": "binomial"}).fit(mstop=0)._fit.notes == ()


def test_many_markers_give_one_warning_for_one_kind_of_fault():
    sim = simulate(80, alpha=[0.5] + [0] * 39, noise=0, longitudinal=[], shared=[], random_sd=1, random_state=0)
    data = sim.data.copy()
    data.loc[data.index[data["id"] == 9][0], [f"y_{k}" for k in range(21, 41)]] = 500.0
    text = warned(lambda: JointBoost.from_formula(data=data, **sim.formulas).fit(mstop=1))[1]
    assert "'y_21' has gross outliers" in text and "19 more" in text and "(ids 9)" in text


def test_a_trend_is_no_fault_in_a_marker_outside_the_hazard():
    markers = {"bili": "np.log(bili) ~ 1", "albumin": "albumin ~ year"}
    options = {"longitudinal": markers, "shared": {"bili": "year", "albumin": "1"}, "baseline": "piecewise"}
    assert "trend of 'albumin'" in warned(lambda: pbc_model(**options).fit(mstop=0))[1]
    assert pbc_model(**options, association={"albumin": None}).fit(mstop=0)._fit.notes == ()


def test_ages_are_one_clock_once_the_entry_is_given(pbc):
    options = {"entry": "age", "survival": "sex", "baseline": "piecewise"}
    ages = pbc.assign(years=pbc["age"] + pbc["years"])
    assert "different clocks" in warned(lambda: pbc_model(ages, **options).fit(mstop=0))[1]
    assert pbc_model(ages.assign(year=pbc["age"] + pbc["year"]), **options).fit(mstop=0)._fit.notes == ()


@pytest.mark.parametrize("correction", [False, True])
def test_the_baseline_is_tested_with_late_entry_and_strata(correction):
    def fit(trend):
        data = draw(500, 0, [lambda x, t, value, *_: -2.3 + x["trt"] + 0.4 * value - trend * (t - 2)])
        data = data.assign(entry=0.5 * (data["id"] % 3)).query("entry <= t and entry < T")
        options = {"event": "status == 1", "entry": "entry", "strata": "trt", "entry_correction": correction}
        return JointBoost.from_formula("y ~ 1", "1", "x1 + t", data=data, **COLUMNS, **options).fit_ml()

    assert fit(0.0)._fit.notes == ()
    assert "baseline does not fit" in warned(lambda: fit(0.5))[1]


@pytest.mark.parametrize("value", [13682, -999, 35])
@pytest.mark.parametrize("options", [{"mstop": 2}, {"method": "gradient", "mstop": 2}], ids=["marginal", "gradient"])
def test_a_gross_outlier_is_named(pbc, value, options):
    pbc.loc[(pbc["id"] == 7) & (pbc["day"] == 0), "albumin"] = value
    model = pbc_model(pbc, longitudinal="albumin ~ 1")
    result, text = warned(lambda: model.fit(**options))
    assert "gross outliers" in notes(result) and "ids" not in notes(result)  # a saved file holds no ids
    assert "(ids 7)" in text and f"is {value} at" in text


def test_the_long_tails_of_real_markers_are_no_gross_outliers():
    markers = {"bili": "np.log(bili) ~ 1", "albumin": "albumin ~ 1", "protime": "np.log(protime) ~ 1"}
    assert pbc_model(longitudinal=markers, baseline="piecewise").fit(mstop=0)._fit.notes == ()


def test_an_interaction_without_its_main_effect_is_a_note():
    data = draw(200, 0, [lambda x, *_: -2 + 0.8 * x["x2"] * x["x3"]])
    model = JointBoost.from_formula("y ~ 1", "x2 * x3", "t", data=data, event="status == 1", **COLUMNS)
    result = model.fit(mstop=3)
    assert result.selected["survival"] == ["x2:x3"]
    assert all("without its main effect ('survival: x2:x3')" in notes(fit) for fit in (result, result.refit()))
    assert "main effect" not in notes(result.at(0))
    assert "main effect" not in notes(model.fit(mstop=3, always=["x2", "x3"]))


def test_a_call_warns_once_and_its_folds_and_resamples_never(pbc):
    rows = pbc[pbc["id"] <= 100]
    model = pbc_model(rows.assign(years=np.ceil(rows["years"])), survival="age")
    warned(lambda: model.cross_validate(2, 6, folds=2, mstop=2))
    result = warned(model.tune(folds=2, step=1.0).fit)[0]
    result.bootstrap(2)
    assert "coarse grid" in notes(result.at(0))


def test_a_saved_model_keeps_its_notes_and_the_users_choice(tmp_path):
    aids_model(baseline="constant").fit(mstop=20).save(tmp_path / "model.jmb", include_data=True)
    loaded = jmboost.load(tmp_path / "model.jmb")
    assert "does not fit" in notes(loaded) and "does not fit" in notes(loaded.refit())


@pytest.mark.parametrize("scenario", SCENARIOS)
def test_a_correct_model_has_no_finding(scenario):
    hazards, options, _ = SCENARIOS[scenario]
    model = JointBoost.from_formula("y ~ 1", "x2 + x3", "x1 + t", data=draw(200, 0, hazards), **COLUMNS, **options)
    assert model.fit_ml()._fit.notes == ()


@pytest.mark.parametrize("knots", [[0.1, 5], [0.05, 0.1, 5]])
def test_the_empty_piece_of_a_baseline_is_the_one_blamed(knots):
    model = pbc_model(baseline="piecewise", knots=knots)
    for fit in (model.fit_ml, lambda: model.fit(mstop=1)):
        with pytest.warns(UserWarning, match=rf"no events: 'baseline: log_rate\[1\], from 0 to {knots[0]}") as caught:
            fit()
        assert f"log_rate[{len(knots) + 1}]" not in str(caught[0].message)
    assert pbc_model(baseline="piecewise", knots=knots[-1:]).fit_ml().converged


def test_a_late_empty_piece_of_one_cause_is_blamed():
    model = pbc_model(event=CAUSES, baseline="piecewise", knots=[4, 11], re_formula="1")
    with pytest.warns(UserWarning, match=r"no events: 'baseline\[transplant\]: log_rate\[3\], from 11 to") as caught:
        model.fit_ml()
    assert "death" not in str(caught[0].message)


def test_a_default_baseline_that_does_not_fit_is_told_to_be_a_spline():
    text = warned(aids_model().fit_ml)[1]
    assert "Use baseline='spline'" in text and "weibull" not in text


@pytest.mark.parametrize(
    "options", [{"baseline": "constant"}, {"baseline": "weibull"}, {"baseline": "piecewise", "knots": [3]}]
)
def test_a_named_baseline_warns_of_how_far_the_spline_moves_the_association(options):
    data = falling_hazard(0)
    result, text = warned(model_for(data, shared="t", **options).fit_ml)
    spline = model_for(data, shared="t", baseline="spline").fit_ml()
    errors, moved = map(float, re.search(r"about (\S+) standard errors, from \S+ to about (\S+)\. ", text).groups())
    error = result.bse["association", "value"]
    assert errors == pytest.approx(abs(spline.alpha - result.alpha) / error, rel=0.2)
    assert moved == pytest.approx(spline.alpha, abs=0.5 * error) and "To keep it" not in text


def test_a_named_baseline_that_matters_warns_after_boosting_too():
    model = model_for(falling_hazard(0), shared="t", baseline="constant")
    assert "would move the association" in warned(lambda: model.fit(mstop=5))[1]


@pytest.mark.parametrize("options", [{}, {"baseline": "weibull"}, {"baseline": "weibull", "association": "area"}])
def test_a_marker_that_hardly_differs_between_subjects(options):
    assert "hardly differs" in warned(model_for(common_trend(0), shared="t", **options).fit_ml)[1]


def test_a_marker_that_differs_by_a_covariate_or_beside_a_steep_trend_is_no_fault():
    by_covariate = draw(200, 0, SCENARIOS["value"][0], sd=(0.0, 0.0))
    assert model_for(by_covariate).fit_ml()._fit.notes == ()
    steep = draw(200, 0, [lambda x, t, value, *_: -3.5 + 0.3 * (value + 3 * t)], sd=(1.0, 0.2))
    assert model_for(steep.assign(y=steep["y"] + 3 * steep["t"])).fit_ml()._fit.notes == ()


def test_independent_random_effects_need_several_markers():
    result, text = warned(pbc_model(re_structure="independent").fit_ml)
    assert "changes nothing with one marker" in text and result.cov_re.equals(pbc_model().fit_ml().cov_re)
    sim = simulate(150, alpha=[1.0, 0], noise=0, longitudinal=[], shared=[], random_sd=1, random_state=0)
    model = JointBoost.from_formula(data=sim.data, **sim.formulas, re_structure="independent", baseline="spline")
    refitted = model.fit(mstop=0, always="value[y_1]").refit()
    assert len(refitted.params["association"]) == 1 and refitted._fit.notes == ()


@pytest.mark.parametrize("family", ["gaussian", "binomial", "negativebinomial"])
def test_a_missing_random_slope(family):
    text = warned(marker_model(0, family, n=400, slope_sd=1.0, re_formula="1", baseline="spline").fit_ml)[1]
    assert "no random slope" in text and "re_formula='1 + t'" in text
    assert marker_model(0, family, slope_sd=0, re_formula="1").fit_ml()._fit.notes == ()


def test_the_variance_of_the_slopes_is_that_of_each_subjects_regression():
    data = draw(200, 0, [lambda *_: -2.0]).groupby("id").filter(lambda rows: len(rows) == 8)
    result, text = warned(model_for(data, survival="1", re_formula="1", association=None).fit_ml)
    times = data["t"].to_numpy()[:8]
    slopes = np.polyfit(times, data["y"].to_numpy().reshape(-1, 8).T, 1)[0]
    assert f"have {slopes.var() * 8 * times.var() / result.sigma2:.1f} times the variance" in text


def test_only_the_marker_without_its_slope_is_named():
    markers = {"bili": "np.log(bili) ~ 1", "albumin": "albumin ~ 1"}
    model = pbc_model(longitudinal=markers, re_formula={"bili": "1"}, baseline="piecewise")
    text = warned(lambda: model.fit(mstop=0))[1]
    assert "re_formula={'bili': '1 + year'}" in text and "albumin" not in text


@pytest.mark.parametrize("options", [{}, {"re_formula": "1"}, {"association": None, "survival": "x1 + x2"}])
def test_overdispersed_counts(options):
    data = marker_study(0, "negativebinomial", slope_sd=0)
    text = warned(model_for(data, family="poisson", baseline="spline", **options).fit_ml)[1]
    assert "overdispersed" in text and "family='negativebinomial'" in text


def test_poisson_counts_are_not_overdispersed():
    assert marker_model(0, "poisson").fit_ml()._fit.notes == ()


@pytest.mark.parametrize(
    ("options", "last_id"),
    [({}, 312), ({}, 40), ({"longitudinal": "hepato ~ 1", "family": "binomial", "re_formula": "1"}, 312)],
    ids=["all", "some subjects", "binary"],
)
def test_repeated_rows(pbc, options, last_id):
    rows = pbc.dropna(subset="hepato")
    copies = rows[rows["id"] <= last_id]
    model = pbc_model(pd.concat([rows, copies]), **options)
    assert f"{len(copies)} of the {len(rows) + len(copies)} values" in warned(lambda: model.fit(mstop=0))[1]


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
def test_true_replicates_are_no_repeated_rows(family):
    assert marker_model(0, family, n=80, replicates=3).fit_ml()._fit.notes == ()


@pytest.mark.parametrize(
    ("modifier", "options"),
    [
        ("year", {"baseline": "weibull"}),
        ("ns(year, df=2)", {}),
        ("I(year > 3)", {"baseline": "spline"}),
        ("trt:year", {"baseline": "spline", "survival": "trt"}),
    ],
)
def test_an_association_that_changes_with_time_needs_its_main_effect(modifier, options):
    model = pbc_model(association=f"value + value:{modifier}", **options)
    assert "has that main effect" in warned(lambda: model.fit(mstop=0))[1]


@pytest.mark.parametrize(
    ("modifier", "options"),
    [
        ("year", {"baseline": "weibull", "survival": "age + year"}),
        ("year", {"baseline": "spline"}),
        ("np.log(year)", {"baseline": "weibull"}),
        ("I(year > 3)", {"baseline": "piecewise", "knots": [3]}),
    ],
)
def test_with_that_main_effect_the_centring_of_a_covariate_changes_nothing(modifier, options):
    models = (
        pbc_model(association=f"value + value:{modifier}", shared=f"year + {age}", **options)
        for age in ("age", "I(age - 50)")
    )
    first, second = (model.fit_ml().params["association"].to_numpy() for model in models)
    assert first == pytest.approx(second, abs=2e-3)


@pytest.mark.parametrize(
    ("copy", "options"),
    [
        (lambda d: d["status"] == 2, {"shared": "year + copy"}),
        (lambda d: d["status"].map({0: "alive", 1: "transplant", 2: "dead"}), {"longitudinal": "np.log(bili) ~ copy"}),
        (lambda d: d["status"], {"event": CAUSES, "survival": "copy"}),
        (lambda d: d["futime"], {"survival": "age + copy"}),
        (lambda d: d["futime"], {"survival": "ns(copy, df=2)"}),
        (lambda d: -np.log(d["years"]), {"shared": "year * copy"}),
    ],
)
def test_the_outcome_under_another_name(pbc, copy, options):
    model = pbc_model(pbc.assign(copy=copy), **options)
    assert "'copy' seems to be the outcome" in warned(lambda: model.fit(mstop=0))[1]


def test_with_late_entry_the_follow_up_is_the_outcome_and_the_entry_is_not():
    data = marker_study(0).assign(follow_up=lambda d: d["T"], entry=lambda d: d["id"] / 2)
    data = data.assign(t=data["t"] + data["entry"], T=data["T"] + data["entry"], age=data["entry"].round())
    options = {"entry": "entry", "shared": "x1 + I(t - entry)", "re_formula": "I(t - entry)"}
    assert "time since entry" in warned(lambda: model_for(data, "follow_up", **options).fit(mstop=0))[1]
    assert model_for(data, "x2 + age", **options).fit(mstop=0)._fit.notes == ()


@pytest.mark.parametrize("role", ["longitudinal", "survival"])
@pytest.mark.parametrize(
    ("term", "value", "advice"),
    [("x", 999, "np.log"), ("x", -999, "np.clip"), ("np.log(x)", 1e-12, "np.clip"), ("np.log10(x)", 1e12, "np.clip")],
)
def test_the_advice_for_an_extreme_value_applies(pbc, role, term, value, advice):
    column = "albumin" if role == "longitudinal" else "age"
    data = pbc.assign(x=pbc[column].mask(pbc["id"] == 10, value))

    def fit(term):
        formula = f"{term} ~ 1" if role == "longitudinal" else term
        return pbc_model(data, baseline="piecewise", **{role: formula}).fit(mstop=0)

    assert re.findall(r"as by (np\.\w+)", warned(lambda: fit(term))[1]) == [advice]
    if advice == "np.clip":
        low, high = data.eval(term.removeprefix("np.")).quantile([0.01, 0.99])
        assert "np.clip()" not in notes(fit(f"np.clip({term}, {low}, {high})"))
