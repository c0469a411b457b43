"""Statistics of a study, and their range over studies that are drawn from the fit."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .._types import FloatArray, IndexArray
from ..fitting.record import Fit
from ..likelihood.markers.families import Family, Observations
from ..likelihood.ragged import Ragged, in_blocks
from ..tables.table import Schema, Table
from .replication import Study, replicate

STUDIES = 39  # a further one lies outside their range with probability 2 / 40
_BINS = 8  # of time
_VALUE_BINS = 20
_MOST_APART = 50  # visits, of a pair in the variogram
_BLOCK_SUBJECTS = 20_000


class Comparison(NamedTuple):
    """One statistic in B bins."""

    title: str
    x_label: str
    y_label: str
    x: FloatArray  # (B,)
    observed: FloatArray  # (B,)
    simulated: FloatArray  # (STUDIES, B); NaN where a study has nothing in a bin


class _Bins(NamedTuple):
    """Learned from the data. The outer ones are open."""

    inner_edges: FloatArray
    centres: FloatArray

    @classmethod
    def of(cls, x: FloatArray, count: int, equal_width: bool = False) -> _Bins:
        """A bin for each value if there are few; else of about equal counts, or of equal width."""
        centres = np.unique(x)
        if len(centres) > count and equal_width:
            low, high = np.quantile(x, [0.005, 0.995])
            step = (high - low) / (count - 1)
            if (centres == np.round(centres)).all():  # each bin must hold equally many whole numbers
                low, step = np.floor(low) + 0.25, np.ceil(step)
            centres = np.unique(low + step * np.arange(-2, count + 2))
        elif len(centres) > count:
            centres = np.unique(np.quantile(x, (np.arange(count) + 0.5) / count, method="nearest"))
        return cls((centres[1:] + centres[:-1]) / 2, centres)

    def number(self, x: FloatArray) -> IndexArray:
        return np.searchsorted(self.inner_edges, x)

    def sums(self, x: FloatArray, y: FloatArray) -> FloatArray:
        return np.bincount(self.number(x), y, len(self.centres)).astype(float)

    def means(self, x: FloatArray, y: FloatArray, weight: FloatArray) -> FloatArray:
        return _ratio(self.sums(x, weight * y), self.sums(x, weight))


def _weights(table: Table, subject: IndexArray) -> FloatArray:
    return np.ones(len(subject)) if table.sampling_weight is None else table.sampling_weight[subject]


def _ratio(sums: FloatArray, sizes: FloatArray) -> FloatArray:
    return sums / np.where(sizes > 0, sizes, np.nan)


class _Values(NamedTuple):
    """One marker's measurements, sorted by subject and time."""

    subject: IndexArray
    time: FloatArray
    y: FloatArray
    weight: FloatArray

    @classmethod
    def of(cls, study: Study, k: int, family: Family) -> _Values:
        rows = np.flatnonzero(~np.isnan(study.values[k].y))
        y = family.as_response(study.values[k].apply(lambda values: values[rows]))
        rows, y = rows[~np.isnan(y)], y[~np.isnan(y)]
        subject = study.table.subject[rows]
        return cls(subject, study.table.time[rows], y, _weights(study.table, subject))

    def pairs(self) -> tuple[IndexArray, IndexArray]:
        """The earlier and the later of each two measurements of one subject."""
        steps = range(1, _MOST_APART + 1)
        first = [np.flatnonzero(self.subject[step:] == self.subject[:-step]) for step in steps]
        return np.concatenate(first), np.concatenate([rows + step for rows, step in zip(first, steps, strict=True)])


def _marker_comparisons(name: str, time: str, studies: list[_Values]) -> Iterator[Comparison]:
    """The first study is the data. Variances and the variogram are of the deviations from a study's own means."""
    data = studies[0]
    first, second = data.pairs()
    values, times = _Bins.of(data.y, _VALUE_BINS, equal_width=True), _Bins.of(data.time, _BINS)
    lags = _Bins.of(data.time[second] - data.time[first] if len(first) else np.zeros(1), _BINS)

    def statistics(study: _Values) -> tuple[FloatArray, ...]:
        mean, (first, second) = times.means(study.time, study.y, study.weight), study.pairs()
        deviation = study.y - mean[times.number(study.time)]
        halved_squares = (deviation[second] - deviation[first]) ** 2 / 2
        variogram = lags.means(study.time[second] - study.time[first], halved_squares, study.weight[first])
        shares = values.sums(study.y, study.weight / study.weight.sum())
        return shares, mean, times.means(study.time, deviation**2, study.weight), variogram

    axes = [(name, "share of the values", values), (time, "mean", times), (time, "variance", times)]
    axes.append((f"{time} between two visits", "variogram", lags))
    for (x_label, y_label, bins), found in zip(axes, zip(*map(statistics, studies), strict=True), strict=True):
        yield Comparison(name, x_label, y_label, bins.centres, found[0], np.array(found[1:]))


def _event_rates(table: Table, schema: Schema, cause: int, bins: _Bins) -> FloatArray:
    """The events over the time at risk of them, in each bin."""
    rows, graph = table.cut_at_events().at_risk, schema.graph
    rows = rows.keep(np.flatnonzero(table.state_before(graph, rows.subject, rows.stop) == graph.origin[cause]))
    edges = np.concatenate([[-np.inf], bins.inner_edges, [np.inf]])
    at_risk = np.diff(np.clip(edges[:, None], rows.start, rows.stop) @ _weights(table, rows.subject))
    events = table.events.keep(table.events.cause == cause + 1)
    return _ratio(bins.sums(events.time, _weights(table, events.subject)), at_risk)


def _event_comparisons(schema: Schema, tables: list[Table]) -> Iterator[Comparison]:
    for cause, name in enumerate(schema.causes or ("events",)):
        times = tables[0].events.time[tables[0].events.cause == cause + 1]
        bins = _Bins.of(times if len(times) else tables[0].end, int(np.clip(len(times) // 15, 2, _BINS)))
        rates = np.array([_event_rates(table, schema, cause, bins) for table in tables])
        yield Comparison(name, schema.time, "events per time at risk", bins.centres, rates[0], rates[1:])


def _take(study: Study, subjects: IndexArray) -> Study:
    rows = Ragged.of(study.table.subject, len(study.table.ids)).take(subjects)[1]
    values: list[Observations] = [each.apply(lambda column: column[rows]) for each in study.values]
    return Study(study.table.take(subjects), values)


def _replicates(fit: Fit, source: Study, rng: np.random.Generator) -> Iterator[Study]:
    """Several small studies are drawn as one."""
    n = len(source.table.ids)
    for block in in_blocks(np.arange(STUDIES), 1 + _BLOCK_SUBJECTS // n):
        joined = replicate(fit, _take(source, np.tile(np.arange(n), len(block))), rng)[0]
        yield from (_take(joined, np.arange(j * n, (j + 1) * n)) for j in range(len(block)))


def predictive_check(fit: Fit, source: Study, markers: Sequence[int], rng: np.random.Generator) -> list[Comparison]:
    """Four comparisons for each of the ``markers``, and one for each event."""
    encoding, studies = fit.encoding, [source, *_replicates(fit, source, rng)]
    comparisons: list[Comparison] = []
    for k in markers:
        marker = encoding.markers[k]
        values = [_Values.of(study, k, marker.family) for study in studies]
        if not len(values[0].y):
            raise ValueError(f"data has no value of the marker {marker.name!r}. Choose others with markers=.")
        comparisons += _marker_comparisons(marker.name, encoding.schema.time, values)
    return [*comparisons, *_event_comparisons(encoding.schema, [study.table.at_midpoints() for study in studies])]
