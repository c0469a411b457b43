"""from_formula with several markers, families, offsets and strata."""

import numpy as np
import pandas as pd
import pytest
from statsmodels.genmod import families

from jmboost import JointBoost, datasets

from ..support.models import assert_same, pbc_model

PBC = datasets.load_pbc().query("id <= 100")
TWO = {"bili": "np.log(bili) ~ 1", "albumin": "albumin ~ 1"}


def small(longitudinal, data=PBC, **changes):
    options = {"survival": "age", "shared": "year", "re_formula": "1", "baseline": "weibull", **changes}
    return pbc_model(data, longitudinal=longitudinal, **options)


def with_noise(count):
    values = np.random.default_rng(0).standard_normal((len(PBC), count))
    return PBC.join(pd.DataFrame(values, PBC.index).add_prefix("p_"))


def test_a_sum_a_list_a_dict_and_each_are_one_model():
    data = PBC.assign(m_a=np.log(PBC["bili"]), m_b=PBC["albumin"])
    forms = [
        "m_a + m_b ~ sex",
        "each('m_*') ~ sex",
        ["m_b ~ sex", "m_a ~ sex"],
        {"m_a": "np.log(bili) ~ sex", "m_b": "albumin ~ sex"},
    ]
    first, *others = (small(form, data).fit_ml() for form in forms)
    assert list(first.params["association"].index) == ["value[m_a]", "value[m_b]"]
    for other in others:
        assert_same(other.params, first.params, rtol=1e-3)


def test_one_marker_in_a_list_is_the_plain_fit_with_labels():
    plain, listed = (small(form).fit_ml() for form in ("np.log(bili) ~ 1", ["np.log(bili) ~ 1"]))
    np.testing.assert_allclose(listed.params, plain.params)
    assert list(listed.params["association"].index) == ["value[np.log(bili)]"]


def test_a_marker_that_a_dict_leaves_out_gets_the_default():
    by_marker = {"shared": {"bili": "trt"}, "re_formula": {"albumin": "1"}, "association": {"bili": "value + slope"}}
    result = small({**TWO, "ast": "np.log(ast) ~ year"}, **by_marker, time_effect=True)._design.encoding
    described = [
        ([term.name for term in marker.shared], marker.n_effects, [term.name() for term in marker.associations])
        for marker in result.markers
    ]
    assert described == [(["trt", "year"], 2, ["value", "slope"]), (["year"], 1, ["value"]), ([], 2, ["value"])]


def test_an_independent_marker_outside_the_hazard_changes_nothing_for_the_other():
    both = small(TWO, association={"albumin": None}, re_structure="independent").fit_ml()
    alone = small({"bili": TWO["bili"]}).fit_ml()
    assert_same(both.params.drop(["longitudinal[albumin]", "shared[albumin]"], level=0), alone.params, rtol=1e-3)


def test_a_covariate_that_is_missing_drops_only_the_values_of_markers_that_need_it():
    with pytest.warns(UserWarning, match="from the markers that need the missing values in 'chol'"):
        result = small({"bili": "np.log(bili) ~ ns(chol, df=2)", "albumin": "albumin ~ 1"}).fit(mstop=0)
    assert result.resid.count().to_dict() == {"bili": PBC["chol"].count(), "albumin": len(PBC)}


def test_the_offset_of_a_normal_marker_is_subtracted():
    with_offset, moved = (
        small(form).fit_ml() for form in ("albumin ~ offset(np.log(ast))", "albumin - np.log(ast) ~ 1")
    )
    assert_same(with_offset.params, moved.params, rtol=1e-3)
    assert with_offset.llf == pytest.approx(moved.llf, abs=1e-4)


def test_the_unit_of_an_exposure_moves_only_the_intercept():
    days = np.random.default_rng(0).uniform(10, 30, len(PBC))
    data = PBC.assign(days=days, count=np.random.default_rng(1).poisson(days * PBC["bili"] ** 0.5 / 10))
    offsets = ["offset(np.log(days))", "offset(np.log(days / 7 / age)) + offset(np.log(age))"]
    daily, weekly = (small(f"count ~ {offset}", data, family="poisson").fit_ml() for offset in offsets)
    shift = weekly.params - daily.params
    assert shift.iloc[0] == pytest.approx(np.log(7), abs=1e-3) and shift.iloc[1:].abs().max() < 1e-3


def test_a_binary_marker_in_every_spelling():
    high = PBC["bili"] > 2
    data = PBC.assign(number=high.astype(int), flag=high, word=np.where(high, "yes", "no"))
    lefts = ["number", "flag", "bili > 2", "I(word == 'yes')", "word.map({'no': 0, 'yes': 1})"]
    for left, family in zip(lefts, ["binomial", families.Binomial(), families.Binomial] * 2, strict=False):
        design = small(f"{left} ~ 1", data, family=family)._design
        (marker,) = design.data.markers
        assert marker.family.name == "binomial"
        np.testing.assert_array_equal(marker.y, high[design.table.labels])


@pytest.mark.parametrize("spelling", ["NA", "."])
def test_text_that_means_missing_is_not_counted_as_a_no_without_a_word(spelling):
    words = np.where(PBC["year"] > 10, spelling, np.where(PBC["bili"] > 2, "yes", "no"))
    with pytest.warns(UserWarning, match=f"'word'.*'{spelling}'.*{(words == spelling).sum()} rows"):
        small("word == 'yes' ~ 1", PBC.assign(word=words), family="binomial")


def test_a_fixed_dispersion_of_statsmodels_is_not_ignored_silently():
    with pytest.warns(UserWarning, match="alpha=0.5 is not used"):
        small("stage ~ 1", family=families.NegativeBinomial(alpha=0.5))


def test_a_wide_model_leaves_its_useless_markers_out_with_one_warning():
    data = with_noise(3)
    spoilt = data.assign(p_flat=1.0, p_empty=np.nan, p_once=data["p_0"].where(data["year"] == 0))
    with pytest.warns(UserWarning, match="Left out 3 of 6 markers.*'p_flat'.*'p_empty'.*'p_once'") as caught:
        model = small("each('p_*') ~ 1", spoilt)
    assert len(caught) == 1
    result = model.fit(mstop=10)
    assert_same(result.params, small("each('p_*') ~ 1", data).fit(mstop=10).params)
    assert np.isfinite(result.loglike(data))


def test_a_factors_interaction_with_the_strata_has_contrasts():
    data = PBC.assign(arm=PBC["trt"].map({0: "a", 1: "b"}))
    result = small("np.log(bili) ~ 1", data, survival="arm + arm:sex", strata="sex").fit_ml()
    assert list(result.params["survival"].index) == ["arm[T.b]", "arm[T.b]:sex[T.m]"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"strata": "centre"}, "stratum with no events.*centre=quiet"),
        ({"strata": ["centre", "trt"]}, "stratum with no events.*centre=quiet, trt=0"),
        ({"strata": "trt", "baseline": "piecewise", "knots": [0.12]}, r"piece with no events.*log_rate\[1\]"),
    ],
)
def test_a_stratum_or_a_piece_of_it_without_events_is_named(options, message):
    data = PBC.assign(centre=np.where((PBC["status"] == 0) & (PBC["id"] < 50), "quiet", "busy"))
    with pytest.warns(UserWarning, match=message):
        small("np.log(bili) ~ 1", data, **options)


@pytest.mark.parametrize(
    ("longitudinal", "options", "message"),
    [
        (TWO, {"shared": {"billi": "year"}}, "shared has the key 'billi'.*Did you mean 'bili'"),
        (list(TWO.values()), {"family": {"bili": "gaussian"}}, r"Did you mean 'np.log\(bili\)'"),
        (TWO, {"association": {"x": None}}, "The markers are 'bili', 'albumin'"),
        (TWO, {"survival": {"bili": "age"}}, "survival is a dict, but the event has no name"),
        (TWO, {"survival": "albumin"}, "'albumin' is the marker or an outcome"),
        (["bili ~ albumin", "albumin ~ 1"], {}, "'albumin' is the marker or an outcome"),
        ("bili ~ offset(bili)", {}, "'bili' is the marker or an outcome"),
        ("bili + years ~ 1", {}, "'years' is an outcome"),
        ("bili + id ~ 1", {}, "'id' is an outcome, the id or a time"),
        ("each('[by]*') ~ 1", {}, "catches.*'year'"),
        (TWO, {"candidates": "trt"}, "cannot be used with several markers"),
        (TWO, {"re_structure": "banded"}, "re_structure must be one of"),
        ("each('p_*') ~ 1", {"re_structure": "full", "re_formula": None}, "62 random effects.*limit is 60"),
        (TWO, {"re_formula": {"albumin": "bs(year, df=10)"}}, "11 random effects for 'albumin'"),
        (TWO, {"association": {"albumin": "slope"}}, "for 'albumin' needs a slope that differs"),
        ("bili + one ~ 1", {}, "'one' is constant"),
        ("bili + none ~ 1", {}, "'none' has no value"),
        ("bili + once ~ 1", {}, "two visits with a value of the marker 'once'"),
        ("each('*one') ~ 1", {}, "No marker is left"),
        ("sex == 'F' ~ 1", {"family": "binomial"}, "is constant.*'sex' holds 'f', 'm'"),
        ("stage in [3, 4] ~ 1", {"family": "binomial"}, r"Write x.isin"),
        ("bili ~ offset(np.log(7))", {}, "reads no column"),
        ("bili ~ offset(sex)", {}, "offset 'sex' must be one numeric column"),
        ("bili ~ 1", {"survival": "offset(age)"}, "right of a longitudinal formula"),
        ("bili ~ 1", {"family": "gamma"}, "family must be one of"),
        ("bili ~ 1", {"family": families.Gamma()}, "family must be one of"),
        ("hepato ~ 1", {"family": families.Binomial(families.links.Probit())}, "only the logit link"),
        ("I(trt + 1) ~ 1", {"family": "binomial"}, "only 0 and 1.*has 2"),
        ("sex ~ 1", {"family": "binomial"}, "'f'.*'m'"),
        ("bili ~ 1", {"family": "poisson"}, "whole numbers.*0.3"),
        ("I(stage - 2) ~ 1", {"family": "negativebinomial"}, "0 or more.*-1"),
        ("bili ~ 1", {"entry_correction": True}, "needs entry="),
        ("bili ~ 1", {"entry": 0}, "entry must be the name of a column"),
        ("bili ~ 1", {"entry": "late", "baseline": "spline", "knots": [0.05]}, r"the earliest entry \(0.1\)"),
        ("bili ~ 1", {"strata": 3}, "strata must be the name"),
        ("bili ~ 1", {"strata": "year"}, "cannot be the time column"),
        ("bili ~ 1", {"strata": "status"}, "is the marker or an outcome"),
        ("bili ~ 1", {"strata": "sex", "survival": "age * sex"}, "'sex' can have no effect"),
        ("bili ~ 1", {"survival": "strata(sex)"}, "Give the column as strata="),
        ("bili ~ 1", {"strata": "id", "baseline": "spline"}, "100 strata.*limit is 500"),
    ],
)
def test_a_faulty_model_is_refused(longitudinal, options, message):
    data = with_noise(31).assign(one=1.0, none=np.nan, once=PBC["ast"].where(PBC["year"] == 0), late=0.1)
    with pytest.raises(ValueError, match=message) as caught:
        small(longitudinal, data, **options)
    assert len(str(caught.value)) < 600


def test_the_help_explains_every_argument():
    described = [
        line.partition(" : ")[0].strip() for line in JointBoost.from_formula.__doc__.splitlines() if " : " in line
    ]
    assert set(", ".join(described).split(", ")) == JointBoost.from_formula.__annotations__.keys() - {"return"}
