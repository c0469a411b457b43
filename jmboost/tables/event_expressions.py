"""Evaluate ``event=``, a column or an expression per cause; and ``below=`` and ``above=``, which are written alike."""

import re
from collections.abc import Callable, Collection, Hashable
from functools import partial
from typing import NamedTuple, NoReturn

import numpy as np
import pandas as pd

from .._messages import ModelWarning, counted, listing, shown, warn
from .._types import FloatArray, IndexArray, Level, Mask
from ..formulas.expression import QUOTED, comparisons, is_respelled, names_in, with_aliases
from ..formulas.wording import in_formula, needs_backticks
from .advice.misread_text import missing_spellings, parse_number
from .advice.other_values import other_values_message
from .advice.two_spellings import composed, plain_spelling
from .collapsing import nearest_whole
from .columns import Kind, distinct, without_decimal_point
from .source import Reader, Source
from .table import Block, Schema, describe


class Status(NamedTuple):
    reader: Reader  # with the columns' types
    block: Block  # the event's columns on all rows
    constants: list[object]  # what the expressions compare them with


def _with_backticks(event: str, columns: Collection[Hashable]) -> str:
    """An expression with backticks around the column names that need them."""
    mentioned = [name for name in columns if isinstance(name, str) and name in event]
    awkward = [name for name in mentioned if needs_backticks(name) and parse_number(name) is None]
    names = [re.escape(name) for name in sorted(awkward, key=len, reverse=True) if re.search(r"\w", name)]
    if not names:
        return event
    pattern = rf"""(?<![\w.])({"|".join(names)})(?![\w.])|"[^"]*"|'[^']*'|`[^`]*`"""
    return re.sub(pattern, lambda match: f"`{match[1]}`" if match[1] else match[0], event)


def _normalised(event: str) -> str:
    """An expression with its texts in one Unicode form, and with backticks for names that Python would respell."""

    def normalised(match: re.Match[str]) -> str:
        text, _, word = match.groups()
        if word and is_respelled(word):
            return f"`{word}`"
        return str(composed(text)) if text else match[0]

    return re.sub(rf"{QUOTED.pattern}|(\w+)", normalised, event)


def _names_in_event(event: str, columns: Collection[Hashable], argument: str = "event") -> list[str]:
    if event in columns:
        return [event]
    try:
        names = names_in(_normalised(event))[0]
    except SyntaxError:
        names = None
    quoted = _with_backticks(event, columns)
    # Python reads cens.ind as an attribute of cens, which may be a column too.
    is_misread = names is None or any(name not in columns or f"`{name}." in quoted for name in names)
    if is_misread and quoted != event:
        raise ValueError(
            f"In {'an event expression' if argument == 'event' else argument + '='}, a column name with a dot, a "
            f"space or the like needs backticks: write {quoted!r} for {shown(event)}."
        )
    if names is None:
        raise ValueError(f"{argument}={shown(event)} is neither a column nor an expression such as 'status == 2'.")
    return names


def columns_of_event(event: str, columns: Collection[Hashable]) -> list[str]:
    """Those that one event reads, whether or not a table with these ``columns`` has them."""
    try:
        return _names_in_event(event, columns)
    except ValueError:  # the awkward name of a column that is absent
        return [event]


def event_columns(schema: Schema, columns: Collection[Hashable]) -> list[str]:
    """Those of a table's ``columns`` that the events read."""
    if schema.next_state is not None:
        return [schema.next_state]
    names = [name for event in schema.events for name in _names_in_event(event, columns)]
    if "np" in names and "np" not in columns:
        raise ValueError("An event expression takes comparisons, not functions: write event='status in [1, 2]'.")
    return list(dict.fromkeys(names))


def read_status(source: Source, schema: Schema, training: bool) -> Status:
    """The event's columns. Each is read as text or as numbers by what it is compared with, never by its content."""
    columns = source.columns
    names = event_columns(schema, columns)
    pairs = [pair for event in schema.events if event not in columns for pair in comparisons(_normalised(event))]
    texts = {name for name, value in pairs if isinstance(value, str)}
    numbers = {name for name, value in pairs if not isinstance(value, str)}
    if texts & numbers:
        raise ValueError(f"event= compares {listing(texts & numbers)} with both text and numbers. Use one of the two.")

    def kind(name: str) -> Kind:
        if name in texts:
            return "factor"
        return "number" if name in numbers else "outcome"

    reader = Reader(source, "event=", kind)
    block = reader.read(names)
    block = Block(block.names, np.array([_as_codes(column) for column in block.values]).reshape(block.values.shape))
    for name in texts:
        wanted = list(dict.fromkeys(str(value) for column, value in pairs if column == name))
        _refuse_text_for_booleans(name, wanted, reader.levels[name])
        reader.levels[name] = [str(composed(without_decimal_point(level))) for level in reader.levels[name]]
        _refuse_other_spellings(name, wanted, reader.levels[name])
        if training:
            _refuse_absent(name, wanted, reader.levels[name], schema)
    return Status(reader, block, [value for _, value in pairs])


def _as_codes(column: FloatArray) -> FloatArray:
    """Whole numbers, if the column holds such apart from rounding. Amounts that are all tiny stay as they are."""
    rounded = nearest_whole(column)
    known = rounded[~np.isnan(rounded)]
    return rounded if known.any() and (known == np.round(known)).all() else column


def _refuse_text_for_booleans(name: str, wanted: list[str], levels: list[Level], argument: str = "event") -> None:
    if levels and all(isinstance(level, bool) for level in levels) and not {"True", "False"}.issuperset(wanted):
        raise ValueError(
            f"{argument}= compares {shown(name)} with the text {listing(wanted)}, but the column is boolean and holds "
            f"{listing(levels)}. Compare it without quotes, as in {in_formula(name)} == True."
        )


def _refuse_other_spellings(name: str, wanted: list[str], levels: list[Level], argument: str = "event") -> None:
    spellings = {plain_spelling(value) for value in wanted}
    if alike := [level for level in levels if level not in wanted and plain_spelling(level) in spellings]:
        raise ValueError(
            f"{argument}= compares {shown(name)} with {listing(wanted)}, but it also holds {listing(alike)}, "
            "which differs only in case or surrounding spaces. Spell them alike."
        )


def _refuse_absent(name: str, wanted: list[str], levels: list[Level], schema: Schema) -> None:
    if absent := [value for value in wanted if value not in levels]:
        empty = [cause for cause, event in zip(schema.causes, schema.events, strict=False) if absent[0] in event]
        of_cause = f" (cause {shown(empty[0])})" if empty else ""
        raise ValueError(
            f"event= compares {shown(name)} with {listing(absent)}, for which there are no events{of_cause}. "
            f"Its values are {listing(levels, 10)}."
        )


def _where(status: Status, subject: IndexArray, rows: Mask) -> str:
    return describe(status.reader.source.ids, np.unique(subject[rows]), "subjects", 3)


def indicators(status: Status, schema: Schema, values: Block, subject: IndexArray) -> Mask:
    """Which rows are known to have each event, (C, rows), from its columns ``values`` on rows of the given subjects."""
    reader, out = status.reader, np.zeros((len(schema.events), len(subject)), dtype=bool)
    unit = "subjects" if len(subject) == len(reader.source.ids) else "start-stop rows"
    for has_event, event in zip(out, schema.events, strict=True):
        block = values.only(dict.fromkeys(columns_of_event(event, values.names)))
        known, columns = np.flatnonzero(block.is_complete()), {}
        for name, column in zip(block.names, block.values[:, known], strict=True):
            if name in reader.levels:
                columns[name] = np.array(reader.levels[name], dtype=object)[column.astype(int)]
            else:
                columns[name] = column.astype(bool) if name in reader.booleans else column
        frame = pd.DataFrame(columns, index=pd.RangeIndex(len(known)))
        has_event[known] = _indicator(event, frame, partial(_where, status, subject[known]), unit)
    return out


def refuse_overlap(status: Status, schema: Schema, has_cause: Mask, subject: IndexArray) -> None:
    if (has_several := has_cause.sum(axis=0) > 1).any():
        overlapping = [schema.causes[c] for c in np.flatnonzero(has_cause[:, has_several].any(axis=1))]
        raise ValueError(
            f"The causes {listing(overlapping)} overlap in {_where(status, subject, has_several)}. A subject can have "
            "only one cause."
        )


def question_codes(status: Status, values: Block, has_event: Mask) -> None:
    """Warn of values that count as censored, and may not be meant so."""
    known = values.is_complete()
    for name, codes in zip(values.names, values.values[:, known], strict=True):
        levels = status.reader.levels.get(name)
        if message := other_values_message(name, codes, levels, has_event[known], status.constants, "event"):
            warn(f"event= {message}", ModelWarning)


def _evaluate(event: str, frame: pd.DataFrame) -> object:
    """pandas misreads many names in backticks, so it only sees aliases for them."""
    code, quoted = with_aliases(_normalised(event))
    columns = {name: frame[name] for name in frame.columns} | {alias: frame[name] for alias, name in quoted.items()}
    return pd.eval(code, engine="python", resolvers=[columns])


def _result(text: str, frame: pd.DataFrame, argument: str) -> pd.Series:
    try:
        result = frame[text] if text in frame.columns else _evaluate(text, frame)
    except Exception as error:
        raise ValueError(
            f"{argument}={shown(text)} cannot be evaluated ({str(error)[:200]}). Write a comparison, as 'status == 2'."
        ) from None
    if not isinstance(result, pd.Series):
        raise ValueError(f"{argument}={shown(text)} must compare a column, as in 'status == 2'.")
    return result


def read_condition(source: Source, argument: str, text: str, training: bool) -> FloatArray:
    """1 on the rows of ``data`` where an expression holds, 0 where it does not, and NaN where that is unknown.

    It is unknown without a number. A blank text counts as no flag, since laboratories flag only some values; so it is
    also unknown where it holds only because of a blank, as ``sign != '='`` does.
    """
    columns = source.tables[0].position
    names = list(dict.fromkeys(_names_in_event(text, columns, argument)))
    if "np" in names and "np" not in columns:
        raise ValueError(f"{argument}= takes comparisons, not functions. Compare the column on its own scale.")
    pairs = [] if text in columns else comparisons(_normalised(text))
    texts = {name: [v for of, v in pairs if of == name and isinstance(v, str)] for name in names}
    frame, is_known = _condition_columns(source, texts, argument, training)
    holds = np.where(is_known, pd.to_numeric(_result(text, frame, argument), errors="coerce"), np.nan)
    if len(odd := np.setdiff1d(holds[is_known], (0, 1))):
        raise ValueError(
            f"{argument}={shown(text)} must be 0/1 or boolean, but it is also {listing(odd.tolist())}. Write a "
            f"comparison, as in {argument}='flag == 1' or {argument}='rna <= 50'."
        )
    for name in (name for name in names if texts[name] and "" not in texts[name]):
        filled = frame.assign(**{name: frame[name].mask(frame[name] == "", texts[name][0])})
        holds[(holds == 1) & (_result(text, filled, argument) == 0).to_numpy()] = np.nan
    return holds


def _condition_columns(
    source: Source, texts: dict[str, list[str]], argument: str, training: bool
) -> tuple[pd.DataFrame, Mask]:
    """The columns that are the keys of ``texts``, with which they are compared; and the rows that lack no number."""
    reader = Reader(source, f"{argument}=", lambda name: "factor" if texts[name] else "outcome")
    block, values = reader.read_visits(list(texts)), {}
    for name, column in zip(texts, block.values, strict=True):
        if texts[name]:
            levels = _compared_levels(name, texts[name], reader.levels[name], argument, training)
            values[name] = np.array([*levels, ""], dtype=object)[np.nan_to_num(column, nan=-1).astype(int)]
        elif name in reader.levels:
            words = [level for level in reader.levels[name] if parse_number(level) is None]
            raise ValueError(
                f"{argument}= reads {shown(name)} as numbers, but it holds {listing(words)}. Correct those, or "
                f"compare it with the text that marks a limit, as in {argument}=\"{in_formula(name)} == '<text>'\"."
            )
        elif name in reader.booleans:
            values[name] = column == 1
        else:  # in single precision, 0.1 is above the 0.1 of a double
            is_single = str(source.tables[0].frame[name].dtype).lower().startswith(("float32", "float["))
            values[name] = column.astype(np.float32).astype(str).astype(float) if is_single else column
    return pd.DataFrame(values), block.is_complete(name for name in texts if not texts[name])


def _compared_levels(name: str, wanted: list[str], found: list[Level], argument: str, training: bool) -> list[Level]:
    """The levels of a condition's column as texts."""
    _refuse_text_for_booleans(name, wanted, found, argument)
    levels: list[Level] = [str(composed(without_decimal_point(level))) for level in found]
    _refuse_other_spellings(name, wanted, levels, argument)
    if training and levels and set(wanted).isdisjoint([*levels, ""]):
        warn(
            f"{argument}= compares {shown(name)} with {listing(wanted)}, but it holds only {listing(levels, 10)}. "
            "Check the spelling.",
            ModelWarning,
        )
    return levels


def _indicator(event: str, frame: pd.DataFrame, where: Callable[[Mask], str], unit: str) -> Mask:
    """Which rows of ``frame`` have the event. ``where`` names the subjects of some rows."""
    result = _result(event, frame, "event")
    values = nearest_whole(result.to_numpy()) if result.dtype == float else result.to_numpy()
    if (is_odd := (values != 0) & (values != 1)).any():
        _refuse_coding(event, result, event in frame.columns, where(is_odd), unit)
    return values.astype(bool)


def _refuse_coding(event: str, values: pd.Series, is_column: bool, where: str, unit: str) -> NoReturn:
    """List an event's values with their counts. Which of them is the event is not ours to guess."""
    codes, found = distinct(values)
    found = [without_decimal_point(value) for value in found]
    name = in_formula(event) if is_column else "<column>"
    missing = missing_spellings(found)
    first = f" If {listing(missing, 3)} means missing, make it a missing value first." if missing else ""
    raise ValueError(
        f"The event {shown(event)} must be 0/1 or boolean, but is neither for {where}. Its values, with their numbers "
        f"of {unit}, are {counted(found, np.bincount(codes[codes >= 0]))}.{first} Say which value is the event, "
        f'as in event="{name} == <value>".'
    )
