"""Tables of a boosted fit's path: the coefficients by iteration, and each term's share of the gain."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..design.catalogue import labelled
from ..fitting.record import Boosted, Fit
from ..formulas.materializer import check_design_size
from ..likelihood.ragged import in_blocks

_BLOCK_VALUES = 2_000_000  # of the parameter vectors that are held at one time


def coefficient_path(fit: Fit, boosted: Boosted) -> pd.DataFrame:
    columns = fit.encoding.catalogue.index(fit.reported)
    iterations = np.arange(max(boosted.mstop) + 1)
    check_design_size(2 * len(iterations) * len(columns), "Use at(mstop).params for single iterations.")
    values = [
        fit.report(boosted.path.matrix(int(block[-1]), first=int(block[0])))
        for block in in_blocks(iterations, _BLOCK_VALUES // fit.layout.size)
    ]
    return pd.DataFrame(np.vstack(values), pd.RangeIndex(len(iterations), name="iteration"), columns)


def term_importance(fit: Fit, boosted: Boosted) -> pd.Series:
    catalogue, learners, path = fit.encoding.catalogue, fit.encoding.catalogue.learners, boosted.path
    entries = (path.iteration <= max(boosted.mstop)) & (path.position < learners.n_positions)
    gain = np.bincount(learners.owner(path.position[entries]), path.gain[entries], len(learners)).astype(float)

    # The paper's booster shrinks every term, also those of time.
    is_shrunk = catalogue.is_term if fit.method == "gradient" else ~boosted.settings.unshrunk
    listed = is_shrunk & learners.nonzero(fit.theta)

    # A candidate that has moved to another predictor takes its gains along.
    for former in np.flatnonzero((gain > 0) & ~listed & (learners.candidate >= 0)):
        home = listed & (learners.candidate == learners.candidate[former])
        gain[home] += gain[former] / max(home.sum(), 1)

    order = np.flatnonzero(listed)[np.argsort(-gain[listed], kind="stable")]
    shares = np.maximum(gain[order], 1e-300)
    return pd.Series(shares / shares.sum(), labelled([catalogue.labels[j] for j in order]), name="importance")
