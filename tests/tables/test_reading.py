"""The clean table of start-stop rows, strata and several markers, against tables worked out by hand."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jmboost.tables.cleaning import read_table
from jmboost.tables.ordering import sort_by
from jmboost.tables.source import MarkerNeeds, Needs, Source
from jmboost.tables.table import Schema

SCHEMA = Schema("id", "t", "stop", ("dead",), (), "drop", {}, entry="start")
NEEDS = Needs([MarkerNeeds(["y"], [])], ["drug", "age"], [])


def spells():
    """Subject a starts a drug at 2, b enters late and has a gap, and c has one row."""
    rows = [
        ("a", 0, 2, 0, 0, 50),
        ("a", 2, 5, 1, 1, 50),
        ("b", 1, 3, 0, 1, 60),
        ("b", 4, 6, 0, 1, 60),
        ("b", 6, 7, 0, 1, 60),
        ("c", 0, 4, 1, 0, 70),
    ]
    return pd.DataFrame(rows, columns=["id", "start", "stop", "dead", "drug", "age"]).astype({"start": float})


def visits():
    return pd.DataFrame({"id": list("aaabbc"), "t": [0, 2, 3, 0.5, 4, 1], "y": np.arange(6.0)})


def in_one_table():
    """Each visit on the row of its spell, or on a row of its own; one spell has no visit."""
    table = spells().iloc[[0, 0, 1, 3, 5]].reset_index(drop=True)
    table[["t", "y"]] = visits().iloc[[0, 1, 2, 4, 5]][["t", "y"]].to_numpy()
    return pd.concat([table, visits().iloc[[3]], spells().iloc[[2, 4]]], ignore_index=True)


def read(data, second=None, schema=SCHEMA, needs=NEEDS):
    table, schema = read_table(Source(data, second, "id"), schema, needs, training=True)
    return table.take(table.by_id), schema


def listed(table):
    rows = table.intervals
    return list(zip(table.ids[rows.subject], rows.start, rows.stop, *rows.columns.values, strict=True))


EXPECTED = [("a", 0, 2, 0), ("a", 2, 5, 1), ("b", 1, 3, 1), ("b", 4, 7, 1), ("c", 0, 4, 0)]
FINAL = pd.DataFrame({"id": list("abc"), "dead": [1, 0, 1], "age": [50, 60, 70]})
LAYOUTS = {
    "two tables": lambda: (visits(), spells()),
    "one table": lambda: (in_one_table(), None),
    "shuffled": lambda: (in_one_table().sample(frac=1, random_state=1), None),
    "reversed": lambda: (visits()[::-1], spells()[::-1]),
    "final status apart": lambda: (in_one_table().drop(columns=["dead", "age"]), FINAL),
    "final status on the visits": lambda: (visits().merge(FINAL), spells().drop(columns=["dead", "age"])),
    "final status in both": lambda: (visits().merge(FINAL), spells()),
    "status on the last row only": lambda: (visits(), spells().assign(dead=[None, 1, None, None, 0, 1])),
    "age on one row": lambda: (visits(), spells().assign(age=[50, None, None, 60, None, 70])),
    "drug in both": lambda: (visits().assign(drug=[0, 1, 1, 1, 1, 0]), spells()),
    "text": lambda: (visits(), spells().astype({"start": str, "stop": str, "dead": str})),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts_give_the_same_table(layout):
    table, _ = read(*LAYOUTS[layout]())
    assert listed(table) == EXPECTED and table.dropped == (0, 0)
    assert table.entry.tolist() == [0, 1, 0] and table.end.tolist() == [5, 7, 4] and table.cause.tolist() == [1, 0, 1]
    assert table.by_subject.names == ("age",) and table.by_subject.values.tolist() == [[50, 60, 70]]
    assert table.marker.values.tolist() == [[0, 1, 2, 3, 4, 5]]


def test_columns_are_continuous_from_the_left_and_carried_forward():
    table, schema = read(visits(), spells().assign(drug=[0, 1, 2, 3, 4, 5]))
    times = np.array([-1, 1, 3, 3.5, 4, 4.1, 6, 6.5, 99])
    subject = np.ones(len(times), dtype=int)
    assert table.rows(schema, subject, times).values(["drug"]).tolist() == [[2, 2, 2, 2, 2, 3, 3, 4, 4]]
    elsewhere = table.rows(schema, subject, times, at=np.full(len(times), 5.0))
    assert elsewhere.values(["drug", "t"]).tolist() == [[3] * len(times), times.tolist()]
    assert table.visits(schema).values(["drug"]).tolist() == [[0, 0, 1, 2, 2, 5]]
    assert table.changing(schema) == {"t", "drug"}


def test_a_resample_keeps_rows_together_and_a_landmark_keeps_the_scenario():
    table, _ = read(visits(), spells())
    assert listed(table.take(np.array([1, 2, 1]))) == EXPECTED[2:] + EXPECTED[2:4]
    first = table.take(np.array([0]))
    assert listed(first.until(1)) == EXPECTED[:2] and first.until(1).at_risk.stop.tolist() == [1]


@pytest.mark.parametrize("error", [1e-15, -1e-15, 5e-8, -5e-8])
def test_ends_that_miss_by_rounding_are_equal(error):
    rows = spells()
    rows.loc[[1, 4], "start"] *= 1 + error
    rows.loc[0, "start"] = error * 1e-8
    table, schema = read(visits().assign(t=lambda t: t["t"] * (1 + error)), rows)
    assert listed(table) == EXPECTED and table.visits(schema).values(["drug"])[0, 1] == 0


@pytest.mark.parametrize(
    ("row", "message", "causes"),
    [
        (("b", 6, 6, 0, 0, 60), "1 start-stop row .ids 'b'. whose 'stop' equals 'start'. Correct", [1, 0, 1]),
        (("b", 7, 7, 1, 0, 60), "events kept, at the end of the row before: 1", [1, 1, 1]),
        (("b", 9, 9, 1, 0, 60), "events lost: 1", [1, 0, 1]),
        (("a", 5, 5, 0, None, 50), "1 start-stop row .ids 'a'", [1, 0, 1]),
        (("d", 2, 2, 1, 0, 50), "1 subject .ids 'd'. whose 'stop' equals 'start' .events lost: 1", [1, 0, 1]),
    ],
)
def test_a_row_of_length_0_is_dropped_aloud(row, message, causes):
    rows = pd.DataFrame([*spells().to_numpy().tolist(), row], columns=spells().columns)
    with pytest.warns(UserWarning, match=message):
        table, _ = read(visits(), rows)
    assert listed(table) == EXPECTED and table.cause.tolist() == causes


@pytest.mark.parametrize("column", ["start", "stop", "dead", "drug"])
def test_a_gap_in_a_start_stop_row_drops_the_subject(column):
    rows = spells().astype({column: float})
    rows.loc[4, column] = np.nan
    with pytest.warns(UserWarning, match=f"1 subject .ids 'b'. with missing values in '{column}'"):
        table, _ = read(visits(), rows)
    assert listed(table) == [row for row in EXPECTED if row[0] != "b"]


@pytest.mark.parametrize(
    ("data", "second", "message"),
    [
        (visits(), spells().iloc[[0, 0, 1, 2, 5]], r"overlap for 1 subject .ids 'a'.*\(0, 2\] and \(0, 2\]"),
        (in_one_table().eval("start = 0 * start"), None, "overlap for 2 subjects"),
        (visits(), spells().assign(start=-1), "entry time 'start' is negative"),
        (visits(), spells().rename(columns={"start": "Start"}), "no column 'start'.*Did you mean 'Start'"),
        (visits().assign(start=0), spells().drop(columns="start"), "one row per 'id'.*add their starts, 'start'"),
        (visits().assign(stop=7), spells().drop(columns="stop"), "in different tables"),
        (visits().assign(drug=1), spells(), "'drug' is in both data and survival_data.*ids 'a', 'c'"),
        (visits().assign(drug=range(6)), spells().drop(columns="drug"), "'drug' differs within 2 subjects"),
        (in_one_table().assign(drug=range(8)), None, "'drug' differs within one interval at risk of"),
        (in_one_table(), FINAL.assign(start=0.5), "'start' is in both"),
    ],
)
def test_rows_that_contradict_each_other_are_refused(data, second, message):
    with pytest.raises(ValueError, match=message):
        read(data, second)


@pytest.mark.parametrize("without", [["dead"], ["dead", "stop"]])
def test_a_prediction_needs_no_outcome(without):
    _, schema = read(visits(), spells())
    source = Source(visits().head(1), spells().head(2).drop(columns=without), "id")
    table, _ = read_table(source, schema, Needs(NEEDS.markers, NEEDS.by_subject, [], outcome=False), landmark=1)
    assert table.at_risk.stop.tolist() == [1]
    assert table.rows(schema, np.zeros(3, dtype=int), np.array([2, 2.1, 9])).values(["drug"]).tolist() == [[0, 1, 1]]


def test_a_stratum_is_a_factor_and_stays_a_number_in_formulas():
    schema = Schema("id", "t", "stop", ("dead",), (), "drop", {}, entry="start", strata=("age", "drug"))
    table, schema = read(visits(), spells().astype({"age": float}), schema)
    assert repr(schema.levels) == "{'strata(age)': [50, 60, 70], 'strata(drug)': [0, 1]}"
    values = table.visits(schema).values(["age", *schema.strata_columns])
    assert values.tolist() == [[50, 50, 50, 60, 60, 70], [0, 0, 0, 1, 1, 2], [0, 0, 1, 1, 1, 0]]


def test_a_visit_is_kept_for_the_markers_that_can_use_it():
    nan = np.nan
    data = visits().assign(
        stop=9, dead=1, y=[1, nan, 3, nan, 5, nan], z=[1, 2, nan, nan, 5, 6], x=[1, nan, 3, 4, nan, 6]
    )
    needs = Needs([MarkerNeeds(["y"], ["x"]), MarkerNeeds(["z"], [])], [], ["x"])
    schema = Schema("id", "t", "stop", ("dead",), (), "drop", {}, invariant=())
    with pytest.warns(UserWarning, match="1 visit .ids 'b'. from the markers that need the missing values in 'x'"):
        table, _ = read(data, None, schema, needs)
    assert table.row.tolist() == [0, 1, 2, 4, 5] and table.dropped == (0, 0)
    assert table.row[table.measured(["y"], ["x"])].tolist() == [0, 2]
    assert table.row[table.measured(["z"])].tolist() == [0, 1, 4, 5]


@given(st.lists(st.tuples(*[st.sampled_from([0.0, 1.0, -2.0, np.nan])] * 3), max_size=30))
def test_sorting_ties_alone_is_a_lexical_sort(rows):
    keys = np.array(rows).reshape(-1, 3).T
    np.testing.assert_array_equal(sort_by(np.arange(len(rows)), keys), np.lexsort(keys[::-1]))
