"""A dataset's folder that points at the user's files, which may have changed since."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from wgc_mpi.console import Console
from wgc_mpi.dataset.description import describe
from wgc_mpi.dataset.manifest import Manifest
from wgc_mpi.dataset.recipe import Recipe
from wgc_mpi.dataset.survey import survey_streamed
from wgc_mpi.engine.server import Server
from wgc_mpi.errors import InputError
from wgc_mpi.readers.gathering import requests_for
from wgc_mpi.readers.opening import Inputs, open_inputs


class Pointer:
    """A dataset without shards, whose manifest names the files that hold its rows."""

    def __init__(self, folder: Path, manifest: Manifest) -> None:
        assert manifest.recipe is not None
        self._folder, self._fingerprint, self._then = folder, manifest.fingerprint, manifest.recipe
        self._schema = manifest.schema
        self.recipe: Recipe = manifest.recipe.restamped()

    @property
    def is_touched(self) -> bool:
        """Whether a file's size or times have changed since the dataset was made."""
        return self.recipe.stamps != self._then.stamps

    def open(self, server: Server, scratch: Path, keep: Sequence[str] = ()) -> Inputs:
        """Open the files as they are now. Only a survey tells whether they hold the same rows."""
        recipe = self.recipe
        for path, stamp in zip(recipe.files, recipe.stamps, strict=True):
            if stamp is None:
                raise InputError(f"{self._folder} points at {path}, which is missing or unreadable")
        server.roster.require(recipe.originals)
        with self.blaming_changes():
            files = requests_for(
                recipe.inputs, recipe.options, scratch, server.console, self._schema
            )
            return open_inputs([replace(file, keep=tuple(keep)) for file in files], server)

    def verify(self, server: Server, scratch: Path) -> None:
        """Read all rows, and raise unless they are those that the dataset was made from."""
        inputs, layout = self.open(server, scratch), self.recipe.layout
        with self.blaming_changes():
            found = describe(
                survey_streamed(inputs, layout, server, Console(warnings=False)), layout
            )
        self.check_same(found.manifest)

    def check_same(self, surveyed: Manifest) -> None:
        """Raise unless a new survey has found the rows that the dataset was made from."""
        if surveyed.fingerprint != self._fingerprint:
            raise InputError(self._change())

    @contextmanager
    def blaming_changes(self) -> Iterator[None]:
        """Report an input error as a change of the files, if they have been touched."""
        try:
            yield
        except InputError as error:
            if self.is_touched:
                raise InputError(f"{self._change()}: {error}") from error
            raise

    def _change(self) -> str:
        names = self._then.name_suspects()
        return f"{names} has changed since the dataset {self._folder} was made from it"
