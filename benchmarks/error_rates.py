"""The error rates of select(), at fdr=0.1: python -m benchmarks.error_rates

The section `genes` needs SurvSet. The section `permuted` needs HELP's subjects as a CSV file, named in the
environment variable HELP_SUBJECTS, with the covariates x_*, `days` and `linked`.
"""

import os
import resource
import time
import warnings
from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jmboost import JointBoost, simulate

from . import wide
from .common import main, repeat, show

Study = tuple[dict[str, Any], pd.Series]  # the arguments of from_formula, and the true effects that are not 0
BINS = [0, 0.02, 0.1, 0.3, 0.5, 0.7, 0.9, 0.98, 1]


def markers(seed: int, **setting: Any) -> Study:
    effects = {("association", f"value[{wide.name(k)}]"): alpha for k, alpha in setting.get("true", wide.TRUE).items()}
    return wide.study(seed, **setting), pd.Series(effects | {("survival", "surv_1"): 0.5})


def no_true_term(seed: int) -> Study:
    """50 markers and 20 covariates of the hazard."""
    arguments, rng = wide.study(seed, true={}), np.random.default_rng([seed, 2])
    noise = pd.DataFrame(rng.standard_normal((500, 20)), np.arange(1, 501)).add_prefix("x_")
    return arguments | {"data": arguments["data"].join(noise, on="id"), "survival": 'each("x_*")'}, pd.Series([])


def paper(seed: int, noise: int) -> Study:
    sim = simulate(500, noise=noise, random_sd=1, random_state=seed)
    truth = sim.params[sim.params != 0].drop(["Intercept", "time", "value", "log_rate"], level="term")
    return {"data": sim.data, **sim.formulas}, truth


def _without_a_marker(columns: pd.DataFrame, rng: np.random.Generator, **options: Any) -> dict[str, Any]:
    """`columns` has the covariates x_*, `end` and `event`. The marker is made up, and is not in the hazard."""
    ids = np.repeat(np.arange(len(columns)), 2)
    visits = pd.DataFrame(
        {"id": ids, "t": 0.0, "y": rng.standard_normal(len(ids)) + rng.standard_normal(len(ids))[ids]}
    )
    formulas = {"longitudinal": "y ~ 1", "survival": 'each("x_*")', "re_formula": "1", "association": None}
    roles = {"id": "id", "time": "t", "event_time": "end", "event": "event", "time_effect": False}
    return {"data": visits, "survival_data": columns.assign(id=ids[::2]), **formulas, **roles, **options}


def _planted(
    values: np.ndarray, effects: list[float], rng: np.random.Generator, rate: float, shape: float = 1.0
) -> Study:
    """A Weibull hazard with effects per sd. At the end of follow-up the cumulative baseline is `rate`."""
    values = (values - values.mean(axis=0)) / values.std(axis=0)
    true, effects = (
        rng.choice(values.shape[1], len(effects), replace=False),
        effects * rng.choice([-1, 1], len(effects)),
    )
    times = (rng.exponential(size=len(values)) / rate / np.exp(values[:, true] @ effects)) ** (1 / shape)
    columns = pd.DataFrame(values).add_prefix("x_").assign(end=np.minimum(times, 1), event=times < 1)
    return _without_a_marker(columns, rng), pd.Series(
        dict(zip((("survival", f"x_{j}") for j in true), effects, strict=True))
    )


@cache
def _genes() -> np.ndarray:
    from SurvSet.data import SurvLoader

    values = SurvLoader().load_dataset("DBCD")["df"].filter(like="num_").to_numpy()[:, :1000]
    return (values - values.mean(axis=0)) / values.std(axis=0)


def real_genes(seed: int, skewed: bool, effects: int = 5, rate: float = 1.5) -> Study:
    return _planted(np.exp(_genes()) if skewed else _genes(), [0.5] * effects, np.random.default_rng(seed), rate)


def normal_columns(seed: int, subjects: int, columns: int, effects: list[float], shape: float = 1.0) -> Study:
    """Neighbours correlate at 0.5."""
    rng = np.random.default_rng(seed)
    values = rng.standard_normal((columns, subjects))
    for j in range(1, columns):
        values[j] = 0.5 * values[j - 1] + 0.75**0.5 * values[j]
    return _planted(values.T, effects, rng, 1.0, shape)


def permuted_help(seed: int) -> Study:
    rng, subjects = np.random.default_rng(seed), pd.read_csv(os.environ["HELP_SUBJECTS"]).dropna().query("days > 0")
    outcome = subjects[["days", "linked"]].to_numpy()[rng.permutation(len(subjects))]
    columns = subjects.filter(like="x_").assign(end=outcome[:, 0], event=outcome[:, 1])
    return _without_a_marker(columns, rng, baseline="spline"), pd.Series([])


class Run(NamedTuple):
    counts: dict[str, float]
    calibration: np.ndarray  # (3, bins): the terms, the sum of their probabilities, the true ones


def _run(seed: int, study: Callable[[int], Study]) -> Run:
    """With true markers, the true terms and the right sets that are counted are theirs."""
    arguments, truth = study(seed)
    start = time.process_time()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = JointBoost.from_formula(**arguments).select(fdr=0.1, random_state=seed, progress=False)
    seconds, table, sets = time.process_time() - start, found.table, list(found.sets["terms"])
    counted = truth.loc[["association"]] if any(part == "association" for part, _ in truth.index) else truth
    selected, is_true = table.index[table["selected"]], table.index.isin(list(truth.index))
    limits = found.conf_int()
    covered = [
        limits.loc[term, 0] <= truth.get(term, 0.0) <= limits.loc[term, 1] for term in selected if term in limits.index
    ]
    false = sum(term not in truth.index for term in selected)
    counts = {
        "true": sum(term in counted.index for term in selected),
        "false": false,
        "rate": false / max(len(selected), 1),
        "covered": sum(covered),
        "limits": len(covered),
        "right": sum(any(term in counted.index for term in terms) for terms in sets),
        "wrong": sum(not any(term in truth.index for term in terms) for terms in sets),
        "seconds": seconds,
        "gigabytes": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9,
        "doubted": any("select()" in str(warning.message) for warning in caught),
    }
    probability, bins = table["probability"].to_numpy(), np.digitize(table["probability"], BINS[1:-1])
    return Run(
        counts, np.array([np.bincount(bins, weights, len(BINS) - 1) for weights in (None, probability, is_true)])
    )


def _report(studies: dict[str, Callable[[int], Study]], runs: int) -> None:
    calibration = []

    def row(label: str, study: Callable[[int], Study]) -> list[str]:
        results = repeat(_run, runs, study)
        calibration.extend(result.calibration for result in results)
        counts = pd.DataFrame([result.counts for result in results])
        mean = counts.mean()
        return [
            label,
            f"{mean['true']:.2f}",
            f"{mean['false']:.2f}",
            f"{mean['rate']:.3f} ({counts['rate'].sem():.3f})",
            f"{mean['covered'] / mean['limits']:.0%}" if mean["true"] else "",
            f"{mean['right']:.2f}, {mean['wrong']:.2f}",
            f"{mean['doubted']:.0%}",
            f"{mean['seconds']:.1f} s, {counts['gigabytes'].max():.1f} GB",
        ]

    header = [f"{runs} runs", "true", "false", "rate (error)", "limits cover", "sets: right, wrong", "warned", "cost"]
    show(header, (row(*study) for study in studies.items()))
    terms, expected, true = np.sum(calibration, axis=0)
    rows = zip(BINS, BINS[1:], terms, expected / np.maximum(terms, 1), true / np.maximum(terms, 1), strict=False)
    show(
        ["probability", "terms", "mean probability", "share that is true"],
        (
            [f"{low} to {high}", f"{count:,.0f}", f"{mean:.4f}", f"{share:.4f}"]
            for low, high, count, mean, share in rows
        ),
    )


def fifty_markers(runs: int) -> None:
    studies = {
        "no true term": no_true_term,
        "5 of 50 markers, correlation 0.5": markers,
        "correlation 0.8": partial(markers, correlation=0.8),
        "correlation 0.8, 3,000 subjects": partial(markers, correlation=0.8, subjects=3000),
    }
    _report(studies, runs)


def papers_settings(runs: int) -> None:
    _report({"S1": partial(paper, noise=6), "S2": partial(paper, noise=731)}, runs)


def genes(runs: int) -> None:
    studies = {
        "DBCD as published": partial(real_genes, skewed=False),
        "DBCD skewed": partial(real_genes, skewed=True),
    }
    _report(studies, runs)
    studies = {
        "DBCD as published, fewer events": partial(real_genes, skewed=False, rate=0.5),
        "DBCD skewed, no true term": partial(real_genes, skewed=True, effects=0),
    }
    _report(studies, runs // 3)


def permuted(runs: int) -> None:
    if "HELP_SUBJECTS" in os.environ:
        _report({"HELP, outcomes permuted": permuted_help}, runs)


def large(runs: int) -> None:
    studies = {
        "20,000 covariates": partial(normal_columns, subjects=500, columns=20_000, effects=[0.5] * 5),
        "1,000 subjects, 2,000 markers": partial(markers, subjects=1000, markers=2000),
    }
    _report(studies, runs // 3)


def against_the_assumptions(runs: int) -> None:
    studies = {
        "30 weak effects": partial(normal_columns, subjects=500, columns=300, effects=[0.15] * 30),
        "a wrong baseline": partial(normal_columns, subjects=500, columns=300, effects=[0.4] * 5, shape=2.5),
    }
    _report(studies, runs // 3)


if __name__ == "__main__":
    sections = fifty_markers, papers_settings, genes, permuted, large, against_the_assumptions
    main(__doc__, {section.__name__: section for section in sections}, runs=60)
