"""Which parameters the data do not determine."""

from __future__ import annotations

import numpy as np

from ..._types import FloatArray, IndexArray, Mask
from .. import stacks
from ..columns import Columns
from ..data import Batch, JointData
from ..derivatives.parameter_columns import ParameterColumns
from ..integral.subjects import batch_groups
from ..layout import Layout
from ..markers.normal import condition_on_markers
from ..predictors import predictors

_SUBJECTS_TO_LOOK_AT = 5000
_ABSURD = 20.0  # as a log hazard ratio for one sd of a marker, or as the sd of a log odds or a log rate
_ABSURD_LOG_RATE = 100.0  # as the intercept of a hazard, in standardised time
_QUARTIC_VARIANCE = 0.478  # sqrt(2) Gamma(3/4) / Gamma(1/4), the variance under exp(-x^4 / 2)


def _evenly_spread(data: JointData) -> IndexArray:
    return np.arange(0, data.n, -(-data.n // _SUBJECTS_TO_LOOK_AT))


def aliased(data: JointData, positions: IndexArray, is_used: Mask) -> IndexArray:
    """The coefficients among ``positions`` that take part in an exact linear dependence.

    ``is_used`` (n_mean,) has the positions of the model: a shared term reaches a hazard only by its associations.
    """
    markers = np.setdiff1d(data.layout.marker_of(positions), [-1]).tolist() or [0]
    if len(markers) < len(data.markers) and not data.correlated:  # the others would only cost time
        index = data.layout.part(markers, hazard=True)
        part = data.part(markers)
        index = index[: part.layout.n_mean]
        return index[aliased(part, np.searchsorted(index, positions), is_used[index])]
    if data.n > _SUBJECTS_TO_LOOK_AT and not len(aliased(data.take(_evenly_spread(data)), positions, is_used)):
        return positions[:0]
    layout = data.layout
    theta = np.zeros(layout.size)
    theta[layout.alpha] = 0.3 * is_used[layout.alpha]  # at 0 a shared term would look like a longitudinal one
    gram = np.zeros((len(positions), len(positions)))
    for subjects in batch_groups(data, range(len(data.markers)), len(positions)):
        batch = data.batch(subjects)
        parameters = ParameterColumns.of(batch, positions)
        on_nodes = parameters.log_hazard(predictors(batch, theta)) * np.sqrt(batch.exposure / data.node_weights.sum())
        gram[np.ix_(parameters.in_hazard, parameters.in_hazard)] += stacks.inner_products(on_nodes, on_nodes)
        for columns in parameters.markers:
            observed = columns.visits[batch.markers[columns.marker].observed]
            gram[columns.place, columns.place] += observed.T @ observed / len(data.visits)
    scale = 1 / np.sqrt(np.maximum(gram.diagonal(), 1e-20))
    values, vectors = np.linalg.eigh(gram * scale * scale[:, None])
    return positions[(vectors[:, values < 1e-11] ** 2).sum(axis=1) > 1e-6]


def _spans(columns: Columns, varying: FloatArray) -> FloatArray:
    """The range of each column, but at least 1; ``varying`` is (varying columns, values)."""
    out = np.zeros(len(columns))
    out[columns.is_invariant] = np.ptp(columns.invariant, axis=1)
    out[~columns.is_invariant] = np.ptp(varying, axis=1) if varying.shape[1] else 0.0
    return np.maximum(out, 1.0)


def sensitivity(data: JointData) -> FloatArray:
    """How far a unit change of each parameter can move a log hazard, log odds, log rate or log sigma2, (size,).

    At a maximum the last Newton step moves nothing. If the likelihood only levels off, as for a factor
    level without events, each step still moves one of those by about 1.
    """
    layout = data.layout
    moves = np.zeros(layout.size)
    moves[layout.hazard] = _spans(data.hazard, data.hazard.nodes[:, 0, data.node_weights == 0])
    moves[layout.alpha] = moves[layout.frailty_sd] = 1.0
    for marker, places, dispersion in zip(data.markers, layout.places, layout.dispersion, strict=True):
        if marker.family.has_scale:
            moves[dispersion] = 1.0
        else:
            moves[places.longitudinal] = _spans(marker.longitudinal, marker.longitudinal.visits.T)
            moves[places.shared] = _spans(marker.shared, marker.shared.visits.T)
            moves[layout.factor[places.block, places.in_block]] = 1.0
    return moves


def running_away(layout: Layout, before: FloatArray, after: FloatArray) -> IndexArray:
    """The associations and entries of L that were absurdly large after a round of steps, and still growing."""
    positions = np.append(layout.alpha, layout.factor)
    return positions[np.abs(after[positions]) > np.maximum(np.abs(before[positions]), _ABSURD)]


def hazard_runs_away(layout: Layout, theta: FloatArray) -> bool:
    """Whether the hazard is turning into a spike, as it does if all events fall at the very end of follow-up.

    A large intercept alone may only balance a shared covariate that lies far from 0.
    """
    causes = np.flatnonzero(np.abs(theta[layout.hazard[:, 0]]) > _ABSURD_LOG_RATE)
    return any(np.abs(theta[np.append(layout.hazard[c, 1:], layout.alpha[c])]).max(initial=0) > _ABSURD for c in causes)


def diverged_positions(data: JointData | Batch, theta: FloatArray) -> IndexArray:
    """Residual variances at their lower bound, and the absurd coefficients of a hazard that runs away."""
    layout, least = data.layout, [marker.family.least_parameter for marker in data.markers]
    lost = layout.dispersion[theta[layout.dispersion] <= least]
    if not hazard_runs_away(layout, theta):
        return lost
    of_hazard = np.append(layout.hazard, layout.alpha)
    return np.union1d(lost, of_hazard[np.abs(theta[of_hazard]) > _ABSURD])


def has_diverged(data: JointData | Batch, theta: FloatArray) -> bool:
    """Whether an ascent has come where the likelihood has no maximum, so that further steps are wasted."""
    return len(diverged_positions(data, theta)) > 0


def _marker_information(batch: Batch, theta: FloatArray) -> FloatArray:
    """The normal markers' information on the variance of each random effect, (blocks, width)."""
    given = condition_on_markers(batch, predictors(batch, theta))
    absorbed = stacks.column_squares(stacks.transposed_product(given.effect_root, given.precision))
    return 0.5 * ((stacks.diagonal(given.precision) - absorbed) ** 2).sum(axis=-1)


def quartic_variance(data: JointData, theta: FloatArray) -> FloatArray:
    """The variance of an entry x in each row of L, (blocks, width), under the density exp(-F x^4 / 2).

    F is the information on that row's variance. At a variance of 0 the likelihood can be flat to second order in x,
    and yet fall this steeply in the fourth.
    """
    subjects, information = _evenly_spread(data), np.zeros(data.layout.blocks)
    for group in data.groups(2_000_000 / data.layout.n_effects**2, subjects):
        information += _marker_information(data.batch(group), theta) * (data.n / len(subjects))
    return _QUARTIC_VARIANCE / np.sqrt(information + 1e-12)
