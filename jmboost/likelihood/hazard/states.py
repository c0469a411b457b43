"""The states of a subject, and the events as moves between them.

Competing risks lead from one state to a state for each cause. A recurrence leads back to the state that it left.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from ..._types import IndexArray, Mask


class StateGraph(NamedTuple):
    """S states and C events."""

    states: tuple[str, ...]
    origin: IndexArray  # (C,), the state in which a subject is at risk of each event
    target: IndexArray  # (C,), the state after it

    @classmethod
    def of_transitions(cls, transitions: Sequence[tuple[str, str]]) -> StateGraph:
        """The states are numbered as they first appear, those that can be left before the others."""
        origins, targets = zip(*transitions, strict=True)
        states = tuple(dict.fromkeys([*origins, *targets]))
        return cls(states, *(np.array([states.index(name) for name in names]) for names in (origins, targets)))

    @classmethod
    def of_causes(cls, causes: Sequence[str], recurrent: Collection[int]) -> StateGraph:
        final = [cause for cause in range(len(causes)) if cause not in recurrent]
        target = np.zeros(len(causes), dtype=np.intp)
        target[final] = 1 + np.arange(len(final))
        return cls(("at risk", *(causes[cause] for cause in final)), np.zeros_like(target), target)

    @property
    def is_absorbing(self) -> Mask:
        """The states that cannot be left, (S,)."""
        return np.bincount(self.origin, minlength=len(self.states)) == 0

    @property
    def initial(self) -> IndexArray:
        """The states that cannot be entered from another."""
        return np.setdiff1d(np.arange(len(self.states)), self.target[self.target != self.origin])

    @property
    def event_between(self) -> IndexArray:
        """The event, from 1, that leads from each state to each other, (S, S); 0 if none does."""
        out = np.zeros((len(self.states),) * 2, dtype=np.intp)
        out[self.origin, self.target] = 1 + np.arange(len(self.origin))
        return out

    @property
    def depth(self) -> IndexArray:
        """From how many states each can be reached, (S,). It grows along every transition that has no way back."""
        steps = (self.event_between > 0) | np.eye(len(self.states), dtype=bool)
        return np.linalg.matrix_power(steps, len(self.states)).sum(axis=0)

    @property
    def ends_follow_up(self) -> Mask:
        """(C,)"""
        return self.is_absorbing[self.target]

    @property
    def has_one_origin(self) -> bool:
        """Whether a subject in follow-up is at risk of every event."""
        return not self.origin.any()

    @property
    def is_competing_risks(self) -> bool:
        """Whether a subject is at risk of every event, up to its first."""
        return self.has_one_origin and bool(self.ends_follow_up.all())
