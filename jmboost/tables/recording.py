"""Read ``trials=``, ``below=`` and ``above=``. There are N rows of ``data``."""

from __future__ import annotations

import numpy as np

from .._messages import listing, shown
from .._types import FloatArray, Mask
from .collapsing import nearest_whole
from .event_expressions import columns_of_event, read_condition
from .source import MarkerNeeds, Needs, Reader, Source
from .table import Block, describe


def read_recordings(source: Source, needs: Needs, markers: Block, training: bool) -> Block:
    """The ``column`` of each distinct recording, (N,). It has no missing value."""
    columns: dict[str, FloatArray] = {}
    for marker in (marker for marker in needs.markers if marker.recording.given):
        recording, has_value = marker.recording, markers.is_complete(marker.columns)
        if not has_value.any() and not _is_in_data(source, marker):  # as for a subject who was not yet measured
            continue
        if recording.trials is None:
            values = _sides(source, marker, has_value, training)
        else:
            values = _trials(source, recording.trials, has_value)
        columns[recording.column] = np.where(has_value, values, columns.get(recording.column, recording.plain))
    return Block(tuple(columns), np.reshape(list(columns.values()), (len(columns), source.n_visits)))


def _is_in_data(source: Source, marker: MarkerNeeds) -> bool:
    data, texts = source.tables[0], (text for text in marker.recording if isinstance(text, str))
    return all(name in data for text in texts for name in columns_of_event(text, data.position))


def _where(source: Source, rows: Mask) -> str:
    return describe(source.ids, source.visit_subject[rows])


def _trials(source: Source, trials: str | int, has_value: Mask) -> FloatArray:
    if not isinstance(trials, str):
        return np.full(source.n_visits, float(trials))
    values = nearest_whole(Reader(source, "trials=").read_visits([trials]).values[0])
    is_count = np.isfinite(values) & (values >= 0) & (values == np.round(values))
    if (is_wrong := has_value & ~is_count).any():
        raise ValueError(
            f"trials={shown(trials)} must hold a whole number of 0 or more wherever the marker has a value, but it is "
            f"{listing(np.unique(values[is_wrong]).tolist())} in {_where(source, is_wrong)}. Correct those, or set "
            "the marker to missing there."
        )
    return values


def _sides(source: Source, marker: MarkerNeeds, has_value: Mask, training: bool) -> FloatArray:
    """-1 where the truth lies below the value, 1 where it lies above, and 0 where it was measured."""
    below, above = (
        np.zeros_like(has_value) if text is None else _is_limit(source, argument, text, marker, has_value, training)
        for argument, text in (("below", marker.recording.below), ("above", marker.recording.above))
    )
    if (is_both := below & above).any():
        raise ValueError(
            f"{' and '.join(marker.recording.given)} both hold in {_where(source, is_both)}. A value can be only one "
            "of the two limits."
        )
    return above.astype(float) - below


def _is_limit(source: Source, argument: str, text: str, marker: MarkerNeeds, has_value: Mask, training: bool) -> Mask:
    holds, name = read_condition(source, argument, text, training), listing(marker.columns)
    if (is_unknown := has_value & np.isnan(holds)).any():
        raise ValueError(
            f"{argument}={shown(text)} reads a missing value in {_where(source, is_unknown)} in which {name} has a "
            "value. Fill it in, as with .fillna(0) for a flag of numbers that is blank where the value was measured."
        )
    if (is_empty := ~has_value & (holds == 1)).any():
        raise ValueError(
            f"{argument}={shown(text)} holds in {_where(source, is_empty)} in which {name} has no value. Put the "
            "detection limit there as the value; if nothing was measured, clear the flag."
        )
    return holds == 1
