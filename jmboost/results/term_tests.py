"""Which coefficients the test of a term takes together, and on how many degrees of freedom."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._messages import listing
from .._types import FloatArray, Mask
from ..design.catalogue import Label
from ..fitting.record import Fit
from ..formulas.expression import Expression
from ..formulas.term import INTERCEPT, Term, variables_of
from .names import SPELLINGS


class TermTest(NamedTuple):
    label: Label
    matrix: FloatArray  # picks the coefficients from params
    df: float | None  # None without a penalty: the rank of the matrix


def smooth_degrees(fit: Fit, learner: int) -> tuple[float, float]:
    """The effective degrees of freedom of a penalised learner: tr F for its fit, and tr(2 F - F^2) for a test.

    F = I - penalty * V shrinks the coefficients, whose covariance is V. With tr F a test rejects too often, since
    the data chose the penalty.
    """
    assert fit.maximum is not None
    in_learner = np.isin(fit.maximum.free, fit.encoding.catalogue.learners.positions([learner]))
    root, degrees = fit.maximum.cov_root[:, fit.maximum.free[in_learner]], fit.maximum.degrees[in_learner]
    covariance = root.T @ root
    shrinkage = covariance * (1 - degrees).sum() / covariance.trace()  # I - F
    return float(degrees.sum()), max(float(len(degrees) - (shrinkage**2).sum()), 0.0)


def _test_of(fit: Fit, label: Label, chosen: Mask) -> TermTest:
    """The test of some learners; a smooth one brings its linear part along."""
    catalogue, learners = fit.encoding.catalogue, fit.encoding.catalogue.learners
    owners = catalogue.owner(fit.reported)
    is_tested = catalogue.with_linear_parts(chosen)[owners] & (fit.reported < fit.layout.n_mean)
    matrix = np.eye(len(owners))[is_tested]
    penalised = [smooth_degrees(fit, j)[1] for j in np.flatnonzero(chosen & learners.smooth).tolist()]
    if not penalised:
        return TermTest(label, matrix, None)
    df = int((is_tested & ~learners.smooth[owners]).sum()) + sum(penalised)
    return TermTest(label, matrix, max(df, 1.0))


def _testable(fit: Fit) -> list[int]:
    """The estimated learners outside the baseline, in the order of ``params``."""
    return [j for j in fit.reported_learners if fit.encoding.catalogue.kinds[j] != "baseline"]


def single_terms(fit: Fit) -> Iterator[TermTest]:
    labels = fit.encoding.catalogue.labels
    for j in _testable(fit):
        yield _test_of(fit, labels[j], np.arange(len(labels)) == j)


def _names_in_term(term: Term) -> set[str]:
    """A term's columns of the data, its factors, and the calls within those."""
    expressions = map(Expression.parse, term.code)
    calls = {expression.text(call) for expression in expressions for call in expression.calls()}
    return {*term.variables, *(text for text, _ in term.factors), *calls}


def _names_held(fit: Fit) -> dict[int, set[str]]:
    """What each testable learner is made of. An association also holds its form and its marker."""
    encoding, catalogue = fit.encoding, fit.encoding.catalogue
    covariates = set(variables_of(filter(None, [*catalogue.terms, *encoding.modifiers])))
    of_association = {}
    for marker, suffix in zip(encoding.markers, encoding.marker_suffixes, strict=True):
        of_marker = {marker.name} if suffix else set()
        if suffix and marker.name == marker.response.name:
            of_marker |= _names_in_term(marker.response)
        for association in marker.associations:
            # Beside a covariate called "area", that name means the covariate.
            of_form = {association.form.kind, association.form.name, association.form.name + suffix} - covariates
            of_modifier = _names_in_term(association.modifier or INTERCEPT)
            of_association[association.name(suffix)] = of_marker | of_form | of_modifier

    held = {}
    for j in _testable(fit):
        name = catalogue.labels[j][1]
        if catalogue.is_association[j]:
            held[j] = of_association[name] | ({name} - covariates)
        else:
            held[j] = {name} | _names_in_term(catalogue.terms[j] or INTERCEPT)
    return held


def _holders(held: dict[int, set[str]], name: str) -> list[int]:
    """The learners that hold a name, or else every factor of an interaction."""
    for spelling in SPELLINGS:
        spelled = {j: set(map(spelling, names)) for j, names in held.items()}
        for wanted in ({spelling(name)}, set(map(spelling, name.split(":")))):
            if found := [j for j, names in spelled.items() if wanted <= names]:
                return found
    return []


def combined_terms(fit: Fit, name: str) -> TermTest:
    """All terms, in any part, that hold a name: "age" is in "age:sex" and "ns(age, df=2)", but not in "age.onset"."""
    labels = fit.encoding.catalogue.labels
    found = _holders(_names_held(fit), str(name))
    if not found:
        terms = dict.fromkeys(labels[j][1] for j in _testable(fit))
        raise ValueError(f"combine_terms: no term holds {name!r}. The terms are {listing(terms, 10)}.")
    return _test_of(fit, ("combined", name), np.isin(np.arange(len(labels)), found))
