"""From a table of motor policies to a model of claim frequency by formula, beside glum.

The formula has two caps, bins, a spline, a logarithm, an interaction, a chosen reference and an
exposure. Both contenders are whole processes at their default tolerances, and take turns. Each time
is the median of five. Predictions are compared with glum's at a tight tolerance.
"""

from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.harness import in_turns, run_benchmark
from benchmarks.text_races import seconds_of
from tests.mpi_jobs import TRAIN
from wgc_mpi import load_model

PEER = Path(__file__).with_name("formula_peer.py")
FORMULA = (
    "ClaimNb ~ C(Area, ref='C') + cut(VehAge, [0, 10]) + bs(DrivAge, df=5)"
    " + clip(BonusMalus, 50, 150) + log(Density) + C(clip(VehPower, 4, 9))"
    " + VehBrand * VehGas + Region"
)


def write_policies(path, rows):
    rng = np.random.default_rng(0)
    ranges = {"VehPower": (4, 16), "VehAge": (0, 25), "DrivAge": (18, 95), "BonusMalus": (50, 180)}
    table = pd.DataFrame({name: rng.integers(*ends, rows) for name, ends in ranges.items()})
    table["Density"], table["Exposure"] = rng.lognormal(6, 2, rows), rng.uniform(0.1, 1, rows)
    for name, levels in {"Area": 6, "VehBrand": 11, "VehGas": 2, "Region": 22}.items():
        table[name] = np.array(list("ABCDEFGHIJKLMNOPQRSTUV"))[rng.integers(levels, size=rows)]
    table["ClaimNb"] = rng.poisson(table.Exposure * np.exp(table.BonusMalus / 100 - 2))
    table.to_parquet(path)


def measure(args):
    path, run, saved = (args.scratch / name for name in ("policies.parquet", "run", "peer.npy"))
    if args.policies:
        path = args.policies.resolve()
    else:
        write_policies(path, 5000 if args.quick else 678_000)
    flags = ("--formula", FORMULA, "--loss", "poisson", "--exposure", "Exposure")
    command = *TRAIN, path, *flags, "--stragglers", 0, "--overwrite", "--out", run
    seconds_of(None, PEER, path, saved)
    contenders = {
        "glum s": partial(seconds_of, None, PEER, path),
        "one process s": partial(seconds_of, None, *command),
        "mpirun -n 3 s": partial(seconds_of, 3, *command),
    }
    seconds, model = in_turns(contenders, 1 if args.quick else 5), load_model(run)
    difference = float(np.abs(model.predict(pd.read_parquet(path)) / np.load(saved) - 1).max())
    row = {"data": args.policies.stem if args.policies else "generated"} | seconds
    row |= {"rounds": model.summary["rounds"], "predictions differ by a share of": difference}
    return {"race": [row | {"times faster": seconds["glum s"] / min(list(seconds.values())[1:])}]}


def add_arguments(parser):
    meaning = "CASdatasets' freMTPL2freq as Parquet (default: a generated table like it)"
    parser.add_argument("--policies", type=Path, metavar="FILE", help=meaning)


if __name__ == "__main__":
    run_benchmark("formulas", __doc__, measure, add_arguments=add_arguments)
