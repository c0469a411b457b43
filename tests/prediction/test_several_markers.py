"""Dynamic predictions from several markers, of any family, and in cohorts."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jmboost import JointBoost, simulate

from ..support.models import CAUSES
from . import studies
from .patient import quantiles

TIMES = [4.0, 9.0]


def assert_brute_force(result, patient, posterior, landmark, rows, **options):
    b, probability = posterior
    survival = result.predict_survival(rows, TIMES, landmark, draws=0, **options).set_index("time")
    markers = result.predict_marker(rows, TIMES, landmark, draws=0, **options).set_index(["name", "time"])
    for time in TIMES:
        values = patient.survival(b, landmark, time)
        assert survival.loc[time, "survival"] == pytest.approx(probability @ values, abs=1e-3)
        np.testing.assert_allclose(survival.loc[time, ["lower", "upper"]], quantiles(values, probability), atol=0.025)
        for name, response in patient.responses.items():
            offset = response.offset(rows[rows["year"] <= landmark]).iloc[-1] if response.offset else 0.0
            values, predicted = patient.response(name, b, time, offset), markers.loc[name, time]
            limits = quantiles(values, probability)
            assert predicted["marker"] == pytest.approx(probability @ values, abs=2e-3 * np.ptp(limits))
            np.testing.assert_allclose(predicted[["lower", "upper"]], limits, atol=0.04 * np.ptp(limits))


@pytest.mark.parametrize(
    ("name", "id", "landmark", "absent"),
    [
        ("three normal", 2, 2.5, []),
        ("three normal", 4, 1.0, ["bili", "protime"]),
        ("two causes", 5, 1.5, []),
        ("binary", 2, 2.5, []),
        ("binary", 7, 2.0, ["hepato"]),
        ("binary", 7, 2.0, ["bili"]),
        ("three families", 4, 2.0, []),
        ("three families", 4, 2.0, ["spells"]),
        ("sampled", 2, 2.5, []),
        ("independent", 2, 2.5, []),
    ],
)
def test_predictions_are_the_integrals_over_all_random_effects(name, id, landmark, absent):
    result, rows = studies.fit(name), studies.visits().query(f"id == {id}")
    patient = studies.patient(result, rows.iloc[0])
    known = rows[rows["year"] <= landmark].assign(**dict.fromkeys(absent, np.nan))
    assert_brute_force(result, patient, patient.posterior(known, [(0, landmark)]), landmark, rows.drop(columns=absent))


def test_incidences_from_two_markers():
    result, rows = studies.fit("two causes"), studies.visits().query("id == 5")
    patient = studies.patient(result, rows.iloc[0])
    b, probability = patient.posterior(rows[rows["year"] <= 1.5], [(0, 1.5)], size=2**12)
    predicted = result.predict_incidence(rows, 9, 1.5, draws=0).set_index("cause")["incidence"]
    expected = [probability @ patient.incidence(f"[{cause}]", b, 1.5, 9) for cause in CAUSES]
    np.testing.assert_allclose(predicted[list(CAUSES)], expected, atol=1e-3)


def course(*rows):
    """Start-stop rows of subject 2, from triples of start, stop and drug."""
    return pd.DataFrame(rows, columns=["start", "years", "drug"]).assign(id=2, age=56.0, trt=1, centre="b")


@pytest.mark.parametrize(
    ("name", "rows", "at_risk", "switch"),
    [
        ("cohort", course((0.7, 1.5, 0)), [(0.7, 2.5)], np.inf),  # the last row is carried forward
        ("cohort", course((0.7, 3.2, 0), (3.2, 5, 1)), [(0.7, 2.5)], 3.2),  # a scenario
        ("cohort", course((0.2, 1.2, 0), (1.9, 2.4, 1)), [(0.2, 1.2), (1.9, 2.5)], 1.9),  # a gap in the past
        ("cohort", course((0, 3, 0), (6, 7, 1)), [(0, 2.5)], 6),  # a gap in the future is time at risk
        ("corrected", course((2.0, 3.2, 0), (3.2, 5, 1)), [(0, 2.5)], 3.2),  # it has survived since the study began
    ],
)
def test_entry_strata_and_scenarios(name, rows, at_risk, switch):
    result, visits = studies.fit(name), studies.lab_values().query("id == 2")
    patient = studies.patient(result, rows.iloc[0], switch)
    posterior = patient.posterior(visits[visits["year"] <= 2.5], at_risk, size=2**12)
    assert_brute_force(result, patient, posterior, 2.5, visits, survival_data=rows)


@settings(max_examples=8)
@given(st.floats(0.8, 8.9))
def test_splitting_a_row_changes_no_prediction(cut):
    result, visits = studies.fit("cohort"), studies.lab_values().query("id == 2")
    whole, split = (
        result.predict_survival(visits, TIMES, 2.5, survival_data=rows, draws=0)
        for rows in (course((0.7, 9, 1)), course((0.7, cut, 1), (cut, 9, 1)))
    )
    pd.testing.assert_frame_equal(whole, split)


def test_no_prediction_starts_before_entry():
    result, visits = studies.fit("cohort"), studies.lab_values().query("id in (2, 4) and year < 1")
    rows = pd.concat([course((3.0, 9, 0)), course((0, 9, 0)).assign(id=4)])
    predicted = result.predict_survival(visits, 3, survival_data=rows, draws=0).set_index("id")["survival"]
    assert predicted[2] == 1 and predicted[4] < 1
    with pytest.warns(UserWarning, match=r"before the entry of 1 subject \(ids 2\), who are left out"):
        assert result.predict_survival(visits, 5, 2, survival_data=rows, draws=0)["id"].tolist() == [4]
    with pytest.raises(ValueError, match="does not count from entry"):
        result.predict_survival(visits.query("id == 2"), 5, 2, survival_data=rows.head(1))


def test_markers_are_named_and_on_the_scale_of_the_response():
    result, rows = studies.fit("three families"), studies.visits().query("id in (2, 4)")
    predicted = result.predict_marker(rows, TIMES, 2)
    assert list(predicted) == ["id", "time", "name", "marker", "lower", "upper"]
    assert predicted["name"].tolist() == 2 * list(np.repeat(["albumin", "hepato", "spells"], 2))
    typical, patient = result.predict(rows.head(3)), studies.patient(result, rows.iloc[0])
    for index, row in rows.head(3).iterrows():
        for name, offset in {"albumin": 0, "hepato": 0, "spells": np.log(row["days"])}.items():
            expected = patient.response(name, np.zeros((1, 4)), row["year"], offset).item()
            assert typical.loc[index, name] == pytest.approx(expected)


@pytest.mark.parametrize("name", ["three normal", "binary", "independent"])
def test_draws_widen_the_limits_a_little_whoever_else_is_predicted(name):
    result, rows = studies.fit(name), studies.visits().query("id in (2, 4, 7)")
    for call in (result.predict_survival, result.predict_marker):
        drawn, known = (call(rows, 6, 2, draws=draws) for draws in (60, 0))
        assert ((drawn["upper"] - drawn["lower"]) / (known["upper"] - known["lower"])).between(0.85, 1.6).all()
        pd.testing.assert_frame_equal(call(rows.query("id == 2"), 6, 2, draws=60), drawn.query("id == 2"), atol=2e-3)


def test_limits_do_not_depend_on_where_a_covariate_has_its_zero(pbc):
    limits = []
    for shift in (0, 20_000):
        table = pbc.assign(age=pbc["age"] + shift)
        result = studies.model("bili", data=table, survival="1", shared="year + age").fit_ml()
        limits.append(result.predict_survival(table.query("id < 6"), TIMES, 2))
    pd.testing.assert_frame_equal(*limits, atol=1e-3)


def test_a_wide_fit_needs_only_the_markers_in_the_hazard():
    sim = simulate(200, alpha=[1.0] + [0.0] * 39, noise=0, random_sd=1, random_state=0)
    result = JointBoost.from_formula(data=sim.data, **sim.formulas).fit(mstop=4, always="value[y_1]")
    idle = [f"y_{k}" for k in range(1, 41) if f"y_{k}" not in result.selected_markers]
    rows, time = sim.data[sim.data["id"] < 4], sim.formulas["time"]
    assert len(idle) > 35
    pd.testing.assert_frame_equal(
        result.predict_survival(rows, 1, 0.5), result.predict_survival(rows.assign(**dict.fromkeys(idle, "?")), 1, 0.5)
    )

    # An idle marker is a linear mixed model of its own.
    name, history = idle[-1], rows[(rows["id"] == 1) & (rows[time] <= 0.5)]
    z, ahead = np.vander(history[time], 2, increasing=True), np.array([1.0, 1.0])
    cov = result.cov_re.loc[name, name].to_numpy()
    gain = cov @ z.T @ np.linalg.inv(z @ cov @ z.T + result.sigma2[name] * np.eye(len(z)))
    mean = result.predict(history.tail(1).assign(**{time: 1.0}))[name].item()
    mean += ahead @ gain @ (history[name] - result.predict(history)[name])
    half = 1.959964 * np.sqrt(ahead @ (cov - gain @ z @ cov) @ ahead)
    predicted = result.predict_marker(history, 1, 0.5).set_index("name").loc[name, ["marker", "lower", "upper"]]
    np.testing.assert_allclose(predicted, [mean, mean - half, mean + half], atol=1e-6)
