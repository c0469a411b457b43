"""The model: formulas and data, and the ways to fit them."""

from __future__ import annotations

import sys
from collections import ChainMap
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, Literal, cast

import pandas as pd

from ._checks import check_choice, check_count, check_fraction
from ._types import RandomState, TableLike, Times
from .boosting.gradient.start import Start
from .design.arguments import Arguments, AssociationLike, ByEvent, ByMarker, FamilyLike, Knots, Missing, event_name
from .design.build import build_design
from .design.encoding import Design
from .design.events import EventTime
from .design.specification import ReStructure
from .fitting.boost import Boosting, MarginalBoosting
from .fitting.checks.run import check_data, checked
from .fitting.convergence import warn_of_strata_without_events
from .fitting.estimable import Selection, check_estimable
from .fitting.ml import fit_ml
from .fitting.options import Always, Grid, Method, Step, Stop, make_settings
from .fitting.record import CovType, Fit, Settings
from .fitting.select import select_terms
from .likelihood.hazard.baseline import BaselineKind, Clock
from .prediction.validation import cross_validate
from .prediction.window import Window, by_landmark, window_times
from .results.averaged import SelectionResults
from .results.joint import JointResults
from .results.selection import StabilityResults, TuningResults, boosted_result, select_stably, tune
from .selection.folds import generator
from .selection.parallel import Workers
from .tables.table import Schema


class _Default(str):
    """A default that equals the same text from the user, and can be told from it."""


_CONSTANT = cast(BaselineKind, _Default("constant"))


def _confirmed(baseline: ByEvent[BaselineKind], time_effect: bool, schema: Schema) -> tuple[str, ...]:
    """The arguments that the user gave on purpose, of which the model checks do not warn."""
    if isinstance(baseline, Mapping):
        named = [f"baseline[{event_name(event, schema)}]" for event in baseline]
    else:
        named = [] if isinstance(baseline, _Default) else ["baseline"]
    return (*named, *([] if time_effect else ["time_effect"]))


class JointBoost:
    """A joint model of repeatedly measured markers and a time to event. Build it with :meth:`from_formula`.

    Examples
    --------
    >>> from jmboost import JointBoost, datasets
    >>> model = JointBoost.from_formula(
    ...     "CD4 ~ 1", survival="gender + AZT + prevOI", shared="drug + obstime", data=datasets.load_aids(),
    ...     id="patient", time="obstime", event_time="Time", event="death", baseline="spline",
    ... )
    >>> round(model.fit_ml().alpha, 2)
    -0.24
    """

    def __init__(self, _design: Design, _confirmed: tuple[str, ...] = ()) -> None:
        if not isinstance(_design, Design):
            raise TypeError("Build a model with JointBoost.from_formula(...).")
        self._design, self._confirmed = _design, _confirmed

    def __repr__(self) -> str:
        data, terms = self._design.data, self._design.encoding.catalogue.is_term.sum()
        visits, events = len(data.visits), int(data.event.sum())
        return f"<JointBoost: {data.n} subjects, {visits} visits, {events} events, {terms} terms>"

    @classmethod
    def from_formula(
        cls,
        longitudinal: str | Sequence[str] | Mapping[str, str],
        survival: ByEvent[str] = "1",
        shared: ByMarker[str] = "1",
        *,
        data: TableLike,
        id: str,
        time: str,
        event_time: EventTime,
        event: str | Mapping[str, str],
        survival_data: TableLike | None = None,
        entry: str | None = None,
        entry_correction: bool = False,
        recurrent: bool | str | Sequence[str] | None = None,
        transitions: Sequence[str] | None = None,
        state: str | None = None,
        clock: ByEvent[Clock] = "total",
        frailty: bool | None = None,
        strata: str | Sequence[str] | None = None,
        weights: str | None = None,
        cluster: str | None = None,
        family: ByMarker[FamilyLike] = "gaussian",
        trials: ByMarker[str | int | None] = None,
        below: ByMarker[str | None] = None,
        above: ByMarker[str | None] = None,
        re_formula: ByMarker[str | None] = None,
        re_structure: ReStructure | None = None,
        baseline: ByEvent[BaselineKind] = _CONSTANT,
        knots: ByEvent[Knots] = None,
        association: ByEvent[ByMarker[AssociationLike]] = "value",
        candidates: str | Sequence[str] | None = None,
        time_effect: bool = True,
        missing: Missing = "drop",
        context: Mapping[str, Any] | None = None,
    ) -> JointBoost:
        """Build a model from three formulas and a table. Then call :meth:`fit_ml`, :meth:`select` or :meth:`fit`.

        ::

            marker   y(t) = longitudinal terms + m(t) + error
            shared   m(t) = shared terms + random effects
            hazard   h(t) = baseline(t) exp(survival terms + alpha m(t))

        Terms are written as in R: ``a + b``, ``a:b``, ``a * b``, ``C(x)``, ``I(x ** 2)``, ``np.log(x)``, and
        backticks around an awkward name. ``ns(x, df=3)`` is a natural spline, ``ps(x)`` a penalised one, and
        ``each("gene_*")`` one term for every matching column.

        Outside ``longitudinal`` the time column means running time, and the other columns must be constant within
        a subject, or within each of its start-stop rows.

        With several markers, ``shared``, ``family``, ``trials``, ``below``, ``above``, ``re_formula`` and
        ``association`` take one value for all of them or a dict by marker. A marker that the dict leaves out gets the
        default. With several events, ``survival``, ``baseline``, ``knots``, ``clock`` and ``association`` take a dict
        by event.

        Parameters
        ----------
        longitudinal : str, list of str or dict
            ``"marker ~ terms"``. The terms act on the marker only, may change between visits, and may include
            ``offset(np.log(days))``. For several markers give a dict of formulas by name, a list of formulas,
            ``"a + b ~ terms"`` or ``'each("protein_*") ~ terms'``.
        survival : str or dict
            Terms that act on the hazard only; with a dict, each event has terms of its own.
        shared : str or dict
            Terms that act on the marker and, through the association, on the hazard. The trend in time belongs here.
        data : data frame
            One row per visit, from pandas, polars or another library that narwhals reads.
        id, time : str
            The columns of the subject and of the visit's time.
        event_time : str, pair of str, or dict
            The column of the time of the event or of censoring, with the unit and origin of ``time``. With
            ``transitions`` and one row per subject, a dict with a column for each state that can be entered.
            A pair ``("left", "right")`` is for interval censoring: an event lies in (left, right], equal times are
            exact, and a missing left is the entry. Without an event, left is the last time known free of it. In the
            dict, one state that can be left may have a pair; a subject may then have entered it unseen after left.
        event : str or dict
            A 0/1 or boolean column, an expression such as ``"status == 2"``, or a dict of those by cause. With
            ``transitions``, a dict of those by the state that is entered, or the column of the state in which each
            start-stop row ends.
        survival_data : data frame, optional
            Subject-level columns, joined on ``id``: one row per subject or, with ``entry``, start-stop rows.
        entry : str, optional
            The column of the time from which a subject is at risk. Several intervals (entry, event time] of one
            subject are start-stop rows, between which covariates may change.
        entry_correction : bool
            Let the random effects describe the population before anyone was lost, and not those who entered.
            The result of :meth:`fit` is without it, until its ``refit()``.
        recurrent : str, list of str or bool, optional
            The events that do not end follow-up; True if there is one event. They need start-stop rows.
        transitions : list of str, optional
            Up to 40 moves between states, such as ``["well -> ill", "well -> dead", "ill -> dead"]``. Each is an
            event, named as written.
        state : str, optional
            The column of the state in which each start-stop row is spent.
        clock : {"total", "gap"} or dict
            With ``"gap"``, the baseline's time starts at entry, and again at each recurrence or change of state.
            Markers and formulas keep the total time.
        frailty : bool, optional
            A normal random effect of the subject in the hazards; by default if an event recurs. Its coefficient is 1
            for the first recurrent event, or else the first event, and the association ``frailty`` for each other.
        strata : str or list of str, optional
            Columns whose levels each get a baseline hazard of their own.
        weights : str, optional
            A column of sampling weights, one for each subject, as in a case-cohort study. A weight of 0 drops it.
        cluster : str, optional
            A column such as the centre, within which subjects may depend on each other. Standard errors allow for
            that, and folds and resamples keep a cluster together.
        family : {"gaussian", "student", "binomial", "ordinal", "poisson", "negativebinomial"} or dict
            The marker's distribution, or the statsmodels family of that name. A binomial marker is 0/1, boolean,
            or a comparison on the left side, as in ``"bili > 2 ~ 1"``. ``"student"`` has t errors, whose degrees of
            freedom are estimated. An ordinal marker is an ordered categorical or whole numbers, with up to 50 levels:
            P(y above level k) = expit(eta - threshold k), and the first threshold is 0.
        trials : str, int or dict, optional
            A column of ``data`` or a number, for a binomial marker that counts successes.
        below, above : str or dict, optional
            Expressions as in ``event``, such as ``"rna <= 50"`` or ``"flag == 1"``. In those rows of ``data`` the
            value is a detection limit, and the true left side lies below or above it. For normal and t markers.
        re_formula : str or dict, optional
            The random effects; by default an intercept and a slope in time. ``"1"`` is an intercept alone.
        re_structure : {"full", "independent", "diagonal"}, optional
            Whether all random effects correlate, only those of one marker, or none, as with lme4's ``||``. By default
            all, up to 20 of them.
        baseline : {"constant", "weibull", "piecewise", "spline"} or dict
            Start with ``"spline"`` or ``"weibull"``: a constant baseline that does not fit biases the association.
            The default then draws a :class:`ModelWarning`; a named one only if a freer baseline would move an
            association by over one standard error.
        knots : int, sequence of float or dict, optional
            The inner knots of the last two, or their number. By default 4, at quantiles of the event times.
        association : str, list of str, None or dict
            How m(t) enters the hazard: ``"value"``, ``"slope"``, ``"area"``, ``"average"``, ``"lag(value, 1)"``,
            ``"change(value, 1)"``, ``"random"``, or a formula in those, such as ``"value + value:trt"``. An area or
            an average takes ``window=2`` and ``since="entry"``, as in ``"area(window=2)"``.
            None keeps a marker out of the hazard. The keys of a dict name
            markers or events, and an event's value may be a dict by marker:
            ``{"transplant": None, "death": {"bili": "value + slope"}}``.
        candidates : str or list of str, optional
            Subject-level terms that :meth:`fit` or :meth:`select` places among the three predictors of one marker.
        time_effect : bool
            Add a linear effect of time to ``shared`` if none of the three formulas names the time column.
            False also confirms that a trend in ``longitudinal`` is meant to stay out of the hazard.
        missing : {"drop", "raise", "impute"}
            What to do with incomplete visits and subjects. Dropping warns. ``"impute"`` gives a missing subject-level
            covariate its expectation given the subject's other covariates, also in new data, and drops the rest.
        context : dict, optional
            The functions and constants that formulas may use; by default those of the caller.

        Returns
        -------
        JointBoost

        Raises
        ------
        ValueError
            For any fault in the data or the formulas, with its cause.

        Examples
        --------
        >>> from jmboost import JointBoost, datasets
        >>> model = JointBoost.from_formula(
        ...     {"bili": "np.log(bili) ~ 1", "albumin": "albumin ~ 1"}, survival="age + sex", shared="year",
        ...     data=datasets.load_pbc(), id="id", time="year", event_time="years", event="status == 2",
        ...     baseline="weibull",
        ... )
        >>> model.fit_ml().params["association"].round(1).to_dict()
        {'value[bili]': 1.1, 'value[albumin]': -2.4}
        """
        caller = sys._getframe(1)
        namespace = ChainMap(dict(caller.f_locals), caller.f_globals) if context is None else context
        arguments = Arguments(
            longitudinal=longitudinal,
            survival=survival,
            shared=shared,
            re_formula=re_formula,
            association=association,
            family=family,
            trials=trials,
            below=below,
            above=above,
            candidates=candidates,
            id=id,
            time=time,
            event_time=event_time,
            event=event,
            entry=entry,
            recurrent=recurrent,
            transitions=transitions,
            state=state,
            clock=clock,
            frailty=frailty,
            strata=strata,
            weights=weights,
            cluster=cluster,
            baseline="constant" if isinstance(baseline, _Default) else baseline,
            knots=knots,
            re_structure=re_structure,
            entry_correction=entry_correction,
            time_effect=time_effect,
            missing=missing,
        )
        design = build_design(arguments, data, survival_data, namespace)
        warn_of_strata_without_events(design)
        return cls(design, _confirmed(baseline, time_effect, design.encoding.schema))

    def fit(
        self,
        *,
        method: Method = "marginal",
        mstop: Stop = "cv",
        step: Step = None,
        start: Start | None = None,
        always: Always = (),
        random_state: RandomState = 0,
        n_jobs: int | None = 1,
        progress: bool | None = None,
    ) -> JointResults:
        """Fit by component-wise boosting, for prediction. To learn which terms are real, use :meth:`select`.

        Parameters
        ----------
        method : {"marginal", "gradient"}
            Boost the marginal likelihood, or run the algorithm of Griesbach, Mayr and Waldmann.
        mstop : int, tuple of int, "cv", "cv_1se" or "probing"
            The stopping iteration, or how to choose it: by 10-fold cross-validation over subjects, or at the
            first pick of a permuted copy of a term. ``"gradient"`` takes one for each of (longitudinal,
            survival, shared). ``"cv_1se"`` is the earliest stop within one standard error of the best, which is that
            of the folds' paired differences; of triples, the one with the smallest sum.
        step : float or tuple of float, optional
            The step length, in (0, 1]. By default 0.1, and (0.1, 0.3, 0.1) for ``"gradient"``.
        start : {"adjusted", "intercept", "zero"}, optional
            The first random intercepts of ``"gradient"``; by default ``"adjusted"``.
        always : str or list
            Terms that are in the model from the start, unshrunk; for ``"marginal"`` only. A name stands for
            the term in every formula that has it, a pair (part, name) for one. A dict like ``selected`` works too.
            ``"value[bili]"`` forces a marker into the hazard.
        random_state : int or numpy.random.Generator
            Seeds the folds or the permutations.
        n_jobs : int
            The number of joblib workers, or -1 for all. The result does not depend on it.
        progress : bool, optional
            Show a progress bar; by default on a terminal or in a notebook, after two seconds.

        Returns
        -------
        JointResults

        Examples
        --------
        >>> from jmboost import JointBoost, simulate
        >>> study = simulate(200, noise=2, random_sd=1, random_state=0)
        >>> model = JointBoost.from_formula(data=study.data, **study.formulas)
        >>> "surv_2" in model.fit(mstop="probing", step=0.5).selected["survival"]
        True
        """
        workers, rng = Workers(n_jobs, progress), generator(random_state)
        boosting = Boosting.of(self._design, make_settings(self._design, method, step, start, always), workers)
        return boosted_result(boosting, self._confirmed, mstop, rng)

    def fit_ml(
        self, *, cov_type: CovType | None = None, n_jobs: int | None = 1, progress: bool | None = None
    ) -> JointResults:
        """Fit every term by maximum likelihood, with standard errors.

        A failure to converge warns with its cause, and sets ``converged`` to False. Constant columns are left out
        with a warning.

        Parameters
        ----------
        cov_type : {"nonrobust", "robust"}, optional
            The inverse information, or the sandwich. The default is robust with ``weights`` or ``cluster``.
        n_jobs : int
            The number of threads, or -1 for all cores. They help from some thousands of subjects on. The result
            does not depend on it.
        progress : bool, optional
            Count the passes through the data; by default on a terminal or in a notebook, after two seconds.

        Returns
        -------
        JointResults

        Raises
        ------
        ValueError
            If terms are collinear or more than the data can carry, if two markers are copies of each other, or if
            there are more than 500 coefficients, 100 random effects, or 12 of markers that are not normal or have
            censored values.

        Examples
        --------
        >>> from jmboost import JointBoost, simulate
        >>> study = simulate(200, noise=0, random_sd=1, random_state=0)
        >>> JointBoost.from_formula(data=study.data, **study.formulas).fit_ml().converged
        True
        """
        design, fit = fit_ml(self._design, workers=Workers(n_jobs, progress), cov_type=cov_type)
        return JointResults(checked(design, fit, self._confirmed), design)

    def select(
        self,
        fdr: float = 0.1,
        *,
        always: Always = (),
        random_state: RandomState = 0,
        n_jobs: int | None = 1,
        progress: bool | None = None,
    ) -> SelectionResults:
        """Find the terms that are real, at a false discovery rate, with limits that allow for the selection.

        Each term that :meth:`fit` could select gets the posterior probability that its effect is not 0. The rate is
        a Bayesian one: it holds on average if the model is right and few terms are real.

        Parameters
        ----------
        fdr : float
            The expected share of false terms among the selected ones, in (0, 1).
        always, progress
            As for :meth:`fit`.
        random_state : int or numpy.random.Generator
            Seeds the sampling of the models.
        n_jobs : int
            The number of joblib workers, or -1 for all. They share the covariates of many markers. The result does
            not depend on it.

        Returns
        -------
        SelectionResults

        Raises
        ------
        ValueError
            If the model has no term to select.

        Examples
        --------
        >>> from jmboost import JointBoost, simulate
        >>> study = simulate(200, noise=2, random_sd=1, random_state=0)
        >>> found = JointBoost.from_formula(data=study.data, **study.formulas).select(fdr=0.1)
        >>> found.selected["shared"]
        ['shared_1', 'shared_2']
        """
        fdr, workers, rng = check_fraction("fdr", fdr), Workers(n_jobs, progress), generator(random_state)
        unshrunk = make_settings(self._design, "marginal", None, None, always).unshrunk
        average = select_terms(self._design, unshrunk, fdr, self._confirmed, rng, workers)
        return SelectionResults(average, self._design)

    def tune(
        self,
        *,
        method: Method = "marginal",
        grid: Grid | None = None,
        folds: int = 10,
        validation: TableLike | tuple[TableLike, TableLike] | None = None,
        step: Step = None,
        start: Start | None = None,
        always: Always = (),
        random_state: RandomState = 0,
        n_jobs: int | None = 1,
        progress: bool | None = None,
    ) -> TuningResults:
        """Compute the held-out log-likelihood over stopping iterations.

        With more than 20 random effects it is that of the event given the markers.

        Parameters
        ----------
        grid : sequence, optional
            The stops to try. By default the search goes on until the optimum is passed. For ``"gradient"``,
            three sequences, for (longitudinal, survival, shared); by default (10, 30, 75, 150, 300) each.
            A best stop on the upper edge of a grid warns.
        folds : int
            The number of folds of subjects, which are balanced on events.
        validation : data frame, or tuple (data, survival_data), optional
            Other subjects, to use in place of folds.
        method, step, start, always, random_state, n_jobs, progress
            As for :meth:`fit`.

        Returns
        -------
        TuningResults

        Examples
        --------
        >>> from jmboost import JointBoost, simulate
        >>> study = simulate(200, noise=2, random_sd=1, random_state=0)
        >>> model = JointBoost.from_formula(data=study.data, **study.formulas)
        >>> tuning = model.tune(folds=2, step=0.5)
        >>> tuning.fit().mstop == tuning.best
        True
        """
        data, survival_data = validation if isinstance(validation, tuple) else (validation, None)
        held_out = None if data is None else self._design.encoding.read(data, survival_data, outcome=True)
        workers, rng = Workers(n_jobs, progress), generator(random_state)
        boosting = Boosting.of(self._design, make_settings(self._design, method, step, start, always), workers)
        return tune(boosting, self._confirmed, grid, folds, held_out, rng)

    def stability_selection(
        self,
        *,
        q: int | None = None,
        cutoff: float | None = None,
        pfer: float | None = None,
        pairs: int = 50,
        step: float | None = None,
        always: Always = (),
        random_state: RandomState = 0,
        n_jobs: int | None = 1,
        progress: bool | None = None,
    ) -> StabilityResults:
        """Find the terms that the marginal booster picks early in most halves of the subjects.

        Give two of ``q``, ``cutoff`` and ``pfer``. The third follows from pfer = q^2 / ((2 cutoff - 1) p), for
        p terms to choose from. A :class:`ModelWarning` says if that bound is not below the number of selected terms.

        Parameters
        ----------
        q : int, optional
            The number of terms per fit. It should exceed the number of true terms.
        cutoff : float, optional
            The share of the fits, above 0.5, that must select a term.
        pfer : float, optional
            The bound on the expected number of false selections.
        pairs : int
            The number of splits into two complementary halves.
        step, always, random_state, n_jobs, progress
            As for :meth:`fit`.

        Returns
        -------
        StabilityResults

        Examples
        --------
        >>> from jmboost import JointBoost, simulate
        >>> study = simulate(200, noise=2, random_sd=1, random_state=0)
        >>> model = JointBoost.from_formula(data=study.data, **study.formulas)
        >>> round(model.stability_selection(q=3, cutoff=0.9, pairs=2, step=0.5).pfer, 2)
        0.87
        """
        pairs = check_count("pairs", pairs, 1)
        workers, rng = Workers(n_jobs, progress), generator(random_state)
        boosting = MarginalBoosting(self._design, make_settings(self._design, "marginal", step, None, always), workers)
        return select_stably(boosting, self._confirmed, q, cutoff, pfer, pairs, rng)

    def cross_validate(
        self,
        landmark: Times,
        horizon: Times,
        *,
        cause: str | None = None,
        folds: int = 5,
        method: Method | Literal["ml"] = "marginal",
        mstop: Stop = "cv",
        step: Step = None,
        always: Always = (),
        refit: bool = False,
        random_state: RandomState = 0,
        n_jobs: int | None = 1,
        progress: bool | None = None,
    ) -> pd.Series | pd.DataFrame:
        """Cross-validated AUC and Brier score, with the tuning and the selection repeated inside each fold.

        Parameters
        ----------
        landmark, horizon : float or sequence of float
            The subjects at risk after the landmark are scored on an event up to the horizon. Several landmarks
            take one horizon, or one each, and share the fits of the folds.
        cause : str, optional
            By default an event of any cause. Its times must be exact, as for :meth:`JointResults.accuracy`.
        folds : int
            The number of folds of subjects, which are balanced on events.
        method : {"marginal", "gradient", "ml"}
            ``"ml"`` stands for :meth:`fit_ml`. ``"gradient"`` needs ``refit=True``.
        refit : bool
            Predict with the ``refit()`` of each fold's fit.
        mstop, step, always, random_state, n_jobs, progress
            As for :meth:`fit`.

        Returns
        -------
        pandas.Series or pandas.DataFrame
            ``auc`` and ``brier`` of the held-out risks. For the AUC, each risk counts as its percentile under its
            fold's fit. A sequence gives a row for each landmark, as in :meth:`JointResults.accuracy`.

        Examples
        --------
        >>> from jmboost import JointBoost, simulate
        >>> study = simulate(200, noise=0, random_sd=1, random_state=0)
        >>> model = JointBoost.from_formula(data=study.data, **study.formulas)
        >>> model.cross_validate(0.3, 0.8, folds=3, method="ml").index.tolist()
        ['auc', 'brier']
        """
        check_choice("method", method, ("marginal", "gradient", "ml"))
        if method == "gradient" and not refit:
            raise ValueError("method='gradient' estimates no distribution of the random effects; add refit=True.")
        settings_for = (
            None if method == "ml" else partial(make_settings, method=method, step=step, start=None, always=always)
        )
        schema = self._design.encoding.schema
        windows = [Window.of(schema, start, end, cause) for start, end in window_times(landmark, horizon)]
        rng, workers = generator(random_state), Workers(n_jobs, progress)

        def check() -> None:
            (settings_for or check_estimable)(self._design)
            check_data(self._design, self._confirmed)

        fit_fold = partial(_fit_fold, settings_for, mstop, refit)
        scores = cross_validate(self._design, windows, folds, check, fit_fold, rng, workers)
        return by_landmark(scores, landmark, horizon)


def _fit_fold(
    settings_for: Callable[..., Settings] | None, mstop: Stop, refit: bool, seed: int, training: Design
) -> Fit:
    """Without ``settings_for``, by maximum likelihood. A fold needs only its estimates: no checks, and no sandwich."""
    selection = None
    if settings_for:
        settings = settings_for(training, in_fold=True)
        fit, _ = Boosting.of(training, settings, Workers(), in_fold=True).fit(mstop, generator(seed))
        if not refit:
            return fit
        selection = Selection(fit.in_model, settings.unshrunk)
    return fit_ml(training, selection, cov_type="nonrobust", in_fold=True)[1]
