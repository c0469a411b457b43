"""Decide which subjects and visits are used. There are n subjects and N rows of ``data``."""

from __future__ import annotations

import numpy as np

from .._messages import shown
from .._types import Mask
from .losses import Losses
from .markers import Demand, needed_gaps
from .needs import Needs
from .outcome import Outcome
from .reading import RawTable
from .risk_intervals import Spells
from .source import Source
from .table import Block, Schema, not_after

_LATE_VISITS = "The model ends at the event time, so later visits, as are usual after a diagnosis, are not used."


def complete_subjects(raw: RawTable, schema: Schema, losses: Losses) -> Mask:
    """Which subjects (n,) are kept."""
    source, blocks = raw.source, _needed_of_subjects(raw)
    everyone = np.arange(len(source.ids))
    kept = np.ones(len(everyone), dtype=bool)
    if len(source.parts) > 1:
        in_data, in_second = (source.count_rows(part) > 0 for part in source.parts)
        if raw.outcome is None and not _predicts_without_visits(source, schema, raw.needs):
            kept &= in_data
        for has_rows, reason in ((in_data, "with no rows in data"), (in_second, "with no row in survival_data")):
            kept &= ~losses.add_incomplete(blocks, kept & ~has_rows, everyone, "subjects", f"{reason} and no")
    if raw.spells.part is not None:  # a row without its times has no place, so its other values only seem missing
        kept &= ~losses.add_incomplete([raw.spells.times], kept, everyone, "subjects")
    kept &= ~losses.add_incomplete(blocks, kept, everyone, "subjects")
    if raw.outcome is not None:
        kept &= ~_drop_empty_spells(raw.spells, raw.outcome, kept, schema, losses)
    return kept


def _needed_of_subjects(raw: RawTable) -> list[Block]:
    """Blocks (n,) with NaN where a subject lacks a value that it needs."""
    covariates, spells = raw.covariates, raw.spells
    on_all_spells = np.zeros((len(covariates.by_spell.names), len(raw.source.ids)))
    column, spell = np.nonzero(np.isnan(covariates.by_spell.values) & spells.in_use(raw.outcome is not None))
    on_all_spells[column, spells.subject[spell]] = np.nan
    demands = [Demand(demand.covariates, raw.subjects_with(demand.where)) for demand in raw.markers.demands]
    return [
        spells.times,
        *([] if raw.outcome is None else [raw.outcome.status]),
        covariates.required,
        Block(covariates.by_spell.names, on_all_spells),
        needed_gaps(covariates.optional, demands),
    ]


def _predicts_without_visits(source: Source, schema: Schema, needs: Needs) -> bool:
    """Whether ``survival_data`` alone is enough for a prediction. If not, that table is only looked up."""
    names = [*needs.by_subject, *schema.strata, *([] if schema.entry is None else [schema.entry])]
    return bool(needs.markers) and all(name in source.parts[1] for name in names)


def _drop_empty_spells(spells: Spells, outcome: Outcome, kept: Mask, schema: Schema, losses: Losses) -> Mask:
    """Report the spells of length 0, and what becomes of their events. Returns the subjects who have no other."""
    everyone = np.arange(len(kept))
    is_never_at_risk = kept & spells.is_never_at_risk
    if schema.entry is None:
        return losses.add(is_never_at_risk, everyone, "subjects", f"whose {shown(schema.event_time)} is 0")

    def fate(events: Mask, verb: str) -> str:
        return f" (events {verb}: {events.sum()})" if events.any() else ""

    reason = f"whose {shown(schema.event_time)} equals {shown(schema.entry)}"
    losses.add(is_never_at_risk, everyone, "subjects", reason + fate(is_never_at_risk & (outcome.cause > 0), "lost"))
    others = kept & ~is_never_at_risk
    reason += fate(others & outcome.event_is_moved, "kept, at the end of the row before")
    reason += fate(others & outcome.event_is_lost, "lost")
    losses.add(spells.is_empty & others[spells.subject], spells.subject, "start-stop rows", reason)
    return is_never_at_risk


def usable_visits(raw: RawTable, kept: Mask, schema: Schema, losses: Losses) -> Mask:
    """Which rows (N,) are used as visits."""
    subject, markers, by_visit = raw.source.visit_subject, raw.markers, raw.covariates.by_visit
    used = raw.is_visit & raw.in_view & kept[subject]
    if raw.outcome is None:
        # In a prediction, a row without a marker is how a subject with no measurement is given.
        used &= raw.subjects_with(markers.has_value)[subject]
    else:
        is_late = ~np.isnan(raw.time) & ~not_after(raw.time, raw.outcome.end[subject])
        reason = f"whose {shown(schema.time)} is after the event time {shown(schema.event_time)}"
        used &= ~losses.add(used & is_late, subject, "visits", reason, _LATE_VISITS)
    if raw.needs.has_several_markers:
        used &= ~losses.add_incomplete([raw.clock], used, subject, "visits")
        reason = "from the markers that need the missing values in"
        losses.add_incomplete([needed_gaps(by_visit, markers.demands)], used, subject, "visits", reason)
        used &= np.any([where & by_visit.is_complete(names) for names, where in markers.demands], axis=0)
    else:
        used &= ~losses.add_incomplete([raw.clock, markers.block, by_visit], used, subject, "visits")
    return used
