"""Place the knots of each cause's baseline hazard, and list the strata that each get a baseline."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Integral

import numpy as np

from .._checks import check_count
from .._messages import shown
from .._types import FloatArray, Level
from ..formulas.wording import quote
from ..likelihood.hazard.baseline import WITH_KNOTS, Baseline, BaselineByCause, BaselineKind, default_knots
from ..tables.table import Schema, Table
from .arguments import Arguments, ByEvent, Knots, for_each_event

MAX_KNOTS = 30
_DEFAULT_KNOTS = 4
_SHORTEST_PIECE = 1e-4  # of a spline with default knots, as a share of the follow-up


def choose_baselines(arguments: Arguments, schema: Schema, table: Table) -> BaselineByCause:
    """Causes with the same kind and the same number of knots share their knots, which are placed by their events."""
    kinds: list[BaselineKind] = for_each_event(arguments.baseline, schema, "baseline", "constant")
    knots = _knots_by_cause(arguments.knots, kinds, schema)
    requests = [(kind, count if isinstance(count, int) else None) for kind, count in zip(kinds, knots, strict=True)]
    baselines = []
    for cause, request in enumerate(requests):
        alike = [other for other, of_other in enumerate(requests) if of_other == request]
        event_times = [table.end[table.cause == other + 1] for other in alike]
        baselines.append(_baseline(kinds[cause], knots[cause], event_times, table))
    return BaselineByCause(baselines)


def _knots_by_cause(given: ByEvent[Knots], kinds: list[BaselineKind], schema: Schema) -> list[int | Sequence[float]]:
    """A count or a list of times. One value for all causes is meant for those whose baselines have knots."""
    out: list[int | Sequence[float]] = []
    is_by_event, has_knots = isinstance(given, Mapping), any(kind in WITH_KNOTS for kind in kinds)
    for cause, knots in enumerate(for_each_event(given, schema, "knots", None)):
        if knots is not None and kinds[cause] not in WITH_KNOTS and (is_by_event or not has_knots):
            whose = f", the baseline of {quote(schema.causes[cause])}" if is_by_event else ""
            raise ValueError(
                f"knots apply to baseline={' or '.join(map(repr, WITH_KNOTS))}, not to {kinds[cause]!r}{whose}."
            )
        if isinstance(knots, Integral):
            knots = check_count("knots", knots, 0, MAX_KNOTS)
        out.append(_DEFAULT_KNOTS if knots is None else knots)
    return out


def _baseline(
    kind: BaselineKind, knots: int | Sequence[float], event_times: list[FloatArray], table: Table
) -> Baseline:
    """It spans the study, from the earliest entry to the longest follow-up."""
    origin, horizon = float(table.entry.min()), float(table.end.max())
    if kind not in WITH_KNOTS:
        return Baseline(kind, np.empty(0), horizon, origin)
    if not isinstance(knots, int):
        return Baseline(kind, _given_knots(knots, origin, horizon), horizon, origin)
    of_all = Baseline(kind, default_knots(event_times, knots, horizon), horizon, origin)
    of_causes = [replace(of_all, knots=default_knots([times], knots, horizon)) for times in event_times]
    return _without_bunches(of_all, [spline for spline in (of_all, *of_causes) if spline.is_bunched])


def _without_bunches(baseline: Baseline, bunched: list[Baseline]) -> Baseline:
    """``bunched`` has the splines whose default knots bunch, for all events or for those of one cause.

    The result has the knots of the first, less those that nearly coincide, and others that grade the gaps.
    """
    if not bunched:
        return baseline
    least = _SHORTEST_PIECE * (baseline.horizon - baseline.origin)
    kept = [baseline.origin]
    for knot in np.maximum(bunched[0].knots, baseline.origin + least):
        if knot >= kept[-1] + least and knot <= baseline.horizon - least:
            kept.append(knot)
    return replace(baseline, knots=replace(baseline, knots=np.array(kept[1:])).graded_knots)


def _given_knots(knots: object, origin: float, horizon: float) -> FloatArray:
    try:
        times = np.array(knots, dtype=float)
    except (TypeError, ValueError):
        times = np.array(np.nan)
    if times.ndim != 1 or not (np.diff(times, prepend=origin, append=horizon) > 0).all():
        start = f"the earliest entry ({origin:g})" if origin else "0"
        raise ValueError(
            f"knots must be a count, or increasing times between {start} and the longest follow-up ({horizon:g}), "
            f"both excluded; got {shown(knots)}."
        )
    check_count("The number of knots", len(times), 0, MAX_KNOTS)
    return times


def strata_seen(table: Table, schema: Schema) -> tuple[tuple[Level, ...], ...]:
    """The combinations of the strata's levels in which someone is at risk, in the order of the levels."""
    if not schema.strata:
        return ()
    at_risk = table.at_risk
    codes = table.rows(schema, at_risk.subject, at_risk.stop).values(schema.strata_columns).astype(int)
    levels = [schema.levels[name] for name in schema.strata_columns]
    return tuple(
        tuple(of_column[code] for of_column, code in zip(levels, combination, strict=True))
        for combination in np.unique(codes, axis=1).T
    )
