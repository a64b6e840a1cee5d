"""A table or a matrix in memory as the input of a trained model."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from wgc_mpi.console import Console
from wgc_mpi.design.new_rows import ModelEncoder, Novelties
from wgc_mpi.errors import InputError
from wgc_mpi.keywords import in_keywords
from wgc_mpi.readers.blocks import Origin
from wgc_mpi.readers.memory import NAME, as_vector, is_bare_matrix, table_reader
from wgc_mpi.readers.options import ReadOptions
from wgc_mpi.readers.reader import InputSpec, Reader, Request
from wgc_mpi.readers.side_columns import batch_sides, check_sides, lacking_side
from wgc_mpi.rows import Array, Batch
from wgc_mpi.schema import Column, Schema


def table_batches(
    frame: Any, schema: Schema, options: ReadOptions, terms_apart: Collection[str]
) -> Iterator[Batch] | None:
    """Encode a table for a model. Return None for a mere matrix, whose columns count in order.

    The offset terms whose values the caller has are not looked for in the table.
    """
    sources = {
        role: None if role in terms_apart else c for role, c in schema.offset_columns.items()
    }
    schema = replace(schema, offset_columns=sources)
    names = list(getattr(frame, "column_names", None) or getattr(frame, "columns", ()))
    features, columns = schema.feature_names() or [], schema.columns or []
    are_plain = not any(column.kind or column.unit or column.convention for column in columns)
    are_numbered = are_plain and all(map(str.isdecimal, features))
    if columns:
        is_matrix = len(names) == schema.width and (are_numbered or is_bare_matrix(frame))
    else:
        is_matrix = not any(column and column.name in names for column in sources.values())
    if is_matrix and not (options.sides or schema.formula):
        return None
    is_encoded = set(features) <= set(names) and features != [column.name for column in columns]
    if is_encoded and not schema.formula:
        schema = replace(schema, columns=list(map(Column, features)), header=features)
    request = Request(NAME, NAME, options, Path(), expected=InputSpec.of(schema))
    request = replace(request, predicting=True, labels_in_memory=True)
    advice = "the value is missing (empty or NaN); fill it in, or train with --missing"
    reader, console = table_reader(frame, request), Console(reword=in_keywords)
    require_terms(schema, {*terms_apart, *reader.spec.sides})
    while request.notices:  # each tells of a difference from training
        console.warn(request.notices.pop(0))
    encoder = ModelEncoder(schema, options, advice)
    encoder.check_input(reader.spec, request, console)
    return _encoded(reader, encoder, schema, console)


def _encoded(
    reader: Reader, encoder: ModelEncoder, schema: Schema, console: Console
) -> Iterator[Batch]:
    novelties = Novelties()
    for block in reader.blocks(reader.extent.whole):
        if rows := encoder.encode(block, reader.spec, novelties):
            yield rows.batch
    novelties.tell(NAME, schema, console)


def require_terms(schema: Schema, found: Collection[str]) -> None:
    """Raise unless the offset terms that were found are enough for the model."""
    if lack := lacking_side(schema, found):
        role, problem = lack
        raise InputError(
            f"{problem}; pass `{role}`: a value for each row, a column's name, or one number, "
            f"such as {role}={int(role == 'exposure')} for none"
        )


def offsets_from(terms: Mapping[str, Any], rows: int) -> Array | None:
    """Add up offset terms, each of which has a value for each row, or one for all."""
    arrays = {}
    for role, values in terms.items():
        try:
            vector = as_vector(np.full(rows, values) if np.ndim(values) == 0 else values, role)
        except InputError:
            raise
        except (TypeError, ValueError) as error:
            raise InputError(f"cannot use `{role}`: {error}") from error
        vector.check_length(rows, NAME)
        arrays[role] = vector.as_side(role, slice(None))
    check_sides(arrays, Origin.of_rows(NAME, 0, rows))
    return batch_sides(arrays).get("offsets")
