"""A checkpoint: the plan, the optimizer's state, and what must be the same to go on from them."""

from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from wgc_mpi.dataset.manifest import Manifest
from wgc_mpi.errors import InputError
from wgc_mpi.rows import Array
from wgc_mpi.runs.plan import Plan
from wgc_mpi.storage.stamped import read_hdf5, write_hdf5

_PLAN, _OPTIMIZER, _CHOICE = "plan_", "optimizer_", "choice_"
_UNLESS_STORED = dict.fromkeys(("bounds", "penalty_factors", "absorb", "formula", "drop"), "none")


@dataclass(frozen=True)
class RunTotals:
    """Totals that carry over from one start of a run to the next."""

    rounds: int = 0
    rows_processed: int = 0
    seconds: float = 0.0


@dataclass(frozen=True)
class Checkpoint:
    """The content of `checkpoint.h5`. A resumed run must have the same `identity`."""

    identity: dict[str, Any]
    plan: Plan
    optimizer_state: dict[str, Any]  # empty before the first round
    totals: RunTotals
    # What comes before the optimizer: the search for a penalty, and an estimated dispersion.
    choices: dict[str, Any] = field(default_factory=dict)

    def save(self, path: Path) -> None:
        """Write the checkpoint, so that the file is always whole."""
        arrays = {_PLAN + name: array for name, array in vars(self.plan).items()}
        arrays |= {_OPTIMIZER + name: value for name, value in self.optimizer_state.items()}
        arrays |= {_CHOICE + name: value for name, value in self.choices.items()}
        write_hdf5(path, "checkpoint", arrays, {"identity": self.identity, **asdict(self.totals)})

    def describe_position(self) -> str:
        """Say how far the run had come, for the message that resumes it."""
        if not self.optimizer_state and "table" in self.choices:
            return f"after {len(self.choices['table'])} penalties"
        return f"after iteration {self.optimizer_state.get('iteration', 0)}"

    @classmethod
    def load(cls, path: Path) -> "Checkpoint":
        """Read a checkpoint, of this release or an earlier one."""
        arrays, details = read_hdf5(path, "checkpoint")

        def group(prefix: str) -> dict[str, Array]:
            return {k.removeprefix(prefix): v for k, v in arrays.items() if k.startswith(prefix)}

        identity = _UNLESS_STORED | details.pop("identity")
        plan = Plan.from_arrays(group(_PLAN))
        return cls(identity, plan, group(_OPTIMIZER), RunTotals(**details), group(_CHOICE))

    def check_fits(self, identity: dict[str, Any], folder: Path) -> None:
        """Raise an error that names each difference between this identity and the stored one."""
        differences = [
            f"{_as_typed(name)} was {self.identity[name]} and is now {value}"
            for name, value in identity.items()
            if self.identity.get(name, value) != value
        ]
        if differences:
            raise InputError(f"cannot resume {folder}: {'; '.join(differences)}")


def _as_typed(name: str) -> str:
    return name if name in ("dataset", "intercept") else "--" + name.replace("_", "-")


def dataset_identity(manifest: Manifest) -> dict[str, Any]:
    """Return the part of a run's identity that stands for its dataset."""
    return {"dataset": f"{manifest.fingerprint} ({manifest.rows} x {manifest.schema.width})"}
