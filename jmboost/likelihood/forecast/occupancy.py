"""State probabilities and expected numbers of events, given the random effects: a product integral over K steps.

In a step with the cumulative hazards h_c, and H their sum over the moves from a state, its occupants p spend
p (1 - exp(-H)) / H there, and have h_c times that many events. Those who arrive do so evenly over the step, and
may move again within it. With P_rs the chance of that from r to s, all arrivals solve a = first arrivals + P'a.
The probabilities sum to 1 exactly, and their error is of second order in the length of a step.

On a gap clock, the occupants of a state form a cohort for each step of arrival, with its own hazards.
The R states that can be left come first.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._types import FloatArray, IndexArray, Mask
from ..hazard.states import StateGraph

# The shares of a step between which the hazard after an arrival is taken as constant. A Weibull's may start infinite.
AFTER_ARRIVAL = np.array([0.0, 1 / 256, 1 / 64, 1 / 16, 1 / 4, 1 / 2, 1.0])
_TINY = 1e-300


class Chain(NamedTuple):
    """A graph, and what has to be followed through it."""

    origin: IndexArray  # (C,)
    target: IndexArray  # (C,)
    is_move: Mask  # (C,); a recurrence is one only if it restarts a clock that matters
    has_cohorts: bool

    @classmethod
    def of(cls, graph: StateGraph, on_gap_clock: Mask, counts_recurrences: bool = False) -> Chain:
        leaves = graph.target != graph.origin
        clock_matters = bool((on_gap_clock & (leaves | counts_recurrences)).any())
        has_cohorts = clock_matters and not graph.ends_follow_up.all()
        return cls(graph.origin, graph.target, leaves | clock_matters, has_cohorts)

    @property
    def n_transient(self) -> int:
        return int(self.origin.max()) + 1

    @property
    def arriving(self) -> IndexArray:
        """The moves to a state that can be left."""
        return np.flatnonzero(self.is_move & (self.target < self.n_transient))


class Renewal(NamedTuple):
    """The hazards after a restart, over those of a subject without one. The last axis has the subjects."""

    events: IndexArray  # the E that are on a gap clock
    ratios: FloatArray  # (E, K, K + parts, n): in each step, of each cohort, and then in each part of AFTER_ARRIVAL

    def scaled(self, hazard: FloatArray, event: int, step: int, columns: slice) -> FloatArray:
        """The hazard (n, G) of one event and step for some columns of the ratios, (columns or 1, n, G)."""
        if event not in self.events:
            return hazard[None]
        return hazard * self.ratios[np.searchsorted(self.events, event), step, columns, :, None]


class Occupancy(NamedTuple):
    """At the start, and at the end of each step."""

    transient: FloatArray  # (R, 1 + K, n, G)
    events: FloatArray  # (C, 1 + K, n, G), their expected numbers so far


NO_RENEWAL = Renewal(np.empty(0, dtype=np.intp), np.empty((0, 0, 0, 0)))


def _sum_of_moves(chain: Chain, hazards: dict[int, FloatArray]) -> FloatArray:
    first = next(iter(hazards.values()))
    return sum((hazard for c, hazard in hazards.items() if chain.is_move[c]), np.full_like(first[:1], _TINY))


def _after_arrival(chain: Chain, hazard: FloatArray, renewal: Renewal, step: int) -> tuple[FloatArray, FloatArray]:
    """For one arrival in a step, the chance to stay to its end (R, n, G), and the events up to a move (C, n, G).

    With the share u of the step since the arrival, and the chance S(u) of no move, these are the integrals of
    S(u) du and of (1 - u) S(u) dh_c(u).
    """
    shares = (AFTER_ARRIVAL if chain.has_cohorts else np.array([0.0, 1.0]))[:, None, None]
    lengths, parts = np.diff(shares, axis=0), slice(1 - len(shares), None)
    stays, events = np.zeros((chain.n_transient, *hazard.shape[1:])), np.zeros_like(hazard)
    for state in np.unique(chain.target[chain.arriving]):
        exits = np.flatnonzero(chain.origin == state).tolist()
        hazards = {c: lengths * renewal.scaled(hazard[c], c, step, parts) for c in exits}
        total = _sum_of_moves(chain, hazards)
        staying = np.ones_like(total)
        staying[1:] = np.exp(-np.cumsum(total[:-1], axis=0))
        mean = -np.expm1(-total) / total
        tapered_mean = np.where(total < 1e-7, 0.5, (1 - mean) / total)
        stays[state] = (lengths * staying * mean).sum(axis=0)
        exposure = staying * ((1 - shares[1:]) * mean + lengths * tapered_mean)
        for c in exits:
            events[c] = (hazards[c] * exposure).sum(axis=0)
    return stays, events


def _arrivals(chain: Chain, first_events: FloatArray, stays: FloatArray, onward: FloatArray) -> FloatArray:
    """Solve (I - P') a = first arrivals for a, (R, n, G), by Gauss-Jordan elimination. It needs no pivoting."""
    size = chain.n_transient
    system = np.zeros((size, size + 1, *stays.shape[1:]))
    system[range(size), range(size)] = stays + _TINY
    for c in np.flatnonzero(chain.target != chain.origin):
        system[chain.origin[c], chain.origin[c]] += onward[c]
    for c in chain.arriving:
        system[chain.target[c], size] += first_events[c]
        if chain.target[c] != chain.origin[c]:
            system[chain.target[c], chain.origin[c]] -= onward[c]
    for state in np.unique(chain.target[chain.arriving]):
        row = system[state] / system[state, state]
        system -= system[:, state, None] * row
        system[state] = row
    return system[:, size]


def occupancy(chain: Chain, hazard: FloatArray, start: IndexArray, renewal: Renewal = NO_RENEWAL) -> Occupancy:
    """From the states ``start`` (n,). ``hazard`` (C, K, n, G) is that of each step if no clock restarts."""
    n_events, n_steps, *shape = hazard.shape
    renewal, size = renewal if chain.has_cohorts else NO_RENEWAL, chain.n_transient
    out = Occupancy(np.zeros((size, 1 + n_steps, *shape)), np.zeros((n_events, 1 + n_steps, *shape)))
    cohorts = np.zeros((size, 1 + n_steps * chain.has_cohorts, *shape))
    out.transient[:, 0] = cohorts[:, 0] = np.equal.outer(np.arange(size), start)[..., None]
    exits = [np.flatnonzero(chain.origin == state).tolist() for state in range(size)]
    for step in range(n_steps):
        present, events = slice(1 + step * chain.has_cohorts), out.events[:, step + 1]
        for state, occupants in enumerate(cohorts[:, present]):
            hazards = {c: renewal.scaled(hazard[c, step], c, step, present) for c in exits[state]}
            total = _sum_of_moves(chain, hazards)
            leaving = occupants * -np.expm1(-total)
            occupants -= leaving
            exposure = np.divide(leaving, total, out=leaving)
            for c in exits[state]:
                events[c] = (hazards[c] * exposure).sum(axis=0)
        if len(chain.arriving):
            stays, onward = _after_arrival(chain, hazard[:, step], renewal, step)
            arrivals = _arrivals(chain, events, stays, onward)
            events += onward * arrivals[chain.origin]
            cohorts[:, (step + 1) * chain.has_cohorts] += stays * arrivals
        events += out.events[:, step]
        out.transient[:, step + 1] = cohorts[:, : present.stop + 1].sum(axis=1)
    return out


def state_probabilities(graph: StateGraph, found: Occupancy) -> FloatArray:
    """Of all states, (S, 1 + K, n, G). One that cannot be left holds the events that led to it."""
    absorbed = [found.events[graph.target == state].sum(axis=0) for state in np.flatnonzero(graph.is_absorbing)]
    return np.array([*found.transient, *absorbed])
