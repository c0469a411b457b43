"""Dates and durations, also as the text that ``read_csv`` leaves them: how to convert them to numbers."""

import re
import warnings
from collections.abc import Hashable, Sequence

import pandas as pd
from pandas.tseries.api import guess_datetime_format

from ..._messages import shown

_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE = re.compile(
    rf"(\d{{4}}([-/.])\d\d?\2\d\d?|\d\d?([-/.])\d\d?\3(\d\d){{1,2}}"  # 2024-01-31, 31/01/2024, 1/31/24
    rf"|\d\d?[-/. ]*{_MONTH}[-/, ]*(\d\d){{1,2}}|{_MONTH} \d\d?,? \d{{4}})"  # 31JAN2024, Jan 31, 2024
    r"([T ]\d\d?:\d\d.*)?",
    re.IGNORECASE,
)
_DURATION = re.compile(r"(-?\d+ days?,? \+?)?\d+:\d\d:\d\d(\.\d+)?|-?\d+ days?")
_SAMPLE = 500  # of a column's distinct values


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
