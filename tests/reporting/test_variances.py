"""Variance components, against the curvature of the likelihood in the parameters that are reported."""

from itertools import combinations_with_replacement

import numpy as np
import pytest
from scipy.stats import norm

from jmboost import simulate
from jmboost.likelihood.integral.subjects import subject_loglike

from ..support.kinds import MODELS, PLAIN, fit_of, wide_fit
from ..support.models import model_of


def hessian(function, at, step=0.01):
    unit, out = step * np.eye(len(at)), np.empty((len(at), len(at)))
    for j, k in combinations_with_replacement(range(len(at)), 2):
        corners = [a * b * function(at + a * unit[j] + b * unit[k]) for a in (1, -1) for b in (1, -1)]
        out[j, k] = out[k, j] = sum(corners) / (4 * step**2)
    return out


@pytest.mark.parametrize("family", ["gaussian", "negativebinomial"])
def test_limits_come_from_the_information_on_the_log_and_the_fisher_scale(family):
    options = {"family": family, "sigma2": 0.3, "random_sd": (0.8, 1.2), "random_correlation": 0.3, "n_visits": 8}
    sim = simulate(100, **{**PLAIN, "survival": [], "lambda0": 0.3}, **options, random_state=0)
    result = model_of(sim).fit_ml()
    layout, data, table = result._fit.layout, result._state.design("").data, result.variance_components(alpha=0.1)

    def loglike(point):
        """The coefficients, then log sd, log sd, atanh corr, and the log of the residual sd or the dispersion."""
        first, second, _, spread = np.exp(point[-4:])
        r = np.tanh(point[-2])
        factor = [first, 0, second * r, second * np.sqrt(1 - r**2)]
        parameter = 2 * np.log(spread) if family == "gaussian" else np.sqrt(spread)
        return subject_loglike(data, np.concatenate([point[:-4], factor, [parameter]])).sum()

    def scaled(values):
        return np.array([np.log(values[0]), np.log(values[1]), np.arctanh(values[2]), np.log(values[3])])

    estimate = scaled(table["estimate"].to_numpy())
    information = -hessian(loglike, np.append(result._fit.theta[: layout.n_mean], estimate), step=0.02)
    errors = np.sqrt(np.diag(np.linalg.inv(information)))[-4:]
    for side, sign in (("lower", -1), ("upper", 1)):
        np.testing.assert_allclose(scaled(table[side].to_numpy()) - estimate, sign * norm.ppf(0.95) * errors, rtol=0.02)
    values = table["estimate"].to_numpy()
    np.testing.assert_allclose(table["bse"], errors * np.where([0, 0, 1, 0], 1 - values**2, values), rtol=0.02)


@pytest.mark.parametrize("kind", MODELS)
def test_the_estimates_are_those_of_cov_re_and_sigma2(kind):
    result = fit_of(kind)
    table, cov = result.variance_components(), result.cov_re
    names = [label if isinstance(label, str) else f"{label[1]}[{label[0]}]" for label in cov.index]
    deviations = np.sqrt(np.diag(cov))
    expected = {f"sd({name})": value for name, value in zip(names, deviations, strict=True)}
    for j, k in zip(*np.nonzero(np.triu(cov, 1)), strict=True):
        expected[f"corr({names[j]}, {names[k]})"] = cov.iloc[j, k] / (deviations[j] * deviations[k])
    rest = table["estimate"].drop(list(expected))
    assert table["estimate"][list(expected)].to_dict() == pytest.approx(expected)
    np.testing.assert_allclose(np.where(rest.index.str.startswith("sd"), rest**2, rest), result.sigma2)
    assert ((table["lower"] < table["estimate"]) & (table["estimate"] < table["upper"])).all()


def no_variation():
    """Each subject has the same values at the same times, so nothing varies between subjects."""
    sim = simulate(60, **PLAIN, regular_visits=True, random_state=0)
    sim.data["y"] = sim.data["time"].rank(method="dense") % 2 + 3
    return sim


@pytest.mark.parametrize(
    ("family", "label"), [("gaussian", "sd(Intercept)"), ("negativebinomial", "dispersion")], ids=["sd", "dispersion"]
)
def test_a_component_at_zero_has_no_limits_and_says_so(family, label):
    result = model_of(no_variation(), re_formula="1", association=None, family=family).fit_ml()
    with pytest.warns(UserWarning, match="boundary") as caught:
        row = result.variance_components().loc[label]
    assert label in str(caught[0].message) and row["estimate"] < 0.01 and row.iloc[1:].isna().all()
    text = str(result.summary())
    assert "nan" not in text and any(line.startswith(label) and "boundary" in line for line in text.splitlines())


def test_a_correlation_of_one_has_no_limits_and_says_so():
    sim = simulate(60, **PLAIN, regular_visits=True, random_state=0)
    level = np.sin(sim.data["id"])
    sim.data["y"] = level * (1 + sim.data["time"]) + 0.3 * (sim.data["time"].rank(method="dense") % 2)
    with pytest.warns(UserWarning, match=r"boundary.*corr\(Intercept, time\)"):
        table = model_of(sim).fit_ml().variance_components()
    assert table["bse"].isna().tolist() == [False, False, True, False] and table["estimate"].iloc[2] > 0.999


def test_the_bootstrap_agrees_with_the_delta_method_where_the_model_is_right():
    sim = simulate(200, **PLAIN, random_sd=1, n_visits=8, random_state=0)
    result = model_of(sim).fit_ml()
    resampled, table = result.bootstrap(60, progress=False).variance_components(), result.variance_components()
    assert resampled["estimate"].equals(table["estimate"]) and list(resampled.columns) == list(table.columns)
    np.testing.assert_allclose(resampled["bse"], table["bse"], rtol=0.35)  # 60 resamples have an error of 9%
    assert ((resampled["lower"] < table["estimate"]) & (table["estimate"] < resampled["upper"])).all()


def test_boosted_fits_have_variance_components_from_the_bootstrap(aids_paper):
    paper = aids_paper.bootstrap(2).variance_components()
    assert paper["estimate"].to_dict() == {"sd(residual)": pytest.approx(aids_paper.sigma2**0.5)}
    wide = wide_fit().at(2).bootstrap(2, progress=False)
    assert wide.samples.columns.equals(wide_fit().params.index)
    assert len(wide.variance_components()) == 30 * 4 and (wide.variance_components()["bse"] > 0).all()
