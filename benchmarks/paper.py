"""The paper's two tables and its figure, at n = 50, k = 20, s = 29 on the simulated transport."""

import numpy as np

from benchmarks.harness import run_benchmark
from benchmarks.plots import column, distinct
from benchmarks.problems import load_images
from benchmarks.runs import logged
from tests.transports import train_on
from wgc_mpi import prepare_arrays
from wgc_mpi.dataset.example import paper_regression
from wgc_mpi.engine.transports.simulated import SimulatedTransport
from wgc_mpi.reporting.canvas import BLUE, VERMILION

# The paper's figures, by rho and weighting.
PAPER_ITERATIONS = {2: (107.55, 145.6), 4: (75.3, 84.4)}
PAPER_ERRORS = {1: (4.37, None), 4: (7.09, 9.08), 10: (7.78, 8.32), 20: (8.17, 8.5)}
PAPER_MNIST_ITERATIONS = {1: (None, None), 4: (25.5, 24.67), 10: (14.67, 14.67), 20: (12.5, 12.67)}
VARIANTS = {
    "weighted": {"blocks": "shuffled", "sampling": "paper"},
    "unweighted": {"blocks": "shuffled", "sampling": "paper", "unweighted": True},
    "uniform": {"blocks": "shuffled", "sampling": "uniform"},
    "sorted blocks": {},
}
PAPER_VARIANTS = ("weighted", "unweighted")
DESCENT = {"scaling": "paper", "step": 1e-7, "tol": 0.1, "max_iter": 5000, "intercept": False}


def train_as_the_paper(args, dataset, **settings):
    n, s = (5, 2) if args.quick else (50, 29)
    run = args.scratch / "run"
    return train_on(SimulatedTransport(n), dataset, run, partitions=20, stragglers=s, **settings)


def from_paper(figures, rho, variant):
    return dict(zip(PAPER_VARIANTS, figures[rho], strict=True)).get(variant)


def regression_row(args, datasets, rho, variant):
    iterations, errors, curves, settings = [], [], [], DESCENT | VARIANTS[variant]
    for seed, dataset in enumerate(datasets):
        model = train_as_the_paper(args, dataset, rho=rho, seed=seed, **settings)
        exact = np.linalg.lstsq(*paper_regression(seed), rcond=None)[0]
        iterations.append(model.summary["iterations"])
        errors.append(np.square(model.coef - exact).sum())
        curves.append(logged(args.scratch / "run", "gradient_norm"))
    shortest = min(map(len, curves))
    return {
        "rho": rho,
        "variant": variant,
        "iterations": float(np.mean(iterations)),
        "paper": from_paper(PAPER_ITERATIONS, rho, variant),
        "squared error": float(np.mean(errors)),
        "mean gradient norm": np.mean([curve[:shortest] for curve in curves], axis=0).tolist(),
    }


def classification_row(args, datasets, rho, variant):
    summaries = [
        train_as_the_paper(args, dataset, rho=rho, seed=seed, l2=1e-3, **VARIANTS[variant]).summary
        for seed, dataset in enumerate(datasets)
    ]
    errors = [100 * summary["test_error"] for summary in summaries]
    return {
        "rho": rho,
        "variant": variant if rho > 1 else "all rows",
        "test error %": float(np.mean(errors)),
        "standard error": float(np.std(errors, ddof=1) / np.sqrt(len(errors))),
        "paper %": from_paper(PAPER_ERRORS, rho, variant),
        "iterations": float(np.mean([summary["iterations"] for summary in summaries])),
        "paper iterations": from_paper(PAPER_MNIST_ITERATIONS, rho, variant),
    }


def measure(args):
    regressions = [
        prepare_arrays(*paper_regression(seed), args.scratch / f"regression-{seed}", seed=seed)
        for seed in range(1 if args.quick else 20)
    ]
    name, X, y = load_images(args.mnist)
    split = {"test_rows": round(len(y) * 1791 / 11791), "divide_by": 255}
    images = [
        prepare_arrays(X, y, args.scratch / f"images-{seed}", seed=seed, **split)
        for seed in range(2 if args.quick else 6)
    ]
    rhos = (4,) if args.quick else (4, 10, 20)
    cases = [(1, "weighted")] + [(rho, variant) for rho in rhos for variant in VARIANTS]
    return {
        "regression": [
            regression_row(args, regressions, rho, variant)
            for rho in PAPER_ITERATIONS
            for variant in PAPER_VARIANTS
        ],
        f"{name}, l2 = 1e-3": [classification_row(args, images, *case) for case in cases],
    }


def plot(figure, tables):
    rows = tables["regression"]
    for axes, rho in zip(figure.subplots(1, 2, sharey=True), distinct(rows, "rho"), strict=True):
        for variant, colour in zip(PAPER_VARIANTS, (BLUE, VERMILION), strict=True):
            (curve,) = column(rows, "mean gradient norm", rho=rho, variant=variant)
            axes.semilogy(curve, color=colour, label=variant)
        axes.set(title=f"rho = {rho}", xlabel="iteration, until the first run ends")
        axes.legend()
    figure.axes[0].set(ylabel="gradient norm, mean of the runs")


if __name__ == "__main__":
    run_benchmark("paper", __doc__, measure, plot, uses_mnist=True)
