"""The head of the summary: the counts of the data on the left, the facts of the fit on the right."""

from __future__ import annotations

from itertools import zip_longest

from ...fitting.record import Boosted, Fit, Inference
from ...likelihood.integral.subjects import markers_in_hazard
from .layout import Section

Fact = tuple[str, object]

_TITLES = {
    "marginal": "Joint model, boosted marginal likelihood",
    "gradient": "Joint model, gradient boosting",
    "ml": "Joint model, maximum likelihood",
}


def _marker_facts(fit: Fit) -> list[Fact]:
    markers = fit.encoding.markers
    if fit.encoding.by_marker:
        return [("Markers", len(markers)), ("In the hazard", len(markers_in_hazard(fit.layout, fit.theta)))]
    if markers[0].family.is_normal:
        return [("Marker", markers[0].name)]
    return [("Marker", markers[0].name), ("Family", markers[0].family.name)]


def _counts(fit: Fit) -> list[Fact]:
    counts, schema = fit.counts, fit.encoding.schema
    facts: list[Fact] = [("Subjects", counts.subjects), ("Visits", counts.visits)]
    if counts.clusters is not None:
        facts.append(("Clusters", f"{counts.clusters} ({schema.cluster})"))
    if counts.intervals > counts.subjects:
        facts.append(("Intervals at risk", counts.intervals))
    facts += zip([f"Events, {cause}" for cause in schema.causes] or ["Events"], counts.events, strict=True)
    if counts.dropped_subjects or counts.dropped_visits:
        facts += [("Dropped subjects", counts.dropped_subjects), ("Dropped visits", counts.dropped_visits)]
    return facts


def _model_facts(fit: Fit) -> list[Fact]:
    encoding, schema = fit.encoding, fit.encoding.schema
    kinds = [baseline.kind for baseline in encoding.baseline]
    facts: list[Fact] = [("Baseline", kinds[0])]
    if len(set(kinds)) > 1:
        facts = [(f"Baseline, {cause}", kind) for cause, kind in zip(schema.causes, kinds, strict=True)]
    if encoding.strata:
        facts.append(("Strata", f"{len(encoding.strata)} ({', '.join(schema.strata)})"))
    if schema.entry is not None:
        facts.append(("Entry", schema.entry))
    if schema.weights is not None:
        facts.append(("Weights", schema.weights))
    if encoding.is_diagonal:
        facts.append(("Random effects", "diagonal"))
    elif len(encoding.markers) > 1:
        facts.append(("Random effects", "full" if encoding.correlated else "independent"))
    return facts


def _boosting_facts(boosted: Boosted) -> list[Fact]:
    settings = boosted.settings
    order = " (l, s, ls)" if settings.method == "gradient" else ""
    facts: list[Fact] = [
        (f"Stop{order}", ", ".join(map(str, boosted.mstop))),
        ("Stopped by", boosted.chosen_by),
        (f"Step{order}", ", ".join(f"{step:g}" for step in settings.step)),
        ("Start", settings.start),
    ]
    return [fact for fact in facts if fact[1]]


def _maximum_facts(maximum: Inference, subjects: int, has_likelihood: bool) -> list[Fact]:
    criteria: list[Fact] = [("AIC", f"{maximum.aic:.2f}"), ("BIC", f"{maximum.bic(subjects):.2f}")]
    covariance: list[Fact] = [("Covariance", maximum.cov_type)]
    error = maximum.integration_error
    inexact: list[Fact] = [("Its integration error", f"{error:.2g}")] if error else []
    return [
        *inexact,
        ("Parameters", f"{round(maximum.df, 1):g}"),
        *(criteria if has_likelihood else []),
        *(covariance if maximum.cov_type == "robust" or not has_likelihood else []),
        ("Converged", "yes" if maximum.converged else "NO"),
    ]


def overview(fit: Fit, llf: float | None) -> Section:
    of_data, of_fit = _marker_facts(fit) + _counts(fit), _model_facts(fit)
    if fit.boosted:
        of_fit += _boosting_facts(fit.boosted)
    if llf is not None:
        of_fit.append(("Log-likelihood", f"{llf:.2f}"))
    if fit.maximum:
        of_fit += _maximum_facts(fit.maximum, fit.counts.subjects, fit.has_likelihood)
    left = [[f"{name}:", str(value)] for name, value in of_data]
    right = [[f"  {name}:", str(value)] for name, value in of_fit]
    rows = [first + second for first, second in zip_longest(left, right, fillvalue=["", ""])]
    return Section(rows, title=_TITLES[fit.method])
