"""Simulated illness and death, of which the illness is seen only at visits. The model is that of ``histories``."""

import numpy as np

from .histories import Event, Study, states

ILLNESS_DEATH = {
    "well -> ill": Event("well", "ill", 0.3, 0.8, 0.8, shape=1.3),
    "well -> dead": Event("well", "dead", 0.12, 0.8, 0.7, shape=1.3),
    "ill -> dead": Event("ill", "dead", 0.3, 0.7, 0.7, shape=1.3),
}


def illness_death(n, seed=0, clock="total", events=ILLNESS_DEATH, spacing=0.75):
    """The rows are id, x, group, last_well, diagnosed, ill, end, dead, and the true onset, which is NaN if none.

    A subject is examined at random multiples of about ``spacing``, for as long as it is followed.
    """
    exact = states(n, seed, clock, events)
    by_id = exact.rows.groupby("id")
    rows = by_id[["x", "group"]].first().assign(end=by_id["stop"].max(), dead=by_id["to"].last() == "dead")
    rows["onset"] = exact.rows[exact.rows["to"] == "ill"].groupby("id")["stop"].first()
    steps = np.random.default_rng([seed, 1]).uniform(0.7, 1.3, (n, int(6 / spacing) + 1))
    exams, (onset, end) = spacing * steps.cumsum(axis=1), rows[["onset", "end"]].to_numpy().T[:, :, None]
    is_held, is_ill = exams <= end, exams >= onset
    rows["last_well"] = np.where(is_held & ~is_ill, exams, 0.0).max(axis=1)
    rows["diagnosed"] = np.fmin.reduce(np.where(is_held & is_ill, exams, np.nan), axis=1)
    rows = rows.assign(ill=rows["diagnosed"].notna()).reset_index()
    arguments = {key: value for key, value in exact.arguments.items() if key not in ("entry", "state")}
    arguments |= {"survival_data": rows, "event": {"ill": "ill", "dead": "dead"}}
    return Study(exact.visits, rows, arguments | {"event_time": {"ill": ("last_well", "diagnosed"), "dead": "end"}})


def one_event(n, seed=0, spacing=0.75, shape=1.3):
    """The illness alone, of which nobody dies. Follow-up ends at the diagnosis or the last examination."""
    illness = ILLNESS_DEATH["well -> ill"]._replace(shape=shape)
    events = {"well -> ill": illness, "ill -> dead": Event("ill", "dead", 1e-30, 0.0, 0.0)}
    study = illness_death(n, seed, events=events, spacing=spacing)
    rows = study.rows.assign(end=study.rows["diagnosed"].fillna(study.rows["last_well"]))
    visits = study.visits[study.visits["t"] <= rows["end"].to_numpy()[study.visits["id"]]]
    arguments = {key: value for key, value in study.arguments.items() if key not in ("transitions", "clock")}
    arguments |= {"data": visits, "survival_data": rows, "event": "ill", "event_time": ("last_well", "diagnosed")}
    return Study(visits, rows, arguments)
