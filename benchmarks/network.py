"""Large messages on links between hosts, beside an Allreduce. It needs root and Open MPI 5.

Each rank has a network namespace, and all share this machine's cores. `traffic` counts the bytes on
rank 0's link over a whole default fit. `rounds` times sums of a million numbers, which cost nothing
to compute, on links shaped to 1 Gb/s, with one worker's link at 20 Mb/s, and at 100 Mb/s, where the
links and not the cores set the pace. `nested` counts the rounds of a Poisson fit with 60 groups of
60 levels each. The simulator holds all workers' Hessians in one process, so it has fewer of both.
"""

import json
import statistics
from dataclasses import replace

import numpy as np
import scipy.sparse

from benchmarks.harness import run_benchmark
from benchmarks.network_model import time_sums
from tests.hosts import bytes_through, can_make_hosts, make_hosts, one_rank_each, shape_link
from tests.mpi_jobs import TRAIN, read_summary, run_job
from tests.transports import train_on
from wgc_mpi import prepare_arrays
from wgc_mpi.engine.server import Server
from wgc_mpi.engine.transports.simulated import FAST_NETWORK, SimulatedTransport

CODES, STRAGGLERS = ("reed-solomon", "staggered"), 2
SLOW_RANK = 2
# Megabits a second of all links, and of that rank's.
LINKS = {"1 Gb/s": (1000, 1000), "one at 20 Mb/s": (1000, 20), "100 Mb/s": (100, 100)}


def wide_problem(rows, features):
    rng = np.random.default_rng(0)
    places = np.repeat(np.arange(rows), 30), rng.integers(features, size=30 * rows)
    X = scipy.sparse.csr_array((np.ones(30 * rows), places), (rows, features))
    z = X @ rng.standard_normal(features) / 4
    return X, (z + rng.logistic(size=rows) > 0).astype(float)


def nested_problem(rows, groups):
    rng = np.random.default_rng(0)
    level = rng.integers(groups**2, size=rows)
    places = np.tile(np.arange(rows), 2), np.append(level // groups, groups + level)
    X = scipy.sparse.csr_array((np.ones(2 * rows), places), (rows, groups + groups**2))
    X = scipy.sparse.hstack([X, scipy.sparse.csr_array(rng.standard_normal((rows, 2)))], "csr")
    return X, rng.poisson(np.exp(1 + X @ rng.normal(0, 0.3, X.shape[1]))).astype(float)


def traffic(folder, sizes, rows, features):
    dataset, run = prepare_arrays(*wide_problem(rows, features), folder / "wide"), folder / "run"
    for n in sizes:
        with make_hosts(n + 1, folder) as (hosts, _):
            for code in CODES:
                before = bytes_through(hosts[0])
                flags = (dataset, "--l2", 1e-5, "--code", code, "--out", run, "--overwrite")
                options = one_rank_each(hosts, folder)
                run_job(n + 1, *TRAIN, *flags, timeout=900, check=True, **options)
                rounds = read_summary(run)["rounds"]
                gradients = (bytes_through(hosts[0]) - before) / (8 * features * rounds)
                yield {"workers": n, "code": code, "rounds": rounds, "gradients a round": gradients}


def simulated_seconds(n, code, features, rounds, megabits, slowest):
    costs = replace(FAST_NETWORK, latency_seconds=5e-5, bytes_per_second=megabits * 125e3)
    transport = SimulatedTransport(n, costs)
    if slowest < megabits:
        transport.throttle(SLOW_RANK, *[slowest * 125e3] * 2)
    return time_sums(Server(transport), code, features, STRAGGLERS, rounds)[1]


def timed_rounds(folder, n, features, rounds):
    def real_seconds(code, count):
        arguments = ("-m", "benchmarks.timed_sums", code, features, STRAGGLERS, count)
        job = run_job(n + 1, *arguments, timeout=900, check=True, **one_rank_each(hosts, folder))
        return json.loads(job.output.partition("seconds ")[2].splitlines()[0])

    with make_hosts(n + 1, folder) as (hosts, _):
        for links, (megabits, slowest) in LINKS.items():
            for i in range(n + 1):
                shape_link(hosts, i, slowest if i == SLOW_RANK else megabits)
            ours, others = (min(rounds, int(rate / 10) + 2) for rate in (megabits, slowest))
            # The first round also opens the connections.
            theirs = statistics.median(real_seconds("allreduce", others)[1:])
            for code in CODES:
                real = real_seconds(code, ours)[1:]
                modelled = simulated_seconds(n, code, features, ours, megabits, slowest)[1:]
                yield {
                    "links": links,
                    "code": code,
                    "median s": statistics.median(real),
                    "mean s": statistics.mean(real),
                    "Allreduce s": theirs,
                    "mean / Allreduce": statistics.mean(real) / theirs,
                    "simulated median s": statistics.median(modelled),
                    "simulated mean s": statistics.mean(modelled),
                }


def nested(folder, real, simulated, rows, most_groups):
    for n in (*real, *simulated):
        groups, run = min(most_groups, int(140 / n**0.25)), folder / "run"
        dataset = prepare_arrays(*nested_problem(rows, groups), folder / f"nested-{n}")
        if n in real:
            flags = ("--loss", "poisson", "--l2", 1e-6, "--out", run, "--overwrite")
            run_job(n + 1, *TRAIN, dataset, *flags, timeout=900, check=True)
        else:
            train_on(SimulatedTransport(n), dataset, run, loss="poisson", l2=1e-6)
        summary = read_summary(run)
        facts = {key: summary[key] for key in ("rounds", "hessian", "converged")}
        yield {
            "workers": n,
            "on": "mpirun" if n in real else "the simulator",
            "groups": groups,
        } | facts


def measure(args):
    folder, quick, tables = args.scratch, args.quick, {}
    if can_make_hosts():
        sizes = ((3,), 500, 200_000) if quick else ((4, 12), 200_000, 400_000)
        tables["traffic"] = list(traffic(folder, *sizes))
        sizes = (3, 200_000, 3) if quick else (16, 1_000_000, 31)
        tables["rounds"] = list(timed_rounds(folder, *sizes))
    else:
        print("only the rounds are counted, as network namespaces need root and iproute2")
    sizes = ((), (5,), 500, 4) if quick else ((4, 8, 16), args.simulate, 200_000, 60)
    return tables | {"nested": list(nested(folder, *sizes))}


def add_arguments(parser):
    meaning = "workers of the simulated nested fits (default: 100 1000)"
    parser.add_argument("--simulate", type=int, nargs="*", default=[100, 1000], help=meaning)


if __name__ == "__main__":
    run_benchmark("network", __doc__, measure, add_arguments=add_arguments)
