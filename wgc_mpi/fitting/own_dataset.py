"""`RUN/dataset`: the dataset that `train` makes for itself, inside the folder of its run."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace

from wgc_mpi.dataset.destination import Draft, refuse_foreign_files
from wgc_mpi.dataset.manifest import Manifest
from wgc_mpi.dataset.recipe import Recipe
from wgc_mpi.errors import InputError
from wgc_mpi.runs.checkpoint import Checkpoint, dataset_identity
from wgc_mpi.runs.folder import RunFolder
from wgc_mpi.sketch.moments import Moments

_CANDIDATE = ".dataset.candidate"


class OwnDataset:
    """The dataset in a run's folder. A new start replaces it, unless its resume needs it."""

    def __init__(self, folder: RunFolder, earlier: Checkpoint | None) -> None:
        self._folder, self._earlier = folder, earlier
        self._mark = folder.path / ".prepared-by-train"
        self.stored: Manifest | None = None
        with suppress(InputError):  # one that is damaged is made again
            self.stored = Manifest.load(folder.dataset) if self._mark.exists() else None

    @property
    def is_resumed_copy(self) -> bool:
        """Whether the stored dataset has shards, and the resumed checkpoint belongs to them."""
        if not (self.stored and self.stored.shards and self._earlier):
            return False
        return dataset_identity(self.stored).items() <= self._earlier.identity.items()

    def is_copy_of(self, recipe: Recipe) -> bool:
        """Tell whether the stored shards were made of these unchanged files, read in this way."""
        then = self.stored and self.stored.shards and self.stored.recipe
        return bool(then and then.reads_as(recipe) and then.stamps == recipe.stamps)

    @contextmanager
    def draft(self) -> Iterator[Draft]:
        """Give a place to build the dataset, which is removed again unless `adopt` has moved it."""
        if (dataset := self._folder.dataset).exists():
            if not self._mark.exists():
                raise InputError(f"{dataset} is in the way: choose another --out")
            refuse_foreign_files(dataset, is_known=True)
        self._clear_drafts()  # of a job that was killed
        try:
            with Draft(self._folder.path / _CANDIDATE, overwrite=True) as draft:
                yield draft
        finally:
            self._clear_drafts()

    def adopt(self, draft: Draft, manifest: Manifest, moments: Moments) -> None:
        """Make the draft the run's dataset, once it is known to fit any resumed checkpoint."""
        folder = self._folder
        if self._earlier:
            self._check_fits(manifest, self._earlier)
        if self.stored and self.is_resumed_copy:
            # The plan refers to these very shards, whose sketched scores new ones need not share.
            replace(self.stored, recipe=manifest.recipe).save(folder.dataset, folder.dataset)
            return
        draft.publish(manifest, moments)
        if not self._earlier:
            folder.set_earlier_run_aside(with_dataset=True)
        self._mark.touch()
        shutil.rmtree(folder.dataset, ignore_errors=True)
        draft.out.rename(folder.dataset)

    def _check_fits(self, manifest: Manifest, earlier: Checkpoint) -> None:
        try:
            earlier.check_fits(dataset_identity(manifest), self._folder.path)
        except InputError as error:
            if not (now := manifest.recipe):
                raise
            then = self.stored and self.stored.recipe
            if then and then.reads_as(now):
                raise InputError(f"{error}, as {then.name_suspects()} has changed") from None
            raise InputError(f"{error}: check {now.name_suspects()} and the flags") from None

    def _clear_drafts(self) -> None:
        for draft in self._folder.path.glob(f"*{_CANDIDATE}*"):
            shutil.rmtree(draft, ignore_errors=True)
