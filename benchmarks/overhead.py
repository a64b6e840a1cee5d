"""An iteration with negligible compute, beside a round of a bare mpi4py Irecv loop.

51 ranks, p = 784, 50 rows. The two take turns in one job; each figure is the
median of five turns' medians.
"""

import numpy as np

from benchmarks.harness import run_benchmark
from benchmarks.problems import logistic_problem
from benchmarks.ranks import run_on_ranks
from wgc_mpi import prepare_arrays

CASES = (
    ("reed-solomon", 20, 29),
    ("reed-solomon", 50, 5),
    ("binary", 50, 5),
    ("staggered", 50, 5),
    ("uncoded", 50, 0),
)
QUICK_CASES = (("reed-solomon", 3, 1),)


def measure(args):
    ranks, rounds, turns, cases = (4, 20, 1, QUICK_CASES) if args.quick else (51, 200, 5, CASES)
    prepare_arrays(*logistic_problem(50, 784), args.scratch / "set")
    cases = [{"code": code, "partitions": k, "stragglers": s} for code, k, s in cases]
    sizes = {"width": 784, "rounds": rounds, "turns": turns}
    medians = run_on_ranks(ranks, "overhead", args.scratch, cases=cases, **sizes)
    rows = []
    for case, found in zip(cases, medians, strict=True):
        bare, ours = (1e3 * np.median(found[name]) for name in ("bare", "wgc_mpi"))
        rows.append(case | {"bare ms": bare, "wgc_mpi ms": ours, "ratio": ours / bare})
    return {"rounds": rows}


if __name__ == "__main__":
    run_benchmark("overhead", __doc__, measure)
