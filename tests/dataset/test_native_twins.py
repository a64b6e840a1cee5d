"""The compiled loops of reading and writing, against NumPy and HDF5."""

import h5py
import numpy as np
import pytest

from wgc_mpi.dataset import digest
from wgc_mpi.native import columns
from wgc_mpi.native.rows import are_finite, take_rows
from wgc_mpi.rows import Batch
from wgc_mpi.sketch import leverage, moments
from wgc_mpi.storage.stamped import Reordered, write_hdf5

pytestmark = [
    pytest.mark.parametrize("dtype", ["uint8", "float32", "float64"]),
    pytest.mark.parametrize("shape", [(1, 1), (333, 7), (130, 1031)]),
]


@pytest.fixture
def batch(shape, dtype):
    rng = np.random.default_rng(0)
    return Batch((256 * rng.random(shape)).astype(dtype), *rng.random((2, shape[0])))


def test_an_install_without_a_compiler_gets_the_same_sums(batch, monkeypatch):
    def sums():
        scorer = leverage.SketchedLeverage(7, None, None)
        narrow = Batch(np.resize(batch.rows, (len(batch), 7)), batch.targets, batch.weights)
        sketch = scorer.add(scorer.start(), narrow, np.random.default_rng(1))
        return digest.digest_of(batch, 12345), moments.Moments.of(batch).variance, sketch

    native = sums()
    for module in (digest, columns, leverage):
        monkeypatch.setattr(module, "compiled", None)
    assert native[0] == sums()[0]
    for one, other in zip(native[1:], sums()[1:], strict=True):
        np.testing.assert_allclose(one, other, rtol=1e-11, atol=1e-9)


def test_the_digest_is_a_sum_over_any_cut(batch):
    parts = digest.digest_of(batch[:1], 0) + digest.digest_of(batch[1:], 1)
    assert parts % 2**64 == digest.digest_of(batch, 0) != digest.digest_of(batch, 1)


def test_finding_what_is_not_finite(batch):
    rows = batch.rows
    assert are_finite(rows)
    if rows.dtype.kind == "f":
        largest = np.finfo(rows.dtype).max
        for place in (0, rows.size // 2, -1):
            for value in (np.nan, np.inf, -np.inf, -largest):
                rows.flat[place] = value
                assert are_finite(rows) == (value == -largest)


@pytest.mark.parametrize("fill", [None, 0, 255], ids=["random", "zeros", "all bits"])
def test_hdf5_accepts_our_checksums_of_reordered_rows(batch, tmp_path, fill):
    rows, order = batch.rows, np.random.default_rng(0).integers(len(batch), size=2 * len(batch) + 1)
    if fill is not None:
        rows.view(np.uint8).fill(fill)
    write_hdf5(tmp_path / "a.h5", "shard", {"X": Reordered(rows, order)})
    with h5py.File(tmp_path / "a.h5") as file:
        assert file["X"].fletcher32
        assert file["X"][()].tobytes() == rows[order].tobytes() == take_rows(rows, order).tobytes()
