"""The summary's tables of coefficients, one for each part of ``params``."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...design.catalogue import OF_THE_HAZARD
from ...fitting.record import Fit
from ..coefficients import wald_table
from .layout import Section, limit_headings, number

MOST_TERMS = 25  # of a formula, in the summary of a boosted fit


class ShownPart(NamedTuple):
    name: str
    kind: str
    learners: list[int]  # those that are shown
    selected: int  # terms, shown or not
    terms: int  # that the model has
    hidden: int  # selected terms that are not shown


def parts(fit: Fit, markers: Sequence[int], importance: pd.Series | None) -> list[ShownPart]:
    """The parts of the hazard and of these markers. Of many selected terms only the most important are shown."""
    catalogue, in_model = fit.encoding.catalogue, fit.in_model
    is_wanted = np.isin(catalogue.marker, [OF_THE_HAZARD, *markers]) | catalogue.is_association
    members = defaultdict(list)
    for j in fit.reported_learners:
        if is_wanted[j]:
            members[catalogue.labels[j][0], catalogue.kinds[j]].append(j)

    out, shares = [], {} if importance is None else importance.to_dict()
    for (name, kind), learners in members.items():
        selected = [j for j in learners if in_model[j] and catalogue.is_term[j]]
        hidden = set()
        if importance is not None and kind != "association":
            hidden = set(sorted(selected, key=lambda j: -shares.get(catalogue.labels[j], np.inf))[MOST_TERMS:])
        shown = [j for j in learners if in_model[j] and j not in hidden]
        out.append(ShownPart(name, kind, shown, len(selected), int(catalogue.is_term[learners].sum()), len(hidden)))
    return out


def exponential(value: float) -> str:
    return number(np.exp(value)) if abs(value) < 700 else f"exp({value:.3g})"


class CoefficientTables:
    """Where a coefficient is the log of a ratio, the ratio follows it, and the limits are those of the ratio."""

    def __init__(self, fit: Fit, alpha: float) -> None:
        self.fit, self.alpha, self.catalogue = fit, alpha, fit.encoding.catalogue
        self.row_of = {position: row for row, position in enumerate(fit.reported.tolist())}
        self.estimates = fit.params
        self.wald = wald_table(fit, alpha) if fit.maximum else None

    def _ratio_name(self, part: ShownPart) -> str:
        """What exp(coefficient) is called in this part; empty where it means nothing."""
        if part.kind in ("survival", "association"):
            return "hazard ratio"
        columns = [j for j in part.learners if self.catalogue.is_term[j]]
        return self.fit.encoding.markers[self.catalogue.marker[columns[0]]].family.ratio if columns else ""

    def _header(self, part: ShownPart, ratio: str) -> list[str]:
        ratios = [ratio] if ratio else []
        if self.wald is not None:
            return [part.name, "coef", "std err", "z", "P>|z|", *ratios, *limit_headings(self.alpha)]
        return [f"{part.name} ({part.selected} of {part.terms} terms)" if part.terms else part.name, "coef", *ratios]

    def _row(self, part: ShownPart, position: int, has_ratio: bool) -> list[str]:
        name, estimate = self.catalogue.label(position)[1], self.estimates[self.row_of[position]]
        is_alpha = part.kind == "association" and not self.fit.encoding.by_marker
        cells = [f"{name} (alpha)" if is_alpha else name, number(estimate)]
        limits = []
        if self.wald is not None:
            wald = self.wald.iloc[self.row_of[position]]
            z = f"{wald['z']:.2f}" if abs(wald["z"]) < 1e5 else f"{wald['z']:.1e}"
            cells += [number(wald["bse"]), z, f"{wald['pvalue']:.3f}"]
            limits = [wald["lower"], wald["upper"]]
        if not has_ratio:
            return cells + [number(limit) for limit in limits]
        if position in self.fit.layout.marker_edges[:-1]:  # an intercept compares nothing
            return cells
        return cells + [exponential(value) for value in (estimate, *limits)]

    def _smooth_row(self, learner: int) -> list[str]:
        """A penalised term is one row, since its single coefficients mean nothing."""
        name, maximum = self.catalogue.labels[learner][1], self.fit.maximum
        if self.catalogue.kinds[learner] == "baseline":
            name = name.replace("penalised", "spline", 1)
        if maximum is None:
            return [f"{name}, smooth"]
        degrees = maximum.degrees[np.isin(maximum.free, self.catalogue.learners.positions([learner]))]
        return [f"{name}, smooth ({degrees.sum():.1f} df)"]

    def threshold_sections(self, markers: Sequence[int]) -> list[Section]:
        """One for each of these markers that has thresholds."""
        by_part = defaultdict(list)
        for position, (label, marker) in self.catalogue.thresholds.items():
            if marker in markers:
                by_part[label[0]].append(position)
        sections = []
        for name, positions in by_part.items():
            part = ShownPart(name, "thresholds", [], 0, 0, 0)
            sections.append(Section([self._row(part, at, False) for at in positions], self._header(part, "")))
        return sections

    def section(self, part: ShownPart) -> Section:
        learners, ratio = self.catalogue.learners, self._ratio_name(part)
        rows = []
        for j in part.learners:
            positions = [position for position in learners.positions([j]).tolist() if position in self.row_of]
            rows += (
                [self._smooth_row(j)] if learners.smooth[j] else [self._row(part, at, bool(ratio)) for at in positions]
            )
        is_constant = part.kind == "baseline" and self.catalogue.labels[part.learners[0]][1] == "constant"
        if is_constant and not self.fit.encoding.strata:
            rows.append(["lambda0", exponential(self.fit.theta[learners.start[part.learners[0]]])])
        header = self._header(part, ratio)
        return Section([row + [""] * (len(header) - len(row)) for row in rows or [["none selected"]]], header)
