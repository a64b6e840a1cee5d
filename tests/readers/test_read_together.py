"""The first pass shared between ranks, the flags, and what gets imported."""

import argparse
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from input_helpers import read, write
from numpy.testing import assert_array_equal

from wgc_mpi.readers import limits
from wgc_mpi.readers.options import ReadOptions, add_read_arguments


@pytest.mark.parametrize("ranks", [2, 4])
@pytest.mark.parametrize("form", ["csv", "libsvm", "npz"])
def test_rows_do_not_depend_on_the_number_of_ranks(tmp_path, monkeypatch, form, ranks):
    monkeypatch.setattr(limits, "TEXT_CHUNK_BYTES", 100)
    monkeypatch.setattr(limits, "PIECE_BYTES", 200)
    paths = [tmp_path / f"{number}.{form}" for number in range(3)]
    for path, values in zip(paths, np.arange(1, 121).reshape(3, 40), strict=True):
        if form == "csv":
            write(path, "a,c,y\n" + "".join(f"{v},k{v // 25},{v % 2}\n" for v in values))
        elif form == "libsvm":
            write(path, "".join(f"{v % 2} 1:{v} {v + 1}:1\n" for v in values))
        else:
            np.savez(path, X=values, y=values % 2)
    shared = read(*paths, threads=ranks)
    alone = read(*paths)
    assert shared.schema == alone.schema
    assert_array_equal(shared.X, alone.X)
    assert_array_equal(shared.X[:, 0], np.arange(1, 121))


def test_flags_become_options():
    parser = argparse.ArgumentParser()
    add_read_arguments(parser)
    assert ReadOptions.from_arguments(parser.parse_args([])) == ReadOptions()
    typed = ["--drop", "a, b", "--drop", "c", "--delimiter", "tab", "--index-base", "0"]
    options = ReadOptions.from_arguments(parser.parse_args(typed))
    assert options == ReadOptions(drop=("a", "b", "c"), delimiter="\t", index_base=0)
    assert options.flags_given() == ["--drop", "--delimiter", "--index-base"]


@pytest.mark.parametrize(
    ("module", "unwanted"),
    [("readers.options", {"numpy"}), ("dataset.survey", {"pyarrow", "scipy", "h5py"})],
)
def test_heavy_libraries_are_imported_only_on_demand(module, unwanted):
    code = f"import sys, wgc_mpi.{module}; print(*sys.modules)"
    root = Path(__file__).parents[2]
    loaded = subprocess.check_output([sys.executable, "-c", code], cwd=root, text=True).split()
    assert not unwanted & set(loaded)
