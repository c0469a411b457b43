"""Say why a fit has no estimate, or a fold no use for a marker, in terms of the user's model and data."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .._messages import listing, warn
from .._types import FloatArray, IndexArray, Mask
from ..design.baselines import event_times
from ..design.encoding import Design, Encoding
from ..design.onsets import exact_histories, for_time_nodes
from ..formulas.wording import quote
from ..likelihood.data import Marker
from ..likelihood.maximum.exact import Maximum

_NO_VARIANCE = np.log(1e-7)  # log sigma2, for a marker of variance 1
_FEW_REPEATS = 10  # subjects with two values or more


class EmptyPiece(NamedTuple):
    """A stratum, or a piece of a piecewise baseline, in which a cause has no event."""

    cause: int  # from 0
    description: str
    is_whole_stratum: bool


def empty_pieces(design: Design) -> list[EmptyPiece]:
    """An event whose time was not seen counts wherever it may have happened."""
    encoding, table = design.encoding, design.table
    if table.unseen is not None:
        table = exact_histories(encoding, for_time_nodes(encoding, table)).table
    events, empty = table.events, list[EmptyPiece]()
    stratum = encoding.stratum_of(table.rows(encoding.schema, events.subject, events.time))
    for cause, baseline in enumerate(encoding.baseline):
        times = event_times(table, cause, baseline.clock)
        empty += _empty_pieces_of(encoding, cause, times, stratum[events.cause == cause + 1])
    return empty


def _empty_pieces_of(encoding: Encoding, cause: int, times: FloatArray, stratum: IndexArray) -> Iterator[EmptyPiece]:
    """From the time and the stratum of each event of one cause."""
    baseline, baselines = encoding.baseline[cause], encoding.baselines
    edges = [baseline.origin, baseline.horizon]
    piece = np.zeros(len(times), dtype=int)
    if baseline.kind == "piecewise":
        edges[1:1] = baseline.knots
        piece = (np.arange(1, len(edges) - 1) @ baseline.columns(times)).astype(int)
    events = np.zeros((len(baselines.labels), len(edges) - 1), dtype=int)
    np.add.at(events, (stratum, piece), 1)

    part = f"baseline{encoding.cause_suffixes[cause]}"
    for number, in_stratum in enumerate(events):
        if encoding.strata and not in_stratum.any():
            yield EmptyPiece(cause, f"{part}: {baselines.labels[number]}", True)
        elif baseline.kind == "piecewise":
            for j in np.flatnonzero(in_stratum == 0):
                name = baselines.name(baseline.names[j], number)
                yield EmptyPiece(cause, f"{part}: {name}, from {edges[j]:.4g} to {edges[j + 1]:.4g}", False)


def warn_of_strata_without_events(design: Design) -> None:
    """Once, when a model is built: a booster would let such a rate sink towards 0 without a word."""
    if design.encoding.strata and empty_pieces(design):
        warn(no_estimate(design, np.empty(0, dtype=np.intp)))


def no_estimate(design: Design, positions: IndexArray) -> str:
    """Name the parameters that the data do not determine.

    The baselines are fitted as contrasts with their first piece and stratum, so all of them drift if that is empty.
    Pieces and strata are therefore named by their events, not by ``positions``.
    """
    layout, empty, sentences = design.data.layout, empty_pieces(design), []
    for is_whole, what, advice in (
        (True, "stratum", "Merge it with another."),
        (False, "piece", "Remove a knot beside it, or give knots= as a count."),
    ):
        if names := [piece.description for piece in empty if piece.is_whole_stratum == is_whole]:
            advice = "Use fewer knots, or merge strata." if design.encoding.strata and not is_whole else advice
            sentences.append(f"There is no finite estimate for a {what} with no events: {listing(names, 3)}. {advice}")
    in_baseline = layout.hazard[[piece.cause for piece in empty], : len(design.encoding.baselines)]
    positions = np.setdiff1d(positions, in_baseline)

    return " ".join([*sentences, *_undetermined_parameters(design, positions)])


def _undetermined_parameters(design: Design, positions: IndexArray) -> Iterator[str]:
    """A sentence for the markers' coefficients and one for the hazard's, with the causes that can apply."""
    layout, encoding, describe = design.data.layout, design.encoding, design.encoding.catalogue.describe
    if len(of_markers := positions[positions < layout.first_hazard]):
        yield (
            f"There is no finite estimate of {describe(of_markers)}. The usual cause is separation: a binary marker "
            "has one value, or a count is always 0, on one side of a covariate. Merge levels, or remove the term."
        )
    if not len(of_hazard := positions[positions >= layout.first_hazard]):
        return
    yield f"There is no finite or no unique estimate of {describe(of_hazard)}."
    with_association = np.flatnonzero(np.isin(layout.alpha, of_hazard).any(axis=1))  # the causes
    if np.isin(of_hazard, layout.hazard[:, len(encoding.baselines) :]).any():
        yield "The usual cause is a factor level with no events. Merge levels, or remove the term."
    elif layout.frailty is not None and np.isin(layout.alpha[:, -1], of_hazard).any():
        yield "The usual cause is a frailty that hardly differs between subjects. Fit with frailty=False."
    elif any(encoding.baseline[cause].kind != "spline" for cause in with_association):
        yield (
            "The marker's trend may stand in for a hazard that changes with time, so try baseline='spline'. "
            "If the marker hardly differs between subjects, remove its association."
        )
    elif len(with_association):
        yield "The usual cause is a marker that hardly differs between subjects. Remove its association."
    else:
        yield "The events are too few or too close together for this baseline. Try another, or fewer knots."


def markers_measured_once(design: Design) -> str:
    """Name the markers in the hazard that hardly any subject has twice; or ''.

    The data then leave open how much of their variance is error. If nearly all is, a huge association with the rest
    acts as a frailty, and Newton's method creeps along that ridge.
    """
    names = [
        model.name
        for model, marker in zip(design.encoding.markers, design.data.markers, strict=True)
        if marker.family.has_scale
        and marker.associations
        and (marker.counts > 1).sum() < min(_FEW_REPEATS, 0.1 * (marker.counts > 0).sum())
    ]
    if not names:
        return ""
    return (
        f"Fewer than {_FEW_REPEATS} subjects have repeated values of {listing(names)}, so the data cannot tell true "
        "values from measurement error. Leave out such a marker, or use it as a covariate in the survival formula."
    )


def _never_changes(marker: Marker) -> bool:
    y = marker.family.as_response(marker.observations(marker.observed))
    return not ((np.diff(marker.random.rows.subject[marker.observed]) == 0) & (np.diff(y) != 0)).any()


def _is_hopeless(marker: Marker) -> bool:
    """Infinite random effects explain a level that never changes, but not some successes among several trials."""
    if not marker.family.is_probability:
        return False
    y, trials = marker.observations(marker.observed)
    return (trials is None or bool(((y == 0) | (y == trials)).all())) and _never_changes(marker)


def hopeless_markers(design: Design) -> str:
    """Name the binary and ordinal markers whose variance has no finite estimate in any model; or ''."""
    pairs = zip(design.encoding.markers, design.data.markers, strict=True)
    found = [model for model, marker in pairs if _is_hopeless(marker)]
    if not found:
        return ""
    kind = " or ".join(dict.fromkeys("ordinal" if model.family.has_levels else "binary" for model in found))
    return (
        f"The {kind} marker {listing(model.name for model in found)} never changes within a subject, so the variance "
        "of its random effects has no finite estimate. Use it as a covariate in the survival formula instead."
    )


def exactly_fitted(design: Design, theta: FloatArray, drifting: Collection[int] = ()) -> str:
    """Name the continuous markers that have no residual variance left at a standardised ``theta``; or ''."""
    encoding, data = design.encoding, design.data
    exact = [
        k
        for k, position in enumerate(data.layout.dispersion)
        if data.markers[k].family.has_scale and (theta[position] < _NO_VARIANCE or position in drifting)
    ]
    if not exact:
        return ""
    invariant = [k for k in exact if _never_changes(data.markers[k])]
    marker = "the marker" + f" {listing([encoding.markers[k].name for k in invariant or exact])}" * encoding.by_marker
    if invariant:
        return (
            f"The residual variance goes to 0: {marker} never changes within a subject. Use it as a covariate in the "
            "survival formula instead."
        )
    return f"The residual variance goes to 0: the random effects fit {marker} exactly. Use a smaller re_formula."


def reason_for_failure(design: Design, maximum: Maximum) -> str:
    """``maximum`` is that of the standardised data."""
    layout, drifting = design.data.layout, maximum.drifting
    if (
        of_marker := hopeless_markers(design)
        or exactly_fitted(design, maximum.theta, drifting)
        or markers_measured_once(design)
    ):
        return of_marker

    intercepts = np.append(layout.marker_edges[:-1], layout.hazard[:, 0])
    named = np.setdiff1d(drifting[drifting < layout.n_mean], intercepts)
    if len(named) or empty_pieces(design):
        return no_estimate(design, named)
    for model, places in zip(design.encoding.markers, layout.places, strict=True):
        if np.isin(layout.factor[places.block, places.in_block], drifting).any():
            return (
                f"The variance of the random effects of {quote(model.name)} has no finite estimate: they can explain "
                "nearly every value. Use a smaller re_formula for it, such as '1'."
            )
    return (
        f"The likelihood has no clear maximum in {len(maximum.free)} parameters, with {design.data.n} subjects and "
        f"{int(design.data.event.sum())} events. Try fewer terms or fewer random effects."
    )


def _informative_subjects(marker: Marker) -> tuple[Mask, Mask]:
    """Those who were measured twice, and those with a value other than the marker's median, each (n,)."""
    differs = marker.observed & (marker.y != np.median(marker.y[marker.observed]))
    return marker.counts > 1, marker.random.rows.sums(differs.astype(float)) > 0


def warn_of_rare_markers(design: Design, subsets: Sequence[IndexArray]) -> None:
    """One warning for all markers that are empty, constant or never measured twice in a subset."""
    if len(design.data.markers) == 1:
        return
    is_member = np.zeros((len(subsets), design.data.n), dtype=bool)
    for row, subjects in zip(is_member, subsets, strict=True):
        row[subjects] = True
    names = [
        model.name
        for model, marker in zip(design.encoding.markers, design.data.markers, strict=True)
        if not all((is_member & needed).any(axis=1).all() for needed in _informative_subjects(marker))
    ]
    if names:
        warn(
            f"In some folds of the subjects these markers are empty, constant or never measured twice, and so are of "
            f"no use there: {listing(names)}. Leave them out of the model, or use more folds."
        )
