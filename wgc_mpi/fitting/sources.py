"""From what the user names to a dataset: where it can be, in place, and otherwise as a copy."""

import math
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from wgc_mpi.dataset.build import build_shards
from wgc_mpi.dataset.dataset import Dataset
from wgc_mpi.dataset.in_place import InPlace, why_not_in_place
from wgc_mpi.dataset.layout import Layout
from wgc_mpi.dataset.pointer import Pointer
from wgc_mpi.dataset.ranked import RankedArrays
from wgc_mpi.dataset.recipe import Recipe
from wgc_mpi.dataset.sharded import Shards
from wgc_mpi.dataset.spans import count_groups
from wgc_mpi.dataset.survey import seekable_readers
from wgc_mpi.engine.server import Server
from wgc_mpi.engine.transports.local import LocalTransport
from wgc_mpi.errors import InputError
from wgc_mpi.fitting.context import Context
from wgc_mpi.fitting.own_dataset import OwnDataset
from wgc_mpi.readers.diagnosis import opened_inputs
from wgc_mpi.readers.limits import PIECE_BYTES
from wgc_mpi.readers.memory import Arrays
from wgc_mpi.readers.opening import Inputs
from wgc_mpi.readers.options import ReadOptions
from wgc_mpi.runs.folder import RunFolder

_SMALL_GROUP_VALUES = 1 << 20


def from_folder(path: Path, context: Context, find_room: Callable[[], RunFolder]) -> Dataset:
    """`find_room` gives the folder for a copy, should the dataset be in place and one be needed."""
    shards, folder = Shards(path), context.folder
    if folder and path.exists() and folder.path.samefile(path):
        raise InputError(f"{folder.path} is the dataset: choose another --out")
    if not shards.manifest.is_in_place:
        shards.check_files()
        return shards
    pointer = Pointer(path, shards.manifest)
    has_copy = folder and OwnDataset(folder, context.earlier).is_resumed_copy
    if has_copy or _why_blocks_are_needed(context, pointer.recipe.layout, pointer.recipe.options):
        if pointer.is_touched:
            pointer.verify(context.server)
        return from_files(pointer.recipe, context, find_room())
    with pointer.recipe.watching():
        inputs = pointer.open(context.server)
        partitions, recipe = _choose_partitions(inputs, context), pointer.recipe
        with pointer.blaming_changes():
            dataset = _in_place(inputs, recipe.layout, partitions, context, recipe, path)
    pointer.check_same(dataset.manifest)
    return dataset


def from_files(recipe: Recipe, context: Context, folder: RunFolder) -> Dataset:
    server, own = context.server, OwnDataset(folder, context.earlier)
    if context.earlier:
        context.earlier.check_fits({"rho": context.settings.rho}, folder.path)
    if context.resume and own.is_copy_of(recipe):
        return from_folder(folder.dataset, context, lambda: folder)
    need = _why_blocks_are_needed(context, recipe.layout, recipe.options)
    earlier = own.stored.schema if own.stored and context.earlier else None
    server.roster.require(recipe.originals)
    with own.draft() as draft:
        opened = opened_inputs(recipe.inputs, recipe.options, draft.scratch, server, earlier)
        with recipe.watching(), opened as inputs:
            need = why_not_in_place(inputs, draft.scratch) or need
            if need or own.is_resumed_copy:
                server.console.say(f"preparing {folder.dataset}, as {need or 'the run began so'}")
                manifest, moments = build_shards(inputs, recipe.layout, draft, server)
                dataset: Dataset = Shards(folder.dataset)
            else:
                partitions = _choose_partitions(inputs, context)
                dataset = _in_place(
                    inputs, recipe.layout, partitions, context, recipe, folder.dataset
                )
                manifest, moments = dataset.manifest, dataset.moments()
        # The stamps of a recipe vouch only for the files that it names.
        is_vouched = recipe.can_be_followed and not inputs.is_linked
        own.adopt(draft, replace(manifest, recipe=recipe if is_vouched else None), moments)
    return dataset


def from_example(arrays: Arrays, layout: Layout, context: Context, folder: RunFolder) -> Dataset:
    own, alone = OwnDataset(folder, context.earlier), Server(LocalTransport())
    with own.draft() as draft:
        own.adopt(draft, *build_shards(arrays.as_inputs(alone.console), layout, draft, alone))
    return Shards(folder.dataset)


def from_arrays(arrays: Arrays, context: Context) -> Dataset:
    """Blocks that have weights of their own are runs of the arrays' rows."""
    layout = Layout(shuffle=context.cluster.block_weights is None, seed=context.settings.seed)
    with arrays.listing_problems():
        inputs = arrays.as_inputs(context.server.console)
        has_exposure = "exposure" in inputs.layout.offset_columns
        if _why_blocks_are_needed(context, layout, inputs.options, has_exposure):
            return RankedArrays(arrays, inputs, layout, context.server)
        pieces = math.ceil(arrays.rows * arrays.row_bytes / PIECE_BYTES)
        partitions = context.cluster.choose_partitions(arrays.rows, pieces)
        return _in_place(inputs, layout, partitions, context, row_bytes=arrays.row_bytes)


def _why_blocks_are_needed(
    context: Context, layout: Layout, options: ReadOptions, has_exposure: bool = False
) -> str | None:
    """Rows in place have no leverage scores, and can be cut only into runs of the input."""
    cluster = context.cluster
    if context.settings.rho > 1:
        return "--rho samples by leverage"
    # Rows without exposure are left out, but a run that began in place goes on so.
    may_be_unexposed = (has_exposure or options.exposure) and not context.earlier
    if cluster.block_weights is not None and (
        layout.shuffle or options.tolerates_missing or options.classes or may_be_unexposed
    ):
        return "--partition-weights refer to prepared rows"
    if not cluster.scheme.code.exact and not context.earlier:  # a run keeps its dataset
        return "an inexact code needs shuffled rows"
    return None


def _choose_partitions(inputs: Inputs, context: Context) -> int:
    readers = seekable_readers(inputs)
    return context.cluster.choose_partitions(sum(r.rows for r in readers), count_groups(readers))


def _choose_pieces(
    inputs: Inputs, layout: Layout, partitions: int, context: Context, row_bytes: float | None
) -> int:
    """A row group is decoded whole for each piece in it, which only a small one can afford."""
    readers, width = seekable_readers(inputs), inputs.layout.width or 1
    rows, groups = sum(reader.rows for reader in readers), count_groups(readers)
    each = (rows - layout.test_rows) // partitions
    pieces = context.cluster.choose_pieces(partitions, each, width, row_bytes or 8 * width)
    if rows * width > _SMALL_GROUP_VALUES * groups:
        return max(min(pieces, int(groups // partitions)), 1)
    return pieces


def _in_place(
    inputs: Inputs,
    layout: Layout,
    partitions: int,
    context: Context,
    recipe: Recipe | None = None,
    folder: Path | None = None,
    row_bytes: float | None = None,
) -> InPlace:
    server, scheme = context.server, context.cluster.scheme
    evenly = context.cluster.block_weights is not None
    cut = partitions, _choose_pieces(inputs, layout, partitions, context, row_bytes)
    return InPlace(
        inputs, layout, server, scheme, *cut, evenly=evenly, recipe=recipe, folder=folder
    )
