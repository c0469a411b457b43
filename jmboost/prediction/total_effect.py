"""The hazard ratio of a covariate: directly, through the markers, and in all.

Two subjects have the same random effects, and differ in the covariate at all times. With the differences d(t) of
their columns, the log hazard ratios for cause c are

    direct   = d_s(t)' beta_c
    indirect = sum_a alpha_ca w_a(t) F_a d_ls(t)' beta_k(a)
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, NoReturn

import numpy as np
import pandas as pd
from scipy.special import ndtri

from .._messages import listing
from .._types import FloatArray, IndexArray
from ..design.markers import AssociationTerm
from ..fitting.record import Fit
from ..formulas.term import Term, is_wrapped_column, variables_of
from ..likelihood.hazard.forms import VALUE, Form, apply_forms
from ..likelihood.hazard.pieces import Edges, Pieces
from ..tables.table import Block, Rows
from .means import standard_errors

_IN_GROUPS = "mean_survival(data, times, by=...) compares groups in any model."


class _Placed(NamedTuple):
    term: Term
    positions: IndexArray  # of its coefficients in theta; (C, p) in the hazard, (p,) in a marker


class _Route(NamedTuple):
    """One shared term with the covariate, and one association term of its marker."""

    shared: _Placed
    association: AssociationTerm
    alpha: IndexArray  # (C, columns of the association term)


class _Contrast(NamedTuple):
    label: str
    value: float
    reference: float
    units: float = 1.0  # of the term, between those two


def _split(positions: IndexArray, widths: Sequence[int]) -> list[IndexArray]:
    return np.split(positions, np.cumsum(widths, dtype=int), axis=-1)[:-1]


def _placed(fit: Fit, terms: Sequence[Term], positions: IndexArray, variable: str) -> list[_Placed]:
    """The terms that read the variable and have a coefficient."""
    pairs = zip(terms, _split(positions, [len(term.columns) for term in terms]), strict=True)
    return [_Placed(term, place) for term, place in pairs if variable in term.variables and fit.theta[place].any()]


def _variable(fit: Fit, name: str) -> str:
    """The covariate that a name stands for: its own, or that of one of its terms."""
    encoding, catalogue = fit.encoding, fit.encoding.catalogue
    variables = [name]
    if name not in [*variables_of(encoding.running_terms), *encoding.schema.strata]:
        term = catalogue.terms[int(catalogue.find(name, "term").argmax())]
        variables = list(term.variables) if term else []
    if len(variables) != 1 or variables == [encoding.schema.time]:
        raise ValueError(f"term must be one covariate other than time, not {name!r}.")
    return variables[0]


@dataclass(frozen=True)
class _Covariate:
    fit: Fit
    name: str

    def refuse(self, reason: str, advice: str = _IN_GROUPS) -> NoReturn:
        raise ValueError(f"{self.name!r} has no single hazard ratio, because {reason}. {advice}")

    def direct(self) -> list[_Placed]:
        encoding = self.fit.encoding
        if self.name in encoding.schema.strata:
            self.refuse("each of its levels has a baseline hazard of its own")
        return _placed(self.fit, encoding.survival, self.fit.layout.hazard[:, len(encoding.baselines) :], self.name)

    def routes(self) -> Iterator[_Route]:
        fit = self.fit
        for marker, places in zip(fit.encoding.markers, fit.layout.places, strict=True):
            shared = _placed(fit, marker.shared, np.arange(places.shared.start, places.shared.stop), self.name)
            alphas = _split(fit.layout.alpha[:, places.associations], [len(a.columns()) for a in marker.associations])
            for association, alpha in zip(marker.associations, alphas, strict=True):
                if not fit.theta[alpha].any():
                    continue
                if association.modifier and self.name in association.modifier.variables:
                    self.refuse(f"by {association.name()!r} its effect depends on the level of the marker")
                if self.name in variables_of(marker.random):
                    self.refuse("it has a random effect")
                if shared and association.form.since_entry and fit.encoding.schema.entry is not None:
                    self.refuse(f"by {association.name()!r} its effect depends on the time of entry")
                yield from (_Route(placed, association, alpha) for placed in shared)

    def contrasts(self, terms: Sequence[Term]) -> list[_Contrast]:
        """Each level against the first, or one unit more. ``terms`` are those that the covariate acts through."""
        schema, name = self.fit.encoding.schema, self.name
        if others := [other for other in variables_of(terms) if other not in (name, schema.time)]:
            self.refuse(f"its effect depends on {listing(others)}")
        if levels := schema.levels.get(name):
            return [_Contrast(f"{name}: {level} against {levels[0]}", j, 0) for j, level in enumerate(levels) if j]
        uses = {factor: term for term in terms for factor in term.factors if name in term.variables_in(factor)}
        if name in schema.booleans or all(method == "lookup" for _, method in uses):
            return [_Contrast(f"{name}, per unit", 1, 0)]
        (text, _), term = next(iter(uses.items()))
        if len(uses) == 1 and text in term.levels and is_wrapped_column(text, name):
            first, *later = term.levels[text]
            return [_Contrast(f"{name}: {level} against {first}", level, first) for level in later]
        alone = [term for term in terms if term.name == text and term.variables == (name,) and len(term.columns) == 1]
        if len(uses) == 1 and alone and not term.levels and not term.linear:
            units = self.difference(alone[0], VALUE, _Contrast("", 2, 1), np.ones(1)).item()
            if units:
                return [_Contrast(f"{text}, per unit", 2, 1, units)]
        self.refuse("it does not enter as a factor or as one straight line", "effect() gives the curve of each part.")

    def at(self, term: Term, form: Form, value: float, times: FloatArray) -> FloatArray:
        """A form of the term's columns at sorted times, (p, T), for a subject with this value of the covariate."""
        encoding = self.fit.encoding
        block = Block((self.name,), np.full((1, 1), float(value)))

        def curves(subject: IndexArray, clock: FloatArray, _: FloatArray) -> FloatArray:
            return encoding.evaluate([term], Rows(encoding.schema, pd.RangeIndex(1), block, subject, clock))

        pieces = Pieces([encoding.rule.breakpoints], Edges(np.empty(0)), encoding.rule.horizon)
        subject = np.zeros(len(times), dtype=np.intp)
        return apply_forms([form], curves, subject, np.maximum(times, pieces.floor), pieces)[:, 0]

    def difference(self, term: Term, form: Form, contrast: _Contrast, times: FloatArray) -> FloatArray:
        """(p, T)"""
        values, reference = (self.at(term, form, value, times) for value in (contrast.value, contrast.reference))
        return (values - reference) / contrast.units


def _log_ratios(
    covariate: _Covariate, direct: list[_Placed], routes: list[_Route], contrast: _Contrast, times: FloatArray
) -> tuple[FloatArray, FloatArray | None]:
    """The direct, the indirect and the total log hazard ratio (3, C, T), and their standard errors if any."""
    fit = covariate.fit
    in_hazard = [covariate.difference(placed.term, VALUE, contrast, times) for placed in direct]
    in_marker = [covariate.difference(route.shared.term, route.association.form, contrast, times) for route in routes]
    modifiers = [
        covariate.at(term, VALUE, 0.0, times) if (term := route.association.modifier) else np.ones((1, len(times)))
        for route in routes
    ]

    def at(theta: FloatArray) -> FloatArray:
        out = np.zeros((3, fit.layout.n_causes, len(times)))
        for placed, difference in zip(direct, in_hazard, strict=True):
            out[0] += theta[placed.positions] @ difference
        for route, modifier, difference in zip(routes, modifiers, in_marker, strict=True):
            out[1] += (theta[route.alpha] @ modifier) * (theta[route.shared.positions] @ difference)
        out[2] = out[0] + out[1]
        return out

    return at(fit.theta), None if fit.maximum is None else standard_errors(at, fit.theta, fit.maximum.cov_root)


def total_effect(fit: Fit, name: str, times: FloatArray, alpha: float | None) -> pd.DataFrame:
    """A row for each contrast, cause and time. With ``alpha``, a maximum-likelihood fit has limits."""
    covariate, causes = _Covariate(fit, _variable(fit, name)), fit.encoding.schema.causes
    direct, routes = covariate.direct(), list(covariate.routes())
    terms = [placed.term for placed in direct] + [route.shared.term for route in routes]
    terms += [route.association.modifier for route in routes if route.association.modifier]
    distinct_times, place = np.unique(times, return_inverse=True)
    tables = []
    for contrast in covariate.contrasts(terms):
        estimate, error = _log_ratios(covariate, direct, routes, contrast, distinct_times)
        columns = {"time": np.tile(times, fit.layout.n_causes), "contrast": contrast.label}
        columns |= {"cause": np.repeat(np.array(causes, dtype=object), len(times))} if causes else {}
        for j, part in enumerate(("direct", "indirect", "total")):
            logs = {part: estimate[j]}
            if error is not None and alpha is not None:
                half = -ndtri(alpha / 2) * error[j]
                logs |= {f"{part}_lower": estimate[j] - half, f"{part}_upper": estimate[j] + half}
            with np.errstate(over="ignore"):
                columns |= {label: np.exp(values[:, place]).ravel() for label, values in logs.items()}
        tables.append(pd.DataFrame(columns))
    return pd.concat(tables, ignore_index=True)
