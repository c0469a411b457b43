"""Rubin's rules over the fits of multiply imputed tables."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from numbers import Real
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from .._messages import listing, warn
from ..fitting.record import Fit
from ..reporting.coefficients import extreme_ratio_note, is_log_hazard_ratio, ratio_columns, with_selection_note
from ..reporting.pooling import pooled_table
from .hazard_ratios import Units, ratio_units
from .joint import JointResults
from .state import ResultState

if TYPE_CHECKING:
    from statsmodels.iolib.summary import Summary

_OF_THE_OUTCOME = slice(4, 9)  # among a fit's checksums: those of the times and the events
_ROUNDING = 1e-9


class PooledResults:
    """What :func:`pool` returns: the estimates of several imputed tables, combined by Rubin's rules.

    Limits and p-values come from t distributions, with the degrees of freedom of Barnard and Rubin.
    """

    def __init__(self, _states: Sequence[ResultState]) -> None:
        self._states, self._fits = _states, [state.fit for state in _states]

    def __repr__(self) -> str:
        return f"<PooledResults: {len(self._fits)} fits of {self._fits[0].counts.subjects} subjects>"

    @property
    def params(self) -> pd.Series:
        """The mean of the fits' estimates, labelled as :attr:`JointResults.params`."""
        return pooled_table(self._fits)["estimate"]

    @property
    def bse(self) -> pd.Series:
        """Standard errors, from the variance within the fits and that between them."""
        return pooled_table(self._fits)["bse"].rename("std err")

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values of :attr:`params`."""
        return pooled_table(self._fits)["pvalue"].rename("p")

    @property
    def fmi(self) -> pd.Series:
        """The fraction of the information on each of :attr:`params` that is missing."""
        return pooled_table(self._fits)["fmi"]

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Confidence limits of :attr:`params`.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% limits.

        Returns
        -------
        pandas.DataFrame
            The columns 0 and 1 hold the lower and the upper limit, as in statsmodels.

        Examples
        --------
        >>> pool([result, result]).conf_int().loc["association", "value"].round(1).tolist()
        [1.2, 1.6]
        """
        table = pooled_table(self._fits, alpha)
        return pd.DataFrame({0: table["lower"], 1: table["upper"]})

    def hazard_ratios(self, per: Units | None = None, *, alpha: float = 0.05) -> pd.DataFrame:
        """The hazard ratios of the survival terms and of the associations, pooled on the log scale.

        Parameters
        ----------
        per, alpha
            As for :meth:`JointResults.hazard_ratios`. A standard deviation is the mean of those of the tables.

        Returns
        -------
        pandas.DataFrame
            ``ratio``, ``lower``, ``upper`` and ``pvalue``, and ``per`` if that is given.

        Examples
        --------
        >>> float(pool([result, result]).hazard_ratios(per={"age": 10}).loc[("survival", "age"), "ratio"].round(1))
        1.9
        """
        first = self._fits[0]
        units = 1.0 if per is None else np.mean([ratio_units(state, per) for state in self._states], axis=0)
        if note := extreme_ratio_note(first, units):
            warn(note)
        logs = pooled_table(self._fits, alpha)[is_log_hazard_ratio(first)]
        table = ratio_columns(logs, units).assign(pvalue=logs["pvalue"].to_numpy())
        table = table if per is None else table.assign(per=units)
        return with_selection_note(table, any(fit.after_selection for fit in self._fits))

    def summary(self, *, alpha: float = 0.05) -> Summary:
        """The pooled estimates, each with its degrees of freedom and its fraction of missing information.

        Parameters
        ----------
        alpha : float
            0.05 gives 95% limits.

        Returns
        -------
        statsmodels.iolib.summary.Summary

        Examples
        --------
        >>> "Imputations" in str(pool([result, result]).summary())
        True
        """
        from ..reporting.summary.pooled import summarise_pooled

        return summarise_pooled(self._fits, alpha)


def pool(results: Iterable[JointResults]) -> PooledResults:
    """Combine the fits of one model to multiply imputed tables, by Rubin's rules.

    Parameters
    ----------
    results : list of JointResults
        The result of :meth:`JointBoost.fit_ml` for each table; two or more.

    Returns
    -------
    PooledResults

    Raises
    ------
    ValueError
        If a fit is boosted, or if the subjects, their outcomes or the terms differ. A term also differs if it has
        learned other knots or another centre from each table.

    Examples
    --------
    >>> pool([result, result]).params.equals(result.params)
    True
    """
    states = _states_of(results)
    for number, state in enumerate(states[1:], 1):
        _check_subjects(states[0], state, number)
        _check_terms(states[0].fit, state.fit, number)
    if failed := [j for j, state in enumerate(states) if not state.maximum("").converged]:
        warn(f"The fits {listing(failed)}, counted from 0, did not converge, so the pooled ones cannot be trusted.")
    return PooledResults(states)


def _states_of(results: Iterable[JointResults]) -> list[ResultState]:
    given = list(results) if isinstance(results, Iterable) and not isinstance(results, Mapping) else []
    if len(given) < 2:
        raise ValueError("pool() takes a list of two or more results of fit_ml(), one for each imputed table.")
    for result in given:
        if not isinstance(result, JointResults):
            raise ValueError(f"pool() takes results of fit_ml(), not a {type(result).__name__}.")
        result._state.maximum("standard errors to pool")
    return [result._state for result in given]


def _check_subjects(first: ResultState, other: ResultState, number: int) -> None:
    """The markers' values may differ, since they too may have been imputed."""
    counts = [state.fit.counts.subjects for state in (first, other)]
    ids = [set(state.stored_design.table.ids) for state in (first, other) if state.stored_design]
    sums = [state.maximum("").checksums[_OF_THE_OUTCOME] for state in (first, other)]
    if counts[0] != counts[1]:
        evidence = f"they have {counts[0]} and {counts[1]}"
    elif len(ids) == 2 and ids[0] != ids[1]:
        evidence = f"only one has the ids {listing(sorted(ids[0] ^ ids[1], key=str))}"
    elif all(sums) and not np.allclose(sums[0], sums[1], rtol=0, atol=_ROUNDING):
        evidence = "their times or events differ"
    else:
        return
    raise ValueError(
        f"The fits 0 and {number} are of different subjects: {evidence}. pool() needs copies of one table that "
        "differ only in their imputed values."
    )


def _model_of(fit: Fit) -> list[str]:
    """All that gives the estimates their meaning, in words, but for what the transforms learned."""
    encoding = fit.encoding
    words = [f"{part}: {term}" for part, term in encoding.catalogue.index(fit.reported)]
    for marker in encoding.markers:
        words.append(f"{marker.family.name} marker: {marker.response.name}")
        words += marker.recording.given
        words += [f"offset: {marker.offset.name}"] if marker.offset else []
        words += [f"re_formula: {name}" for name in marker.effect_names]
    words += [f"knot of the baseline: {knot:.6g}" for baseline in encoding.baseline for knot in baseline.knots]
    words += [f"levels of {text}: {levels}" for term in encoding.terms for text, levels in term.levels.items()]
    options = {"weights": encoding.schema.weights, "cluster": encoding.schema.cluster}
    words += [f"{name}={value}" for name, value in options.items() if value is not None]
    return words + ["entry_correction=True"] * encoding.entry_correction


def _numbers(state: object) -> Iterator[float]:
    """Those that a transform has learned."""
    if isinstance(state, Real):
        yield float(state)
    elif isinstance(state, np.ndarray):
        yield from _numbers(state.tolist())
    elif isinstance(state, (Mapping, list, tuple)):
        for item in state.values() if isinstance(state, Mapping) else state:
            yield from _numbers(item)


def _check_terms(first: Fit, other: Fit, number: int) -> None:
    models = _model_of(first), _model_of(other)
    if models[0] != models[1]:
        odd = sorted(set(models[0]) ^ set(models[1]))
        evidence = f"only one has {listing(odd)}" if odd else "they stand in another order"
        raise ValueError(f"The fits 0 and {number} have different terms: {evidence}. Fit the same model to each table.")
    for terms in zip(first.encoding.terms, other.encoding.terms, strict=False):
        ours, theirs = (np.array(list(_numbers(term.state))) for term in terms)
        slack = _ROUNDING * (1 + np.abs(ours).max(initial=0.0))
        if len(ours) != len(theirs) or not np.allclose(ours, theirs, rtol=0, atol=slack):
            raise ValueError(
                f"The term {listing([terms[0].name])} learned other knots, or another centre or scale, in the fits 0 "
                f"and {number}, so its coefficients mean different things. Fix them in the formula, as in "
                "ns(x, knots=[2, 5], bounds=(0, 9)) or I(x - 50)."
            )
