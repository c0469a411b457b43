"""Validation and recalibration of one model in many new cohorts: python -m benchmarks.validation"""

import numpy as np
import pandas as pd

from jmboost import JointResults, Simulation, simulate

from .common import main, model_of, repeat, show

DEVELOPMENT, COHORT = 40_000, 500  # subjects; the first so many that the fitted model is the right one
RATE, LANDMARK, HORIZON = 0.3, 0.25, 0.75
COHORTS = ["the right model", "baseline doubled", "doubled, after `recalibrate()`"]


def study(n: int, rate: float, seed: list[int]) -> Simulation:
    effects = {"longitudinal": [0.5], "survival": [0.5], "shared": [0.5], "time_effect": 1.0, "random_sd": 0.7}
    design = {"noise": 0, "regular_visits": True, "censoring": (0.3, 1.5)}
    return simulate(n, lambda0=rate, **effects, **design, random_state=np.random.default_rng(seed))


def run(seed: int, result: JointResults) -> tuple[list[pd.DataFrame], float]:
    """The model is recalibrated in one cohort with a doubled baseline, and validated in another."""
    same, doubled, local = (study(COHORT, factor * RATE, [seed, k]).data for k, factor in enumerate((1, 2, 2), 1))
    moved = result.recalibrate(local)
    pairs = (result, same), (result, doubled), (moved, doubled)
    factor = moved.baseline_hazard(1).iloc[0] / result.baseline_hazard(1).iloc[0]
    return [model.validate(data, LANDMARK, HORIZON) for model, data in pairs], factor


def _cells(tables: list[pd.DataFrame]) -> list[str]:
    cells = [f"{np.mean([table.loc['events', 'estimate'] for table in tables]):.0f}"]
    for name in ("ratio", "slope"):
        estimate, lower, upper = np.array([table.loc[name] for table in tables]).T
        cells += [f"{estimate.mean():.3f}", f"{np.mean((lower <= 1) & (upper >= 1)):.1%}"]
    return cells


def calibration(runs: int) -> None:
    result = model_of(study(DEVELOPMENT, RATE, [0, 0])).fit_ml(progress=False)
    tables, factors = zip(*repeat(run, runs, result), strict=True)
    header = ["new cohort", "events", "mean ratio", "its limits cover 1", "mean slope", "its limits cover 1"]
    show(header, ([name, *_cells([of_run[k] for of_run in tables])] for k, name in enumerate(COHORTS)))
    print(f"\nThe factor of recalibrate(): mean {np.mean(factors):.3f}, standard deviation {np.std(factors):.3f}")


if __name__ == "__main__":
    main(__doc__, {"calibration": calibration}, runs=300)
