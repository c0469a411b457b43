"""Run the checks once for a user's call: warn, and keep the findings on the fit as plain text."""

from __future__ import annotations

from dataclasses import replace

from ..._messages import ModelWarning, warn
from ...design.encoding import Design, Encoding
from ...selection.parallel import one_thread
from ..onset_error import refine_onsets, too_few_onsets
from ..record import Fit
from .baseline import rigid_baselines
from .covariates import dominated_covariates
from .facts import Facts, Finding
from .gather import gather
from .markers import (
    codes_as_levels,
    few_values,
    gross_outliers,
    repeated_rows,
    reversed_limits,
    substituted_limits,
    tied_extremes,
)
from .outcome import outcome_as_covariate
from .terms import independent_with_one_marker, lone_interactions, time_lacks_main_effect, time_misses_hazard
from .times import coarse_event_times, far_event_times, two_clocks
from .variances import missing_random_slope, overdispersion

_CHECKS_OF_THE_DATA = (
    two_clocks,
    far_event_times,
    coarse_event_times,
    few_values,
    tied_extremes,
    reversed_limits,
    substituted_limits,
    codes_as_levels,
    gross_outliers,
    dominated_covariates,
    outcome_as_covariate,
    time_lacks_main_effect,
)
_UNTESTED = "With weights or clusters, the baseline, a missing random slope and overdispersion are not tested."
_WEAK_TEST = "With wide intervals, the test of the baseline is weak. Compare a fit with baseline='spline'."


def _report(facts: Facts, selection: Fit | None, written: Encoding | None = None) -> tuple[str, ...]:
    """Warn, and return the notes."""
    model = selection.encoding if selection else facts.encoding
    findings: list[Finding] = [finding for check in _CHECKS_OF_THE_DATA for finding in check(facts)]
    findings += time_misses_hazard(model, facts)
    # Each of those faults distorts the hazard as well, and another baseline would only hide it.
    if not any(finding.warns for finding in findings):
        findings += rigid_baselines(facts)
    # Copies of a value share its error, which looks like a further source of variance.
    findings += list(repeated_rows(facts)) or [*overdispersion(facts), *missing_random_slope(facts)]
    findings += independent_with_one_marker(written or model)
    findings += lone_interactions(selection)
    for finding in findings:
        if finding.warns:
            warn(finding.warning, ModelWarning)
    return tuple(finding.note for finding in findings)


def _report_few_onsets(design: Design, fit: Fit) -> tuple[str, ...]:
    """Only maximum likelihood adds onsets where they are needed."""
    if not (error := refine_onsets(design.encoding, design.table, fit.theta, most_levels=0).error):
        return ()
    note = f"{too_few_onsets(error)} The estimates may be off. Use refit(), which adds points as needed."
    warn(note, ModelWarning)
    return (note,)


def checked(
    design: Design, fit: Fit, confirmed: tuple[str, ...], selection: Fit | None = None, written: Encoding | None = None
) -> Fit:
    """The fit with its notes. Behind a refit is a boosted ``selection``, or else the model as it was ``written``."""
    with one_thread():
        notes = _report(gather(design, fit, confirmed), fit if fit.boosted else selection, written)
        notes += () if fit.maximum else _report_few_onsets(design.uncorrected, fit)
    if not fit.has_likelihood:
        notes += (_UNTESTED,)
    elif design.table.unseen is not None and any(baseline.kind != "spline" for baseline in design.encoding.baseline):
        notes += (_WEAK_TEST,)
    return replace(fit, notes=notes, confirmed=confirmed)


def check_data(design: Design, confirmed: tuple[str, ...]) -> None:
    """The checks that need no fit."""
    _report(gather(design, None, confirmed), None)


def with_notes_of(fit: Fit, later: Fit) -> Fit:
    """A fit with the notes of one further along its path. Only the note on the selected terms is made anew."""
    old, new = ([finding.note for finding in lone_interactions(each)] for each in (later, fit))
    return replace(fit, notes=(*(note for note in later.notes if note not in old), *new), confirmed=later.confirmed)
