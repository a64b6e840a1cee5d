"""Large sums that cost nothing to compute, for timing a real or a simulated network."""

from functools import partial

import numpy as np

from wgc_mpi.coding import CODES
from wgc_mpi.engine.delays import Delays
from wgc_mpi.engine.scheme import Scheme


class Count:
    """A statistic as long as its argument, to which each partition adds 1 in the first entry."""

    def bind(self, partitions, scales, threads):
        total = scales.sum()
        return _Counting([[total.real, total.imag] if np.iscomplexobj(scales) else [total]])

    def bind_in_turn(self, partitions, scales, threads):
        return _Counting(scales[:, None])


class _Counting:
    def __init__(self, steps):
        self._steps, self.done = steps, 0

    def __call__(self, argument, outbox):
        out = np.asarray(outbox((len(argument),))).reshape(len(self._steps[0]), -1)
        out.fill(0)
        self.done = 0
        for step in self._steps:
            yield 1
            out[:, 0] += step
            self.done += 1


def _nothing(*_):
    pass


def time_sums(server, code, features, stragglers, rounds, load=_nothing, trace=None):
    """The seconds of loading, and of so many sums. `load` is given its part of the data."""
    kind, started = CODES[code], server.now()
    stragglers *= not kind.waits_for_all
    scheme = Scheme(kind, stragglers, worker_timeout=600, delays=Delays(trace=trace))
    count = kind.fitting_partitions(server.roster.count, stragglers)
    server.place([partial(load, 1 / count)] * count, scheme)
    statistic, argument, ends, loaded_at = Count(), np.linspace(1, 2, features), [], started
    for _ in range(rounds):
        total = server.sum(statistic, argument, np.full(count, 1 / count))
        ends.append(server.now())
        if len(ends) == 1:
            loaded_at = max(started, *server.roster.loaded_at)
        assert abs(total[0] - 1) < 1e-10
    return loaded_at - started, np.diff([loaded_at, *ends]).tolist()
