"""The native kernel's loss and gradient, beside NumPy's float64 `X @ theta` and `r @ X` alone.

One thread, 80 million entries (more than any cache here), the median of interleaved passes.
"""

import time

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.harness import run_benchmark
from wgc_mpi.glm.families import FAMILIES
from wgc_mpi.glm.kernel import bind_kernel
from wgc_mpi.native import INSTRUCTION_SETS
from wgc_mpi.rows import STORAGE_TYPES, Batch


def speed_ups(width, entries, passes):
    rng = np.random.default_rng(0)
    pixels = rng.integers(256, size=(entries // width, width), dtype=np.uint8)
    stored = {dtype: pixels.astype(dtype) for dtype in STORAGE_TYPES}
    X, y = stored["float64"], rng.integers(2, size=len(pixels)) * 1.0
    theta, out = rng.standard_normal(width + 1) / (100 * width), np.zeros(width + 2)
    loss = FAMILIES["logistic"]()
    contenders = {"numpy": lambda *_: (X @ theta[:-1]) @ X}
    for kernel in INSTRUCTION_SETS:
        for dtype, rows in stored.items():
            contenders[kernel, dtype] = bind_kernel([Batch(rows, y)], loss, kernel=kernel)
    seconds = {name: [] for name in contenders}
    for _ in range(passes):
        for name, contender in contenders.items():
            started = time.perf_counter()
            contender(theta, out)
            seconds[name].append(time.perf_counter() - started)
    numpy = float(np.median(seconds["numpy"]))
    return [
        {"kernel": kernel, "p": width, "numpy ms": numpy * 1e3}
        | {dtype: numpy / np.median(seconds[kernel, dtype]) for dtype in reversed(STORAGE_TYPES)}
        for kernel in INSTRUCTION_SETS
    ]


def measure(args):
    if not INSTRUCTION_SETS:
        raise SystemExit("the native kernel is not built")
    size = (200_000, 2) if args.quick else (80_000_000, 9)
    with threadpool_limits(1):
        rows = [row for width in (20, 100, 784) for row in speed_ups(width, *size)]
    rows.sort(key=lambda row: INSTRUCTION_SETS.index(row["kernel"]))
    return {"times faster than NumPy, logistic loss": rows}


if __name__ == "__main__":
    run_benchmark("kernel", __doc__, measure)
