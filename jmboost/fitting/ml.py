"""Fit a design by maximum likelihood."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, get_args

import numpy as np
from joblib import effective_n_jobs

from .._checks import check_choice
from .._messages import ModelWarning, warn
from .._types import FloatArray, IndexArray
from ..design.encoding import Design
from ..likelihood.data import JointData
from ..likelihood.integral.subjects import Mapper
from ..likelihood.learners import Learners
from ..likelihood.maximum.exact import MOST_ROUNDS, Maximum, maximum_likelihood
from ..likelihood.maximum.identification import aliased
from ..selection.parallel import Workers, one_thread
from .convergence import empty_pieces, hopeless_markers, markers_measured_once, reason_for_failure
from .estimable import Selection, check_estimable, unpenalised
from .onset_error import MOST_LEVELS, STEEP_HAZARD, refine_onsets, too_few_onsets
from .record import Counts, CovType, Fit, Inference, checksums

_MOST_REFITS = 2  # with more onsets


def fit_ml(
    design: Design,
    selection: Selection | None = None,
    workers: Workers | None = None,
    cov_type: CovType | None = None,
    in_fold: bool = False,
    warns: bool = True,
) -> tuple[Design, Fit]:
    """Maximum likelihood with every term, or with the learners that a booster selected; and that model's design.

    ``in_fold``, a level or a piece of the baseline may be empty by chance, and that draws no warning. Unless it
    ``warns``, neither does a failure to converge.
    """
    cov_type = _cov_type_for(design, cov_type)
    if selection is not None:
        design, selection = _restricted(design, selection)
    learners = design.encoding.catalogue.learners
    wanted = learners.positions(learners.used if selection is None else selection.chosen)
    with one_thread():
        positions = check_estimable(design, selection, in_fold)
    if not in_fold:
        _warn_of_columns_left_out(design, np.setdiff1d(wanted, positions))
    design, theta, inference = _estimate(design, positions, workers or Workers(), cov_type, in_fold, warns)
    fit = Fit(design.encoding, Counts.of(design), theta, maximum=inference, after_selection=selection is not None)
    return design, fit


def with_cov_type(design: Design, fit: Fit, workers: Workers, cov_type: CovType | None) -> Fit:
    """A maximum-likelihood fit once more, with another covariance."""
    positions = np.sort(fit.reported[fit.reported < fit.layout.n_mean])
    _, theta, inference = _estimate(design, positions, workers, _cov_type_for(design, cov_type))
    return replace(fit, theta=theta, maximum=inference)


def _cov_type_for(design: Design, given: CovType | None) -> CovType:
    """By default robust with weights or clusters."""
    if given is not None:
        check_choice("cov_type", given, get_args(CovType))
        return given
    is_simple_sample = design.data.sampling_weight is None and design.data.cluster is None
    return "nonrobust" if is_simple_sample else "robust"


def _estimate(
    design: Design,
    positions: IndexArray,
    workers: Workers,
    cov_type: CovType,
    in_fold: bool = False,
    warns: bool = True,
) -> tuple[Design, FloatArray, Inference]:
    """The design with enough onsets, and the maximum over some positions in the user's units. A failure warns."""
    learners = design.encoding.catalogue.learners
    rounds = 0 if hopeless_markers(design) else 1 if markers_measured_once(design) else MOST_ROUNDS
    with one_thread(), _batch_mapper(workers) as mapper:
        smooth = _smooth_blocks(learners, positions)
        design, maximum, onset_error = _with_enough_onsets(
            design, lambda data: maximum_likelihood(data, positions, smooth, mapper, rounds, cov_type == "robust")
        )
        maximum = replace(maximum, integration_error=maximum.integration_error + onset_error)
        converged = maximum.converged and (in_fold or not empty_pieces(design))
        inference = _inference(design, maximum, converged, cov_type)
    if warns and not converged:
        warn(
            "Maximum likelihood did not converge, so the estimates and standard errors cannot be trusted. "
            + reason_for_failure(design, maximum)
        )
    if warns and onset_error:
        warn(f"{too_few_onsets(onset_error)} {STEEP_HAZARD}")
    _warn_of_terms_of_one_cluster(design, maximum.unclustered)
    return design, design.scaling.to_user(maximum.theta[None])[0], inference


def _with_enough_onsets(design: Design, maximise: Callable[[JointData], Maximum]) -> tuple[Design, Maximum, float]:
    """Fit again while the subjects whose event times were not seen need more onsets. The last is the error left.

    Too few onsets can also be why a fit failed: the hazard then becomes a spike at one of them.
    """
    for refits_left in range(_MOST_REFITS, -1, -1):
        maximum = maximise(design.standardised)
        if design.table.unseen is None or not np.isfinite(maximum.theta).all():
            return design, maximum, 0.0
        theta = design.scaling.to_user(maximum.theta[None])[0]
        table, error = refine_onsets(design.encoding, design.table, theta, MOST_LEVELS if refits_left else 0)
        if table is design.table:
            break
        design = Design(design.encoding, table, design.encoding.arrays(table))
    return design, maximum, error if maximum.converged else 0.0


def _warn_of_terms_of_one_cluster(design: Design, positions: IndexArray) -> None:
    """The baseline of a stratum that is a cluster describes that cluster alone, and needs no warning."""
    if len(terms := _without_baselines(design, positions)):
        warn(
            f"These coefficients rest on a single cluster: {design.encoding.catalogue.describe(terms)}. Their "
            "standard errors cannot allow for clusters, and treat the subjects as independent. Read such a coefficient "
            "as a description of that cluster, or remove the term.",
            ModelWarning,
        )


def _restricted(design: Design, selection: Selection) -> tuple[Design, Selection]:
    """The model of the selected learners, and the same selection among its own."""
    catalogue = design.encoding.catalogue
    unshrunk = {catalogue.labels[j] for j in np.flatnonzero(selection.unshrunk)}
    design, chosen = design.restrict(catalogue.with_linear_parts(selection.chosen | selection.unshrunk))
    return design, Selection(chosen, np.array([label in unshrunk for label in design.encoding.catalogue.labels]))


def refit_sample(design: Design, positions: IndexArray, subjects: IndexArray) -> FloatArray | None:
    """The estimate of these positions from a resample of the subjects, in the user's units; None if it has none."""
    data, learners = design.standardised_sample(subjects), design.encoding.catalogue.learners
    positions = positions[positions < data.layout.n_mean]
    if len(aliased(data, unpenalised(data, learners, positions), learners.is_used_position)):
        return None
    if any(marker.family.narrowed_to(marker.y) is not marker.family for marker in data.markers):
        return None  # a threshold is infinite
    maximum = maximum_likelihood(data, positions, _smooth_blocks(learners, positions))
    return design.scaling.to_user(maximum.theta[None])[0] if maximum.converged else None


def _warn_of_columns_left_out(design: Design, left_out: IndexArray) -> None:
    """A baseline's column is constant only in a piece without events, which has a message of its own."""
    left_out = _without_baselines(design, left_out)
    if not len(left_out):
        return
    describe, varies = design.encoding.catalogue.describe, design.data.varies()[left_out]
    if len(constant := left_out[~varies]):
        warn(f"Left out {len(constant)} constant columns, which have no effect: {describe(constant)}.")
    if len(repeated := left_out[varies]):
        warn(
            f"Left out {len(repeated)} aliased columns, which are combinations of other selected ones: "
            f"{describe(repeated)}. The coefficients of those others include their effects."
        )


def _without_baselines(design: Design, positions: IndexArray) -> IndexArray:
    return np.setdiff1d(positions, design.data.layout.hazard[:, : len(design.encoding.baselines)])


def _smooth_blocks(learners: Learners, positions: IndexArray) -> list[IndexArray]:
    blocks = (np.intersect1d(block, positions) for block in learners.smooth_blocks(learners.smooth))
    return [block for block in blocks if len(block)]


def _inference(design: Design, maximum: Maximum, converged: bool, cov_type: CovType) -> Inference:
    """The standardised covariance goes to the user's units by the delta method, through its symmetric root.

    The sandwich does not depend on the unit of the weights. The inverse information counts them as frequencies.
    """
    mean_weight = design.scaling.mean_weight
    values, vectors = np.linalg.eigh(maximum.cov if cov_type == "robust" else maximum.cov / mean_weight)
    root = np.zeros((len(maximum.free), len(maximum.theta)))
    root[:, maximum.free] = (vectors * np.sqrt(np.maximum(values, 0.0))) @ vectors.T
    return Inference(
        loglike=mean_weight * maximum.loglike + design.scaling.loglike_shift(design.data),
        integration_error=mean_weight * maximum.integration_error,
        converged=converged,
        free=maximum.free,
        cov_root=design.scaling.directions_to_user(maximum.theta, root),
        degrees=maximum.degrees,
        checksums=checksums(design),
        cov_type=cov_type,
    )


@contextmanager
def _batch_mapper(workers: Workers) -> Iterator[Mapper]:
    """Spread the batches of subjects over threads, which share the data, and count the passes through them.

    The batches do not depend on the number of threads and are summed in their order, so neither does the result.
    """
    threads = effective_n_jobs(workers.n_jobs)
    with ThreadPoolExecutor(threads) as pool, workers.bar("maximum likelihood, passes", None) as bar:

        def mapper(function: Callable[[Any], Any], batches: Sequence[Any]) -> Iterator[Any]:
            bar.update()
            for result in (pool.map if threads > 1 and len(batches) > 1 else map)(function, batches):
                bar.update(0)
                yield result

        yield mapper
