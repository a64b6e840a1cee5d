"""One entry in the registry is all that a side column needs to reach the workers."""

import numpy as np
import pandas as pd
import pytest

from wgc_mpi.dataset.manifest import Manifest
from wgc_mpi.glm.statistics import Gradient
from wgc_mpi.readers.side_columns import SIDE_COLUMNS, SideColumn

rng = np.random.default_rng(0)
X, Y, W = rng.normal(size=(60, 2)), rng.normal(size=60), rng.uniform(1, 2, 60)
AREA = Y**2  # so that each row shows whether it has kept its own value
FLAGS = ("--plot-area", "area", "--weights", "w")


@pytest.fixture(autouse=True)
def plot_area(monkeypatch):
    entry = SideColumn("column of areas", "area", "edges", np.sqrt, 0, "it must not be negative")
    monkeypatch.setitem(SIDE_COLUMNS, "plot_area", entry)


@pytest.fixture
def worker_batches(monkeypatch):
    batches, bind = [], Gradient.bind

    def noting(self, partitions, *arguments):
        batches.extend(batch for partition in partitions for batch in partition.batches)
        return bind(self, partitions, *arguments)

    monkeypatch.setattr(Gradient, "bind", noting)
    return batches


def save(path, area=AREA):
    if path.suffix == ".npz":
        np.savez(path, X=X, y=Y, w=W, area=area)
    else:
        table = pd.DataFrame({"a": X[:, 0], "area": area, "b": X[:, 1], "w": W, "y": Y})
        table.to_csv(path, index=False)
    return path


@pytest.mark.parametrize("name", ["data.csv", "data.npz"])
@pytest.mark.parametrize("as_shards", [False, True])
def test_it_reaches_the_workers_with_its_rows(wgc, tmp_path, worker_batches, name, as_shards):
    source, run = [save(tmp_path / name), *FLAGS], tmp_path / "run"
    if as_shards:
        assert wgc("prepare", *source, "--out", tmp_path / "shards").status == 0
        source = [tmp_path / "shards"]
    job = wgc("train", *source, "--optimizer", "lbfgs", "--out", run)
    assert job.status == 0, job.output
    assert {y for batch in worker_batches for y in batch.targets} == set(Y)
    for batch in worker_batches:
        assert batch.rows.shape[1] == 2 and set(batch.sides) == {"weights", "edges"}
        np.testing.assert_allclose(batch.sides["edges"], np.abs(batch.targets))
    np.savez(new := tmp_path / "new.npz", X=X)
    assert wgc("predict", run, new, "--out", tmp_path / "predictions.csv").status == 0


@pytest.mark.parametrize("name", ["data.csv", "data.npz"])
@pytest.mark.parametrize(
    ("value", "words"), [(-2, "the area is -2; it must not be"), (np.nan, "the area is missing")]
)
def test_its_values_are_checked(wgc, tmp_path, name, value, words):
    path = save(tmp_path / name, np.append(AREA[1:], value))
    job = wgc("train", path, *FLAGS, "--out", tmp_path / "run")
    assert job.status == 2 and words in job.output


def test_a_dataset_in_place_remembers_its_flag_and_its_values(wgc, tmp_path):
    def manifest(name, area):
        path, run = save(tmp_path / f"{name}.csv", area), tmp_path / name
        assert wgc("train", path, *FLAGS, "--out", run).status == 0
        return Manifest.load(run / "dataset")

    first, second = manifest("first", AREA), manifest("second", AREA[::-1])
    assert first.recipe.options.sides == {"weights": "w", "plot_area": "area"}
    assert first.fingerprint != second.fingerprint
