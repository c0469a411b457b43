"""A model's specification: its learned terms, its baselines and strata, and the layout of its parameters."""

from __future__ import annotations

import importlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import count, islice
from types import ModuleType
from typing import Any, Literal

import numpy as np

from .._types import FloatArray, IndexArray, Level
from ..formulas.materializer import evaluate
from ..formulas.term import Factor, Term
from ..likelihood.hazard.baseline import BaselineByCause
from ..likelihood.hazard.strata import Baselines
from ..likelihood.hazard.time_rule import TimeRule
from ..likelihood.layout import Layout, MarkerSizes
from ..tables.table import Rows, Schema
from .imputation import Imputation
from .markers import MarkerModel, n_columns
from .probes import Probe, changeable_names, refuse_changed

ReStructure = Literal["full", "independent", "diagonal"]

MOST_CORRELATED_BY_DEFAULT = 20  # random effects


class Context(dict[str, Any]):
    """The caller's objects that the formulas use. Modules among them are pickled by name."""

    def __reduce__(self) -> tuple[object, ...]:
        modules = {name: value.__name__ for name, value in self.items() if isinstance(value, ModuleType)}
        return _restore_context, ({name: value for name, value in self.items() if name not in modules}, modules)


def _restore_context(values: dict[str, Any], modules: dict[str, str]) -> Context:
    return Context(values, **{name: importlib.import_module(module) for name, module in modules.items()})


def distinct(terms: Iterable[Term]) -> list[Term]:
    """The terms without repeats of the same object."""
    return list({id(term): term for term in terms}.values())


@dataclass(frozen=True)
class Specification:
    """A model without its data and its estimates.

    The hazards of all causes have one set of columns: those of any cause's baseline, survival terms and
    associations. ``Catalogue.learners.used`` says which of them each cause has.
    """

    schema: Schema
    markers: tuple[MarkerModel, ...]
    by_marker: bool  # whether results are labelled by marker
    survival_by_cause: tuple[tuple[Term, ...], ...]  # terms with the same columns are the same object
    candidates: tuple[str, ...]  # the names of the terms that stand in all three predictors
    baseline: BaselineByCause
    strata: tuple[tuple[Level, ...], ...]  # the combinations of the strata's levels that were seen; () for none
    rule: TimeRule
    context: Context
    re_structure: ReStructure | None = None  # as it was asked for
    entry_correction: bool = False
    frailty: int | None = None  # the event in which a frailty has the coefficient 1
    probes: tuple[Probe, ...] = ()  # of the terms that use the caller's objects; from a file, of all computed terms
    imputation: Imputation | None = None  # with missing="impute", if the model has subject-level covariates

    @cached_property
    def survival(self) -> list[Term]:
        """The survival terms of any cause."""
        return distinct(term for terms in self.survival_by_cause for term in terms)

    @cached_property
    def n_effects(self) -> int:
        return sum(marker.n_effects for marker in self.markers)

    @property
    def correlated(self) -> bool:
        """Whether all random effects correlate, or only those of one marker."""
        if self.re_structure is None or (len(self.markers) == 1 and self.frailty is None):
            return len(self.markers) == 1 or self.n_effects <= MOST_CORRELATED_BY_DEFAULT
        return self.re_structure == "full"

    @cached_property
    def covariance_blocks(self) -> list[tuple[int, ...]]:
        """The block of each marker's random effects: one for all, one for each marker, or one for each effect."""
        if self.re_structure == "diagonal":
            numbers = count()
            return [tuple(islice(numbers, marker.n_effects)) for marker in self.markers]
        return [(0 if self.correlated else k,) * marker.n_effects for k, marker in enumerate(self.markers)]

    @cached_property
    def marker_suffixes(self) -> list[str]:
        """What follows a part's name for each marker, such as "[bili]"."""
        return [f"[{marker.name}]" if self.by_marker else "" for marker in self.markers]

    @property
    def cause_suffixes(self) -> list[str]:
        return [f"[{cause}]" for cause in self.schema.causes] or [""]

    @cached_property
    def baselines(self) -> Baselines:
        """The baselines of all causes and strata. Their coefficients are the first of each cause's hazard."""
        labels = [
            ", ".join(f"{name}={level}" for name, level in zip(self.schema.strata, levels, strict=True))
            for levels in self.strata
        ]
        return Baselines(self.baseline, tuple(labels) or ("",))

    @cached_property
    def modifiers(self) -> list[Term]:
        """The terms that multiply an association."""
        return distinct(term for marker in self.markers for term in marker.modifiers)

    @cached_property
    def running_terms(self) -> list[Term]:
        """The terms in which time means running time: they have a value between the visits too."""
        of_markers = (term for marker in self.markers for term in marker.shared + marker.random)
        return distinct([*of_markers, *self.survival, *self.modifiers])

    @cached_property
    def terms(self) -> list[Term]:
        """All terms, left sides among them."""
        of_markers = (term for marker in self.markers for term in (marker.response, *marker.visit_terms))
        return distinct([*of_markers, *self.running_terms])

    @cached_property
    def evaluated_terms(self) -> list[Term]:
        """The terms, and the factors from which gaps are filled. Those may be of terms that a selection left out."""
        return distinct([*self.terms, *self.imputation.factors]) if self.imputation else self.terms

    @cached_property
    def layout(self) -> Layout:
        sizes = tuple(
            MarkerSizes(
                longitudinal=n_columns(marker.longitudinal),
                shared=n_columns(marker.shared),
                random=marker.n_effects,
                associations=sum(len(association.columns()) for association in marker.associations),
                family=marker.family.n_parameters,
                covariance_blocks=blocks,
            )
            for marker, blocks in zip(self.markers, self.covariance_blocks, strict=True)
        )
        return Layout.of(
            sizes,
            len(self.baselines) + n_columns(self.survival),
            len(self.schema.events),
            self.correlated,
            self.frailty,
        )

    def evaluate(self, terms: Sequence[Term], rows: Rows) -> FloatArray:
        """The terms' columns, (p, rows)."""
        self.check_unchanged(terms)
        return evaluate(terms, rows, self.context)

    def check_unchanged(self, terms: Iterable[Term]) -> None:
        """Refuse terms whose functions no longer compute what they did when the model was made."""
        if watched := self._changeable_probes:
            probes = (probe for term in terms for probe in watched.get(term.factors, ()))
            refuse_changed(probes, self.schema, self.context)

    @cached_property
    def _changeable_probes(self) -> dict[tuple[Factor, ...], list[Probe]]:
        by_factors: dict[tuple[Factor, ...], list[Probe]] = {}
        for probe in self.probes:
            if changeable_names(probe.term, self.context):
                by_factors.setdefault(probe.term.factors, []).append(probe)
        return by_factors

    def stratum_of(self, rows: Rows) -> IndexArray:
        """The number of each row's stratum. Refuses a combination of levels that the fit never saw."""
        if not self.strata:
            return np.zeros(len(rows), dtype=np.intp)
        names = self.schema.strata_columns
        levels = [self.schema.levels[name] for name in names]
        shape = [len(of_column) for of_column in levels]
        codes = [[of_column.index(stratum[j]) for stratum in self.strata] for j, of_column in enumerate(levels)]
        known = np.ravel_multi_index(codes, shape)
        given = np.ravel_multi_index(tuple(rows.values(names).astype(np.intp)), shape)
        order = np.argsort(known)
        stratum = order.take(np.searchsorted(known[order], given), mode="clip")
        if len(unseen := np.flatnonzero(known[stratum] != given)):
            first = zip(self.schema.strata, levels, np.unravel_index(given[unseen[0]], shape), strict=True)
            label = ", ".join(f"{name}={of_column[code]}" for name, of_column, code in first)
            raise ValueError(
                f"The fit never saw the stratum {label}, so it has no baseline for {rows.describe(unseen)}. "
                "Recode or remove them."
            )
        return stratum
