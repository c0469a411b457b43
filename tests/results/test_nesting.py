"""compare_lr_test() warns of models that are not nested, and of no others."""

import re
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

import jmboost
from jmboost import datasets

from ..support.flawed import cohort, cohort_model
from ..support.kinds import TWO_MARKERS
from ..support.models import CAUSES, pbc_model

MORE = "sex + trt + age"  # so that the larger model has more parameters, whatever else it lacks
BILI, ALBUMIN = ({"bili": None, "albumin": None} | {name: "value"} for name in TWO_MARKERS)
TWO = {"longitudinal": TWO_MARKERS}
COUNTS = {"longitudinal": "count ~ 1", "association": None}


@cache
def data():
    pbc = datasets.load_pbc()
    pbc = pbc[pbc["id"] <= 150]
    return pbc.assign(band=pbc["id"] % 3, count=np.ceil(pbc["bili"]), days=1 + pbc["id"] % 2)


def fit(**changes):
    return pbc_model(data(), **{"survival": "1", "shared": "year", "re_formula": "1", **changes}).fit_ml()


NOT_NESTED = {
    "'value[albumin]' in association": (TWO | {"association": ALBUMIN}, TWO | {"association": BILI, "survival": MORE}),
    "'trt' in shared": ({"shared": "year + trt"}, {"survival": MORE}),
    "'np.log(age)' in survival": ({"survival": "np.log(age)"}, {"survival": MORE}),
    "'age:trt' in survival": ({"survival": "age:trt"}, {"survival": MORE}),
    "'value:trt' in association": ({"association": "value + value:trt"}, {"survival": MORE}),
    "'year' in re_formula": ({"re_formula": "year"}, {"survival": MORE}),
    "correlations between the markers": (TWO, TWO | {"re_structure": "independent", "survival": MORE}),
    "strata by 'band'": ({"strata": "band"}, {"survival": MORE + " + band"}),
    "the family 'negativebinomial'": (
        COUNTS | {"family": "negativebinomial"},
        COUNTS | {"family": "poisson", "survival": MORE},
    ),
    "its choice of offset": ({"longitudinal": "np.log(bili) ~ offset(days)"}, {"survival": MORE}),
}
NESTED = {
    "a line in a spline": ({"survival": "age"}, {"survival": "ns(age, df=3)"}),
    "a score in a factor": ({"survival": "band"}, {"survival": "C(band)"}),
    "another order": ({"survival": "age:trt"}, {"survival": "trt:age + sex"}),
    "a factor in strata": ({"survival": "C(band)"}, {"strata": "band", "baseline": "weibull"}),
    "strata in a factor": ({"strata": "band"}, {"survival": "C(band) + age"}),
    "a term that changes its part": (
        {"shared": "year + trt"},
        {"longitudinal": "np.log(bili) ~ trt", "survival": "trt"},
    ),
    "a marker outside the hazard": ({"longitudinal": "np.log(bili) ~ year", "shared": "1", "association": None}, {}),
    "renamed and reordered markers": (
        TWO | {"association": BILI},
        {"longitudinal": {"a": "albumin ~ 1", "b": "np.log(bili) ~ 1"}, "survival": "age"}
        | {"association": {"a": None, "b": "value"}},
    ),
    "Poisson in negative binomial": (COUNTS | {"family": "poisson"}, COUNTS | {"family": "negativebinomial"}),
}


def with_and_without_data(result, folder):
    result.save(folder / "model.jmb")
    return result, jmboost.load(folder / "model.jmb")


@pytest.mark.parametrize("foreign", NOT_NESTED)
def test_the_warning_names_what_only_the_smaller_model_has(foreign, tmp_path):
    smaller, larger = (fit(**options) for options in NOT_NESTED[foreign])
    for result in with_and_without_data(larger, tmp_path):
        with pytest.warns(UserWarning, match=f"only the smaller one has {re.escape(foreign)}"):
            result.compare_lr_test(smaller)


@pytest.mark.parametrize("case", NESTED)
def test_nested_models_are_compared_without_a_warning(case, tmp_path):
    smaller, larger = (fit(**options) for options in NESTED[case])
    for result in with_and_without_data(larger, tmp_path):
        assert result.compare_lr_test(smaller)[0] == pytest.approx(2 * (larger.llf - smaller.llf))


def test_the_data_tell_whether_one_basis_spans_another():
    with pytest.warns(UserWarning, match=r"only the smaller one has 'ns\(age, df=2\)'"):
        fit(survival="ns(age, df=3)").compare_lr_test(fit(survival="ns(age, df=2)"))
    assert fit(survival=MORE).compare_lr_test(fit(survival="I(age / 10 - 5 + trt)"))[2] == 2


def test_a_term_of_one_cause_is_not_that_of_another():
    model = pbc_model(data(), survival="age + sex + trt", shared="year", re_formula="1", event=CAUSES)
    smaller = model.fit(mstop=0, always=[("survival[transplant]", "age")]).refit()
    larger = model.fit(mstop=0, always=[("survival[death]", "age"), ("survival[death]", "sex")]).refit()
    with pytest.warns(UserWarning, match="do not look nested|ignores that selection") as seen:
        larger.compare_lr_test(smaller)
    assert "'age' in survival[transplant]" in str(seen[0].message)


def test_a_negative_statistic_of_splines_is_laid_to_their_smoothing():
    """That happens in about one study of ten with a humped hazard, so the likelihood is set by hand."""
    table = cohort(0, n=150).eval("site = id % 2")
    pooled, stratified = (cohort_model(table, strata=strata, baseline="spline").fit_ml() for strata in (None, "site"))
    stratified._state.fit = replace(stratified._fit, maximum=replace(stratified._fit.maximum, loglike=pooled.llf - 5))
    with pytest.warns(UserWarning, match="splines are smoothed more.*baseline='piecewise'"):
        assert stratified.compare_lr_test(pooled)[:2] == pytest.approx((-10, 1))
