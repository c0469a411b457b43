"""Detection limits, ordinal levels, t errors and trials: python -m benchmarks.recorded"""

import warnings
from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

from jmboost import JointBoost, JointResults, ModelWarning
from tests.support.recorded import ALPHA, COLUMNS, DF, MARKERS, SIGMA, THRESHOLDS, TREND, recorded_study

from .common import main, repeat, seconds, show

SUBJECTS, DENSE = 300, 3
HALF_THE_LIMIT = {"longitudinal": "np.log(load / (1 + flag)) ~ 1"}
FITS = {"limits": MARKERS["limits"], "half the limit": HALF_THE_LIMIT} | MARKERS
COMMON = {"value": ALPHA, "t": TREND}
OWN = {
    "limits": {"sd(residual)": SIGMA},
    "half the limit": {"sd(residual)": SIGMA},
    "ordinal": {"moderate/severe": THRESHOLDS[-1]},
    "t": {"scale(residual)": SIGMA, "df": DF},
    "trials": {},
}
NAMES = {"value": "association", "t": "trend", "moderate/severe": "last threshold"}


def _fit(data: pd.DataFrame, marker: dict[str, str], re_formula: str) -> JointResults:
    with warnings.catch_warnings(action="ignore", category=ModelWarning):
        return JointBoost.from_formula(survival="x", data=data, re_formula=re_formula, **marker, **COLUMNS).fit_ml()


def _one_study(seed: int, name: str) -> np.ndarray:
    """The estimates and their limits, (parameters, 3); NaN for a failed fit."""
    result, wanted = _fit(recorded_study(SUBJECTS, seed, dense=DENSE), FITS[name], "1"), list(COMMON | OWN[name])
    if not result.converged:
        return np.full((len(wanted), 3), np.nan)
    coefficients = pd.concat([result.params, result.conf_int()], axis=1).droplevel(0)
    variances = result.variance_components().drop(columns="bse")
    return np.array([(variances if term in variances.index else coefficients).loc[term] for term in wanted])


def _coverage_rows(runs: int) -> Iterator[list[object]]:
    for name in FITS:
        fits = np.array(repeat(_one_study, runs, name))
        has_failed = np.isnan(fits).any(axis=(1, 2))
        for j, (term, truth) in enumerate((COMMON | OWN[name]).items()):
            estimate, lower, upper = fits[~has_failed, j].T
            errors, covered = estimate / truth - 1, (lower <= truth) & (truth <= upper)
            bias = f"{errors.mean():+.1%} ({errors.std() / np.sqrt(len(errors)):.1%})"
            first = ["", ""] if j else [name, has_failed.sum()]
            yield [*first, NAMES.get(term, term), f"{truth:g}", bias, f"{covered.mean():.1%}"]


def coverage(runs: int) -> None:
    show(["marker", "failed", "quantity", "truth", "bias (its standard error)", "covered"], _coverage_rows(runs))
    censored = np.mean([recorded_study(SUBJECTS, seed, dense=DENSE)["flag"].mean() for seed in range(runs)])
    print(f"\n{censored:.0%} of the values lie below the limit.")


def speed() -> None:
    data = recorded_study(500, 0, slope_sd=0.5)
    fits = {name: partial(_fit, data, marker, "t") for name, marker in MARKERS.items()}
    rows = ([name, fit().converged, f"{seconds(fit, 3):.2f} s"] for name, fit in fits.items())
    show(["marker", "converged", "table to standard errors"], rows)


if __name__ == "__main__":
    main(__doc__, {"coverage": coverage, "speed": speed}, runs=200)
