"""Reading files through the public interface, into plain arrays."""

import tempfile
from pathlib import Path
from types import SimpleNamespace

import numpy as np

from wgc_mpi.console import Console
from wgc_mpi.engine.server import Server
from wgc_mpi.engine.transports.local import LocalTransport
from wgc_mpi.readers.diagnosis import opened_inputs
from wgc_mpi.readers.memory import Arrays, OwnArrays
from wgc_mpi.readers.options import ReadOptions
from wgc_mpi.readers.prediction import read_for_prediction
from wgc_mpi.readers.source import scan
from wgc_mpi.rows import SparseRows, join_batches


def write(path, content):
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def unpack(batches, **extra):
    batch = join_batches(batches)
    X = batch.rows.to_scipy().toarray() if isinstance(batch.rows, SparseRows) else batch.rows
    return SimpleNamespace(X=X, y=batch.targets, weights=batch.weights, **extra)


def load_all(source):
    batches = [piece.load() for piece in source.pieces]
    assert [len(batch) for batch in batches] == [piece.rows for piece in source.pieces]
    for rows in (batch.rows for batch in batches):
        assert isinstance(rows, SparseRows) == source.schema.sparse
        assert rows.dtype == np.dtype(source.schema.dtype)
        assert rows.shape[1] == source.schema.width
        assert source.schema.sparse or rows.flags.c_contiguous
    return unpack(batches, schema=source.schema, pieces=len(batches))


def read(*paths, threads=1, **options):
    server = Server(LocalTransport(), threads, Console("plain"))
    with (
        tempfile.TemporaryDirectory() as scratch,
        opened_inputs(paths, ReadOptions(**options), Path(scratch), server) as inputs,
    ):
        return load_all(scan(inputs, Path(scratch), server))


def scan_arrays(X, y, weights=None):
    inputs = Arrays(OwnArrays(X, y, weights)).as_inputs(Console())
    return scan(inputs, Path(), Server(LocalTransport()))


def predict(schema, *paths, **options):
    return unpack(
        list(read_for_prediction(paths, ReadOptions(**options), schema, Console("plain")))
    )
