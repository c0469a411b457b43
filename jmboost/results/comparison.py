"""Compare maximum-likelihood fits of the same data: by a likelihood-ratio test, or by AIC and BIC."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from .._messages import shown, warn
from ..fitting.record import Fit
from ..fitting.same_data import agree, checksums
from ..formulas.wording import shorten
from ..reporting.coefficients import with_selection_note
from .intervals import Intervals
from .nesting import Nesting
from .term_tests import smooth_degrees

if TYPE_CHECKING:
    from .joint import JointResults

_LOGLIKE_SLACK = 0.05  # by which the integral and the optimiser may miss a maximum
_PENALTY_SLACK = 1.0  # the same where each fit chooses its own penalties


def _checksums(result: Intervals) -> tuple[float, ...]:
    """Empty for a file of format 1 without data."""
    stored, design = result._maximum("likelihood to compare").checksums, result._stored_design
    return stored or (checksums(design) if design else ())


def _sizes(fit: Fit) -> dict[str, object]:
    counts = fit.counts
    return {
        "subjects": counts.subjects,
        "events": sorted(counts.events),
        "markers": len(counts.values),
        "marker values": sum(counts.values),
    }


def _check_same_data(first: Intervals, second: Intervals, which: str) -> None:
    """Refuse two fits whose likelihoods are densities of different things. ``which`` names the two."""
    sums, sizes = (_checksums(first), _checksums(second)), (_sizes(first._fit), _sizes(second._fit))
    refusal = f"{which} are fits of different data, so their likelihoods cannot be compared"
    if differences := [f"{name} {own} and {sizes[1][name]}" for name, own in sizes[0].items() if own != sizes[1][name]]:
        raise ValueError(
            f"{refusal}: {'; '.join(differences)}. Fit both to the same rows and markers: a missing covariate drops "
            "rows only from the model that uses it, and association=None keeps a marker without its effect."
        )
    if not all(sums):
        warn(f"{which} have the same counts, but an older file does not record enough to show that the data are equal.")
    elif not agree(*sums):
        raise ValueError(
            f"{refusal}: the counts are equal, but the markers' values or the times are not. A transformation, "
            "another unit, or a normal in place of a discrete family changes the scale of the likelihood."
        )


def _smooth_terms(fit: Fit) -> dict[tuple[str, str], int]:
    catalogue = fit.encoding.catalogue
    return {catalogue.labels[j]: j for j in np.flatnonzero(fit.in_model & catalogue.learners.smooth).tolist()}


def _added_degrees(restricted: Intervals, full: Intervals) -> float:
    """The difference in ``df_model``, but at least 1, with each new penalised term counted as in its Wald test."""
    df, known = full.df_model - restricted.df_model, _smooth_terms(restricted._fit)
    for label, learner in _smooth_terms(full._fit).items():
        if label not in known:
            of_fit, of_test = smooth_degrees(full._fit, learner)
            df += of_test - of_fit
    return max(df, 1.0)


def _warn_unless_nested(restricted: Intervals, full: Intervals) -> None:
    small, large = restricted._maximum(""), full._maximum("")
    slack = _PENALTY_SLACK if _smooth_terms(full._fit) else _LOGLIKE_SLACK
    slack += 3 * np.hypot(large.integration_error, small.integration_error)
    if foreign := Nesting(restricted._fit, full._fit, full._stored_design).foreign():
        warn(
            f"The models do not look nested: only the smaller one has {shorten(', '.join(foreign), 300)}. Unless "
            "that recodes terms of the larger one, the p-value means nothing; use jmboost.compare()."
        )
    elif small.loglike > large.loglike + slack and _smooth_terms(full._fit):
        warn(
            "The smaller model has the higher likelihood, because the larger one's splines are smoothed more, as those "
            "of strata are. The p-value then means nothing. Test with baseline='piecewise' and ns(), or compare aic."
        )
    elif small.loglike > large.loglike + slack:
        warn(
            "The models do not look nested: the smaller one has the higher likelihood. The p-value then means "
            "nothing; use jmboost.compare()."
        )


def _check_result(result: object, name: str, what: str) -> None:
    if not isinstance(result, Intervals):
        raise ValueError(f"{name} must be the result of fit_ml() or refit(), not a {type(result).__name__}.")
    result._need_convergence("comparison of likelihoods")
    result._likelihood(what)


class Comparisons(Intervals):
    """The part of :class:`JointResults` that tests it against a smaller model."""

    def compare_lr_test(self, restricted: JointResults) -> tuple[float, float, float]:
        """The likelihood-ratio test against a model that is nested in this one. Maximum likelihood only.

        The test is conservative where the smaller model sets a variance to 0. With penalised splines it is
        approximate, and the degrees of freedom are effective ones. A warning names whatever the smaller model has
        and this one lacks.

        Parameters
        ----------
        restricted : JointResults
            The smaller model, fitted to the same subjects, events and marker values.

        Returns
        -------
        statistic, pvalue, df : float

        Raises
        ------
        ValueError
            If the data differ, if ``restricted`` has no fewer parameters, or if a fit has weights or clusters.

        Examples
        --------
        >>> statistic, pvalue, df = result.compare_lr_test(smaller)
        >>> round(pvalue, 2), df
        (0.53, 1.0)
        """
        _check_result(self, "This", "likelihood-ratio test")
        _check_result(restricted, "restricted", "likelihood-ratio test")
        _check_same_data(self, restricted, "The two results")
        own, other = self._maximum(""), restricted._maximum("")
        if len(other.free) >= len(own.free):
            raise ValueError(
                f"restricted has {len(other.free)} parameters and this fit {len(own.free)}, so it is not a smaller "
                "model. Call larger.compare_lr_test(smaller), or use jmboost.compare() for models that are not nested."
            )
        _warn_unless_nested(restricted, self)
        if self._fit.after_selection or restricted._fit.after_selection:
            warn("The terms were selected on these data; the p-value ignores that selection.")
        statistic, df = 2 * (own.loglike - other.loglike), _added_degrees(restricted, self)
        return float(statistic), float(chdtrc(df, max(statistic, 0.0))), df


def compare(results: Mapping[str, JointResults]) -> pd.DataFrame:
    """Set maximum-likelihood fits of the same data side by side. They need not be nested.

    Parameters
    ----------
    results : dict
        The results of :meth:`JointBoost.fit_ml` or :meth:`JointResults.refit`, by name.

    Returns
    -------
    pandas.DataFrame
        ``llf``, ``df``, ``aic`` and ``bic``, with a row for each name. A lower criterion is better.

    Raises
    ------
    ValueError
        If a fit is boosted or has weights or clusters, or if the subjects, events or marker values differ.

    Examples
    --------
    >>> compare({"with sex": result, "without": smaller})["aic"].idxmin()
    'without'
    """
    if not isinstance(results, Mapping) or not results:
        raise ValueError("compare() takes a dict of results by name, such as {'weibull': first, 'spline': second}.")
    for name, result in results.items():
        _check_result(result, repr(name), f"AIC or BIC for compare() to list under {shown(name)}")
    first, *others = results
    for name in others:
        _check_same_data(results[first], results[name], f"{first!r} and {name!r}")
    rows = [(result.llf, result.df_model, result.aic, result.bic) for result in results.values()]
    table = pd.DataFrame(rows, pd.Index(list(results), name="model", tupleize_cols=False), ["llf", "df", "aic", "bic"])
    return with_selection_note(table, any(result._fit.after_selection for result in results.values()))
