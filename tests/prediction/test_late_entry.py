"""What a fit implies for a whole study meets the estimates that need no model, also with late entry."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from statsmodels.duration.survfunc import SurvfuncRight

from jmboost import JointBoost, ModelWarning, datasets, load

from ..support.cohort import COLUMNS, draw_cohort
from ..support.models import pbc_model

CAUSES = {"first": "event == 1", "second": "event == 2"}
SINCE_ENTRY = {"shared": "I(t - start)", "re_formula": "I(t - start)"}


def by_age(seed, n):
    """A study whose course starts at entry, on a clock on which the entries lie decades apart."""
    visits, rows = draw_cohort(n, seed, rate=0.02)
    age = pd.Series(np.random.default_rng(seed).uniform(40, 60, n))
    rows = rows.assign(start=rows["id"].map(age), stop=rows["stop"] + rows["id"].map(age))
    return visits.assign(t=visits["t"] + visits["id"].map(age)), rows


DESIGNS = {
    "from time 0": (draw_cohort, {"entry": None}, [1, 2, 4]),
    "late entry": (lambda n, seed: draw_cohort(n, seed, latest_entry=2), {"entry_correction": True}, [1, 2, 4]),
    "by age": (lambda n, seed: by_age(seed, n), SINCE_ENTRY, [45, 50, 60]),
    "start-stop rows": (lambda n, seed: draw_cohort(n, seed, drug_by=4), {"survival": "x + drug"}, [1, 2, 4]),
}


def model(visits, rows, **changes):
    options = {"longitudinal": "y ~ 1", "survival": "x", "shared": "t", **COLUMNS, **changes}
    return JointBoost.from_formula(data=visits, survival_data=rows, **options)


def aalen_johansen(rows, times):
    """The incidence of two causes, (2, T), and the standard error of Kaplan-Meier, (T,)."""
    survival = SurvfuncRight(rows["stop"], rows["event"] > 0, entry=rows["start"])
    cause = rows[rows["event"] > 0].sort_values("stop")["event"].to_numpy()
    drops = -np.diff(survival.surv_prob, prepend=1.0)
    place = np.searchsorted(survival.surv_times, times, side="right") - 1
    return np.array([np.cumsum(drops * (cause == c))[place] for c in (1, 2)]), survival.surv_prob_se[place]


def planned(rows):
    """Everyone's drug as it was planned, also after an event."""
    subjects = rows.drop_duplicates("id")[["id", "x", "switch"]]
    return pd.concat([subjects.assign(start=0.0, drug=0), subjects.assign(start=subjects["switch"], drug=1)])


@pytest.mark.filterwarnings("error:The (mean|subjects enter|first of):jmboost.ModelWarning")
@pytest.mark.parametrize("design", DESIGNS)
def test_mean_curves_meet_the_data_and_martingale_residuals_sum_to_zero(design):
    draw, options, times = DESIGNS[design]
    compared = []

    @settings(max_examples=2)
    @given(st.integers(0, 10**6))
    def check(seed):
        visits, rows = draw(2000, seed)
        rng = np.random.default_rng(seed + 1)
        rows["event"] *= rng.choice([1, 1, 2], len(rows))
        markers = {"longitudinal": "y ~ 1"}
        if design == "from time 0":
            visits["z"] = rng.normal(size=2000)[visits["id"]] + rng.normal(size=len(visits))
            markers = {"longitudinal": "y + z ~ 1", "re_formula": {"z": "1"}}
        result = model(visits, rows, event=CAUSES, **markers, **options).fit_ml()
        subjects = planned(rows) if design == "start-stop rows" else rows

        incidence, error = aalen_johansen(rows, times)
        survival = result.mean_survival(subjects, times)["survival"]
        np.testing.assert_array_less(abs(survival - (1 - incidence.sum(axis=0))), 3 * error)
        by_cause = result.mean_incidence(subjects, times)["incidence"].to_numpy().reshape(2, -1)
        np.testing.assert_array_less(abs(by_cause - incidence), [3 * error] * 2)
        # The sum is the score of the log rate, apart from the entry correction.
        events = np.count_nonzero(rows["event"])
        assert abs(result.resid_martingale.sum()).max() < (2 * events**0.5 if design == "late entry" else 0.5)
        compared.append(result.converged and events > 300)

    check()
    assert len(compared) == 2 and all(compared)


@cache
def pbc_by_age(event):
    pbc = datasets.load_pbc()
    table = pbc.assign(year=pbc["year"] + pbc["age"], years=pbc["years"] + pbc["age"])
    terms = {"survival": "sex", "shared": "I(year - age)", "re_formula": "I(year - age)"}
    return table, pbc_model(table, entry="age", event=event, baseline="spline", **terms).fit_ml()


def test_pbc_by_age_meets_kaplan_meier_if_transplants_are_not_censored():
    table, result = pbc_by_age("status > 0")
    subjects = table.drop_duplicates("id")
    survival = SurvfuncRight(subjects["years"], subjects["status"] > 0, entry=subjects["age"])
    expected = survival.surv_prob[np.searchsorted(survival.surv_times, [50, 60]) - 1]
    np.testing.assert_allclose(result.mean_survival(table, [50, 60])["survival"], expected, atol=0.04)


def test_the_mean_marker_is_over_those_who_have_entered():
    table, result = pbc_by_age("status > 0")
    entered = table.drop_duplicates("id").query("age <= 30").assign(year=30.0)
    assert result.mean_marker(table, 30)["marker"].item() == pytest.approx(result.predict(entered).mean(), abs=0.02)
    longest = table.drop_duplicates("id").assign(age=70 - 14.4, year=70.0)
    assert result.mean_marker(table, 70)["marker"].item() < result.predict(longest).min()
    with pytest.warns(ModelWarning, match="enters at 33.*times 30.0 extrapolates"):
        result.mean_marker(table, 30, by="sex")


def test_late_entry_without_outcomes_warns_unless_all_enter_together():
    table, result = pbc_by_age("status > 0")
    subjects = table.drop_duplicates("id")[["id", "age", "sex"]]
    with pytest.warns(ModelWarning, match="each counts for ever"):
        result.mean_survival(subjects, 60)
    at_50 = subjects.assign(age=50.0, year=50.0, bili=np.nan)
    expected = result.predict_survival(at_50, 55, 50, draws=0)["survival"].mean()
    assert result.mean_survival(at_50, [45, 55])["survival"].tolist() == pytest.approx([1, expected], abs=1e-3)


def test_the_limits_of_a_large_study_are_those_of_its_parts():
    table, result = pbc_by_age("status > 0")
    subjects = table.drop_duplicates("id")
    copies = pd.concat([subjects.assign(id=subjects["id"] + 1000 * k) for k in range(6)])
    for mean in (result.mean_survival, result.mean_marker):
        np.testing.assert_allclose(mean(copies, [30, 50]), mean(subjects, [30, 50]), atol=0.015)


def test_a_boosted_fit_is_used_without_the_entry_correction_and_its_refit_with_it(tmp_path):
    visits, rows = draw_cohort(300, 0, latest_entry=3, rate=0.3)
    models = [model(visits, rows, re_formula="1", entry_correction=flag) for flag in (False, True)]
    plain, boosted = (each.fit(mstop=30, step=0.5) for each in models)
    boosted.save(tmp_path / "model.jmb", include_data=True)
    loaded, entered = load(tmp_path / "model.jmb"), rows[rows["start"] < 2]

    def answers(result):
        history = {"data": visits[visits["id"].isin(entered["id"])], "survival_data": entered, "draws": 0}
        return [
            result.predict_survival(times=3, landmark=2, **history)["survival"],
            result.predict_marker(times=3, landmark=2, **history)["marker"],
            result.accuracy(visits, 2, 3, survival_data=rows),
            result.mean_survival(rows, 3),
            result.resid_martingale,
            result.random_effects,
            result.llf,
            result.loglike(visits, survival_data=rows),
        ]

    expected = answers(plain)
    for result in (boosted, loaded):
        for found, wanted in zip(answers(result), expected, strict=True):
            np.testing.assert_allclose(found, wanted, atol=1e-9)
    assert abs(boosted.resid_martingale.sum()) < 1
    corrected = models[1].fit_ml().llf
    assert loaded.refit().llf == pytest.approx(corrected, abs=1e-3) and abs(plain.refit().llf - corrected) > 0.1
