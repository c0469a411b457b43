"""Score a fit's risks on the user's tables, alone or against another fit's."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from .._messages import warn
from .._types import IndexArray, TableLike
from ..fitting.record import Fit
from ..selection.parallel import one_thread
from ..tables.sampling import warn_of_few_clusters
from ..tables.table import Table, describe
from .accuracy import Scored
from .dynamic import need_distribution, warn_if_far
from .reduced_model import ReducedModel
from .sample import WeightedSample
from .window import Window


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
    if other.sampling_weight is not None and not np.allclose(
        WeightedSample.of(common).weight, WeightedSample.of(other).weight
    ):
        raise ValueError("against: the two results read different weights from the data. They need the same weights=.")
    if other.cluster is not None and (pd.factorize(np.asarray(cluster))[0] != pd.factorize(other.cluster)[0]).any():
        raise ValueError("against: the two results read different clusters from the data. They need the same cluster=.")
    return common, replace(other, sampling_weight=weight, cluster=cluster)


def read_at_risk(
    fit: Fit, data: TableLike, survival_data: TableLike | None, landmark: float, horizon: float, cause: str | None
) -> tuple[Window, Table]:
    need_distribution(fit, "A dynamic prediction")
    encoding = ReducedModel.of(fit).encoding
    window = Window.of(encoding.schema, landmark, horizon, cause)
    table = encoding.read(data, survival_data, outcome=True, landmark=window.landmark)
    return window, table.take(window.at_risk(table))


def check_clusters(fit: Fit, table: Table, groups: Sequence[IndexArray] = ()) -> None:
    if table.cluster is not None:
        clusters = [table.cluster[members] for members in groups] or [table.cluster]
        remedy = "For limits that hold for just these clusters, drop that column."
        warn_of_few_clusters(clusters, fit.encoding.schema.cluster, remedy)


def _score(fit: Fit, window: Window, table: Table) -> Scored:
    outcomes = window.outcomes(table)
    warn_if_far(fit, window.horizon)
    with one_thread():
        return Scored(window, outcomes, window.risk(fit, table))


def scored_risks(
    fit: Fit, data: TableLike, survival_data: TableLike | None, landmark: float, horizon: float, cause: str | None
) -> Scored:
    """The risks of the subjects at risk at the landmark, with their outcomes, for a figure with limits."""
    window, table = read_at_risk(fit, data, survival_data, landmark, horizon, cause)
    scored = _score(fit, window, table)
    check_clusters(fit, table)
    scored.warn_if_few(has_limits=True)
    return scored


def paired_risks(fits: Sequence[Fit], at_risk: Sequence[tuple[Window, Table]]) -> tuple[Scored, Scored]:
    """The risks that two fits give to the subjects whom both have at risk."""
    (window, table), (other_window, other_table) = at_risk
    table, other_table = _with_common_sampling(*_in_common(table, other_table))
    scored, rival = _score(fits[0], window, table), _score(fits[1], other_window, other_table)
    if not scored.outcomes.agrees_with(rival.outcomes):
        raise ValueError(
            "against: the two results read different outcomes from the data, so their scores answer different "
            "questions. They need the same event, event_time and entry."
        )
    return scored, rival


def window_scores(
    fit: Fit,
    against: Fit | None,
    data: TableLike,
    survival_data: TableLike | None,
    landmark: float,
    horizon: float,
    cause: str | None,
    interval: bool,
    alpha: float,
) -> pd.Series:
    """One row of ``accuracy()``."""
    window, table = read_at_risk(fit, data, survival_data, landmark, horizon, cause)
    if against is None:
        scored, rival = _score(fit, window, table), None
    else:
        other_window, other_table = read_at_risk(against, data, survival_data, landmark, horizon, cause)
        scored, rival = paired_risks([fit, against], [(window, table), (other_window, other_table)])
        if interval and table.cluster is None:
            check_clusters(against, other_table)
    if interval:
        check_clusters(fit, table)
    scored.warn_if_few(has_limits=interval)
    return scored.scores(interval, rival, alpha)
