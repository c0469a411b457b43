"""Simulate a study: the generator of Griesbach, Mayr and Waldmann, extended to several markers and to families.

    marker k:  E y_ijk = g_k^-1(intercept_k + x_l' beta_l + m_ik(t_ij))      m_ik(t) = level_ik + slope_ik t
    level_ik = x_ls' beta_ls + b_ik0                                         slope_ik = time_effect_k + b_ik1
    hazard:    h_i(t) = lambda0 exp(x_s' beta_s + sum_k alpha_k m_ik(t))

There are n subjects, V planned visits of each, and K markers.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import ndtr

from ._checks import check_choice, check_count, finite_numbers
from ._types import FloatArray, Mask, RandomState
from .design.catalogue import labelled
from .likelihood.markers import FAMILIES, FamilyName
from .likelihood.markers.families import Family
from .selection.folds import generator

_PREFIX = {"longitudinal": "long", "shared": "shared", "survival": "surv"}
_EFFECTS = ["Intercept", "time"]
_DAYS = 365
_LARGEST_LOG_MEAN = 30.0  # of a count; NumPy draws none of a mean beyond exp(43)


@dataclass(frozen=True, eq=False)
class Simulation:
    """What :func:`simulate` returns.

    Attributes
    ----------
    data : pandas.DataFrame
        One row per visit: ``id``, ``time``, the marker ``y`` or the markers ``y_1``, ``y_2`` and so on,
        ``event_time``, ``event``, and the covariates ``long_1``, ``shared_1``, ``surv_1`` and so on. In each
        predictor the noise columns come last.
    formulas : dict
        The formulas, families and column names, as keywords:
        ``JointBoost.from_formula(data=sim.data, **sim.formulas)``.
    params : pandas.Series
        The true values, indexed like the ``params`` of a fit.
    sigma2 : float, pandas.Series or None
        The true error variance or dispersion, by marker if there are several. Binomial, ordinal and Poisson
        markers have none.
    random_effects : pandas.DataFrame
        The true random effects, indexed by id. With several markers the columns are (marker, term).
    """

    data: pd.DataFrame = field(repr=False)
    formulas: dict[str, Any]
    params: pd.Series = field(repr=False)
    sigma2: float | pd.Series | None
    random_effects: pd.DataFrame = field(repr=False)


class _MarkerSettings(NamedTuple):
    """The settings that can differ between markers, each (K,)."""

    names: list[str]
    families: list[Family]
    intercept: FloatArray
    time_effect: FloatArray
    alpha: FloatArray
    dispersion: FloatArray
    parameters: list[FloatArray]  # of each family
    by_marker: bool  # whether results are labelled by marker


class _Recording(NamedTuple):
    """How the values are recorded."""

    trials: int  # of the binomial markers
    below: float | None  # the detection limits of the markers with a scale
    above: float | None


class _Draws(NamedTuple):
    """A study before the visits after the end of follow-up are removed."""

    times: FloatArray  # (n, V)
    covariates: dict[str, FloatArray]  # by predictor; (n V, p) for the longitudinal one, else (n, p)
    effects: FloatArray  # (n, K, 2)
    values: FloatArray  # (n V, K)
    end: FloatArray  # (n,)
    event: Mask  # (n,)


def simulate(
    n: int = 500,
    *,
    n_visits: int = 5,
    intercept: float | Sequence[float] = 2.0,
    longitudinal: Sequence[float] = (1.0, -2.0),
    survival: Sequence[float] = (-1.0, 2.0, 1.0),
    shared: Sequence[float] = (1.0, -2.0),
    time_effect: float | Sequence[float] = 2.0,
    alpha: float | Sequence[float] = 0.5,
    lambda0: float = 0.1,
    sigma2: float | Sequence[float] = 0.1,
    random_sd: float | Sequence[float] = 0.01,
    noise: int | Sequence[int] = 6,
    correlation: float = 0.0,
    random_state: RandomState = None,
    family: FamilyName | Sequence[FamilyName] = "gaussian",
    random_correlation: float = 0.0,
    marker_correlation: ArrayLike = 0.0,
    regular_visits: bool = False,
    censoring: tuple[float, float] | None = None,
    df: float = 4.0,
    thresholds: Sequence[float] = (0.0, 2.0, 4.0),
    trials: int = 1,
    limits: tuple[float | None, float | None] = (None, None),
) -> Simulation:
    """Simulate a study. The defaults are the paper's setting S1; ``noise=731`` gives S2.

    Each subject is seen once a year, on a random day, and time is scaled so that the study lasts 1. Follow-up
    ends at the event or the last visit. Covariates are uniform with mean 0 and sd 1.

    A sequence for ``alpha``, ``intercept``, ``time_effect``, ``sigma2`` or ``family`` gives a marker for each of
    its entries. All markers have the same visits, covariates and coefficients of those covariates.

    Parameters
    ----------
    n, n_visits : int
        The number of subjects, and of planned visits of each.
    intercept, time_effect : float or sequence of float
        On the scale of the marker's linear predictor.
    longitudinal, survival, shared : sequence of float
        The coefficients of the informative covariates. Longitudinal covariates change between visits.
    alpha : float or sequence of float
        The association of each marker's current value.
    lambda0 : float
        The constant baseline hazard.
    sigma2 : float or sequence of float
        The variance of a normal marker's measurement error. For a negative binomial marker of mean mu, it is the
        dispersion in the variance mu + sigma2 mu^2. For t errors it is the square of their scale. The other
        families have none.
    random_sd : float or pair of float
        The sd of the random intercept and slope.
    noise : int or triple of int
        The number of covariates without effect in each of (longitudinal, survival, shared).
    correlation : float
        Of neighbouring covariates of a predictor, on the scale of a Gaussian copula.
    random_state : int or numpy.random.Generator, optional
    family : {"gaussian", "student", "binomial", "ordinal", "poisson", "negativebinomial"} or a sequence of them
    random_correlation : float
        Of a marker's random intercept and slope.
    marker_correlation : float or matrix
        Of the random effects of different markers: one number for all pairs, or a correlation matrix R. The
        covariance of all random effects is the Kronecker product of R and the covariance of one marker's.
    regular_visits : bool
        See all subjects at the same equal steps from time 0 to time 1.
    censoring : pair of float, optional
        End follow-up at a time that is uniform between these two, instead of at the last visit.
    df : float
        The degrees of freedom of t errors.
    thresholds : sequence of float
        Those of an ordinal marker, rising from 0. Its levels are 0, 1, 2 and so on.
    trials : int
        The number of trials behind each binomial value.
    limits : pair of float or None
        The lower and the upper detection limit of the normal and t markers. A value beyond one is recorded as that
        limit, and ``formulas`` has ``below`` or ``above``.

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

    A normal marker that raises the hazard, and a binary one that does not:

    >>> sim = simulate(100, alpha=[0.5, 0], family=["gaussian", "binomial"], random_sd=1, random_state=1)
    >>> sim.params["association"].to_dict()
    {'value[y_1]': 0.5, 'value[y_2]': 0.0}
    """
    n = check_count("n", n, 1)
    n_visits = check_count("n_visits", n_visits, 2)
    rng = generator(random_state)
    shape = df, finite_numbers(thresholds, "thresholds")
    markers = _markers(family, *shape, intercept=intercept, time_effect=time_effect, alpha=alpha, sigma2=sigma2)
    recording = _recording(markers.families, trials, limits)
    beta = _coefficients(longitudinal, survival, shared, noise)
    between = _root_between(marker_correlation, len(markers.names))
    within = _root_within(random_sd, random_correlation)
    if not (lambda0 > 0 and abs(correlation) < 1):
        raise ValueError("lambda0 must be positive, and correlation within (-1, 1).")

    times = np.tile(np.linspace(0, 1, n_visits), (n, 1)) if regular_visits else _yearly_visits(rng, n, n_visits)
    rows = {"longitudinal": n * n_visits, "shared": n, "survival": n}
    covariates = {part: _covariates(rng, rows[part], len(beta[part]), correlation) for part in beta}
    predictor = {part: covariates[part] @ beta[part] for part in beta}
    # B U W' for a standard normal U (K, 2) has the covariance B B' (x) W W'.
    effects = np.tensordot(between, rng.standard_normal((n, len(between), 2)), (1, 1)).swapaxes(0, 1) @ within.T

    level = predictor["shared"][:, None] + effects[..., 0]
    slope = markers.time_effect + effects[..., 1]
    trajectories = (level[:, None] + slope[:, None] * times[..., None]).reshape(n * n_visits, -1)
    eta = markers.intercept + predictor["longitudinal"][:, None] + trajectories
    values = _marker_values(rng, markers, recording, eta)

    first_hazard = lambda0 * np.exp(predictor["survival"] + level @ markers.alpha)
    event_time = _event_times(rng, first_hazard, growth=slope @ markers.alpha)
    last = times[:, -1] if censoring is None else _censoring_times(rng, n, censoring)
    event = event_time <= last

    draws = _Draws(times, covariates, effects, values, np.where(event, event_time, last), event)
    return _labelled_study(draws, markers, recording, beta, lambda0)


def _markers(
    family: str | Sequence[str], df: float, thresholds: FloatArray, **numbers: float | Sequence[float]
) -> _MarkerSettings:
    """Spread the settings that were given once over all markers."""
    lengths = {
        name: len(np.atleast_1d(given)) for name, given in {"family": family, **numbers}.items() if np.ndim(given)
    }
    if len(set(lengths.values())) > 1 or 0 in lengths.values():
        found = ", ".join(f"{name} has {length}" for name, length in lengths.items())
        raise ValueError(f"Sequences need one entry for each marker, but {found}.")
    count = max(lengths.values(), default=1)
    family_names = np.broadcast_to(np.array(family, dtype=object), count)
    for name in family_names:
        check_choice("family", name, list(FAMILIES))
    spread = {
        name: np.broadcast_to(finite_numbers(given, name, 0 if name == "sigma2" else -np.inf), count)
        for name, given in numbers.items()
    }
    pairs = zip(family_names, spread["sigma2"], strict=True)
    drawn = [FAMILIES[name].simulated(sigma2, df, thresholds) for name, sigma2 in pairs]
    names = [f"y_{k + 1}" for k in range(count)] if lengths else ["y"]
    return _MarkerSettings(
        names=names,
        families=[family for family, _ in drawn],
        intercept=spread["intercept"],
        time_effect=spread["time_effect"],
        alpha=spread["alpha"],
        dispersion=spread["sigma2"],
        parameters=[parameters for _, parameters in drawn],
        by_marker=bool(lengths),
    )


def _recording(families: list[Family], trials: int, limits: tuple[float | None, float | None]) -> _Recording:
    if np.array(limits, dtype=object).shape != (2,):
        raise ValueError(f"limits must be the lower and the upper detection limit, as in (1.5, None); got {limits!r}.")
    below, above = (None if limit is None else finite_numbers(limit, "limits").item() for limit in limits)
    if below is not None and above is not None and below >= above:
        raise ValueError(f"The lower of the limits must come first; got {limits!r}.")
    if (below, above) != (None, None) and not any(family.has_scale for family in families):
        raise ValueError("limits needs a marker of the family 'gaussian' or 'student'.")
    if check_count("trials", trials, 1) > 1 and not any(family.has_trials for family in families):
        raise ValueError("trials needs a marker of the family 'binomial'.")
    return _Recording(int(trials), below, above)


def _coefficients(
    longitudinal: Sequence[float], survival: Sequence[float], shared: Sequence[float], noise: int | Sequence[int]
) -> dict[str, FloatArray]:
    """Each predictor's coefficients, with a 0 for each noise column."""
    if np.shape(noise) not in ((), (3,)):
        raise ValueError("noise must be one count or three.")
    zeros = [np.zeros(check_count("noise", count)) for count in np.broadcast_to(noise, 3).tolist()]
    return {
        "longitudinal": np.append(longitudinal, zeros[0]),
        "shared": np.append(shared, zeros[2]),
        "survival": np.append(survival, zeros[1]),
    }


def _root_within(random_sd: float | Sequence[float], correlation: float) -> FloatArray:
    """The Cholesky factor of the covariance of one marker's random intercept and slope, (2, 2)."""
    if np.shape(random_sd) not in ((), (2,)):
        raise ValueError("random_sd must be one number or two.")
    if not abs(correlation) <= 1:
        raise ValueError(f"random_correlation must lie between -1 and 1, not {correlation!r}.")
    deviations = finite_numbers(random_sd, "random_sd", 0)
    return deviations[:, None] * np.array([[1.0, 0.0], [correlation, np.sqrt(1 - correlation**2)]])


def _root_between(correlation: ArrayLike, count: int) -> FloatArray:
    """The Cholesky factor of the correlations between the markers, (K, K)."""
    matrix = np.asarray(correlation, dtype=float)
    if matrix.ndim == 0:
        if count == 1 and matrix != 0:
            raise ValueError("marker_correlation needs several markers. Give a sequence for alpha.")
        matrix = np.where(np.eye(count, dtype=bool), 1.0, matrix)
    if matrix.shape != (count, count) or not (np.allclose(matrix, matrix.T) and np.allclose(matrix.diagonal(), 1)):
        raise ValueError(f"marker_correlation must be one number or a correlation matrix of the {count} markers.")
    try:
        return np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        raise ValueError("marker_correlation is not positive definite: no markers can correlate like that.") from None


def _yearly_visits(rng: np.random.Generator, n: int, n_visits: int) -> FloatArray:
    """A random day in each year, counted from the first visit, (n, V)."""
    days = _DAYS * np.arange(n_visits) + rng.integers(1, _DAYS + 1, (n, n_visits))
    return (days - days[:, :1]) / (_DAYS * n_visits)


def _covariates(rng: np.random.Generator, rows: int, columns: int, correlation: float) -> FloatArray:
    """Uniform columns of mean 0 and sd 1, tied by an autoregressive Gaussian copula."""
    if not correlation:
        return rng.uniform(-np.sqrt(3), np.sqrt(3), (rows, columns))
    normal = rng.standard_normal((rows, columns))
    for j in range(1, columns):
        normal[:, j] = correlation * normal[:, j - 1] + np.sqrt(1 - correlation**2) * normal[:, j]
    return np.sqrt(3) * (2 * ndtr(normal) - 1)


def _marker_values(
    rng: np.random.Generator, markers: _MarkerSettings, recording: _Recording, eta: FloatArray
) -> FloatArray:
    """Values for the linear predictors ``eta``, (n V, K)."""
    columns, trials = [], None if recording.trials == 1 else np.full(len(eta), float(recording.trials))
    for k, (name, family) in enumerate(zip(markers.names, markers.families, strict=True)):
        if family.is_count and family.mean(eta[:, k]).max() > np.exp(_LARGEST_LOG_MEAN):
            raise ValueError(f"The mean count of {name} is too large to draw. Use smaller coefficients.")
        values = family.draw(eta[:, k], markers.parameters[k], rng, trials)
        is_limited = family.has_scale and (recording.below, recording.above) != (None, None)
        columns.append(np.clip(values, recording.below, recording.above) if is_limited else values)
    return np.column_stack(columns)


def _event_times(rng: np.random.Generator, first_hazard: FloatArray, growth: FloatArray) -> FloatArray:
    """Solve H(t) = first_hazard (exp(growth t) - 1) / growth = E for a standard exponential E.

    A falling hazard may never add up to E. The time is then infinite.
    """
    invariant_time = rng.exponential(size=len(growth)) / first_hazard
    with np.errstate(divide="ignore", invalid="ignore"):
        times = np.where(growth == 0, invariant_time, np.log1p(growth * invariant_time) / growth)
    return np.where(np.isnan(times), np.inf, times)


def _censoring_times(rng: np.random.Generator, n: int, censoring: tuple[float, float]) -> FloatArray:
    limits = finite_numbers(censoring, "censoring", 0)
    if len(limits) != 2 or limits[0] > limits[1] or limits[1] == 0:
        raise ValueError(f"censoring must be the earliest and the latest end of follow-up; got {censoring!r}.")
    return rng.uniform(limits[0], limits[1], n)


def _labelled_study(
    draws: _Draws, markers: _MarkerSettings, recording: _Recording, beta: dict[str, FloatArray], lambda0: float
) -> Simulation:
    columns = {part: [f"{_PREFIX[part]}_{j + 1}" for j in range(len(coefs))] for part, coefs in beta.items()}
    ids = pd.RangeIndex(1, len(draws.end) + 1, name="id")
    effects = pd.DataFrame(draws.effects.reshape(len(ids), -1), ids)
    sigma2 = pd.Series(markers.dispersion, pd.Index(markers.names, name="marker"), name="sigma2")
    sigma2 = sigma2[[family.has_dispersion for family in markers.families]]
    if markers.by_marker:
        effects.columns = pd.MultiIndex.from_product([markers.names, _EFFECTS], names=["marker", "term"])
    else:
        effects.columns = pd.Index(_EFFECTS)
        sigma2 = sigma2.item() if len(sigma2) else None
    return Simulation(
        data=_visit_table(draws, markers, columns),
        formulas=_formulas(markers, recording, columns),
        params=_true_params(markers, columns, beta, lambda0),
        sigma2=sigma2,
        random_effects=effects,
    )


def _visit_table(draws: _Draws, markers: _MarkerSettings, columns: dict[str, list[str]]) -> pd.DataFrame:
    """A row for each visit up to the end of follow-up."""
    rows = np.flatnonzero(draws.times <= draws.end[:, None])
    subject = rows // draws.times.shape[1]
    blocks = [
        pd.DataFrame({"id": subject + 1, "time": draws.times.ravel()[rows]}),
        pd.DataFrame(draws.values[rows], columns=markers.names),
        pd.DataFrame({"event_time": draws.end[subject], "event": draws.event[subject].astype(int)}),
    ]
    for part, values in draws.covariates.items():
        blocks.append(pd.DataFrame(values[rows if part == "longitudinal" else subject], columns=columns[part]))
    return pd.concat(blocks, axis=1)


def _formulas(markers: _MarkerSettings, recording: _Recording, columns: dict[str, list[str]]) -> dict[str, Any]:
    """The keywords of ``from_formula`` for the true model, with the noise columns."""
    formulas: dict[str, Any] = {part: f"each('{_PREFIX[part]}_*')" if names else "1" for part, names in columns.items()}
    left_side = "each('y_*')" if markers.by_marker else "y"
    formulas["longitudinal"] = f"{left_side} ~ {formulas['longitudinal']}"
    formulas |= {role: role for role in ("id", "time", "event_time", "event")}
    for name, family in zip(markers.names, markers.families, strict=True):
        for argument, value in _marker_arguments(name, family, recording).items():
            formulas[argument] = formulas.get(argument, {}) | {name: value} if markers.by_marker else value
    return formulas


def _marker_arguments(name: str, family: Family, recording: _Recording) -> dict[str, Any]:
    """The keywords of ``from_formula`` for one marker, where they are not the defaults."""
    arguments: dict[str, Any] = {} if family.is_normal else {"family": family.name}
    if family.has_trials and recording.trials > 1:
        arguments["trials"] = recording.trials
    for argument, comparison, limit in (("below", "<=", recording.below), ("above", ">=", recording.above)):
        if family.has_scale and limit is not None:
            arguments[argument] = f"{name} {comparison} {limit!r}"
    return arguments


def _true_params(
    markers: _MarkerSettings, columns: dict[str, list[str]], beta: dict[str, FloatArray], lambda0: float
) -> pd.Series:
    def coefficients(part: str, suffix: str = "") -> dict[tuple[str, str], float]:
        return {(part + suffix, name): value for name, value in zip(columns[part], beta[part], strict=True)}

    truth: dict[tuple[str, str], float] = {}
    suffixes = [f"[{name}]" if markers.by_marker else "" for name in markers.names]
    for suffix, intercept, time_effect in zip(suffixes, markers.intercept, markers.time_effect, strict=True):
        truth[f"longitudinal{suffix}", "Intercept"] = intercept
        truth |= coefficients("longitudinal", suffix) | coefficients("shared", suffix)
        truth[f"shared{suffix}", "time"] = time_effect
    truth |= coefficients("survival")
    truth |= {("association", f"value{suffix}"): alpha for suffix, alpha in zip(suffixes, markers.alpha, strict=True)}
    truth["baseline", "log_rate"] = np.log(lambda0)
    for suffix, family, parameters in zip(suffixes, markers.families, markers.parameters, strict=True):
        thresholds = zip(family.threshold_names, family.thresholds(parameters), strict=True)
        truth |= {(f"thresholds{suffix}", name): value for name, value in thresholds}
    return pd.Series(list(truth.values()), labelled(list(truth)), dtype=float, name="truth")
