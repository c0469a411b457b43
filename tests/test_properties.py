"""Small, awkward tables give a finite result or a ValueError of our own, whatever their order, labels and units."""

import traceback
import warnings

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


def finite_or_explained(table, options, fit):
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
        else:
            assert all(np.isfinite(np.asarray(part, dtype=float)).all() for part in numbers)


@settings(max_examples=60)
@given(tables(), GENERAL, st.sampled_from([0, 15, "probing"]), st.sampled_from([0.1, 1]))
def test_the_marginal_booster_on_awkward_tables(table, options, mstop, step):
    finite_or_explained(table, options, lambda model: model.fit(mstop=mstop, step=step, progress=False))


@settings(max_examples=60)
@given(tables(), GENERAL)
def test_maximum_likelihood_on_awkward_tables(table, options):
    finite_or_explained(table, options, lambda model: model.fit_ml())


@settings(max_examples=100)
@given(
    tables(),
    PAPER,
    st.sampled_from([(30, 30, 30), (40, 5, 2), "probing"]),
    st.sampled_from(["zero", "intercept", "adjusted"]),
)
def test_the_gradient_booster_on_awkward_tables(table, options, mstop, start):
    finite_or_explained(
        table, options, lambda model: model.fit(method="gradient", mstop=mstop, start=start, progress=False)
    )


@settings(max_examples=15)
@given(tables(), PAPER, st.sampled_from(["marginal", "gradient"]))
def test_tuning_on_awkward_tables(table, options, method):
    grid = [0, 10] if method == "marginal" else [[0, 10]] * 3

    def tuned(model):
        tuning = model.tune(method=method, grid=grid, folds=2, progress=False)
        assert np.isfinite(tuning.table["loglike"]).all()
        return tuning.fit()

    finite_or_explained(table, options, tuned)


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
