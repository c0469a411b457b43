"""Find an id or a factor level that is spelled in two ways, such as "P7" and "p7 ", or 1 and "001"."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Sequence

import pandas as pd

from ..._messages import listing, shown, warn

# Zero-width characters and the byte-order mark, which come with pasted text and with joined files.
_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200c\u200d\u2060\ufeff"))
# Whole numbers only: "1.1" and "1.10" are the first and the tenth subject of centre 1.
_WHOLE_NUMBER = re.compile(r"0*(\d+)(?:\.0+)?")


def composed(value: object) -> object:
    """Text in the Unicode form NFC, in which the same letters are equal; any other value as it is."""
    return unicodedata.normalize("NFC", value) if isinstance(value, str) else value


def plain_spelling(value: object) -> str:
    """A value as text, without regard to case, spare spaces, or the Unicode form of its letters."""
    text = value.decode(errors="backslashreplace") if isinstance(value, bytes) else str(value)
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).translate(_INVISIBLE)
    return " ".join(text.split()).casefold()


def _id_spelling(value: object) -> str:
    """The plain spelling, in which a whole number also loses its leading zeros and its ".0"."""
    text = plain_spelling(value)
    number = _WHOLE_NUMBER.fullmatch(text)
    return number[1] if number else text


def _alike(values: Sequence[object], spelling: Callable[[object], str]) -> list[list[object]]:
    """The groups of two or more distinct values that share a spelling."""
    spellings = list(map(spelling, values))
    if len(set(spellings)) == len(values):
        return []
    groups = defaultdict(list)
    for value, text in zip(values, spellings, strict=True):
        groups[text].append(value)
    return [group for group in groups.values() if len(group) > 1]


def _merging_calls(groups: list[list[object]]) -> str:
    """The string methods that give each group one spelling."""
    if all(len({str(value).strip().lower() for value in group}) == 1 for group in groups):
        return ".str.strip().str.lower()"
    texts = "".join(str(value) for group in groups for value in group)
    removals = "".join(f".str.replace({chr(code)!a}, '')" for code in _INVISIBLE if chr(code) in texts)
    return f".str.normalize('NFKC'){removals}.str.split().str.join(' ').str.casefold()"


def ids_in_two_spellings(ids: pd.Index, tables: str) -> str:
    """The evidence and the remedy if some of the distinct ``ids`` look like one id; otherwise ""."""
    groups = [] if pd.api.types.is_numeric_dtype(ids) else _alike(ids.tolist(), _id_spelling)
    if not groups:
        return ""
    column = f"data[{shown(ids.name)}]"
    if all(_id_spelling(value).isdecimal() for value in ids.tolist()):
        remedy = f"pd.to_numeric({column})"
    else:
        remedy = f"{column}.astype(str){_merging_calls(groups)}"
    return (
        f"The id column {shown(ids.name)} has {len(groups)} {'id' if len(groups) == 1 else 'ids'} in more than one "
        f"spelling or type: {listing(groups, 8)}. Each spelling counts as a subject of its own. "
        f"To merge them, spell them alike in {tables}, as with {remedy}."
    )


def warn_of_levels_in_two_spellings(name: str, levels: Sequence[object]) -> None:
    groups = _alike(levels, plain_spelling)
    if alike := [level for group in groups for level in group]:
        warn(
            f"Column {shown(name)} has {len(alike)} levels that differ only in case or surrounding spaces: "
            f"{listing(alike, 10)}. They are fitted as different levels; "
            f"use .astype('string'){_merging_calls(groups)} to merge them."
        )
