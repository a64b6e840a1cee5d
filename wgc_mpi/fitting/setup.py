"""Settings meet the data and the cluster: open choices are made, and impossible ones refused."""

import hashlib
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, cast

import numpy as np

from wgc_mpi.coding.code import GradientCode
from wgc_mpi.coding.own import find_code
from wgc_mpi.dataset.dataset import Classes, Order
from wgc_mpi.dataset.manifest import Manifest
from wgc_mpi.engine.delays import Delays
from wgc_mpi.engine.scheme import Scheme, choose_stragglers
from wgc_mpi.errors import InputError
from wgc_mpi.fitting.partition_weights import read_partition_weights
from wgc_mpi.fitting.settings import FILES, Settings, is_choice
from wgc_mpi.glm.families import FAMILIES, stored_family, usual_family
from wgc_mpi.glm.families.own import Loss, OwnFamily
from wgc_mpi.glm.family import Family
from wgc_mpi.glm.penalty import Penalty
from wgc_mpi.rows import Array
from wgc_mpi.runs.checkpoint import dataset_identity
from wgc_mpi.schema import Schema

_USUAL_PARTITIONS, _MOST_NAMED = 20, 1000
_NARROW, _WIDE_PIECE_ROWS, _PIECE_GRADIENTS = 1024, 64, 4


@dataclass(frozen=True)
class Cluster:
    """The choices that can be made before a row has been read."""

    given: Settings
    workers: int
    scheme: Scheme
    block_weights: Array | None

    @classmethod
    def of(cls, given: Settings, workers: int) -> "Cluster":
        code = find_code(given.code)
        stragglers = choose_stragglers(code, given.stragglers, workers, "--stragglers")
        if given.slow_workers > workers:
            raise InputError(
                f"--slow-workers {given.slow_workers} is more than the {workers} workers"
            )
        slow = given.slow_workers, given.slow_seconds
        delays = Delays.choose(workers, *slow, given.delay, int(given.seed))
        earliest = given.decode == "earliest"
        scheme = Scheme(code, stragglers, earliest, given.worker_timeout, delays)
        path = given.partition_weights
        return cls(given, workers, scheme, read_partition_weights(path) if path else None)

    def choose_partitions(
        self,
        rows: int,
        groups: float = math.inf,
        fixed: int | None = None,
        *,
        is_estimate: bool = False,
    ) -> int:
        """k. Where it is open, it stays below the number of `groups` that suit the input."""
        given, n, weights = self.given, self.workers, self.block_weights
        if weights is None:
            each = max(min(math.ceil(_USUAL_PARTITIONS / n), groups / n), 1)
            usual = min(n * int(each), int(rows / given.rho))
        else:
            usual = round(len(weights) / given.rho)
        k = given.partitions or fixed or max(usual, 1)
        if given.rho * k >= rows + 0.5 and not is_estimate:
            raise InputError(
                f"--rho {given.rho:g} with --partitions {k} needs {given.rho * k:.0f} blocks, and "
                f"there are only {rows} rows"
            )
        if weights is not None and len(weights) != round(given.rho * k):
            raise InputError(
                f"{given.partition_weights} has {len(weights)} weights, and --rho {given.rho:g} "
                f"with --partitions {k} makes {round(given.rho * k)} blocks"
            )
        return k

    def choose_pieces(self, partitions: int, rows: int, width: int, row_bytes: float) -> int:
        """Into how many the engine's view cuts each partition of so many rows.

        A piece's result is added up apart, which for many features has to be worth its size.
        """
        wanted, n = self.scheme.code.pieces_a_share, self.workers
        if wanted == 1 or n == 1:
            return 1
        least = max(_WIDE_PIECE_ROWS, _PIECE_GRADIENTS * 8 * width / row_bytes)
        most = rows if width <= _NARROW else int(rows / least)
        return max(min(math.ceil(wanted * n / partitions), most), 1)


@dataclass(frozen=True)
class Setup:
    cluster: Cluster
    manifest: Manifest
    family: Family
    penalty: Penalty  # without the strengths that are searched for
    partitions: int
    earlier_optimizer: str | None = None  # of the checkpoint that the run goes on from

    @classmethod
    def of(
        cls,
        cluster: Cluster,
        manifest: Manifest,
        custom_loss: Loss | None,
        partitions: int,
        earlier: Mapping[str, Any],
    ) -> "Setup":
        """`earlier` is the identity of the checkpoint that the run goes on from, if any."""
        given, schema = cluster.given, manifest.schema
        family: Family
        if custom_loss is None:
            family = _family(given, manifest, earlier)
        else:
            family = OwnFamily.of(custom_loss, manifest.target_range)
        family.check_targets(schema, manifest.target_range[0])
        if given.standard_errors == "classical" and not family.is_likelihood:
            raise InputError(
                "classical standard errors need a likelihood, which a loss of your own need not "
                "be: choose --standard-errors robust"
            )
        if given.is_search and given.folds > manifest.rows:
            raise InputError(f"--folds {given.folds} is more than the {manifest.rows} rows")
        penalty = _penalty(given, schema)
        return cls(cluster, manifest, family, penalty, partitions, earlier.get("optimizer"))

    def first_code(self, partitions: int) -> GradientCode:
        """Of the cluster as it was started, whatever its hosts, so that a loss changes no step."""
        scheme = self.cluster.scheme
        return scheme.code(self.cluster.workers, partitions, scheme.stragglers)

    @property
    def given(self) -> Settings:
        return self.cluster.given

    @property
    def estimates_dispersion(self) -> bool:
        return "dispersion" in self.family.options and self.given.dispersion is None

    def feature_names(self, features: Sequence[int]) -> list[str]:
        """Name the first thousand of these columns of theta, for a summary or a message."""
        schema = self.manifest.schema
        known = schema.feature_names() if features else None
        return [
            "intercept" if j == schema.width else known[j] if known else f"feature {j + 1}"
            for j in features[:_MOST_NAMED]
        ]

    @property
    def classes(self) -> Classes:
        return self.manifest.schema.label_values if self.family.classifies else None

    @property
    def optimizer(self) -> str:
        is_noisy = self.given.resample or not self.cluster.scheme.code.exact
        needs_gd = is_noisy or self.given.step is not None
        # Version 1 checkpoints hold lbfgs where no optimizer was named.
        usual = "lbfgs" if self.earlier_optimizer == "lbfgs" else "newton"
        return self.given.optimizer or ("gd" if needs_gd else usual)

    @property
    def sampling(self) -> str:
        is_literal = self.given.scaling == "paper" and self.given.sampling == "leverage"
        return "paper" if is_literal else self.given.sampling

    @property
    def blocks(self) -> str:
        return self.given.blocks or ("sorted" if self.cluster.block_weights is None else "shuffled")

    @property
    def block_count(self) -> int:
        """K = rho * k, to the nearest whole number."""
        return round(self.given.rho * self.partitions)

    @property
    def is_sampled(self) -> bool:
        """Whether the objective is that of one sample, drawn at the start."""
        return self.block_count > self.partitions and not self.given.resample

    @property
    def row_order(self) -> Order:
        if self.block_count > self.partitions:
            return "sorted" if self.blocks == "sorted" else "shuffled"
        # The plain sum of all partitions is the same however the rows are cut.
        is_plain_sum = self.cluster.block_weights is None and self.cluster.scheme.code.exact
        return "stored" if is_plain_sum else "shuffled"

    def describe(self) -> dict[str, Any]:
        """Every setting as it took effect, in types that JSON takes."""
        settings = vars(self.given) | {"loss": self.family.name}
        settings["code"] = self.cluster.scheme.code.name
        settings["stragglers"] = self.cluster.scheme.stragglers
        for name in ("partitions", "sampling", "blocks", "optimizer"):
            settings[name] = getattr(self, name)
        settings["power"] = getattr(self.family, "power", None)
        settings |= {name: str(settings[name]) for name in FILES if settings[name]}
        settings |= {name: list(value) for name, value in settings.items() if type(value) is tuple}
        return {k: v.item() if isinstance(v, np.generic) else v for k, v in settings.items()}

    def identity(self) -> dict[str, Any]:
        """What decides the objective and what the solver's state means. The cluster does not."""
        settings, weights = self.describe(), self.cluster.block_weights
        names = ["loss", "l2", "l1", "intercept", "rho", "scaling", "optimizer"]
        names += self.family.options
        if self.given.is_search:
            names += ["folds", "seed"]
        if self.given.rho > 1:
            names += ["partitions", "sampling", "blocks", "unweighted", "seed"]
            if self.given.scaling == "paper" and self.sampling == "paper":
                settings["sampling"] = "leverage"  # there they are the same, and this is stored
        if self.given.resample:
            settings["optimizer"] += " with --resample"
        given, penalty = self.given, self.penalty
        identity = {name: settings[name] for name in names} | dataset_identity(self.manifest)
        if self.family.stored().get("takes_shares"):
            identity["shares"] = True
        return identity | {
            "partition_weights": _digest(weights),
            "bounds": _digest(given.bounds and [penalty.lower, penalty.upper]),
            "penalty_factors": _digest(given.penalty_factors and penalty.factors),
        }


def _family(given: Settings, manifest: Manifest, earlier: Mapping[str, Any]) -> Family:
    schema, (least, most) = manifest.schema, manifest.target_range
    are_whole = schema.has_whole_targets
    # A run that began with the squared loss before counts were told apart goes on with it.
    name = given.loss or usual_family(
        schema, are_whole and least >= 0 and earlier.get("loss") != "squared"
    )
    # To earlier releases two fractions were two classes, and their runs go on so.
    are_classes = are_whole or (earlier and "shares" not in earlier)
    if given.loss == "logistic" and not are_classes and 0 <= least <= most <= 1:
        return stored_family(name, {"takes_shares": True})
    options = {n: v for n in FAMILIES[name].options if (v := getattr(given, n)) is not None}
    return stored_family(name, options)


def _penalty(given: Settings, schema: Schema) -> Penalty:
    penalty = Penalty(*(0.0 if is_choice(s) else cast(float, s) for s in (given.l2, given.l1)))
    if not (given.bounds or given.penalty_factors):
        return penalty
    from wgc_mpi.readers.feature_tables import read_bounds, read_penalty_factors

    if given.penalty_factors:
        penalty = replace(
            penalty, factors=read_penalty_factors(Path(given.penalty_factors), schema)
        )
    if given.bounds:
        lower, upper = read_bounds(Path(given.bounds), schema)
        if np.isfinite([lower, upper]).any():
            penalty = replace(penalty, lower=lower, upper=upper)
    return penalty


def _digest(numbers: Any) -> str:
    if numbers is None:
        return "none"
    return hashlib.sha256(np.asarray(numbers).tobytes()).hexdigest()[:8]
