"""Fits of recurrences and states: their likelihood against brute force, and with the other features."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.special import logsumexp
from scipy.stats import norm

import jmboost
from jmboost import JointBoost, ModelWarning

from ..support.brute import time_nodes
from ..support.histories import RECURRENCES, STATES, recurrences, states

KINDS = {"recurrences": (recurrences, RECURRENCES), "states": (states, STATES)}


def brute_loglike(result, events, clocks, visits, rows, knots):
    """One subject's, on a grid of its random intercept and its frailty, from the reported parameters."""
    get, sd = result.params.to_dict().get, np.sqrt(np.diag(result.cov_re))
    axis = np.linspace(-6, 6, 61)
    grid = np.stack(np.meshgrid(*[axis] * len(sd))).reshape(len(sd), -1)
    b, frailty = sd[0] * grid[0], sd[-1] * grid[-1] * (len(sd) - 1)
    trend, out = get(("shared", "t")), (norm.logpdf(grid) + np.log(axis[1] - axis[0])).sum(axis=0)
    for t, y in zip(visits["t"], visits["y"], strict=True):
        out += norm.logpdf(y, get(("longitudinal", "Intercept")) + trend * t + b, result.sigma2**0.5)
    for row in rows.to_dict("records"):
        for k, name in ((k, name) for k, name in enumerate(events) if events[name].origin == row["from"]):
            zero, alpha = row["start"] * (clocks[name] == "gap"), get((f"association[{name}]", "value"))
            s, w = time_nodes(row["start"] - zero, row["stop"] - zero, knots)
            s = np.append(s, row["stop"] - zero)
            in_time = np.log(result.baseline_hazard(s).to_numpy()[:, k]) + alpha * trend * (s + zero)
            level = get((f"survival[{name}]", "x")) * row["x"] + alpha * b
            level = level + get((f"association[{name}]", "frailty"), 1.0) * frailty
            out += (row["event"] == name) * (level + in_time[-1]) - np.exp(level) * (np.exp(in_time[:-1]) @ w)
    return logsumexp(out)


@pytest.mark.parametrize("baseline", ["weibull", "spline"])
@pytest.mark.parametrize("clock", ["total", "gap"])
@pytest.mark.parametrize("kind", KINDS)
def test_the_likelihood_is_that_of_brute_force(kind, clock, baseline):
    """Some subjects enter late, and some are not at risk for a while."""
    draw, events = KINDS[kind]
    visits, rows, arguments = draw(100, clock=clock)
    rows = rows[(rows["id"] % 3 > 0) | (rows["start"] > 0) | ~rows.duplicated("id", keep=False)]
    knots = [0.5, 1.2] if baseline == "spline" else None
    arguments |= {"survival_data": rows, "re_formula": "1", "baseline": baseline, "knots": knots}
    result = JointBoost.from_formula(**arguments).fit_ml()
    assert result.converged
    for id in range(9):
        tables = visits[visits["id"] == id], rows[rows["id"] == id]
        expected = brute_loglike(result, events, arguments["clock"], *tables, knots or ())
        assert result.loglike(tables[0], survival_data=tables[1]) == pytest.approx(expected, abs=2e-3)


@pytest.fixture(scope="module", params=KINDS)
def study(request):
    """With a second marker, noise, gaps and weights."""
    draw, events = KINDS[request.param]
    visits, rows, arguments = draw(200, clock="gap")
    rng = np.random.default_rng(0)
    visits["high"] = rng.random(len(visits)) < np.linspace(0.1, 0.9, 200)[visits["id"]]
    more = pd.DataFrame({"z": rng.normal(size=200), "gappy": rng.normal(size=200), "w": rng.integers(1, 3, 200)})
    more.loc[::9, "gappy"] = np.nan
    return events, arguments | {"survival_data": rows.join(more, on="id"), "re_formula": "1"}


def test_a_right_model_is_summarised_and_saved_without_an_alarm(study, tmp_path):
    events, arguments = study
    rows = arguments["survival_data"]
    with warnings.catch_warnings():
        warnings.simplefilter("error", ModelWarning)
        result = JointBoost.from_formula(**arguments | {"re_formula": None}).fit_ml()
    summary = " ".join(str(result.summary()).split())
    assert all(f"Events, {name}: {(rows['event'] == name).sum()} " in summary for name in events)
    assert "gap clock" in summary and ("sd(frailty)" in summary) == ("relapse" in events)
    assert np.isfinite(result.hazard_ratios(per="sd").to_numpy()).all()

    result.save(tmp_path / "model.jmb", include_data=True)
    loaded = jmboost.load(tmp_path / "model.jmb")
    assert str(loaded.summary()) == str(result.summary())
    assert loaded.loglike(arguments["data"], survival_data=rows) == pytest.approx(result.llf, abs=1e-3)
    pd.testing.assert_frame_equal(loaded.random_effects, result.random_effects)


def test_weights_count_as_copies_with_two_families_strata_and_gaps(study):
    _, arguments = study
    arguments = arguments | {"longitudinal": ["y ~ 1", "high ~ 1"], "family": {"high": "binomial"}, "strata": "group"}
    visits, rows = (arguments[name].query("id < 100") for name in ("data", "survival_data"))
    arguments |= {"data": visits, "survival_data": rows, "association": {"high": None}, "re_structure": "independent"}
    doubled = (table[table["id"].isin(rows.query("w == 2")["id"])].eval("id = id + 1000") for table in (visits, rows))
    copies = dict(
        zip(["data", "survival_data"], map(pd.concat, zip((visits, rows), doubled, strict=True)), strict=True)
    )
    weighted = JointBoost.from_formula(**arguments, weights="w").fit_ml()
    assert (
        (weighted.params - JointBoost.from_formula(**arguments | copies).fit_ml().params) / weighted.bse
    ).abs().max() < 0.02
    filled = JointBoost.from_formula(**arguments | {"survival": "x + gappy", "missing": "impute"}).fit_ml()
    assert filled.converged and "Filled values: 12" in " ".join(str(filled.summary()).split())


def test_boosting_and_selection_find_the_effect_on_the_first_event(study):
    events, arguments = study
    model, part = JointBoost.from_formula(**arguments | {"survival": "x + z"}), f"survival[{next(iter(events))}]"
    assert model.select(fdr=0.1).table["probability"][part].idxmax() == "x"
    boosted = model.tune(folds=2, step=0.5).fit()
    assert "x" in boosted.selected[part] and boosted.refit().converged


def test_the_bootstrap_resamples_whole_histories():
    result = JointBoost.from_formula(**recurrences(80).arguments | {"re_formula": "1"}).fit_ml()
    ratio = result.bootstrap(12).bse / result.bse
    assert ratio.between(0.3, 3).all()


def test_a_rigid_baseline_is_tested_on_its_own_clock():
    rising = RECURRENCES | {"relapse": RECURRENCES["relapse"]._replace(shape=2.0, rate=0.3)}
    arguments = recurrences(200, clock="gap", events=rising, frailty_sd=0).arguments | {
        "baseline": {"death": "weibull"},
        "frailty": False,
    }
    with pytest.warns(ModelWarning, match="constant baseline of 'relapse' does not fit"):
        JointBoost.from_formula(**arguments).fit_ml()


def test_a_frailty_that_is_not_there_is_named_as_the_cause_of_a_failure():
    """A rising hazard makes the gaps more regular than a constant baseline allows, so the variance goes to 0."""
    regular = RECURRENCES | {"relapse": RECURRENCES["relapse"]._replace(shape=2.0, rate=0.3)}
    arguments = recurrences(200, clock="gap", events=regular).arguments | {"baseline": {"death": "weibull"}}
    with pytest.warns(UserWarning, match="Fit with frailty=False"):
        assert not JointBoost.from_formula(**arguments).fit_ml().converged


def test_the_papers_booster_refuses_recurrences():
    changes = {"event": "event == 'relapse'", "recurrent": True, "clock": "total", "baseline": "constant"}
    with pytest.raises(ValueError, match="does not have recurrent="):
        JointBoost.from_formula(**recurrences(40).arguments | changes).fit(method="gradient")


def test_two_clocks_are_not_nested():
    arguments = states(80).arguments | {"re_formula": "1"}
    small, large = (JointBoost.from_formula(**arguments | c).fit_ml() for c in ({"survival": "1"}, {"clock": "gap"}))
    with pytest.warns(UserWarning, match="on the total clock"):
        large.compare_lr_test(small)


def test_a_frailty_has_a_hazard_ratio_per_standard_deviation():
    visits, rows, arguments = recurrences(100)
    arguments |= {"data": visits.eval("t = 365 * t"), "re_formula": "1"}
    arguments |= {"survival_data": rows.assign(start=365 * rows["start"], stop=365 * rows["stop"])}
    result, row = JointBoost.from_formula(**arguments).fit_ml(), ("association[death]", "frailty")
    expected = np.exp(result.params[row] * result.variance_components().loc["sd(frailty)", "estimate"])
    for per in ("sd", {"frailty": "sd"}):
        assert result.hazard_ratios(per=per).loc[row, "ratio"] == pytest.approx(expected)


def test_the_spaces_in_a_cause_do_not_matter():
    visits, rows, arguments = states(60)
    result = JointBoost.from_formula(**arguments | {"re_formula": "1"}).fit_ml()
    scores = [result.accuracy(visits, 1, 2, cause=cause, survival_data=rows) for cause in ("ill->dead", "ill -> dead")]
    pd.testing.assert_series_equal(*scores)


def test_a_refit_of_one_among_independent_markers_keeps_the_frailty_and_does_not_blame_the_structure():
    visits, _, arguments = recurrences(200)
    rng = np.random.default_rng(0)
    visits["noise"] = rng.normal(size=200)[visits["id"]] + rng.normal(size=len(visits))
    arguments |= {"longitudinal": ["y ~ 1", "noise ~ 1"], "re_structure": "independent", "re_formula": "1"}
    found = JointBoost.from_formula(**arguments).select(random_state=0)
    summary = " ".join(str(found.refit().summary()).split())
    assert found.selected_markers == ["y"]
    assert "sd(frailty)" in summary and "changes nothing" not in summary
