"""Train on a transport of one's choice."""

import pickle
from functools import partial

import numpy as np

from wgc_mpi import Settings
from wgc_mpi.engine.server import Server
from wgc_mpi.engine.transports.simulated import SimulatedTransport
from wgc_mpi.fitting.context import Context
from wgc_mpi.fitting.sources import from_folder
from wgc_mpi.fitting.training import train
from wgc_mpi.runs.folder import RunFolder
from wgc_mpi.threads import steps_of

_PARTITIONS = {}  # by dataset, and then by how they were loaded


def never_changes(dataset):
    """Let runs on this dataset share their partitions, as reading them is most of a short run."""
    _PARTITIONS[dataset] = {}
    return dataset


class Sealing(SimulatedTransport):
    """Objects travel as over MPI, in so many `words`. These only hold their place in a list."""

    words = 0

    def __init__(self, *arguments):
        super().__init__(*arguments)
        self._sealed = []
        for node in self._nodes:
            node.unseal = lambda words: self._sealed[int(words[-1])]

    def seal(self, objects):
        self._sealed.append(objects)
        return np.full(self.words, len(self._sealed) - 1, np.uint64)


class SharingServer(Server):
    """Its workers are in this process, so each partition is read once for all its holders."""

    partitions = None  # from earlier runs

    def place(self, loads, *arguments):
        def memory(load):
            known = self.partitions
            return [] if known is None else known.setdefault(pickle.dumps(load), [])

        def load_once(load, kept, *given):
            if not kept:
                kept.append((yield from steps_of(partial(load, *given))))
            return kept[0]

        super().place([partial(load_once, load, memory(load)) for load in loads], *arguments)


def train_on(transport, dataset, out, resume=False, **settings):
    folder = RunFolder(out)
    with folder.claim(resume=resume, overwrite=not resume):
        server = SharingServer(transport)
        server.partitions = _PARTITIONS.get(dataset)
        context = Context(server, Settings(**settings), folder, resume)
        return train(from_folder(dataset, context, lambda: folder), context)
