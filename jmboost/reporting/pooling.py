"""Rubin's rules, with the degrees of freedom of Barnard and Rubin."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.special import stdtr, stdtrit

from .._checks import check_fraction
from .._types import FloatArray
from ..fitting.record import Fit
from .coefficients import params_root


def _complete_data_df(fit: Fit, index: pd.MultiIndex) -> FloatArray:
    """The subjects less the coefficients of the same part, and at most the clusters less 1."""
    part = index.codes[0]
    return (fit.counts.subjects - np.bincount(part)[part]).clip(1, max((fit.counts.clusters or np.inf) - 1, 1))


def pooled_table(fits: Sequence[Fit], alpha: float = 0.05) -> pd.DataFrame:
    """``estimate``, ``bse``, ``df``, ``fmi``, ``pvalue``, ``lower`` and ``upper``, indexed like ``params``.

    With m fits, the mean W of their variances, the variance B of their estimates, and v degrees of freedom had
    nothing been missing:

        bse^2  = W + (1 + 1 / m) B
        g      = 1 - W / bse^2
        1 / df = g^2 / (m - 1) + (v + 3) / ((v + 1) v (1 - g))
        fmi    = g + (1 - g) 2 / (df + 3)
    """
    m, index = len(fits), fits[0].encoding.catalogue.index(fits[0].reported)
    estimates = np.array([fit.params for fit in fits])
    within = np.mean([(params_root(fit) ** 2).sum(axis=0) for fit in fits], axis=0)
    total = within + (1 + 1 / m) * estimates.var(axis=0, ddof=1)
    g, v = 1 - within / total, _complete_data_df(fits[0], index)
    df = 1 / (g**2 / (m - 1) + (v + 3) / ((v + 1) * v * (1 - g)))
    estimate, bse = estimates.mean(axis=0), np.sqrt(total)
    half_width = -stdtrit(df, check_fraction("alpha", alpha) / 2) * bse
    columns = {
        "estimate": estimate,
        "bse": bse,
        "df": df,
        "fmi": g + (1 - g) * 2 / (df + 3),
        "pvalue": 2 * stdtr(df, -np.abs(estimate) / bse),
        "lower": estimate - half_width,
        "upper": estimate + half_width,
    }
    return pd.DataFrame(columns, index)
