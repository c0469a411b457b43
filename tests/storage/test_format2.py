"""Format 2 loses nothing, speaks of the model alone, and notices damage."""

import dataclasses
import json
import zipfile
from collections import defaultdict, namedtuple

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jmboost
from jmboost.storage.value_coding import from_json, to_json

from ..release.answers import without_model_warnings
from ..support.models import model_of
from .format2_cases import FOLDER, KINDS, answers_of, fitted, load, model, predictions, stored_members, training_members


def assert_identical(a, b, where=""):
    """Two values, or two trees of records, are equal in every bit."""
    if dataclasses.is_dataclass(a):
        assert type(a) is type(b), where
        for field in dataclasses.fields(a):
            if field.name not in ("context", "probes"):  # a file keeps only what it uses, and made-up inputs
                assert_identical(getattr(a, field.name), getattr(b, field.name), f"{where}.{field.name}")
    elif isinstance(a, dict):
        assert a.keys() == b.keys(), where
        for key in a:
            assert_identical(a[key], b[key], f"{where}[{key}]")
    elif isinstance(a, (list, tuple)):
        assert isinstance(a, list) == isinstance(b, list) and len(a) == len(b), where
        for one, other in zip(a, b, strict=True):
            assert_identical(one, other, where)
    elif isinstance(a, (pd.Series, pd.DataFrame, pd.Index)):
        assert a.equals(b), where
    else:
        np.testing.assert_array_equal(a, b, err_msg=where)


def document_of(path):
    with zipfile.ZipFile(path) as archive:
        return json.loads(archive.read("model.json"), parse_constant=pytest.fail)  # strict JSON has no NaN


def edited(path, edit):
    """A copy of a file whose document `edit` has changed in place."""
    document = document_of(path)
    edit(document)
    with zipfile.ZipFile(path) as old, zipfile.ZipFile(path.with_name("edited"), "w") as new:
        for name in old.namelist():
            new.writestr(name, json.dumps(document) if name == "model.json" else old.read(name))
    return path.with_name("edited")


@pytest.mark.parametrize("kind", KINDS)
def test_a_round_trip_changes_nothing(kind, tmp_path):
    result = fitted(kind)
    result.save(tmp_path / "small")
    result.save(tmp_path / "whole", include_data=True)
    small, whole = load(tmp_path / "small"), load(tmp_path / "whole")
    assert_identical(small._fit, result._fit)
    assert_identical(whole._state.stored_design.table, result._state.stored_design.table)
    assert_identical(stored_members(small), stored_members(result))
    assert_identical(predictions(small, kind), predictions(result, kind))
    assert_identical(training_members(whole), training_members(result))
    assert str(small.summary()) == str(result.summary())
    assert "P10" not in json.dumps(document_of(tmp_path / "small"))


@pytest.mark.parametrize("kind", KINDS)
def test_a_stored_file_answers_as_when_it_was_written(kind):
    with without_model_warnings():
        differences = answers_of(kind).differences(FOLDER / f"{kind}.json")
    assert not differences, "\n".join(differences)


def test_another_reader_finds_the_estimates_by_the_documented_schema(tmp_path):
    result = fitted("markers_full")
    result.save(tmp_path / "m")
    document = document_of(tmp_path / "m")
    assert {(part, term): value for part, term, value in document["params"]} == result.params.to_dict()
    assert document["versions"]["numpy"] == np.__version__

    estimates = document["estimates"]
    values = pd.Series(estimates["values"], pd.MultiIndex.from_tuples(map(tuple, estimates["labels"])))
    root = values[values.index.get_level_values(0).str.startswith("cov_re_root")].to_numpy().reshape(4, 4)
    np.testing.assert_allclose(root @ root.T, result.cov_re)
    assert np.exp(values["dispersion[chol]", "log_sigma2"]) == pytest.approx(result.sigma2["chol"])
    spread = np.load(tmp_path / "m")[estimates["inference"]["covariance_root"]["value"]]
    errors = pd.Series(np.sqrt((spread**2).sum(axis=0)), values.index)
    assert errors["association", "value[albumin]"] == pytest.approx(result.bse["association", "value[albumin]"])


def test_the_manual_explains_every_key(tmp_path):
    def keys(node):
        if isinstance(node, list):
            return set().union(*map(keys, node))
        if not isinstance(node, dict) or node.keys() == {"type", "value"}:
            return set()
        by_name = ("levels", "transforms", "constants", "modules", "versions")  # the user's names, or a library's
        return set(node) | keys([value for key, value in node.items() if key not in by_name])

    manual = (FOLDER.parents[2] / "docs" / "saving.md").read_text(encoding="utf-8")
    for kind in ("transforms", "start_stop"):
        fitted(kind).save(tmp_path / kind, include_data=True)
        assert not [key for key in keys(document_of(tmp_path / kind)) if f"`{key}`" not in manual]


def test_parameters_are_found_by_their_labels(tmp_path):
    def swap(document):
        for entries in (document["estimates"]["labels"], document["estimates"]["values"]):
            entries[0], entries[1], entries[2] = entries[1], entries[2], entries[0]

    fitted("markers_independent").save(tmp_path / "m")
    assert load(edited(tmp_path / "m", swap)).params.equals(fitted("markers_independent").params)


def test_many_markers_take_little_room_and_share_their_terms(tmp_path):
    sim = jmboost.simulate(30, alpha=np.zeros(200), longitudinal=[], shared=[1], noise=0, random_sd=1, random_state=0)
    with without_model_warnings():
        result = model_of(sim).fit(mstop=1)
    result.save(tmp_path / "m")
    loaded = load(tmp_path / "m")
    assert loaded.params.equals(result.params) and (tmp_path / "m").stat().st_size < 400 * 200
    assert len({id(marker.shared) for marker in loaded._fit.encoding.markers}) == 1


@pytest.mark.parametrize(
    "edit",
    [
        lambda document: document.pop("model"),
        lambda document: document.update(format="2"),
        lambda document: document.update(format=0),
        lambda document: document["model"]["terms"].pop(),
        lambda document: document["model"]["markers"].pop(),
        lambda document: document["model"]["markers"][0].update(family="gamma"),
        lambda document: document["model"]["markers"][0]["associations"][0][0].update(form="curve"),
        lambda document: document["model"]["hazard"]["baseline"][0].update(kind="gompertz"),
        lambda document: document["estimates"]["values"].pop(),
        lambda document: document["estimates"]["values"].__setitem__(0, None),
        lambda document: document["estimates"]["labels"].__setitem__(0, ["shared[bili]", "year"]),
        lambda document: document["estimates"].update(inference=None),
        lambda document: document["estimates"]["inference"]["covariance_root"].update(value="arrays/0.npy"),
        lambda document: document["probes"][0].pop("inputs"),
        lambda document: document["rows"]["subjects"]["id"]["value"]["labels"].pop(),
    ],
)
def test_a_document_that_contradicts_itself_is_refused(edit, tmp_path):
    fitted("markers_full").save(tmp_path / "m", include_data=True)
    with pytest.raises(ValueError, match="edited' is damaged"):
        load(edited(tmp_path / "m", edit))


def test_a_constant_that_json_would_change_is_asked_for_again(tmp_path):
    context = {"limits": namedtuple("Limits", "old")(50), "dose": defaultdict(float, {1: 2.0})}
    result = model(survival="I(age > limits.old) + I(trt.map(dose))", context=context).fit(mstop=1)
    result.save(tmp_path / "m")
    with pytest.raises(ValueError, match="use '(limits|dose)', '(limits|dose)', which a file cannot hold"):
        jmboost.load(tmp_path / "m")
    assert jmboost.load(tmp_path / "m", context=context).params.equals(result.params)


SCALARS = st.none() | st.booleans() | st.integers() | st.floats() | st.sampled_from(["type", "value", "array", "é"])
VALUES = st.recursive(
    SCALARS | st.dates() | st.uuids(),
    lambda inner: st.lists(inner, max_size=3) | st.tuples(inner, inner) | st.dictionaries(SCALARS, inner, max_size=2),
    max_leaves=8,
)


@settings(max_examples=60)
@given(VALUES)
def test_plain_values_survive_strict_json(value):
    value = {"type": value, "value": [value]}  # a dict that looks like a tagged value
    assert repr(from_json(json.loads(json.dumps(to_json(value, {}), allow_nan=False)), {}.get)) == repr(value)
