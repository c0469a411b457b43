"""Which terms compete in each of the three steps, and their shadows for probing."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._types import FloatArray, IndexArray, Mask
from ...likelihood.learners import Learners
from .batch import SINGLE, combine_rows
from .data import PaperData
from .linear_learners import CONSTANT_ROW, LinearLearners, room_for
from .random_learner import RandomLearner

_VISITS_PER_BLOCK = 256  # in blocks, the transpose of a wide table stays in the cache


class StepLearners(NamedTuple):
    """The linear learners of the three steps, in the order in which they are taken."""

    longitudinal: LinearLearners
    survival: LinearLearners
    shared: LinearLearners

    @classmethod
    def of(cls, data: PaperData, learners: Learners) -> StepLearners:
        """Shared terms that change with time compete in the longitudinal step, as the paper's time effect does."""
        places = data.layout.places[0]
        shared = np.arange(places.shared.start, places.shared.stop)
        on_visits = np.append(np.arange(1, places.longitudinal.stop), shared[~data.shared.is_invariant])
        # The shared gradient is stacked: a subject has a row for each visit and one for its event.
        stacked_rows = data.visits.counts.astype(float) + 1
        return cls(
            LinearLearners(_visit_table(data), on_visits, learners),
            LinearLearners(_subject_table(data.survival[1:]), data.layout.hazard[0, 1:], learners),
            LinearLearners(
                _subject_table(data.shared.invariant), shared[data.shared.is_invariant], learners, stacked_rows
            ),
        )


def _subject_table(columns: FloatArray) -> FloatArray:
    table = room_for(*columns.shape)
    table[:CONSTANT_ROW, :-1] = columns
    return table


def _visit_table(data: PaperData) -> FloatArray:
    """The longitudinal columns without the intercept, and then the shared columns that change with time."""
    longitudinal, timed = data.longitudinal, data.shared.visits
    is_invariant, n_visits = longitudinal.is_invariant[1:], len(data.y)
    table = room_for(len(is_invariant) + timed.shape[1], n_visits)
    table[np.flatnonzero(is_invariant), :-1] = longitudinal.invariant[1:].take(data.visits.subject, 1)
    varying = np.flatnonzero(~is_invariant)
    for first in range(0, n_visits, _VISITS_PER_BLOCK):
        block = longitudinal.visits[first : first + _VISITS_PER_BLOCK]
        table[varying, first : first + len(block)] = block.T
    if timed.size:
        table[len(is_invariant) : CONSTANT_ROW, :-1] = timed.T
    return table


class TimeTerms:
    """What the longitudinal step adds to the shared predictor, when it picks a shared term in time."""

    def __init__(self, data: PaperData, longitudinal: LinearLearners) -> None:
        n_timed, n_columns = len(data.shared_lines), len(longitudinal.positions)
        first = n_columns - n_timed
        to_basis = longitudinal.to_basis(np.eye(n_columns, n_timed, -first))[first:]
        # Line 0 is flat, and serves all other rows of the basis.
        self._lines = np.vstack([np.zeros(2 * data.n), to_basis @ data.shared_lines.reshape(n_timed, 2 * data.n)])
        self._line_of_row = np.zeros(len(longitudinal.basis), dtype=int)
        self._line_of_row[first:n_columns] = 1 + np.arange(n_timed)

    def lines(self, rows: IndexArray, coordinates: FloatArray) -> FloatArray | None:
        """The change in all subjects' levels and then in their rises, (2 n,); None if there is none."""
        lines = self._line_of_row[rows]
        return combine_rows(self._lines, lines, coordinates) if np.count_nonzero(lines) else None


class StepShadows:
    """Copies of the learners that have lost their tie to the outcomes.

    Subject-level columns are permuted between subjects, and visit-level ones between visits. A function of running
    time has to stay on its subject's own times, so it gets a random sign per subject. All columns share these
    draws, which keeps their correlations. The random effects are fitted to visits that are dealt out anew.
    """

    def __init__(self, data: PaperData, learners: Learners, real: StepLearners, rng: np.random.Generator) -> None:
        subjects, visits = rng.permutation(data.n), rng.permutation(len(data.y))
        sign = 1.0 - 2.0 * (rng.permutation(data.n) % 2)
        self._dealt = rng.permutation(len(data.y))
        longitudinal, shared = data.longitudinal, data.shared
        signed = shared.visits * sign[data.visits.subject, None]
        shuffled = replace(
            data,
            longitudinal=replace(
                longitudinal, invariant=longitudinal.invariant[:, subjects], visits=longitudinal.visits[visits]
            ),
            shared=replace(shared, invariant=shared.invariant[:, subjects], visits=signed),
            survival=data.survival[:, subjects],
        )
        self._linear, self._real = StepLearners.of(shuffled, learners), real
        self._subject = data.visits.subject, np.arange(data.n), np.arange(data.n)  # of the rows of each step
        self._dominated: dict[int, tuple[Mask, Mask]] = {}  # by step, among the terms and among their shadows

    def linear_shadow_wins(self, step: int, gradient: FloatArray, fall: float) -> bool:
        """Whether a shadow of that step's terms lowers the sum of squares by at least ``fall``.

        A shadow that one subject dominates, such as that of a miscoded column, measures only that subject's gradient.
        It cannot end the step while a term that is not so dominated beats all other shadows.
        """
        shadows, real = self._linear[step], self._real[step]
        if shadows.is_empty or shadows.best(gradient).fall < fall:
            return False
        if step not in self._dominated:
            self._dominated[step] = real.dominated(self._subject[step]), shadows.dominated(self._subject[step])
        of_terms, of_shadows = self._dominated[step]
        return shadows.largest_fall(gradient, ~of_shadows) >= real.largest_fall(gradient, ~of_terms)

    def random_shadow_wins(self, learner: RandomLearner, gradient: FloatArray, fall: float) -> bool:
        _, of_shadow = learner.fit(gradient[self._dealt], SINGLE)
        return bool(of_shadow >= fall)
