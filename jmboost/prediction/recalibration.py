"""Refit the level of each baseline hazard to new subjects, with all other parameters held.

The hazard of cause c in stratum s is multiplied by exp(d_cs). The d_cs maximise the new subjects' joint likelihood,
with their sampling weights. There each level's events equal its expected cumulative hazard, given the subjects' data.
"""

from __future__ import annotations

from itertools import compress, product

import numpy as np

from .._messages import ModelWarning, listing, warn
from .._types import FloatArray, IndexArray, Mask, TableLike
from ..design.encoding import Encoding
from ..fitting.onset_error import STEEP_HAZARD, refine_onsets, too_few_onsets
from ..fitting.record import Fit, Recalibration
from ..likelihood.data import JointData
from ..likelihood.maximum.objective import ExactObjective
from ..selection.parallel import one_thread
from ..tables.table import Table
from .dynamic import need_distribution, warn_if_far
from .reduced_model import ReducedModel, estimated_encoding

_FEW_EVENTS = 10  # with fewer, a level is uncertain by a factor of about 2
_MOST_STEPS, _TOLERANCE = 50, 1e-4
_UNCONVERGED = "The fit that was recalibrated did not converge, so its estimates cannot be trusted."


def level_names(encoding: Encoding) -> list[str]:
    """Of each cause and stratum, in the order of ``Recalibration``'s arrays."""
    pairs = product(encoding.schema.causes or [""], encoding.baselines.labels)
    return [", ".join(filter(None, pair)) or "baseline" for pair in pairs]


def _count_events(encoding: Encoding, table: Table, data: JointData) -> IndexArray:
    """Those that are known to have happened, by cause and stratum, (C, S)."""
    cause, node = np.nonzero(data.is_event if data.histories is None else data.is_event & data.histories.is_in_first)
    if not len(node):
        raise ValueError(f"recalibrate() needs events, but none of these {data.n} subjects has one.")
    stratum = encoding.stratum_of(table.rows(encoding.schema, data.nodes.subject[node], data.times[node]))
    events = np.zeros((data.n_causes, len(encoding.baselines.labels)), dtype=np.intp)
    np.add.at(events, (cause, stratum), 1)
    return events


def _warn_of_few_events(names: list[str], events: IndexArray) -> None:
    if without := list(compress(names, events == 0)):
        warn(f"These subjects have no events for {listing(without)}. The level there stays as it was.")
    if few := list(compress(names, (events > 0) & (events < _FEW_EVENTS))):
        warn(
            f"The new level of {listing(few)} rests on fewer than {_FEW_EVENTS} events, so it may well be off by a "
            "factor of 2. Use more subjects, or keep the original result.",
            ModelWarning,
        )


def _contrast_coding(causes: int, strata: int) -> FloatArray:
    """The matrix (C S, C S) from the levels to each cause's constant and its contrasts with the first stratum."""
    of_cause = np.eye(strata)
    of_cause[1:, 0] = -1.0
    return np.kron(np.eye(causes), of_cause).astype(float)


def _log_factors(data: JointData, theta: FloatArray, is_free: Mask) -> FloatArray:
    """The d_cs, (C S,), by Newton's method with steps of at most 1. They are 0 unless ``is_free`` (C, S)."""
    positions = data.layout.hazard[:, : is_free.shape[1]].ravel()
    coding, size = _contrast_coding(*is_free.shape)[:, is_free.ravel()], len(positions)
    objective, theta, log_factors = ExactObjective(data, positions, map), theta.copy(), np.zeros(size)
    objective.refine(theta)
    for _ in range(_MOST_STEPS):
        local = objective.evaluate(theta, data.layout.entries)
        step = np.linalg.solve(coding.T @ local.information[:size, :size] @ coding, coding.T @ local.score[:size])
        if not np.isfinite(step).all():
            break
        step = step.clip(-1.0, 1.0)
        theta[positions] += coding @ step
        log_factors[is_free.ravel()] += step
        if np.abs(step).max() < _TOLERANCE and not objective.refine(theta):
            return log_factors
    raise ValueError(
        "recalibrate() found no level of the baseline that fits these subjects. Check that their times, markers and "
        "covariates have the units of the fit; required_columns lists its ranges."
    )


def recalibrated(fit: Fit, data: TableLike, survival_data: TableLike | None) -> Fit:
    """The fit with new levels. It keeps no likelihood, covariance, path or test, since none of them holds for it."""
    need_distribution(fit, "recalibrate()")
    model = ReducedModel.of(fit)
    # Every visit counts and, as in any prediction, a marker may be absent.
    table = model.encoding.read(data, survival_data, outcome=True, landmark=np.inf)
    table, error = refine_onsets(model.encoding, table, model.theta)
    if error:
        warn(f"{too_few_onsets(error)} {STEEP_HAZARD}")
    arrays = model.encoding.arrays(table)
    events = _count_events(model.encoding, table, arrays)
    warn_if_far(fit, table.end.max())
    _warn_of_few_events(level_names(fit.encoding), events.ravel())
    with one_thread():
        log_factors = _log_factors(arrays, model.theta, events > 0)

    theta = fit.theta.copy()
    theta[fit.layout.hazard[:, : events.shape[1]].ravel()] += _contrast_coding(*events.shape) @ log_factors
    record = Recalibration(
        method=fit.method,
        reported=fit.reported,
        in_model=fit.encoding.catalogue.learners.positions(fit.in_model),
        subjects=arrays.n,
        events=events,
        log_factors=log_factors.reshape(events.shape) + (fit.recalibration.log_factors if fit.recalibration else 0.0),
    )
    is_unconverged = _UNCONVERGED in fit.notes or (fit.maximum is not None and not fit.maximum.converged)
    if is_unconverged:
        warn(_UNCONVERGED)
    return Fit(estimated_encoding(fit), fit.counts, theta, recalibration=record, notes=(_UNCONVERGED,) * is_unconverged)
