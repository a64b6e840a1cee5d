"""Which columns a fit absorbs, what goes with that, and the penalty that spares their levels."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from wgc_mpi.errors import InputError
from wgc_mpi.fitting.settings import Settings
from wgc_mpi.glm.family import Family
from wgc_mpi.glm.penalty import Penalty
from wgc_mpi.readers.reader import listing
from wgc_mpi.rows import Array
from wgc_mpi.schema import Schema


def with_absorbed(schema: Schema, names: Sequence[str]) -> Schema:
    """Return a dataset's design with these text columns absorbed too."""
    texts = [column.name for column in schema.columns or [] if column.categories is not None]
    for name in names:
        if name not in texts:
            raise InputError(
                f"the dataset has no text column {name!r} among its features to absorb; it has "
                f"{listing(texts) or 'none'}. Give --absorb when it is prepared"
            )
    return replace(schema, absorbed=tuple(n for n in texts if n in (*names, *schema.absorbed)))


def check_absorbing(schema: Schema, settings: Settings, family: Family, optimizer: str) -> None:
    """Refuse what does not go with absorbed effects."""
    conflicts = {
        "the softmax loss": family.outputs(schema) > 1,
        "--rho, as a sample misses most levels": settings.rho > 1,
        "--no-intercept, as the effects include one": not settings.intercept,
        f"the optimizer {optimizer}: it needs newton, and an exact code": optimizer != "newton",
        "a search for the penalty under this loss, as levels would separate within the folds: "
        "give one number for each penalty": settings.is_search and family.may_separate,
        "a column of sparse vectors, or a dataset of an earlier release": not schema.keeps_codes,
    }
    for conflict, is_met in conflicts.items():
        if is_met:
            raise InputError(f"--absorb does not go with {conflict}")


def sparing_absorbed(penalty: Penalty, schema: Schema) -> Penalty:
    """Widen a penalty on the features that are shown to all, with none on absorbed levels."""
    if not schema.absorbed:
        return penalty
    is_shown = ~schema.is_absorbed()[:-1]

    def widened(own: Array | float, of_levels: float) -> Array:
        values = np.full(schema.width, of_levels)
        values[is_shown] = own
        return values

    if penalty.has_bounds:
        lower, upper = widened(penalty.lower, -np.inf), widened(penalty.upper, np.inf)
        penalty = replace(penalty, lower=lower, upper=upper)
    return replace(penalty, factors=widened(penalty.factors, 0.0))
