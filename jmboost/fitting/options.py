"""Check the options of a booster."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from math import prod
from typing import Any, Literal

import numpy as np

from .._checks import check_choice, check_count, check_fraction
from .._types import IndexArray, Mask
from ..boosting.gradient.booster import PREDICTORS
from ..boosting.gradient.data import outside_the_paper, refuse_features
from ..boosting.gradient.start import STARTS, Start
from ..boosting.path import MAX_ITERATIONS
from ..design.encoding import Design
from ..formulas.materializer import check_design_size
from .estimable import estimable
from .record import Settings

Method = Literal["marginal", "gradient"]
Step = float | Sequence[float] | None
Stop = int | Sequence[int] | Literal["cv", "cv_1se", "probing"]
Grid = Sequence[int] | Sequence[Sequence[int]]
TermName = str | tuple[str, str]
Always = TermName | Iterable[TermName] | Mapping[str, str | Iterable[str]] | None

MAX_TRIPLES = 100_000
_PAPERS_STEPS = (0.1, 0.3, 0.1)


def _one_or_several(given: Any, count: int) -> tuple[object, ...]:
    """One value ``count`` times, or the entries of a sequence. Nothing is checked yet."""
    return (given,) * count if np.ndim(given) == 0 else tuple(given)


def _term_names(always: Any, parts: list[str]) -> list[TermName]:
    """``always`` as a list of names and of pairs (part, name)."""
    if isinstance(always, Mapping):
        return [(part, name) for part, names in always.items() for name in _as_list(names)]
    kinds = {part.partition("[")[0] for part in parts}
    is_pair = isinstance(always, tuple) and len(always) == 2 and str(always[0]).partition("[")[0] in kinds
    return [always] if is_pair else _as_list(always)


def _as_list(names: Any) -> list[Any]:
    if isinstance(names, str) or not np.iterable(names):
        return [] if names is None else [names]
    return list(names)


def make_settings(
    design: Design, method: Method, step: Step, start: Start | None, always: Always, in_fold: bool = False
) -> Settings:
    check_choice("method", method, ("marginal", "gradient"))
    names = _term_names(always, design.encoding.catalogue.parts)
    if method == "gradient":
        _check_papers_model(design, names)
        return _gradient_settings(design, step, "adjusted" if start is None else start)
    if start is not None:
        raise ValueError("start applies to method='gradient' only.")
    unshrunk = _unshrunk(design, names, in_fold)
    return Settings(method, (check_fraction("step", 0.1 if step is None else step, one=True),), "", unshrunk)


def _gradient_settings(design: Design, step: Step, start: Start) -> Settings:
    check_choice("start", start, STARTS)
    steps = _PAPERS_STEPS if step is None else _one_or_several(step, 3)
    if len(steps) != 3:
        raise ValueError(f"step must be one number, or three for {', '.join(PREDICTORS)}; got {step!r}.")
    lengths = tuple(check_fraction("step", length, one=True) for length in steps)
    return Settings("gradient", lengths, start, design.encoding.catalogue.learners.unshrunk)


def _unshrunk(design: Design, always: list[TermName], in_fold: bool) -> Mask:
    """The learners that the marginal booster fits in full from the start."""
    catalogue = design.encoding.catalogue
    chosen = np.any([catalogue.learners.unshrunk, *(catalogue.find(name, "always") for name in always)], axis=0)
    if (clash := np.flatnonzero(chosen & (catalogue.learners.candidate >= 0))).size:
        name = catalogue.labels[clash[0]][1]
        raise ValueError(f"always names the candidate {name!r}, which has no predictor yet. Put it in a formula.")
    chosen = catalogue.with_linear_parts(chosen)
    if not (chosen & catalogue.is_term).any():
        return chosen
    # An unshrunk term whose column is constant is left to the booster, which never picks it.
    positions = estimable(
        design, chosen, "The unshrunk terms (those of time, and always=)", in_fold=in_fold, boosting=True
    )
    return catalogue.learners_at(positions)


def _check_papers_model(design: Design, always: list[TermName]) -> None:
    encoding, time = design.encoding, design.encoding.schema.time
    marker, changing = encoding.markers[0], design.table.changing(encoding.schema)
    applies = {
        "several markers": len(encoding.markers) > 1,
        f"family={marker.family.name!r}": not marker.family.is_normal,
        **{f"{name}=": value is not None for name, value in marker.recording._asdict().items()},
        "recurrent=": bool(encoding.schema.recurrent),
        "transitions=": bool(encoding.schema.transitions),
        "interval censoring": encoding.schema.has_intervals,
        "frailty=": encoding.frailty is not None,
        "a model for each event": not encoding.catalogue.learners.used.all(),
        **{f"baseline={baseline.kind!r}": baseline.kind != "constant" for baseline in encoding.baseline},
        "strata=": bool(encoding.schema.strata),
        "weights=": encoding.schema.weights is not None,
        "cluster=": encoding.schema.cluster is not None,
        "entry=": encoding.schema.entry is not None,
        "a lagged association": any(form.lag and form.kind == "value" for form in marker.forms),
        "candidates=": bool(encoding.candidates),
        "always=": bool(always),
        "a survival term that depends on time": any(time in term.variables for term in encoding.survival),
    }
    refuse_features([what for what, is_there in applies.items() if is_there])
    varying = [column for term in marker.shared if not changing.isdisjoint(term.variables) for column in term.columns]
    refuse_features(outside_the_paper(design.data, varying, marker.effect_names))

    columns = design.data.markers[0]
    size = len(design.data.visits) * (len(columns.longitudinal) + len(columns.shared))
    check_design_size(size, "Use method='marginal'.")


def check_stops(settings: Settings, mstop: Stop) -> tuple[int, ...]:
    """``mstop`` as one count for each step length."""
    count = len(settings.step)
    stops = _one_or_several(mstop, count)
    if isinstance(mstop, str) or len(stops) != count:
        triple = "" if count == 1 else f", three counts for {', '.join(PREDICTORS)}"
        raise ValueError(
            f"With method={settings.method!r}, mstop must be a count{triple}, 'cv_1se', 'cv' or 'probing'; "
            f"got {mstop!r}."
        )
    return tuple(check_count("mstop", stop, 0, MAX_ITERATIONS) for stop in stops)


def check_grid(settings: Settings, grid: Any) -> list[IndexArray]:
    """``grid`` as the sorted stops for each step length."""
    count = len(settings.step)
    axes = [grid] if count == 1 else grid
    if not (hasattr(axes, "__len__") and len(axes) == count and all(hasattr(axis, "__len__") for axis in axes)):
        shape = "a sequence" if count == 1 else f"three sequences, for {', '.join(PREDICTORS)},"
        raise ValueError(f"With method={settings.method!r}, grid must be {shape} of stopping iterations.")
    size = prod(len(axis) for axis in axes)
    if not 1 <= size <= MAX_TRIPLES:
        raise ValueError(f"The grid has {size} entries; it needs at least one, and the limit is {MAX_TRIPLES}.")
    return [np.unique([check_count("A grid value", stop, 0, MAX_ITERATIONS) for stop in axis]) for axis in axes]
