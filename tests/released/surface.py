"""Describe the public surface of the installed package.

At a release, `python tests/released/surface.py > tests/released/COMMIT.json` pins it.
"""

import argparse
import contextlib
import csv
import importlib
import inspect
import json
import tempfile
from pathlib import Path
from unittest import mock

import numpy as np

import wgc_mpi

COMMANDS = ("prepare", "train", "predict", "report", "info")


def flags_of(command):
    with (
        mock.patch.object(argparse.ArgumentParser, "print_help", autospec=True) as print_help,
        contextlib.suppress(SystemExit),
    ):
        importlib.import_module(f"wgc_mpi.{command}").main(["--help"])
    return {
        (action.option_strings or [action.dest])[-1]: {
            "values": action.nargs,
            "default": action.default,
            "required": action.required,
            "choices": action.choices and list(action.choices),
        }
        for action in print_help.call_args.args[0]._actions
    }


def parameters_of(function):
    return [
        [p.name, p.kind.name, "required" if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
        if p.kind != p.VAR_KEYWORD
    ]


def keys_of(content, prefix=""):
    for key, value in content.items():
        yield prefix + key
        if isinstance(value, dict):
            yield from keys_of(value, f"{prefix}{key}.")


def describe(folder):
    X = np.random.default_rng(0).normal(size=(50, 2))
    dataset = wgc_mpi.prepare_arrays(X, X[:, 0] > 0, folder / "set", test_rows=10)
    model = wgc_mpi.fit(dataset, wgc_mpi.Settings(l2=0.1), out=folder / "run")
    exported = {name: getattr(wgc_mpi, name) for name in wgc_mpi.__all__}
    errors = {n: v for n, v in exported.items() if inspect.isclass(v) and issubclass(v, Exception)}
    callables = {n: v for n, v in exported.items() if n not in (*errors, "Model")}
    for owner in ("Model", "Loss"):
        for name, member in inspect.getmembers(exported[owner], inspect.isfunction):
            if not name.startswith("_"):
                callables[f"{owner}.{name}"] = member
    with (folder / "run" / "rounds.csv").open() as rounds:
        columns = next(csv.reader(rounds))
    return {
        "flags": {command: flags_of(command) for command in COMMANDS},
        "parameters": {name: parameters_of(member) for name, member in callables.items()},
        "errors": {
            name: [error.exit_status, *(base.__name__ for base in error.__mro__)]
            for name, error in errors.items()
        },
        "model attributes": [name for name in dir(model) if not name.startswith("_")],
        "run files": sorted(path.name for path in (folder / "run").iterdir()),
        "summary keys": list(keys_of(json.loads((folder / "run" / "summary.json").read_text()))),
        "round columns": columns,
    }


def _lines(value, depth):
    """JSON with a line for each flag and each function."""
    if not depth or not isinstance(value, dict):
        return json.dumps(value)
    entries = (f"{json.dumps(key)}: {_lines(entry, depth - 1)}" for key, entry in value.items())
    return "{\n" + ",\n".join(entries) + "\n}"


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        print(_lines(describe(Path(scratch)), 3))
