"""What a fit says of its own subjects: random effects, fitted values and residuals."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np
import pandas as pd

from .._types import FloatArray
from ..likelihood.integral.subjects import PosteriorMeans, posterior_means
from ..prediction.fitted import linear_predictor, standardised_residuals
from .estimates import Estimates, by_row, by_subject


class SubjectResults(Estimates):
    """The part of :class:`JointResults` that needs the training data."""

    @cached_property
    def _posterior(self) -> PosteriorMeans:
        """The random effects of the training subjects, and their cumulative hazards while at risk."""
        if self.method == "gradient":
            return PosteriorMeans(self._paper_effects(), self._paper_terms().hazard[None])
        design = self._design("This result")
        if self._fit.boosted:
            design = design.uncorrected
        since = design.table.entry if design.encoding.entry_correction else None
        return posterior_means(design.data, self._fit.theta, since)

    @property
    def random_effects(self) -> pd.DataFrame:
        """Each subject's random effects, indexed by id: posterior means, or the gradient booster's fits.

        With several markers the columns are labelled (marker, term).
        """
        table = self._design("random_effects").table
        effects = self._posterior.effects[self._fit.layout.effects]
        return pd.DataFrame(effects.T[table.by_id], table.ids[table.by_id], self._random_labels())

    def _by_marker(self, name: str, values_of: Callable[[int, FloatArray], FloatArray]) -> pd.Series | pd.DataFrame:
        """Values on the visits, from each marker's number and its linear predictor, with the user's index."""
        fit, design = self._fit, self._design(name)
        values = [
            values_of(k, linear_predictor(design.data, fit.theta, self._posterior.effects, k)) for k in self._markers
        ]
        if not fit.encoding.by_marker:
            return by_row(design.table, values[0], name)
        order = np.argsort(design.table.row)
        return pd.DataFrame(np.array(values).T[order], design.table.labels[order], self._marker_names)

    @property
    def fittedvalues(self) -> pd.Series | pd.DataFrame:
        """The fitted marker, random effects included, for the rows that were used and with their index.

        It is a probability for a binary marker, and an expected count for a count. Several markers give a column
        each, which is NaN where that marker was not measured.
        """
        markers = self._design("fittedvalues").data.markers
        return self._by_marker("fitted", lambda k, eta: markers[k].family.mean(eta))

    @property
    def resid(self) -> pd.Series | pd.DataFrame:
        """The marker minus :attr:`fittedvalues`, and in the same shape.

        Binary markers and counts get randomised quantile residuals instead, which are about standard normal if
        the model is right. Their random part is the same in every call.
        """
        fit, markers = self._fit, self._design("resid").data.markers

        def residuals(k: int, eta: FloatArray) -> FloatArray:
            if markers[k].family.is_normal:
                return markers[k].y - eta
            parameter = fit.theta[fit.layout.dispersion[k]]
            return standardised_residuals(markers[k], eta, parameter, fit.encoding.markers[k].name)

        return self._by_marker("resid", residuals)

    def _by_cause(self, values: FloatArray, name: str) -> pd.Series | pd.DataFrame:
        table, causes = self._design(name).table, self._fit.encoding.schema.causes
        if not causes:
            return by_subject(table, values[0], name)
        return pd.DataFrame(values.T[table.by_id], table.ids[table.by_id], list(causes))

    @property
    def resid_cox_snell(self) -> pd.Series | pd.DataFrame:
        """Each subject's expected cumulative hazard over its time at risk; with causes, a column for each."""
        self._design("resid_cox_snell")
        return self._by_cause(self._posterior.hazard, "cox_snell")

    @property
    def resid_martingale(self) -> pd.Series | pd.DataFrame:
        """The event indicator minus :attr:`resid_cox_snell`."""
        events = self._design("resid_martingale").data.event
        return self._by_cause(events - self._posterior.hazard, "martingale")
