"""Excess squared loss of a sample at rho = 10, on rows from Student's t with 2 degrees of freedom.

20000 x 20 rows, k = 20. The median is over 40 seeds, each with its own data and sample.
"""

import numpy as np

from benchmarks.harness import run_benchmark
from wgc_mpi import Settings, fit, prepare_arrays

VARIANTS = {
    "uniform": {"sampling": "uniform", "blocks": "shuffled"},
    "shuffled blocks": {"blocks": "shuffled", "sampling": "paper"},
    "sorted blocks, the paper's draw": {"sampling": "paper"},
    "sorted blocks": {},
}


def median_excess_losses(folder, seeds, rows):
    """Over all rows: the loss of the sample's model over the least loss, less 1."""
    excess = {name: [] for name in VARIANTS}
    for seed in range(seeds):
        rng = np.random.default_rng(seed)
        X = rng.standard_normal((rows, 20)) / np.sqrt(rng.chisquare(2, (rows, 1)) / 2)
        y = X @ rng.standard_normal(20) + rng.standard_normal(rows)
        least = np.linalg.lstsq(np.column_stack([X, np.ones(rows)]), y, rcond=None)[1][0]
        dataset = prepare_arrays(X, y, folder / "set", seed=seed, overwrite=True)
        for name, variant in VARIANTS.items():
            model = fit(dataset, Settings(rho=10, seed=seed, tol=1e-9, **variant))
            excess[name].append(np.square(model.predict(X) - y).sum() / least - 1)
    return {name: float(np.median(values)) for name, values in excess.items()}


def measure(args):
    losses = median_excess_losses(args.scratch, *((2, 2000) if args.quick else (40, 20000)))
    return {
        "median excess loss": [
            {"sample": name, "excess %": 100 * loss, "against uniform": loss / losses["uniform"]}
            for name, loss in losses.items()
        ]
    }


if __name__ == "__main__":
    run_benchmark("sampling", __doc__, measure)
