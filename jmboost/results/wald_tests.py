"""Wald tests on the coefficients of one maximum-likelihood fit."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from ..design.catalogue import Label, labelled
from .intervals import Intervals
from .term_tests import combined_terms, single_terms

if TYPE_CHECKING:
    from statsmodels.stats.contrast import ContrastResults, WaldTestResults

    from .constraints import Contrasts

Constraints = str | Sequence[str] | Mapping[str | Label, float] | ArrayLike | tuple[ArrayLike, ArrayLike]


class WaldTests(Intervals):
    """The part of :class:`JointResults` that tests its coefficients."""

    def _contrasts(self) -> Contrasts:
        self._need_convergence("Wald tests")
        from .constraints import Contrasts

        return Contrasts(self._fit)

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
        from .constraints import Hypothesis

        fit, contrasts = self._fit, self._contrasts()
        names = [combine_terms] if isinstance(combine_terms, str) else combine_terms or []
        terms = [term for term in single_terms(fit) if len(term.matrix) > 1 or not skip_single]
        terms += [combined_terms(fit, name) for name in names]
        labels = [term.label for term in terms]
        tests = [contrasts.wald_test(Hypothesis(term.matrix, np.zeros(len(term.matrix))), term.df) for term in terms]
        for extra in extra_constraints or []:
            if isinstance(extra, str) or len(extra) != 2:
                raise ValueError("extra_constraints must be a list of pairs, such as [('no age', 'age = 0')].")
            labels.append(("extra", extra[0]))
            tests.append(contrasts.wald_test(contrasts.hypothesis(extra[1], "extra_constraints")))
        return contrasts.table(labelled(labels), tests)
