"""Run the checks once for a user's call: warn, and keep the findings on the fit as plain text."""

from __future__ import annotations

from dataclasses import replace

from ..._messages import ModelWarning, warn
from ...design.encoding import Design
from ...selection.parallel import one_thread
from ..record import Fit
from .baseline import baseline_misfit
from .covariates import dominated_covariates
from .facts import Facts, Finding
from .gather import gather
from .markers import few_values, gross_outliers
from .terms import lone_interactions, time_misses_hazard
from .times import coarse_event_times, two_clocks

_CHECKS_OF_THE_DATA = (two_clocks, coarse_event_times, few_values, gross_outliers, dominated_covariates)


def _report(facts: Facts, selection: Fit | None) -> tuple[str, ...]:
    """Warn, and return the notes."""
    findings: list[Finding] = [finding for check in _CHECKS_OF_THE_DATA for finding in check(facts)]
    findings += time_misses_hazard(selection.encoding if selection else facts.encoding, facts)
    # Each of those faults distorts the hazard as well, and another baseline would only hide it.
    if not any(finding.warns for finding in findings):
        findings += baseline_misfit(facts)
    findings += lone_interactions(selection)
    for finding in findings:
        if finding.warns:
            warn(finding.warning, ModelWarning)
    return tuple(finding.note for finding in findings)


def checked(design: Design, fit: Fit, confirmed: tuple[str, ...], selection: Fit | None = None) -> Fit:
    """The fit with its notes. ``selection`` is the boosted fit behind a refit. A fold is never checked."""
    if design.is_fold:
        return fit
    with one_thread():
        notes = _report(gather(design, fit, confirmed), fit if fit.boosted else selection)
    return replace(fit, notes=notes, confirmed=confirmed)


def check_data(design: Design, confirmed: tuple[str, ...]) -> None:
    """The checks that need no fit."""
    _report(gather(design, None, confirmed), None)


def with_notes_of(fit: Fit, later: Fit) -> Fit:
    """A fit with the notes of one further along its path. Only the note on the selected terms is made anew."""
    old, new = ([finding.note for finding in lone_interactions(own)] for own in (later, fit))
    return replace(fit, notes=(*(note for note in later.notes if note not in old), *new), confirmed=later.confirmed)
