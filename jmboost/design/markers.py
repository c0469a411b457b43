"""What a model says of one marker: its terms, its family and how it enters the hazard."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._types import FloatArray
from ..formulas.term import Term
from ..likelihood.hazard.forms import Form
from ..likelihood.markers.families import Family, Observations
from ..tables.collapsing import nearest_whole
from ..tables.source import Recording


def n_columns(terms: Iterable[Term]) -> int:
    return sum(len(term.columns) for term in terms)


def read_only_by_code(terms: Sequence[Term]) -> set[str]:
    """The columns that never enter a design as they are, but only through code such as ``I(year > switch)``."""
    in_code = {name for term in terms if term.code for name in term.variables}
    return in_code - {text for term in terms for text, method in term.factors if method == "lookup"}


@dataclass(frozen=True)
class AssociationTerm:
    """A form of the marker times a modifier, such as ``value:trt``. It is a base-learner for each cause."""

    form: Form
    modifier: Term | None = None  # may have several columns, or be the smooth part of ps()

    @property
    def key(self) -> tuple[Form, int]:
        """The same for two terms of a marker if they have the same columns."""
        return self.form, id(self.modifier)

    def name(self, suffix: str = "") -> str:
        """``suffix`` is the marker's, such as "[bili]"."""
        return self.form.name + suffix + (f":{self.modifier.name}" if self.modifier else "")

    def columns(self, suffix: str = "") -> list[str]:
        if self.modifier is None:
            return [self.name(suffix)]
        return [f"{self.form.name}{suffix}:{column}" for column in self.modifier.columns]


@dataclass(frozen=True)
class MarkerModel:
    """Markers with the same formulas should hold the same Term objects, which are then evaluated once."""

    name: str
    response: Term
    family: Family
    offset: Term | None
    longitudinal: tuple[Term, ...]  # the intercept first
    shared: tuple[Term, ...]
    random: tuple[Term, ...]
    associations_by_cause: tuple[tuple[AssociationTerm, ...], ...]
    recording: Recording = Recording()  # noqa: RUF009

    @cached_property
    def associations(self) -> tuple[AssociationTerm, ...]:
        """Those of any cause; empty if the marker is in no hazard."""
        return tuple({term.key: term for terms in self.associations_by_cause for term in terms}.values())

    @cached_property
    def forms(self) -> tuple[Form, ...]:
        """The distinct forms of the associations, in their order."""
        return tuple(dict.fromkeys(association.form for association in self.associations))

    def with_each_effect(self) -> MarkerModel:
        """With an association term for each random effect in place of ``random``, once their columns are known."""

        def terms_for(term: AssociationTerm) -> list[AssociationTerm]:
            if term.form != Form("random"):
                return [term]
            return [replace(term, form=Form("random", effect=effect)) for effect in self.effect_names]

        if Form("random") not in self.forms:
            return self
        by_cause = (tuple(new for term in terms for new in terms_for(term)) for terms in self.associations_by_cause)
        return replace(self, associations_by_cause=tuple(by_cause))

    @property
    def modifiers(self) -> list[Term]:
        return [association.modifier for association in self.associations if association.modifier]

    @property
    def visit_terms(self) -> tuple[Term, ...]:
        """The terms that are needed at the visits only, so that their covariates may change between visits."""
        return self.longitudinal + ((self.offset,) if self.offset else ())

    @property
    def effect_names(self) -> list[str]:
        """The labels of the random effects."""
        return [column for term in self.random for column in term.columns]

    @property
    def n_effects(self) -> int:
        return n_columns(self.random)

    def rounded(self, y: FloatArray) -> FloatArray:
        """The marker's values, in which a count or a binary value that is off by rounding is a whole number."""
        is_valid = self.family.is_valid(Observations(y))
        return y if is_valid.all() else np.where(is_valid, y, nearest_whole(y))
