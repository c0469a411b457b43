"""The estimates of a fit, its likelihood, its path, and what it says of the training subjects."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from .._checks import finite_numbers
from .._messages import NotAvailableError, warn
from .._types import FloatArray, TableLike, Times
from ..boosting.gradient.loglike import paper_loglike
from ..design.catalogue import labelled
from ..design.encoding import Encoding
from ..fitting.onset_error import STEEP_HAZARD, refine_onsets, too_few_onsets
from ..formulas.materializer import check_design_size
from ..likelihood.integral.subjects import subject_loglike
from ..prediction.dynamic import need_distribution
from ..prediction.reduced_model import estimated_encoding
from ..prediction.residuals import linear_predictor, standardised_residuals
from ..prediction.unseen import expected_events
from ..reporting.coefficients import coefficient_path, term_importance
from ..reporting.variances import blocks
from ..tables.table import Table
from .state import ResultState


def _by_subject(table: Table, values: FloatArray, name: str) -> pd.Series:
    """Values of the subjects (n,), indexed and sorted by id."""
    return pd.Series(values[table.by_id], table.ids[table.by_id], name=name)


def _marker_names(encoding: Encoding) -> pd.Index:
    return pd.Index([marker.name for marker in encoding.markers], name="marker")


def _random_labels(encoding: Encoding) -> pd.Index:
    markers, frailty = encoding.markers, ["frailty"] * encoding.layout.n_frailties
    if not encoding.by_marker:
        return pd.Index(markers[0].effect_names + frailty)
    pairs = [(marker.name, effect) for marker in markers for effect in marker.effect_names]
    return labelled(pairs + [(name, name) for name in frailty]).set_names(["marker", "term"])


class Estimates:
    """The members of :class:`JointResults` that give the estimates, a booster's path, and the subjects' residuals."""

    _state: ResultState

    @property
    def method(self) -> str:
        """How the model was fitted: ``"marginal"``, ``"gradient"`` or ``"ml"``."""
        return self._state.fit.method

    @property
    def nobs(self) -> int:
        """The number of subjects, which are the independent observations."""
        return self._state.fit.counts.subjects

    @property
    def params(self) -> pd.Series:
        """The estimates in the data's own units, indexed by (part, term).

        A boosted fit lists every column, with 0 for those not selected. The part ``thresholds`` has those of an
        ordinal marker, apart from the first, which is 0.
        """
        return pd.Series(self._state.fit.params, self._state.index.copy(), name="estimate")

    @property
    def selected(self) -> dict[str, list[str]]:
        """The terms in the model, by part. A factor or a spline is one term; the intercept is not listed."""
        return self._state.fit.encoding.catalogue.by_part(self._state.fit.in_model)

    @property
    def selected_markers(self) -> list[str]:
        """The markers with an association that is not 0, in the order of the model."""
        fit = self._state.fit
        return [fit.encoding.markers[k].name for k in fit.markers_in_hazard]

    @property
    def alpha(self) -> float:
        """The association, if the model has just one."""
        fit = self._state.fit
        positions = fit.layout.alpha[fit.encoding.catalogue.learners.is_used_position[fit.layout.alpha]]
        if not len(positions):
            raise NotAvailableError("The model has no association: no marker is in the hazard.")
        if len(positions) > 1:
            parts = dict.fromkeys(fit.encoding.catalogue.columns[j][0] for j in positions)
            raise NotAvailableError(
                f"The model has {len(positions)} associations. Read them from "
                f"{' and '.join(f'params[{part!r}]' for part in parts)}."
            )
        return float(fit.theta[positions[0]])

    @property
    def sigma2(self) -> float | pd.Series:
        """The variance of the measurement error; with several markers, a Series by marker.

        For a negative binomial marker it is the dispersion a of the variance mu + a mu^2. For t errors it is
        the square of their scale, and their variance is df / (df - 2) times that. Binomial, ordinal and Poisson markers
        have no such parameter, and are not listed.
        """
        fit, layout = self._state.fit, self._state.fit.layout
        markers = fit.encoding.markers
        dispersed = [k for k, marker in enumerate(markers) if marker.family.has_dispersion]
        values = [markers[k].family.dispersion(fit.theta[layout.dispersion[k]]) for k in dispersed]
        if fit.encoding.by_marker:
            return pd.Series(values, _marker_names(fit.encoding)[dispersed], dtype=float, name="sigma2")
        if not values:
            raise NotAvailableError(
                f"A{'n' * (markers[0].family.name[0] in 'aeiou')} {markers[0].family.name} marker has no sigma2: "
                "its variance follows from its mean. "
                "For the variation between subjects, see cov_re."
            )
        return float(values[0])

    @property
    def cov_re(self) -> pd.DataFrame:
        """The covariance matrix of the random effects; with several markers, labelled (marker, term)."""
        need_distribution(self._state.fit, "cov_re")
        labels = _random_labels(self._state.fit.encoding)
        check_design_size(len(labels) ** 2, "Use refit().cov_re for the selected markers.")
        roots = [self._state.fit.theta[block.factor] for block in blocks(self._state.fit, self._state.markers)]
        return pd.DataFrame(block_diag(*(root @ root.T for root in roots)), labels, labels, copy=False)

    def baseline_hazard(self, times: Times) -> pd.Series | pd.DataFrame:
        """The hazard where the survival terms and the shared predictors are all 0.

        Parameters
        ----------
        times : float or sequence of float

        Returns
        -------
        pandas.Series or pandas.DataFrame
            Indexed by time. With causes or strata there is a column for each, and with both a column for each
            (cause, stratum).

        Examples
        --------
        >>> result.baseline_hazard([1, 5]).round(4).tolist()
        [0.0007, 0.0008]
        """
        fit, times = self._state.fit, finite_numbers(times, "times", least=0)
        baselines, causes = fit.encoding.baselines, fit.encoding.schema.causes
        coefficients = fit.theta[fit.layout.hazard[:, : len(baselines)]]
        with np.errstate(divide="ignore", over="ignore"):
            hazard = np.exp(baselines.log_hazard(coefficients, times)).reshape(-1, len(times))
        index = pd.Index(times, name="time")
        if fit.encoding.strata and causes:
            columns = labelled([(cause, stratum) for cause in causes for stratum in baselines.labels])
            return pd.DataFrame(hazard.T, index, columns.set_names(["cause", "stratum"]))
        if fit.encoding.strata or causes:
            return pd.DataFrame(hazard.T, index, list(causes or baselines.labels))
        return pd.Series(hazard[0], index, name="hazard")

    @property
    def llf(self) -> float:
        """The marginal log-likelihood; for ``method="gradient"`` the paper's, at the fitted random effects."""
        return self._state.llf

    def loglike(
        self, data: TableLike, *, survival_data: TableLike | None = None, per_subject: bool = False
    ) -> float | pd.Series:
        """The log-likelihood of held-out subjects.

        The random effects are integrated out. For ``method="gradient"`` they are 0, as in the paper, so its
        values cannot be compared with those of the other methods. In a model with ``weights``, each subject's
        share is multiplied by its weight.

        Parameters
        ----------
        data, survival_data : data frame
            As for :meth:`JointBoost.from_formula`.
        per_subject : bool
            Return a Series indexed by id instead of the sum.

        Returns
        -------
        float or pandas.Series

        Examples
        --------
        >>> result.loglike(pbc[pbc["id"] <= 3], per_subject=True).round(1).tolist()
        [-4.5, -6.2, -4.4]
        """
        fit = self._state.fit
        table = fit.encoding.read(data, survival_data, outcome=True)
        encoding = estimated_encoding(fit)
        table, error = refine_onsets(encoding, table, fit.theta)
        if error:
            warn(f"{too_few_onsets(error)} {STEEP_HAZARD}")
        arrays = encoding.arrays(table)
        values = (
            subject_loglike(arrays, fit.theta) if fit.has_distribution else paper_loglike(arrays, fit.theta).loglike
        )
        values = arrays.weighted(values)
        return _by_subject(table, values, "loglike") if per_subject else float(values.sum())

    @property
    def mstop(self) -> int | tuple[int, ...]:
        """The stopping iteration; for ``method="gradient"``, those of (longitudinal, survival, shared)."""
        stops = self._state.boosted("stopping iteration").mstop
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
        return coefficient_path(self._state.fit, self._state.boosted("path"))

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
        return term_importance(self._state.fit, self._state.boosted("path"))

    @property
    def random_effects(self) -> pd.DataFrame:
        """Each subject's random effects, indexed by id: posterior means, or the gradient booster's fits.

        With several markers the columns are labelled (marker, term).
        """
        table = self._state.design("random_effects").table
        effects = self._state.posterior.effects[self._state.fit.layout.effects]
        return pd.DataFrame(effects.T[table.by_id], table.ids[table.by_id], _random_labels(self._state.fit.encoding))

    def _by_marker(self, name: str, values_of: Callable[[int, FloatArray], FloatArray]) -> pd.Series | pd.DataFrame:
        """Values on the visits, from each marker's number and its linear predictor, with the user's index."""
        fit, design = self._state.fit, self._state.design(name)
        values = [
            values_of(k, linear_predictor(design.data, fit.theta, self._state.posterior.effects, k))
            for k in self._state.markers
        ]
        order = np.argsort(design.table.row)
        if not fit.encoding.by_marker:
            return pd.Series(values[0][order], design.table.labels[order], name=name)
        return pd.DataFrame(np.array(values).T[order], design.table.labels[order], _marker_names(fit.encoding))

    @property
    def fittedvalues(self) -> pd.Series | pd.DataFrame:
        """The fitted marker, random effects included, for the rows that were used and with their index.

        It is on the scale of :meth:`predict`: a probability, an expected count or an expected level, and for a
        censored value it may lie beyond the limit. Several markers give a column each, which is NaN where that
        marker was not measured.
        """
        fit, markers = self._state.fit, self._state.design("fittedvalues").data.markers
        return self._by_marker(
            "fitted", lambda k, eta: markers[k].family.response(eta, fit.theta[fit.layout.family[k]])
        )

    @property
    def resid(self) -> pd.Series | pd.DataFrame:
        """The marker minus :attr:`fittedvalues`, and in the same shape.

        That holds for a normal marker without censored values. All others get randomised quantile residuals
        instead, which are about standard normal if the model is right. Their random part is the same in every call.
        """
        fit, markers = self._state.fit, self._state.design("resid").data.markers

        def residuals(k: int, eta: FloatArray) -> FloatArray:
            if not markers[k].needs_quadrature:
                return markers[k].y - eta
            parameters = fit.theta[fit.layout.family[k]]
            return standardised_residuals(markers[k], eta, parameters, fit.encoding.markers[k].name)

        return self._by_marker("resid", residuals)

    def _by_cause(self, values: FloatArray, name: str) -> pd.Series | pd.DataFrame:
        table, causes = self._state.design(name).table, self._state.fit.encoding.schema.causes
        if not causes:
            return _by_subject(table, values[0], name)
        return pd.DataFrame(values.T[table.by_id], table.ids[table.by_id], list(causes))

    @property
    def resid_cox_snell(self) -> pd.Series | pd.DataFrame:
        """Each subject's expected cumulative hazard over its time at risk; with causes, a column for each.

        The expectation is given all of the subject's data, and is also over an interval-censored time.
        """
        self._state.design("resid_cox_snell")
        return self._by_cause(self._state.posterior.hazard, "cox_snell")

    @property
    def resid_martingale(self) -> pd.Series | pd.DataFrame:
        """The event indicator minus :attr:`resid_cox_snell`.

        Where an onset may have been missed, a transition counts with its probability, given the subject's data.
        """
        fit, design = self._state.fit, self._state.design("resid_martingale")
        events = expected_events((design.uncorrected if fit.boosted else design).data, fit.theta)
        return self._by_cause(events - self._state.posterior.hazard, "martingale")
