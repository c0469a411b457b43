"""Wald tests through statsmodels. Importing this module loads it."""

from __future__ import annotations

from collections.abc import Mapping
from types import SimpleNamespace

import numpy as np
import pandas as pd
from patsy import DesignInfo, PatsyError
from scipy import stats
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.stats.contrast import ContrastResults, WaldTestResults

from .._messages import ModelWarning, warn
from .._types import FloatArray
from ..fitting.record import Fit
from ..formulas.wording import shorten
from ..reporting.coefficients import SELECTION_NOTE, params_root, with_selection_note
from .names import Names

Hypothesis = tuple[FloatArray, FloatArray]  # (matrix, values), for matrix @ params = values


class _AfterSelection(ContrastResults):
    """A test that prints the note on selection."""

    def __init__(self, test: ContrastResults) -> None:
        self.__dict__.update(vars(test))

    def summary(self, xname: list[str] | None = None, alpha: float = 0.05, title: str | None = None) -> object:
        if self.effect is None:
            return f"{super().summary()}\n{SELECTION_NOTE}"
        return super().summary(xname, alpha, "Test for Constraints (ignores the selection)" if title is None else title)

    def summary_frame(self, xname: list[str] | None = None, alpha: float = 0.05) -> pd.DataFrame:
        return with_selection_note(super().summary_frame(xname, alpha), True)


def _warn_of_few_clusters(df: float, clusters: int) -> None:
    """From G clusters, a Wald statistic W of q constraints is near Hotelling's: W (G - q) / (q G) is F(q, G - q)."""
    if df < 2:
        return
    rest = clusters - df
    size = stats.f.sf(stats.chi2.isf(0.05, df) * rest / (df * clusters), df, rest) if rest > 0 else 1.0
    if size > 0.1:
        warn(
            f"{clusters} clusters are too few for a joint test of {df:.3g} degrees of freedom: at the 5% level it "
            f"may reject up to {size:.0%} of true hypotheses. Test fewer coefficients at once.",
            ModelWarning,
        )


class Contrasts:
    """Tests linear hypotheses on the ``params`` of a maximum-likelihood fit."""

    def __init__(self, fit: Fit) -> None:
        self._fit, self._root = fit, params_root(fit)
        self._names = Names([fit.encoding.catalogue.label(j) for j in fit.reported])
        self._placeholders = [f"x{row}" for row in range(len(fit.reported))]
        model = SimpleNamespace(data=SimpleNamespace(cov_names=self._placeholders))
        self._results = LikelihoodModelResults(model, fit.params, self._root.T @ self._root)
        self._results.df_resid = np.inf

    def _as_patsy_reads(self, given: object, call: str) -> object:
        """The same constraints with placeholders for the names, or in the order of ``params``."""
        if isinstance(given, (list, tuple)) and given and all(isinstance(item, str) for item in given):
            given = ", ".join(given)
        if isinstance(given, str):
            return self._names.with_placeholders(given, call)
        if isinstance(given, Mapping):
            return {f"x{self._names.row(name, call)}": value for name, value in given.items()}
        if isinstance(given, (pd.Series, pd.DataFrame)):
            weights = given.to_frame().T if isinstance(given, pd.Series) else given
            if not pd.api.types.is_integer_dtype(weights.columns):
                columns = [self._names.row(name, call) for name in weights.columns]
                return weights.to_numpy(dtype=float) @ np.eye(len(self._placeholders))[columns]
        return given

    def hypothesis(self, given: object, call: str) -> Hypothesis:
        """From any form of constraints that statsmodels takes."""
        readable = self._as_patsy_reads(given, call)
        try:
            with np.errstate(divide="ignore", invalid="ignore"):
                read = DesignInfo(self._placeholders).linear_constraint(readable)
            if np.isfinite(read.coefs).all() and np.isfinite(read.constants).all() and read.coefs.any(axis=1).all():
                return read.coefs, read.constants.ravel()
            reason = "a number is not finite, or a row is all 0"
        except (PatsyError, ValueError, TypeError, IndexError, ZeroDivisionError) as error:
            reason = getattr(error, "message", str(error))
        raise ValueError(
            f"{call}: cannot read the constraints {shorten(repr(given))}: {shorten(reason)}. Write linear equations "
            f"such as 'age = 0, 2 * survival:x = shared:x', or give a matrix with {len(self._placeholders)} columns, "
            "one for each of params."
        )

    def _noted(self, test: ContrastResults) -> ContrastResults:
        return _AfterSelection(test) if self._fit.after_selection else test

    def t_test(self, hypothesis: Hypothesis) -> ContrastResults:
        return self._noted(self._results.t_test(hypothesis, use_t=False))

    def wald_test(self, hypothesis: Hypothesis, df: float | None = None, scalar: bool = True) -> ContrastResults:
        matrix, values = hypothesis
        # statsmodels finds the rank with a relative tolerance, which would drop a constraint in small units.
        errors = np.linalg.norm(self._root @ matrix.T, axis=0)
        standardised = matrix / errors[:, None], values / errors
        test = self._results.wald_test(standardised, use_f=False, df_constraints=df, scalar=scalar)
        if self._fit.counts.clusters and self._fit.maximum and self._fit.maximum.cov_type == "robust":
            _warn_of_few_clusters(float(test.df_denom), self._fit.counts.clusters)
        return self._noted(test)

    def table(self, index: pd.MultiIndex, tests: list[ContrastResults]) -> WaldTestResults:
        rows = [(test.statistic, float(test.pvalue), float(test.df_denom)) for test in tests]
        table = pd.DataFrame(rows, index, ["statistic", "pvalue", "df_constraint"], dtype=float)
        if (table["df_constraint"] % 1 == 0).all():
            table = table.astype({"df_constraint": int})
        return WaldTestResults(None, "chi2", None, table=with_selection_note(table, self._fit.after_selection))
