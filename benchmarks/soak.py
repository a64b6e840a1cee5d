"""Real signals to real ranks, again and again. It fails unless every try ends well.

A try passes with status 0, the right `lost_workers`, and a model within 1e-8 of an undisturbed
run. The descent never settles, so a lost or repeated step would show. Needs Open MPI 5.
"""

import random
import shutil
import signal
import sys
import time
from itertools import product

import numpy as np

from benchmarks.harness import run_benchmark
from benchmarks.mixed_faults import mixed_jobs
from benchmarks.problems import logistic_problem
from tests.mpi_jobs import (
    TRAIN,
    ULFM,
    Job,
    count_rounds,
    freeze,
    private_bytes,
    read_summary,
    read_theta,
    run_job,
)
from wgc_mpi import prepare_arrays

DESCENT = ("--optimizer", "nesterov", "--step", 1e-6, "--tol", 0, "--partitions", 20)
STEPS = 60
PACE = ("--delay", "exponential:0.01,0.002")
WIDE = 200_000
# What happens, p, workers, s, victims, tries.
HARMS = (
    ("killed", 20, 50, 29, 29, 20),
    ("frozen", 20, 50, 29, 29, 20),
    ("frozen, ULFM", 20, 50, 29, 29, 3),
    ("killed", 20, 50, 1, 49, 20),
    ("killed", WIDE, 50, 29, 29, 2),
    ("frozen", WIDE, 50, 29, 29, 2),
    ("killed", WIDE, 50, 1, 49, 2),
)
RELAY_CODES, RELAY_TRIES = ("reed-solomon", "binary", "staggered"), 5
QUICK_HARMS = (("killed", 20, 4, 2, 2, 1),)


class Problem:
    def __init__(self, folder, width):
        rng = np.random.default_rng(0)
        X = rng.standard_normal((40, width), np.float32)
        self.dataset = prepare_arrays(X, rng.standard_normal(40), folder / f"set-{width}")
        self.run = folder / "run"
        self.arguments = (*TRAIN, self.dataset, *DESCENT, "--max-iter", STEPS, "--out", self.run)
        run_job(None, *self.arguments, "--overwrite", check=True)
        self._expected = read_theta(self.run)

    def error(self):
        difference = read_theta(self.run) - self._expected
        return float(np.linalg.norm(difference) / np.linalg.norm(self._expected))


def harm_workers(problem, rng, harm, workers, stragglers, count):
    """The model's error, or infinity if the job did not end as it should."""
    shutil.rmtree(problem.run)
    victims = rng.sample(range(1, workers + 1), count)
    arguments = (*problem.arguments, *PACE, "--stragglers", stragglers)
    with Job(workers + 1, *arguments, launcher_flags=() if harm == "frozen" else ULFM) as job:
        job.wait_for_rounds(problem.run, 1, timeout=300)
        ranks = job.ranks()
        job.wait_for_rounds(problem.run, rng.randrange(2, STEPS // 3), timeout=300)
        for rank in victims:
            ranks[rank].send_signal(signal.SIGKILL if harm == "killed" else signal.SIGSTOP)
        return error_at_end(problem, job, victims)


def harm_relays(problem, rng, harm, code, workers, stragglers):
    """Like `harm_workers`, but each victim has a moment of its own, in rounds that are nearly all
    spreading and adding. A wait for the time-out counts as a hang."""
    shutil.rmtree(problem.run)
    victims = rng.sample(range(1, workers + 1), stragglers)
    flags = ("--code", code, "--stragglers", stragglers, "--worker-timeout", 3600)
    launcher_flags = ULFM if harm == "killed" else ()
    with Job(workers + 1, *problem.arguments, *flags, launcher_flags=launcher_flags) as job:
        for rank in victims:
            job.wait_for_rounds(problem.run, count_rounds(problem.run) + 1, timeout=300)
            victim = job.ranks()[rank]
            time.sleep(rng.uniform(0, 0.03))
            victim.kill() if harm == "killed" else freeze(job, victim)
        return error_at_end(problem, job, victims)


def error_at_end(problem, job, victims):
    try:
        status = job.wait(300)
    except TimeoutError:
        status = "none, as it hangs"
    if status or read_summary(problem.run)["lost_workers"] != sorted(victims):
        print(f"status {status} after {count_rounds(problem.run)} rounds")
        print(f"victims {sorted(victims)}\n{job.read_output()}", flush=True)
        return np.inf
    return problem.error()


def kill_and_resume(problem, rng, kills):
    """Kill the whole job, every other time in a checkpoint write, and resume on other ranks."""
    shutil.rmtree(problem.run)
    arguments, torn = (*problem.arguments, *PACE, "--resume", "--checkpoint-seconds", 0), 0

    def is_writing():
        return any(problem.run.glob(".checkpoint.h5.*.partial"))

    for kill in range(kills):
        before = count_rounds(problem.run)
        with Job(rng.randrange(3, 7), *arguments) as job:
            job.wait_for_rounds(problem.run, before + 2)
            server = job.ranks()[0]
            time.sleep(rng.uniform(0, 0.05))
            if kill % 2:
                job.wait_until(is_writing)
            server.kill()
        torn += is_writing()
    run_job(3, *arguments, check=True)
    return {"kills": kills, "in a checkpoint write": torn, "error": problem.error()}


def watch_memory(folder, rounds):
    dataset, run = prepare_arrays(*logistic_problem(40, 784), folder / "long"), folder / "long-run"
    flags = ("--stragglers", 1, "--max-iter", 10**9, "--out", run)
    rows = []
    with Job(4, *TRAIN, dataset, *DESCENT, *flags) as job:
        job.wait_for_rounds(run, 5)
        ranks = job.ranks()
        ranks[2].suspend()
        for mark in (rounds // 100, rounds // 10, rounds // 2, rounds):
            job.wait_until(lambda m=mark: time.sleep(0.3) or count_rounds(run) >= m, timeout=900)
            rows.append({"round": count_rounds(run), "rank 0 MB": private_bytes(ranks[0]) / 1e6})
    return rows


def measure(args):
    rng, rows = random.Random(0), []
    problems = {
        width: Problem(args.scratch, width) for width in ((20,) if args.quick else (20, WIDE))
    }
    for harm, width, n, s, count, tries in QUICK_HARMS if args.quick else HARMS:
        errors = [harm_workers(problems[width], rng, harm, n, s, count) for _ in range(tries)]
        row = {"workers": f"{count} of {n} {harm}", "s": s, "p": width, "tries": tries}
        rows.append(row | {"passed": sum(e < 1e-8 for e in errors), "error": max(errors)})
        print(rows[-1], flush=True)
    relays = []
    for harm, code in [] if args.quick else product(("killed", "frozen"), RELAY_CODES):
        errors = [harm_relays(problems[WIDE], rng, harm, code, 10, 3) for _ in range(RELAY_TRIES)]
        row = {"workers": f"3 of 10 {harm}", "code": code, "tries": RELAY_TRIES}
        relays.append(row | {"passed": sum(e < 1e-8 for e in errors), "error": max(errors)})
        print(relays[-1], flush=True)
    return {
        "lost workers": rows,
        **({"lost while relaying": relays} if relays else {}),
        "mixed faults": mixed_jobs(args.scratch, random.Random(13), 1 if args.quick else 50),
        "the whole job killed": [
            kill_and_resume(problems[max(problems)], rng, 1 if args.quick else 10)
        ],
        "one worker frozen": watch_memory(args.scratch, 500 if args.quick else 100_000),
    }


if __name__ == "__main__":
    results = run_benchmark("soak", __doc__, measure)
    tried = results["lost workers"] + results["the whole job killed"] + results["mixed faults"]
    tried += results.get("lost while relaying", [])
    sys.exit(not all(row["error"] < 1e-8 for row in tried))
