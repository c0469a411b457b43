"""The likelihood-ratio test, with its checks that two fits are of the same data and that their models are nested.

A model is nested in another if the columns of each predictor are linear combinations of its counterpart's.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from .._messages import warn
from .._types import FloatArray
from ..design.catalogue import OF_THE_HAZARD
from ..design.encoding import Design
from ..fitting.record import Fit, checksums
from ..formulas.materializer import factor_key
from ..formulas.term import INTERCEPT, Term, variables_of
from ..formulas.wording import shorten
from ..likelihood.hazard.forms import VALUE, Form
from ..tables.table import Rows
from .state import ResultState
from .term_tests import smooth_degrees

_LOGLIKE_SLACK = 0.05  # by which the integral and the optimiser may miss a maximum
_PENALTY_SLACK = 1.0  # the same where each fit chooses its own penalties
_ROUNDING = 1e-9  # the share of a column's length that may lie outside a span
_CHECKSUM_ROUNDING = 1e-10  # of a sum in another order, or of values that have been through a text file
_NO_CAUSE = -1
_CONSTANT = replace(INTERCEPT, columns=(INTERCEPT.name,))


def _checksums(result: ResultState) -> tuple[float, ...]:
    """Empty for a file of format 1 without data."""
    stored, design = result.maximum("likelihood to compare").checksums, result.stored_design
    return stored or (checksums(design) if design else ())


def _sizes(fit: Fit) -> dict[str, object]:
    counts = fit.counts
    return {
        "subjects": counts.subjects,
        "events": sorted(counts.events),
        "markers": len(counts.values),
        "marker values": sum(counts.values),
    }


def check_same_data(first: ResultState, second: ResultState, which: str) -> None:
    """Refuse two fits whose likelihoods are densities of different things. ``which`` names the two."""
    sums, sizes = (_checksums(first), _checksums(second)), (_sizes(first.fit), _sizes(second.fit))
    refusal = f"{which} are fits of different data, so their likelihoods cannot be compared"
    differences = [f"{name} {size} and {sizes[1][name]}" for name, size in sizes[0].items() if size != sizes[1][name]]
    if differences:
        raise ValueError(
            f"{refusal}: {'; '.join(differences)}. Fit both to the same rows and markers: a missing covariate drops "
            "rows only from the model that uses it, and association=None keeps a marker without its effect."
        )
    if not all(sums):
        warn(f"{which} have the same counts, but an older file does not record enough to show that the data are equal.")
    elif len(sums[0]) != len(sums[1]) or not np.allclose(sums[0], sums[1], rtol=0, atol=_CHECKSUM_ROUNDING):
        raise ValueError(
            f"{refusal}: the counts are equal, but the markers' values or the times are not. A transformation, "
            "another unit, other limits or trials, or a normal in place of a discrete family changes the scale of the "
            "likelihood."
        )


def _smooth_terms(fit: Fit) -> dict[tuple[str, str], int]:
    catalogue = fit.encoding.catalogue
    return {catalogue.labels[j]: j for j in np.flatnonzero(fit.in_model & catalogue.learners.smooth).tolist()}


def _added_degrees(restricted: ResultState, full: ResultState) -> float:
    """The difference in ``df_model``, but at least 1, with each new penalised term counted as in its Wald test."""
    df, known = full.maximum("").df - restricted.maximum("").df, _smooth_terms(restricted.fit)
    for label, learner in _smooth_terms(full.fit).items():
        if label not in known:
            of_fit, of_test = smooth_degrees(full.fit, learner)
            df += of_test - of_fit
    return max(df, 1.0)


def _are_filled_differently(restricted: Fit, full: Fit) -> bool:
    small, large = restricted.encoding.imputation, full.encoding.imputation
    if not restricted.counts.filled or small is None or large is None:
        return False
    return set(map(factor_key, small.factors)) != set(map(factor_key, large.factors))


def _warn_unless_nested(restricted: ResultState, full: ResultState) -> None:
    small, large = restricted.maximum(""), full.maximum("")
    slack = _PENALTY_SLACK if _smooth_terms(full.fit) else _LOGLIKE_SLACK
    slack += 3 * np.hypot(large.integration_error, small.integration_error)
    if _are_filled_differently(restricted.fit, full.fit):
        warn(
            "The two models fill their gaps from different covariates, so they are not nested, and the p-value may be "
            "too small. Test the terms in the larger model, with wald_test() or wald_test_terms()."
        )
    elif foreign := _Nesting(restricted.fit, full.fit, full.stored_design).foreign():
        warn(
            f"The models do not look nested: only the smaller one has {shorten(', '.join(foreign), 300)}. Unless "
            "that recodes terms of the larger one, the p-value means nothing; use jmboost.compare()."
        )
    elif small.loglike > large.loglike + slack and _smooth_terms(full.fit):
        warn(
            "The smaller model has the higher likelihood, because the larger one's splines are smoothed more, as those "
            "of strata are. The p-value then means nothing. Test with baseline='piecewise' and ns(), or compare aic."
        )
    elif small.loglike > large.loglike + slack:
        warn(
            "The models do not look nested: the smaller one has the higher likelihood. The p-value then means "
            "nothing; use jmboost.compare()."
        )


def likelihood_ratio_test(restricted: ResultState, full: ResultState) -> tuple[float, float, float]:
    """The statistic, its p-value and its degrees of freedom."""
    check_same_data(full, restricted, "The two results")
    large, small = full.maximum(""), restricted.maximum("")
    if len(small.free) >= len(large.free):
        raise ValueError(
            f"restricted has {len(small.free)} parameters and this fit {len(large.free)}, so it is not a smaller "
            "model. Call larger.compare_lr_test(smaller), or use jmboost.compare() for models that are not nested."
        )
    _warn_unless_nested(restricted, full)
    if full.fit.after_selection or restricted.fit.after_selection:
        warn("The terms were selected on these data; the p-value ignores that selection.")
    statistic, df = 2 * (large.loglike - small.loglike), _added_degrees(restricted, full)
    return float(statistic), float(chdtrc(df, max(statistic, 0.0))), df


class _Predictor(NamedTuple):
    kind: str  # "longitudinal", "shared", "random", "survival" or "association"
    marker: int = OF_THE_HAZARD
    cause: int = _NO_CAUSE
    form: Form | None = None  # of an association, whose terms are its modifiers


def _estimated_terms(fit: Fit) -> dict[_Predictor, list[Term]]:
    """The terms of each predictor that were estimated."""
    encoding, terms = fit.encoding, defaultdict(list)
    estimated = {encoding.catalogue.labels[j] for j in np.flatnonzero(fit.in_model)}
    for k, (marker, suffix) in enumerate(zip(encoding.markers, encoding.marker_suffixes, strict=True)):
        terms[_Predictor("random", k)] = list(marker.random)
        for kind, given in (("longitudinal", marker.longitudinal), ("shared", marker.shared)):
            terms[_Predictor(kind, k)] = [term for term in given if (kind + suffix, term.name) in estimated]
    for c, cause in enumerate(encoding.cause_suffixes):
        kept = [term for term in encoding.survival_by_cause[c] if (f"survival{cause}", term.name) in estimated]
        terms[_Predictor("survival", cause=c)] = kept
        for k, (marker, suffix) in enumerate(zip(encoding.markers, encoding.marker_suffixes, strict=True)):
            for association in marker.associations_by_cause[c]:
                if (f"association{cause}", association.name(suffix)) in estimated:
                    terms[_Predictor("association", k, c, association.form)].append(association.modifier or _CONSTANT)
    return dict(terms)


def _counterparts(*namings: Sequence[Sequence[str]]) -> list[int]:
    """The larger model's number for each marker or cause: by the first naming that both share, or else by order."""
    for small, large in namings:
        if len(set(small)) == len(small) > 0 and set(small) == set(large):
            return [large.index(name) for name in small]
    return list(range(len(namings[0][0])))


def _lies_in_span(columns: FloatArray, basis: FloatArray) -> bool:
    """Whether all ``columns`` (p, rows) are linear combinations of those of ``basis`` (q, rows)."""
    lengths = np.linalg.norm(basis, axis=1, keepdims=True)
    basis = basis / np.where(lengths > 0, lengths, 1.0)
    residuals = columns.T - basis.T @ np.linalg.lstsq(basis.T, columns.T, rcond=None)[0]
    return bool((np.linalg.norm(residuals, axis=0) <= _ROUNDING * np.linalg.norm(columns, axis=1)).all())


def _may_extend(large: Term, small: Term) -> bool:
    """Without data: the same term, or a wider one in the same variables, as a spline is to a line."""
    is_wider = set(large.variables) == set(small.variables) and len(large.columns) > len(small.columns)
    return is_wider or set(large.factors) == set(small.factors)


class _Nesting:
    """Two fits of the same data. ``design`` is the larger one's; without it, terms are compared by their formulas."""

    def __init__(self, restricted: Fit, full: Fit, design: Design | None) -> None:
        self.small, self.large, self.design = restricted.encoding, full.encoding, design
        self._small_terms, self._large_terms = _estimated_terms(restricted), _estimated_terms(full)
        both = self.small, self.large
        self._markers = _counterparts(
            [[marker.response.name for marker in model.markers] for model in both],
            [[marker.name for marker in model.markers] for model in both],
        )
        self._causes = _counterparts(
            [list(map(str, model.schema.transitions)) for model in both],
            [model.schema.events for model in both],
            [model.schema.causes for model in both],
        )

    def _rows(self, design: Design, predictor: _Predictor) -> Rows:
        """A marker's visits, or for the hazard the ends of the intervals at risk."""
        table, schema = design.table, design.encoding.schema
        if predictor.cause != _NO_CAUSE:
            return table.rows(schema, table.at_risk.subject, table.at_risk.stop)
        return table.visits(schema).take(np.flatnonzero(design.data.markers[self._markers[predictor.marker]].observed))

    def _spans(self, term: Term, predictor: _Predictor, *kinds: str) -> bool:
        """Whether the counterpart of a predictor spans a term; with ``kinds``, whether those of its marker do."""
        marker = OF_THE_HAZARD if predictor.marker == OF_THE_HAZARD else self._markers[predictor.marker]
        cause = _NO_CAUSE if predictor.cause == _NO_CAUSE else self._causes[predictor.cause]
        places = [_Predictor(kind, marker, cause, predictor.form) for kind in kinds or [predictor.kind]]
        basis = [other for place in places for other in self._large_terms.get(place, [])]
        basis += [_CONSTANT] if predictor.kind in ("shared", "survival") else []
        if not basis or not set(term.variables) <= set(variables_of(basis)):
            return False
        if not term.code and any(other.factors == term.factors and other.columns == term.columns for other in basis):
            return True
        if self.design is None:
            return any(_may_extend(other, term) for other in basis)
        rows = self._rows(self.design, predictor)
        try:
            columns = self.small.evaluate([term], rows)
        except ValueError:  # a column of the same name has another type in the other fit's table
            return False
        return _lies_in_span(columns, self.large.evaluate(basis, rows))

    def _is_in_baseline(self, term: Term, cause: int) -> bool:
        """Whether the larger model's strata, or its freer baseline, can take over a survival term."""
        if term.variables == (self.small.schema.time,):
            larger = self.large.baseline[self._causes[cause]]
            return self.small.baseline[cause].kind != larger.kind and larger.clock == "total"
        return set(term.variables) <= set(self.large.schema.strata)

    def _can_change_part(self, term: Term, marker: int) -> bool:
        """Whether a term of a marker may be longitudinal in one model and shared in the other.

        It may if the larger model's survival terms can make up for alpha times that term in each hazard.
        """
        return all(
            (predictor.form, modifiers) == (VALUE, [_CONSTANT])
            and self._holds(term, _Predictor("survival", cause=predictor.cause))
            for predictor, modifiers in self._small_terms.items()
            if predictor.kind == "association" and predictor.marker == marker
        )

    def _holds(self, term: Term, predictor: _Predictor) -> bool:
        if self._spans(term, predictor):
            return True
        if predictor.kind in ("longitudinal", "shared"):
            is_in_marker = self._spans(term, predictor, "longitudinal", "shared")
            return is_in_marker and self._can_change_part(term, predictor.marker)
        return predictor.kind == "survival" and self._is_in_baseline(term, predictor.cause)

    def _foreign_terms(self) -> Iterator[str]:
        for predictor, terms in self._small_terms.items():
            marker = "" if predictor.marker == OF_THE_HAZARD else self.small.marker_suffixes[predictor.marker]
            cause = "" if predictor.cause == _NO_CAUSE else self.small.cause_suffixes[predictor.cause]
            for term in (term for term in terms if not self._holds(term, predictor)):
                if predictor.form:
                    name = predictor.form.name + marker + (f":{term.name}" if term.factors else "")
                    yield f"{name!r} in association{cause}"
                else:
                    yield f"{term.name!r} in {predictor.kind.replace('random', 're_formula')}{marker}{cause}"

    def _foreign_marker_models(self) -> Iterator[str]:
        if self.small.frailty is not None and self.large.frailty is None:
            yield "a frailty"
        if self.small.correlated and not self.large.correlated and len(self.small.markers) > 1:
            yield "correlations between the markers"
        if self.large.re_structure == "diagonal" and any(len(set(b)) < len(b) for b in self.small.covariance_blocks):
            yield "correlations between the random effects of a marker"
        for k, marker in enumerate(self.small.markers):
            other = self.large.markers[self._markers[k]]
            if not other.family.extends(marker.family):
                yield f"the family {marker.family.name!r}"
            offsets = {offset.name: offset for offset in (marker.offset, other.offset) if offset}
            predictor = _Predictor("longitudinal", k)
            is_same = marker.offset and other.offset and len(offsets) == 1
            if not is_same and not all(self._holds(term, predictor) for term in offsets.values()):
                yield f"its choice of offset for {marker.name!r}"

    def _foreign_baseline(self) -> Iterator[str]:
        yield from self._foreign_baseline_shapes()
        if self.small.entry_correction != self.large.entry_correction:
            yield f"entry_correction={self.small.entry_correction}"
        for name in self.small.schema.strata:
            is_factor = all(self._is_factor(name, cause) for cause in range(len(self.small.baseline)))
            if name not in self.large.schema.strata and not is_factor:
                yield f"strata by {name!r}"

    def _foreign_baseline_shapes(self) -> list[str]:
        foreign = {}
        for cause, baseline in enumerate(self.small.baseline):
            other = self.large.baseline[self._causes[cause]]
            has_knots = all(np.isclose(knot, other.knots, atol=0).any() for knot in baseline.knots)
            is_alike = (baseline.kind, baseline.clock) == (other.kind, other.clock)
            if baseline.kind != "constant" and not (is_alike and has_knots):
                foreign[cause] = f"its {baseline.kind} baseline" + f" on the {baseline.clock} clock" * (
                    baseline.clock != other.clock
                )
        if len(foreign) == len(self.small.baseline):
            return list(dict.fromkeys(foreign.values()))
        return [f"{words} of {self.small.schema.causes[cause]!r}" for cause, words in foreign.items()]

    def _is_factor(self, stratum: str, cause: int) -> bool:
        """Constant baselines by stratum are a factor in the hazard. Whether the larger model has that factor."""
        terms = self.large.survival_by_cause[self._causes[cause]]
        has_factor = any(term.levels and term.variables == (stratum,) for term in terms)
        return has_factor and self.small.baseline[cause].kind == "constant"

    def foreign(self) -> list[str]:
        """What only the smaller model has, in words."""
        return [*self._foreign_terms(), *self._foreign_marker_models(), *self._foreign_baseline()]
