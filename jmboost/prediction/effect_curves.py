"""The curve of a smooth or time-varying effect, or of an association that changes with a variable."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

from .._checks import finite_numbers
from .._messages import listing
from .._types import FloatArray, IndexArray, Times
from ..fitting.record import Fit
from ..formulas.term import INTERCEPT, Term, is_wrapped_column
from ..tables.table import Block, Rows, Table

_POINTS = 100


@dataclass(frozen=True)
class Effect:
    """Curves on the scale of the linear predictor, over a grid of G values."""

    term: str
    part: str
    variable: str
    grid: FloatArray  # (G,)
    curves: dict[str, FloatArray]  # by contrast, (1 or 3, G): the estimate and its 95% limits
    reference: float | None  # the value of the variable with which the curve compares all others
    condition: str  # where interacting variables are held, such as "sex = f"
    scale: str  # what a figure shows
    ratio: bool  # whether that is exp() of the curves
    seen: FloatArray  # the variable's values in the training data; for time in the hazard, the exact event times

    def frame(self) -> pd.DataFrame:
        values = np.hstack(list(self.curves.values()))
        columns = {"contrast": np.repeat(list(self.curves), len(self.grid))}
        columns |= dict(zip(("effect", "lower", "upper"), values, strict=False))
        name = f"{self.variable}_" if self.variable in columns else self.variable
        return pd.DataFrame({name: np.tile(self.grid, len(self.curves)), **columns})


class _Member(NamedTuple):
    """A learner as a function of the data. That of an association is its modifier, or else the constant 1."""

    learner: int
    term: Term
    form: str = ""  # of an association, such as "value[bili]"


def learners_of_term(fit: Fit, name: str, part: str | None) -> IndexArray:
    """The learners that a term's name stands for; of those, the ones in the model if there are any."""
    catalogue = fit.encoding.catalogue
    # A variable's name also stands for a transform of it, such as bs(age, df=3).
    in_part = [catalogue.terms[j] for j in np.flatnonzero(catalogue.in_part(part))]
    transforms = [term.name for term in in_part or catalogue.terms if term and term.variables == (name,)]
    name = transforms[0] if transforms and name not in transforms else name
    found = catalogue.find(name if part is None else (part, name), "term")
    return np.flatnonzero(found & fit.in_model if (found & fit.in_model).any() else found)


def refuse_several(fit: Fit, name: str, learners: IndexArray) -> None:
    if len(learners) > 1:
        parts = listing(fit.encoding.catalogue.labels[j][0] for j in learners)
        raise ValueError(f"The term {name!r} is in {parts}. Choose one with part=.")


def _neighbours(fit: Fit, learner: int) -> list[_Member]:
    """The terms of a learner's part; of an association, those with its marker and form."""
    encoding, catalogue = fit.encoding, fit.encoding.catalogue
    part, k = catalogue.labels[learner][0], catalogue.marker[learner]
    learners = [j for j, (of, _) in enumerate(catalogue.labels) if of == part and catalogue.marker[j] == k]
    if not catalogue.is_association[learner]:
        return [_Member(j, term) for j in learners if (term := catalogue.terms[j])]
    members = [
        _Member(j, association.modifier or INTERCEPT, association.form.name + encoding.marker_suffixes[k])
        for j, association in zip(learners, encoding.markers[k].associations, strict=True)
    ]
    form = members[learners.index(learner)].form
    return [member for member in members if member.form == form and catalogue.learners.used[member.learner]]


def _levels(fit: Fit, term: Term, variable: str) -> Sequence[object] | None:
    """The levels of a variable that the term uses as a factor."""
    wrapped = [levels for text, levels in term.levels.items() if is_wrapped_column(text, variable)]
    return fit.encoding.schema.levels.get(variable) or (wrapped[0] if wrapped else None)


def _variables(fit: Fit, name: str, term: Term) -> tuple[str, str | None]:
    """The variable along which the curve runs, and the one whose contrasts it shows, if any."""
    plain = {text for text, method in term.factors if method == "lookup"}
    numeric = [variable for variable in term.variables if _levels(fit, term, variable) is None]
    numeric.sort(key=lambda variable: (variable != fit.encoding.schema.time, variable in plain))
    others = [variable for variable in term.variables if variable not in numeric[:1]]
    if not numeric or len(others) > 1 or (set(others) & set(numeric)) - plain:
        raise ValueError(
            f"The effect of {name!r} is no curve. That needs one numeric variable or time, times at most one factor "
            "or plain column. Its coefficients are in params."
        )
    return numeric[0], others[0] if others else None


def _seen(fit: Fit, table: Table | None, variable: str, in_hazard: bool) -> FloatArray:
    if table is None:
        return np.empty(0)
    if variable == fit.encoding.schema.time:
        return _exact_event_times(table) if in_hazard else table.time
    return table.known_values(variable)


def _exact_event_times(table: Table) -> FloatArray:
    events, unseen = table.events, table.unseen
    if unseen is None:
        return events.time
    return events.time[~unseen.is_certain[events.subject] | (unseen.cause[events.subject] != events.cause)]


def _span(fit: Fit, seen: FloatArray, terms: list[Term], variable: str) -> tuple[float, float]:
    if variable == fit.encoding.schema.time:
        horizon = fit.encoding.rule.horizon
        return max(horizon / 1000, fit.encoding.baseline.origin), horizon
    if len(seen):
        return seen.min(), seen.max()
    for term in terms:  # a spline of the plain variable has stored its range
        is_plain = any(text.replace("`", "")[2:].startswith((f"({variable})", f"({variable},")) for text in term.code)
        knots = [state["knots"] for state in term.state.values() if "knots" in state]
        if is_plain and len(knots) == 1:
            return min(knots[0]), max(knots[0])
    raise ValueError(f"The file did not hold the range of {variable!r}. Give values=.")


def _condition(fit: Fit, members: list[_Member], shown: set[str]) -> str:
    """Where the interactions with further variables vanish, which the curve leaves out."""
    held, in_model = [], fit.in_model
    for term in (member.term for member in members if in_model[member.learner]):
        for factor in term.factors:
            text, variables = factor[0], term.variables_in(factor)
            if set(variables) <= shown:
                continue
            is_plain = text.replace("`", "") in (variables[0], f"C({variables[0]})")
            levels = _levels(fit, term, variables[0]) if is_plain else None
            held.append(f"{variables[0]} = {levels[0]}" if levels else f"{text} = 0")
    return ", ".join(dict.fromkeys(held))


def _columns(fit: Fit, terms: list[Term], axis: str, grid: FloatArray, by: str | None, value: float) -> FloatArray:
    """The terms' columns along the grid, (p, G), with the variable ``by`` at a value."""
    block = Block((axis, by or ""), np.array([grid, np.full(len(grid), value)]))
    rows = Rows(fit.encoding.schema, pd.RangeIndex(len(grid)), block, np.arange(len(grid)), grid)
    return np.vstack([fit.encoding.evaluate([term], rows) if term.factors else np.ones(len(grid)) for term in terms])


def _contrasts(fit: Fit, term: Term, by: str) -> dict[str, tuple[float, float]]:
    """By its name, the two values of ``by`` that a contrast compares."""
    levels = _levels(fit, term, by)
    if levels is None:
        return {f"{by}, per unit": (1.0, 0.0)}
    codes = range(len(levels)) if by in fit.encoding.schema.levels else np.array(levels, dtype=float)
    return {f"{by}: {levels[j]} against {levels[0]}": (codes[j], codes[0]) for j in range(1, len(levels))}


def _with_limits(fit: Fit, positions: IndexArray, columns: FloatArray) -> FloatArray:
    estimate = fit.theta[positions] @ columns
    if fit.maximum is None:
        return estimate[None]
    half = ndtri(0.975) * np.linalg.norm(fit.maximum.cov_root[:, positions] @ columns, axis=0)
    return np.array([estimate, estimate - half, estimate + half])


def _scale(fit: Fit, learner: int, form: str, has_contrast: bool) -> tuple[str, bool]:
    """What a figure shows, and whether that is a ratio."""
    catalogue = fit.encoding.catalogue
    if form:
        return f"{'ratio of hazard ratios' if has_contrast else 'hazard ratio'} per unit of {form}", True
    if catalogue.kinds[learner] == "survival":
        return "hazard ratio", True
    marker = fit.encoding.markers[catalogue.marker[learner]]
    if marker.family.ratio:
        return f"{marker.family.ratio} of {marker.name}", True
    return f"difference in {marker.name}", False


def effect_of(fit: Fit, table: Table | None, learner: int, values: Times | None, *, centred: bool) -> Effect:
    """The sum of all terms of the part in the learner's variables: x and ps(x); trt, trt:time and trt:ps(time).

    The curve of one variable has no level of its own. It is ``centred`` over the grid, or else is 0 at a reference:
    the start of a time axis, or the median of another variable.
    """
    part, name = fit.encoding.catalogue.labels[learner]
    members = _neighbours(fit, learner)
    _, term, form = next(member for member in members if member.learner == learner)
    axis, by = _variables(fit, name, term)
    members = [member for member in members if (by or axis) in member.term.variables or (form and not by)]
    summed = [member for member in members if set(member.term.variables) <= {axis, by}]
    terms = [member.term for member in summed]

    seen = _seen(fit, table, axis, in_hazard=fit.encoding.catalogue.kinds[learner] in ("survival", "association"))
    grid = np.linspace(*_span(fit, seen, terms, axis), _POINTS) if values is None else finite_numbers(values, "values")
    reference = None if by or form or centred else _reference(grid, seen, axis == fit.encoding.schema.time)

    def columns(value: float = 0.0, at: FloatArray = grid) -> FloatArray:
        return _columns(fit, terms, axis, at, by, value)

    if by:
        contrasts = {label: columns(a) - columns(b) for label, (a, b) in _contrasts(fit, term, by).items()}
    elif form:
        contrasts = {"": columns()}
    else:
        level = columns().mean(axis=1, keepdims=True) if centred else columns(at=np.array([reference]))
        contrasts = {"": columns() - level}
    positions = fit.encoding.catalogue.learners.positions([member.learner for member in summed])
    curves = {label: _with_limits(fit, positions, contrast) for label, contrast in contrasts.items()}
    condition = _condition(fit, members, {axis, by or axis})
    return Effect(name, part, axis, grid, curves, reference, condition, *_scale(fit, learner, form, bool(by)), seen)


def _reference(grid: FloatArray, seen: FloatArray, is_time: bool) -> float:
    inside = seen[(seen >= grid.min()) & (seen <= grid.max())]
    if not is_time:
        return float(np.median(inside if len(inside) else grid))
    # The default grid starts just after 0, where a term such as log(time) has no value unless there are visits.
    return 0.0 if 0 in seen and 0 < grid.min() <= 0.01 * grid.max() else float(grid.min())
