"""Large sums that cost nothing to compute, for timing a real or a simulated network."""

from functools import partial

import numpy as np

from wgc_mpi.coding import CODES
from wgc_mpi.engine.scheme import Scheme


class Scaled:
    """A statistic in which each partition gives the argument itself."""

    def bind(self, partitions, scales, threads):
        total = scales.sum()
        parts = [total.real, total.imag] if np.iscomplexobj(scales) else [total]

        def summation(argument, outbox):
            yield 1
            out = np.asarray(outbox((len(argument),))).reshape(len(parts), -1)
            np.multiply.outer(parts, np.asarray(argument), out=out)

        return summation

    def bind_in_turn(self, partitions, scales, threads):
        """A run of pieces in one step, as a sparse kernel adds them with little more work."""
        summation = self.bind(partitions, scales, threads)
        summation.done = 0
        return summation


def _number(j, *_):
    return j


def time_sums(server, code, features, stragglers, rounds):
    """The seconds of so many sums, each of which is checked."""
    scheme = Scheme(CODES[code], 0 if CODES[code].waits_for_all else stragglers, worker_timeout=600)
    count = scheme.code.fitting_partitions(server.roster.count, scheme.stragglers)
    server.place([partial(_number, j) for j in range(count)], scheme)
    statistic, argument, seconds = Scaled(), np.linspace(1, 2, features), []
    for _ in range(rounds):
        total = server.sum(statistic, argument, np.full(count, 1 / count))
        seconds.append(server.last_round.seconds)
        assert np.allclose(total[::97], argument[::97], rtol=1e-10)
    return seconds
