"""One run of `predict`: from data files or a dataset to an open output."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO

from wgc_mpi.dataset.manifest import is_dataset_folder
from wgc_mpi.dataset.originals import Originals
from wgc_mpi.engine.server import Server
from wgc_mpi.errors import InputError
from wgc_mpi.prediction.files import opened_for_model
from wgc_mpi.prediction.ordered_pass import NewInput, pass_over
from wgc_mpi.prediction.outputs import OutputFormat
from wgc_mpi.prediction.predictor import Predicted, Predictor, Scoring
from wgc_mpi.readers.options import ReadOptions
from wgc_mpi.rows import Array
from wgc_mpi.runs.model import Model, schema_of


@dataclass
class PredictionJob:
    """Writes a model's predictions to a file, and counts and scores them on the way."""

    model: Model
    output: OutputFormat
    file: IO[bytes]
    scratch: Path  # a folder that all ranks see
    server: Server
    rows: int = 0
    scoring: Scoring = Scoring()  # noqa: RUF009

    def from_files(self, paths: Sequence[Path], options: ReadOptions, keep: Sequence[str]) -> None:
        """Predict for every row of these data files."""
        self.server.roster.require(Originals.of([*paths, *options.labels]))
        schema = schema_of(self.model)
        with opened_for_model(paths, options, keep, schema, self.scratch, self.server) as new:
            self.from_input(new)
        if not self.rows:
            raise InputError(
                "no row is of the --classes" if options.classes else "the input has no rows"
            )

    def from_input(self, new: NewInput, features: Array | None = None) -> None:
        """Predict for opened files. `Predictor` explains the `features`."""
        predictor = Predictor(self.model, self.output, new.kept, features)
        with self.writing(predictor, new.kept) as write:
            pass_over(new, predictor, predictor.row_bytes, write, self.server)

    @contextmanager
    def writing(
        self, predictor: Predictor, kept: Sequence[str] = ()
    ) -> Iterator[Callable[[Predicted], None]]:
        """Give a function that appends the output of the next rows."""
        names = [*predictor.names, *self._apart_from(predictor.names, kept)]
        with (
            self.output.writer(self.file, names) as append,
            self.server.console.progress("predicting", None, "rows") as progress,
        ):

            def write(predicted: Predicted) -> None:
                append(predicted.part)
                if self.rows:
                    progress.show(self.rows + predicted.rows)
                self.rows += predicted.rows
                self.scoring += predicted.scoring

            yield write

    def _apart_from(self, own: Sequence[str], kept: Sequence[str]) -> Iterator[str]:
        """Rename the kept columns that would pass for the output's own, in any letter case."""
        reserved, taken = set(map(str.casefold, own)), set(map(str.casefold, [*own, *kept]))
        for name in kept:
            written = name
            if name.casefold() in reserved:
                while written.casefold() in taken:
                    written = f"input_{written}"
                taken.add(written.casefold())
                self.server.console.warn(f"the kept column {name!r} is written as {written!r}")
            yield written


def dataset_among(paths: Sequence[Path]) -> Path | None:
    """Return the input that is a dataset's folder, if there is one. It must be the only input."""
    dataset = next((path for path in paths if is_dataset_folder(path)), None)
    if dataset and len(paths) > 1:
        raise InputError(f"{dataset} is a dataset, which must be the only input")
    return dataset
