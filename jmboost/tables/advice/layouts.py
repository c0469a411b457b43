"""Recognise what is not yet one table with named columns: several tables, a path, a file that was read wrongly."""

import os
from collections.abc import Mapping

import pandas as pd

from ..._messages import shown

_SEPARATORS = (";", "\t", "|", ",", " ")
_MOST_TITLE_ROWS = 10


def no_table_advice(given: object, argument: str) -> str:
    """What to do with something that is no data frame; "" if nothing is known."""
    if isinstance(given, (str, os.PathLike)):
        return " Read a file first, as with pd.read_csv()."
    if not isinstance(given, (Mapping, list, tuple)):
        return ""
    items, call = (given.values(), f"{argument}.values()") if isinstance(given, Mapping) else (given, argument)
    if not any(hasattr(item, "columns") for item in items):
        return f" Make one with pd.DataFrame({argument})."
    return (
        f" Stack tables of visits, such as one for each marker, with pd.concat({call}, ignore_index=True): each "
        "marker keeps a column of its own, and rows need not be matched. A table of subjects goes in survival_data=."
    )


def refuse_misread_file(frame: pd.DataFrame, name: str) -> None:
    """Refuse a frame that lacks the column ``name`` because of how its file was read."""
    lacks = f"The data have no column {shown(name)}"
    header = str(frame.columns[0]) if len(frame.columns) else ""
    for separator in _SEPARATORS if len(frame.columns) == 1 else _SEPARATORS[:2]:
        headers = (str(column).split(separator) for column in frame.columns)
        if any(len(parts) > 1 and name in [part.strip("\"' ") for part in parts] for parts in headers):
            option = {"\t": r'"\t"', " ": r'r"\s+"'}.get(separator, f'"{separator}"')
            raise ValueError(
                f"{lacks}: the file's lines were not split, and its first column is {shown(header)}. Read it with "
                f'pd.read_csv(..., sep={option}), and with decimal="," if its numbers have decimal commas.'
            )
    first_rows = frame.head(_MOST_TITLE_ROWS).to_numpy(dtype=object)
    if any(isinstance(cell, str) and cell == name for cell in first_rows.ravel()):
        raise ValueError(
            f"{lacks}, but that name stands in one of the first rows. If the file has lines above its header, "
            "skip them with pd.read_csv(..., skiprows=)."
        )
