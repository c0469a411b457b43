"""A study in which one true marker is recorded in several ways."""

import numpy as np
import pandas as pd
from scipy.special import expit

ALPHA, TREND, OF_X, SIGMA, DF, THRESHOLDS = 0.8, 0.5, 0.5, 0.6, 4.0, (0.0, 1.2, 2.0, 3.5)
LIMIT = 1.0  # of the log; about 40% of the values lie below it
GRADES = ["none", "slight", "mild", "moderate", "severe"]
COLUMNS = {"id": "id", "time": "t", "event_time": "end", "event": "died"}
MARKERS = {
    "limits": {"longitudinal": "np.log(load) ~ 1", "below": "flag == 1"},
    "ordinal": {"longitudinal": "grade ~ 1", "family": "ordinal"},
    "t": {"longitudinal": "wild ~ 1", "family": "student"},
    "trials": {"longitudinal": "right ~ 1", "family": "binomial", "trials": "asked"},
}
_FOLLOW_UP, _RATE = 3.0, 0.1


def recorded_study(n, seed, slope_sd=0.0, dense=0):
    """eta = 1 + m(t), with m(t) = b0 + (TREND + b1) t. Visits are half-yearly, but ``dense`` subjects have 100."""
    rng = np.random.default_rng(seed)
    x, level, slope = rng.integers(2, size=n), rng.normal(0, 1.3, n), rng.normal(TREND, slope_sd, n)
    growth = ALPHA * slope
    inside = 1 + growth * rng.exponential(size=n) / (_RATE * np.exp(OF_X * x + ALPHA * level))
    death = np.where(inside > 0, np.log(np.abs(inside)) / growth, np.inf)
    end = np.minimum(death, _FOLLOW_UP)
    times = [
        np.linspace(0, stop, 100, endpoint=False) if i < dense else np.arange(0, stop, 0.5)
        for i, stop in enumerate(end)
    ]
    subject, t = np.repeat(np.arange(n), list(map(len, times))), np.concatenate(times)
    eta = 1 + level[subject] + slope[subject] * t
    normal, asked = eta + SIGMA * rng.standard_normal(len(t)), rng.integers(1, 9, len(t))
    grade = (eta[:, None] + rng.logistic(size=(len(t), 1)) > THRESHOLDS).sum(axis=1)
    subjects = pd.DataFrame({"id": range(n), "x": x, "end": end, "died": death <= _FOLLOW_UP})
    return (
        subjects.iloc[subject]
        .reset_index(drop=True)
        .assign(
            t=t,
            normal=normal,
            load=np.exp(np.maximum(normal, LIMIT)),
            flag=(normal < LIMIT) * 1,
            grade=pd.Categorical.from_codes(grade, GRADES, ordered=True),
            wild=eta + SIGMA * rng.standard_t(DF, len(t)),
            asked=asked,
            right=rng.binomial(asked, expit(eta)),
        )
    )
