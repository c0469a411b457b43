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
from ..likelihood.hazard.baseline import WITH_KNOTS, Baseline, BaselineByCause, BaselineKind, Clock, default_knots
from ..tables.table import Schema, Table
from .arguments import Arguments, ByEvent, Knots, for_each_event

MAX_KNOTS = 30
_DEFAULT_KNOTS = 4
_SHORTEST_PIECE = 1e-4  # of a spline with default knots, as a share of the follow-up


def choose_baselines(arguments: Arguments, schema: Schema, table: Table) -> BaselineByCause:
    """Causes with the same kind, clock and number of knots share their knots, which are placed by their events."""
    kinds: list[BaselineKind] = for_each_event(arguments.baseline, schema, "baseline", "constant")
    knots = _knots_by_cause(arguments.knots, kinds, schema)
    clocks: list[Clock] = for_each_event(arguments.clock, schema, "clock", "total")
    requests = list(zip(kinds, clocks, (count if isinstance(count, int) else None for count in knots), strict=True))
    study, baselines = (float(table.entry.min()), float(table.end.max())), []
    for cause, request in enumerate(requests):
        plain = Baseline(kinds[cause], np.empty(0), study[1], study[0])
        if clocks[cause] == "gap":
            plain = Baseline(kinds[cause], np.empty(0), _longest_gap(table), 0.0, study)
        alike = [other for other, of_other in enumerate(requests) if of_other == request]
        baselines.append(
            _with_knots(plain, knots[cause], [event_times(table, other, clocks[cause]) for other in alike])
        )
    return BaselineByCause(baselines)


def event_times(table: Table, cause: int, clock: Clock) -> FloatArray:
    """Those of one cause, numbered from 0, on a clock. An interval counts as its middle."""
    table = table.at_midpoints()
    events = table.events.keep(table.events.cause == cause + 1)
    return events.time if clock == "total" else table.since_restart(events.subject, events.time)


def _longest_gap(table: Table) -> float:
    subject = np.append(table.passed.subject, np.arange(len(table.ids)))
    longest = float(table.since_restart(subject, np.append(table.passed.time, table.end)).max())
    return longest if table.unseen is None else max(longest, float((table.end - table.unseen.left).max()))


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


def _with_knots(baseline: Baseline, knots: int | Sequence[float], times_by_cause: list[FloatArray]) -> Baseline:
    horizon = baseline.horizon
    if baseline.kind not in WITH_KNOTS:
        return baseline
    if not isinstance(knots, int):
        return replace(baseline, knots=_given_knots(knots, baseline.origin, horizon))
    of_all = replace(baseline, knots=default_knots(times_by_cause, knots, horizon))
    of_causes = [replace(of_all, knots=default_knots([times], knots, horizon)) for times in times_by_cause]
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
