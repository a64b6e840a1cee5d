import json
from itertools import pairwise

import h5py
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st

from support import assert_one_message, finish, read_all, read_test_rows, row_tables
from wgc_mpi import InputError, fit, prepare_arrays
from wgc_mpi.dataset.dataset import Block
from wgc_mpi.dataset.layout import Layout
from wgc_mpi.dataset.sharded import Shards
from wgc_mpi.dataset.shuffle import Shuffle
from wgc_mpi.native.one_hot import as_matrix
from wgc_mpi.rows import even_bounds, join_batches, to_dense

ROWS = 1003
X = np.random.default_rng(0).integers(0, 200, (ROWS, 7)) * (np.arange(7 * ROWS) % 3 > 0).reshape(
    -1, 7
)
NUMBERS = np.arange(ROWS)


@pytest.fixture
def dataset(tmp_path, small_shards):
    return prepare_arrays(X, NUMBERS, tmp_path / "set")


@settings(max_examples=60, derandomize=True, deadline=None, database=None)
@given(count=st.integers(1, 3000), seed=st.integers(0, 2**40))
def test_the_shuffle_is_a_permutation_that_can_be_computed_in_parts(count, seed):
    shuffle = Shuffle(count, Layout(seed=seed))
    places = shuffle.places_of(np.arange(count))
    assert sorted(places) == list(range(count))
    assert (shuffle.places_of(np.arange(count // 2, count)) == places[count // 2 :]).all()
    assert shuffle.rows_at(places).tolist() == list(range(count))


def test_the_shuffle_mixes_evenly():
    places = Shuffle(100_000, Layout()).places_of(np.arange(100_000))
    table = np.histogram2d(np.arange(100_000), places, 10)[0]
    assert ((table - 1000) ** 2 / 1000).sum() < 130  # chi-squared, 81 degrees of freedom


@pytest.mark.parametrize("dtype", ["uint8", "float32", "float64"])
@pytest.mark.parametrize("sparse", [False, True])
def test_every_row_comes_back_once_in_its_own_type(tmp_path, small_shards, dtype, sparse):
    features = scipy.sparse.csr_array(X.astype(dtype)) if sparse else X.astype(dtype)
    folder = prepare_arrays(features, NUMBERS, tmp_path, weights=NUMBERS + 1, test_rows=200)
    training, test = read_all(folder), read_test_rows(folder)
    assert (len(training), len(test)) == (803, 200)
    assert 400 < test.targets.mean() < 600
    whole = join_batches([training, test])
    assert whole.rows.dtype == dtype and isinstance(whole.rows, np.ndarray) != sparse
    assert sorted(whole.targets) == NUMBERS.tolist() and (whole.weights == whole.targets + 1).all()
    assert (to_dense(as_matrix(whole.rows)) == X[whole.targets.astype(int)]).all()

    moments, kept = Shards(folder).moments(), X[training.targets.astype(int)]
    mean = np.average(kept, axis=0, weights=training.weights)
    np.testing.assert_allclose(moments.mean, mean)
    np.testing.assert_allclose(
        moments.variance, np.average((kept - mean) ** 2, 0, training.weights)
    )


@pytest.mark.parametrize("order", ["stored", "shuffled", "sorted"])
def test_blocks_are_even_and_cover_the_rows(dataset, order):
    store = Shards(dataset)
    blocks = [
        finish(store.read(store.select(Block(order, *ends)))).targets
        for ends in pairwise(even_bounds(ROWS, 17))
    ]
    assert {len(block) for block in blocks} == {59}
    assert sorted(np.concatenate(blocks)) == NUMBERS.tolist()


def test_sorted_blocks_fall_in_leverage(dataset):
    places, leverage, _ = map(np.concatenate, zip(*row_tables(dataset, "sorted"), strict=True))
    assert (np.diff(leverage[np.argsort(places)].reshape(17, -1).sum(axis=1)) < 0).all()


def test_the_seed_alone_decides_the_dataset(tmp_path):
    first, again, other = (
        Shards(prepare_arrays(X, NUMBERS, tmp_path / name, seed=seed)).manifest.fingerprint
        for name, seed in [("a", 1), ("b", 1), ("c", 2)]
    )
    assert first == again != other


def remove(shard):
    shard.unlink()


def truncate(shard):
    shard.write_bytes(shard.read_bytes()[:-100])


def flip_a_bit(shard):
    with h5py.File(shard) as file:
        offset = file["X"].id.get_chunk_info(1).byte_offset
    content = bytearray(shard.read_bytes())
    content[offset + 5] ^= 1
    shard.write_bytes(content)


def swap(shard):
    shard.write_bytes(shard.with_name("train-00002.h5").read_bytes())


@pytest.mark.parametrize(
    ("damage", "words"),
    [(remove, "missing"), (truncate, "truncated"), (flip_a_bit, "checksum"), (swap, "00001.h5")],
)
def test_a_damaged_shard_is_named(dataset, tmp_path, wgc, damage, words):
    assert wgc("info", dataset, "--verify").status == 0
    damage(dataset / "train-00001.h5")
    for job in wgc("train", dataset, "--out", tmp_path / "run"), wgc("info", dataset, "--verify"):
        assert_one_message(job, 2, words)
        assert "train-00001.h5" in job.output


def empty(shard):
    shard.write_bytes(b"")


def held_by_one_worker(dataset):
    store = Shards(dataset)
    return finish(store._load(Block("stored", 5, ROWS - 5), range(0), None, None, 2))


def test_dense_rows_are_held_in_a_map_of_their_shard(tmp_path, small_shards):
    partition = held_by_one_worker(prepare_arrays(X + 0.5, NUMBERS, tmp_path))
    assert not any(batch.rows.flags.writeable for batch in partition.batches)
    whole = join_batches(partition.batches)
    assert len(set(whole.targets)) == ROWS - 10
    assert (whole.rows == X[whole.targets.astype(int)] + 0.5).all()
    assert (np.concatenate(partition.row_numbers()) == whole.targets).all()


@pytest.mark.parametrize("damage", [empty, flip_a_bit, swap])
def test_a_shard_that_is_damaged_during_a_fit_is_named(tmp_path, small_shards, monkeypatch, damage):
    dataset = prepare_arrays(X + 0.5, NUMBERS, tmp_path)

    def place_and_damage(self, server, *arguments, place=Shards.place):
        place(self, server, *arguments)
        self.check_held_rows(server)
        damage(dataset / "train-00001.h5")

    monkeypatch.setattr(Shards, "place", place_and_damage)
    with pytest.raises(InputError, match=r"train-00001\.h5 has changed or failed"):
        fit(dataset)


def test_a_newer_format_asks_for_an_upgrade(dataset):
    path = dataset / "manifest.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | {"format_version": 99}))
    with pytest.raises(InputError, match=r"version 99.*upgrade"):
        fit(dataset)
