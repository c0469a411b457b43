"""Tables of the coefficients: Wald inference and ratios after maximum likelihood, and the path after boosting."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from .._checks import check_fraction
from .._messages import listing, shown
from .._types import FloatArray, Mask
from ..design.catalogue import labelled
from ..fitting.record import Boosted, Fit
from ..formulas.materializer import check_design_size
from ..likelihood.ragged import in_blocks

SELECTION_NOTE = "The terms were selected on these data; the intervals and p-values ignore that selection."
SELECTION_HEADING = "(ignores the selection)"
_DIFFERENCE = 1e-4  # in standard errors
_EXTREME_RATIO = 1e6  # or its inverse
_BLOCK_VALUES = 2_000_000  # of the parameter vectors that are held at one time


def normal_quantile(alpha: float) -> float:
    """The half-width, in standard errors, of an interval of coverage 1 - alpha."""
    return float(-ndtri(check_fraction("alpha", alpha) / 2))


def params_root(fit: Fit) -> FloatArray:
    """A matrix R, (free, reported), such that R'R is the covariance of ``params``, by the delta method."""
    assert fit.maximum is not None
    shift = _DIFFERENCE * fit.maximum.cov_root
    return (fit.report(fit.theta + shift) - fit.report(fit.theta - shift)) / (2 * _DIFFERENCE)


def wald_table(fit: Fit, alpha: float = 0.05) -> pd.DataFrame:
    """The columns ``estimate``, ``bse``, ``z``, ``pvalue``, ``lower`` and ``upper``, indexed like ``params``."""
    estimate = fit.params
    bse = np.linalg.norm(params_root(fit), axis=0)
    z, half_width = estimate / bse, normal_quantile(alpha) * bse
    columns = {
        "estimate": estimate,
        "bse": bse,
        "z": z,
        "pvalue": 2 * ndtr(-np.abs(z)),
        "lower": estimate - half_width,
        "upper": estimate + half_width,
    }
    return pd.DataFrame(columns, fit.encoding.catalogue.index(fit.reported))


def is_log_hazard_ratio(fit: Fit) -> Mask:
    """Which of ``params`` are log hazard ratios: the survival terms and associations that are not penalised."""
    catalogue = fit.encoding.catalogue
    is_ratio = np.isin(catalogue.kinds, ["survival", "association"]) & ~catalogue.learners.smooth
    return is_ratio[catalogue.owner(fit.reported)]


def ratio_columns(table: pd.DataFrame, per: FloatArray | float) -> pd.DataFrame:
    """exp(per * coefficient) with its limits, from the columns ``estimate``, ``lower`` and ``upper``."""
    with np.errstate(over="ignore"):
        ratio, first, second = (np.exp(per * table[name].to_numpy()) for name in ("estimate", "lower", "upper"))
    columns = {"ratio": ratio, "lower": np.minimum(first, second), "upper": np.maximum(first, second)}
    return pd.DataFrame(columns, table.index.remove_unused_levels())


def ratio_table(fit: Fit, alpha: float = 0.05, per: FloatArray | float = 1.0) -> pd.DataFrame:
    """The hazard ratios with their limits and p-values. ``per`` has one unit for each of them."""
    table = wald_table(fit, alpha)[is_log_hazard_ratio(fit)]
    ratios = ratio_columns(table, per).assign(pvalue=table["pvalue"].to_numpy())
    return with_selection_note(ratios, fit.after_selection)


def extreme_ratio_note(fit: Fit, per: FloatArray | float = 1.0) -> str:
    """A hint at the unit of hazard ratios that are too far from 1 to be read; empty if there are none."""
    catalogue, positions = fit.encoding.catalogue, fit.reported[is_log_hazard_ratio(fit)]
    extreme = positions[np.abs(per * fit.theta[positions]) > np.log(_EXTREME_RATIO)]
    # The columns of a factor or of a spline have no unit to choose.
    extreme = extreme[catalogue.learners.size[catalogue.learners.owner(extreme)] == 1]
    if not len(extreme) or (fit.maximum and not fit.maximum.converged):
        return ""
    names = list(dict.fromkeys(catalogue.columns[j][1] for j in extreme))
    return (
        f"The hazard ratio of {listing(names)} is above a million or below a millionth, so its unit is probably far "
        "more than subjects differ by. hazard_ratios(per='sd') gives ratios per standard deviation, and "
        f"per={{{shown(names[0])}: 0.01}} for a difference of your choice."
    )


def with_selection_note(table: pd.DataFrame, after_selection: bool) -> pd.DataFrame:
    """The table, saying in its printed heading and in ``attrs["note"]`` if it ignores a selection."""
    if after_selection:
        table = table.rename_axis(columns=SELECTION_HEADING)
        table.attrs["note"] = SELECTION_NOTE
    return table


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
    listed = fit.shrunk & learners.nonzero(fit.theta)

    # A candidate that has moved to another predictor takes its gains along.
    for former in np.flatnonzero((gain > 0) & ~listed & (learners.candidate >= 0)):
        home = listed & (learners.candidate == learners.candidate[former])
        gain[home] += gain[former] / max(home.sum(), 1)

    order = np.flatnonzero(listed)[np.argsort(-gain[listed], kind="stable")]
    shares = np.maximum(gain[order], 1e-300)
    return pd.Series(shares / shares.sum(), labelled([catalogue.labels[j] for j in order]), name="importance")
