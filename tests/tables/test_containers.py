"""The same values in another container or dtype give the same fit, with the same labels."""

from functools import partial

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jmboost import JointBoost

from .entry_points import SUBJECT_LEVEL, build, clean

GRADES = ["low", "mid", "high"]
STAGES = [30, 10, 20]


def as_arrow(table):
    return pa.Table.from_pandas(table, preserve_index=False)


def in_chunks(table):
    return pa.concat_tables([as_arrow(table.iloc[:7]), as_arrow(table.iloc[7:])])


def as_polars(table):
    """An Enum holds only text, which gives the same labels."""
    factors = table.select_dtypes("category")
    enums = {name: pl.Enum([str(level) for level in factors[name].cat.categories]) for name in factors}
    return pl.from_pandas(table.astype(dict.fromkeys(factors, str))).cast(enums)


def as_objects(table):
    return table.astype(dict.fromkeys(table.select_dtypes(exclude="category"), object))


CONTAINERS = {
    "pyarrow": as_arrow,
    "chunks": in_chunks,
    "ArrowDtype": lambda table: as_arrow(table).to_pandas(types_mapper=pd.ArrowDtype),
    "Dask": partial(dd.from_pandas, npartitions=3),
    "polars": as_polars,
    "lazy polars": lambda table: as_polars(table).lazy(),
    "nullable": pd.DataFrame.convert_dtypes,
    "objects": as_objects,
    "float32": lambda table: table.astype(dict.fromkeys(table.select_dtypes(float), "float32")),
    "small integers": lambda table: table.astype(dict.fromkeys(table.select_dtypes(int), "uint8")),
}


def study(seed, follow_up, n=40):
    """Visits, and subjects or their start-stop rows. Multiples of 1/64 are exact in every dtype."""
    rng = np.random.default_rng(seed)
    level, age = rng.normal(size=(2, n))
    subjects = pd.DataFrame(
        {
            "id": np.arange(n),
            "start": np.round(rng.uniform(0, 32, n)) / 64 * (follow_up != "from zero"),
            "stop": 1.25 + np.round(64 * rng.exponential(2 * np.exp(-0.5 * level))) / 64,
            "status": np.arange(n) % 3,  # crossed with the factors, so that each level has events of each cause
            "age": np.round(64 * age) / 64,
            "grade": pd.Categorical.from_codes(np.arange(n) // 3 % 3, GRADES),
            "stage": pd.Categorical.from_codes(np.arange(n) // 9 % 3, STAGES),
            "drug": np.arange(n) % 2 == 0,
        }
    )
    visits = subjects[["id", "stop"]].merge(pd.DataFrame({"t": [0.5, 0.75, 1.25, 2, 3]}), how="cross")
    visits = visits.query("t <= stop").drop(columns="stop").reset_index(drop=True)
    eta = level[visits["id"]]
    visits["y"] = np.round(64 * rng.normal(eta + 0.2 * visits["t"], 0.5)) / 64
    visits["count"] = rng.poisson(np.exp(1 + 0.5 * eta))
    visits["sign"] = np.where(rng.logistic(2 * eta) > 0, "yes", "no")
    if follow_up == "start-stop":
        first = subjects.assign(stop=1.0, status=0, drug=False)
        subjects = pd.concat([first, subjects.assign(start=1.0)], ignore_index=True)
    return visits, subjects


MARKERS = {"y ~ stage": "gaussian", "count ~ 1": "poisson", "I(sign == 'yes') ~ 1": "binomial"}
EVENTS = ["status > 0", {"first": "status == 1", "second": "status == 2"}]


def test_the_same_values_give_the_same_fit():
    informative, seen = [], set()

    @settings(max_examples=25)
    @given(
        seed=st.integers(0, 1000),
        markers=st.lists(st.sampled_from(list(MARKERS)), min_size=1, max_size=2, unique=True),
        event=st.sampled_from(EVENTS),
        follow_up=st.sampled_from(["from zero", "entry", "start-stop"]),
        containers=st.permutations(list(CONTAINERS)),
    )
    def check(seed, markers, event, follow_up, containers):
        def fit(visits, subjects):
            model = JointBoost.from_formula(
                {f"m{k}": formula for k, formula in enumerate(markers)},
                family={f"m{k}": MARKERS[formula] for k, formula in enumerate(markers)},
                survival="age + drug + stage + C(grade, contr.poly)",
                re_formula="1",
                data=visits,
                survival_data=subjects,
                id="id",
                time="t",
                event_time="stop",
                event=event,
                entry=None if follow_up == "from zero" else "start",
            )
            return model.fit(mstop=2, always=["age", "drug", "stage", "C(grade, contr.poly)"]).params

        tables = study(seed, follow_up)
        expected = fit(*tables)
        found = fit(*(CONTAINERS[name](table) for name, table in zip(containers, tables, strict=False)))
        pd.testing.assert_series_equal(found, expected, rtol=1e-9)
        informative.append((expected.filter(like="stage[T.10]") != 0).any() and np.isfinite(expected).all())
        seen.update([follow_up, str(event), len(markers), *markers])

    check()
    assert len(informative) >= 25 and np.mean(informative) > 0.9
    assert seen == {"from zero", "entry", "start-stop", *map(str, EVENTS), 1, 2, *MARKERS}


def staged():
    table = clean()
    return table.assign(stage=pd.Categorical.from_codes(table["id"] % 3, STAGES))


def stage_effects(data, **options):
    params = build(data, survival="stage", **options).fit(mstop=1, always=["stage"]).params["survival"]
    return params.filter(like="stage")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("container", ["pyarrow", "chunks", "ArrowDtype", "Dask", "polars"])
def test_a_factor_keeps_its_type_and_order(container):
    found = stage_effects(CONTAINERS[container](staged()))
    assert found.index.tolist() == ["stage[T.10]", "stage[T.20]"]
    pd.testing.assert_series_equal(found, stage_effects(staged()))


def test_categories_without_an_order_are_sorted():
    table = staged().astype({"stage": int}).sort_values("stage", ascending=False, ignore_index=True)
    in_dask = dd.from_pandas(table, npartitions=3).astype({"stage": "category"})
    in_polars = pl.from_pandas(table.astype({"stage": str})).cast({"stage": pl.Categorical})
    for frame in (in_dask, in_polars):
        assert stage_effects(frame).index.tolist() == ["stage[T.20]", "stage[T.30]"]


@pytest.mark.parametrize("in_visits", [lambda stage: stage.astype(int), lambda stage: stage.cat.remove_categories(10)])
def test_a_factor_in_both_tables_keeps_its_type_and_order(in_visits):
    table = staged()
    visits = table[["id", "year", "bili", "albumin"]].assign(stage=in_visits(table["stage"]))
    subjects = table.drop_duplicates("id")[["id", "stage", *SUBJECT_LEVEL]]
    pd.testing.assert_series_equal(stage_effects(visits, survival_data=subjects), stage_effects(table))


def test_a_frame_with_dictionary_columns_is_not_changed():
    frame = CONTAINERS["ArrowDtype"](staged().assign(unused=lambda table: pd.cut(table["age"], 3)))
    before = frame.dtypes
    assert repr(build(frame, survival="stage")) == repr(build(staged(), survival="stage"))
    assert frame.dtypes.equals(before)


@pytest.mark.parametrize("nulls", ["mask", "encode"])
def test_chunks_may_have_their_own_dictionaries_and_nulls(nulls):
    table = staged().astype({"stage": "Int64"})
    table.loc[1, "stage"] = None
    chunks = [pa.array(rows).dictionary_encode(nulls) for rows in (table["stage"][:2], table["stage"][2:])]
    frame = as_arrow(table.drop(columns="stage")).append_column("stage", pa.chunked_array(chunks))
    expected = stage_effects(table.astype({"stage": pd.CategoricalDtype([10, 20, 30])}))
    pd.testing.assert_series_equal(stage_effects(frame), expected)
