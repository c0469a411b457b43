"""The data generator of Griesbach, Mayr and Waldmann."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from ._common import Array, check_count
from .design.catalogue import labelled
from .selection.folds import generator

_PREFIX = {"longitudinal": "long", "shared": "shared", "survival": "surv"}


@dataclass(frozen=True, eq=False)
class Simulation:
    """What :func:`simulate` returns.

    Attributes
    ----------
    data : pandas.DataFrame
        One row per visit: ``id``, ``time``, ``y``, ``event_time``, ``event``, and the covariates ``long_1``,
        ``shared_1``, ``surv_1`` and so on. In each predictor the noise columns come last.
    formulas : dict
        The formulas and column names, as keywords: ``JointBoost.from_formula(data=sim.data, **sim.formulas)``.
    params : pandas.Series
        The true values, indexed like the ``params`` of a fit.
    sigma2 : float
    random_effects : pandas.DataFrame
        The true random effects, indexed by id.
    """

    data: pd.DataFrame = field(repr=False)
    formulas: dict[str, str]
    params: pd.Series = field(repr=False)
    sigma2: float
    random_effects: pd.DataFrame = field(repr=False)


def _covariates(rng: np.random.Generator, rows: int, columns: int, correlation: float) -> Array:
    """Uniform columns of mean 0 and sd 1, tied by an autoregressive Gaussian copula."""
    if not correlation:
        return rng.uniform(-np.sqrt(3), np.sqrt(3), (rows, columns))
    normal = rng.standard_normal((rows, columns))
    for j in range(1, columns):
        normal[:, j] = correlation * normal[:, j - 1] + np.sqrt(1 - correlation**2) * normal[:, j]
    return np.sqrt(3) * (2 * ndtr(normal) - 1)


def simulate(
    n: int = 500,
    *,
    n_visits: int = 5,
    intercept: float = 2.0,
    longitudinal: Sequence[float] = (1.0, -2.0),
    survival: Sequence[float] = (-1.0, 2.0, 1.0),
    shared: Sequence[float] = (1.0, -2.0),
    time_effect: float = 2.0,
    alpha: float = 0.5,
    lambda0: float = 0.1,
    sigma2: float = 0.1,
    random_sd: float | Sequence[float] = 0.01,
    noise: int | Sequence[int] = 6,
    correlation: float = 0.0,
    random_state: Any = None,
) -> Simulation:
    """Simulate a study as in the paper. The defaults are its setting S1; ``noise=731`` gives S2.

    Each subject is seen once a year, on a random day, and time is scaled so that the study lasts 1. Follow-up
    ends at the event or the last visit. Covariates are uniform with mean 0 and sd 1.

    Parameters
    ----------
    n, n_visits : int
        The number of subjects, and of planned visits of each.
    intercept, time_effect : float
    longitudinal, survival, shared : sequence of float
        The coefficients of the informative covariates. Longitudinal covariates change between visits.
    alpha, lambda0, sigma2 : float
        The association, the constant baseline hazard and the variance of the measurement error.
    random_sd : float or pair of float
        The sd of the independent random intercept and slope.
    noise : int or triple of int
        The number of covariates without effect in each of (longitudinal, survival, shared).
    correlation : float
        Of neighbouring covariates of a predictor, on the scale of a Gaussian copula.
    random_state : int or numpy.random.Generator, optional

    Returns
    -------
    Simulation

    Examples
    --------
    >>> from jmboost import JointBoost, simulate
    >>> sim = simulate(300, random_state=1)
    >>> fit = JointBoost.from_formula(data=sim.data, **sim.formulas).fit_ml()
    >>> float((fit.params - sim.params)["shared"].abs().max()) < 0.1
    True
    """
    n, n_visits, rng = check_count("n", n, 1), check_count("n_visits", n_visits, 2), generator(random_state)
    if np.shape(noise) not in ((), (3,)) or np.shape(random_sd) not in ((), (2,)):
        raise ValueError("noise must be one count or three, and random_sd one number or two.")
    if not (lambda0 > 0 and sigma2 >= 0 and np.min(random_sd) >= 0 and abs(correlation) < 1):
        raise ValueError("lambda0 must be positive, sigma2 and random_sd at least 0, and correlation within (-1, 1).")
    extra = [np.zeros(check_count("noise", count)) for count in np.broadcast_to(noise, 3).tolist()]
    beta = {
        "longitudinal": np.append(longitudinal, extra[0]),
        "shared": np.append(shared, extra[2]),
        "survival": np.append(survival, extra[1]),
    }

    days = 365 * np.arange(n_visits) + rng.integers(1, 366, (n, n_visits))
    times = (days - days[:, :1]) / (365 * n_visits)
    x = {
        part: _covariates(rng, n * n_visits if part == "longitudinal" else n, len(b), correlation)
        for part, b in beta.items()
    }
    effects = rng.standard_normal((n, 2)) * random_sd
    level, slope = x["shared"] @ beta["shared"] + effects[:, 0], time_effect + effects[:, 1]
    y = intercept + x["longitudinal"] @ beta["longitudinal"] + (level[:, None] + slope[:, None] * times).ravel()
    y += np.sqrt(sigma2) * rng.standard_normal(len(y))

    # Invert H(t) = rate (exp(g t) - 1) / g. A falling hazard may never reach the draw: then there is no event.
    steady_time = rng.exponential(size=n) / (lambda0 * np.exp(x["survival"] @ beta["survival"] + alpha * level))
    growth = alpha * slope
    with np.errstate(divide="ignore", invalid="ignore"):
        drawn = np.where(growth == 0, steady_time, np.log1p(growth * steady_time) / growth)
    event = drawn <= times[:, -1]
    end = np.where(event, drawn, times[:, -1])

    rows = np.flatnonzero(times <= end[:, None])
    subject = rows // n_visits
    names = {part: [f"{_PREFIX[part]}_{j + 1}" for j in range(len(b))] for part, b in beta.items()}
    core = {
        "id": subject + 1,
        "time": times.ravel()[rows],
        "y": y[rows],
        "event_time": end[subject],
        "event": event[subject].astype(int),
    }
    blocks = [pd.DataFrame(x[part][rows if part == "longitudinal" else subject], columns=names[part]) for part in beta]
    terms = {part: f"each('{_PREFIX[part]}_*')" if names[part] else "1" for part in beta}
    formulas = {
        **terms,
        "longitudinal": f"y ~ {terms['longitudinal']}",
        **{role: role for role in ("id", "time", "event_time", "event")},
    }
    truth = {("longitudinal", "Intercept"): intercept}
    for part in beta:
        truth.update({(part, name): value for name, value in zip(names[part], beta[part], strict=True)})
        truth.update({("shared", "time"): time_effect} if part == "shared" else {})
    truth.update({("association", "value"): alpha, ("baseline", "log_rate"): np.log(lambda0)})
    return Simulation(
        pd.concat([pd.DataFrame(core), *blocks], axis=1),
        formulas,
        pd.Series(list(truth.values()), labelled(list(truth)), dtype=float, name="truth"),
        sigma2,
        pd.DataFrame(effects, pd.RangeIndex(1, n + 1, name="id"), ["Intercept", "time"]),
    )
