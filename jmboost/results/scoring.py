"""How well a fit's risks foretell the events."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from .._checks import check_fraction
from .._messages import warn
from .._types import IndexArray, TableLike, Times
from ..prediction.accuracy import Scored
from ..prediction.sample import Sample
from ..prediction.submodel import Submodel
from ..prediction.window import Window, by_landmark, window_times
from ..selection.parallel import one_thread
from ..tables.sampling import warn_of_few_clusters
from ..tables.table import Table, describe
from .predicting import Forecasts


def _in_common(table: Table, other: Table) -> tuple[Table, Table]:
    """The subjects that two models can both score, in the same order."""
    place = other.ids.get_indexer(table.ids)
    left_out = table.ids.symmetric_difference(other.ids, sort=False)
    if (place < 0).all():
        raise ValueError("against: the two results have no subject at risk in common. They need the same id column.")
    if len(left_out):
        subjects = describe(left_out, np.arange(len(left_out)), "subjects")
        warn(f"Only one of the two results can score {subjects}. Both are scored without them.")
    return table.take(np.flatnonzero(place >= 0)), other.take(place[place >= 0])


def _with_common_sampling(table: Table, other: Table) -> tuple[Table, Table]:
    """Two tables of the same subjects, both with the weights and the clusters that either has."""
    weight = other.sampling_weight if table.sampling_weight is None else table.sampling_weight
    cluster = other.cluster if table.cluster is None else table.cluster
    common = replace(table, sampling_weight=weight, cluster=cluster)
    if other.sampling_weight is not None and not np.allclose(Sample.of(common).weight, Sample.of(other).weight):
        raise ValueError("against: the two results read different weights from the data. They need the same weights=.")
    if other.cluster is not None and (pd.factorize(np.asarray(cluster))[0] != pd.factorize(other.cluster)[0]).any():
        raise ValueError("against: the two results read different clusters from the data. They need the same cluster=.")
    return common, replace(other, sampling_weight=weight, cluster=cluster)


class Scores(Forecasts):
    """The part of :class:`JointResults` that scores its predictions."""

    def _at_risk(
        self, data: TableLike, survival_data: TableLike | None, landmark: float, horizon: float, cause: str | None
    ) -> tuple[Window, Table]:
        self._need_distribution("A dynamic prediction")
        encoding = Submodel.of(self._fit).encoding
        window = Window.of(encoding.schema, landmark, horizon, cause)
        table = encoding.read(data, survival_data, outcome=True, landmark=window.landmark)
        return window, table.take(window.at_risk(table))

    def _warn_of_few_clusters(self, table: Table, groups: Sequence[IndexArray] = ()) -> None:
        if table.cluster is not None:
            clusters = [table.cluster[members] for members in groups] or [table.cluster]
            remedy = "For limits that hold for just these clusters, drop that column."
            warn_of_few_clusters(clusters, self._fit.encoding.schema.cluster, remedy)

    def _score(self, window: Window, table: Table) -> Scored:
        outcomes = window.outcomes(table)
        self._warn_if_far(window.horizon)
        with one_thread():
            return Scored(window, outcomes, window.risk(self._fit, table))

    def _scored(
        self, data: TableLike, survival_data: TableLike | None, landmark: float, horizon: float, cause: str | None
    ) -> Scored:
        """The risks of the subjects at risk at the landmark, with their outcomes, for a figure with limits."""
        window, table = self._at_risk(data, survival_data, landmark, horizon, cause)
        scored = self._score(window, table)
        self._warn_of_few_clusters(table)
        scored.warn_if_few(has_limits=True)
        return scored

    def _paired(self, against: Scores, own: tuple[Window, Table], other: tuple[Window, Table]) -> tuple[Scored, Scored]:
        table, other_table = _with_common_sampling(*_in_common(own[1], other[1]))
        scored, rival = self._score(own[0], table), against._score(other[0], other_table)
        if not scored.outcomes.agrees_with(rival.outcomes):
            raise ValueError(
                "against: the two results read different outcomes from the data, so their scores answer different "
                "questions. They need the same event, event_time and entry."
            )
        return scored, rival

    def accuracy(
        self,
        data: TableLike,
        landmark: Times,
        horizon: Times,
        *,
        cause: str | None = None,
        survival_data: TableLike | None = None,
        interval: bool = False,
        against: Scores | None = None,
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
            By default an event of any cause.
        interval : bool
            Add confidence limits. They carry the sampling of these subjects and the estimation of the censoring
            weights, and take the fit as given. Fewer than 10 cases or controls warn; without limits, fewer than 5.
        against : JointResults, optional
            Another fit. Adds the difference between this fit's scores and its scores, on the same subjects, and
            with the weights and clusters of whichever fit has them.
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
        rows = []
        if against is not None and not isinstance(against, Scores):
            raise ValueError(f"against must be the result of another fit, not {type(against).__name__}.")
        for start, end in windows:
            own = self._at_risk(data, survival_data, start, end, cause)
            if against is None:
                scored, rival = self._score(*own), None
            else:
                other = against._at_risk(data, survival_data, start, end, cause)
                scored, rival = self._paired(against, own, other)
                if interval and own[1].cluster is None:
                    against._warn_of_few_clusters(other[1])
            if interval:
                self._warn_of_few_clusters(own[1])
            scored.warn_if_few(has_limits=interval)
            rows.append(scored.scores(interval, rival, alpha))
        return by_landmark(rows, landmark, horizon)
