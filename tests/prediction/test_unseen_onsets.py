"""Predictions, scores, residuals and plots of fits with interval-censored times."""

import inspect
from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

from jmboost import JointBoost, JointResults
from jmboost._messages import NotAvailableError

from ..support import histories
from .test_states import hazard_factor, random_effects

EVENTS = {name: histories.STATES[name] for name in ("well -> ill", "well -> dead")}
EVENTS["ill -> dead"] = histories.STATES["ill -> dead"]._replace(rate=0.5, shape=1.4)
ROLES = {"longitudinal": "y ~ 1", "survival": "x + z", "shared": "t", "id": "id", "time": "t", "baseline": "weibull"}
STATES = {"transitions": list(EVENTS), "event": {"ill": "ill", "dead": "dead"}}
PAIR = {"event_time": {"ill": ("left", "right"), "dead": "end"}}
LAST_WELL, LANDMARK, HORIZON = 0.75, 2.0, 3.0
NEW = pd.DataFrame({"id": 0, "t": [0, LAST_WELL], "y": [1.2, 1.6], "x": 1.0, "z": 0.0, "left": LAST_WELL})
NEW = NEW.assign(ill=False, dead=False, right=np.nan, end=LANDMARK)


@cache
def cohort():
    """The illness is found at the first visit after its onset, if there is one."""
    visits, rows, _ = histories.states(200, events=EVENTS)
    last = rows.groupby("id").last()
    subjects = last[["x"]].assign(end=last["stop"], dead=last["to"] == "dead", z=np.linspace(-1, 1, len(last)))
    onset = visits["id"].map(rows[rows["to"] == "ill"].set_index("id")["stop"])
    is_ill = visits["t"] >= onset
    subjects = subjects.assign(left=visits[~is_ill].groupby("id")["t"].max())
    subjects = subjects.assign(right=visits[is_ill].groupby("id")["t"].min(), ill=lambda d: d["right"].notna())
    return visits.merge(subjects.reset_index())


@cache
def first_diagnosis():
    return cohort().query("end > 0.75 and not t > right")


@cache
def model_of(kind):
    if kind == "one event":
        return JointBoost.from_formula(**ROLES, data=first_diagnosis(), event="ill", event_time=("left", "right"))
    return JointBoost.from_formula(**ROLES, **STATES, **PAIR, data=cohort(), clock={"ill -> dead": kind})


@cache
def fitted(kind):
    return model_of(kind).fit_ml()


def brute_force(result, clock, left, right=None, size=20_000):
    """On a grid of onsets and a sample of the random effects: the weights, the chance to live, and the marker.

    All are (onsets, sample). Unless the onset is known to be before ``right``, the last row is for none so far.
    """
    params, effects = result.params, random_effects(result, np.random.default_rng(0), size)
    edges = np.linspace(0, HORIZON, 121)
    middles = (edges[1:] + edges[:-1]) / 2
    factors, shapes = [], []
    for name, event in EVENTS.items():
        rate, shape = np.exp(params[f"baseline[{name}]"][["log_rate", "log_shape"]])
        effect, alpha = params[f"survival[{name}]", "x"], params[f"association[{name}]", "value"]
        factors.append(
            hazard_factor(event._replace(rate=rate, effect=effect, alpha=alpha), 1, effects, middles[:, None])
        )
        shapes.append(shape)
    onset, death = (factors[c] * np.diff(edges ** shapes[c])[:, None] for c in (0, 1))
    well = np.exp(-np.cumsum(onset + death, axis=0))
    falls_ill = well * np.exp((onset + death) / 2) * onset
    since = np.maximum(edges, middles[:, None]) - middles[:, None] * (clock == "gap")
    steps, is_past = np.diff(since ** shapes[2]), middles < LANDMARK
    to_landmark, to_horizon = np.exp(-(steps * is_past) @ factors[2]), np.exp(-steps @ factors[2])

    possible = (middles > left) & (middles < (right or LANDMARK))
    weights, lives = (falls_ill * to_landmark)[possible], (to_horizon / to_landmark)[possible]
    if right is None:
        still_well = well[is_past][-1]
        weights = np.vstack([weights, still_well])
        lives = np.vstack([lives, (well[-1] + (falls_ill * to_horizon)[~is_past].sum(axis=0)) / still_well])
    marker = params["longitudinal", "Intercept"] + effects[0] + effects[1] * np.append(NEW["t"], HORIZON)[:, None]
    weights *= np.exp(-((NEW[["y"]].to_numpy() - marker[:-1]) ** 2).sum(axis=0) / (2 * result.sigma2))
    return weights / weights.sum(), lives, np.broadcast_to(marker[-1], weights.shape)


def mean_and_limits(values, weights):
    order = np.argsort(values, axis=None)
    limits = values.ravel()[order][np.searchsorted(np.cumsum(weights.ravel()[order]), [0.1, 0.9])]
    return [(values * weights).sum(), *limits]


@pytest.mark.parametrize(("clock", "right"), [("total", None), ("gap", None), ("gap", 1.5)])
def test_a_prediction_is_the_mixture_over_the_onsets(clock, right):
    result, new = fitted(clock), NEW.assign(ill=right is not None, right=right or np.nan)
    weights, lives, marker = brute_force(result, clock, LAST_WELL, right)
    options = {"landmark": LANDMARK, "draws": 0, "alpha": 0.2}
    found = result.predict_survival(new, HORIZON, **options).iloc[0, -3:].tolist()
    assert found == pytest.approx(mean_and_limits(lives, weights), abs=0.01)
    found = result.predict_marker(new, HORIZON, **options).iloc[0, -3:].tolist()
    assert found == pytest.approx(mean_and_limits(marker, weights), abs=0.04)
    well = result.predict_states(new, LANDMARK, **options)["probability"][0]
    assert well == pytest.approx(0.0 if right else weights[-1].sum(), abs=0.01)


@pytest.mark.parametrize("clock", ["total", "gap"])
def test_a_later_landmark_only_adds_that_the_subject_lived(clock):
    result = fitted(clock)
    before = result.predict_states(NEW, [LANDMARK, HORIZON], LAST_WELL, draws=0)["probability"].to_numpy().reshape(3, 2)
    after = result.predict_states(NEW, [LANDMARK, HORIZON], LANDMARK, draws=0)["probability"].to_numpy().reshape(3, 2)
    np.testing.assert_allclose(after[:2], before[:2] / before[:2, 0].sum(), atol=2e-3)


def test_a_prediction_ignores_other_subjects_and_a_later_diagnosis():
    result, later = fitted("gap"), NEW.assign(id=-1, ill=True, right=2.25, end=HORIZON)
    alone = result.predict_incidence(NEW, HORIZON, LANDMARK, draws=20).iloc[:, -3:]
    company = pd.concat([later, cohort().query("id < 12 and end > 2")])
    np.testing.assert_allclose(
        result.predict_incidence(company, HORIZON, LANDMARK, draws=20).iloc[:3, -3:], alone, atol=1e-6
    )


def test_parameter_draws_widen_the_mixture_a_little():
    without, drawn = (fitted("gap").predict_survival(NEW, HORIZON, LANDMARK, draws=n, alpha=0.2) for n in (0, 200))
    np.testing.assert_allclose(drawn[["lower", "upper"]], without[["lower", "upper"]], atol=0.05)


def test_death_is_scored_from_what_was_known_at_the_last_visit():
    """A later visit that finds a subject well shows that it lived, so it must not reach the risk."""
    result, data = fitted("total"), cohort().query("end > 2")
    known = data.assign(left=data["left"].clip(upper=1.5), ill=data["right"] <= LANDMARK)
    risks = 1 - result.predict_survival(known, HORIZON, LANDMARK, draws=0).set_index("id")["survival"]
    scores = result.accuracy(cohort(), LANDMARK, HORIZON, against=risks)
    assert scores[["auc_difference", "brier_difference"]].tolist() == pytest.approx([0, 0], abs=1e-4)


@pytest.mark.parametrize("kind", ["total", "one event"])
def test_expected_events_equal_expected_hazards_at_the_maximum(kind):
    result, data = fitted(kind), first_diagnosis() if kind == "one event" else cohort()
    np.testing.assert_allclose(result.resid_martingale.sum(), 0, atol=0.02)
    np.testing.assert_allclose(result.recalibrate(data).baseline_hazard(1), result.baseline_hazard(1), rtol=2e-3)


def test_undiagnosed_subjects_add_to_the_expected_onsets():
    result, subjects = fitted("total"), cohort().groupby("id").first()
    events = result.resid_martingale + result.resid_cox_snell
    np.testing.assert_allclose(events["well -> dead"] + events["ill -> dead"], subjects["dead"], atol=1e-9)
    np.testing.assert_allclose(events.loc[subjects["ill"], "well -> ill"], 1)
    assert events.loc[~subjects["ill"], "well -> ill"].between(0, 1, "neither").all()


SCORES = {"accuracy", "validate", "calibration", "plot_calibration", "plot_roc"}
OF_A_BOOSTER = {"at", "coef_path", "importance", "mstop", "plot_paths"}
QUICKER_IF_BOOSTED = {"bootstrap", "plot_subject", "mean_survival", "mean_incidence", "mean_states", "mean_count"}


@pytest.mark.parametrize("kind", ["total", "one event"])
def test_every_public_member_answers_or_refuses_by_name(kind, tmp_path):
    result, boosted = fitted(kind), model_of(kind).fit(mstop=3)
    data, part = (first_diagnosis(), "survival") if kind == "one event" else (cohort(), "survival[well -> ill]")
    data = data[data["id"] < 100]
    given = {"data": data, "times": HORIZON, "landmark": 1.0, "horizon": 2.5, "term": "z", "mstop": 1}
    given |= {"path": tmp_path / "model.jmb", "r_matrix": np.eye(len(result.params))[1]}
    optional = {"effect": {"part": part}, "plot_effect": {"part": part}, "hazard_ratios": {"per": "sd"}}
    optional |= {"plot_subject": {"subject": data["id"].iloc[0]}, "bootstrap": {"n_resamples": 2}}
    refused = {}
    for name in sorted({name for name in dir(JointResults) if name[0] != "_"} - {"compare_lr_test", "alpha"}):
        try:
            member = getattr(boosted if name in OF_A_BOOSTER | QUICKER_IF_BOOSTED else result, name)
            if inspect.ismethod(member):
                parameters = inspect.signature(member).parameters
                arguments = {key: given[key] for key, each in parameters.items() if each.default is each.empty}
                if "draws" in parameters:
                    arguments |= {"data": NEW, "landmark": LANDMARK, "draws": 2}
                assert (member(**arguments, **optional.get(name, {})) is None) == (name == "save")
        except NotAvailableError as error:
            refused[name] = str(error)
        plt.close("all")
    assert set(refused) == ({*SCORES, "predict_count", "mean_count"} if kind == "one event" else {"predict_hazard"})
    assert all("interval-censored" in refused[name] for name in {*SCORES, "predict_hazard"} & set(refused))


def test_late_entry_and_a_binary_marker():
    data = first_diagnosis().assign(entry=lambda d: d["id"] % 5 / 10, high=lambda d: d["y"] > 1.2)
    data = data.assign(left=np.maximum(data["left"], 0.5))
    roles = ROLES | {"longitudinal": "high ~ 1", "family": "binomial", "re_formula": "1", "entry": "entry"}
    result = JointBoost.from_formula(**roles, data=data, event="ill", event_time=("left", "right")).fit_ml()
    model_curve = result.plot_fit(data).axes[-1].lines[0].get_xydata()
    plt.close("all")
    assert result.mean_survival(data, 2)["survival"][0] == pytest.approx(np.interp(2, *model_curve.T), abs=0.03)


def test_a_transition_cannot_be_scored():
    for call in (
        fitted("total").validate,
        lambda _, *window, cause: model_of("total").cross_validate(*window, cause=cause),
    ):
        with pytest.raises(NotAvailableError, match="not known who had 'ill -> dead'"):
            call(cohort(), 1, 2, cause="ill -> dead")
    with pytest.raises(NotAvailableError, match="interval-censored"):
        model_of("one event").cross_validate(1, 2)


def test_plots_draw_no_estimate_that_needs_exact_times():
    def legend(figure):
        plt.close(figure)
        return {text.get_text() for text in figure.legends[0].get_texts()}

    assert "Kaplan-Meier" in legend(fitted("total").plot_fit(cohort()))
    for figure in (fitted("total").plot_states(cohort()), fitted("one event").plot_fit(first_diagnosis())):
        assert "interval-censored: model only" in legend(figure)
        assert all(line.get_drawstyle() == "default" for line in figure.axes[-1].lines)
