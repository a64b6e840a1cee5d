"""A seeded mix of faults for the soak: each job meets two of them, under a random scheme.

A job passes if it ends with the right model, or with status 3 and a resume that reaches it.
"""

import shutil
import signal
from contextlib import suppress

import numpy as np
import psutil

from tests.bad_nodes import BAD_NODES
from tests.mpi_jobs import TRAIN, ULFM, Job, count_rounds, freeze, read_summary, read_theta, run_job

WORKERS = 7
BAD_NODE = ("unmounted", "io-error", "no-memory", "biased", "nan")
IN_MID_RUN = ("killed", "frozen", "SIGUSR1")
BEFORE = ("dies-preparing", "freezes-preparing", "stale lease", "overwrite")
DESCENT = ("--optimizer", "gd", "--l2", 0.1, "--tol", 1e-10, "--worker-timeout", 2)
PACE = ("--delay", "exponential:0.01,0.002")


def write_table(folder):
    """The table, and its ridge regression from the normal equations."""
    rng = np.random.default_rng(0)
    X, y = rng.standard_normal((600, 8)) * np.linspace(0.5, 1.5, 8), rng.standard_normal(600)
    np.savetxt(folder / "table.csv", np.column_stack([X, y]), delimiter=",")
    A = np.column_stack([X, np.ones(len(y))])
    return np.linalg.solve(A.T @ A / len(y) + np.diag([0.1] * 8 + [0]), A.T @ y / len(y))


def play(folder, rng):
    """What happened, and the status of the first start."""
    faults = dict(
        zip(
            rng.sample(range(1, WORKERS + 1), 2),
            rng.sample(BAD_NODE + IN_MID_RUN + BEFORE, 2),
            strict=True,
        )
    )
    scheme = ["--code", rng.choice(["reed-solomon", "binary", "staggered"])]
    scheme += ["--stragglers", rng.choice([1, 2, 2, 3])]
    dataset, run = folder / "mixed", folder / "mixed-run"
    shutil.rmtree(run, ignore_errors=True)

    def among(kinds):
        return ",".join(f"{rank}={fault}" for rank, fault in faults.items() if fault in kinds)

    preparing = "prepare", folder / "table.csv", "--target", 9, "--out", dataset, "--overwrite"
    run_job(WORKERS + 1, BAD_NODES, among(BEFORE), *preparing, launcher_flags=ULFM, check=True)
    arguments = dataset, *DESCENT, *scheme, "--out", run
    if "overwrite" in faults.values():
        run_job(None, *TRAIN, dataset, "--max-iter", 1, "--out", run, check=True)
    if "stale lease" in faults.values():
        run.mkdir(exist_ok=True)
        (run / ".lease").write_text('{"token": "of a job that crashed", "host": "elsewhere"}')
    status_file, rounds = folder / "status", count_rounds(run) + rng.randrange(3, 12)
    flags = *PACE, "--overwrite", "--status-file", status_file
    with Job(
        WORKERS + 1, BAD_NODES, among(BAD_NODE), "train", *arguments, *flags, launcher_flags=ULFM
    ) as job:
        job.wait_until(lambda: count_rounds(run) >= rounds or job.process.poll() is not None)
        ranks = job.ranks()
        for rank, fault in faults.items():
            with suppress(KeyError, psutil.NoSuchProcess, TimeoutError):  # it may have ended
                if fault in ("killed", "frozen"):
                    freeze(job, ranks[rank])
                if fault == "killed":
                    ranks[rank].kill()
                if fault == "SIGUSR1":
                    ranks[0].send_signal(signal.SIGUSR1)
        job.wait(120)
    status = int(status_file.read_text())
    status_file.unlink()
    if status == 3:
        run_job(4, *TRAIN, dataset, *DESCENT, "--out", run, "--resume", check=True)
    elif status:
        raise RuntimeError(f"status {status}:\n{job.output}")
    return " + ".join(faults.values()), " ".join(map(str, scheme[1::2])), status, run


def mixed_jobs(folder, rng, count):
    best, rows = write_table(folder), []
    for _ in range(count):
        try:
            faults, scheme, status, run = play(folder, rng)
        except (RuntimeError, TimeoutError, FileNotFoundError) as failure:
            print(failure, flush=True)
            rows.append(
                {"faults": "?", "scheme": "?", "status": None, "confirmed": None, "error": np.inf}
            )
            continue
        error = float(np.linalg.norm(read_theta(run) - best) / np.linalg.norm(best))
        found = {"status": status, "confirmed": read_summary(run)["confirmed"], "error": error}
        rows.append({"faults": faults, "scheme": scheme} | found)
        print(rows[-1], flush=True)
    return rows
