"""Checks of where the terms stand."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..._messages import listing
from ..._types import FloatArray
from ...design.encoding import Encoding
from ...formulas.term import Term, variables_of
from ...formulas.wording import shorten
from ..record import Fit
from .facts import Facts, Finding, TimeModifier
from .markers import also_in

_MOST_UNEXPLAINED = 0.02  # of a modifier's variance, if the hazard's columns are to count as its main effect


def time_misses_hazard(model: Encoding, facts: Facts) -> Iterator[Finding]:
    """The habit of mixed models: ``y ~ trt * time``, whose trend the hazard never sees.

    ``model`` is the one that the user wrote, before any selection.
    """
    time = model.schema.time
    found = [
        marker
        for marker in model.markers
        if any(form.kind != "random" for form in marker.forms)  # a random effect holds no trend, wherever it stands
        and time not in variables_of(marker.shared)
        and time in variables_of(marker.longitudinal)
    ]
    if found:
        timed = shorten(listing([term.name for term in found[0].longitudinal if time in term.variables], 3), 120)
        warns = "time_effect" not in facts.confirmed
        yield Finding(
            f"The trend of {found[0].name!r} in time ({timed}) stands only in longitudinal, which acts on the marker "
            "alone. The hazard does not see it, and that changes the association and the hazard ratios."
            + also_in([marker.name for marker in found[1:]]),
            "Move the terms in time, with their subject-level covariates, to shared."
            + (" If this is meant, write time_effect=False." if warns else ""),
            warns,
        )


def independent_with_one_marker(model: Encoding) -> Iterator[Finding]:
    """``model`` is the one that the user wrote, before any selection."""
    if model.re_structure == "independent" and len(model.markers) == 1:
        yield Finding(
            "re_structure='independent' changes nothing with one marker. It separates the random effects of different "
            "markers; those of one marker always correlate, unlike with lme4's ||.",
            "Leave re_structure out, or write re_structure='diagonal' for no correlations at all.",
        )


def time_lacks_main_effect(facts: Facts) -> Iterator[Finding]:
    """In alpha w(t) m(t), a shift of m by c adds alpha c w(t) to the log hazard, which another term must take up."""
    lacking = [
        modifier
        for modifier in facts.time_modifiers
        if not (modifier.baseline == "spline" and modifier.term.linear) and _unexplained(modifier) > _MOST_UNEXPLAINED
    ]
    if lacking:
        names = shorten(listing(dict.fromkeys(modifier.term.name for modifier in lacking), 3), 120)
        kinds = dict.fromkeys(modifier.baseline for modifier in lacking)
        spline_helps = "spline" not in kinds and all(len(modifier.term.variables) == 1 for modifier in lacking)
        yield Finding(
            f"The association changes with time ({names}), but neither survival nor the "
            f"{' or '.join(kinds)} baseline has that main effect. The interaction then takes up the "
            "hazard's own course, and its estimate and p-value depend on how the shared covariates are centred.",
            "Add the term to survival" + (", or for a smooth one use baseline='spline'." if spline_helps else "."),
        )


def _unexplained(modifier: TimeModifier) -> float:
    """The largest share of a column's variance over the time at risk that a regression on the main effects leaves."""
    share = modifier.weights / modifier.weights.sum()

    def standardised(columns: FloatArray) -> FloatArray:
        centred = (columns - (columns @ share)[:, None]) * np.sqrt(share)
        spread = np.linalg.norm(centred, axis=1)
        varies = spread > 1e-10 * np.abs(columns).max(axis=1)
        return centred[varies] / spread[varies, None]

    values, main_effects = standardised(modifier.values), standardised(modifier.main_effects)
    coefficients = np.linalg.solve(
        main_effects @ main_effects.T + 1e-10 * np.eye(len(main_effects)), main_effects @ values.T
    )
    return float(((values - coefficients.T @ main_effects) ** 2).sum(axis=1).max(initial=0.0))


def _factors(term: Term | None) -> frozenset[str]:
    return frozenset(text for text, _ in term.factors) if term else frozenset()


def _factors_of_learners(encoding: Encoding) -> list[frozenset[str]]:
    """The form of an association counts as one of its factors."""
    catalogue = encoding.catalogue
    factors = [_factors(term) for term in catalogue.terms]
    associations = [
        _factors(association.modifier) | {association.form.name + suffix}
        for marker, suffix in zip(encoding.markers, encoding.marker_suffixes, strict=True)
        for association in marker.associations
    ] + [frozenset(["frailty"])] * encoding.layout.n_frailties
    for j, names in zip(np.flatnonzero(catalogue.is_association), associations * encoding.layout.n_causes, strict=True):
        factors[j] = names
    return factors


def lone_interactions(selection: Fit | None) -> Iterator[Finding]:
    """Selected interactions with a main effect that stands in the same part, and was not selected."""
    if selection is None:
        return
    labels, is_selected = selection.encoding.catalogue.labels, selection.in_model
    interactions = [j for j in np.flatnonzero(is_selected) if ":" in labels[j][1]]
    if not interactions:
        return
    factors = _factors_of_learners(selection.encoding)
    is_left_out = ~is_selected & selection.encoding.catalogue.learners.used
    left_out = {(labels[j][0], factors[j]) for j in np.flatnonzero(is_left_out)}
    lone = [
        ": ".join(labels[j])
        for j in interactions
        if any((labels[j][0], factors[j] - {factor}) in left_out for factor in factors[j])
    ]
    if lone:
        yield Finding(
            f"An interaction was selected without its main effect ({listing(lone, 3)}), so its meaning depends on "
            "the zero or the reference level of its variables.",
            "Put the main effect in always=.",
            warns=False,
        )
