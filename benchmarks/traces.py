"""Workers' timings from a trace, replayed under each scheme, beside a perfect balance.

Gradient descent on a logistic loss with p = 784, once through the trace. The simulator has a worker
for each column, and charges for rank 0's real time and a modelled network. Under mpirun, 16 workers
sleep by the first 16 columns, scaled to a median of 0.2 s.
"""

from pathlib import Path

import numpy as np

from benchmarks.harness import run_benchmark
from benchmarks.plots import SCHEME_COLOURS, column, distinct
from benchmarks.problems import logistic_problem
from benchmarks.runs import iteration_seconds
from tests.mpi_jobs import TRAIN, read_summary, run_job
from tests.traces import balanced_seconds, generated_trace
from tests.transports import train_on
from wgc_mpi import prepare_arrays
from wgc_mpi.engine.trace import Trace
from wgc_mpi.engine.transports.simulated import FAST_NETWORK, SimulatedTransport

SCHEMES = (("uncoded", 0), ("reed-solomon", 1), ("binary", 1), ("staggered", 1), ("staggered", 2))
REAL_SCHEMES = (("uncoded", 0), ("staggered", 2))
GENERATED = ("mild", "tail", "slow")
WIDTH, REAL_SECONDS = 784, 0.2


def replay(name, trace, schemes, scratch, play):
    """`play(dataset, run, settings)` trains, and returns any further columns."""
    (rounds, n), run = trace.shape, scratch / "run"
    dataset = prepare_arrays(*logistic_problem(32 * n, WIDTH), scratch / "set", overwrite=True)
    np.savetxt(scratch / "trace.csv", trace, delimiter=",")
    common = {
        "step": 1e-3,
        "l2": 1,
        "tol": 0,
        "max_iter": rounds,
        "delay": f"trace:{scratch}/trace.csv",
    }
    for code, s in schemes:
        more = play(dataset, run, n, common | {"code": code, "stragglers": s})
        seconds, summary = float(iteration_seconds(run).mean()), read_summary(run)
        yield {
            "trace": name,
            "workers": n,
            "code": code,
            "s": s,
            "round s": seconds,
            "of perfect balance": seconds / balanced_seconds(trace),
            "rows / N": summary["rows_processed"] / summary["rounds"] / (32 * n),
        } | more


def simulate(dataset, run, n, settings):
    transport = SimulatedTransport(n, FAST_NETWORK)
    rounds = train_on(transport, dataset, run, **settings).summary["rounds"]
    return {"gradients in, a worker": transport.received_bytes / (8 * (WIDTH + 2) * n * rounds)}


def launch(dataset, run, n, settings):
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in settings.items()]
    run_job(n + 1, *TRAIN, dataset, *flags, "--out", run, "--overwrite", timeout=3600, check=True)
    return {}


def measure(args):
    traces = {path.stem: np.array(Trace.read(path).columns).T for path in args.trace}
    for kind in GENERATED[1:2] if args.quick else GENERATED:
        traces[f"generated, {kind}"] = generated_trace(kind, *((3, 6) if args.quick else (30, 64)))
    simulated, real = [], []
    for name, trace in traces.items():
        simulated += replay(name, trace, SCHEMES, args.scratch, simulate)
        few = trace[:, : 3 if args.quick else 16]
        few = few * (0.02 if args.quick else REAL_SECONDS) / np.median(few)
        real += replay(name, few, REAL_SCHEMES[args.quick :], args.scratch, launch)
    return {"simulated": simulated, "mpirun": real}


def plot(figure, tables):
    figure.set_size_inches(9, 3.4)
    axes, rows = figure.subplots(), tables["simulated"]
    names, shown = distinct(rows, "trace"), (SCHEMES[1], SCHEMES[0], SCHEMES[-1])
    for i, (code, s) in enumerate(shown):
        heights = column(rows, "of perfect balance", code=code, s=s)
        label = f"{code}, s = {s}" if s else "waiting for all"
        places = np.arange(len(names)) + (i - 1) / 3.6
        bars = axes.bar(places, heights, 0.26, color=SCHEME_COLOURS[code], label=label)
        axes.bar_label(bars, fmt="%.2f", padding=2)
    axes.axhline(1, color=SCHEME_COLOURS["allreduce"], linewidth=1, linestyle=":")
    labels = [f"{name}\n{column(rows, 'workers', trace=name)[0]} workers" for name in names]
    axes.set_xticks(range(len(names)), labels)
    axes.set(ylabel="mean round / perfect balance")
    axes.margins(y=0.1)
    figure.legend(loc="outside upper center", ncols=3)


def add_arguments(parser):
    text = "traces to replay, beside three generated ones"
    parser.add_argument("--trace", nargs="+", default=[], type=Path, metavar="FILE", help=text)


if __name__ == "__main__":
    run_benchmark("traces", __doc__, measure, plot, add_arguments=add_arguments)
