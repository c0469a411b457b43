"""Notice when a saved formula no longer computes what it did.

A file holds formulas, not the functions that they call. So saving probes each computed term on made-up inputs,
and loading evaluates it again. This catches another function under the same name, a changed constant inside
one, and a library that reads a transform's state differently.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._messages import listing
from .._types import FloatArray
from ..design.encoding import Encoding
from ..design.probes import Probe, probe_of, reproduces
from ..formulas.term import Term, names_used
from ..formulas.wording import quote
from ..tables.table import Block, Schema, Table

# Small codes, and values of many magnitudes.
_LADDER = (0.0, 1.0, 2.0, 3.0, 4.0, -1.7, 0.013, 0.37, 7.3, 23.9, 61.7, 231.1, 1873.3)
# In standard deviations from a variable's mean; irrational, so as to meet no real value.
_SPREAD = np.linspace(-2.4, 2.4, 17) + np.pi / 100


def describe_probes(encoding: Encoding, table: Table | None) -> list[dict[str, Any]]:
    encoding.check_unchanged(encoding.evaluated_terms)
    numbers = {id(term): number for number, term in enumerate(encoding.evaluated_terms)}
    return [
        {"term": numbers[id(probe.term)], "inputs": probe.inputs.values.tolist(), "columns": probe.columns.tolist()}
        for probe in _made_up_probes(encoding, table)
    ]


def _made_up_probes(encoding: Encoding, table: Table | None) -> tuple[Probe, ...]:
    """A probe of each computed term. ``table`` lends only each variable's rounded mean and standard deviation.

    A model that was loaded passes on the probes of its file.
    """
    schema, context = encoding.schema, encoding.context
    loaded = {id(probe.term): probe for probe in encoding.probes if not probe.is_of_data}
    probes = (
        loaded.get(id(term)) or probe_of(term, _made_up_inputs(term, schema, table), schema, context)
        for term in encoding.evaluated_terms
        if term.code
    )
    return tuple(filter(None, probes))


def with_all_probes(encoding: Encoding, table: Table | None) -> Encoding:
    """A loaded model with the probes that its file lacks: those on its data, and for format 1 the made-up ones."""
    encoding = replace(encoding, probes=_made_up_probes(encoding, table))
    return encoding if table is None else encoding.with_probes_on(table)


def read_probes(section: Sequence[Mapping[str, Any]], terms: Sequence[Term]) -> tuple[Probe, ...]:
    probes = []
    for stored in section:
        term = terms[stored["term"]]
        inputs = np.array(stored["inputs"], dtype=float).reshape(len(term.variables), -1)
        probes.append(Probe(term, Block(term.variables, inputs), np.array(stored["columns"], dtype=float)))
    return tuple(probes)


def check_probes(encoding: Encoding, versions: Mapping[str, str | None]) -> None:
    """Raise a ValueError if a term gives other columns than when it was saved, under these ``versions``."""
    for probe in encoding.probes:
        if reproduces(probe, encoding.schema, encoding.context):
            continue
        functions = sorted(name for name in names_used([probe.term]) if callable(encoding.context.get(name)))
        remedy = f"Check that context= gives {listing(functions)} as in the fit. Otherwise use" if functions else "Use"
        libraries = ", ".join(f"{name} {version}" for name, version in versions.items() if version)
        raise ValueError(
            f"The term {quote(probe.term.name)} no longer gives the values that it gave when the model was saved, so "
            f"predictions would be wrong. {remedy} the versions of the libraries that saved it ({libraries}), or fit "
            "again."
        )


def _made_up_inputs(term: Term, schema: Schema, table: Table | None) -> Block:
    """The made-up values of the term's variables, combined in a fixed random order."""
    choices = [_made_up_values(name, term, schema, table) for name in term.variables]
    count, rng = max(map(len, choices)), np.random.default_rng(0)
    return Block(term.variables, np.array([rng.permutation(np.resize(values, count)) for values in choices]))


def _made_up_values(name: str, term: Term, schema: Schema, table: Table | None) -> FloatArray:
    if name in schema.levels:
        return np.arange(len(schema.levels[name]), dtype=float)
    if name in schema.booleans:
        return np.array([0.0, 1.0])
    levels = [level for of_factor in term.levels.values() for level in of_factor if isinstance(level, (int, float))]
    observed = _observed(name, schema.time, table)
    observed = observed[np.isfinite(observed)]
    if not len(observed):
        return np.array([*_LADDER, *levels], dtype=float)
    deviation = float(f"{observed.std():.2g}") or 1.0
    around = deviation * (np.round(observed.mean() / deviation, 1) + _SPREAD)
    if (observed % 1 == 0).all():  # a function of codes or counts may be defined for whole numbers only
        around = np.unique(np.round(around))
    return np.array([*_LADDER, *levels, *around], dtype=float)


def _observed(name: str, time: str, table: Table | None) -> FloatArray:
    if table is None:
        return np.empty(0)
    return table.time if name == time else table.known_values(name)
