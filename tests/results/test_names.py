"""A name stands for a column, a term or a coefficient, and never for a piece of another name."""

from functools import cache

import numpy as np
import pytest

from jmboost import datasets

from ..support.models import CAUSES, pbc_model


def with_columns(*names):
    """PBC with further subject-level columns of noise."""
    pbc = datasets.load_pbc()
    noise = np.random.default_rng(0).standard_normal((len(names), pbc["id"].max() + 1))
    return pbc.assign(**{name: values[pbc["id"]] for name, values in zip(names, noise, strict=True)})


@cache
def lookalikes():
    data = with_columns("prev.trt", "trt dose", "x:trt", "log", "f", "peak value", "area", "a b", "ab")
    survival = "trt + `prev.trt` + `trt dose` + `x:trt` + log + f + `peak value` + area + `a b` + ab"
    survival += " + np.log(age) + trt:I(np.log(age) > 4) + I(1 * (sex == 'f'))"
    return pbc_model(data, survival=survival, association="value + area + value:trt", re_formula="1").fit_ml()


def assert_tests(result, name, terms):
    labels = [label for label in result.params.index if label[1] in terms]
    estimates = result.params[labels]
    statistic = estimates @ np.linalg.solve(result.cov_params().loc[labels, labels], estimates)
    row = result.wald_test_terms(combine_terms=[name]).table.loc["combined", name]
    assert {term for _, term in labels} == set(terms)
    assert (row["statistic"], row["df_constraint"]) == (pytest.approx(statistic), len(labels))


@pytest.mark.parametrize(
    ("name", "terms"),
    [
        ("trt", ["trt", "trt:I(np.log(age) > 4)", "value:trt"]),
        ("prev.trt", ["prev.trt"]),
        ("`trt dose`", ["trt dose"]),
        ("x:trt", ["x:trt"]),
        ("log", ["log"]),
        ("f", ["f"]),
        ("a b", ["a b"]),
        ("age", ["np.log(age)", "trt:I(np.log(age) > 4)"]),
        ("np.log( age )", ["np.log(age)", "trt:I(np.log(age) > 4)"]),
        ("value", ["value", "value:trt"]),
        ("trt:value", ["value:trt"]),
    ],
)
def test_combined_terms_are_those_that_use_the_name(name, terms):
    assert_tests(lookalikes(), name, terms)


@pytest.mark.parametrize("name", ["prev", "dose", "np", "4"])
def test_a_piece_of_a_name_is_no_name(name):
    with pytest.raises(ValueError, match="no term holds"):
        lookalikes().wald_test_terms(combine_terms=name)


def test_a_covariate_that_is_named_like_a_form_is_tested_alone():
    result = lookalikes()
    row = result.wald_test_terms(combine_terms="area").table.loc["combined", "area"]
    assert row["pvalue"] == pytest.approx(result.pvalues["survival", "area"])


@pytest.mark.parametrize("names", [("bili", "bili.direct"), None])
def test_a_marker_is_not_a_piece_of_another(names):
    formulas = ["np.log(bili) ~ 1", "albumin ~ 1"]
    longitudinal = dict(zip(names, formulas, strict=True)) if names else "np.log(bili) + albumin ~ 1"
    result = pbc_model(longitudinal=longitudinal, re_formula="1").fit_ml()
    assert_tests(result, "bili", ["value[bili]" if names else "value[np.log(bili)]"])


def test_a_unit_goes_to_the_column_that_is_spelled_so():
    data = with_columns("a b", "ab", "survival", "z")
    result = pbc_model(data, survival="`a b` + ab + z + survival:z", event=CAUSES, re_formula="1").fit_ml()
    for name, term in [("`a b`", "a b"), ("survival:ab", "ab"), (("survival", "z"), "z")]:
        units = result.hazard_ratios(per={name: 2})["per"]
        assert units.index[units == 2].tolist() == [(f"survival[{cause}]", term) for cause in CAUSES]


def test_a_name_that_reads_as_arithmetic_is_not_taken_silently():
    result = pbc_model(with_columns("a", "b", "a-b", "1"), survival="a + b + `a-b` + `1`", re_formula="1").fit_ml()
    estimates = result.params["survival"]
    difference = estimates["a"] - estimates["b"]
    expected = {"a - b": difference, "`a`-`b`": difference, "`a-b`": estimates["a-b"], "`1`": estimates["1"]}
    for text, value in (expected | {"1.0 * a": estimates["a"]}).items():
        assert result.t_test(text).effect.item() == pytest.approx(value)
    for text in ("a-b", "a = 1"):
        with pytest.warns(UserWarning, match="could be a number or arithmetic"):
            result.t_test(text)
