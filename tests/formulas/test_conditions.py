"""Covariates that are conditions on a column."""

import numpy as np
import pytest

from jmboost import ModelWarning

from ..support.models import pbc_model

pytestmark = pytest.mark.filterwarnings("error::jmboost.ModelWarning")


@pytest.fixture
def rows(pbc):
    table = pbc.query("id <= 120")
    grade = np.array(["none", "mild", "moderate", "severe"])[table["id"] % 4]
    return table.assign(old=table["age"] > 50, treated=table["trt"] == 1, grade=grade, arm=table["id"] % 3)


def effect_of(term, rows):
    return pbc_model(rows, survival=term, shared="year", baseline="spline").fit_ml().params["survival"].item()


@pytest.mark.parametrize(
    ("with_sum", "with_or"),
    [
        ("I((old + treated) & (age > 40))", "I((old | treated) & (age > 40))"),
        ("I(~(old + treated))", "I(~(old | treated))"),
        ("I(np.add(old, treated) | (age > 70))", "I(old | treated)"),
    ],
)
def test_a_count_of_conditions_is_true_under_a_logical_operator(with_sum, with_or, rows):
    assert effect_of(with_sum, rows) == pytest.approx(effect_of(with_or, rows))


@pytest.mark.parametrize(
    ("values", "term", "doubtful"),
    [
        (["yes", "no", "Y"], "I(h == 'yes')", "'Y'"),
        ([1, 0, 9], "I(h == 1)", "9"),
        (["T", "F", "U"], "I(h == 'T')", "'U'"),
    ],
)
def test_other_values_that_count_as_no_are_named(values, term, doubtful, rows):
    with pytest.warns(ModelWarning, match=f"counts these values of 'h' as 0.*Check {doubtful}"):
        pbc_model(rows.assign(h=np.array(values)[rows["arm"]]), survival=term)


@pytest.mark.parametrize("term", ["I(arm == 1)", "I(grade == 'severe')", "I(urine != 'negative')"])
def test_ordinary_dummies_do_not_warn(term, rows):
    rows = rows.assign(urine=np.array(["negative", "trace", "positive"])[rows["arm"]])
    assert np.isfinite(effect_of(term, rows))


def test_the_alphabetical_order_of_text_is_not_taken_silently(rows):
    with pytest.warns(ModelWarning, match="needs an order of 'grade'.*'mild', 'moderate', 'none', 'severe'"):
        pbc_model(rows, survival="I(grade >= 'moderate')")


@pytest.mark.filterwarnings("ignore:The constant baseline")
def test_the_ages_at_entry_and_at_exit_give_the_outcome_away(rows):
    with pytest.warns(ModelWarning, match="outcome under another name: with 'age.*' it gives 'years'"):
        pbc_model(rows.eval("age_at_exit = age + years"), survival="age + age_at_exit").fit(mstop=1)
