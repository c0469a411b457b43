"""The names of a model's base-learners and parameters."""

from __future__ import annotations

import difflib
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import groupby
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._messages import listing
from .._types import IndexArray, Mask
from ..formulas.term import Term
from ..formulas.wording import quote, shorten
from ..likelihood.layout import OF_THE_HAZARD
from ..likelihood.learners import Learners
from .specification import Specification

Label = tuple[str, str]  # a part such as "shared[bili]", and the name of a term or of a column

_REPORT_ORDER = {"longitudinal": 0, "shared": 0, "survival": 1, "association": 2, "baseline": 3}


def labelled(labels: Sequence[Label]) -> pd.MultiIndex:
    """A (part, term) index whose levels are in the order of their first use, so that lookups stay quick."""
    factorised = [pd.factorize(pd.Index([label[k] for label in labels], dtype=str)) for k in (0, 1)]
    return pd.MultiIndex(
        [levels for _, levels in factorised],
        [codes for codes, _ in factorised],
        names=["part", "term"],
        verify_integrity=False,
    )


class _Threshold(NamedTuple):
    label: Label
    marker: int


class _Entry(NamedTuple):
    """One base-learner."""

    kind: str
    suffix: str  # of its marker or cause, such as "[bili]"
    name: str
    columns: Sequence[str]
    marker: int = OF_THE_HAZARD
    term: Term | None = None
    unshrunk: bool = True
    smooth: bool = False
    linear: str = ""  # for the smooth part of ps(), the name of the linear part
    place: int = 0  # in its cause's formula
    used: bool = True

    @property
    def part(self) -> str:
        return self.kind + self.suffix

    def at(self, place: int | None) -> _Entry:
        """The learner at a place in its cause's formula, or without one, as a learner that the cause does not use."""
        if place is None:
            return self._replace(term=None, unshrunk=False, used=False)
        return self._replace(place=place)


def _term_entries(
    kind: str, suffix: str, terms: Sequence[Term], time: str, marker: int = OF_THE_HAZARD
) -> Iterator[_Entry]:
    """A plain function of time is not shrunk."""
    for term in terms:
        unshrunk = term.variables == (time,) and not term.linear
        yield _Entry(kind, suffix, term.name, term.columns, marker, term, unshrunk, bool(term.linear), term.linear)


def _marker_entries(model: Specification) -> Iterator[_Entry]:
    for k, (marker, suffix) in enumerate(zip(model.markers, model.marker_suffixes, strict=True)):
        yield _Entry("longitudinal", suffix, "Intercept", ["Intercept"], k)
        yield from _term_entries("longitudinal", suffix, marker.longitudinal[1:], model.schema.time, k)
        yield from _term_entries("shared", suffix, marker.shared, model.schema.time, k)


def _baseline_entries(model: Specification, cause: int) -> Iterator[_Entry]:
    """Adjacent unpenalised parameters are one learner. Each stratum's spline has a penalty of its own."""
    baselines, baseline = model.baselines, model.baseline[cause]
    suffix, names = model.cause_suffixes[cause], baselines.names(baseline)
    blocks = baselines.penalised_blocks
    block_of = {j: block for block, (_, positions) in enumerate(blocks) for j in positions.tolist()}
    for (block, is_used), run in groupby(range(len(names)), key=lambda j: (block_of.get(j), bool(names[j]))):
        name = baseline.kind if block is None else baselines.name("penalised", blocks[block][0])
        entry = _Entry("baseline", suffix, name, [names[j] for j in run], smooth=block is not None)
        yield entry.at(0 if is_used else None)


def _survival_entries(model: Specification, cause: int) -> Iterator[_Entry]:
    places = {id(term): place for place, term in enumerate(model.survival_by_cause[cause])}
    for entry in _term_entries("survival", model.cause_suffixes[cause], model.survival, model.schema.time):
        yield entry.at(places.get(id(entry.term)))


def _association_entries(model: Specification, cause: int) -> Iterator[_Entry]:
    """Only the plain forms of a model with one marker are not shrunk."""
    of_cause = partial(_Entry, "association", model.cause_suffixes[cause])
    for k, (marker, suffix) in enumerate(zip(model.markers, model.marker_suffixes, strict=True)):
        places = {term.key: place for place, term in enumerate(marker.associations_by_cause[cause])}
        for term in marker.associations:
            is_smooth = bool(term.modifier and term.modifier.linear)
            linear = f"{term.form.name}{suffix}:{term.modifier.linear}" if term.modifier and is_smooth else ""
            unshrunk = len(model.markers) == 1 and term.modifier is None
            entry = of_cause(term.name(suffix), term.columns(suffix), k, None, unshrunk, is_smooth, linear)
            yield entry.at(places.get(term.key))
    if model.frailty is not None:
        yield of_cause("frailty", ["frailty"]).at(None if cause == model.frailty else 0)


def _entries(model: Specification) -> Iterator[_Entry]:
    """In the order of theta."""
    causes = range(len(model.schema.events))
    yield from _marker_entries(model)
    for cause in causes:
        yield from _baseline_entries(model, cause)
        yield from _survival_entries(model, cause)
    for cause in causes:
        yield from _association_entries(model, cause)


def _listing_order(entries: Sequence[_Entry]) -> IndexArray:
    """The learners that are used: marker by marker, then the hazard's parts, each in the order of its formula."""
    formulas = dict.fromkeys((entry.part, entry.marker) for entry in entries)
    number = {formula: j for j, formula in enumerate(formulas)}
    places = [entry.place for entry in entries]
    numbers = [number[entry.part, entry.marker] for entry in entries]
    kinds = [_REPORT_ORDER[entry.kind] for entry in entries]
    order = np.lexsort((places, numbers, kinds))
    return order[np.array([entry.used for entry in entries])[order]]


def _thresholds(model: Specification) -> dict[int, _Threshold]:
    return {
        int(model.layout.family[k][j]): _Threshold((f"thresholds{model.marker_suffixes[k]}", name), k)
        for k, marker in enumerate(model.markers)
        for j, name in enumerate(marker.family.threshold_names)
    }


def _selectable_parts(model: Specification) -> list[str]:
    parts = [f"{kind}{suffix}" for kind in ("longitudinal", "shared") for suffix in model.marker_suffixes]
    kinds = ["survival", "association"] if model.by_marker or model.modifiers else ["survival"]
    return parts + [f"{kind}{suffix}" for kind in kinds for suffix in model.cause_suffixes]


@dataclass(frozen=True)
class Catalogue:
    """Every coefficient and association belongs to one learner. ``labels`` to ``linear`` have an entry each."""

    learners: Learners
    labels: list[Label]
    kinds: list[str]  # the part without its marker or cause: "shared" for "shared[bili]"
    terms: list[Term | None]  # None for the intercepts, the baseline, the associations and unused learners
    marker: IndexArray  # the marker's number, or OF_THE_HAZARD for the baseline and the survival terms
    linear: list[str]  # for the smooth part of ps(), the name of the linear part
    columns: list[Label]  # of each position
    parts: list[str]  # those that can have selected terms
    order: IndexArray  # the learners that are used, in the order in which results list them
    thresholds: dict[int, _Threshold]  # by position; results list them too, but they are no coefficients

    @classmethod
    def of(cls, model: Specification) -> Catalogue:
        entries = list(_entries(model))
        number = {name: j for j, name in enumerate(model.candidates)}
        size = np.array([len(entry.columns) for entry in entries])
        learners = Learners(
            start=np.cumsum(size) - size,
            size=size,
            smooth=np.array([entry.smooth for entry in entries]),
            unshrunk=np.array([entry.unshrunk for entry in entries]),
            candidate=np.array([number.get(entry.name, -1) if entry.term else -1 for entry in entries]),
            used=np.array([entry.used for entry in entries]),
        )
        return cls(
            learners,
            labels=[(entry.part, entry.name) for entry in entries],
            kinds=[entry.kind for entry in entries],
            terms=[entry.term for entry in entries],
            marker=np.array([entry.marker for entry in entries]),
            linear=[entry.linear for entry in entries],
            columns=[(entry.part, column) for entry in entries for column in entry.columns],
            parts=_selectable_parts(model),
            order=_listing_order(entries),
            thresholds=_thresholds(model),
        )

    @cached_property
    def is_association(self) -> Mask:
        return np.array(self.kinds) == "association"

    def in_part(self, part: object) -> Mask:
        """The learners of a part, such as "shared[bili]", or of all parts of a kind, such as "shared"."""
        return np.array([part in (label[0], kind) for label, kind in zip(self.labels, self.kinds, strict=True)])

    @cached_property
    def is_term(self) -> Mask:
        """The learners that ``selected`` can list: the formulas' terms, and the associations if they are a part."""
        parts, used = set(self.parts), self.learners.used
        is_listed = np.array([part in parts for part, _ in self.labels])
        return np.array([term is not None for term in self.terms]) | (
            self.is_association & is_listed & used & (self.marker >= 0)
        )

    @cached_property
    def report_order(self) -> IndexArray:
        """The positions in the order in which results list them: marker by marker, the hazard, the thresholds."""
        return np.append(self.learners.positions(self.order), np.fromiter(self.thresholds, dtype=int))

    def label(self, position: int) -> Label:
        """That of a coefficient, an association or a threshold."""
        return self.thresholds[position].label if position in self.thresholds else self.columns[position]

    def owner(self, positions: IndexArray) -> IndexArray:
        """The learner that holds each position. A threshold goes with its marker's intercept."""
        out = self.learners.owner(positions)
        for j in np.flatnonzero(positions >= len(self.columns)):
            out[j] = np.argmax(self.marker == self.thresholds[positions[j]].marker)
        return out

    def index(self, positions: IndexArray) -> pd.MultiIndex:
        return labelled([self.label(j) for j in positions])

    def by_part(self, chosen: Mask) -> dict[str, list[str]]:
        """The names of the terms in a mask of learners."""
        out: dict[str, list[str]] = {part: [] for part in self.parts}
        for j in self.order[(chosen & self.is_term)[self.order]]:
            out[self.labels[j][0]].append(self.labels[j][1])
        return out

    def markers_selected(self, chosen: Mask) -> IndexArray:
        """The numbers of the markers that have an association in a mask of learners."""
        return np.unique(self.marker[chosen & self.is_association & (self.marker >= 0)])

    def with_linear_parts(self, chosen: Mask) -> Mask:
        """A mask of learners, with the linear part of each ps() term in it."""
        wanted = {(self.labels[j][0], _factors(self.linear[j])) for j in np.flatnonzero(chosen) if self.linear[j]}
        if not wanted:
            return chosen
        return chosen | (
            np.array([(part, _factors(name)) in wanted for part, name in self.labels]) & self.learners.used
        )

    def find(self, name: object, argument: str) -> Mask:
        """The learners that a term's name, a column's name or a pair (part, name) stands for."""
        part, text = name if isinstance(name, (tuple, list)) and len(name) == 2 else (None, name)
        eligible = self.is_term if part is None else self.is_term & self.in_part(part)
        has_column = self.learners.nonzero(np.array([column == text for _, column in self.columns]))
        # The exact spelling comes first, since 'a b' and 'ab' can both be columns.
        for key in (_factors, _loose_factors):
            wanted = key(str(text))
            found = eligible & (has_column | np.array([key(label) == wanted for _, label in self.labels]))
            if found.any():
                return found
        raise ValueError(f"{argument}: the model has no term {shorten(repr(name))}. {self._hint(str(text))}")

    def _hint(self, text: str) -> str:
        """What to write for a name that was not found."""
        labels = [self.labels[j] for j in np.flatnonzero(self.is_term)]
        if parts := [part for part, name in labels if name == text]:
            return f"The parts that have {quote(text)} are {shorten(listing(parts), 300)}."
        names = list(dict.fromkeys(name for _, name in labels))
        associations = [self.labels[j][1] for j in np.flatnonzero(self.is_term & self.is_association)]
        of_marker = [name for name in associations if f"[{text}]" in name]
        close = of_marker or difflib.get_close_matches(text, names, n=1)
        return f"Did you mean {quote(close[0])}?" if close else f"The terms are {shorten(listing(names, 12), 300)}."

    def describe(self, positions: Iterable[int]) -> str:
        return shorten(listing((f"{self.columns[j][0]}: {self.columns[j][1]}" for j in positions), 10), 280)

    def learners_at(self, positions: IndexArray) -> Mask:
        """The learners that hold any of these positions of theta."""
        return self.learners.nonzero(np.isin(np.arange(len(self.columns)), positions))

    def terms_at(self, positions: IndexArray) -> list[Term]:
        """The terms that hold these positions."""
        return [term for j in self.learners.owner(positions) if (term := self.terms[j])]


def spline_advice(collinear: Iterable[Term]) -> str:
    """What to write for a spline among collinear terms whose columns sum to 1; empty if there is none."""
    for text in (text for term in collinear for text, method in term.factors if method == "python"):
        if (spline := re.match(r"(cr|cs|cc)\(", text)) and "constraints" not in text:
            other = "" if spline[1] == "cc" else f"write ns() for {spline[1]}(), or "
            return f"The columns of {spline[1]}() sum to 1, as the intercept does: {other}add constraints='center'."
    return ""


def _factors(name: str) -> frozenset[str]:
    """A term's name without its backticks and the order of its factors."""
    return frozenset(name.replace("`", "").split(":"))


def _loose_factors(name: str) -> frozenset[str]:
    return _factors(name.replace(" ", ""))
