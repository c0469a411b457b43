"""Small, awkward tables give a finite result or a ValueError of our own, whatever their order, labels and units.

A refusal is a right answer to some of these tables, so each test also counts those that were fitted.
"""

import traceback
import warnings
from collections import Counter

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jmboost import JointBoost, simulate

from .support.models import model_of


@st.composite
def tables(draw):
    rng, n = np.random.default_rng(draw(st.integers(0, 10**6))), draw(st.integers(2, 25))
    subject = np.repeat(np.arange(n), rng.integers(1, draw(st.integers(2, 6)) + 1, n))
    end = rng.exponential(size=n) ** draw(st.sampled_from([0, 0.2, 1, 3]))
    x = rng.standard_normal(n) ** draw(st.sampled_from([0, 1, 5]))
    time = end[subject] * rng.uniform(-0.1, 1.05, len(subject))
    spread, noise = draw(st.sampled_from([0, 1, 100])), draw(st.sampled_from([0, 1e-3, 1, 1]))
    y = spread * rng.standard_normal(n)[subject] + time + noise * rng.standard_t(2, len(subject))
    table = pd.DataFrame(
        {"id": subject, "t": time, "y": y, "T": end[subject], "x": x[subject], "v": rng.uniform(size=len(y))}
    )
    table["g"] = rng.choice(list("abc"), n, p=[0.7, 0.2, 0.1])[subject]
    table["status"] = (rng.integers(1, 3, n) * (rng.uniform(size=n) < draw(st.sampled_from([0.3, 0.7, 1]))))[subject]
    if draw(st.booleans()):
        table[["t", "T", "y"]] = table[["t", "T", "y"]].round(1)
    table[["t", "T"]] *= draw(st.sampled_from([1e-3, 1, 1e4]))
    table["y"] *= draw(st.sampled_from([1e-4, 1, 1e4]))
    gaps = draw(st.sampled_from([0, 0, 0.2]))
    table[["y", "v", "x"]] = table[["y", "v", "x"]].mask(rng.uniform(size=(len(y), 3)) < gaps)
    return table


@st.composite
def informative_tables(draw):
    """Tables with enough subjects and events for a fit, in awkward units, with rounded values and with gaps."""
    rng, n = np.random.default_rng(draw(st.integers(0, 10**6))), draw(st.integers(100, 140))
    subject = np.repeat(np.arange(n), rng.integers(1, 8, n))
    x, level, slope = rng.standard_normal((3, n))
    end = np.minimum(0.05 + rng.exponential(np.exp(-0.3 * x - 0.3 * level)), 2)
    time = end[subject] * rng.uniform(-0.1, 1.05, len(subject))
    y = level[subject] + (1 + slope[subject]) * time + 0.5 * rng.standard_t(5, len(subject))
    table = pd.DataFrame(
        {"id": subject, "t": time, "y": y, "T": end[subject], "x": x[subject], "v": rng.uniform(size=len(y))}
    )
    table["g"] = rng.choice(list("abc"), n)[subject]
    table["status"] = (rng.integers(1, 3, n) * (end < 2))[subject]
    if draw(st.booleans()):
        table[["t", "T", "y"]] = table[["t", "T", "y"]].round(2)
    table[["t", "T"]] *= draw(st.sampled_from([1e-3, 1, 1e4]))
    table["y"] *= draw(st.sampled_from([1e-4, 1, 1e4]))
    table[["y", "v"]] = table[["y", "v"]].mask(rng.uniform(size=(len(y), 2)) < draw(st.sampled_from([0, 0.1])))
    return table


FORMULAS = {
    "longitudinal": st.sampled_from(["y ~ 1", "y ~ v", "y ~ ps(v) + g"]),
    "survival": st.sampled_from(["1", "x", "x + g", "ps(x)"]),
    "shared": st.sampled_from(["1", "x", "g + t", "t + x:t"]),
    "re_formula": st.sampled_from([None, "1"]),
}
PAPER = st.fixed_dictionaries({**FORMULAS, "event": st.just("status > 0")})
GENERAL = st.fixed_dictionaries(
    {
        **FORMULAS,
        "event": st.sampled_from(["status > 0", "status > 0", {"a": "status == 1", "b": "status == 2"}]),
        "baseline": st.sampled_from(["constant", "weibull", "piecewise", "spline"]),
        "association": st.sampled_from(["value", "value", "area", ["value", "slope"]]),
    }
)


def is_identified(options):
    """Whether the model has neither a slope that is not random, nor g in all three predictors."""
    has_fixed_slope = "slope" in options["association"] and options["re_formula"] == "1"
    return not has_fixed_slope and not all("g" in options[part] for part in ("longitudinal", "shared", "survival"))


def finite_or_explained(table, options, fit):
    """Which of the two it was: "refused", "not converged" or "fitted"."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        try:
            result = fit(JointBoost.from_formula(data=table, id="id", time="t", event_time="T", **options))
            numbers = [
                result.params,
                result.llf,
                result.sigma2,
                result.resid,
                result.random_effects,
                result.loglike(table),
            ]
            numbers.append(getattr(result, "bse", 0.0))
            if result.method != "gradient":
                numbers.append(result.predict_survival(table, table["T"].max(), 0, draws=4).iloc[:, 2:])
            assert "Joint model" in str(result.summary())
        except ValueError as error:
            last = traceback.extract_tb(error.__traceback__)[-1]
            assert type(error) is ValueError and "jmboost" in last.filename and last.line.startswith("raise"), error
            return "refused"
    assert all(np.isfinite(np.asarray(part, dtype=float)).all() for part in numbers)
    return "fitted" if getattr(result, "converged", True) else "not converged"


def outcomes(examples, tables, options, fit, **arguments):
    """The share of each outcome of ``fit(model, **arguments)``, over drawn tables, options and arguments."""
    counts = Counter()

    @settings(max_examples=examples)
    @given(tables, options, st.fixed_dictionaries(arguments))
    def check(table, options, arguments):
        counts[finite_or_explained(table, options, lambda model: fit(model, **arguments))] += 1

    check()
    return Counter({outcome: count / counts.total() for outcome, count in counts.items()})


def test_the_marginal_booster_on_awkward_tables():
    stops, steps = st.sampled_from([0, 15, "probing"]), st.sampled_from([0.1, 1])
    assert outcomes(60, tables(), GENERAL, JointBoost.fit, mstop=stops, step=steps)["fitted"] >= 0.25


def test_maximum_likelihood_on_awkward_tables():
    assert outcomes(60, tables(), GENERAL, JointBoost.fit_ml)["refused"] < 1


def test_maximum_likelihood_converges_on_informative_tables():
    shares = outcomes(40, informative_tables(), GENERAL.filter(is_identified), JointBoost.fit_ml)
    assert not shares["refused"] and shares["fitted"] >= 0.8


def test_the_boosters_refuse_no_informative_table():
    methods = st.sampled_from(["marginal", "gradient"])
    shares = outcomes(10, informative_tables(), PAPER, JointBoost.fit, method=methods, mstop=st.just("probing"))
    assert shares == {"fitted": 1}


def test_the_gradient_booster_on_awkward_tables():
    arguments = {
        "method": st.just("gradient"),
        "mstop": st.sampled_from([(30, 30, 30), (40, 5, 2), "probing"]),
        "start": st.sampled_from(["zero", "intercept", "adjusted"]),
    }
    assert outcomes(100, tables(), PAPER, JointBoost.fit, **arguments)["fitted"] >= 0.25


def test_tuning_on_awkward_tables():
    def tuned(model, method):
        tuning = model.tune(method=method, grid=[0, 10] if method == "marginal" else [[0, 10]] * 3, folds=2)
        assert np.isfinite(tuning.table["loglike"]).all()
        return tuning.fit()

    assert outcomes(15, tables(), PAPER, tuned, method=st.sampled_from(["marginal", "gradient"]))["fitted"] > 0


@settings(max_examples=15)
@given(st.integers(0, 10**6), st.floats(-4, 4), st.floats(-3, 3), st.floats(-4, 4))
def test_order_labels_and_units_do_not_matter(seed, log_marker, log_time, log_covariate):
    sim, rng = simulate(60, noise=1, lambda0=1, random_sd=1, random_state=seed), np.random.default_rng(seed)
    first = model_of(sim).fit(mstop="probing", step=0.5)
    sim.data.iloc[:] = sim.data.iloc[rng.permutation(len(sim.data))].to_numpy()
    sim.data["id"] = [f"p{label}" for label in rng.permutation(61)[sim.data["id"]]]
    sim.data["y"] *= 10**log_marker
    sim.data[["time", "event_time"]] *= 10**log_time
    sim.data["surv_2"] = 10**log_covariate * (sim.data["surv_2"] + 400)
    second = model_of(sim).fit(mstop="probing", step=0.5)
    assert (second.mstop, second.selected) == (first.mstop, first.selected)
    assert second.alpha * 10**log_marker == pytest.approx(first.alpha, rel=1e-4)
    assert second.params["survival", "surv_2"] * 10**log_covariate == pytest.approx(
        first.params["survival", "surv_2"], rel=1e-4
    )
