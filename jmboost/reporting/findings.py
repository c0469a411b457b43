"""Which terms of a model average the summary and the plot show, and in which order."""

from __future__ import annotations

import numpy as np

from .._types import IndexArray
from ..fitting.select import ModelAverage

_MOST_OF_A_SET = 5


def set_numbers(average: ModelAverage) -> IndexArray:
    """Of each learner, from 1; 0 for one that is in no set."""
    numbers = np.zeros(len(average.unshrunk), dtype=int)
    for number, found in enumerate(average.sets, 1):
        numbers[found.terms] = number
    return numbers


def findings(average: ModelAverage) -> list[list[int]]:
    """The sets, and each selected term outside them, in the order of their likeliest terms.

    A large set is cut to its likeliest terms and its selected ones.
    """
    numbers, is_selected = set_numbers(average), average.is_selected
    groups: dict[tuple[int, int], list[int]] = {}
    for j in average.ranked[(is_selected | (numbers > 0))[average.ranked]].tolist():
        group = groups.setdefault((numbers[j], 0 if numbers[j] else j), [])
        if is_selected[j] or len(group) < _MOST_OF_A_SET:
            group.append(j)
    return list(groups.values())
