"""Reading files through the public interface, into plain arrays."""

import tempfile
from pathlib import Path
from types import SimpleNamespace

import numpy as np

from wgc_mpi.cluster.team import Team
from wgc_mpi.console import Console
from wgc_mpi.dataset.inputs.options import ReadOptions
from wgc_mpi.dataset.inputs.prediction import read_for_prediction
from wgc_mpi.dataset.inputs.source import scan
from wgc_mpi.rows import SparseRows, join_batches


def write(path, content):
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def unpack(batches, **extra):
    batch = join_batches(batches)
    X = batch.rows.to_scipy().toarray() if isinstance(batch.rows, SparseRows) else batch.rows
    return SimpleNamespace(X=X, y=batch.targets, weights=batch.weights, **extra)


def load_all(source):
    batches = [source.load(piece) for piece in range(len(source.piece_rows))]
    assert [len(batch) for batch in batches] == source.piece_rows
    for rows in (batch.rows for batch in batches):
        assert isinstance(rows, SparseRows) == source.schema.sparse
        assert rows.dtype == np.dtype(source.schema.dtype)
        assert rows.shape[1] == source.schema.width
        assert source.schema.sparse or rows.flags.c_contiguous
    return unpack(batches, schema=source.schema, pieces=len(batches))


def read(*paths, **options):
    with tempfile.TemporaryDirectory() as scratch:
        source = scan(paths, ReadOptions(**options), Team(), Path(scratch), Console("plain"))
        return load_all(source)


def predict(schema, *paths, **options):
    return unpack(
        list(read_for_prediction(paths, ReadOptions(**options), schema, Console("plain")))
    )
