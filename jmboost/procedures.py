"""What each method of ``JointBoost`` does with a design: from its options to a result."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from ._types import FloatArray
from .boosting.gradient.booster import PREDICTORS
from .design.catalogue import labelled
from .design.encoding import Design
from .fitting.boost import Boosting
from .fitting.checks.run import check_data, checked
from .fitting.estimable import check_estimable
from .fitting.ml import fit_ml
from .fitting.options import BoosterOptions, Grid, Stop, make_settings
from .fitting.rare_markers import warn_of_rare_markers
from .prediction.accuracy import Scored
from .prediction.window import Window
from .results.joint import JointResults
from .results.resampling import StabilityResults, TuningResults
from .selection.folds import Fold, balanced_folds, generator
from .selection.parallel import Workers
from .selection.stability import competing_learners, count_choices, draw_halves, error_control, selection_frequencies
from .tables.table import Table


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

    def maximise(self) -> JointResults:
        design, fit = fit_ml(self.design, workers=self.workers)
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
        halves = draw_halves(self.design.data, pairs, rng)
        warn_of_rare_markers(self.design, halves)
        shares = selection_frequencies(boosting.plain.standardised, boosting.recipe(), control.q, halves, self.workers)
        order = competing[np.argsort(-shares[competing], kind="stable")]
        frequencies = pd.Series(shares[order], labelled([catalogue.labels[j] for j in order]), name="frequency")
        return StabilityResults(frequencies, catalogue.by_part(shares >= control.cutoff - 1e-12), *control)

    def cross_validate(
        self,
        options: BoosterOptions | None,
        mstop: Stop,
        refit: bool,
        window: Window,
        folds: int,
        rng: np.random.Generator,
    ) -> pd.Series:
        """Without ``options``, each fold is fitted by maximum likelihood."""
        design = self.design
        at_risk = window.at_risk(design.table)
        outcomes = window.outcomes(design.table.take(at_risk))
        if options is None:
            check_estimable(design)
        else:
            make_settings(design, options)
        check_data(design, self.confirmed)

        of_everyone = balanced_folds(design.data.event, folds, rng)
        splits = [Fold(training, np.intersect1d(held_out, at_risk)) for training, held_out in of_everyone]
        splits = [fold for fold in splits if len(fold.held_out)]
        warn_of_rare_markers(design, [fold.training for fold in splits])
        fit = partial(_fit_fold, options=options, mstop=mstop, seed=int(rng.integers(2**63)), refit=refit)
        tasks = [(replace(self, workers=Workers()), fold, window, fit) for fold in splits]
        risk = np.concatenate(self.workers.map(_held_out_risk, tasks, "cross-validation"))
        order = np.argsort(np.concatenate([fold.held_out for fold in splits]))
        return Scored(window, outcomes, risk[order]).scores()


def _fit_fold(fold: Procedures, options: BoosterOptions | None, mstop: Stop, seed: int, refit: bool) -> JointResults:
    result = fold.maximise() if options is None else fold.boost(options, mstop, generator(seed))
    return result.refit() if refit else result


def _held_out_risk(
    whole: Procedures, fold: Fold, window: Window, fit: Callable[[Procedures], JointResults]
) -> FloatArray:
    """The risks of some subjects under a model that is fitted, and tuned, without them."""
    result = fit(replace(whole, design=whole.design.take(fold.training)))
    return window.risk(result._fit, whole.design.table.take(fold.held_out))
