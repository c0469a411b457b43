"""Which of the three predictors of a one-marker model a candidate belongs to.

A longitudinal and a shared effect look alike on the marker, so the predictor of the first pick says little.
The booster therefore compares, again and again, how high the likelihood would get with the candidate fitted
in full in each predictor, and moves its coefficients there.

Those two differ only in the hazard. Without an association noise decides between them, and the terms that happen
to agree with the sign of alpha would gather in the shared predictor and confirm it. So unless the association is
beyond doubt, a candidate is longitudinal only if that lowers the deviance by log n.
"""

import numpy as np

from ..._types import FloatArray, IndexArray, Mask
from ...likelihood.derivatives.bound import Bound
from ...likelihood.layout import Layout
from ...likelihood.learners import Learners
from .quadratic import QuadraticModel
from .submodel import Submodel

_MARGIN = 0.005  # of log-likelihood, by which another predictor must be better
_CLEAR_ASSOCIATION = 25.0  # the Wald statistic of five standard errors


def predictor_of(learners: Learners, layout: Layout) -> IndexArray:
    """0, 1 or 2 for the longitudinal, the shared and the survival learners."""
    return np.searchsorted([layout.places[0].shared.start, layout.first_hazard], learners.start, side="right")


def barred(learners: Learners, layout: Layout, entered: Mask) -> Mask:
    """The learners whose candidate is now in another predictor."""
    is_candidate, predictor = learners.candidate >= 0, predictor_of(learners, layout)
    current = np.full(learners.candidate.max() + 2, -1)
    current[learners.candidate[entered & is_candidate]] = predictor[entered & is_candidate]
    return is_candidate & (current[learners.candidate] >= 0) & (current[learners.candidate] != predictor)


def _cost_of_longitudinal(submodel: Submodel, model: QuadraticModel, theta: FloatArray) -> float:
    """In log-likelihood. There is none if an association is beyond doubt, or if no constant reaches the hazard."""
    data, is_association = submodel.problem.data, model.free >= submodel.layout.first_alpha
    is_clear = (theta[model.free] ** 2 > _CLEAR_ASSOCIATION * model.free_variances)[is_association].any()
    passes_constants = any(form.level or form.trend for form in data.markers[0].forms)
    return 0.0 if is_clear or not passes_constants else 0.5 * float(np.log(data.n))


def reallocated(submodel: Submodel, bound: Bound, penalty: FloatArray, chosen: IndexArray, moves: int) -> Bound | None:
    """The bound with one candidate in a better predictor, or None if it is best where it is.

    ``chosen`` are the candidate's learners in all predictors, and ``moves`` counts its moves so far.
    """
    coefficients = bound.theta[submodel.learners.positions(chosen)]
    if not coefficients.any():
        return None
    model = QuadraticModel(submodel, bound, penalty, chosen, added={})
    fitted = model.information @ coefficients
    score_at_zero = model.score + fitted

    def solve(option: IndexArray, target: FloatArray) -> FloatArray:
        out = np.zeros_like(coefficients)
        out[option] = np.linalg.lstsq(model.information[np.ix_(option, option)], target[option], rcond=1e-10)[0]
        return out

    def bound_with(other: FloatArray) -> Bound:
        theta = bound.theta + model.step(other - coefficients)
        theta[model.positions] = other
        return Bound.at(submodel.batches, theta, bound.posteriors, tolerance=1e-5)

    def cost(option: IndexArray) -> float:
        """Akaike's penalty, as the number of causes with the term may differ, and that of leaving the hazard."""
        is_longitudinal = model.positions[option[0]] < submodel.layout.places[0].shared.start
        return len(option) + is_longitudinal * _cost_of_longitudinal(submodel, model, bound.theta)

    # Both measure a full Newton step.
    def predicted(option: IndexArray) -> float:
        return float(0.5 * score_at_zero @ solve(option, score_at_zero)) - cost(option)

    def actual(option: IndexArray) -> float:
        return submodel.value(bound_with(solve(option, score_at_zero))) - cost(option)

    options = np.split(np.arange(len(coefficients)), len(chosen))
    current = np.concatenate([option for option in options if coefficients[option].any()])
    best = max((option for option in options if not coefficients[option].any()), key=predicted)
    # Near a tie, each predictor can look better from the other. The bound settles that, and the margin grows
    # so that any swinging ends.
    if any(worth(best) <= worth(current) + _MARGIN * 2**moves for worth in (predicted, actual)):
        return None
    return bound_with(solve(best, fitted))
