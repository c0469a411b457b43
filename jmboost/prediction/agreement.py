"""What the data show beside what the model expects of the same subjects, by group."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._types import FloatArray, IndexArray, Mask
from ..design.breakpoints import has_own_clock
from ..fitting.record import Fit
from ..likelihood.data import JointData
from ..likelihood.integral.subjects import expected_hazards, posterior_means
from ..likelihood.ragged import in_blocks
from ..tables.table import Table
from .aalen_johansen import Observed, aalen_johansen, mean_counts
from .course import pooled_levels
from .dynamic import cut_at
from .follow_up import FollowUp
from .groups import Subgroups
from .means import mean_outcome
from .reduced_model import ReducedModel
from .residuals import linear_predictor, predictor_variance, with_censored_drawn
from .sample import Curve, WeightedSample, binned_means, group_means, groups_along
from .unseen import node_probabilities

_POINTS = 41  # of a curve of risks
_SUBJECTS_WITH_ONSETS = 500  # whose arrays are built at once: each step of a curve adds histories and nodes


class MarkerMeans(NamedTuple):
    """Observed means are of those who stayed, so they are set against the same subjects' own fitted values."""

    observed: Curve
    fitted: FloatArray
    limits: dict[int, tuple[FloatArray, FloatArray]]  # by side: the times with censored values, and their mean limit


class MarkerPanel(NamedTuple):
    """A marker, or some levels of one, on the N visits."""

    title: str
    scale: str
    is_share: bool
    observed: FloatArray  # (N,), NaN without a value; a censored one is drawn from the model
    fitted: FloatArray  # (N,)
    limits: dict[int, FloatArray]  # by side, if any value is censored there: (N,), NaN for the other values


class GroupAgreement(NamedTuple):
    name: str  # empty if there is one group of all
    markers: list[MarkerMeans]
    observed: Observed | None  # None if the end of some follow-up was not seen
    times: FloatArray  # (T,), from the group's first entry to its last follow-up
    risk: FloatArray  # (1 + C, T), by the model: of any final event, and then the mean number of each cause
    counts: tuple[FloatArray, FloatArray] | None  # the observed ``mean_counts``; None if some times were not seen


class Agreement(NamedTuple):
    time_name: str
    markers: list[MarkerPanel]
    causes: tuple[str, ...]  # those that are shown; none for survival alone
    ends_follow_up: Mask  # of each of those, or of that one curve
    groups: list[GroupAgreement]


def agreement(fit: Fit, table: Table, groups: Subgroups, markers: Sequence[int]) -> Agreement:
    """``table`` has outcomes, and the columns of ``ReducedModel.of(fit, markers)``."""
    model, schema = ReducedModel.of(fit, markers), fit.encoding.schema
    data = model.encoding.arrays(table)
    effects = posterior_means(data, model.theta).effects
    panels = [panel for k in markers for panel in _marker_panels(model, data, effects, model.markers.index(k))]

    found = []
    for name, members in zip(group_names(groups), groups.members, strict=True):
        means = [_means(table, members, panel) for panel in panels]
        group = table.take(members)
        times = np.linspace(group.entry.min(), group.end.max(), _POINTS)
        if schema.entry or follows_records(model, group) or not schema.graph.is_competing_risks:
            risk = _risk_while_observed(model, group, times)
        else:
            risk = mean_outcome(fit, group, FollowUp.unknown(group), times, None)[0]
        observed = aalen_johansen(group, data.n_causes) if table.unseen is None or not schema.ends_in_interval else None
        counts = mean_counts(group, data.n_causes) if table.unseen is None else None
        found.append(GroupAgreement(name, means, observed, times, risk, counts))
    if table.unseen is not None and not schema.ends_in_interval:
        # An unseen onset hides from which state a subject left the study, but not when.
        return Agreement(schema.time, panels, (), np.array([True]), found)
    return Agreement(schema.time, panels, schema.causes, schema.graph.ends_follow_up, found)


def group_names(groups: Subgroups) -> list[str]:
    return [
        ", ".join(f"{column} = {values.iloc[row]}" for column, values in groups.labels.items())
        for row in range(len(groups.members))
    ]


def follows_records(model: ReducedModel, table: Table) -> bool:
    """Whether the hazard reads covariates whose changes were recorded only while a subject was observed."""
    time, terms = model.encoding.schema.time, model.encoding.running_terms
    return bool(table.intervals.columns.names) or any(has_own_clock(term, time) for term in terms)


def _fitted_outcomes(data: JointData, theta: FloatArray, effects: FloatArray, k: int) -> FloatArray:
    """The posterior means of marker k's ``Family.outcomes`` on the visits, (outcomes, N)."""
    family, eta = data.markers[k].family, linear_predictor(data, theta, effects, k)
    if family.has_scale:
        return eta[None]
    variance = predictor_variance(data, theta, k)
    return family.expected_outcomes(np.nan_to_num(eta), variance, theta[data.layout.family[k]])


def _marker_panels(model: ReducedModel, data: JointData, effects: FloatArray, k: int) -> list[MarkerPanel]:
    """One for the mean of marker k, or one for the share of each of its ``pooled_levels``."""
    marker, name = data.markers[k], model.encoding.markers[k].name
    family, fitted = marker.family, _fitted_outcomes(data, model.theta, effects, k)
    if family.has_levels:
        panels = []
        for label, levels in pooled_levels(family.outcome_labels).items():
            is_in = np.where(marker.observed, np.isin(marker.y, levels), np.nan)
            panels.append(MarkerPanel(f"{name} = {label}", "share", True, is_in, fitted[levels].sum(axis=0), {}))
        return panels
    sides = marker.sides
    limits = {side: np.where(sides == side, marker.y, np.nan) for side in (-1, 1) if (sides == side).any()}
    if limits:
        observed = with_censored_drawn(data, model.theta, effects, k, name)
    else:
        observed = np.full(len(marker.y), np.nan)
        observed[marker.observed] = family.as_response(marker.observations(marker.observed))
    scale = f"{'share with' if family.is_probability else 'mean of'} {name}"
    return [MarkerPanel(name, scale, family.is_probability, observed, fitted[0], limits)]


def _means(table: Table, members: IndexArray, panel: MarkerPanel) -> MarkerMeans:
    rows = np.isin(table.subject, members) & ~np.isnan(panel.observed)
    times = table.time[rows]
    sample = WeightedSample.of(table.take(members)).take(np.searchsorted(members, table.subject[rows]))
    observed, group = binned_means(times, panel.observed[rows], sample), groups_along(times, sample.weight)
    limits = {}
    for side, values in panel.limits.items():
        is_censored = ~np.isnan(values[rows])
        present, among = np.unique(group[is_censored], return_inverse=True)
        limits[side] = observed.x[present], group_means(among, values[rows][is_censored], sample.weight[is_censored])
    return MarkerMeans(observed, group_means(group, panel.fitted[rows], sample.weight), limits)


def hazards_while_observed(model: ReducedModel, table: Table, times: FloatArray, by_state: bool) -> FloatArray:
    """The model's mean hazard of those in follow-up, cumulated over the step up to each time, (C, T).

    ``by_state``, the mean is over those in the state that the event leaves. With entry times, start-stop rows or
    the time of a switch, a subject's hazard is known only while it is observed.
    """
    encoding = replace(cut_at(model.encoding, times[1:], size=2, pieces=1), entry_correction=False)
    weight, n = WeightedSample.of(table).weight, len(table.ids)

    def hazard_and_exposure(subjects: IndexArray) -> FloatArray:
        """Their weighted sums in each step, (2, C, T)."""
        data = encoding.arrays(table if len(subjects) == n else table.take(subjects))
        step, of_nodes = (
            np.searchsorted(times, data.times).clip(1, len(times) - 1),
            weight[subjects[data.nodes.subject]],
        )
        exposure = (data.exposure if by_state else data.node_weights[None]) * node_probabilities(data, model.theta)
        both = np.broadcast_arrays(expected_hazards(data, model.theta), exposure)
        return np.array([[np.bincount(step, of_nodes * row, len(times)) for row in rows] for rows in both])

    blocks = in_blocks(np.arange(n), n if table.unseen is None else _SUBJECTS_WITH_ONSETS)
    hazard, exposure = np.sum([hazard_and_exposure(subjects) for subjects in blocks], axis=0)
    rate = np.where(exposure > 0, hazard / np.maximum(exposure, 1e-300), 0.0)
    return rate * np.diff(times, prepend=times[0])


def _risk_while_observed(model: ReducedModel, table: Table, times: FloatArray) -> FloatArray:
    """The risk and the ``mean_counts`` (1 + C, T) that the data would give if the events came as the model expects."""
    hazard = hazards_while_observed(model, table, times, by_state=False)
    total = hazard[model.encoding.schema.graph.ends_follow_up].sum(axis=0) + 1e-300
    exposure = np.exp(total - np.cumsum(total)) * -np.expm1(-total) / total
    return np.vstack([-np.expm1(-np.cumsum(total)), np.cumsum(exposure * hazard, axis=1)])
