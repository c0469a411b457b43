"""Standard errors, intervals, Wald tests and information criteria of a maximum-likelihood fit."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._messages import warn
from ..design.catalogue import Label, labelled
from ..reporting.coefficients import (
    params_root,
    wald_table,
    with_selection_note,
)
from ..reporting.variances import boundary_note, variance_table
from .hazard_ratios import Units, hazard_ratio_table
from .state import ResultState
from .term_tests import combined_terms, single_terms

if TYPE_CHECKING:
    from statsmodels.stats.contrast import ContrastResults, WaldTestResults

    from .constraints import Contrasts

Constraints = str | Sequence[str] | Mapping[str | Label, float] | ArrayLike | tuple[ArrayLike, ArrayLike]


class IntervalsAndTests:
    """The members of :class:`JointResults` that give the uncertainty of the estimates, and test them."""

    _state: ResultState

    @property
    def converged(self) -> bool:
        """Whether maximum likelihood reached a finite, unique maximum."""
        return self._state.maximum("convergence flag").converged

    @property
    def df_model(self) -> float:
        """The number of estimated parameters, with intercepts and variances, and splines by their effective number."""
        return self._state.maximum("degrees of freedom").df

    @property
    def aic(self) -> float:
        """Akaike's criterion, ``2 * df_model - 2 * llf``. Not with weights or clusters."""
        return self._state.likelihood("AIC").aic

    @property
    def bic(self) -> float:
        """The Bayesian criterion, ``log(nobs) * df_model - 2 * llf``. Not with weights or clusters."""
        return self._state.likelihood("BIC").bic(self._state.fit.counts.subjects)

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
        self._state.maximum("covariance matrix")
        root = params_root(self._state.fit)
        return pd.DataFrame(root.T @ root, self._state.index.copy(), self._state.index.copy())

    @property
    def bse(self) -> pd.Series:
        """Standard errors of :attr:`params`. Maximum likelihood only."""
        self._state.maximum("standard errors")
        return wald_table(self._state.fit)["bse"].rename("std err")

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided Wald p-values of :attr:`params`. Maximum likelihood only."""
        self._state.maximum("p-values")
        return wald_table(self._state.fit)["pvalue"].rename("p")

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
        self._state.maximum("confidence intervals")
        table = wald_table(self._state.fit, alpha)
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
            values. For a slope, an area, another family or a marker with censored values it is that of the subjects'
            fitted curves while at risk, and for a frailty its estimate. It needs the training data, and uses its
            sampling weights.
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
        return hazard_ratio_table(self._state, per, alpha)

    def variance_components(self, *, alpha: float = 0.05) -> pd.DataFrame:
        """The standard deviations and correlations of the random effects and errors. Maximum likelihood only.

        The limits come from the delta method, on the log scale and on Fisher's. It fails at the boundary, where a
        standard deviation is 0 or a correlation 1 or -1: such a row has only its estimate, and a warning names it.
        Errors with a t distribution have the rows ``scale(residual)`` and ``df``.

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
        self._state.need_convergence("table of variance components")
        table = variance_table(self._state.fit, alpha, self._state.markers)
        if table["bse"].isna().any():
            warn(boundary_note(table.index[table["bse"].isna()].tolist()))
        return with_selection_note(table, self._state.fit.after_selection)

    def _contrasts(self) -> Contrasts:
        self._state.need_convergence("Wald tests")
        from .constraints import Contrasts

        return Contrasts(self._state.fit)

    def t_test(self, r_matrix: Constraints) -> ContrastResults:
        """Estimate and test linear combinations of :attr:`params`, each on its own. Maximum likelihood only.

        Parameters
        ----------
        r_matrix : str, list of str, array or tuple
            Equations such as ``"age = 0, value + value:trt = 1"``. A coefficient is written as its term in
            :attr:`params`, or as ``part:term`` if several parts have it: ``"survival[death]:age"``. As in
            statsmodels, a matrix R tests R params = 0, and a pair (R, q) tests R params = q.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            With ``effect``, ``sd``, ``tvalue``, ``pvalue``, ``conf_int()`` and ``summary_frame()``, all from the
            normal distribution.

        Examples
        --------
        >>> result.t_test("10 * age").effect.round(2).tolist()
        [0.65]
        """
        contrasts = self._contrasts()
        return contrasts.t_test(contrasts.hypothesis(r_matrix, "t_test"))

    def wald_test(self, r_matrix: Constraints, *, scalar: bool = True) -> ContrastResults:
        """Test several linear constraints on :attr:`params` together. Maximum likelihood only.

        Parameters
        ----------
        r_matrix : str, list of str, array or tuple
            As for :meth:`t_test`.
        scalar : bool
            As in statsmodels: if false, the statistic is a 1 by 1 array.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            With the chi-squared ``statistic``, its degrees of freedom ``df_denom``, and ``pvalue``.

        Examples
        --------
        >>> print(result.wald_test("survival:age = 0, shared:year = 0").df_denom)
        2.0
        """
        contrasts = self._contrasts()
        return contrasts.wald_test(contrasts.hypothesis(r_matrix, "wald_test"), scalar=scalar)

    def wald_test_terms(
        self,
        *,
        skip_single: bool = False,
        extra_constraints: Sequence[tuple[str, Constraints]] | None = None,
        combine_terms: str | Sequence[str] | None = None,
        scalar: bool = True,
    ) -> WaldTestResults:
        """One Wald test for each term, such as a factor or a spline. Maximum likelihood only.

        The row of ``ps(x)`` tests the whole curve, its linear part included, on effective degrees of freedom.

        Parameters
        ----------
        skip_single : bool
            Leave out the terms of one column.
        extra_constraints : list of (name, constraints), optional
            Further rows, with constraints as for :meth:`t_test`.
        combine_terms : list of str, optional
            For each name a further row, which tests all terms that hold it, in all parts. A name is a column of
            the data, a term, a marker or a form of association.
        scalar : bool
            Accepted as in statsmodels. The table always holds numbers.

        Returns
        -------
        statsmodels.stats.contrast.WaldTestResults
            Its ``table`` has ``statistic``, ``pvalue`` and ``df_constraint``, indexed by (part, term).

        Examples
        --------
        >>> result.wald_test_terms().table.loc["survival"].index.tolist()
        ['age', 'sex']
        """
        fit, contrasts = self._state.fit, self._contrasts()
        names = [combine_terms] if isinstance(combine_terms, str) else combine_terms or []
        terms = [term for term in single_terms(fit) if len(term.matrix) > 1 or not skip_single]
        terms += [combined_terms(fit, name) for name in names]
        labels = [term.label for term in terms]
        tests = [contrasts.wald_test((term.matrix, np.zeros(len(term.matrix))), term.df) for term in terms]
        for extra in extra_constraints or []:
            if isinstance(extra, str) or len(extra) != 2:
                raise ValueError("extra_constraints must be a list of pairs, such as [('no age', 'age = 0')].")
            labels.append(("extra", extra[0]))
            tests.append(contrasts.wald_test(contrasts.hypothesis(extra[1], "extra_constraints")))
        return contrasts.table(labelled(labels), tests)
