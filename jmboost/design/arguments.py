"""The arguments that describe a model, and the checks of them that need no data."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NoReturn, Protocol, TypeAlias, TypeVar, get_args

import numpy as np

from .._checks import check_choice, check_count
from .._messages import listing, shown, warn
from ..formulas.longitudinal import MarkerFormula
from ..formulas.wording import near_match, quote
from ..likelihood.hazard.baseline import BASELINES, BaselineKind, Clock
from ..likelihood.markers import FAMILIES, FamilyName
from ..likelihood.markers.families import Family
from ..tables.event_expressions import columns_of_event
from ..tables.source import Recording
from ..tables.table import Schema
from .events import EventTime, left_and_right, states_of, with_recurrences, with_transitions
from .specification import ReStructure


class StatsmodelsFamily(Protocol):
    """Such as ``statsmodels.api.families.Poisson()``."""

    @property
    def link(self) -> object: ...


_T = TypeVar("_T")
ByMarker: TypeAlias = _T | Mapping[str, _T]  # one value for all markers, or a dict by marker
ByEvent: TypeAlias = _T | Mapping[str, _T]  # one value for all events, or a dict by event
Knots: TypeAlias = int | Sequence[float] | None
FamilyLike: TypeAlias = FamilyName | StatsmodelsFamily
AssociationLike: TypeAlias = str | Sequence[str] | None
Missing: TypeAlias = Literal["drop", "raise", "impute"]


@dataclass(frozen=True, kw_only=True)
class Arguments:
    """Those of ``JointBoost.from_formula``, which explains them, without the tables."""

    longitudinal: str | Sequence[str] | Mapping[str, str]
    survival: ByEvent[str]
    shared: ByMarker[str]
    re_formula: ByMarker[str | None]
    association: ByEvent[ByMarker[AssociationLike]]
    family: ByMarker[FamilyLike]
    trials: ByMarker[str | int | None] = None
    below: ByMarker[str | None] = None
    above: ByMarker[str | None] = None
    candidates: str | Sequence[str] | None
    id: str
    time: str
    event_time: EventTime
    event: str | Mapping[str, str]
    entry: str | None
    strata: str | Sequence[str] | None
    weights: str | None
    cluster: str | None
    baseline: ByEvent[BaselineKind]
    knots: ByEvent[Knots]
    recurrent: bool | str | Sequence[str] | None = None
    transitions: Sequence[str] | None = None
    state: str | None = None
    clock: ByEvent[Clock] = "total"
    frailty: bool | None = None
    re_structure: ReStructure | None
    entry_correction: bool
    time_effect: bool
    missing: Missing

    def __post_init__(self) -> None:
        check_choice("missing", self.missing, ("drop", "raise", "impute"))
        for kind in self.baseline.values() if isinstance(self.baseline, Mapping) else [self.baseline]:
            check_choice("baseline", kind, BASELINES)
        if self.re_structure is not None:
            check_choice("re_structure", self.re_structure, get_args(ReStructure))
        if not isinstance(self.entry_correction, (bool, np.bool_)):
            raise ValueError(f"entry_correction must be True or False, not {shown(self.entry_correction)}.")
        if self.entry_correction and self.entry is None:
            raise ValueError("entry_correction=True needs entry=, the column of the times at which subjects enter.")
        self._check_histories()

    def _check_histories(self) -> None:
        clocks = list(self.clock.values()) if isinstance(self.clock, Mapping) else [self.clock]
        for clock in clocks:
            check_choice("clock", clock, get_args(Clock))
        if self.frailty is not None and not isinstance(self.frailty, (bool, np.bool_)):
            raise ValueError(f"frailty must be True, False or None, not {shown(self.frailty)}.")
        if self.recurrent and self.transitions is not None:
            raise ValueError(
                "recurrent= cannot be combined with transitions=. Write the recurrence as transitions to a state and "
                "back, and add frailty=True."
            )
        given = {"recurrent=": self.recurrent, "transitions=": self.transitions, "clock='gap'": "gap" in clocks}
        for name in (name for name, value in given.items() if self.entry_correction and value):
            raise ValueError(
                f"entry_correction=True cannot be combined with {name}, since a subject's history before its entry "
                "is not known. Leave entry_correction out."
            )

    def frailty_reference(self, schema: Schema) -> int | None:
        """The event in which the frailty has the coefficient 1; None without a frailty."""
        has_frailty = bool(schema.recurrent) if self.frailty is None else self.frailty
        return min(schema.recurrent, default=0) if has_frailty else None

    def schema(self) -> Schema:
        """The roles of the columns. Their types are learned when the table is read."""
        optional = ("entry", "weights", "cluster", "state")
        left, event_time = left_and_right("" if isinstance(self.event_time, Mapping) else self.event_time, "event_time")
        for argument in ("id", "time", *optional):
            name = getattr(self, argument)
            if not isinstance(name, str) and not (argument in optional and name is None):
                raise ValueError(f"{argument} must be the name of a column, not {type(name).__name__}.")
        causes = tuple(map(str, self.event)) if isinstance(self.event, Mapping) else ()
        events = tuple(self.event.values()) if isinstance(self.event, Mapping) else (self.event,)
        if not events or not all(isinstance(text, str) for text in events) or len(set(causes)) < len(causes):
            raise ValueError(
                "event must be the name of a column, an expression such as 'status == 2', or a dict of those by cause."
            )
        roles = self.id, self.time, event_time, events, causes
        columns = {argument: getattr(self, argument) for argument in optional}
        schema = Schema(*roles, self.missing, levels={}, strata=_strata(self.strata), left_time=left, **columns)
        return with_recurrences(with_transitions(schema, self.transitions, self.event_time), self.recurrent)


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
        close = _marker_meant(key, markers)
        hint = f"Did you mean {quote(close)}?" if close else f"The markers are {listing(names, 10)}."
        raise ValueError(f"{argument} has the key {quote(key)}, which names no marker. {hint}")
    return [by_name.get(name, default) for name in names]


def event_name(key: object, schema: Schema) -> str:
    """A dict's key as an event is named. In a transition, the spaces around the arrow do not matter."""
    names: dict[tuple[str, ...], str] = dict(zip(schema.transitions, schema.causes, strict=False))
    return names.get(states_of(str(key)), str(key))


def for_each_event(given: ByEvent[_T], schema: Schema, argument: str, default: _T) -> list[_T]:
    """An argument's value for each event. An event that a dict leaves out gets the default."""
    if not isinstance(given, Mapping):
        return [given] * len(schema.events)
    if not schema.causes:
        raise ValueError(
            f"{argument} is a dict, but the event has no name. Give one value, or name the events, as in "
            "event={'death': 'status == 2'}."
        )
    by_name = {event_name(key, schema): value for key, value in given.items()}
    for key in (key for key in by_name if key not in schema.causes):
        close = near_match(key, schema.causes)
        hint = f"Did you mean {quote(close)}?" if close else f"The events are {listing(schema.causes, 10)}."
        raise ValueError(f"{argument} has the key {quote(key)}, which names no event. {hint}")
    return [by_name.get(cause, default) for cause in schema.causes]


def for_each_event_and_marker(given: object, schema: Schema, markers: Sequence[MarkerFormula]) -> list[list[object]]:
    """The argument ``association`` for each event, and within that for each marker.

    A marker's key holds for all events, except where an event's own dict names that marker too.
    """
    by_event, by_marker = _split_keys(given, schema, markers)
    common = for_each_marker(by_marker, markers, "association", "value")
    out = [common] * len(schema.events)
    for cause, value in by_event.items():
        if isinstance(value, Mapping):
            value = {**by_marker, **value}
        elif clashes := [name for name, other in by_marker.items() if other != value]:
            raise ValueError(
                f"association gives the event {quote(cause)} and the marker {quote(clashes[0])} different values, so "
                f"it is unclear which holds for both together. Give {quote(cause)} a dict by marker."
            )
        out[schema.causes.index(cause)] = for_each_marker(value, markers, f"association[{quote(cause)}]", "value")
    return out


def _split_keys(given: object, schema: Schema, markers: Sequence[MarkerFormula]) -> tuple[dict[str, Any], Any]:
    """The entries of ``association`` by event, and the rest. A name of both means the marker, unless it has a dict."""
    if not isinstance(given, Mapping) or not schema.causes:
        return {}, given
    names, by_event, by_marker = dict.fromkeys(marker.name for marker in markers), {}, {}
    for key, value in {event_name(key, schema): value for key, value in given.items()}.items():
        if key in schema.causes and (key not in names or isinstance(value, Mapping)):
            by_event[key] = value
        elif key in names:
            by_marker[key] = value
        else:
            close = _marker_meant(key, markers) or near_match(key, schema.causes)
            known = f"The events are {listing(schema.causes, 5)}, and the markers {listing(names, 5)}."
            hint = f"Did you mean {quote(close)}?" if close else known
            raise ValueError(f"association has the key {quote(key)}, which names no marker and no event. {hint}")
    return by_event, by_marker


def _marker_meant(key: str, markers: Sequence[MarkerFormula]) -> str | None:
    """The marker that has this column on its left side, or else one of a similar name."""
    by_column = next((marker.name for marker in markers if key in marker.response.variables), None)
    return by_column or near_match(key, [marker.name for marker in markers])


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


def recordings(arguments: Arguments, markers: Sequence[MarkerFormula], families: Sequence[Family]) -> list[Recording]:
    """The trials and the detection limits of each marker."""
    given = (for_each_marker(getattr(arguments, name), markers, name, None) for name in Recording._fields)
    found = [
        _recording(marker.name, family, *own) for marker, family, *own in zip(markers, families, *given, strict=True)
    ]
    for argument, text in (("below", arguments.below), ("above", arguments.above)):
        if isinstance(text, str):
            _refuse_limit_of_another(argument, text, markers, arguments.time)
    return found


def _refuse_limit_of_another(argument: str, text: str, markers: Sequence[MarkerFormula], time: str) -> None:
    """One expression for all markers may read a flag, but a comparison of one marker says nothing of the others."""
    columns = {marker.name: set(marker.response.variables) - {time} for marker in markers}
    read = columns_of_event(text, set().union(*columns.values()))
    meant = [name for name in columns if not columns[name].isdisjoint(read)]
    if meant and (others := [name for name in columns if name not in meant]):
        raise ValueError(
            f"{argument}={shown(text)} reads the marker {quote(meant[0])}, but would censor {listing(others)} in the "
            f"same rows. Give it by marker, as in {argument}={{{meant[0]!r}: {text!r}}}."
        )


def _recording(marker: str, family: Family, trials: Any, below: Any, above: Any) -> Recording:
    def refuse(argument: str, meant_for: str) -> NoReturn:
        raise ValueError(
            f"{argument}= is for {meant_for} markers, but {quote(marker)} is {family.name}. Change its family, or "
            f"give {argument} as a dict that leaves it out."
        )

    for argument, text in (("below", below), ("above", above)):
        if text is not None and not isinstance(text, str):
            raise ValueError(
                f"{argument} must say in which rows the value is a limit, as in {argument}='flag == 1' or "
                f"{argument}='rna {'<' if argument == 'below' else '>'}= 50'; got {type(text).__name__}."
            )
        if text is not None and not family.has_scale:
            refuse(argument, "gaussian and student")
    if trials is not None and not family.has_trials:
        refuse("trials", "binomial")
    if trials is not None and not isinstance(trials, str):
        trials = check_count("trials, if it is not the name of a column,", trials, 1)
    return Recording(trials, below, above)
