"""Checks of the markers' values."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence

import numpy as np

from ..._messages import listing
from ..._types import FloatArray, IndexArray, Mask
from ...formulas.term import Term
from .facts import Facts, Finding, Measured, NormalMarker

_FEW_VALUES = 7  # the longest of the usual rating scales
_LEAST_VALUES = 20
_FENCE = 3.0  # widths of the central 90% beyond its ends: 11.5 standard deviations from a normal mean
_LEAST_SHARE = 0.25  # of the sum of squares; real data have values past the fence that hardly move the fit
GAP = 8.0  # the ratio between a code such as 999 and the largest real value
_LEAST_FAR_COUNT = 50
_LEAST_TIED = 0.02  # at a detection limit, as a share of a marker's values
_LEAST_TIES = 10
_TIES_RATIO = 3.0  # of those to the ties at each of the next values, which rounding causes too
_NEXT_VALUES = 5
_LEAST_MISSED = 20  # distinct values that would be expected between a limit and the nearest measured value
_CODE_GAP = 4.0  # steps of an ordinal scale, as from 5 to a 9 that stands for "unknown"
_SIDES = {-1: "below", 1: "above"}
_LEAST_REPEATS = 0.05  # as a share of a marker's values
_LEAST_DIFFERENT = 10  # the number of times at which true replicates would be expected to differ
_CONCAVE_TRANSFORM = re.compile(r"\b(log|log2|log10|log1p|sqrt|cbrt|arcsinh)\(")


def also_in(names: Sequence[str]) -> str:
    """A sentence on the further markers that a finding concerns."""
    if not names:
        return ""
    count = f"{len(names)} more: " if len(names) > 3 else ""
    return f" The same holds for {count}{listing(names, 3)}."


def argument(facts: Facts, name: str, marker: str, value: str) -> str:
    """An argument of ``from_formula`` for one marker, as the user would write it."""
    return f"{name}={{{marker!r}: {value!r}}}" if facts.encoding.by_marker else f"{name}={value!r}"


def remedy_for_real_extremes(term: Term, values: FloatArray, worst: int) -> str:
    """A logarithm helps only against high values, and only if none is negative and the term has none yet."""
    if any(_CONCAVE_TRANSFORM.search(text) for text in term.code):
        return "It is transformed already, so if the values are real, limit them, as by np.clip()."
    if values.min() < 0 or values[worst] < np.median(values):
        return "If the values are real, limit them, as by np.clip()."
    return f"If the values are real, transform them, as by {'np.log()' if values.min() > 0 else 'np.log1p()'}."


def beyond_gap(sizes: FloatArray, factor: float, most: float) -> IndexArray:
    """The largest sizes, if they are ``factor`` times all others; the largest first.

    They may be a share ``most`` of all, and no more than the others that are above 0.
    """
    order = np.argsort(-sizes, kind="stable")
    count = min(max(int(most * len(sizes)), 1), int(np.count_nonzero(sizes)) // 2)
    gaps = np.flatnonzero(sizes[order[:count]] >= factor * sizes[order[1 : count + 1]])
    return order[: gaps[-1] + 1] if len(gaps) else order[:0]


def _has_few_values(marker: Measured) -> bool:
    """A look at the first values settles it for nearly every marker."""
    return all(len(np.unique(values)) <= _FEW_VALUES for values in (marker.values[:50], marker.values))


def _continuous(facts: Facts) -> list[Measured]:
    """The markers that are fitted as continuous, and have enough values to judge."""
    pairs = zip(facts.measured, facts.encoding.markers, strict=True)
    return [marker for marker, model in pairs if model.family.has_scale and len(marker.values) >= _LEAST_VALUES]


def few_values(facts: Facts) -> Iterator[Finding]:
    found = [marker for marker in _continuous(facts) if _has_few_values(marker)]
    if not found:
        return
    marker, distinct = found[0], np.unique(found[0].values)
    family = argument(facts, "family", marker.name, "binomial" if len(distinct) <= 2 else "ordinal")
    if np.isin(distinct, [0, 1]).all():
        remedy = f"Write {family}."
    elif len(distinct) == 2:
        remedy = f"Code it as 0 and 1, and write {family}."
    elif (distinct == np.round(distinct)).all():
        remedy = f"For grades, write {family}. The family of a count is 'poisson'."
    else:
        remedy = f"Code the grades as whole numbers, and write {family}."
    fitted_as = "normal" if any(marker.name == other.name for other in facts.markers) else "continuous"
    yield Finding(
        f"The marker {marker.name!r} takes only {len(distinct)} values ({', '.join(f'{v:.4g}' for v in distinct)}), "
        f"but is fitted as {fitted_as}, so its association and the predictions are rough at best."
        + also_in([other.name for other in found[1:]]),
        remedy,
    )


def tied_extremes(facts: Facts) -> Iterator[Finding]:
    """Values that pile up at the minimum or the maximum, on a side where none is censored."""
    markers = _continuous(facts)
    for side, name, extreme in ((-1, "below", "minimum"), (1, "above", "maximum")):
        found = [each for each in markers if side not in each.limits and _piles_up(side * each.values)]
        if not found:
            continue
        marker = found[0]
        is_tied = side * marker.values == (side * marker.values).max()
        limit = argument(facts, name, marker.name, _condition_for(facts, marker, is_tied))
        yield Finding(
            f"{is_tied.sum()} of the {len(is_tied)} values of {marker.name!r} are tied at its {extreme}, as at a "
            "detection limit. They are fitted as measured, which biases the trend, the variances and the association."
            + also_in([other.name for other in found[1:]]),
            f"If the truth lies {name} them, mark those rows, as by {limit}. They must hold the limit itself, not a "
            "substitute such as half of it.",
        )


def _piles_up(values: FloatArray) -> bool:
    """At the maximum."""
    count = np.count_nonzero(values == values.max())
    if count < max(_LEAST_TIED * len(values), _LEAST_TIES):
        return False
    ties = np.unique(values, return_counts=True)[1]
    return len(ties) > _FEW_VALUES and bool(count >= _TIES_RATIO * ties[-1 - _NEXT_VALUES : -1].max())


def _condition_for(facts: Facts, marker: Measured, is_tied: Mask) -> str:
    """An expression for the tied rows: a comparison of a column of the left side if one will do, and else a flag."""
    columns = facts.table.marker
    for name in (name for name in marker.response.variables if name in columns.names):
        for sign, comparison in ((1, "<="), (-1, ">=")):
            values = sign * columns.column(name)[marker.visit]
            last, first_other = float(values[is_tied].max()), values[~is_tied].min()
            rounded = (round(last + up * 10.0**-digits, digits) for digits in range(2, 16) for up in (0, 1))
            if (bound := next((bound for bound in rounded if last <= bound < first_other), None)) is not None:
                column = name if name.isidentifier() else f"`{name}`"
                return f"{column} {comparison} {sign * bound + 0.0!r}".removesuffix(".0")
    return "flag == 1"


def reversed_limits(facts: Facts) -> Iterator[Finding]:
    """Most measured values lie beyond every limit, where nothing should have been measurable."""
    for side, name in _SIDES.items():
        censored = (marker for marker in facts.measured if side in marker.limits)
        counts = [(each, (side * each.values > (side * each.limits[side]).max()).sum()) for each in censored]
        if found := [(marker, count) for marker, count in counts if count > len(marker.values) / 2]:
            marker, count = found[0]
            yield Finding(
                f"{name}= says that the truth lies {name} some values of {marker.name!r}, but {count} of the "
                f"{len(marker.values)} measured values lie {name} all those limits. If the side is wrong, so is every "
                "estimate." + also_in([other.name for other, _ in found[1:]]),
                f"Check which rows {name}= marks. It refers to the whole left side: if that falls as its column "
                f"rises, as 1 / x does, write {_SIDES[-side]}= instead.",
            )


def substituted_limits(facts: Facts) -> Iterator[Finding]:
    """Censored values that stand far from the measured ones, as zeros or half the limit do."""
    for side, name in _SIDES.items():
        censored = (marker for marker in _continuous(facts) if side in marker.limits)
        if found := [each for each in censored if _leaves_gap(side * each.values, side * each.limits[side])]:
            yield Finding(
                f"The values of {found[0].name!r} that {name}= marks lie well {name} all measured ones, as if they "
                "were substitutes such as half the limit. They are fitted as the limits themselves, which then biases "
                "the trend, the variances and the association." + also_in([other.name for other in found[1:]]),
                "Put the detection limit itself in those rows.",
            )


def _leaves_gap(values: FloatArray, limits: FloatArray) -> bool:
    """Whether a range as wide as that between the values and their upper limits holds many distinct values."""
    gap = limits.min() - values.max()
    return len(np.unique(values[values > values.max() - gap])) >= _LEAST_MISSED


def codes_as_levels(facts: Facts) -> Iterator[Finding]:
    """Numbers such as 9 or -99 beside the evenly spaced levels of an ordinal marker."""
    ordinal = (model for model in facts.encoding.markers if model.family.has_levels)
    numbered = (model for model in ordinal if model.response.name not in facts.encoding.schema.levels)
    apart = {model.name: _apart_from_scale(np.array(model.family.outcome_labels)) for model in numbered}
    if found := [name for name, codes in apart.items() if len(codes)]:
        yield Finding(
            f"The ordinal marker {found[0]!r} has {listing(apart[found[0]].tolist())} far from its other levels, like "
            "a code for a missing value. It is fitted as an extreme grade." + also_in(found[1:]),
            "Set such codes to missing. If they are grades, make the column an ordered categorical.",
        )


def _apart_from_scale(levels: FloatArray) -> FloatArray:
    """The levels outside the longest run at the smallest step, if there are few and all are far from it."""
    step = np.diff(levels).min()
    scale = max(np.split(levels, np.flatnonzero(np.diff(levels) > step) + 1), key=len)
    others = np.setdiff1d(levels, scale)
    distance = np.maximum(scale[0] - others, others - scale[-1])
    return others if len(scale) > max(len(others), 2) and (distance >= _CODE_GAP * step).all() else others[:0]


def gross_outliers(facts: Facts) -> Iterator[Finding]:
    """The first marker that has any is described in full."""
    found: list[tuple[Measured, IndexArray]] = [(marker, _outliers(marker)) for marker in facts.markers]
    pairs = zip(facts.measured, facts.encoding.markers, strict=True)
    found += [(marker, _far_counts(marker)) for marker, model in pairs if model.family.is_count]
    found = [(marker, rows) for marker, rows in found if len(rows)]
    if not found:
        return
    marker, rows = found[0]
    table = facts.table
    visits = marker.visit[rows]
    low, high = np.quantile(marker.values, [0.05, 0.95])
    if_real = "If the values are real, use family='negativebinomial', or limit them, as by np.clip()."
    if isinstance(marker, NormalMarker):
        if_real = remedy_for_real_extremes(marker.response, marker.values, rows[0])
        if_real += f" Or write {argument(facts, 'family', marker.name, 'student')}, which gives them little weight."
    yield Finding(
        f"The marker {marker.name!r} has gross outliers, in {len(rows)} of {len(marker.values)} values; 90% of "
        f"the values lie between {low:.4g} and {high:.4g}. One such value can decide the fit."
        + also_in([other.name for other, _ in found[1:]]),
        f"Correct errors or set them to missing. {if_real}",
        private=f"The worst of {marker.name!r} is {marker.values[rows[0]]:.6g} at {facts.encoding.schema.time!r} = "
        f"{table.time[visits[0]]:.4g} (ids {listing(table.ids[table.subject[visits]].unique(), 3)}).",
    )


def _outliers(marker: NormalMarker) -> IndexArray:
    """Values far from their subject's course, or far from all others with no covariate to explain it; worst first."""
    if len(marker.values) < _LEAST_VALUES:
        return np.arange(0)
    is_gross = _is_far(marker.values)
    if is_gross.any():
        is_gross &= _is_far(marker.deviations)
    # An outlier pulls its subject's curve away from the subject's other values, which are not to blame.
    judged = marker.deviations if is_gross.any() else marker.residuals
    rows = np.flatnonzero(is_gross if is_gross.any() else _is_far(marker.residuals))
    if not len(rows) or _has_few_values(marker):
        return np.arange(0)
    squares = (judged - np.median(judged)) ** 2
    rows = rows[np.argsort(-squares[rows])]
    matters = squares[rows].sum() > _LEAST_SHARE * squares.sum() or _is_far(judged, 2 * _FENCE)[rows[0]]
    return rows if matters else np.arange(0)


def _far_counts(marker: Measured) -> IndexArray:
    """Counts have long tails of their own, so only those beyond a wide gap are suspect."""
    if len(marker.values) < _LEAST_VALUES or marker.values.max() < _LEAST_FAR_COUNT:
        return np.arange(0)
    return beyond_gap(marker.values, GAP, most=0.05)


def _is_far(values: FloatArray, fence: float = _FENCE) -> Mask:
    tail = len(values) // 20
    low, high = np.sort(values)[[tail, -1 - tail]]
    margin = fence * (high - low)
    return ((values < low - margin) | (values > high + margin)) & (margin > 0)


def repeated_rows(facts: Facts) -> Iterator[Finding]:
    """Each marker is judged by itself, since a merge can repeat the values of one alone."""
    table = facts.table
    is_new = (table.time[1:] != table.time[:-1]) | (table.subject[1:] != table.subject[:-1])
    if is_new.all():
        return
    occasion = np.append(0, np.cumsum(is_new))
    found = [(marker, count) for marker in facts.measured if (count := _count_copies(marker, table.subject, occasion))]
    if found:
        marker, count = found[0]
        yield Finding(
            f"Rows seem to be repeated, as after a merge: {count} of the {len(marker.values)} values of "
            f"{marker.name!r} have the subject, the time and the value of another. Each counts as a new measurement, "
            "so the noise and the standard errors come out too small."
            + also_in([other.name for other, _ in found[1:]]),
            "Keep each measurement once, as by drop_duplicates() on the id, the time and the marker.",
        )


def _count_copies(marker: Measured, subject: IndexArray, occasion: IndexArray) -> int:
    """The number of values that repeat one of the same occasion (a subject and a time); 0 if chance explains them.

    True replicates of a count or of a rounded value agree by chance, about as often as successive occasions do.
    """
    order = np.lexsort((marker.values, occasion[marker.visit]))
    values, subject, occasion = marker.values[order], subject[marker.visit[order]], occasion[marker.visit[order]]
    is_replicate = np.diff(occasion) == 0
    copies = int((is_replicate & (np.diff(values) == 0)).sum())
    if copies < max(_LEAST_REPEATS * len(values), 1):
        return 0
    first, last = np.flatnonzero(np.append(True, ~is_replicate)), np.flatnonzero(np.append(~is_replicate, True))
    agree = (np.diff(values[first]) == 0)[np.diff(subject[first]) == 0]
    chance = (agree.sum() + 1) / (len(agree) + 2)
    if chance < 0.02:  # a continuous marker; if each of k replicates stands twice, over half of the pairs are copies
        return copies if copies > 0.5 * is_replicate.sum() else 0
    differ = (values[first] != values[last])[last > first]
    expected = (1 - chance) * len(differ)
    return copies if expected >= _LEAST_DIFFERENT and differ.sum() < 0.1 * expected else 0
