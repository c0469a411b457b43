"""Write and read a model file: a zip archive of one JSON document and its NumPy arrays."""

from __future__ import annotations

import io
import json
import os
import platform
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._messages import listing
from .._version import __version__
from ..fitting.record import Fit
from ..formulas.term import names_used
from ..tables.table import Table
from . import format1, format2
from .atomic_writing import replacing
from .encoding_check import check_probes, describe_probes, read_probes, with_all_probes
from .fit_sections import describe_fit, read_fit
from .model_section import describe_context, describe_model, read_context, read_model
from .privacy import warn_of_ids
from .rows_section import describe_rows, read_rows
from .value_coding import from_json, to_json

FORMAT = 3
_DOCUMENT = "model.json"
_LIBRARIES = ("numpy", "scipy", "pandas", "formulaic")  # those that evaluate the formulas


def write_file(
    path: str | os.PathLike[str], fit: Fit, llf: float | None, table: Table | None, include_data: bool
) -> None:
    """``table`` has the training rows, if they are at hand. They are stored only with ``include_data``."""
    encoding, terms = fit.encoding, fit.encoding.evaluated_terms
    used = names_used(terms)
    document = {
        "format": FORMAT,
        "jmboost": __version__,
        "versions": {"python": platform.python_version(), **{name: _version(name) for name in _LIBRARIES}},
        "model": describe_model(encoding),
        "context": describe_context({name: value for name, value in encoding.context.items() if name in used}),
        **describe_fit(fit, llf),
        "probes": describe_probes(encoding, table),
        "rows": describe_rows(table) if include_data and table is not None else None,
    }
    if not include_data:
        warn_of_ids(encoding.schema, terms, document["context"]["constants"], fit.counts.subjects)
    _write_archive(path, document)


def read_file(path: str | os.PathLike[str], context: Mapping[str, Any]) -> tuple[Fit, float | None, Table | None]:
    """The fit, log-likelihood and rows of a file, once its terms have proved to compute what they did."""
    name, document = os.fspath(path), _read_archive(path)
    with _blaming_the_file(name):
        missing = [needed for needed in document["context"]["needed"] if needed not in context]
    if missing:
        raise ValueError(
            f"The formulas in {name!r} use {listing(missing)}, which a file cannot hold. "
            f"Give it again: load(path, context={{{missing[0]!r}: {missing[0]}}})."
        )
    with _blaming_the_file(name):
        encoding, terms = read_model(document["model"], read_context(document["context"], context))
        encoding = replace(encoding, probes=read_probes(document["probes"], terms))
        table = None if document["rows"] is None else read_rows(document["rows"], document["counts"])
        fit, llf = read_fit(document, encoding), document["estimates"]["loglike"]
    check_probes(encoding, document.get("versions", {}))
    return replace(fit, encoding=with_all_probes(encoding, table)), llf, table


def _version(library: str) -> str | None:
    try:
        return metadata.version(library)
    except metadata.PackageNotFoundError:  # as in a frozen application
        return None


def _write_archive(path: str | os.PathLike[str], document: dict[str, Any]) -> None:
    arrays: dict[str, NDArray[Any]] = {}
    text = json.dumps(to_json(document, arrays), allow_nan=False)
    with replacing(path) as file, zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(_DOCUMENT, text)
        for name, array in arrays.items():
            with archive.open(name, "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)


def _read_archive(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The document of a file, in the current format."""
    name, content = os.fspath(path), io.BytesIO(Path(path).expanduser().read_bytes())
    with _blaming_the_file(name), zipfile.ZipFile(content) as archive:

        def array(member: str) -> NDArray[Any]:
            return np.load(io.BytesIO(archive.read(member)), allow_pickle=False)

        stored = json.loads(archive.read(_DOCUMENT))
        if stored["format"] <= FORMAT:
            document = {1: format1.converted, 2: from_json, 3: from_json}[stored["format"]](stored, array)
            return document if stored["format"] == FORMAT else format2.converted(document)
    raise ValueError(
        f"{name!r} has format {stored['format']}, from the later version {stored.get('jmboost')} of jmboost. "
        f"This version, {__version__}, reads formats up to {FORMAT}; upgrade jmboost."
    )


@contextmanager
def _blaming_the_file(name: str) -> Iterator[None]:
    """Damage shows as an error of almost any class, wherever the reader first meets it."""
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:
        cause = f"{error} is missing or unknown" if isinstance(error, KeyError) else str(error)
        raise ValueError(f"{name!r} is damaged, or is not a saved jmboost model: {cause[:200]}") from error
