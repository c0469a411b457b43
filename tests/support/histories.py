"""Simulated recurrences and states, with a marker y(t) = 1 + m(t) + error and m(t) = 0.2 t + b0 + b1 t.

Event k has the hazard rate * shape * s^(shape - 1) * exp(x * effect + alpha * m(t) + loading * frailty), where s is the
time on its clock. The visits are planned at fixed times, so only the end of follow-up cuts them short.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

SLOPE, RANDOM_SD, RESIDUAL_SD = 0.2, (0.8, 0.25), 0.4
_GRID = np.linspace(0, 1, 201) ** 2


class Event(NamedTuple):
    origin: str
    target: str
    rate: float
    effect: float
    alpha: float
    shape: float = 1.0
    loading: float = 0.0
    clock: str = "total"


class Study(NamedTuple):
    visits: pd.DataFrame  # id, t, y
    rows: pd.DataFrame  # id, start, stop, from, to, event, x, group
    arguments: dict  # of from_formula, with the two tables


RECURRENCES = {
    "relapse": Event("alive", "alive", 0.6, 0.5, 0.4, shape=1.2, loading=1.0),
    "death": Event("alive", "dead", 0.1, -0.6, 0.6, shape=1.3, loading=0.8),
}
STATES = {
    "well -> ill": Event("well", "ill", 0.4, 0.5, 0.5, shape=1.2),
    "ill -> well": Event("ill", "well", 0.7, -0.5, -0.4),
    "well -> dead": Event("well", "dead", 0.1, 0.6, 0.5, shape=1.3),
    "ill -> dead": Event("ill", "dead", 0.25, 0.5, 0.6),
}


def _next_time(rng, event, now, restart, end, level, slope):
    """By inverting the cumulative hazard, which is integrated in s^shape; infinite if it is not before ``end``."""
    zero = restart if event.clock == "gap" else np.zeros_like(now)
    times = now[:, None] + (end - now)[:, None] * _GRID
    power = (times - zero[:, None]) ** event.shape
    rates = event.rate * np.exp(level[:, None] + event.alpha * slope[:, None] * (times[:, 1:] + times[:, :-1]) / 2)
    cumulative, drawn = np.cumsum(rates * np.diff(power), axis=1), rng.exponential(size=len(now))
    rows, step = np.arange(len(now)), np.minimum((cumulative < drawn[:, None]).sum(axis=1), len(_GRID) - 2)
    reached = power[rows, step + 1] - (cumulative[rows, step] - drawn) / rates[rows, step]
    return np.where(drawn < cumulative[:, -1], zero + reached ** (1 / event.shape), np.inf)


def _draw(n, seed, events, frailty_sd):
    rng = np.random.default_rng(seed)
    x, frailty = rng.integers(2, size=n).astype(float), frailty_sd * rng.normal(size=n)
    level, slope = RANDOM_SD[0] * rng.normal(size=n), SLOPE + RANDOM_SD[1] * rng.normal(size=n)
    names, origins, targets = (np.array(v) for v in zip(*((k, *e[:2]) for k, e in events.items()), strict=True))
    now, end, state, rows = np.zeros(n), rng.uniform(2, 4, n), np.full(n, origins[0], dtype=object), []
    i = np.arange(n)
    while len(i):
        times = np.full((len(events), len(i)), np.inf)
        for of_event, event in zip(times, events.values(), strict=True):
            predictor = event.effect * x[i] + event.alpha * level[i] + event.loading * frailty[i]
            drawn = _next_time(rng, event, now[i], now[i], end[i], predictor, slope[i])
            of_event[state[i] == event.origin] = drawn[state[i] == event.origin]
        first, happens = times.argmin(axis=0), np.isfinite(times.min(axis=0))
        stop = np.where(happens, np.maximum(times.min(axis=0), now[i] * (1 + 1e-6)), end[i])
        to, name = (np.where(happens, labels[first], "censored") for labels in (targets, names))
        rows.append(pd.DataFrame({"id": i, "start": now[i], "stop": stop, "from": state[i], "to": to, "event": name}))
        now[i], state[i] = stop, to
        i = i[np.isin(to, origins) & (stop * (1 + 1e-6) < end[i])]
    rows = pd.concat(rows).sort_values(["id", "start"], ignore_index=True)
    rows = rows.assign(x=x[rows["id"]], group=np.where(rows["id"] % 2, "a", "b"))
    subject, visit = np.nonzero(np.arange(0, 4, 0.75) < now[:, None])
    y = 1 + level[subject] + slope[subject] * 0.75 * visit + RESIDUAL_SD * rng.normal(size=len(visit))
    visits = pd.DataFrame({"id": subject, "t": 0.75 * visit, "y": y})
    arguments = {"longitudinal": "y ~ 1", "survival": "x", "shared": "t", "data": visits, "survival_data": rows}
    arguments |= {"id": "id", "time": "t", "entry": "start", "event_time": "stop", "baseline": "weibull"}
    return Study(visits, rows, arguments | {"clock": {name: event.clock for name, event in events.items()}})


def on_clock(events, clock):
    return {name: event._replace(clock=clock) for name, event in events.items()}


def recurrences(n, seed=0, clock="total", events=RECURRENCES, frailty_sd=0.7):
    """``clock`` is that of the recurrent events."""
    recurrent = {name: event for name, event in events.items() if event.origin == event.target}
    study = _draw(n, seed, events | on_clock(recurrent, clock), frailty_sd)
    study.arguments.update(event={name: f"event == '{name}'" for name in events}, recurrent=list(recurrent))
    return study


def states(n, seed=0, clock="total", events=STATES):
    """Everyone starts in the origin of the first event."""
    study = _draw(n, seed, on_clock(events, clock), 0.0)
    study.arguments.update(state="from", event="to", transitions=list(events))
    return study
