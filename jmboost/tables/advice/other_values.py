"""Find values that a comparison decides in passing, as ``h == 'yes'`` makes a no of "Y" and of "not done".

Several values on one side are usual, as in ``status == 2`` or ``grade == 'severe'``. So a value is questioned only if
it seems to mean "unknown", or the same as a value on the other side, or is a third answer to a yes-or-no question.
"""

import re
from collections.abc import Collection, Sequence
from typing import Literal

import numpy as np
import pandas as pd

from ..._messages import counted, listing, shown
from ..._types import FloatArray, Level, Mask
from .misread_text import missing_spellings, parse_number
from .two_spellings import plain_spelling

_MEANINGS = {
    "yes": re.compile(r"y|yes|t|true|pos|positive|present|detected|reactive|ja|oui|s[ií]|sim"),
    "no": re.compile(r"n|no|none|f|false|neg|negative|absent|(not |un|non-?)(detected|reactive)|nein|nee|non|n[aã]o"),
    "dead": re.compile(r"dead|death|died|deceased|expired"),
    "unknown": re.compile(
        r"u|unk|unknown|unclear|unsure|uncertain|n[./]?[dk]\.?|(in|un)determin(ed|ate)|inconclusive|equivocal|invalid"
        r"|pending|refused|declined|unavailable|no (data|answer|result|sample)|(don.?t|do not) know"
        r"|not[ _](done|known|tested|assessed|measured|recorded|reported|available|applicable|evaluable|examined)"
    ),
}
_MISSING_CODE = re.compile(r"-1|-[7-9]+|[89]|66+|77+|88+|9+[6-9]")  # as questionnaires and registries have them
_MOST_CODES = 12  # numbers with more distinct values are amounts


def _meaning(value: Level) -> str:
    text = plain_spelling(value)
    return next((meaning for meaning, words in _MEANINGS.items() if words.fullmatch(text)), text)


def _missing_codes(values: Sequence[Level]) -> list[Level]:
    """Numbers such as 9, 99 or -1, where they stand apart from a few small whole numbers."""
    numbers = {value: number for value in values if (number := parse_number(value)) is not None}
    codes = {value: number for value, number in numbers.items() if _MISSING_CODE.fullmatch(f"{number:g}")}
    others = [number for value, number in numbers.items() if value not in codes]
    if len(others) < 2 or not all(number.is_integer() and 0 <= number < _MOST_CODES for number in others):
        return []
    return [value for value, number in codes.items() if number < 0 or number > 2 * max(others)]


def _doubtful_words(is_one: dict[Level, bool], named: Collection[object]) -> list[Level]:
    """``is_one`` says how each value counts. With ``h != 'negative'``, the further answers are degrees of a yes."""
    meanings = {value: _meaning(value) for value in is_one}
    sides = {(meanings[value], side) for value, side in is_one.items()}
    is_question = "yes" in meanings.values() and len(is_one) > 2
    is_question &= not any(meanings[value] == "no" for value in is_one if value in named)
    return [
        value
        for value, meaning in meanings.items()
        if meaning == "unknown"
        or (meaning, not is_one[value]) in sides
        or (is_question and meaning not in ("yes", "no"))
    ]


def _third_codes(is_one: dict[Level, bool]) -> list[Level]:
    """The numbers beside 0 and 1 that are whole, or nearly, if 1 stands alone on its side. 0.5 is a grade."""
    has_text = any(isinstance(value, str) for value in is_one)
    if has_text or not {0, 1} <= is_one.keys() or list(is_one.values()).count(is_one[1]) > 1:
        return []
    others = [value for value in is_one if value not in (0, 1)]
    return [value for value in others if np.isclose(float(value), np.round(float(value)))]


def other_values_message(
    name: str,
    codes: FloatArray,
    levels: Sequence[Level] | None,
    is_one: Mask,
    named: Collection[object],
    role: Literal["marker", "event", "covariate"],
) -> str:
    """The evidence and the remedy if a comparison of column ``name`` decides doubtful values; otherwise "".

    ``codes`` are the column's numbers, or positions in its ``levels``, on rows where the comparison gives ``is_one``.
    The values that the comparison has ``named`` are meant. So is a third code, unless of a marker: it is another
    cause, or another group.
    """
    position, found = pd.factorize(codes, sort=True)
    if levels is None and len(found) > _MOST_CODES:
        return ""
    values = [levels[int(code)] if levels else int(code) if code.is_integer() else code for code in found.tolist()]
    ones, rows = np.bincount(position, is_one).astype(int), np.bincount(position)
    side = dict(zip(values, (2 * ones > rows).tolist(), strict=True))
    suspects = {
        *_missing_codes(values),
        *_doubtful_words(side, named),
        *(_third_codes(side) if role == "marker" else []),
    }
    suspects -= {*named, *missing_spellings(values)}  # text such as "NA" has a warning of its own
    doubtful = [value for value in values if value in suspects and list(side.values()).count(side[value]) > 1]
    if not doubtful:
        return ""
    counts = ones if side[doubtful[0]] else rows - ones
    alike = sorted(np.flatnonzero(counts), key=lambda j: values[j] not in suspects)
    outcome = (("0", "1"), ("censored", "an event"))[role == "event"][side[doubtful[0]]]
    return (
        f"counts these values of {shown(name)} as {outcome}, with their numbers of rows: "
        f"{counted([values[j] for j in alike], counts[alike])}. Check {listing(doubtful, 4)}: make a value missing if "
        "it means unknown, and spell alike what means the same. If all is as meant, give a column of 0 and 1."
    )
