"""From what the user names to a dataset: where it can be, in place, and otherwise as a copy."""

import math
from collections.abc import Callable, Collection
from dataclasses import replace
from functools import partial
from pathlib import Path

from wgc_mpi.dataset.build import build_shards
from wgc_mpi.dataset.dataset import Dataset
from wgc_mpi.dataset.in_place import InPlace
from wgc_mpi.dataset.layout import Layout
from wgc_mpi.dataset.pointer import Pointer
from wgc_mpi.dataset.ranked import RankedArrays
from wgc_mpi.dataset.ranked_local import RankedLocalRows
from wgc_mpi.dataset.recipe import Recipe
from wgc_mpi.dataset.sharded import Shards
from wgc_mpi.design.diagnosis import opened_arrays, opened_inputs
from wgc_mpi.engine.server import Server
from wgc_mpi.engine.transports.local import LocalTransport
from wgc_mpi.errors import InputError
from wgc_mpi.fitting.context import Context
from wgc_mpi.fitting.features import with_features
from wgc_mpi.fitting.own_dataset import OwnDataset
from wgc_mpi.fitting.partition_counts import choose_partitions, choose_pieces
from wgc_mpi.fitting.planning.estimate import estimate_shape, input_bytes
from wgc_mpi.fitting.planning.planner import SMALL_BYTES, Planner
from wgc_mpi.fitting.planning.shape import DataShape
from wgc_mpi.readers.limits import PIECE_BYTES
from wgc_mpi.readers.local_rows import LocalRows, open_local_rows
from wgc_mpi.readers.memory import Arrays
from wgc_mpi.readers.opening import Inputs
from wgc_mpi.readers.options import ReadOptions
from wgc_mpi.readers.splits import count_groups, count_rows
from wgc_mpi.runs.folder import RunFolder

_SMALL_GROUP_BYTES = 8 << 20
_WIDE = 1 << 17  # a guess at the features of LIBSVM text


def from_folder(path: Path, context: Context, find_room: Callable[[], RunFolder]) -> Dataset:
    """Open a dataset. If it is in place, `find_room` gives the folder for a spool or a copy."""
    shards, folder, server = Shards(path), context.folder, context.server
    if folder and path.exists() and folder.path.samefile(path):
        raise InputError(f"{folder.path} is the dataset: choose another --out")
    if not shards.manifest.is_in_place:
        shards.check_files()
        return shards
    pointer, room = Pointer(path, shards.manifest), find_room()
    recipe = pointer.recipe
    has_copy = folder and OwnDataset(folder, context.resumed).is_resumed_copy
    if has_copy or why_blocks_are_needed(context, recipe.layout, recipe.options):
        if pointer.is_touched:
            pointer.verify(server, room.new_spool())
        return from_files(recipe, context, room)
    with recipe.watching():
        inputs = pointer.open(server, room.new_spool())
        with pointer.blaming_changes():
            dataset = _in_place(inputs, recipe.layout, context, recipe, path)
    pointer.check_same(dataset.source.manifest)
    return dataset


def from_files(recipe: Recipe, context: Context, folder: RunFolder) -> Dataset:
    """Open raw files, and leave their dataset in the run's folder."""
    server, own, layout = context.server, OwnDataset(folder, context.resumed), recipe.layout
    if context.resumed:
        context.resumed.check_fits({"rho": context.settings.rho}, folder.path)
    if context.resume and own.is_copy_of(recipe):
        return from_folder(folder.dataset, context, lambda: folder)
    need = why_blocks_are_needed(context, layout, recipe.options)
    if own.is_resumed_copy or (context.resumed and context.resumed.plan.leverage.any()):
        need = need or "the run began so"
    earlier = own.stored.schema if own.stored and context.resumed else None
    server.roster.require(recipe.originals)
    with own.draft() as draft:
        scratch = draft.scratch if need else folder.new_spool()
        opened = opened_inputs(recipe.inputs, recipe.options, scratch, server, earlier)
        with recipe.watching(), opened as inputs:
            if need:
                if shape := _estimate_unless_small(inputs, layout, context):
                    Planner(context).fit_to_memory(shape.as_shards())
                server.console.say(f"preparing {folder.dataset}, as {need}")
                manifest, moments = build_shards(inputs, layout, draft, server)
                # The stamps of a recipe vouch only for the files that it names.
                stored = recipe if recipe.can_be_followed and not inputs.is_linked else None
                dataset: Dataset = Shards(folder.dataset)
            else:
                dataset = _in_place(inputs, layout, context, recipe, folder.dataset)
                manifest, moments = dataset.source.manifest, dataset.source.moments()
                stored = recipe.with_pipes_kept(scratch, draft.folder, folder.dataset)
        own.adopt(draft, replace(manifest, recipe=stored), moments)
    return dataset


def from_example(arrays: Arrays, layout: Layout, context: Context, folder: RunFolder) -> Dataset:
    """Write the paper's example as shards, on rank 0 alone."""
    own, alone = OwnDataset(folder, context.resumed), Server(LocalTransport())
    with own.draft() as draft:
        own.adopt(draft, *build_shards(arrays.as_inputs(alone.console), layout, draft, alone))
    return Shards(folder.dataset)


def from_arrays(arrays: Arrays, context: Context) -> Dataset:
    """Open rows in memory. Blocks that have weights of their own are runs of these rows."""
    layout = Layout(shuffle=context.block_weights is None, seed=context.settings.seed)
    with opened_arrays(arrays, context.server.console) as inputs:
        if why_blocks_are_needed(context, layout, inputs.options, inputs.spec.sides):
            return RankedArrays(inputs, layout, context.server)
        return _in_place(inputs, layout, context)


def from_local_rows(local: LocalRows, context: Context) -> Dataset:
    """Open the rows that the ranks have in memory, as if they were joined in the ranks' order."""
    server, timeout = context.server, context.scheme.worker_timeout
    layout = Layout(shuffle=context.block_weights is None, seed=context.settings.seed)
    inputs = open_local_rows(local, context.formula_columns, server, timeout)
    if why_blocks_are_needed(context, layout, inputs.options, inputs.spec.sides):
        return RankedLocalRows(inputs, layout, server, local, timeout)
    return _in_place(inputs, layout, context)


def why_blocks_are_needed(
    context: Context, layout: Layout, options: ReadOptions, sides: Collection[str] = ()
) -> str | None:
    """Return why the rows cannot stay in place, where they have no scores and no shuffle."""
    if context.settings.rho > 1:
        return "--rho samples by leverage"
    # Rows without exposure are left out, but a run that began in place goes on so.
    sides = {*sides, *options.sides}
    may_be_unexposed = "exposure" in sides and not context.resumed
    has_test_side = "test_column" in sides or ("groups" in sides and layout.test_rows)
    loses_rows = options.tolerates_missing or options.classes or may_be_unexposed or has_test_side
    if context.block_weights is not None and (layout.shuffle or loses_rows):
        return "--partition-weights refer to prepared rows"
    if not context.scheme.code.exact and not context.resumed:  # a run keeps its dataset
        return "an inexact code needs shuffled rows"
    return None


def _in_place(
    inputs: Inputs,
    layout: Layout,
    context: Context,
    recipe: Recipe | None = None,
    folder: Path | None = None,
) -> Dataset:
    server = context.server
    if inputs.is_linked:
        server.console.say("an array lies in other files, whose changes show only at a new start")
    planner = Planner(context)
    if estimate := _estimate_unless_small(inputs, layout, context):
        planner.fit_to_memory(estimate)
    cut = _choose_cut(inputs, layout, context, is_in_memory=recipe is None)
    place = partial(InPlace, evenly=context.block_weights is not None, recipe=recipe, folder=folder)

    def load() -> Dataset:
        return with_features(place(inputs, layout, server, context.scheme, *cut), context)

    dataset = load()
    # Only the survey tells the features. If they leave less room, the rows are dealt out anew.
    surveyed = DataShape.of(dataset)
    if estimate and dataset.source is dataset:  # The estimate is of the columns as they are.
        surveyed = estimate.corrected(surveyed)
    if planner.fit_to_memory(surveyed):
        dataset = load()
    if inputs.has_text and context.settings.partitions:  # Only now are its rows known.
        choose_partitions(context, dataset.manifest.rows + dataset.manifest.test_rows)
    return dataset


def _estimate_unless_small(inputs: Inputs, layout: Layout, context: Context) -> DataShape | None:
    is_small = input_bytes(inputs) < SMALL_BYTES and not context.settings.memory
    return None if is_small else estimate_shape(inputs, layout)


def _choose_cut(
    inputs: Inputs, layout: Layout, context: Context, *, is_in_memory: bool
) -> tuple[int, int]:
    """Return the number of partitions, and of pieces in each."""
    width = inputs.spec.width or _WIDE
    rows, groups = count_rows(inputs.readers), count_groups(inputs.readers)
    size = input_bytes(inputs)
    # Each partition costs work on every feature, and text can have millions.
    suited = math.ceil(size / PIECE_BYTES / 2) if inputs.has_text else groups
    suited = math.ceil(size / PIECE_BYTES) if is_in_memory else suited
    partitions = choose_partitions(context, rows, suited, is_estimate=inputs.has_text)
    each = (rows - layout.test_rows) // partitions
    pieces = choose_pieces(
        context.scheme, context.workers, partitions, each, width, size / max(rows, 1)
    )
    # A row group is decoded whole for each piece in it, which only a small one can afford.
    if size > _SMALL_GROUP_BYTES * groups:
        pieces = max(min(pieces, int(groups // partitions)), 1)
    return partitions, pieces
