"""The sentences under the summary's tables."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator, Sequence
from itertools import compress

import numpy as np

from ..._messages import listing
from ...fitting.record import Boosted, Fit
from ..coefficients import SELECTION_NOTE, extreme_ratio_note

_MOST_NAMES = 5  # in one list of a sentence
_MOST_FILLED_COLUMNS = 100


def _names(names: Iterable[str]) -> str:
    distinct = list(dict.fromkeys(names))
    rest = len(distinct) - _MOST_NAMES
    return ", ".join(distinct[:_MOST_NAMES]) + (f" and {rest} more" if rest > 0 else "")


def _passes_through(fit: Fit, learner: int, associations: Collection[str]) -> bool:
    """Whether one of the named associations carries a shared term.

    A random effect carries none, and a slope or a change only those that vary over time.
    """
    encoding, catalogue = fit.encoding, fit.encoding.catalogue
    k, term = catalogue.marker[learner], catalogue.terms[learner]
    suffix = encoding.marker_suffixes[k]
    kinds = {each.form.kind for each in encoding.markers[k].associations if each.name(suffix) in associations}
    is_constant = term is not None and set(term.variables) <= set(encoding.schema.invariant)
    return bool(kinds - ({"random", "slope", "change"} if is_constant else {"random"}))


def ways_to_the_hazard(fit: Fit) -> Iterator[str]:
    """Which terms reach the hazard directly, which through a marker, and which do not."""
    catalogue, markers = fit.encoding.catalogue, fit.encoding.markers
    associations = np.flatnonzero(catalogue.is_association & catalogue.learners.nonzero(fit.theta))
    in_hazard = set(catalogue.marker[associations].tolist())

    def with_event(j: np.integer) -> str:
        """Where the events have models of their own, the name says which it is in, as in age[death]."""
        part, name = catalogue.labels[j]
        return name if catalogue.learners.used.all() else name + part.removeprefix(catalogue.kinds[j])

    names = {catalogue.labels[j][1] for j in associations}
    direct, shared, neither = list[str](), list[str](), list[str]()
    for j in np.flatnonzero(fit.in_model & catalogue.is_term & ~catalogue.is_association):
        if catalogue.kinds[j] == "survival":
            direct.append(with_event(j))
        elif catalogue.marker[j] in in_hazard:
            passes = catalogue.kinds[j] == "shared" and _passes_through(fit, int(j), names)
            (shared if passes else neither).append(catalogue.labels[j][1])

    yield f"Terms that reach the hazard directly: {_names(direct) or 'none'}."
    if in_hazard:
        forms = _names(map(with_event, associations))
        way = forms if fit.encoding.by_marker else f"{markers[0].name} ({forms})"
        yield f"Through {way}: the random effects{', ' if shared else ''}{_names(shared)}."
    if neither := [name for name in neither if name not in {*direct, *shared}]:
        yield f"Not at all: {_names(neither)}."

    if not in_hazard and fit.encoding.by_marker and (fit.after_selection or (fit.boosted and fit.layout.alpha.size)):
        kept = f" {markers[0].name} is only modelled beside it." if fit.after_selection else ""
        yield f"No marker was selected: the hazard depends on none of them.{kept}"


def _family_notes(fit: Fit, shown: Sequence[int]) -> Iterator[str]:
    ratios = dict.fromkeys(fit.encoding.markers[k].family.ratio for k in shown)
    if named := [f"{ratio}s" for ratio in ratios if ratio]:
        yield (
            f"{' and '.join(named).capitalize()} compare subjects with the same random effects. The association of "
            "such a marker is per unit of its log odds or log mean."
        )
    if any(fit.encoding.markers[k].family.has_levels for k in shown):
        yield "An ordinal marker lies above level k with the log odds eta - threshold k. The first threshold is 0."
    if fit.maximum and fit.maximum.integration_error:
        unseen = " and the unseen event times" * fit.encoding.schema.has_intervals
        yield (
            f"The integral over the random effects{unseen} is sampled, or too hard for the largest rule, and so has an "
            "error. Its points are the same in every run."
        )


def _hazard_notes(fit: Fit) -> Iterator[str]:
    encoding = fit.encoding
    if fit.maximum and (note := extreme_ratio_note(fit)):
        yield note
    for baseline in (baseline for baseline in encoding.baseline.distinct if len(baseline.knots)):
        has_it = [other.key == baseline.key for other in encoding.baseline]
        whose = "" if all(has_it) else f" of {_names(compress(encoding.schema.causes, has_it))}"
        yield f"Knots of the baseline{whose}: {listing((float(f'{knot:.4g}') for knot in baseline.knots), 30)}."
    if encoding.entry_correction and fit.boosted:
        yield "Boosting ignored the entry correction. The log-likelihood applies it, and so does refit()."
    elif encoding.entry_correction:
        yield "With the entry correction, the markers' parameters describe the population before anyone was lost."


def _gradient_notes(fit: Fit, boosted: Boosted) -> Iterator[str]:
    settings, stops = boosted.settings, boosted.mstop
    yield "The path depends on the marker's unit. The likelihood is given the random effects."
    if not stops[2]:
        yield "Alpha was not estimated: it is updated only while the shared predictor runs."
    elif settings.start == "zero":
        yield "With start='zero', alpha is meaningless unless the random effects are negligible."
    sigma2 = np.exp(fit.theta[fit.layout.dispersion[0]])
    if np.dot(settings.step[::2], stops[::2]) < 0.1 * sigma2:  # of the longitudinal and the shared predictor
        yield (
            "The marker's steps, step / sigma2, were too small to fit it, so alpha cannot be trusted. Divide the "
            "marker by its standard deviation, or use method='marginal'."
        )


def filled_notes(fit: Fit) -> Iterator[str]:
    if counts := [f"{name} ({count})" for name, count in fit.counts.filled.items()]:
        rest = len(counts) - _MOST_FILLED_COLUMNS
        more = f", and no more than that in each of {rest} other columns" if rest > 0 else ""
        yield f"Values filled from the other covariates: {', '.join(counts[:_MOST_FILLED_COLUMNS])}{more}."


def model_notes(fit: Fit, shown: Sequence[int]) -> Iterator[str]:
    """How to read the tables of the markers ``shown`` and of the hazard."""
    yield from ways_to_the_hazard(fit)
    yield from _family_notes(fit, shown)
    yield from _hazard_notes(fit)
    yield from filled_notes(fit)


def cautions(fit: Fit) -> Iterator[str]:
    """What the method cannot give, and then the findings of the model checks."""
    if fit.boosted and not fit.has_distribution:
        yield from _gradient_notes(fit, fit.boosted)
    if fit.boosted:
        yield "Boosted estimates are shrunk. Use refit() or bootstrap() for intervals."
    if fit.recalibration:
        shrunk = "" if fit.method == "ml" else " Its boosted estimates are shrunk."
        yield (
            "Recalibrated: each baseline hazard is the original one times its factor. All other estimates and the "
            f"counts at the top are those of the original fit; see it for inference and for the model checks.{shrunk} "
            "The intervals of predictions leave out the uncertainty of the parameters."
        )
    if fit.after_selection:
        yield SELECTION_NOTE
    yield from fit.notes
