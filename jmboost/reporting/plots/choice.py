"""Which markers and which parts of a model a figure shows."""

from __future__ import annotations

import difflib
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..._messages import listing
from ..._types import IndexArray
from ...design.catalogue import OF_THE_HAZARD
from ...fitting.record import Fit
from .selection import TermPath

_MOST_BY_DEFAULT = 6
_MOST_MARKERS = 24  # that get panels of their own

Markers = str | Sequence[str] | None


def named_markers(fit: Fit, markers: str | Sequence[str]) -> list[int]:
    number = {marker.name: k for k, marker in enumerate(fit.encoding.markers)}
    names: list[object] = list(markers) if np.iterable(markers) and not isinstance(markers, str) else [markers]
    for name in names or [markers]:
        if not isinstance(name, str) or name not in number:
            close = difflib.get_close_matches(str(name), number, n=1)
            hint = f"Did you mean {close[0]!r}?" if close else f"The markers are {listing(number, 8)}."
            raise ValueError(f"markers: the model has no marker {name!r}. {hint}")
    return list(dict.fromkeys(number[name] for name in names))  # type: ignore[index]


def shown_markers(fit: Fit, markers: Markers) -> list[int]:
    """The numbers of the markers that were named, or else of the selected ones, or else of the first.

    Of more than six selected markers, boosting shows those that it took first.
    """
    if markers is not None:
        numbers = named_markers(fit, markers)
        if len(numbers) > _MOST_MARKERS:
            raise ValueError(f"A figure shows at most {_MOST_MARKERS} markers; markers= has {len(numbers)}.")
        return numbers
    layout, selected = fit.layout, fit.markers_in_hazard
    if fit.boosted and len(selected) > _MOST_BY_DEFAULT:
        positions = fit.boosted.path.position
        in_order = layout.marker_of(positions[np.isin(positions, layout.alpha)]).tolist()
        selected = [k for k in dict.fromkeys(in_order) if k in selected]
    return sorted(selected[:_MOST_BY_DEFAULT]) or [0]


def learners_shown(fit: Fit, markers: Markers) -> IndexArray:
    """The learners of the hazard and of the shown markers. Without ``markers``, every association is among them."""
    catalogue = fit.encoding.catalogue
    is_shown = np.isin(catalogue.marker, [OF_THE_HAZARD, *shown_markers(fit, markers)])
    return np.flatnonzero(is_shown | catalogue.is_association if markers is None else is_shown)


def term_paths(fit: Fit, path: pd.DataFrame, part: str | None, markers: Markers) -> tuple[list[TermPath], list[str]]:
    """The paths to draw, and the parts that get a panel. ``path`` has the columns of ``params``."""
    catalogue, values = fit.encoding.catalogue, path.to_numpy()
    labels, owner = catalogue.labels, catalogue.owner(fit.reported)
    learners = [j for j in fit.reported_learners if labels[j][1] != "Intercept"]
    present = list(dict.fromkeys(labels[j][0] for j in learners))
    if part is None or part not in present or markers is not None:
        shown = set(learners_shown(fit, markers).tolist())
        learners = [j for j in learners if j in shown]
    has_moved = set(owner[values.any(axis=0)].tolist())
    paths = [TermPath(labels[j][0], labels[j][1], values[:, owner == j]) for j in learners if j in has_moved]

    parts = list(dict.fromkeys(labels[j][0] for j in learners))
    if part is None:
        parts = [name for name in parts if name in catalogue.parts] or parts[:1]
        if len(fit.encoding.markers) > 1:
            parts = _worth_a_panel(fit, parts, has_moved)
    elif not (parts := _parts_within(fit, parts, part)):
        raise ValueError(f"part must be one of {listing(present, 10)}; got {part!r}.")
    return [path for path in paths if path.part in parts], parts


def _parts_within(fit: Fit, parts: list[str], part_or_kind: str) -> list[str]:
    catalogue = fit.encoding.catalogue
    within = {catalogue.labels[j][0] for j in np.flatnonzero(catalogue.in_part(part_or_kind))}
    return [name for name in parts if name in within]


def _worth_a_panel(fit: Fit, parts: list[str], has_moved: set[int]) -> list[str]:
    """The hazard's parts first. Of the markers' parts, only those in which boosting selected something."""
    catalogue = fit.encoding.catalogue
    with_selection = {catalogue.labels[j][0] for j in has_moved if not catalogue.learners.unshrunk[j]}
    of_hazard = [name for kind in ("association", "survival") for name in _parts_within(fit, parts, kind)]
    return of_hazard + [name for name in parts if name in with_selection and name not in of_hazard] or parts[:1]


def ratio_sections(fit: Fit, ratios: pd.DataFrame, markers: Markers) -> dict[str, pd.DataFrame]:
    """A table of hazard ratios by part, with the associations of all markers or of those named."""
    if markers is not None:
        marker_of = fit.encoding.catalogue.marker[fit.encoding.catalogue.owner(fit.reported)]
        kept = fit.reported[np.isin(marker_of, [OF_THE_HAZARD, *named_markers(fit, markers)])]
        ratios = ratios[ratios.index.isin(fit.encoding.catalogue.index(kept))]
    if ratios.empty:
        raise ValueError("The model has no hazard ratio to plot: it has no survival term and no association.")
    suffixes = fit.encoding.cause_suffixes
    parts = [f"{kind}{suffix}" for suffix in suffixes for kind in ("survival", "association")]
    in_part = ratios.index.get_level_values(0)
    return {part: ratios[in_part == part].droplevel(0) for part in parts if part in in_part}
