"""Tests and ratios. Without an association, a constant hazard is a Poisson regression, which statsmodels fits."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import chi2

import jmboost
from jmboost import datasets
from jmboost.results.names import Names

from ..release.program import decades
from ..support.kinds import MODELS, TWO_MARKERS, fit_of, late_entry
from ..support.models import CAUSES, aids_model, pbc_model

FORMULA = "age + sex + band"


def with_bands():
    pbc = datasets.load_pbc()
    return pbc.assign(band=np.array(["a", "b-1", "c, d = 2"])[pbc["id"] % 3], death=1 * (pbc["status"] == 2))


def both_fits(survival):
    data = with_bands()
    subjects = data.drop_duplicates("id")
    poisson = smf.poisson(f"death ~ {survival}", subjects, exposure=subjects["years"]).fit(disp=0)
    return pbc_model(data, survival=survival, association=None).fit_ml(), poisson


@pytest.fixture(scope="module")
def pair():
    return both_fits(FORMULA)


def test_hazard_ratios_are_the_rate_ratios_of_the_regression(pair):
    result, poisson = pair
    table = result.hazard_ratios(per={"age": 10, ("survival", "sex[T.m]"): -1}, alpha=0.1)["survival":"survival"]
    table = table.droplevel("part")
    unit = pd.Series({"age": 10, "sex[T.m]": -1}).reindex(table.index, fill_value=1)
    limits = np.sort(np.exp(poisson.conf_int(0.1).loc[table.index].mul(unit, axis=0)))
    np.testing.assert_allclose(table["ratio"], np.exp(poisson.params[table.index] * unit), rtol=1e-4)
    np.testing.assert_allclose(table[["lower", "upper"]], limits, rtol=1e-3)
    np.testing.assert_allclose(table["pvalue"], poisson.pvalues[table.index], atol=1e-3)


def test_wald_tests_are_those_of_the_regression(pair):
    result, poisson = pair
    text = "2 * age + sex[T.m] = 0.5, age = band[T.b-1] / 4"
    ours, theirs = result.t_test(text), poisson.t_test(text)
    np.testing.assert_allclose(ours.summary_frame(), theirs.summary_frame(), atol=2e-3)
    ours, theirs = result.wald_test(text), poisson.wald_test(text, scalar=True)
    assert (ours.statistic, ours.df_denom) == (pytest.approx(theirs.statistic, rel=2e-3), 2)
    ours, theirs = result.wald_test_terms().table.loc["survival"], poisson.wald_test_terms(scalar=True).table
    np.testing.assert_allclose(ours, theirs.loc[ours.index].astype(float), rtol=2e-3)
    assert list(ours.columns) == list(theirs.columns) and ours["df_constraint"].tolist() == [1, 1, 2]


def test_the_likelihood_ratio_is_that_of_the_regression(pair):
    (result, poisson), (smaller, smaller_poisson) = pair, both_fits("age")
    statistic = 2 * (poisson.llf - smaller_poisson.llf)
    assert result.compare_lr_test(smaller) == pytest.approx((statistic, chi2.sf(statistic, 3), 3), abs=1e-3)
    table = jmboost.compare({"full": result, "age": smaller})
    assert table["df"].tolist() == [3 + 5 + 4, 3 + 2 + 4] and result.nobs == 312
    for criterion in ("aic", "bic"):
        difference = getattr(poisson, criterion) - getattr(smaller_poisson, criterion)
        assert table.loc["full", criterion] - table.loc["age", criterion] == pytest.approx(difference, abs=1e-3)


@pytest.mark.parametrize("kind", MODELS)
def test_every_label_of_every_kind_of_model_can_be_tested_by_name(kind):
    result = fit_of(kind)
    params, cov = result.params, result.cov_params().to_numpy()
    names = [f"{part}:{term}" for part, term in params.index]
    np.testing.assert_allclose(result.t_test(names).tvalue, params / result.bse)
    weights = np.arange(len(params)) % 3 - 1.0
    test = result.wald_test(" + ".join(f"{weight} * {name}" for weight, name in zip(weights, names, strict=True)))
    assert test.statistic == pytest.approx((weights @ params) ** 2 / (weights @ cov @ weights))
    ratios = result.hazard_ratios()
    np.testing.assert_allclose(np.log(ratios[["lower", "upper"]]), result.conf_int().loc[ratios.index])
    terms = result.wald_test_terms().table
    single = terms.index.intersection(params.index)
    np.testing.assert_allclose(terms.loc[single, "pvalue"], result.pvalues[single], rtol=1e-6)
    assert result.aic == pytest.approx(2 * result.df_model - 2 * result.llf)
    assert pickle.loads(pickle.dumps(result)).wald_test_terms().table.equals(terms)


def test_all_forms_of_a_constraint_agree(pair):
    result, _ = pair
    row = (result.params.index == ("survival", "band[T.c, d = 2]")) * 1.0
    by_label = pd.Series(row, result.params.index)[::-1]
    forms = ["band[T.c, d = 2]", "survival: band[T.c,d=2] = 0", ["`band[T.c, d = 2]`"], row, [row], (row, 0), by_label]
    forms.append({("survival", "band[T.c, d = 2]"): 0})
    expected = (result.params / result.bse)["survival", "band[T.c, d = 2]"] ** 2
    assert [result.wald_test(form).statistic for form in forms] == pytest.approx([expected] * len(forms))


def test_a_joint_test_does_not_depend_on_units(pbc):
    rescaled = pbc_model(pbc.assign(age=1e9 * pbc["age"]), baseline="weibull").fit_ml()
    tests = [result.wald_test("age = 0, sex[T.m] = 0") for result in (fit_of("one marker"), rescaled)]
    assert tests[1].df_denom == 2 and tests[1].statistic == pytest.approx(tests[0].statistic, rel=1e-5)


def test_terms_combine_across_causes_and_markers():
    result = fit_of("two markers, two causes")
    extra = [("same", "survival[death]:age = survival[transplant]:age")]
    table = result.wald_test_terms(
        skip_single=True, combine_terms=["age", "value[bili]"], extra_constraints=extra
    ).table
    assert list(table.index) == [("combined", "age"), ("combined", "value[bili]"), ("extra", "same")]
    expected = result.wald_test("survival[death]:age, survival[transplant]:age").statistic
    assert table["statistic"].iloc[0] == pytest.approx(expected) and table["df_constraint"].tolist() == [2, 2, 1]
    ratios = result.hazard_ratios(per={("survival[death]", "age"): 5, "age": 10})["ratio"]
    np.testing.assert_allclose(np.log(ratios[:, "age"]), result.params[:, "age"] * [10, 5])


def test_a_spline_has_one_test_and_no_ratio_for_its_penalised_columns():
    result = fit_of("splines")
    table = result.wald_test_terms().table
    assert table.loc[("shared", "ns(year, df=2)"), "df_constraint"] == 2
    assert 1 < table.loc[("survival", "ps(age)"), "df_constraint"] < 3
    of_age = [label for label in result.params.index if "age" in label[1]]
    estimates = result.params[of_age]
    statistic = estimates @ np.linalg.solve(result.cov_params().loc[of_age, of_age], estimates)
    assert table.loc[("survival", "ps(age)"), "statistic"] == pytest.approx(statistic)
    assert list(result.hazard_ratios().index.get_level_values("term")) == ["age", "sex[T.m]", "value"]


def test_a_spline_that_shrinks_to_a_line_is_not_significant_against_the_line():
    line = pbc_model(baseline="spline", shared="ns(year, df=2)").fit_ml()
    _, pvalue, df = fit_of("splines").compare_lr_test(line)
    assert df >= 1 and pvalue > 0.2


@pytest.mark.parametrize(
    ("constraint", "message"),
    [
        ("agee = 0", "no coefficient 'agee'. Did you mean 'age'"),
        ("band = 0", r"Its columns are 'survival:band\[T.b-1\]'"),
        ("x0 = 0", "no coefficient 'x0'"),
        ("age * sex[T.m] = 0", "cannot read the constraints"),
        ("age = age", "cannot read the constraints"),
        ("age / 0 = 1", "cannot read the constraints"),
        ("", "cannot read the constraints"),
        ([1, 0], "a matrix with 8 columns"),
        (np.zeros(8), "cannot read the constraints"),
        (np.full(8, np.nan), "not finite"),
        (None, "cannot read the constraints"),
    ],
)
def test_a_faulty_constraint_is_explained(pair, constraint, message):
    with pytest.raises(ValueError, match=message):
        pair[0].wald_test(constraint)


def test_a_name_in_several_parts_needs_its_part():
    result = fit_of("cohort")
    with pytest.raises(ValueError, match="Write one of 'shared:trt', 'survival:trt'"):
        result.t_test("trt = 0")
    expected = result.params["association"].sum()
    assert result.t_test("value + value:trt").effect.item() == pytest.approx(expected)


@pytest.mark.parametrize("per", [{"year": 2}, {"age": 0}, {"age": "ten"}, {"age": np.nan}, 10])
def test_a_faulty_unit_is_refused(per):
    with pytest.raises(ValueError, match="per"):
        fit_of("one marker").hazard_ratios(per=per)


@settings(max_examples=60)
@given(st.lists(st.from_regex(r"[ax][ax01_.]{0,2}(\[T\.[a1+=,*-]{1,3}\])?", fullmatch=True), min_size=2, unique=True))
def test_names_that_hold_each_other_or_operators_are_told_apart(terms):
    names = Names([("survival", term) for term in terms])
    text = names.with_placeholders(f"2*{terms[0]}-{terms[1]}=1e-1,survival:{terms[-1]}", "t_test")
    assert text.replace(" ", "") == f"2.0*x0-x1=0.1,x{len(terms) - 1}"


def other_data():
    pbc = datasets.load_pbc()
    swapped = pbc.copy()
    swapped.loc[[0, 100], "bili"] = pbc.loc[[100, 0], "bili"].to_numpy()
    return {
        "a subject less": {"data": pbc[pbc["id"] != 7]},
        "another transformation": {"longitudinal": "np.sqrt(bili) ~ 1"},
        "two values swapped": {"data": swapped},
        "another unit of time": {"data": pbc.assign(year=12 * pbc["year"], years=12 * pbc["years"])},
        "another event": {"event": "status > 0"},
        "late entry": {"data": late_entry(), "entry": "entry"},
        "one more marker": {"longitudinal": TWO_MARKERS, "re_formula": "1"},
    }


@pytest.mark.parametrize("change", other_data())
def test_fits_of_different_data_are_not_compared_even_after_loading(change, tmp_path):
    pbc_model(**other_data()[change], survival="1").fit_ml().save(tmp_path / "other.jmb")
    other = jmboost.load(tmp_path / "other.jmb")
    with pytest.raises(ValueError, match="different data"):
        fit_of("one marker").compare_lr_test(other)
    with pytest.raises(ValueError, match="'a' and 'b' are fits of different data"):
        jmboost.compare({"a": fit_of("one marker"), "b": other})


def test_the_same_data_are_known_in_any_order_and_after_loading(pbc, tmp_path):
    shuffled = pbc.sample(frac=1, random_state=0).assign(id=lambda frame: "P" + frame["id"].astype(str))
    markers, causes = ({**dict(reversed(given.items()))} for given in (TWO_MARKERS, CAUSES))
    smaller = pbc_model(shuffled, longitudinal=markers, event=causes, survival="1").fit_ml()
    smaller.save(tmp_path / "smaller.jmb")
    full = fit_of("two markers, two causes")
    statistic, _, df = full.compare_lr_test(jmboost.load(tmp_path / "smaller.jmb"))
    assert (statistic, df) == (pytest.approx(2 * (full.llf - smaller.llf)), 2)


def test_a_file_of_format_1_without_data_is_compared_by_its_counts_with_a_warning():
    old = jmboost.load(Path(__file__).parents[1] / "storage" / "format1" / "ml.jmb", context={"decades": decades})
    with pytest.warns(UserWarning, match="does not record enough"):
        assert jmboost.compare({"old": old, "again": old})["aic"].tolist() == [old.aic] * 2
    with pytest.raises(ValueError, match="different data"):
        jmboost.compare({"old": old, "aids": aids_model().fit_ml()})


def test_models_that_are_not_nested_are_refused_or_warned_of():
    weibull = fit_of("one marker")
    with pytest.raises(ValueError, match="not a smaller model"):
        pbc_model().fit_ml().compare_lr_test(weibull)
    with pytest.warns(UserWarning, match="do not look nested"):
        pbc_model(baseline="piecewise").fit_ml().compare_lr_test(weibull)
    with pytest.warns(UserWarning, match="only the smaller one has 'sex' in survival"):
        pbc_model(survival="age + trt").fit_ml().compare_lr_test(pbc_model(survival="sex").fit_ml())
    with pytest.raises(ValueError, match="dict of results"):
        jmboost.compare([weibull])
    with pytest.raises(ValueError, match="not a JointBoost"):
        weibull.compare_lr_test(pbc_model())


def test_a_boosted_fit_points_to_refit(aids_boosted, aids_ml):
    calls = [
        aids_boosted.hazard_ratios,
        aids_boosted.variance_components,
        aids_boosted.wald_test_terms,
        lambda: aids_boosted.t_test("value"),
        lambda: aids_boosted.wald_test("value"),
        lambda: aids_boosted.compare_lr_test(aids_ml),
        lambda: aids_ml.compare_lr_test(aids_boosted),
        lambda: jmboost.compare({"boosted": aids_boosted}),
    ]
    for call in calls:
        with pytest.raises(ValueError, match=r"refit\(\)"):
            call()


def test_tables_after_a_selection_say_that_they_ignore_it(aids_boosted, aids_ml):
    def tables(result):
        tests = [result.t_test("value"), result.t_test("value").summary_frame(), result.wald_test("value")]
        frames = [result.hazard_ratios(), result.variance_components(), jmboost.compare({"it": result})]
        return [str(table) for table in (*tests, result.wald_test_terms(), *frames)]

    refit = aids_boosted.refit()
    assert all("selection" in text for text in tables(refit)) and not any(
        "selection" in text for text in tables(aids_ml)
    )
    with pytest.warns(UserWarning, match="ignores that selection"):
        refit.compare_lr_test(aids_model(survival="1", shared="obstime").fit_ml())


def test_tables_of_a_fit_that_did_not_converge_warn(aids):
    with pytest.warns(UserWarning, match="did not converge"):
        result = aids_model(aids.assign(alive=1 - aids["death"]), survival="alive").fit_ml()
    with pytest.warns(UserWarning, match="cannot be trusted"):
        assert not result.hazard_ratios().isna().any(axis=None)
    assert max(map(len, str(result.summary()).splitlines())) <= 100
