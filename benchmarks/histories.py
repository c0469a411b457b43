"""Recurrent events and several states: python -m benchmarks.histories"""

import resource
import time
import warnings

import numpy as np
import pandas as pd

from jmboost import JointBoost, ModelWarning
from tests.support.histories import RECURRENCES, STATES, Event, Study, recurrences, states

from .common import main, repeat, seconds, show

SUBJECTS, FRAILTY_SD = 500, 0.7
STUDIES = {"recurrences": (recurrences, RECURRENCES, "gap"), "states": (states, STATES, "total")}


def _truth(events: dict[str, Event]) -> pd.Series:
    truth = {}
    for name, event in events.items():
        truth |= {f"{name}: x": event.effect, f"{name}: value": event.alpha, f"{name}: shape": event.shape}
    if "relapse" in events:
        truth |= {"death: frailty": events["death"].loading, "sd(frailty)": FRAILTY_SD}
    return pd.Series(truth)


def _one_study(seed: int, kind: str) -> tuple[pd.DataFrame | None, bool]:
    """The estimates and their limits, or None for a failed fit; and whether a model check warned."""
    draw, _, clock = STUDIES[kind]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ModelWarning)
        result = JointBoost.from_formula(**draw(SUBJECTS, seed, clock).arguments).fit_ml()
    if not result.converged:
        return None, bool(caught)
    table = pd.concat([result.params, result.conf_int()], axis=1).set_axis(["estimate", "lower", "upper"], axis=1)
    table.loc[table.index.get_level_values(1) == "log_shape"] = np.exp(table.xs("log_shape", level=1, drop_level=False))
    table.index = [f"{part.partition('[')[2][:-1]}: {term.removeprefix('log_')}" for part, term in table.index]
    return pd.concat([table, result.variance_components()[table.columns]]), bool(caught)


def coverage(runs: int) -> None:
    for kind, (_, events, _) in STUDIES.items():
        found, warned = zip(*repeat(_one_study, runs, kind), strict=True)
        truth, tables = _truth(events), [table for table in found if table is not None]
        estimates, lower, upper = np.array([table.loc[truth.index] for table in tables]).transpose(2, 0, 1)
        errors = estimates / truth.to_numpy() - 1
        covered = ((lower <= truth.to_numpy()) & (truth.to_numpy() <= upper)).mean(axis=0)
        columns = truth.index, truth, errors.mean(axis=0), errors.std(axis=0) / np.sqrt(len(tables)), covered
        rows = [[a, b, f"{c:.1%}", f"{d:.1%}", f"{e:.1%}"] for a, b, c, d, e in zip(*columns, strict=True)]
        show([kind, "truth", "bias", "its standard error", "coverage"], rows)
        print(f"\n{runs - len(tables)} of {runs} fits failed, and {sum(warned)} warned.")


def _fit(study: Study, **changes: object) -> None:
    assert JointBoost.from_formula(**study.arguments | changes).fit_ml().converged


def speed() -> None:
    warnings.simplefilter("ignore", ModelWarning)
    small, usual = recurrences(150), recurrences(2000)
    times = np.linspace(0, 3, 501)
    extreme = pd.DataFrame({"id": -1, "start": times[:-1], "stop": times[1:], "event": "relapse", "x": 1.0})
    rows = [["150 subjects", f"{seconds(lambda: _fit(small)):.2f} s"]]
    for clock in ("total", "gap"):
        without = seconds(lambda clock=clock: _fit(usual, clock=clock), 3)
        more = seconds(lambda clock=clock: _fit(usual, clock=clock, survival_data=pd.concat([usual.rows, extreme])), 3)
        rows.append([f"2,000 subjects, {clock} clock; with one more of 500 events", f"{without:.2f} s; {more:.2f} s"])
    show(["from the table to standard errors", "time"], rows)


def scale() -> None:
    """Run it alone, since the memory is the peak of the process."""
    frequent = RECURRENCES | {"relapse": RECURRENCES["relapse"]._replace(rate=0.85)}
    parts = [recurrences(2000, seed, events=frequent) for seed in range(10)]
    visits, rows = (pd.concat(part[k].eval(f"id = id + {2000 * j}") for j, part in enumerate(parts)) for k in (0, 1))
    start = time.process_time()
    _fit(parts[0], data=visits, survival_data=rows)
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    row = [
        "20,000",
        f"{(rows['event'] != 'censored').sum():,}",
        f"{time.process_time() - start:.1f} s",
        f"{memory:.2f} GB",
    ]
    show(["subjects", "events", "time", "memory"], [row])


if __name__ == "__main__":
    main(__doc__, {"scale": scale, "speed": speed, "coverage": coverage}, runs=200)
