"""Stability selection over complementary halves of the subjects."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._checks import check_count, check_fraction
from .._types import FloatArray, IndexArray, Mask
from ..boosting.marginal.allocation import predictor_of
from ..boosting.marginal.booster import MarginalBooster
from ..boosting.marginal.problem import Problem, State
from ..boosting.marginal.submodel import null_model
from ..boosting.path import SEARCH_LIMIT
from ..likelihood.clusters import resampling_units
from ..likelihood.data import JointData
from ..likelihood.layout import Layout
from ..likelihood.learners import Learners
from .folds import balanced_folds
from .held_out import is_wide
from .marginal_tuning import Recipe
from .parallel import Workers


class ErrorControl(NamedTuple):
    """Among p terms, the expected number of false selections is at most pfer = q^2 / ((2 cutoff - 1) p)."""

    q: int  # terms per fit
    cutoff: float  # the share of the fits that must select a term
    pfer: float


def _check_error_control(q: int | None, cutoff: float | None, pfer: float | None, p: int) -> None:
    if sum(value is not None for value in (q, cutoff, pfer)) != 2:
        raise ValueError("Give exactly two of q (terms per fit), cutoff and pfer (bound on false selections).")
    if cutoff is not None and check_fraction("cutoff", cutoff, one=True) <= 0.5:
        raise ValueError(f"cutoff must be above 0.5, not {cutoff!r}.")
    if pfer is not None and not (np.isreal(pfer) and np.ndim(pfer) == 0 and 0 < pfer < np.inf):
        raise ValueError(f"pfer must be a positive number, not {pfer!r}.")
    if p < 2:
        raise ValueError(f"Stability selection needs at least two terms to choose from, but the model has {p}.")


def error_control(
    q: int | None, cutoff: float | None, pfer: float | None, p: int, rows: int | None = None
) -> ErrorControl:
    """Complete two of q, cutoff and pfer. ``rows`` counts a candidate in each predictor, and is the limit of q."""
    rows = p if rows is None else rows
    _check_error_control(q, cutoff, pfer, rows)
    if q is None:
        assert pfer is not None and cutoff is not None
        q = min(int(np.sqrt(pfer * (2 * cutoff - 1) * p) + 1e-9), max(p - 1, 1))
        if q < 1:
            raise ValueError(f"With {p} terms, pfer={pfer} and cutoff={cutoff} allow no term per fit. Raise either.")
    q = check_count("q", q, 1)
    if q >= rows:
        raise ValueError(f"q must be below the number of terms to choose from, {rows}; got {q}.")
    if cutoff is None:
        assert pfer is not None
        cutoff = (1 + q**2 / (pfer * p)) / 2
        if cutoff > 1:
            raise ValueError(
                f"With {p} terms and q={q}, no cutoff gives a pfer below {q**2 / p:.3g}. Lower q or raise pfer."
            )
    return ErrorControl(q, float(cutoff), q**2 / ((2 * cutoff - 1) * p))


def competing_learners(data: JointData, learners: Learners) -> Mask:
    """Those that count towards q. In a wide model they are the terms of the hazard and the associations."""
    competing = learners.shrunk_nonzero(data.varies())
    return competing & (learners.start >= data.layout.first_hazard) if is_wide(data.layout) else competing


def _first_terms(data: JointData, subjects: IndexArray, recipe: Recipe, competing: Mask, q: int) -> Mask:
    problem = Problem(data.take(subjects), recipe.learners, recipe.step, recipe.trust_region)
    state = State.at(null_model(problem, recipe.near))
    booster = MarginalBooster(problem, state)
    while (booster.entered & competing).sum() < q:
        if state.finished or state.is_idle or state.iteration >= SEARCH_LIMIT:
            break
        booster.run(state.iteration + 1)
    return booster.entered & competing


def draw_halves(data: JointData, pairs: int, rng: np.random.Generator) -> list[IndexArray]:
    """The subjects of both halves of each split."""
    units = resampling_units(data)
    return [half for _ in range(pairs) for _, half in balanced_folds(data.event, 2, rng, units)]


def count_choices(data: JointData, learners: Learners) -> int:
    """The p of the bound. A candidate is in one predictor at a time, so its two places on the marker add nothing."""
    is_repeat = (learners.candidate >= 0) & (learners.start < data.layout.first_hazard)
    return int((competing_learners(data, learners) & ~is_repeat).sum())


def _with_pooled_votes(is_selected: Mask, learners: Learners, layout: Layout) -> Mask:
    """In (fits, learners), give a candidate's most frequent learner the votes that it got in other predictors."""
    out, predictor = is_selected.copy(), predictor_of(learners, layout)
    for candidate in np.unique(learners.candidate[is_selected.any(axis=0) & (learners.candidate >= 0)]):
        places = np.flatnonzero(learners.candidate == candidate)
        winner = places[is_selected[:, places].sum(axis=0).argmax()]
        elsewhere = places[predictor[places] != predictor[winner]]
        out[:, winner] |= is_selected[:, elsewhere].any(axis=1)
        out[:, elsewhere] = False
    return out


def selection_frequencies(
    data: JointData, recipe: Recipe, q: int, halves: list[IndexArray], workers: Workers
) -> FloatArray:
    """How often each learner is among the first ``q`` in a half of the subjects."""
    competing = competing_learners(data, recipe.learners)
    tasks = [(data, half, recipe, competing, q) for half in halves]
    is_selected = np.array(workers.map(_first_terms, tasks, "stability"))
    return _with_pooled_votes(is_selected, recipe.learners, data.layout).mean(axis=0)
