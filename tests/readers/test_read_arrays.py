"""Features that come as one array, in a file or in memory."""

import gzip
import struct

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
from input_helpers import load_all, read, scan_arrays, write
from numpy.testing import assert_array_equal

from wgc_mpi.errors import InputError
from wgc_mpi.readers import limits

X = np.random.default_rng(0).integers(0, 4, (30, 6)).astype(np.float32)
Y = np.arange(30) % 3


@pytest.fixture(autouse=True)
def small_pieces(monkeypatch, tmp_path):
    monkeypatch.setattr(limits, "PIECE_BYTES", 300)
    monkeypatch.chdir(tmp_path)
    np.save("y.npy", Y)


def save_npy(file):
    np.save(file, np.asfortranarray(X.reshape(30, 2, 3).astype(">f4")))
    return {"labels": ("y.npy",)}


def save_sideways(file):
    np.savez_compressed(file, inputs=X.T.copy(), answers=Y)
    return {"features": "inputs", "target": "answers", "transpose": True}


def save_idx(file):
    file.write(struct.pack(">HBB3I", 0, 13, 3, 30, 2, 3) + X.astype(">f4").tobytes())
    np.savetxt("y.txt", Y, fmt="%d")
    return {"labels": ("y.txt",)}


def save_hdf5(file):
    with h5py.File(file, "w") as arrays:
        arrays.create_dataset("train/inputs", data=X, compression="gzip")
        arrays["y"] = [str(label) for label in Y]
    return {"features": "/train/inputs"}


def save_matlab_73(file, sparse=False):
    with h5py.File(file, "w", userblock_size=512) as arrays:
        arrays["y"] = Y[None, :]
        if sparse:
            csc = scipy.sparse.csc_array(X)
            arrays["X/data"], arrays["X/ir"], arrays["X/jc"] = csc.data, csc.indices, csc.indptr
            arrays["X"].attrs["MATLAB_sparse"] = len(X)
        else:
            arrays["X"] = X.T
        for array in arrays.values():
            array.attrs["MATLAB_class"] = np.bytes_("single")


def save_scipy(file, kind):
    scipy.sparse.save_npz(file, scipy.sparse.csr_array(X).asformat(kind))
    return {"labels": ("y.npy",)}


SAVERS = {
    "npy": save_npy,
    "npz": lambda file: np.savez(file, X=X, y=Y),
    "sideways": save_sideways,
    "idx": save_idx,
    "hdf5": save_hdf5,
    "mat": lambda file: scipy.io.savemat(file, {"X": X, "y": Y}),
    "mat 7.3": save_matlab_73,
    "sparse mat": lambda file: scipy.io.savemat(file, {"X": scipy.sparse.csc_array(X), "y": Y}),
    "sparse mat 7.3": lambda file: save_matlab_73(file, sparse=True),
    "sparse csr": lambda file: save_scipy(file, "csr"),
    "sparse coo": lambda file: save_scipy(file, "coo"),
}


def save(path, form):
    with path.open("w+b") as file:
        return SAVERS[form](file) or {}


@pytest.mark.parametrize("compress", [bytes, gzip.compress])
@pytest.mark.parametrize("form", SAVERS)
def test_every_format_gives_the_same_rows(tmp_path, form, compress):
    options = save(path := tmp_path / "data", form)
    result = read(write(path, compress(path.read_bytes())), classes=("0", "2"), **options)
    assert result.pieces > 1
    assert result.schema.sparse == form.startswith("sparse")
    assert result.schema.labels == ["0", "2"]
    assert_array_equal(result.X, X[Y != 1])
    assert_array_equal(result.y, Y[Y != 1])


@pytest.mark.parametrize("share", [0.05, 0.5, 0.97])
@pytest.mark.parametrize("form", SAVERS)
def test_a_truncated_file_is_an_input_error(tmp_path, form, share):
    options = save(path := tmp_path / "data", form)
    with pytest.raises(InputError, match="data"):
        read(write(path, path.read_bytes()[: int(share * path.stat().st_size)]), **options)


def test_a_matlab_file_that_crashes_scipy_is_an_input_error(tmp_path):
    save(path := tmp_path / "data", "mat")
    content = bytearray(path.read_bytes())
    content[176] = 0  # the type tag of the first variable's values
    with pytest.raises(InputError, match=r"data is .*corrupt"):
        read(write(path, bytes(content)))


@pytest.mark.parametrize(
    ("arrays", "options", "message"),
    [
        ({"X": X.astype(object), "y": Y}, {}, "never loaded"),
        ({"X": X.astype(complex), "y": Y}, {}, "not real numbers"),
        ({"X": X.T, "y": Y}, {}, "6 rows, but .* 30 values.*--transpose"),
        ({"X": X, "y": X}, {}, "not one value for each row"),
        ({"X": X}, {}, "--labels"),
        ({"a": X, "b": Y}, {}, "--features; the file has 'a', 'b'"),
        ({"X": X * 100, "y": Y}, {"dtype": "uint8"}, "300.0 does not fit"),
        ({"X": [[2**53 + 1]], "y": [0]}, {}, "too large to store exactly"),
        ({"X": [[1, 2], [3, np.nan]], "y": [0, 1]}, {}, "row 2, column 2: .*NaN"),
        ({"X": X, "y": Y, "w": -Y}, {"weights": "w"}, "row 2: the weight is -1"),
        ({"X": X, "y": Y}, {"delimiter": ","}, "--delimiter does not apply"),
        ({"X": X, "y": Y}, {"format": "csv"}, "it is npz"),
    ],
)
def test_unfit_arrays_are_refused(tmp_path, arrays, options, message):
    np.savez(tmp_path / "data.npz", **arrays)
    with pytest.raises(InputError, match=message):
        read(tmp_path / "data.npz", **options)


def test_what_is_not_a_file_is_refused(tmp_path):
    empty = write(tmp_path / "nothing", "")
    for path, message in (("/dev/zero", "is a device"), (empty, "is empty"), ("absent", "No such")):
        with pytest.raises(InputError, match=message):
            read(path)


@pytest.mark.parametrize(
    ("given", "stored"),
    [("?", "uint8"), ("u1", "uint8"), ("i2", "float32"), ("f2", "float32"), ("i4", "float64")],
)
def test_types_widen_without_loss(given, stored):
    result = load_all(scan_arrays(X.astype(given), Y))
    assert result.schema.dtype == stored
    assert_array_equal(result.X, X.astype(given))


def test_arrays_in_memory_are_not_copied():
    source = scan_arrays(X, np.where(Y, "b", "a"), weights=Y.tolist())
    batches = []
    source.partitioning.each(lambda rows, _: list(rows.batches()), batches.extend)
    assert np.shares_memory(batches[0].batch.rows, X)
    assert source.is_weighted
    assert source.schema.labels == ["a", "b"]
    assert_array_equal(load_all(source).y, Y > 0)


def test_duplicate_sparse_entries_are_summed_in_a_copy():
    matrix = scipy.sparse.csr_array(([1.0, 2.0, 4.0], [1, 0, 1], [0, 3]), shape=(1, 2))
    assert_array_equal(load_all(scan_arrays(matrix, [0])).X, [[2, 5]])
    assert matrix.indices.tolist() == [1, 0, 1]
