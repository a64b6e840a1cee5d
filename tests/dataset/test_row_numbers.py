"""Every dataset tells its workers which rows of the input they hold."""

import numpy as np
import pytest

import wgc_mpi
from wgc_mpi.dataset import build
from wgc_mpi.glm.partition import Partition


@pytest.mark.parametrize("source", ["in place", "ranked", "shards", "sampled shards"])
def test_rows_keep_their_numbers(source, tmp_path, monkeypatch):
    rng, held = np.random.default_rng(0), []
    X, y = rng.standard_normal((300, 3)), np.arange(300.0)  # a target is its row's number
    batches = property(lambda self: vars(self)["rows"], lambda self, rows: keep(self, rows))

    def keep(partition, rows):
        vars(partition)["rows"] = rows
        held.append(partition)

    monkeypatch.setattr(Partition, "batches", batches, raising=False)
    monkeypatch.setattr(build, "SHARD_BYTES", 4000)
    sampled = {"rho": 2} if source in ("ranked", "sampled shards") else {}
    settings = wgc_mpi.Settings(partitions=5, **sampled)
    if "shards" in source:
        wgc_mpi.fit(wgc_mpi.prepare_arrays(X, y, tmp_path / "set", test_rows=40, seed=3), settings)
    else:
        wgc_mpi.fit_arrays(X, y, settings)
    held = [partition for partition in held if partition.row_numbers()]  # not rank 0's samples
    assert len(held) >= 5
    for partition in held:
        for batch, numbers in zip(partition.batches, partition.row_numbers(), strict=True):
            assert list(numbers) == batch.targets.tolist()
