"""A function that gives a `Table`, and a line in the registry, are all that a format needs."""

import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from wgc_mpi import load_model
from wgc_mpi.readers.blocks import Origin
from wgc_mpi.readers.extent import Extent
from wgc_mpi.readers.known_formats import FORMATS, Format
from wgc_mpi.readers.tables.table import TABLE_FLAGS, Table


def rows_of(path):
    """Read a made-up format: a line `RECORDS`, and then lines such as `a=1 b=x`."""
    lines = path.read_text().splitlines()[1:]
    return [dict(pair.split("=") for pair in line.split()) for line in lines]


@dataclass(frozen=True)
class Records:
    path: Path
    names: list[str]
    extent: Extent

    def columns(self, wanted, span):
        rows = rows_of(self.path)[span.start : span.stop]
        cells = {p: pa.array([row[self.names[p]] for row in rows]) for p in wanted.positions}
        yield cells, Origin.of_rows(self.path, span.start, span.stop)


def open_records(request):
    request.options.allow_only(TABLE_FLAGS, request.path, "a file of records")
    rows = rows_of(request.content)
    names = list(rows[0])
    content = Records(request.content, names, Extent(len(rows)))
    return Table(content, names, len(names), lambda p: [row[names[p]] for row in rows])


def looks_like_records(lines):
    return lines[0][1].strip() == "RECORDS"


@pytest.mark.parametrize(
    "sign", [{"signature": b"RECORDS\n"}, {"recogniser": "records:looks_like_records"}]
)
def test_it_is_recognised_trained_on_and_predicted_from(wgc, tmp_path, monkeypatch, sign):
    monkeypatch.setitem(sys.modules, "wgc_mpi.readers.formats.records", sys.modules[__name__])
    monkeypatch.setitem(FORMATS, "records", Format("records:open_records", is_table=True, **sign))
    x, is_red = np.arange(30), np.arange(30) % 3 == 0
    y, colours = 2.5 * x + 4 * is_red, np.where(is_red, "red", "blue")
    lines = [f"x={a} colour={b} y={c}\n" for a, b, c in zip(x, colours, y, strict=True)]
    (path := tmp_path / "data").write_text("RECORDS\n" + "".join(lines))

    run, out = tmp_path / "run", tmp_path / "p.csv"
    assert "records, 3 columns, 30 rows" in wgc("info", path).output
    assert wgc("train", path, "--out", run).status == 0
    assert load_model(run).feature_names == ["x", "colour=blue", "colour=red"]
    assert wgc("predict", run, path, "--out", out).status == 0
    np.testing.assert_allclose(pd.read_csv(out)["prediction"], y, atol=1e-4)
