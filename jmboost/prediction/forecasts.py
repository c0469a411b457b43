"""From the user's tables to a table of dynamic predictions, each given the subject's history at the landmark."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Literal

import numpy as np
import pandas as pd

from .._checks import check_count, check_fraction, finite_numbers
from .._messages import ModelWarning, listing, warn
from .._types import FloatArray, Mask, RandomState, TableLike, Times
from ..design.encoding import Encoding
from ..fitting.record import Fit
from ..likelihood.forecast.given_past import Uncertainty
from ..selection.folds import generator
from ..selection.parallel import one_thread
from ..tables.columns import as_frames
from ..tables.table import Table, describe, not_after
from .dynamic import need_distribution, need_outcome, risks, trajectories, warn_if_far
from .later_changes import recorded_changes
from .reduced_model import ReducedModel, parameter_shifts
from .window import one_time

Quantity = Literal["marker", "survival", "incidence", "states", "count"]

_MOST_DRAWS = 100_000


def _marker_labels(encoding: Encoding) -> dict[str, Sequence[object]]:
    """The name and the level of each of the markers' outcomes, where they tell any apart."""
    markers, labels = encoding.markers, dict[str, Sequence[object]]()
    if encoding.by_marker:
        labels["name"] = [marker.name for marker in markers for _ in range(marker.family.n_outcomes)]
    if any(marker.family.has_levels for marker in markers):
        labels["level"] = [level for marker in markers for level in marker.family.outcome_labels or [None]]
    return labels


def curve_frame(
    encoding: Encoding,
    what: Quantity,
    values: FloatArray,
    owners: pd.DataFrame,
    times: FloatArray,
    wanted: Mask | bool = True,
) -> pd.DataFrame:
    """A row for each of the n ``owners``, each marker, level, cause or state, and each time that is ``wanted`` (n, T).

    ``values`` (1 or 3, rows, T, n) are the estimate and its limits.
    """
    labels: dict[str, Sequence[object]] = {}  # the columns that tell the rows apart
    graph, causes = encoding.schema.graph, encoding.schema.causes or encoding.schema.events
    if what == "survival":
        values = 1 - values[[0, 2, 1][: len(values)], :1]  # the upper risk is the lower survival
    elif what == "incidence":
        values, labels["cause"] = values[:, 1:], causes
    elif what == "states":
        labels["state"] = graph.states
    elif what == "count":
        labels["cause"] = [causes[c] for c in np.flatnonzero(~graph.ends_follow_up)]
    else:
        labels = _marker_labels(encoding)

    shape = len(owners), values.shape[1], len(times)
    owner, level, time = np.nonzero(np.broadcast_to(np.broadcast_to(wanted, shape[::2])[:, None], shape))
    columns = [owners.iloc[owner].reset_index(drop=True), pd.Series(times[time], name="time")]
    columns += [pd.Series(np.array(levels, dtype=object)[level], name=name) for name, levels in labels.items()]
    for name, curves in zip(("probability" if what == "states" else what, "lower", "upper"), values, strict=False):
        columns.append(pd.Series(curves[level, time, owner], name=name))
    return pd.concat(columns, axis=1)


def _times_ahead(table: Table, times: FloatArray, has_landmark: bool) -> Mask:
    """Which times (n, T) are not before each subject's landmark. Others are an error if the user chose it."""
    ahead = not_after(table.end[:, None], times)
    if not ahead.all():
        late = describe(table.ids, np.flatnonzero(~ahead.all(axis=1)), "subjects")
        problem = f"The times {listing(times[~ahead.all(axis=0)])} lie before the landmark"
        problem += f" {table.end[0]:g}." if has_landmark else f", the last visit, of {late}."
        if has_landmark or not ahead.any():
            raise ValueError(
                f"{problem} Times are on the model's clock, and do not count from the landmark; give later ones, "
                "or an earlier landmark=."
            )
        warn(f"{problem} Those rows are left out; give landmark= to predict everyone from the same time.")
    return ahead


def _entered(table: Table) -> Table:
    """The subjects who have entered by their landmark."""
    is_in = not_after(table.entry, table.end)
    if is_in.all():
        return table
    problem = f"The landmark {table.end[0]:g} is before the entry of "
    problem += describe(table.ids, np.flatnonzero(~is_in), "subjects")
    if not is_in.any():
        raise ValueError(f"{problem}. It is a time on the model's clock, and does not count from entry.")
    warn(f"{problem}, who are left out. Give a later landmark=, or none to start from each subject's last visit.")
    return table.take(np.flatnonzero(is_in))


def _warn_of_recorded_scenario(encoding: Encoding, table: Table, frames: list[pd.DataFrame], until: float) -> None:
    names, subjects = recorded_changes(encoding, table, frames, until)
    if names:
        warn(
            f"The changes of {listing(names, 3)} that were recorded after the landmark serve as a scenario for "
            f"{describe(table.ids, subjects, 'subjects', 3)}, so the prediction uses what was not known then. Leave "
            "out the start-stop rows that start later, and set the time of a later switch to np.inf. If the scenario "
            "is meant, give it in a table without the event and without later measurements.",
            ModelWarning,
        )


def read_history(
    fit: Fit,
    what: str,
    data: TableLike,
    survival_data: TableLike | None,
    landmark: float | None,
    markers: Sequence[int] | None = None,
    times: Times | None = None,
) -> Table:
    """What is known at the landmark, sorted by id, of the markers in the hazard and of ``markers`` (None: all).

    The scenario is needed up to the last of ``times``, by default up to the longest follow-up.
    """
    need_distribution(fit, what)
    landmark = None if landmark is None else one_time(landmark, "landmark")
    model = ReducedModel.of_all_markers(fit) if markers is None else ReducedModel.of(fit, markers)
    # Any marker's visit can set the default landmark.
    encoding = model.with_other_responses(fit) if landmark is None else model.encoding
    frames = as_frames(data, survival_data)
    table = encoding.read(frames[0], frames[1] if len(frames) > 1 else None, outcome=False, landmark=landmark)
    table = _entered(table.take(table.by_id))
    until = encoding.rule.horizon if times is None else finite_numbers(times, "times", least=0).max()
    _warn_of_recorded_scenario(encoding, table, frames, until)
    return table


def uncertainty(fit: Fit, alpha: float, draws: int, random_state: RandomState) -> Uncertainty:
    alpha = check_fraction("alpha", alpha)
    draws = check_count("draws", draws, 0, _MOST_DRAWS)
    if draws and fit.maximum and not fit.maximum.converged:
        warn("The fit did not converge, so the intervals leave out the uncertainty of the parameters.")
        draws = 0
    return Uncertainty(alpha, parameter_shifts(fit, draws, generator(random_state)))


def forecast(
    fit: Fit,
    what: Quantity,
    data: TableLike,
    survival_data: TableLike | None,
    times: Times,
    landmark: float | None,
    alpha: float,
    draws: int,
    random_state: RandomState,
) -> pd.DataFrame:
    """The table of ``predict_marker()``, ``predict_survival()`` and the like."""
    need_outcome(fit, what, f"predict_{what}()")
    markers = None if what == "marker" else ()
    table = read_history(fit, f"predict_{what}()", data, survival_data, landmark, markers, times)
    limits = uncertainty(fit, alpha, draws, random_state)
    times = finite_numbers(times, "times", least=0)
    ahead = _times_ahead(table, times, landmark is not None)
    warn_if_far(fit, times.max())
    with one_thread():
        if what == "marker":
            values = trajectories(fit, table, times, limits)
        else:  # the risks of competing events are summed from their incidences, so that both tables agree exactly
            is_summed = what == "survival" and fit.encoding.schema.graph.is_competing_risks
            values = risks(fit, table, times, limits, "incidence" if is_summed else what)
    return curve_frame(fit.encoding, what, values, pd.DataFrame({fit.encoding.schema.id: table.ids}), times, ahead)
