"""Deviances in place of score statistics, for the terms whose information rests on few events.

Three carriers of a flag who expect 0.35 events and have 2 give a score statistic of 7.8, but a deviance of 3.7, and
Newton's step goes almost three times too far. The quadratic model fails because the hazard is exponential. So such a
term competes with twice the maximum of

    l(b) = U'b - b'I b / 2 - sum_j (w_j / s_j^2) r(s_j x_j'b),        r(t) = exp(t) - 1 - t - t^2 / 2 for t > 0

and steps towards that maximum. The rows j are the hazard's nodes and the values of non-normal markers. Each has the
term's columns x, with the random effects and the unshrunk parameters profiled out, a curvature w, and the slope s of
log w in the linear predictor. For a hazard, w is the expected number of events and s is 1.

For t < 0, r is 0: there the quadratic model is the cautious one. So a deviance never exceeds the score statistic,
only the leading terms need one, and its maximum is finite even under separation. Where the two nearly agree, the
score statistic and its step stay.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._types import FloatArray, IndexArray, Mask
from ...likelihood.candidates.sums import Candidates, all_rows
from ...likelihood.derivatives.bound import Bound
from ...likelihood.derivatives.coefficients import Linearised
from ...likelihood.derivatives.parameter_columns import ParameterColumns
from ...likelihood.integral.point import Point
from ...likelihood.ragged import in_blocks
from .ranking import Ranking

_FEW_EVENTS = 20.0  # observed and expected together
_LEAST_KURTOSIS = 6.0  # of a column that counts as sparse; a normal one has 3
_LONG_STEP = 10.0  # of a linear predictor; after such a Newton step any column is far from quadratic
_CLEAR_EFFECT = 25.0  # a deviance of five standard errors
_DOUBTFUL_RATIO, _GROSS_RATIO = 0.8, 1 / 3  # of a deviance to the score statistic
_WITHIN_REACH = 0.4  # a learner with less than this share of the best statistic will not be picked soon
_ALIKE = 0.15  # a relative change of a score statistic that leaves its ratio to the deviance
_SHORT_STEP = 0.1  # up to here a row is quadratic
_LONGEST_RISE = 2.0  # of a row's log curvature, in one of the steps to the maximum
_MOST_STEPS = 50
_BLOCK_VALUES = 2_000_000


class _PoissonRows(NamedTuple):
    """All are (rows,), over the subjects of all batches."""

    curvature: FloatArray  # w
    skew: FloatArray  # s
    events: FloatArray  # expected, plus any excess of the observed
    all_events: FloatArray  # their sum over the row's cause or marker


def _skew(point: Point) -> FloatArray:
    """s, (rows, n). It is kept from 0, by which it divides."""
    out = np.ones_like(point.posterior.eta)
    for responses in point.integrand.responses:
        eta = point.posterior.eta[responses.rows]
        out[responses.rows] = responses.family.skew(responses.values, eta, responses.parameters)
    return np.copysign(np.maximum(np.abs(out), 0.01), out)


def _source(point: Point) -> IndexArray:
    """The number of each row's cause, or after the causes of its marker, (rows, n)."""
    causes, nodes, n = point.hazard.shape
    sizes = [nodes] * causes + [len(responses.is_real) for responses in point.integrand.responses]
    return np.repeat(np.arange(len(sizes)), np.multiply(sizes, n)).reshape(-1, n)


@dataclass(frozen=True)
class Expansion:
    """The point at which the deviances are taken. ``unshrunk`` has the profiled parameters' columns in each batch."""

    bound: Bound
    unshrunk: Callable[[], Sequence[ParameterColumns]]

    @property
    def is_quadratic(self) -> bool:
        return not len(self.bound.points[0].integrand.offset)

    @cached_property
    def rows(self) -> _PoissonRows:
        parts = []
        for point in self.bound.points:
            weighted = point.batch.weighted
            skew, excess = _skew(point), point.posterior.slope.copy()
            excess[point.integrand.exposure.rows] = point.martingale.reshape(-1, point.batch.n)
            events = point.posterior.curvature + np.maximum(excess * np.sign(skew), 0.0)
            parts.append(np.array([weighted(point.posterior.curvature), skew, weighted(events), _source(point)]))
        curvature, skew, events, source = all_rows(parts)
        return _PoissonRows(curvature, skew, events, np.bincount(source.astype(int), events)[source.astype(int)])

    @cached_property
    def unshrunk_columns(self) -> FloatArray:
        return all_rows([Linearised(*pair).on_rows() for pair in zip(self.bound.points, self.unshrunk(), strict=True)])


class ScoredLearners(NamedTuple):
    """Learners of one kind, with their scores at the point of an ``Expansion``."""

    ranking: Ranking
    score: FloatArray  # of their columns, profiled
    candidates: Candidates
    entered: Mask | None = None
    sign: FloatArray | None = None  # (n,), of each subject's columns, for the shadow of an association

    def columns(self, at: Expansion, positions: IndexArray) -> FloatArray:
        """x for some sorted columns, (len(positions), all rows)."""
        out = self.candidates.on_rows(positions)
        out -= self.ranking.projection[positions] @ at.unshrunk_columns
        if self.sign is not None:
            points = at.bound.points
            out *= all_rows(
                [np.ones_like(point.posterior.eta)[None] * self.sign[point.batch.subjects] for point in points]
            )
        return out


def _is_sparse(shift: FloatArray, rows: _PoissonRows) -> Mask:
    """Which of m terms rest on few events, or go very far; ``shift`` (m, rows) is what their Newton steps do.

    The effective number of events is (sum d x^2)^2 / sum d x^4; for a flag it is the number among its carriers.
    """
    squares = shift**2
    second = squares @ rows.events + 1e-100
    effective = second**2 / (squares**2 @ rows.events + 1e-300)
    all_events = squares @ (rows.events * rows.all_events) / second
    longest = (shift * (rows.skew * (rows.curvature > 1e-100))).max(axis=1)
    return (effective < np.minimum(_FEW_EVENTS, all_events / _LEAST_KURTOSIS)) | (longest > _LONG_STEP)


class _DevianceStep(NamedTuple):
    step: FloatArray  # b, (m, k)
    deviance: FloatArray  # (m,)
    excess: FloatArray  # (m, rows), the slope of each row's remainder


def _maximise(score: FloatArray, information: FloatArray, columns: FloatArray, rows: _PoissonRows) -> _DevianceStep:
    """Newton's method for m terms at once: ``score`` is (m, k), and ``columns`` (m, k, rows)."""
    step, tilted = np.zeros_like(score), columns * rows.skew
    weight = rows.curvature / rows.skew**2
    for _ in range(_MOST_STEPS):
        rise = np.maximum(np.einsum("mk,mkj->mj", step, tilted), 0.0)
        growth = np.expm1(rise)
        pull = np.einsum("mkl,ml->mk", information, step)
        gradient = score - pull - np.einsum("mj,mkj->mk", weight * (growth - rise), tilted)
        hessian = information + (tilted * (weight * growth)[:, None]) @ tilted.swapaxes(1, 2)
        further = np.linalg.solve(hessian, gradient[:, :, None])[:, :, 0]
        if ((further * gradient).sum(axis=1) <= 1e-4 * (step * score).sum(axis=1)).all():
            break
        longest = np.einsum("mk,mkj->mj", further, tilted).max(axis=1, initial=_LONGEST_RISE)
        step = step + further * (_LONGEST_RISE / longest)[:, None]
    deviance = (step * (2 * score - pull)).sum(axis=1) - 2 * (growth - rise - rise**2 / 2) @ weight
    return _DevianceStep(step, deviance, weight * rows.skew * (growth - rise))


class _Correction(NamedTuple):
    ratio: float  # of the deviance to the score statistic
    information: FloatArray  # (k, k); added to the term's own, it makes Newton's step lead to the maximum


def _corrections(at: Expansion, scored: ScoredLearners, learners: IndexArray) -> dict[int, _Correction]:
    """Those of the sparse terms among some sorted learners of one size."""
    statistic, rows = scored.ranking.statistic, at.rows
    positions = statistic.learners.positions(learners)
    columns = scored.columns(at, positions).reshape(len(learners), -1, len(rows.curvature))

    # In the coordinates of the roots, the information is the identity and Newton's step is the score.
    roots = statistic.roots(learners)
    score = np.einsum("mkl,mk->ml", roots, scored.score[positions].reshape(len(learners), -1))
    whitened = roots.swapaxes(1, 2) @ columns
    shift = np.einsum("mk,mkj->mj", score, whitened)
    sparse = np.flatnonzero(_is_sparse(shift, rows))
    if not len(sparse):
        return {}
    score, whitened = score[sparse], whitened[sparse]

    # The ranking's information may be some iterations old, and the carriers' hazard may have grown since.
    values, vectors = np.linalg.eigh((whitened * rows.curvature) @ whitened.swapaxes(1, 2))
    information = (vectors * np.maximum(values, 1.0)[:, None]) @ vectors.swapaxes(1, 2)

    bent = np.flatnonzero((shift[sparse] * rows.skew > _SHORT_STEP).any(axis=0) & (rows.curvature > 1e-100))
    maximum = _maximise(score, information, whitened[:, :, bent], _PoissonRows(*(array[bent] for array in rows)))
    ratios = np.clip(maximum.deviance / ((score**2).sum(axis=1) + 1e-300), 0.0, 1.0)

    # The secant condition (I + rho rho' / rho'b) b = U, where rho = U - I b is the slope of the remainder.
    slopes = np.einsum("mkj,mj->mk", columns[:, :, bent][sparse], maximum.excess)
    along = np.einsum("mk,mkl,ml->m", slopes, roots[sparse], maximum.step)
    added = slopes[:, :, None] * slopes[:, None] / np.maximum(along, 1e-100)[:, None, None]
    return dict(zip(learners[sparse].tolist(), map(_Correction, ratios, added), strict=True))


def _is_far_below(deviance: FloatArray, statistic: FloatArray) -> Mask:
    """Whether the quadratic model misleads: about a doubtful term's evidence, or grossly about any term's step."""
    return deviance < np.maximum(np.minimum(_DOUBTFUL_RATIO * statistic, _CLEAR_EFFECT), _GROSS_RATIO * statistic)


class Deviances:
    """Lowers the statistics of the learners of one kind, and remembers what spares work at the next point."""

    def __init__(self, count: int) -> None:
        self.information: dict[int, FloatArray] = {}  # to be added to that of each sparse learner
        self._holds_up_to = np.zeros(count)  # the score statistic up to which a learner is known to need no deviance
        self._statistic, self._ratio = np.zeros(count), np.ones(count)  # when its deviance was last taken

    def forget(self, learners: IndexArray) -> None:
        """Look at these again: the direction of a term of several columns changes as it is fitted."""
        self._holds_up_to[learners] = 0.0

    def corrected(self, statistics: FloatArray, at: Expansion, scored: ScoredLearners, leaders: int = 1) -> FloatArray:
        """The statistics, with the deviance in the place of each sparse term among the ``leaders`` best.

        Further behind, a deviance is the last one taken, raised in step with the score statistic.
        """
        if at.is_quadratic:
            return statistics
        out = np.minimum(statistics, self._ratio * np.maximum(statistics, self._statistic))
        is_known, count = self._is_known(statistics, scored.entered), leaders
        while True:
            order = np.flatnonzero(out >= _WITHIN_REACH * min(np.fmax.reduce(out), 2 * _CLEAR_EFFECT))
            order = order[np.argsort(-out[order], kind="stable")]
            if is_known[order[:leaders]].all():
                return out
            chosen = np.sort(order[:count][~is_known[order[:count]]])
            self._statistic[chosen], is_known[chosen] = statistics[chosen], True
            self._take_deviances(at, scored, chosen)
            out[chosen], count = statistics[chosen] * self._ratio[chosen], 4 * count

    def _is_known(self, statistics: FloatArray, entered: Mask | None) -> Mask:
        """The learners that need no deviance, and those outside the model for which little has changed."""
        is_alike = np.abs(statistics - self._statistic) < _ALIKE * self._statistic
        return (statistics <= self._holds_up_to) | (is_alike if entered is None else is_alike & ~entered)

    def _take_deviances(self, at: Expansion, scored: ScoredLearners, chosen: IndexArray) -> None:
        statistic, found = scored.ranking.statistic, dict[int, _Correction]()
        sizes = statistic.learners.size
        for size in np.unique(sizes[chosen]).tolist():
            most = _BLOCK_VALUES // (size * len(at.rows.curvature)) + 1
            for block in in_blocks(chosen[sizes[chosen] == size], most):
                found |= _corrections(at, scored, block)
        self._ratio[chosen], self._holds_up_to[chosen] = 1.0, np.inf
        for learner in chosen.tolist():
            self.information.pop(learner, None)
        if not found:
            return

        # The statistic of a term of several columns is not proportional to its squared score.
        sparse, ratios = np.array(list(found)), np.ones(len(sizes))
        ratios[sparse] = [fit.ratio for fit in found.values()]
        plain = statistic.values(scored.score, scored.entered)[sparse]
        deviance = statistic.values(scored.score * np.repeat(np.sqrt(ratios), sizes), scored.entered)[sparse]
        applies = _is_far_below(deviance, plain)
        self._ratio[sparse] = np.where(applies, deviance / plain, 1.0)
        self._holds_up_to[sparse] = np.where(applies, 0.0, (1 + _ALIKE) * self._statistic[sparse])
        self.information |= {learner: found[learner].information for learner in sparse[applies].tolist()}
