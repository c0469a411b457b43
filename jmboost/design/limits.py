"""Refuse a model that is too large, before its arrays are made; and one that its arrays cannot identify."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .._messages import listing
from .._types import Mask
from ..formulas.materializer import check_design_size
from ..formulas.term import Term
from ..formulas.wording import quote
from ..likelihood.data import Marker
from ..tables.table import Table
from .catalogue import spline_advice
from .encoding import Design, Encoding
from .markers import MarkerModel
from .onsets import exact_histories, for_time_nodes

MAX_EFFECTS_OF_A_MARKER = 10
MAX_CORRELATED_EFFECTS = 60
MAX_BASELINE_COEFFICIENTS = 500  # of all strata and causes; every fit estimates them together


def check_counts(encoding: Encoding) -> None:
    """The numbers of random effects and of strata."""
    for marker in encoding.markers:
        if not 1 <= marker.n_effects <= MAX_EFFECTS_OF_A_MARKER:
            raise ValueError(
                f"re_formula gives {marker.n_effects} random effects{_of(marker, encoding)}; it must give at least 1, "
                f"and the limit is {MAX_EFFECTS_OF_A_MARKER}."
            )
    if encoding.correlated and encoding.n_effects > MAX_CORRELATED_EFFECTS:
        raise ValueError(
            f"re_structure='full' would correlate {encoding.n_effects} random effects, and the limit is "
            f"{MAX_CORRELATED_EFFECTS}. Use re_structure='independent'; refit() restores the correlations among a few "
            "selected markers if re_structure is left at its default."
        )
    coefficients = sum(encoding.baselines.positions(baseline).size for baseline in encoding.baseline)
    if encoding.strata and coefficients > MAX_BASELINE_COEFFICIENTS:
        raise ValueError(
            f"The {len(encoding.strata)} strata of {listing(encoding.schema.strata)} need {coefficients} baseline "
            f"parameters, and the limit is {MAX_BASELINE_COEFFICIENTS}. Merge strata, or use a simpler baseline."
        )


def check_memory(encoding: Encoding, table: Table) -> None:
    """Count the values of the likelihood's arrays. Markers with the same terms and forms have theirs in common."""
    changing = table.changing(encoding.schema)
    n, visits = len(table.ids), len(table.time)
    nodes = n * (sum(encoding.rule.sizes) + 1) + (len(table.intervals) - n) * encoding.rule.size
    nodes += len(table.passed.time)
    if table.unseen is not None:
        nodes = nodes * len(exact_histories(encoding, for_time_nodes(encoding, table)).log_weight) // n

    def size(terms: Sequence[Term], n_forms: int) -> int:
        varying = visits + nodes * n_forms
        return sum(len(term.columns) * (n if changing.isdisjoint(term.variables) else varying) for term in terms)

    parts = {}
    for marker in encoding.markers:
        for terms, forms in ((marker.longitudinal, ()), (marker.shared, marker.forms), (marker.random, marker.forms)):
            parts[tuple(map(id, terms)), forms] = terms
    of_markers = len(encoding.markers) * visits + sum(size(terms, len(forms)) for (_, forms), terms in parts.items())
    baselines = encoding.baselines
    of_baselines = len(baselines) * (nodes if len(baselines) > len(baselines.labels) else n)
    of_hazard = of_baselines + size([*encoding.survival, *encoding.modifiers], 1)
    advice = "Use fewer terms that depend on time, fewer knots or fewer subjects."
    if terms_in_hazard := encoding.running_terms:
        largest = max(terms_in_hazard, key=lambda term: size([term], 1))
        if size([largest], 1) > (of_markers + of_hazard) / 10:
            advice = f"The term {quote(largest.name)} has {len(largest.columns)} columns. {advice}"
    check_design_size(of_markers + of_hazard, advice)


def check_identified(design: Design) -> None:
    """Each marker's random effects and slope. Markers with the same columns and visits are checked once."""
    alike = {
        (marker.shared, marker.random, marker.observed.tobytes()): (model, marker)
        for model, marker in zip(design.encoding.markers, design.data.markers, strict=True)
    }
    for model, marker in alike.values():
        if _has_collinear_effects(marker):
            names = listing(model.effect_names, 10)
            advice = spline_advice(model.random) or "Give re_formula fewer terms."
            raise ValueError(
                f"The random effects {names}{_of(model, design.encoding)} are collinear on these visits. {advice}"
            )
        for place, form in enumerate(model.forms):
            if form.kind not in ("slope", "change"):
                continue
            times = design.data.times
            if _is_one_constant(marker, place, times >= min(form.lag, times.max())):
                raise ValueError(
                    f"association={form.name!r}{_of(model, design.encoding)} needs a {form.kind} that differs between "
                    "subjects or over time, but here it is one constant. Put "
                    f"{quote(design.encoding.schema.time)} in re_formula."
                )


def _of(marker: MarkerModel, encoding: Encoding) -> str:
    return f" for {quote(marker.name)}" if encoding.by_marker else ""


def _has_collinear_effects(marker: Marker) -> bool:
    z = marker.random.visits[marker.observed]
    unit_columns = z / np.maximum(np.linalg.norm(z, axis=0), 1e-300)
    return len(z) < z.shape[1] or bool(np.linalg.matrix_rank(unit_columns, 1e-7) < z.shape[1])


def _is_one_constant(marker: Marker, form: int, nodes: Mask) -> bool:
    """Whether a slope or a change is the same on all these nodes, so that the baseline absorbs it."""
    fixed, random = marker.shared.nodes[:, form][:, nodes], marker.random.nodes[:, form]  # (columns, nodes)
    return not random.any() and bool((np.ptp(fixed, axis=1) <= 1e-8 * np.abs(fixed).max(axis=1)).all())
