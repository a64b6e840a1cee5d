"""A partition's copies lie on different hosts, whichever way the launcher dealt the ranks."""

import numpy as np
import pytest

from wgc_mpi.coding import CODES
from wgc_mpi.coding.hosts import interleave

REPLICATING = ["reed-solomon", "binary", "staggered", "expander"]


def code_on(name, sizes, stragglers):
    hosts = np.repeat(np.arange(len(sizes)), sizes)
    kind, n = CODES[name], len(hosts)
    return kind(n, n * kind.pieces_a_share, stragglers, hosts[interleave(hosts)])


@pytest.mark.parametrize("name", REPLICATING)
@pytest.mark.parametrize(
    ("sizes", "s"),
    [((4, 4), 1), ((3, 4, 4), 1), ((1, 2, 5, 3), 1), ((8, 8, 8), 2), ((7, 8, 8, 8, 8), 2)],
)
def test_all_copies_are_on_different_hosts(name, sizes, s):
    code = code_on(name, sizes, s)
    assert all(len(set(hosts)) == s + 1 for hosts in code.hosts[code.holders])
    assert code.held.max() <= 1.5 * code.held.mean()


@pytest.mark.parametrize("name", ["binary", "staggered"])
@pytest.mark.parametrize("sizes", [(3, 4), (2, 4), (15, 16), (3, 4, 4), (4, 1, 1), (4, 4, 4, 1)])
def test_the_loss_of_any_host_leaves_every_partition(name, sizes):
    code = code_on(name, sizes, 1)
    for host in range(len(sizes)):
        rows = code.encoding_matrix()[survivors := np.flatnonzero(code.hosts != host)]
        assert rows.any(axis=0).all()
        if name == "binary":
            assert (code.decode(survivors).multipliers @ rows == 1).all()


@pytest.mark.parametrize("name", REPLICATING)
@pytest.mark.parametrize(("sizes", "s"), [((1, 20), 1), ((6, 6), 4), ((2, 3, 9), 5), ((9,), 3)])
def test_too_few_hosts_cost_neither_a_copy_nor_much_memory(name, sizes, s):
    code, alone = code_on(name, sizes, s), code_on(name, [sum(sizes)], s)
    assert all(len(set(workers)) == alone.holders.shape[1] for workers in code.holders)
    assert code.held.max() <= 2 * alone.held.max()
