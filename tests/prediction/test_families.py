"""Ordinal, t, censored and binomial markers: predictions against a grid, and the rest against simulated truth."""

import re
import warnings
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy import stats
from scipy.special import expit

from jmboost import JointBoost, ModelWarning, simulate

KINDS = {
    "ordinal": {"family": "ordinal", "random_sd": (1.5, 0)},
    "student": {"family": "student", "df": 3, "sigma2": 0.3},
    "censored": {"limits": (2.2, 4.5), "sigma2": 0.3},
    "trials": {"family": "binomial", "trials": 8, "intercept": -1},
}
PLAIN = {"longitudinal": [], "shared": [], "survival": [], "noise": 0, "lambda0": 0.3, "random_sd": (1, 0)}
GRID = np.linspace(-8, 8, 4001)  # of the random intercept
LANDMARK, LATER = 0.45, 0.7


def study(kind, **changes):
    return simulate(300, **PLAIN | KINDS[kind] | changes, random_state=0)


def fitted(sim, **changes):
    """The fit, and the text of its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ModelWarning)
        result = JointBoost.from_formula(data=sim.data, **sim.formulas | {"re_formula": "1"} | changes).fit_ml()
    return result, " ".join(str(warning.message) for warning in caught)


@cache
def case(kind):
    sim = study(kind)
    return sim, *fitted(sim)


def predictor(result, time, effect=GRID):
    return result.params["longitudinal", "Intercept"] + result.params["shared", "time"] * time + effect


def level_probabilities(result, eta):
    above = expit(eta - np.append(0, result.params["thresholds"])[:, None])
    return -np.diff(above, axis=0, prepend=1, append=0)


def density(kind, result, y, eta):
    if kind == "ordinal":
        return level_probabilities(result, eta)[int(y)]
    if kind == "trials":
        return stats.binom.pmf(y, 8, expit(eta))
    if kind == "student":
        return stats.t.pdf(y, result.variance_components().loc["df", "estimate"], eta, np.sqrt(result.sigma2))
    law = stats.norm(eta, np.sqrt(result.sigma2))
    return {2.2: law.cdf, 4.5: law.sf}.get(y, law.pdf)(y)


def survival(result, time):
    growth = result.alpha * result.params["shared", "time"]
    return np.exp(
        -np.exp(result.params["baseline", "log_rate"] + result.alpha * GRID) * np.expm1(growth * time) / growth
    )


def prior(result):
    weights = stats.norm.pdf(GRID, scale=np.sqrt(result.cov_re.iloc[0, 0]))
    return weights / weights.sum()


def outcomes(kind, result):
    eta = predictor(result, LATER)
    return level_probabilities(result, eta) if kind == "ordinal" else [expit(eta) if kind == "trials" else eta]


@pytest.mark.parametrize("kind", KINDS)
def test_a_simulated_study_gives_back_its_truth_without_a_warning(kind):
    sim, result, text = case(kind)
    assert result.converged and not text
    assert result.params.index.equals(sim.params.index)
    assert ((result.params - sim.params).abs() < 3.5 * result.bse).all()
    assert stats.kstest(result.resid / result.resid.std(), "norm").pvalue > 0.001
    assert 0.8 < result.resid.std() < 1.05 and result.resid.equals(result.resid)


@pytest.mark.parametrize("kind", KINDS)
def test_predictions_match_a_grid(kind):
    sim, result, _ = case(kind)
    visits = sim.data.query("id <= 8 and time <= @LANDMARK")
    markers = result.predict_marker(visits, LATER, LANDMARK, draws=0).groupby("id")
    risks = result.predict_survival(visits, LATER, LANDMARK, draws=0).set_index("id")
    for id, rows in visits.groupby("id"):
        weights = prior(result) * survival(result, LANDMARK)
        for time, y in zip(rows["time"], rows["y"], strict=True):
            weights = weights * density(kind, result, y, predictor(result, time))
        weights /= weights.sum()
        later = survival(result, LATER) / np.maximum(survival(result, LANDMARK), 1e-300)
        assert risks.loc[id, "survival"] == pytest.approx(weights @ later, abs=1e-3)
        for values, found in zip(outcomes(kind, result), markers.get_group(id).itertuples(), strict=True):
            assert found.marker == pytest.approx(weights @ values, abs=3e-3)
            assert weights @ (values < found.lower) == pytest.approx(0.025, abs=0.01)
            assert weights @ (values > found.upper) == pytest.approx(0.025, abs=0.01)

    means = result.mean_marker(sim.data, LATER)
    np.testing.assert_allclose(means["marker"], outcomes(kind, result) @ prior(result), atol=1e-6)
    assert (means["lower"] < means["marker"]).all() and (means["marker"] < means["upper"]).all()


def test_the_limits_of_a_t_marker_span_two_values_that_disagree():
    sim, result, _ = case("student")
    visits = sim.data.iloc[[0, 0]].assign(y=[0.0, 5.0])
    found = result.predict_marker(visits, LATER, draws=0).iloc[0]
    weights = prior(result) * np.prod([density("student", result, y, predictor(result, 0)) for y in (0, 5)], axis=0)
    shares = np.interp(found[["lower", "upper"]].astype(float), predictor(result, LATER), np.cumsum(weights))
    np.testing.assert_allclose(shares / weights.sum(), [0.025, 0.975], atol=0.005)


def test_the_expected_level_is_on_the_scale_of_the_levels():
    sim, result, _ = case("ordinal")
    grades, rows = np.array([1, 2, 5, 10]), sim.data.head(5)
    data = sim.data.assign(y=grades[sim.data["y"].astype(int)])
    graded = JointBoost.from_formula(data=data, **sim.formulas, re_formula="1").fit_ml()
    eta = predictor(result, rows["time"].to_numpy(), 0.0)
    np.testing.assert_allclose(graded.predict(rows), grades @ level_probabilities(result, eta), atol=1e-4)
    eta += result.random_effects.loc[rows["id"], "Intercept"].to_numpy()
    np.testing.assert_allclose(graded.fittedvalues.head(5), grades @ level_probabilities(result, eta), atol=1e-4)
    assert graded.mean_marker(rows, 0.5)["level"].tolist() == grades.tolist()


def test_an_ordinal_marker_beside_another_and_without_any_value():
    sim = simulate(150, **PLAIN, family=["gaussian", "ordinal"], alpha=[0.5, 0], random_state=0)
    result = fitted(sim, re_structure="independent", association={"y_2": None})[0]
    patient = sim.data.head(1).assign(y_2=np.nan)
    found, wider = (result.predict_marker(patient, [0.5, LATER], draws=draws) for draws in (0, 200))
    assert found.columns.tolist() == ["id", "time", "name", "level", "marker", "lower", "upper"]
    assert found["level"].tolist()[::2] == [None, 0, 1, 2, 3]
    levels = found.query("name == 'y_2' and time == @LATER")
    eta = result.params["longitudinal[y_2]", "Intercept"] + result.params["shared[y_2]", "time"] * LATER
    eta += np.sqrt(result.cov_re.iloc[1, 1]) * stats.norm.ppf((np.arange(20_000) + 0.5) / 20_000)
    above = expit(eta - np.append(0, result.params["thresholds[y_2]"])[:, None])
    chances = -np.diff(above, axis=0, prepend=1, append=0)
    np.testing.assert_allclose(levels["marker"], chances.mean(axis=1), atol=1e-3)
    np.testing.assert_allclose(levels[["lower", "upper"]].T, np.quantile(chances, [0.025, 0.975], axis=1), atol=0.01)
    assert (wider["upper"] - wider["lower"]).sum() > (found["upper"] - found["lower"]).sum()


def test_the_residual_of_a_censored_value_lies_beyond_its_limit():
    sim, result, _ = case("censored")
    at_value, y = (sim.data["y"] - result.fittedvalues) / np.sqrt(result.sigma2), sim.data["y"]
    np.testing.assert_array_equal(np.sign((result.resid - at_value).round(9)), 1 * (y == 4.5) - (y == 2.2))


def test_plots_show_limits_and_levels():
    sim, result, _ = case("censored")
    subject = sim.data.query("y == 2.2")["id"].iloc[0]
    lines = {line.get_label(): line for line in result.plot_subject(sim.data, subject, horizon=1.0).axes[0].lines}
    assert set(lines["below this limit"].get_ydata()) == {2.2} and 2.2 not in lines["measured"].get_ydata()
    model, observed, *_ = result.plot_fit(sim.data).axes[0].lines
    np.testing.assert_allclose(observed.get_ydata(), model.get_ydata(), atol=0.15)
    assert observed.get_ydata()[0] < sim.data.query("time == 0")["y"].mean() - 0.3

    sim, result, _ = case("ordinal")
    panels = result.plot_fit(sim.data).axes[:4]
    assert [panel.get_title() for panel in panels] == [f"y = {level}" for level in range(4)]
    shares = sim.data.query("time == 0")["y"].value_counts(normalize=True).sort_index()
    np.testing.assert_allclose([panel.lines[1].get_ydata()[0] for panel in panels], shares)
    assert len(result.plot_subject(sim.data, 1, landmark=0.3).axes[0].collections) == 4


@pytest.mark.parametrize("kind", KINDS)
def test_a_missing_slope_is_found_and_the_diagnostics_are_drawn(kind):
    assert "no random slope" in fitted(study(kind, random_sd=(1, 4), alpha=0.1))[1]
    assert case(kind)[1].plot_diagnostics().axes[0].get_ylabel() == "quantile residual"


def test_the_checks_point_to_the_new_arguments():
    sim = case("censored")[0]
    advice = dict(re.findall(r"(below|above)='(.*?)'", fitted(sim, below=None, above=None)[1]))
    assert advice == {"below": "y <= 2.2", "above": "y >= 4.5"}
    assert "above=" in (text := fitted(sim, above=None)[1]) and "below=" not in text
    assert "family='ordinal'" in (text := fitted(case("ordinal")[0], family="gaussian")[1]) and "tied" not in text
    wild = study("student", df=1.2)
    assert "family='student'" in fitted(wild, family="gaussian")[1] and not fitted(wild)[1]


def test_the_advice_on_a_limit_is_in_terms_of_the_column():
    sim = case("censored")[0]
    sim = replace(sim, data=sim.data.assign(**{"1/load": np.exp(-sim.data["y"]), "flag": sim.data["y"] == 2.2}))
    left_side = {"longitudinal": "np.log(1 / `1/load`) ~ 1", "below": None, "above": None}
    advice = dict(re.findall(r"(below|above)='(.*?)'", fitted(sim, **left_side)[1]))
    result, text = fitted(sim, **left_side | advice)
    assert not text and result.llf == pytest.approx(case("censored")[1].llf)
    assert fitted(sim, below="flag == 1")[0].required_columns.loc["flag", "role"] == "marker"


def test_ties_from_rounding_are_no_limit():
    sim = simulate(300, **PLAIN, random_state=0)
    sim.data["y"] = np.floor(3 * np.abs(sim.data["y"] - 2))
    assert "tied" not in fitted(sim)[1]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"family": "student", "df": 0}, "df must be above 0"),
        ({"family": "ordinal", "thresholds": [1, 2]}, "start at 0 and increase"),
        ({"trials": 5}, "needs a marker of the family 'binomial'"),
        ({"family": "poisson", "limits": (1, None)}, "limits needs a marker"),
        ({"limits": (2, 1)}, "lower of the limits"),
        ({"limits": 1}, "the lower and the upper"),
    ],
)
def test_bad_settings_of_a_simulation(arguments, message):
    with pytest.raises(ValueError, match=message):
        simulate(10, **arguments)
