"""The last steps on a table's values: refuse impossible ones, and code the factors by the model's levels."""

from collections.abc import Collection, Mapping
from typing import NamedTuple, NoReturn

import numpy as np
import pandas as pd

from .._messages import listing, shown
from .._types import IndexArray, Level
from .advice.missing_text import missing_spellings
from .advice.two_spellings import composed, warn_of_levels_in_two_spellings
from .table import Block, Schema, Table, describe

Levels = Mapping[str, list[Level]]


class _Owned(NamedTuple):
    block: Block
    subject: IndexArray  # of each of its rows


def _blocks(table: Table) -> list[_Owned]:
    everyone = np.arange(len(table.ids))
    return [
        _Owned(table.by_subject, everyone),
        _Owned(table.intervals.columns, table.intervals.subject),
        _Owned(table.by_visit, table.subject),
        _Owned(table.marker, table.subject),
        _Owned(table.latest, everyone),
    ]


def refuse_infinite(block: Block, ids: pd.Index, subject: IndexArray, allowed: Collection[str] = ()) -> None:
    is_infinite = np.isinf(block.values)
    for j in np.flatnonzero(is_infinite.any(axis=1)):
        if block.names[j] not in allowed:
            raise ValueError(
                f"Column {shown(block.names[j])} is infinite in {describe(ids, subject[is_infinite[j]])}. "
                "Correct the values or set them to missing."
            )


def refuse_impossible_values(table: Table, booleans: Collection[str], may_be_infinite: Collection[str]) -> None:
    """Refuse infinite values, and other values than 0 and 1 in the columns that were ``booleans`` in training."""
    for block, subject in _blocks(table):
        refuse_infinite(block, table.ids, subject, may_be_infinite)
        for name in (name for name in booleans if name in block.position):
            values = block.column(name)
            is_odd = (values != 0) & (values != 1) & ~np.isnan(values)
            if is_odd.any():
                where = describe(table.ids, subject[is_odd])
                raise ValueError(f"Column {shown(name)} was boolean in the fit, but is neither 0 nor 1 in {where}.")


def levels_in_use(table: Table, found: Levels, schema: Schema) -> dict[str, list[Level]]:
    """Of the levels ``found`` in the user's columns, those that are left in the table."""
    levels = {}
    for block, _ in _blocks(table):
        for name in (name for name in block.names if name in found and name not in levels):
            codes = block.column(name)
            counts = np.bincount(codes[~np.isnan(codes)].astype(int))
            levels[name] = [found[name][code] for code in np.flatnonzero(counts)]
    # A stratum that is also a covariate gets one warning.
    for name, own in {schema.source_of(name): own for name, own in levels.items()}.items():
        warn_of_levels_in_two_spellings(name, own)
    return levels


def recode_factors(table: Table, found: Levels, schema: Schema) -> None:
    """Change the codes in place, from positions in ``found`` to positions in the schema's levels."""
    for block, subject in _blocks(table):
        for name in (name for name in block.names if name in found):
            position = {composed(level): j for j, level in enumerate(schema.levels[name])}
            new_code = np.array([position.get(composed(level), -1) for level in found[name]], dtype=int)
            codes = block.column(name)
            is_given = ~np.isnan(codes)
            old = codes[is_given].astype(int)
            if (is_unseen := new_code[old] < 0).any():
                unseen = [found[name][code] for code in np.unique(old[is_unseen])]
                where = describe(table.ids, np.unique(subject[is_given][is_unseen]), "subjects", 3)
                _refuse_unseen(name, unseen, where, schema)
            codes[is_given] = new_code[old]


def _refuse_unseen(name: str, unseen: list[Level], where: str, schema: Schema) -> NoReturn:
    what = "strata" if name in schema.strata_columns else "levels"
    raise ValueError(
        f"Column {shown(schema.source_of(name))} has {what} that the fit never saw: "
        f"{listing(unseen)}, in {where}. Recode them to one of {listing(schema.levels[name], 10)}, or "
        f"{'make them missing values' if missing_spellings(unseen) else 'remove them'}."
    )


def fill_unused(by_subject: Block, factors: Collection[str]) -> None:
    """Fill in, with some valid value, the covariates of markers that a subject was never measured for."""
    is_missing = np.isnan(by_subject.values)
    for j in np.flatnonzero(is_missing.any(axis=1)):
        given = by_subject.values[j, ~is_missing[j]]
        by_subject.values[j, is_missing[j]] = given[0] if len(given) else float(by_subject.names[j] not in factors)
