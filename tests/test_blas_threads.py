"""Fits keep BLAS to one thread, and give the caller's count back."""

import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from itertools import permutations, product

from threadpoolctl import threadpool_info, threadpool_limits

from support import make_problem
from wgc_mpi import InputError, fit_arrays
from wgc_mpi.fitting import training


def test_fits_that_overlap_in_any_order_or_fail_restore_the_count():
    """It takes a new process, as this one's main thread holds a limit that others may not lift."""
    subprocess.run([sys.executable, __file__], check=True, timeout=120)


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def overlap_fits(order_of_ends, fails, train=training.train):
    started, gates = threading.Semaphore(0), {rows: threading.Event() for rows in order_of_ends}
    seen = []

    def held(dataset, context):
        started.release()
        assert gates[dataset.manifest.rows].wait(60)
        seen.append(blas_threads())
        if fails:
            raise InputError("it fails")
        return train(dataset, context)

    training.train, fits = held, {}
    with ThreadPoolExecutor(len(gates)) as pool:
        for rows in sorted(gates):
            fits[rows] = pool.submit(fit_arrays, *make_problem(rows=rows))
            assert started.acquire(timeout=60)
        for rows, gate in gates.items():
            gate.set()
            assert isinstance(fits[rows].exception(60), InputError) == fails
        assert seen == [{1}] * len(gates) and blas_threads() == {3}, (order_of_ends, seen)


if __name__ == "__main__":
    with ThreadPoolExecutor(1) as setter:  # a thread that has ended holds no limit
        setter.submit(threadpool_limits, 3, "blas").result()
    for case in product(permutations([100, 101, 102]), [False, True]):
        overlap_fits(*case)
