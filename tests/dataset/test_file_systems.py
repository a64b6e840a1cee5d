"""What parallel and network file systems do to a dataset, and what they cannot bear."""

import shutil
import subprocess
import sys

import h5py
import numpy as np
import pytest
import scipy.sparse

from support import ROOT, assert_one_message, make_problem, relative_error, theta_of
from wgc_mpi import InputError, Settings, fit, load_model, prepare_arrays


def blank_a_chunk(path, name, byte=0, number=0):
    with h5py.File(path) as file:
        chunk = file[name].id.get_chunk_info(number)
    with path.open("r+b") as file:
        file.seek(chunk.byte_offset)
        file.write(bytes([byte]) * chunk.size)


@pytest.mark.parametrize(
    ("form", "name", "byte"),
    [
        *((np.asarray, name, 0) for name in ("X", "y", "weights", "leverage")),
        (np.asarray, "X", 255),
        *((scipy.sparse.csr_array, name, 0) for name in ("data", "indices", "indptr")),
    ],
)
def test_a_blanked_chunk_fails_verifying_and_training(
    wgc, tmp_path, small_shards, form, name, byte
):
    X, y = make_problem()
    X = form((50 * np.abs(X)).astype(np.uint8))
    dataset = prepare_arrays(X, y, tmp_path / "set", weights=np.arange(len(y)) + 1)
    blank_a_chunk(dataset / "train-00001.h5", name, byte, 1)
    assert_one_message(wgc("info", dataset, "--verify"), 2, "train-00001.h5 is damaged")
    assert_one_message(wgc("train", dataset, "--out", tmp_path / "run"), 2, "00001.h5 is damaged")


@pytest.mark.parametrize("name", ["X", "y"])
def test_so_does_one_in_a_shard_of_version_1(wgc, tmp_path, name):
    dataset = shutil.copytree(ROOT / "tests/stored/v1/table-set", tmp_path / "set")
    blank_a_chunk(dataset / "train-00000.h5", name)
    assert_one_message(wgc("info", dataset, "--verify"), 2, "is damaged")
    assert_one_message(wgc("train", dataset, "--out", tmp_path / "run"), 2, "is damaged")


def test_chunks_that_are_meant_to_be_blank_pass_and_a_models_are_checked(
    wgc, tmp_path, small_shards
):
    X, y = make_problem()
    X[100:], y[100:] = 0, 0
    dataset = prepare_arrays(X, y, tmp_path / "set")
    assert wgc("info", dataset, "--verify").status == 0
    best = np.linalg.lstsq(np.column_stack([X, np.ones(len(y))]), y, rcond=None)[0]
    assert (
        relative_error(theta_of(fit(dataset, Settings(tol=1e-11), out=tmp_path / "run")), best)
        < 1e-9
    )
    blank_a_chunk(tmp_path / "run" / "model.h5", "coef")
    with pytest.raises(InputError, match=r"model\.h5 is damaged"):
        load_model(tmp_path / "run")


@pytest.mark.parametrize("mode", ["r", "a"])
def test_a_file_that_the_caller_has_open_is_read(wgc, tmp_path, mode):
    X, y = make_problem()
    with h5py.File(tmp_path / "raw.h5", "w") as file:
        file["X"], file["y"] = X, y
    dataset = prepare_arrays(X, y, tmp_path / "set")
    with h5py.File(tmp_path / "raw.h5", mode), h5py.File(dataset / "train-00000.h5"):
        assert wgc("train", tmp_path / "raw.h5", "--out", tmp_path / "run").status == 0
        with h5py.File(tmp_path / "run" / "model.h5"):
            assert relative_error(load_model(tmp_path / "run").coef, fit(dataset).coef) < 1e-6


_COUNT_OPENS = """
import sys, numpy as np
from wgc_mpi import prepare
from wgc_mpi.dataset import build
from wgc_mpi.readers import arrays, limits
build.SHARD_BYTES, limits.PIECE_BYTES, arrays._WINDOW_BYTES = 8000, 4000, 8000
opens = []
def note(event, what):
    opens.extend([what] * (event == "open" and "counted" in str(what[0])))
sys.addaudithook(note)
for rows in (1500, 6000):
    np.save("counted.npy", np.random.default_rng(0).normal(size=(rows, 8)))
    np.save("y.npy", np.arange(rows))
    opens.clear()
    flags = "counted.npy --labels y.npy --out counted --overwrite --progress none".split()
    assert not prepare.main(flags + sys.argv[1:])
    print(len(opens))
"""


@pytest.mark.parametrize("flags", [[], ["--missing", "drop"]], ids=["picked", "dealt"])
def test_prepare_opens_files_in_proportion_to_the_data(tmp_path, flags):
    command = [sys.executable, "-c", _COUNT_OPENS, *flags]
    few, many = map(int, subprocess.check_output(command, cwd=tmp_path, timeout=100).split())
    assert few > 100 and many < 4.4 * few
