"""The units of hazard ratios."""

import numpy as np
import pandas as pd
import pytest

import jmboost

from ..support.kinds import fit_of
from ..support.models import pbc_model


def test_a_standard_deviation_is_that_of_the_subjects_or_of_the_measured_values(pbc):
    result, subjects = fit_of("two markers, two causes"), pbc.groupby("id").first()
    table = result.hazard_ratios(per="sd")
    expected = {
        "age": subjects["age"].std(),
        "value[bili]": np.log(pbc["bili"]).std(),
        "value[albumin]": pbc["albumin"].std(),
    }
    units = np.array([expected[term] for _, term in table.index])
    np.testing.assert_allclose(table["per"], units)
    np.testing.assert_allclose(table["ratio"], np.exp(units * result.params[table.index]))
    np.testing.assert_allclose(table["upper"], np.exp(units * result.conf_int().loc[table.index, 1]))
    pd.testing.assert_frame_equal(result.hazard_ratios(per=dict.fromkeys(expected, "sd")), table)


def test_factors_indicators_interactions_and_splines_keep_their_unit(pbc):
    survival = "sex + arm + age:sex + ns(code, df=2)"
    data = pbc.assign(arm=pbc["trt"] + 1, code=pbc["id"] % 17)
    result = pbc_model(data, survival=survival, association="value + value:arm", re_formula="1").fit_ml()
    units = result.hazard_ratios(per="sd")["per"]
    assert units.index[units != 1].tolist() == [("association", "value")]
    with pytest.raises(ValueError, match="'arm' is a factor, an indicator"):
        result.hazard_ratios(per={"arm": "sd"})


def test_slopes_areas_and_changing_covariates_vary_over_each_subjects_time_at_risk(pbc):
    result = pbc_model(survival="I(age + year)", association="slope + area").fit_ml()
    subjects, effects, shared = pbc.groupby("id").first(), result.random_effects, result.params["shared"]
    time = np.outer((np.arange(1000) + 0.5) / 1000, subjects["years"])
    level = (effects["Intercept"] + shared["trt"] * subjects["trt"]).to_numpy()
    slope = (effects["year"] + shared["year"]).to_numpy()
    curves = [subjects["age"].to_numpy() + time, slope + 0 * time, level * time + slope * time**2 / 2]
    expected = [curve.std() * np.sqrt(312 / 311) for curve in curves]
    np.testing.assert_allclose(result.hazard_ratios(per="sd")["per"], expected, rtol=1e-4)


def test_a_binary_marker_varies_on_the_scale_of_its_log_odds(pbc):
    result = pbc_model(
        pbc.dropna(subset="spiders"), longitudinal="spiders ~ 1", family="binomial", shared="year", re_formula="1"
    ).fit_ml()
    unit = result.hazard_ratios(per="sd").loc[("association", "value"), "per"]
    time = np.outer((np.arange(1000) + 0.5) / 1000, pbc.groupby("id")["years"].first())
    log_odds = result.random_effects["Intercept"].to_numpy() + result.params["shared", "year"] * time
    assert unit == pytest.approx(log_odds.std() * np.sqrt(312 / 311), rel=1e-4)


def test_only_a_table_with_units_shows_them():
    result = fit_of("one marker")
    assert list(result.hazard_ratios()) == ["ratio", "lower", "upper", "pvalue"]
    table = result.hazard_ratios(per={"age": 10})
    assert list(table) == ["ratio", "lower", "upper", "pvalue", "per"] and table["per"].tolist() == [10, 1, 1]
    names = [label.get_text() for label in result.plot_hazard_ratios(per="sd").axes[0].get_yticklabels()]
    assert names == ["survival", "age, per 10.6", "sex[T.m]", "association", "value, per 1.11"]


def test_standard_deviations_need_the_data(tmp_path):
    result, path = fit_of("cohort"), tmp_path / "model.jmb"
    result.save(path, include_data=True)
    pd.testing.assert_frame_equal(jmboost.load(path).hazard_ratios(per="sd"), result.hazard_ratios(per="sd"))
    result.save(path)
    with pytest.raises(ValueError, match="per='sd' needs the training data"):
        jmboost.load(path).hazard_ratios(per="sd")


@pytest.mark.parametrize("factor", [1e-4, -1e-4, 1e-7])
def test_an_extreme_ratio_points_to_its_unit(pbc, factor):
    result = pbc_model(pbc.assign(age=factor * pbc["age"]), baseline="weibull").fit_ml()
    with pytest.warns(UserWarning, match="ratio of 'age' is above a million.*per='sd'"):
        result.hazard_ratios()
    assert "per='sd'" in result.summary().as_text() and "per='sd'" not in fit_of("one marker").summary().as_text()
    ratio, usual = (fit.hazard_ratios(per="sd")["ratio"].iloc[0] for fit in (result, fit_of("one marker")))
    assert ratio == pytest.approx(usual ** np.sign(factor), rel=1e-4)
