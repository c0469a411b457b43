"""Simulate from any joint model, by inverting the cumulative hazard on a fine grid."""

import numpy as np
import pandas as pd

COLUMNS = {"id": "id", "time": "t", "event_time": "T"}


def draw(n, seed, log_hazards, *, marker=lambda x: 0.0, end=4.0, sd=(1.0, 0.5), sigma=0.5):
    """Subjects with covariates x1..x4 (uniform on -2..2), trt (0/1) and m(t) = 0.5 x1 + b0 + (0.3 + b1) t.

    Each of `log_hazards` maps (covariates, t, value, slope, area), with subjects as rows, to a log hazard.
    `marker` adds a longitudinal effect. The column `status` numbers the causes from 1.
    """
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(rng.uniform(-2, 2, (n, 4)), columns=["x1", "x2", "x3", "x4"])
    table["trt"] = rng.integers(2, size=n)
    x = {name: table[name].to_numpy()[:, None] for name in table}
    level, slope = (0.5 * x["x1"] + sd[0] * rng.standard_normal((n, 1)), 0.3 + sd[1] * rng.standard_normal((n, 1)))
    edges = np.linspace(0, end, 801)
    t = (edges[1:] + edges[:-1]) / 2
    forms = level + slope * t, slope, level * t + slope * t**2 / 2
    times = []
    for log_hazard in log_hazards:
        total = np.cumsum(np.exp(log_hazard(x, t, *forms) + np.zeros((n, len(t)))), axis=1) * edges[1]
        draws = rng.exponential(size=n)
        times.append(
            [np.interp(e, np.append(0, row), edges, right=np.inf) for e, row in zip(draws, total, strict=True)]
        )
    times = np.vstack([np.minimum(rng.uniform(0.5 * end, 1.5 * end, n), end), times])
    table = table.assign(id=np.arange(n), T=times.min(axis=0), status=times.argmin(axis=0))
    visits = np.linspace(0, end, 9)[:-1]
    y = 1 + marker(x) + level + slope * visits + sigma * rng.standard_normal((n, len(visits)))
    table = table.loc[table.index.repeat(len(visits))].assign(t=np.tile(visits, n), y=y.ravel())
    return table[table["t"] <= table["T"]].reset_index(drop=True)


def _one_form(form, alpha):
    def log_hazard(x, t, *forms):
        return -2.3 + 0.5 * x["x2"] + alpha * forms[("value", "slope", "area").index(form)]

    truth = {("association", form): alpha, ("survival", "x2"): 0.5}
    return [log_hazard], {"event": "status == 1", "association": form}, truth


# Each is the log hazards, the options of the model that fits them, and some true parameters.
SCENARIOS = {
    "value": _one_form("value", 0.6),
    "slope": _one_form("slope", 1.0),
    "area": _one_form("area", 0.3),
    "two causes": (
        [
            lambda x, t, value, slope, area: -2.6 + 0.6 * x["x2"] + 0.6 * value,
            lambda x, t, value, slope, area: -2.6 - 0.5 * x["x3"] - 0.3 * value + 1.0 * slope,
        ],
        {"event": {"a": "status == 1", "b": "status == 2"}, "association": ["value", "slope"]},
        {
            ("association[a]", "value"): 0.6,
            ("association[a]", "slope"): 0.0,
            ("association[b]", "value"): -0.3,
            ("association[b]", "slope"): 1.0,
            ("survival[a]", "x2"): 0.6,
            ("survival[a]", "x3"): 0.0,
            ("survival[b]", "x2"): 0.0,
            ("survival[b]", "x3"): -0.5,
        },
    ),
}
