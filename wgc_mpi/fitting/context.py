"""What a fit is given before a row has been read."""

from dataclasses import replace

from wgc_mpi.coding.own import find_code
from wgc_mpi.design.formula.parsing import Formula
from wgc_mpi.engine.delays import Delays
from wgc_mpi.engine.scheme import Scheme, choose_stragglers
from wgc_mpi.engine.server import Server
from wgc_mpi.errors import InputError
from wgc_mpi.fitting.partition_weights import read_partition_weights
from wgc_mpi.fitting.settings import Settings
from wgc_mpi.glm.families.own import Loss
from wgc_mpi.runs.checkpoint import Checkpoint
from wgc_mpi.runs.folder import RunFolder


class Context:
    """The caller's side of a fit: the server, the settings, and the folder that it has claimed.

    Without a folder, nothing is written. `resumed` is the checkpoint to go on from, if any.
    Until the rows are placed, the memory plan may replace the `scheme` by one with a lower s.
    """

    def __init__(
        self,
        server: Server,
        settings: Settings,
        folder: RunFolder | None = None,
        resume: bool = False,
        custom_loss: Loss | None = None,
    ) -> None:
        self.formula = None if settings.formula is None else Formula(settings.formula)
        if self.formula and not self.formula.has_intercept:
            settings = replace(settings, intercept=False)
        self.formula_columns = self.formula.columns() if self.formula else None
        self.server, self.settings, self.folder = server, settings, folder
        self.resume, self.custom_loss = resume, custom_loss
        if settings.workers and server.roster.is_remote:
            raise InputError(
                "--workers plans a job in one process. Leave it out to plan for the "
                f"{server.roster.count} workers that have been started"
            )
        self.workers, self.began_at = int(settings.workers or server.roster.count), server.now()
        self.scheme = choose_scheme(settings, self.workers)
        path = settings.partition_weights
        self.block_weights = read_partition_weights(path) if path else None
        self.resumed = None
        if resume and folder and folder.checkpoint.exists():
            self.resumed = Checkpoint.load(folder.checkpoint)


def choose_scheme(settings: Settings, workers: int) -> Scheme:
    """Return the code, its s and the injected delays for so many workers."""
    code = find_code(settings.code)
    stragglers = choose_stragglers(code, settings.stragglers, workers, "--stragglers")
    slow = settings.slow_workers
    if slow > workers:
        raise InputError(f"--slow-workers {slow} is more than the {workers} workers")
    delays = Delays.choose(workers, slow, settings.slow_seconds, settings.delay, int(settings.seed))
    return Scheme(code, stragglers, settings.decode == "earliest", settings.worker_timeout, delays)
