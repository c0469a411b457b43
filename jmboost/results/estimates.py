"""The estimates of a fit, and its likelihood."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from .._checks import finite_numbers
from .._messages import NotAvailableError
from .._types import FloatArray, TableLike, Times
from ..boosting.gradient.loglike import PaperLoglike, paper_loglike
from ..design.catalogue import labelled
from ..design.encoding import Design
from ..fitting.boost import Boosting
from ..fitting.record import Fit, Inference
from ..formulas.materializer import check_design_size
from ..likelihood.integral.subjects import markers_in_hazard, subject_loglike
from ..prediction.submodel import estimated_encoding
from ..reporting.variances import blocks
from ..selection.parallel import Workers
from ..tables.table import Table


def by_subject(table: Table, values: FloatArray, name: str) -> pd.Series:
    """Values of the subjects (n,), indexed and sorted by id."""
    return pd.Series(values[table.by_id], table.ids[table.by_id], name=name)


def by_row(table: Table, values: FloatArray, name: str) -> pd.Series:
    """Values on the visits (N,), with the index and in the order of the user's table."""
    order = np.argsort(table.row)
    return pd.Series(values[order], table.labels[order], name=name)


class Estimates:
    """The part of :class:`JointResults` that all other parts build on.

    ``design`` is None for a file without data. ``effects`` are the gradient booster's random effects, and ``llf``
    is the log-likelihood; either is computed when first needed, unless it is given.
    """

    def __init__(
        self, fit: Fit, design: Design | None, effects: FloatArray | None = None, llf: float | None = None
    ) -> None:
        self._fit = fit
        self._stored_design = design
        self._stored_effects = effects
        self._stored_llf = llf

    def _design(self, what: str) -> Design:
        if self._stored_design is None:
            raise NotAvailableError(
                f"{what} needs the training data, which the file did not hold. Save with include_data=True."
            )
        return self._stored_design

    def _maximum(self, what: str) -> Inference:
        if self._fit.maximum is None:
            raise NotAvailableError(
                f"A boosted fit has no {what}, because its estimates are shrunk. Use refit() for maximum likelihood "
                "with the selected terms, or bootstrap()."
            )
        return self._fit.maximum

    def _need_distribution(self, what: str) -> None:
        if self._fit.method == "gradient":
            raise NotAvailableError(
                f"{what} needs a distribution of the random effects, which method='gradient' does not estimate. "
                "Use refit(), or method='marginal'."
            )

    @cached_property
    def _index(self) -> pd.MultiIndex:
        return self._fit.encoding.catalogue.index(self._fit.reported)

    @property
    def _markers(self) -> range:
        return range(len(self._fit.encoding.markers))

    @property
    def _marker_names(self) -> pd.Index:
        return pd.Index([marker.name for marker in self._fit.encoding.markers], name="marker")

    def _random_labels(self) -> pd.Index:
        markers = self._fit.encoding.markers
        if not self._fit.encoding.by_marker:
            return pd.Index(markers[0].effect_names)
        pairs = [(marker.name, effect) for marker in markers for effect in marker.effect_names]
        return labelled(pairs).set_names(["marker", "term"])

    @property
    def method(self) -> str:
        """How the model was fitted: ``"marginal"``, ``"gradient"`` or ``"ml"``."""
        return self._fit.method

    @property
    def nobs(self) -> int:
        """The number of subjects, which are the independent observations."""
        return self._fit.counts.subjects

    @property
    def params(self) -> pd.Series:
        """The estimates in the data's own units, indexed by (part, term).

        A boosted fit lists every column, with 0 for those not selected.
        """
        return pd.Series(self._fit.report(self._fit.theta[None])[0], self._index.copy(), name="estimate")

    @property
    def selected(self) -> dict[str, list[str]]:
        """The terms in the model, by part. A factor or a spline is one term; the intercept is not listed."""
        return self._fit.encoding.catalogue.by_part(self._fit.in_model)

    @property
    def selected_markers(self) -> list[str]:
        """The markers with an association that is not 0, in the order of the model."""
        fit = self._fit
        return [fit.encoding.markers[k].name for k in markers_in_hazard(fit.layout, fit.theta)]

    @property
    def alpha(self) -> float:
        """The association, if the model has just one."""
        fit = self._fit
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

        For a negative binomial marker it is the dispersion a of the variance mu + a mu^2. Binomial and Poisson
        markers have no such parameter, and are not listed.
        """
        fit, layout = self._fit, self._fit.layout
        markers = fit.encoding.markers
        values = [markers[k].family.dispersion(fit.theta[layout.dispersion[k]]) for k in layout.dispersed]
        if fit.encoding.by_marker:
            return pd.Series(values, self._marker_names[layout.dispersed], dtype=float, name="sigma2")
        if not values:
            raise NotAvailableError(
                f"A {markers[0].family.name} marker has no sigma2: its variance follows from its mean. "
                "For the variation between subjects, see cov_re."
            )
        return float(values[0])

    @property
    def cov_re(self) -> pd.DataFrame:
        """The covariance matrix of the random effects; with several markers, labelled (marker, term)."""
        self._need_distribution("cov_re")
        labels = self._random_labels()
        check_design_size(len(labels) ** 2, "Use refit().cov_re for the selected markers.")
        roots = [self._fit.theta[block.factor] for block in blocks(self._fit, self._markers)]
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
        fit, times = self._fit, finite_numbers(times, "times", least=0)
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

    def _paper_effects(self) -> FloatArray:
        """The gradient booster's random effects (q, n). No path holds them, so they may need the run again."""
        boosted = self._fit.boosted
        if self._stored_effects is None and boosted:
            design = self._design("This result")
            self._stored_effects = Boosting(design, boosted.settings, Workers()).fit(boosted.mstop, None)[1]
        assert self._stored_effects is not None
        return self._stored_effects

    def _paper_terms(self) -> PaperLoglike:
        """Each subject's log-likelihood and cumulative hazard as in the paper, given the fitted random effects."""
        return paper_loglike(self._design("llf").data, self._fit.theta, self._paper_effects())

    @property
    def llf(self) -> float:
        """The marginal log-likelihood; for ``method="gradient"`` the paper's, at the fitted random effects."""
        fit = self._fit
        if fit.maximum:
            return fit.maximum.loglike
        if self._stored_llf is None:
            data = self._design("llf").uncorrected.data
            values = self._paper_terms().loglike if fit.method == "gradient" else subject_loglike(data, fit.theta)
            self._stored_llf = float(data.weighted(values).sum())
        return self._stored_llf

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
        fit = self._fit
        table = fit.encoding.read(data, survival_data, outcome=True)
        arrays = estimated_encoding(fit).arrays(table)
        if fit.method == "gradient":
            values = paper_loglike(arrays, fit.theta).loglike
        else:
            values = subject_loglike(arrays, fit.theta)
        values = arrays.weighted(values)
        return by_subject(table, values, "loglike") if per_subject else float(values.sum())
