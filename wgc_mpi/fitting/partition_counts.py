"""How many partitions the rows are cut into, and how many pieces each of those has."""

import math

from wgc_mpi.engine.scheme import Scheme
from wgc_mpi.errors import InputError
from wgc_mpi.fitting.context import Context

_USUAL_PARTITIONS = 20
_NARROW, _WIDE_PIECE_ROWS, _PIECE_GRADIENTS = 1024, 64, 4


def choose_partitions(
    context: Context,
    rows: int,
    groups: float = math.inf,
    fixed: int | None = None,
    *,
    is_estimate: bool = False,
) -> int:
    """Return k: as the settings say, or as `fixed`, or else a multiple of the workers from 20.

    The last stays within the number of `groups` that the input is cheaply cut into. If the number
    of rows `is_estimate`, too few of them are no error yet.
    """
    settings, weights = context.settings, context.block_weights
    k = settings.partitions or fixed or usual_partitions(context, context.workers, rows, groups)
    if settings.rho * k >= rows + 0.5 and not is_estimate:
        raise InputError(
            f"--rho {settings.rho:g} with --partitions {k} needs {settings.rho * k:.0f} blocks, "
            f"and there are only {rows} rows"
        )
    if weights is not None and len(weights) != round(settings.rho * k):
        raise InputError(
            f"{settings.partition_weights} has {len(weights)} weights, and --rho {settings.rho:g} "
            f"with --partitions {k} makes {round(settings.rho * k)} blocks"
        )
    return k


def usual_partitions(context: Context, workers: int, rows: int, groups: float = math.inf) -> int:
    """Return the k for so many workers, where nothing fixes it."""
    rho, weights = context.settings.rho, context.block_weights
    if weights is not None:
        return max(round(len(weights) / rho), 1)
    each = max(min(math.ceil(_USUAL_PARTITIONS / workers), groups / workers), 1)
    return max(min(workers * int(each), int(rows / rho)), 1)


def choose_pieces(
    scheme: Scheme, workers: int, partitions: int, rows: int, width: int, row_bytes: float
) -> int:
    """Return the number of pieces that work stealing cuts a partition of so many rows into.

    A piece's result is added up apart, which for many features has to be worth its size.
    """
    wanted = scheme.code.pieces_a_share
    if wanted == 1 or workers == 1:
        return 1
    least = max(_WIDE_PIECE_ROWS, _PIECE_GRADIENTS * 8 * width / row_bytes)
    most = rows if width <= _NARROW else int(rows / least)
    return max(min(math.ceil(wanted * workers / partitions), most), 1)
