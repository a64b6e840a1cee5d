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
import typing
from pathlib import Path
from unittest import mock

import numpy as np

import wgc_mpi
from wgc_mpi import estimators

COMMANDS = ("prepare", "train", "predict", "report", "info")
SPECIAL_METHODS = ("__enter__", "__exit__")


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


def keywords_of(function):
    """List the keywords that a function takes through `**keywords: Unpack[...]`."""
    *_, last = inspect.signature(function).parameters.values()
    (keywords,) = typing.get_args(eval(last.annotation, inspect.unwrap(function).__globals__))
    return list(keywords.__annotations__)


def members_of(instance):
    """List an object's public names, except those that only scikit-learn's classes define."""
    foreign = {
        name
        for base in type(instance).__mro__
        if base.__module__.startswith("sklearn")
        for name in vars(base)
    }
    names = set(dir(instance)) - (foreign - vars(type(instance)).keys())
    return sorted(name for name in names if name in SPECIAL_METHODS or not name.startswith("_"))


def keys_of(content, prefix=""):
    """Yield the keys at every depth. The first entry of a list stands for all of them."""
    for key, value in content.items():
        yield prefix + key
        if isinstance(value, list) and value:
            value = value[0]
        if isinstance(value, dict):
            yield from keys_of(value, f"{prefix}{key}.")


class OwnCode(wgc_mpi.Code):
    def encoding_matrix(self, workers, stragglers):
        return np.eye(workers)


class OwnLoss(wgc_mpi.Loss):
    name = "own"

    def value_and_slope(self, z, y):
        return (z - y) ** 2 / 2, z - y


def describe(folder):
    X = np.random.default_rng(0).normal(size=(50, 2))
    dataset = wgc_mpi.prepare_arrays(X, X[:, 0] > 0, folder / "set", test_rows=10)
    model = wgc_mpi.fit(dataset, wgc_mpi.Settings(l2=0.1), out=folder / "run")
    exported = {name: getattr(wgc_mpi, name) for name in wgc_mpi.__all__}
    exported |= {name: getattr(estimators, name) for name in estimators.__all__}
    errors = {n: v for n, v in exported.items() if inspect.isclass(v) and issubclass(v, Exception)}
    callables = {n: v for n, v in exported.items() if n not in (*errors, "Model")}
    instances = {
        "Model": model,
        "Loss": OwnLoss(),
        "Code": OwnCode(),
        "Settings": wgc_mpi.Settings(),
        "CodedSum": wgc_mpi.CodedSum(None, partitions=1, load=int, compute=np.add),
        "Trial": wgc_mpi.compare_codes(["uncoded"], workers=2, stragglers=0, rounds=1)[0],
        "CodedRegressor": estimators.CodedRegressor().fit(X, X[:, 0] ** 2),
        "CodedClassifier": estimators.CodedClassifier(l2=0.1).fit(X, X[:, 0] > 0),
    }
    members = {owner: members_of(instance) for owner, instance in instances.items()}
    # Only the fields of Settings are public.
    members["Settings"] = list(inspect.signature(wgc_mpi.Settings).parameters)
    for owner, names in members.items():
        for name in names:
            member = getattr(exported.get(owner), name, None)
            if inspect.isfunction(member) and not name.endswith("_request"):  # scikit-learn's
                callables[f"{owner}.{name}"] = member
    with instances["CodedSum"] as total:
        callables["CodedSum's total"] = total
    with (folder / "run" / "rounds.csv").open() as rounds:
        columns = next(csv.reader(rounds))
    return {
        "flags": {command: flags_of(command) for command in COMMANDS},
        "parameters": {name: parameters_of(member) for name, member in callables.items()},
        "keywords": {
            name: keywords_of(exported[name]) for name in ("fit_arrays", "prepare_arrays")
        },
        "members": members,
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
