"""A model gives the answers of its fit, whatever happens to the caller's objects afterwards."""

import json
import pickle
import zipfile
from types import SimpleNamespace

import joblib
import numpy as np
import pandas as pd
import pytest

import jmboost

from ..release.answers import without_model_warnings
from ..support.models import pbc_model

ROWS = jmboost.datasets.load_pbc().query("id <= 60")
SETTINGS = SimpleNamespace(cut=50.0)


def above(x):
    return x > SETTINGS.cut


def fitted(rows=ROWS, **changes):
    with without_model_warnings():
        return pbc_model(rows, re_formula="1", **changes).fit_ml()


@pytest.mark.parametrize(
    ("formula", "cut", "later"),
    [
        ({"survival": "above(age)"}, 50, 51),
        ({"survival": "C(age > settings.cut)"}, 50, 60),
        ({"survival": "trt + trt:above(year)"}, 3.3, 3.5),
        ({"longitudinal": "I(albumin + above(albumin)) ~ 1"}, 3, 3.1),
        ({"longitudinal": "np.log(bili) ~ above(albumin)"}, 3, 3.1),
    ],
)
def test_a_function_that_has_changed_is_refused_until_it_is_restored(formula, cut, later, monkeypatch, tmp_path):
    monkeypatch.setattr(SETTINGS, "cut", cut)
    result = fitted(**formula, context={"above": above, "settings": SETTINGS})
    expected = result.predict_survival(ROWS, 8, 2)
    SETTINGS.cut = later
    for use in (lambda: result.predict_survival(ROWS, 8, 2), lambda: result.save(tmp_path / "m")):
        with pytest.raises(ValueError, match="no longer gives the values.*model was made"):
            use()
    SETTINGS.cut = cut
    pd.testing.assert_frame_equal(result.predict_survival(ROWS, 8, 2), expected)


def test_copies_of_a_result_notice_the_change_too(monkeypatch, tmp_path):
    result = fitted(survival="above(age)", context={"above": above})
    result.save(tmp_path / "m")
    copies = [jmboost.load(tmp_path / "m", context={"above": above}), pickle.loads(pickle.dumps(result))]
    monkeypatch.setattr(SETTINGS, "cut", 60)
    for copy in copies:
        with pytest.raises(ValueError, match="no longer gives the values"):
            copy.loglike(ROWS)


def test_a_series_is_copied():
    scores = pd.Series({"f": 0.0, "m": 1.0})
    result = fitted(survival="I(sex.map(scores))", context={"scores": scores})
    scores["m"] = 5.0
    assert result.loglike(ROWS) == pytest.approx(result.llf)


def document_of(path):
    with zipfile.ZipFile(path) as archive:
        return json.loads(archive.read("model.json"))


def test_saving_again_keeps_the_check_and_no_training_value(tmp_path):
    fitted(survival="above(age)", context={"above": above}).save(tmp_path / "first", include_data=True)
    jmboost.load(tmp_path / "first", context={"above": above}).save(tmp_path / "second")
    jmboost.load(tmp_path / "second", context={"above": above}).save(tmp_path / "third")
    first, third = (document_of(tmp_path / name)["probes"] for name in ("first", "third"))
    assert first == third and not np.isin(third[-1]["inputs"], ROWS["age"]).any()


def test_a_file_that_took_a_sum_of_booleans_for_their_or_still_does(tmp_path):
    result = fitted(survival="I((age > 55) | (trt > 0))")
    result.save(tmp_path / "m")
    with zipfile.ZipFile(tmp_path / "m") as new, zipfile.ZipFile(tmp_path / "old", "w") as old:
        for name in new.namelist():
            content = new.read(name)
            old.writestr(name, content.replace(b") | (", b") + (") if name == "model.json" else content)
    loaded = jmboost.load(tmp_path / "old")
    assert "+" in loaded.params["survival"].index[0] and loaded.loglike(ROWS) == pytest.approx(result.llf)


@pytest.mark.parametrize("term", ["I((age > 55) + (trt > 0))", "I(year > switch)"])
@pytest.mark.parametrize("include_data", [False, True])
def test_counts_and_infinite_switches_are_saved(term, include_data, tmp_path):
    rows = ROWS.assign(switch=np.where(ROWS["id"] % 2, 2.5, np.inf))
    result = fitted(rows, survival=term)
    result.save(tmp_path / "m", include_data=include_data)
    assert jmboost.load(tmp_path / "m").loglike(rows) == pytest.approx(result.llf)


@pytest.mark.parametrize("include_data", [False, True])
def test_a_memory_mapped_result_is_saved(include_data, tmp_path):
    result = fitted(survival="ps(age) + I(trt * weights[0])", context={"weights": np.array([2.0, 3.0])})
    joblib.dump(result, tmp_path / "dump")
    joblib.load(tmp_path / "dump", mmap_mode="r").save(tmp_path / "m", include_data=include_data)
    assert jmboost.load(tmp_path / "m").loglike(ROWS) == pytest.approx(result.loglike(ROWS))


AGES = ROWS["age"].unique()[:10]


@pytest.mark.parametrize(
    ("term", "controls"),
    [
        ("I(age - np.mean(controls))", AGES),
        ("I(age - np.mean(controls['ages']))", {"ages": AGES.tolist()}),
        (f"I(age - np.mean({AGES.tolist()}))", None),
    ],
)
def test_ten_stored_values_are_announced(term, controls, tmp_path):
    with pytest.warns(UserWarning, match="may identify single subjects"):
        fitted(survival=term, context={"controls": controls}).save(tmp_path / "m")


def test_fewer_values_and_knots_are_not(tmp_path, recwarn):
    context = {"controls": AGES[:9], "k": np.linspace(40, 60, 10)}
    terms = "I(trt - np.mean(controls)) + ns(age, knots=k)"
    pbc_model(ROWS, survival=terms, context=context).fit(mstop=0).save(tmp_path / "m")
    assert not [warning for warning in recwarn if "holds ids" in str(warning.message)]
