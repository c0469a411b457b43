"""The arguments that describe a model, and the checks of them that need no data."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, Protocol, TypeAlias, TypeVar, get_args

import numpy as np

from .._checks import check_choice
from .._messages import listing, shown, warn
from ..formulas.longitudinal import MarkerFormula
from ..formulas.wording import near_match, quote
from ..likelihood.hazard.baseline import BASELINES, BaselineKind
from ..likelihood.markers.families import FAMILIES, Family, FamilyName
from ..tables.table import Schema
from .encoding import ReStructure


class StatsmodelsFamily(Protocol):
    """Such as ``statsmodels.api.families.Poisson()``."""

    @property
    def link(self) -> object: ...


_T = TypeVar("_T")
ByMarker: TypeAlias = _T | Mapping[str, _T]  # one value for all markers, or a dict by marker
FamilyLike: TypeAlias = FamilyName | StatsmodelsFamily
AssociationLike: TypeAlias = str | Sequence[str] | None
Missing: TypeAlias = Literal["drop", "raise"]


@dataclass(frozen=True, kw_only=True)
class Arguments:
    """Those of ``JointBoost.from_formula``, which explains them, without the tables."""

    longitudinal: str | Sequence[str] | Mapping[str, str]
    survival: str
    shared: ByMarker[str]
    re_formula: ByMarker[str | None]
    association: ByMarker[AssociationLike]
    family: ByMarker[FamilyLike]
    candidates: str | Sequence[str] | None
    id: str
    time: str
    event_time: str
    event: str | Mapping[str, str]
    entry: str | None
    strata: str | Sequence[str] | None
    weights: str | None
    cluster: str | None
    baseline: BaselineKind
    knots: int | Sequence[float] | None
    re_structure: ReStructure | None
    entry_correction: bool
    time_effect: bool
    missing: Missing

    def __post_init__(self) -> None:
        check_choice("missing", self.missing, ("drop", "raise"))
        check_choice("baseline", self.baseline, BASELINES)
        if self.re_structure is not None:
            check_choice("re_structure", self.re_structure, get_args(ReStructure))
        if not isinstance(self.entry_correction, (bool, np.bool_)):
            raise ValueError(f"entry_correction must be True or False, not {shown(self.entry_correction)}.")
        if self.entry_correction and self.entry is None:
            raise ValueError("entry_correction=True needs entry=, the column of the times at which subjects enter.")

    def schema(self) -> Schema:
        """The roles of the columns. Their types are learned when the table is read."""
        optional = ("entry", "weights", "cluster")
        for argument in ("id", "time", "event_time", *optional):
            name = getattr(self, argument)
            if not isinstance(name, str) and not (argument in optional and name is None):
                raise ValueError(f"{argument} must be the name of a column, not {type(name).__name__}.")
        causes = tuple(map(str, self.event)) if isinstance(self.event, Mapping) else ()
        events = tuple(self.event.values()) if isinstance(self.event, Mapping) else (self.event,)
        if not events or not all(isinstance(text, str) for text in events) or len(set(causes)) < len(causes):
            raise ValueError(
                "event must be the name of a column, an expression such as 'status == 2', or a dict of those by cause."
            )
        roles = self.id, self.time, self.event_time, events, causes
        columns = {argument: getattr(self, argument) for argument in optional}
        return Schema(*roles, self.missing, levels={}, strata=_strata(self.strata), **columns)


def _strata(given: object) -> tuple[str, ...]:
    if given is None:
        return ()
    names = list(given) if isinstance(given, (list, tuple)) else [given]
    if not all(isinstance(name, str) for name in names):
        raise ValueError(f"strata must be the name of a column or a list of names, not {type(given).__name__}.")
    return tuple(dict.fromkeys(map(str, names)))


def for_each_marker(given: object, markers: Sequence[MarkerFormula], argument: str, default: object) -> list[object]:
    """An argument's value for each marker. A marker that a dict leaves out gets the default."""
    if not isinstance(given, Mapping):
        return [given] * len(markers)
    by_name = {str(key): value for key, value in given.items()}
    names = dict.fromkeys(marker.name for marker in markers)
    for key in (key for key in by_name if key not in names):
        by_column = next((marker.name for marker in markers if key in marker.response.variables), None)
        close = by_column or near_match(key, names)
        hint = f"Did you mean {quote(close)}?" if close else f"The markers are {listing(names, 10)}."
        raise ValueError(f"{argument} has the key {quote(key)}, which names no marker. {hint}")
    return [by_name.get(name, default) for name in names]


def family_of(given: object) -> Family:
    """The family of a name, or of the statsmodels object or class of that name."""
    kind = given if isinstance(given, type) else type(given)
    if not kind.__module__.startswith("statsmodels."):
        check_choice("family", given, tuple(FAMILIES))
        return FAMILIES[str(given)]
    name = kind.__name__.lower()
    check_choice("family", name, tuple(FAMILIES))
    own_link = FAMILIES[name].link_name
    link = own_link if given is kind else type(getattr(given, "link", None)).__name__.lower()
    if link != own_link:
        raise ValueError(f"The {name} family has only the {own_link} link here, not {link}. Give family={name!r}.")
    if (alpha := getattr(given, "alpha", 1.0)) != 1.0:  # statsmodels' default
        warn(f"The dispersion is estimated, so the family's alpha={alpha:g} is not used. Give family={name!r}.")
    return FAMILIES[name]
