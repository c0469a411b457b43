"""A formula means what it seems to, or the user is told."""

import warnings

import numpy as np
import pandas as pd
import patsy
import pytest
from patsy import builtins as patsy_builtins

from jmboost import ModelWarning, datasets

from ..release.answers import without_model_warnings
from ..support.models import pbc_model

ROWS = datasets.load_pbc().query("id <= 90")
ROWS = ROWS.assign(stage=ROWS.groupby("id")["stage"].transform("first").astype(int))
ROWS = ROWS.assign(old=ROWS["age"] > 55, late=ROWS["stage"] > 3)
WORDS = ROWS["stage"].map({1: "none", 2: "mild", 3: "moderate", 4: "severe"})


def model(rows=ROWS, **changes):
    return pbc_model(rows, **{"re_formula": "1", **changes})


def estimates(rows=ROWS, **changes):
    built = model(rows, **changes)
    with without_model_warnings():
        return built.fit_ml().params.to_numpy()


def staged(levels, ordered=False, values=ROWS["stage"]):
    return ROWS.assign(stage=pd.Categorical(values, levels, ordered=ordered))


@pytest.mark.parametrize(
    "formula",
    [
        {"survival": "I(stage >= 3)"},
        {"survival": "age:C(stage.gt(2))"},
        {"shared": "year + year:I(3 > stage)"},
        {"longitudinal": "albumin ~ advanced(stage)", "context": {"advanced": lambda stage: stage >= 3}},
        {"survival": "stage", "association": "value + value:I(stage <= 2)"},
    ],
)
def test_numbers_are_not_compared_in_the_order_of_unordered_levels(formula):
    with pytest.raises(ValueError, match=r"order of 'stage'.*4, 3, 2, 1.*stage.astype\(float\)"):
        model(staged([4, 3, 2, 1]), **formula)


@pytest.mark.parametrize(
    ("rows", "term"),
    [
        (staged([4, 3, 2, 1]), "I(stage.astype(float) >= 3)"),
        (staged([4, 3, 2, 1]), "I(stage.isin([3, 4]))"),
        (staged([2, 1, 3, 4]), "I(stage >= 3)"),
        (staged([4, 3, 2, 1], ordered=True), "I(stage <= 3)"),
        (staged(["none", "mild", "moderate", "severe"], True, WORDS), "I(stage >= 'moderate')"),
    ],
)
def test_a_sound_comparison_of_a_factor_is_that_of_integers(rows, term):
    np.testing.assert_allclose(estimates(rows, survival=term), estimates(survival="I(stage >= 3)"), rtol=1e-6)


def test_the_order_of_unordered_words_is_shown():
    with pytest.warns(ModelWarning, match="unordered.*'mild', 'moderate', 'none', 'severe'"):
        model(ROWS.assign(stage=WORDS.astype("category")), survival="I(stage >= 'moderate')")


@pytest.mark.parametrize(
    ("term", "weights"),
    [
        ("I((age > 55) + (stage > 3))", (1, 1)),
        ("I(old + late)", (1, 1)),
        ("np.add(old, late)", (1, 1)),
        ("I(old.add(late))", (1, 1)),
        ("I(old - late)", (1, -1)),
        ("I(-old)", (-1, 0)),
        ("I(np.isin(stage, [4]) + old.to_numpy())", (1, 1)),
    ],
)
def test_true_counts_as_one(term, weights):
    rows = ROWS.assign(score=weights[0] * ROWS["old"].astype(int) + weights[1] * ROWS["late"].astype(int))
    np.testing.assert_allclose(estimates(survival=term), estimates(rows, survival="score"), rtol=1e-6)


def test_a_count_of_booleans_has_whole_levels():
    labels = model(survival="C(old + late)").fit(mstop=0).params["survival"].index
    assert list(labels) == ["C(old + late)[T.1]", "C(old + late)[T.2]"]


@pytest.mark.parametrize(
    ("formula", "power"),
    [
        ({"shared": "year + year**2"}, "year**2"),
        ({"shared": "year^3"}, "year**3"),
        ({"shared": "year + trt:(year + year ** 2)"}, "year**2"),
        ({"survival": "age + age*age"}, "age**2"),
        ({"survival": "np.log(age)**2"}, "np.log(age)**2"),
        ({"longitudinal": "albumin ~ age:age"}, "age**2"),
        ({"re_formula": "year^2"}, "year**2"),
        ({"association": "value + value:year**2"}, "year**2"),
    ],
)
def test_a_power_between_terms_is_questioned(formula, power):
    with pytest.warns(ModelWarning, match="holds no power") as caught:
        model(**formula)
    assert f"I({power})" in str(caught[0].message)


@pytest.mark.parametrize(
    ("terms", "expected"),
    [
        ("(age + trt)**2", ["age", "trt", "age:trt"]),
        ("(age + trt)**2 - trt:age", ["age", "trt"]),
        ("age * trt - (trt + age:trt) - 1", ["age"]),
        ("(age + trt - trt):stage", ["age:stage"]),
        ("-1 + I(age**2 - trt)", ["I(age ** 2 - trt)"]),
    ],
)
def test_crossing_and_removing_terms_pass_without_a_word(terms, expected):
    assert list(model(survival=terms).fit(mstop=0).params["survival"].index) == expected


@pytest.mark.parametrize(
    "formula",
    [
        {"association": "value - lag(value, 1)"},
        {"association": "value + value:trt - slope:trt"},
        {"survival": "age - trt"},
        {"survival": "age - ps(age)"},
        {"survival": "age + (trt - age)"},
        {"shared": "(year - age):trt"},
        {"re_formula": "year - age"},
        {"candidates": "stage - old"},
        {"longitudinal": "albumin ~ age - trt"},
        {"longitudinal": "each('alb*') - bili ~ 1"},
    ],
)
def test_removing_a_term_that_is_not_there_is_refused(formula):
    with pytest.raises(ValueError, match="removes '.*', which is not among"):
        model(**formula)


@pytest.mark.parametrize(
    ("terms", "advice"),
    [
        (".", "each("),
        ("age + . - sex", "each("),
        ("age + sex.map(w).astype(float)", "I(sex.map(w).astype(float))"),
        ("sex + age > 50", "I(age > 50)"),
        ("age / 10", "I(age / 10)"),
        ("age - 50", "I(age - 50)"),
        ("(age - 50)**2", "I((age - 50)**2)"),
        ("C(sex, patsy.Treatment('m'))", "C(x, Treatment('a'))"),
        ("I(old == 'TRUE')", "holds False, True"),
        ("age:I(stage.isin(['1', '2']))", "holds 1.0, 2.0, 3.0, 4.0"),
        ("I(sex != 1)", "holds 'f', 'm'"),
    ],
)
def test_a_refusal_says_what_to_write(terms, advice):
    with pytest.raises(ValueError) as caught, warnings.catch_warnings(action="ignore"):
        model(survival=terms, context={"w": {"f": 0, "m": 1}, "patsy": patsy})
    assert advice in str(caught.value)


@pytest.mark.parametrize("terms", ["C(sex, Treatment(reference='m'))", "C(stage, Sum) + center(age)"])
def test_names_imported_from_patsy_change_nothing(terms):
    imported = {name: getattr(patsy_builtins, name) for name in patsy_builtins.__all__}
    np.testing.assert_array_equal(estimates(survival=terms, context=imported), estimates(survival=terms))


@pytest.mark.parametrize("term", ["I(year > switch)", "np.maximum(year - switch, 0)", "C(np.minimum(switch, 9))"])
def test_a_switch_that_never_comes_may_be_infinite(term):
    fits = []
    for never in (np.inf, 99.0):
        rows = ROWS.assign(switch=np.where(ROWS["id"] % 2, 1.5 + ROWS["id"] % 3, never))
        with without_model_warnings():
            result = model(rows, survival=term).fit_ml()
        fits.append([*result.params, *result.predict_survival(rows, 8, 2)["survival"]])
    np.testing.assert_allclose(*fits, rtol=1e-6)


@pytest.mark.parametrize("term", ["I((year > switch) * (year - switch))", "center(switch)", "age:np.sqrt(switch)"])
def test_an_infinite_switch_must_give_a_finite_term(term):
    with pytest.raises(ValueError, match=r"where 'switch' is infinite.*np.maximum"):
        model(ROWS.assign(switch=np.where(ROWS["id"] % 2, 2, np.inf)), survival=term)


@pytest.mark.parametrize(
    "term", ["ns(age, knots=k)", "bs(age, knots=k)", "bs(age, 10**6)", "cr(age, df=10**5)", "cc(age, knots=k)"]
)
def test_a_huge_basis_is_refused(term):
    with pytest.raises(ValueError, match=rf"The term '{term[:2]}\(age.*the limit is 100"):
        model(survival=term, context={"k": np.linspace(40, 60, 5000)})


@pytest.mark.parametrize("role", ["shared", "survival", "re_formula"])
def test_a_term_too_large_for_the_time_nodes_is_named(role):
    ids = np.repeat(np.arange(10_000), 2)
    rows = pd.DataFrame({"id": ids, "year": np.resize([0, 1], len(ids)), "years": 2, "status": 2})
    rows = rows.assign(bili=1.0 + np.arange(len(ids)) % 7)
    with pytest.raises(ValueError, match=r"GB of memory.*'C\(id\):year', with 10000 columns"):
        model(rows, **{"survival": "1", "shared": "year", role: "C(id):year"})


def test_terms_are_evaluated_under_the_callers_own_warning_filters(monkeypatch):
    """Filters belong to all threads, so one that is set for a moment can be left behind."""
    seen, leave = [], warnings.catch_warnings.__exit__

    def record(self, *details):
        seen.extend(map(repr, warnings.filters))
        return leave(self, *details)

    monkeypatch.setattr(warnings.catch_warnings, "__exit__", record)
    rows = ROWS.assign(stage=WORDS)
    result = model(rows, survival="C(stage, Sum) + I(sex.replace({'f': 0, 'm': 1}))").fit(mstop=0)
    assert result.loglike(rows) < 0
    assert not [message for message in seen if "DataMismatch" in message or "Downcasting" in message]


def test_a_level_that_is_not_listed_or_not_known_is_refused():
    with pytest.raises(ValueError, match="levels= leaves out: 4"):
        model(survival="C(stage, levels=[1, 2, 3])")
    result = model(survival="C(stage)").fit(mstop=0)
    with pytest.raises(ValueError, match="never saw.*: 7"):
        result.loglike(ROWS.assign(stage=7))
