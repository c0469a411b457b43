"""The ``model`` of a document: its variables, terms, markers and hazard; and the caller's objects, its ``context``.

Each term is described once, and so is each formula, as a list of the numbers of its terms. Markers refer to
formulas by number. So 2,000 markers with the same formulas take little room, and share their terms once loaded.
"""

from __future__ import annotations

import importlib
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from types import ModuleType
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from ..design.encoding import Encoding
from ..design.markers import AssociationTerm, MarkerModel
from ..design.specification import Context
from ..formulas.term import Term, describe_term, term_from_description
from ..likelihood.hazard.baseline import BASELINES, Baseline, BaselineByCause
from ..likelihood.hazard.forms import FORMS, Form
from ..likelihood.hazard.time_rule import TimeRule
from ..likelihood.markers import FAMILIES
from ..likelihood.markers.families import Family
from ..tables.source import Recording
from ..tables.table import Range, Schema
from .imputation_section import describe_imputation, read_imputation
from .value_coding import can_store

_LIBRARIES = ("numpy", "pandas", "scipy", "math")  # whoever has jmboost has these
_Name = TypeVar("_Name", bound=str)


class _Numbering:
    """The numbers of a model's terms, and of the formulas met so far."""

    def __init__(self, terms: Sequence[Term]) -> None:
        self._terms = {id(term): number for number, term in enumerate(terms)}
        self.formulas: dict[tuple[int, ...], int] = {}

    def term(self, term: Term | None) -> int | None:
        return None if term is None else self._terms[id(term)]

    def formula(self, terms: Sequence[Term]) -> int:
        return self.formulas.setdefault(tuple(self._terms[id(term)] for term in terms), len(self.formulas))


def describe_model(encoding: Encoding) -> dict[str, Any]:
    terms = encoding.evaluated_terms  # a term's number in the document is its place in this list
    numbering = _Numbering(terms)
    markers = [_describe_marker(marker, numbering) for marker in encoding.markers]
    hazard = _describe_hazard(encoding, numbering)
    return {
        "variables": _describe_variables(encoding.schema),
        "terms": [describe_term(term) for term in terms],
        "formulas": [list(formula) for formula in numbering.formulas],
        "markers": markers,
        "labelled_by_marker": encoding.by_marker,
        "re_structure": encoding.re_structure,
        "correlated": encoding.correlated,
        "candidates": list(encoding.candidates),
        "hazard": hazard,
        "imputation": encoding.imputation and describe_imputation(encoding.imputation, numbering.term),
    }


def read_model(section: Mapping[str, Any], context: Mapping[str, Any]) -> tuple[Encoding, list[Term]]:
    """The model, and its terms by their numbers."""
    terms = [term_from_description(description) for description in section["terms"]]
    formulas = [tuple(terms[number] for number in formula) for formula in section["formulas"]]
    hazard, quadrature = section["hazard"], section["hazard"]["quadrature"]
    breaks = np.array(quadrature["breaks"], dtype=float)
    encoding = Encoding(
        schema=_read_variables(section["variables"]),
        markers=tuple(_read_marker(marker, terms, formulas) for marker in section["markers"]),
        by_marker=section["labelled_by_marker"],
        survival_by_cause=tuple(formulas[number] for number in hazard["survival"]),
        candidates=tuple(section["candidates"]),
        baseline=BaselineByCause(map(_read_baseline, hazard["baseline"])),
        strata=tuple(map(tuple, hazard["strata"])),
        rule=TimeRule(breaks, quadrature["nodes"], quadrature["graded"], quadrature["horizon"]),
        context=Context(context),
        re_structure=section["re_structure"],
        frailty=hazard["frailty"],
        entry_correction=hazard["entry_correction"],
        imputation=section["imputation"] and read_imputation(section["imputation"], terms),
    )
    if encoding.correlated != section["correlated"]:  # the default was another when the file was written
        encoding = replace(encoding, re_structure="full" if section["correlated"] else "independent")
    return encoding, terms


def _describe_variables(schema: Schema) -> dict[str, Any]:
    return {
        "id": schema.id,
        "time": schema.time,
        "entry": schema.entry,
        "event_time": schema.event_time,
        "events": list(schema.events),
        "causes": list(schema.causes),
        "recurrent": list(schema.recurrent),
        "transitions": [list(states) for states in schema.transitions],
        "state": schema.state,
        "next_state": schema.next_state,
        "state_times": [list(pair) for pair in schema.state_times.items()],
        "left_time": schema.left_time,
        "unseen_state": schema.unseen_state,
        "strata": list(schema.strata),
        "weights": schema.weights,
        "cluster": schema.cluster,
        "missing": schema.missing,
        "levels": dict(schema.levels),
        "booleans": list(schema.booleans),
        "constant_within_subjects": list(schema.invariant),
        "ranges": [[name, *bounds] for name, bounds in schema.ranges.items()],
    }


def _read_variables(variables: Mapping[str, Any]) -> Schema:
    return Schema(
        id=variables["id"],
        time=variables["time"],
        entry=variables["entry"],
        event_time=variables["event_time"],
        events=tuple(variables["events"]),
        causes=tuple(variables["causes"]),
        recurrent=tuple(variables["recurrent"]),
        transitions=tuple((origin, target) for origin, target in variables["transitions"]),
        state=variables["state"],
        next_state=variables["next_state"],
        state_times=dict(variables["state_times"]),
        left_time=variables["left_time"],
        unseen_state=variables["unseen_state"],
        strata=tuple(variables["strata"]),
        weights=variables["weights"],
        cluster=variables["cluster"],
        missing=variables["missing"],
        levels=variables["levels"],
        booleans=tuple(variables["booleans"]),
        invariant=tuple(variables["constant_within_subjects"]),
        ranges={name: Range(*map(float, bounds)) for name, *bounds in variables["ranges"]},
    )


def _describe_marker(marker: MarkerModel, numbering: _Numbering) -> dict[str, Any]:
    return {
        "name": marker.name,
        "family": marker.family.name,
        "family_settings": {name: list(values) for name, values in asdict(marker.family).items()},
        **marker.recording._asdict(),
        "response": numbering.term(marker.response),
        "offset": numbering.term(marker.offset),
        "longitudinal": numbering.formula(marker.longitudinal),
        "shared": numbering.formula(marker.shared),
        "random": numbering.formula(marker.random),
        "associations": [
            [
                {
                    "form": term.form.kind,
                    "lag": term.form.lag,
                    "since_entry": term.form.since_entry,
                    "effect": term.form.effect,
                    "modifier": numbering.term(term.modifier),
                }
                for term in terms
            ]
            for terms in marker.associations_by_cause
        ],
    }


def _read_marker(marker: Mapping[str, Any], terms: list[Term], formulas: list[tuple[Term, ...]]) -> MarkerModel:
    def optional(number: int | None) -> Term | None:
        return None if number is None else terms[number]

    def association(term: Mapping[str, Any]) -> AssociationTerm:
        form = Form(_known(term["form"], FORMS), term["lag"], term.get("since_entry", False), term.get("effect", ""))
        return AssociationTerm(form, optional(term["modifier"]))

    return MarkerModel(
        name=marker["name"],
        family=_read_family(marker["family"], marker["family_settings"]),
        response=terms[marker["response"]],
        offset=optional(marker["offset"]),
        longitudinal=formulas[marker["longitudinal"]],
        shared=formulas[marker["shared"]],
        random=formulas[marker["random"]],
        associations_by_cause=tuple(tuple(map(association, of_cause)) for of_cause in marker["associations"]),
        recording=Recording(marker["trials"], marker["below"], marker["above"]),
    )


def _read_family(name: str, settings: Mapping[str, Any]) -> Family:
    """The settings are what a family learned from the table, such as its levels."""
    return replace(FAMILIES[name], **{key: tuple(values) for key, values in settings.items()})


def _describe_hazard(encoding: Encoding, numbering: _Numbering) -> dict[str, Any]:
    rule = encoding.rule
    return {
        "survival": [numbering.formula(terms) for terms in encoding.survival_by_cause],
        "baseline": [_describe_baseline(baseline) for baseline in encoding.baseline],
        "strata": [list(levels) for levels in encoding.strata],
        "frailty": encoding.frailty,
        "entry_correction": encoding.entry_correction,
        "quadrature": {
            "breaks": rule.breaks.tolist(),
            "nodes": rule.size,
            "graded": rule.graded,
            "horizon": rule.horizon,
        },
    }


def _describe_baseline(baseline: Baseline) -> dict[str, Any]:
    knots = baseline.knots.tolist()
    span = {"origin": baseline.origin, "horizon": baseline.horizon, "study": baseline.study and list(baseline.study)}
    return {"kind": baseline.kind, "knots": knots, **span}


def _read_baseline(baseline: Mapping[str, Any]) -> Baseline:
    knots = np.array(baseline["knots"], dtype=float)
    study = baseline["study"] and tuple(baseline["study"])
    return Baseline(_known(baseline["kind"], BASELINES), knots, baseline["horizon"], baseline["origin"], study)


def _known(name: _Name, names: Sequence[_Name]) -> _Name:
    if name not in names:
        raise KeyError(name)
    return name


def describe_context(objects: Mapping[str, Any]) -> dict[str, Any]:
    """Plain values and the names of libraries are stored. Anything else must be given to ``load()`` again."""
    section: dict[str, Any] = {"constants": {}, "modules": {}, "needed": []}
    for name, value in objects.items():
        if isinstance(value, ModuleType) and value.__name__.partition(".")[0] in _LIBRARIES:
            section["modules"][name] = value.__name__
        elif can_store(value) and not isinstance(value, pd.Index):
            section["constants"][name] = value
        else:
            section["needed"].append(name)
    return section


def read_context(section: Mapping[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
    modules = {name: importlib.import_module(module) for name, module in section["modules"].items()}
    return {**section["constants"], **modules, **{name: given[name] for name in section["needed"]}}
