"""Quadrature over time: Gauss-Legendre on each piece of a subject's time at risk."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.special import lambertw

from ..._types import FloatArray, IndexArray, Mask
from ..ragged import Ragged
from .pieces import FLOOR, Edges, Spans

_GRADED_NODES = 14
_LEAST_GAP_NODES = 4  # of a part, however short: between two close knots a baseline can change much


class Nodes(NamedTuple):
    """The time nodes of all subjects, sorted by subject and time. Each subject's last is its end, with weight 0."""

    rows: Ragged
    times: FloatArray
    weights: FloatArray
    cause: IndexArray  # of the event on each node, from 1; 0 for none
    gaps: FloatArray | None = None  # the times on the gap clock; NaN where ``times`` give them well enough

    def with_events(self, subject: IndexArray, times: FloatArray, cause: IndexArray) -> Nodes:
        """With a further node of weight 0 for each event. It comes before any other node at its time."""
        if not len(subject):
            return self
        subjects = np.append(subject, self.rows.subject)
        order = np.lexsort((np.append(times, self.times), subjects))
        gaps = None if self.gaps is None else np.append(np.full(len(times), np.nan), self.gaps)[order]
        weights, causes = np.append(np.zeros(len(times)), self.weights), np.append(cause, self.cause)
        rows = Ragged.of(subjects[order], len(self.rows.counts))
        return Nodes(rows, np.append(times, self.times)[order], weights[order], causes[order], gaps)


class GapClock(NamedTuple):
    """What the baselines on a gap clock ask of the quadrature."""

    restarts: Edges  # of each subject, the first at its entry
    knots: FloatArray
    graded: bool  # whether a baseline is singular at each restart

    @property
    def cuts(self) -> list[Edges]:
        """The restarts, and the knots that are reached before the next one."""
        subject, times = self.restarts.subject, self.restarts.times
        assert subject is not None
        following = np.where(np.diff(subject, append=-1) == 0, np.roll(times, -1), np.inf)
        restart, knot = np.nonzero(times[:, None] + self.knots < following[:, None])
        return [self.restarts, Edges.by_subject(subject[restart], times[restart] + self.knots[knot])]

    def last_restart(self, parts: Spans) -> FloatArray:
        return self.restarts.around(parts.subject, parts.stop)[0]


@cache
def gauss_legendre(size: int) -> tuple[FloatArray, FloatArray]:
    """On (0, 1), as columns."""
    points, weights = np.polynomial.legendre.leggauss(size)
    return (points[:, None] + 1) / 2, weights[:, None] / 2


def _plain_rule(size: int, parts: Spans) -> tuple[FloatArray, FloatArray]:
    """Times and weights, (size, parts)."""
    points, weights = gauss_legendre(size)
    length = parts.stop - parts.start
    return parts.start + points * length, weights * length


def graded_rule(size: int, parts: Spans) -> tuple[FloatArray, FloatArray]:
    """The same after the substitution t = stop u^8 exp(6 (1 - u)).

    The power tames t^(shape - 1) at 0; the exponential gives the nodes back to the far end. A part that starts
    after 0 has the u from that of its start, which Lambert's function gives, to 1.
    """
    points, weights = gauss_legendre(size)
    lowest = np.zeros(1)
    if parts.start.any():
        lowest = lambertw(-0.75 * np.exp(-0.75) * (parts.start / parts.stop) ** (1 / 8)).real / -0.75
    u = lowest + points * (1 - lowest)
    share = u**8 * np.exp(6 * (1 - u))
    return share * parts.stop, (weights * (1 - lowest) * share * (8 / u - 6)) * parts.stop


@dataclass(frozen=True)
class TimeRule:
    """``size`` nodes on each piece between the breaks. A ``graded`` rule allows for a singularity at time 0."""

    breaks: FloatArray
    size: int
    graded: bool
    horizon: float

    @property
    def floor(self) -> float:
        """Stands in for time 0, where log(t) has no value."""
        return FLOOR * self.horizon

    @property
    def sizes(self) -> list[int]:
        """The number of nodes on each piece, for a subject who is at risk in all of it."""
        first = max(self.size, _GRADED_NODES) if self.graded else self.size
        return [first] + [self.size] * len(self.breaks)

    @property
    def breakpoints(self) -> Edges:
        """Where a term may jump: at the breaks, and then at the horizon too."""
        return Edges(np.append(self.breaks, self.horizon) if len(self.breaks) else self.breaks)

    def nodes(self, at_risk: Spans, end: FloatArray, cuts: list[Edges], gap: GapClock | None = None) -> Nodes:
        """Nodes for the integrals over the spans ``at_risk``, which are cut at the breaks and at ``cuts``.

        ``end`` (n,) is each subject's end of follow-up. A subject may have no span.
        """
        parts, sizes, is_graded = self._parts(at_risk, cuts if gap is None else [*cuts, *gap.cuts])
        zero = np.zeros(len(sizes))  # of the clock on which each part's rule is laid out
        if gap is not None:
            restart = gap.last_restart(parts)
            is_singular = gap.graded & (3 * (parts.start - restart) < parts.stop - restart)
            sizes = np.where(is_singular, _GRADED_NODES, np.maximum(sizes, _LEAST_GAP_NODES + gap.graded))
            zero, is_graded = np.where(is_graded & ~is_singular, 0.0, restart), is_graded | is_singular
            parts = Spans(parts.subject, parts.start - zero, parts.stop - zero)

        rows = Ragged(np.bincount(parts.subject, sizes, len(end)).astype(np.intp) + 1)
        first_node = np.cumsum(sizes) - sizes + parts.subject  # each earlier subject has one node more, its end
        times, weights, gaps = (
            np.empty(len(rows)),
            np.zeros(len(rows)),
            None if gap is None else np.full(len(rows), np.nan),
        )
        times[rows.edges[1:] - 1] = end
        for rule, has_rule in ((_plain_rule, ~is_graded), (graded_rule, is_graded)):
            for size in np.flatnonzero(np.bincount(sizes[has_rule])).tolist():
                chosen = np.flatnonzero(has_rule & (sizes == size))
                places = first_node[chosen] + np.arange(size)[:, None]
                times[places], weights[places] = rule(size, parts.take(chosen))
                if gaps is not None:  # the total time cannot tell the first instants from their restart
                    gaps[places] = np.where(zero[chosen] > 0, times[places], np.nan)
                    times[places] = np.maximum(times[places] + zero[chosen], np.nextafter(zero[chosen], np.inf))
        return Nodes(rows, np.maximum(times, self.floor, out=times), weights, np.zeros(len(rows), dtype=np.int8), gaps)

    def _parts(self, at_risk: Spans, cuts: list[Edges]) -> tuple[Spans, IndexArray, Mask]:
        """The parts on which the hazard is smooth, the number of nodes of each, and which need the graded rule.

        A part that is a share s of a subject's time in a piece gets 1 + (size - 1) sqrt(s) nodes, which is
        as accurate as ``size`` nodes on the whole.
        """
        pieces = at_risk.cut([Edges(self.breaks)])[0]
        parts, piece = pieces.cut(cuts)
        number = np.searchsorted(self.breaks, pieces.start, side="right")
        is_new = np.diff(pieces.subject * (len(self.breaks) + 1) + number, prepend=-1) != 0
        whole, length = np.cumsum(is_new)[piece] - 1, parts.stop - parts.start
        share = length / np.bincount(whole, length)[whole]

        is_graded = self.graded & (number[piece] == 0) & (3 * parts.start < parts.stop)
        if self.graded:  # a part must also be short against its distance from the singularity
            share = np.maximum(share, length / parts.stop)
        sizes = np.ceil(1 + (self.size - 1) * np.sqrt(share) - 1e-9).astype(np.intp)
        return parts, np.where(is_graded, self.sizes[0], sizes), is_graded

    def split(self, points: FloatArray, longest: float) -> TimeRule:
        """Break at ``points`` too, and cut the pieces up to the last break to at most ``longest``."""
        edges = np.union1d(np.append(self.breaks, 0.0), points)
        breaks = []
        for left, right in pairwise(edges):
            # Close to the singularity a piece must also be short against its distance from it.
            while self.graded and 0 < 4 * left < min(right, longest):
                left *= 3
                breaks.append(left)
            count = min(int(np.ceil((right - left) / longest - 1e-9)), 64)
            breaks.extend(np.linspace(left, right, max(count, 1) + 1)[1:])
        return replace(self, breaks=np.array(breaks))
