"""Predictions for subjects: the mean marker, and each subject's future given its past."""

from __future__ import annotations

import numpy as np
import pandas as pd

from .._types import RandomState, TableLike, Times
from ..prediction.dynamic import typical_response
from ..prediction.forecasts import forecast
from ..tables.columns import as_pandas
from .state import ResultState


class Predictions:
    """The members of :class:`JointResults` that predict for subjects."""

    _state: ResultState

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
        encoding, frame = self._state.fit.encoding, as_pandas(data, "data")
        has_id = survival_data is not None or encoding.schema.id in frame.columns
        table = encoding.read_covariates(frame, survival_data, has_id)
        order = np.argsort(table.row)
        values = typical_response(encoding, self._state.fit.theta, table.visits(encoding.schema))[:, order]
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
        return forecast(self._state.fit, "incidence", data, survival_data, times, landmark, alpha, draws, random_state)
