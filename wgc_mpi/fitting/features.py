"""The features that a fit makes of a dataset's columns: a formula's terms, or all but some."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

from wgc_mpi.dataset.dataset import Dataset
from wgc_mpi.dataset.derived import Derived, Features
from wgc_mpi.dataset.in_place import InPlace
from wgc_mpi.design.formula.binding import as_they_are, open_terms
from wgc_mpi.design.formula.fixing import fix_terms, with_references
from wgc_mpi.design.formula.term_encoding import TermEncoder
from wgc_mpi.design.formula.terms import Terms
from wgc_mpi.errors import InputError
from wgc_mpi.fitting.absorbed_columns import with_absorbed
from wgc_mpi.fitting.context import Context
from wgc_mpi.schema import Schema


def with_features(dataset: Dataset, context: Context) -> Dataset:
    """Return the dataset with the features that the settings ask for. No file is written."""
    settings, manifest, server = context.settings, dataset.manifest, context.server
    if dataset.source is not dataset or not (context.formula or settings.drop):
        return dataset
    if manifest.schema.columns is None:
        flag = "--formula" if context.formula else "--drop"
        raise InputError(f"{flag} needs named columns, and the features of this dataset have none")
    source = with_absorbed(manifest.schema, settings.absorb)
    dropped = _dropped(source, settings.drop)
    if formula := context.formula:
        if manifest.divide_by != 1:
            raise InputError("--formula does not go with --divide-by: write a term as I(x / 255)")
        terms, scan = open_terms(formula, source, dropped), partial(dataset.scan, server)
        all_rows_count = not (manifest.test_rows or manifest.weighted)
        with dataset.watching():
            terms = fix_terms(terms, source, scan, all_rows_count=all_rows_count)
        terms = with_references(
            terms,
            source.absorbed,
            has_intercept=settings.intercept,
            is_penalized=bool(settings.l1 or settings.l2),
        )
        schema = terms.design(source, formula.text)
    else:
        columns = [column for column in source.columns or [] if column.name not in dropped]
        terms = Terms(as_they_are(columns, source.rules))
        schema = replace(terms.design(source, ""), columns=columns, formula=None)
    features = Features(schema, TermEncoder(terms, source, schema))
    if isinstance(dataset, InPlace):
        return dataset.with_features(server, features)
    return Derived(dataset, server, features)


def _dropped(schema: Schema, entries: Sequence[str]) -> list[str]:
    """Find the columns of --drop, which takes names, ranges and patterns as it does for a file."""
    if not entries:
        return []
    from wgc_mpi.readers.tables.names import Names

    features = [column.name for column in schema.columns or []]
    finder, found = Names(Path("the dataset"), schema.header or features, may_choose=False), []
    for typed in entries:
        positions = finder.several(typed) if (one := finder.find(typed)) is None else [one]
        if not (names := [finder.all[p] for p in positions if finder.all[p] in features]):
            raise InputError(f"--drop names {typed!r}, which is no feature of the dataset")
        found += names
    if both := set(found) & set(schema.absorbed):
        raise InputError(f"the column {min(both)!r} is absorbed, and also in --drop")
    if set(found) == set(features):
        raise InputError("--drop leaves no feature")
    return found
