"""A model in another cohort: its validation, its recalibration, and the columns and values that it accepts."""

import warnings
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, logit

import jmboost
from jmboost import JointResults, ModelWarning, datasets

from ..support.models import CAUSES, pbc_model
from .studies import lab_values, start_stop_rows

LANDMARK, HORIZON = 2, 6


def sampled():
    """Follow-up is rounded up to half years, so that events tie with censorings."""
    pbc = datasets.load_pbc()
    pbc["years"] = np.ceil(2 * pbc["years"]) / 2
    return pbc.assign(weight=1.0 + pbc["id"] % 3, site=pbc["id"] % 25, centre=np.where(pbc["id"] % 4 < 2, "a", "b"))


@cache
def weighted_fit():
    options = {"event": CAUSES, "weights": "weight", "cluster": "site", "strata": "centre"}
    return pbc_model(sampled(), survival="age", **options).fit_ml()


@cache
def subjects_at_risk():
    subjects = sampled().query("years > @LANDMARK")
    risks = weighted_fit().predict_incidence(subjects, HORIZON, LANDMARK, draws=0).query("cause == 'death'")
    return subjects.groupby("id").first().assign(risk=risks.set_index("id")["incidence"])


def scores_by_hand(subjects, weight):
    """With Aalen-Johansen, the reverse Kaplan-Meier estimate and the logistic fit written out."""
    end, status, risk = (subjects[name].to_numpy() for name in ("years", "status", "risk"))
    is_case, uncensored, alive, observed = (end <= HORIZON) & (status == 2), np.ones(len(end)), 1.0, 0.0
    at_tie = np.ones(len(end))  # the Brier score also counts those who are lost at a subject's own end
    for time in np.unique(end[end <= HORIZON]):
        at_risk, (lost, other, dead) = (
            weight[end >= time].sum(),
            (weight @ ((end == time) & (status == k)) for k in range(3)),
        )
        observed += alive * dead / at_risk
        alive *= 1 - (dead + other) / at_risk
        staying = 1 - lost * (time < HORIZON) / (at_risk - dead - other)
        uncensored[end > time] *= staying
        at_tie[end == time] = staying
    w = weight * ((end >= HORIZON) | (status > 0)) / uncensored
    x, beta = np.column_stack([np.ones(len(end)), logit(risk)]), np.array([0.0, 1.0])
    for _ in range(12):
        p = expit(x @ beta)
        beta += np.linalg.solve((x.T * w * p * (1 - p)) @ x, x.T @ (w * (is_case - p)))
    expected = np.average(risk, weights=weight)
    scaled = 1 - (w / at_tie) @ (is_case - risk) ** 2 / ((w / at_tie) @ (is_case - observed) ** 2)
    names = ["scaled_brier", "observed", "expected", "ratio", "slope"]
    return pd.Series([scaled, observed, expected, observed / expected, beta[1]], names)


def test_validate_agrees_with_scores_by_hand_and_their_jackknife_over_clusters():
    subjects, result = subjects_at_risk(), weighted_fit()
    table = result.validate(sampled(), LANDMARK, HORIZON, cause="death", alpha=0.1)
    weight = subjects["weight"].to_numpy()
    scores = scores_by_hand(subjects, weight)
    np.testing.assert_allclose(table.loc[scores.index, "estimate"], scores, rtol=1e-6)
    assert table["estimate"].iloc[:2].tolist() == [len(subjects), len(subjects.query("years <= 6 and status == 2"))]

    moved = [scores_by_hand(subjects, weight * (1 + 1e-5 * (subjects["site"] == k).to_numpy())) for k in range(25)]
    half = 1.644854 * np.sqrt((((pd.DataFrame(moved) - scores) / 1e-5) ** 2).sum())
    scales = {"slope": lambda x: x, "ratio": np.log, "scaled_brier": lambda x: -np.log(1 - x)}
    for name, scale in (scales | {"observed": logit, "expected": logit}).items():
        derivative = (scale(scores[name] + 1e-7) - scale(scores[name])) / 1e-7
        limits = scale(table.loc[name, ["lower", "upper"]].to_numpy()) - scale(scores[name])
        np.testing.assert_allclose(limits, np.array([-1, 1]) * half[name] * derivative, rtol=1e-3)
    accuracy = result.accuracy(sampled(), LANDMARK, HORIZON, cause="death", interval=True, alpha=0.1)
    assert table.loc["auc"].tolist() == accuracy[["auc", "auc_lower", "auc_upper"]].tolist()


def test_calibration_is_what_the_plot_draws():
    result, question = weighted_fit(), (sampled(), LANDMARK, HORIZON)
    table = result.calibration(*question, cause="death", groups=3)
    points = result.plot_calibration(*question, cause="death", groups=3).axes[0].containers[0][0].get_xydata()
    np.testing.assert_allclose(table[["expected", "observed"]], points)
    scores = scores_by_hand(subjects_at_risk(), subjects_at_risk()["weight"].to_numpy())
    one = result.calibration(*question, cause="death", groups=1).loc[1]
    np.testing.assert_allclose(one[["observed", "expected"]], scores[["observed", "expected"]], rtol=1e-6)


def test_equal_risks_have_no_slope(pbc):
    result = pbc_model(survival="1", shared="year", association=None).fit_ml()
    with pytest.warns(ModelWarning, match="slope has no estimate"):
        table = result.validate(pbc, LANDMARK, HORIZON)
    assert table.loc["slope"].isna().all() and table.loc["ratio"].notna().all()


def test_accuracy_against_a_series_of_risks(pbc):
    result, other = pbc_model().fit_ml(), pbc_model(survival="1").fit_ml()
    risks = 1 - other.predict_survival(pbc, HORIZON, LANDMARK, draws=0).set_index("id")["survival"].iloc[::-1]
    scores = [result.accuracy(pbc, LANDMARK, HORIZON, interval=True, against=rival) for rival in (risks, other)]
    np.testing.assert_allclose(*scores, atol=1e-4)
    with pytest.warns(UserWarning, match=r"no risk for 1 subject \(ids 2\)"):
        fewer = result.accuracy(pbc, LANDMARK, HORIZON, against=risks.drop(2))
    assert fewer["auc"] == result.accuracy(pbc[pbc["id"] != 2], LANDMARK, HORIZON)["auc"]
    wrong = {"between 0 and 1": 100 * risks, "repeats": pd.concat([risks, risks]), "none of": risks.rename(str)}
    for message, rival in wrong.items():
        with pytest.raises(ValueError, match=message):
            result.accuracy(pbc, LANDMARK, HORIZON, against=rival)
    with pytest.raises(ValueError, match="one window"):
        result.accuracy(pbc, [1, 2], HORIZON, against=risks)


def factors_of(moved, result):
    return np.ravel(moved.baseline_hazard(1) / result.baseline_hazard(1))


def test_recalibrate_maximises_the_likelihood_in_the_levels_alone():
    result, new = weighted_fit(), sampled().query("id > 150")
    moved = result.recalibrate(new)
    is_level = result.params.index.get_level_values("part").str.startswith("baseline")
    assert moved.params[~is_level].equals(result.params[~is_level])
    assert (np.abs(np.log(factors_of(moved, result))) > 0.01).all()
    fit = moved._fit
    for position in fit.layout.hazard[:, :2].ravel():
        shift = 0.01 * (np.arange(len(fit.theta)) == position)
        up, down = (JointResults(replace(fit, theta=fit.theta + sign * shift), None).loglike(new) for sign in (1, -1))
        assert abs(up - down) / 0.02 < 0.02  # in weighted events
    np.testing.assert_allclose(moved.recalibrate(sampled()).params, result.params, atol=2e-3)


def test_without_an_association_the_new_level_is_events_over_exposure(pbc):
    result = pbc_model(pbc[pbc["id"] <= 150], survival="age", association=None).fit_ml()
    new = pbc[pbc["id"] > 150]
    subjects = new.groupby("id").first()
    exposure = subjects["years"] @ np.exp(result.params["survival", "age"] * subjects["age"])
    rate = result.recalibrate(new).baseline_hazard(1).iloc[0]
    assert rate == pytest.approx((subjects["status"] == 2).sum() / exposure, rel=1e-6)


def test_recalibrate_respects_entry_and_its_correction():
    rows, labs = start_stop_rows(), lab_values()
    result = pbc_model(labs, survival="age + drug", survival_data=rows, entry="start", entry_correction=True).fit_ml()
    assert factors_of(result.recalibrate(labs, rows), result) == pytest.approx(1, abs=1e-3)


def test_a_level_without_events_stays():
    result, new = weighted_fit(), sampled().query("centre == 'b' and status != 1")
    with pytest.warns(UserWarning, match="no events for 'transplant, centre=a'"):
        factors = factors_of(result.recalibrate(new), result)
    assert factors[:3] == pytest.approx(1) and factors[3] != pytest.approx(1)
    with pytest.raises(ValueError, match="needs events"):
        result.recalibrate(new.assign(status=0))


@pytest.mark.parametrize("name", ["aids_ml", "aids_boosted"])
def test_a_recalibrated_result_is_saved_and_shows_no_inference(name, request, aids, tmp_path):
    result, new = request.getfixturevalue(name), aids[aids["prevOI"] == "noAIDS"]
    moved = result.recalibrate(new)
    moved.save(tmp_path / "moved.jmb")
    loaded = jmboost.load(tmp_path / "moved.jmb")
    text = str(loaded.summary())
    assert text == str(moved.summary()) and "recalibrated" in text and f"{factors_of(moved, result)[0]:.3f}" in text
    assert not [word for word in ("std err", "Log-likelihood", "AIC", "P>|z|") if word in text]
    assert loaded.selected == result.selected and loaded.params.index.equals(result.params.index)
    pd.testing.assert_frame_equal(*(each.predict_survival(new.head(3), 15) for each in (loaded, moved)))
    pd.testing.assert_frame_equal(loaded.required_columns, result.required_columns)
    for member in ("llf", "aic", "bse", "pvalues", "converged", "mstop", "resid", "random_effects"):
        with pytest.raises(ValueError, match="recalibrated"):
            getattr(loaded, member)
    for call in ("refit", "bootstrap", "conf_int", "hazard_ratios", "wald_test_terms", "coef_path"):
        with pytest.raises(ValueError, match="recalibrated"):
            getattr(moved, call)()


def test_a_boosted_fit_reads_only_the_columns_of_its_terms(pbc):
    rng = np.random.default_rng(0)
    idle = {name: rng.normal(size=313)[pbc["id"]] for name in "abcd"} | {"e": np.where(pbc["id"] % 2, "x", "y")}
    data, terms = pbc.assign(**idle), {"survival": "a + age + e", "shared": "b + year", "event": CAUSES}
    model = pbc_model(data, longitudinal="np.log(bili) ~ c + edema", association="value + value:d", **terms)
    result = model.fit(mstop=3, always=["edema"])
    required = result.required_columns
    assert required.index.tolist() == ["id", "year", "bili", "age", "edema"]
    assert required["role"].tolist() == ["id", "time", "marker", "covariate", "covariate"]
    few = data[data["id"].between(2, 6)]
    for changed in (few.drop(columns=list(idle)), few.assign(a=np.nan, b=np.nan, c="text", d=1e9, e="new")):
        for call in ("predict_incidence", "predict_marker", "mean_survival", "mean_marker"):
            pd.testing.assert_frame_equal(getattr(result, call)(changed, 12), getattr(result, call)(few, 12))
        pd.testing.assert_series_equal(result.predict(changed), result.predict(few))
    with pytest.raises(ValueError, match="age"):
        result.predict_survival(few.drop(columns="age"), 12)

    # The likelihood reads every term. That of surviving on, over that of the past, is the predicted survival.
    past = few[few["year"] <= 2].assign(status=0)
    loglike = [result.loglike(past.assign(years=end), per_subject=True) for end in (2, 6)]
    survival = result.predict_survival(past[required.index], 6, landmark=2)["survival"]
    np.testing.assert_allclose(survival, np.exp(loglike[1] - loglike[0]), atol=2e-4)


def with_clinical_columns(seed):
    pbc, rng = datasets.load_pbc(), np.random.default_rng(seed)
    columns = {
        "sbp": rng.normal(130, 18, 313),
        "skewed": rng.lognormal(0, 1.5, 313),
        "rare": 1.0 * (rng.random(313) < 0.05),
    }
    columns |= {"count": rng.poisson(0.5, 313), "left": 30 - rng.exponential(3, 313)}
    return pbc.assign(**{name: values[pbc["id"]] for name, values in columns.items()}, dbp=rng.normal(85, 11, len(pbc)))


@cache
def clinical_fit():
    terms = {"longitudinal": ["np.log(bili) ~ 1", "dbp ~ 1"], "re_formula": "1"}
    data = with_clinical_columns(0).query("id <= 200")
    return pbc_model(data, survival="age + sbp + np.log(skewed) + rare + count + left", **terms).fit_ml()


@pytest.mark.parametrize(("column", "value"), [("age", 580), ("rare", 9), ("sbp", 17), ("dbp", 17), ("count", -99)])
def test_an_implausible_value_warns_also_after_loading(column, value, tmp_path):
    clinical_fit().save(tmp_path / "model.jmb")
    patient = with_clinical_columns(1).query("id == 2").assign(**{column: value})
    with pytest.warns(ModelWarning, match=f"'{column}' is {value}.* for 1 subject"):
        jmboost.load(tmp_path / "model.jmb").predict_survival(patient, 10, draws=0)


def test_ordinary_cohorts_do_not_warn_and_the_ranges_hold_no_subjects_value():
    result, training = clinical_fit(), with_clinical_columns(0)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for seed in range(1, 6):
            result.loglike(with_clinical_columns(seed))
    for name in ("age", "sbp", "skewed", "left", "dbp"):
        assert not training[name].isin(result._fit.encoding.schema.ranges[name]).any()
        assert training[name].between(*result.required_columns.loc[name, ["lower", "upper"]]).mean() > 0.9


def test_visits_that_all_lie_after_the_landmark_warn(aids_ml, aids):
    with pytest.warns(ModelWarning, match="All visits lie after the landmark 6"):
        aids_ml.predict_survival(aids.head(3).assign(obstime=[2019, 2020, 2021]), 12, landmark=6, draws=0)
