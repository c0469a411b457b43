"""Covariates with gaps: filling, selection after it, pooling, and the cost of filling: python -m benchmarks.gaps"""

import tracemalloc
import warnings
from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

import jmboost
from jmboost import JointBoost, ModelWarning

from .common import main, repeat, seconds, show

ALPHA, RATE, MISSING = 0.5, 0.3, 0.2
FACTORS = ("x3", "x10", "x17", "x24")
EFFECTS = {"x1": 0.3, "x7": -0.3, "x14": 0.3, "x10[T.mid]": 0.3, "x10[T.high]": 0.6}
SMALL_EFFECTS = {"x1": 0.4, "x3": -0.4}
IMPUTATIONS = 5


def correlated(rng: np.random.Generator, n: int, p: int) -> pd.DataFrame:
    """Standard normal columns x0, x1, ..., whose neighbours correlate at 0.7."""
    x = rng.normal(size=(p, n))
    for j in range(1, p):
        x[j] = 0.7 * x[j - 1] + np.sqrt(1 - 0.7**2) * x[j]
    return pd.DataFrame(x.T).add_prefix("x")


def outcomes(rng: np.random.Generator, predictor: np.ndarray) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Two visits at entry of a marker with a random intercept, and an event at a constant hazard."""
    n = len(predictor)
    level = rng.normal(size=n)
    when = rng.exponential(size=n) / (RATE * np.exp(predictor + ALPHA * level))
    end = np.minimum(when, rng.uniform(1, 3, n))
    visits = pd.DataFrame({"id": np.arange(n).repeat(2), "t": 0.0, "y": level.repeat(2) + rng.normal(0, 0.5, 2 * n)})
    return visits, pd.DataFrame({"id": np.arange(n), "end": end, "event": when == end})


def model(visits: pd.DataFrame, outcome: pd.DataFrame, covariates: pd.DataFrame, missing: str = "drop") -> JointBoost:
    warnings.simplefilter("ignore", ModelWarning)
    roles = {"id": "id", "time": "t", "event_time": "end", "event": "event", "re_formula": "1", "time_effect": False}
    subjects = pd.concat([outcome, covariates], axis=1)
    return JointBoost.from_formula("y ~ 1", 'each("x*")', data=visits, survival_data=subjects, missing=missing, **roles)


def study(seed: int) -> JointBoost:
    """1,000 subjects with 30 columns, four of them cut into three levels. Cells are missing completely at random."""
    rng = np.random.default_rng(seed)
    x = correlated(rng, 1000, 30)
    for name in FACTORS:
        x[name] = pd.cut(x[name], [-np.inf, -0.43, 0.43, np.inf], labels=["low", "mid", "high"])
    columns = x.assign(**{f"x10[T.{level}]": x["x10"] == level for level in ("mid", "high")})
    predictor = columns[list(EFFECTS)].to_numpy(dtype=float) @ list(EFFECTS.values())
    return model(*outcomes(rng, predictor), x.mask(rng.random(x.shape) < MISSING), "impute")


def _against_truth(result: jmboost.JointResults | jmboost.PooledResults, effects: dict[str, float]) -> pd.DataFrame:
    table = result.conf_int().assign(estimate=result.params).loc[["survival", "association"]].droplevel(0)
    truth = pd.Series(effects | {"value": ALPHA}).reindex(table.index, fill_value=0.0)
    return table.assign(truth=truth, covers=(table[0] <= truth) & (truth <= table[1]))


def _show_recovery(tables: list[pd.DataFrame]) -> None:
    every, rows = pd.concat(tables), []
    for name, own in every[every["truth"] != 0].groupby(level=0, sort=False):
        errors = own["estimate"] / own["truth"] - 1
        bias = f"{errors.mean():+.1%} ({errors.sem():.1%})"
        rows.append([f"`{name}`", own["truth"].iloc[0], bias, f"{own['covers'].mean():.1%}"])
    idle = every[every["truth"] == 0]
    rows.append([f"the {idle.index.nunique()} others", 0, "", f"{idle['covers'].mean():.1%}"])
    show(["coefficient", "truth", "bias (its standard error)", "95% limits cover"], rows)


def _filled_fit(seed: int) -> pd.DataFrame:
    return _against_truth(study(seed).fit_ml(), EFFECTS)


def filling(runs: int) -> None:
    _show_recovery(repeat(_filled_fit, runs))


def _discoveries(seed: int) -> tuple[float, float]:
    selected = study(seed).select(fdr=0.1).selected
    found = {*selected["survival"], *selected.get("association", [])}
    real = {name.partition("[")[0] for name in EFFECTS}
    return len(found - real - {"value"}) / max(len(found), 1), len(found & real) / len(real)


def selection(runs: int) -> None:
    """A fifth of the runs, since each takes longer."""
    shares = pd.DataFrame(repeat(_discoveries, max(runs // 5, 2)))
    cells = [f"{mean:.1%} ({error:.1%})" for mean, error in zip(shares.mean(), shares.sem(), strict=True)]
    show(["runs", "false discovery rate", "real covariates found"], [[len(shares), *cells]])


def imputations(rng: np.random.Generator, x: pd.DataFrame, others: np.ndarray) -> Iterator[pd.DataFrame]:
    """Chained normal regressions on the other columns and on ``others``, with parameters from their posterior."""
    is_gap, values = x.isna().to_numpy(), x.fillna(0).to_numpy(copy=True)
    for cycle in range(1, 4 * IMPUTATIONS + 1):
        for j in np.flatnonzero(is_gap.any(axis=0)):
            design, known = np.column_stack([np.ones(len(x)), np.delete(values, j, 1), others]), ~is_gap[:, j]
            inverse = np.linalg.inv(design[known].T @ design[known])
            estimate = inverse @ design[known].T @ values[known, j]
            squares = ((values[known, j] - design[known] @ estimate) ** 2).sum()
            sigma = np.sqrt(squares / rng.chisquare(known.sum() - len(estimate)))
            drawn = estimate + sigma * np.linalg.cholesky(inverse) @ rng.normal(size=len(estimate))
            values[~known, j] = design[~known] @ drawn + sigma * rng.normal(size=(~known).sum())
        if cycle % 4 == 0:
            yield pd.DataFrame(values.copy(), columns=x.columns)


def _pooled_fit(seed: int) -> pd.DataFrame:
    """300 subjects with 5 columns. A cell is missing twice as often after an event."""
    rng = np.random.default_rng(seed)
    x = correlated(rng, 300, 5)
    visits, outcome = outcomes(rng, x[list(SMALL_EFFECTS)].to_numpy() @ list(SMALL_EFFECTS.values()))
    x = x.mask(rng.random(x.shape) < np.where(outcome["event"], 0.28, 0.14)[:, None])
    others = np.column_stack([outcome["event"], outcome["end"], visits.groupby("id")["y"].mean()])
    fits = [model(visits, outcome, imputed).fit_ml() for imputed in imputations(rng, x, others)]
    return _against_truth(jmboost.pool(fits), SMALL_EFFECTS)


def pooling(runs: int) -> None:
    _show_recovery(repeat(_pooled_fit, runs))


def _peak_bytes(work: partial) -> int:
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def cost() -> None:
    """from_formula() with 20% gaps against the complete table. The wide one has 40 common factors."""
    rng, rows = np.random.default_rng(0), []
    wide = rng.normal(size=(500, 40)) @ rng.normal(size=(40, 20_000)) / np.sqrt(40) + rng.normal(size=(500, 20_000))
    for x in (correlated(rng, 10_000, 100), pd.DataFrame(wide).add_prefix("x")):
        tables = outcomes(rng, np.zeros(len(x)))
        complete = partial(model, *tables, x)
        filled = partial(model, *tables, x.mask(rng.random(x.shape) < MISSING), "impute")
        times = (f"{seconds(work, repeats=1):.1f} s" for work in (complete, filled))
        rows.append([f"{len(x):,}", f"{x.shape[1]:,}", *times, f"{_peak_bytes(filled) / 1e9:.2f} GB"])
    show(["subjects", "columns", "complete", "with gaps", "peak memory with gaps"], rows)


if __name__ == "__main__":
    main(__doc__, {"filling": filling, "selection": selection, "pooling": pooling, "cost": cost}, runs=300)
