"""A simulated fit of 1 TB on 100 and 1000 nodes, beside a Newton code that uses Allreduce.

The server and the workers are the real code. Each node has a link of 10 Gb/s, and all share a file
system of 50 GB/s. A node goes through its rows at 2 GB/s, times the variation of a trace. The fit
has 12 rounds, each with a sum of a million numbers: a gradient, or a Hessian of 1400 features.
Shorter vectors stand in for them, and the workers' additions take no time. The Allreduce code is
worked out, and ideal: it reads the data once, waits for its slowest node, and adds up in a ring.
"""

from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.harness import run_benchmark
from benchmarks.network_model import time_sums
from tests.traces import generated_trace
from wgc_mpi.engine.server import Server
from wgc_mpi.engine.trace import Trace
from wgc_mpi.engine.transports.simulated import FAST_NETWORK, SimulatedTransport

DATA_BYTES, FEATURES, STAND_IN = 1e12, 1_000_000, 1 << 17
LINK_RATE, FILE_RATE, PASS_RATE = 1.25e9, 50e9, 2e9
COSTS = replace(
    FAST_NETWORK,
    latency_seconds=2e-5,
    bytes_per_second=LINK_RATE,
    file_bytes_per_second=FILE_RATE,
    magnification=FEATURES / STAND_IN,
)
SCHEMES = (("uncoded", 0), ("reed-solomon", 2), ("staggered", 2))


def simulate(n, code, s, rounds, seconds=None):
    transport = SimulatedTransport(n, COSTS)

    def load(part, *_):
        if seconds is not None:
            transport.read(part * DATA_BYTES)

    trace = None if seconds is None else Trace(seconds.T.tolist())
    return time_sums(Server(transport), code, STAND_IN, s, rounds, load, trace)


def allreduce(n, seconds):
    ring = 2 * 8 * FEATURES / LINK_RATE + 2 * np.log2(n) * COSTS.latency_seconds
    return max(DATA_BYTES / FILE_RATE, DATA_BYTES / n / LINK_RATE), seconds.max(axis=1) + ring


def fits(name, trace, n, rounds):
    # Nodes beyond the trace's repeat its columns from later rounds on.
    repeats = [np.roll(trace, -shift, axis=0) for shift in range(-(-n // trace.shape[1]))]
    seconds = np.hstack(repeats)[np.arange(rounds) % len(trace), :n]
    seconds = seconds * (DATA_BYTES / n / PASS_RATE / np.median(trace))
    times = {"Allreduce": allreduce(n, seconds)}
    times |= {code: simulate(n, code, s, rounds, seconds) for code, s in SCHEMES}
    for code, (load, each) in times.items():
        parts = {"load s": load, "round s": np.mean(each), "fit s": load + sum(each)}
        yield {"trace": name, "nodes": n, "code": code} | parts


def measure(args):
    sizes, rounds = ((20,), 2) if args.quick else ((100, 1000), 12)
    traces = {path.stem: np.array(Trace.read(path).columns).T for path in args.trace}
    traces = traces or {"generated, tail": generated_trace("tail", rounds, 64)}
    traces["equal nodes"] = np.ones((1, 1))
    network = [
        {"nodes": n, "code": code, "round s": float(np.median(simulate(n, code, s, 4)[1]))}
        for n in sizes
        for code, s in SCHEMES
    ]
    whole = [row for item in traces.items() for n in sizes for row in fits(*item, n, rounds)]
    return {"rounds without computing": network, "fits": whole}


def add_arguments(parser):
    meaning = "CSV files of real workers' seconds (default: a generated one)"
    parser.add_argument("--trace", type=Path, nargs="*", default=[], help=meaning)


if __name__ == "__main__":
    run_benchmark("terabyte", __doc__, measure, add_arguments=add_arguments)
