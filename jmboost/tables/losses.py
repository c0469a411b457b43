"""Keep account of the subjects and visits that are dropped, for one warning or error."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._messages import listing, warn
from .._types import IndexArray, Mask
from .table import Block, describe


class _Loss(NamedTuple):
    subjects: IndexArray  # the subject of each lost row
    unit: str  # "subjects", "visits" or "start-stop rows"
    reason: str
    explanation: str


@dataclass
class Losses:
    """In each method, ``subject`` gives the subject of every row, and the mask of the lost rows is returned."""

    ids: pd.Index
    missing: str  # "drop" or "raise"
    losses: list[_Loss] = field(default_factory=list)

    def add(self, lost: Mask, subject: IndexArray, unit: str, reason: str, explanation: str = "") -> Mask:
        """An ``explanation`` says why the rows are not used although nothing is wrong with them."""
        if lost.any():
            self.losses.append(_Loss(subject[lost], unit, reason, explanation))
        return lost

    def add_incomplete(
        self, blocks: list[Block], among: Mask, subject: IndexArray, unit: str, reason: str = "with missing values in"
    ) -> Mask:
        """Lose those of the rows ``among`` that have a missing value."""
        lost, names = np.zeros_like(among), []
        for block in blocks:
            is_missing = np.isnan(block.values) & among
            lost |= is_missing.any(axis=0)
            names += [block.names[j] for j in np.flatnonzero(is_missing.any(axis=1))]
        reason = f"{reason} {listing(dict.fromkeys(names))}"
        if lost.any() and self.missing == "raise":
            where = describe(self.ids, subject[lost], unit)
            raise ValueError(f"The data have {where} {reason}. Fill them in, or use missing='drop'.")
        return self.add(lost, subject, unit, reason)

    def __str__(self) -> str:
        most_ids = 5 if len(self.losses) <= 2 else 2
        return "; ".join(
            f"{describe(self.ids, loss.subjects, loss.unit, most_ids)} {loss.reason}" for loss in self.losses
        )

    def report(self) -> None:
        if not self.losses:
            return
        advice = [loss.explanation for loss in self.losses if loss.explanation]
        if len(advice) < len(self.losses):
            advice.append(f"Correct or remove {'the other rows' if advice else 'those rows to avoid this warning'}.")
        warn(f"Dropped {self}. {' '.join(advice)}")
