"""Run a booster on a design, and choose its stopping iteration."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._messages import warn
from .._types import FloatArray, IndexArray
from ..boosting.gradient.booster import PREDICTORS
from ..boosting.gradient.runs import Standstill, run_gradient
from ..boosting.marginal.booster import MarginalBooster, undetermined
from ..boosting.marginal.problem import NullModel, Problem, State, TrustRegion
from ..boosting.marginal.submodel import null_model
from ..boosting.path import SEARCH_LIMIT, Path
from ..boosting.shadows import Shadows
from ..design.encoding import Design
from ..likelihood.clusters import resampling_units
from ..likelihood.data import JointData
from ..likelihood.learners import Learners
from ..likelihood.maximum.identification import hazard_runs_away
from ..selection.folds import Split, balanced_folds
from ..selection.gradient_tuning import tune_gradient
from ..selection.held_out import is_wide
from ..selection.marginal_tuning import Recipe, tune_marginal
from ..selection.parallel import Workers, one_thread
from ..tables.table import Table
from .convergence import empty_pieces, exactly_fitted, hopeless_markers, no_estimate, warn_of_rare_markers
from .options import Grid, Stop, check_grid, check_stops
from .record import Boosted, Counts, Fit, Settings

_DEFAULT_FOLDS = 10
_DEFAULT_GRID = (10, 30, 75, 150, 300)  # of each predictor of the gradient booster
_STANDSTILLS: dict[Standstill, str] = {
    "short steps": (
        "the marker's steps are too short to move the fit: the paper's algorithm divides them by the residual "
        "variance. Give the marker in larger units, or use a larger step or method='marginal'."
    ),
    "at rest": "the fit has stopped moving.",
}


class Run(NamedTuple):
    path: Path  # in the user's units
    stops: tuple[int, ...]
    effects: FloatArray | None = None  # the gradient booster's random effects


class Tuned(NamedTuple):
    axes: list[IndexArray]  # the stopping iterations of each predictor
    by_fold: FloatArray  # the held-out log-likelihood of each fold and each combination of them

    @property
    def values(self) -> FloatArray:
        return self.by_fold.sum(axis=0)

    @property
    def best(self) -> tuple[int, ...]:
        place = np.unravel_index(self.values.argmax(), self.values.shape)
        return tuple(int(axis[j]) for axis, j in zip(self.axes, place, strict=True))

    @property
    def earliest_within_one_error(self) -> tuple[int, ...]:
        """The fewest iterations whose loss against the best stop is at most the standard error of that loss.

        With the losses d of K folds, that is sum(d) <= sqrt(K) sd(d). The folds' own levels cancel in d.
        """
        by_fold = self.by_fold.reshape(len(self.by_fold), -1)
        stops = np.stack(np.meshgrid(*self.axes, indexing="ij"), axis=-1).reshape(-1, len(self.axes))
        is_finite = np.isfinite(by_fold).all(axis=0)
        if not is_finite.any():
            return self.best
        by_fold, stops = by_fold[:, is_finite], stops[is_finite]
        losses = by_fold[:, [by_fold.sum(axis=0).argmax()]] - by_fold
        loss, error = losses.sum(axis=0), np.sqrt(len(losses)) * losses.std(axis=0, ddof=1)
        return tuple(stops[np.lexsort((loss, stops.sum(axis=1), loss > error))[0]].tolist())


@dataclass(frozen=True)
class Boosting(ABC):
    """One design and one set of options. A subclass for each booster runs it, and scores its stops."""

    design: Design
    settings: Settings
    workers: Workers
    in_fold: bool = False  # of a cross-validation, where a level or a marker may be absent by chance

    @staticmethod
    def of(design: Design, settings: Settings, workers: Workers, in_fold: bool = False) -> Boosting:
        booster = GradientBoosting if settings.method == "gradient" else MarginalBoosting
        return booster(design, settings, workers, in_fold)

    @cached_property
    def learners(self) -> Learners:
        return replace(self.design.encoding.catalogue.learners, unshrunk=self.settings.unshrunk)

    def fit(self, mstop: Stop, rng: np.random.Generator | None, chosen_by: str = "") -> tuple[Fit, FloatArray | None]:
        """The fit for a count, a triple or the name of a rule, and the gradient booster's random effects."""
        design, rule = self.design, mstop if isinstance(mstop, str) else ""
        if rule in ("cv", "cv_1se"):
            assert rng is not None
            folds = min(_DEFAULT_FOLDS, int(design.data.clusters.max()) + 1)
            tuned = self.tune(None, folds, None, rng)
            mstop = tuned.best if rule == "cv" else tuned.earliest_within_one_error
            chosen_by = "cross-validation" if rule == "cv" else "cross-validation, 1 SE"
        elif rule == "probing":
            mstop, chosen_by = SEARCH_LIMIT, "probing"
        probing = rng if rule == "probing" else None
        run = self._run(check_stops(self.settings, mstop), probing)
        if probing:
            _warn_of_probing(run.stops)
        boosted = Boosted(self.settings, run.path, run.stops, chosen_by)
        return Fit(design.encoding, Counts.of(design), run.path.theta(max(run.stops)), boosted), run.effects

    def _splits(self, data: JointData, folds: int, held_out: JointData | None, rng: np.random.Generator) -> list[Split]:
        if held_out is not None:
            return [Split(data, None, held_out)]
        drawn = balanced_folds(data.event, folds, rng, resampling_units(data))
        if not self.in_fold:
            warn_of_rare_markers(self.design, [fold.training for fold in drawn])
        return [Split(data, fold) for fold in drawn]

    @abstractmethod
    def _run(self, stops: tuple[int, ...], probing: np.random.Generator | None) -> Run:
        """The path up to the stops, or with ``probing`` up to the first pick of a shadow."""

    @abstractmethod
    def tune(self, grid: Grid | None, folds: int, validation: Table | None, rng: np.random.Generator) -> Tuned:
        """The held-out log-likelihood of folds of the subjects, or of a validation table."""

    @abstractmethod
    def estimate(self, stops: tuple[int, ...], subjects: IndexArray) -> FloatArray:
        """The estimate in a resample of the subjects, in the user's units."""


class GradientBoosting(Boosting):
    """The paper's algorithm works in the user's units."""

    def _run(self, stops: tuple[int, ...], probing: np.random.Generator | None) -> Run:
        step, start = self.settings.step, self.settings.gradient_start
        with self.workers.bar("boosting", None if probing else max(stops)) as bar, one_thread():
            run = run_gradient(self.design.data, self.learners, step, start, stops, probing, bar.update)
        if run.standstill:
            warn(
                f"No shadow was picked in {max(run.stops)} iterations, and probing ended there because "
                + _STANDSTILLS[run.standstill]
            )
        return Run(run.path, run.stops, run.effects)

    def tune(self, grid: Grid | None, folds: int, validation: Table | None, rng: np.random.Generator) -> Tuned:
        step, start = self.settings.step, self.settings.gradient_start
        axes = check_grid(self.settings, [_DEFAULT_GRID] * 3 if grid is None else grid)
        held_out = None if validation is None else self.design.encoding.arrays(validation)
        splits = self._splits(self.design.data, folds, held_out, rng)
        tuned = Tuned(axes, tune_gradient(splits, self.learners, step, start, axes, self.workers))
        _warn_of_edge(tuned)
        return tuned

    def estimate(self, stops: tuple[int, ...], subjects: IndexArray) -> FloatArray:
        step, start = self.settings.step, self.settings.gradient_start
        return run_gradient(self.design.take(subjects).data, self.learners, step, start, stops).path.theta(max(stops))


class MarginalBoosting(Boosting):
    """It works on standardised data without the entry correction, and fits its null model once for all runs."""

    @property
    def _trust_region(self) -> TrustRegion:
        """The path of one marker returns to the data in every iteration; with several, that costs too much."""
        return "narrow" if len(self.design.encoding.markers) > 1 else "none"

    def _problem(self, data: JointData, shadows: Shadows | None = None) -> Problem:
        return Problem(data, self.learners, self.settings.step[0], self._trust_region, shadows)

    @cached_property
    def null_model(self) -> NullModel:
        problem = self._problem(self.design.uncorrected.standardised)
        with self.workers.bar("null model", len(problem.parts())) as bar, one_thread():
            return null_model(problem, each=bar.update)

    def recipe(self, searches: bool = False) -> Recipe:
        """How to boost subsets of the subjects. A search for the stop needs only the rough course of each path."""
        trust_region = "wide" if searches else self._trust_region
        near = None if trust_region == "none" else self.null_model
        return Recipe(self.learners, self.settings.step[0], trust_region, near)

    def _run(self, stops: tuple[int, ...], probing: np.random.Generator | None) -> Run:
        design, state = self.design.uncorrected, State.at(self.null_model)
        problem = self._problem(design.standardised, Shadows.of(design.standardised, probing) if probing else None)
        with self.workers.bar("boosting", None if probing else stops[0]) as bar, one_thread():
            MarginalBooster(problem, state).run(stops[0], bar.update)
            _warn_of_failure(design, problem, state, self.in_fold)
        return Run(state.recorder.path().converted(design.scaling.to_user), (state.iteration,) if probing else stops)

    def tune(self, grid: Grid | None, folds: int, validation: Table | None, rng: np.random.Generator) -> Tuned:
        design, stops = self.design.uncorrected, None if grid is None else check_grid(self.settings, grid)[0]
        held_out = None if validation is None else design.scaling.apply(design.encoding.arrays(validation))
        splits = self._splits(design.standardised, folds, held_out, rng)
        curve = tune_marginal(splits, self.recipe(searches=stops is None), stops, self.workers)
        tuned = Tuned([curve.stops], np.array(list(map(self._in_user_units, curve.by_split, splits))))
        if stops is not None:
            _warn_of_edge(tuned)
        return tuned

    def _in_user_units(self, criterion: FloatArray, split: Split) -> FloatArray:
        """The criterion of the event given the markers does not depend on the markers' units."""
        scaling, held_out = self.design.uncorrected.scaling, split.held_out_part()
        shift = 0.0 if is_wide(held_out.layout) else scaling.loglike_shift(held_out)
        return (criterion + shift) * (1.0 if held_out.sampling_weight is None else scaling.mean_weight)

    def estimate(self, stops: tuple[int, ...], subjects: IndexArray) -> FloatArray:
        design = self.design.uncorrected
        problem = self._problem(design.standardised_sample(subjects))
        state = MarginalBooster(problem, State.at(null_model(problem))).run(stops[0])
        return design.scaling.to_user(state.theta[None])[0]


def _warn_of_failure(design: Design, problem: Problem, state: State, in_fold: bool) -> None:
    """A marker without an estimate is named first, since it also makes the path stall."""
    of_marker = hopeless_markers(design) or exactly_fitted(design, state.theta)
    if of_marker and not in_fold:
        warn(f"The boosted fit cannot be trusted. {of_marker}")
    elif not in_fold and (len(loose := undetermined(problem, state)) or empty_pieces(design)):
        warn(no_estimate(design, loose))
    if hazard_runs_away(design.data.layout, state.theta):
        warn(
            f"The hazard grows without bound, so the path ends at iteration {state.iteration} and its estimates "
            "cannot be trusted. The usual causes are too few events, and events that all fall at the same time."
        )
    elif state.stalled and not of_marker:
        warn(
            f"Boosting has stalled: it could not raise the likelihood after iteration {state.iteration}, so terms may "
            "be missing or too small. The model is probably too large for the data; try fewer terms, fewer random "
            "effects or a simpler baseline."
        )


def _warn_of_probing(stops: tuple[int, ...]) -> None:
    if max(stops) == SEARCH_LIMIT:
        warn(f"No shadow was picked in {SEARCH_LIMIT} iterations, so probing ended there. Use a larger step.")
    if stops[2:] == (0,):
        warn(
            "Probing stopped the shared predictor at once, and the paper's algorithm estimates alpha only while that "
            "runs. Alpha is still 0; use refit(), or method='marginal'."
        )


def _warn_of_edge(tuned: Tuned) -> None:
    best, is_triple = tuned.best, len(tuned.axes) > 1
    names = [f"the {name} predictor" for name in PREDICTORS] if is_triple else ["mstop"]
    edge = [
        name for name, axis, stop in zip(names, tuned.axes, best, strict=True) if len(axis) > 1 and stop == axis[-1]
    ]
    if edge:
        warn(
            f"The best stop, {best if is_triple else best[0]}, lies on the upper edge of the grid for "
            f"{' and '.join(edge)}. A larger grid may find a better one: tune(grid=...)."
        )
