"""The table of any library as a pandas frame, and its columns as floats: factors as codes, missing values as NaN."""

from __future__ import annotations

import datetime
from collections import Counter
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from decimal import Decimal
from numbers import Real
from typing import Any, Literal, NoReturn

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from .._messages import counted, listing, shown
from .._types import FloatArray, IndexArray, Level, Mask, TableLike
from ..formulas.wording import in_formula
from .advice.layouts import no_table_advice
from .advice.misread_text import (
    MOST_NUMERIC_LEVELS,
    are_dates,
    conversion_advice,
    date_text_advice,
    days_advice,
    detection_limit_advice,
    is_mostly_numbers,
    looks_like_a_measurement,
    parse_number,
)
from .advice.two_spellings import composed

# How to read a column:
#   number     as numbers, parsing text
#   marker     the same, but words are pointed to a binary marker
#   ordinal    as the levels of an ordered categorical, or else as numbers
#   factor     as levels, whatever the values
#   label      the same, and dates too
#   outcome    as numbers if all values parse, and else as levels
#   wrapped    as numbers or as levels, by the dtype
#   covariate  the same, but levels that look like numbers are questioned
Kind = Literal["number", "marker", "ordinal", "factor", "label", "outcome", "wrapped", "covariate"]


def as_pandas(data: TableLike, argument: str) -> pd.DataFrame:
    """Any table that narwhals reads, as a pandas frame. ``argument`` names it in a message."""
    if isinstance(data, pd.DataFrame):
        return _with_categoricals(data)
    if nw.dependencies.is_dask_dataframe(data):
        return _from_dask(data)
    if nw.dependencies.is_pyarrow_table(data) and len(set(data.column_names)) < data.num_columns:
        # narwhals refuses repeated names, such as two blank headers, even where no formula uses them.
        numbered = data.rename_columns([str(j) for j in range(data.num_columns)])
        return as_pandas(numbered, argument).set_axis(data.column_names, axis=1)
    try:
        frame: Any = nw.from_native(data)
    except TypeError:
        raise ValueError(
            f"{argument} must be a data frame, not {type(data).__name__}.{no_table_advice(data, argument)}"
        ) from None
    frame = frame.collect() if isinstance(frame, nw.LazyFrame) else frame
    # Column by column: converting the whole frame would need pyarrow.
    return pd.DataFrame({name: _from_narwhals(frame.get_column(name)) for name in frame.columns})


def _from_narwhals(column: Any) -> Any:
    dtype = column.dtype
    if dtype == nw.Enum:
        return pd.Categorical(column.to_list(), dtype.categories, ordered=True)
    if dtype == nw.Categorical:
        if column.implementation.is_pyarrow():
            return _from_dictionary(column.to_native())
        # The categories of polars have no order.
        return pd.Categorical(column.to_list() if column.implementation.is_polars() else column.to_pandas())
    if dtype.is_float() or (dtype.is_integer() and not column.null_count()):
        return column.to_numpy()
    return pd.Series(column.to_list(), dtype=object)


def _from_dictionary(array: Any) -> pd.Categorical:
    """A chunked Arrow array, with its levels in the order of the chunks' dictionaries, which may hold nulls."""
    levels: dict[object, int] = {}
    codes = [np.empty(0, dtype=int)]
    for chunk in array.chunks:
        entries = chunk.dictionary.to_pandas(integer_object_nulls=True).tolist()
        recode = [-1 if pd.isna(entry) else levels.setdefault(entry, len(levels)) for entry in entries]
        codes.append(np.array([*recode, -1])[chunk.indices.cast("int64").fill_null(-1).to_numpy()])
    return pd.Categorical.from_codes(np.concatenate(codes), list(levels), ordered=array.type.ordered)


def _with_categoricals(frame: pd.DataFrame) -> pd.DataFrame:
    """The frame with a categorical for each dictionary column of ``pd.ArrowDtype``."""
    positions = [
        j
        for j, dtype in enumerate(frame.dtypes.tolist())
        if isinstance(dtype, pd.ArrowDtype) and hasattr(dtype.pyarrow_dtype, "index_type")
    ]
    if positions:
        frame = frame.copy(deep=False)
    for j in positions:
        frame.isetitem(j, _from_dictionary(frame.iloc[:, j].array.__arrow_array__()))
    return frame


def _from_dask(data: Any) -> pd.DataFrame:
    """Categories that Dask does not know in advance come in the order of the partitions, and so are sorted."""
    frame = data.compute().reset_index(drop=True)
    for name in data.select_dtypes("category").columns:
        if not data[name].cat.known:
            frame[name] = pd.Categorical(frame[name].astype(object))
    return _with_categoricals(frame)


def as_frames(data: TableLike, survival_data: TableLike | None) -> list[pd.DataFrame]:
    """The user's one or two tables."""
    frames = [as_pandas(data, "data")]
    if survival_data is not None:
        frames.append(as_pandas(survival_data, "survival_data"))
    return frames


def plain(value: object) -> Level:
    """A level as a Python number or string."""
    value = value.item() if isinstance(value, np.generic) else value
    return value if isinstance(value, (str, int, float)) else str(value)


def without_decimal_point(level: Level) -> Level:
    """Level 1 keeps its name when a missing value has made its column one of floats."""
    return int(level) if isinstance(level, float) and level.is_integer() else level


def distinct(series: pd.Series) -> tuple[IndexArray, list[Any]]:
    """Codes, -1 where missing or blank, and the values that occur: in a categorical's order, or sorted."""
    try:
        codes, found = pd.factorize(series)
    except TypeError:
        raise ValueError(f"Column {shown(series.name)} holds lists or the like; give one value per cell.") from None
    values = found.tolist()
    keep = [j for j, value in enumerate(values) if (value.strip() if isinstance(value, str) else value == value)]
    if isinstance(series.dtype, pd.CategoricalDtype):
        keep.sort(key=series.cat.categories.get_indexer(values).__getitem__)
    else:
        try:
            keep.sort(key=values.__getitem__)
        except TypeError:
            keep.sort(key=lambda j: str(values[j]))
    recode = np.full(len(values) + 1, -1)
    recode[keep] = np.arange(len(keep))
    return recode[codes], [values[j] for j in keep]


def _in_one_unicode_form(codes: IndexArray, found: list[Any]) -> tuple[IndexArray, list[Any]]:
    """Merge texts that are the same letters, such as ü as one character and as two. The composed form is kept."""
    keys = list(map(composed, found))
    if len(set(keys)) == len(keys):
        return codes, found
    kept: dict[object, int] = {}
    for j, key in enumerate(keys):
        if key not in kept or found[j] == key:
            kept[key] = j
    positions, recode = np.unique([kept[key] for key in keys], return_inverse=True)
    return np.append(recode, -1)[codes], [found[j] for j in positions]


def joined(pieces: Sequence[pd.Series]) -> pd.Series:
    """One column from its pieces in both tables. It is a categorical if their categories cover all its values."""
    if len(pieces) == 1:
        return pieces[0]
    categories = [piece.cat.categories for piece in pieces if isinstance(piece.dtype, pd.CategoricalDtype)]
    if not categories and len({str(piece.dtype) for piece in pieces}) == 1:
        return pd.concat(pieces, ignore_index=True)
    column = pd.concat([piece.astype(object) for piece in pieces], ignore_index=True)
    levels = list(dict.fromkeys(level for of_piece in sorted(categories, key=len, reverse=True) for level in of_piece))
    return column.astype(pd.CategoricalDtype(levels)) if levels and column.dropna().isin(levels).all() else column


@dataclass(frozen=True)
class Column:
    values: FloatArray  # numbers, or positions in ``levels``
    levels: list[Level] | None = None
    is_boolean: bool = False
    doubt: str = ""  # a warning, if this factor was probably meant as numbers


def _refuse_dates(name: Hashable, found: Sequence[object]) -> None:
    if any(isinstance(value, (datetime.date, datetime.timedelta, np.datetime64, pd.Period)) for value in found):
        origin = None if isinstance(found[0], datetime.timedelta) else "data['origin']"
        advice = days_advice(f"data[{shown(name)}]", origin)
        raise ValueError(f"Column {shown(name)} holds dates or durations. {advice}")


def _refuse_words(name: Hashable, codes: IndexArray, found: Sequence[object]) -> NoReturn:
    """List a marker's words with their counts. Which of them is 1 is not ours to guess."""
    column = in_formula(str(name))
    raise ValueError(
        f"Column {shown(name)} must hold numbers, but its values, with their numbers of rows, are "
        f"{counted(found, np.bincount(codes[codes >= 0]))}. For a binary marker, say which value is 1, as in "
        f'"I({column} == <value>) ~ 1". For grades, give an ordered categorical alone on the left, and '
        "family='ordinal'."
    )


def _refuse_unordered(name: Hashable, found: Sequence[object]) -> NoReturn:
    """The alphabet would put 'high' before 'low'."""
    column = f"data[{shown(name)}]"
    raise ValueError(
        f"The ordinal marker's column {shown(name)} holds text without an order. List all its levels from the lowest "
        f"to the highest, in place of this order: {column} = pd.Categorical({column}, [{listing(found, 12)}], "
        "ordered=True)."
    )


def _how_to_convert(name: Hashable, codes: IndexArray, found: Sequence[object], describe: Callable[[Mask], str]) -> str:
    """Which values of a column are not numbers, where they are, and the remedy."""
    if advice := date_text_advice(name, found):
        return advice
    positions = [j for j, value in enumerate(found) if parse_number(value) is None]
    unparsed = [found[j] for j in positions]
    evidence = f"Not numbers: {listing(unparsed, 4)}, in {describe(np.isin(codes, positions))}. " if unparsed else ""
    return evidence + conversion_advice(name, unparsed)


def read_column(series: pd.Series, kind: Kind, describe: Callable[[Mask], str]) -> Column:
    """Read one column as ``kind``. ``describe`` names the subjects of some of its rows."""
    name, types = series.name, pd.api.types
    is_category = isinstance(series.dtype, pd.CategoricalDtype)
    if kind == "ordinal" and is_category and series.cat.ordered:
        kind = "factor"
    is_factor = kind in ("factor", "label")
    if not is_factor and not is_category and types.is_numeric_dtype(series) and not types.is_complex_dtype(series):
        return Column(series.to_numpy(dtype=float, na_value=np.nan), None, types.is_bool_dtype(series))
    codes, found = _in_one_unicode_form(*distinct(series))
    if kind != "label":
        _refuse_dates(name, found)

    numbers = [parse_number(value) for value in found]
    is_numeric = all(isinstance(value, (Real, Decimal, np.bool_)) for value in found) and not is_category
    if None not in numbers and (kind in ("number", "marker", "ordinal", "outcome") or (not is_factor and is_numeric)):
        is_boolean = bool(found) and all(isinstance(value, (bool, np.bool_)) for value in found)
        return Column(np.array([*numbers, np.nan], dtype=float)[codes], None, is_boolean)
    if kind == "ordinal" and numbers.count(None) >= len(numbers) / 2:  # a few words among numbers may be gaps
        _refuse_unordered(name, found)
    if kind == "marker" and (advice := detection_limit_advice(name, found)):
        raise ValueError(f"Column {shown(name)} must hold numbers. {advice}")
    if kind == "marker" and not any(character.isdigit() for value in found[:100] for character in str(value)):
        _refuse_words(name, codes, found)
    if kind in ("number", "marker", "ordinal"):
        advice = _how_to_convert(name, codes, found, describe)
        if_grades = " If they are grades, use pd.Categorical(..., ordered=True)." * (kind == "ordinal")
        raise ValueError(f"Column {shown(name)} must hold numbers. {advice}{if_grades}")

    doubt = _question_factor(name, codes, found, is_category, describe) if kind == "covariate" else ""
    return Column(np.where(codes < 0, np.nan, codes), [plain(value) for value in found], doubt=doubt)


def _question_factor(
    name: Hashable, codes: IndexArray, found: Sequence[object], is_category: bool, describe: Callable[[Mask], str]
) -> str:
    """Refuse text that is surely numbers. Returns a warning for a factor that probably is, and otherwise ""."""
    is_refused = not is_category and len(found) > MOST_NUMERIC_LEVELS and is_mostly_numbers(found, codes)
    has_dates = not is_category and len(found) > MOST_NUMERIC_LEVELS and are_dates(found)
    if not (is_refused or has_dates or looks_like_a_measurement(found, is_category)):
        return ""
    message = (
        f"Column {shown(name)} is {'categorical' if is_category else 'text'} "
        f"but mostly {'dates' if has_dates else 'numbers'}, and "
        f"{'would become' if is_refused else 'becomes'} a factor of {len(found)} levels. "
        f"{_how_to_convert(name, codes, found, describe)} If it is a factor, wrap it in C()."
    )
    if is_refused:
        raise ValueError(message)
    return message


def refuse_repeated_columns(frame: pd.DataFrame, names: Sequence[str]) -> None:
    if not frame.columns.is_unique:
        counts = Counter(frame.columns)
        if repeated := [name for name in names if counts[name] > 1]:
            raise ValueError(f"The table has more than one column named {listing(repeated)}. Rename or drop one.")
