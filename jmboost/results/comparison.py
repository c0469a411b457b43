"""The likelihood-ratio test, and the check that two likelihoods are of the same data."""

from __future__ import annotations

import numpy as np
from scipy.special import chdtrc

from .._messages import warn
from ..fitting.record import Fit
from ..fitting.same_data import agree, checksums
from ..formulas.wording import shorten
from .nesting import Nesting
from .state import ResultState
from .term_tests import smooth_degrees

_LOGLIKE_SLACK = 0.05  # by which the integral and the optimiser may miss a maximum
_PENALTY_SLACK = 1.0  # the same where each fit chooses its own penalties


def _checksums(result: ResultState) -> tuple[float, ...]:
    """Empty for a file of format 1 without data."""
    stored, design = result.maximum("likelihood to compare").checksums, result.stored_design
    return stored or (checksums(design) if design else ())


def _sizes(fit: Fit) -> dict[str, object]:
    counts = fit.counts
    return {
        "subjects": counts.subjects,
        "events": sorted(counts.events),
        "markers": len(counts.values),
        "marker values": sum(counts.values),
    }


def check_same_data(first: ResultState, second: ResultState, which: str) -> None:
    """Refuse two fits whose likelihoods are densities of different things. ``which`` names the two."""
    sums, sizes = (_checksums(first), _checksums(second)), (_sizes(first.fit), _sizes(second.fit))
    refusal = f"{which} are fits of different data, so their likelihoods cannot be compared"
    differences = [f"{name} {size} and {sizes[1][name]}" for name, size in sizes[0].items() if size != sizes[1][name]]
    if differences:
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


def _added_degrees(restricted: ResultState, full: ResultState) -> float:
    """The difference in ``df_model``, but at least 1, with each new penalised term counted as in its Wald test."""
    df, known = full.maximum("").df - restricted.maximum("").df, _smooth_terms(restricted.fit)
    for label, learner in _smooth_terms(full.fit).items():
        if label not in known:
            of_fit, of_test = smooth_degrees(full.fit, learner)
            df += of_test - of_fit
    return max(df, 1.0)


def _warn_unless_nested(restricted: ResultState, full: ResultState) -> None:
    small, large = restricted.maximum(""), full.maximum("")
    slack = _PENALTY_SLACK if _smooth_terms(full.fit) else _LOGLIKE_SLACK
    slack += 3 * np.hypot(large.integration_error, small.integration_error)
    if foreign := Nesting(restricted.fit, full.fit, full.stored_design).foreign():
        warn(
            f"The models do not look nested: only the smaller one has {shorten(', '.join(foreign), 300)}. Unless "
            "that recodes terms of the larger one, the p-value means nothing; use jmboost.compare()."
        )
    elif small.loglike > large.loglike + slack and _smooth_terms(full.fit):
        warn(
            "The smaller model has the higher likelihood, because the larger one's splines are smoothed more, as those "
            "of strata are. The p-value then means nothing. Test with baseline='piecewise' and ns(), or compare aic."
        )
    elif small.loglike > large.loglike + slack:
        warn(
            "The models do not look nested: the smaller one has the higher likelihood. The p-value then means "
            "nothing; use jmboost.compare()."
        )


def likelihood_ratio_test(restricted: ResultState, full: ResultState) -> tuple[float, float, float]:
    """The statistic, its p-value and its degrees of freedom."""
    check_same_data(full, restricted, "The two results")
    large, small = full.maximum(""), restricted.maximum("")
    if len(small.free) >= len(large.free):
        raise ValueError(
            f"restricted has {len(small.free)} parameters and this fit {len(large.free)}, so it is not a smaller "
            "model. Call larger.compare_lr_test(smaller), or use jmboost.compare() for models that are not nested."
        )
    _warn_unless_nested(restricted, full)
    if full.fit.after_selection or restricted.fit.after_selection:
        warn("The terms were selected on these data; the p-value ignores that selection.")
    statistic, df = 2 * (large.loglike - small.loglike), _added_degrees(restricted, full)
    return float(statistic), float(chdtrc(df, max(statistic, 0.0))), df
