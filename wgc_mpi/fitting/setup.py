"""The settings as they take effect on a dataset and a cluster. Impossible ones are refused."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from wgc_mpi.coding.code import GradientCode
from wgc_mpi.dataset.dataset import Classes, Dataset, Order
from wgc_mpi.dataset.manifest import Manifest
from wgc_mpi.engine.scheme import Scheme
from wgc_mpi.errors import InputError
from wgc_mpi.fitting.absorbed_columns import check_absorbing, sparing_absorbed, with_absorbed
from wgc_mpi.fitting.context import Context
from wgc_mpi.fitting.partition_counts import choose_partitions
from wgc_mpi.fitting.settings import FILES, Settings, is_choice
from wgc_mpi.glm.families import FAMILIES, stored_family, usual_family
from wgc_mpi.glm.families.own import OwnFamily
from wgc_mpi.glm.family import Family
from wgc_mpi.glm.penalty import Penalty
from wgc_mpi.readers.side_columns import side_flags
from wgc_mpi.rows import Array
from wgc_mpi.runs.checkpoint import dataset_identity
from wgc_mpi.schema import KeyColumn, Schema

_MOST_NAMED = 1000


@dataclass(frozen=True)
class Setup:
    """Everything about a fit that is fixed before its first round."""

    settings: Settings  # as the user gave them
    workers: int
    scheme: Scheme
    block_weights: Array | None  # from --partition-weights
    manifest: Manifest
    family: Family
    penalty: Penalty  # without the strengths that are searched for
    partitions: int
    optimizer: str
    dataset_identity: dict[str, Any]  # of the rows as they are stored, before any formula

    @classmethod
    def of(cls, dataset: Dataset, context: Context) -> "Setup":
        """Make the choices that the settings leave open, as a resumed run has made them before."""
        settings, custom_loss = context.settings, context.custom_loss
        schema = with_absorbed(dataset.manifest.schema, settings.absorb)
        manifest = replace(dataset.manifest, schema=schema)
        earlier = context.resumed.identity if context.resumed else {}
        partitions = dataset.partitions or choose_partitions(
            context, manifest.rows, fixed=earlier.get("partitions")
        )
        family: Family
        if custom_loss is None:
            family = _family(settings, manifest, earlier)
        else:
            family = OwnFamily.of(custom_loss, manifest.target_range)
        family.check_targets(schema, manifest.target_range[0])
        if settings.min_count not in (None, schema.min_count):
            raise InputError(
                f"--min-count {settings.min_count} is not what the rows were read with: "
                "give it once, and for a dataset when that is prepared"
            )
        check_settings(schema, family, context)
        if settings.is_search and settings.folds > manifest.rows:
            raise InputError(f"--folds {settings.folds} is more than the {manifest.rows} rows")
        return cls(
            settings,
            context.workers,
            context.scheme,
            context.block_weights,
            manifest,
            family,
            sparing_absorbed(_penalty(settings, schema.without_absorbed()), schema),
            partitions,
            _optimizer(context),
            dataset_identity(dataset.source.manifest),
        )

    def first_code(self, partitions: int) -> GradientCode:
        """Build the code for all workers, whatever their hosts, so that a loss changes no step."""
        return self.scheme.code(self.workers, partitions, self.scheme.stragglers)

    @property
    def schema(self) -> Schema:
        """The features and the labels of the dataset."""
        return self.manifest.schema

    @property
    def clusters(self) -> dict[str, KeyColumn]:
        """The key columns of --cluster, by their names as side columns."""
        keys = self.schema.keys
        return {side: keys[side] for side in side_flags()["cluster"] if side in keys}

    @property
    def is_exact(self) -> bool:
        """Whether the code gives the exact sum over all partitions."""
        return self.scheme.code.exact

    @property
    def estimates_dispersion(self) -> bool:
        """Whether the family has a dispersion that the settings leave open."""
        return "dispersion" in self.family.options and self.settings.dispersion is None

    def feature_names(self, features: Sequence[int]) -> list[str]:
        """Name the first thousand of these columns of theta, for a summary or a message."""
        schema = self.schema
        known = schema.feature_names() if features else None
        return [
            "intercept" if j == schema.width else known[j] if known else f"feature {j + 1}"
            for j in features[:_MOST_NAMED]
        ]

    def with_named_references(self, named: dict[str, Any]) -> dict[str, Any]:
        """Move a formula's references to their own list, as they look like constant features."""
        own = dict.fromkeys(self.feature_names(self.schema.references()))
        return named | {
            "reference_levels": list(own | dict.fromkeys(named["reference_levels"])),
            "aliased_features": [name for name in named["aliased_features"] if name not in own],
        }

    @property
    def classes(self) -> Classes:
        """The stored target of each class, or None for a regression."""
        return self.schema.label_values if self.family.classifies else None

    @property
    def sampling(self) -> str:
        """The way to draw blocks. The paper's scaling turns "leverage" into the paper's draw."""
        is_literal = self.settings.scaling == "paper" and self.settings.sampling == "leverage"
        return "paper" if is_literal else self.settings.sampling

    @property
    def blocks(self) -> str:
        """How rows are grouped into blocks for a sample: "sorted" by leverage, or "shuffled"."""
        return self.settings.blocks or ("sorted" if self.block_weights is None else "shuffled")

    @property
    def block_count(self) -> int:
        """The number of blocks, K = rho * k, to the nearest whole number."""
        return round(self.settings.rho * self.partitions)

    @property
    def is_sampled(self) -> bool:
        """Whether the objective is that of one sample, drawn at the start."""
        return self.block_count > self.partitions and not self.settings.resample

    @property
    def row_order(self) -> Order:
        """The order of the rows in which each block is a run."""
        if self.block_count > self.partitions:
            return "sorted" if self.blocks == "sorted" else "shuffled"
        # The plain sum of all partitions is the same however the rows are cut.
        is_plain_sum = self.block_weights is None and self.is_exact
        return "stored" if is_plain_sum else "shuffled"

    def describe(self) -> dict[str, Any]:
        """Return every setting as it took effect, in types that JSON takes."""
        settings = vars(self.settings) | {"loss": self.family.name}
        settings["code"] = self.scheme.code.name
        settings["stragglers"] = self.scheme.stragglers
        for name in ("partitions", "sampling", "blocks", "optimizer"):
            settings[name] = getattr(self, name)
        settings["absorb"] = list(self.schema.absorbed_columns())
        settings["power"] = getattr(self.family, "power", None)
        settings |= {name: _as_json(settings[name]) for name in FILES}
        settings |= {name: list(value) for name, value in settings.items() if type(value) is tuple}
        return {k: v.item() if isinstance(v, np.generic) else v for k, v in settings.items()}

    def identity(self) -> dict[str, Any]:
        """Return what a resume must keep: all that decides the objective and the solver's state."""
        settings, weights = self.describe(), self.block_weights
        names = ["loss", "l2", "l1", "intercept", "rho", "scaling", "optimizer"]
        names += self.family.options
        if self.settings.is_search:
            names += ["folds", "seed"]
        if self.settings.rho > 1:
            names += ["partitions", "sampling", "blocks", "unweighted", "seed"]
            if self.settings.scaling == "paper" and self.sampling == "paper":
                settings["sampling"] = "leverage"  # there they are the same, and this is stored
        if self.settings.resample:
            settings["optimizer"] += " with --resample"
        penalty = self.penalty
        identity = {name: settings[name] for name in names} | self.dataset_identity
        if self.family.stored().get("takes_shares"):
            identity["shares"] = True
        return identity | {
            "absorb": ",".join(settings["absorb"]) or "none",
            "formula": _terms_of(self.schema),
            "drop": _digest_of_names(self.schema) if self.settings.drop else "none",
            "partition_weights": _digest(weights),
            "bounds": _digest(self.settings.bounds and [penalty.lower, penalty.upper]),
            "penalty_factors": _digest(self.settings.penalty_factors and penalty.factors),
        }


def check_settings(schema: Schema, family: Family, context: Context) -> None:
    """Refuse settings that do not go with a design, which may be an estimate from a sample."""
    settings = context.settings
    if settings.standard_errors == "classical" and not family.is_likelihood:
        raise InputError(
            "classical standard errors need a likelihood, which a loss of your own need not "
            "be: choose --standard-errors robust"
        )
    if settings.standard_errors == "cluster" and "cluster" not in schema.keys:
        raise InputError(
            "clustered errors need --cluster, with the column that marks the clusters. For a "
            "dataset, give it when that is prepared"
        )
    if schema.absorbed:
        check_absorbing(schema, settings, family, _optimizer(context))


def _optimizer(context: Context) -> str:
    settings, scheme = context.settings, context.scheme
    earlier = context.resumed.identity if context.resumed else {}
    if settings.optimizer:
        return settings.optimizer
    if settings.resample or not scheme.code.exact or settings.step is not None:
        return "gd"
    # Version 1 checkpoints hold lbfgs where no optimizer was named.
    return "lbfgs" if earlier.get("optimizer") == "lbfgs" else "newton"


def _family(settings: Settings, manifest: Manifest, earlier: Mapping[str, Any]) -> Family:
    schema, (least, most) = manifest.schema, manifest.target_range
    are_whole = schema.has_whole_targets
    # A run that began with the squared loss before counts were told apart goes on with it.
    name = settings.loss or usual_family(
        schema, are_whole and least >= 0 and earlier.get("loss") != "squared"
    )
    # To earlier releases two fractions were two classes, and their runs go on so.
    are_classes = are_whole or (earlier and "shares" not in earlier)
    if settings.loss == "logistic" and not are_classes and 0 <= least <= most <= 1:
        return stored_family(name, {"takes_shares": True})
    options = {n: v for n in FAMILIES[name].options if (v := getattr(settings, n)) is not None}
    return stored_family(name, options)


def _penalty(settings: Settings, schema: Schema) -> Penalty:
    penalty = Penalty(
        *(0.0 if is_choice(s) else cast(float, s) for s in (settings.l2, settings.l1))
    )
    if not (settings.bounds or settings.penalty_factors):
        return penalty
    from wgc_mpi.readers.bounds_and_factors import read_bounds, read_penalty_factors

    if settings.penalty_factors:
        penalty = replace(penalty, factors=read_penalty_factors(settings.penalty_factors, schema))
    if settings.bounds:
        lower, upper = read_bounds(settings.bounds, schema)
        if np.isfinite([lower, upper]).any():
            penalty = replace(penalty, lower=lower, upper=upper)
    return penalty


def _as_json(given: Any) -> Any:
    """Describe a setting that is a file's path, or a mapping of numbers or of pairs of them."""
    if not isinstance(given, Mapping):
        return given and str(given)
    values = (np.array(value, np.float64) for value in given.values())
    plain = (np.where(np.isfinite(value), value, None).tolist() for value in values)  # type: ignore[call-overload]
    return dict(zip(map(str, given), plain, strict=True))


def _terms_of(schema: Schema) -> str:
    return " + ".join(c.term or "" for c in schema.columns or []) if schema.formula else "none"


def _digest_of_names(schema: Schema) -> str:
    return _digest("\0".join(column.name for column in schema.columns or []))


def _digest(numbers: Any) -> str:
    if numbers is None:
        return "none"
    return hashlib.sha256(np.asarray(numbers).tobytes()).hexdigest()[:8]
