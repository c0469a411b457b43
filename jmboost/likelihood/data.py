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
from .histories import Histories, Mixture
from .layout import Layout, MarkerSizes
from .markers.families import Family, Observations
from .ragged import Ragged, in_blocks, similar_sizes

NO_MODIFIER = -1
_BATCH_OVERHEAD = 12_000  # the cost of NumPy's calls for one more batch, in nodes that could be computed instead


class Association(NamedTuple):
    """One association column: a form of the marker's shared predictor, times a modifier."""

    form: int  # among the marker's forms
    modifier: int = NO_MODIFIER  # among the columns of ``JointData.modifiers``


class Events(NamedTuple):
    """The counts d of the hazard's rows d eta - w exp(eta). Where d is not 0, the weight w is."""

    rows: IndexArray  # among the C J rows, which are the nodes of one cause after another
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
    covariance_blocks: tuple[int, ...]  # of each random effect; those of different blocks are independent
    auxiliary: FloatArray | None = None  # (N,), what the family reads beside y: see ``Observations``
    known_mean: FloatArray | None = None  # (q, n), of the random effects; b is then their deviation from it
    lengths: FloatArray | None = None  # (F, nodes), of the time under each form; None if all areas start at time 0

    @property
    def sizes(self) -> MarkerSizes:
        widths = len(self.longitudinal), len(self.shared), len(self.random), len(self.associations)
        return MarkerSizes(*widths, self.family.n_parameters, self.covariance_blocks)

    @cached_property
    def observed(self) -> Mask:
        return ~np.isnan(self.y)

    @cached_property
    def in_closed_form(self) -> Mask:
        """The values that are integrated in closed form, (N,): those of a normal marker, unless they are limits."""
        if not self.family.is_normal:
            return np.zeros_like(self.observed)
        return self.observed if self.auxiliary is None else self.observed & (self.auxiliary == 0)

    @property
    def sides(self) -> FloatArray:
        """-1 where the truth lies below the value, 1 where above it, and 0 where it is not censored, (N,)."""
        if self.auxiliary is None or not self.family.has_scale:
            return np.zeros(len(self.y))
        return np.where(self.observed, self.auxiliary, 0.0)

    @cached_property
    def counts(self) -> IndexArray:
        """The number of values of each subject, (n,)."""
        return self._count(self.observed)

    @cached_property
    def closed_form_counts(self) -> IndexArray:
        """The number of those in closed form, (n,). The others need quadrature."""
        return self.counts if self.in_closed_form is self.observed else self._count(self.in_closed_form)

    def _count(self, is_counted: Mask) -> IndexArray:
        visits = self.random.rows
        if is_counted.all():
            return visits.counts
        return np.bincount(visits.subject[is_counted], minlength=len(visits.counts))

    @cached_property
    def needs_quadrature(self) -> bool:
        return not self.family.is_normal or (self.auxiliary is not None and bool(self.auxiliary[self.observed].any()))

    @cached_property
    def gram(self) -> FloatArray:
        """Z_i' Z_i over the values in closed form, (q, q, n)."""
        return self.random.subject_gram(self.in_closed_form.astype(float))

    @cached_property
    def padded(self) -> tuple[IndexArray, Mask]:
        """The visits that need quadrature as a rectangle (most of a subject, n), and which of its cells are real."""
        cells, is_real = Ragged(self.counts - self.closed_form_counts).padded(np.arange(len(self.counts)))
        return np.flatnonzero(self.observed & ~self.in_closed_form)[cells], is_real

    def form_of_one(self, form: int, times: FloatArray) -> FloatArray:
        """One form of the constant function 1 on the nodes, which have these times."""
        return self.forms[form].of_one(times if self.lengths is None else self.lengths[form])

    def observations(self, visits: IndexArray | Mask) -> Observations:
        return Observations(self.y, self.auxiliary).apply(lambda values: values[visits])

    def map_columns(self, change: Callable[[Columns], Columns]) -> Marker:
        longitudinal, shared, random = map(change, (self.longitudinal, self.shared, self.random))
        return replace(self, longitudinal=longitudinal, shared=shared, random=random)


@dataclass(frozen=True, eq=False)
class _Arrays:
    """What a data set and a batch have in common. They differ in how their nodes are laid out."""

    markers: tuple[Marker, ...]
    correlated: bool  # whether the random effects of different markers correlate
    visits: Ragged
    times: FloatArray  # of the nodes
    node_weights: FloatArray  # in the integral over the time at risk; 0 for the node of an event
    is_event: Mask  # (C, nodes)
    hazard: Columns  # the constant first, then the baseline's columns
    modifiers: Columns
    at_risk: Mask | None = field(default=None, kw_only=True)  # (C, nodes); None if each node counts for all causes
    frailty: int | None = field(default=None, kw_only=True)  # the cause in which a frailty has the coefficient 1
    sampling_weight: FloatArray | None = field(default=None, kw_only=True)  # (n,); None stands for 1
    cluster: IndexArray | None = field(default=None, kw_only=True)  # (n,); None if each subject is one

    @cached_property
    def n(self) -> int:
        return len(self.visits.counts)

    @property
    def n_causes(self) -> int:
        return len(self.is_event)

    @property
    def exposure(self) -> FloatArray:
        """The weight w of each node in each cause's cumulative hazard, (C or 1, nodes)."""
        return self.node_weights[None] if self.at_risk is None else self.node_weights * self.at_risk

    @cached_property
    def clusters(self) -> IndexArray:
        """The independent unit of each subject, numbered from 0, (n,): its cluster, or else the subject itself."""
        return np.arange(self.n) if self.cluster is None else np.unique(self.cluster, return_inverse=True)[1]

    @property
    def _weight(self) -> FloatArray | None:
        return self.sampling_weight

    def weighted(self, values: FloatArray) -> FloatArray:
        """Values (..., n) times their weights. Every sum over subjects, or over their histories, goes through this."""
        return values if self._weight is None else values * self._weight

    def weighted_visits(self, values: FloatArray) -> FloatArray:
        """The same for values on the visits, (..., N)."""
        return values if self._weight is None else values * self._weight[self.visits.subject]

    @cached_property
    def layout(self) -> Layout:
        sizes = tuple(marker.sizes for marker in self.markers)
        return Layout.of(sizes, len(self.hazard), self.n_causes, self.correlated, self.frailty)

    @cached_property
    def associations(self) -> list[tuple[int, Association]]:
        """The association columns of the markers, each with the number of its marker. That of a frailty follows."""
        return [(k, association) for k, marker in enumerate(self.markers) for association in marker.associations]

    @property
    def needs_quadrature(self) -> bool:
        """Whether the values of some marker do; the hazard always does."""
        return any(marker.needs_quadrature for marker in self.markers)


@dataclass(frozen=True, eq=False)
class Batch(_Arrays):
    """Event histories whose time nodes form a rectangle (J, n). The last row is the end of follow-up.

    A subject whose event times were seen has one history. Any other has several, side by side, and n counts those.
    """

    subjects: IndexArray  # (n,), the number in the data set of each history's subject
    mixture: Mixture | None = None  # None if each subject has one history

    @cached_property
    def _weight(self) -> FloatArray | None:
        """The subject's sampling weight times the history's probability."""
        if self.mixture is None:
            return self.sampling_weight
        return self.mixture.probability * (1.0 if self.sampling_weight is None else self.sampling_weight)

    def given(self, loglike: FloatArray) -> Batch:
        """With the probabilities of the histories that follow from their log-likelihoods, (n,)."""
        return self if self.mixture is None else replace(self, mixture=self.mixture.given(loglike))

    def subject_loglike(self, loglike: FloatArray) -> FloatArray:
        """From the log-likelihoods of the histories (..., n), those of the subjects."""
        return loglike if self.mixture is None else self.mixture.loglike(loglike)

    def subject_means(self, values: FloatArray) -> FloatArray:
        """From values of the histories (..., n), each subject's mean."""
        return values if self.mixture is None else self.mixture.means(values)

    def subject_sums(self, values: FloatArray) -> FloatArray:
        """The same times the sampling weights, so that they add up to the weighted sum."""
        return self.subject_means(values if self.sampling_weight is None else values * self.sampling_weight)

    def total_loglike(self, loglike: FloatArray) -> float:
        """The weighted sum over the subjects, from the log-likelihoods of the histories (n,)."""
        if self.mixture is not None:  # the probabilities of a subject's histories sum to 1
            loglike = self.mixture.loglike(loglike)[self.mixture.histories.subject]
        return float(self.weighted(loglike).sum())

    @property
    def end(self) -> FloatArray:
        """The end of each history, (n,)."""
        return self.times[-1]

    @cached_property
    def events(self) -> Events:
        """Only the rows in which some history has an event."""
        is_event = self.is_event.reshape(-1, self.n)
        rows = np.flatnonzero(is_event.any(axis=1))
        return Events(rows, is_event[rows].astype(float))

    @cached_property
    def log_weights(self) -> FloatArray:
        """log w, (C or 1, J, n)."""
        return np.log(np.maximum(self.exposure, 1e-150))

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
            return np.array([marker.form_of_one(form, self.times) for form in range(len(marker.forms))])
        return np.array([form.level for form in marker.forms]).reshape(-1, 1, 1)

    def part(self, markers: Sequence[int], hazard: bool) -> Batch:
        """The model of some markers, with or without the hazard. ``Layout.part`` has its parameters."""
        if len(markers) == len(self.markers) and hazard:
            return self
        part = replace(self, markers=tuple(self.markers[k] for k in markers))
        if hazard:
            return part
        # The markers' data are the same in all histories of a subject, so their probabilities stay as they are.
        mixture = None if self.mixture is None else self.mixture.normalised()
        return replace(part, is_event=self.is_event[:0], at_risk=None, frailty=None, mixture=mixture)


@dataclass(frozen=True, eq=False)
class JointData(_Arrays):
    """Everything that the likelihood reads. Visits and time nodes are sorted by subject, and then by time.

    Each history's last node is its end of follow-up, and has weight 0. Entry, start-stop rows, strata, recurrences
    and states only decide where the nodes lie, which have an event, and which columns they carry.

    ``before_entry`` is set for the entry correction. It has the same subjects and columns, no visits, no events,
    and nodes from the earliest entry to each subject's own. Its likelihood is the chance of being there to enter.
    """

    nodes: Ragged
    before_entry: JointData | None = None
    histories: Histories | None = None  # None if each subject has one

    @property
    def end(self) -> FloatArray:
        """Each subject's end of follow-up, (n,)."""
        return self.times[self.nodes.edges[1:] - 1]

    @cached_property
    def event(self) -> FloatArray:
        """Each subject's number of events, (C, n); if it has several histories, in the first."""
        is_event = self.is_event if self.histories is None else self.is_event & self.histories.is_in_first
        return np.array([np.bincount(self.nodes.subject[row], minlength=self.n) for row in is_event], dtype=float)

    @property
    def most_nodes(self) -> IndexArray:
        """The number of nodes of each subject's longest history, (n,)."""
        if self.histories is None:
            return self.nodes.counts
        return np.maximum.reduceat(self.histories.nodes.counts, self.histories.of_subjects.edges[:-1])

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
                auxiliary=None if marker.auxiliary is None else marker.auxiliary[rows],
                known_mean=None if marker.known_mean is None else marker.known_mean.take(subjects, -1),
                lengths=None if marker.lengths is None else marker.lengths.take(nodes, -1),
            )
            for marker in self.markers
        )
        return _Arrays(
            markers=markers,
            correlated=self.correlated,
            visits=visits,
            times=self.times[nodes],
            node_weights=self.node_weights[nodes] * is_real,
            is_event=self.is_event.take(nodes, -1) & is_real,
            hazard=gather(self.hazard),
            modifiers=gather(self.modifiers),
            at_risk=None if self.at_risk is None else self.at_risk.take(nodes, -1),
            frailty=self.frailty,
            sampling_weight=None if self.sampling_weight is None else self.sampling_weight[subjects],
            cluster=None if self.cluster is None else self.cluster[subjects],
        )

    def take(self, subjects: IndexArray) -> JointData:
        """These subjects, in this order; repeats become subjects of their own."""
        nodes, rows = self.nodes.take(subjects)
        before_entry = None if self.before_entry is None else self.before_entry.take(subjects)
        histories = None if self.histories is None else self.histories.take(subjects)
        arrays = self._gathered(subjects, rows, True)
        return JointData(**vars(arrays), nodes=nodes, before_entry=before_entry, histories=histories)

    def part(self, markers: Sequence[int]) -> JointData:
        """The model of some markers and the hazard, without the entry correction."""
        return replace(self, markers=tuple(self.markers[k] for k in markers), before_entry=None)

    def batch(self, subjects: IndexArray | None = None) -> Batch:
        """Some subjects, by default all, padded with nodes of weight 0 to the same number of nodes."""
        subjects = np.arange(self.n) if subjects is None else subjects
        mixture = None
        if self.histories is not None:
            mixture = Mixture.of(self.histories.take(subjects))
        arrays = self._gathered(repeated := self._by_history(subjects), *self.padded_nodes(subjects))
        return Batch(**vars(arrays), subjects=repeated, mixture=mixture)

    def _by_history(self, subjects: IndexArray) -> IndexArray:
        return subjects if self.histories is None else np.repeat(subjects, self.histories.of_subjects.counts[subjects])

    def padded_nodes(self, subjects: IndexArray) -> tuple[IndexArray, Mask]:
        """The nodes of the batch of some subjects, (J, histories), and which of them are real."""
        if self.histories is None:
            return self.nodes.padded(subjects)
        return self.histories.nodes.padded(self.histories.of_subjects.take(subjects)[1])

    def groups(
        self, cells: float = np.inf, among: IndexArray | None = None, points: int = 1, extra: float = 0.0
    ) -> list[IndexArray]:
        """The subjects of batches that need little padding.

        A history takes one cell for each of its nodes, causes and values in quadrature, and ``extra`` more; a batch
        keeps to about ``cells``. Each cell is evaluated at ``points`` quadrature points.
        """
        among = np.arange(self.n) if among is None else among
        sizes = self.rows_in_quadrature[among]
        cells = cells if self.histories is None else cells * self.n / len(self.histories.log_weight)
        return [
            block
            for group in similar_sizes(sizes, _BATCH_OVERHEAD / np.sqrt(points))
            for block in in_blocks(among[group], int(min(cells / (sizes[group].max() + extra), self.n)) + 1)
        ]

    @property
    def rows_in_quadrature(self) -> IndexArray:
        """The most rows that a history of each subject gives the integrand, (n,)."""
        in_quadrature = (marker for marker in self.markers if marker.needs_quadrature)
        return self.most_nodes * self.n_causes + sum(each.counts - each.closed_form_counts for each in in_quadrature)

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
        of_frailty = [] if self.frailty is None else [NO_MODIFIER]
        associations = modifiers[[association.modifier for _, association in self.associations] + of_frailty]
        return np.concatenate([*of_markers, np.tile(hazard, self.n_causes), np.tile(associations, self.n_causes)])
