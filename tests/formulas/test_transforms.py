"""The functions inside formulas: ns(), and those of formulaic that are guarded or corrected."""

import json

import formulaic
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.interpolate import CubicSpline

import jmboost
from jmboost.formulas.materializer import evaluate, learn
from jmboost.formulas.parser import Parser
from jmboost.formulas.term import INTERCEPT, describe_term, term_from_description

from ..support.models import pbc_model
from .rows import FrameRows

RNG = np.random.default_rng(0)
FRAME = pd.DataFrame(
    {"x": RNG.uniform(0, 2, 30), "stage": pd.Categorical(np.resize(["I", "II", "III"], 30), ordered=True)}
)
X, STAGE = FRAME["x"].to_numpy(), FRAME["stage"].cat.codes.to_numpy()
CONTEXT = {"scores": {"I": 1, "II": 2, "III": 5}}


def learned(text):
    terms = Parser(FRAME.columns, CONTEXT, len(FRAME)).terms(text, "survival")[1:]
    return learn(terms, FrameRows(FRAME), CONTEXT, [INTERCEPT])


def columns(text, frame=FRAME):
    return evaluate(learned(text), FrameRows(frame), CONTEXT)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("exp10(x)", 10**X),
        ("I(exp10(-x) + 1)", 10**-X + 1),
        ("log10(exp10(x))", X),
        ("stage.map(scores)", np.array([1, 2, 5])[STAGE]),
        ("np.log(stage.map(scores))", np.log([1, 2, 5])[STAGE]),
        ("stage.replace(scores)", np.array([1, 2, 5])[STAGE]),
        ("stage.apply(lambda s: len(s)):x", (STAGE + 1) * X),
        ("C(stage.map(scores))", [STAGE == 1, STAGE == 2]),
        ("I(center(x) + center(x) ** 2)", (X - X.mean()) + (X - X.mean()) ** 2),
        ("I(scale(x) * scale(x))", (X - X.mean()) ** 2 / X.var(ddof=1)),
        ("center(center(x) ** 2)", (X - X.mean()) ** 2 - X.var()),
        ("stage.astype(str)", [STAGE == 1, STAGE == 2]),
        ("C(stage.astype('string'))", [STAGE == 1, STAGE == 2]),
        ("I(stage.astype(str) == 'II')", STAGE == 1),
    ],
)
def test_a_term_has_the_right_values_also_on_two_new_rows(text, expected):
    expected = np.atleast_2d(expected).astype(float)
    np.testing.assert_allclose(columns(text), expected, atol=1e-12)
    np.testing.assert_allclose(columns(text, FRAME[4:6]), expected[:, 4:6], atol=1e-12)


@pytest.mark.parametrize(
    ("text", "knots"),
    [
        ("ns(x)", np.quantile(X, [0, 1 / 3, 2 / 3, 1])),
        ("ns(x, 2)", np.quantile(X, [0, 0.5, 1])),
        ("ns(x, df=1)", [X.min(), X.max()]),
        ("ns(x, knots=[1.2, 0.7], bounds=(0.5, 1.5))", [0.5, 0.7, 1.2, 1.5]),
    ],
)
def test_ns_spans_the_natural_splines_and_is_linear_beyond_its_bounds(text, knots):
    grid = np.linspace(-2, 4, 61)
    inside = np.clip(grid, knots[0], knots[-1])
    natural = CubicSpline(knots, np.eye(len(knots))[:, 1:], bc_type="natural")
    expected = natural(inside) + (grid - inside)[:, None] * natural(inside, 1)
    basis = columns(text, pd.DataFrame({"x": grid})).T
    assert basis.shape == expected.shape
    np.testing.assert_allclose(basis @ np.linalg.lstsq(basis, expected, rcond=None)[0], expected, atol=1e-9)


@pytest.mark.parametrize(
    "text", ["x", "stage * x", "poly(x, 3)", "2:scale(x)", "bs(x, df=4):stage", "ns(x)", "ps(x)", "cr(x, df=3)"]
)
def test_a_term_comes_back_from_its_description(text):
    written = json.dumps([describe_term(term) for term in learned(text)], default=np.ndarray.tolist)
    terms = [term_from_description(description) for description in json.loads(written)]
    np.testing.assert_allclose(evaluate(terms, FrameRows(FRAME[:5]), {}), columns(text)[:, :5], atol=1e-12)


def test_ns_works_in_every_formula_on_new_data_and_after_loading(pbc, tmp_path):
    result = pbc_model(
        longitudinal="np.log(bili) ~ ns(albumin, df=2)",
        survival="ns(age, df=2)",
        shared="ns(year, df=2)",
        re_formula="ns(year, df=1)",
        association=["value", "slope", "area"],
    ).fit_ml()
    result.save(tmp_path / "model.jmb")
    loaded = jmboost.load(tmp_path / "model.jmb")
    halves = [loaded.loglike(half) for _, half in pbc.groupby(pbc["age"] > 50)]
    assert result.converged and sum(halves) == pytest.approx(result.llf, abs=1e-4)


@pytest.mark.parametrize(
    "formula",
    [
        {"shared": "cr(year, df=2)"},
        {"survival": "cr(age, df=3)"},
        {"re_formula": "cs(year, df=3)"},
        {"association": "value + value:cr(year, df=3)"},
    ],
)
def test_cr_with_its_constant_says_what_to_write(formula):
    with pytest.raises(ValueError, match=r"write ns\(\)"):
        pbc_model(**formula).fit_ml()


def test_both_remedies_for_cr_give_one_fit():
    advised = ["ns(age, knots=[50])", "cr(age, knots=[50], constraints='center')"]
    first, second = (pbc_model(survival=text).fit_ml().llf for text in advised)
    assert first == pytest.approx(second, abs=1e-5)


@settings(max_examples=25)
@given(st.lists(st.permutations(["stage", "arm", "x", "old"]), min_size=1, max_size=3), st.randoms(), st.booleans())
def test_products_of_columns_are_formulaics(orders, random, has_intercept):
    frame = FRAME.assign(arm=pd.Categorical(np.arange(30) % 4), old=X > 1)
    text = " + ".join([str(int(has_intercept)), *(":".join(order[: random.randint(1, 4)]) for order in orders)])
    terms = learn(Parser(frame.columns, {}, 30).terms(text, "survival"), FrameRows(frame), {})
    expected = formulaic.model_matrix(text, frame)
    assert [column for term in terms for column in term.columns] == list(expected.columns)
    np.testing.assert_allclose(evaluate(terms, FrameRows(frame), {}).T, expected.to_numpy(float))
