"""`--dry-run`: planning a job without loading its rows or writing to its folder.

Rank 0 alone looks at the input. What it has to unpack goes to a temporary folder.
"""

from copy import copy
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

from wgc_mpi.dataset.layout import Layout
from wgc_mpi.dataset.pointer import Pointer
from wgc_mpi.dataset.recipe import Recipe
from wgc_mpi.dataset.sharded import Shards
from wgc_mpi.design.diagnosis import opened_arrays, opened_inputs, rehearse_training
from wgc_mpi.design.formula.binding import open_terms
from wgc_mpi.engine.server import Server
from wgc_mpi.engine.transports.local import LocalTransport
from wgc_mpi.fitting.context import Context
from wgc_mpi.fitting.planning.estimate import estimate_shape
from wgc_mpi.fitting.planning.printout import print_plan
from wgc_mpi.fitting.planning.shape import DataShape, levels_of
from wgc_mpi.fitting.setup import Setup
from wgc_mpi.fitting.sources import why_blocks_are_needed
from wgc_mpi.readers.local_rows import LocalRows, open_local_rows
from wgc_mpi.readers.memory import Arrays
from wgc_mpi.readers.opening import Inputs


def plan_folder(path: Path, context: Context) -> None:
    """Print the plan of a fit of a dataset."""
    shards = Shards(path)
    if not shards.manifest.is_in_place:
        shards.check_files()
        plain = copy(context)
        if context.formula:  # whose terms these may name
            open_terms(context.formula, shards.manifest.schema, context.settings.drop)
            plain.settings = replace(context.settings, bounds=None, penalty_factors=None)
        print_plan(DataShape.of(shards, Setup.of(shards, plain).row_order), context)
        return
    pointer, manifest = Pointer(path, shards.manifest), shards.manifest
    with TemporaryDirectory(prefix="wgc-") as scratch:
        inputs = pointer.open(_alone(context), Path(scratch))
        shape = _shape_of(inputs, pointer.recipe.layout, context)
    shape = replace(
        shape, schema=manifest.schema, rows=manifest.rows, levels=levels_of(manifest.schema)
    )
    print_plan(replace(shape, is_estimate=False, has_unseen_levels=False), context)


def plan_files(recipe: Recipe, context: Context) -> None:
    """Print the plan of a fit of raw files."""
    with (
        TemporaryDirectory(prefix="wgc-") as scratch,
        opened_inputs(recipe.inputs, recipe.options, Path(scratch), _alone(context)) as inputs,
    ):
        shape = _shape_of(inputs, recipe.layout, context)
    print_plan(shape, context)


def plan_arrays(arrays: Arrays, context: Context, layout: Layout | None = None) -> None:
    """Print the plan of a fit of rows in memory. With a `layout`, they become shards first."""
    own = layout or Layout(shuffle=context.block_weights is None)
    with opened_arrays(arrays, context.server.console) as inputs:
        shape = _checked_shape(inputs, own)
    if layout or why_blocks_are_needed(context, own, inputs.options):
        shape = replace(shape.as_shards(), is_prepared_first=bool(layout))
    print_plan(shape, context)


def plan_local_rows(local: LocalRows, context: Context) -> None:
    """Print the plan of a fit of rows that lie spread over the ranks."""
    inputs = open_local_rows(
        local, context.formula_columns, context.server, context.scheme.worker_timeout
    )
    print_plan(estimate_shape(inputs, Layout()), context)


def _shape_of(inputs: Inputs, layout: Layout, context: Context) -> DataShape:
    shape = _checked_shape(inputs, layout)
    return shape.as_shards() if why_blocks_are_needed(context, layout, inputs.options) else shape


def _checked_shape(inputs: Inputs, layout: Layout) -> DataShape:
    """Raise what training would raise for the first rows, or else estimate the shape."""
    rehearse_training(inputs.readers, inputs.options)
    return estimate_shape(inputs, layout)


def _alone(context: Context) -> Server:
    return Server(LocalTransport(), context.server.threads, context.server.console)
