"""Selection among many markers: python -m benchmarks.wide

The section `lasso` needs scikit-survival.
"""

import resource
import time
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import mannwhitneyu

from jmboost import JointBoost, simulate

from .common import main, repeat, show

TRUE = {0: 0.5, 11: -0.5, 22: 0.4, 33: -0.4, 44: 0.3}  # the associations, by the number of the marker
RUNS = 40
MODULES = 5
LANDMARK, HORIZON = 1 / 3, 0.6  # nobody is censored before the horizon


def study(
    seed: int,
    subjects: int = 500,
    markers: int = 50,
    true: Mapping[int, float] = TRUE,
    correlation: float = 0.5,
    missing: float = 0.0,
) -> dict[str, Any]:
    """The arguments of `from_formula`. Marker k is in module k mod 5, and correlates only with that module."""
    module, alpha = np.arange(markers) % MODULES, np.zeros(markers)
    alpha[list(true)] = list(true.values())
    sim = simulate(
        subjects,
        n_visits=7,
        regular_visits=True,
        censoring=(0.6, 1.2),
        alpha=alpha,
        marker_correlation=correlation * np.equal.outer(module, module) + (1 - correlation) * np.eye(markers),
        random_sd=(1, 0.5**0.5),
        random_correlation=0.15 / 0.5**0.5,
        sigma2=0.49,
        lambda0=0.6,
        survival=[0.5],
        longitudinal=[],
        shared=[],
        noise=0,
        intercept=0,
        time_effect=0,
        random_state=seed,
    )
    if missing:
        names = [name(k) for k in range(markers)]
        is_lost = np.random.default_rng([seed, 1]).random((len(sim.data), markers)) < missing
        sim.data[names] = sim.data[names].mask(is_lost)
    return {"data": sim.data, **sim.formulas}


def name(marker: int) -> str:
    return f"y_{marker + 1}"


def _counts(selected: list[str], true: Mapping[int, float] = TRUE) -> tuple[int, int]:
    """The true and the false markers among them."""
    found = len({name(k) for k in true}.intersection(selected))
    return found, len(selected) - found


def _select(seed: int, setting: dict[str, Any], mstop: str) -> tuple[float, ...]:
    arguments = study(seed, **setting)
    start = time.process_time()
    result = JointBoost.from_formula(**arguments).fit(mstop=mstop, random_state=seed, progress=False)
    return *_counts(result.selected_markers, setting.get("true", TRUE)), time.process_time() - start


def _selection_rows(cases: dict[str, tuple[dict[str, Any], str]]) -> Iterator[tuple[str, ...]]:
    for label, (setting, mstop) in cases.items():
        found, false, seconds = np.mean(repeat(_select, RUNS, setting, mstop), axis=0)
        yield label, f"{found:.2f}", f"{false:.2f}", f"{seconds:.1f} s"


def probing() -> None:
    cases = {
        "500 subjects, 50 markers": {},
        "No true marker": {"true": {}},
        "30% of the values missing": {"missing": 0.3},
        "Markers correlated at 0.8": {"correlation": 0.8},
    }
    show(["probing", "true of 5", "false", "time"], _selection_rows({k: (v, "probing") for k, v in cases.items()}))


def default() -> None:
    show(
        ["the default `fit()`", "true of 5", "false", "time"], _selection_rows({"500 subjects, 50 markers": ({}, "cv")})
    )


def proteomics() -> None:
    cases = {"1,000 subjects, 2,000 markers": ({"subjects": 1000, "markers": 2000}, "probing")}
    show(["probing", "true of 5", "false", "time"], _selection_rows(cases))
    print(f"\nA worker needed at most {max(repeat(_peak_gigabytes, 8)):.1f} GB.")


def _peak_gigabytes(_: int) -> float:
    """Of this worker since it started, the simulation included. Linux counts in kilobytes."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9


def _refitted(seed: int) -> list[float]:
    result = JointBoost.from_formula(**study(seed)).fit(mstop="probing", random_state=seed, progress=False)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        associations = result.refit().params["association"]
    return [associations.get(f"value[{name(k)}]", np.nan) for k in TRUE]


def refit() -> None:
    estimates = np.array(repeat(_refitted, RUNS))
    means, shares = np.nanmean(estimates, axis=0), np.isfinite(estimates).mean(axis=0)
    rows = zip(TRUE.values(), shares, means, strict=True)
    show(
        ["true association", "selected", "mean of `refit()` where selected", "error"],
        ([truth, f"{share:.0%}", f"{mean:.3f}", f"{mean / truth - 1:+.1%}"] for truth, share, mean in rows),
    )


def _stable(seed: int, correlation: float) -> tuple[float, ...]:
    model = JointBoost.from_formula(**study(seed, correlation=correlation))
    result = model.stability_selection(q=7, pfer=1.5, pairs=10, random_state=seed, progress=False)
    return *_counts([term[len("value[") : -1] for term in result.selected["association"]]), result.pfer


def stability() -> None:
    rows = ([own, *(f"{mean:.2f}" for mean in np.mean(repeat(_stable, RUNS, own), axis=0))] for own in (0.5, 0.8))
    show(["correlation", "true of 5", "false", "stated bound"], rows)


def _last_values(arguments: dict[str, Any], until: float) -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
    """Each subject's covariate and last values up to a time, the event time and the event."""
    data = arguments["data"]
    last = data[data[arguments["time"]] <= until + 1e-9].groupby(arguments["id"]).last()
    outcome = last[arguments["event_time"]].to_numpy(), last[arguments["event"]].to_numpy(dtype=bool)
    return last.filter(regex="^(y|surv)_"), *outcome


def _lasso_cox(arguments: dict[str, Any]) -> pd.Series:
    """The coefficients, with the penalty that has the best concordance in 5-fold cross-validation."""
    from sklearn.model_selection import GridSearchCV
    from sksurv.linear_model import CoxnetSurvivalAnalysis
    from sksurv.util import Surv

    columns, end, event = _last_values(arguments, np.inf)
    outcome = Surv.from_arrays(event, end)
    penalties = CoxnetSurvivalAnalysis(l1_ratio=1, n_alphas=15, alpha_min_ratio=0.03).fit(columns, outcome).alphas_
    search = GridSearchCV(CoxnetSurvivalAnalysis(l1_ratio=1), {"alphas": [[own] for own in penalties[1:]]}, cv=5)
    return pd.Series(search.fit(columns, outcome).best_estimator_.coef_[:, 0], columns.columns)


def _compare(seed: int) -> list[tuple[float, ...]]:
    training, test = study(seed), study(RUNS + seed, subjects=2000)
    columns, end, _ = _last_values(test, LANDMARK)
    columns, is_case = columns[end > LANDMARK], end[end > LANDMARK] <= HORIZON

    lasso = _lasso_cox(training)
    risk = (columns @ lasso).to_numpy()
    lasso_auc = mannwhitneyu(risk[is_case], risk[~is_case]).statistic / (is_case.sum() * (~is_case).sum())

    result = JointBoost.from_formula(**training).fit(mstop="probing", random_state=seed, progress=False)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        auc = result.refit().accuracy(test["data"], LANDMARK, HORIZON)["auc"]
    in_lasso = [column for column in lasso.index[lasso != 0] if column.startswith("y_")]
    return [(*_counts(result.selected_markers), auc), (*_counts(in_lasso), lasso_auc)]


def lasso() -> None:
    means = np.mean(repeat(_compare, RUNS), axis=0)
    methods = "Probing and `refit()`", "Lasso Cox on the last observed values"
    rows = zip(methods, means, strict=True)
    show(
        ["method", "true of 5", "false", "held-out AUC"],
        ([method, f"{found:.2f}", f"{false:.2f}", f"{auc:.3f}"] for method, (found, false, auc) in rows),
    )


if __name__ == "__main__":
    sections = probing, refit, default, proteomics, stability, lasso
    main(__doc__, {section.__name__: section for section in sections})
