"""Predicting for all rows of a dataset, in the order of the input that it was made from.

The rows stay in the dataset's own design, and the model's coefficients are moved to match.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from wgc_mpi.dataset.dataset import Block
from wgc_mpi.dataset.manifest import Manifest
from wgc_mpi.dataset.pointer import Pointer
from wgc_mpi.dataset.sharded import Shards
from wgc_mpi.design.encoding import Encoder, renumbered
from wgc_mpi.design.formula.term_encoding import row_error
from wgc_mpi.design.new_rows import NewRows, Novelties
from wgc_mpi.design.selection import keep_wanted
from wgc_mpi.errors import InputError, RowsChanged
from wgc_mpi.prediction.feature_map import FeatureMap, map_features, misfit
from wgc_mpi.prediction.job import PredictionJob
from wgc_mpi.prediction.ordered_pass import NewInput, rows_at_once
from wgc_mpi.prediction.predictor import Predicted, Predictor, Scoring
from wgc_mpi.readers import limits
from wgc_mpi.readers.blocks import Numbers, ParsedBlock, Words
from wgc_mpi.readers.options import ReadOptions
from wgc_mpi.readers.reader import InputSpec
from wgc_mpi.rows import Array, join_batches
from wgc_mpi.runs.model import schema_of
from wgc_mpi.storage.atomic import explain_write_errors
from wgc_mpi.threads import Steps


def predict_for_dataset(
    job: PredictionJob, shards: Shards, options: ReadOptions, keep: Sequence[str]
) -> None:
    """Predict for the training and test rows of a dataset, whether in shards or in place."""
    folder, manifest, model = shards.folder, shards.manifest, job.model
    if flags := options.flags_given():
        raise InputError(f"{flags[0]} does not apply to {folder}, which is a dataset")
    if keep and not manifest.is_in_place:
        raise InputError(
            f"--keep does not apply to {folder}, whose shards hold only features; "
            "predict for the files that it was made from"
        )
    if manifest.divide_by not in (1, model.divide_by):
        divisors = f"{manifest.divide_by:g}, and those of training by {model.divide_by:g}"
        raise misfit(folder, f"its features are divided by {divisors}")
    mapped = map_features(manifest.schema, schema_of(model), folder, job.server.console)
    if manifest.is_in_place:
        _predict_in_place(job, folder, manifest, mapped, keep)
    else:
        _predict_from_shards(job, shards, mapped)


@dataclass(frozen=True)
class _DatasetEncoder:
    """Gives the rows of files as their dataset has them, so without those that it left out."""

    encoder: Encoder
    options: ReadOptions
    mapped: FeatureMap

    def encode(self, block: ParsedBlock, spec: InputSpec, novelties: Novelties) -> NewRows | None:
        schema = self.encoder.schema
        if not len(block := keep_wanted(block, spec, self.options)):
            return None
        if schema.index_base is not None:
            block = renumbered(block, schema.index_base, schema.width)
        batch = self.encoder.encode(block, schema.dtype)
        batch, found = self.mapped.apply(batch, block.origin.error_in_row)
        novelties.add(found)
        return NewRows(batch, block.labels, block.kept)


def _predict_in_place(
    job: PredictionJob, folder: Path, manifest: Manifest, mapped: FeatureMap, keep: Sequence[str]
) -> None:
    pointer = Pointer(folder, manifest)
    with pointer.recipe.watching():
        if pointer.is_touched:
            pointer.verify(job.server, job.scratch)
        inputs = pointer.open(job.server, job.scratch, keep)
        encoder = _DatasetEncoder(Encoder(manifest.schema, may_round=True), inputs.options, mapped)
        names = [folder] * len(inputs.readers)
        job.from_input(NewInput(names, inputs.readers, encoder, manifest.schema), mapped.features)
        if job.rows != manifest.rows + manifest.test_rows:
            raise RowsChanged("it no longer has the same number of rows")


def _predict_from_shards(job: PredictionJob, shards: Shards, mapped: FeatureMap) -> None:
    """Undo the shuffle with a distribution sort, so that only one pile is in memory at a time."""
    shards.check_files()
    predictor, novelties = Predictor(job.model, job.output, features=mapped.features), Novelties()
    manifest, record = shards.manifest, _record_type(predictor)
    training, total = manifest.rows, manifest.rows + manifest.test_rows
    pile_rows = max(limits.PIECE_BYTES // record.itemsize, 1)

    def deal(result: tuple[Array, Scoring, Novelties]) -> None:
        records, scoring, found = result
        novelties.add(found)
        job.scoring += scoring
        piles, firsts = np.unique(records["row"] // pile_rows, return_index=True)
        for pile, own in zip(piles, np.split(records, firsts[1:]), strict=True):
            with explain_write_errors(job.scratch), (job.scratch / f"{pile}").open("ab") as file:
                file.write(own.tobytes())

    step = min(rows_at_once(record.itemsize), int(limits.PIECE_BYTES / shards.row_bytes) + 1)
    runs = [*_runs(0, training, step), *_runs(training, total, step)]
    job.server.run([partial(_evaluate, shards, predictor, mapped, run) for run in runs], deal)
    novelties.tell(shards.folder, manifest.schema, job.server.console)
    with job.writing(predictor) as write:
        for pile, rows in enumerate(_runs(0, total, pile_rows)):
            records = np.fromfile(job.scratch / f"{pile}", record)
            z = np.empty((len(rows), *record["z"].shape))
            z[records["row"] - rows.start] = records["z"]
            runs = _runs(0, len(z), rows_at_once(predictor.row_bytes))
            job.server.run([partial(_format, predictor, z[r.start : r.stop]) for r in runs], write)


def _runs(start: int, stop: int, step: int) -> list[range]:
    return [range(first, min(first + step, stop)) for first in range(start, stop, step)]


def _record_type(predictor: Predictor) -> np.dtype:
    shape = (predictor.outputs,) if predictor.outputs > 1 else ()
    return np.dtype([("row", np.int64), ("z", np.float64, shape)])


def _evaluate(
    shards: Shards, predictor: Predictor, mapped: FeatureMap, run: range
) -> Steps[tuple[Array, Scoring, Novelties]]:
    """Give the linear predictions of a run of stored rows, sorted by their place in the input."""
    manifest, schema = shards.manifest, shards.manifest.schema
    if run.start < manifest.rows:
        batch = yield from shards.read(shards.select(stored := Block("stored", run[0], run.stop)))
        rows = shards.input_rows(stored)
    else:
        tests = range(run.start - manifest.rows, run.stop - manifest.rows)
        batch = join_batches(list(shards.test_batches(tests)))
        rows = batch.sides["input_rows"].astype(np.int64)
    batch, novelties = mapped.apply(batch, partial(row_error, rows))
    spellings = dict(zip(schema.labels or [], schema.label_values or [], strict=True))
    labels: Numbers | Words = Numbers(batch.targets, spellings)
    if schema.labels_are_words:
        labels = Words(batch.targets.astype(np.intp), schema.labels or [])
    z, scoring = predictor.evaluate(NewRows(batch, labels, {}))
    records, order = np.empty(len(z), _record_type(predictor)), rows.argsort()
    records["row"], records["z"] = rows[order], z[order]
    return records, scoring, novelties


def _format(predictor: Predictor, z: Array) -> Predicted:
    return Predicted(len(z), predictor.part(z), Scoring())
