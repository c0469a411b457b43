"""With ``missing="impute"``, leave out the terms that next to no subject has, and question mostly missing columns."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._messages import counted, listing, warn
from ..formulas.gaps import needed_by
from ..formulas.term import Term
from ..tables.table import Table
from .imputation import FEWEST_SUBJECTS
from .parsing import ParsedModel


def without_empty_terms(model: ParsedModel, table: Table) -> ParsedModel:
    block = table.by_subject
    gaps = dict(zip(block.names, np.isnan(block.values).sum(axis=1).tolist(), strict=True))

    def is_empty(term: Term) -> bool:
        names = [name for name in needed_by(term) if gaps.get(name)]
        return bool(names) and block.is_complete(names).sum() < FEWEST_SUBJECTS

    if empty := {id(term): term.name for term in model.right_terms if is_empty(term)}:
        model = _keeping(model, lambda term: id(term) not in empty)
        names = dict.fromkeys(empty.values())
        if not all(marker.random for marker in model.markers):
            raise ValueError(f"re_formula has no term left, since {listing(names)} has next to no values.")
        warn(f"Left out the terms {listing(names, 10)}, which are empty, or known for only one or two subjects.")
    needed = dict.fromkeys(name for term in model.right_terms for name in needed_by(term))
    if sparse := [name for name in needed if gaps.get(name, 0) > len(table.ids) / 2]:
        warn(
            f"These columns are missing for most of the {len(table.ids)} subjects: "
            f"{counted(sparse, map(gaps.__getitem__, sparse))}. Their effects rest largely on filled values. Remove "
            "them, or use multiple imputation and pool()."
        )
    return model


def _keeping(model: ParsedModel, is_kept: Callable[[Term], bool]) -> ParsedModel:
    """Formulas that were the same object stay so."""
    formulas: dict[int, tuple[Term, ...]] = {}

    def kept(terms: tuple[Term, ...]) -> tuple[Term, ...]:
        if id(terms) not in formulas:
            formulas[id(terms)] = tuple(filter(is_kept, terms))
        return formulas[id(terms)]

    markers = tuple(
        replace(
            marker,
            longitudinal=kept(marker.longitudinal),
            shared=kept(marker.shared),
            random=kept(marker.random),
            associations_by_cause=tuple(
                tuple(term for term in terms if term.modifier is None or is_kept(term.modifier))
                for terms in marker.associations_by_cause
            ),
        )
        for marker in model.markers
    )
    survival = tuple(map(kept, model.survival_by_cause))
    return replace(model, markers=markers, survival_by_cause=survival, candidates=kept(model.candidates))
