"""The result of a fit. Here are the members that give or take another result, the summary and the file.

The other members come from five parts, by topic. A part reads the ``ResultState``, and knows no other part.
"""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._checks import check_fraction
from .._messages import shown
from .._types import FloatArray, RandomState, TableLike, Times
from ..boosting.gradient.booster import PREDICTORS
from ..design.encoding import Design
from ..fitting.boost import Boosting
from ..fitting.checks.run import checked, with_notes_of
from ..fitting.estimable import Selection
from ..fitting.ml import fit_ml, with_cov_type
from ..fitting.options import check_stops
from ..fitting.record import CovType, Fit
from ..prediction.recalibration import recalibrated
from ..prediction.replication import read_study, replicate
from ..prediction.simulated_tables import Simulation, tables_of
from ..prediction.validation import window_scores
from ..prediction.window import by_landmark, window_times
from ..reporting.coefficients import with_selection_note
from ..selection.folds import generator
from ..selection.parallel import Workers, one_thread
from ..storage import archive as saving
from .bootstrap import BootstrapResults, bootstrap
from .comparison import check_same_data, likelihood_ratio_test
from .estimates import Estimates, random_labels
from .inference import IntervalsAndTests
from .plotting import Figures
from .predicting import Predictions
from .state import ResultState
from .validating import Validation

if TYPE_CHECKING:
    from statsmodels.iolib.summary import Summary


class JointResults(Estimates, IntervalsAndTests, Predictions, Validation, Figures):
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

    def __init__(
        self, fit: Fit, design: Design | None, effects: FloatArray | None = None, llf: float | None = None
    ) -> None:
        self._state = ResultState(fit, design, effects, llf)

    @property
    def _fit(self) -> Fit:
        return self._state.fit

    def __repr__(self) -> str:
        stop = f", mstop={self.mstop}" if self._fit.boosted else ""
        moved = f", recalibrated to {self._fit.recalibration.subjects}" if self._fit.recalibration else ""
        return f"<JointResults: method={self.method!r}{stop}, {self.nobs} subjects{moved}>"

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

        return summarise(self._fit, alpha, self._state.known_llf())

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
        fit, boosted = self._fit, self._state.boosted("path")
        stops = check_stops(boosted.settings, mstop)
        on_path = tuple(min(max(stops), last) for last in boosted.mstop)
        if np.ndim(mstop) == 0 and max(stops) <= max(boosted.mstop):
            stops = on_path
        if any(stop > last for stop, last in zip(stops, boosted.mstop, strict=True)):
            raise ValueError(f"at({mstop}) lies past this fit's mstop of {self.mstop}. Fit again with a larger one.")
        if stops == boosted.mstop:
            return self
        if stops != on_path:
            design = self._state.design(f"A triple with other stops for {', '.join(PREDICTORS)}")
            other, random_effects = Boosting.of(design, boosted.settings, Workers()).fit(stops, None)
            return JointResults(with_notes_of(other, fit), design, random_effects)
        stopped = replace(boosted, mstop=stops, chosen_by="")
        earlier = replace(fit, theta=boosted.path.theta(max(stops)), boosted=stopped)
        return JointResults(with_notes_of(earlier, fit), self._state.stored_design)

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
            design, fit = fit_ml(self._state.design("refit()"), selection, workers, cov_type)
            return JointResults(checked(design, fit, former.confirmed, selection=former), design)
        if cov_type in (None, self._state.maximum("refit()").cov_type):
            return self
        design = self._state.design("refit()")
        return JointResults(with_cov_type(design, former, workers, cov_type), design)

    def recalibrate(self, data: TableLike, survival_data: TableLike | None = None) -> JointResults:
        """The model with the level of each baseline hazard refitted to these subjects, and all else held.

        Each cause and stratum gets one factor, by maximum likelihood over the whole follow-up. One without events
        keeps its level, with a warning. The new result predicts, summarises and saves. It has no likelihood, standard
        errors, tests, path or residuals, and its intervals carry only the uncertainty of the random effects.

        Parameters
        ----------
        data, survival_data : data frame
            With outcomes, as for :meth:`accuracy`. The fit's ``weights`` hold if these tables have that column.

        Returns
        -------
        JointResults

        Examples
        --------
        >>> result.recalibrate(pbc[pbc["id"] > 200])
        <JointResults: method='ml', 312 subjects, recalibrated to 112>
        """
        return JointResults(recalibrated(self._fit, data, survival_data), None)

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
        return bootstrap(self._state, n_resamples, random_state, n_jobs, progress)

    def accuracy(
        self,
        data: TableLike,
        landmark: Times,
        horizon: Times,
        *,
        cause: str | None = None,
        survival_data: TableLike | None = None,
        interval: bool = False,
        against: JointResults | pd.Series | None = None,
        alpha: float = 0.05,
    ) -> pd.Series | pd.DataFrame:
        """Time-dependent AUC and Brier score for an event in (landmark, horizon], weighted for censoring.

        Parameters
        ----------
        data, survival_data : data frame
            With outcomes. On the training data the scores are optimistic; see :meth:`JointBoost.cross_validate`.
            The fit's ``weights`` and ``cluster`` hold if these tables have the columns. Without them, as in an outside
            cohort, the subjects count equally and as independent.
        landmark, horizon : float or sequence of float
            Times on the model's clock. The subjects who have entered by the landmark and are at risk after it are
            scored, from what was known then. Several landmarks take one horizon, or one each.
        cause : str, optional
            By default an event of any cause. Its times must be exact. If the onset of a state is interval-censored,
            only the default can be scored, from what was known of that state at the last visit up to the landmark.
        interval : bool
            Add confidence limits. They carry the sampling of these subjects and the estimation of the censoring
            weights, and take the fit as given. Fewer than 10 cases or controls warn; without limits, fewer than 5.
        against : JointResults or pandas.Series, optional
            Another fit. Adds the difference between this fit's scores and its scores, on the same subjects, and
            with the weights and clusters of whichever fit has them. Or any other model's risks of this event
            in this one window, indexed by id. Subjects at risk who have none there are left out, with a warning.
        alpha : float
            0.05 gives 95% limits.

        Returns
        -------
        pandas.Series or pandas.DataFrame
            ``auc`` and ``brier``; with ``against`` also ``auc_difference`` and ``brier_difference``; and with
            ``interval`` the limits of each, such as ``auc_lower`` and ``auc_upper``. A sequence gives a row for
            each landmark, with a column ``horizon`` if there are several of those.

        Examples
        --------
        >>> result.accuracy(pbc, 2, 6, interval=True)[["auc", "auc_lower", "auc_upper"]].round(2).tolist()
        [0.89, 0.83, 0.93]
        """
        alpha = check_fraction("alpha", alpha)
        windows = window_times(landmark, horizon)
        if against is not None and not isinstance(against, (JointResults, pd.Series)):
            raise ValueError(
                "against must be the result of another fit, or a pandas Series of risks indexed by id, "
                f"not {type(against).__name__}."
            )
        if isinstance(against, pd.Series) and len(windows) > 1:
            raise ValueError("against: a Series holds the risks of one window. Give one landmark and one horizon.")
        rival = against._fit if isinstance(against, JointResults) else against
        rows = [
            window_scores(self._fit, rival, data, survival_data, start, end, cause, interval, alpha)
            for start, end in windows
        ]
        return by_landmark(rows, landmark, horizon)

    def compare_lr_test(self, restricted: JointResults) -> tuple[float, float, float]:
        """The likelihood-ratio test against a model that is nested in this one. Maximum likelihood only.

        The test is conservative where the smaller model sets a variance to 0. With penalised splines it is
        approximate, and the degrees of freedom are effective ones. A warning names whatever the smaller model has
        and this one lacks.

        Parameters
        ----------
        restricted : JointResults
            The smaller model, fitted to the same subjects, events and marker values.

        Returns
        -------
        statistic, pvalue, df : float

        Raises
        ------
        ValueError
            If the data differ, if ``restricted`` has no fewer parameters, or if a fit has weights or clusters.

        Examples
        --------
        >>> statistic, pvalue, df = result.compare_lr_test(smaller)
        >>> round(pvalue, 2), df
        (0.53, 1.0)
        """
        _check_result(self, "This", "likelihood-ratio test")
        _check_result(restricted, "restricted", "likelihood-ratio test")
        return likelihood_ratio_test(restricted._state, self._state)

    def simulate(
        self, data: TableLike, *, survival_data: TableLike | None = None, random_state: RandomState = 0
    ) -> Simulation:
        """Draw a new study from the fitted model: new random effects, events and markers for the same subjects.

        The estimates are taken as the truth. Each subject keeps its covariates, entry and first state. With
        ``entry_correction``, its random effects are drawn given that it lived to enter.

        Visits and censoring are not modelled, but taken from ``data``. A censored subject keeps its visits and its
        end. One whose follow-up ended in an event keeps its visits, and then takes the visits and the end of a random
        subject who was followed for longer since entry, and so on if that one had an event too. So its censoring time
        comes from the Kaplan-Meier estimate, and depends on neither covariates nor markers. Covariates that change keep
        their recorded course, and then their last values. Visits after a new event that ends follow-up are removed.

        Each subject keeps its weight, and its gaps between start-stop rows, in which it has no event. With a pair of
        event times, it is examined at its visits. The manual's page on model checks gives the rules in full.

        Parameters
        ----------
        data, survival_data : data frame
            Subjects with their visits and outcomes, as for a fit. The markers' values show only when each was
            measured, and where its detection limits lie.
        random_state : int or numpy.random.Generator

        Returns
        -------
        Simulation
            ``JointBoost.from_formula(data=sim.data, **sim.formulas)`` is the same model. The outcome has new columns,
            such as ``event_time`` and ``event``. A transformed marker is drawn on the model's scale, in a column such
            as ``"np.log(bili)"``. Start-stop rows are in ``formulas["survival_data"]``, as are all subjects if some
            have no visit. Terms that learn from the data, as ``ns(age, df=3)`` and a spline baseline do, learn anew
            in a refit, so compare their curves and not their coefficients. The association ``random`` comes back
            whole, also if a selection kept only some of its effects.

        Raises
        ------
        NotAvailableError
            If the intervals of a pair of event times do not start at visits, or a missed onset could not be recorded.

        Examples
        --------
        >>> sim = result.simulate(pbc)
        >>> again = JointBoost.from_formula(data=sim.data, **sim.formulas).fit_ml()
        >>> bool(((again.params - sim.params).abs() < 4 * again.bse).all())
        True
        """
        fit, rng = self._state.fit, generator(random_state)
        with one_thread():
            study, effects = replicate(fit, read_study(fit, data, survival_data, "simulate()"), rng)
        encoding, order = fit.encoding, study.table.by_id
        has_sigma2 = encoding.by_marker or encoding.markers[0].family.has_dispersion
        return Simulation(
            *tables_of(encoding, study),
            params=self.params.rename("truth"),
            sigma2=self.sigma2 if has_sigma2 else None,
            random_effects=pd.DataFrame(
                effects[fit.layout.effects].T[order], study.table.ids[order], random_labels(encoding)
            ),
        )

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
        design = self._state.design("save(include_data=True)") if include_data else self._state.stored_design
        saving.write_file(path, self._fit, self._state.known_llf(), design.table if design else None, include_data)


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
    table = None if table is None else fit.encoding.filled(table)
    design = None if table is None else Design(fit.encoding, table, fit.encoding.arrays(table))
    if design and fit.boosted and fit.encoding.entry_correction:
        llf = None  # release 0.2.0 stored it with the correction, which a booster does not apply
    return JointResults(fit, design, llf=llf)


def _check_result(result: object, name: str, what: str) -> None:
    if not isinstance(result, JointResults):
        raise ValueError(f"{name} must be the result of fit_ml() or refit(), not a {type(result).__name__}.")
    result._state.need_convergence("comparison of likelihoods")
    result._state.likelihood(what)


def compare(results: Mapping[str, JointResults]) -> pd.DataFrame:
    """Set maximum-likelihood fits of the same data side by side. They need not be nested.

    Parameters
    ----------
    results : dict
        The results of :meth:`JointBoost.fit_ml` or :meth:`JointResults.refit`, by name.

    Returns
    -------
    pandas.DataFrame
        ``llf``, ``df``, ``aic`` and ``bic``, with a row for each name. A lower criterion is better.

    Raises
    ------
    ValueError
        If a fit is boosted or has weights or clusters, or if the subjects, events or marker values differ.

    Examples
    --------
    >>> compare({"with sex": result, "without": smaller})["aic"].idxmin()
    'without'
    """
    if not isinstance(results, Mapping) or not results:
        raise ValueError("compare() takes a dict of results by name, such as {'weibull': first, 'spline': second}.")
    for name, result in results.items():
        _check_result(result, repr(name), f"AIC or BIC for compare() to list under {shown(name)}")
    first, *others = results
    for name in others:
        check_same_data(results[first]._state, results[name]._state, f"{first!r} and {name!r}")
    rows = [(result.llf, result.df_model, result.aic, result.bic) for result in results.values()]
    table = pd.DataFrame(rows, pd.Index(list(results), name="model", tupleize_cols=False), ["llf", "df", "aic", "bic"])
    return with_selection_note(table, any(result._fit.after_selection for result in results.values()))
