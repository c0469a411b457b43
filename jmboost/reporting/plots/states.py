"""Stacked state probabilities: the model against Aalen-Johansen."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ...prediction.states import StateAgreement
from . import style

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ..._types import AxesLike

_HATCHES = ("", "//", "..", "xx", "\\\\")  # for more states than there are colours


def plot_states(found: StateAgreement, ax: AxesLike | None) -> Figure:
    """A panel for each group. The areas are the model's, and the steps the observed borders between them."""
    count = len(found.groups)
    drawn = style.canvas(ax, count, columns=2 if count == 4 else 3)
    for panel, group in zip(drawn.panels, found.groups, strict=True):
        times, tops = group.model.times, np.cumsum(group.model.probability, axis=0)
        for j, (state, top, height) in enumerate(zip(found.states, tops, group.model.probability, strict=True)):
            look: style.Look = {"facecolor": style.series(j)["color"], "edgecolor": "white", "alpha": 0.55}
            look["hatch"] = _HATCHES[j // len(style.COLOURS) % len(_HATCHES)]
            panel.fill_between(times, top - height, top, **look, linewidth=0.8, label=style.text(state))
        if (observed := group.observed) is None:
            panel.plot([], [], linestyle="", label=style.MODEL_ONLY)
        else:
            for border in np.cumsum(observed.probability, axis=0)[:-1]:
                panel.step(observed.times, border, where="post", color=style.INK, lw=0.8, label="Aalen-Johansen")
        panel.set(xlim=(times[0], times[-1]), ylim=(0, 1))
        style.label(panel, found.time_name, "probability, stacked", group.name)
    style.legend(drawn, columns=5)
    return drawn.figure
