"""Illness that is seen only at visits, and death: python -m benchmarks.intervals"""

import warnings

import numpy as np
import pandas as pd

from jmboost import JointBoost, ModelWarning
from tests.support.histories import Event
from tests.support.intervals import illness_death

from .common import main, repeat, show

SUBJECTS = 400
EVENTS = {
    "well -> ill": Event("well", "ill", 0.25, 1.0, 0.8, shape=1.3),
    "well -> dead": Event("well", "dead", 0.15, 1.0, 0.8, shape=1.3),
    "ill -> dead": Event("ill", "dead", 0.2, 1.0, 0.8, shape=1.3),
}
TRUTH = {
    (f"{part}[{name}]", term): value
    for name, event in EVENTS.items()
    for part, term, value in [
        ("survival", "x", event.effect),
        ("association", "value", event.alpha),
        ("baseline", "log_shape", event.shape),
    ]
}
NAMES = [f"{part.partition('[')[2][:-1]}: {term.removeprefix('log_')}" for part, term in TRUTH]


def _estimates(arguments: dict) -> np.ndarray:
    """The estimates and their limits, (3, parameters), with the shapes themselves; NaN for a failed fit."""
    result = JointBoost.from_formula(**arguments).fit_ml()
    if not result.converged:
        return np.full((3, len(TRUTH)), np.nan)
    table = pd.concat([result.params, result.conf_int()], axis=1).loc[list(TRUTH)].to_numpy().T
    return np.where([term == "log_shape" for _, term in TRUTH], np.exp(table), table)


def _one_study(seed: int) -> tuple[np.ndarray, np.ndarray, bool]:
    """The fit of the intervals, that of their midpoints, and whether the first warned."""
    study = illness_death(SUBJECTS, seed, events=EVENTS)
    rows = study.rows.eval("middle = (last_well + diagnosed) / 2")
    midpoints = {"survival_data": rows, "event_time": {"ill": "middle", "dead": "end"}}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ModelWarning)
        of_intervals, has_warned = _estimates(study.arguments), bool(caught)
        return of_intervals, _estimates(study.arguments | midpoints), has_warned


def _with_true_onsets(seed: int) -> np.ndarray:
    study = illness_death(SUBJECTS, seed, events=EVENTS)
    rows = study.rows.assign(ill=study.rows["onset"].notna())
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ModelWarning)
        return _estimates(study.arguments | {"survival_data": rows, "event_time": {"ill": "onset", "dead": "end"}})


def _columns(fits: np.ndarray) -> list[list[str]]:
    """The bias, its standard error and the coverage."""
    truth = np.array(list(TRUTH.values()))
    estimates, lower, upper = fits[~np.isnan(fits).any(axis=(1, 2))].transpose(1, 0, 2)
    errors, covered = estimates / truth - 1, (lower <= truth) & (truth <= upper)
    columns = errors.mean(axis=0), errors.std(axis=0) / np.sqrt(len(errors)), covered.mean(axis=0)
    return [[f"{value:.1%}" for value in column] for column in columns]


def coverage(runs: int) -> None:
    intervals, midpoints, warned = map(np.array, zip(*repeat(_one_study, runs), strict=True))
    header = ["", "truth", "bias", "its standard error", "coverage", "bias of the midpoint", "its coverage"]
    show(header, zip(NAMES, TRUTH.values(), *_columns(intervals), *_columns(midpoints)[::2], strict=True))
    print(f"\n{np.isnan(intervals).any(axis=(1, 2)).sum()} of {runs} fits failed, and {warned.sum()} warned.")


def exact(runs: int) -> None:
    """The same studies, had every onset been seen."""
    columns = _columns(np.array(repeat(_with_true_onsets, runs)))
    show(["", "bias", "its standard error", "coverage"], zip(NAMES, *columns, strict=True))


if __name__ == "__main__":
    main(__doc__, {"coverage": coverage, "exact": exact}, runs=200)
