"""Maximum likelihood: from the variational start, Newton steps on the exact likelihood."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._types import FloatArray, IndexArray
from ..clusters import cancelled_scores, of_one_subject
from ..data import JointData
from ..integral.subjects import Mapper
from ..layout import Entries
from .identification import diverged_positions, has_diverged, quartic_variance, running_away, sensitivity
from .newton import Ascent, Newton, Precision, design_effects, safe_inverse
from .objective import ExactObjective, Loglike
from .pivoting import Pivoted, needs_pivoting, pivoted
from .start import LARGE_STUDY, START_TOLERANCE, free_positions, variational_start

_MOST_REFINEMENTS = 3  # of the quadrature rules
MOST_ROUNDS = 6  # of Newton steps; before each, the random effects may be put in another order
_STEPS_PER_ROUND = 7
_ROUGH_TOLERANCE = 0.5  # of the bound
_FAR_ASSOCIATION = 0.1  # a change after which the rules of binary and count markers are chosen anew
_RUNAWAY_ASSOCIATION = 10.0  # one after which finer rules would not help
_VANISHING = 0.05  # of a robust variance, as a share of the plain one
_FLAT_VARIANCE = 1e6  # of a standardised association that the data say nothing about

# A Newton step of length d leaves an error near d^2, and changes the standard errors by a share near d. In a large
# study, where a pass through the data is dear, a step this short is taken without looking again.
_SHORT_STEP = 1e-3


@dataclass(frozen=True)
class Maximum:
    theta: FloatArray
    loglike: float
    integration_error: float  # of the log-likelihood; 0 unless the integral is sampled, or its finest rules disagree
    free: IndexArray  # the positions that were estimated: the mean, a triangle of L in some order, the families'
    cov: FloatArray  # of those
    degrees: FloatArray  # the effective degrees of freedom of each; below 1 where penalised
    drifting: IndexArray  # the positions that have no finite or no unique maximum
    unclustered: IndexArray  # the positions whose robust errors cannot allow for the clusters
    converged: bool


class _Optimum(NamedTuple):
    """Where an ascent has ended."""

    theta: FloatArray
    entries: Entries
    free: IndexArray
    value: float  # of the objective, just before theta
    information: FloatArray  # penalised, at the same point
    drifting: IndexArray
    converged: bool


def maximum_likelihood(
    data: JointData,
    mean: IndexArray,
    smooth: list[IndexArray],
    mapper: Mapper = map,
    rounds: int = MOST_ROUNDS,
    robust: bool = False,
) -> Maximum:
    """Estimate the positions ``mean`` and the variances, on standardised data; the blocks ``smooth`` stay penalised.

    ``rounds`` limits the Newton steps. With 0, for a model that is known to have no maximum, it stays at a rough start.
    With ``robust`` the covariance is the sandwich.
    """
    is_hopeless = not rounds
    start = variational_start(data, mean, smooth, mapper, _ROUGH_TOLERANCE if is_hopeless else START_TOLERANCE)
    penalty = np.zeros_like(start.theta)
    for block in smooth:
        penalty[block] = start.penalty[block]

    objective, position = ExactObjective(data, mean, mapper), Pivoted(start.theta, data.layout.entries)
    objective.refine(start.theta)
    is_hopeless = is_hopeless or has_diverged(data, start.theta)
    for _ in range(_MOST_REFINEMENTS):
        if is_hopeless:
            optimum = _give_up(objective, position, penalty)
        else:
            optimum = _ascend(objective, position, penalty, rounds)
        loglike = objective.loglike(optimum.theta)
        is_hopeless = is_hopeless or has_diverged(data, optimum.theta)
        is_doubted = not is_hopeless and _doubts_rules(objective, position.theta, optimum, loglike)
        if not is_doubted or not objective.refine(optimum.theta):
            break
        position = Pivoted(optimum.theta, optimum.entries)
    return _with_inference(objective, optimum, loglike, penalty, smooth, robust)


def _doubts_rules(objective: ExactObjective, start: FloatArray, optimum: _Optimum, loglike: Loglike) -> bool:
    """Whether the rules, which were chosen at ``start``, may have become too coarse on the way to the optimum."""
    data = objective.data
    moved = np.abs(optimum.theta - start)[data.layout.alpha].max(initial=0.0)
    if data.needs_quadrature and _FAR_ASSOCIATION < moved < _RUNAWAY_ASSOCIATION:
        return True
    allowed = (1e-3 + 1e-5 * data.n) * (20 if data.needs_quadrature else 1)
    return optimum.converged and abs(loglike.value - optimum.value) >= allowed


def _precision(objective: ExactObjective) -> Precision:
    """The points of a rule move with theta, so its values differ a little from what its scores predict."""
    n = objective.data.n
    short_step = _SHORT_STEP if n > LARGE_STUDY else 0.0
    if objective.is_sampled:
        return Precision(tolerance=1e-2 + 2e-5 * n, slack=0.1 + 1e-4 * n, short_step=short_step)
    slack = (1e-3 + 1e-7 * n) * (100 if objective.data.needs_quadrature else 1)
    return Precision(tolerance=1e-4, slack=slack, short_step=short_step)


def _newton(objective: ExactObjective, entries: Entries, penalty: FloatArray) -> Newton:
    free = free_positions(objective.data.layout, objective.mean, entries)
    return Newton(partial(objective.evaluate, entries=entries), free, penalty, _precision(objective))


def _give_up(objective: ExactObjective, position: Pivoted, penalty: FloatArray) -> _Optimum:
    newton = _newton(objective, position.entries, penalty)
    local = newton.evaluate(position.theta)
    return _optimum(objective.data, newton, Ascent(local, newton.step(local), "stuck"), position.entries)


def _ascend(objective: ExactObjective, position: Pivoted, penalty: FloatArray, rounds: int) -> _Optimum:
    """Rounds of Newton steps, until they end at a point that is neither on a ridge nor on a saddle."""
    layout, (theta, entries), local = objective.data.layout, position, None
    for _ in range(rounds):
        if needs_pivoting(layout, theta):
            (theta, entries), local = pivoted(layout, theta), None
        newton = _newton(objective, entries, penalty)
        first = local or newton.evaluate(theta)
        ascent = newton.maximise(first, _STEPS_PER_ROUND)
        # Each step of an unfinished round has promised more than the tolerance.
        gain = newton.value(ascent.local) - newton.value(first)
        if ascent.outcome == "unfinished" and gain < _STEPS_PER_ROUND * newton.precision.tolerance:
            ascent = ascent._replace(outcome="stuck")
        local = ascent.local
        if ascent.converged and (higher := newton.escape(local)):
            local, ascent = higher, ascent._replace(outcome="unfinished")
        theta, before = local.theta, theta
        if not ascent.converged and len(runaway := running_away(layout, before, theta)):
            return _optimum(objective.data, newton, ascent, entries)._replace(drifting=runaway)
        if has_diverged(objective.data, theta) or (
            ascent.outcome != "unfinished" and not needs_pivoting(layout, theta)
        ):
            break
    if ascent.converged and objective.is_sampled:
        local = objective.averaged(ascent.local, entries)
        ascent = Ascent(local, newton.step(local), "converged")
    return _optimum(objective.data, newton, ascent, entries)


def _optimum(data: JointData, newton: Newton, ascent: Ascent, entries: Entries) -> _Optimum:
    """Take the last, short step. Where it is not short in its effect, the likelihood only levels off."""
    theta, free = ascent.local.theta.copy(), newton.free
    drifting = diverged_positions(data, theta)
    if not len(drifting):
        drifting = free[np.abs(ascent.step) * sensitivity(data)[free] > 0.5]
    if ascent.converged and not len(drifting):
        theta[free] += ascent.step
    information = newton.information(ascent.local)
    return _Optimum(theta, entries, free, ascent.local.value, information, drifting, ascent.converged)


def _sandwich(
    objective: ExactObjective, optimum: _Optimum, inverse: FloatArray, penalty: FloatArray, smooth: list[IndexArray]
) -> tuple[FloatArray, IndexArray]:
    """I^-1 (sum over the clusters of s s' + the penalty) I^-1, for the inverse of the penalised information I.

    With the penalty it estimates the same as I^-1 does in a right model, the smoothing bias included. With
    sampling weights the penalty is multiplied by the design effect, as it was when it was chosen.

    The sandwich would claim to know exactly what has no scores. So a coefficient of a single cluster is summed over
    that cluster's subjects; the positions that owe most of their variance to this are returned too. A coefficient
    of a single subject, and a column of L that goes to 0, keep the variance that they have in I^-1.
    """
    data, mean, penalty = objective.data, objective.mean, penalty[optimum.free]
    by_subject = objective.subject_scores(optimum.theta, optimum.entries)
    by_cluster = np.array([np.bincount(data.clusters, scores) for scores in by_subject.T])
    cancelled = np.zeros_like(inverse) if data.cluster is None else cancelled_scores(by_subject, data.clusters)
    squares = by_cluster @ by_cluster.T + cancelled
    if data.sampling_weight is not None:
        blocks = [np.searchsorted(mean, block) for block in smooth]
        penalty = penalty * design_effects(optimum.information - np.diag(penalty), squares, penalty, blocks)
    cov = inverse @ (squares + np.diag(penalty)) @ inverse
    is_unclustered = (inverse @ cancelled @ inverse).diagonal() > 0.5 * cov.diagonal()

    is_vanishing = np.isin(optimum.free, optimum.entries.position) & (cov.diagonal() < _VANISHING * inverse.diagonal())
    is_vanishing[: len(mean)] = of_one_subject(data)[mean]
    return cov + inverse * np.outer(is_vanishing, is_vanishing), mean[is_unclustered[: len(mean)]]


def _with_inference(
    objective: ExactObjective,
    optimum: _Optimum,
    loglike: Loglike,
    penalty: FloatArray,
    smooth: list[IndexArray],
    robust: bool,
) -> Maximum:
    """The covariance is the inverse of the penalised information, or with ``robust`` the sandwich."""
    data, mean, count = objective.data, objective.mean, len(objective.mean)
    cov = safe_inverse(optimum.information)
    degrees = 1 - cov.diagonal() * penalty[optimum.free]
    is_flat = (mean >= data.layout.first_alpha) & (cov.diagonal()[:count] > _FLAT_VARIANCE)
    drifting = np.union1d(optimum.drifting, mean[is_flat])
    is_maximum = np.linalg.eigvalsh(optimum.information[:count, :count])[0] > 0

    # No entry of L is less certain than the fourth order of the likelihood allows.
    most = quartic_variance(data, optimum.theta)[optimum.entries.block, optimum.entries.row]
    in_factor, shrink = slice(count, count + len(most)), np.ones(len(cov))
    shrink[in_factor] = np.sqrt(np.minimum(most / cov.diagonal()[in_factor], 1.0))
    unclustered = mean[:0]
    if robust:
        cov, unclustered = _sandwich(objective, optimum, cov, penalty, smooth)
    return Maximum(
        theta=optimum.theta,
        loglike=loglike.value,
        integration_error=loglike.integration_error,
        free=optimum.free,
        cov=cov * shrink * shrink[:, None],
        degrees=degrees,
        drifting=drifting,
        unclustered=unclustered,
        converged=bool(optimum.converged and is_maximum and not len(drifting)),
    )
