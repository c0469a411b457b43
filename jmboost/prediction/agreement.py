"""What the data show beside what the model expects of the same subjects, by group."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._types import FloatArray, IndexArray
from ..design.breakpoints import has_own_clock
from ..fitting.record import Fit
from ..likelihood.data import JointData
from ..likelihood.integral.subjects import expected_hazards, posterior_means
from ..tables.table import Table
from .aalen_johansen import Observed, aalen_johansen
from .dynamic import cut_at
from .follow_up import FollowUp
from .groups import Subgroups
from .means import mean_risks_of
from .reduced_model import ReducedModel
from .residuals import linear_predictor, predictor_variance
from .sample import Curve, WeightedSample, binned_means, group_means, groups_along

_POINTS = 41  # of a curve of risks


class MarkerMeans(NamedTuple):
    """Observed means are of those who stayed, so they are set against the same subjects' own fitted values."""

    observed: Curve
    fitted: FloatArray


class GroupAgreement(NamedTuple):
    name: str  # empty if there is one group of all
    markers: list[MarkerMeans]
    observed: Observed
    times: FloatArray  # (T,), from the group's first entry to its last follow-up
    risk: FloatArray  # (1 + C, T), by the model: of any event, and then of each cause


class Agreement(NamedTuple):
    time_name: str
    markers: list[str]
    is_binary: list[bool]
    causes: tuple[str, ...]
    groups: list[GroupAgreement]


def agreement(fit: Fit, table: Table, groups: Subgroups, markers: Sequence[int]) -> Agreement:
    """``table`` has outcomes, and the columns of ``ReducedModel.of(fit, markers)``."""
    model, schema = ReducedModel.of(fit, markers), fit.encoding.schema
    data = model.encoding.arrays(table)
    effects = posterior_means(data, model.theta).effects
    numbers = [model.markers.index(k) for k in markers]
    fitted = [_fitted_response(data, model.theta, effects, k) for k in numbers]

    found = []
    for row, members in enumerate(groups.members):
        name = ", ".join(f"{column} = {values.iloc[row]}" for column, values in groups.labels.items())
        means = [_means(table, members, data.markers[k].y, values) for k, values in zip(numbers, fitted, strict=True)]
        group = table.take(members)
        times = np.linspace(group.entry.min(), group.end.max(), _POINTS)
        if schema.entry or any(has_own_clock(term, schema.time) for term in model.encoding.running_terms):
            risk = _risk_while_observed(model, group, times)
        else:
            risk = mean_risks_of(fit, group, FollowUp.unknown(group), times, None)[0]
        found.append(GroupAgreement(name, means, aalen_johansen(group, data.n_causes), times, risk))
    names = [fit.encoding.markers[k].name for k in markers]
    is_binary = [data.markers[k].family.name == "binomial" for k in numbers]
    return Agreement(schema.time, names, is_binary, schema.causes, found)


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


def _risk_while_observed(model: ReducedModel, table: Table, times: FloatArray) -> FloatArray:
    """The risks (1 + C, T) that Aalen-Johansen would give if the events came as the model expects.

    With entry times, start-stop rows or the time of a switch, a subject's hazard is known only while it is observed.
    Each step takes the mean hazard of those who are at risk in it.
    """
    encoding = replace(cut_at(model.encoding, times[1:], size=2, pieces=1), entry_correction=False)
    data = encoding.arrays(table)
    step = np.searchsorted(times, data.times).clip(1, len(times) - 1)
    weight = WeightedSample.of(table).weight[data.nodes.subject]
    exposure = np.bincount(step, weight * data.node_weights, len(times))
    expected = np.array([np.bincount(step, weight * rate, len(times)) for rate in expected_hazards(data, model.theta)])
    hazard = expected / np.maximum(exposure, 1e-300) * np.diff(times, prepend=times[0])
    total = hazard.sum(axis=0)
    risk = -np.expm1(-np.cumsum(total))
    by_cause = np.cumsum(np.diff(risk, prepend=0.0) * hazard / np.maximum(total, 1e-300), axis=1)
    return np.vstack([risk, by_cause])
