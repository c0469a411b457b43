"""The bootstrap of a fit, and its result."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import partial

import numpy as np
import pandas as pd

from .._checks import check_count, check_fraction
from .._messages import warn
from .._types import RandomState
from ..fitting.boost import Boosting
from ..fitting.ml import refit_sample
from ..reporting.coefficients import with_selection_note
from ..reporting.variances import variance_values
from ..selection.bootstrap import Estimator, resample
from ..selection.folds import generator
from ..selection.parallel import Workers
from .state import ResultState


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


def _check_resamples(usable: int, count: int) -> None:
    problem = (
        f"{count - usable} of {count} resamples have no estimate: they lack events or a level, or did not converge."
    )
    if usable < 2:
        raise ValueError(f"{problem} Merge rare levels, or use fewer terms.")
    if usable < count:
        warn(f"{problem} They are left out, so the intervals may be too narrow.")


def bootstrap(
    state: ResultState, n_resamples: int, random_state: RandomState, n_jobs: int | None, progress: bool | None
) -> BootstrapResults:
    fit, design = state.fit, state.design("bootstrap()")
    count = check_count("n_resamples", n_resamples, 2)
    if fit.boosted:
        boosting = Boosting.of(design, fit.boosted.settings, Workers())
        estimator: Estimator = partial(boosting.estimate, fit.boosted.mstop)
    else:
        estimator = partial(refit_sample, design, np.sort(fit.reported))
    thetas = np.array(resample(design.data, estimator, count, generator(random_state), Workers(n_jobs, progress)))
    _check_resamples(len(thetas), count)
    return BootstrapResults(
        pd.DataFrame(fit.report(thetas), columns=state.index.copy()),
        variance_values(fit, thetas, state.markers),
        variance_values(fit, fit.theta[None], state.markers).iloc[0],
        fit.after_selection,
    )
