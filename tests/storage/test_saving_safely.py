"""A saved model meets other code, other libraries, odd ids, and a file system with rights and links."""

import datetime
import json
import os
import stat
import subprocess
import sys
import zipfile
from decimal import Decimal
from uuid import UUID

import numpy as np
import pandas as pd
import pytest
from dateutil.tz import tzoffset

import jmboost
from jmboost.storage.value_coding import read_labels, write_index

from ..release.answers import without_model_warnings
from ..support.models import pbc_model

posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX modes and links")
ROWS = jmboost.datasets.load_pbc().query("id <= 40")
DAY = datetime.date(2020, 1, 1)


def fitted(rows=ROWS, **changes):
    with without_model_warnings():
        return pbc_model(rows, re_formula="1", **changes).fit(mstop=2)


@pytest.fixture(scope="module")
def result():
    return fitted()


def document_of(path):
    with zipfile.ZipFile(path) as archive:
        return json.loads(archive.read("model.json"))


@pytest.mark.parametrize(
    ("formula", "saved", "other"),
    [
        ({"survival": "f(age)"}, lambda x: x / 10, lambda x: x / 100),
        ({"survival": "f(age)"}, lambda x: 1.0 * (x > 50), lambda x: 1.0 * (x > 55)),
        ({"survival": "f(age)"}, lambda x: x / 10, lambda x: x.no_such_method()),
        ({"survival": "f(sex)"}, lambda x: 1.0 * (x == "f"), lambda x: 1.0 * (x == "m")),
        ({"survival": "f(age, trt)"}, lambda x, z: x * z, lambda x, z: x + z),
        ({"longitudinal": "f(bili) ~ 1"}, np.log, np.log10),
        ({"shared": "year + trt:f(year)"}, np.sqrt, np.log1p),
    ],
)
@pytest.mark.parametrize("include_data", [False, True])
def test_another_function_of_the_same_name_is_refused(formula, saved, other, include_data, tmp_path):
    result = fitted(**formula, context={"f": saved})
    result.save(tmp_path / "m", include_data=include_data)
    loaded = jmboost.load(tmp_path / "m", context={"f": lambda *values: saved(*values) * 3 / 3})
    assert loaded.loglike(ROWS) == pytest.approx(result.loglike(ROWS))
    loaded.save(tmp_path / "again")
    for name in ("m", "again"):
        with pytest.raises(ValueError, match="no longer gives the values.*context= gives 'f'"):
            jmboost.load(tmp_path / name, context={"f": other})


@pytest.mark.parametrize(
    ("term", "key"), [("center(age)", "center"), ("bs(age, df=5)", "knots"), ("poly(age, 2)", "centres")]
)
def test_a_state_that_is_not_understood_is_refused(term, key, tmp_path):
    fitted(survival=term).save(tmp_path / "m")
    with zipfile.ZipFile(tmp_path / "m") as old, zipfile.ZipFile(tmp_path / "renamed", "w") as new:
        for name in old.namelist():
            new.writestr(name, old.read(name).replace(f'"{key}":'.encode(), b'"unknown":', 1))
    with pytest.raises(ValueError, match="no longer gives the values.*versions of the libraries"):
        jmboost.load(tmp_path / "renamed")


def test_the_made_up_inputs_are_not_rows(tmp_path):
    fitted(survival="np.log(age)").save(tmp_path / "m")
    (ages,) = document_of(tmp_path / "m")["probes"][-1]["inputs"]
    assert len(ages) > 20 and not np.isin(ages, ROWS["age"]).any()


@pytest.mark.parametrize(
    "label",
    [
        lambda j: UUID(int=j),
        lambda j: Decimal(j) / 4,
        lambda j: DAY + datetime.timedelta(j),
        lambda j: b"\xff%d" % j,
        lambda j: ("site", UUID(int=j)),
    ],
)
def test_ids_and_row_labels_of_many_types_are_saved(label, tmp_path):
    index = pd.Index([label(j) for j in range(len(ROWS))])
    result = fitted(ROWS.assign(id=[label(j) for j in ROWS["id"]]).set_axis(index))
    result.save(tmp_path / "m", include_data=True)
    loaded = jmboost.load(tmp_path / "m")
    pd.testing.assert_frame_equal(loaded.random_effects, result.random_effects)
    pd.testing.assert_series_equal(loaded.resid, result.resid)


@pytest.mark.parametrize(
    "index",
    [
        pd.Index([DAY, None, datetime.time(8), datetime.timedelta(1), pd.NaT, pd.Period("2020Q1")], name=("a", 1)),
        pd.Index([pd.Timestamp("2020", tz="UTC"), datetime.datetime(2020, 1, 1, 8), "text"]),
        pd.DatetimeIndex(["2020-01-01", None, "2020-07-01"], tz="Europe/Berlin"),
        pd.date_range("2020", periods=2, tz=tzoffset("CET", 3600)),
        pd.period_range("2020", periods=2, freq="M"),
        pd.interval_range(pd.Timestamp("2020"), periods=2),
        pd.CategoricalIndex([DAY, DAY]),
        pd.Index([DAY], dtype="date32[pyarrow]"),
        pd.Index([pd.Timestamp("2020")], dtype="timestamp[us][pyarrow]"),
    ],
)
def test_an_index_keeps_its_labels(index):
    copy = read_labels(json.loads(json.dumps(write_index(index))))
    assert copy.tolist() == index.tolist() and copy.name == index.name


def test_an_unknown_type_of_id_is_refused_with_advice_that_works(tmp_path):
    rows = ROWS.assign(id=[frozenset([j]) for j in ROWS["id"]])
    with pytest.raises(ValueError, match=r"A frozenset .* \.map\(str\)"):
        fitted(rows).save(tmp_path / "m", include_data=True)
    fitted(rows.assign(id=rows["id"].map(str))).save(tmp_path / "m", include_data=True)
    assert len(jmboost.load(tmp_path / "m").random_effects) == 40


def test_an_arrow_index_opens_without_pyarrow(tmp_path):
    labels = {"int64": range(len(ROWS)), "string": map(str, range(len(ROWS))), "date32": [DAY] * len(ROWS)}
    for dtype, values in labels.items():
        rows = ROWS.set_axis(pd.Index(list(values), dtype=f"{dtype}[pyarrow]"))
        fitted(rows).save(tmp_path / dtype, include_data=True)
    (tmp_path / "pyarrow.py").write_text("raise ImportError('not installed')")  # found first, in the working folder
    code = "import sys, jmboost; assert 'pyarrow' not in sys.modules\n"
    code += f"print([jmboost.load(name).resid.index.tolist()[1] for name in {list(labels)}])"
    output = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True)
    assert output.stdout.strip() == repr([1, "1", DAY]), output.stderr


def test_a_tilde_is_the_home_folder(result, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("USERPROFILE", str(tmp_path))
    result.save("~/m.jmb")
    assert (tmp_path / "m.jmb").exists() and jmboost.load("~/m.jmb").params.equals(result.params)


@posix
@pytest.mark.parametrize("mode", [0o600, 0o640, 0o664])
def test_saving_through_links_keeps_them_and_the_mode(mode, result, tmp_path):
    real, link, outer = tmp_path / ("m" * 250), tmp_path / "link", tmp_path / "outer"
    link.symlink_to(real.name)
    outer.symlink_to(link)
    result.save(outer)  # the links lead nowhere yet
    real.write_bytes(b"old")
    real.chmod(mode)
    result.save(outer)
    assert link.is_symlink() and outer.is_symlink() and stat.S_IMODE(real.stat().st_mode) == mode
    assert jmboost.load(real).params.equals(result.params)


@posix
def test_targets_that_cannot_be_replaced_are_named(result, tmp_path):
    with pytest.raises(IsADirectoryError, match="is a folder"):
        result.save(tmp_path)
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(ValueError, match="not an ordinary file"):
        result.save(tmp_path / "pipe")
    result.save(tmp_path / "m")
    os.link(tmp_path / "m", tmp_path / "other")
    with pytest.warns(UserWarning, match="hard links"):
        result.save(tmp_path / "m")


NAMED = ROWS.assign(record=ROWS["id"] + 7000, name="N" + ROWS["id"].astype(str))
CONSTANTS = {
    "lookup": {j: j / 7 for j in range(1, 41)},
    "by_record": {7000 + j: j / 7 for j in range(1, 41)},
    "chosen": [1, 5, 9],
    "score": lambda name: name.str.len() * 1.0,
    "series": pd.Series({j: j / 7 for j in range(1, 41)}),
    "doses": {0: 0.0, 1: 2.5},
}


@pytest.mark.parametrize(
    ("term", "carrier"),
    [
        ("I(id.map(lookup))", "lookup"),
        ("I(record.map(by_record))", "by_record"),
        ("I(id.isin(chosen))", "chosen"),
        ("I(id.isin([1, 5, 9]))", "isin"),
        ("score(name)", "name"),
    ],
)
def test_ids_in_a_file_without_data_are_announced(term, carrier, tmp_path):
    result = fitted(NAMED, survival=term, context=CONSTANTS)
    with pytest.warns(UserWarning, match=f"holds ids.*{carrier}"):
        result.save(tmp_path / "m")
    result.save(tmp_path / "m", include_data=True)


@pytest.mark.parametrize("term", ["I(id.map(series))", "I(trt.map(doses))"])
def test_a_table_that_is_not_stored_or_has_no_ids_is_not_announced(term, tmp_path, recwarn):
    fitted(survival=term, context=CONSTANTS).save(tmp_path / "m")
    assert not [warning for warning in recwarn if "holds ids" in str(warning.message)]
