"""Times and whole numbers that are off by rounding, as in a float32 column."""

import numpy as np
import pandas as pd
import pytest

from .entry_points import build, clean, fitted


@pytest.mark.parametrize("landmark", [0.6, 0.7])  # as float32, the first is rounded up and the second down
@pytest.mark.parametrize("predict", ["predict_survival", "predict_marker"])
def test_a_visit_at_the_landmark_is_used(predict, landmark):
    patient = clean().query("id == 2").head(2).assign(year=[0, landmark], bili=[1, 20])
    call = getattr(fitted(), predict)
    found = call(patient.astype({"year": "float32"}), [landmark, 5], landmark, draws=0)
    pd.testing.assert_frame_equal(found, call(patient, [landmark, 5], landmark, draws=0), rtol=1e-6)
    assert not np.allclose(found.iloc[-1, -1], call(patient.head(1), [landmark, 5], landmark, draws=0).iloc[-1, -1])


@pytest.mark.parametrize("error", [1e-15, -1e-15, 5e-8, -5e-8])
def test_events_and_censorings_at_the_horizon(error):
    table = clean().assign(years=lambda t: np.ceil(t["years"]))
    found = fitted().accuracy(table.assign(years=table["years"] * (1 + error)), 0.5, 6)
    assert found["auc"] == pytest.approx(fitted().accuracy(table, 0.5, 6)["auc"])


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize(
    ("left", "family", "exact"),
    [("n", "poisson", "k"), ("I(share * 100)", "negativebinomial", "k"), ("flag", "binomial", "I(k > 20)")],
)
def test_a_count_that_is_off_by_rounding_is_whole(left, family, exact, dtype):
    table = clean().assign(k=lambda t: (10 * t["bili"]).round())
    table["share"] = (table["k"] / 100).astype(dtype)
    table["n"] = table["share"] * 100
    table["flag"] = (table["k"] > 20) + 0.1 + 0.2 - 0.3
    assert (table["n"] != table["k"]).any() and not table["flag"].isin([0, 1]).all()
    found, expected = (
        build(table, longitudinal=f"{name} ~ 1", family=family, re_formula="1").fit(mstop=1) for name in (left, exact)
    )
    np.testing.assert_allclose(found.params, expected.params, rtol=1e-6)
    assert found.loglike(table) == pytest.approx(expected.loglike(table))


def test_a_fraction_is_no_count():
    with pytest.raises(ValueError, match="can hold only .* 56.001"):
        build(clean().assign(n=lambda t: 56.001 * (t["bili"] > 2)), longitudinal="n ~ 1", family="poisson")


@pytest.mark.parametrize("event", ["dead", "dead == 1", "dead > 0", "dead in [1, 2]", "tiny > 0"])
def test_an_event_code_that_is_off_by_rounding_is_whole(event):
    table = clean().eval("tiny = dead * 1e-9").eval("dead = dead + 0.1 + 0.2 - 0.3")
    table["dead"] *= 1 + 1e-15
    assert "49 events" in repr(build(table, event=event))
