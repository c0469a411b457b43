"""The table of the columns that a model reads of a new subject."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..design.encoding import Encoding, column_needs
from ..tables.event_expressions import columns_of_event
from ..tables.outcome import history_columns


def _recording_columns(encoding: Encoding) -> list[str]:
    """Those that ``trials=``, ``below=`` and ``above=`` read."""
    texts = (text for marker in encoding.markers for text in marker.recording if isinstance(text, str))
    return [name for text in texts for name in columns_of_event(text, ())]


def column_table(encoding: Encoding) -> pd.DataFrame:
    """A column with several roles is listed under the first."""
    schema = encoding.schema
    needs = column_needs(schema.time, encoding.markers, encoding.running_terms)
    by_role = {
        "id": [schema.id],
        "time": [schema.time],
        "entry": [] if schema.entry is None else [schema.entry],
        "history": history_columns(schema),
        "marker": [*needs.marker_columns, *_recording_columns(encoding)],
        "stratum": schema.strata_columns,
        "covariate": [*needs.by_subject, *needs.either],
    }
    rows: dict[str, tuple[object, ...]] = {}
    for role, names in by_role.items():
        for name in names:
            levels = [False, True] if name in schema.booleans else schema.levels.get(name)
            usual = schema.ranges[name][:2] if name in schema.ranges else (np.nan, np.nan)
            rows.setdefault(schema.source_of(name), (role, levels and list(levels), *usual))
    return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="column"), ["role", "levels", "lower", "upper"])
