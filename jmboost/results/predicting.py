"""Predictions for subjects, each given its past; and for groups, their mean curves and a covariate's total effect."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from .._checks import check_fraction, finite_numbers
from .._messages import ModelWarning, listing, shown, warn
from .._types import RandomState, TableLike, Times
from ..design.breakpoints import has_own_clock
from ..design.encoding import Encoding
from ..fitting.record import Fit
from ..prediction.dynamic import need_distribution, need_outcome, typical_response, warn_if_far
from ..prediction.follow_up import FollowUp, follow_up_of
from ..prediction.forecasts import Quantity, curve_frame, forecast
from ..prediction.groups import groups_of
from ..prediction.later_changes import recorded_changes
from ..prediction.means import mean_markers, mean_outcome, read_subjects
from ..prediction.reduced_model import ReducedModel
from ..prediction.total_effect import total_effect
from ..selection.parallel import one_thread
from ..tables.columns import as_frames, as_pandas
from ..tables.table import Table, describe
from .state import ResultState


def _warn_of_unknown_follow_up(encoding: Encoding, follow_up: FollowUp) -> None:
    """A term on a subject's own clock, such as the time since entry, was fitted only as far as the follow-up."""
    schema = encoding.schema
    terms = [term.name for term in encoding.running_terms if has_own_clock(term, schema.time)]
    if terms and np.ptp(follow_up.entry) and np.isnan(follow_up.length).all():
        warn(
            f"The subjects enter at different times and have no outcomes, so each counts for ever, and "
            f"{listing(dict.fromkeys(terms), 2)} may be extrapolated far past any follow-up. Add the columns of the "
            f"event and {shown(schema.event_time)}, or give everyone the same {shown(schema.entry)}.",
            ModelWarning,
        )


def _warn_of_recorded_changes(encoding: Encoding, table: Table, frames: list[pd.DataFrame], until: float) -> None:
    names, subjects = recorded_changes(encoding, replace(table, end=table.entry), frames, until)
    if names:
        warn(
            f"The mean follows the recorded changes of {listing(names, 3)} in "
            f"{describe(table.ids, subjects, 'subjects', 3)}. A subject whose follow-up ended early had no time for "
            "a change, so the mean is biased unless they were planned for everyone. Give everyone a planned course, "
            "in a table without events and markers. To compare the model with the data, use plot_fit().",
            ModelWarning,
        )


def _alpha_if_sound(fit: Fit, alpha: float) -> float | None:
    """The checked ``alpha``; None if the covariance of the estimates cannot be trusted."""
    alpha, maximum = check_fraction("alpha", alpha), fit.maximum
    if maximum and not maximum.converged:
        warn("The fit did not converge, so there are no confidence limits.")
        return None
    return alpha


def _mean(
    fit: Fit,
    what: Quantity,
    data: TableLike,
    times: Times,
    by: str | Sequence[str] | None,
    survival_data: TableLike | None,
    alpha: float,
) -> pd.DataFrame:
    need_distribution(fit, f"mean_{what}()")
    need_outcome(fit, what, f"mean_{what}()")
    times = finite_numbers(times, "times", least=0)
    level = _alpha_if_sound(fit, alpha)
    frames = as_frames(data, survival_data)
    id = fit.encoding.schema.id if len(frames) > 1 or fit.encoding.schema.id in frames[0].columns else None
    encoding = (ReducedModel.of_all_markers(fit) if what == "marker" else ReducedModel.of(fit)).encoding
    table = read_subjects(encoding, frames, id, for_marker=what == "marker")
    groups = groups_of(table, frames, id, by)
    follow_up = follow_up_of(table, frames, id, encoding.schema)
    _warn_of_unknown_follow_up(encoding, follow_up)
    _warn_of_recorded_changes(encoding, table, frames, times.max())
    warn_if_far(fit, times.max())
    with one_thread():
        values = [
            mean_markers(fit, *group, times, level)
            if what == "marker"
            else mean_outcome(fit, *group, times, level, what)
            for group in ((table.take(members), follow_up.take(members)) for members in groups.members)
        ]
    return curve_frame(fit.encoding, what, np.stack(values, axis=-1), groups.labels, times)


class Predictions:
    """The members of :class:`JointResults` that predict for subjects and for groups."""

    _state: ResultState

    def predict(self, data: TableLike, *, survival_data: TableLike | None = None) -> pd.Series | pd.DataFrame:
        """The marker at each row's time and covariates, with random effects of 0, on the scale of the response.

        A binomial marker gives the probability of a success in one trial, and a count its expected value. An ordinal
        marker gives its expected level, where categories count as 0, 1, 2 and so on; :meth:`predict_marker` and
        :meth:`mean_marker` give the probability of each. Detection limits do not bound a prediction.

        For a subject's own course, use :attr:`fittedvalues` or :meth:`predict_marker`; for the average of a group,
        :meth:`mean_marker`.

        Parameters
        ----------
        data, survival_data : data frame
            Need only the columns of the longitudinal and the shared terms that are in the model.

        Returns
        -------
        pandas.Series or pandas.DataFrame
            With the index of ``data``, and with several markers a column for each. Rows with missing values are
            dropped with a warning.

        Examples
        --------
        >>> result.predict(pbc.head(2)).round(1).tolist()
        [0.5, 0.6]
        """
        model, frame = ReducedModel.of_all_markers(self._state.fit), as_pandas(data, "data")
        encoding = model.encoding
        has_id = survival_data is not None or encoding.schema.id in frame.columns
        table = encoding.read_covariates(frame, survival_data, has_id)
        order = np.argsort(table.row)
        values = typical_response(encoding, model.theta, table.visits(encoding.schema))[:, order]
        if encoding.by_marker:
            return pd.DataFrame(values.T, table.labels[order], [marker.name for marker in encoding.markers])
        return pd.Series(values[0], table.labels[order], name="marker")

    def predict_survival(
        self,
        data: TableLike,
        times: Times,
        landmark: float | None = None,
        *,
        survival_data: TableLike | None = None,
        alpha: float = 0.05,
        draws: int = 200,
        random_state: RandomState = 0,
    ) -> pd.DataFrame:
        """The chance to be event-free at later times, given survival to the landmark and the visits up to it.

        With recurrences or transitions, it is the chance of no event that ends follow-up. The events up to the
        landmark are then part of the history, and later ones are ignored.

        If the onset of a state is interval-censored, a prediction is given that the subject is in follow-up at the
        landmark, and given what its two times say up to then. One who was last seen free of the state before the
        landmark may have entered it since; one whose first time is not before the landmark is taken to be free of it
        then. The estimate averages over the possible onsets, each with its probability given those data, and the
        limits are quantiles over the onsets too. An interval-censored event that ends follow-up is taken not to
        have happened by the landmark. To allow for one since the last visit, leave ``landmark`` at its default.

        Parameters
        ----------
        data : data frame
            The visits of new or known subjects, with whichever markers they have. Whether an event followed is not
            needed, and is ignored. A subject with no measurement yet has one row with an empty marker. Start-stop
            rows past the landmark, and the time of a later switch, are a scenario, which warns if its table also
            has the event or later measurements. The last row is carried forward.
        times : float or sequence of float
            On the model's clock, and none of them before the landmark.
        landmark : float, optional
            By default each subject's last visit with a measurement, or its entry if that is later.
        survival_data : data frame, optional
            Subject-level columns, or start-stop rows.
        alpha : float
            0.05 gives 95% limits.
        draws : int
            Parameter draws for the intervals of a maximum-likelihood fit. With 0, and for a boosted or
            recalibrated one, the intervals carry only the uncertainty of the random effects.
        random_state : int or numpy.random.Generator
            Seeds those draws. The estimate itself does not depend on them.

        Returns
        -------
        pandas.DataFrame
            The id, ``time``, ``survival``, ``lower`` and ``upper``, sorted by id.

        Examples
        --------
        >>> result.predict_survival(pbc[pbc["id"] == 2], [5, 10], landmark=3)["survival"].round(2).tolist()
        [0.9, 0.46]
        """
        return forecast(self._state.fit, "survival", data, survival_data, times, landmark, alpha, draws, random_state)

    def predict_marker(
        self,
        data: TableLike,
        times: Times,
        landmark: float | None = None,
        *,
        survival_data: TableLike | None = None,
        alpha: float = 0.05,
        draws: int = 200,
        random_state: RandomState = 0,
    ) -> pd.DataFrame:
        """The expected markers at later times, given survival to the landmark and the visits up to it.

        A binomial marker gives the probability of a success in one trial, and a count its expected value. An ordinal
        marker has a row for each level, with its probability. The interval is for that true value, not for a
        measurement, and detection limits do not bound it.

        A marker that was never measured is predicted from the others. Covariates and offsets that change between
        visits keep their last values. An unseen onset counts as in :meth:`predict_survival`.

        Parameters
        ----------
        data, times, landmark, survival_data, alpha, draws, random_state
            As for :meth:`predict_survival`.

        Returns
        -------
        pandas.DataFrame
            The id, ``time``, with several markers ``name``, with an ordinal one ``level``, and then ``marker``,
            ``lower`` and ``upper``. The level of any other marker is missing.

        Examples
        --------
        >>> result.predict_marker(pbc[pbc["id"] == 2], [5, 10], landmark=3)["marker"].round(1).tolist()
        [0.9, 1.9]
        """
        return forecast(self._state.fit, "marker", data, survival_data, times, landmark, alpha, draws, random_state)

    def predict_incidence(
        self,
        data: TableLike,
        times: Times,
        landmark: float | None = None,
        *,
        survival_data: TableLike | None = None,
        alpha: float = 0.05,
        draws: int = 200,
        random_state: RandomState = 0,
    ) -> pd.DataFrame:
        """The chance of an event of each cause between the landmark and later times.

        For a recurrence or a transition, it is the chance of at least one more. An unseen onset before the landmark
        is allowed for as in :meth:`predict_survival`, and is not counted; :meth:`predict_states` includes it.

        Parameters
        ----------
        data, times, landmark, survival_data, alpha, draws, random_state
            As for :meth:`predict_survival`, with which the incidences of the events that end follow-up sum to 1.

        Returns
        -------
        pandas.DataFrame
            The id, ``time``, ``cause``, ``incidence``, ``lower`` and ``upper``.

        Examples
        --------
        >>> result.predict_incidence(pbc[pbc["id"] == 2], [5, 10], landmark=3)["incidence"].round(2).tolist()
        [0.1, 0.54]
        """
        return forecast(self._state.fit, "incidence", data, survival_data, times, landmark, alpha, draws, random_state)

    def predict_states(
        self,
        data: TableLike,
        times: Times,
        landmark: float | None = None,
        *,
        survival_data: TableLike | None = None,
        alpha: float = 0.05,
        draws: int = 200,
        random_state: RandomState = 0,
    ) -> pd.DataFrame:
        """The probability of each state at later times, given the visits and the events up to the landmark.

        Without ``transitions``, the states are "at risk" and one for each event that ends follow-up.

        A subject may have had an unseen onset before the landmark, as :meth:`predict_survival` describes. The limits
        then span both cases, unless one is less likely than ``alpha / 2``: at the landmark itself they are 0 and 1.

        Parameters
        ----------
        data, times, landmark, survival_data, alpha, draws, random_state
            As for :meth:`predict_survival`. The tables also need the events up to the landmark.

        Returns
        -------
        pandas.DataFrame
            The id, ``time``, ``state``, ``probability``, ``lower`` and ``upper``.

        Examples
        --------
        >>> result.predict_states(pbc[pbc["id"] == 2], 10, landmark=3)["probability"].round(2).tolist()
        [0.46, 0.54]
        """
        return forecast(self._state.fit, "states", data, survival_data, times, landmark, alpha, draws, random_state)

    def predict_count(
        self,
        data: TableLike,
        times: Times,
        landmark: float | None = None,
        *,
        survival_data: TableLike | None = None,
        alpha: float = 0.05,
        draws: int = 200,
        random_state: RandomState = 0,
    ) -> pd.DataFrame:
        """The expected number of further recurrences after the landmark, allowing for the end of follow-up.

        With ``transitions``, it counts each one that leads to a state that can be left. The interval is for the
        expected number, not for the number that will occur.

        Parameters
        ----------
        data, times, landmark, survival_data, alpha, draws, random_state
            As for :meth:`predict_survival`. The tables also need the events up to the landmark.

        Returns
        -------
        pandas.DataFrame
            The id, ``time``, ``cause``, ``count``, ``lower`` and ``upper``.

        Examples
        --------
        The first visit with an enlarged liver serves as a transition.

        >>> onset = pbc["year"].where((pbc["hepato"] == 1) & (pbc["year"] > 0)).groupby(pbc["id"]).transform("min")
        >>> data = pbc.assign(ill=onset.notna(), onset=onset.fillna(pbc["years"]))
        >>> states = dict(event={"ill": "ill", "dead": "status == 2"}, event_time={"ill": "onset", "dead": "years"})
        >>> states |= dict(data=data, transitions=["well -> ill", "well -> dead", "ill -> dead"], baseline="constant")
        >>> fitted = JointBoost.from_formula("np.log(bili) ~ 1", "age", "year", **roles | states).fit_ml()
        >>> fitted.predict_count(data[data["id"] == 2], 5, landmark=0)["cause"].tolist()
        ['well -> ill']
        """
        return forecast(self._state.fit, "count", data, survival_data, times, landmark, alpha, draws, random_state)

    def mean_marker(
        self,
        data: TableLike,
        times: Times,
        by: str | Sequence[str] | None = None,
        *,
        survival_data: TableLike | None = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """The mean of each marker, had nobody left the study, on the scale of the response.

        An ordinal marker has a row for each level, with the share of subjects at it. Detection limits do not bound
        the mean.

        A covariate that changes between visits has the value of the subject's last visit up to each time. With
        ``entry``, the mean is over those who have entered by each time, as in :meth:`mean_survival`.

        Parameters
        ----------
        data, times, by, survival_data, alpha
            As for :meth:`mean_survival`.

        Returns
        -------
        pandas.DataFrame
            The columns of ``by``, ``time``, with several markers ``name``, with an ordinal one ``level``, and
            ``marker``. A maximum-likelihood fit adds ``lower`` and ``upper``.

        Examples
        --------
        >>> result.mean_marker(pbc, [0, 5])["marker"].round(1).tolist()
        [0.5, 1.4]
        """
        return _mean(self._state.fit, "marker", data, times, by, survival_data, alpha)

    def mean_survival(
        self,
        data: TableLike,
        times: Times,
        by: str | Sequence[str] | None = None,
        *,
        survival_data: TableLike | None = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """The chance to be event-free, averaged over the subjects' covariates and over the random effects.

        Parameters
        ----------
        data : data frame
            The subjects' covariates. Each id counts once, and without the id column each row. Start-stop rows
            give the course of a subject's covariates, and warn if they are recorded ones. With ``entry``, a subject
            counts from its entry, for as long as such subjects were followed. Outcomes are used for that alone.
            The fit's ``weights`` hold if these tables have that column; without it the subjects count equally.
        times : float or sequence of float
            On the model's clock. The curve starts at 0, or with ``entry`` at these subjects' earliest entry.
        by : str or list of str, optional
            Columns that split the subjects into groups, each with its own curve.
        survival_data : data frame, optional
            Subject-level columns, or start-stop rows.
        alpha : float
            0.05 gives 95% limits. They are pointwise, carry the uncertainty of the parameters, and
            take the covariates as given.

        Returns
        -------
        pandas.DataFrame
            The columns of ``by``, ``time`` and ``survival``. A maximum-likelihood fit adds ``lower`` and ``upper``;
            after boosting, use :meth:`refit` for them.

        Examples
        --------
        >>> result.mean_survival(pbc, 5, by="sex")["survival"].round(2).tolist()
        [0.69, 0.64]
        """
        return _mean(self._state.fit, "survival", data, times, by, survival_data, alpha)

    def mean_incidence(
        self,
        data: TableLike,
        times: Times,
        by: str | Sequence[str] | None = None,
        *,
        survival_data: TableLike | None = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """The cumulative incidence of each cause, averaged over the subjects' covariates and the random effects.

        For a recurrence or a transition, it is the chance of at least one, among subjects who enter together.

        Parameters
        ----------
        data, times, by, survival_data, alpha
            As for :meth:`mean_survival`, with which the incidences of the events that end follow-up sum to 1.

        Returns
        -------
        pandas.DataFrame
            The columns of ``by``, ``time``, ``cause`` and ``incidence``. A maximum-likelihood fit adds ``lower``
            and ``upper``.

        Examples
        --------
        >>> result.mean_incidence(pbc, 5)["incidence"].round(2).tolist()
        [0.32]
        """
        return _mean(self._state.fit, "incidence", data, times, by, survival_data, alpha)

    def mean_states(
        self,
        data: TableLike,
        times: Times,
        by: str | Sequence[str] | None = None,
        *,
        survival_data: TableLike | None = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """The probability of each state, averaged over the subjects' covariates and the random effects.

        Parameters
        ----------
        data, times, by, survival_data, alpha
            As for :meth:`mean_survival`. Each subject starts in its first state, and its later events are
            ignored. With recurrences or transitions, the subjects of a group must enter together.

        Returns
        -------
        pandas.DataFrame
            The columns of ``by``, ``time``, ``state`` and ``probability``. A maximum-likelihood fit adds ``lower``
            and ``upper``.

        Examples
        --------
        >>> result.mean_states(pbc, 5)["probability"].round(2).tolist()
        [0.68, 0.32]
        """
        return _mean(self._state.fit, "states", data, times, by, survival_data, alpha)

    def mean_count(
        self,
        data: TableLike,
        times: Times,
        by: str | Sequence[str] | None = None,
        *,
        survival_data: TableLike | None = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """The expected number of recurrences, averaged over the subjects' covariates and the random effects.

        It counts from entry, allows for the end of follow-up, and has the events of :meth:`predict_count`.

        Parameters
        ----------
        data, times, by, survival_data, alpha
            As for :meth:`mean_survival`. The subjects of a group must enter together.

        Returns
        -------
        pandas.DataFrame
            The columns of ``by``, ``time``, ``cause`` and ``count``. A maximum-likelihood fit adds ``lower`` and
            ``upper``.

        Examples
        --------
        Each visit after the first serves as a recurrent event.

        >>> rows = pbc[["id", "age"]].assign(start=pbc.groupby("id")["year"].shift(), stop=pbc["year"], seen=1).dropna()
        >>> events = dict(survival_data=rows, entry="start", event_time="stop", event="seen", recurrent=True)
        >>> events |= dict(data=pbc.loc[pbc["id"].isin(rows["id"]), ["id", "year", "bili"]], frailty=False)
        >>> fitted = JointBoost.from_formula("np.log(bili) ~ 1", "age", "year", **roles | events).fit_ml()
        >>> fitted.mean_count(pbc[["age"]].head(1), 5)["count"].round().tolist()
        [6.0]
        """
        return _mean(self._state.fit, "count", data, times, by, survival_data, alpha)

    def total_effect(self, term: str, times: Times, *, alpha: float = 0.05) -> pd.DataFrame:
        """The hazard ratio of a covariate: directly, through the markers, and in all.

        The ratio compares subjects with the same random effects. Its direct part comes from ``survival``, and its
        indirect part from ``shared`` and the associations. Interactions with time count; one with another
        covariate or with a marker leaves no single ratio, and is refused.

        Parameters
        ----------
        term : str
            A covariate. Each level of a factor is set against the first, and a number against one unit less.
        times : float or sequence of float
        alpha : float
            0.05 gives 95% limits.

        Returns
        -------
        pandas.DataFrame
            ``time``, ``contrast``, with causes ``cause``, and the ratios ``direct``, ``indirect`` and their product
            ``total``. A maximum-likelihood fit adds the limits of each, such as ``total_lower`` and ``total_upper``;
            after boosting, use :meth:`refit` for them.

        Examples
        --------
        >>> result.total_effect("sex", 5)["total"].round(2).tolist()
        [0.86]
        """
        if not isinstance(term, str):
            raise ValueError(f"term must be the name of a covariate, not {type(term).__name__}.")
        times = finite_numbers(times, "times", least=0)
        warn_if_far(self._state.fit, times.max())
        return total_effect(self._state.fit, term, times, _alpha_if_sound(self._state.fit, alpha))
