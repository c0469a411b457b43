"""Predictions with recurrences and states, against simulated paths and against estimates written out by hand."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import expm

from jmboost import JointBoost, datasets
from jmboost.likelihood.forecast.occupancy import AFTER_ARRIVAL, Chain, Renewal, occupancy, state_probabilities
from jmboost.likelihood.hazard.states import StateGraph

from ..support import histories
from ..support.models import CAUSES, pbc_model

PATHS = 40_000
CLUSTERED = histories.RECURRENCES | {"relapse": histories.RECURRENCES["relapse"]._replace(shape=0.7, alpha=0.2)}
CASES = [("recurrences", "total"), ("recurrences", "gap"), ("states", "total"), ("states", "gap")]


@cache
def fitted(kind, clock):
    """A study, its fit, and its events with the estimates in place of the true values."""
    events = CLUSTERED if kind == "recurrences" else histories.STATES
    options = {"frailty_sd": 0.4} if kind == "recurrences" else {}
    study = getattr(histories, kind)(200, clock=clock, events=events, **options)
    result = JointBoost.from_formula(**study.arguments).fit_ml()
    params = result.params
    estimated = {
        name: event._replace(
            rate=np.exp(params[f"baseline[{name}]", "log_rate"]),
            shape=np.exp(params[f"baseline[{name}]", "log_shape"]),
            effect=params[f"survival[{name}]", "x"],
            alpha=params[f"association[{name}]", "value"],
            loading=params.get((f"association[{name}]", "frailty"), 1.0),
            clock=study.arguments["clock"][name],
        )
        for name, event in events.items()
    }
    return study, result, estimated


def random_effects(result, rng, size):
    """The level and the slope of the marker's shared part, and the frailty."""
    covariance = result.cov_re.to_numpy()
    b = np.pad(
        rng.multivariate_normal(np.zeros(len(covariance)), covariance, size).T, ((0, 3 - len(covariance)), (0, 0))
    )
    return b[0], b[1] + result.params["shared", "t"], b[2]


def hazard_factor(event, x, effects, time):
    level, slope, frailty = effects
    return event.rate * np.exp(event.effect * x + event.alpha * (level + slope * time) + event.loading * frailty)


def simulated(events, x, effects, state, restart, start, end, rng):
    """Each path's last state and its numbers of events, by thinning the hazard at the larger of its two ends."""
    n = len(effects[0])
    now, restart, state = np.full(n, float(start)), np.full(n, float(restart)), np.full(n, state, dtype="U9")
    counts, i = np.zeros((len(events), n)), np.arange(n)
    while len(i):
        times, is_kept = np.empty((len(events), len(i))), np.empty((len(events), len(i)), dtype=bool)
        for k, event in enumerate(events.values()):
            own, zero = [b[i] for b in effects], restart[i] * (event.clock == "gap")
            top = np.maximum(hazard_factor(event, x, own, now[i]), hazard_factor(event, x, own, end))
            time = zero + ((now[i] - zero) ** event.shape + rng.exponential(size=len(i)) / top) ** (1 / event.shape)
            times[k] = np.where(state[i] == event.origin, time, np.inf)
            is_kept[k] = rng.uniform(size=len(i)) * top < hazard_factor(event, x, own, np.minimum(time, end))
        first, now[i] = times.argmin(axis=0), times.min(axis=0)
        happens = (now[i] < end) & is_kept[first, np.arange(len(i))]
        moved, first = i[happens], first[happens]
        counts[first, moved] += 1
        restart[moved], state[moved] = now[moved], np.array([event.target for event in events.values()])[first]
        i = i[now[i] < end]
    return state, counts


def posterior_sample(result, events, visits, rows, landmark, rng):
    """Draws from the prior, resampled by the likelihood of one subject's visits and events up to the landmark."""
    effects, x = random_effects(result, rng, 10 * PATHS), rows["x"].iloc[0]
    log_weight = np.zeros(10 * PATHS)
    for t, y in visits.loc[visits["t"] <= landmark, ["t", "y"]].to_numpy():
        mean = result.params["longitudinal", "Intercept"] + effects[0] + effects[1] * t
        log_weight -= (y - mean) ** 2 / (2 * result.sigma2)
    likely = np.flatnonzero(log_weight > log_weight.max() - 10)
    effects, log_weight = [b[likely] for b in effects], log_weight[likely]
    for row in rows[rows["start"] < landmark].to_dict("records"):
        for name, event in events.items():
            if event.origin == row["from"]:
                zero = row["start"] * (event.clock == "gap")
                grid = np.linspace(row["start"], min(row["stop"], landmark), 7)
                for middle, length in zip(
                    (grid[1:] + grid[:-1]) / 2, np.diff((grid - zero) ** event.shape), strict=True
                ):
                    log_weight -= hazard_factor(event, x, effects, middle) * length
                if row["event"] == name and row["stop"] <= landmark:
                    log_weight += np.log(hazard_factor(event, x, effects, row["stop"]))
    weight = np.exp(log_weight - log_weight.max())
    chosen = np.searchsorted(np.cumsum(weight) / weight.sum(), (np.arange(PATHS) + 0.5) / PATHS)
    return [b[chosen] for b in effects]


def check_against_paths(call, events, state, counts):
    """To four standard errors of the simulation."""
    is_final = np.array([event.target == "dead" for event in events.values()])
    states = dict.fromkeys([*(event.origin for event in events.values()), "dead"])
    for what, column, values in [
        ("survival", "survival", [state != "dead"]),
        ("states", "probability", [state == name for name in states]),
        ("incidence", "incidence", counts > 0),
        ("count", "count", counts[~is_final]),
    ]:
        found = call(what)
        errors = (found[column] - np.mean(values, axis=1)) / (np.std(values, axis=1) / np.sqrt(PATHS))
        assert errors.abs().max() < 4, what
        assert (found["lower"] < found[column]).all() and (found[column] < found["upper"]).all()


@pytest.mark.parametrize(("kind", "clock"), CASES)
def test_a_subjects_predictions_are_those_of_simulated_paths(kind, clock):
    (study, result, events), rng = fitted(kind, clock), np.random.default_rng(1)
    current = study.rows.query("0 < start < 1.5 < stop and event != 'censored' and `from` != 'well'").iloc[0]
    visits, rows = (frame[frame["id"] == current["id"]] for frame in study[:2])
    effects = posterior_sample(result, events, visits, rows, 1.5, rng)
    paths = simulated(events, current["x"], effects, current["from"], current["start"], 1.5, 3.5, rng)

    def call(what):
        return getattr(result, f"predict_{what}")(visits, 3.5, 1.5, survival_data=rows, draws=20)

    check_against_paths(call, events, *paths)


@pytest.mark.parametrize(("kind", "clock"), CASES[1:3])
def test_mean_curves_are_those_of_simulated_paths(kind, clock):
    (study, result, events), rng = fitted(kind, clock), np.random.default_rng(2)
    paths = simulated(events, 1.0, random_effects(result, rng, PATHS), study.rows["from"][0], 0, 0, 1.5, rng)
    visits, rows = (frame[frame["id"].isin(study.rows.query("x == 1")["id"])] for frame in study[:2])
    check_against_paths(lambda what: getattr(result, f"mean_{what}")(visits, 1.5, survival_data=rows), events, *paths)


@settings(max_examples=40, deadline=None)
@given(st.integers(0, 10**6), st.integers(2, 5), st.sampled_from([1e-9, 0.1, 5.0, 1e4]), st.booleans())
def test_state_probabilities_sum_to_one(seed, size, scale, has_gap_clock):
    rng = np.random.default_rng(seed)
    pairs = [(str(a), str(b)) for a in range(size) for b in range(size) if a != b]
    graph = StateGraph.of_transitions(
        [pairs[j] for j in rng.permutation(len(pairs))[: rng.integers(1, len(pairs) + 1)]]
    )
    on_gap = has_gap_clock & (rng.uniform(size=len(graph.origin)) < 0.7)
    chain, hazard = Chain.of(graph, on_gap), scale * rng.lognormal(size=(len(on_gap), 6, 3, 2))
    renewal = Renewal(np.flatnonzero(on_gap), rng.lognormal(size=(on_gap.sum(), 6, 5 + len(AFTER_ARRIVAL), 3)))
    found = state_probabilities(graph, occupancy(chain, hazard, rng.integers(chain.n_transient, size=3), renewal))
    assert found.min() > -1e-12
    np.testing.assert_allclose(found.sum(axis=0), 1, atol=1e-9)


def test_constant_hazards_give_the_matrix_exponential():
    graph, rates = StateGraph.of_transitions([("a", "b"), ("b", "a"), ("b", "c")]), np.array([2.0, 3.0, 0.5])
    hazard = np.tile(rates[:, None, None, None] / 48, (1, 48, 1, 1))
    found = state_probabilities(graph, occupancy(Chain.of(graph, np.zeros(3, dtype=bool)), hazard, np.array([0])))
    np.testing.assert_allclose(
        found[:, -1, 0, 0], expm(np.array([[-2, 2, 0], [3, -3.5, 0.5], [0, 0, 0]]))[0], atol=2e-4
    )


def test_the_states_of_competing_risks_are_survival_and_the_incidences():
    result, one = pbc_model(event=CAUSES).fit_ml(), datasets.load_pbc().query("id == 2")
    for call, arguments in [("predict", (one, 8, 3)), ("mean", (one, 8))]:
        parts = [getattr(result, f"{call}_{what}")(*arguments).iloc[:, -3:] for what in ("survival", "incidence")]
        states = getattr(result, f"{call}_states")(*arguments)
        assert states["state"].tolist() == ["at risk", *CAUSES]
        np.testing.assert_allclose(states.iloc[:, -3:], np.vstack(parts), atol=1e-9)
    with pytest.raises(AttributeError, match="do not end follow-up"):
        result.predict_count(one, 8)


def test_a_prediction_starts_in_the_present_state_and_ignores_later_events():
    study, result, _ = fitted("states", "gap")
    rows = study.rows[study.rows["id"].isin(study.rows.query("start < 1 < stop")["id"][:12])]
    known = rows[rows["start"] < 1].assign(to=lambda r: r["to"].where(r["stop"] <= 1, "censored"))
    visits = study.visits[study.visits["id"].isin(rows["id"])]
    found = result.predict_states(visits, [1, 2], 1, survival_data=rows, draws=0)
    cut = result.predict_states(
        visits, [1, 2], 1, survival_data=known.assign(stop=known["stop"].clip(upper=1)), draws=0
    )
    pd.testing.assert_frame_equal(found, cut)
    assert (
        found.query("time == 1 and probability > 0.999")["state"].tolist()
        == known.groupby("id")["from"].last().tolist()
    )


def test_the_plotted_steps_are_the_aalen_johansen_estimate():
    study, result, _ = fitted("states", "total")
    rows, number = study.rows, {"well": 0, "ill": 1, "dead": 2}
    rows = rows.assign(
        start=np.where((rows["start"] == 0) & (rows["id"] % 3 == 0), rows["stop"].clip(upper=1) / 2, rows["start"])
    )
    probability = np.array([1.0, 0.0, 0.0])
    for time, origin, target in (
        rows.query("to != 'censored' and stop <= 2").sort_values("stop")[["stop", "from", "to"]].to_numpy()
    ):
        at_risk = ((rows["start"] < time) & (time <= rows["stop"]) & (rows["from"] == origin)).sum()
        probability[[number[origin], number[target]]] += np.array([-1, 1]) * probability[number[origin]] / at_risk
    (panel,) = result.plot_states(study.visits, survival_data=rows).axes
    drawn = [line.get_ydata()[np.searchsorted(line.get_xdata(), 2, "right") - 1] for line in panel.lines]
    np.testing.assert_allclose(drawn, np.cumsum(probability)[:2])
    x, y = panel.collections[0].get_paths()[0].vertices.T
    assert y[np.abs(x - 2) < 0.05].max() == pytest.approx(probability[0], abs=0.05)
    with pytest.raises(AttributeError, match="needs subjects who start together"):
        result.mean_states(study.visits, 2, survival_data=rows)


def test_a_score_counts_the_first_recurrence_in_the_window():
    study, result, _ = fitted("recurrences", "gap")
    rows = study.rows[study.rows["id"].isin(study.rows.query("start <= 1 < stop")["id"])]
    visits = study.visits[study.visits["id"].isin(rows["id"])]
    risk = result.predict_incidence(visits, 2, 1, survival_data=rows, draws=0).query("cause == 'relapse'")["incidence"]
    is_case = rows.eval("event == 'relapse' and 1 < stop <= 2").groupby(rows["id"]).any().to_numpy()
    found = result.validate(study.visits, 1, 2, cause="relapse", survival_data=study.rows)["estimate"]
    expected = [is_case.sum(), is_case.mean(), risk.mean(), np.mean((is_case - risk) ** 2)]  # nobody is censored by 2
    np.testing.assert_allclose(found[["events", "observed", "expected", "brier"]], expected, rtol=1e-4)


@pytest.mark.parametrize(("kind", "clock"), CASES[:3])
def test_the_plots_of_a_right_model_agree_with_the_data(kind, clock):
    study, result, events = fitted(kind, clock)
    for line in result.plot_diagnostics().axes[-1].lines[: 1 if kind == "recurrences" else 2]:
        assert np.interp(1, *line.get_data()) == pytest.approx(1, abs=0.2)
    model, observed = result.plot_fit(study.visits, survival_data=study.rows).axes[1].lines
    mean_count = ((study.rows["event"] == next(iter(events))) & (study.rows["stop"] <= 2)).sum() / 200
    assert observed.get_ydata()[np.searchsorted(observed.get_xdata(), 2) - 1] == pytest.approx(mean_count)
    assert np.interp(2, *model.get_data()) == pytest.approx(mean_count, rel=0.1)


def test_the_gap_clock_of_a_mean_curve_starts_with_the_curve():
    study = fitted("recurrences", "gap")[0]
    visits, rows = study.visits.eval("t = t + 5"), study.rows.eval("start = start + 5\nstop = stop + 5")
    result = JointBoost.from_formula(**study.arguments | {"data": visits, "survival_data": rows}).fit(mstop=5)
    subject = pd.DataFrame({"x": [1.0]})
    pd.testing.assert_frame_equal(result.mean_count(subject, 6), result.mean_count(subject.assign(start=5.0), 6))
