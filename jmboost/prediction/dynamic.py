"""Dynamic predictions for a clean table whose follow-up ends at the landmark, and the markers' linear predictors."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from .._messages import NotAvailableError, listing, warn
from .._types import FloatArray, IndexArray
from ..design.encoding import Encoding
from ..design.onsets import exact_histories
from ..fitting.record import Fit
from ..formulas.term import Term, variables_of
from ..likelihood.forecast.given_past import Uncertainty, forecast_markers, forecast_risks
from ..likelihood.forecast.paths import Outcome, Process
from ..likelihood.forecast.targets import Trajectory
from ..likelihood.ragged import in_blocks
from ..tables.table import Block, Rows, Table, describe
from .reduced_model import ReducedModel

_FAR = 1.1  # times the longest follow-up
BLOCK_NODES = 250_000  # the arrays of about so many time nodes are built at once
_ONSET_LEVEL = 1  # twice the onsets with which a fit starts
_USUAL_HISTORIES = 8  # of a subject with an unseen onset
_NODES_PER_PIECE = 4
_PIECES = 8  # at least, over the longest follow-up of the fit
_PIECES_WITH_CAUSES = 16  # the split of the risk between causes is only of second order in the spacing of the nodes
STEPS = 48  # the same for subjects who can pass events: a piece, of two nodes, is then a step of the product integral


@dataclass(frozen=True)
class MarkerPredictors:
    """The rows are T times of n subjects, time by time. A term that markers have in common is evaluated once."""

    encoding: Encoding
    theta: FloatArray  # a term whose coefficients are 0 is not evaluated, and its covariates may be unknown
    rows: Rows
    n: int
    _evaluated: dict[int, FloatArray] = field(default_factory=dict)

    def _columns(self, terms: Sequence[Term]) -> FloatArray:
        """(p, T, n)"""
        for term in terms:
            if id(term) not in self._evaluated:
                self._evaluated[id(term)] = self.encoding.evaluate([term], self.rows)
        columns = np.concatenate([self._evaluated[id(term)] for term in terms])
        return columns.reshape(-1, len(self.rows) // self.n, self.n)

    def _in_model(self, k: int) -> tuple[list[Term], IndexArray]:
        """The intercept and the other terms of marker k that have a coefficient, and their positions in theta."""
        marker, first = self.encoding.markers[k], self.encoding.layout.places[k].longitudinal.start
        terms, positions = [], []
        for j, term in enumerate((*marker.longitudinal, *marker.shared)):
            of_term = np.arange(first, first + len(term.columns))
            first = first + len(term.columns)
            if j == 0 or self.theta[of_term].any():
                terms.append(term)
                positions.append(of_term)
        return terms, np.concatenate(positions)

    def trajectory(self, k: int, random: bool = True) -> Trajectory:
        """Marker k; without ``random``, its random columns are left out."""
        marker = self.encoding.markers[k]
        terms, positions = self._in_model(k)
        columns = self._columns(terms)
        offset = np.zeros_like(columns[0]) if marker.offset is None else self._columns([marker.offset])[0]
        return Trajectory(positions, columns, offset, self._columns(marker.random) if random else columns[:0])

    def check_known(self, covariates: Block, when: str) -> None:
        """Refuse if a marker depends on one of these ``covariates`` (columns, n) where it is NaN."""
        unknown = np.isnan(covariates.values)
        if not unknown.any():
            return
        terms = [term for k in range(len(self.encoding.markers)) for term in self._in_model(k)[0]]
        terms += [marker.offset for marker in self.encoding.markers if marker.offset is not None]
        unknown &= np.isin(covariates.names, variables_of(terms))[:, None]
        if unknown.any():
            names = listing(covariates.names[j] for j in np.flatnonzero(unknown.any(axis=1)))
            subjects = describe(self.rows.ids, np.flatnonzero(unknown.any(axis=0)), "subjects")
            raise ValueError(
                f"The marker depends on {names}, unknown {when} for {subjects}. "
                "Add a row with those values; its marker may be empty."
            )


def typical_response(encoding: Encoding, theta: FloatArray, rows: Rows) -> FloatArray:
    """Each marker's expected response with random effects of 0, (K, rows)."""
    columns = MarkerPredictors(encoding, theta, rows, len(rows))
    return np.array(
        [
            marker.family.response(
                columns.trajectory(k, random=False).fixed(theta)[0], theta[encoding.layout.family[k]]
            )
            for k, marker in enumerate(encoding.markers)
        ]
    )


def need_distribution(fit: Fit, what: str) -> None:
    if not fit.has_distribution:
        raise NotAvailableError(
            f"{what} needs a distribution of the random effects, which method='gradient' does not estimate. "
            "Use refit(), or method='marginal'."
        )


def need_outcome(fit: Fit, outcome: str, call: str) -> None:
    """Refuse a question to which the model's events give a fixed answer."""
    graph = fit.encoding.schema.graph
    if outcome == "count" and graph.ends_follow_up.all():
        raise NotAvailableError(
            f"{call} counts the events that do not end follow-up, and this model has none. Fit it with recurrent= "
            "or transitions=, or use predict_incidence() or mean_incidence()."
        )
    if (outcome == "survival" and not graph.ends_follow_up.any()) or (outcome == "states" and len(graph.states) < 2):
        raise NotAvailableError(
            f"{call} needs an event that ends follow-up, and this model has none. predict_incidence() and "
            "mean_incidence() give the chance of at least one more event, and predict_count() and mean_count() "
            "their number."
        )


def warn_if_far(fit: Fit, time: float) -> None:
    horizon = fit.encoding.rule.horizon
    if time > _FAR * horizon:
        warn(f"Time {time:g} is far past the longest follow-up of the fit, {horizon:g}: this is an extrapolation.")


def cut_at(encoding: Encoding, times: FloatArray, size: int, pieces: int) -> Encoding:
    """The encoding with a time rule of short pieces, ``size`` nodes each, that also end at each of the times."""
    rule = encoding.rule
    rule = replace(rule, size=size, breaks=rule.breaks[rule.breaks < times.max()])
    return replace(encoding, rule=rule.split(times, (rule.horizon - encoding.baseline.origin) / pieces))


def _blocks(table: Table, nodes: int) -> Iterator[Table]:
    """The rule of onsets is the same for all, so that a subject's prediction does not depend on its company."""
    if table.unseen is not None:
        table = replace(table, unseen=table.unseen._replace(level=np.full(len(table.ids), _ONSET_LEVEL)))
        nodes *= _USUAL_HISTORIES
    return map(table.take, in_blocks(np.arange(len(table.ids)), 1 + BLOCK_NODES // nodes))


def _of_reduced(limits: Uncertainty | None, model: ReducedModel) -> Uncertainty | None:
    return None if limits is None else Uncertainty(limits.alpha, limits.shifts[:, model.positions])


def process_of(encoding: Encoding, table: Table, times: FloatArray, outcome: Outcome) -> Process | None:
    """From each subject's last known state, in the pieces of ``cut_at``; None for competing risks."""
    graph, n = encoding.schema.graph, len(table.ids)
    if graph.is_competing_risks:
        return None
    start = table.state_before(graph, np.arange(n), np.full(n, np.inf))
    return Process(outcome, graph, encoding.baselines, np.union1d(encoding.rule.breaks, times), start)


def states_of_risks(values: FloatArray) -> FloatArray:
    """The state probabilities of competing risks from their incidences, both (1 or 3, 1 + C, ...)."""
    event_free = 1 - values[[0, 2, 1][: len(values)], :1]  # the upper risk is the lower probability
    return np.concatenate([event_free, values[:, 1:]], axis=1)


def risks(
    fit: Fit, table: Table, times: FloatArray, limits: Uncertainty | None = None, outcome: Outcome = "incidence"
) -> FloatArray:
    """The rows of an outcome between the landmark and some times.

    Returns the estimate, or the estimate and its two limits: (1 or 3, rows, T, n). Start-stop rows past
    the landmark are the scenario. After an unseen onset, each exact history has its own state and gap clock.
    """
    model, is_competing = ReducedModel.of(fit), fit.encoding.schema.graph.is_competing_risks
    pieces = _PIECES_WITH_CAUSES if fit.layout.n_causes > 1 else _PIECES
    ahead = cut_at(model.encoding, times, *((_NODES_PER_PIECE, pieces) if is_competing else (2, STEPS)))
    limits, blocks = _of_reduced(limits, model), []
    for block in _blocks(table, sum(ahead.rule.sizes)):
        exact = exact_histories(model.encoding, block).table
        history, process = model.encoding.arrays(block), process_of(ahead, exact, times, outcome)
        future = replace(ahead.arrays(exact, exact.end, np.maximum(exact.end, times.max())), at_risk=None)
        blocks.append(forecast_risks(history, future, times, model.theta, limits, outcome != "survival", process))
    values = np.concatenate(blocks, axis=-1)
    return states_of_risks(values) if is_competing and outcome == "states" else values


def trajectories(
    fit: Fit, table: Table, times: FloatArray, limits: Uncertainty | None = None, markers: Sequence[int] | None = None
) -> FloatArray:
    """The ``Family.outcomes`` of some markers, by default all, one after another: (1 or 3, outcomes, T, n).

    Visit-level covariates and offsets keep their last values.
    """
    markers = range(len(fit.encoding.markers)) if markers is None else markers
    model = ReducedModel.of(fit, markers)
    encoding, values = model.encoding, []
    for block in _blocks(table, len(times) + sum(encoding.rule.sizes) + len(model.markers) // 4):
        n = len(block.ids)
        subject = np.tile(np.arange(n), len(times))
        rows = block.rows(encoding.schema, subject, np.repeat(times, n), block.latest.take(subject))
        columns = MarkerPredictors(encoding, model.theta, rows, n)
        columns.check_known(block.latest, "up to the landmark")
        curves = forecast_markers(encoding.arrays(block), columns.trajectory, model.theta, _of_reduced(limits, model))
        values.append(np.concatenate([curves[j] for j in np.searchsorted(model.markers, markers)], axis=1))
    return np.concatenate(values, axis=-1)
