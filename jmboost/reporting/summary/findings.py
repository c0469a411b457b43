"""The summary of ``select()``."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..._checks import check_fraction
from ...fitting.record import Fit
from ...fitting.select import ModelAverage
from ..coefficients import extreme_ratio_note
from ..findings import findings, set_numbers
from .coefficient_sections import MOST_TERMS, exponential
from .compose import overview
from .layout import JointSummary, Section, limit_headings, number
from .notes import filled_notes

_RATE_NOTE = (
    "The false discovery rate is a Bayesian one: it holds on average if the model is right and few terms are real. "
    "Estimates and limits are averaged over the models, so they allow for the selection."
)


def _with_findings_alone(average: ModelAverage) -> Fit:
    """The fit with 0 for all other terms, whose averages are only close to it."""
    fit, theta = average.fit, average.fit.theta.copy()
    theta[fit.encoding.catalogue.learners.positions(~(average.is_selected | average.unshrunk))] = 0.0
    return replace(fit, theta=theta)


def _overview(average: ModelAverage, fit: Fit) -> Section:
    of_selected = average.inclusion.probability[average.is_selected]
    facts: list[tuple[str, object]] = [
        ("Terms weighed", len(average.ranked)),
        ("Selected", len(of_selected)),
        ("Stated FDR", f"{average.fdr:g}"),
    ]
    if len(of_selected):
        facts.append(("FDR of the list", f"{1 - of_selected.mean():.3f}"))
    return overview(fit, "Joint model, selection by model averaging", facts)


class _FindingTables:
    """A table for each part of the hazard. Markers share theirs, since there may be thousands of them."""

    def __init__(self, average: ModelAverage, alpha: float) -> None:
        self.average, self.alpha, self.catalogue = average, alpha, average.fit.encoding.catalogue
        self.row_of = {position: row for row, position in enumerate(average.fit.reported.tolist())}
        self.values = np.vstack([average.params, average.limits(alpha)]).T
        self.numbers = set_numbers(average)

    def _is_of_hazard(self, learner: int) -> bool:
        return self.catalogue.kinds[learner] in ("survival", "association")

    def _heading(self, learner: int) -> tuple[str, str]:
        """The name of a learner's table, and what exp(coefficient) is called there, if anything."""
        if self._is_of_hazard(learner):
            return self.catalogue.labels[learner][0], "hazard ratio"
        marker = self.average.fit.encoding.markers[self.catalogue.marker[learner]]
        return self.catalogue.kinds[learner], marker.family.ratio

    def _always(self) -> list[int]:
        """The terms of ``always``, and those of the hazard that are never shrunk."""
        catalogue = self.catalogue
        is_fixed = self.average.unshrunk & (catalogue.is_term | catalogue.is_association)
        fixed = catalogue.order[is_fixed[catalogue.order]].tolist()
        return [j for j in fixed if self._is_of_hazard(j) or not catalogue.learners.unshrunk[j]]

    def _status(self, learner: int) -> list[str]:
        average = self.average
        if average.unshrunk[learner]:
            return ["", "always", ""]
        selected = "yes" if average.is_selected[learner] else "no"
        return [f"{average.inclusion.probability[learner]:.3f}", selected, str(self.numbers[learner] or "")]

    def _rows(self, learner: int, has_ratio: bool) -> Iterator[list[str]]:
        """One for each column. A penalised term is one row, since its single coefficients mean nothing."""
        catalogue, encoding, status = self.catalogue, self.average.fit.encoding, self._status(learner)
        names_marker = encoding.by_marker and not self._is_of_hazard(learner)
        prefix = f"{encoding.markers[catalogue.marker[learner]].name}: " if names_marker else ""
        if catalogue.learners.smooth[learner]:
            yield [f"{prefix}{catalogue.labels[learner][1]}, smooth", *status]
            return
        for position in catalogue.learners.positions([learner]).tolist():
            estimate, *limits = self.values[self.row_of[position]]
            rest = map(exponential, (estimate, *limits)) if has_ratio else map(number, limits)
            yield [prefix + catalogue.columns[position][1], *status, number(estimate), *rest]

    def sections(self) -> tuple[list[Section], int]:
        """The tables, the hazard's first; and the number of terms for which they have no room."""
        found = [j for group in findings(self.average) for j in group]
        members: dict[tuple[str, str], list[int]] = defaultdict(list)
        for learners in (found, self._always()):
            counts: dict[tuple[str, str], int] = defaultdict(int)
            for j in learners:
                counts[heading := self._heading(j)] += 1
                if counts[heading] <= MOST_TERMS:
                    members[heading].append(j)
        sections = []
        for name, ratio in sorted(members, key=lambda heading: (heading[1] != "hazard ratio", heading)):
            header = [name, "prob.", "selected", "set", "coef", *([ratio] if ratio else [])]
            header += limit_headings(self.alpha)
            rows = [row for j in members[name, ratio] for row in self._rows(j, bool(ratio))]
            sections.append(Section([row + [""] * (len(header) - len(row)) for row in rows], header))
        wanted = (self.average.is_selected | (self.numbers > 0)).sum() + len(self._always())
        return sections, int(wanted) - sum(map(len, members.values()))


def _set_section(average: ModelAverage) -> list[Section]:
    """The sets of several terms, if there are any."""
    rows = [
        [f"set {j}", str(len(found.terms)), f"{found.probability:.3f}"]
        for j, found in enumerate(average.sets, 1)
        if len(found.terms) > 1
    ]
    name = "terms that the data cannot tell apart"
    name += f" ({MOST_TERMS} of {len(rows)} sets)" if len(rows) > MOST_TERMS else ""
    return [Section(rows[:MOST_TERMS], [name, "terms", "prob. that one or more is real"])] if rows else []


def _nothing_selected(average: ModelAverage) -> str:
    likeliest = average.ranked[0]
    part, name = average.fit.encoding.catalogue.labels[likeliest]
    verdict = "No single term is selected" if average.sets else "Nothing was found"
    return (
        f"{verdict} at a false discovery rate of {average.fdr:g}. The likeliest term is {name} in {part}, with a "
        f"probability of {average.inclusion.probability[likeliest]:.3f}."
    )


def summarise_findings(average: ModelAverage, alpha: float) -> JointSummary:
    fit = _with_findings_alone(average)
    tables, hidden = _FindingTables(average, check_fraction("alpha", alpha)).sections()
    notes = [] if average.is_selected.any() else [_nothing_selected(average)]
    if hidden:
        notes.append(f"Not shown: {hidden} further term{'s' * (hidden > 1)}; see table, sets and params.")
    if extreme := extreme_ratio_note(fit):
        notes.append(extreme)
    notes += filled_notes(fit)
    return JointSummary([_overview(average, fit), *tables, *_set_section(average)], [*notes, _RATE_NOTE, *fit.notes])
