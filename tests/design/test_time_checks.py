"""Areas over time that nobody observed, and terms that are singular where the hazard starts."""

import pytest

from jmboost import ModelWarning, datasets

from ..support.models import pbc_model

ROWS = datasets.load_pbc().query("id <= 60")


def entering_at(start, **changes):
    rows = ROWS.assign(start=start, t=start + ROWS["year"], stop=start + ROWS["years"])
    columns = {"time": "t", "entry": "start", "event_time": "stop", "shared": "I(t - start)", "re_formula": "1"}
    return pbc_model(rows, **{**columns, **changes})


@pytest.mark.parametrize(
    "changes",
    [
        {"association": "area"},
        {"association": "value + area:sex", "entry": None},
        {"longitudinal": "albumin + bili ~ 1", "association": {"bili": "area"}},
    ],
)
def test_an_area_from_birth_is_questioned(changes):
    first_visit = ROWS.groupby("id")["age"].first().mean()
    with pytest.warns(ModelWarning, match=f"area under '[^']*bili.*first visit, which is at {first_visit:.1f}"):
        entering_at(ROWS["age"], **changes)


def test_an_area_with_a_short_delay_of_entry_is_not():
    assert "area" in entering_at(ROWS["id"] % 3, association="area").fit(mstop=0).params["association"]


@pytest.mark.parametrize("association", ["area:I(1 / year)", "value + value:I(year ** -2)"])
def test_a_singular_term_of_an_association_is_refused(association):
    with pytest.raises(ValueError, match=r"The term 'I\(.*year.*\)' of the association is singular"):
        pbc_model(ROWS, association=association)


@pytest.mark.parametrize(
    ("changes", "named"),
    [
        ({"survival": "trt + trt:I(1 / year)"}, "The term 'trt:I"),
        ({"association": "value + value:I(1 / np.sqrt(year))"}, "The term 'I"),
        ({"shared": "I(1 / year)"}, "The term 'I"),
        ({"shared": "np.log(year)", "association": "slope"}, "The slope of the term 'np.log"),
    ],
)
def test_other_singular_terms_are_named(changes, named):
    with pytest.warns(ModelWarning, match=f"{named}.* is singular"):
        pbc_model(ROWS.query("year > 0"), **changes)


def test_with_late_entry_a_term_is_judged_where_the_hazard_needs_it():
    entering_at(1.0, shared="I(1 / t)")
    with pytest.warns(ModelWarning, match=r"1 / t.* is singular"):
        entering_at(1.0, shared="I(1 / t)", association="area")
    with pytest.warns(ModelWarning, match=r"t - start.* is singular"):
        entering_at(ROWS["age"], survival="trt + trt:I(1 / (np.abs(t - start) + 1e-14))")


@pytest.mark.parametrize(
    "changes",
    [
        {"survival": "trt + trt:np.log(year) + trt:I(np.log(year) ** 2)"},
        {"survival": "trt + trt:I(1 / (year + 0.01))"},
        {"shared": "np.sqrt(year) + I(year ** 3) + np.exp(-year) + I(1e6 + year ** 2)", "association": "value + slope"},
    ],
)
def test_logarithms_and_bounded_terms_pass(changes, recwarn):
    pbc_model(ROWS, **changes)
    assert not recwarn.list
