"""Settings meet the data and the cluster: open choices are made, and impossible ones refused."""

import math
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from wgc_mpi.dataset.manifest import Manifest
from wgc_mpi.errors import InputError
from wgc_mpi.model.losses import BUILT_IN, Loss
from wgc_mpi.rows import Array
from wgc_mpi.run.partition_weights import read_partition_weights
from wgc_mpi.run.settings import Settings


@dataclass(frozen=True)
class Setup:
    given: Settings
    loss: Loss
    workers: int
    partitions: int
    stragglers: int
    blocks: str
    optimizer: str
    outputs: int
    block_weights: Array | None

    @property
    def block_count(self) -> int:
        """K = rho * k, to the nearest whole number."""
        return round(self.given.rho * self.partitions)

    @property
    def is_sampled(self) -> bool:
        return self.block_count > self.partitions

    @property
    def classifies(self) -> bool:
        return self.loss.name in ("logistic", "softmax")

    def describe(self) -> dict[str, Any]:
        """Every setting as it took effect, in types that JSON takes."""
        settings = asdict(self.given) | {"loss": self.loss.name}
        for name in ("partitions", "stragglers", "blocks", "optimizer"):
            settings[name] = getattr(self, name)
        if self.given.partition_weights:
            settings["partition_weights"] = str(self.given.partition_weights)
        return {k: v.item() if isinstance(v, np.generic) else v for k, v in settings.items()}


def make_setup(
    given: Settings,
    manifest: Manifest,
    workers: int,
    custom_loss: Loss | None = None,
    resumed_partitions: int | None = None,
) -> Setup:
    loss = custom_loss or BUILT_IN[given.loss or _usual_loss(manifest)]
    _check_targets(loss, manifest)
    weights = read_partition_weights(given.partition_weights) if given.partition_weights else None
    if weights is None:
        usual = min(workers * math.ceil(20 / workers), int(manifest.rows / given.rho))
    else:
        usual = round(len(weights) / given.rho)
    needs_gd = given.step is not None or given.code == "ignore"
    stragglers = min(math.ceil(workers / 10), workers - 1)
    if given.stragglers is not None:
        stragglers = given.stragglers
    setup = Setup(
        given=given,
        loss=loss,
        workers=workers,
        partitions=given.partitions or resumed_partitions or max(usual, 1),
        stragglers=0 if given.code == "uncoded" else stragglers,
        blocks=given.blocks or ("sorted" if weights is None else "shuffled"),
        optimizer=given.optimizer or ("gd" if needs_gd else "lbfgs"),
        outputs=len(manifest.schema.labels or ()) if loss.name == "softmax" else 1,
        block_weights=weights,
    )
    _check_sizes(setup, manifest.rows)
    return setup


def _usual_loss(manifest: Manifest) -> str:
    if len(manifest.schema.labels or ()) == 2:
        return "logistic"
    return "softmax" if manifest.schema.labels_are_words else "squared"


def _check_targets(loss: Loss, manifest: Manifest) -> None:
    labels = manifest.schema.labels
    if labels is None:
        found = "too many distinct values for classes"
    else:
        found = f"{len(labels)}: {', '.join(labels[:6])}{', ...' if len(labels) > 6 else ''}"
    if loss.name == "logistic":
        if len(labels or ()) != 2:
            raise InputError(
                f"the logistic loss needs exactly two labels, and the target has {found}. Pick two "
                "with --classes when preparing, or use another --loss"
            )
    elif loss.name == "softmax":
        if len(labels or ()) < 2:
            raise InputError(f"the softmax loss needs class labels, and the target has {found}")
    elif manifest.schema.labels_are_words:
        raise InputError(f"the {loss.name} loss needs numbers, and the labels are words ({found})")
    elif loss.name == "poisson" and (least := manifest.target_range[0]) < 0:
        raise InputError(f"the poisson loss needs targets of at least 0, and one is {least:g}")


def _check_sizes(setup: Setup, rows: int) -> None:
    given, n = setup.given, setup.workers
    if setup.stragglers >= n:
        raise InputError(
            f"--stragglers {setup.stragglers} must be below the number of workers, which is {n}: "
            f"rank 0 is the server, so start at least {setup.stragglers + 2} ranks"
        )
    if given.slow_workers > n:
        raise InputError(f"--slow-workers {given.slow_workers} is more than the {n} workers")
    if given.rho * setup.partitions >= rows + 0.5:
        raise InputError(
            f"--rho {given.rho:g} with --partitions {setup.partitions} needs "
            f"{given.rho * setup.partitions:.0f} blocks, and there are only {rows} rows"
        )
    if setup.block_weights is not None and len(setup.block_weights) != setup.block_count:
        raise InputError(
            f"{given.partition_weights} has {len(setup.block_weights)} weights, and --rho "
            f"{given.rho:g} with --partitions {setup.partitions} makes {setup.block_count} blocks"
        )
