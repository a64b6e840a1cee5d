"""Programs that the benchmarks start under mpirun, and the plain mpi4py baselines in them."""

import json
from pathlib import Path

from tests.mpi_jobs import run_job


def run_on_ranks(ranks, program, folder, **arguments):
    """Call `main(world, folder, **arguments)` of a program here, and return rank 0's result."""
    one_thread = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    # With -m mpi4py, an exception on one rank ends them all.
    command = ("-m", "mpi4py", "-m", __name__, program, folder, json.dumps(arguments))
    root = Path(__file__).parents[2]
    run_job(ranks, *command, env=one_thread, cwd=root, timeout=3600, check=True)
    return json.loads((folder / f"{program}.json").read_text())
