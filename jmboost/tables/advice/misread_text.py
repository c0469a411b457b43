"""Text that stands for a missing value, a number or a date: how to recognise it, and how to convert it.

Text such as R's "NA" and the "." of SAS and Stata is reported and never recoded: only the user knows whether "NA" is
North America. Numbers and dates that arrive as text or as categories should not become a factor.
"""

import re
import warnings
from collections import Counter
from collections.abc import Collection, Hashable, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from pandas.tseries.api import guess_datetime_format

from ..._messages import listing, shown
from ..._types import IndexArray
from ...formulas.wording import in_formula

# What R, Python, SQL, SAS, Stata, spreadsheets and people write. "None" and "unknown" are not among them, as they are
# usually real levels, and "Na" is sodium.
_MISSING = re.compile(
    r"NA|na|NaT|\\N|\.[a-z_]?|\?+|[-\u2013\u2014]+|"
    r"(?i:nan|null|missing|<na>|n/a|n\.a\.?|#n/a|#nv|#null!|#value!|#div/0!|#num!|#ref!)"
)
_LONGEST_SPELLING = 12  # with room for padding; it spares a million long ids the pattern
# Beside one of these levels, the spelling is a real level: a region, a test result, a genotype.
_REAL_BESIDE = {
    "na": {"eu", "eur", "europe", "emea", "apac", "asia", "latam", "row"},
    "-": {"+", "++", "+++"},
    "null": {"present", "non-null", "wild-type", "wildtype", "wt"},
}
_CONTINENTS = {"AF", "AN", "AS", "OC", "SA"}  # each alone is also a clinical abbreviation
MOST_NUMERIC_LEVELS = 10  # up to here, numbers are plausible as the codes of a factor
_FEWEST_NUMBERS_BESIDE_A_LABEL = 5  # stages 1 to 4 and "unknown" are a factor

_LOOKS_NUMERIC = re.compile(r"\s*[<>=~]*\s*[-+]?[\d.,]*\d[\d.,]*(e[-+]?\d+)?\s*%?\s*", re.IGNORECASE)
_LIMIT = re.compile(r"\s*(?P<sign>[<>\u2264\u2265])=?\s*[-+]?\d*\.?\d+(e[-+]?\d+)?\s*", re.IGNORECASE)
_WHOLE = re.compile(r"[-+]?\d+(\.0*)?")
_FRACTION = re.compile(r"[-+]?[\d.,]*[.,]\d+\s*%?")
# A number with anything but digits after it, as in "5 mg", "$1,200", "90+" or "1 234".
_WITH_UNIT = re.compile(r"[<>=~\u2264\u2265$\u00a3\u20ac\s]*[-+\u2212]?\d[\d.,'\s]*(?P<unit>\D*|[^\W\d]\D*[23])")
_DECIMAL_COMMA = re.compile(r"[-+]?(\d*|\d{1,3}(\.\d{3})+),\d+([eE][-+]?\d+)?")
_THOUSANDS_COMMA = re.compile(r"[-+]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?")
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE = re.compile(
    rf"(\d{{4}}([-/.])\d\d?\2\d\d?|\d\d?([-/.])\d\d?\3(\d\d){{1,2}}"  # 2024-01-31, 31/01/2024, 1/31/24
    rf"|\d\d?[-/. ]*{_MONTH}[-/, ]*(\d\d){{1,2}}|{_MONTH} \d\d?,? \d{{4}})"  # 31JAN2024, Jan 31, 2024
    r"([T ]\d\d?:\d\d.*)?",
    re.IGNORECASE,
)
_DURATION = re.compile(r"(-?\d+ days?,? \+?)?\d+:\d\d:\d\d(\.\d+)?|-?\d+ days?")
_SAMPLE = 500  # of a column's distinct values


def spells_missing(value: object) -> bool:
    if not isinstance(value, str):
        return False
    text = value.strip()
    return len(text) <= _LONGEST_SPELLING and bool(_MISSING.fullmatch(text))


def missing_spellings(levels: Collection[object]) -> list[str]:
    """The levels that probably stand for a missing value, in view of the other levels."""
    suspects = [str(level) for level in levels if spells_missing(level)]
    if not suspects:
        return []
    others = {str(level).strip().casefold() for level in levels}
    real = {spelling for spelling, companions in _REAL_BESIDE.items() if companions & others}
    if len(_CONTINENTS.intersection(levels)) > 1:
        real.add("na")
    return [level for level in suspects if level.strip().casefold() not in real]


def missing_text_message(name: str, spellings: Iterable[str], where: str) -> str:
    """The evidence and the remedy. ``where`` counts and names the rows."""
    column, listed = f"data[{shown(name)}]", listing(spellings)
    return (
        f"Column {shown(name)} holds the text {listed} in {where}, which is read as a value like any other. "
        f"If it means missing, use {column}.mask({column}.isin([{listed}])); if not, rename it."
    )


def parse_number(value: Any) -> float | None:
    try:
        return float(value) if "_" not in str(value) else None
    except (TypeError, ValueError):
        return None


def is_mostly_numbers(levels: Sequence[object], codes: IndexArray) -> bool:
    """Whether most levels, or most rows, look like numbers. ``codes`` is -1 where a row has no value."""
    looks_numeric = np.array([bool(_LOOKS_NUMERIC.fullmatch(str(level))) for level in levels])
    return bool(max(looks_numeric.mean(), looks_numeric[codes[codes >= 0]].mean()) > 0.5)


def looks_like_a_measurement(levels: Sequence[object], is_category: bool) -> bool:
    """Whether a factor's levels are more probably amounts than codes.

    Whole numbers alone are codes, such as centres or stages. So are a few numbers that the user made a categorical.
    """
    texts = [str(level).strip() for level in levels]
    whole = sum(bool(_WHOLE.fullmatch(text)) for text in texts)
    if len(texts) <= 2 or whole == len(texts):
        return False
    if len(texts) > MOST_NUMERIC_LEVELS:
        units = Counter(match["unit"] for match in map(_WITH_UNIT.fullmatch, texts) if match)
        return max(units.values(), default=0) > len(texts) / 2
    fractions = [text for text in texts if _FRACTION.fullmatch(text) and not _WHOLE.fullmatch(text)]
    numbers = whole + len(fractions)
    if numbers <= len(texts) / 2:
        return False
    if fractions:
        return not is_category or any(parse_number(text) is None for text in texts)
    has_label = any(not re.search(r"\d", text) for text in texts)
    return has_label and numbers >= _FEWEST_NUMBERS_BESIDE_A_LABEL


def _comma_advice(texts: list[str]) -> tuple[str, str]:
    """For numbers with commas: the option that reads their file, and the method calls that convert them.

    The calls are empty if the texts leave the meaning of the comma open, as "1,234" does.
    """
    are_decimal, are_thousands = (all(map(form.fullmatch, texts)) for form in (_DECIMAL_COMMA, _THOUSANDS_COMMA))
    if are_decimal == are_thousands:
        return 'decimal="," if the commas mark decimals, or thousands="," if they mark thousands', ""
    if are_thousands:
        return 'thousands=","', ".str.replace(',', '')"
    if any("." in text for text in texts):
        return 'decimal="," and thousands="."', ".str.replace('.', '').str.replace(',', '.')"
    return 'decimal=","', ".str.replace(',', '.')"


def conversion_advice(name: Hashable, unparsed: Sequence[object]) -> str:
    """How to turn a column into numbers, given its values that are none."""
    missing = [value for value in unparsed if spells_missing(value) or value == "None"]
    texts = [str(value).strip() for value in unparsed if value not in missing]
    commas = [text for text in texts if _DECIMAL_COMMA.fullmatch(text) or _THOUSANDS_COMMA.fullmatch(text)]

    column = f"data[{shown(name)}]" + (".astype('string')" if missing or commas else "")
    if missing:
        column += f".replace([{listing(missing, 4)}], None)"
    first = "Correct those, or set them to missing. " if len(commas) < len(texts) else ""
    if not commas:
        return f"{first}Convert it with pd.to_numeric({column})."
    option, calls = _comma_advice(commas)
    otherwise = f", or convert it with pd.to_numeric({column}{calls})" if calls else ""
    return f"{first}Read the file with {option}{otherwise}."


def detection_limit_advice(name: Hashable, found: Sequence[object]) -> str:
    """The evidence and the remedy if a marker's only values that are not numbers are such as "<50"; otherwise ""."""
    matches = [_LIMIT.fullmatch(str(value)) for value in found if parse_number(value) is None]
    limits = [match for match in matches if match]
    if not limits or len(limits) < len(matches):
        return ""
    column, signs = f"data[{shown(name)}]", {"below": "<\u2264", "above": ">\u2265"}
    used = [side for side in signs if any(match["sign"] in signs[side] for match in limits)]
    flag = f"{name}_sign"
    written = "".join(sorted({match["sign"] for match in limits}))
    conditions = (
        f'{side}="{in_formula(flag)} in {[sign for sign in signs[side] if sign in written]}"' for side in used
    )
    return (
        f"It has detection limits, such as {listing((match[0] for match in limits), 2)}. Split them off with: "
        f"text = {column}.astype('string').str.strip(); data[{shown(flag)}] = text.str[0]; "
        f"{column} = pd.to_numeric(text.str.lstrip('{written}= ')). Then give {' and '.join(conditions)}."
    )


def _sample(found: Sequence[object]) -> list[str]:
    return [str(value).strip() for value in found[:: 1 + len(found) // _SAMPLE]]


def _mostly(pattern: re.Pattern[str], texts: list[str]) -> list[str]:
    """The texts that match, if they are more than half."""
    matching = [text for text in texts if pattern.fullmatch(text)]
    return matching if 2 * len(matching) > len(texts) else []


def are_dates(found: Sequence[object]) -> bool:
    """Whether most of a column's distinct values spell a date."""
    return bool(_mostly(_DATE, _sample(found)))


def _formats(dates: list[str]) -> list[str]:
    """The formats that read all dates: two if nothing tells the day from the month, and none if none is found."""
    if all(re.match(r"\d{4}-\d\d-\d\d", date) for date in dates):
        return ["ISO8601"]
    with warnings.catch_warnings(action="ignore"):  # that dayfirst does not suit the date
        guesses = [guess_datetime_format(dates[0], dayfirst=dayfirst) for dayfirst in (True, False)]
    plausible = [guess for guess in dict.fromkeys(guesses) if guess and not re.match(r"%Y.%d", guess)]
    return [
        guess for guess in plausible if pd.to_datetime(dates, format=guess, errors="coerce", utc=True).notna().all()
    ]


def days_advice(column: str, origin: str | None = None) -> str:
    """How to get days from the code of a ``column`` of durations, or of dates and their ``origin``."""
    since = " since each subject's time 0, here in a column 'origin'" if origin else ""
    duration = f"({column} - {origin})" if origin else column
    return f"Convert it to a number, such as the days{since}: {duration} / pd.Timedelta(days=1)."


def date_text_advice(name: Hashable, found: Sequence[object]) -> str:
    """The evidence and the remedy if a column's distinct values are dates or durations as text; otherwise ""."""
    texts, column = _sample(found), f"data[{shown(name)}]"
    if durations := _mostly(_DURATION, texts):
        return f"It holds durations as text, such as {shown(durations[0])}. {days_advice(f'pd.to_timedelta({column})')}"
    dates = _mostly(_DATE, texts)
    if not dates:
        return ""
    formats = _formats(dates)
    option = f"format={formats[0]!r}" if len(formats) == 1 else "format=..."
    advice = days_advice(f"pd.to_datetime({column}, {option})", f"pd.to_datetime(data['origin'], {option})")
    if len(formats) != 1:
        choices = " or ".join(map(repr, formats or ["%d/%m/%y", "%m/%d/%y"]))
        advice += f" The format says where the day and the month stand, as in {choices}."
    return f"It holds dates as text, such as {shown(dates[0])}. {advice}"
