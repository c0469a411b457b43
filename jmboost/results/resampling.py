"""The results of tuning, of stability selection and of the bootstrap."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import pandas as pd

from .._checks import check_fraction
from .._types import FloatArray
from ..reporting.coefficients import with_selection_note
from ..reporting.plots.stability import plot_stability
from ..reporting.plots.tuning import plot_tuning

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from .._types import AxesLike
    from .joint import JointResults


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


@dataclass(frozen=True, eq=False)
class BootstrapResults:
    """What :meth:`JointResults.bootstrap` returns.

    Attributes
    ----------
    samples : pandas.DataFrame
        One row per resample, with the columns of ``params``.
    """

    samples: pd.DataFrame = field(repr=False)
    _variance_samples: pd.DataFrame = field(repr=False)
    _variances: pd.Series = field(repr=False)  # those of the fit itself
    _after_selection: bool = field(repr=False)  # whether every resample kept terms that had been selected before

    @property
    def bse(self) -> pd.Series:
        """The standard deviation of each parameter over the resamples."""
        return self.samples.std().rename("std err")

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Percentile intervals.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% limits.

        Returns
        -------
        pandas.DataFrame
            The columns 0 and 1 hold the lower and the upper limit.

        Examples
        --------
        >>> result.bootstrap(3).conf_int().index.equals(result.params.index)
        True
        """
        return _percentiles(self.samples, alpha)

    def variance_components(self, *, alpha: float = 0.05) -> pd.DataFrame:
        """The fit's standard deviations and correlations, with their spread over the resamples.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% limits.

        Returns
        -------
        pandas.DataFrame
            As from :meth:`JointResults.variance_components`, also for a boosted fit and at the boundary.

        Examples
        --------
        >>> result.bootstrap(3).variance_components().columns.tolist()
        ['estimate', 'bse', 'lower', 'upper']
        """
        limits = _percentiles(self._variance_samples, alpha)
        columns = {
            "estimate": self._variances,
            "bse": self._variance_samples.std(),
            "lower": limits[0],
            "upper": limits[1],
        }
        return with_selection_note(pd.DataFrame(columns), self._after_selection)


def _percentiles(samples: pd.DataFrame, alpha: float) -> pd.DataFrame:
    tail = check_fraction("alpha", alpha) / 2
    return samples.quantile([tail, 1 - tail]).T.set_axis([0, 1], axis=1)
