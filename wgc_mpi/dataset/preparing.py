"""Making a dataset's folder from files or arrays."""

from dataclasses import replace
from pathlib import Path

from wgc_mpi.dataset.build import build_shards
from wgc_mpi.dataset.destination import Draft
from wgc_mpi.dataset.in_place import why_not_in_place
from wgc_mpi.dataset.layout import Layout
from wgc_mpi.dataset.recipe import Recipe
from wgc_mpi.dataset.survey import stream, survey
from wgc_mpi.engine.server import Server
from wgc_mpi.errors import InputError
from wgc_mpi.readers.diagnosis import opened_inputs
from wgc_mpi.readers.memory import Arrays


def prepare_files(
    recipe: Recipe, out: Path, server: Server, *, overwrite: bool, in_place: bool
) -> None:
    recipe.check_apart_from(out)
    server.roster.require(recipe.originals)
    with Draft(out, overwrite=overwrite) as draft:
        opened = opened_inputs(recipe.inputs, recipe.options, draft.scratch, server)
        with recipe.watching(), opened as inputs:
            if not in_place:
                manifest, moments = build_shards(inputs, recipe.layout, draft, server)
            elif reason := why_not_in_place(inputs, draft.scratch):
                raise InputError(
                    f"--in-place needs Parquet, or plain .npy, IDX or HDF5 arrays, and {reason}"
                )
            else:
                found = survey(inputs, recipe.layout, stream(inputs, server), server.console)
                manifest, moments = replace(found.manifest, recipe=recipe), found.moments
        draft.publish(manifest, moments)


def prepare_from_memory(
    arrays: Arrays, layout: Layout, out: Path, server: Server, *, overwrite: bool
) -> None:
    with arrays.listing_problems():
        inputs = arrays.as_inputs(server.console)
        with Draft(out, overwrite=overwrite) as draft:
            draft.publish(*build_shards(inputs, layout, draft, server))
