"""Values and names that are spelled in an unusual way, and tables that are not yet tables."""

import io
import re
import unicodedata

import numpy as np
import pandas as pd
import pytest

from jmboost import ModelWarning, datasets

from .entry_points import ALL, build, clean
from .test_messages import assert_clean, error_of, follow, warning_of

# Comparisons


def binary(left, *values):
    """A table whose column h has the first two values on most rows, and each of the others on ten."""
    table = clean()
    h = [values[0] if bili > 2 else values[1] for bili in table["bili"]]
    for j, value in enumerate(values[2:]):
        h[10 * j : 10 * j + 10] = [value] * 10
    return build(table.assign(h=h), longitudinal=f"{left} ~ 1", family="binomial")


@pytest.mark.parametrize(
    ("left", "values", "side"),
    [
        ("h == 'yes'", ("yes", "no", "Y"), 0),
        ("h == 'yes'", ("yes", "no", "unknown", "not done"), 0),
        ("I(h == 'positive')", ("positive", "negative", "haemolysed"), 0),
        ("h == 'abnormal'", ("abnormal", "normal", "n.d."), 0),
        ("h != 'no'", ("yes", "no", "N"), 1),
        ("h.isin(['yes', 'Y'])", ("yes", "no", "refused"), 0),
        ("h == 1", (1, 0, 9), 0),
        ("h == 1", (1, 0, 2), 0),
        ("h == 1", (1, 2, -99), 0),
        ("h == '1'", ("1", "0", "9"), 0),
        ("h > 0", (1, 0, 99), 1),
    ],
)
def test_other_values_of_a_left_side_are_listed(left, values, side):
    message = warning_of(binary, left, *values, match=f"counts these values of 'h' as {side}")
    assert all(f"{value!r} (10)" in message for value in values[2:])


@pytest.mark.parametrize(
    ("left", "values"),
    [
        ("h == 'severe'", ("severe", "no", "mild")),
        ("h != '-'", ("+", "-", "++")),
        ("h == 'yes'", ("yes", "no", "N")),
        ("h.isin(['yes', 'Y'])", ("yes", "no", "Y")),
        ("h == 4", (4, 1, 2, 3)),
        ("h > 0", (1, 0, 2, -1, -2)),
        ("h == 1", (1, 0, 0.5)),
        ("h == 9", (9, 0, 1)),
    ],
)
def test_usual_left_sides_do_not_warn(left, values):
    assert "70 subjects" in repr(binary(left, *values))


@pytest.mark.parametrize("entry", ["fit", "new data"])
@pytest.mark.parametrize(
    ("event", "values", "side"),
    [
        ("dead == 1", (0, 1, 9), "censored"),
        ("dead != 0", (0, 1, 9), "an event"),
        ("dead == 'dead'", ("alive", "dead", "died"), "censored"),
        ("dead == 'yes'", ("no", "yes", "unknown"), "censored"),
    ],
)
def test_other_values_of_an_event_are_listed(event, values, side, entry):
    usual = clean().assign(dead=lambda t: t["dead"].map(dict(enumerate(values))))
    table = usual.assign(dead=usual["dead"].mask(usual["id"] <= 3, values[2]))
    call = build(usual, event=event).fit(mstop=0).loglike if entry == "new data" else lambda t: build(t, event=event)
    assert f"{values[2]!r} (3)" in warning_of(call, table, match=f"counts these values of 'dead' as {side}")


def test_another_cause_does_not_warn():
    pbc = datasets.load_pbc().assign(state=lambda t: t["status"].map({0: "alive", 1: "transplant", 2: "dead"}))
    for event, count in {"status == 2": 140, "status == 1": 29, "state == 'dead'": 140}.items():
        assert f"{count} events" in repr(build(pbc, longitudinal="bili ~ 1", survival="age", event=event))


@pytest.mark.parametrize("dtype", [bool, "boolean", object])
def test_a_boolean_compared_with_text_shows_its_values(dtype):
    table = clean().assign(h=lambda t: t["bili"] > 2).astype({"dead": bool}).astype({"h": dtype, "dead": dtype})
    match = "holds False, True.* without quotes"
    error_of(build, table, longitudinal="h == 'TRUE' ~ 1", family="binomial", match=match)
    error_of(build, table, event="dead == 'TRUE'", match=match)
    warning_of(build, table, longitudinal="I((h == 'TRUE') | (bili > 5)) ~ 1", family="binomial", match=match)
    assert "49 events" in repr(build(table, event="dead == True"))


def test_a_constant_comparison_shows_its_column():
    error_of(binary, "h == '1'", 1, 0, match="holds 0, 1, and no text")
    error_of(binary, "h == 2", 1, 0, match="constant.*holds 0, 1")


# Names


@pytest.mark.parametrize(
    "name",
    ["Patient\u2019s status", "it's", 'the "end"', "0\u20131", "\u2265 1", "# dead", "\u00b5", "a\nb", "a@b", "1"],
)
def test_any_name_can_stand_in_an_event(name):
    table = clean().assign(**{name: lambda t: 2 * t["dead"], f"{name} text": lambda t: t["dead"].map("#{}".format)})
    events = [f"`{name}` == 2", f"`{name}` in [2, 3] and years > 0", f"`{name} text` == '#1'"]
    for event in events + [f"{name} == 2"] * name.isidentifier():
        assert "49 events" in repr(build(table, event=event))


@pytest.mark.parametrize("other", ["Bili", "bili ", "bi li"])
def test_a_marker_that_a_pivot_has_split_warns(other):
    table = clean()
    is_other = table.index % 3 == 0
    table = table.assign(**{other: table["bili"].where(is_other)}, bili=table["bili"].mask(is_other))
    for formula, match in (("bili + albumin", f"{is_other.sum()} rows"), (f"bili + `{other}`", "as two markers")):
        with pytest.warns(ModelWarning, match=f"'bili' and '{other}' differ only in case or spaces.*{match}"):
            build(table, longitudinal=f"{formula} ~ 1")


@pytest.mark.filterwarnings("error")
def test_a_transformed_copy_of_a_marker_does_not_warn():
    assert_clean(clean().assign(BILI=lambda t: np.log(t["bili"])))


# Unicode

COMPOSED = "z\u00fcrich"
DECOMPOSED = unicodedata.normalize("NFD", COMPOSED)


def with_city(*spellings):
    table = clean()
    return table.assign(city=np.where(table["dead"], np.resize(spellings, len(table)), "zug"))


@pytest.mark.parametrize("dtype", [str, "category"])
@pytest.mark.parametrize("role", [{"shared": "city + year"}, {"strata": "city"}, {"event": f"city == '{COMPOSED}'"}])
def test_two_unicode_forms_are_one_level(role, dtype):
    one, both = with_city(COMPOSED), with_city(COMPOSED, DECOMPOSED)
    if "strata" in role:
        one, both = (table.assign(dead=table["id"] % 2) for table in (one, both))
    expected = build(one, **role).fit(mstop=3)
    pd.testing.assert_series_equal(build(both.astype({"city": dtype}), **role).fit(mstop=3).params, expected.params)
    assert expected.loglike(one.replace(COMPOSED, DECOMPOSED)) == pytest.approx(expected.loglike(one))


def test_a_left_side_in_another_unicode_form_is_spelled_out():
    message = error_of(binary, f"h == '{COMPOSED}'", DECOMPOSED, "zug", match="another Unicode form")
    assert "70 subjects" in repr(binary("h == " + re.search(r"write (.*)\.$", message)[1], DECOMPOSED, "zug"))


@pytest.mark.parametrize("pair", [("a b", "a  b"), ("ab", "a\u200bb"), ("\u00b5g", "\u03bcg"), ("ma\u00df", "MASS")])
def test_the_advice_merges_two_spellings(pair):
    table = clean()
    table["city"] = np.array([*pair, "zug"])[table["id"] % 3]
    message = warning_of(build, table, survival="city", match="levels that differ")
    assert follow(message.replace("use ", "use data['city']"), "use (.*) to merge", table).nunique() == 2


def test_the_advice_merges_ids_in_two_unicode_forms():
    table = with_city(COMPOSED, DECOMPOSED).assign(id=lambda t: t["city"] + t["id"].astype(str))
    message = warning_of(build, table, match="more than one spelling")
    assert_clean(table.assign(id=follow(message, r"as with (.*)\.$", table)))


# Dates


@pytest.mark.parametrize("column", ["year", "years"])
@pytest.mark.parametrize(
    "form", ["%Y-%m-%d", "%Y-%m-%d %H:%M:%S", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d %b %Y", None]
)
def test_dates_as_text_get_advice_that_converts_them(form, column):
    table, origin = clean(), pd.Timestamp("2001-02-03")
    days = (365 * table[column]).round()
    durations = pd.to_timedelta(days, unit="D")
    table[column] = (origin + durations).dt.strftime(form) if form else durations.astype(str)
    table["origin"] = origin.strftime(form or "")
    message = error_of(build, table, match="(dates|durations) as text")
    np.testing.assert_array_equal(follow(message, r": (.*days=1\))", table), days)


def test_the_day_is_not_told_from_the_month_by_guessing():
    error_of(build, clean().assign(years="01/02/2024"), match="'%d/%m/%Y' or '%m/%d/%Y'")


def test_dates_that_become_a_factor_warn():
    table = clean().assign(born=lambda t: (1900 + t["id"]).astype(str) + "-01-31")
    warning_of(build, table, survival="born", match="mostly dates.*factor of 70 levels.*pd.to_datetime")


# Visits after the event


def test_visits_after_a_diagnosis_are_not_called_errors():
    table = clean()
    later = table.drop_duplicates("id").head(4).assign(year=lambda t: t["years"] + 1, bili=[1, 2, 3, np.nan])
    table = pd.concat([table, later])
    message = warning_of(build, table, missing="raise", match="4 visits .* after the event time.*are not used")
    assert "Correct" not in message
    with pytest.warns(UserWarning, match="are not used"):
        assert_clean(table)


# Files and lists


@pytest.mark.parametrize("entry", ["fit", "predict"])
@pytest.mark.parametrize(("sep", "decimal"), [(";", "."), (";", ","), ("\t", "."), ("|", "."), (" ", ".")])
def test_a_file_read_as_one_column_names_its_separator(sep, decimal, entry):
    text = clean().to_csv(index=False, sep=sep, decimal=decimal)
    message = error_of(ALL[entry], pd.read_csv(io.StringIO(text), on_bad_lines="skip"), match="sep=")
    assert_clean(pd.read_csv(io.StringIO(text), sep=follow(message, r"sep=(.*?)\),", None), decimal=decimal))


def test_a_title_above_the_header_and_a_path():
    error_of(build, pd.read_csv(io.StringIO("Study" + "," * 10 + "\n" + clean().to_csv(index=False))), match="skiprows")
    error_of(build, "visits.csv", match="read_csv")


@pytest.mark.parametrize("collect", [list, tuple, lambda tables: dict(enumerate(tables))])
def test_a_table_for_each_marker_is_shown_how_to_be_stacked(collect):
    tables, formula = collect([clean().drop(columns=name) for name in ("albumin", "bili")]), "bili + albumin ~ 1"
    message = error_of(build, tables, longitudinal=formula, match="pd.concat")
    stacked = follow(message, r"with (pd.concat.*?True\))", tables)
    found, expected = (build(table, longitudinal=formula).fit(mstop=2).params for table in (stacked, clean()))
    pd.testing.assert_series_equal(found, expected, rtol=1e-6)
