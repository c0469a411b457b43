"""The markers and terms that a prediction needs, as a model of their own, and draws of its parameters."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._types import FloatArray, IndexArray, Mask
from ..design.encoding import Encoding
from ..design.markers import MarkerModel
from ..fitting.record import Fit
from ..formulas.term import INTERCEPT, Term, variables_of
from ..likelihood.integral.subjects import markers_in_hazard


def estimated_encoding(fit: Fit) -> Encoding:
    """The model under which the estimates were made. A booster leaves the entry correction to ``refit()``."""
    if fit.boosted and fit.encoding.entry_correction:
        return replace(fit.encoding, entry_correction=False)
    return fit.encoding


def _term_positions(encoding: Encoding) -> Iterator[tuple[Term, IndexArray]]:
    """Each term that has coefficients, and their positions in all causes. An association stands as its modifier."""

    def split(terms: Sequence[Term], sizes: Sequence[int], positions: IndexArray) -> Iterator[tuple[Term, IndexArray]]:
        stops = np.cumsum(sizes, dtype=int).tolist()
        return (
            (term, positions[..., stop - size : stop]) for term, size, stop in zip(terms, sizes, stops, strict=True)
        )

    layout, survival = encoding.layout, encoding.survival
    yield from split(survival, [len(term.columns) for term in survival], layout.hazard[:, len(encoding.baselines) :])
    for marker, places in zip(encoding.markers, layout.places, strict=True):
        terms, associations = marker.longitudinal + marker.shared, marker.associations
        positions = np.arange(places.longitudinal.start, places.shared.stop)
        yield from split(terms, [len(term.columns) for term in terms], positions)
        modifiers = [term.modifier or INTERCEPT for term in associations]
        sizes = [len(term.columns()) for term in associations]
        yield from split(modifiers, sizes, layout.alpha[:, places.associations])


def _within_columns(encoding: Encoding, columns: set[str]) -> Encoding:
    """The model without the terms that read any other column."""

    def kept(terms: tuple[Term, ...]) -> tuple[Term, ...]:
        return tuple(term for term in terms if columns.issuperset(term.variables))

    def restricted(marker: MarkerModel) -> MarkerModel:
        associations = tuple(
            tuple(term for term in terms if columns.issuperset((term.modifier or INTERCEPT).variables))
            for terms in marker.associations_by_cause
        )
        longitudinal, shared = kept(marker.longitudinal), kept(marker.shared)
        return replace(marker, longitudinal=longitudinal, shared=shared, associations_by_cause=associations)

    markers, survival = tuple(map(restricted, encoding.markers)), tuple(map(kept, encoding.survival_by_cause))
    return replace(encoding, markers=markers, survival_by_cause=survival)


@dataclass(frozen=True)
class ReducedModel:
    """Independent markers outside the hazard say nothing of the others, so they are left out unless asked for.

    So are the columns that only terms without an estimate read.
    """

    encoding: Encoding
    theta: FloatArray
    markers: list[int]  # their numbers in the fit
    positions: IndexArray  # of theta, in the fit's

    @classmethod
    def of(cls, fit: Fit, asked: Iterable[int] = ()) -> ReducedModel:
        model, is_estimated = cls._of_markers(fit, asked), fit.theta != 0
        if fit.maximum:
            is_estimated[fit.maximum.free] = True
        return model._without_unused_columns(is_estimated[model.positions])

    @classmethod
    def of_all_markers(cls, fit: Fit) -> ReducedModel:
        return cls.of(fit, range(len(fit.encoding.markers)))

    @classmethod
    def _of_markers(cls, fit: Fit, asked: Iterable[int]) -> ReducedModel:
        layout, every = fit.layout, list(range(len(fit.encoding.markers)))
        kept = sorted({*asked, *markers_in_hazard(layout, fit.theta).tolist()}) or [0]
        encoding = estimated_encoding(fit)
        if layout.correlated or kept == every:
            return cls(encoding, fit.theta, every, np.arange(layout.size))
        markers = tuple(fit.encoding.markers[k] for k in kept)
        positions = layout.part(kept, hazard=True)
        encoding = replace(encoding, markers=markers, re_structure=encoding.re_structure or "independent")
        return cls(encoding, fit.theta[positions], kept, positions)

    def _without_unused_columns(self, is_estimated: Mask) -> ReducedModel:
        """A term of zeros stays if its columns are needed anyway, so that they are read just as in training."""
        encoding = self.encoding
        terms = list(_term_positions(encoding))
        needed = [term for term, positions in terms if is_estimated[positions].any()]
        needed += [term for marker in encoding.markers for term in (*marker.random, marker.offset or INTERCEPT)]
        columns = {encoding.schema.time, *variables_of(needed)}
        unused = [positions.ravel() for term, positions in terms if not columns.issuperset(term.variables)]
        if not unused:
            return self
        kept = np.delete(np.arange(len(self.theta)), np.concatenate(unused))
        return ReducedModel(_within_columns(encoding, columns), self.theta[kept], self.markers, self.positions[kept])

    def with_other_responses(self, fit: Fit) -> Encoding:
        """For reading only: the fit's other markers stand in it without their terms, to show when there were visits."""
        kept = dict(zip(self.markers, self.encoding.markers, strict=True))
        markers = tuple(
            kept.get(k) or MarkerModel(marker.name, marker.response, marker.family, None, (), (), (), ())
            for k, marker in enumerate(fit.encoding.markers)
        )
        return replace(self.encoding, markers=markers)

    def without_visit_terms(self) -> ReducedModel:
        """All that the hazard sees: each marker keeps only the intercept of its longitudinal formula."""
        is_kept = np.ones(len(self.theta), dtype=bool)
        for places in self.encoding.layout.places:
            is_kept[places.longitudinal.start + 1 : places.longitudinal.stop] = False
        markers = tuple(
            replace(marker, longitudinal=marker.longitudinal[:1], offset=None) for marker in self.encoding.markers
        )
        return ReducedModel(
            replace(self.encoding, markers=markers), self.theta[is_kept], self.markers, self.positions[is_kept]
        )


def parameter_shifts(fit: Fit, count: int, rng: np.random.Generator) -> FloatArray:
    """Normal draws of theta less the estimate (count, size), in pairs of opposite sign; none for a boosted fit."""
    if not count or fit.maximum is None:
        return np.empty((0, fit.layout.size))
    root = fit.maximum.cov_root
    normal = rng.standard_normal((-(-count // 2), len(root)))
    if len(normal) > 2 * len(root):  # give the sample exactly the right covariance
        normal = normal @ np.linalg.inv(np.linalg.cholesky(normal.T @ normal / len(normal))).T
    shifts = normal @ root
    return np.vstack([shifts, -shifts])[:count]
