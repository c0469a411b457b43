"""Hazards against differences of risks, and studies drawn from a fit against the fit."""

import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

from jmboost import JointBoost, ModelWarning, datasets, simulate
from jmboost._messages import NotAvailableError

PBC = datasets.load_pbc()
ROLES = {"id": "id", "time": "year", "event_time": "years", "event": "status == 2"}
CAUSES = {"event": {"transplant": "status == 1", "death": "status == 2"}}
SMALL = {"noise": 0, "longitudinal": [0.3], "shared": [0.4], "survival": [0.5], "random_sd": 0.7, "lambda0": 0.5}
SMALL |= {"intercept": 0.5, "time_effect": 0.5, "sigma2": 0.3, "random_state": 1}


def fitted(*formulas, **arguments):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ModelWarning)
        return JointBoost.from_formula(*formulas, **arguments).fit_ml()


def drawn_and_refitted(result, data, survival_data=None):
    sim = result.simulate(data, survival_data=survival_data)
    again = fitted(data=sim.data, **sim.formulas)
    assert again.params.index.equals(sim.params.index)
    assert ((again.params - sim.params).abs() / again.bse).max() < 4
    return sim, again


def test_the_hazard_is_the_slope_of_the_incidence_over_the_survival():
    result = fitted("np.log(bili) ~ 1", "age", "year", data=PBC, **ROLES | CAUSES, baseline="weibull")
    data, times = PBC[PBC["id"].isin([2, 4, 7])], np.array([3.5, 8.0])
    before, after = (result.predict_incidence(data, times + h, 3, draws=0)["incidence"] for h in (-0.01, 0.01))
    hazard = result.predict_hazard(data, times, 3)
    survival = hazard.merge(result.predict_survival(data, times, 3, draws=0), "left", ["id", "time"])["survival"]
    np.testing.assert_allclose(hazard["hazard"], (after - before) / 0.02 / survival, rtol=0.01)
    assert ((hazard["lower"] < hazard["hazard"]) & (hazard["hazard"] < hazard["upper"])).all()


@pytest.mark.parametrize(
    "marker",
    [
        {"family": "student"},
        {"family": "binomial", "trials": 5},
        {"family": "ordinal", "thresholds": [0, 1, 2]},
        {"family": "negativebinomial"},
        {"limits": (0.0, 2.0)},
    ],
    ids=str,
)
def test_a_refit_gives_back_each_family(marker):
    first = simulate(300, **SMALL, **marker)
    result = fitted(data=first.data, **first.formulas, re_formula="1")
    sim, again = drawn_and_refitted(result, first.data)
    assert sim.sigma2 is None or again.sigma2 == pytest.approx(sim.sigma2, rel=0.4)


def test_a_refit_gives_back_markers_causes_strata_and_entry():
    data = PBC.assign(start=PBC["years"].min() * (PBC["id"] % 3) / 4)
    markers = {"bili": "np.log(bili) ~ 1", "albumin": "albumin ~ sex"}
    options = {"strata": "trt", "entry": "start", "baseline": {"death": "piecewise"}, "knots": {"death": 2}}
    result = fitted(markers, "age", "year", data=data, **ROLES | CAUSES, **options, re_structure="independent")
    sim, _ = drawn_and_refitted(result, data)
    pd.testing.assert_frame_equal(sim.data, result.simulate(data.iloc[::-1]).data)
    assert sim.random_effects.columns.equals(result.random_effects.columns)


def histories(n=300):
    """Visits, and start-stop rows with a dose that changes, in which a subject falls ill, recovers and may die."""
    rng, rows = np.random.default_rng(0), []
    level, frailty = rng.normal(size=n), rng.normal(0, 0.6, n)
    for i in range(n):
        time, state = 0.0, "well"
        while time < 3 and state != "dead":
            dose = rng.normal()
            waits = rng.exponential([np.exp(-0.4 * level[i] - 0.3 * dose - frailty[i]), 6, 1.5])
            stop = min(time + waits.min(), 3)
            to = state if stop == 3 else [{"well": "ill", "ill": "well"}[state], "dead", state][waits.argmin()]
            rows.append((i, time, stop, state, to, dose))
            time, state = stop, to
    rows = pd.DataFrame(rows, columns=["id", "start", "stop", "from", "to", "dose"])
    visits = pd.DataFrame({"id": np.repeat(np.arange(n), 4), "t": np.tile(np.arange(4) * 0.8, n)})
    visits["y"] = level[visits["id"]] + rng.normal(0, 0.5, 4 * n)
    return visits[visits["t"] < visits["id"].map(rows.groupby("id")["stop"].max())], rows


@pytest.mark.parametrize(
    "events",
    [
        {"event": {"flare": "flare", "death": "to == 'dead'"}, "recurrent": "flare", "clock": {"flare": "gap"}},
        {"event": "to", "state": "from", "transitions": ["well -> ill", "ill -> well", "well -> dead", "ill -> dead"]},
    ],
    ids=["recurrences", "states"],
)
def test_a_refit_gives_back_histories(events):
    visits, rows = histories()
    rows["flare"] = (rows["from"] != rows["to"]) & (rows["to"] != "dead")
    roles = {"id": "id", "time": "t", "entry": "start", "event_time": "stop", "re_formula": "1", "baseline": "weibull"}
    result = fitted("y ~ 1", "dose", data=visits, survival_data=rows, **roles, **events)
    drawn_and_refitted(result, visits, rows)

    last = rows[(rows["start"] < 1) & (rows["stop"] > 1)].head(4)["id"]
    past = {"data": visits[visits["id"].isin(last) & (visits["t"] < 1)], "landmark": 1, "draws": 0}
    past["survival_data"] = rows[rows["id"].isin(last) & (rows["start"] < 1)]
    slope = result.predict_incidence(times=1.001, **past)["incidence"] / 0.001
    np.testing.assert_allclose(result.predict_hazard(times=1, **past)["hazard"], slope, rtol=0.01, atol=0.002)


def test_visits_go_on_after_a_recorded_event_and_censoring_stays():
    first = simulate(400, **SMALL, regular_visits=True)
    data = fitted(data=first.data, **first.formulas).simulate(first.data).data
    censored = data[data["event"] == 0]
    assert (censored["event_time"] == 1).all()
    assert (censored.groupby("id").size() == 5).all()
    assert (data["time"] <= data["event_time"]).all()


def test_the_check_shows_a_missing_random_slope():
    data = simulate(300, **SMALL | {"random_sd": (0.7, 2.0)}, regular_visits=True)
    outside = []
    for re_formula in ("time", "1"):
        figure = fitted(data=data.data, **data.formulas, re_formula=re_formula).plot_predictive_check(data.data)
        observed, median = (line.get_ydata() for line in figure.axes[3].lines)
        outside.append(np.abs(np.log(observed / median)).max() > 0.3)
        plt.close(figure)
    assert outside == [False, True]


def test_a_case_cohort_sample_gives_the_cohorts_events():
    first = simulate(900, **SMALL, regular_visits=True)
    data = first.data.assign(w=np.where(first.data["event"] == 1, 1.0, 3.0)).query("event == 1 or id % 3 == 0")
    result = fitted(data=data, **first.formulas, re_formula="1", weights="w")
    subjects = drawn_and_refitted(result, data)[0].data.groupby("id").first()
    np.testing.assert_array_equal(subjects["weights"], data.groupby("id")["w"].first())
    share = first.data.groupby("id")["event"].first().mean()
    assert np.average(subjects["event"], weights=subjects["weights"]) == pytest.approx(share, abs=0.07)
    figure = result.plot_predictive_check(data)
    np.testing.assert_allclose(*(line.get_ydata().mean() for line in figure.axes[4].lines), rtol=0.15)
    plt.close(figure)


def test_each_visit_keeps_its_detection_limit():
    data = PBC.assign(limit=np.where(PBC["id"] % 2, 3.0, 3.4))
    data["albumin"] = data[["albumin", "limit"]].max(axis=1)
    result = fitted("albumin ~ 1", data=data, **ROLES, re_formula="1", below="albumin <= limit")
    new = drawn_and_refitted(result, data)[0].data
    new = new[new["id"].isin(data.query("albumin <= limit")["id"])]
    limit = np.where(new["id"] % 2, 3.0, 3.4)
    assert (new["albumin"] >= limit).all()
    np.testing.assert_array_equal(new["albumin_below"], new["albumin"] == limit)


def test_gaps_stay_and_have_no_events():
    visits, rows = histories()
    rows = rows[(rows.groupby("id").cumcount() != 1) | (rows["to"] == "dead") | (rows["stop"] == 3)]
    roles = {"id": "id", "time": "t", "entry": "start", "event_time": "stop", "re_formula": "1", "recurrent": "flare"}
    rows = rows.assign(flare=(rows["from"] != rows["to"]) & (rows["to"] != "dead"))
    events = {"flare": "flare", "death": "to == 'dead'"}
    result = fitted("y ~ 1", "dose", data=visits, survival_data=rows, **roles, event=events)
    new = drawn_and_refitted(result, visits, rows)[0].formulas["survival_data"]
    gaps = rows.assign(until=rows.groupby("id")["start"].shift(-1)).query("until > stop")
    both = new.merge(gaps, on="id")
    assert (both["entry"] == both["until"]).sum() > 50
    assert ((both["event_time"] <= both["stop"]) | (both["entry"] >= both["until"])).all()


def test_events_are_found_at_the_next_visit():
    first = simulate(400, **SMALL, regular_visits=True)
    grid = np.unique(np.append(first.data["time"], 1.0))
    after = np.searchsorted(grid, first.data["event_time"])
    data = first.data.assign(right=grid[after], left=np.where(first.data["event"] == 1, grid[after - 1], 1.0))
    formulas = first.formulas | {"event_time": ("left", "right"), "re_formula": "1"}
    result = fitted(data=data, **formulas)
    found = drawn_and_refitted(result, data)[0].data.query("event == 1")
    np.testing.assert_allclose(found["left"], grid[np.searchsorted(grid, found["event_time"] - 1e-9) - 1])
    with pytest.raises(NotAvailableError, match="times of examination are not known"):
        result.simulate(data[data["time"] == 0])


def test_an_onset_is_missed_if_death_comes_before_the_next_visit():
    rng, n = np.random.default_rng(0), 400
    level = rng.normal(size=n)
    onset, death = rng.exponential(2 * np.exp(-0.5 * level)), rng.exponential(5, n)
    end = np.minimum(np.where(onset < death, onset + rng.exponential(1.5, n), death), 3.5)
    is_found = np.ceil(onset) <= end
    subjects = pd.DataFrame({"id": range(n), "end": end, "dead": end < 3.5, "ill": is_found, "right": np.ceil(onset)})
    data = subjects.assign(left=np.floor(np.minimum(onset, end))).merge(pd.DataFrame({"t": range(4)}), "cross")
    data = data.assign(y=level[data["id"]] + rng.normal(0, 0.5, len(data))).query("t <= end")
    events = {"event_time": {"ill": ("left", "right"), "dead": "end"}, "event": {"ill": "ill", "dead": "dead"}}
    events["transitions"] = ["well -> ill", "well -> dead", "ill -> dead"]
    result = fitted("y ~ 1", data=data, id="id", time="t", re_formula="1", **events)
    new = drawn_and_refitted(result, data)[0].formulas["survival_data"]
    assert new["event_ill"].mean() == pytest.approx(is_found.mean(), abs=0.1)
    np.testing.assert_array_equal(new["left"], (new["time_ill"] - 1).fillna(np.floor(new["time_dead"])))


def test_covariates_that_follow_time_do_so_at_later_visits():
    data = PBC.assign(now=PBC["age"] + PBC["year"], root=np.sqrt(PBC["year"]))
    new = fitted("albumin ~ now + root", data=data, **ROLES, re_formula="1").simulate(data).data
    assert (new["year"] > new["id"].map(PBC.groupby("id")["years"].first())).any()
    np.testing.assert_allclose(new["root"], np.sqrt(new["year"]))
    np.testing.assert_allclose(new["now"], new["id"].map(PBC.groupby("id")["age"].first()) + new["year"])


def test_with_the_entry_correction_late_entrants_are_the_healthier():
    first = simulate(900, **SMALL | {"alpha": 1.5, "lambda0": 1.5}, regular_visits=True)
    data = first.data.assign(start=0.5 * (first.data["id"] % 3 > 0)).query("event_time > start and time >= start")
    result = fitted(data=data, **first.formulas, re_formula="1", entry="start", entry_correction=True)
    sim, _ = drawn_and_refitted(result, data)
    late = data.loc[data["start"] > 0, "id"].unique()
    assert sim.random_effects.loc[late, "Intercept"].mean() == pytest.approx(
        first.random_effects.loc[late, "Intercept"].mean(), abs=0.15
    )


@pytest.mark.parametrize("association", ["random", "value + change(value, 1)"])
def test_a_refit_gives_back_other_associations(association):
    drawn_and_refitted(fitted("np.log(bili) ~ 1", "age", "year", data=PBC, **ROLES, association=association), PBC)
