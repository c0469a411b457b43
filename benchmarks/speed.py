"""Time and memory against the project's targets: python -m benchmarks.speed"""

import resource
import statistics
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import Any

import numpy as np
import pandas as pd

from jmboost import datasets, simulate
from tests.support import literal

from .common import aids_model, main, model_of, show

AIDS_GRID = range(20, 201, 20), range(30, 301, 30), range(15, 151, 15)


def seconds(work: Callable[[], Any], repeats: int = 5) -> float:
    """The median time of some runs."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def copies_of_aids(subjects: int) -> pd.DataFrame:
    """AIDS patients drawn with replacement."""
    aids = datasets.load_aids()
    drawn = pd.DataFrame({"patient": np.random.default_rng(0).integers(1, 468, subjects), "copy": range(subjects)})
    return drawn.merge(aids).drop(columns="patient").rename(columns={"copy": "patient"})


def _target_rows() -> Iterator[tuple[str, str, str]]:
    for name, noise, mstop, target in (("S1", 6, (150, 260, 176), 0.04), ("S2", 731, (150, 158, 146), 0.10)):
        sim = simulate(noise=noise, random_state=0)
        model, arrays = model_of(sim), literal.simulated_arguments(sim.data)
        fast = seconds(lambda m=model, s=mstop: m.fit(method="gradient", mstop=s, start="zero").params, 15)
        slow = seconds(lambda a=arrays, s=mstop: literal.boost(*a, s, (0.1, 0.3, 0.1)), 1)
        yield f"Paper's booster, {name} at {mstop}", f"{fast:.3f} s", f"{target} s"
        yield "The literal transcription of the same", f"{slow:.1f} s, {slow / fast:.0f} times as long", ""

    aids, weibull, large = (
        aids_model(),
        aids_model(baseline="weibull"),
        aids_model(copies_of_aids(5000), baseline="weibull"),
    )
    wide, fitted, new = (model_of(simulate(noise=731, random_state=0)), weibull.fit_ml(), copies_of_aids(10_000))
    search = {"method": "gradient", "grid": AIDS_GRID, "step": 0.1, "start": "intercept", "progress": False}
    for name, work, target in (
        ("AIDS search, 1,000 triples, 10 folds", lambda: aids.tune(**search), 10),
        ("`fit_ml()` with standard errors, AIDS, Weibull", lambda: weibull.fit_ml().bse, 0.15),
        ("The same with 5,000 subjects", lambda: large.fit_ml().bse, 1),
        ("The default `fit()`, AIDS", lambda: aids.fit(progress=False).params, 2),
        ("S2, probing and `refit()`", lambda: wide.fit(mstop="probing", progress=False).refit().bse, 1.5),
        ("Survival at ten times, 10,000 subjects", lambda: fitted.predict_survival(new, range(7, 17), 6, draws=0), 2),
    ):
        yield name, f"{seconds(work, 3 if target > 2 else 7):.2f} s", f"{target} s"


def targets() -> None:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The best stop")  # as in the paper, it lies on the grid's edge
        show(["task", "time", "target"], _target_rows())


def _peak_gigabytes() -> float:
    """Of this process, or of its parent when that was started, if higher: so run `scale` first."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e9 if sys.platform == "darwin" else 1e9 / 1024)


def _registry(subjects: int) -> tuple[str, float, float, float]:
    sim = simulate(subjects, noise=(4, 4, 5), random_sd=1, lambda0=0.1, random_state=0)
    start = time.perf_counter()
    model = model_of(sim)
    built = time.perf_counter()
    result = model.fit_ml()
    assert result.converged and np.isfinite(result.bse).all()
    name = f"`fit_ml()`: {subjects:,} subjects, {len(sim.data):,} visits, 20 covariates"
    return name, built - start, time.perf_counter() - built, _peak_gigabytes()


def _omics(columns: int) -> tuple[str, float, float, float]:
    sim = simulate(noise=(0, columns // 2 - 3, columns // 2 - 2), random_sd=1, random_state=0)
    start = time.perf_counter()
    model = model_of(sim)
    built = time.perf_counter()
    assert model.fit(mstop="probing", progress=False).params["survival", "surv_2"] > 0
    name = f"Probing: 500 subjects, {columns:,} subject-level columns"
    return name, built - start, time.perf_counter() - built, _peak_gigabytes()


def _scale_rows() -> Iterator[tuple[str, ...]]:
    for case, size in ((_registry, 150_000), (_omics, 20_000)):
        runs = []
        for part in (size // 10, size):
            with ProcessPoolExecutor(1, get_context("spawn")) as pool:  # a new process has its own peak memory
                name, build, fit, memory = pool.submit(case, part).result()
            runs.append(np.array([build, fit, build + fit, memory]))
            yield name, f"{build:.2f} s", f"{fit:.1f} s", f"{build + fit:.1f} s", f"{memory:.2f} GB"
        yield "Ratio", *(f"{ratio:.1f}" for ratio in runs[1] / runs[0])


def scale() -> None:
    show(["task", "build", "fit", "both", "peak memory"], _scale_rows())


def two_stage_alpha(data: pd.DataFrame) -> float:
    """A mixed model, then a Cox model in which its fitted value changes from visit to visit."""
    import statsmodels.formula.api as smf  # not at the top: the processes that measure memory do without it

    # With time in months, MixedLM's default optimisers do not converge on these data.
    mixed = smf.mixedlm(
        "CD4 ~ drug + year", data.assign(year=data["obstime"] / 12), groups="patient", re_formula="year"
    ).fit()
    assert mixed.converged
    following = data.groupby("patient")["obstime"].shift(-1)
    rows = data.assign(
        fitted=mixed.fittedvalues, stop=following.fillna(data["Time"]), status=data["death"] * following.isna()
    )
    rows = rows[rows["stop"] > rows["obstime"]]
    # PHReg counts a row as at risk at its entry time; the shift keeps a subject from being there twice.
    cox = smf.phreg(
        "stop ~ fitted + gender + AZT + prevOI", rows, status="status", entry=rows["obstime"].to_numpy() + 1e-6
    ).fit()
    return float(cox.params[cox.model.exog_names.index("fitted")])


def _two_stage_rows() -> Iterator[tuple[str, ...]]:
    two_stage_alpha(datasets.load_aids())  # keeps the imports out of the times
    for name, data in (("AIDS", datasets.load_aids()), ("5,000 subjects", copies_of_aids(5000))):
        start = time.perf_counter()
        theirs = two_stage_alpha(data)
        slow = time.perf_counter() - start
        ours = aids_model(data, baseline="weibull").fit_ml().alpha
        fast = seconds(lambda d=data: aids_model(d, baseline="weibull").fit_ml().bse)
        yield name, f"{fast:.2f} s", f"{slow:.2f} s", f"{slow / fast:.1f}", f"{ours:.3f}", f"{theirs:.3f}"


def two_stage() -> None:
    show(["data", "jmboost", "MixedLM + PHReg", "ratio", "alpha, jmboost", "alpha, two stages"], _two_stage_rows())


if __name__ == "__main__":
    main(__doc__, {"scale": scale, "targets": targets, "two_stage": two_stage})
