import subprocess
import sys


def test_a_disk_that_fills_at_any_point_gives_one_error_and_keeps_the_old_file(tmp_path):
    script = """
import resource, sys
from pathlib import Path
import numpy as np
from wgc_mpi.errors import WgcError
from wgc_mpi.files import read_hdf5, write_hdf5

path, arrays = Path(sys.argv[1]), {"X": np.ones((3000, 500)), "y": np.ones(3000), "n": 1}
write_hdf5(path, "shard", arrays)
before = path.read_bytes()
for limit in (0, 100, 5000, len(before) // 2, len(before) - 1, len(before)):
    resource.setrlimit(resource.RLIMIT_FSIZE, (limit, resource.RLIM_INFINITY))
    try:
        write_hdf5(path, "shard", arrays | {"n": 2})
    except WgcError as error:
        print(error, path.read_bytes() == before)
print(read_hdf5(path, "shard")[0]["n"])
"""
    path = tmp_path / "shard.h5"
    job = subprocess.run(
        [sys.executable, "-c", script, path], capture_output=True, text=True, timeout=60
    )
    assert (job.returncode, job.stderr) == (0, "")
    assert job.stdout == 5 * f"cannot write {path}: File too large True\n" + "2\n"
    assert list(tmp_path.iterdir()) == [path]
