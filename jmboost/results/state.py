"""What a result holds: the fit, the training data if it has them, and values that are computed once."""

from __future__ import annotations

from functools import cached_property

import pandas as pd

from .._messages import NotAvailableError, warn
from .._types import FloatArray
from ..boosting.gradient.loglike import PaperLoglike, paper_loglike
from ..design.encoding import Design
from ..fitting.boost import Boosting
from ..fitting.record import Boosted, Fit, Inference
from ..likelihood.integral.subjects import PosteriorMeans, posterior_means, subject_loglike
from ..selection.parallel import Workers


class ResultState:
    """``design`` is None for a file without data. ``effects`` are the gradient booster's random effects, and ``llf``
    is the log-likelihood; either is computed when first needed, unless it is given.

    A method with the argument ``what`` refuses a fit that lacks something, and names ``what`` the user asked for.
    """

    def __init__(self, fit: Fit, design: Design | None, effects: FloatArray | None, llf: float | None) -> None:
        self.fit = fit
        self.stored_design = design
        self._stored_effects = effects
        self._stored_llf = llf

    def _refuse_if_recalibrated(self, what: str) -> None:
        if self.fit.recalibration:
            raise NotAvailableError(
                f"A recalibrated result only predicts: it has no training data, likelihood, standard errors or path, "
                f"since its baseline was refitted to other subjects. Use the original result for this ({what})."
            )

    def design(self, what: str) -> Design:
        self._refuse_if_recalibrated(what)
        if self.stored_design is None:
            raise NotAvailableError(
                f"{what} needs the training data, which the file did not hold. Save with include_data=True."
            )
        return self.stored_design

    def maximum(self, what: str) -> Inference:
        self._refuse_if_recalibrated(what)
        if self.fit.maximum is None:
            raise NotAvailableError(
                f"A boosted fit has no {what}, because its estimates are shrunk. Use refit() for maximum likelihood "
                "with the selected terms, or bootstrap()."
            )
        return self.fit.maximum

    def boosted(self, what: str) -> Boosted:
        self._refuse_if_recalibrated(what)
        if self.fit.boosted is None:
            raise NotAvailableError(f"A maximum-likelihood fit has no {what}. Use the result of fit().")
        return self.fit.boosted

    def need_convergence(self, what: str) -> None:
        """Refuse a boosted fit, and warn of a maximum that was not reached."""
        if not self.maximum(what).converged:
            warn(f"The fit did not converge, so its {what} cannot be trusted.")

    def likelihood(self, what: str) -> Inference:
        """The maximum, unless it is only that of a pseudo-likelihood."""
        maximum, schema = self.maximum(what), self.fit.encoding.schema
        if not self.fit.has_likelihood:
            given = " and ".join(f"{name}=" for name in ("weights", "cluster") if getattr(schema, name) is not None)
            raise NotAvailableError(
                f"A fit with {given} has no {what}, because it maximises only a pseudo-likelihood. Test terms of "
                "the larger model with wald_test() or wald_test_terms(), or compare predictions with cross_validate()."
            )
        return maximum

    @cached_property
    def index(self) -> pd.MultiIndex:
        return self.fit.encoding.catalogue.index(self.fit.reported)

    @property
    def markers(self) -> range:
        return range(len(self.fit.encoding.markers))

    def _paper_effects(self) -> FloatArray:
        """The gradient booster's random effects (q, n). No path holds them, so they may need the run again."""
        boosted = self.fit.boosted
        if self._stored_effects is None and boosted:
            design = self.design("This result")
            self._stored_effects = Boosting.of(design, boosted.settings, Workers()).fit(boosted.mstop, None)[1]
        assert self._stored_effects is not None
        return self._stored_effects

    def _paper_terms(self) -> PaperLoglike:
        """Each subject's log-likelihood and cumulative hazard as in the paper, given the fitted random effects."""
        return paper_loglike(self.design("llf").data, self.fit.theta, self._paper_effects())

    @property
    def llf(self) -> float:
        fit = self.fit
        if fit.maximum:
            return fit.maximum.loglike
        if self._stored_llf is None:
            data = self.design("llf").uncorrected.data
            values = subject_loglike(data, fit.theta) if fit.has_distribution else self._paper_terms().loglike
            self._stored_llf = float(data.weighted(values).sum())
        return self._stored_llf

    def known_llf(self) -> float | None:
        """None for a recalibrated result, and for an earlier stop of a model that was loaded without its data."""
        try:
            return self.llf
        except NotAvailableError:
            return None

    @cached_property
    def posterior(self) -> PosteriorMeans:
        """The random effects of the training subjects, and their cumulative hazards while at risk."""
        if not self.fit.has_distribution:
            return PosteriorMeans(self._paper_effects(), self._paper_terms().hazard[None])
        design = self.design("This result")
        if self.fit.boosted:
            design = design.uncorrected
        since = design.table.entry if design.encoding.entry_correction else None
        return posterior_means(design.data, self.fit.theta, since)
