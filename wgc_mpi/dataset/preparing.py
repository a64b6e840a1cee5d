"""Making a dataset's folder from files or arrays."""

from dataclasses import replace
from pathlib import Path

from wgc_mpi.dataset.build import build_shards
from wgc_mpi.dataset.description import describe
from wgc_mpi.dataset.destination import Draft
from wgc_mpi.dataset.layout import Layout
from wgc_mpi.dataset.recipe import Recipe
from wgc_mpi.dataset.survey import survey_streamed
from wgc_mpi.design.diagnosis import opened_arrays, opened_inputs
from wgc_mpi.engine.server import Server
from wgc_mpi.errors import InputError
from wgc_mpi.readers.memory import Arrays


def prepare_files(
    recipe: Recipe, out: Path, server: Server, *, overwrite: bool, in_place: bool
) -> None:
    """Write a dataset to `out`: shards, or with `in_place` a manifest that names the files."""
    recipe.check_apart_from(out)
    if in_place and recipe.pipes:
        raise InputError(f"--in-place needs files to point at, and {recipe.pipes[0]} is a pipe")
    server.roster.require(recipe.originals)
    with Draft(out, overwrite=overwrite) as draft:
        opened = opened_inputs(recipe.inputs, recipe.options, draft.scratch, server)
        with recipe.watching(), opened as inputs:
            if not in_place:
                manifest, moments = build_shards(inputs, recipe.layout, draft, server)
            else:
                surveyed = survey_streamed(inputs, recipe.layout, server, server.console)
                found = describe(surveyed, recipe.layout)
                manifest, moments = replace(found.manifest, recipe=recipe), found.moments
        draft.publish(manifest, moments)


def prepare_from_memory(
    arrays: Arrays, layout: Layout, out: Path, server: Server, *, overwrite: bool
) -> None:
    """Write arrays in memory to `out` as shards."""
    with opened_arrays(arrays, server.console) as inputs, Draft(out, overwrite=overwrite) as draft:
        draft.publish(*build_shards(inputs, layout, draft, server))
