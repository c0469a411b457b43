"""The results of tuning and of stability selection."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import pandas as pd

from .._types import FloatArray
from ..reporting.plots.selection import plot_stability, plot_tuning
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
