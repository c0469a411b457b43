"""Turn a file of format 1, as version 0.1.0 wrote it, into a document of format 2.

Format 1 listed the fields of that version's classes, and kept the parameters on the scale of standardised data.
This module knows those fields and that scale. It uses none of the package's records, so they can change without it.

The old parameter vector has the longitudinal and the shared coefficients, the hazard's (C, p), the associations
(C, F), the lower triangle of the covariance's factor by rows, and log sigma2.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from itertools import islice
from types import SimpleNamespace as Record
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._types import FloatArray, IndexArray
from .value_coding import read_labels

_PARTS = ("longitudinal", "shared", "random", "survival")
_FACTOR_KINDS = {"lookup": "column", "python": "expression", "literal": "number"}
_TIME_POWER = {"value": 0, "slope": -1, "area": 1}  # the unit of a form is the marker's times this power of time's
_DENSE_VALUES = 2_000_000  # of the parameter vectors that are converted at one time


class _Learner(NamedTuple):
    part: str
    name: str
    columns: list[str]


def converted(old: dict[str, Any], array: Callable[[str], NDArray[Any]]) -> dict[str, Any]:
    """The document for the JSON of an old file. ``array`` reads one of its arrays by name."""
    fit, table = _decoded(old["fit"], array), _decoded(old["table"], array)
    counts = fit.counts
    return {
        "model": _model(fit.encoding),
        "context": fit.encoding.context,
        "counts": {
            "subjects": counts.subjects,
            "visits": counts.visits,
            "values": [counts.visits],
            "events": list(counts.events),
            "intervals": counts.subjects,
            "dropped_subjects": counts.dropped_subjects,
            "dropped_visits": counts.dropped_visits,
        },
        "estimates": {
            "labels": _labels(fit.encoding),
            "values": _in_user_units(fit, fit.theta[None])[0].tolist(),
            "loglike": old["llf"],
            "inference": _inference(fit) if fit.maximum else None,
            "boosting": _boosting(fit) if fit.boosted else None,
            "after_selection": fit.after_selection,
        },
        # That version had no checks. Any baseline but the default was the user's own choice.
        "checks": {"notes": [], "confirmed": [] if fit.encoding.baseline.kind == "constant" else ["baseline"]},
        "probes": [],
        "rows": None if table is None else _rows(table),
    }


def _decoded(node: Any, array: Callable[[str], NDArray[Any]]) -> Any:
    """Anything but a scalar or a list is ``{"type": ..., "value": ...}``. A capital marks the name of a class."""
    if isinstance(node, list):
        return [_decoded(item, array) for item in node]
    if not isinstance(node, dict):
        return node
    match node["type"], node["value"]:
        case "tuple", items:
            return tuple(_decoded(items, array))
        case "dict", pairs:
            return dict(_decoded(pairs, array))
        case "array", name:
            return array(name)
        case "context", items:
            kinds = {name: item["type"] if isinstance(item, dict) else "" for name, item in items.items()}
            stored = [name for name in items if kinds[name] not in ("module", "external")]
            return {
                "constants": {name: _decoded(items[name], array) for name in stored},
                "modules": {name: items[name]["value"] for name in items if kinds[name] == "module"},
                "needed": [name for name in items if kinds[name] == "external"],
            }
        case kind, fields if kind[0].isupper():
            return Record(**{name: _decoded(item, array) for name, item in fields.items()})
        case _:
            return read_labels(node)


def _model(encoding: Record) -> dict[str, Any]:
    terms, formulas = [_term(encoding.marker)], []
    for part in _PARTS:
        formula = getattr(encoding, part)
        formulas.append(list(range(len(terms), len(terms) + len(formula))))
        terms += map(_term, formula)
    marker = {
        "name": _name(encoding.marker),
        "family": "gaussian",
        "response": 0,
        "offset": None,
        **{part: _PARTS.index(part) for part in ("longitudinal", "shared", "random")},
        "associations": [{"form": form, "lag": 0.0, "modifier": None} for form in encoding.forms],
    }
    return {
        "variables": _variables(encoding.schema),
        "terms": terms,
        "formulas": formulas,
        "markers": [marker],
        "labelled_by_marker": False,
        "re_structure": None,
        "correlated": True,
        "candidates": list(encoding.candidates),
        "hazard": _hazard(encoding),
    }


def _variables(schema: Record) -> dict[str, Any]:
    return {
        "id": schema.id,
        "time": schema.time,
        "entry": None,
        "event_time": schema.event_time,
        "events": list(schema.events),
        "causes": list(schema.causes),
        "strata": [],
        "missing": schema.missing,
        "levels": schema.levels,
        "booleans": list(schema.booleans),
        "constant_within_subjects": list(schema.steady),
    }


def _hazard(encoding: Record) -> dict[str, Any]:
    baseline, rule = encoding.baseline, encoding.rule
    return {
        "survival": _PARTS.index("survival"),
        "baseline": {
            "kind": baseline.kind,
            "knots": baseline.knots.tolist(),
            "origin": 0.0,
            "horizon": baseline.horizon,
        },
        "strata": [],
        "entry_correction": False,
        "quadrature": {
            "breaks": rule.breaks.tolist(),
            "nodes": rule.size,
            "graded": rule.graded,
            "horizon": rule.horizon,
        },
    }


def _name(term: Record) -> str:
    return ":".join(text for text, _ in term.factors) or "Intercept"


def _term(term: Record) -> dict[str, Any]:
    products = [
        {"scale": scale, "factors": [{"text": text, "contrast": contrast} for text, contrast in factors]}
        for scale, factors in term.coding or ()
    ]
    return {
        "factors": [{"text": text, "kind": _FACTOR_KINDS[method]} for text, method in term.factors],
        "variables": list(term.variables),
        "linear_part": term.linear or None,
        "columns": list(term.columns),
        "products": None if term.coding is None else products,
        "levels": term.levels,
        "transforms": {call: _transform(call, state) for call, state in term.state.items()},
    }


def _transform(call: str, state: dict[str, Any]) -> dict[str, Any]:
    """Only poly() kept what it learned under other names than format 2 does, and by degree."""
    if not (call.startswith("poly(") and state.keys() == {"alpha", "norms2"}):
        return state
    centres, norms = ([value for _, value in sorted(state[key].items())] for key in ("alpha", "norms2"))
    return {"centres": centres, "squared_norms": norms}


def _learners(encoding: Record) -> list[_Learner]:
    """The base-learners, in the order of the parameter vector."""

    def of_terms(part: str, terms: tuple[Record, ...]) -> list[_Learner]:
        return [_Learner(part, _name(term), list(term.columns)) for term in terms]

    kind, n_knots = encoding.baseline.kind, len(encoding.baseline.knots)
    unpenalised = {
        "constant": ["log_rate"],
        "weibull": ["log_rate", "log_shape"],
        "piecewise": [f"log_rate[{j + 1}]" for j in range(n_knots + 1)],
        "spline": ["log_rate", "trend"],
    }[kind]
    suffixes = [f"[{cause}]" for cause in encoding.schema.causes] or [""]
    learners = of_terms("longitudinal", encoding.longitudinal) + of_terms("shared", encoding.shared)
    for suffix in suffixes:
        learners.append(_Learner(f"log_baseline{suffix}", kind, unpenalised))
        if kind == "spline":
            smooth = [f"spline[{j + 1}]" for j in range(n_knots + 2)]
            learners.append(_Learner(f"log_baseline{suffix}", "penalised", smooth))
        learners += of_terms(f"survival{suffix}", encoding.survival)
    return learners + [_Learner(f"association{suffix}", form, [form]) for suffix in suffixes for form in encoding.forms]


def _labels(encoding: Record) -> list[list[str]]:
    """The labels of the converted parameters, which have the whole square factor in place of its triangle."""
    effects = [column for term in encoding.random for column in term.columns]
    coefficients = [[learner.part, column] for learner in _learners(encoding) for column in learner.columns]
    factor = [["cov_re_root", f"{effect}, {j + 1}"] for effect in effects for j in range(len(effects))]
    return [*coefficients, *factor, ["dispersion", "log_sigma2"]]


def _new_positions(fit: Record) -> IndexArray:
    """Where each of the old parameters stands among the converted ones."""
    q = fit.layout.n_random
    rows, columns = np.tril_indices(q)
    n_mean = len(fit.theta) - len(rows) - 1
    return np.concatenate([np.arange(n_mean), n_mean + q * rows + columns, [n_mean + q * q]])


def _in_user_units(fit: Record, thetas: FloatArray) -> FloatArray:
    """Undo standardised = (value - centre) / scale for m parameter vectors, (m, old size) to (m, new size)."""
    layout, scaling, m = fit.layout, fit.scaling, len(thetas)
    causes, q, unit = layout.n_causes, layout.n_random, scaling.marker_scale
    sizes = [layout.n_longitudinal, layout.n_shared, causes * layout.n_hazard, causes * layout.n_forms]
    longitudinal, shared, hazard, alpha, variances = np.split(thetas, np.cumsum(sizes), axis=1)

    longitudinal = longitudinal * (unit / scaling.scales[0])
    shared = shared * (unit / scaling.scales[1])
    hazard = hazard.reshape(m, causes, -1) / scaling.scales[2]
    form_units = unit * scaling.time_scale ** np.array([_TIME_POWER[form] for form in scaling.forms], dtype=float)
    alpha = alpha.reshape(m, causes, -1) / form_units

    # The centres of the columns go into the intercepts. That of the shared predictor reaches the hazard by its value.
    shared_centre = shared @ scaling.centres[1]
    longitudinal[:, 0] += scaling.marker_centre - longitudinal @ scaling.centres[0] - shared_centre
    hazard[:, :, 0] -= hazard @ scaling.centres[2]
    if "value" in scaling.forms:
        hazard[:, :, 0] -= alpha[:, :, scaling.forms.index("value")] * shared_centre[:, None]

    factor = np.zeros((m, q, q))
    factor[:, np.tri(q, dtype=bool)] = variances[:, :-1]
    factor = unit * scaling.whitening @ factor
    log_sigma2 = variances[:, -1] + 2 * np.log(unit)
    return np.hstack([part.reshape(m, -1) for part in (longitudinal, shared, hazard, alpha, factor, log_sigma2)])


def _inference(fit: Record) -> dict[str, Any]:
    maximum = fit.maximum
    values, vectors = np.linalg.eigh(maximum.cov)
    directions = np.zeros((len(maximum.free), len(fit.theta)))
    directions[:, maximum.free] = (vectors * np.sqrt(np.maximum(values, 0.0))) @ vectors.T
    # The change of units is quadratic, so a central difference of any width is its exact derivative.
    root = (_in_user_units(fit, fit.theta + directions) - _in_user_units(fit, fit.theta - directions)) / 2
    return {
        "estimated": _new_positions(fit)[maximum.free],
        "degrees_of_freedom": maximum.degrees,
        "covariance_root": root,
        "converged": maximum.converged,
        "sampling_error": 0.0,
        "checksums": [],
    }


def _boosting(fit: Record) -> dict[str, Any]:
    boosted, settings = fit.boosted, fit.boosted.settings
    is_unshrunk = np.repeat(settings.unshrunk, [len(learner.columns) for learner in _learners(fit.encoding)])
    return {
        "method": settings.method,
        "step": list(settings.step),
        "start": settings.start,
        "unshrunk": np.flatnonzero(is_unshrunk),
        "mstop": list(boosted.mstop),
        "chosen_by": boosted.chosen_by,
        "path": _path(fit),
    }


def _iterations(path: Record) -> Iterator[tuple[FloatArray, FloatArray]]:
    """The parameters after each iteration, and the gains that stand on them.

    The positions ``always`` have a row of values for each iteration. The others have a log of their new values.
    """
    theta, last_row = np.zeros(path.size), len(path.always_values) - 1
    edges = np.searchsorted(path.iteration, np.arange(max(last_row, path.iteration.max(initial=0)) + 2))
    for iteration in range(len(edges) - 1):
        entries = slice(edges[iteration], edges[iteration + 1])
        theta[path.position[entries]] = path.value[entries]
        theta[path.always] = path.always_values[min(iteration, last_row)]
        yield theta.copy(), np.bincount(path.position[entries], path.gain[entries], path.size).astype(float)


def _path(fit: Record) -> dict[str, Any]:
    """One log of every change in the user's units."""
    path, places = fit.boosted.path, _new_positions(fit)
    iterations, logs = _iterations(path), []
    done, previous = 0, np.zeros((1, places[-1] + 1))
    while block := list(islice(iterations, _DENSE_VALUES // path.size + 1)):
        thetas = _in_user_units(fit, np.array([theta for theta, _ in block]))
        gains = np.zeros_like(thetas)
        gains[:, places] = [gain for _, gain in block]
        cells = np.nonzero((thetas != np.vstack([previous, thetas[:-1]])) | (gains != 0))
        logs.append((done + cells[0], cells[1], thetas[cells], gains[cells]))
        done, previous = done + len(block), thetas[-1:]
    columns = map(np.concatenate, zip(*logs, strict=True))
    return dict(zip(("iteration", "parameter", "value", "gain"), columns, strict=True))


def _rows(table: Record) -> dict[str, Any]:
    def columns(block: Record) -> dict[str, Any]:
        return {"names": list(block.names), "values": block.values}

    n = len(table.ids)
    return {
        "subjects": {
            "id": table.ids,
            "event_time": table.end,
            "cause": table.cause,
            "covariates": columns(table.by_subject),
        },
        "visits": {
            "subject": table.subject,
            "time": table.time,
            "position": table.row,
            "index": table.labels,
            "markers": columns(table.marker),
            "covariates": columns(table.by_visit),
        },
        "intervals": {
            "subject": np.arange(n),
            "start": np.zeros(n),
            "stop": table.end,
            "covariates": {"names": [], "values": np.empty((0, n))},
        },
    }
