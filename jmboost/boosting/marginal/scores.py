"""The score statistic U' I^-1 U of every learner that a submodel could pick next, and that of the best shadow."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np

from ..._types import FloatArray, IndexArray, Mask
from ...likelihood.candidates.associations import HazardColumns, Trajectories
from ...likelihood.candidates.coefficients import Coefficients, KeptProducts
from ...likelihood.candidates.sums import Candidates, Weights
from ...likelihood.derivatives.bound import Bound
from ...likelihood.derivatives.coefficients import Linearised
from ...likelihood.learners import Learners
from ...likelihood.maximum.newton import safe_inverse
from .allocation import barred
from .deviance import Deviances, Expansion, ScoredLearners
from .ranking import Ranking
from .submodel import Submodel

EXHAUSTED = 1e-7  # the path has converged when no statistic is larger
SHORTLIST = 24  # learners in the quadratic model of the part with the hazard
_FAR_AHEAD = 3.0  # a learner with this many times the best shadow's statistic needs no new look at the shadows
_LARGE_SHADOW = 20.0  # about the largest of 100,000 chi-squared values

Kind = Literal["coefficients", "shadows", "associations", "outside"]


class LearnerSet(NamedTuple):
    """Learners whose columns are of one kind."""

    numbers: IndexArray  # in the whole model
    learners: Learners  # with their columns numbered from 0
    usable: Mask


@dataclass
class ScoreStatistics:
    values: FloatArray  # of every learner of the whole model; 0 if this part cannot pick it
    best_shadow: float  # the statistic that a pick must exceed
    best: int = 0  # the learner to pick next
    added_information: dict[int, FloatArray] = field(default_factory=dict)  # of sparse learners: see ``deviance``

    @property
    def largest(self) -> float:
        return float(self.values[self.best])

    @property
    def has_pick(self) -> bool:
        return self.largest > self.best_shadow


def _scores(
    candidates: dict[Kind, Candidates], weights: Sequence[Weights]
) -> tuple[dict[Kind, FloatArray], FloatArray]:
    """The scores of each kind, and those of the submodel's coefficients and associations."""
    scores = {kind: columns.products(weights)[0] for kind, columns in candidates.items()}
    return scores, np.concatenate([scores["coefficients"], scores.get("associations", [])])


class CandidateScores:
    """Scores are always fresh. The information changes slowly, and is that of the last ``refresh``.

    The unshrunk coefficients are profiled out of every statistic. While a true marker is still shrunk, its
    correlated neighbours look useful. So a newcomer, a marker that is not yet in the hazard, competes with the
    smaller of that statistic and the one that has all entered terms of the hazard profiled out as well.
    """

    def __init__(self, submodel: Submodel, outside: Trajectories | None) -> None:
        self.submodel, self.problem, self.outside = submodel, submodel.problem, outside
        self.learner_sets = self._learner_sets()
        self._selects_associations = bool({"associations", "outside"} & set(self.learner_sets))
        is_usable_term = submodel.usable & ~self.problem.is_association[submodel.numbers]
        self._has_usable = np.isin(submodel.part.markers, self.problem.marker[submodel.numbers[is_usable_term]])
        self._rankings: dict[Kind, Ranking] = {}
        self._guards: dict[Kind, Ranking] = {}
        self._deviances = {  # for the learners themselves, and for each of their two shadows with random signs
            (kind, copy): Deviances(len(learners.numbers))
            for kind, learners in self.learner_sets.items()
            for copy in range(3)
        }
        self._best_shadow = EXHAUSTED  # the best shadow's statistic at the last look
        self._kept: KeptProducts = {}
        self._guarded = np.empty(0, dtype=int)

    def _learner_sets(self) -> dict[Kind, LearnerSet]:
        problem, numbers = self.problem, self.submodel.numbers

        def learner_set(chosen: IndexArray, usable: Mask | bool = True) -> LearnerSet:
            return LearnerSet(chosen, problem.learners.subset(chosen), problem.usable[chosen] & usable)

        is_association = problem.is_association[numbers]
        associations = np.flatnonzero(problem.is_association)
        sets: dict[Kind, LearnerSet] = {"coefficients": learner_set(numbers[~is_association])}
        if problem.shadows is not None and sets["coefficients"].usable.any():
            sets["shadows"] = sets["coefficients"]
        if self.submodel.part.hazard and problem.usable[associations].any():
            if is_association.any():
                sets["associations"] = learner_set(numbers[is_association])
            if self.outside is not None:
                sets["outside"] = learner_set(associations, ~np.isin(associations, numbers))
        return sets

    def _candidates(self, kind: Kind, bound: Bound, wanted: Mask) -> Candidates:
        """The columns of one kind in each batch; ``wanted`` is that of ``Coefficients``."""
        submodel = self.submodel
        if kind == "outside":
            assert self.outside is not None
            return self.outside.candidates(bound)
        if kind == "associations":
            pairs = zip(bound.points, submodel.parameter_columns(submodel.layout.alpha.ravel()), strict=True)
            return Candidates(
                [HazardColumns(point, Linearised(point, columns).hazard_columns) for point, columns in pairs]
            )
        is_shadow = kind == "shadows"
        sources = (
            [batch.part(*submodel.part) for batch in self.problem.shadow_batches] if is_shadow else submodel.batches
        )
        return Candidates([Coefficients(*pair, wanted, self._kept) for pair in zip(bound.points, sources, strict=True)])

    def _guard_positions(self, entered: Mask) -> IndexArray:
        """The entered terms that reach the hazard, within the submodel; none for one marker, which is no newcomer."""
        submodel = self.submodel
        if len(self.problem.data.markers) == 1 or not self._selects_associations:
            return np.empty(0, dtype=int)
        reaches = np.ones(submodel.layout.n_mean, dtype=bool)
        for places in submodel.layout.places:
            reaches[places.longitudinal] = False
        positions = submodel.learners.positions(entered[submodel.numbers])
        return positions[reaches[positions]]

    def is_guarded_against(self, entered: Mask) -> bool:
        return bool(np.isin(self._guard_positions(entered), self._guarded).all())

    def refresh(self, bound: Bound, penalty: FloatArray, entered: Mask) -> None:
        """Compute the information of all candidates anew; ``entered`` is a mask of the whole model's learners."""
        submodel, self._guarded = self.submodel, self._guard_positions(entered)
        free = (
            submodel.free if self._selects_associations else submodel.free[submodel.free < submodel.layout.first_alpha]
        )
        profiled = np.union1d(free, self._guarded)
        linearised = [
            Linearised(*pair) for pair in zip(bound.points, submodel.parameter_columns(profiled), strict=True)
        ]
        information = np.diag(penalty[profiled]) + sum(batch.system().information for batch in linearised)
        weights = [Weights.of_information(batch) for batch in linearised]

        def rank(kind: Kind) -> None:
            candidates = self._candidates(kind, bound, self._has_usable)
            _, learners, usable = self.learner_sets[kind]
            cross, diagonal = candidates.products(weights).T, candidates.diagonal_information()

            def without(positions: IndexArray) -> Ranking:
                at = np.searchsorted(profiled, positions)
                inverse = safe_inverse(information[np.ix_(at, at)])
                return Ranking.of(
                    learners, usable, positions, penalty, inverse, cross[:, at], diagonal, candidates.information
                )

            self._rankings[kind] = without(free)
            if len(self._guarded) and kind in ("associations", "outside"):
                self._guards[kind] = without(profiled)

        for kind in self.learner_sets:
            rank(kind)
        for (kind, _), deviances in self._deviances.items():
            deviances.forget(self._rankings[kind].statistic.groups)
        if self.problem.shadows is not None:
            self._best_shadow = np.inf  # forces a look at the shadows

    def statistics(self, bound: Bound, penalty: FloatArray, entered: Mask) -> ScoreStatistics:
        """The statistics at this point, with the information of the last refresh."""
        every_marker = np.ones_like(self._has_usable)
        candidates: dict[Kind, Candidates] = {
            kind: self._candidates(kind, bound, every_marker) for kind in self.learner_sets if kind != "shadows"
        }
        scores, model_score = self._objective_scores(candidates, bound, penalty)
        at = Expansion(bound, lambda: self.submodel.parameter_columns(self._rankings["coefficients"].profiled))

        statistics, added = np.zeros(len(entered)), dict[int, FloatArray]()
        for kind, score in scores.items():
            numbers, ranking = self.learner_sets[kind].numbers, self._rankings[kind]
            scored = ScoredLearners(
                ranking, ranking.profiled_score(score, model_score), candidates[kind], entered[numbers]
            )
            values = ranking.statistic.values(scored.score, scored.entered)
            if guard := self._guards.get(kind):
                guarded = guard.statistic.values(guard.profiled_score(score, model_score))
                values = np.where(self.problem.newcomers(entered)[numbers], np.minimum(values, guarded), values)
            if self.problem.allocates:
                values[barred(self.problem.learners, self.problem.data.layout, entered)[numbers]] = 0.0
            deviances = self._deviances[kind, 0]
            leaders = 1 if kind == "outside" or self.problem.takes_single_steps else SHORTLIST
            statistics[numbers] += deviances.corrected(values, at, scored, leaders)
            added |= {int(numbers[learner]): information for learner, information in deviances.information.items()}

        if self.problem.shadows is not None and statistics.max() < _FAR_AHEAD * max(self._best_shadow, _LARGE_SHADOW):
            self._best_shadow = EXHAUSTED
            for key, shadows in self._shadows(bound, candidates, model_score):
                values = self._deviances[key].corrected(shadows.ranking.statistic.values(shadows.score), at, shadows)
                self._best_shadow = max(self._best_shadow, float(values.max()))
        return ScoreStatistics(statistics, self._best_shadow, int(statistics.argmax()), added)

    def _objective_scores(
        self, candidates: dict[Kind, Candidates], bound: Bound, penalty: FloatArray
    ) -> tuple[dict[Kind, FloatArray], FloatArray]:
        """As ``_scores``, with the slopes of the submodel's bias and of its penalty."""
        layout, bias = self.submodel.layout, self.submodel.bias
        scores, model_score = _scores(candidates, [Weights.of_score(point) for point in bound.points])
        scores["coefficients"] += bias[: layout.first_alpha]
        if "associations" in scores:
            scores["associations"] += bias[layout.first_alpha : layout.n_mean]
        return scores, model_score + (bias - penalty * bound.theta)[: len(model_score)]

    def _shadows(
        self, bound: Bound, candidates: dict[Kind, Candidates], model_score: FloatArray
    ) -> Iterator[tuple[tuple[Kind, int], ScoredLearners]]:
        """Each set of shadows. That of an association has each subject's profiled score with a random sign.

        Each association has two shadows. With one, probing admits one false marker on average; the second cuts
        that to 0.6, and costs hardly any true ones.
        """
        assert self.problem.shadows is not None
        if "shadows" in self.learner_sets:
            permuted = self._candidates("shadows", bound, np.ones_like(self._has_usable))
            score = permuted.products([Weights.of_score(point) for point in bound.points])[0]
            ranking = self._rankings["shadows"]
            yield ("shadows", 0), ScoredLearners(ranking, ranking.profiled_score(score, model_score), permuted)
        for copy, sign in enumerate(self.problem.shadows.signs if self._selects_associations else (), 1):
            weights = [Weights.of_score(point, sign[point.batch.subjects]) for point in bound.points]
            scores, flipped_model_score = _scores(candidates, weights)
            for kind in (kind for kind in scores if kind != "coefficients"):
                score = self._rankings[kind].profiled_score(scores[kind], flipped_model_score)
                yield (kind, copy), ScoredLearners(self._rankings[kind], score, candidates[kind], sign=sign)
