"""A sparse logistic fit to a relative gap of 1e-6, beside LIBLINEAR's two solvers and lbfgs.

A million rows and features with 50 million non-zeros, l2 = 1e-6. Features are equally common in
one set, and fall off as words do in the other. There is no intercept, as liblinear would penalise
it. The peers start with the data in memory; `train` is timed from its launch, and reads shards,
or else the `.npz` file, from which it first has to make them.
"""

from functools import partial

import numpy as np
import scipy.sparse

from benchmarks.harness import run_benchmark
from benchmarks.ladder import TOLERANCES, Contest
from tests.mpi_jobs import PREPARE, TRAIN, Job, read_theta, run_job

L2, ROW_ENTRIES = 1e-6, 50
LATE = TOLERANCES[2:]  # looser ones are far from the gap, and each try takes long
FLAGS = ("--no-intercept", "--stragglers", 0)


def sparse_problem(size, like_words, width=None):
    """A row takes one feature from each of 50 bands, of equal or of growing width."""
    rng, bands = np.random.default_rng(0), np.arange(ROW_ENTRIES + 1)
    width = width or size
    if like_words:
        edges = np.geomspace(20, width + 20, len(bands)).round() - 20
    else:
        edges = bands * (width // ROW_ENTRIES)
    edges = edges.astype(np.int32)
    indices = rng.integers(edges[:-1], edges[1:], (size, ROW_ENTRIES), np.int32).ravel()
    values = rng.uniform(0.5, 1.5, len(indices)) / np.sqrt(ROW_ENTRIES)
    starts = np.arange(size + 1, dtype=np.int32) * ROW_ENTRIES
    X = scipy.sparse.csr_array((values, indices, starts), shape=(size, width))
    return X, (X @ rng.normal(0, 3, width) + rng.logistic(size=size) > 0) * 1.0


def compare(args, X, y):
    folder, dataset = args.scratch, args.scratch / "set"
    scipy.sparse.save_npz(folder / "X.npz", X, compressed=False)
    np.save(folder / "y.npy", y)
    flags = ("--labels", folder / "y.npy", "--out", dataset, "--overwrite")
    prepare = run_job(2, *PREPARE, folder / "X.npz", *flags, timeout=3600, check=True).seconds

    contest = Contest(X, y, L2)
    tight = (*FLAGS, "--l2", L2, "--tol", 1e-9, "--out", folder / "run", "--overwrite")
    with Job(3, *TRAIN, dataset, *tight) as job:
        peaks = job.wait_and_weigh(3600)
        job.check()
    contest.certify_least(read_theta(folder / "run"), L2, intercept=False)

    def peer(solver, dual, tol):
        options = {"fit_intercept": False, "dual": dual, "random_state": 0}
        return contest.time_peer(contest.scikit_learn(solver, tol, **options))

    def from_file(tol):
        flags = ("--labels", folder / "y.npy", *FLAGS)
        return contest.time_train(None, folder / "X.npz", tol, *flags)

    climb = partial(contest.climb, tolerances=[1e-6], repeats=1) if args.quick else contest.climb
    climb = climb if args.quick else partial(climb, tolerances=[1, 0.3, 0.1, 0.03, *TOLERANCES])
    late = {} if args.quick else {"tolerances": LATE}
    rows = [
        climb("liblinear, dual", partial(peer, "liblinear", True)),
        climb("liblinear, primal", partial(peer, "liblinear", False), **late),
        climb("lbfgs", partial(peer, "lbfgs", False), **late),
    ]
    fastest = min(row["seconds"] for row in rows)
    for name, ranks in (("train, one process", None), ("train, mpirun -n 3", 3)):
        rows.append(climb(name, lambda tol, n=ranks: contest.time_train(n, dataset, tol, *FLAGS)))
    ours = rows[-1]
    rows.append(ours | {"solver": "prepare + train", "seconds": prepare + ours["seconds"]})
    rows.append(climb("train from the file", from_file, tolerances=[ours["tol"]], repeats=1))
    memory = {"CSR MB": (X.data.nbytes + X.indices.nbytes + X.indptr.nbytes) / 1e6}
    memory |= {f"rank {rank} MB": peak / 1e6 for rank, peak in sorted(peaks.items())}
    return [row | {"fastest peer / this": fastest / row["seconds"]} for row in rows], memory


def measure(args):
    tables, memory = {}, []
    for name in ("like words",) if args.quick else ("equally common", "like words"):
        X, y = sparse_problem(500 if args.quick else 1_000_000, name == "like words")
        tables[name], peaks = compare(args, X, y)
        memory.append({"features": name} | peaks)
    return tables | {"peak private memory": memory}


if __name__ == "__main__":
    run_benchmark("sparse", __doc__, measure)
