import subprocess
import sys

import numpy as np
import pytest

from wgc_mpi.storage.stamped import read_hdf5, write_hdf5


@pytest.mark.parametrize("thread", ["main", "other"])
def test_a_disk_that_fills_at_any_point_gives_one_error_and_keeps_the_old_file(tmp_path, thread):
    script = """
import resource, sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
import numpy as np
from wgc_mpi.errors import WgcError
from wgc_mpi.storage.stamped import read_hdf5, write_hdf5

path, arrays = Path(sys.argv[1]), {"X": np.ones((3000, 500)), "y": np.ones(3000), "n": 1}
write_hdf5(path, "shard", arrays)
before = path.read_bytes()
for limit in (0, 100, 5000, len(before) // 2, len(before) - 1, len(before)):
    resource.setrlimit(resource.RLIMIT_FSIZE, (limit, resource.RLIM_INFINITY))
    try:
        if sys.argv[2] == "main":
            write_hdf5(path, "shard", arrays | {"n": 2})
        else:
            ThreadPoolExecutor().submit(write_hdf5, path, "shard", arrays | {"n": 2}).result()
    except WgcError as error:
        print(error, path.read_bytes() == before)
print(read_hdf5(path, "shard")[0]["n"])
"""
    path = tmp_path / "shard.h5"
    job = subprocess.run(
        [sys.executable, "-c", script, path, thread], capture_output=True, text=True, timeout=60
    )
    assert (job.returncode, job.stderr) == (0, "")
    assert job.stdout == 5 * f"cannot write {path}: File too large True\n" + "2\n"
    assert list(tmp_path.iterdir()) == [path]


def test_ctrl_c_at_any_call_is_not_lost_and_publishes_no_wrong_file(tmp_path):
    path, values = tmp_path / "model.h5", np.arange(1.0, 50_000)
    calls = 0

    def interrupt_at(wanted):
        def trace(frame, *_):
            nonlocal calls
            if "wgc_mpi" in frame.f_globals["__name__"] and (calls := calls + 1) == wanted:
                raise KeyboardInterrupt

        return trace

    for wanted in range(1, 1000):
        calls = 0
        path.unlink(missing_ok=True)
        sys.settrace(interrupt_at(wanted))
        try:
            write_hdf5(path, "model", {"coef": values})
        except KeyboardInterrupt:
            continue
        finally:
            sys.settrace(None)
        break
    assert wanted > 5 and calls < wanted, "the write went on after an interrupt"
    assert np.array_equal(read_hdf5(path, "model")[0]["coef"], values)
