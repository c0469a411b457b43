"""The simulation study of Griesbach, Mayr and Waldmann: python -m benchmarks.paper"""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from jmboost import simulate

from .common import main, model_of, repeat, show

RUNS = 100
SETTINGS = {"S1": (6, range(60, 301, 30)), "S2": (731, range(25, 176, 25))}
PARTS = ("longitudinal", "survival", "shared")
# Tables 1 and 2 of the paper: the truth, then the mean and sd in S1 and in S2.
PUBLISHED = {
    "Intercept": (2, (2.006, 0.012), (2.007, 0.017)),
    "long_1": (1, (0.996, 0.009), (0.994, 0.010)),
    "long_2": (-2, (-1.997, 0.008), (-1.995, 0.010)),
    "surv_1": (-1, (-0.916, 0.090), (-0.701, 0.092)),
    "surv_2": (2, (1.822, 0.105), (1.492, 0.084)),
    "surv_3": (1, (0.906, 0.087), (0.693, 0.080)),
    "shared_1": (1, (1.000, 0.007), (0.986, 0.016)),
    "shared_2": (-2, (-1.999, 0.007), (-1.983, 0.020)),
    "time": (2, (1.980, 0.029), (1.972, 0.045)),
    "alpha": (0.5, (0.469, 0.038), (0.412, 0.033)),
    "lambda0": (0.1, (0.133, 0.025), (0.217, 0.030)),
    "sigma2": (0.1, (0.093, 0.003), (0.090, 0.006)),
}
# Its table 3 and its text: false-positive rates and mean stopping iterations.
PUBLISHED_RATES = {"S1": (0.012, 0.598, 0.990), "S2": (0.013, 0.035, 0.022)}
PUBLISHED_STOPS = {"S1": (150.6, 260.7, 176.1), "S2": (148.5, 157.75, 145.5)}


def one_run(seed: int, setting: str) -> dict[str, Any]:
    noise, grid = SETTINGS[setting]
    rng = np.random.default_rng(seed)
    sim, test = (simulate(n, noise=noise, random_state=rng) for n in (500, 1000))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The best stop")
        tuning = model_of(sim).tune(
            method="gradient", grid=[grid] * 3, validation=test.data, start="zero", progress=False
        )
    result = tuning.fit()
    params = result.params
    out = {**params.droplevel(0), "alpha": result.alpha, "sigma2": result.sigma2, "lambda0": np.exp(params.iloc[-1])}
    out = {name: out[name] for name in PUBLISHED}
    for part, stop in zip(PARTS, result.mstop, strict=True):
        truth = sim.params[part].drop(["Intercept", "time"], errors="ignore")
        picked = params[part][truth.index] != 0
        out |= {f"tp {part}": picked[truth != 0].mean(), f"fp {part}": picked[truth == 0].mean(), f"stop {part}": stop}
    return out


def study() -> None:
    runs = {setting: pd.DataFrame(repeat(one_run, RUNS, setting)) for setting in SETTINGS}
    rows = []
    for name, (truth, *published) in PUBLISHED.items():
        row = [name, truth]
        for (setting, table), (mean, sd) in zip(runs.items(), published, strict=True):
            centre = table[name].mean() if setting == "S1" else table[name].median()
            ours = f"{table[name].mean():.3f} ({table[name].std():.3f})"
            row += [
                f"{mean:.3f} ({sd:.3f})",
                ours,
                *[f"{centre:.3f}"] * (setting == "S2"),
                f"{(centre - mean) / sd:+.1f}",
            ]
        rows.append(row)
    header = ["", "truth", "S1 paper", "S1 ours", "gap", "S2 paper", "S2 ours", "median", "gap"]
    show(header, rows[:9])
    show(header, rows[9:])
    show(
        ["", "predictor", "TP paper", "TP ours", "FP paper", "FP ours", "stop paper", "stop ours"],
        (
            [
                setting,
                part,
                "1.00",
                f"{means[f'tp {part}']:.2f}",
                f"{rate:.3f}",
                f"{means[f'fp {part}']:.3f}",
                stop,
                f"{means[f'stop {part}']:.1f}",
            ]
            for setting, means in ((setting, table.mean()) for setting, table in runs.items())
            for part, rate, stop in zip(PARTS, PUBLISHED_RATES[setting], PUBLISHED_STOPS[setting], strict=True)
        ),
    )


def _at_stops(seed: int, stops: tuple[int, ...]) -> tuple[float, float]:
    result = model_of(simulate(random_state=seed)).fit(method="gradient", mstop=stops, start="zero")
    return result.sigma2, result.alpha


def stops() -> None:
    """How sigma2 and alpha in S1 depend on the longitudinal stop."""
    means = {first: np.mean(repeat(_at_stops, RUNS, (first, 260, 176)), axis=0) for first in (120, 150, 180)}
    show(["longitudinal stop", "sigma2", "alpha"], ([first, *row.round(3)] for first, row in means.items()))


if __name__ == "__main__":
    main(__doc__, {"study": study, "stops": stops})
