"""Baseline hazards. Each is a log hazard that is linear in a few functions of time.

constant   log h = c0
weibull    log h = c0 + c1 log t
piecewise  log h = c0 + c_j in the piece that follows knot j
spline     log h = c0 + c1 t + penalised cubic splines
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal, assert_never, get_args

import numpy as np

from ..._types import FloatArray
from .splines import random_walk_basis, remainder, remainder_map

BaselineKind = Literal["constant", "weibull", "piecewise", "spline"]
BASELINES: tuple[BaselineKind, ...] = get_args(BaselineKind)
WITH_KNOTS: tuple[BaselineKind, ...] = ("piecewise", "spline")

Clock = Literal["total", "gap"]
_BUNCHED = 50.0  # the longest piece between two knots over the shortest
_LARGEST_JUMP = 5.0  # in length, from one piece to the next, once bunched knots are graded


@dataclass(frozen=True)
class Baseline:
    """The baseline of one stratum."""

    kind: BaselineKind
    knots: FloatArray  # the inner knots
    horizon: float  # the longest follow-up
    origin: float = 0.0  # the earliest entry
    study: tuple[float, float] | None = None  # on a gap clock, those two; ``horizon`` is then the longest gap

    @property
    def clock(self) -> Clock:
        """A gap clock restarts at each recurrence or change of state."""
        return "total" if self.study is None else "gap"

    @property
    def key(self) -> tuple[object, ...]:
        """The same for two baselines of a model if they have the same columns."""
        return self.kind, self.clock, *self.knots.tolist()

    @property
    def names(self) -> list[str]:
        """The names of the reported parameters, one per column and one for the constant."""
        match self.kind:
            case "constant":
                return ["log_rate"]
            case "weibull":
                return ["log_rate", "log_shape"]
            case "piecewise":
                return [f"log_rate[{j + 1}]" for j in range(len(self.knots) + 1)]
            case "spline":
                return ["log_rate", "trend", *(f"spline[{j + 1}]" for j in range(self.n_penalised))]
        assert_never(self.kind)

    @property
    def n_penalised(self) -> int:
        """How many of the last columns are penalised."""
        return len(self.knots) + 2 if self.kind == "spline" else 0

    @property
    def edges(self) -> FloatArray:
        """The knots with both bounds."""
        return np.concatenate([[self.origin], self.knots, [self.horizon]])

    @property
    def is_bunched(self) -> bool:
        """Whether this is a spline with some knots very close together, as when most events come in the first days."""
        lengths = np.diff(self.edges)
        return self.kind == "spline" and bool(lengths.max() > _BUNCHED * lengths.min())

    @property
    def graded_knots(self) -> FloatArray:
        """The knots; if they are bunched, with further ones so that neighbouring pieces have similar lengths.

        One cubic cannot both fall within days and stay level for years, nor can a few nodes integrate it.
        """
        edges = self.edges
        while self.is_bunched:
            lengths = np.diff(edges)
            jumps = np.log(lengths[1:] / lengths[:-1])
            worst = int(np.abs(jumps).argmax())
            if abs(jumps[worst]) <= np.log(_LARGEST_JUMP):
                break
            short, long = sorted(lengths[worst : worst + 2])
            distance = min((_LARGEST_JUMP - 1) * short, long / 2)
            edges = np.union1d(edges, [edges[worst + 1] + np.sign(jumps[worst]) * distance])
        return edges[1:-1]

    @property
    def _spline_map(self) -> FloatArray:
        return remainder_map(self.edges, np.linspace(self.origin, self.horizon, 101))

    @property
    def basis_for_bunched_knots(self) -> FloatArray:
        """The combinations of a spline's columns in which it is fitted and penalised, as a square matrix."""
        return random_walk_basis(self.edges, self._spline_map)

    def columns(self, times: FloatArray) -> FloatArray:
        """The functions of time beside the constant, (p, *times.shape)."""
        match self.kind:
            case "constant":
                return np.empty((0, *times.shape))
            case "weibull":
                return np.log(times)[None]
            case "piecewise":
                # The pieces are closed on the right; the slack keeps that true in any unit of time.
                piece = np.searchsorted(self.knots * (1 + 1e-12), times)
                return np.equal.outer(np.arange(1, len(self.knots) + 1), piece).astype(float)
            case "spline":
                smooth = remainder(times.ravel(), self.edges, self._spline_map)
                return np.concatenate([times[None], smooth.T.reshape(self.n_penalised, *times.shape)])
        assert_never(self.kind)

    def report(self, coefficients: FloatArray) -> FloatArray:
        """The reported parameters from the coefficients (..., p) of the constant and the columns."""
        out = coefficients.copy()
        if self.kind == "weibull":  # h(t) = rate * shape * t^(shape - 1)
            out[..., 1] = np.log(np.maximum(1 + coefficients[..., 1], 1e-300))
            out[..., 0] -= out[..., 1]
        elif self.kind == "piecewise":
            out[..., 1:] += coefficients[..., :1]
        return out


class BaselineByCause(tuple[Baseline, ...]):
    """The baseline of each cause. ``origin`` and ``horizon`` are those of the study."""

    @property
    def origin(self) -> float:
        return self[0].origin if self[0].study is None else self[0].study[0]

    @property
    def horizon(self) -> float:
        return self[0].horizon if self[0].study is None else self[0].study[1]

    def on_clock(self, clock: Clock) -> list[Baseline]:
        """Those of ``distinct`` that change with time on this clock."""
        return [baseline for baseline in self.distinct if baseline.clock == clock and baseline.kind != "constant"]

    @property
    def distinct(self) -> list[Baseline]:
        """Those with different columns, in the order of their first use."""
        return list({baseline.key: baseline for baseline in self}.values())


def default_knots(event_times: list[FloatArray], count: int, horizon: float) -> FloatArray:
    """Knots at quantiles of the event times, less those that would leave a cause no event in a piece."""
    levels = np.arange(1, count + 1) / (count + 1)
    kept = [0.0]
    for knot in np.unique(np.quantile(np.concatenate(event_times), levels, method="lower")):
        if knot < horizon and all(((t > kept[-1]) & (t <= knot)).any() and t.max() > knot for t in event_times):
            kept.append(knot)
    return np.array(kept[1:])
