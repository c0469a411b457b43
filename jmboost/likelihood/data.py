"""The arrays of one data set, and the batches of subjects in which the likelihood reads them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from .._types import FloatArray, IndexArray, Mask
from .columns import Columns
from .hazard.forms import FormUnits
from .layout import Layout, MarkerSizes
from .markers.families import Family
from .ragged import Ragged, in_blocks, similar_sizes

NO_MODIFIER = -1
_BATCH_OVERHEAD = 12_000  # the cost of NumPy's calls for one more batch, in nodes that could be computed instead


class Association(NamedTuple):
    """One association column: a form of the marker's shared predictor, times a modifier."""

    form: int  # among the marker's forms
    modifier: int = NO_MODIFIER  # among the columns of ``JointData.modifiers``


class Events(NamedTuple):
    """The counts d of the hazard's rows d eta - w exp(eta). A row with counts has no weight w."""

    rows: slice  # among the C J rows, which are the nodes of one cause after another
    counts: FloatArray  # (those rows, n)


@dataclass(frozen=True, eq=False)
class Marker:
    """One marker. All markers of a model have the same visits."""

    family: Family
    y: FloatArray  # (N,), NaN where this marker was not measured
    offset: FloatArray | None  # (N,), added to the linear predictor
    longitudinal: Columns  # the intercept first
    shared: Columns
    random: Columns
    forms: tuple[FormUnits, ...]  # for each form in which the columns are held on the nodes
    associations: tuple[Association, ...]
    is_diagonal: bool = False  # whether its random effects are uncorrelated

    @property
    def sizes(self) -> MarkerSizes:
        widths = len(self.longitudinal), len(self.shared), len(self.random), len(self.associations)
        return MarkerSizes(*widths, self.family.has_dispersion, self.is_diagonal)

    @cached_property
    def observed(self) -> Mask:
        return ~np.isnan(self.y)

    @cached_property
    def counts(self) -> IndexArray:
        """The number of values of each subject, (n,)."""
        visits = self.random.rows
        if self.observed.all():
            return visits.counts
        return np.bincount(visits.subject[self.observed], minlength=len(visits.counts))

    @cached_property
    def gram(self) -> FloatArray:
        """Z_i' Z_i over the observed visits, (q, q, n)."""
        return self.random.subject_gram(self.observed.astype(float))

    @cached_property
    def padded(self) -> tuple[IndexArray, Mask]:
        """The observed visits as a rectangle (most values of a subject, n), and which of its cells are real."""
        cells, is_real = Ragged(self.counts).padded(np.arange(len(self.counts)))
        return np.flatnonzero(self.observed)[cells], is_real

    def map_columns(self, change: Callable[[Columns], Columns]) -> Marker:
        longitudinal, shared, random = map(change, (self.longitudinal, self.shared, self.random))
        return replace(self, longitudinal=longitudinal, shared=shared, random=random)


@dataclass(frozen=True, eq=False)
class _Arrays:
    """What a data set and a batch have in common. They differ in how their nodes are laid out."""

    markers: tuple[Marker, ...]
    correlated: bool  # whether the random effects of different markers correlate
    visits: Ragged
    event: FloatArray  # (C, n), 0 or 1
    times: FloatArray  # of the nodes
    node_weights: FloatArray  # in the integral over the time at risk
    hazard: Columns  # the constant first, then the baseline's columns
    modifiers: Columns
    sampling_weight: FloatArray | None = field(default=None, kw_only=True)  # (n,); None stands for 1
    cluster: IndexArray | None = field(default=None, kw_only=True)  # (n,); None if each subject is one

    @property
    def n(self) -> int:
        return self.event.shape[1]

    @cached_property
    def clusters(self) -> IndexArray:
        """The independent unit of each subject, numbered from 0, (n,): its cluster, or else the subject itself."""
        return np.arange(self.n) if self.cluster is None else np.unique(self.cluster, return_inverse=True)[1]

    def weighted(self, values: FloatArray) -> FloatArray:
        """Values (..., n) times their subjects' sampling weights. Every sum over subjects goes through this."""
        return values if self.sampling_weight is None else values * self.sampling_weight

    def weighted_visits(self, values: FloatArray) -> FloatArray:
        """The same for values on the visits, (..., N)."""
        return values if self.sampling_weight is None else values * self.sampling_weight[self.visits.subject]

    @cached_property
    def layout(self) -> Layout:
        sizes = tuple(marker.sizes for marker in self.markers)
        return Layout.of(sizes, len(self.hazard), len(self.event), self.correlated)

    @cached_property
    def associations(self) -> list[tuple[int, Association]]:
        """The A association columns, each with the number of its marker."""
        return [(k, association) for k, marker in enumerate(self.markers) for association in marker.associations]

    @property
    def is_normal(self) -> bool:
        """Whether all markers are normal."""
        return all(marker.family.is_normal for marker in self.markers)


@dataclass(frozen=True, eq=False)
class Batch(_Arrays):
    """Subjects whose time nodes form a rectangle (J, n). The last row is the end of follow-up."""

    subjects: IndexArray  # their numbers in the data set

    @property
    def end(self) -> FloatArray:
        """Each subject's end of follow-up, (n,)."""
        return self.times[-1]

    @property
    def events(self) -> Events:
        """The events as counts on the nodes. A subject has at most one, on its last node."""
        nodes = len(self.times)
        return Events(slice(nodes - 1, len(self.event) * nodes, nodes), self.event)

    @cached_property
    def log_weights(self) -> FloatArray:
        return np.log(np.maximum(self.node_weights, 1e-150))

    @cached_property
    def modifier_values(self) -> FloatArray:
        """(modifiers, J, n)"""
        return self.modifiers.at_nodes()[:, 0]

    def modified(self, association: Association, values: FloatArray) -> FloatArray:
        """Values on the nodes (..., J, n) times the association's modifier."""
        return values if association.modifier == NO_MODIFIER else values * self.modifier_values[association.modifier]

    def forms_of_one(self, marker: Marker) -> FloatArray:
        """A marker's forms of the constant function 1, (F, J, n) or (F, 1, 1)."""
        if any(form.trend for form in marker.forms):
            return np.array([form.of_one(self.times) for form in marker.forms])
        return np.array([form.level for form in marker.forms]).reshape(-1, 1, 1)

    def part(self, markers: Sequence[int], hazard: bool) -> Batch:
        """The model of some markers, with or without the hazard. ``Layout.part`` has its parameters."""
        if len(markers) == len(self.markers) and hazard:
            return self
        event = self.event if hazard else self.event[:0]
        return replace(self, markers=tuple(self.markers[k] for k in markers), event=event)


@dataclass(frozen=True, eq=False)
class JointData(_Arrays):
    """Everything that the likelihood reads. Visits and time nodes are sorted by subject, and then by time.

    Each subject's last node is its end of follow-up, and has weight 0. Entry, start-stop rows and strata only
    decide where the nodes lie and which columns they carry.

    ``before_entry`` is set for the entry correction. It has the same subjects and columns, no visits, no events,
    and nodes from the earliest entry to each subject's own. Its likelihood is the chance of being there to enter.
    """

    nodes: Ragged
    before_entry: JointData | None = None

    @property
    def end(self) -> FloatArray:
        """Each subject's end of follow-up, (n,)."""
        return self.times[self.nodes.edges[1:] - 1]

    def _gathered(self, subjects: IndexArray, nodes: IndexArray, is_real: Mask | bool) -> _Arrays:
        """The arrays of some subjects on some of their nodes, of which those that are not real get no weight."""
        visits, rows = self.visits.take(subjects)

        @cache  # markers that have columns in common keep them in common
        def gather(columns: Columns) -> Columns:
            on_visits = columns.visits[rows] if len(columns.visits) else columns.visits
            invariant = columns.invariant.take(subjects, -1)
            on_nodes = columns.nodes.take(nodes, -1)
            return Columns(columns.is_invariant, invariant, on_visits, on_nodes, visits)

        markers = tuple(
            replace(
                marker.map_columns(gather),
                y=marker.y[rows],
                offset=None if marker.offset is None else marker.offset[rows],
            )
            for marker in self.markers
        )
        return _Arrays(
            markers=markers,
            correlated=self.correlated,
            visits=visits,
            event=self.event.take(subjects, -1),
            times=self.times[nodes],
            node_weights=self.node_weights[nodes] * is_real,
            hazard=gather(self.hazard),
            modifiers=gather(self.modifiers),
            sampling_weight=None if self.sampling_weight is None else self.sampling_weight[subjects],
            cluster=None if self.cluster is None else self.cluster[subjects],
        )

    def take(self, subjects: IndexArray) -> JointData:
        """These subjects, in this order; repeats become subjects of their own."""
        nodes, rows = self.nodes.take(subjects)
        before_entry = None if self.before_entry is None else self.before_entry.take(subjects)
        return JointData(**vars(self._gathered(subjects, rows, True)), nodes=nodes, before_entry=before_entry)

    def part(self, markers: Sequence[int]) -> JointData:
        """The model of some markers and the hazard, without the entry correction."""
        return replace(self, markers=tuple(self.markers[k] for k in markers), before_entry=None)

    def batch(self, subjects: IndexArray | None = None) -> Batch:
        """Some subjects, by default all, padded with nodes of weight 0 to the same number of nodes."""
        subjects = np.arange(self.n) if subjects is None else subjects
        return Batch(**vars(self._gathered(subjects, *self.nodes.padded(subjects))), subjects=subjects)

    def groups(
        self, cells: float = np.inf, among: IndexArray | None = None, points: int = 1, extra: float = 0.0
    ) -> list[IndexArray]:
        """The subjects of batches that need little padding.

        A subject takes one cell for each of its nodes, causes and non-normal values, and ``extra`` more; a batch
        keeps to about ``cells``. Each cell is evaluated at ``points`` quadrature points.
        """
        among = np.arange(self.n) if among is None else among
        sizes = self.nodes.counts[among] * len(self.event)
        for marker in self.markers:
            sizes = sizes if marker.family.is_normal else sizes + marker.counts[among]
        return [
            block
            for group in similar_sizes(sizes, _BATCH_OVERHEAD / np.sqrt(points))
            for block in in_blocks(among[group], int(min(cells / (sizes[group].max() + extra), self.n)) + 1)
        ]

    def varies(self) -> Mask:
        """Which of the coefficients and associations have a column that is not constant, (n_mean,)."""
        anywhere = cache(Columns.varies)
        parts = []
        for marker in self.markers:
            for columns in (marker.longitudinal, marker.shared):
                is_plain = marker.observed.all() or not anywhere(columns).any()
                parts.append(anywhere(columns) if is_plain else columns.varies(marker.observed))
        return self.by_position(parts, self.hazard.varies(), self.modifiers.varies(), unmodified=True)

    def by_position(self, of_markers: list[Mask], hazard: Mask, modifiers: Mask, unmodified: bool) -> Mask:
        """A property of the columns as one of the coefficients and associations, (n_mean,).

        ``of_markers`` has each marker's longitudinal and shared columns. An association has its modifier's value.
        """
        modifiers = np.append(modifiers, unmodified)  # NO_MODIFIER picks the last
        associations = modifiers[[association.modifier for _, association in self.associations]]
        causes = len(self.event)
        return np.concatenate([*of_markers, np.tile(hazard, causes), np.tile(associations, causes)])
