"""The ``rows`` of a document: the training data, as the fit saw them."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from ..tables.table import Block, EventRows, Intervals, Table, Unseen


def describe_rows(table: Table) -> dict[str, Any]:
    intervals = table.intervals
    return {
        "subjects": {
            "id": table.ids,
            "event_time": table.end,
            "cause": table.cause,
            "weight": table.sampling_weight,
            "cluster": table.cluster,
            "first_state": table.first_state,
            "covariates": _describe_columns(table.by_subject),
        },
        "visits": {
            "subject": table.subject,
            "time": table.time,
            "position": table.row,
            "index": table.labels,
            "markers": _describe_columns(table.marker),
            "covariates": _describe_columns(table.by_visit),
        },
        "intervals": {
            "subject": intervals.subject,
            "start": intervals.start,
            "stop": intervals.stop,
            "covariates": _describe_columns(intervals.columns),
        },
        "passed_events": table.passed._asdict() if len(table.passed.time) else None,
        "unseen_times": None if table.unseen is None else table.unseen._asdict(),
    }


def read_rows(section: Mapping[str, Any], counts: Mapping[str, Any]) -> Table:
    subjects, visits, intervals = (_checked(section[name], name) for name in ("subjects", "visits", "intervals"))
    return Table(
        ids=subjects["id"],
        end=subjects["event_time"],
        cause=subjects["cause"],
        by_subject=_read_columns(subjects["covariates"]),
        subject=visits["subject"],
        time=visits["time"],
        marker=_read_columns(visits["markers"]),
        by_visit=_read_columns(visits["covariates"]),
        row=visits["position"],
        labels=visits["index"],
        latest=Block.empty(len(subjects["id"])),
        intervals=Intervals(
            intervals["subject"], intervals["start"], intervals["stop"], _read_columns(intervals["covariates"])
        ),
        dropped=(counts["dropped_subjects"], counts["dropped_visits"]),
        sampling_weight=subjects["weight"],
        cluster=subjects["cluster"],
        passed=EventRows(**_checked(section["passed_events"] or {}, "passed events")),
        first_state=subjects["first_state"],
        unseen=section["unseen_times"] and Unseen(**_checked(section["unseen_times"], "unseen times")),
    )


def _describe_columns(block: Block) -> dict[str, Any]:
    return {"names": list(block.names), "values": block.values}


def _read_columns(columns: Mapping[str, Any]) -> Block:
    if len(columns["names"]) != len(columns["values"]):
        raise ValueError("its columns do not match their names")
    return Block(tuple(columns["names"]), columns["values"])


def _checked(rows: Mapping[str, Any], name: str) -> Mapping[str, Any]:
    entries = [entry for entry in rows.values() if entry is not None]
    lengths = {entry["values"].shape[1] if isinstance(entry, dict) else len(entry) for entry in entries}
    if len(lengths) > 1:
        raise ValueError(f"the columns of its {name} differ in length")
    return rows
