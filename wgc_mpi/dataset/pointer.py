"""A dataset's folder that points at the user's files, which may have changed since."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from wgc_mpi.console import Console
from wgc_mpi.dataset.in_place import why_not_in_place
from wgc_mpi.dataset.manifest import Manifest
from wgc_mpi.dataset.recipe import Recipe
from wgc_mpi.dataset.survey import stream, survey
from wgc_mpi.engine.server import Server
from wgc_mpi.errors import InputError
from wgc_mpi.readers.gathering import requests_for
from wgc_mpi.readers.opening import Inputs, open_inputs


class Pointer:
    def __init__(self, folder: Path, manifest: Manifest) -> None:
        assert manifest.recipe is not None
        self._folder, self._fingerprint, self._then = folder, manifest.fingerprint, manifest.recipe
        self._schema = manifest.schema
        self.recipe: Recipe = manifest.recipe.restamped()

    @property
    def is_touched(self) -> bool:
        return self.recipe.stamps != self._then.stamps

    def open(self, server: Server) -> Inputs:
        """The files as they are now. Only a survey tells whether they hold the same rows."""
        recipe = self.recipe
        for path, stamp in zip(recipe.files, recipe.stamps, strict=True):
            if stamp is None:
                raise InputError(f"{self._folder} points at {path}, which is missing or unreadable")
        server.roster.require(recipe.originals)
        with self.blaming_changes(), TemporaryDirectory() as scratch:
            files = requests_for(
                recipe.inputs, recipe.options, Path(scratch), server.console, self._schema
            )
            inputs = open_inputs(files, server)
            if reason := why_not_in_place(inputs, Path(scratch)):
                raise InputError(reason)
        return inputs

    def verify(self, server: Server) -> None:
        inputs, silent = self.open(server), Console(warnings=False)
        with self.blaming_changes():
            found = survey(inputs, self.recipe.layout, stream(inputs, server), silent)
        self.check_same(found.manifest)

    def check_same(self, surveyed: Manifest) -> None:
        if surveyed.fingerprint != self._fingerprint:
            raise InputError(self._change())

    @contextmanager
    def blaming_changes(self) -> Iterator[None]:
        """Files that were sound once, and have been touched since, fail because of that."""
        try:
            yield
        except InputError as error:
            if self.is_touched:
                raise InputError(f"{self._change()}: {error}") from error
            raise

    def _change(self) -> str:
        names = self._then.name_suspects()
        return f"{names} has changed since the dataset {self._folder} was made from it"
