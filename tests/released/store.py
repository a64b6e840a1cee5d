"""Write datasets and runs of each kind with the installed package, and what it predicts from them.

At a release, `python tests/released/store.py tests/released/COMMIT` pins them. The folder's
`cases.json` tells the tests how each run was made, so the cases below may change between releases.
"""

import contextlib
import importlib
import json
import shutil
import signal
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd

from wgc_mpi import load_model
from wgc_mpi.runs.checkpoint import Checkpoint

TARGETS = ("claims", "cost", "grade", "lapsed")
SAVED_PENALTIES = 3


def table_flags(target, *terms):
    """Give the flags that read the table with one target, and with some of its other terms."""
    unused = [
        name for name in (*TARGETS, "years", "shift", "weight") if name not in (target, *terms)
    ]
    roles = {"years": "--exposure", "shift": "--offset", "weight": "--weights"}
    flags = [f"--target {target} --drop {','.join(unused)} --categorical zone --test-rows 30"]
    return " ".join(flags + [f"{roles[term]} {term}" for term in terms])


DATASETS = {
    "shards": f"rows.csv {table_flags('claims', 'shift', 'weight')}",
    "table-in-place": f"rows.parquet --in-place {table_flags('lapsed')}",
    "arrays-in-place": "X.npy --labels y.npy --in-place --test-rows 30 --divide-by 2",
}
COUNTS = "shards --loss poisson"
# Each run has the arguments of `train`, and the file of new rows that it predicts.
STOPPED = {
    "newton": (f"{COUNTS} --l2 0.01", "new.csv"),
    "newton-l1": ("table-in-place --l1 0.01 --penalty-factors factors.csv", "new.parquet"),
    "newton-bounds": (f"{COUNTS} --l2 0.01 --bounds bounds.csv", "new.csv"),
    "lbfgs": ("arrays-in-place --l2 0.01 --optimizer lbfgs", "new.npy"),
    "sample": (f"{COUNTS} --l2 0.01 --rho 2 --partitions 4", "new.csv"),
    "from-csv": (f"rows.csv {table_flags('grade')} --l2 0.01", "new.csv"),
    "from-libsvm": ("rows.svm --test-rows 30 --l2 0.01", "new.svm"),
}
SEARCHING = {
    "search-l1": ("arrays-in-place --l1 auto", "new.npy"),
    "search-dispersion": ("shards --loss negative-binomial --l2 auto", "new.csv"),
}
FINISHED = {
    "errors-exposure": (
        f"rows.parquet {table_flags('claims', 'years')} --loss poisson --standard-errors robust",
        "new.parquet",
    ),
    "errors-squared": (
        f"rows.parquet {table_flags('cost', 'weight')} --standard-errors classical",
        "new.csv",
    ),
    "errors-ridge": ("table-in-place --l2 0.05 --standard-errors classical", "new.parquet"),
    "errors-softmax": (f"rows.parquet {table_flags('grade')} --standard-errors robust", "new.csv"),
    "searched": ("shards --loss negative-binomial --l2 1,0.1,0.01", "new.csv"),
    "sampled": (f"{COUNTS} --l2 0.01 --rho 2 --partitions 4", "new.csv"),
}


def make_table(rng, rows):
    size, years = rng.normal(size=rows).round(2), rng.uniform(0.5, 2, rows).round(2)
    town, zone, days = (
        rng.integers(3, size=rows),
        rng.integers(3, size=rows),
        rng.integers(700, size=rows),
    )
    z = 0.6 * size + 0.5 * town - 0.3 * zone + days / 1000
    return pd.DataFrame(
        {
            "size": size,
            "town": np.array(["Bern", "Genève", "St. Gallen"])[town],
            "zone": 10 * (zone + 1),
            "start": (pd.Timestamp("2020-01-01") + pd.to_timedelta(days, "D")).date,
            "years": years,
            "shift": np.log(years).round(2),
            "weight": rng.integers(1, 4, rows),
            "claims": rng.poisson(years * np.exp(z) * rng.gamma(2, 0.5, rows)),
            "cost": (z + rng.normal(size=rows)).round(2),
            "grade": np.array(["low", "middle", "high"])[
                np.digitize(z + rng.logistic(size=rows), [0, 1.2])
            ],
            "lapsed": np.where(z + rng.logistic(size=rows) > 0.5, "yes", "no"),
        }
    )


def write_libsvm(path, X, y):
    cells = (" ".join(f"{j + 1}:{x}" for j, x in enumerate(row) if x) for row in X)
    Path(path).write_text("".join(f"{label} {row}\n" for label, row in zip(y, cells, strict=True)))


def write_inputs():
    rng = np.random.default_rng(0)
    table, new = make_table(rng, 150), make_table(rng, 8).drop(columns=[*TARGETS, "weight"])
    new.loc[[0, 2], "town"], new.loc[[1, 2], "zone"] = "Zug", 40  # levels that training never saw
    for name, frame in ("rows", table), ("new", new):
        frame.to_csv(f"{name}.csv", index=False)
        frame.to_parquet(f"{name}.parquet", index=False)
    X = rng.normal(size=(158, 8)).round(1) * (rng.random((158, 8)) < 0.6)
    y = (2 * X[:, 0] - X[:, 1] + rng.logistic(size=158) > 0).astype(np.uint8)
    for name, array in ("X", X[:150]), ("y", y[:150]), ("new", X[150:]):
        np.save(f"{name}.npy", array)
    write_libsvm("rows.svm", X[:150], y[:150])
    write_libsvm("new.svm", X[150:], y[150:])
    Path("bounds.csv").write_text("feature,lower,upper\nsize,0,0.2\ntown=Bern,0,1\n")
    Path("factors.csv").write_text("feature,factor\nsize,0\ntown=Bern,2\n")


def wgc(line, status=0):
    command, *arguments = line.split()
    assert importlib.import_module(f"wgc_mpi.{command}").main(arguments) == status, line


def stopping_when(is_due):
    """Send the signal that stops a run as soon as it has saved a checkpoint that is due."""
    save, sent = Checkpoint.save, []

    def save_and_signal(checkpoint, path):
        save(checkpoint, path)
        if is_due(checkpoint) and not sent:
            sent.append(signal.raise_signal(signal.SIGUSR1))

    return mock.patch.object(Checkpoint, "save", save_and_signal)


def has_stepped(checkpoint):
    return checkpoint.optimizer_state.get("iteration", 0) >= 1


def has_searched(checkpoint):
    return len(checkpoint.choices.get("table", ())) >= SAVED_PENALTIES


def write_dataset(name, flags):
    """Write a dataset and the coefficients of a fit on it, and return that fit's arguments."""
    arguments = f"{name} --l2 0.1"
    wgc(f"prepare {flags} --out {name}")
    wgc(f"train {arguments} --tol 1e-9 --out end")
    shutil.copy("end/coefficients.csv", f"{name}-coefficients.csv")
    shutil.rmtree("end")
    return {"arguments": arguments}


def write_run(name, arguments, new_rows, is_due):
    """Write a run, and return what the tests need to know of it and of its end."""
    train, end = f"train {arguments} --tol 1e-9", name
    case = {"arguments": arguments, "new_rows": new_rows}
    if is_due:
        with stopping_when(is_due):
            wgc(f"{train} --checkpoint-seconds 1e-9 --out {name}", status=3)
        case["position"] = Checkpoint.load(Path(name, "checkpoint.h5")).describe_position()
        end = shutil.copytree(name, "end")
    wgc(f"{train} --resume --out {end}")
    wgc(f"predict {end} {new_rows} --out {name}-predictions.csv")
    summary = load_model(end).summary
    assert summary["converged"], name
    if is_due:
        shutil.rmtree(end)
    return case | {key: summary[key] for key in ("objective", "l1", "l2", "dispersion", "path")}


def write_all():
    write_inputs()
    cases = {"datasets": {name: write_dataset(name, flags) for name, flags in DATASETS.items()}}
    for kind, runs, is_due in (
        ("stopped", STOPPED, has_stepped),
        ("searching", SEARCHING, has_searched),
        ("finished", FINISHED, None),
    ):
        cases[kind] = {name: write_run(name, *run, is_due) for name, run in runs.items()}
    Path("cases.json").write_text(json.dumps(cases, indent=1) + "\n")


if __name__ == "__main__":
    Path(sys.argv[1]).mkdir()
    # A dataset records its inputs' absolute paths, so it is told of a folder that does not exist.
    elsewhere = mock.patch.object(Path, "absolute", lambda path: "/elsewhere" / path)
    with contextlib.chdir(sys.argv[1]), elsewhere:
        write_all()
