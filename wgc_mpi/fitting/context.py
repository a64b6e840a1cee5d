"""Where a fit takes place."""

from dataclasses import dataclass
from functools import cached_property

from wgc_mpi.engine.server import Server
from wgc_mpi.fitting.settings import Settings
from wgc_mpi.fitting.setup import Cluster
from wgc_mpi.glm.families.own import Loss
from wgc_mpi.runs.checkpoint import Checkpoint
from wgc_mpi.runs.folder import RunFolder


@dataclass
class Context:
    server: Server
    settings: Settings
    folder: RunFolder | None = None  # claimed by the caller; without one, nothing is written
    resume: bool = False
    custom_loss: Loss | None = None

    @cached_property
    def cluster(self) -> Cluster:
        return Cluster.of(self.settings, self.server.roster.count)

    @cached_property
    def earlier(self) -> Checkpoint | None:
        """The checkpoint to go on from."""
        if self.resume and self.folder and self.folder.checkpoint.exists():
            return Checkpoint.load(self.folder.checkpoint)
        return None
