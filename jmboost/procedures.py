"""What each method of ``JointBoost`` does with a design: from its options to a result."""

from __future__ import annotations

import threading
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from ._messages import ModelWarning, listing, warn
from ._types import FloatArray, IndexArray
from .boosting.gradient.booster import PREDICTORS
from .design.catalogue import labelled
from .design.encoding import Design
from .fitting.boost import Boosting
from .fitting.checks.run import check_data, checked
from .fitting.estimable import check_estimable
from .fitting.ml import fit_ml
from .fitting.options import BoosterOptions, Grid, Stop, make_settings
from .fitting.rare_markers import warn_of_rare_markers
from .fitting.record import CovType
from .prediction.accuracy import Scored, percentiles
from .prediction.sample import Sample
from .prediction.window import Window
from .results.joint import JointResults
from .results.resampling import StabilityResults, TuningResults
from .selection.folds import Fold, balanced_folds, generator
from .selection.parallel import Workers
from .selection.stability import (
    ErrorControl,
    competing_learners,
    count_choices,
    draw_halves,
    error_control,
    selection_frequencies,
)
from .tables.table import Table

_RECORDING = threading.RLock()  # the filters of warnings belong to the process, so its threads record them in turn


@dataclass(frozen=True)
class Procedures:
    """``confirmed`` names the arguments that the user gave on purpose, and of which the checks do not warn."""

    design: Design
    confirmed: tuple[str, ...]
    workers: Workers

    def _boosting(self, options: BoosterOptions) -> Boosting:
        return Boosting(self.design, make_settings(self.design, options), self.workers)

    def _result(self, boosting: Boosting, mstop: Stop, rng: np.random.Generator | None, chosen_by: str) -> JointResults:
        fit, effects = boosting.fit(mstop, rng, chosen_by)
        return JointResults(checked(self.design, fit, self.confirmed), self.design, effects)

    def boost(self, options: BoosterOptions, mstop: Stop, rng: np.random.Generator) -> JointResults:
        return self._result(self._boosting(options), mstop, rng, "")

    def maximise(self, cov_type: CovType | None = None) -> JointResults:
        design, fit = fit_ml(self.design, workers=self.workers, cov_type=cov_type)
        return JointResults(checked(design, fit, self.confirmed), design)

    def tune(
        self, options: BoosterOptions, grid: Grid | None, folds: int, validation: Table | None, rng: np.random.Generator
    ) -> TuningResults:
        boosting = self._boosting(options)
        tuned = boosting.tune(grid, folds, validation, rng)
        is_triple = len(tuned.axes) > 1
        stops = pd.MultiIndex.from_product(tuned.axes, names=PREDICTORS if is_triple else ["mstop"])
        table = stops.to_frame(index=False).assign(loglike=tuned.values.ravel())
        chosen_by = "cross-validation" if validation is None else "validation"
        fit = partial(self._result, boosting, tuned.best, None, chosen_by)
        best = tuned.best if is_triple else tuned.best[0]
        return TuningResults(best, table, fit, tuned.by_fold.reshape(-1, len(table)))

    def select_stably(
        self,
        options: BoosterOptions,
        q: int | None,
        cutoff: float | None,
        pfer: float | None,
        pairs: int,
        rng: np.random.Generator,
    ) -> StabilityResults:
        boosting, catalogue = self._boosting(options), self.design.encoding.catalogue
        competing = np.flatnonzero(competing_learners(self.design.data, boosting.learners))
        control = error_control(q, cutoff, pfer, count_choices(self.design.data, boosting.learners), len(competing))
        check_data(self.design, self.confirmed)
        halves = draw_halves(self.design.data, pairs, rng)
        warn_of_rare_markers(self.design, halves)
        shares = selection_frequencies(boosting.plain.standardised, boosting.recipe(), control.q, halves, self.workers)
        order = competing[np.argsort(-shares[competing], kind="stable")]
        frequencies = pd.Series(shares[order], labelled([catalogue.labels[j] for j in order]), name="frequency")
        is_selected = shares >= control.cutoff - 1e-12
        _warn_of_weak_bound(control, int(is_selected.sum()))
        return StabilityResults(frequencies, catalogue.by_part(is_selected), *control)

    def cross_validate(
        self,
        options: BoosterOptions | None,
        mstop: Stop,
        refit: bool,
        windows: Sequence[Window],
        folds: int,
        rng: np.random.Generator,
    ) -> list[pd.Series]:
        """The scores of each window. Each fold is fitted once, and without ``options`` by maximum likelihood."""
        design = self.design
        at_risk = [window.at_risk(design.table) for window in windows]
        outcomes = [window.outcomes(design.table.take(own)) for window, own in zip(windows, at_risk, strict=True)]
        if options is None:
            check_estimable(design)
        else:
            make_settings(design, options)
        check_data(design, self.confirmed)

        splits = dict(enumerate(balanced_folds(design.data.event, folds, rng, design.data.cluster), 1))
        splits = {k: fold for k, fold in splits.items() if np.isin(fold.held_out, np.concatenate(at_risk)).any()}
        warn_of_rare_markers(design, [fold.training for fold in splits.values()])
        fit = partial(_fit_fold, options=options, mstop=mstop, seed=int(rng.integers(2**63)), refit=refit)
        questions = list(zip(windows, at_risk, strict=True))
        tasks = [(replace(self, workers=Workers()), k, fold, questions, fit) for k, fold in splits.items()]
        held_out = dict(zip(splits, self.workers.map(_held_out_risks, tasks, "cross-validation"), strict=True))
        _warn_of_folds(held_out, folds)

        risks, ranks = np.empty((2, len(windows), design.data.n))
        for k, fold in splits.items():
            risks[:, fold.held_out], ranks[:, fold.held_out] = held_out[k].risks, held_out[k].percentiles
        return [
            _scores_over_folds(Scored(window, outcome, risk[subjects]), rank[subjects])
            for window, outcome, risk, rank, subjects in zip(windows, outcomes, risks, ranks, at_risk, strict=True)
        ]


def _warn_of_weak_bound(control: ErrorControl, selected: int) -> None:
    """An empty selection claims nothing, so it needs no bound."""
    if 0 < selected <= control.pfer * (1 + 1e-12):
        warn(
            f"Stability selection picks {selected} term{'s' * (selected > 1)}, but its bound on the expected number "
            f"of false ones is {control.pfer:.3g}, so it does not rule out that all are false. Lower q from "
            f"{control.q}, raise the cutoff from {control.cutoff:.3g}, or give a pfer below {selected}.",
            ModelWarning,
        )


class _HeldOut(NamedTuple):
    risks: FloatArray  # (windows, held-out subjects); NaN for those who are not at risk
    percentiles: FloatArray  # of these risks, among those that the fold's fit gives to all subjects at risk
    warnings: list[tuple[str, type[Warning]]]


def _fit_fold(fold: Procedures, options: BoosterOptions | None, mstop: Stop, seed: int, refit: bool) -> JointResults:
    result = fold.maximise() if options is None else fold.boost(options, mstop, generator(seed))
    return result.refit(progress=False) if refit else result


def _held_out_risks(
    whole: Procedures,
    number: int,
    fold: Fold,
    questions: Sequence[tuple[Window, IndexArray]],
    fit: Callable[[Procedures], JointResults],
) -> _HeldOut:
    """The risks of some subjects under a model that is fitted, and tuned, without them.

    A question is a window and all subjects at risk in it. Warnings are returned, as a worker's do not reach the user.
    """
    risks, ranks = np.full((2, len(questions), whole.design.data.n), np.nan)
    with _RECORDING, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        try:
            result = fit(replace(whole, design=whole.design.take(fold.training)))
        except ValueError as error:
            raise ValueError(f"In fold {number} of the cross-validation: {error}") from error
        for risk, rank, (window, at_risk) in zip(risks, ranks, questions, strict=True):
            table = whole.design.table.take(at_risk)
            risk[at_risk] = window.risk(result._fit, table)
            rank[at_risk] = percentiles(risk[at_risk], Sample.of(table).weight)
    distinct = dict.fromkeys((str(own.message), own.category) for own in caught)
    return _HeldOut(risks[:, fold.held_out], ranks[:, fold.held_out], list(distinct))


def _warn_of_folds(held_out: Mapping[int, _HeldOut], folds: int) -> None:
    """Each distinct warning once, with the numbers of the folds that gave it."""
    for message, category in dict.fromkeys(warning for own in held_out.values() for warning in own.warnings):
        numbers = [k for k, own in held_out.items() if (message, category) in own.warnings]
        where = " and ".join(f"fold {k}" for k in numbers) if len(numbers) < 3 else f"the folds {listing(numbers)}"
        kind = category if issubclass(category, UserWarning) else UserWarning
        warn(f"Cross-validation, {where} of {folds}: {message}", kind)


def _scores_over_folds(scored: Scored, ranks: FloatArray) -> pd.Series:
    """The AUC compares percentiles, and not the risks of different fits.

    A fold with more events leaves fewer to its fit and gets lower risks, which would bias the AUC downwards.
    """
    scored.warn_if_few(has_limits=False)
    return pd.Series({"auc": replace(scored, risk=ranks).auc.value, "brier": scored.brier.value})
