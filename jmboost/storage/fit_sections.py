"""The ``counts``, ``params``, ``estimates`` and ``checks`` of a document: what the fit found."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..boosting.path import Path
from ..design.catalogue import Catalogue
from ..design.encoding import Encoding
from ..fitting.record import Boosted, Counts, Fit, Inference, Recalibration, Settings
from ..likelihood.learners import Learners
from .parameter_labels import NOT_LISTED, Listing


def describe_fit(fit: Fit, llf: float | None) -> dict[str, Any]:
    listing, catalogue = Listing.of(fit.encoding), fit.encoding.catalogue
    reported = zip(fit.reported.tolist(), fit.params.tolist(), strict=True)
    return {
        "counts": _describe_counts(fit.counts),
        "params": [[*catalogue.label(position), value] for position, value in reported],  # for other readers
        "estimates": {
            "labels": [list(label) for label in listing.labels],
            "values": fit.theta[listing.positions].tolist(),
            "loglike": fit.maximum.loglike if fit.maximum else llf,
            "inference": _describe_inference(fit.maximum, listing) if fit.maximum else None,
            "boosting": _describe_boosting(fit.boosted, listing, catalogue.learners) if fit.boosted else None,
            "recalibration": _describe_recalibration(fit.recalibration, listing) if fit.recalibration else None,
            "after_selection": fit.after_selection,
        },
        "checks": {"notes": list(fit.notes), "confirmed": list(fit.confirmed)},
    }


def read_fit(document: Mapping[str, Any], encoding: Encoding) -> Fit:
    estimates = document["estimates"]
    listing = Listing.of(encoding).in_order(estimates["labels"])
    theta = listing.as_theta(np.array(estimates["values"], dtype=float))
    inference, boosting, recalibration = (estimates[key] for key in ("inference", "boosting", "recalibration"))
    if np.isnan(theta).any() or sum(section is not None for section in (inference, boosting, recalibration)) != 1:
        raise ValueError("its estimates are incomplete")
    return Fit(
        encoding=encoding,
        counts=_read_counts(document["counts"]),
        theta=theta,
        boosted=None if boosting is None else _read_boosting(boosting, listing, encoding.catalogue),
        maximum=None if inference is None else _read_inference(inference, listing, estimates["loglike"]),
        recalibration=None if recalibration is None else _read_recalibration(recalibration, listing, encoding),
        after_selection=estimates["after_selection"],
        notes=tuple(document["checks"]["notes"]),
        confirmed=tuple(document["checks"]["confirmed"]),
    )


def _describe_counts(counts: Counts) -> dict[str, Any]:
    return {
        "subjects": counts.subjects,
        "visits": counts.visits,
        "values": list(counts.values),
        "events": list(counts.events),
        "intervals": counts.intervals,
        "clusters": counts.clusters,
        "dropped_subjects": counts.dropped_subjects,
        "dropped_visits": counts.dropped_visits,
        "filled": [[name, count] for name, count in counts.filled.items()],
        "censoring": [[kind, count] for kind, count in counts.censoring.items()],
        "limits": [list(sides) for sides in counts.limits],
    }


def _read_counts(counts: Mapping[str, Any]) -> Counts:
    return Counts(
        subjects=counts["subjects"],
        visits=counts["visits"],
        values=tuple(counts["values"]),
        events=tuple(counts["events"]),
        intervals=counts["intervals"],
        clusters=counts["clusters"],
        dropped_subjects=counts["dropped_subjects"],
        dropped_visits=counts["dropped_visits"],
        filled=dict(counts["filled"]),
        censoring=dict(counts["censoring"]),
        limits=tuple((below, above) for below, above in counts["limits"]),
    )


def _describe_inference(inference: Inference, listing: Listing) -> dict[str, Any]:
    return {
        "estimated": listing.numbers(inference.free),
        "degrees_of_freedom": inference.degrees,
        "covariance_root": inference.cov_root[:, listing.positions],
        "converged": inference.converged,
        "sampling_error": inference.integration_error,
        "checksums": list(inference.checksums),
        "cov_type": inference.cov_type,
    }


def _read_inference(section: Mapping[str, Any], listing: Listing, loglike: float) -> Inference:
    if not len(section["estimated"]) == len(section["degrees_of_freedom"]) == len(section["covariance_root"]):
        raise ValueError("its covariance does not match its estimates")
    return Inference(
        loglike=float(loglike),
        integration_error=section["sampling_error"],
        converged=section["converged"],
        free=listing.positions[section["estimated"]],
        cov_root=listing.as_theta(section["covariance_root"]),
        degrees=section["degrees_of_freedom"],
        checksums=tuple(section["checksums"]),
        cov_type=section["cov_type"],
    )


def _describe_recalibration(recalibration: Recalibration, listing: Listing) -> dict[str, Any]:
    return {
        "method": recalibration.method,
        "reported": listing.numbers(recalibration.reported),
        "in_model": listing.numbers(recalibration.in_model),
        "subjects": recalibration.subjects,
        "events": recalibration.events.tolist(),
        "log_factors": recalibration.log_factors.tolist(),
    }


def _read_recalibration(section: Mapping[str, Any], listing: Listing, encoding: Encoding) -> Recalibration:
    shape = len(encoding.schema.events), len(encoding.baselines.labels)
    return Recalibration(
        method=section["method"],
        reported=listing.positions[section["reported"]],
        in_model=listing.positions[section["in_model"]],
        subjects=section["subjects"],
        events=np.array(section["events"], dtype=np.intp).reshape(shape),
        log_factors=np.array(section["log_factors"], dtype=float).reshape(shape),
    )


def _describe_boosting(boosted: Boosted, listing: Listing, learners: Learners) -> dict[str, Any]:
    settings, path = boosted.settings, boosted.path
    parameter = listing.numbers(path.position)
    is_listed = parameter != NOT_LISTED
    return {
        "method": settings.method,
        "step": list(settings.step),
        "start": settings.start,
        "unshrunk": listing.numbers(learners.positions(settings.unshrunk)),
        "mstop": list(boosted.mstop),
        "chosen_by": boosted.chosen_by,
        "path": {
            "iteration": path.iteration[is_listed],
            "parameter": parameter[is_listed],
            "value": path.value[is_listed],
            "gain": path.gain[is_listed],
        },
    }


def _read_boosting(section: Mapping[str, Any], listing: Listing, catalogue: Catalogue) -> Boosted:
    log = section["path"]
    if len({len(column) for column in log.values()}) > 1:
        raise ValueError("the columns of its path differ in length")
    path = Path(listing.size, log["iteration"], listing.positions[log["parameter"]], log["value"], log["gain"])
    unshrunk = catalogue.learners_at(listing.positions[section["unshrunk"]])
    settings = Settings(section["method"], tuple(section["step"]), section["start"], unshrunk)
    return Boosted(settings, path, tuple(section["mstop"]), section["chosen_by"])
