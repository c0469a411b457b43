"""The encoding of terms."""

import formulaic
import numpy as np
import pandas as pd
import pytest

from jmboost import JointBoost

from ..support.models import PBC, aids_model, assert_same, pbc_model


@pytest.mark.parametrize(
    "terms",
    [
        "sex * albumin",
        "C(stage) + sex:age",
        "C(stage, contr.sum) + scale(age)",
        "bs(age, df=4) + poly(albumin, 2)",
        "cr(ast, df=3):sex",
        "I(age > 50) + Q('albumin')",
    ],
)
def test_columns_are_formulaics_and_replay_on_new_data(terms, pbc):
    result = pbc_model(longitudinal=f"np.log(bili) ~ {terms}", shared="1", time_effect=False).fit(mstop=15, step=1)
    matrix, beta = formulaic.model_matrix(terms, pbc), result.params["longitudinal"]
    assert list(beta.index) == list(matrix.columns) and beta.iloc[1:].any()
    few = pbc.query("id in [2, 4]")
    np.testing.assert_allclose(result.predict(few), (matrix @ beta)[few.index])


def test_each_is_the_written_out_formula(pbc):
    pbc = pbc.rename(columns={"age": "x age", "sex": "x.sex", "trt": "x_trt"})
    fits = [
        pbc_model(pbc, survival=terms, shared="year").fit(mstop=20)
        for terms in ("each('x*') + x_trt", "`x age` + `x.sex` + x_trt")
    ]
    assert_same(fits[0].params, fits[1].params)


def test_the_time_effect_is_added_only_if_no_formula_names_time():
    def shared(**options):
        return list(aids_model(**{"shared": "drug", **options}).fit(mstop=0).params["shared"].index)

    assert shared() == ["drug[T.ddI]", "obstime"]
    assert (
        shared(time_effect=False)
        == shared(longitudinal="CD4 ~ obstime")
        == shared(survival="drug:obstime")
        == ["drug[T.ddI]"]
    )


def test_a_time_varying_hazard_ratio_leaves_the_main_effect_to_the_baseline():
    result = aids_model(survival="drug + drug:obstime", baseline="spline").fit_ml()
    beta, curve = result.params["survival"], result.effect("drug:obstime", values=[0, 10])
    assert list(beta.index) == ["drug[T.ddI]", "drug[T.ddI]:obstime"]
    np.testing.assert_allclose(curve["effect"], [beta.iloc[0], beta @ [1, 10]])


def test_formulas_see_the_callers_functions_and_constants(pbc):
    def decades(x):
        return x / 10

    cut = 50
    result = JointBoost.from_formula(data=pbc, **{**PBC, "survival": "decades(age - cut) + sex"}).fit_ml()
    assert result.params["survival", f"{decades.__name__}(age - cut)"] == pytest.approx(
        10 * pbc_model().fit_ml().params["survival", "age"]
    )
    assert result._fit.encoding.context == {"decades": decades, "cut": cut}


def test_intervals_as_levels(pbc):
    bins = [0, 45, 55, 100]
    inside = pbc_model(survival="pd.cut(age, bins)", context={"pd": pd, "bins": bins}).fit_ml()
    outside = pbc_model(pbc.assign(band=pd.cut(pbc["age"], bins)), survival="band").fit_ml()
    np.testing.assert_allclose(inside.params, outside.params)


def test_a_jump_at_each_subjects_own_time_warns(pbc):
    with pytest.warns(UserWarning, match="only approximate"):
        pbc_model(pbc.assign(switch=pbc["age"] / 10), survival="I(year > switch)")


def test_random_effects_may_have_covariates(aids):
    result = aids_model(re_formula="0 + prevOI").fit_ml()
    assert list(result.cov_re) == ["prevOI[noAIDS]", "prevOI[AIDS]"]
    assert result.llf > aids_model(re_formula="1").fit_ml().llf
