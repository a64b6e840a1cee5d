from itertools import combinations

import numpy as np
import pytest

from wgc_mpi.coding import CODES
from wgc_mpi.coding.baselines import Ignore, Uncoded
from wgc_mpi.coding.binary import Binary
from wgc_mpi.fitting.settings import CHOICES


def test_every_code_has_a_flag():
    assert tuple(CODES) == CHOICES["code"]


@pytest.mark.parametrize("name", CODES)
def test_the_shares_are_the_rows_of_the_matrix(name):
    code = CODES[name](7, 10, 2)
    for share, row in zip(code.shares, code.encoding_matrix(), strict=True):
        assert sorted(share.partitions) == np.flatnonzero(row).tolist()
        assert (share.coefficients == row[share.partitions]).all()
    for worker, share in enumerate(code.shares):
        is_owned = (code.holders[share.partitions, 0] == worker).tolist()
        assert is_owned == sorted(is_owned, reverse=True)


@pytest.mark.parametrize("n", range(1, 10))
def test_binary_decodes_every_survivor_set_with_zeros_and_ones(n):
    for k in (1, n, 23):
        for s in range(n):
            code = Binary(n, k, s)
            matrix = code.encoding_matrix()
            assert set(matrix.ravel()) <= {0, 1} and (matrix.sum(axis=0) == s + 1).all()
            for survivors in map(np.array, combinations(range(n), n - s)):
                multipliers = code.decode(survivors).multipliers
                assert set(multipliers) <= {0, 1}
                assert (multipliers @ matrix[survivors] == 1).all()


def test_binary_decodes_early_from_any_replica_of_each_run():
    code = Binary(9, 9, 2)
    assert code.decode(np.array([0, 4, 8])).multipliers.tolist() == [1, 1, 1]
    assert code.decode(np.array([0, 1, 2, 3, 4, 5])) is None


def test_binary_gives_extra_work_to_few_where_s_plus_one_does_not_divide_n():
    assert np.bincount(Binary(50, 50, 2).held).tolist() == [0, 0, 2, 46, 2]


def test_uncoded_needs_everyone_and_ignore_rescales():
    assert Uncoded(4, 8, 2).decode(np.arange(3)) is None
    assert Uncoded(4, 8, 2).decode(np.arange(4)).multipliers.tolist() == [1] * 4
    decoding = Ignore(4, 8, 2).decode(np.array([3, 0]))
    assert decoding.multipliers.tolist() == [2, 2] and decoding.residual == 1
