import importlib
import json
import sys
from pathlib import Path

from mpi4py import MPI

program, folder, arguments = sys.argv[1], Path(sys.argv[2]), json.loads(sys.argv[3])
main = importlib.import_module(f"benchmarks.ranks.{program}").main
result = main(MPI.COMM_WORLD, folder, **arguments)
if MPI.COMM_WORLD.rank == 0:
    (folder / f"{program}.json").write_text(json.dumps(result))
