"""Tuning and stability selection, and their results."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from .._messages import ModelWarning, warn
from .._types import FloatArray
from ..boosting.gradient.booster import PREDICTORS
from ..design.catalogue import labelled
from ..design.encoding import Design
from ..fitting.boost import Boosting, MarginalBoosting
from ..fitting.checks.run import check_data, checked
from ..fitting.convergence import warn_of_rare_markers
from ..fitting.estimable import Selection
from ..fitting.ml import fit_ml
from ..fitting.options import Grid, Stop
from ..fitting.record import CovType
from ..reporting.plots.selection import plot_stability, plot_tuning
from ..selection.parallel import Workers
from ..selection.stability import (
    ErrorControl,
    competing_learners,
    count_choices,
    draw_halves,
    error_control,
    selection_frequencies,
)
from ..tables.table import Table
from .joint import JointResults

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from .._types import AxesLike


@dataclass(frozen=True, eq=False)
class TuningResults:
    """What :meth:`JointBoost.tune` returns.

    Attributes
    ----------
    best : int or tuple of int
        The stopping iteration with the highest held-out log-likelihood; a triple for ``method="gradient"``.
    table : pandas.DataFrame
        One row per stop: ``mstop``, or ``longitudinal``, ``survival`` and ``shared``; then ``loglike``,
        summed over all held-out subjects.
    """

    best: int | tuple[int, ...]
    table: pd.DataFrame = field(repr=False)
    _fit: Callable[[], JointResults] = field(repr=False)
    _by_fold: FloatArray = field(repr=False)  # (folds, rows of the table)

    def fit(self) -> JointResults:
        """Fit all training subjects with the best stop and the options of the search.

        Returns
        -------
        JointResults

        Examples
        --------
        >>> tuning = model.tune(folds=2, step=1)
        >>> tuning.fit().mstop == tuning.best
        True
        """
        return self._fit()

    def plot(self, *, ax: AxesLike | None = None) -> Figure:
        """Plot the held-out log-likelihood against the stopping iteration.

        For a triple, each predictor gets a panel, at the best stops of the other two.

        Parameters
        ----------
        ax : matplotlib.axes.Axes or sequence of them, optional

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> figure = model.tune(folds=2, step=1).plot()
        """
        return plot_tuning(self.table, self._by_fold, ax)


@dataclass(frozen=True, eq=False)
class StabilityResults:
    """What :meth:`JointBoost.stability_selection` returns.

    Attributes
    ----------
    frequencies : pandas.Series
        The share of the fits that selected each term, indexed by (part, term), the highest first. A candidate's
        votes in all predictors go to its most frequent one.
    selected : dict
        By part, the terms whose frequency reaches the cutoff. Unshrunk terms take no part and are not listed.
    q : int
        The number of terms per fit.
    cutoff : float
        The share of the fits that must select a term.
    pfer : float
        The bound on the expected number of false terms in ``selected``.
    """

    frequencies: pd.Series = field(repr=False)
    selected: dict[str, list[str]]
    q: int
    cutoff: float
    pfer: float
    _refit: Callable[[Workers, CovType | None], JointResults] = field(repr=False)

    @property
    def table(self) -> pd.DataFrame:
        """The columns ``frequency`` and ``selected``, indexed by (part, term)."""
        chosen = [term in self.selected[part] for part, term in self.frequencies.index]
        return self.frequencies.to_frame().assign(selected=chosen)

    def plot(self, *, ax: AxesLike | None = None) -> Figure:
        """Plot the highest frequencies and the cutoff.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> figure = model.stability_selection(q=1, cutoff=0.8, pairs=2).plot()
        """
        return plot_stability(self.frequencies, self.cutoff, ax)

    def refit(
        self, *, cov_type: CovType | None = None, n_jobs: int | None = 1, progress: bool | None = None
    ) -> JointResults:
        """Maximum likelihood with the selected terms. Its limits and p-values ignore the selection.

        Terms that took no part stay: the unshrunk ones and, with more than 20 random effects, the covariates of the
        selected markers.

        Parameters
        ----------
        cov_type, n_jobs, progress
            As for :meth:`JointBoost.fit_ml`.

        Returns
        -------
        JointResults

        Examples
        --------
        >>> model.stability_selection(q=1, cutoff=0.8, pairs=2).refit().selected["survival"]
        ['age']
        """
        return self._refit(Workers(n_jobs, progress), cov_type)


def refitted(
    design: Design, selection: Selection, confirmed: tuple[str, ...], workers: Workers, cov_type: CovType | None
) -> JointResults:
    restricted, fit = fit_ml(design, selection, workers, cov_type)
    return JointResults(checked(restricted, fit, confirmed, written=design.encoding), restricted)


def boosted_result(
    boosting: Boosting, confirmed: tuple[str, ...], mstop: Stop, rng: np.random.Generator | None, chosen_by: str = ""
) -> JointResults:
    """``confirmed`` names the arguments that the user gave on purpose, and of which the checks do not warn."""
    fit, effects = boosting.fit(mstop, rng, chosen_by)
    return JointResults(checked(boosting.design, fit, confirmed), boosting.design, effects)


def tune(
    boosting: Boosting,
    confirmed: tuple[str, ...],
    grid: Grid | None,
    folds: int,
    validation: Table | None,
    rng: np.random.Generator,
) -> TuningResults:
    tuned = boosting.tune(grid, folds, validation, rng)
    is_triple = len(tuned.axes) > 1
    stops = pd.MultiIndex.from_product(tuned.axes, names=PREDICTORS if is_triple else ["mstop"])
    table = stops.to_frame(index=False).assign(loglike=tuned.values.ravel())
    chosen_by = "cross-validation" if validation is None else "validation"
    fit = partial(boosted_result, boosting, confirmed, tuned.best, None, chosen_by)
    best = tuned.best if is_triple else tuned.best[0]
    return TuningResults(best, table, fit, tuned.by_fold.reshape(-1, len(table)))


def select_stably(
    boosting: MarginalBoosting,
    confirmed: tuple[str, ...],
    q: int | None,
    cutoff: float | None,
    pfer: float | None,
    pairs: int,
    rng: np.random.Generator,
) -> StabilityResults:
    design, catalogue = boosting.design, boosting.design.encoding.catalogue
    competing = np.flatnonzero(competing_learners(design.data, boosting.learners))
    control = error_control(q, cutoff, pfer, count_choices(design.data, boosting.learners), len(competing))
    check_data(design, confirmed)
    halves = draw_halves(design.data, pairs, rng)
    warn_of_rare_markers(design, halves)
    shares = selection_frequencies(
        design.uncorrected.standardised, boosting.recipe(), control.q, halves, boosting.workers
    )
    order = competing[np.argsort(-shares[competing], kind="stable")]
    frequencies = pd.Series(shares[order], labelled([catalogue.labels[j] for j in order]), name="frequency")
    is_selected = shares >= control.cutoff - 1e-12
    _warn_of_weak_bound(control, int(is_selected.sum()))
    took_no_part = boosting.learners.shrunk_nonzero(design.data.varies())
    took_no_part[competing] = False
    refit = partial(refitted, design, Selection(is_selected | took_no_part, boosting.settings.unshrunk), confirmed)
    return StabilityResults(frequencies, catalogue.by_part(is_selected), *control, refit)


def _warn_of_weak_bound(control: ErrorControl, selected: int) -> None:
    """An empty selection claims nothing, so it needs no bound."""
    if 0 < selected <= control.pfer * (1 + 1e-12):
        warn(
            f"Stability selection picks {selected} term{'s' * (selected > 1)}, but its bound on the expected number "
            f"of false ones is {control.pfer:.3g}, so it does not rule out that all are false. Lower q from "
            f"{control.q}, raise the cutoff from {control.cutoff:.3g}, or give a pfer below {selected}.",
            ModelWarning,
        )
