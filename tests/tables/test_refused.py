"""Tables and options that are refused, with the cause."""

import numpy as np
import pandas as pd
import pytest

from jmboost import simulate

from ..support.models import model_of, pbc_model
from .entry_points import ALL, DYNAMIC, WITH_OUTCOME, build, clean

MARKER = {**WITH_OUTCOME, **DYNAMIC}
NEW_DATA = [entry for entry in ALL if entry not in ("fit", "gradient", "fit_ml")]


def cell(table, column, value, row=3):
    table = table.astype({column: object if isinstance(value, str) or value is None else float})
    table.loc[row, column] = value
    return table


def subject(table, column, value):
    return cell(table, column, value, table["id"] == 2)


FAULTS = {
    "unknown column": (
        ALL,
        lambda t: t.rename(columns={"albumin": "albumen"}),
        "no column 'albumin'.*Did you mean 'albumen'",
    ),
    "event 1/2": (
        WITH_OUTCOME,
        lambda t: t.assign(dead=t["dead"] + 1),
        r'are 1 \(21\), 2 \(49\).*event="dead == <value>"',
    ),
    "event 0/1/2": (
        WITH_OUTCOME,
        lambda t: subject(t, "dead", 2),
        r'1 subject .ids 2.*are 0 \(20\), 1 \(49\), 2 \(1\).*event="dead == <value>"',
    ),
    "event in words": (
        WITH_OUTCOME,
        lambda t: t.assign(dead=t["dead"].map({0: "alive", 1: "died"})),
        r"'alive' \(21\), 'died' \(49\).*dead == <value>",
    ),
    "event time differs": (
        WITH_OUTCOME,
        lambda t: cell(t, "years", 20),
        "'years' differs within 1 subject .ids 2.*start-stop.*entry=",
    ),
    "event differs": (WITH_OUTCOME, lambda t: cell(t, "dead", 1), "'dead' differs within 1 subject.*start-stop"),
    "covariate differs": (
        ALL,
        lambda t: cell(t, "trt", 0),
        "'trt' differs within 1 subject .ids 2.*longitudinal formula",
    ),
    "dates": (
        ALL,
        lambda t: t.assign(year=pd.Timestamp("2020-01-01") + pd.to_timedelta(t["year"], "D")),
        "'year' holds dates.*Timedelta",
    ),
    "durations": (
        WITH_OUTCOME,
        lambda t: t.assign(years=pd.to_timedelta(t["years"], "D")),
        r"data\['years'\] / pd.Timedelta",
    ),
    "negative event time": (
        WITH_OUTCOME,
        lambda t: subject(t, "years", -1),
        "'years' is negative for 1 subject .ids 2",
    ),
    "infinite event time": (WITH_OUTCOME, lambda t: subject(t, "years", np.inf), "'years' is infinite for 1 subject"),
    "infinite time": (ALL, lambda t: cell(t, "year", np.inf), "'year' is infinite in 1 row .ids 2"),
    "infinite covariate": (ALL, lambda t: subject(t, "trt", -np.inf), "'trt' is infinite in 1 .*ids 2"),
    "infinite marker": (MARKER, lambda t: cell(t, "bili", np.inf), "'bili' is infinite in 1 row .ids 2"),
    "log of 0": (
        MARKER,
        lambda t: cell(t, "bili", 0),
        r"'np.log\(bili\)' is infinite or undefined for 1 subject .ids 2",
    ),
    "log of a negative": (
        MARKER,
        lambda t: cell(t, "bili", -1),
        r"'np.log\(bili\)' is infinite or undefined for 1 subject .ids 2",
    ),
    "missing id": (ALL, lambda t: cell(t, "id", None), "'id' of data is missing in 1 row.*index 3"),
    "text in the marker": (
        MARKER,
        lambda t: cell(t, "bili", "<0.1"),
        "'bili' must hold numbers.*detection limits, such as '<0.1'",
    ),
    "a dot for missing": (
        ALL,
        lambda t: cell(t, "albumin", "."),
        r"'albumin' .*numbers.*'\.', in 1 row .ids 2.*pd.to_numeric",
    ),
    "decimal commas": (
        ALL,
        lambda t: t.assign(albumin=t["albumin"].astype(str).str.replace(".", ",")),
        "'albumin' .*numbers.*'1,",
    ),
    "unseen level": (
        [e for e in NEW_DATA if e != "predict"],
        lambda t: subject(t, "sex", "x"),
        "'sex' has levels that the fit never saw: 'x', in 1 subject .ids 2",
    ),
    "no longer boolean": (
        [e for e in NEW_DATA if e != "predict"],
        lambda t: subject(t, "old", 2),
        "'old' was boolean in the fit",
    ),
    "repeated column": (ALL, lambda t: pd.concat([t, t["trt"]], axis=1), "more than one column named 'trt'"),
    "no rows": (ALL, lambda t: t.head(0), "no rows"),
    "no table": (ALL, lambda t: t.to_numpy(), "must be a data frame"),
}


@pytest.mark.parametrize(
    ("fault", "entry"), [(fault, entry) for fault, (entries, *_) in FAULTS.items() for entry in entries]
)
def test_a_faulty_table_is_refused(fault, entry):
    _, change, message = FAULTS[fault]
    with pytest.raises(ValueError, match=message):
        ALL[entry](change(clean()))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda t: t.assign(dead=0), "no events"),
        (lambda t: t.drop_duplicates("id"), "No subject has two visits"),
        (lambda t: t.assign(bili=2.0), "marker 'np.log.bili.' is constant"),
        (lambda t: t.assign(year=0.0), "random effects 'Intercept', 'year' are collinear"),
        (lambda t: t.assign(age=np.nan), "No subject is left.*'age'"),
        (lambda t: t.set_index("id"), "reset_index"),
    ],
)
def test_data_that_cannot_be_fitted_are_refused(change, message):
    with pytest.raises(ValueError, match=message):
        build(change(clean()))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"survival": "agee"}, "no column 'agee', which the survival formula needs. Did you mean 'age'"),
        ({"longitudinal": "np.log(alk.phos) ~ 1"}, "Did you mean 'alk.phos'.*backticks"),
        ({"time": "Year"}, "no column 'Year'.*'year'"),
        ({"id": "patient"}, "no column 'patient'"),
        ({"event": "staus == 2"}, "no column 'staus'.*'status'"),
        ({"event": "status =="}, "neither a column nor an expression"),
        ({"survival": "age +"}, "does not parse"),
        ({"survival": "np.log(age"}, "does not parse"),
        ({"survival": "undefined(age)"}, r"undefined\(\), which is not defined"),
        ({"survival": "np.nothing(age)"}, "cannot be evaluated"),
        ({"survival": None, "shared": 3}, "must be a string"),
        ({"longitudinal": "bili ~ year + (1 | id)"}, "re_formula"),
        ({"re_formula": "year | id"}, "re_formula"),
        ({"survival": "Surv(years, status) ~ age"}, "event_time=.*event="),
        ({"survival": "status ~ age"}, "no left side"),
        ({"longitudinal": "age"}, "one marker on its left"),
        ({"longitudinal": "sex ~ 1", "survival": "1"}, "must hold numbers"),
        ({"longitudinal": "bili ~ 0 + age"}, "always has an intercept"),
        ({"survival": "years"}, "'years' is the marker or an outcome"),
        ({"survival": "each('gene_*')"}, "matches no column"),
        ({"longitudinal": "bili ~ each('b*')"}, "catches.*'bili'"),
        ({"survival": "each('s*')"}, "catches.*'status'"),
        ({"survival": "each('ag*'):trt"}, "term by itself"),
        ({"survival": "ps(sex)"}, "numeric"),
        ({"survival": "I(age - age.mean())"}, "depends on other rows"),
        ({"survival": "pd.qcut(age, 3)", "context": {"pd": pd}}, "depends on other rows"),
        ({"survival": "pd.cut(age, [30, 50, 70])", "context": {"pd": pd}}, "undefined for .. subjects"),
        ({"survival": "np.log(weight)", "context": {"weight": np.ones(1945)}}, "no column 'weight'"),
        ({"re_formula": "bs(year, df=10)"}, "11 random effects.*limit is 10"),
        ({"survival": "age:I(k)", "context": {"k": 5}}, "no column 'k'"),
        ({"survival": "C(`class`)"}, "no column 'class'"),
        ({"survival": "I(age ^ 2)"}, r"x \*\* 2"),
        ({"survival": "lag(age)"}, "from one subject to the next"),
        ({"survival": "poly(trt, 2)"}, "needs 3 distinct values, but there are 2"),
        ({"survival": "bs(age, knots=[50, 90])"}, "knots must lie between the bounds"),
        ({"survival": "cc(age, df=2)"}, "two inner knots"),
        ({"survival": "hashed(sex, 3, hash_func=f)", "context": {"f": hash}}, "ignores hash_func"),
        ({"survival": "I(sum(center(x) for x in [age, trt]))"}, "in a lambda or a comprehension"),
        ({"survival": "I(trt.astype(str) == '1')"}, "write 1 without quotes"),
        ({"survival": "ns(sex)"}, "numeric"),
        ({"survival": "ns(trt)"}, "df=3 needs 4 distinct values"),
        ({"survival": "ns(age, df=0)"}, "df must be a whole number"),
        ({"survival": "ns(age, df=3, knots=[50])"}, "either df or knots"),
        ({"survival": "ns(age, knots=[50, 90])"}, "strictly between the bounds"),
        ({"survival": "ns(age, bounds=(70, 30))"}, "a lower and a higher number"),
        ({"re_formula": "0"}, "at least one term"),
        ({"re_formula": "ps(year)"}, "cannot hold ps"),
        ({"re_formula": "1", "association": "slope"}, "one constant"),
        ({"association": "level"}, "association must be one of"),
        ({"baseline": "cox"}, "baseline must be one of"),
        ({"knots": [1, 2]}, "knots apply to"),
        ({"baseline": "piecewise", "knots": [3, 2]}, "increasing times"),
        ({"baseline": "spline", "knots": [3, 20]}, "longest follow-up"),
        ({"event": {"any": "status > 0", "death": "status == 2"}}, "'any', 'death' overlap in 140 subjects"),
        ({"event": {"death": "status == 2", "cure": "status == 3"}}, "cause 'cure' has no events"),
        ({"event": {}}, "event must be"),
        ({"candidates": "age"}, "'age' also stands in a formula"),
        ({"candidates": "trt:year"}, "depends on time"),
        ({"candidates": "ps(age)", "survival": "1"}, "is smooth"),
        ({"candidates": "albumin"}, "'albumin' differs within"),
        ({"event_time": "year"}, "both 'year'"),
        ({"missing": "ignore"}, "missing must be one of"),
    ],
)
def test_a_faulty_model_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        pbc_model(**options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "ml"}, "method must be one of"),
        ({"mstop": (1, 2, 3)}, "mstop must be a count,"),
        ({"method": "gradient", "mstop": (1, 2)}, "three counts"),
        ({"mstop": "aic"}, "'cv' or 'probing'"),
        ({"mstop": -1}, "whole number"),
        ({"mstop": 2.5}, "whole number"),
        ({"mstop": 10**9}, "limit"),
        ({"step": 0}, "step must be"),
        ({"step": (0.1, 0.1, 0.1)}, "step must be"),
        ({"start": "zero"}, "method='gradient' only"),
        ({"method": "gradient", "start": "mixed"}, "start must be one of"),
        ({"method": "gradient", "always": "age"}, "always="),
        ({"always": 5}, "no term 5"),
        ({"random_state": "a"}, "random_state"),
        ({"n_jobs": 0}, "n_jobs"),
    ],
)
def test_faulty_options_of_fit_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        pbc_model().fit(**options)


def test_faulty_second_tables_are_refused():
    table = clean()
    subjects = table.drop_duplicates("id")[["id", "age"]]
    for second, message in [
        (table[["id", "age"]], "one row per 'id'"),
        (subjects.astype({"id": str}), "same type"),
        (subjects.assign(age=1.0), "'age' is in both data and survival_data.*70 subjects"),
    ]:
        with pytest.raises(ValueError, match=message):
            build(table, survival_data=second)


def test_an_unseen_level_of_a_number_is_refused(pbc):
    result = pbc_model(pbc[pbc["stage"] < 4], longitudinal="np.log(bili) ~ C(stage)").fit(mstop=5, always="C(stage)")
    for call in (result.loglike, result.predict):
        with pytest.raises(ValueError, match=r"'C\(stage\)' has levels that the fit never saw.*4"):
            call(pbc)


def test_a_design_past_the_memory_limit_is_refused_at_once():
    sim = simulate(30_000, noise=0, random_state=0)
    sim.data["name"] = "subject " + sim.data["id"].astype(str)
    with pytest.raises(ValueError, match="GB of memory.*'name', with 30000 columns"):
        model_of(sim, shared="name")
