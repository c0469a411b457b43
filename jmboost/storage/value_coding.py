"""A document as strict JSON, with its arrays set aside. What JSON lacks becomes ``{"type": ..., "value": ...}``."""

from __future__ import annotations

import datetime
import math
from collections.abc import Callable
from decimal import Decimal
from typing import Any, NamedTuple
from uuid import UUID

import numpy as np
import pandas as pd
from numpy.typing import NDArray

_TAGGED = {"type", "value"}


class _AsText(NamedTuple):
    """A type whose values are stored as text."""

    type: type
    write: Callable[[Any], str]
    read: Callable[[str], Any]


# A subclass stands before its base: a Timestamp is a datetime, and a datetime is a date.
_AS_TEXT = {
    "missing": _AsText(type(pd.NA), str, lambda _: pd.NA),
    "missing time": _AsText(type(pd.NaT), str, lambda _: pd.NaT),
    "uuid": _AsText(UUID, str, UUID),
    "decimal": _AsText(Decimal, str, Decimal),
    "bytes": _AsText(bytes, bytes.hex, bytes.fromhex),
    "timestamp": _AsText(pd.Timestamp, pd.Timestamp.isoformat, pd.Timestamp),
    "datetime": _AsText(datetime.datetime, datetime.datetime.isoformat, datetime.datetime.fromisoformat),
    "date": _AsText(datetime.date, datetime.date.isoformat, datetime.date.fromisoformat),
    "time": _AsText(datetime.time, datetime.time.isoformat, datetime.time.fromisoformat),
    "duration": _AsText(datetime.timedelta, lambda value: str(pd.Timedelta(value)), pd.Timedelta),
    "datetime64": _AsText(np.datetime64, str, np.datetime64),
}


def write_label(label: object) -> Any:
    """One id, row label or level."""
    if isinstance(label, (float, np.floating)):
        return float(label) if math.isfinite(label) else {"type": "float", "value": str(float(label))}
    if isinstance(label, np.generic) and label.dtype.kind in "biuU":
        return label.item()
    if label is None or isinstance(label, (str, int)):
        return label
    if isinstance(label, tuple):
        return {"type": "tuple", "value": [write_label(item) for item in label]}
    if isinstance(label, pd.Interval):
        return {"type": "interval", "value": [write_label(label.left), write_label(label.right), label.closed]}
    if isinstance(label, pd.Period):
        return {"type": "period", "value": [label.ordinal, label.freqstr]}
    for name, coding in _AS_TEXT.items():
        if isinstance(label, coding.type):
            return {"type": name, "value": coding.write(label)}
    raise ValueError(
        f"A {type(label).__name__} in the model's ids, index or transforms cannot be saved. Convert ids with "
        ".map(str), or an index with .reset_index(drop=True), and fit again."
    )


def write_index(index: pd.Index) -> dict[str, Any]:
    """An index with its name and dtype. Categories are stored as their values, so that unused ones are left out."""
    if isinstance(index, pd.MultiIndex):
        return {"type": "multiindex", "value": [write_index(index.get_level_values(j)) for j in range(index.nlevels)]}
    if isinstance(index, pd.CategoricalIndex):
        index = pd.Index(index.tolist(), name=index.name, tupleize_cols=False)
    if isinstance(index, pd.DatetimeIndex) and not _is_known_dtype(str(index.dtype)):
        index = index.tz_convert("UTC")  # the same instants, where the time zone has no name
    dated = isinstance(index, (pd.DatetimeIndex, pd.TimedeltaIndex, pd.PeriodIndex))
    labels = [None if label is pd.NA else write_label(label) for label in (index.astype(str) if dated else index)]
    return {"type": "index", "value": {"name": write_label(index.name), "dtype": str(index.dtype), "labels": labels}}


def read_labels(node: Any) -> Any:
    """The inverse of :func:`write_label` and of :func:`write_index`."""
    if not isinstance(node, dict):
        return node
    match node["type"], node["value"]:
        case "float", text:
            return float(text)
        case "tuple", items:
            return tuple(map(read_labels, items))
        case "interval", ends:
            return pd.Interval(*map(read_labels, ends))
        case "period", (ordinal, frequency):
            return pd.Period(ordinal=ordinal, freq=frequency)
        case "multiindex", levels:
            return pd.MultiIndex.from_arrays([read_labels(level) for level in levels])
        case "index", index:
            # Where the dtype cannot be had, as an Arrow one without pyarrow, pandas infers another from the labels.
            dtype = index["dtype"] if _is_known_dtype(index["dtype"]) else None
            labels = [read_labels(label) for label in index["labels"]]
            return pd.Index(labels, dtype, name=read_labels(index["name"]), tupleize_cols=False)
        case name, text:
            return _AS_TEXT[name].read(text)


def _is_known_dtype(name: str) -> bool:
    try:
        pd.api.types.pandas_dtype(name)
    except Exception:  # the class of the error depends on the dtype and on the version of pandas
        return False
    return True


def to_json(value: object, arrays: dict[str, NDArray[Any]]) -> Any:
    """The value in JSON's types. Its arrays are added to ``arrays``, under the names that stand in their place."""
    if isinstance(value, list):
        return [to_json(item, arrays) for item in value]
    # A named tuple would lose its fields and a defaultdict its default, so those are refused like any other object.
    if type(value) is tuple:
        return {"type": "tuple", "value": to_json(list(value), arrays)}
    if isinstance(value, dict) and not hasattr(value, "__missing__"):
        if all(type(key) is str for key in value) and value.keys() != _TAGGED:
            return {key: to_json(item, arrays) for key, item in value.items()}
        return {"type": "dict", "value": to_json([list(pair) for pair in value.items()], arrays)}
    if isinstance(value, np.ndarray) and type(value) in (np.ndarray, np.memmap) and value.dtype.kind in "biufU":
        name = f"arrays/{len(arrays)}.npy"
        arrays[name] = value
        return {"type": "array", "value": name}
    if isinstance(value, pd.Index):
        return write_index(value)
    if isinstance(value, (tuple, dict, np.ndarray)):
        raise ValueError(f"A {type(value).__name__} in the model's transforms cannot be saved.")
    return write_label(value)


def from_json(node: Any, array: Callable[[str], NDArray[Any]]) -> Any:
    """The inverse of :func:`to_json`. ``array`` reads an array by its name."""
    if isinstance(node, list):
        return [from_json(item, array) for item in node]
    if not isinstance(node, dict):
        return node
    if node.keys() != _TAGGED:
        return {key: from_json(item, array) for key, item in node.items()}
    match node["type"]:
        case "tuple":
            return tuple(from_json(node["value"], array))
        case "dict":
            return dict(from_json(node["value"], array))
        case "array":
            return array(node["value"])
        case _:
            return read_labels(node)


def can_store(value: object) -> bool:
    try:
        to_json(value, {})
    except ValueError:
        return False
    return True
