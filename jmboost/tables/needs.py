"""Which columns a model, or one of its predictions, needs of a table."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import NamedTuple


class MarkerNeeds(NamedTuple):
    """The columns of one marker's longitudinal formula. The visit time is not among ``columns``."""

    columns: Sequence[str]  # of the left side
    covariates: Sequence[str]  # of the right side, offset included


@dataclass(frozen=True)
class Needs:
    """The columns to read, apart from those that the schema names."""

    markers: Sequence[MarkerNeeds]  # none for a marker's mean, which needs no strata either
    by_subject: Sequence[str]  # what the hazard sees: constant within a subject, or within a start-stop row
    either: Sequence[str]  # of the longitudinal formulas alone, which may also change between visits
    time: bool = True
    outcome: bool = True  # with the weights and clusters, since subjects are then fitted or scored together
    weights: bool = False  # the weights even without the outcome, for a mean over the subjects
    factors: Collection[str] = ()  # text is meant as levels: wrapped in C(), or compared with text on a left side
    is_part: bool = False  # the table may also hold other markers than these
    may_be_infinite: Collection[str] = ()  # covariates that only code reads, as switch in I(year > switch)

    @property
    def has_several_markers(self) -> bool:
        """Whether a row may hold only other markers, so that a marker's missing value is not reported."""
        return len(self.markers) > 1 or self.is_part

    @property
    def marker_columns(self) -> list[str]:
        return list(dict.fromkeys(name for marker in self.markers for name in marker.columns))
