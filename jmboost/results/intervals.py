"""Standard errors, intervals and information criteria of a maximum-likelihood fit."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Literal

import numpy as np
import pandas as pd

from .._messages import NotAvailableError, shown, warn
from .._types import FloatArray
from ..design.catalogue import Label
from ..fitting.record import Inference
from ..reporting.coefficients import (
    extreme_ratio_note,
    is_log_hazard_ratio,
    params_root,
    ratio_table,
    wald_table,
    with_selection_note,
)
from ..reporting.units import standard_deviation
from ..reporting.variances import boundary_note, variance_table
from .names import Names
from .subjects import SubjectResults

Units = Literal["sd"] | Mapping[str | Label, float | Literal["sd"]]


def _is_sd(given: object) -> bool:
    return isinstance(given, str) and given.lower() == "sd"


def _checked_unit(name: str | Label, unit: object) -> float:
    if isinstance(unit, bool) or not isinstance(unit, Real) or not np.isfinite(float(unit)) or unit == 0:
        raise ValueError(f"per: the unit of {name!r} must be 'sd' or a finite number other than 0; got {shown(unit)}.")
    return float(unit)


class Intervals(SubjectResults):
    """The part of :class:`JointResults` that gives the uncertainty of the estimates."""

    def _need_convergence(self, what: str) -> None:
        """Refuse a boosted fit, and warn of a maximum that was not reached."""
        if not self._maximum(what).converged:
            warn(f"The fit did not converge, so its {what} cannot be trusted.")

    def _likelihood(self, what: str) -> Inference:
        """The maximum, unless it is only that of a pseudo-likelihood."""
        maximum, schema = self._maximum(what), self._fit.encoding.schema
        if not self._fit.has_likelihood:
            given = " and ".join(f"{name}=" for name in ("weights", "cluster") if getattr(schema, name) is not None)
            raise NotAvailableError(
                f"A fit with {given} has no {what}, because it maximises only a pseudo-likelihood. Test terms of "
                "the larger model with wald_test() or wald_test_terms(), or compare predictions with cross_validate()."
            )
        return maximum

    @property
    def converged(self) -> bool:
        """Whether maximum likelihood reached a finite, unique maximum."""
        return self._maximum("convergence flag").converged

    @property
    def df_model(self) -> float:
        """The number of estimated parameters, with intercepts and variances, and splines by their effective number."""
        return self._maximum("degrees of freedom").df

    @property
    def aic(self) -> float:
        """Akaike's criterion, ``2 * df_model - 2 * llf``. Not with weights or clusters."""
        return self._likelihood("AIC").aic

    @property
    def bic(self) -> float:
        """The Bayesian criterion, ``log(nobs) * df_model - 2 * llf``. Not with weights or clusters."""
        return self._likelihood("BIC").bic(self.nobs)

    def cov_params(self) -> pd.DataFrame:
        """The covariance of :attr:`params`, from the observed information or the sandwich. Maximum likelihood only.

        Returns
        -------
        pandas.DataFrame

        Examples
        --------
        >>> result.cov_params().shape == (len(result.params), len(result.params))
        True
        """
        self._maximum("covariance matrix")
        root = params_root(self._fit)
        return pd.DataFrame(root.T @ root, self._index.copy(), self._index.copy())

    @property
    def bse(self) -> pd.Series:
        """Standard errors of :attr:`params`. Maximum likelihood only."""
        self._maximum("standard errors")
        return wald_table(self._fit)["bse"].rename("std err")

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided Wald p-values of :attr:`params`. Maximum likelihood only."""
        self._maximum("p-values")
        return wald_table(self._fit)["pvalue"].rename("p")

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Wald intervals of :attr:`params`. Maximum likelihood only.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% limits.

        Returns
        -------
        pandas.DataFrame
            The columns 0 and 1 hold the lower and the upper limit, as in statsmodels.

        Examples
        --------
        >>> result.conf_int().loc["association", "value"].round(2).tolist()
        [1.16, 1.56]
        """
        self._maximum("confidence intervals")
        table = wald_table(self._fit, alpha)
        return pd.DataFrame({0: table["lower"], 1: table["upper"]})

    def hazard_ratios(self, per: Units | None = None, *, alpha: float = 0.05) -> pd.DataFrame:
        """The hazard ratios of the survival terms and of the associations. Maximum likelihood only.

        A survival term's ratio is for equal markers; :meth:`total_effect` adds its effect through them. Penalised
        columns have no ratio, and are shown by :meth:`effect`. A ratio beyond a million or a millionth warns of
        its unit.

        Parameters
        ----------
        per : dict or "sd", optional
            The difference that a ratio is for, by column: a number or ``"sd"``, and by default 1. A name stands for
            the column under every cause, and a pair (part, name) for one. Interactions of the column keep their
            own unit.

            ``"sd"`` alone takes every standard deviation, and leaves factors, indicators, interactions and splines
            at 1. That of a covariate is over the subjects, and that of a normal marker's value over its measured
            values. For a slope, an area, or a binary or count marker it is that of the subjects' fitted curves
            while at risk. It needs the training data, and uses its sampling weights.
        alpha : float
            0.05 gives 95% limits.

        Returns
        -------
        pandas.DataFrame
            ``ratio``, ``lower``, ``upper`` and ``pvalue``, indexed like :attr:`params`. If ``per`` is given, a last
            column ``per`` holds each row's unit.

        Examples
        --------
        >>> result.hazard_ratios(per={"age": 10}).loc["survival", "age"].round(2).tolist()
        [1.91, 1.6, 2.29, 0.0, 10.0]
        >>> result.hazard_ratios(per="sd")["per"].round(2).tolist()
        [10.58, 1.0, 1.11]
        """
        self._need_convergence("table of hazard ratios")
        units = 1.0 if per is None else self._ratio_units(per)
        table = ratio_table(self._fit, alpha, units)
        if note := extreme_ratio_note(self._fit, units):
            warn(note)
        return table if per is None else table.assign(per=units)

    def _standard_deviations(self, rows: Sequence[int]) -> FloatArray:
        """For some rows of the table of hazard ratios; NaN where a row has none."""
        if self._stored_design is None:
            raise NotAvailableError(
                "per='sd' needs the training data, which the file did not hold. Save with include_data=True, or "
                "give the units as numbers, as in per={'age': 10}."
            )
        fit, design = self._fit, self._stored_design
        positions = fit.reported[is_log_hazard_ratio(fit)][list(rows)]
        return np.array([standard_deviation(fit, design, lambda: self._posterior.effects, j) for j in positions])

    def _ratio_units(self, per: Units) -> FloatArray:
        """The unit of each hazard ratio. A name that stands for fewer of them overrides one that stands for more."""
        names = Names(self._index[is_log_hazard_ratio(self._fit)].tolist())
        if _is_sd(per):
            deviations = self._standard_deviations(range(len(names.labels)))
            return np.where(deviations > 0, deviations, 1.0)
        if not isinstance(per, Mapping):
            raise ValueError(f"per must be 'sd' or a dict of units by term, such as {{'age': 10}}; got {shown(per)}.")
        units = np.ones(len(names.labels))
        for name in sorted(per, key=lambda name: -len(names.rows(name, "per"))):
            unit, rows = per[name], names.rows(name, "per")
            units[rows] = self._standard_deviations(rows) if _is_sd(unit) else _checked_unit(name, unit)
            if np.isnan(units).any():
                raise ValueError(
                    f"per: {name!r} is a factor, an indicator, an interaction or a spline's column, for which a "
                    "standard deviation is no unit. Leave it out, or give a number."
                )
        return units

    def variance_components(self, *, alpha: float = 0.05) -> pd.DataFrame:
        """The standard deviations and correlations of the random effects and errors. Maximum likelihood only.

        The limits come from the delta method, on the log scale and on Fisher's. It fails at the boundary, where a
        standard deviation is 0 or a correlation 1 or -1: such a row has only its estimate, and a warning names it.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% limits.

        Returns
        -------
        pandas.DataFrame
            ``estimate``, ``bse``, ``lower`` and ``upper``. The rows are ``sd(Intercept)``, ``corr(Intercept, year)``,
            ``sd(residual)`` and so on, and ``dispersion`` for a negative binomial marker. With several markers they
            read ``sd(Intercept[bili])``.

        Examples
        --------
        >>> result.variance_components().loc["sd(year)"].round(2).tolist()
        [0.18, 0.01, 0.16, 0.21]
        """
        self._need_convergence("table of variance components")
        table = variance_table(self._fit, alpha, self._markers)
        if table["bse"].isna().any():
            warn(boundary_note(table.index[table["bse"].isna()].tolist()))
        return with_selection_note(table, self._fit.after_selection)
