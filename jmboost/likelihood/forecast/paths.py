"""What is predicted of subjects who can pass events: from the hazards on the future's nodes to the quantities asked.

The nodes are summed into K steps, which end at the same times for all subjects.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
from scipy import sparse

from ..._types import FloatArray, IndexArray, Mask
from ..data import Batch
from ..hazard.baseline import Baseline
from ..hazard.states import StateGraph
from ..hazard.strata import Baselines
from ..markers.families import capped_exp
from .occupancy import AFTER_ARRIVAL, NO_RENEWAL, Chain, Renewal, occupancy, state_probabilities

# The rows of each: the risk of an event that ends follow-up; that, and the chance of at least one more of each
# event; the probability of each state; the expected number of each event that does not end follow-up.
Outcome = Literal["survival", "incidence", "states", "count"]

_LARGEST_LOG_HAZARD = 15.0  # of a node; with more, rounding would lose the few who stay in a cycle of states
_GAUSS_POINTS = 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3)
# The gaps at which a cumulative baseline is tabulated, over the longest one of the fit.
_GAPS = np.concatenate([np.geomspace(1e-20, 1e-4, 80), np.geomspace(1e-4, 100, 450), np.linspace(0, 1, 201)])


@dataclass(frozen=True)
class _CumulativeBaseline:
    """The integral of exp(coefficients'columns) from 0 to each of the ``gaps``."""

    gaps: FloatArray
    columns: FloatArray  # (p, 2, gaps - 1), on the Gauss points between them

    @classmethod
    def of(cls, baseline: Baseline) -> _CumulativeBaseline:
        gaps = np.union1d(_GAPS * baseline.horizon, baseline.graded_knots)
        return cls(gaps, baseline.columns(gaps[:-1] + _GAUSS_POINTS[:, None] * np.diff(gaps)))

    def at(self, coefficients: FloatArray, gaps: FloatArray) -> FloatArray:
        hazard = capped_exp(np.tensordot(coefficients, self.columns, 1)).mean(axis=0)
        return np.interp(gaps, self.gaps, np.append(0.0, np.cumsum(hazard * np.diff(self.gaps))))


@dataclass(frozen=True)
class Process:
    """The events of a model, the states in which n subjects start, and the outcome that is asked."""

    outcome: Outcome
    graph: StateGraph
    baselines: Baselines
    edges: FloatArray  # where the steps end. They hold the times asked for, and no piece of the time rule spans one.
    start: IndexArray  # (n,)

    @property
    def n_rows(self) -> int:
        ends = self.graph.ends_follow_up
        sizes = {"survival": 1, "incidence": 1 + len(ends), "states": len(self.graph.states), "count": (~ends).sum()}
        return int(sizes[self.outcome])

    @cached_property
    def on_gap_clock(self) -> Mask:
        return np.array([each.clock == "gap" and each.kind != "constant" for each in self.baselines.by_cause])

    @cached_property
    def chain(self) -> Chain:
        return Chain.of(self.graph, self.on_gap_clock, counts_recurrences=self.outcome == "count")

    @cached_property
    def chains_to_first(self) -> dict[int, Chain]:
        """For each event that can be passed, the chain in which it leads to a state that cannot be left."""
        graph, chains = self.graph, {}
        for event in np.flatnonzero(~graph.ends_follow_up).tolist() if self.outcome == "incidence" else ():
            target = np.where(np.arange(len(graph.target)) == event, len(graph.states), graph.target)
            chains[event] = Chain.of(StateGraph((*graph.states, ""), graph.origin, target), self.on_gap_clock)
        return chains

    @cached_property
    def cumulative_baselines(self) -> dict[int, _CumulativeBaseline]:
        """Of the events on a gap clock; none if no restart matters."""
        is_needed = any(chain.has_cohorts for chain in (self.chain, *self.chains_to_first.values()))
        events = np.flatnonzero(self.on_gap_clock & is_needed).tolist()
        return {event: _CumulativeBaseline.of(self.baselines.by_cause[event]) for event in events}


@dataclass(frozen=True)
class Paths:
    """A process on the nodes of a batch. Those count for every event, and continue each subject's gap clock."""

    process: Process
    future: Batch
    times: FloatArray

    @cached_property
    def _steps(self) -> tuple[FloatArray, IndexArray]:
        """The ends of the steps in which there are nodes, (K,), and the step of each node, (J, n)."""
        edges = self.process.edges
        step = np.searchsorted(edges[:-1], self.future.times)
        used = np.union1d(step[self.future.node_weights > 0], [len(edges) - 1])
        return edges[used], np.searchsorted(used, step)

    def _by_step(self, values: FloatArray, subjects: IndexArray) -> FloatArray:
        """The sums (C, K, n, G) of values on the nodes of some subjects, (C, J, n, G)."""
        (ends, step), n = self._steps, len(subjects)
        rows = (step[:, subjects] * n + np.arange(n)).ravel()
        is_real = (self.future.node_weights[:, subjects] > 0).astype(float).ravel()
        summing = sparse.csc_array((is_real, rows, np.arange(len(rows) + 1)), shape=(len(ends) * n, len(rows)))
        return np.array([(summing @ each.reshape(len(rows), -1)).reshape(len(ends), n, -1) for each in values])

    def _integrals(self, values: FloatArray, subjects: IndexArray) -> FloatArray:
        """Over each step, (C, K, n), of functions on the nodes, (C, J, n)."""
        return self._by_step((values * self.future.node_weights[:, subjects])[..., None], subjects)[..., 0]

    @cached_property
    def _baseline_columns(self) -> FloatArray:
        """(p, J, n): the constant, the contrasts of the strata, and the functions of time."""
        return self.future.hazard.select(np.arange(len(self.process.baselines))).at_nodes()[:, 0]

    def renewal(self, theta: FloatArray, subjects: IndexArray) -> FloatArray | None:
        """The ``Renewal.ratios`` of some subjects; None if no restart matters."""
        baselines, tables = self.process.baselines, self.process.cumulative_baselines
        if not tables:
            return None
        columns = self._baseline_columns[..., subjects]
        in_stratum = self._integrals(columns[: len(baselines.labels)], subjects)
        lengths = in_stratum[0].copy()
        in_stratum[0] -= in_stratum[1:].sum(axis=0)
        shares = in_stratum / np.maximum(lengths, 1e-300)
        ratios = np.zeros((len(tables), len(lengths), len(lengths) + len(AFTER_ARRIVAL) - 1, len(subjects)))
        for ratio, (event, table) in zip(ratios, tables.items(), strict=True):
            positions = baselines.positions(baselines.by_cause[event])[:, 1:]
            coefficients = theta[self.future.layout.hazard[event, positions]]
            for stratum, share in enumerate(shares):
                if len(members := np.flatnonzero((share > 1e-9).any(axis=0))):
                    increments = self._increments(table, coefficients[stratum], lengths[:, members])
                    ratio[..., members] += share[:, None, members] * increments
            unrestarted = capped_exp(np.tensordot(coefficients, columns[positions], 2))
            ratio /= np.maximum(self._integrals(unrestarted[None], subjects)[0], 1e-100)[:, None]
            ratio[:, 0] = 1.0
        return ratios

    def _increments(self, table: _CumulativeBaseline, coefficients: FloatArray, lengths: FloatArray) -> FloatArray:
        """The mean increase of the cumulative baseline in the layout of ``Renewal.ratios``, (K, K + parts, n).

        A subject spends ``lengths`` (K, n) in the steps, and a restart falls evenly within them.
        """
        ends, parts = self._steps[0], np.diff(AFTER_ARRIVAL)
        within = table.at(coefficients, AFTER_ARRIVAL[:, None, None] * lengths)
        step, restart = np.tril_indices(len(ends), -1)
        gaps = (ends[step] - ends[restart])[:, None] + _GAUSS_POINTS[:, None, None] * lengths[restart]
        reached = np.zeros((len(ends), *lengths.shape))  # by the end of each step, after a restart in each
        reached[step, restart] = table.at(coefficients, gaps).mean(axis=0)
        reached[np.diag_indices(len(ends))] = np.tensordot(parts, within[1:] + within[:-1], 1) / 2

        out = np.zeros((len(ends), len(ends) + len(parts), lengths.shape[1]))
        out[step, 1 + restart] = np.maximum(reached[step, restart] - reached[step - 1, restart], 0.0)
        out[:, len(ends) :] = np.diff(within, axis=0).swapaxes(0, 1) / parts[:, None]
        return out

    def values(self, log_hazard: FloatArray, subjects: IndexArray, ratios: FloatArray | None) -> FloatArray:
        """The outcome's rows at the T times, (rows T, n, G). ``log_hazard`` (C, J, n, G) is overwritten."""
        process, graph = self.process, self.process.graph
        hazard = self._by_step(np.exp(np.minimum(log_hazard, _LARGEST_LOG_HAZARD, out=log_hazard)), subjects)
        start = process.start[self.future.subjects[subjects]]
        renewal = NO_RENEWAL if ratios is None else Renewal(np.array(list(process.cumulative_baselines)), ratios)
        found = occupancy(process.chain, hazard, start, renewal)
        if process.outcome == "states":
            rows = state_probabilities(graph, found)
        elif process.outcome == "count":
            rows = found.events[~graph.ends_follow_up]
        else:
            rows = np.array([found.events[graph.ends_follow_up].sum(axis=0), *found.events][: process.n_rows])
            for event, chain in process.chains_to_first.items():
                rows[1 + event] = occupancy(chain, hazard, start, renewal).events[event]
        return rows[:, np.searchsorted(self._steps[0], self.times, "right")].reshape(-1, *hazard.shape[2:])
