"""Bias and coverage of maximum likelihood: python -m benchmarks.inference"""

import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd

from jmboost import JointBoost, simulate
from tests.support.truth import COLUMNS, SCENARIOS, draw

from .common import main, model_of, repeat, show

RUNS = 1000


def _paper_run(seed: int, sd: float) -> tuple[bool, float, pd.Series]:
    sim = simulate(random_sd=sd, random_state=seed)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = model_of(sim).fit_ml()
    limits = result.conf_int()
    return result.converged and not caught, result.alpha, (limits[0] < sim.params) & (sim.params < limits[1])


def _coverage_rows() -> Iterator[list[object]]:
    for sd in (1.0, 0.01):
        fine, alpha, covered = zip(*repeat(_paper_run, RUNS, sd), strict=True)
        share = pd.DataFrame(covered).mean()
        parts = [share[part].mean() for part in ("association", "longitudinal", "shared", "survival")]
        yield [
            sd,
            RUNS - sum(fine),
            f"{np.mean(alpha):.4f} ({np.mean(alpha) / 0.5 - 1:+.1%})",
            *(f"{x:.1%}" for x in parts),
        ]


def coverage() -> None:
    show(
        ["random sd", "failed", "mean alpha", "covered: alpha", "longitudinal", "shared", "survival"], _coverage_rows()
    )


def _form_run(seed: int, name: str, n: int) -> pd.DataFrame:
    log_hazards, options, truth = SCENARIOS[name]
    data = draw(n, seed, log_hazards)
    result = JointBoost.from_formula("y ~ 1", "x2 + x3", "x1 + t", data=data, **COLUMNS, **options).fit_ml()
    assert result.converged
    return pd.DataFrame({"estimate": result.params, "error": result.bse}).loc[list(truth)]


def _form_rows() -> Iterator[list[object]]:
    for name, (_, _, truth) in SCENARIOS.items():
        studies = [repeat(_form_run, RUNS * 1000 // n, name, n) for n in (1000, 5000)]
        for label, value in truth.items():
            row: list[object] = [name, ": ".join(label), value]
            for runs in studies:
                estimate, error = np.array([run.loc[label] for run in runs]).T
                row.append(f"{estimate.mean():.3f} ({estimate.std(ddof=1) / np.sqrt(len(runs)):.3f})")
                row.append(f"{np.mean(np.abs(estimate - value) < 1.96 * error):.1%}")
            yield row


def forms() -> None:
    show(["model", "parameter", "truth", "n = 1,000", "covered", "n = 5,000", "covered"], _form_rows())


if __name__ == "__main__":
    main(__doc__, {"coverage": coverage, "forms": forms})
