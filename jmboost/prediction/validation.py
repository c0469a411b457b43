"""Score a fit's risks: on the user's tables, alone or against another model's, and by cross-validation."""

from __future__ import annotations

import threading
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._messages import NotAvailableError, listing, warn
from .._types import FloatArray, IndexArray, TableLike
from ..design.encoding import Design
from ..fitting.convergence import warn_of_rare_markers
from ..fitting.record import Fit
from ..likelihood.clusters import resampling_units
from ..selection.folds import Fold, balanced_folds
from ..selection.parallel import Workers, one_thread
from ..tables.sampling import warn_of_few_clusters
from ..tables.table import Schema, Table, describe
from .accuracy import Scored, percentiles
from .dynamic import need_distribution, warn_if_far
from .reduced_model import ReducedModel
from .sample import WeightedSample
from .window import Window

_RECORDING = threading.RLock()  # the filters of warnings belong to the process, so its threads record them in turn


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


def _need_exact_outcome(schema: Schema, table: Table, window: Window) -> None:
    """An interval leaves open who was at risk at the landmark, and who is a case by the horizon."""
    if table.unseen is None:
        return
    problem = "The AUC, the Brier score and calibration need exact event times, and these data are interval-censored"
    held_out = "Compare models by loglike() on held-out subjects, or score subjects whose times are exact."
    if schema.ends_in_interval or not schema.graph.ends_follow_up.any():
        raise NotAvailableError(f"{problem}. {held_out}")
    if window.cause:
        raise NotAvailableError(
            f"{problem}, so it is not known who had {schema.causes[window.cause - 1]!r} in the window. Leave cause= "
            f"out to score the end of follow-up, from whichever state. {held_out}"
        )


def read_at_risk(
    fit: Fit, data: TableLike, survival_data: TableLike | None, landmark: float, horizon: float, cause: str | None
) -> tuple[Window, Table]:
    need_distribution(fit, "A dynamic prediction")
    encoding = ReducedModel.of(fit).encoding
    window = Window.of(encoding.schema, landmark, horizon, cause)
    table = encoding.read(data, survival_data, outcome=True, landmark=window.landmark)
    _need_exact_outcome(encoding.schema, table, window)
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
    """The risks of the subjects at risk at the landmark, with their outcomes, for a table or a figure with limits."""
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


def _given_risks(risks: pd.Series, table: Table) -> tuple[Table, FloatArray]:
    """The subjects of a table who have one of the user's ``risks``, and those risks."""
    if risks.index.nlevels > 1 or risks.index.has_duplicates:
        raise ValueError(
            "against needs one risk for each subject, indexed by the id alone, but its index repeats ids or has "
            "several levels."
        )
    if not pd.api.types.is_numeric_dtype(risks):
        raise ValueError(f"against must hold risks between 0 and 1, not values of type {risks.dtype}.")
    values = risks.to_numpy(dtype=float, na_value=np.nan)
    if len(wrong := values[(values < 0) | (values > 1)]):
        raise ValueError(
            f"against must hold risks between 0 and 1, but has {listing(wrong, 3)}. Turn a score or a percentage into "
            "the probability of the event between the landmark and the horizon."
        )
    values = np.append(values, np.nan)[risks.index.get_indexer(table.ids)]
    has_risk = ~np.isnan(values)
    if not has_risk.any():
        raise ValueError(
            f"against has a risk for none of the subjects at risk. Index it by their ids, such as "
            f"{listing(table.ids, 3)}; it has {listing(risks.index, 3)}."
        )
    if not has_risk.all():
        subjects = describe(table.ids, np.flatnonzero(~has_risk), "subjects")
        warn(f"against has no risk for {subjects} at risk. Both models are scored without them.")
    return table.take(np.flatnonzero(has_risk)), values[has_risk]


def window_scores(
    fit: Fit,
    against: Fit | pd.Series | None,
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
    elif isinstance(against, pd.Series):
        table, given = _given_risks(against, table)
        scored = _score(fit, window, table)
        rival = replace(scored, risk=given)
    else:
        other_window, other_table = read_at_risk(against, data, survival_data, landmark, horizon, cause)
        scored, rival = paired_risks([fit, against], [(window, table), (other_window, other_table)])
        if interval and table.cluster is None:
            check_clusters(against, other_table)
    if interval:
        check_clusters(fit, table)
    scored.warn_if_few(has_limits=interval)
    return scored.scores(interval, rival, alpha)


def cross_validate(
    design: Design,
    windows: Sequence[Window],
    folds: int,
    check: Callable[[], None],
    fit_fold: Callable[[int, Design], Fit],
    rng: np.random.Generator,
    workers: Workers,
) -> list[pd.Series]:
    """The scores of each window.

    ``check`` refuses a model that cannot be fitted to all subjects. ``fit_fold`` takes a seed and the training
    subjects of a fold, and is called once for all windows.
    """
    for window in windows:
        _need_exact_outcome(design.encoding.schema, design.table, window)
    at_risk = [window.at_risk(design.table) for window in windows]
    outcomes = [window.outcomes(design.table.take(subjects)) for window, subjects in zip(windows, at_risk, strict=True)]
    check()

    splits = dict(enumerate(balanced_folds(design.data.event, folds, rng, resampling_units(design.data)), 1))
    splits = {k: fold for k, fold in splits.items() if np.isin(fold.held_out, np.concatenate(at_risk)).any()}
    warn_of_rare_markers(design, [fold.training for fold in splits.values()])
    seeded = partial(fit_fold, int(rng.integers(2**63)))
    tasks = [(design, k, fold, list(zip(windows, at_risk, strict=True)), seeded) for k, fold in splits.items()]
    held_out = dict(zip(splits, workers.map(_held_out_risks, tasks, "cross-validation"), strict=True))
    _warn_of_folds(held_out, folds)

    risks, ranks = np.empty((2, len(windows), design.data.n))
    for k, fold in splits.items():
        risks[:, fold.held_out], ranks[:, fold.held_out] = held_out[k].risks, held_out[k].percentiles
    return [
        _scores_over_folds(Scored(window, outcome, risk[subjects]), rank[subjects])
        for window, outcome, risk, rank, subjects in zip(windows, outcomes, risks, ranks, at_risk, strict=True)
    ]


class _HeldOut(NamedTuple):
    risks: FloatArray  # (windows, held-out subjects); NaN for those who are not at risk
    percentiles: FloatArray  # of these risks, among those that the fold's fit gives to all subjects at risk
    warnings: list[tuple[str, type[Warning]]]


def _held_out_risks(
    design: Design,
    number: int,
    fold: Fold,
    at_risk: Sequence[tuple[Window, IndexArray]],
    fit_fold: Callable[[Design], Fit],
) -> _HeldOut:
    """The risks of some subjects under a model that is fitted, and tuned, without them.

    ``at_risk`` pairs each window with its subjects. Warnings are returned, as a worker's do not reach the user.
    """
    risks, ranks = np.full((2, len(at_risk), design.data.n), np.nan)
    with _RECORDING, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        try:
            fit = fit_fold(design.take(fold.training).narrowed())
        except ValueError as error:
            raise ValueError(f"In fold {number} of the cross-validation: {error}") from error
        for risk, rank, (window, subjects) in zip(risks, ranks, at_risk, strict=True):
            table = fit.encoding.filled(design.table.take(subjects))
            risk[subjects] = window.risk(fit, table)
            rank[subjects] = percentiles(risk[subjects], WeightedSample.of(table).weight)
    distinct = dict.fromkeys((str(warning.message), warning.category) for warning in caught)
    return _HeldOut(risks[:, fold.held_out], ranks[:, fold.held_out], list(distinct))


def _warn_of_folds(held_out: Mapping[int, _HeldOut], folds: int) -> None:
    """Each distinct warning once, with the numbers of the folds that gave it."""
    for message, category in dict.fromkeys(warning for fold in held_out.values() for warning in fold.warnings):
        numbers = [k for k, fold in held_out.items() if (message, category) in fold.warnings]
        where = " and ".join(f"fold {k}" for k in numbers) if len(numbers) < 3 else f"the folds {listing(numbers)}"
        kind = category if issubclass(category, UserWarning) else UserWarning
        warn(f"Cross-validation, {where} of {folds}: {message}", kind)


def _scores_over_folds(scored: Scored, ranks: FloatArray) -> pd.Series:
    """The AUC compares percentiles, and not the risks of different fits.

    A fold with more events leaves fewer to its fit and gets lower risks, which would bias the AUC downwards.
    """
    scored.warn_if_few(has_limits=False)
    return pd.Series({"auc": replace(scored, risk=ranks).auc.value, "brier": scored.brier.value})
