"""Nothing that is recorded after a landmark reaches a score, or a prediction without a warning."""

from collections import Counter
from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jmboost import JointBoost, ModelWarning

from ..support.cohort import draw_cohort
from ..support.models import pbc_model
from .test_accuracy import literal_scores

pytestmark = pytest.mark.filterwarnings("error:.*(scenario|recorded changes):jmboost.ModelWarning")

NEVER = 99.0
KINDS = {
    "one marker": {"longitudinal": "y ~ w"},
    "markers and causes": {
        "longitudinal": ["y ~ 1", "high ~ w"],
        "family": {"high": "binomial"},
        "event": {"first": "event == 1", "second": "event == 2"},
    },
    "switch": {"survival": "x + I(t > switch)", "shared": "t + np.maximum(t - switch, 0)"},
    "entry and a switch": {"entry": "start", "entry_correction": True, "survival": "x + I(t > switch)"},
    "start-stop rows": {"entry": "start", "survival": "x + drug", "shared": "t + drug", "association": "value + area"},
}


@cache
def study(kind):
    """Visits, and rows with the outcome. Only those who live to their switch have one."""
    visits, rows = draw_cohort(200, 0, latest_entry=1.0 * ("entry" in KINDS[kind]), drug_by=4, rate=0.15)
    rng = np.random.default_rng(1)
    visits = visits.assign(w=rng.normal(size=len(visits)), high=1.0 * (visits["y"] + rng.normal(size=len(visits)) > 2))
    if kind == "markers and causes":
        rows["event"] *= 1 + rows["id"] % 2
    if kind != "start-stop rows":
        rows = rows.assign(start=rows.groupby("id")["start"].transform("min")).groupby("id", as_index=False).last()
    return visits, rows.assign(switch=rows["switch"].where(rows["drug"] == 1, NEVER))


def model(visits, rows, **changes):
    options = {"longitudinal": "y ~ 1", "survival": "x", "shared": "t", "event": "event > 0", "re_formula": "1"}
    columns = {"id": "id", "time": "t", "event_time": "stop"}
    return JointBoost.from_formula(data=visits, survival_data=rows, **columns, **options | changes)


@cache
def fit(kind):
    return model(*study(kind), **KINDS[kind]).fit_ml()


def as_known(visits, rows, landmark):
    """The record at the landmark, with the final outcome on each subject's last row."""
    final = rows.groupby("id")[["stop", "event"]].last()
    rows = rows[(rows["start"] <= landmark) | ~rows["id"].duplicated()].copy()
    is_last = ~rows["id"].duplicated(keep="last")
    rows.loc[is_last, ["stop", "event"]] = final.loc[rows.loc[is_last, "id"]].to_numpy()
    visits = visits[(visits["t"] <= landmark) | ~visits["id"].duplicated()]
    return visits, rows.assign(switch=rows["switch"].where(rows["switch"] <= landmark, NEVER))


def with_another_future(visits, rows, landmark, rng):
    """Other markers, covariates, switches and outcomes after the landmark, and fewer visits."""
    visits, rows = visits.copy(), rows.copy()
    is_later = visits["t"] > landmark
    visits.loc[is_later, ["y", "w"]] = rng.normal(0, 5, (is_later.sum(), 2))
    visits.loc[is_later, "high"] = rng.choice([0.0, 1.0], is_later.sum())
    visits = visits[~(is_later & visits["id"].duplicated() & (rng.random(len(visits)) < 0.3))]
    rows["drug"] = rows["drug"].where(rows["start"] <= landmark, rng.integers(0, 3, len(rows)))
    rows["switch"] = rows["switch"].where(rows["switch"] <= landmark, landmark + rng.exponential(2, len(rows)))
    ends_later = ~rows["id"].duplicated(keep="last") & (rows["stop"] > landmark)
    rows["stop"] += ends_later * rng.uniform(0, 0.3, len(rows))
    rows["event"] = rows["event"].where(~ends_later, rng.integers(0, 3, len(rows)))
    return visits, rows


@pytest.mark.parametrize("kind", KINDS)
def test_another_future_changes_no_prediction_and_no_scored_risk(kind):
    result, cases = fit(kind), Counter()
    has_scenario = "switch" in kind or "rows" in kind
    cause = "second" if "causes" in kind else None

    @settings(max_examples=4)
    @given(st.sampled_from([1.2, 1.8]) | st.floats(1.0, 2.2), st.integers(0, 10**6))
    def check(landmark, seed):
        cases["drawn"] += 1
        rng, horizon = np.random.default_rng(seed), landmark + 1.5
        visits, rows = with_another_future(*study(kind), landmark, rng)
        known_visits, known_rows = as_known(visits, rows, landmark)
        scores = result.accuracy(visits, landmark, horizon, survival_data=rows, cause=cause)
        expected = result.accuracy(known_visits, landmark, horizon, survival_data=known_rows, cause=cause)
        np.testing.assert_allclose(scores, expected, atol=1e-7)

        ids = rng.choice(rows.loc[rows["stop"] > landmark, "id"].unique(), 8, replace=False)
        changed_record = [frame[frame["id"].isin(ids)] for frame in (visits, known_rows if has_scenario else rows)]
        known_record = [frame[frame["id"].isin(ids)] for frame in as_known(*study(kind), landmark)]
        for predict in (result.predict_survival, result.predict_incidence, result.predict_marker):
            changed, original = (
                predict(data, horizon, landmark, survival_data=others, draws=0)
                for data, others in (changed_record, known_record)
            )
            pd.testing.assert_frame_equal(changed, original, atol=1e-6)
        cases["compared"] += len(visits) > len(known_visits) and changed["id"].nunique() == 8

    check()
    assert cases["compared"] == cases["drawn"] >= 4


def expected_scores(result, visits, rows, scenario, landmark, horizon):
    """The literal scores of the predictions under a scenario."""
    rows = rows[rows["stop"] > landmark]
    scenario = scenario[scenario["id"].isin(rows["id"])].drop(columns=["stop", "event"])
    visits = visits[visits["id"].isin(rows["id"])]
    survival = result.predict_survival(visits, horizon, landmark, survival_data=scenario, draws=0)["survival"]
    end, dies = rows["stop"].to_numpy(), rows["event"].to_numpy() > 0
    outcomes = np.minimum(end, horizon), dies & (end <= horizon), dies & (end <= horizon), ~dies & (end < horizon)
    return literal_scores(outcomes, 1 - survival.to_numpy(), np.ones(len(end)))


def after(time, start):
    return 1.0 * (time >= start)


@pytest.mark.parametrize(
    "terms",
    [
        {"survival": "x + I(t > switch + 0.3)"},
        {"survival": "x + after(t, switch):x + I(t > switch)"},
        {"survival": "x + I(t > days / 365)"},
        {"survival": "x + I((t > switch) * np.exp(switch - t))"},
        {"survival": "x + I((t > switch) & (t < switch + 0.5))"},
        {"association": "value + value:I(t > switch)"},
    ],
    ids=lambda terms: next(iter(terms.values())),
)
def test_a_score_uses_the_switches_up_to_the_landmark_in_any_spelling(terms):
    visits, rows = study("switch")
    rows = rows.assign(switch=rows["switch"].round(1) + 0.1)  # some are at the landmark
    known = as_known(visits, rows, 1.5)[1]
    rows, known = (frame.assign(days=365 * frame["switch"]) for frame in (rows, known))
    result = model(visits, rows, **terms).fit_ml()
    scores = result.accuracy(visits, 1.5, 3, survival_data=rows)
    np.testing.assert_allclose(scores, expected_scores(result, visits, rows, known, 1.5, 3), atol=1e-6)
    assert abs(scores - expected_scores(result, visits, rows, rows, 1.5, 3)).max() > 1e-4


@pytest.mark.parametrize("term", ["I(age + t > 12)", "I((t > 2) * (age < 12))", "np.log(age + t)"])
def test_what_is_known_in_advance_stays_in_a_score(term):
    visits, rows = study("switch")
    rows = rows.assign(age=10 + 2 * rows["x"])
    result = model(visits, rows, survival=term).fit_ml()
    scores = result.accuracy(visits, 1.5, 3, survival_data=rows)
    np.testing.assert_allclose(scores, expected_scores(result, visits, rows, rows, 1.5, 3), atol=1e-6)
    assert result.mean_survival(rows, 3)["survival"].item() < 1


def test_cross_validation_uses_no_later_switch():
    visits, rows = study("switch")
    only_switch = model(visits, rows, survival="I(t > switch)", association=None)
    assert only_switch.cross_validate(0, 3, folds=2, method="ml")["auc"] == pytest.approx(0.5)  # nobody has switched


@pytest.mark.parametrize(("kind", "column"), [("switch", "switch"), ("start-stop rows", "drug")])
def test_recorded_changes_warn_and_planned_ones_do_not(kind, column):
    result, (visits, rows) = fit(kind), study(kind)
    subject = rows.loc[rows["switch"].between(2, 3), "id"].iloc[0]
    visits, record = visits[visits["id"] == subject], rows[rows["id"] == subject]
    planned = record.drop(columns="event")
    for predict in (result.predict_survival, result.predict_incidence, result.predict_marker):
        with pytest.warns(ModelWarning, match=rf"'{column}'.* scenario for 1 subject \(ids {subject}\)"):
            recorded = predict(visits, 4, 1.5, survival_data=record, draws=0)
        pd.testing.assert_frame_equal(recorded, predict(visits, 4, 1.5, survival_data=planned, draws=0))
        predict(visits, 1.9, 1.5, survival_data=record, draws=0)
    with pytest.warns(ModelWarning, match="serve as a scenario"):
        result.plot_subject(visits, landmark=1.5, survival_data=record)
    for mean in (result.mean_survival, result.mean_incidence, result.mean_marker):
        with pytest.warns(ModelWarning, match=f"recorded changes of '{column}'"):
            mean(rows, 3)
        mean(planned, 3)


def test_a_row_for_each_visit_is_a_record(pbc):
    rows = pbc.assign(stop=pbc.groupby("id")["year"].shift(-1).fillna(pbc["years"])).query("year < stop")
    rows = rows.assign(died=(rows["status"] == 2) & (rows["stop"] == rows["years"]))
    columns = {"entry": "year", "event_time": "stop", "event": "died", "baseline": "weibull"}
    result = pbc_model(rows, survival="age + edema", shared="year", **columns).fit_ml()
    patient = rows[rows["id"] == 2]
    for record in (patient, patient.drop(columns=["died", "stop"])):
        with pytest.warns(ModelWarning, match="'edema' that were recorded after the landmark"):
            assert result.predict_survival(record, 8, 3, draws=0)["survival"].item() == pytest.approx(0.48, abs=0.01)
    known = result.predict_survival(patient[patient["year"] <= 3], 8, 3, draws=0)
    assert known["survival"].item() == pytest.approx(0.79, abs=0.01)


def test_a_switch_that_never_comes_may_be_infinite():
    result, (visits, rows) = fit("switch"), study("switch")
    infinite = rows.assign(switch=rows["switch"].replace(NEVER, np.inf))
    np.testing.assert_allclose(*(result.accuracy(visits, 1.5, 3, survival_data=frame) for frame in (infinite, rows)))


@pytest.mark.parametrize("landmark", [0, 1])
def test_a_switch_that_never_comes_may_be_zero(landmark, pbc):
    switch = np.where(pbc["id"] % 2, np.where(pbc["years"] > 3, 3.0, 0.0), 0.5 * (pbc["id"] % 4 == 0))
    rows = pbc.assign(zero=switch, infinite=np.where(switch > 0, switch, np.inf))
    scores = [
        pbc_model(rows, survival=term, shared="year", re_formula="1").fit_ml().accuracy(rows, landmark, 8)
        for term in ("I((year > zero) & (zero > 0))", "I(year > infinite)")
    ]
    np.testing.assert_allclose(*scores, rtol=1e-6)
