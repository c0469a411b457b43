"""The marginal booster's stopping iteration, by the log-likelihood of held-out subjects."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._messages import warn
from .._types import FloatArray, IndexArray
from ..boosting.marginal.booster import MarginalBooster
from ..boosting.marginal.problem import NullModel, Problem, State, TrustRegion
from ..boosting.marginal.submodel import null_model
from ..boosting.path import SEARCH_LIMIT, Path
from ..likelihood.learners import Learners
from .folds import Split
from .held_out import held_out_criterion, is_wide, values_in_criterion
from .influence import Progress, bounded_sum
from .parallel import Workers

_PATIENCE = 20  # iterations past the best one, at least
_FEW_TERMS = 10
_LARGE_STUDY = 2000  # subjects, from which the held-out likelihood of a stop costs as much as many iterations
_LEVEL = 1e-3  # a rise of the criterion that is no longer worth further iterations


@dataclass(frozen=True)
class Recipe:
    """How each subset of the subjects is boosted. ``near`` is the null model of all of them, as a first guess."""

    learners: Learners
    step: float
    trust_region: TrustRegion
    near: NullModel | None


class HeldOutCurve(NamedTuple):
    stops: IndexArray
    by_split: FloatArray  # (splits, stops), the held-out criterion


class _SplitState(NamedTuple):
    """Of one split."""

    state: State
    progress: Progress
    criterion: FloatArray  # at each new stop
    picks: IndexArray  # up to each new stop, the iterations that bear on the criterion


def _evaluate(split: Split, recipe: Recipe, before: _SplitState | None, stops: IndexArray) -> _SplitState:
    """Boost one split further, up to the last of these stops."""
    training, held_out = split.parts()
    problem = Problem(training, recipe.learners, recipe.step, recipe.trust_region)
    state = before.state if before else State.at(null_model(problem, recipe.near))
    if not state.finished and state.iteration < stops[-1]:
        # With few terms, further iterations cost less than a new start in the next round.
        runs_ahead = recipe.trust_region == "wide" and problem.usable.sum() <= _FEW_TERMS
        MarginalBooster(problem, state).run(int(stops[-1]) * 3 // 2 if runs_ahead else int(stops[-1]))
    # Past the end of a converged path all stops are the same fit.
    needed = stops if before else np.append(0, stops)
    distinct, which = np.unique(np.minimum(needed, state.iteration), return_inverse=True)
    path = state.recorder.path()
    thetas = np.array([path.theta(stop) for stop in distinct])
    by_subject = held_out_criterion(held_out, thetas, confirm=recipe.trust_region != "wide")
    progress = before.progress if before else Progress(by_subject[0])
    weights = held_out.weighted(np.ones(held_out.n))
    criterion, progress = bounded_sum(by_subject, progress, values_in_criterion(held_out), weights)
    return _SplitState(state, progress, criterion[which[-len(stops) :]], _picks(problem, path, stops))


def _picks(problem: Problem, path: Path, stops: IndexArray) -> IndexArray:
    """The number of iterations up to each stop that count towards the search's patience.

    In a wide model they are those that move a term of the hazard or an association. Strong covariates of the
    markers can take the first hundreds of iterations, during which the criterion of the event stays flat.
    """
    layout = problem.data.layout
    if not is_wide(layout) or not problem.usable[problem.learners.start >= layout.first_hazard].any():
        return stops
    in_hazard = np.unique(path.iteration[(path.gain > 0) & (path.position >= layout.first_hazard)])
    return np.searchsorted(in_hazard, stops, side="right")


def _stops_between(first: int, last: int, subjects: int) -> IndexArray:
    """Every iteration at first, or every fourth in a large study; then a tenth further each time."""
    least = 4 if subjects > _LARGE_STUDY else 1
    stops = [first]
    while stops[-1] < last:
        stops.append(min(stops[-1] + max(stops[-1] // 10, least), SEARCH_LIMIT))
    return np.array(stops)


def _iterations_wanted(stops: IndexArray, picks: FloatArray, values: FloatArray) -> int:
    """How much further to search: not at all a third past the best stop, or if the last quarter has gained nothing."""
    best, last = picks[values.argmax()], picks[-1]
    earlier = values[picks <= last - max(_PATIENCE, last // 4)]
    if values.max() - earlier.max(initial=-np.inf) < _LEVEL:
        return 0
    return int(stops[-1]) if best == last else max(int(np.ceil(best + max(_PATIENCE, best // 3) - last)), 0)


def tune_marginal(splits: list[Split], recipe: Recipe, grid: IndexArray | None, workers: Workers) -> HeldOutCurve:
    """The criterion at the stops of a grid. Without one, the splits are boosted in rounds until the best is passed."""
    so_far: Sequence[_SplitState | None] = [None] * len(splits)
    curve, picks = HeldOutCurve(np.empty(0, dtype=int), np.empty((len(splits), 0))), np.empty(0)
    new = _stops_between(0, 2 * _PATIENCE, splits[0].data.n) if grid is None else grid
    while True:
        last = int(new[-1])
        tasks = [(split, recipe, before, new) for split, before in zip(splits, so_far, strict=True)]
        so_far = results = workers.map(_evaluate, tasks, f"tuning to iteration {last}")
        curve = HeldOutCurve(
            np.append(curve.stops, new), np.hstack([curve.by_split, [result.criterion for result in results]])
        )
        picks = np.append(picks, np.mean([result.picks for result in results], axis=0))
        wanted = _iterations_wanted(curve.stops, picks, curve.by_split.sum(axis=0))
        have_ended = all(result.state.finished and result.state.iteration <= last for result in results)
        if grid is not None or not wanted or have_ended:
            return curve
        if last >= SEARCH_LIMIT:
            warn(f"The search ended at {SEARCH_LIMIT} iterations, before it had passed the optimum. Use a larger step.")
            return curve
        new = _stops_between(last, min(last + wanted, SEARCH_LIMIT), splits[0].data.n)[1:]
