"""The data as the paper's algorithm reads them, and the limits of its model."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..._messages import listing
from ..._types import FloatArray, Mask
from ...likelihood.columns import Columns
from ...likelihood.data import Association, JointData
from ...likelihood.layout import Layout
from ...likelihood.ragged import Ragged

_LINE_TOLERANCE = 1e-9  # of a column's largest value: more than rounding, less than any real curvature
_EXPOSURE_TOLERANCE = 1e-4  # of the follow-up: more than the error of any rule for the time integral


@dataclass(frozen=True, eq=False)
class PaperData:
    """One marker and one cause. Straight lines take the place of the time nodes."""

    layout: Layout
    visits: Ragged
    y: FloatArray  # (N,), less any offset
    event: FloatArray  # (n,), 0 or 1
    end: FloatArray  # (n,), of follow-up
    longitudinal: Columns  # the intercept first
    shared: Columns
    random: FloatArray  # (N, q)
    survival: FloatArray  # (p, n), the constant first
    shared_lines: FloatArray  # (shared columns that change with time, 2, n): each one's level and rise
    random_lines: FloatArray  # (q, 2, n)

    @classmethod
    def of(cls, data: JointData) -> PaperData:
        refuse_features(outside_the_paper(data))
        marker = data.markers[0]
        return cls(
            layout=data.layout,
            visits=data.visits,
            y=marker.y if marker.offset is None else marker.y - marker.offset,
            event=data.event[0],
            end=data.end,
            longitudinal=marker.longitudinal,
            shared=marker.shared,
            random=marker.random.visits,
            survival=data.hazard.invariant,
            shared_lines=_lines(marker.shared, data),
            random_lines=_lines(marker.random, data),
        )

    @property
    def n(self) -> int:
        return len(self.end)


def _lines(columns: Columns, data: JointData) -> FloatArray:
    """The line through each subject's first and last node, for the columns that change with time, (p, 2, n).

    A line is given by its level at time 0 and its rise until the end of follow-up.
    """
    first, last = data.nodes.edges[:-1], data.nodes.edges[1:] - 1
    values = columns.nodes[:, 0]
    between = 1 - data.times[first] / data.times[last]
    rise = (values[:, last] - values[:, first]) / np.where(between > 0, between, 1.0)
    return np.stack([values[:, last] - rise, rise], axis=1)


def _is_curved(columns: Columns, data: JointData) -> Mask:
    """Which of the columns that change with time leave their straight line at some node."""
    subject, values = data.nodes.subject, columns.nodes[:, 0]
    level, rise = _lines(columns, data).swapaxes(0, 1)
    on_line = level[:, subject] + rise[:, subject] * (data.times / data.end[subject])
    return np.abs(values - on_line).max(axis=1) > _LINE_TOLERANCE * np.abs(values).max(axis=1)


def refuse_features(outside: Sequence[str]) -> None:
    """Refuse the first of some features that the paper's model lacks, if there is one."""
    if outside:
        raise ValueError(
            f"method='gradient' fits only the paper's model, which does not have {outside[0]}. Use method='marginal'."
        )


def outside_the_paper(data: JointData, shared_names: Sequence[str] = (), random_names: Sequence[str] = ()) -> list[str]:
    """What these data have and the paper's model does not, in words; empty if the algorithm can fit them.

    The names are those of the shared columns that change with time and of the random columns, to point out the
    curved ones.
    """
    marker = data.markers[0]
    exposure = data.nodes.sums(data.node_weights)
    features = {
        "several markers": len(data.markers) > 1,
        "a marker that is not normal": data.needs_quadrature,
        "visits without a value": not marker.observed.all(),
        "a slope or area association": any(form.kind in ("slope", "area") for form in marker.forms),
        "a change, average or random association": any(
            form.kind in ("change", "average", "random") for form in marker.forms
        ),
        "any association but the current value": marker.associations != (Association(form=0),),
        "competing risks": data.n_causes > 1,
        "delayed entry or gaps in the follow-up": (exposure < (1 - _EXPOSURE_TOLERANCE) * data.end).any(),
        "a survival term or a baseline that depends on time": not data.hazard.is_invariant.all(),
    }
    outside = [feature for feature, is_present in features.items() if is_present]
    if outside:
        return outside
    is_curved = np.append(_is_curved(marker.shared, data), _is_curved(marker.random, data))
    if not is_curved.any():
        return []
    curved = [name for name, flag in zip([*shared_names, *random_names], is_curved, strict=False) if flag]
    return ["a term that is not linear in time" + (f" ({listing(curved)})" if curved else "")]
