"""Train on a transport of one's choice."""

from functools import partial

from wgc_mpi import Settings
from wgc_mpi.engine.server import Server
from wgc_mpi.fitting.context import Context
from wgc_mpi.fitting.sources import from_folder
from wgc_mpi.fitting.training import train
from wgc_mpi.runs.folder import RunFolder
from wgc_mpi.threads import steps_of


class SharingServer(Server):
    """Its workers are in this process, so each partition is read once for all its holders."""

    def place(self, loads, *arguments):
        def load_once(load, kept, *given):
            if not kept:
                kept.append((yield from steps_of(partial(load, *given))))
            return kept[0]

        super().place([partial(load_once, load, []) for load in loads], *arguments)


def train_on(transport, dataset, out, resume=False, **settings):
    folder = RunFolder(out)
    with folder.claim(resume=resume, overwrite=not resume):
        context = Context(SharingServer(transport), Settings(**settings), folder, resume)
        return train(from_folder(dataset, context, lambda: folder), context)
