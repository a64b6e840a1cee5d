"""The settings of a run, and the flags that set them. It imports nothing heavy."""

from __future__ import annotations

import argparse
import math
import numbers
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

from wgc_mpi.coding import CODES, INEXACT_CODES
from wgc_mpi.engine.delays import parse_delay
from wgc_mpi.errors import InputError
from wgc_mpi.glm.families import FAMILIES
from wgc_mpi.keywords import check_switches, flag, naming_keywords
from wgc_mpi.readers.options import column_names
from wgc_mpi.sizes import parse_size
from wgc_mpi.solvers import SOLVERS

if TYPE_CHECKING:
    from wgc_mpi.coding.own import Code

CHOICES = {
    "loss": tuple(FAMILIES),
    "sampling": ("leverage", "uniform", "paper"),
    "blocks": ("sorted", "shuffled"),
    "scaling": ("normalized", "paper"),
    "code": tuple(CODES),
    "decode": ("first-f", "earliest"),
    "optimizer": tuple(SOLVERS),
    "standard_errors": ("classical", "robust", "cluster"),
}
FILES = ("partition_weights", "bounds", "penalty_factors")
COLUMNS = ("absorb", "drop")  # For raw files and tables, these are flags for reading them.
_MOST_FOLDS = 100
# A penalty's strength: a number, several to choose among, or "auto".
Strength: TypeAlias = float | Sequence[float] | str
_LEAST_COUNTS = {
    "partitions": 1,
    "stragglers": 0,
    "max_iter": 1,
    "seed": 0,
    "slow_workers": 0,
    "threads": 1,
    "workers": 1,
    "folds": 2,
    "min_count": 1,
}
_LEAST_NUMBERS = {"l2": 0, "l1": 0, "rho": 1, "tol": 0, "checkpoint_seconds": 0, "slow_seconds": 0}


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The settings of a fit, one for each flag of `train`. Those left at None are chosen."""

    formula: str | None = None
    drop: Sequence[str] = ()  # columns of a prepared dataset or of a table
    loss: str | None = None
    power: float | None = None
    dispersion: float | None = None
    l2: Strength = 0.0
    l1: Strength = 0.0
    folds: int = 5
    bounds: Path | Mapping[str, Sequence[float | None]] | None = None
    penalty_factors: Path | Mapping[str, float] | None = None
    standard_errors: str | None = None
    absorb: Sequence[str] = ()  # text columns of a prepared dataset, or columns of a table
    intercept: bool = True
    min_count: int | None = None
    rho: float = 1.0
    partitions: int | None = None
    sampling: str = "leverage"
    blocks: str | None = None
    unweighted: bool = False
    resample: bool = False
    scaling: str = "normalized"
    partition_weights: Path | None = None
    stragglers: int | None = None
    code: str | Code = "reed-solomon"
    decode: str = "first-f"
    optimizer: str | None = None
    step: float | None = None
    tol: float = 1e-6
    max_iter: int = 1000
    seed: int = 0
    checkpoint_seconds: float = 300.0
    worker_timeout: float = 60.0
    slow_workers: int = 0
    slow_seconds: float = 0.0
    delay: str | None = None
    threads: int | None = None
    memory: int | float | str | None = None  # of each rank: bytes, or text such as "4G"
    dry_run: bool = False
    workers: int | None = None  # that a dry run plans for

    @classmethod
    def from_arguments(cls, args: argparse.Namespace) -> Settings:
        """Make the settings from parsed flags."""
        return cls(**{f.name: getattr(args, f.name) for f in fields(cls) if f.name not in COLUMNS})

    @naming_keywords()
    def __post_init__(self) -> None:
        for name in ("l1", "l2"):
            object.__setattr__(self, name, _as_strength(name, getattr(self, name)))
        for name in COLUMNS:
            given = getattr(self, name)
            object.__setattr__(self, name, column_names(name, () if given is None else given))
        for name, value in vars(self).items():
            if name not in COLUMNS and (value is not None or getattr(Settings, name) is not None):
                _check(name, value)
        if bool(self.slow_workers) != bool(self.slow_seconds):
            raise InputError("--slow-workers and --slow-seconds go together")
        if self.workers and not self.dry_run:
            raise InputError(
                "--workers only plans a job, and so needs --dry-run. To train on N workers, start "
                "N + 1 ranks with mpirun or srun"
            )
        if (solver := self.optimizer) in ("newton", "lbfgs"):
            if self.step is not None:
                raise InputError(f"--step is for gd and nesterov; {solver} finds its own")
            if self.resample or self._is_inexact:
                cause = "--resample" if self.resample else f"--code {_name_of(self.code)}"
                raise InputError(f"{solver} needs exact gradients: use gd or nesterov with {cause}")
        if self.resample and self.rho == 1:
            raise InputError("--resample needs a --rho above 1")
        if self.resample and (self.unweighted or "paper" in (self.sampling, self.scaling)):
            raise InputError(
                "--resample needs a sample without bias, so it excludes --unweighted, "
                "--sampling paper and --scaling paper"
            )
        if self.partition_weights and self.blocks == "sorted":
            raise InputError(
                "--partition-weights refer to runs of rows, so --blocks cannot be sorted"
            )
        if self.delay is not None:
            parse_delay(self.delay)
        self._check_model()
        if self.standard_errors and (reason := self._why_errors_would_mislead()):
            raise InputError(f"--standard-errors would mislead {reason}")

    @property
    def is_search(self) -> bool:
        """Whether the penalty is chosen by cross-validation."""
        return is_choice(self.l1) or is_choice(self.l2)

    @property
    def _is_inexact(self) -> bool:
        return self.code in INEXACT_CODES or not getattr(self.code, "exact", True)

    def _check_model(self) -> None:
        for name, loss in (("power", "tweedie"), ("dispersion", "negative-binomial")):
            if getattr(self, name) is not None and self.loss != loss:
                raise InputError(f"{flag(name)} is for the {loss} loss: choose that as --loss")
        if self.folds > _MOST_FOLDS:
            raise InputError(f"--folds must be at most {_MOST_FOLDS}, not {self.folds}")
        if self._is_inexact:
            inexact = f"exact sums, which --code {_name_of(self.code)} does not give"
            if self.is_search:
                raise InputError(f"cross-validation needs {inexact}")
            if self.loss == "negative-binomial" and self.dispersion is None:
                raise InputError(f"give --dispersion, as its estimate needs {inexact}")

    def _why_errors_would_mislead(self) -> str | None:
        if any(self.l1) if isinstance(self.l1, Sequence) else self.l1:
            return (
                "under --l1, which picks the features by the same rows that would judge them. "
                "Use --l2, or no penalty"
            )
        if self.rho > 1:
            return "with --rho: they would leave out the error that comes from the sample"
        if self._is_inexact:
            return f"with --code {_name_of(self.code)}, whose sums are those of a sample"
        if self.partition_weights:
            return "with --partition-weights, which say nothing of a row's variance: use --weights"
        return None


def is_choice(strength: Strength) -> bool:
    """Tell whether a penalty's strength is a list or "auto", and so has to be searched for."""
    return isinstance(strength, tuple | str)


def _as_strength(name: str, value: Any) -> Any:
    """Turn several numbers into a tuple, as settings never change."""
    if isinstance(value, list | tuple | range) or getattr(value, "ndim", 0) > 0:
        if not len(value):
            raise InputError(f"{flag(name)} needs at least one number to choose from")
        for number in value:
            _check(name, number, may_choose=False)
        return tuple(map(float, value))
    return value


def _parse_strength(text: str) -> Strength:
    if text == "auto":
        return text
    try:
        return tuple(map(float, text.split(","))) if "," in text else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"{text!r} is not a number, a list such as 0.1,0.01, or auto"
        ) from None


def _name_of(code: str | Code) -> str:
    return code if isinstance(code, str) else code.name


def _check(name: str, value: Any, *, may_choose: bool = True) -> None:
    is_number = isinstance(value, numbers.Real) and math.isfinite(value) and type(value) is not bool
    if name == "code" and not isinstance(value, str):
        from wgc_mpi.coding.own import find_code

        find_code(value)
        return
    if name in CHOICES:
        fits = isinstance(value, str) and value in CHOICES[name]
        wanted = f"one of {', '.join(CHOICES[name])}"
    elif name in _LEAST_COUNTS:
        fits = (
            is_number and isinstance(value, numbers.Integral) and int(value) >= _LEAST_COUNTS[name]
        )
        wanted = f"a whole number of at least {_LEAST_COUNTS[name]}"
    elif name in _LEAST_NUMBERS:
        fits = is_number and value >= _LEAST_NUMBERS[name]
        wanted = f"a number of at least {_LEAST_NUMBERS[name]}"
        if name in ("l1", "l2") and may_choose and not is_number:
            fits = isinstance(value, tuple) or (isinstance(value, str) and value == "auto")
            wanted += ", a list of such numbers, or 'auto'"
    elif name == "power":
        fits, wanted = is_number and 1 < value < 2, "above 1 and below 2"
    elif name in ("step", "worker_timeout", "dispersion"):
        fits, wanted = is_number and value > 0, "a positive number"
    elif name in FILES:
        fits, wanted = isinstance(value, str | os.PathLike), "the path of a file"
        if name != "partition_weights":
            fits, wanted = fits or isinstance(value, Mapping), f"{wanted}, or a mapping"
    elif name == "formula":
        fits, wanted = isinstance(value, str) and bool(value.strip()), "text, such as 'y ~ a + b'"
    elif name == "memory":
        fits, wanted = bool(parse_size(value)), "a size such as 512M or 4GB, or a number of bytes"
    elif name == "delay":
        fits, wanted = isinstance(value, str), "text, such as 'trace:FILE'"
    else:
        return check_switches(**{name: value})
    if not fits:
        raise InputError(f"{flag(name)} must be {wanted}, not {value!r}")


def add_settings_arguments(parser: argparse.ArgumentParser) -> None:
    """Add a flag for each setting to the parser."""

    def add(name: str, help: str, kind: Any = None, metavar: str | None = None) -> None:
        default = getattr(Settings, name)
        if default:
            help += f" (default: {default:g})" if kind else f" (default: {default})"
        group.add_argument(
            flag(name),
            type=kind,
            metavar=metavar,
            default=default,
            choices=CHOICES.get(name),
            help=help,
        )

    group = parser.add_argument_group("objective")
    add("formula", "the target and the terms, as in 'y ~ log(a) + bs(b, df=5) + c:d'", str, "TEXT")
    add(
        "loss",
        "default: logistic for two labels, softmax for more words, poisson for counts with an "
        "exposure, else squared",
    )
    add("power", "tweedie's variance grows as the mean to this power (default: 1.5)", float, "P")
    add(
        "dispersion", "negative-binomial's variance is mu + A mu^2 (default: estimated)", float, "A"
    )
    search = "; a list such as 0.1,0.01, or auto, is searched by cross-validation"
    add("l2", "add X/2 |coef|^2 to the mean loss" + search, _parse_strength, "X")
    add("l1", "add X |coef|_1 to the mean loss" + search, _parse_strength, "X")
    add("folds", "for that search", int, "K")
    add("bounds", "on coefficients: a CSV file with the columns feature,lower,upper", Path, "FILE")
    add("penalty_factors", "a CSV file with the columns feature,factor", Path, "FILE")
    add("standard_errors", "add them to coefficients.csv, with z and p values")
    group.add_argument("--no-intercept", dest="intercept", action="store_false", help="fix it at 0")
    add(
        "partition_weights",
        "a weight for each of the rho * k blocks, as text or .npy",
        Path,
        "FILE",
    )

    group = parser.add_argument_group("sampling")
    add("rho", "train on a sample of 1/R of the rows", float, "R")
    add("sampling", "leverage takes heavy blocks for certain; paper is the paper's literal draw")
    add("blocks", "rows of similar leverage (the default), or the paper's shuffled rows")
    group.add_argument("--unweighted", action="store_true", help="count each drawn block once")
    group.add_argument(
        "--resample",
        action="store_true",
        help="draw a fresh sample in each round, and tend to the optimum of all rows",
    )
    add("scaling", "paper: the summed loss, with the paper's draw and its factor count / (r Pi)")

    group = parser.add_argument_group("cluster")
    add("partitions", "default: the first multiple of the workers from 20", int, "K")
    add("stragglers", "workers not to wait for (default: a tenth, at most 5)", int, "S")
    add("code", "how partitions are placed and combined")
    add("decode", "earliest ends a round as soon as the replies decode")
    add("worker_timeout", "seconds of silence that count as a loss", float, "T")
    add("threads", "for each rank (default: the cores that are its own)", int, "T")
    add("memory", "of each rank, such as 4G (default: what it is found to have)", str, "SIZE")
    group.add_argument(
        "--dry-run", action="store_true", help="print the job's memory and traffic, and stop"
    )
    add("workers", "with --dry-run in one process: plan a job of so many workers", int, "N")
    add("checkpoint_seconds", "time between checkpoints", float, "T")

    group = parser.add_argument_group("optimizer")
    add("optimizer", "default: newton, or gd with --step, --resample or an inexact code")
    add("step", "a fixed step for gd and nesterov (default: a safe one)", float, "X")
    add(
        "tol",
        "stop at this gradient norm, and within 100 X of the optimum; 0 runs to --max-iter",
        float,
        "X",
    )
    add("max_iter", "most iterations", int, "N")
    add("seed", "for the sample, the shuffle, the folds and the delays (default: 0)", int, "S")

    group = parser.add_argument_group("injected delays, for experiments")
    add("slow_workers", "this many workers sleep before each task", int, "COUNT")
    add("slow_seconds", "for so long", float, "T")
    add(
        "delay",
        "every task sleeps: exponential:SHIFT,MEAN, pareto:SCALE,SHAPE or trace:FILE[,SCALE]",
        str,
        "MODEL",
    )
