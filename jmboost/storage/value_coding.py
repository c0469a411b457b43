"""A document as strict JSON, with its arrays set aside. What JSON lacks becomes ``{"type": ..., "value": ...}``."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from .index_coding import read_labels, write_index, write_label

_TAGGED = {"type", "value"}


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
