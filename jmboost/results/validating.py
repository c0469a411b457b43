"""A model in another cohort: the columns that it needs there, and how well its risks hold."""

from __future__ import annotations

import pandas as pd

from .._checks import check_count, check_fraction
from .._types import TableLike
from ..prediction.reduced_model import ReducedModel
from ..prediction.validation import scored_risks
from ..reporting.columns import column_table
from .state import ResultState


class Validation:
    """The members of :class:`JointResults` that take a model to new subjects."""

    _state: ResultState

    @property
    def required_columns(self) -> pd.DataFrame:
        """The columns that a prediction of risk reads, with their ``role``, and their ``levels`` or usual range.

        The range, from ``lower`` to ``upper``, is rounded and holds most values of the fit. A new value far outside
        it warns. Files of versions before the ranges have none. Of several markers, some may be absent. The columns
        of terms that were not selected are not listed, and may be absent. With ``missing="impute"``, those that are
        there help to fill the gaps of the listed ones; otherwise they are never read. Those of the role
        ``history`` tell the recurrences or transitions so far.
        """
        return column_table(ReducedModel.of(self._state.fit).encoding)

    def validate(
        self,
        data: TableLike,
        landmark: float,
        horizon: float,
        *,
        cause: str | None = None,
        survival_data: TableLike | None = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Discrimination and calibration in new subjects, for an event in (landmark, horizon].

        Censoring, competing risks, entry, weights and clusters count as in :meth:`accuracy`. The limits carry the
        sampling of these subjects, and take the fit as given. The event must have exact times, as there.

        Parameters
        ----------
        data, cause, survival_data, alpha
            As for :meth:`accuracy`.
        landmark, horizon : float
            Times on the model's clock.

        Returns
        -------
        pandas.DataFrame
            The columns ``estimate``, ``lower`` and ``upper``, for these rows:

            - ``subjects`` at risk at the landmark, and their ``events``: counts, without weights or limits;
            - ``auc`` and ``brier``, and ``scaled_brier``: 1 less the Brier score over that of one risk for all;
            - ``observed``, the Aalen-Johansen risk; ``expected``, the mean predicted risk; and their ``ratio``;
            - ``slope``, of a logistic regression of the outcome on the logit of the risk. Below 1, the risks are
              too extreme.

        Examples
        --------
        >>> result.validate(pbc, 2, 6).loc[["subjects", "auc"], "estimate"].round(2).tolist()
        [278.0, 0.89]
        """
        alpha = check_fraction("alpha", alpha)
        return scored_risks(self._state.fit, data, survival_data, landmark, horizon, cause).validation(alpha)

    def calibration(
        self,
        data: TableLike,
        landmark: float,
        horizon: float,
        *,
        groups: int = 5,
        cause: str | None = None,
        survival_data: TableLike | None = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Observed against predicted risk, in groups: the table behind :meth:`plot_calibration`.

        Parameters
        ----------
        data, landmark, horizon, cause, survival_data, alpha
            As for :meth:`validate`.
        groups : int
            The number of groups, of equal size or total weight, by predicted risk. Tied risks stay together, so
            there may be fewer.

        Returns
        -------
        pandas.DataFrame
            A row for each ``group``, from 1 for the lowest risks: its ``subjects``, their mean risk ``expected``, and
            the Aalen-Johansen risk ``observed`` with its limits ``lower`` and ``upper``.

        Examples
        --------
        >>> result.calibration(pbc, 2, 6, groups=2)["subjects"].tolist()
        [139, 139]
        """
        groups, alpha = check_count("groups", groups, 1), check_fraction("alpha", alpha)
        found = scored_risks(self._state.fit, data, survival_data, landmark, horizon, cause).calibration(groups, alpha)
        columns = {"subjects": found.size, "expected": found.predicted, "observed": found.observed}
        columns |= {"lower": found.lower, "upper": found.upper}
        return pd.DataFrame(columns, pd.RangeIndex(1, len(found.size) + 1, name="group"))
