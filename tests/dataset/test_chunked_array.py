"""Reading chunks by their addresses, against HDF5's own reading."""

import h5py
import numpy as np
import pytest

from wgc_mpi.errors import Unreadable
from wgc_mpi.storage import chunked_array
from wgc_mpi.storage.chunked_array import ChunkedArray
from wgc_mpi.storage.stamped import open_hdf5, write_hdf5
from wgc_mpi.threads import finish

ROWS = 5000


@pytest.fixture(params=["native", "hdf5"], autouse=True)
def way(request, monkeypatch, small_shards):
    if request.param == "hdf5":
        monkeypatch.setattr(chunked_array, "compiled", None)
    return request.param


def read(path, ends):
    with open_hdf5(path, "shard") as (file, _):
        array = ChunkedArray(path, file["X"], lambda: None)
        return finish(array.read_runs(np.array(ends[::2]), np.array(ends[1::2])))


def write(folder, values):
    write_hdf5(path := folder / "a.h5", "shard", {"X": values})
    return path


@pytest.mark.parametrize("dtype", ["uint8", "int32", "float32", "float64"])
@pytest.mark.parametrize("row", [(), (7,), (101,), (0,)])
def test_any_runs_come_back_as_they_were_stored(tmp_path, monkeypatch, way, dtype, row):
    rng = np.random.default_rng(0)
    path = write(tmp_path, values := (256 * rng.random((ROWS, *row))).astype(dtype))
    if way == "native":
        monkeypatch.delattr(ChunkedArray, "_read_chunk")
    assert np.array_equal(read(path, [0, ROWS]), values)
    for count in (0, 1, 3, 40, 3000):
        ends = np.sort(rng.integers(ROWS + 1, size=2 * count))
        expected = [values[start:stop] for start, stop in ends.reshape(-1, 2)]
        assert np.array_equal(read(path, ends), np.concatenate([values[:0], *expected]))


@pytest.mark.parametrize("ends", [[0, ROWS], [143, 144]], ids=["whole", "part"])
@pytest.mark.parametrize("place", [0, 200, -1], ids=["first", "middle", "checksum"])
def test_a_flipped_bit_anywhere_in_a_chunk_is_found(tmp_path, ends, place):
    path = write(tmp_path, np.random.default_rng(0).normal(size=(ROWS, 7)))
    with h5py.File(path) as file:
        chunk = file["X"].id.get_chunk_info_by_coord((140, 0))
    content = bytearray(path.read_bytes())
    content[chunk.byte_offset + place % chunk.size] ^= 4
    path.write_bytes(content)
    with pytest.raises(Unreadable, match=r"a\.h5 is damaged: a checksum does not match"):
        read(path, ends)
    assert len(read(path, [0, 140, 147, ROWS])) == ROWS - 7


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("ends", [[0, ROWS], [143, 144]], ids=["whole", "part"])
def test_a_nan_under_a_right_checksum_is_found(tmp_path, dtype, ends):
    values = np.random.default_rng(0).normal(size=(ROWS, 7)).astype(dtype)
    values[143, 6] = np.nan
    with pytest.raises(Unreadable, match=r"a\.h5 holds NaN or infinity"):
        read(write(tmp_path, values), ends)


@pytest.mark.parametrize(
    "layout", [{"shuffle": True}, {"compression": "gzip"}, {"chunks": (10, 2)}], ids=str
)
def test_an_array_that_another_program_has_laid_out_is_read_right(tmp_path, layout):
    path, values = write(tmp_path, np.ones(1)), np.random.default_rng(0).normal(size=(50, 4))
    with h5py.File(path, "a") as file:
        del file["X"]
        file.create_dataset("X", data=values, fletcher32=True, **{"chunks": (10, 4)} | layout)
    assert np.array_equal(read(path, [0, 50]), values)


@pytest.mark.parametrize("ends", [[0, ROWS + 1], [5, 9, 7, 12], [9, 5], [-1, 3]])
def test_runs_that_the_array_cannot_have_are_refused(tmp_path, ends):
    with pytest.raises(Unreadable, match="the array X lacks some of its rows"):
        read(write(tmp_path, np.arange(ROWS)), ends)
