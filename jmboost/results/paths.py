"""The path of a boosted fit."""

from __future__ import annotations

import numpy as np
import pandas as pd

from .._messages import NotAvailableError
from ..design.catalogue import labelled
from ..fitting.record import Boosted
from ..formulas.materializer import check_design_size
from ..likelihood.ragged import in_blocks
from .estimates import Estimates

_BLOCK_VALUES = 2_000_000  # of the parameter vectors that are spelled out at one time


class PathResults(Estimates):
    """The part of :class:`JointResults` that only boosted fits have."""

    def _boosted(self, what: str) -> Boosted:
        if self._fit.boosted is None:
            raise NotAvailableError(f"A maximum-likelihood fit has no {what}. Use the result of fit().")
        return self._fit.boosted

    @property
    def mstop(self) -> int | tuple[int, ...]:
        """The stopping iteration; for ``method="gradient"``, those of (longitudinal, survival, shared)."""
        stops = self._boosted("stopping iteration").mstop
        return stops if len(stops) > 1 else stops[0]

    def coef_path(self) -> pd.DataFrame:
        """The parameters after each iteration.

        Returns
        -------
        pandas.DataFrame
            One row for each iteration from 0, the start, to ``mstop``, with the columns of :attr:`params`.

        Examples
        --------
        >>> boosted.coef_path()["survival", "age"].loc[[0, 5, 10]].round(2).tolist()
        [0.0, 0.03, 0.04]
        """
        fit, boosted = self._fit, self._boosted("path")
        iterations = np.arange(max(boosted.mstop) + 1)
        check_design_size(2 * len(iterations) * len(self._index), "Use at(mstop).params for single iterations.")
        values = [
            fit.report(boosted.path.matrix(int(block[-1]), first=int(block[0])))
            for block in in_blocks(iterations, _BLOCK_VALUES // fit.layout.size)
        ]
        return pd.DataFrame(np.vstack(values), pd.RangeIndex(len(iterations), name="iteration"), self._index.copy())

    def importance(self) -> pd.Series:
        """Each selected term's share of the log-likelihood that boosting gained.

        A share describes the path, and does not rank the terms by their effects. Of correlated terms or markers,
        the one that boosting picks first takes the credit for what they have in common, and small changes of the
        model can reverse their order. To ask what a term adds to the others, use ``refit().wald_test_terms()``;
        for the size of its effect, ``refit().hazard_ratios(per="sd")``; and for how reliably it is selected,
        :meth:`JointBoost.stability_selection`.

        Unshrunk terms are there from the start, and are not listed. For ``method="gradient"`` the gains are
        those of the first order.

        Returns
        -------
        pandas.Series
            Indexed by (part, term), the largest first. It sums to 1, unless it is empty.

        Examples
        --------
        >>> boosted.importance().index[0]
        ('survival', 'age')
        """
        fit, boosted = self._fit, self._boosted("path")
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
