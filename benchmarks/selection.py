"""How well terms are selected, allocated and smoothed: python -m benchmarks.selection"""

from collections import Counter
from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from jmboost import JointBoost, Simulation, simulate
from tests.support.truth import COLUMNS, draw

from .common import main, model_of, repeat, show

RUNS = 100
SDS = (0.01, 1.0)
# In the paper's longitudinal step the time effect would always be picked first.
FAIRNESS = [
    *product(["marginal"], ["longitudinal", "shared", "survival"]),
    *product(["gradient"], ["shared", "survival"]),
]
SETTINGS: dict[str, dict[str, Any]] = {
    "S1": {"noise": 6},
    "S2": {"noise": 731},
    "hard": {
        "noise": 100,
        "correlation": 0.7,
        "longitudinal": (0.03, -0.06),
        "survival": (-0.2, 0.4, 0.2),
        "shared": (0.15, -0.3),
        "lambda0": 0.3,
    },
}


def _true_and_false(sim: Simulation, selected: dict[str, list[str]]) -> tuple[float, int]:
    """The share of the seven true covariates that was found, and the number of false terms."""
    found = [sim.params[part, term] != 0 for part, terms in selected.items() for term in terms if term != "time"]
    return sum(found) / 7, len(found) - sum(found)


def _probing_run(seed: int, setting: str, sd: float, method: str) -> list[float]:
    sim = simulate(**SETTINGS[setting], random_sd=sd, random_state=seed)
    result = model_of(sim).fit(method=method, mstop="probing", random_state=seed, progress=False).refit()
    labels = [("survival", "surv_1"), ("survival", "surv_2"), ("survival", "surv_3"), ("association", "value")]
    errors = [result.params.get(label, 0.0) / sim.params[label] - 1 for label in labels]
    return [*_true_and_false(sim, result.selected), *errors]


def _probing_rows() -> Iterator[list[object]]:
    for method, setting, sd in [*product(["marginal"], SETTINGS, SDS), *product(["gradient"], ["S1", "S2"], SDS)]:
        true, false, *errors = np.mean(repeat(_probing_run, RUNS, setting, sd, method), axis=0)
        yield [method, setting, sd, f"{true:.1%}", f"{false:.2f}", *(f"{error:+.1%}" for error in errors)]


def probing() -> None:
    show(
        ["method", "setting", "random sd", "true found", "false terms", "surv_1", "surv_2", "surv_3", "alpha"],
        _probing_rows(),
    )


def _stability_run(seed: int, setting: str, sd: float) -> list[float]:
    sim = simulate(**SETTINGS[setting], random_sd=sd, random_state=seed)
    found = model_of(sim).stability_selection(q=10, cutoff=0.9, pairs=20, random_state=seed, progress=False)
    return [*_true_and_false(sim, found.selected), found.pfer]


def _stability_rows() -> Iterator[list[object]]:
    for setting, sd in product(["S1", "S2"], SDS):
        true, false, bound = np.mean(repeat(_stability_run, RUNS // 5, setting, sd), axis=0)
        yield [setting, sd, f"{true:.1%}", f"{false:.2f}", f"{bound:.3f}"]


def stability() -> None:
    show(["setting", "random sd", "true found", "false terms", "bound"], _stability_rows())


def _allocation_run(seed: int, sd: float) -> list[float]:
    sim = simulate(longitudinal=(), noise=(0, 9, 9), random_sd=sd, random_state=seed)
    x = np.random.default_rng([seed, 1]).uniform(-np.sqrt(3), np.sqrt(3), (500, 2))[sim.data["id"] - 1]
    sim.data[["long_1", "long_2"]] = x  # subject-level here, as a candidate must be
    sim.data["y"] += x @ [1.0, -2.0]
    model = model_of(sim, longitudinal="y ~ 1", survival="1", shared="1", candidates="each('*_[0-9]*')")
    selected = model.fit(mstop="probing", random_state=seed, progress=False).selected
    truth = {
        "longitudinal": ["long_1", "long_2"],
        "shared": ["shared_1", "shared_2"],
        "survival": ["surv_1", "surv_2", "surv_3"],
    }
    chosen = {term for terms in selected.values() for term in terms}
    right = [np.isin(terms, selected[part]).mean() for part, terms in truth.items()]
    return [*right, np.dot(right, [2, 2, 3]) / 7, len(chosen.difference(["time"], *truth.values()))]


def allocation() -> None:
    shares = {sd: np.mean(repeat(_allocation_run, RUNS, sd), axis=0) for sd in SDS}
    rows = ([sd, *(f"{x:.1%}" for x in means[:-1]), f"{means[-1]:.2f}"] for sd, means in shares.items())
    show(["random sd", "longitudinal", "shared", "survival", "all", "false terms"], rows)


def _first_picks(seed: int, sd: float) -> list[tuple[str, str, str]]:
    sim = simulate(longitudinal=(), survival=(), shared=(), noise=0, lambda0=0.5, random_sd=sd, random_state=seed)
    rng, subject = np.random.default_rng([seed, 1]), sim.data["id"] - 1
    sim.data[["x", "z"]] = rng.uniform(-1, 1, (500, 2))[subject]
    sim.data["factor"] = rng.choice(list("abcdef"), 500)[subject]
    picks = []
    for method, part in FAIRNESS:
        model = model_of(sim, **{part: "y ~ " * (part == "longitudinal") + "x + factor + ps(z)"})
        selected = model.fit(method=method, mstop=1, progress=False).selected
        picks += [(method, part, term) for term in selected[part] if term != "time"]
    return picks


def _fairness_rows() -> Iterator[list[object]]:
    for sd in SDS:
        counts = Counter(pick for picks in repeat(_first_picks, 10 * RUNS, sd) for pick in picks)
        for case in FAIRNESS:
            numeric = (counts[*case, "x"] + counts[*case, "z"]) / 2
            yield [sd, *case, *(f"{counts[*case, term] / numeric:.2f}" for term in ("factor", "ps(z)"))]


def fairness() -> None:
    show(["random sd", "method", "predictor", "six-level factor", "smooth term"], _fairness_rows())


def _smooth_run(seed: int, sd: float) -> list[float]:
    def log_hazard(x: dict[str, Any], t: Any, value: Any, *_: Any) -> Any:
        return -2.2 + np.sin(np.pi * x["x2"] / 2) + 0.5 * x["x3"] + 1.5 * np.exp(-t) * x["trt"] + 0.5 * value

    data = draw(1000, seed, [log_hazard], marker=lambda x: np.sin(np.pi * x["x4"] / 2), sd=(sd, sd / 2))
    formulas = "y ~ ps(x4)", "ps(x2) + ps(x3) + trt + trt:ps(t)", "ps(x1) + t"
    model = JointBoost.from_formula(*formulas, data=data, event="status", **COLUMNS)
    result = model.fit(mstop="probing", random_state=seed, progress=False)
    chosen, refit = [term for terms in result.selected.values() for term in terms], result.refit()
    x, t = np.linspace(-1.9, 1.9, 39), np.linspace(0.1, 3.5, 35)
    out: list[float] = []
    for linear, grid, truth in (
        ("x4", x, np.sin(np.pi * x / 2)),
        ("x2", x, np.sin(np.pi * x / 2)),
        ("trt:t", t, 1.5 * np.exp(-t)),
        ("x3", x, 0.5 * x),
        ("x1", x, 0.5 * x),
    ):
        smooth = "trt:ps(t)" if ":" in linear else f"ps({linear})"
        name = next((term for term in (smooth, linear) if term in chosen), None)
        curve = (
            refit.effect(name, values=grid)["effect"]
            if name
            else pd.Series(refit.params.get(("survival", "trt"), 0.0) * (":" in linear), range(len(grid)))
        )
        out += [smooth in chosen, name == linear, np.sqrt(np.mean((curve - truth) ** 2))]
    return out


def _smooth_rows() -> Iterator[list[object]]:
    names = ["sine, longitudinal", "sine, survival", "fading hazard ratio", "linear, survival", "linear, shared"]
    for sd in SDS:
        means = np.mean(repeat(_smooth_run, RUNS, sd), axis=0).reshape(-1, 3)
        for name, (as_smooth, as_linear, error) in zip(names, means, strict=True):
            yield [sd, name, f"{as_smooth:.0%}", f"{as_linear:.0%}", f"{error:.3f}"]


def smooth() -> None:
    show(["random sd", "true effect", "smooth", "linear", "error of the curve"], _smooth_rows())


if __name__ == "__main__":
    main(
        __doc__,
        {"probing": probing, "allocation": allocation, "fairness": fairness, "smooth": smooth, "stability": stability},
    )
