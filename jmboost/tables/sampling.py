"""Read how the subjects were sampled: the columns of ``weights=`` and ``cluster=``. There are n subjects.

New data need neither column, and one that they lack is left out.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._messages import ModelWarning, shown, warn
from .._types import FloatArray, IndexArray, Mask
from .advice.two_spellings import warn_of_levels_in_two_spellings
from .constancy import per_subject, warn_of_doubtful_factors
from .source import Needs, Reader, Source
from .table import Schema, describe

_FEW_CLUSTERS = 20  # with fewer, the sandwich is too small


class Sampling(NamedTuple):
    """Each is (n,) with NaN for a missing value, or None if the column is not read."""

    weight: FloatArray | None
    cluster: FloatArray | None  # the position of each subject's label among all labels

    def refuse_missing(self, source: Source, schema: Schema, kept: Mask) -> None:
        """Among the subjects ``kept``. Dropping one for this would change the sample, whatever ``missing=`` says."""
        columns = (
            ("weight", schema.weights, self.weight, "Fill it in; a weight of 0 leaves a subject out."),
            ("cluster", schema.cluster, self.cluster, "Fill it in; a subject who is in none needs a label of its own."),
        )
        for what, name, values, remedy in columns:
            if values is not None and len(lacking := np.flatnonzero(np.isnan(values) & kept)):
                where = describe(source.ids, lacking, "subjects")
                raise ValueError(f"The {what} {shown(name)} is missing for {where}. {remedy}")


def read_sampling(source: Source, schema: Schema, needs: Needs, training: bool) -> tuple[Source, Sampling]:
    """The source without the subjects of weight 0, and the weights and clusters of the others."""
    weight = cluster = None
    if schema.weights is not None and (needs.outcome or needs.weights) and (training or source.holders(schema.weights)):
        source, weight = without_zero_weights(source, schema.weights)
    if schema.cluster is not None and needs.outcome and (training or source.holders(schema.cluster)):
        cluster = _read_cluster(source, schema.cluster, is_questioned=schema.cluster not in (schema.id, *schema.strata))
    return source, Sampling(weight, cluster)


def without_zero_weights(source: Source, name: str) -> tuple[Source, FloatArray]:
    """The source of the subjects whose weight is not 0, and their weights."""
    reader = Reader(source, "weights=")
    block = reader.read([name])
    for problem, is_wrong in (("infinite", np.isinf(block.values[0])), ("negative", block.values[0] < 0)):
        if is_wrong.any():
            where = describe(source.ids, np.unique(source.subject[is_wrong]), "subjects")
            raise ValueError(
                f"The weight {shown(name)} is {problem} for {where}. Give the inverse of the chance that a subject "
                "was sampled, or 0 to leave it out."
            )
    remedy = "weights= takes one sampling weight for each subject, which cannot change over time."
    weight = per_subject(reader, block, lambda *_: remedy).values[0]
    is_sampled = weight != 0
    if not all(is_sampled[source.subject[table.span]].any() for table in source.tables):
        raise ValueError(f"The weight {shown(name)} is 0 for every subject, so none is left. Give weights above 0.")
    return source.only(is_sampled), weight[is_sampled]


def _read_cluster(source: Source, name: str, is_questioned: bool) -> FloatArray:
    reader = Reader(source, "cluster=", lambda _: "label")
    block = reader.read([name])
    remedy = "cluster= takes one cluster for each subject. For one who moved, use the first."
    cluster = per_subject(reader, block, lambda *_: remedy).values[0]
    if is_questioned:
        warn_of_doubtful_factors(reader, block)
        warn_of_levels_in_two_spellings(name, reader.levels[name])
    return cluster


def warn_of_uneven_weights(weight: FloatArray, ids: pd.Index, name: str | None) -> None:
    """By Kish's effective sample size, (sum w)^2 / sum w^2."""
    relative = weight / weight.max()
    effective = relative.sum() ** 2 / (relative**2).sum()
    if effective < min(_FEW_CLUSTERS, len(weight) / 2):
        heaviest = describe(ids, np.array([weight.argmax()]), "subjects")
        warn(
            f"The weights {shown(name)} are so uneven that the {len(weight)} subjects count as {effective:.1f}, and "
            f"neither estimates nor standard errors can be trusted. The largest has {1 / relative.sum():.0%} of the "
            f"total, for {heaviest}. Check it, or trim the weights.",
            ModelWarning,
        )


def check_cluster_count(cluster: IndexArray, name: str | None) -> None:
    """Refuse a single cluster, and warn of few."""
    if not np.ptp(cluster):
        raise ValueError(
            f"The cluster {shown(name)} is the same for all {len(cluster)} subjects, so no standard error can be "
            "estimated. Leave cluster= out."
        )
    warn_of_few_clusters([cluster], name, "Leave cluster= out, and have the column in strata= or as a covariate.")


def warn_of_few_clusters(groups: Sequence[IndexArray], name: str | None, remedy: str) -> None:
    """``groups`` has the clusters of each group of subjects. Within a single one, they count as independent."""
    counts = [len(np.unique(cluster)) for cluster in groups]
    if few := [count for count in counts if 1 < count < _FEW_CLUSTERS]:
        who = "These subjects are" if len(groups) == 1 else "The subjects of a group are"
        warn(
            f"{who} in only {min(few)} clusters of {shown(name)}. With fewer than {_FEW_CLUSTERS}, standard "
            f"errors that allow for clusters tend to be too small, and limits too narrow. {remedy}",
            ModelWarning,
        )
