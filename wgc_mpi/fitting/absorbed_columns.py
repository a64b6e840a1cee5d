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
from wgc_mpi.solvers.cost_model import WIDEST

# The residuals have an entry for each feature and level, and cost each row the features squared.
_MOST_ENTRIES, _MOST_FEATURES = 1 << 28, 500


def with_absorbed(schema: Schema, names: Sequence[str]) -> Schema:
    """Return a dataset's design with these text columns absorbed too."""
    texts = [column.name for column in schema.columns or [] if column.categories is not None]
    for name in names:
        if name not in texts:
            raise InputError(
                f"the dataset has no text column {name!r} among its features to absorb; it has "
                f"{listing(texts) or 'none'}. Give --absorb when it is prepared"
            )
    for column in schema.columns or []:
        if column.name in names and column.has_pool:
            raise InputError(
                f"--min-count has pooled the rare levels of {column.name!r}, which would then "
                "share one effect. Give --absorb when the dataset is prepared"
            )
    return replace(schema, absorbed=tuple(n for n in texts if n in (*names, *schema.absorbed)))


def check_absorbing(schema: Schema, settings: Settings, family: Family, optimizer: str) -> None:
    """Refuse what does not go with absorbed effects."""
    # An estimate of a design lists no columns.
    lacks_codes = schema.columns is not None and not schema.keeps_codes
    conflicts = {
        "the softmax loss": family.outputs(schema) > 1,
        "--rho, as a sample misses most levels": settings.rho > 1,
        "--no-intercept, as the effects include one": not settings.intercept,
        f"the optimizer {optimizer}: it needs newton, and an exact code": optimizer != "newton",
        "a search for the penalty under this loss, as levels would separate within the folds: "
        "give one number for each penalty": settings.is_search and family.may_separate,
        "a column of sparse vectors, or a dataset of an earlier release": lacks_codes,
    }
    for conflict, is_met in conflicts.items():
        if is_met:
            raise InputError(f"--absorb does not go with {conflict}")


def has_room_for_residuals(settings: Settings, features: int, size: int) -> bool:
    """Tell whether the features get residuals. Without, the levels are features like any other."""
    if not settings.standard_errors:
        return features <= min(_MOST_FEATURES, _MOST_ENTRIES // size)
    if features > (most := min(WIDEST, _MOST_ENTRIES // size)):
        raise InputError(
            f"--standard-errors takes at most {most} features beside so many absorbed levels, and "
            f"this model has {features}: absorb more of its columns"
        )
    return True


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
