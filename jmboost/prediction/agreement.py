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
from .dynamic import cut_at
from .follow_up import FollowUp
from .groups import Subgroups
from .means import mean_outcome
from .reduced_model import ReducedModel
from .residuals import linear_predictor, predictor_variance
from .sample import Curve, WeightedSample, binned_means, group_means, groups_along
from .unseen import node_probabilities

_POINTS = 41  # of a curve of risks
_SUBJECTS_WITH_ONSETS = 500  # whose arrays are built at once: each step of a curve adds histories and nodes


class MarkerMeans(NamedTuple):
    """Observed means are of those who stayed, so they are set against the same subjects' own fitted values."""

    observed: Curve
    fitted: FloatArray


class GroupAgreement(NamedTuple):
    name: str  # empty if there is one group of all
    markers: list[MarkerMeans]
    observed: Observed | None  # None if the end of some follow-up was not seen
    times: FloatArray  # (T,), from the group's first entry to its last follow-up
    risk: FloatArray  # (1 + C, T), by the model: of any final event, and then the mean number of each cause
    counts: tuple[FloatArray, FloatArray] | None  # the observed ``mean_counts``; None if some times were not seen


class Agreement(NamedTuple):
    time_name: str
    markers: list[str]
    is_binary: list[bool]
    causes: tuple[str, ...]  # those that are shown; none for survival alone
    ends_follow_up: Mask  # of each of those, or of that one curve
    groups: list[GroupAgreement]


def agreement(fit: Fit, table: Table, groups: Subgroups, markers: Sequence[int]) -> Agreement:
    """``table`` has outcomes, and the columns of ``ReducedModel.of(fit, markers)``."""
    model, schema = ReducedModel.of(fit, markers), fit.encoding.schema
    data = model.encoding.arrays(table)
    effects = posterior_means(data, model.theta).effects
    numbers = [model.markers.index(k) for k in markers]
    fitted = [_fitted_response(data, model.theta, effects, k) for k in numbers]

    found = []
    for name, members in zip(group_names(groups), groups.members, strict=True):
        means = [_means(table, members, data.markers[k].y, values) for k, values in zip(numbers, fitted, strict=True)]
        group = table.take(members)
        times = np.linspace(group.entry.min(), group.end.max(), _POINTS)
        if schema.entry or follows_records(model, group) or not schema.graph.is_competing_risks:
            risk = _risk_while_observed(model, group, times)
        else:
            risk = mean_outcome(fit, group, FollowUp.unknown(group), times, None)[0]
        observed = aalen_johansen(group, data.n_causes) if table.unseen is None or not schema.ends_in_interval else None
        counts = mean_counts(group, data.n_causes) if table.unseen is None else None
        found.append(GroupAgreement(name, means, observed, times, risk, counts))
    names = [fit.encoding.markers[k].name for k in markers]
    is_binary = [data.markers[k].family.name == "binomial" for k in numbers]
    if table.unseen is not None and not schema.ends_in_interval:
        # An unseen onset hides from which state a subject left the study, but not when.
        return Agreement(schema.time, names, is_binary, (), np.array([True]), found)
    return Agreement(schema.time, names, is_binary, schema.causes, schema.graph.ends_follow_up, found)


def group_names(groups: Subgroups) -> list[str]:
    return [
        ", ".join(f"{column} = {values.iloc[row]}" for column, values in groups.labels.items())
        for row in range(len(groups.members))
    ]


def follows_records(model: ReducedModel, table: Table) -> bool:
    """Whether the hazard reads covariates whose changes were recorded only while a subject was observed."""
    time, terms = model.encoding.schema.time, model.encoding.running_terms
    return bool(table.intervals.columns.names) or any(has_own_clock(term, time) for term in terms)


def _fitted_response(data: JointData, theta: FloatArray, effects: FloatArray, k: int) -> FloatArray:
    """The posterior mean of marker k's expected response on the visits, (N,)."""
    family, eta = data.markers[k].family, linear_predictor(data, theta, effects, k)
    return eta if family.is_normal else family.expected_mean(np.nan_to_num(eta), predictor_variance(data, theta, k))


def _means(table: Table, members: IndexArray, values: FloatArray, fitted: FloatArray) -> MarkerMeans:
    rows = np.isin(table.subject, members) & ~np.isnan(values)
    times = table.time[rows]
    sample = WeightedSample.of(table.take(members)).take(np.searchsorted(members, table.subject[rows]))
    observed = binned_means(times, values[rows], sample)
    return MarkerMeans(observed, group_means(groups_along(times, sample.weight), fitted[rows], sample.weight))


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
