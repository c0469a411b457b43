"""Simulated studies with the features of real ones: early events, a strong association, sparse columns."""

import numpy as np
import pandas as pd
from scipy.stats import norm

from jmboost import JointBoost

WEEK = 7 / 365
ROLES = {"id": "id", "time": "t", "event_time": "end", "event": "event"}


def cohort(seed, n=300, alpha=0.5, rate=0.1, first_week=0.0, noise=0.5, visits=6, effect=0.5, centres=0):
    """The marker is b0 + b1 t, and log h = log(rate + first_week in the first week) + effect x + alpha marker.

    The cumulative hazard has a closed form, and is inverted exactly. Within each of the `centres`, x, the random
    effects and the chance behind the event time all correlate at 0.3, which leaves each subject's model as it is.
    """
    rng = np.random.default_rng(seed)
    x, level, slope = rng.normal(size=n), rng.normal(size=n), rng.normal(0.3, 0.3, n)
    exponential = rng.exponential(size=n)
    if centres:
        own = np.array([x, level, (slope - 0.3) / 0.3, norm.isf(np.exp(-exponential))])
        x, level, slope, chance = (
            np.sqrt(0.7) * own + np.sqrt(0.3) * rng.normal(size=(4, centres))[:, np.arange(n) % centres]
        )
        slope, exponential = 0.3 + 0.3 * slope, -norm.logsf(chance)
    growth = np.where(alpha, alpha * slope, 1e-9)
    needed = exponential / np.exp(effect * x + alpha * level)  # of the integral of rate exp(growth t)
    in_week = np.expm1(growth * WEEK) / growth
    is_early = needed < (rate + first_week) * in_week
    integral = np.where(is_early, needed / (rate + first_week), (needed - first_week * in_week) / rate)
    when = np.log(np.maximum(1 + growth * integral, 1e-300)) / growth
    end = np.minimum(when, rng.uniform(2, 4, n))
    times = np.column_stack([np.zeros(n), np.sort(rng.uniform(0, 4, (n, visits - 1)))])
    subject, visit = np.nonzero(times <= end[:, None])
    t = times[subject, visit]
    y = level[subject] + slope[subject] * t + noise * rng.normal(size=len(t))
    subjects = pd.DataFrame({"x": x, "end": end, "event": when == end})
    return pd.DataFrame({"id": subject, "t": t, "y": y}).join(subjects, on="id")


def cohort_model(table, survival="x", longitudinal="y ~ 1", **options):
    return JointBoost.from_formula(longitudinal, survival, data=table, **ROLES, **options)


def flags(rng, n, count, carriers):
    """Columns flag0, flag1, ... that are 1 for a few subjects, by id."""
    return pd.DataFrame({f"flag{j}": (rng.permutation(n) < carriers).astype(int) for j in range(count)})


def idle_terms_model(seed, carriers=3):
    """About 35 events, and no effect of 25 normal columns, 25 rare flags and 5 factors with 20 skewed levels."""
    rng, shares = np.random.default_rng([seed, 1]), 1 / np.arange(1, 21) ** 1.5
    columns = flags(rng, 300, 25, carriers).join(pd.DataFrame(rng.normal(size=(300, 25))).add_prefix("normal"))
    columns = columns.assign(
        **{f"site{j}": rng.choice(list("abcdefghijklmnopqrst"), 300, p=shares / shares.sum()) for j in range(5)}
    )
    table = cohort(seed, alpha=0, rate=0.042, effect=0, visits=3).join(columns, on="id")
    return cohort_model(table, " + ".join(columns), re_formula="1")


def unassociated_model(seed):
    """Half of 30 candidates act on a marker that has no association."""
    columns = pd.DataFrame(np.random.default_rng([seed, 1]).normal(size=(300, 30))).add_prefix("z")
    table = cohort(seed, alpha=0, rate=0.2).join(columns, on="id")
    table["y"] += 0.3 * table[columns.columns[:15]].sum(axis=1)
    return cohort_model(table, candidates="each('z*')")
