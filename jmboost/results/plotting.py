"""The figures of a fit, and the curves of its effects."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from pandas.api.types import is_list_like

from .._checks import check_count
from .._messages import listing
from .._types import TableLike, Times
from ..fitting.drawn_histories import with_drawn_histories
from ..fitting.record import Fit
from ..prediction.agreement import agreement
from ..prediction.course import course_of
from ..prediction.dynamic import need_distribution, need_outcome, warn_if_far
from ..prediction.effect_curves import Effect, effect_of, learners_of_term, refuse_several
from ..prediction.forecasts import read_history, uncertainty
from ..prediction.groups import Subgroups, groups_of
from ..prediction.reduced_model import ReducedModel
from ..prediction.residuals import diagnostics
from ..prediction.states import state_agreement
from ..prediction.validation import check_clusters, scored_risks
from ..prediction.window import Window, one_time
from ..reporting.coefficients import coefficient_path
from ..reporting.plots import choice
from ..reporting.plots.diagnostics import plot_diagnostics
from ..reporting.plots.effects import plot_effects, plot_hazard_ratios
from ..reporting.plots.fit import plot_calibration, plot_fit, plot_roc
from ..reporting.plots.selection import plot_paths
from ..reporting.plots.states import plot_states
from ..reporting.plots.subject import plot_subject
from ..selection.parallel import one_thread
from ..tables.columns import as_frames
from ..tables.table import Table
from .hazard_ratios import Units, hazard_ratio_table
from .state import ResultState

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from .._types import AxesLike

_MOST_GROUPS = 10


def _rows_of(subject: Hashable, frames: list[pd.DataFrame], id: str) -> list[pd.DataFrame]:
    """A subject's own rows if every table has some, so that the other subjects draw no warning."""
    if subject is None or is_list_like(subject) or not all(list(frame.columns).count(id) == 1 for frame in frames):
        return frames
    rows = [frame[frame[id].isin([subject])] for frame in frames]
    return rows if all(map(len, rows)) else frames


def _in_groups(
    fit: Fit, markers: Sequence[int], data: TableLike, survival_data: TableLike | None, by: str | Sequence[str] | None
) -> tuple[Table, Subgroups]:
    """Subjects with their outcomes, in as many groups as a figure can show."""
    table = ReducedModel.of(fit, markers).encoding.read(data, survival_data, outcome=True)
    groups = groups_of(table, as_frames(data, survival_data), fit.encoding.schema.id, by)
    if len(groups.members) > _MOST_GROUPS:
        raise ValueError(
            f"by={by!r} makes {len(groups.members)} groups, and a figure shows at most {_MOST_GROUPS}. "
            "Cut a numeric column into a few, as with pd.qcut()."
        )
    warn_if_far(fit, table.end.max())
    return table, groups


def _window_title(window: Window, cause: str | None, time: str) -> str:
    return f"{'Event' if cause is None else cause} between {time} {window.landmark:g} and {window.horizon:g}"


class Figures:
    """The members of :class:`JointResults` that draw."""

    _state: ResultState

    def _effect(self, learner: int, values: Times | None, centred: bool) -> Effect:
        table = self._state.stored_design.table if self._state.stored_design else None
        return effect_of(self._state.fit, table, learner, values, centred=centred)

    def effect(self, term: str, *, part: str | None = None, values: Times | None = None) -> pd.DataFrame:
        """The curve of a smooth or time-varying effect, on the scale of the linear predictor.

        It sums all terms of the part in the same variables. The curve of one variable, as for ``"ps(age)"``,
        is centred over ``values``. That of an interaction, as for ``"trt:ps(year)"``, is the effect of one
        unit of ``trt``, or of each level against the first. That of ``"value:ps(year)"`` is the whole association.

        Parameters
        ----------
        term : str
        part : str, optional
            Needed if the term is in several parts.
        values : sequence of float, optional
            By default 100 points over the variable's range.

        Returns
        -------
        pandas.DataFrame
            The variable, ``contrast`` and ``effect``; for maximum likelihood also ``lower`` and ``upper``,
            a pointwise 95% interval.

        Examples
        --------
        >>> result.effect("age", values=[40, 60]).columns.tolist()
        ['age', 'contrast', 'effect', 'lower', 'upper']
        """
        learners = learners_of_term(self._state.fit, term, part)
        refuse_several(self._state.fit, term, learners)
        return self._effect(learners[0], values, centred=True).frame()

    def plot_effect(
        self,
        term: str,
        *,
        part: str | None = None,
        values: Times | None = None,
        markers: str | Sequence[str] | None = None,
        ax: AxesLike | None = None,
    ) -> Figure:
        """Plot :meth:`effect`, with a panel for each marker that has the term.

        The curve of one variable is drawn against its median, or against the start of time. Effects on the hazard,
        on a binomial marker or on a count are drawn as ratios, and those on an ordinal one as the ratio of the odds
        of a higher level.

        Parameters
        ----------
        term, part, values
            As for :meth:`effect`.
        markers : str or sequence of str, optional
            By default the selected ones, at most six.
        ax : matplotlib.axes.Axes or sequence of them, optional

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> figure = result.plot_effect("age")
        """
        fit, learners = self._state.fit, learners_of_term(self._state.fit, term, part)
        shown = np.intersect1d(learners, choice.learners_shown(fit, markers))
        if markers is not None and not len(shown):
            raise ValueError(f"The term {term!r} is in none of the markers {markers!r}.")
        learners = shown if len(shown) else learners
        if not len(shown) or len(set(fit.encoding.catalogue.marker[learners])) < len(learners):
            refuse_several(fit, term, learners)
        return plot_effects([self._effect(j, values, centred=False) for j in learners], ax)

    def plot_paths(
        self, *, part: str | None = None, markers: str | Sequence[str] | None = None, ax: AxesLike | None = None
    ) -> Figure:
        """Plot the coefficients of the terms against the iteration. The ten largest are named.

        Parameters
        ----------
        part : str, optional
            One part of :attr:`params`. By default each predictor that has terms gets a panel; with several
            markers, those of the hazard and those in which something was selected.
        markers : str or sequence of str, optional
            By default all associations, and the predictors of at most six selected markers.
        ax : matplotlib.axes.Axes or sequence of them, optional
            One per panel, or a single one for all.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> figure = boosted.plot_paths(part="survival")
        """
        path = coefficient_path(self._state.fit, self._state.boosted("path"))
        return plot_paths(*choice.term_paths(self._state.fit, path, part, markers), len(path) - 1, ax)

    def plot_diagnostics(self, *, markers: str | Sequence[str] | None = None, ax: AxesLike | None = None) -> Figure:
        """Plot the residuals of the markers and of the hazard.

        Each marker has four panels: its residuals by fitted value, over time and against normal quantiles, and its
        random effects against those. Then come the martingale residuals, which count from each subject's first
        value of a marker and stand against that value, and last the Cox-Snell residuals. Sampling weights
        hold in all curves and quantiles, and clusters in the limits. An interval-censored time is replaced by one
        draw from the model, given the subject's data, so wide intervals make the hazard look better than it is.

        Parameters
        ----------
        markers : str or sequence of str, optional
            By default the selected ones, at most six.
        ax : sequence of matplotlib.axes.Axes, optional
            Five for each marker, and one more. For one marker, four leave out time and the random effects.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> figure = result.plot_diagnostics()
        """
        state, fit, design = self._state, self._state.fit, self._state.design("plot_diagnostics()")
        shown, is_drawn = choice.shown_markers(fit, markers), design.data.histories is not None
        if is_drawn:
            design = with_drawn_histories(design.uncorrected if fit.boosted else design, fit.theta)
            state = ResultState(fit, design, None, None)
        return plot_diagnostics(diagnostics(fit, design, state.posterior, shown), is_drawn, ax)

    def plot_subject(
        self,
        data: TableLike,
        subject: Hashable = None,
        *,
        landmark: float | None = None,
        horizon: float | None = None,
        survival_data: TableLike | None = None,
        markers: str | Sequence[str] | None = None,
        ax: AxesLike | None = None,
    ) -> Figure:
        """Plot one subject's markers with their forecasts, and its survival or incidence after the landmark.

        A marker that has no mean between visits, as with ``C(time)``, is fitted at the subject's visit times.
        A censored value is a triangle at its limit. An ordinal marker is drawn as the stacked probabilities of its
        levels, without limits; more than seven levels are pooled with their neighbours.

        Parameters
        ----------
        data, landmark, survival_data
            As for :meth:`predict_survival`, whose 95% intervals are the bands.
        subject : optional
            The id; not needed if the table has one subject.
        horizon : float, optional
            Where the plot ends; by default at the longest follow-up of the fit.
        markers : str or sequence of str, optional
            By default the selected ones, at most six. The prediction uses all of them.
        ax : matplotlib.axes.Axes or sequence of them, optional
            One for each marker, and one for the risk. With one marker, a single one holds both.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> figure = result.plot_subject(pbc, 2, landmark=4)
        """
        fit, shown = self._state.fit, choice.shown_markers(self._state.fit, markers)
        visits, *others = _rows_of(subject, as_frames(data, survival_data), fit.encoding.schema.id)
        table = read_history(fit, "plot_subject()", visits, others[0] if others else None, landmark, shown)
        found = np.flatnonzero([subject is None or (not is_list_like(subject) and id == subject) for id in table.ids])
        if len(found) != 1:
            raise ValueError(f"subject must be one of the ids {listing(table.ids[:6])}; got {subject!r}.")
        table = table.take(found)
        end = fit.encoding.rule.horizon if horizon is None else one_time(horizon, "horizon")
        if end <= table.end[0] and horizon is None:
            raise ValueError(
                f"The landmark, {table.end[0]:g}, is not before the end of the fit's follow-up, {end:g}, so there is "
                "nothing to forecast. Give an earlier landmark=, or a later horizon= to extrapolate."
            )
        if end <= table.end[0]:
            raise ValueError(f"horizon ({end:g}) must be after the landmark ({table.end[0]:g}).")
        warn_if_far(fit, end)
        with one_thread():
            course = course_of(fit, table, end, uncertainty(fit, 0.05, 200, 0), shown)
        return plot_subject(course, ax)

    def plot_fit(
        self,
        data: TableLike,
        by: str | Sequence[str] | None = None,
        *,
        survival_data: TableLike | None = None,
        markers: str | Sequence[str] | None = None,
        ax: AxesLike | None = None,
    ) -> Figure:
        """Plot the model against the data: the markers' means, and survival or the incidence of each cause.

        Observed means are of those who stayed, so they stand against the same subjects' own fitted values.
        :meth:`mean_survival` stands against Kaplan-Meier, and :meth:`mean_incidence` against Aalen-Johansen.
        With ``entry``, the model's curve follows the mean hazard of those who are at risk at each time.
        An event that does not end follow-up is drawn as its mean number so far.
        Weights and clusters hold as in :meth:`accuracy`.

        An ordinal marker has a panel for the share of each level; more than seven are pooled with their neighbours.
        A censored value counts in the observed mean as one draw from the model beyond its limit, so many of them
        make the fit look better than it is. Triangles mark their mean limit.

        The estimates of risk need exact times. If the onset of a state is interval-censored, one panel of
        survival stands for all transitions. If an event that ends follow-up is, the model's curves stand alone.

        Parameters
        ----------
        data, survival_data
            Subjects with their outcomes, as for :meth:`JointBoost.from_formula`.
        by : str or sequence of str, optional
            Subject-level columns that make at most ten groups. They need not be in the model.
        markers : str or sequence of str, optional
            By default the selected ones, at most six.
        ax : sequence of matplotlib.axes.Axes, optional
            One for each marker or level, and one for each cause, or for that panel of survival.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> figure = result.plot_fit(pbc, by="trt")
        """
        need_distribution(self._state.fit, "plot_fit()")
        fit, shown = self._state.fit, choice.shown_markers(self._state.fit, markers)
        table, groups = _in_groups(fit, shown, data, survival_data, by)
        check_clusters(fit, table, groups.members)
        with one_thread():
            return plot_fit(agreement(fit, table, groups, shown), ax)

    def plot_states(
        self,
        data: TableLike,
        by: str | Sequence[str] | None = None,
        *,
        survival_data: TableLike | None = None,
        ax: AxesLike | None = None,
    ) -> Figure:
        """Plot the stacked state probabilities of :meth:`mean_states` against the Aalen-Johansen estimate.

        If subjects enter at different times, or have covariates that change, the model's areas follow the mean
        hazards of those who are in each state at each time. Sampling weights hold in both.
        With interval-censored times, the Aalen-Johansen estimate is left out.

        Parameters
        ----------
        data, by, survival_data
            As for :meth:`plot_fit`.
        ax : matplotlib.axes.Axes or sequence of them, optional
            One for each group.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> figure = result.plot_states(pbc, by="trt")
        """
        fit = self._state.fit
        need_distribution(fit, "plot_states()")
        need_outcome(fit, "states", "plot_states()")
        table, groups = _in_groups(fit, (), data, survival_data, by)
        with one_thread():
            return plot_states(state_agreement(fit, table, groups), ax)

    def plot_calibration(
        self,
        data: TableLike,
        landmark: float,
        horizon: float,
        *,
        cause: str | None = None,
        survival_data: TableLike | None = None,
        groups: int = 5,
        ax: AxesLike | None = None,
    ) -> Figure:
        """Plot observed against predicted risk, with 95% limits. :meth:`calibration` gives the numbers.

        Parameters
        ----------
        data, landmark, horizon, cause, survival_data
            As for :meth:`accuracy`.
        groups : int
            The number of groups, of equal size or total weight, by predicted risk.
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> figure = result.plot_calibration(pbc, landmark=2, horizon=6)
        """
        groups = check_count("groups", groups, 1)
        scored = scored_risks(self._state.fit, data, survival_data, landmark, horizon, cause)
        title = _window_title(scored.window, cause, self._state.fit.encoding.schema.time)
        return plot_calibration(scored.calibration(groups), title, ax)

    def plot_roc(
        self,
        data: TableLike,
        landmark: float,
        horizon: float,
        *,
        cause: str | None = None,
        survival_data: TableLike | None = None,
        ax: AxesLike | None = None,
    ) -> Figure:
        """Plot the ROC curve whose area is the AUC of :meth:`accuracy`.

        Parameters
        ----------
        data, landmark, horizon, cause, survival_data
            As for :meth:`accuracy`.
        ax : matplotlib.axes.Axes, optional
            Give the same axes to several results to compare them.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> figure = result.plot_roc(pbc, landmark=2, horizon=6)
        """
        scored = scored_risks(self._state.fit, data, survival_data, landmark, horizon, cause)
        title = _window_title(scored.window, cause, self._state.fit.encoding.schema.time)
        return plot_roc(scored.roc(), scored.auc, title, ax)

    def plot_hazard_ratios(
        self,
        per: Units | None = None,
        *,
        markers: str | Sequence[str] | None = None,
        ax: AxesLike | None = None,
    ) -> Figure:
        """Draw :meth:`hazard_ratios` as a forest plot, with 95% limits.

        Parameters
        ----------
        per : dict or "sd", optional
            As for :meth:`hazard_ratios`.
        markers : str or sequence of str, optional
            Those whose associations are shown; by default all.
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> figure = result.plot_hazard_ratios(per={"age": 10})
        """
        ratios = hazard_ratio_table(self._state, {} if per is None else per, 0.05)
        sections = choice.ratio_sections(self._state.fit, ratios, markers)
        return plot_hazard_ratios(sections, self._state.fit.after_selection, ax)
