"""Nothing as long as the features passes rank 0 once for each worker or partition."""

import pickle
from functools import partial

import numpy as np
import pytest
from sklearn.datasets import dump_svmlight_file

from support import random_sparse
from wgc_mpi import Settings, prepare_arrays
from wgc_mpi.coding import CODES
from wgc_mpi.dataset import placed_moments
from wgc_mpi.dataset.layout import Layout
from wgc_mpi.dataset.recipe import Recipe
from wgc_mpi.engine.scheme import Scheme
from wgc_mpi.engine.server import Server
from wgc_mpi.engine.transports.simulated import SimulatedTransport
from wgc_mpi.errors import InputError
from wgc_mpi.fitting import sources
from wgc_mpi.fitting.context import Context
from wgc_mpi.fitting.training import train
from wgc_mpi.readers.memory import Arrays, OwnArrays
from wgc_mpi.readers.options import ReadOptions
from wgc_mpi.rows import Batch
from wgc_mpi.runs.folder import RunFolder
from wgc_mpi.sketch.moments import Moments
from wgc_mpi.threads import steps_of

WIDTH = 400_000


class CountingServer(Server):
    """Counts the pickled bytes of all that passes rank 0 once for each partition or task."""

    passed = 0

    def _counted(self, value):
        self.passed += len(pickle.dumps(value))
        return value

    def collect(self, function, merge):
        def count(data, threads):
            return self._counted((yield from steps_of(partial(function, data, threads))))

        return super().collect(count, merge)

    def run(self, tasks, consume, progress=None):
        super().run(list(map(self._counted, tasks)), lambda r: consume(self._counted(r)), progress)


@pytest.fixture(scope="module")
def wide(tmp_path_factory):
    rng, folder = np.random.default_rng(0), tmp_path_factory.mktemp("wide")
    X = random_sparse(rng, 3000, WIDTH, 8 / WIDTH).tolil()
    X[0, 0] = X[0, -1] = 1
    X, y = X.tocsr(), 1.0 * rng.integers(2, size=3000)
    dump_svmlight_file(X, y, str(folder / "rows.svm"))
    prepare_arrays(X, y, folder / "set")
    return X, y, folder


@pytest.mark.parametrize(
    ("source", "settings"),
    [("shards", {"l2": 0}), ("shards", {"rho": 2}), ("file", {}), ("arrays", {})],
    ids=["separation", "sample", "file", "arrays"],
)
def test_twelve_workers_send_less_than_a_gradient_one_by_one(wide, tmp_path, source, settings):
    (X, y, data), server = wide, CountingServer(SimulatedTransport(12))
    settings = Settings(**{"l2": 1e-3, "max_iter": 1, "code": "uncoded"} | settings)
    context = Context(server, settings)
    with (folder := RunFolder(tmp_path / "run")).claim(resume=False, overwrite=True):
        if source == "shards":
            dataset = sources.from_folder(data / "set", context, lambda: folder)
        elif source == "file":
            recipe = Recipe.of([data / "rows.svm"], ReadOptions(), Layout(test_rows=100))
            dataset = sources.from_files(recipe, context, folder)
        else:
            dataset = sources.from_arrays(Arrays(OwnArrays(X, y)), context)
        summary = train(dataset, context).summary
    assert server.passed < 8 * WIDTH
    if not settings.l2:
        classes_seen = sum(X[y == label].sum(axis=0) > 0 for label in (0, 1))
        named = [int(name.split()[1]) - 1 for name in summary["separating_features"]]
        assert len(named) == 1000 and (classes_seen[named] == 1).all()


def summed_moments(X, weights, code, monkeypatch):
    monkeypatch.setattr(placed_moments, "_MOST_COLLECTED_BYTES", 0)
    rows, server = Batch(X, np.zeros(len(X)), weights=weights), Server(SimulatedTransport(4))
    loads = [lambda *_, j=j: rows[50 * j : 50 * j + 50] for j in range(8)]
    server.place(loads, Scheme(CODES[code], 1))
    return placed_moments.placed_moments(server, lambda own, _: Moments.of(own), 8, X.shape[1])


@pytest.mark.parametrize("code", [name for name in CODES if not CODES[name].waits_for_all])
def test_summed_moments_keep_constants_and_far_features(code, monkeypatch):
    rng = np.random.default_rng(0)
    weights, noise = rng.random(400) * (np.arange(400) >= 50), rng.standard_normal(400)
    steps = np.arange(400) // 50 * 0.1  # constant within each partition
    X = np.column_stack([noise, 1e9 + noise, steps, np.full(400, 0.1), np.full(400, 1e12 / 3)])
    X[:50] = 7  # in rows without weight
    found = summed_moments(X, weights, code, monkeypatch)
    mean = np.average(X.astype(np.longdouble), 0, weights)
    variance = np.average((X - mean) ** 2, 0, weights)
    np.testing.assert_allclose(found.mean[:3], mean[:3].astype(float), 1e-13)
    np.testing.assert_allclose(found.variance[:3], variance[:3].astype(float), 1e-7)
    assert (found.mean[3:] == X[-1, 3:]).all() and not found.variance[3:].any()
    assert found.weight == pytest.approx(weights.sum(), 1e-14)


@pytest.mark.parametrize(
    ("value", "weight", "message"), [(1e200, 1, "feature 2 is too large"), (1, 0, "weight of zero")]
)
def test_summed_moments_refuse_impossible_rows(value, weight, message, monkeypatch):
    X = np.random.default_rng(0).standard_normal((400, 2)) * [1, value]
    with pytest.raises(InputError, match=message):
        summed_moments(X, np.full(400, 1.0 * weight), "staggered", monkeypatch).check()
