"""Dynamic predictions for a clean table whose follow-up ends at the landmark."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._messages import NotAvailableError, warn
from .._types import FloatArray, IndexArray
from ..design.encoding import Encoding
from ..fitting.record import Fit
from ..likelihood.forecast.given_past import Uncertainty, forecast_markers, forecast_risks
from ..likelihood.ragged import in_blocks
from ..tables.table import Table
from .marker_columns import MarkerPredictors
from .reduced_model import ReducedModel

_FAR = 1.1  # times the longest follow-up
BLOCK_NODES = 250_000  # the arrays of about so many time nodes are built at once
_NODES_PER_PIECE = 4
_PIECES = 8  # at least, over the longest follow-up of the fit
_PIECES_WITH_CAUSES = 16  # the split of the risk between causes is only of second order in the spacing of the nodes


def need_distribution(fit: Fit, what: str) -> None:
    if fit.method == "gradient":
        raise NotAvailableError(
            f"{what} needs a distribution of the random effects, which method='gradient' does not estimate. "
            "Use refit(), or method='marginal'."
        )


def warn_if_far(fit: Fit, time: float) -> None:
    horizon = fit.encoding.rule.horizon
    if time > _FAR * horizon:
        warn(f"Time {time:g} is far past the longest follow-up of the fit, {horizon:g}: this is an extrapolation.")


def cut_at(encoding: Encoding, times: FloatArray, size: int, pieces: int) -> Encoding:
    """The encoding with a time rule of short pieces, ``size`` nodes each, that also end at each of the times."""
    rule = encoding.rule
    rule = replace(rule, size=size, breaks=rule.breaks[rule.breaks < times.max()])
    return replace(encoding, rule=rule.split(times, (rule.horizon - encoding.baseline.origin) / pieces))


def _blocks(table: Table, nodes: int) -> list[IndexArray]:
    return in_blocks(np.arange(len(table.ids)), 1 + BLOCK_NODES // nodes)


def _of_reduced(limits: Uncertainty | None, model: ReducedModel) -> Uncertainty | None:
    return None if limits is None else Uncertainty(limits.alpha, limits.shifts[:, model.positions])


def risks(
    fit: Fit, table: Table, times: FloatArray, limits: Uncertainty | None = None, by_cause: bool = True
) -> FloatArray:
    """The risk of any event, and ``by_cause`` then of each cause, between the landmark and some times.

    Returns the estimate, or the estimate and its two limits: (1 or 3, 1 or 1 + C, T, n). Start-stop rows past
    the landmark are the scenario.
    """
    model = ReducedModel.of(fit)
    ahead = cut_at(model.encoding, times, _NODES_PER_PIECE, _PIECES_WITH_CAUSES if fit.layout.n_causes > 1 else _PIECES)
    values = []
    for subjects in _blocks(table, sum(ahead.rule.sizes)):
        block = table.take(subjects)
        history = model.encoding.arrays(block)
        future = ahead.arrays(block, block.end, np.maximum(block.end, times.max()))
        values.append(forecast_risks(history, future, times, model.theta, _of_reduced(limits, model), by_cause))
    return np.concatenate(values, axis=-1)


def trajectories(
    fit: Fit, table: Table, times: FloatArray, limits: Uncertainty | None = None, markers: Sequence[int] | None = None
) -> FloatArray:
    """The expected response of some markers, by default all, (1 or 3, markers, T, n).

    Visit-level covariates and offsets keep their last values.
    """
    markers = range(len(fit.encoding.markers)) if markers is None else markers
    model = ReducedModel.of(fit, markers)
    encoding, values = model.encoding, []
    for subjects in _blocks(table, len(times) + sum(encoding.rule.sizes) + len(model.markers) // 4):
        block = table.take(subjects)
        subject = np.tile(np.arange(len(subjects)), len(times))
        rows = block.rows(encoding.schema, subject, np.repeat(times, len(subjects)), block.latest.take(subject))
        columns = MarkerPredictors(encoding, model.theta, rows, len(subjects))
        columns.check_known(block.latest, "up to the landmark")
        curves = forecast_markers(encoding.arrays(block), columns.trajectory, model.theta, _of_reduced(limits, model))
        values.append(curves[:, np.searchsorted(model.markers, markers)])
    return np.concatenate(values, axis=-1)
