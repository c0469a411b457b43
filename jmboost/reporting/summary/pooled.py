"""The summary of pooled fits."""

from __future__ import annotations

from collections.abc import Sequence

import pandas as pd

from ...fitting.record import Fit
from ..coefficients import SELECTION_NOTE, is_log_hazard_ratio
from ..pooling import pooled_table
from .coefficient_sections import exponential
from .compose import Fact, overview
from .layout import JointSummary, Section, limit_headings, number

_NOTE = "fmi is the fraction of missing information. Tests and limits use t distributions with df degrees of freedom."


def _section(part: str, table: pd.DataFrame, alpha: float) -> Section:
    """Beside a hazard ratio stand the limits of that ratio."""
    has_ratio, rows = table["is_ratio"].all(), []
    for (_, term), row in table.iterrows():
        cells = [term, number(row["estimate"]), number(row["bse"]), f"{row['df']:.1f}", f"{row['fmi']:.2f}"]
        limits = row[["lower", "upper"]].tolist()
        last = map(exponential, [row["estimate"], *limits]) if has_ratio else map(number, limits)
        rows.append([*cells, f"{row['pvalue']:.3f}", *last])
    ratio = ["hazard ratio"] if has_ratio else []
    return Section(rows, [part, "coef", "std err", "df", "fmi", "P>|t|", *ratio, *limit_headings(alpha)])


def summarise_pooled(fits: Sequence[Fit], alpha: float) -> JointSummary:
    first, catalogue = fits[0], fits[0].encoding.catalogue
    is_smooth = catalogue.learners.smooth[catalogue.owner(first.reported)]
    table = pooled_table(fits, alpha).assign(is_ratio=is_log_hazard_ratio(first))[~is_smooth]
    converged = all(fit.maximum and fit.maximum.converged for fit in fits)
    facts: list[Fact] = [("Imputations", len(fits)), ("Converged", "yes" if converged else "NO")]
    sections = [overview(first, "Joint model, pooled by Rubin's rules", facts)]
    sections += [_section(part, rows, alpha) for part, rows in table.groupby(level=0, sort=False)]
    notes = [_NOTE]
    if is_smooth.any():
        notes.append("The penalised coefficients of splines are not shown; see params.")
    if any(fit.after_selection for fit in fits):
        notes.append(SELECTION_NOTE)
    if first.notes:
        notes += ["The model checks of the first fit:", *first.notes]
    return JointSummary(sections, notes)
