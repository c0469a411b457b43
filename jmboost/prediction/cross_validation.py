"""Cross-validated scores: each subject's risk comes from a model that was fitted, and tuned, without it."""

from __future__ import annotations

import threading
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._messages import listing, warn
from .._types import FloatArray, IndexArray
from ..design.encoding import Design
from ..fitting.rare_markers import warn_of_rare_markers
from ..fitting.record import Fit
from ..selection.folds import Fold, balanced_folds
from ..selection.parallel import Workers
from .accuracy import Scored, percentiles
from .sample import WeightedSample
from .window import Window

_RECORDING = threading.RLock()  # the filters of warnings belong to the process, so its threads record them in turn


def cross_validate(
    design: Design,
    windows: Sequence[Window],
    folds: int,
    check: Callable[[], None],
    fit_fold: Callable[[int, Design], Fit],
    rng: np.random.Generator,
    workers: Workers,
) -> list[pd.Series]:
    """The scores of each window.

    ``check`` refuses a model that cannot be fitted to all subjects. ``fit_fold`` takes a seed and the training
    subjects of a fold, and is called once for all windows.
    """
    at_risk = [window.at_risk(design.table) for window in windows]
    outcomes = [window.outcomes(design.table.take(subjects)) for window, subjects in zip(windows, at_risk, strict=True)]
    check()

    splits = dict(enumerate(balanced_folds(design.data.event, folds, rng, design.data.cluster), 1))
    splits = {k: fold for k, fold in splits.items() if np.isin(fold.held_out, np.concatenate(at_risk)).any()}
    warn_of_rare_markers(design, [fold.training for fold in splits.values()])
    seeded = partial(fit_fold, int(rng.integers(2**63)))
    tasks = [(design, k, fold, list(zip(windows, at_risk, strict=True)), seeded) for k, fold in splits.items()]
    held_out = dict(zip(splits, workers.map(_held_out_risks, tasks, "cross-validation"), strict=True))
    _warn_of_folds(held_out, folds)

    risks, ranks = np.empty((2, len(windows), design.data.n))
    for k, fold in splits.items():
        risks[:, fold.held_out], ranks[:, fold.held_out] = held_out[k].risks, held_out[k].percentiles
    return [
        _scores_over_folds(Scored(window, outcome, risk[subjects]), rank[subjects])
        for window, outcome, risk, rank, subjects in zip(windows, outcomes, risks, ranks, at_risk, strict=True)
    ]


class _HeldOut(NamedTuple):
    risks: FloatArray  # (windows, held-out subjects); NaN for those who are not at risk
    percentiles: FloatArray  # of these risks, among those that the fold's fit gives to all subjects at risk
    warnings: list[tuple[str, type[Warning]]]


def _held_out_risks(
    design: Design,
    number: int,
    fold: Fold,
    at_risk: Sequence[tuple[Window, IndexArray]],
    fit_fold: Callable[[Design], Fit],
) -> _HeldOut:
    """The risks of some subjects under a model that is fitted, and tuned, without them.

    ``at_risk`` pairs each window with its subjects. Warnings are returned, as a worker's do not reach the user.
    """
    risks, ranks = np.full((2, len(at_risk), design.data.n), np.nan)
    with _RECORDING, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        try:
            fit = fit_fold(design.take(fold.training))
        except ValueError as error:
            raise ValueError(f"In fold {number} of the cross-validation: {error}") from error
        for risk, rank, (window, subjects) in zip(risks, ranks, at_risk, strict=True):
            table = design.table.take(subjects)
            risk[subjects] = window.risk(fit, table)
            rank[subjects] = percentiles(risk[subjects], WeightedSample.of(table).weight)
    distinct = dict.fromkeys((str(warning.message), warning.category) for warning in caught)
    return _HeldOut(risks[:, fold.held_out], ranks[:, fold.held_out], list(distinct))


def _warn_of_folds(held_out: Mapping[int, _HeldOut], folds: int) -> None:
    """Each distinct warning once, with the numbers of the folds that gave it."""
    for message, category in dict.fromkeys(warning for fold in held_out.values() for warning in fold.warnings):
        numbers = [k for k, fold in held_out.items() if (message, category) in fold.warnings]
        where = " and ".join(f"fold {k}" for k in numbers) if len(numbers) < 3 else f"the folds {listing(numbers)}"
        kind = category if issubclass(category, UserWarning) else UserWarning
        warn(f"Cross-validation, {where} of {folds}: {message}", kind)


def _scores_over_folds(scored: Scored, ranks: FloatArray) -> pd.Series:
    """The AUC compares percentiles, and not the risks of different fits.

    A fold with more events leaves fewer to its fit and gets lower risks, which would bias the AUC downwards.
    """
    scored.warn_if_few(has_limits=False)
    return pd.Series({"auc": replace(scored, risk=ranks).auc.value, "brier": scored.brier.value})
