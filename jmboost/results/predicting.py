"""Predictions for subjects: the mean marker, and each subject's future given its past."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from .._checks import check_count, check_fraction, finite_numbers
from .._messages import ModelWarning, listing, warn
from .._types import FloatArray, Mask, RandomState, TableLike, Times
from ..design.encoding import Encoding
from ..likelihood.forecast.given_past import Uncertainty
from ..prediction.dynamic import risks, trajectories
from ..prediction.later_changes import recorded_changes
from ..prediction.marker_columns import typical_response
from ..prediction.submodel import Submodel, parameter_shifts
from ..prediction.window import one_time
from ..selection.folds import generator
from ..selection.parallel import one_thread
from ..tables.columns import as_frames, as_pandas
from ..tables.table import Table, describe, not_after
from .estimates import Estimates

Quantity = Literal["marker", "survival", "incidence"]

_FAR = 1.1  # times the longest follow-up
_MOST_DRAWS = 100_000


class Curves(NamedTuple):
    """Labelled values of n subjects or groups, for L markers or causes, at T times."""

    values: FloatArray  # (1 or 3, L, T, n): the estimate, and its limits
    name: str  # of the estimate's column
    label: str | None = None  # of the column that tells the L apart; None for just one
    levels: Sequence[str] = ("",)

    def frame(self, owners: pd.DataFrame, times: FloatArray, wanted: Mask | bool = True) -> pd.DataFrame:
        """A row for each of the n ``owners``, each level and each time that is ``wanted`` (n, T), in that order."""
        shape = len(owners), len(self.levels), len(times)
        owner, level, time = np.nonzero(np.broadcast_to(np.broadcast_to(wanted, shape[::2])[:, None], shape))
        columns = [owners.iloc[owner].reset_index(drop=True), pd.Series(times[time], name="time")]
        if self.label:
            columns.append(pd.Series(np.array(self.levels, dtype=object)[level], name=self.label))
        for name, values in zip((self.name, "lower", "upper"), self.values, strict=False):
            columns.append(pd.Series(values[level, time, owner], name=name))
        return pd.concat(columns, axis=1)


def _times_ahead(table: Table, times: FloatArray, has_landmark: bool) -> Mask:
    """Which times (n, T) are not before each subject's landmark. Others are an error if the user chose it."""
    ahead = not_after(table.end[:, None], times)
    if not ahead.all():
        late = describe(table.ids, np.flatnonzero(~ahead.all(axis=1)), "subjects")
        problem = f"The times {listing(times[~ahead.all(axis=0)])} lie before the landmark"
        problem += f" {table.end[0]:g}." if has_landmark else f", the last visit, of {late}."
        if has_landmark or not ahead.any():
            raise ValueError(
                f"{problem} Times are on the model's clock, and do not count from the landmark; give later ones, "
                "or an earlier landmark=."
            )
        warn(f"{problem} Those rows are left out; give landmark= to predict everyone from the same time.")
    return ahead


def _entered(table: Table) -> Table:
    """The subjects who have entered by their landmark."""
    is_in = not_after(table.entry, table.end)
    if is_in.all():
        return table
    problem = f"The landmark {table.end[0]:g} is before the entry of "
    problem += describe(table.ids, np.flatnonzero(~is_in), "subjects")
    if not is_in.any():
        raise ValueError(f"{problem}. It is a time on the model's clock, and does not count from entry.")
    warn(f"{problem}, who are left out. Give a later landmark=, or none to start from each subject's last visit.")
    return table.take(np.flatnonzero(is_in))


def _warn_of_recorded_scenario(encoding: Encoding, table: Table, frames: list[pd.DataFrame], until: float) -> None:
    names, subjects = recorded_changes(encoding, table, frames, until)
    if names:
        warn(
            f"The changes of {listing(names, 3)} that were recorded after the landmark serve as a scenario for "
            f"{describe(table.ids, subjects, 'subjects', 3)}, so the prediction uses what was not known then. Leave "
            "out the start-stop rows that start later, and set the time of a later switch to np.inf. If the scenario "
            "is meant, give it in a table without the event and without later measurements.",
            ModelWarning,
        )


class Forecasts(Estimates):
    """The part of :class:`JointResults` that predicts for subjects."""

    def _curves(self, what: Quantity, values: FloatArray) -> Curves:
        """Label the markers' values (1 or 3, K, T, n), or the risks (1 or 3, 1 + C, T, n)."""
        encoding = self._fit.encoding
        if what == "marker":
            return Curves(values, what, "name" if encoding.by_marker else None, [own.name for own in encoding.markers])
        if what == "incidence":
            return Curves(values[:, 1:], what, "cause", encoding.schema.causes or encoding.schema.events)
        return Curves(1 - values[[0, 2, 1][: len(values)], :1], what)  # the upper risk is the lower survival

    def _history(
        self,
        what: str,
        data: TableLike,
        survival_data: TableLike | None,
        landmark: float | None,
        markers: Sequence[int] | None = None,
        times: Times | None = None,
    ) -> Table:
        """What is known at the landmark, sorted by id, of the markers in the hazard and of ``markers`` (None: all).

        The scenario is needed up to the last of ``times``, by default up to the longest follow-up.
        """
        self._need_distribution(what)
        landmark = None if landmark is None else one_time(landmark, "landmark")
        # Any marker's visit can set the default landmark.
        encoding = (
            self._fit.encoding if markers is None or landmark is None else Submodel.of(self._fit, markers).encoding
        )
        frames = as_frames(data, survival_data)
        table = encoding.read(frames[0], frames[1] if len(frames) > 1 else None, outcome=False, landmark=landmark)
        table = _entered(table.take(table.by_id))
        until = encoding.rule.horizon if times is None else finite_numbers(times, "times", least=0).max()
        _warn_of_recorded_scenario(encoding, table, frames, until)
        return table

    def _warn_if_far(self, time: float) -> None:
        horizon = self._fit.encoding.rule.horizon
        if time > _FAR * horizon:
            warn(f"Time {time:g} is far past the longest follow-up of the fit, {horizon:g}: this is an extrapolation.")

    def _limits(self, alpha: float, draws: int, random_state: RandomState) -> Uncertainty:
        alpha = check_fraction("alpha", alpha)
        draws = check_count("draws", draws, 0, _MOST_DRAWS)
        if draws and self._fit.maximum and not self._fit.maximum.converged:
            warn("The fit did not converge, so the intervals leave out the uncertainty of the parameters.")
            draws = 0
        return Uncertainty(alpha, parameter_shifts(self._fit, draws, generator(random_state)))

    def _dynamic(
        self, what: Quantity, table: Table, times: Times, has_landmark: bool, limits: Uncertainty
    ) -> pd.DataFrame:
        times = finite_numbers(times, "times", least=0)
        ahead = _times_ahead(table, times, has_landmark)
        self._warn_if_far(times.max())
        with one_thread():
            values = (trajectories if what == "marker" else risks)(self._fit, table, times, limits)
        return self._curves(what, values).frame(pd.DataFrame({self._fit.encoding.schema.id: table.ids}), times, ahead)

    def predict(self, data: TableLike, *, survival_data: TableLike | None = None) -> pd.Series | pd.DataFrame:
        """The marker at each row's time and covariates, with random effects of 0, on the scale of the response.

        For a subject's own course, use :attr:`fittedvalues` or :meth:`predict_marker`; for the average of a group,
        :meth:`mean_marker`.

        Parameters
        ----------
        data, survival_data : data frame
            Need only the columns of the longitudinal and the shared formulas.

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
        encoding, frame = self._fit.encoding, as_pandas(data, "data")
        has_id = survival_data is not None or encoding.schema.id in frame.columns
        table = encoding.read_covariates(frame, survival_data, has_id)
        order = np.argsort(table.row)
        values = typical_response(encoding, self._fit.theta, table.visits(encoding.schema))[:, order]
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
            Parameter draws for the intervals of a maximum-likelihood fit. With 0, and for a boosted fit, the
            intervals carry only the uncertainty of the random effects.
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
        table = self._history("predict_survival()", data, survival_data, landmark, markers=(), times=times)
        return self._dynamic("survival", table, times, landmark is not None, self._limits(alpha, draws, random_state))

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

        A binary marker gives a probability, and a count its expected value. The interval is for that true value,
        not for a measurement. A marker that was never measured is predicted from the others. Covariates and
        offsets that change between visits keep their last values.

        Parameters
        ----------
        data, times, landmark, survival_data, alpha, draws, random_state
            As for :meth:`predict_survival`.

        Returns
        -------
        pandas.DataFrame
            The id, ``time``, with several markers ``name``, and then ``marker``, ``lower`` and ``upper``.

        Examples
        --------
        >>> result.predict_marker(pbc[pbc["id"] == 2], [5, 10], landmark=3)["marker"].round(1).tolist()
        [0.9, 1.9]
        """
        table = self._history("predict_marker()", data, survival_data, landmark, times=times)
        return self._dynamic("marker", table, times, landmark is not None, self._limits(alpha, draws, random_state))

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

        Parameters
        ----------
        data, times, landmark, survival_data, alpha, draws, random_state
            As for :meth:`predict_survival`, with which the incidences sum to 1.

        Returns
        -------
        pandas.DataFrame
            The id, ``time``, ``cause``, ``incidence``, ``lower`` and ``upper``.

        Examples
        --------
        >>> result.predict_incidence(pbc[pbc["id"] == 2], [5, 10], landmark=3)["incidence"].round(2).tolist()
        [0.1, 0.54]
        """
        table = self._history("predict_incidence()", data, survival_data, landmark, markers=(), times=times)
        return self._dynamic("incidence", table, times, landmark is not None, self._limits(alpha, draws, random_state))
