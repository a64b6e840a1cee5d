"""Reading files through the public interface, into plain arrays."""

import tempfile
from pathlib import Path
from types import SimpleNamespace

import numpy as np

from wgc_mpi.console import Console
from wgc_mpi.dataset.layout import Layout
from wgc_mpi.dataset.survey import survey_streamed
from wgc_mpi.design.diagnosis import opened_inputs
from wgc_mpi.engine.server import Server
from wgc_mpi.engine.transports.local import LocalTransport
from wgc_mpi.native.one_hot import one_hot_batch
from wgc_mpi.prediction.files import opened_for_model
from wgc_mpi.prediction.ordered_pass import pass_over
from wgc_mpi.readers.memory import Arrays, OwnArrays
from wgc_mpi.readers.options import ReadOptions
from wgc_mpi.rows import SparseRows, join_batches


def write(path, content):
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def unpack(batches, **extra):
    batch = join_batches(list(map(one_hot_batch, batches)))
    X = batch.rows.to_scipy().toarray() if isinstance(batch.rows, SparseRows) else batch.rows
    return SimpleNamespace(X=X, y=batch.targets, weights=batch.weights, **extra)


def load_all(surveyed):
    batches, schema = [], surveyed.schema
    surveyed.partitioning.each(lambda rows, _: list(rows.batches()), batches.extend)
    batches = [one_hot_batch(numbered.batch) for numbered in batches]
    assert sum(map(len, batches)) == surveyed.count.rows
    for rows in (batch.rows for batch in batches):
        assert isinstance(rows, SparseRows) == schema.sparse
        assert rows.dtype == np.dtype(schema.dtype)
        assert rows.shape[1] == schema.width
        assert schema.sparse or rows.flags.c_contiguous
    return unpack(batches, schema=schema, pieces=len(batches))


def read(*paths, threads=1, **options):
    server = Server(LocalTransport(), threads, Console("plain"))
    with (
        tempfile.TemporaryDirectory() as scratch,
        opened_inputs(paths, ReadOptions.of(**options), Path(scratch), server) as inputs,
    ):
        return load_all(survey_streamed(inputs, Layout(), server, server.console))


def scan_arrays(X, y, weights=None):
    inputs = Arrays(OwnArrays(X, y, {"weights": weights})).as_inputs(Console())
    return survey_streamed(inputs, Layout(), Server(LocalTransport()), Console())


def predict(schema, *paths, **options):
    server, batches = Server(LocalTransport(), 1, Console("plain")), []
    options = ReadOptions.of(**options)
    with (
        tempfile.TemporaryDirectory() as scratch,
        opened_for_model(paths, options, (), schema, Path(scratch), server) as new,
    ):
        pass_over(new, lambda rows: rows.batch, 8, batches.append, server)
    return unpack(batches)
