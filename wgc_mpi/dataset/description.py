"""The second pass over rows that are used in place: their moments, and their fingerprint."""

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from wgc_mpi.dataset.encoded_rows import EncodedRows, RowSummary
from wgc_mpi.dataset.layout import Layout
from wgc_mpi.dataset.manifest import Manifest
from wgc_mpi.dataset.partitioning import Stage
from wgc_mpi.dataset.survey import Survey
from wgc_mpi.schema import Schema
from wgc_mpi.sketch.moments import Moments
from wgc_mpi.threads import Steps


@dataclass(frozen=True)
class Description:
    """A dataset's manifest and moments, and three numbers for each of its partitions."""

    manifest: Manifest
    moments: Moments
    rows: Sequence[int]
    weights: Sequence[float]
    digests: Sequence[int]


def summarize(rows: EncodedRows, threads: int) -> Steps[RowSummary]:
    """Sum up a partition's rows without keeping them."""
    total = RowSummary.empty(rows.encoding.encoder.schema.width)
    for _, summary in rows.summarized(threads):
        total = total.merge(summary)
        yield
    return total


def describe(
    surveyed: Survey,
    layout: Layout,
    summary_of: Stage = summarize,
    find_moments: Callable[[], Moments] | None = None,
) -> Description:
    """Gather each partition's `RowSummary`, and make the manifest of them all.

    With `find_moments`, the summaries need have no means and variances.
    """
    schema, total, each = surveyed.schema, RowSummary.empty(surveyed.schema.width), []

    def add(summary: RowSummary) -> None:
        nonlocal total
        total = total.merge(summary)
        each.append((summary.rows, summary.moments.weight, summary.digest))

    surveyed.partitioning.each(summary_of, add)
    if find_moments:
        total = total._replace(moments=replace(find_moments(), weight=total.moments.weight))
    total.moments.check()
    split = layout.test_rows and (layout.test_rows, layout.shuffle and layout.seed + 1)
    rows = surveyed.count.rows
    content = total.digest, rows, schema.width, schema.labels, split, layout.divide_by
    identity = f"{content} {surveyed.encoding.fills_means}{_names(schema)}"
    fingerprint = hashlib.sha256(identity.encode()).hexdigest()[:16]
    manifest = manifest_of(surveyed, layout, total, fingerprint)
    return Description(manifest, total.moments, *zip(*each, strict=True))


def manifest_of(surveyed: Survey, layout: Layout, total: RowSummary, fingerprint: str) -> Manifest:
    """Make the manifest of a dataset, as yet without any shards."""
    return Manifest(
        schema=surveyed.schema,
        fingerprint=fingerprint,
        rows=total.rows,
        test_rows=surveyed.test_rows,
        weighted=surveyed.is_weighted,
        total_weight=total.moments.weight,
        target_range=list(total.target_range),
        divide_by=layout.divide_by,
        shuffled=layout.shuffle,
        seed=layout.seed,
        test_side=surveyed.encoding.holdout.side,
    )


def _names(schema: Schema) -> object:
    """Stored fingerprints of one-hot rows list every name, which is slow for a million levels."""
    if not schema.keeps_codes:
        return schema.feature_names() or ""
    return "\n".join("\0".join([c.name, *(c.categories or ())]) for c in schema.columns or ())
