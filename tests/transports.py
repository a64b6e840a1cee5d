"""Train on a transport of one's choice."""

from wgc_mpi import Settings
from wgc_mpi.engine.server import Server
from wgc_mpi.fitting.context import Context
from wgc_mpi.fitting.sources import from_folder
from wgc_mpi.fitting.training import train
from wgc_mpi.runs.folder import RunFolder


def train_on(transport, dataset, out, resume=False, **settings):
    folder = RunFolder(out)
    with folder.claim(resume=resume, overwrite=not resume):
        context = Context(Server(transport), Settings(**settings), folder, resume)
        return train(from_folder(dataset, context, lambda: folder), context)
