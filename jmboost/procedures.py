"""What each method of ``JointBoost`` does with a design: from its options to a result."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from ._messages import ModelWarning, warn
from .boosting.gradient.booster import PREDICTORS
from .design.catalogue import labelled
from .design.encoding import Design
from .fitting.boost import Boosting
from .fitting.checks.run import check_data, checked
from .fitting.estimable import check_estimable
from .fitting.ml import fit_ml
from .fitting.options import BoosterOptions, Grid, Stop, make_settings
from .fitting.rare_markers import warn_of_rare_markers
from .fitting.record import CovType, Fit
from .prediction.cross_validation import cross_validate
from .prediction.window import Window
from .results.joint import JointResults
from .results.selection import StabilityResults, TuningResults
from .selection.folds import generator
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
        """The scores of each window. Without ``options`` the folds are fitted by maximum likelihood."""
        check = partial(self._check_model, options)
        fit_fold = partial(_fit_fold, self.confirmed, options, mstop, refit)
        return cross_validate(self.design, windows, folds, check, fit_fold, rng, self.workers)

    def _check_model(self, options: BoosterOptions | None) -> None:
        if options is None:
            check_estimable(self.design)
        else:
            make_settings(self.design, options)
        check_data(self.design, self.confirmed)


def _fit_fold(
    confirmed: tuple[str, ...], options: BoosterOptions | None, mstop: Stop, refit: bool, seed: int, training: Design
) -> Fit:
    fold = Procedures(training, confirmed, Workers())
    result = fold.maximise() if options is None else fold.boost(options, mstop, generator(seed))
    return (result.refit(progress=False) if refit else result)._fit


def _warn_of_weak_bound(control: ErrorControl, selected: int) -> None:
    """An empty selection claims nothing, so it needs no bound."""
    if 0 < selected <= control.pfer * (1 + 1e-12):
        warn(
            f"Stability selection picks {selected} term{'s' * (selected > 1)}, but its bound on the expected number "
            f"of false ones is {control.pfer:.3g}, so it does not rule out that all are false. Lower q from "
            f"{control.q}, raise the cutoff from {control.cutoff:.3g}, or give a pfer below {selected}.",
            ModelWarning,
        )
