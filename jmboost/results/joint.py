"""The result of a fit: its summary, the fits that follow from it, and its file."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._checks import check_count
from .._messages import NotAvailableError, warn
from .._types import RandomState
from ..boosting.gradient.booster import PREDICTORS
from ..design.encoding import Design
from ..fitting.boost import Boosting, boost_sample
from ..fitting.checks.run import checked, with_notes_of
from ..fitting.estimable import Selection
from ..fitting.ml import fit_ml, refit_sample, with_cov_type
from ..fitting.options import check_stops
from ..fitting.record import CovType
from ..reporting.variances import variance_values
from ..selection.bootstrap import Estimator, resample
from ..selection.folds import generator
from ..selection.parallel import Workers
from ..storage import archive as saving
from .averages import Averages
from .comparison import Comparisons
from .plotting import Figures
from .resampling import BootstrapResults
from .wald_tests import WaldTests

if TYPE_CHECKING:
    from statsmodels.iolib.summary import Summary


def _check_resamples(usable: int, count: int) -> None:
    problem = (
        f"{count - usable} of {count} resamples have no estimate: they lack events or a factor level, or "
        "did not converge."
    )
    if usable < 2:
        raise ValueError(f"{problem} Merge rare levels, or use fewer terms.")
    if usable < count:
        warn(f"{problem} They are left out, so the intervals may be too narrow.")


class JointResults(Figures, Averages, WaldTests, Comparisons):
    """A fitted joint model, from :meth:`JointBoost.fit`, :meth:`JointBoost.fit_ml`, :meth:`refit` or :func:`load`.

    It never changes. A member that the kind of fit lacks, such as ``bse`` of a boosted one, raises an error
    that is both a ValueError and an AttributeError, and says what to use instead.

    Examples
    --------
    The examples of the members use these fits.

    >>> from jmboost import JointBoost, datasets
    >>> pbc = datasets.load_pbc()
    >>> roles = dict(data=pbc, id="id", time="year", event_time="years", event="status == 2", baseline="weibull")
    >>> model = JointBoost.from_formula("np.log(bili) ~ 1", "age + sex", "year", **roles)
    >>> result, boosted = model.fit_ml(), model.fit(mstop=10)
    >>> smaller = JointBoost.from_formula("np.log(bili) ~ 1", "age", "year", **roles).fit_ml()
    >>> result
    <JointResults: method='ml', 312 subjects>
    """

    def __repr__(self) -> str:
        stop = f", mstop={self.mstop}" if self._fit.boosted else ""
        return f"<JointResults: method={self.method!r}{stop}, {self.nobs} subjects>"

    def summary(self, *, alpha: float = 0.05) -> Summary:
        """Tables of the counts, the terms in the model and the variances, with notes on how to read them.

        Beside a hazard, odds or rate ratio stand the limits of that ratio. Of more than six markers, a boosted fit
        shows the selected ones and counts the rest.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% limits, in a maximum-likelihood fit.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            Prints as text of at most 100 columns, and has ``as_html()``, ``as_latex()`` and ``as_csv()``.

        Examples
        --------
        >>> "hazard ratio" in result.summary().as_latex()
        True
        """
        from ..reporting.summary.compose import summarise

        importance = self.importance() if self._fit.boosted else None
        return summarise(self._fit, alpha, self._known_llf(), importance)

    def at(self, mstop: int | Sequence[int]) -> JointResults:
        """The result at an earlier stop.

        Parameters
        ----------
        mstop : int or tuple of int
            For ``method="gradient"`` a triple, which is fitted anew unless it lies on this path, or one count
            for that iteration of this path.

        Returns
        -------
        JointResults

        Examples
        --------
        >>> boosted.at(0).selected["survival"]
        []
        """
        fit, boosted = self._fit, self._boosted("path")
        stops = check_stops(boosted.settings, mstop)
        on_path = tuple(min(max(stops), own) for own in boosted.mstop)
        if np.ndim(mstop) == 0 and max(stops) <= max(boosted.mstop):
            stops = on_path
        if any(stop > own for stop, own in zip(stops, boosted.mstop, strict=True)):
            raise ValueError(f"at({mstop}) lies past this fit's mstop of {self.mstop}. Fit again with a larger one.")
        if stops == boosted.mstop:
            return self
        if stops != on_path:
            design = self._design(f"A triple with other stops for {', '.join(PREDICTORS)}")
            other, random_effects = Boosting(design, boosted.settings, Workers()).fit(stops, None)
            return JointResults(with_notes_of(other, fit), design, random_effects)
        stopped = replace(boosted, mstop=stops, chosen_by="")
        earlier = replace(fit, theta=boosted.path.theta(max(stops)), boosted=stopped)
        return JointResults(with_notes_of(earlier, fit), self._stored_design)

    def refit(
        self, *, cov_type: CovType | None = None, n_jobs: int | None = 1, progress: bool | None = None
    ) -> JointResults:
        """Maximum likelihood with the selected terms and markers: no shrinkage, and standard errors.

        Smooth terms stay penalised, with their smoothness chosen from the data. The intervals ignore that the
        terms were selected. The result needs only the columns of its own terms and markers in new data. If no
        marker was selected, the first one stays, outside the hazard. Terms in time alone always stay. A column that
        only repeats other selected ones is left out, with a warning.

        Parameters
        ----------
        cov_type, n_jobs, progress
            As for :meth:`JointBoost.fit_ml`. A maximum-likelihood fit is itself, unless ``cov_type`` differs.

        Returns
        -------
        JointResults

        Examples
        --------
        >>> boosted.refit().hazard_ratios().index.tolist()
        [('survival', 'age'), ('association', 'value')]
        """
        former, workers = self._fit, Workers(n_jobs, progress)
        if former.boosted:
            selection = Selection(former.in_model, former.boosted.settings.unshrunk)
            design, fit = fit_ml(self._design("refit()"), selection, workers, cov_type)
            return JointResults(checked(design, fit, former.confirmed, selection=former), design)
        if cov_type in (None, self._maximum("refit()").cov_type):
            return self
        design = self._design("refit()")
        return JointResults(with_cov_type(design, former, workers, cov_type), design)

    def bootstrap(
        self,
        n_resamples: int = 200,
        *,
        random_state: RandomState = 0,
        n_jobs: int | None = 1,
        progress: bool | None = None,
    ) -> BootstrapResults:
        """Repeat the fit on resamples of the subjects.

        A boosted fit is repeated with the same ``mstop``, so terms are selected anew and stay shrunk: its
        intervals show how much the estimates vary, and are not centred on the truth. A resample with no
        estimate, for want of events or of convergence, is left out with a warning.

        Parameters
        ----------
        n_resamples : int
        random_state, n_jobs, progress
            As for :meth:`JointBoost.fit`.

        Returns
        -------
        BootstrapResults

        Examples
        --------
        >>> len(boosted.bootstrap(3).samples)
        3
        """
        fit, design = self._fit, self._design("bootstrap()")
        count = check_count("n_resamples", n_resamples, 2)
        if fit.boosted:
            estimator: Estimator = partial(boost_sample, design, fit.boosted.settings, fit.boosted.mstop)
        else:
            estimator = partial(refit_sample, design, np.sort(fit.reported))
        thetas = np.array(resample(design.data, estimator, count, generator(random_state), Workers(n_jobs, progress)))
        _check_resamples(len(thetas), count)
        return BootstrapResults(
            pd.DataFrame(fit.report(thetas), columns=self._index.copy()),
            variance_values(fit, thetas, self._markers),
            variance_values(fit, fit.theta[None], self._markers).iloc[0],
            fit.after_selection,
        )

    def _known_llf(self) -> float | None:
        """None for an earlier stop of a model that was loaded without its data."""
        try:
            return self.llf
        except NotAvailableError:
            return None

    def save(self, path: str | os.PathLike[str], *, include_data: bool = False) -> None:
        """Write the model to one file, which :func:`load` opens in this and every later version.

        Parameters
        ----------
        path : str or path
            An existing file is replaced only once the new one is complete, and keeps its permissions.
        include_data : bool
            Also store the training rows and ids. Without them the loaded result predicts and summarises, but
            has no residuals, random effects, ``refit()`` or ``bootstrap()``. A formula that puts ids into
            the file all the same, as ``patient.map(lookup)`` does, warns.

        Examples
        --------
        >>> result.save("model.jmb", include_data=True)
        >>> len(load("model.jmb").resid)
        1945
        """
        design = self._design("save(include_data=True)") if include_data else self._stored_design
        saving.write_file(path, self._fit, self._known_llf(), design.table if design else None, include_data)


def load(path: str | os.PathLike[str], *, context: Mapping[str, Any] | None = None) -> JointResults:
    """Open a file written by :meth:`JointResults.save`.

    The formulas in a file are Python code, and are run. Load only files that you trust.

    Parameters
    ----------
    path : str or path
    context : dict, optional
        Your own functions that the formulas call, by name.

    Returns
    -------
    JointResults

    Raises
    ------
    ValueError
        If the file is damaged, comes from a later version, or needs a function that ``context`` lacks; or
        if a term no longer gives the values that it gave when the model was saved.

    Examples
    --------
    >>> result.save("model.jmb")
    >>> load("model.jmb")
    <JointResults: method='ml', 312 subjects>
    """
    fit, llf, table = saving.read_file(path, context or {})
    design = None if table is None else Design(fit.encoding, table, fit.encoding.arrays(table))
    if design and fit.boosted and fit.encoding.entry_correction:
        llf = None  # release 0.2.0 stored it with the correction, which a booster does not apply
    return JointResults(fit, design, llf=llf)
