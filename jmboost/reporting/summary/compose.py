"""Choose what the summary shows, and put its sections and notes in order."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from itertools import zip_longest

import numpy as np

from ..._checks import check_fraction
from ...fitting.record import Boosted, Fit, Inference, Recalibration
from ...prediction.recalibration import level_names
from ..coefficients import term_importance
from ..variances import boundary_note, is_singular, variance_table, variance_values
from .coefficient_sections import CoefficientTables, parts
from .layout import JointSummary, Section, limit_headings, number
from .notes import cautions, model_notes

_FEW_MARKERS = 6  # so many are all shown, selected or not
_MOST_CORRELATIONS = 28  # those of four markers with an intercept and a slope

Fact = tuple[str, object]

_TITLES = {
    "marginal": "Joint model, boosted marginal likelihood",
    "gradient": "Joint model, gradient boosting",
    "ml": "Joint model, maximum likelihood",
}


def _marker_facts(fit: Fit) -> list[Fact]:
    markers = fit.encoding.markers
    if fit.encoding.by_marker:
        return [("Markers", len(markers)), ("In the hazard", len(fit.markers_in_hazard))]
    facts: list[Fact] = [("Marker", markers[0].name)]
    if not markers[0].family.is_normal:
        facts.append(("Family", markers[0].family.name))
    if markers[0].recording.trials is not None:
        facts.append(("Trials", markers[0].recording.trials))
    return facts


def _counts(fit: Fit) -> list[Fact]:
    counts, schema = fit.counts, fit.encoding.schema
    facts: list[Fact] = [("Subjects", counts.subjects), ("Visits", counts.visits)]
    for j, side in enumerate(("below", "above")):
        if any(getattr(marker.recording, side) is not None for marker in fit.encoding.markers):
            facts.append((f"Values {side} a limit", sum(of_marker[j] for of_marker in counts.limits)))
    if counts.clusters is not None:
        facts.append(("Clusters", f"{counts.clusters} ({schema.cluster})"))
    if counts.intervals > counts.subjects:
        facts.append(("Intervals at risk", counts.intervals))
    facts += zip([f"Events, {cause}" for cause in schema.causes] or ["Events"], counts.events, strict=True)
    whose = "" if schema.unseen_state is None else f", {schema.unseen_state}"
    facts += [(kind.capitalize() + whose, count) for kind, count in counts.censoring.items()]
    if counts.dropped_subjects or counts.dropped_visits:
        facts += [("Dropped subjects", counts.dropped_subjects), ("Dropped visits", counts.dropped_visits)]
    if counts.filled:
        facts.append(("Filled values", sum(counts.filled.values())))
    return facts


def _model_facts(fit: Fit) -> list[Fact]:
    encoding, schema = fit.encoding, fit.encoding.schema
    kinds = [baseline.kind + ", gap clock" * (baseline.clock == "gap") for baseline in encoding.baseline]
    facts: list[Fact] = [("Baseline", kinds[0])]
    if len(set(kinds)) > 1:
        facts = [(f"Baseline, {cause}", kind) for cause, kind in zip(schema.causes, kinds, strict=True)]
    if schema.recurrent:
        facts.append(("Recurrent", ", ".join(schema.causes[j] for j in schema.recurrent) if schema.causes else "yes"))
    if encoding.frailty is not None:
        facts.append(("Frailty", f"1 in {schema.causes[encoding.frailty]}" if len(kinds) > 1 else "normal"))
    if encoding.strata:
        facts.append(("Strata", f"{len(encoding.strata)} ({', '.join(schema.strata)})"))
    if schema.entry is not None:
        facts.append(("Entry", schema.entry))
    if schema.weights is not None:
        facts.append(("Weights", schema.weights))
    if encoding.re_structure == "diagonal":
        facts.append(("Random effects", "diagonal"))
    elif len(encoding.markers) > 1:
        facts.append(("Random effects", "full" if encoding.correlated else "independent"))
    return facts


def _boosting_facts(boosted: Boosted) -> list[Fact]:
    settings = boosted.settings
    order = " (l, s, ls)" if len(boosted.mstop) > 1 else ""
    facts: list[Fact] = [
        (f"Stop{order}", ", ".join(map(str, boosted.mstop))),
        ("Stopped by", boosted.chosen_by),
        (f"Step{order}", ", ".join(f"{step:g}" for step in settings.step)),
        ("Start", settings.start),
    ]
    return [fact for fact in facts if fact[1]]


def _maximum_facts(fit: Fit, maximum: Inference) -> Iterator[Fact]:
    if maximum.integration_error:
        yield "Its integration error", f"{maximum.integration_error:.2g}"
    yield "Parameters", f"{round(maximum.df, 1):g}"
    if fit.has_likelihood:
        yield "AIC", f"{maximum.aic:.2f}"
        yield "BIC", f"{maximum.bic(fit.counts.subjects):.2f}"
    if maximum.cov_type == "robust" or not fit.has_likelihood:
        yield "Covariance", maximum.cov_type
    yield "Converged", "yes" if maximum.converged else "NO"


def overview(fit: Fit, title: str, of_method: list[Fact]) -> Section:
    """The counts of the data on the left, the facts of the fit on the right."""
    left = [[f"{name}:", str(value)] for name, value in _marker_facts(fit) + _counts(fit)]
    right = [[f"  {name}:", str(value)] for name, value in _model_facts(fit) + of_method]
    rows = [first + second for first, second in zip_longest(left, right, fillvalue=["", ""])]
    return Section(rows, title=title)


def _overview(fit: Fit, llf: float | None) -> Section:
    of_fit = _boosting_facts(fit.boosted) if fit.boosted else []
    if llf is not None:
        of_fit.append(("Log-likelihood", f"{llf:.2f}"))
    if fit.maximum:
        of_fit += _maximum_facts(fit, fit.maximum)
    if fit.recalibration:
        of_fit.append(("Recalibrated to", f"{fit.recalibration.subjects} subjects"))
    return overview(fit, _TITLES[fit.method] + (", recalibrated" if fit.recalibration else ""), of_fit)


def _recalibration_section(fit: Fit, recalibration: Recalibration) -> Section:
    levels = zip(level_names(fit.encoding), recalibration.events.flat, recalibration.log_factors.flat, strict=True)
    rows = [[name, str(events), number(np.exp(log_factor))] for name, events, log_factor in levels]
    return Section(rows, ["recalibration", "new events", "factor"])


def _marker_section(fit: Fit, shown: list[int]) -> Section:
    """Each marker's number of values and its family; the markers that are not shown share one row."""
    markers, values = fit.encoding.markers, fit.counts.values
    rows = [[markers[k].name, markers[k].family.name, str(values[k])] for k in shown]
    if rest := len(markers) - len(shown):
        rows.append([f"{rest} markers, not selected", "", str(sum(values) - sum(values[k] for k in shown))])
    if not (censored := [sum(sides) for sides in fit.counts.limits]):
        return Section(rows, ["marker", "family", "values"])
    of_rows = [censored[k] for k in shown]
    of_rows += [sum(censored) - sum(of_rows)] * bool(rest)
    rows = [[*row, str(count)] for row, count in zip(rows, of_rows, strict=True)]
    return Section(rows, ["marker", "family", "values", "censored"])


def _sigma2_row(deviation: float, *inference: float) -> list[str]:
    """The square of the errors' standard deviation; ``inference`` is its standard error and limits, if it has them."""
    values = [deviation**2]
    if inference:
        bse, lower, upper = inference
        values += [2 * deviation * bse, lower**2, upper**2]
    return ["sigma2", *(number(value) if np.isfinite(value) else "" for value in values)]


def _variance_section(fit: Fit, alpha: float, shown: list[int]) -> tuple[Section, list[str]]:
    """The variance components, and the notes on them."""
    if fit.maximum:
        table = variance_table(fit, alpha, shown)
        header = ["estimate", "std err", *limit_headings(alpha)]
    else:
        table, header = variance_values(fit, fit.theta[None], shown).T, ["estimate"]

    notes, on_boundary = [], table.index[table.isna().any(axis=1)].tolist()
    if on_boundary:
        notes.append(boundary_note(on_boundary))
    elif fit.maximum and is_singular(fit, shown):
        notes.append(
            "The covariance of the random effects is singular, at the boundary: some combination of them does not "
            "vary. That is an ordinary result, but the limits of the variance components are then rough."
        )
    is_correlation = table.index.str.startswith("corr(")
    if is_correlation.sum() > _MOST_CORRELATIONS:
        table = table[~is_correlation]
        where = "variance_components()" if fit.maximum else "cov_re"
        notes.append(f"The {is_correlation.sum()} correlations of the random effects are not shown; see {where}.")

    rows = [
        [label, number(values[0]), "boundary", "", ""] if np.isnan(values).any() else [label, *map(number, values)]
        for label, values in zip(table.index, table.to_numpy(), strict=True)
    ]
    if not fit.encoding.by_marker and fit.encoding.markers[0].family.is_normal:
        rows.append(_sigma2_row(*table.iloc[-1]))
    return Section(rows, ["variance", *header]), notes


def _candidate_section(fit: Fit) -> Section:
    """The predictor to which each selected candidate went."""
    candidates, places = set(fit.encoding.candidates), defaultdict(list)
    for part, names in fit.encoding.catalogue.by_part(fit.in_model).items():
        for name in names:
            if name in candidates:
                places[name].append(part)
    rows = [[name, ", ".join(chosen)] for name, chosen in places.items()] or [["none selected", ""]]
    return Section(rows, [f"candidates ({len(places)} of {len(candidates)})", "allocated to"])


def summarise(fit: Fit, alpha: float, llf: float | None) -> JointSummary:
    """``llf`` is None if it is not known."""
    alpha, count = check_fraction("alpha", alpha), len(fit.encoding.markers)
    shown = list(range(count)) if fit.maximum or count <= _FEW_MARKERS else fit.markers_in_hazard
    sections, notes = [_overview(fit, llf)], list(model_notes(fit, shown))
    if fit.recalibration:
        sections.append(_recalibration_section(fit, fit.recalibration))
    if fit.encoding.by_marker:
        sections.append(_marker_section(fit, shown))

    importance = term_importance(fit, fit.boosted) if fit.boosted else None
    tables, shown_parts = CoefficientTables(fit, alpha), parts(fit, shown, importance)
    sections += map(tables.section, shown_parts)
    sections += tables.threshold_sections(shown)
    if hidden := sum(part.hidden for part in shown_parts):
        notes.append(f"The {hidden} least important selected terms are not shown; see params.")

    if shown:
        variances, variance_notes = _variance_section(fit, alpha, shown)
        sections.append(variances)
        notes += variance_notes
    if fit.encoding.candidates:
        sections.append(_candidate_section(fit))
    return JointSummary(sections, [*notes, *cautions(fit)])
