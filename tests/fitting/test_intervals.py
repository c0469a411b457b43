"""Event times that are known only to lie in an interval."""

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import quad
from scipy.optimize import minimize
from scipy.stats import weibull_min

import jmboost
from jmboost import JointBoost, ModelWarning
from tests.support.intervals import ILLNESS_DEATH, illness_death, one_event

pytestmark = pytest.mark.filterwarnings("ignore::jmboost.ModelWarning")


def model_of(study, rows=None, **changes):
    rows = study.rows if rows is None else rows
    return JointBoost.from_formula(**study.arguments | {"survival_data": rows, "re_formula": "1"} | changes)


def brute_force(result, subject, visits, clock):
    """One subject's log-likelihood: adaptive quadrature over the onset, and a grid over the random intercept."""
    params, sd = result.params, np.sqrt(result.cov_re.iloc[0, 0])
    b = np.linspace(-7, 7, 401) * sd
    errors = visits["y"].to_numpy()[:, None] - params["longitudinal", "Intercept"] - b
    log_density = -0.5 * (errors**2 / result.sigma2 + np.log(2 * np.pi * result.sigma2)).sum(axis=0)
    density = np.exp(log_density - 0.5 * (b / sd) ** 2) / np.sqrt(2 * np.pi) * (b[1] - b[0]) / sd

    def hazard_and_survival(name, since, time):
        log_rate, shape = params[f"baseline[{name}]", "log_rate"], np.exp(params[f"baseline[{name}]", "log_shape"])
        linear = params[f"survival[{name}]", "x"] * subject.x + params[f"association[{name}]", "value"] * b
        rate, zero = np.exp(log_rate + linear), since if clock == "gap" else 0.0
        cumulative = rate * ((time - zero) ** shape - (since - zero) ** shape)
        return rate * shape * (time - zero) ** (shape - 1), np.exp(-cumulative)

    def leaves_well(time):
        (illness, free), (death, alive) = (hazard_and_survival(f"well -> {to}", 0.0, time) for to in ("ill", "dead"))
        return illness, death, free * alive

    def ill_at(onset):
        (illness, _, well), (death, alive) = leaves_well(onset), hazard_and_survival("ill -> dead", onset, subject.end)
        return density @ (well * illness * death**subject.dead * alive)

    total = quad(ill_at, subject.last_well, subject.diagnosed if subject.ill else subject.end, epsabs=0, epsrel=1e-6)[0]
    _, death, well = leaves_well(subject.end)
    return np.log(total + (0.0 if subject.ill else density @ (well * death**subject.dead)))


@pytest.mark.parametrize("clock", ["total", "gap"])
def test_the_likelihood_is_that_of_brute_force(clock):
    events = {name: event._replace(shape=0.7) for name, event in ILLNESS_DEATH.items()}
    study = illness_death(80, 0, clock, events)
    result = model_of(study, shared="1", time_effect=False).fit_ml()
    rows = study.rows.groupby(["ill", "dead", study.rows["last_well"] > 0]).head(2)
    visits = study.visits[study.visits["id"].isin(rows["id"])]
    expected = [brute_force(result, row, visits[visits["id"] == row.id], clock) for row in rows.itertuples()]
    assert result.converged
    np.testing.assert_allclose(result.loglike(visits, survival_data=rows, per_subject=True), expected, atol=3e-3)


WIDTH = 1e-5


def test_intervals_that_shrink_give_the_exact_fit_of_illness_and_death():
    study = illness_death(100, 1)
    rows = study.rows.assign(ill=study.rows["onset"].notna(), weight=1 + study.rows["id"] % 3)
    rows = rows.assign(diagnosed=rows["onset"], last_well=(rows["onset"] * (1 - WIDTH)).fillna(rows["end"]))
    options = {"baseline": {"well -> ill": "piecewise", "ill -> dead": "weibull"}, "knots": {"well -> ill": [0.8]}}
    options |= {"clock": {"ill -> dead": "gap"}, "strata": "group", "weights": "weight"}
    exact = model_of(study, rows, event_time={"ill": "onset", "dead": "end"}, **options).fit_ml()
    result = model_of(study, rows, **options).fit_ml()
    np.testing.assert_allclose((result.params - exact.params) / exact.bse, 0, atol=0.01)
    np.testing.assert_allclose(result.bse, exact.bse, rtol=0.005)


@pytest.mark.parametrize("correction", [False, True])
def test_intervals_that_shrink_give_the_exact_fit_of_competing_risks(correction):
    study = one_event(100, 2)
    rows = study.rows.assign(
        start=0.3 * study.rows["end"].min() + 0.2 * (study.rows["end"] > 1), cause=study.rows["id"] % 2
    )
    has_interval = rows["ill"] & (rows["id"] % 3 > 0)
    rows = rows.assign(
        diagnosed=rows["end"].where(rows["ill"], np.inf), last_well=rows["end"] * (1 - WIDTH * has_interval)
    )
    options = {"event": {"a": "ill & (cause == 0)", "b": "ill & (cause == 1)"}, "entry": "start"}
    options |= {"entry_correction": correction}
    exact, result = (
        model_of(study, rows, event_time="end", **options).fit_ml(),
        model_of(study, rows, **options).fit_ml(),
    )
    np.testing.assert_allclose((result.params - exact.params) / exact.bse, 0, atol=0.01)
    assert result.llf == pytest.approx(exact.llf + np.log(WIDTH * rows["end"][has_interval]).sum(), abs=0.01)


def steep_study():
    """Without an association, and with a hazard that rises steeply within long intervals."""
    rng, n = np.random.default_rng(0), 120
    onset = rng.weibull(25, n)
    rows = pd.DataFrame({"id": range(n), "left": onset, "right": onset, "ill": 1, "x": rng.normal(size=n)})
    rows.loc[:59, ["left", "right"]] = [np.nan, 1.3]
    visits = pd.DataFrame({"id": np.repeat(range(n), 2), "t": np.tile([0, 0.5], n)})
    visits["y"] = rng.normal(size=n).repeat(2) + rng.normal(size=2 * n)
    roles = {"id": "id", "time": "t", "event_time": ("left", "right"), "event": "ill", "baseline": "weibull"}
    return rows, roles | {"longitudinal": "y ~ 1", "data": visits, "re_formula": "1", "association": None}


def test_onsets_are_added_where_they_are_needed():
    rows, arguments = steep_study()
    result = JointBoost.from_formula(survival_data=rows, **arguments).fit_ml()
    # The wide intervals hold all the probability, so they say nothing.
    exact = JointBoost.from_formula(survival_data=rows[60:], **arguments | {"data": arguments["data"][120:]}).fit_ml()
    np.testing.assert_allclose(result.params["baseline"], exact.params["baseline"], atol=0.02)
    assert result.loglike(arguments["data"], survival_data=rows) == pytest.approx(result.llf, abs=0.02)


@pytest.mark.filterwarnings("ignore:The integral over the event times")
def test_a_fit_that_fails_for_want_of_onsets_gets_more():
    rows, arguments = steep_study()
    wider = rows.assign(right=rows["right"].where(rows["id"] >= 60, 3.0))
    result = JointBoost.from_formula(survival_data=wider, **arguments).fit_ml()
    shape = weibull_min.fit(rows["right"][60:], floc=0)[0]
    assert result.converged
    assert result.params["baseline", "log_shape"] == pytest.approx(np.log(shape), abs=0.02)


def test_maximum_likelihood_warns_if_the_most_onsets_are_too_few():
    rows, arguments = steep_study()
    wider = rows.assign(right=rows["right"].where(rows["id"] >= 60, 10.0))
    with pytest.warns(UserWarning, match="were not seen is rough"):
        result = JointBoost.from_formula(survival_data=wider, **arguments).fit_ml()
    assert "the unseen event times" in " ".join(str(result.summary()).split())


def test_left_censoring_with_a_small_weibull_shape():
    """Each subject is examined once, so the likelihood has a closed form."""
    rows, arguments = steep_study()
    rng = np.random.default_rng(0)
    exam = np.geomspace(0.5, 5000, len(rows))  # so far apart that they tell the shape
    ill = 50 * rng.weibull(0.25, len(rows)) < exam
    rows = rows.assign(left=np.where(ill, np.nan, exam), right=exam, ill=ill)

    def deviance(theta):
        cumulative = np.exp(theta[0]) * exam ** np.exp(theta[1])
        return -2 * np.where(ill, np.log(-np.expm1(-cumulative)), -cumulative).sum()

    result = JointBoost.from_formula(survival_data=rows, **arguments).fit_ml()
    difference = result.params["baseline"] - minimize(deviance, [-1, -1], method="Nelder-Mead").x
    np.testing.assert_allclose(difference / result.bse["baseline"], 0, atol=0.05)


def test_a_constant_baseline_that_does_not_fit_warns():
    study = one_event(300, 0, shape=2.5)
    with pytest.warns(ModelWarning, match="constant baseline does not fit"):
        model_of(study, baseline="constant").fit_ml()


def test_a_left_end_before_the_entry_warns():
    study = one_event(40)
    rows = study.rows.assign(start=0.2, last_well=study.rows["last_well"].mask(study.rows["last_well"] == 0, 0.1))
    with pytest.warns(UserWarning, match="'last_well' lies before the entry 'start'"):
        model_of(study, rows, entry="start")


@pytest.mark.parametrize("study", [one_event, illness_death])
def test_the_left_end_is_no_covariate(study):
    with pytest.raises(ValueError, match="'last_well' is the marker or an outcome"):
        model_of(study(30), survival="x + last_well")
    with pytest.raises(ValueError, match="last_well"):
        model_of(study(30), survival="each('last_*')")


@pytest.mark.filterwarnings("ignore:There is no finite")  # with so few onsets, the hazard can be a spike at one
def test_a_boosted_fit_warns_of_too_few_onsets():
    rows, arguments = steep_study()
    with pytest.warns(ModelWarning, match="were not seen is rough"):
        JointBoost.from_formula(survival="x", survival_data=rows, **arguments).fit(mstop=2)


def test_selection_resampling_and_files(tmp_path):
    study = illness_death(250, 3)
    rng = np.random.default_rng(0)
    visits = study.visits.assign(high=study.visits["y"] + rng.normal(size=len(study.visits)) > 1)
    rows = study.rows.assign(noise=rng.normal(size=250))
    model = model_of(study, rows, survival="x + noise", baseline="constant")
    assert "x" in model.select().selected["survival[well -> ill]"]
    assert "x" in model.tune(folds=2, step=0.5).fit().selected["survival[well -> ill]"]
    assert "x" in model.fit(mstop="probing", step=0.5).selected["survival[well -> ill]"]
    result = model.fit_ml()
    assert np.isfinite(result.bootstrap(3).bse).all()
    result.save(tmp_path / "fit.jmb", include_data=True)
    loaded = jmboost.load(tmp_path / "fit.jmb")
    assert str(loaded.summary()) == str(result.summary())
    pd.testing.assert_frame_equal(loaded.random_effects, result.random_effects)
    (line,) = (line for line in str(result.summary()).splitlines() if line.startswith("Left-censored, ill"))
    assert int(line.split()[2]) == (rows["ill"] & (rows["last_well"] == 0)).sum()
    pd.testing.assert_frame_equal(loaded.resid_martingale, result.resid_martingale)

    markers = {"longitudinal": ["y ~ 1", "high ~ 1"], "family": {"high": "binomial"}, "association": {"high": None}}
    both = model_of(study, data=visits, baseline="constant", re_structure="independent", **markers).fit_ml()
    alone = model_of(study, baseline="constant").fit_ml()
    np.testing.assert_allclose(both.params["survival[well -> ill]"], alone.params["survival[well -> ill]"], atol=5e-3)


@pytest.mark.filterwarnings("error::jmboost.ModelWarning")
def test_a_diagnosis_at_death_and_a_missing_left_end_need_no_warning():
    study = illness_death(100, 4)
    rows = study.rows.assign(diagnosed=study.rows["diagnosed"].mask(study.rows["id"] % 2 == 0, study.rows["end"]))
    result = model_of(study, rows, baseline="spline", knots=1, re_formula=None).fit_ml()
    empty = rows.assign(last_well=rows["last_well"].replace(0, np.nan))
    assert result.loglike(study.visits, survival_data=empty) == pytest.approx(result.llf, abs=0.02)


@pytest.mark.parametrize(
    ("columns", "changes", "message"),
    [
        ({"diagnosed": np.inf}, {}, "of an event is missing or infinite"),
        ({"diagnosed": 0.01}, {}, "lies before 0 or the left end"),
        ({"last_well": -1.0}, {}, "negative"),
        ({"last_well": 9.0, "diagnosed": 9.0, "ill": False}, {}, "lies after the end of follow-up"),
        ({}, {"event_time": ("last_well", "diagnosed")}, "belongs to one state"),
        ({}, {"event_time": {"ill": "diagnosed", "dead": ("last_well", "end")}}, "can be left"),
        ({}, {"event_time": {"ill": ("last_well", "diagnosed"), "dead": ("end", "end")}}, "one state only"),
        ({}, {"event_time": {"ill": ("last_well",), "dead": "end"}}, "pair of names"),
    ],
)
def test_faulty_pairs_are_refused(columns, changes, message):
    study = illness_death(30)
    with pytest.raises(ValueError, match=message):
        model_of(study, study.rows.assign(**columns), **changes)


def test_what_needs_exact_times_is_refused():
    study = one_event(30)
    with pytest.raises(ValueError, match="recurrent= cannot be combined with a pair"):
        model_of(study, recurrent=True)
    with pytest.raises(ValueError, match="interval censoring"):
        model_of(study, baseline="constant").fit(method="gradient", mstop=1)
