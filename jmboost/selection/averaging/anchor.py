"""The anchor: a model that is fitted in full, and around which the log-likelihood of all others is expanded.

The mandatory parameters f are profiled out of the terms' score and information:

    U = U_c - I_cf I_ff^-1 U_f        I = I_cc - I_cf I_ff^-1 I_fc

A term's coefficients are R g. Its effects g are in the units of its prior: their information had the trace 1 when the
term was last outside the anchor.

The column of an association is its marker's trajectory given the markers alone, also if it is in the anchor. The
outcome would otherwise count twice, and favour that marker over a correlated one by nearly 1 in log odds.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import expit, logsumexp

from ..._types import FloatArray, IndexArray, Mask
from ...boosting.marginal.deviance import Expansion
from ...boosting.marginal.ranking import redundant_below
from ...boosting.marginal.submodel import Submodel
from ...likelihood.candidates.associations import HazardColumns, Trajectories
from ...likelihood.candidates.coefficients import Coefficients
from ...likelihood.candidates.sums import Candidates, Weights, all_rows
from ...likelihood.data import JointData
from ...likelihood.derivatives.bound import Bound
from ...likelihood.derivatives.coefficients import Linearised
from ...likelihood.derivatives.parameter_columns import ParameterColumns
from ...likelihood.maximum.newton import safe_inverse
from .prior import Prior, effect_variances
from .quadratic import Blocks, ScoreModel
from .shortlist import PoissonRows, Shortlist

_DOUBTFUL = 40.0  # a Wald statistic up to which its excess over the deviance can matter


def _root(information: FloatArray, floor: float, is_smooth: bool) -> FloatArray:
    """A spline's prior is its penalty. Any other is proportional to I^-1, so that its coding does not matter."""
    values, vectors = np.linalg.eigh(information)
    is_usable = values > floor
    if not is_usable.any():
        return np.zeros_like(information)
    total = values[is_usable].sum() if is_smooth else np.where(is_usable, values, 1.0) * is_usable.sum()
    return vectors * is_usable / np.sqrt(total)


def _sandwich(data: JointData, blocks: Blocks, scores: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The variance of each term's score, and its degrees of freedom, from the weighted scores (columns, n).

    A cluster's score first loses its share of the total, or a real effect would count as variance. The variance is at
    least the information, 1: the scores of a rare flag without events hardly vary, however uncertain its effect is.
    """
    summing = sparse.csr_array((np.ones(data.n), (np.arange(data.n), data.clusters)))
    shares = np.abs(scores) @ summing + 1e-300  # of the information, roughly; squares would let one subject decide
    shares /= shares.sum(axis=1, keepdims=True)
    degrees = np.maximum(1 / (shares**2).sum(axis=1) - 1, 1.0)
    deviations = scores @ summing - shares * scores.sum(axis=1, keepdims=True)
    variance = np.add.reduceat((deviations**2).sum(axis=1) * (1 + 1 / degrees), blocks.start)
    return np.maximum(variance, 1.0), np.add.reduceat(degrees, blocks.start) / blocks.size


class Expanded(NamedTuple):
    """A shortlist, and the way from its effects g to the parameters of the whole model."""

    shortlist: Shortlist
    terms: IndexArray  # among the anchor's ``learners``
    units: list[FloatArray]
    positions: IndexArray  # the mandatory parameters, and then the shortlist's columns
    at_zero: FloatArray  # their values at g = 0
    slopes: FloatArray  # (columns, positions), in g
    mandatory_covariance: FloatArray  # given g

    def parameters(self, effects: FloatArray) -> FloatArray:
        return self.at_zero + effects @ self.slopes


class _System(NamedTuple):
    """Of the mandatory parameters, and then of some other positions."""

    score: FloatArray
    information: FloatArray
    on_rows: FloatArray  # (positions, all rows)
    by_subject: FloatArray | None  # (positions, n), the weighted scores; None without weights and clusters


@dataclass(frozen=True)
class Anchor:
    """Learners and positions are those of the whole model, and ``penalty`` is that of the submodel."""

    submodel: Submodel
    bound: Bound
    penalty: FloatArray
    learners: IndexArray  # all that can be selected, sorted
    units: dict[int, FloatArray]  # the root R of each that is in the anchor, by its place in ``learners``
    trajectories: Trajectories | None  # None if no association can be selected

    @cached_property
    def _blocks(self) -> Blocks:
        return Blocks(self.submodel.problem.learners.size[self.learners])

    @cached_property
    def _positions(self) -> IndexArray:
        return self.submodel.problem.learners.positions(self.learners)

    @cached_property
    def _local(self) -> IndexArray:
        """Where each of those stands in the submodel; -1 for an association of a marker outside it."""
        out = np.full(self.submodel.problem.data.layout.size, -1)
        out[self.submodel.index] = np.arange(len(self.submodel.index))
        return out[self._positions]

    @cached_property
    def _coefficients(self) -> FloatArray:
        return np.where(self._local >= 0, self.bound.theta[self._local], 0.0)

    def _linearised(self, positions: IndexArray) -> list[Linearised]:
        return [Linearised(point, ParameterColumns.of(point.batch, positions)) for point in self.bound.points]

    @cached_property
    def _sources(self) -> list[tuple[Mask, Candidates, IndexArray]]:
        """Which columns each kind of candidates has, and their numbers there."""
        submodel, local, first_alpha = self.submodel, self._local, self.submodel.layout.first_alpha
        wanted = np.isin(submodel.part.markers, submodel.problem.marker[self.learners[self._is_coefficient]])
        coefficients = Candidates([Coefficients(point, point.batch, wanted, {}) for point in self.bound.points])
        sources = [((local >= 0) & (local < first_alpha), coefficients, local)]
        if (local >= first_alpha).any():
            linearised = self._linearised(submodel.layout.alpha.ravel())
            joint = Candidates([HazardColumns(batch.point, batch.hazard_columns) for batch in linearised])
            sources.append((local >= first_alpha, joint, local - first_alpha))
        if self.trajectories is not None and (local < 0).any():
            numbers = self._positions - submodel.problem.data.layout.first_alpha
            sources.append((local < 0, self.trajectories.candidates(self.bound), numbers))
        return sources

    @property
    def _is_coefficient(self) -> Mask:
        return ~self.submodel.problem.is_association[self.learners]

    def _products(self, weights: list[Weights]) -> FloatArray:
        out = np.zeros((len(weights[0].on_nodes), len(self._positions)))
        for is_there, candidates, numbers in self._sources:
            out[:, is_there] = candidates.products(weights)[:, numbers[is_there]]
        return out

    def _own_information(self, columns: IndexArray) -> FloatArray:
        """Of the columns of one term."""
        _, candidates, numbers = next(source for source in self._sources if source[0][columns[0]])
        return candidates.information(numbers[columns])

    @cached_property
    def _screening(self) -> tuple[ScoreModel, sparse.csr_array]:
        """The quadratic model of all terms, and the root of their prior. It holds the anchor's columns of I."""
        free, blocks, anchored = self.submodel.free, self._blocks, self._blocks.columns(sorted(self.units))
        both = np.union1d(free, self._local[anchored])
        linearised, is_free = self._linearised(both), np.isin(both, free)
        score, information = self.bound.system([batch.parameters for batch in linearised])
        cross = self._products([Weights.of_information(batch) for batch in linearised])
        diagonal = np.zeros(len(self._positions))
        for is_there, candidates, numbers in self._sources:
            diagonal[is_there] = candidates.diagonal_information()[numbers[is_there]]

        projection = safe_inverse(information[np.ix_(is_free, is_free)] + np.diag(self.penalty[free])) @ cross[is_free]
        floor = redundant_below(diagonal, projection.T, self.penalty[free])
        diagonal = diagonal - (projection * cross[is_free]).sum(axis=0)
        own = {}
        for term in blocks.wide:
            at = blocks.columns([term])
            own[term] = self._own_information(at) - projection[:, at].T @ cross[is_free][:, at]
        working = self._products([Weights.of_score(point) for point in self.bound.points])[0]
        working -= (score[is_free] - (self.penalty * self.bound.theta)[free]) @ projection
        cross = cross[~is_free] - information[np.ix_(~is_free, is_free)] @ projection
        working += self._coefficients[anchored] @ cross

        root = self._roots(diagonal, own, floor)
        own = {
            j: (block := root[blocks.columns([j])][:, blocks.columns([j])].toarray()).T @ own[j] @ block for j in own
        }
        row_of = np.cumsum(np.isin(np.arange(len(working)), anchored)) - 1
        cross = root[anchored][:, anchored].T @ (cross @ root)
        return ScoreModel(blocks, working @ root, diagonal * root.diagonal() ** 2, own, cross, row_of), root

    def _roots(self, diagonal: FloatArray, own: dict[int, FloatArray], floor: FloatArray) -> sparse.csr_array:
        """Those of all terms, as a block-diagonal matrix. A term that only repeats mandatory ones has 0."""
        is_smooth = self.submodel.problem.learners.smooth[self.learners]
        root = sparse.diags_array((diagonal > floor) / np.sqrt(np.where(diagonal > floor, diagonal, 1.0))).tolil()
        for term in {*own, *self.units}:
            at = self._blocks.columns([term])
            root[np.ix_(at, at)] = (
                self.units[term] if term in self.units else _root(own[term], floor[at].max(), is_smooth[term])
            )
        return root.tocsr()

    def rough_probabilities(self, prior: Prior, design_effect: float = 1.0) -> FloatArray:
        """Each term's chance to be added to the anchor or swapped for one of its terms, on the quadratic model."""
        model, root = self._screening
        squares = self._blocks.squares(model.working) / design_effect
        variances = effect_variances(squares[list(self.units)].max(initial=0.0))
        scaled = replace(model, working=model.working / design_effect**0.5)
        is_usable = self._blocks.squares(np.abs(root).sum(axis=1)) > 0

        def log_odds(terms: set[int]) -> FloatArray:
            factors = scaled.log_bayes_factors({term: max(squares[term], 32.0) for term in terms}, variances)
            return np.where(
                is_usable, logsumexp(factors, axis=0, b=1 / len(variances)) + prior.log_odds(terms), -np.inf
            )

        out = expit(log_odds(set(self.units)))
        for term in self.units:
            odds = log_odds(set(self.units) - {term})
            out = np.maximum(out, np.exp(odds - np.logaddexp(0.0, odds[term]).clip(odds)))
        return np.where(is_usable, np.maximum(out, 1e-300), 0.0)

    def _system(self, columns: IndexArray) -> _System:
        is_coefficient = self._positions[columns] < self.submodel.problem.data.layout.first_alpha
        free, local = self.submodel.free, np.where(is_coefficient, self._local[columns], -1)
        both = np.union1d(free, local[local >= 0])
        numbers = self._positions[columns[local < 0]] - self.submodel.problem.data.layout.first_alpha
        order = np.append(np.searchsorted(both, free), np.searchsorted(both, local))
        order[len(free) :][local < 0] = len(both) + np.arange(len(numbers))

        data, size = self.submodel.problem.data, len(order)
        score, information, on_rows, by_subject = np.zeros(size), np.zeros((size, size)), [], np.zeros((size, data.n))
        for j, linearised in enumerate(self._linearised(both)):
            scores, rows, of_batch = linearised.subject_scores(), linearised.on_rows(), linearised.system().information
            if len(numbers):
                assert self.trajectories is not None
                outside = self.trajectories.in_batch(j, linearised.point).spelled_out(numbers)
                cross, every = outside.products(Weights.of_information(linearised)), np.arange(len(numbers))
                of_batch = np.block([[of_batch, cross], [cross.T, outside.information(every)]])
                scores, rows = np.vstack([scores, outside.subject_scores()]), np.vstack([rows, outside.on_rows(every)])
            score += scores.sum(axis=1)[order]
            information += of_batch[np.ix_(order, order)]
            by_subject[:, np.unique(linearised.point.batch.subjects)] = scores[order]
            on_rows.append(rows[order])
        is_simple = data.sampling_weight is None and data.cluster is None
        return _System(score, information, all_rows(on_rows), None if is_simple else by_subject)

    def expanded(self, terms: IndexArray) -> Expanded:
        """The shortlist of some sorted terms, among which are those of the anchor."""
        free, columns, blocks = self.submodel.free, self._blocks.columns(terms), Blocks(self._blocks.size[terms])
        system, count, penalty = self._system(columns), len(free), np.diag(self.penalty[free])
        system.information[:count, :count] += penalty
        system.score[:count] -= penalty @ self.bound.theta[free]
        root = self._screening[1][columns][:, columns].toarray()
        units = [root[np.ix_(*[blocks.columns([j])] * 2)] for j in range(len(terms))]
        effects = np.zeros(len(columns))
        for j in np.flatnonzero(self._has(terms)).tolist():
            at = blocks.columns([j])
            effects[at] = np.linalg.lstsq(units[j], self._coefficients[columns[at]], rcond=None)[0]

        # Profile: in the directions ``slopes``, the mandatory parameters follow the terms to their optimum.
        inverse = safe_inverse(system.information[:count, :count])
        slopes = root.T @ np.hstack([-system.information[count:, :count] @ inverse, np.eye(len(columns))])
        information, score = slopes @ system.information @ slopes.T, slopes @ system.score
        score += self._within_markers(columns, system.score[count:], root, information)
        at_zero = np.zeros(len(system.score))
        at_zero[:count] = self.bound.theta[free] + inverse @ system.score[:count] - effects @ slopes[:, :count]

        # Widen each term's unit by its design effect.
        signal = blocks.squares(score + effects * np.sqrt(np.abs(information.diagonal())))
        scores = None if system.by_subject is None else slopes @ system.by_subject
        design_effects = self._design_effects(terms, blocks, signal, scores)
        scale = np.sqrt(np.repeat(design_effects, blocks.size))
        slopes *= scale[:, None]
        rows = self._poisson_rows(system.on_rows, slopes, system.information[:count, :count])
        shortlist = Shortlist(
            blocks, self._has(terms), effects / scale, score / scale, information, rows, design_effects
        )

        if system.by_subject is not None:
            by_cluster = [np.bincount(self.submodel.problem.data.clusters, row) for row in system.by_subject[:count]]
            inverse = inverse @ (np.inner(by_cluster, by_cluster) + penalty) @ inverse
        positions = np.append(self.submodel.index[free], self._positions[columns])
        return Expanded(shortlist, terms, units, positions, at_zero, slopes, inverse)

    def _within_markers(
        self, columns: IndexArray, score: FloatArray, root: FloatArray, information: FloatArray
    ) -> FloatArray:
        """What makes the scores of a marker's further associations exact, given those that it has in the anchor."""
        layout, local = self.submodel.layout, self._local[columns]
        in_hazard, gap, out = np.flatnonzero(local >= layout.first_alpha), *np.zeros((2, len(columns)))
        if not len(in_hazard):
            return out
        exact = self.bound.system([batch.parameters for batch in self._linearised(local[in_hazard])]).score
        gap[in_hazard] = exact - score[in_hazard]
        gap, markers = gap @ root, layout.marker_of(local[in_hazard])
        for of_marker in (in_hazard[markers == k] for k in np.unique(markers)):
            anchored = of_marker[self._coefficients[columns[of_marker]] != 0]
            shift = np.linalg.lstsq(information[np.ix_(anchored, anchored)], gap[anchored], rcond=1e-8)[0]
            out[of_marker] = gap[of_marker] - information[np.ix_(of_marker, anchored)] @ shift
        return out

    def _design_effects(
        self, terms: IndexArray, blocks: Blocks, signal: FloatArray, scores: FloatArray | None
    ) -> FloatArray:
        """By how much each term's information overstates what is known of it.

        With weights or clusters that is the sandwich's variance of its score, which the subjects' ``scores`` give.
        A Wald statistic W, the ``signal`` over that, takes its variance from only so many degrees of freedom v. It is
        then about W / (v log(1 + W / v)) times too large. So is that of a term which has lowered a marker's variances.
        """
        problem = self.submodel.problem
        has_scale = np.array([marker.family.has_scale for marker in problem.data.markers] + [False])
        lowers_variances = has_scale[problem.marker[self.learners[terms]]] & self._is_coefficient[terms]
        variance, degrees = np.ones(len(terms)), np.where(lowers_variances & self._has(terms), problem.data.n, np.inf)
        if scores is not None:
            variance, of_sandwich = _sandwich(problem.data, blocks, scores)
            degrees = np.minimum(degrees, of_sandwich)
        ratio = np.maximum(np.minimum(signal / variance, _DOUBTFUL) / degrees, 1e-12)
        return variance * ratio / np.log1p(ratio)

    def _has(self, terms: IndexArray) -> Mask:
        return np.isin(terms, list(self.units))

    def _poisson_rows(self, on_rows: FloatArray, slopes: FloatArray, mandatory: FloatArray) -> PoissonRows:
        """A row with the curvature w and the skew s counts as a Poisson one with w / s^2 events, in units of 1 / s."""
        layout, expansion = self.submodel.layout, Expansion(self.bound, list)
        if expansion.is_quadratic:
            return PoissonRows(np.empty(0), np.empty((len(slopes), 0)), np.empty((0, 0)))
        curvature, skew = expansion.rows.curvature, expansion.rows.skew
        kept = np.flatnonzero(curvature > 1e-100)
        discrete = [responses.marker for responses in self.bound.points[0].integrand.responses]
        intercepts = np.flatnonzero(np.isin(self.submodel.free, [*layout.marker_edges[discrete], *layout.hazard[:, 0]]))
        on_rows = on_rows[:, kept] * skew[kept]
        columns = np.vstack([slopes @ on_rows, on_rows[intercepts]])
        return PoissonRows((curvature / skew**2)[kept], columns, mandatory[np.ix_(intercepts, intercepts)])
