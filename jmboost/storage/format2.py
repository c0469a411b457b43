"""Convert a document of format 2, which release 0.2.0 wrote, to the present format."""

from __future__ import annotations

from typing import Any


def converted(document: dict[str, Any]) -> dict[str, Any]:
    """The same document, changed in place. It has no weights, clusters, imputation, histories, trials or limits."""
    document["model"]["variables"] |= {"weights": None, "cluster": None}
    document["model"]["variables"]["ranges"] = []
    document["model"]["variables"] |= {"recurrent": [], "transitions": [], "state_times": []}
    document["model"]["variables"] |= {"state": None, "next_state": None, "left_time": None, "unseen_state": None}
    document["estimates"]["recalibration"] = None
    document["model"]["imputation"] = None
    document["counts"] |= {"clusters": None, "filled": [], "censoring": [], "limits": []}
    if document["estimates"]["inference"] is not None:
        document["estimates"]["inference"]["cov_type"] = "nonrobust"
    if document["rows"] is not None:
        document["rows"]["subjects"] |= {"weight": None, "cluster": None, "first_state": None}
        document["rows"] |= {"passed_events": None, "unseen_times": None}
    document["model"]["hazard"]["frailty"] = None
    for marker in document["model"]["markers"]:
        marker |= {"family_settings": {}, "trials": None, "below": None, "above": None}
    _repeat_for_each_event(document["model"])
    return document


def _repeat_for_each_event(model: dict[str, Any]) -> None:
    """All events had the same survival formula, baseline and associations."""
    count, hazard = len(model["variables"]["events"]), model["hazard"]
    hazard |= {"survival": [hazard["survival"]] * count, "baseline": [hazard["baseline"] | {"study": None}] * count}
    for marker in model["markers"]:
        marker["associations"] = [marker["associations"]] * count
