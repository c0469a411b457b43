"""The result of ``select()``."""

from __future__ import annotations

from collections import defaultdict
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from .._checks import check_fraction
from ..design.catalogue import labelled
from ..design.encoding import Design
from ..fitting.record import CovType
from ..fitting.select import ModelAverage
from ..reporting.findings import set_numbers
from ..reporting.plots.findings import plot_probabilities
from ..selection.averaging.findings import false_discovery_rates
from ..selection.parallel import Workers
from .hazard_ratios import Units, averaged_ratio_table
from .joint import JointResults
from .selection import refitted

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from statsmodels.iolib.summary import Summary

    from .._types import AxesLike


class SelectionResults:
    """What :meth:`JointBoost.select` returns: which terms are real, how sure that is, and their effects.

    It has no ``save()``; its :meth:`refit` has. In the examples of the members, ``found`` is ``model.select()``.
    """

    def __init__(self, _average: ModelAverage, _design: Design) -> None:
        self._average, self._design, self._catalogue = _average, _design, _design.encoding.catalogue

    def __repr__(self) -> str:
        average = self._average
        return f"<SelectionResults: {average.is_selected.sum()} of {len(average.ranked)} terms at fdr={average.fdr:g}>"

    @property
    def table(self) -> pd.DataFrame:
        """A row for each term that could be selected, indexed by (part, term), the likeliest first.

        ``probability`` is that its effect is not 0, ``fdr`` the false discovery rate of the list down to it, and
        ``selected`` whether it is in :attr:`selected`. ``set`` is its row of :attr:`sets`, or missing.
        """
        average, ranked = self._average, self._average.ranked
        number = set_numbers(average)
        probability = average.inclusion.probability[ranked]
        columns = {
            "probability": probability,
            "fdr": false_discovery_rates(probability),
            "selected": average.is_selected[ranked],
            "set": pd.arrays.IntegerArray(number[ranked], number[ranked] == 0),
        }
        return pd.DataFrame(columns, labelled([self._catalogue.labels[j] for j in ranked]))

    @property
    def selected(self) -> dict[str, list[str]]:
        """By part, the longest list within ``fdr`` whose terms all have a probability of 0.5 or more.

        Terms that are never shrunk, and those of ``always``, take no part and are not listed.
        """
        return self._catalogue.by_part(self._average.is_selected)

    @property
    def selected_markers(self) -> list[str]:
        """The markers with an association that is selected, or that is in the model from the start."""
        numbers = self._catalogue.markers_selected(self._average.is_selected | self._average.unshrunk)
        return [self._design.encoding.markers[k].name for k in numbers]

    @cached_property
    def _covariates(self) -> pd.DataFrame:
        catalogue, inclusion, time = self._catalogue, self._average.inclusion, self._design.encoding.schema.time
        by_part: dict[str, dict[str, list[int]]] = defaultdict(lambda: defaultdict(list))
        for j in np.sort(self._average.ranked).tolist():
            term = catalogue.terms[j]
            for name in (name for name in (term.variables if term else ()) if name != time):
                by_part["probability"][name].append(j)
                by_part[catalogue.labels[j][0]][name].append(j)
        columns = {
            part: pd.Series({name: inclusion.of_any(terms) for name, terms in by_part[part].items()}, dtype=float)
            for part in ["probability", *(part for part in catalogue.parts if part in by_part)]
        }
        table = pd.DataFrame(columns, pd.Index(list(by_part["probability"]), name="covariate"))
        return table.sort_values("probability", ascending=False, kind="stable")

    @property
    def covariates(self) -> pd.DataFrame:
        """A row for each column of the data that has a term to select, the likeliest first.

        ``probability`` is that any of its terms is real. Each part has the same for its own terms, or NaN if it has
        none. Markers, and the modifiers of their associations, are in :attr:`table` alone.
        """
        return self._covariates.copy()

    @property
    def sets(self) -> pd.DataFrame:
        """A row for each finding: its ``terms``, and the ``probability``, 0.9 or more, that one or more is real.

        The terms are pairs (part, term), the likeliest first. A set of one is a clear finding. A larger one holds
        correlated terms that the data cannot tell apart.
        """
        sets, labels = self._average.sets, self._catalogue.labels
        index = pd.RangeIndex(1, len(sets) + 1, name="set")
        terms = pd.Series([[labels[j] for j in found.terms] for found in sets], index, dtype=object)
        return pd.DataFrame({"terms": terms, "probability": np.array([found.probability for found in sets])}, index)

    @cached_property
    def _index(self) -> pd.MultiIndex:
        return self._catalogue.index(self._average.fit.reported)

    @property
    def params(self) -> pd.Series:
        """The estimates averaged over the models, labelled as :attr:`JointResults.params`.

        A model without a term counts with 0, so a doubtful term's estimate is shrunk.
        """
        return pd.Series(self._average.params, self._index.copy(), name="estimate")

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Limits averaged over the models, which therefore allow for the selection.

        Those of a term with a probability below about 1 - alpha / 2 reach 0.

        Parameters
        ----------
        alpha : float
            One less the coverage.

        Returns
        -------
        pandas.DataFrame
            The columns 0 and 1 hold the lower and the upper limit, as in statsmodels.

        Examples
        --------
        >>> bool(found.conf_int().loc[("survival", "age"), 0] > 0)
        True
        """
        return pd.DataFrame(self._average.limits(check_fraction("alpha", alpha)).T, self._index.copy())

    def hazard_ratios(self, per: Units | None = None, *, alpha: float = 0.05) -> pd.DataFrame:
        """The hazard ratios of the survival terms and associations, selected or not, from the averaged estimates.

        A model without a term counts with a ratio of 1. So an unlikely term has limits of exactly 1, and its ratio
        may lie just outside them.

        Parameters
        ----------
        per, alpha
            As for :meth:`JointResults.hazard_ratios`.

        Returns
        -------
        pandas.DataFrame
            ``ratio``, ``lower``, ``upper`` and the term's ``probability``, which is NaN if it is always in the model.
            If ``per`` is given, a last column ``per`` holds each row's unit.

        Examples
        --------
        >>> float(found.hazard_ratios(per={"age": 10}).loc[("survival", "age"), "ratio"].round(1))
        1.9
        """
        return averaged_ratio_table(self._average, self._design, per, alpha)

    def summary(self, *, alpha: float = 0.05) -> Summary:
        """The findings: the selected terms, the members of sets, and the terms of ``always``.

        Each has its probability, set, estimate and limits. Beside a hazard, odds or rate ratio stand the limits of
        that ratio. A table shows at most 25 findings, and the five likeliest terms of a set.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% limits.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            As that of :meth:`JointResults.summary`.

        Examples
        --------
        >>> "hazard ratio" in found.summary().as_latex()
        True
        """
        from ..reporting.summary.findings import summarise_findings

        return summarise_findings(self._average, alpha)

    def plot(self, *, ax: AxesLike | None = None) -> Figure:
        """Plot the probabilities of the findings and of the likeliest other terms, 40 at most.

        A bracket joins the terms of a set, and stands at the probability that one or more of them is real.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> figure = found.plot()
        """
        return plot_probabilities(self._average, ax)

    def refit(
        self, *, cov_type: CovType | None = None, n_jobs: int | None = 1, progress: bool | None = None
    ) -> JointResults:
        """Maximum likelihood with the selected terms, and the likeliest term of each set that has none.

        It serves for predictions, plots and files. Its own limits and p-values ignore the selection.

        Parameters
        ----------
        cov_type, n_jobs, progress
            As for :meth:`JointBoost.fit_ml`.

        Returns
        -------
        JointResults

        Examples
        --------
        >>> "age" in found.refit().selected["survival"]
        True
        """
        average = self._average
        return refitted(self._design, average.to_refit, average.fit.confirmed, Workers(n_jobs, progress), cov_type)
