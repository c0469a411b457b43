"""The likelihood of the models among a shortlist of terms.

A quadratic model fails for a skewed or sparse column, because the hazard is exponential. So with the score U and the
information I at the anchor b, and the change d = g - b of the effects, each model is fitted by

    l(g) = U'd - d'I d / 2 - sum_j w_j r(x_j'd),        r(t) = exp(t) - 1 - t - t^2 / 2

The rows j are the hazard's nodes, with their expected events w, and likewise the values of discrete markers. In the
columns x, the random effects and the mandatory parameters are profiled out. Without an association this is the
log-likelihood of the hazard itself. A model's evidence is Laplace's approximation of the integral of exp l over the
prior.
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._types import FloatArray, Mask
from .prior import Prior, effect_variances
from .quadratic import Blocks, ScoreModel

Model = frozenset[int]

DISTANCES = np.array([-8, -5, -3, -2, -1.4, -0.9, -0.5, 0.5, 0.9, 1.4, 2, 3, 5, 8])
_USUAL_VARIANCE = 32.0
_MOST_STEPS = 50
_TOLERANCE = 2e-3  # of a fit's log-likelihood
_LARGEST_CHANGE = 40.0  # of a log hazard, beyond which a model is as good as impossible
_TRIED = 4  # terms that are fitted in each forward step


class ModelFit(NamedTuple):
    """The normal approximation of one model's posterior, under the reference variances."""

    effects: FloatArray  # of its columns, in the order of its terms
    precision: FloatArray
    maximum: float  # of the log-likelihood plus the prior's exponent
    log_evidence: float


class PoissonRows(NamedTuple):
    """The rows of the remainder. The intercepts are refitted with each model, since they take up most of it."""

    expected: FloatArray  # (rows,), w
    columns: FloatArray  # (columns + intercepts, rows), x
    intercept_information: FloatArray  # (intercepts, intercepts)


@dataclass(frozen=True)
class Shortlist:
    """The effects are in the units of their prior."""

    terms: Blocks
    in_anchor: Mask  # (terms,)
    anchor_effects: FloatArray  # (columns,), b
    score: FloatArray  # (columns,), U
    information: FloatArray  # (columns, columns), I
    rows: PoissonRows
    design_effect: FloatArray  # (terms,), by which U and I were divided; the remainder is too
    _fits: dict[Model, ModelFit] = field(default_factory=dict)

    @cached_property
    def anchor(self) -> Model:
        return frozenset(np.flatnonzero(self.in_anchor).tolist())

    @cached_property
    def reference_variance(self) -> FloatArray:
        """Of each term's prior in the fits, (terms,). The sampler moves from these to the prior's mixture."""
        return np.maximum(self.terms.squares(self.anchor_effects) + self.terms.squares(self.score), _USUAL_VARIANCE)

    @cached_property
    def variances(self) -> FloatArray:
        return effect_variances(self.reference_variance.max())

    @cached_property
    def quadratic(self) -> ScoreModel:
        """The quadratic model in which each term outside the anchor gains what it does in its fit."""
        score = self.score.copy()
        for term in np.flatnonzero(~self.in_anchor & bool(len(self.rows.expected))).tolist():
            larger = self.anchor | {term}
            gain = self.fit(larger).maximum - self.fit(self.anchor).maximum
            plain = (
                self._quadratic_fit(larger, self.score).maximum - self._quadratic_fit(self.anchor, self.score).maximum
            )
            if plain > 0.5:
                score[self.terms.columns([term])] *= np.sqrt(np.clip(gain / plain, 0.0, 4.0))
        return ScoreModel.dense(self.terms, score + self.information @ self.anchor_effects, self.information)

    def misfit(self, model: Model) -> float:
        """A model's log evidence less that under ``quadratic``."""
        if not len(self.rows.expected):
            return 0.0
        score = self.quadratic.working - self.information @ self.anchor_effects
        return self.fit(model).log_evidence - self._quadratic_fit(model, score).log_evidence

    def prior_precision(self, model: Collection[int]) -> FloatArray:
        """Of each column of a model, under the reference variances."""
        terms = sorted(model)
        return np.repeat(1 / self.reference_variance[terms], self.terms.size[terms])

    def _quadratic_fit(self, model: Model, score: FloatArray) -> ModelFit:
        columns, prior = self.terms.columns(sorted(model)), self.prior_precision(model)
        pull = self.information @ self.anchor_effects
        precision, working = self.information[np.ix_(columns, columns)] + np.diag(prior), (score + pull)[columns]
        effects = np.linalg.solve(precision, working).astype(float)
        maximum = float(working @ effects / 2 - self.anchor_effects @ (score + pull / 2))
        return ModelFit(effects, precision, maximum, maximum + _log_volume(precision, prior))

    def fit(self, model: Model) -> ModelFit:
        if model not in self._fits:
            start = self._quadratic_fit(model, self.score)
            self._fits[model] = self._with_remainder(model, start) if len(self.rows.expected) else start
        return self._fits[model]

    def _objective(self, model: Model, start: ModelFit) -> _Objective:
        """The remainder less the quadratic of ``start``, in the model's effects and the intercepts."""
        rows, count = self.rows, len(start.effects)
        columns, dropped = self.terms.columns(sorted(model)), self.terms.columns(self.anchor - model)
        moving = rows.columns[np.append(columns, np.arange(len(self.score), len(rows.columns)))]
        offset = -self.anchor_effects[columns] @ moving[:count] - self.anchor_effects[dropped] @ rows.columns[dropped]
        centre, precision = np.zeros(len(moving)), np.zeros((len(moving),) * 2)
        centre[:count] = start.effects
        precision[:count, :count], precision[count:, count:] = start.precision, rows.intercept_information
        changed = list(model ^ self.anchor or model)
        design_effect = self.design_effect[changed].mean() if changed else 1.0
        return _Objective(centre, precision, moving, offset, rows.expected / design_effect)

    def _with_remainder(self, model: Model, start: ModelFit) -> ModelFit:
        objective, count = self._objective(model, start), len(start.effects)
        at_anchor = np.zeros_like(objective.centre)
        at_anchor[:count] = self.anchor_effects[self.terms.columns(sorted(model))]
        effects, loss, hessian = objective.minimum(at_anchor)
        cross = hessian[count:, :count]
        profiled = hessian[:count, :count] - cross.T @ np.linalg.solve(hessian[count:, count:], cross)
        maximum = start.maximum - loss
        return ModelFit(
            effects[:count], profiled, maximum, maximum + _log_volume(profiled, self.prior_precision(model))
        )

    @cached_property
    def signed_roots(self) -> FloatArray:
        """Of the deviance, as each effect of the anchor moves by ``DISTANCES`` standard errors, (columns, those)."""
        start = self._quadratic_fit(self.anchor, self.score)
        if not len(self.rows.expected):
            return np.tile(DISTANCES, (len(start.effects), 1))
        objective = self._objective(self.anchor, start)
        effects, least, hessian = objective.minimum(objective.centre)
        covariance = np.linalg.inv(hessian)
        directions = (covariance / np.sqrt(covariance.diagonal())[:, None])[: len(start.effects)]
        losses = [[objective.at(effects + step * along)[0] - least for step in DISTANCES] for along in directions]
        return np.sign(DISTANCES) * np.sqrt(2 * np.maximum(losses, 0.0).reshape(-1, len(DISTANCES)))

    @cached_property
    def lopsidedness(self) -> FloatArray:
        """By how many standard errors each of those effects has one limit further away than the other."""
        return np.array([abs(np.interp([-2, 2], roots, DISTANCES).sum()) for roots in self.signed_roots])

    def best_model(self, prior: Prior) -> Model:
        """From the anchor, add and drop single terms for as long as that raises the posterior."""
        model = self.anchor
        for _ in range(4 * len(self.terms)):
            better = self._without_worst(model, prior)
            if better is None and (better := self._with_best(model, prior)) is None:
                break
            model = better
        return model

    def _gain(self, smaller: Model, term: int, prior: Prior) -> float:
        """What a term adds to the log posterior."""
        evidence = self.fit(smaller | {term}).log_evidence - self.fit(smaller).log_evidence
        return evidence + float(prior.log_odds(smaller)[term])

    def _with_best(self, model: Model, prior: Prior) -> Model | None:
        with_variances = {term: self.reference_variance[term] for term in model}
        promise = self.quadratic.log_bayes_factors(with_variances, self.variances).max(axis=0) + prior.log_odds(model)
        tried = [term for term in np.argsort(-promise, kind="stable")[:_TRIED].tolist() if promise[term] > -3]
        gains = [self._gain(model, term, prior) for term in tried]
        return model | {tried[int(np.argmax(gains))]} if max(gains, default=0.0) > 0 else None

    def _without_worst(self, model: Model, prior: Prior) -> Model | None:
        """Only those with the smallest Wald statistics are tried."""
        fit, terms = self.fit(model), np.array(sorted(model), dtype=int)
        if not len(terms):
            return None
        wald = Blocks(self.terms.size[terms]).squares(fit.effects / np.sqrt(np.linalg.inv(fit.precision).diagonal()))
        tried = terms[np.argsort(wald, kind="stable")[:_TRIED]].tolist()
        gains = [self._gain(model - {term}, term, prior) for term in tried]
        return model - {tried[int(np.argmin(gains))]} if min(gains) < 0 else None


def _log_volume(precision: FloatArray, prior: FloatArray) -> float:
    """log sqrt(det of the prior's precision / det of the posterior's)"""
    return float(np.log(prior).sum() - np.linalg.slogdet(precision)[1]) / 2


class _Objective(NamedTuple):
    """(g - centre)' precision (g - centre) / 2 + sum_j w_j r(offset_j + x_j'g), which is convex."""

    centre: FloatArray
    precision: FloatArray
    columns: FloatArray
    offset: FloatArray
    expected: FloatArray

    def at(self, effects: FloatArray) -> tuple[float, FloatArray, FloatArray]:
        """The value, and each row's t and exp(t) - 1."""
        change, distance = self.offset + effects @ self.columns, effects - self.centre
        growth = np.exp(np.minimum(change, _LARGEST_CHANGE)) - 1
        remainder = self.expected @ (growth - change * (1 + change / 2))
        return float(distance @ self.precision @ distance / 2 + remainder), change, growth

    def minimum(self, cautious: FloatArray) -> tuple[FloatArray, float, FloatArray]:
        """By Newton's method, from the centre or from a ``cautious`` start: the effects, the value and the Hessian."""
        effects, (value, change, growth) = self.centre, self.at(self.centre)
        if change.max() > 2 and (other := self.at(cautious))[0] < value:
            effects, (value, change, growth) = cautious, other
        for _ in range(_MOST_STEPS):
            gradient = self.precision @ (effects - self.centre) + self.columns @ (self.expected * (growth - change))
            hessian = self.precision + (self.columns * (self.expected * growth)) @ self.columns.T
            hessian[np.diag_indices_from(hessian)] *= 1 + 1e-10  # one row may outweigh all else beyond rounding
            step = -np.linalg.solve(hessian, gradient)
            if (gain := -float(step @ gradient) / 2) < _TOLERANCE:
                return effects + step, value - max(gain, 0.0), hessian
            for _ in range(_MOST_STEPS):
                if (trial := self.at(effects + step))[0] < value:
                    break
                step /= 3
            else:
                break
            effects, (value, change, growth) = effects + step, trial
        return effects, value, hessian
