"""Each subject's hazard at later times, given its past and no event since the landmark.

    h_c(t) = E[ h_c(t | b) | the visits up to the landmark, no event between the landmark and t ]

For competing risks, that is the slope of the cause's incidence over the survival.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._messages import NotAvailableError
from .._types import FloatArray
from ..fitting.record import Fit
from ..likelihood.forecast.given_past import Uncertainty, forecast_hazards
from ..likelihood.ragged import in_blocks
from ..tables.table import SINGLE_PRECISION, Table, describe
from .dynamic import BLOCK_NODES
from .reduced_model import ReducedModel


def hazards(fit: Fit, table: Table, times: FloatArray, limits: Uncertainty) -> FloatArray:
    """The estimate and its limits, (3, C, T, n), for a table whose follow-up ends at the landmark."""
    if table.unseen is not None:
        subjects = describe(table.ids, np.flatnonzero(table.unseen.cause), "subjects")
        raise NotAvailableError(
            f"predict_hazard() needs exact times up to the landmark, but {subjects} may have had an interval-censored "
            "onset by then. Use predict_states() or predict_incidence()."
        )
    model, n = ReducedModel.of(fit), len(table.ids)
    encoding, graph = model.encoding, model.encoding.schema.graph
    limits = Uncertainty(limits.alpha, limits.shifts[:, model.positions])
    subject = np.tile(np.arange(n), len(times))
    # The hazard at the landmark is that just after it, when an event at the landmark has been passed.
    end = np.maximum(np.repeat(times, n), table.end[subject] * (1 + 4 * SINGLE_PRECISION))
    blocks = []
    for pairs in in_blocks(np.arange(len(end)), 1 + BLOCK_NODES // sum(encoding.rule.sizes)):
        block = table.take(subject[pairs])
        block = replace(block, end=end[pairs], intervals=block.intervals.reaching(end[pairs]))
        at_end = encoding.arrays(block, block.end, block.end)
        blocks.append(forecast_hazards(encoding.arrays(block), at_end, model.theta, limits))
    is_at_risk = np.equal.outer(graph.origin, table.state_before(graph, np.arange(n), np.full(n, np.inf)))
    return np.concatenate(blocks, axis=-1).reshape(3, -1, len(times), n) * is_at_risk[:, None]
