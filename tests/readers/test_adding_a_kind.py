"""A handler and a line in the registry are all that a kind of column needs."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pytest

from wgc_mpi import load_model
from wgc_mpi.readers.cells import as_numpy, refuse, without_gaps
from wgc_mpi.readers.kind import Kind
from wgc_mpi.readers.kinds import KINDS
from wgc_mpi.readers.kinds.handler import Handler


class Stars(Handler):
    """Ratings such as ***."""

    meaning = "counts of stars"

    def of_text(self, sample):
        return Kind("stars") if set("".join(sample.cells)) == {"*"} else None

    def convert(self, cells, origin, name, kind, rules):
        cells = without_gaps(cells.cast(pa.string()))
        refuse(pc.match_substring_regex(cells, "[^*]"), cells, origin, name, "is no rating")
        return as_numpy(pc.utf8_length(cells).cast(pa.float64()))


@pytest.fixture(autouse=True)
def stars():
    usual = dict(KINDS)
    KINDS.clear()
    KINDS.update({"stars": Stars(), **usual})
    yield
    del KINDS["stars"]


@pytest.fixture
def hotels(tmp_path):
    rng = np.random.default_rng(0)
    counts, size = rng.integers(1, 6, 40), rng.normal(size=40)
    table = {"rating": ["*" * n for n in counts], "size": size, "y": 20 * counts + 3 * size + 5}
    pd.DataFrame(table).to_csv(path := tmp_path / "hotels.csv", index=False)
    return path


def test_it_is_trained_on_and_predicted_from(wgc, hotels, tmp_path):
    job = wgc("train", hotels, "--out", run := tmp_path / "run")
    assert job.status == 0 and "read 'rating' as counts of stars" in job.output
    np.testing.assert_allclose(load_model(run).coef, [20, 3], rtol=1e-6)

    new, out = pd.DataFrame({"size": [1.0, 0.0], "rating": ["*******", "**"]}), tmp_path / "p.csv"
    np.testing.assert_allclose(load_model(run).predict(new), [148, 45], rtol=1e-6)
    new.to_parquet(path := tmp_path / "new.parquet")
    assert wgc("predict", run, path, "--out", out).status == 0
    np.testing.assert_allclose(pd.read_csv(out)["prediction"], [148, 45], rtol=1e-6)

    new.assign(rating=["*", "good"]).to_parquet(path)
    job = wgc("predict", run, path, "--out", tmp_path / "other.csv")
    assert job.status == 2 and "row 2, column 'rating': 'good' is no rating" in job.output


def test_info_names_it(wgc, hotels):
    lines = wgc("info", hotels).output.splitlines()
    assert ["1", "rating", "stars", "0"] in [line.split()[:4] for line in lines]
