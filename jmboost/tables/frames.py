"""Turn the table of any library into a pandas frame, in which a factor is a categorical with its order."""

from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from .._types import TableLike
from .advice.layouts import no_table_advice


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
