"""What a row adds to its linear prediction: an offset, the logarithm of an exposure, or both.

Until rows are encoded, these terms are kept as they were read, by role: "offset" or "exposure".
"""

from __future__ import annotations

from collections.abc import Collection, Mapping

import numpy as np

from wgc_mpi.readers.blocks import Origin
from wgc_mpi.rows import Array
from wgc_mpi.schema import Schema

_EXPOSURES = "positive and finite, or 0"


def total_offsets(terms: Mapping[str, Array]) -> Array | None:
    """Add up the terms. An exposure of 0 gives minus infinity, and so predicts 0."""
    with np.errstate(divide="ignore"):
        parts = [np.log(values) if role == "exposure" else values for role, values in terms.items()]
    return sum(parts[1:], parts[0]) if parts else None


def check_terms(terms: Mapping[str, Array], origin: Origin) -> None:
    for role, values in terms.items():
        least, rule = (0, _EXPOSURES) if role == "exposure" else (-np.inf, "finite")
        if (bad := ~np.isfinite(values) | (values < least)).any():
            value = values[row := bad.argmax()]
            problem = "missing" if np.isnan(value) else f"{value:g}; it must be {rule}"
            raise origin.error(row, None, f"the {role} is {problem}")


def lacking_term(schema: Schema, found: Collection[str]) -> tuple[str, str] | None:
    """The role that a prediction still needs, and words for it.

    Either role can stand in for the other, but a model that was trained with both needs both.
    """
    if len(found) >= len(schema.offset_columns):
        return None
    role, column = next(item for item in schema.offset_columns.items() if item[0] not in found)
    source = f"the {role} {column.name!r}, which is not here" if column else f"an {role}"
    return role, f"the model was trained with {source}"
