"""Folders that a site has set up beforehand, and inputs whose permissions it changes."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from mpi_jobs import PREPARE, run_job
from support import assert_one_message, make_problem
from wgc_mpi import prepare_arrays
from wgc_mpi.dataset import originals
from wgc_mpi.dataset.sharded import Shards
from wgc_mpi.engine.server import Server
from wgc_mpi.storage import lease

NPY = ("X.npy", "--labels", "y.npy")
OUT = Path("set")
X, Y = make_problem()


@pytest.fixture(autouse=True)
def in_a_folder_with_arrays(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("X.npy", X)
    np.save("y.npy", Y)


def contents(folder):
    return {path.name: path.is_file() and path.read_bytes() for path in folder.iterdir()}


@pytest.mark.parametrize("maker", ["prepare", "prepare_arrays", "train"])
def test_a_folder_keeps_its_inode_and_mode_and_hands_down_its_group(wgc, maker):
    group = max([*os.getgroups(), os.getgid()]) if os.getuid() else 4321
    OUT.mkdir()
    os.chown(OUT, -1, group)
    OUT.chmod(0o2750)
    before = OUT.stat()
    for overwrite in False, True:
        if maker == "prepare_arrays":
            prepare_arrays(X, Y, OUT, overwrite=overwrite)
        else:
            assert wgc(maker, *NPY, "--out", OUT, *["--overwrite"] * overwrite).status == 0
        assert (OUT.stat().st_ino, OUT.stat().st_mode) == (before.st_ino, before.st_mode)
        assert {path.stat().st_gid for path in OUT.rglob("*")} == {group}
        assert not any(OUT.glob(".*.partial")) and not (OUT / ".lease").exists()


def test_a_mount_point_is_filled_and_filled_again():
    if subprocess.run(["unshare", "--mount", "true"], capture_output=True).returncode:
        pytest.skip("mount namespaces need root")
    script = f"""
        mount -t tmpfs none set && mkdir set/lost+found &&
        "$0" -m wgc_mpi prepare {" ".join(NPY)} --out set --test-rows 9 &&
        "$0" -m wgc_mpi prepare {" ".join(NPY)} --out set --overwrite && ls -A set > listing
    """
    OUT.mkdir()
    subprocess.run(["unshare", "-m", "sh", "-c", script, sys.executable], check=True, timeout=100)
    names = sorted(Path("listing").read_text().split())
    assert names == ["columns.h5", "lost+found", "manifest.json", "train-00000.h5"]


@pytest.mark.parametrize("failing_move", range(7))
def test_a_failure_while_files_are_moved_leaves_the_earlier_dataset(wgc, monkeypatch, failing_move):
    wgc("prepare", *NPY, "--test-rows", 9, "--out", OUT)
    before, moves = contents(OUT), []

    def rename(source, target, rename=Path.rename):
        if "scratch" not in source.parts:
            moves.append(source)
            if len(moves) == failing_move + 1:
                raise OSError(5, "Input/output error")
        rename(source, target)
        if (OUT / "manifest.json").exists():
            Shards(OUT).verify()

    monkeypatch.setattr(Path, "rename", rename)
    assert_one_message(wgc("prepare", *NPY, "--out", OUT, "--overwrite"), 1, "Input/output error")
    assert contents(OUT) == before


def test_a_kill_while_files_are_moved_leaves_no_dataset_and_no_obstacle(wgc):
    script = """
import os, pathlib, sys
from wgc_mpi import prepare
def rename(source, target, rename=pathlib.Path.rename):
    return os._exit(9) if source.name == "manifest.json" else rename(source, target)
pathlib.Path.rename = rename
prepare.main()
"""
    OUT.mkdir()
    assert run_job(None, "-c", script, *NPY, "--test-rows", 9, "--out", OUT).status == 9
    assert_one_message(wgc("train", OUT, "--out", "run"), 2, "is not a dataset")
    assert wgc("prepare", *NPY, "--out", OUT).status == 0
    assert sorted(contents(OUT)) == ["columns.h5", "manifest.json", "train-00000.h5"]


def test_a_refused_prepare_leaves_the_folder_empty_and_two_do_not_share_it(wgc, monkeypatch):
    monkeypatch.setattr(lease, "_DYING_SECONDS", 0)
    OUT.mkdir()
    assert wgc("prepare", *NPY, "--test-rows", 600, "--out", OUT).status == 2
    with lease.Lease(OUT):
        assert_one_message(wgc("prepare", *NPY, "--out", OUT), 2, "another job is writing")
    assert contents(OUT) == {}


@pytest.mark.mpi
def test_ranks_fill_a_folder_together():
    OUT.mkdir()
    run_job(3, *PREPARE, *NPY, "--out", OUT, check=True)
    Shards(OUT).verify()
    assert sorted(contents(OUT)) == ["columns.h5", "manifest.json", "train-00000.h5"]


def rewrite(path):
    """The size and the time of modification stay as they were."""
    before = path.stat()
    with path.open("r+b") as file:
        file.seek(-8, os.SEEK_END)
        file.write(bytes(8))
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


HARMLESS = {
    "chmod": lambda path: path.chmod(0o440),
    "chmod to the same mode": lambda path: path.chmod(path.stat().st_mode),
    "chmod 000": lambda path: path.chmod(0),
    "hard link": lambda path: os.link(path, "link"),
}
HARMFUL = {
    "rewrite": rewrite,
    "rewrite and chmod": lambda path: (rewrite(path), path.chmod(0o440)),
    "touch": Path.touch,
}


@pytest.mark.parametrize("change", HARMLESS | HARMFUL)
@pytest.mark.parametrize("case", ["train", "prepare", "train in a folder"])
def test_only_a_write_to_an_input_ends_a_run(wgc, monkeypatch, case, change):
    if change == "chmod 000" and case == "prepare" and os.getuid():
        pytest.skip("the file is yet to be read")
    monkeypatch.setattr(originals, "_SAMPLE_BYTES", 0)
    path, inputs = Path("X.npy"), NPY
    if "folder" in case:
        Path("parts").mkdir()
        path, inputs = path.rename("parts/X.npy"), ("parts", *NPY[1:])
    method, pending = "run" if case == "prepare" else "sum", [(HARMLESS | HARMFUL)[change]]
    work = getattr(Server, method)

    def disturbed(*arguments, **options):
        while pending:
            pending.pop()(path)
        return work(*arguments, **options)

    monkeypatch.setattr(Server, method, disturbed)
    job = wgc(case.split()[0], *inputs, "--out", OUT)
    assert not pending
    if change in HARMLESS:
        assert job.status == 0, job.output
    else:
        assert_one_message(job, 2, f"{inputs[0]} has changed")
