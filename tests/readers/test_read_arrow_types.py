"""Arrow's encodings, and timestamps far from 1970."""

import datetime as dt
import struct
from dataclasses import replace
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from input_helpers import load_all, predict, read, scan_arrays, write
from numpy.testing import assert_allclose, assert_array_equal

from mpi_jobs import read_theta
from wgc_mpi.readers import limits
from wgc_mpi.schema import FIRST_RULES, Column

MOMENTS = [
    *(dt.datetime(1, 1, 1, 6), dt.datetime(1500, 3, 1, 12), dt.datetime(1960, 1, 1, 6, 0, 0, 5000)),
    *(dt.datetime(2020, 1, 1, 18), dt.datetime(2400, 1, 1), dt.datetime(9999, 12, 31, 23, 59, 59)),
]
DAYS = np.array([(moment - dt.datetime(1970, 1, 1)) / dt.timedelta(1) for moment in MOMENTS])
RUNS = np.repeat([0, 1, 2], [3, 1, 4])


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    """`scan_arrays` stages a frame's rows in the current folder."""
    monkeypatch.chdir(tmp_path)


def save_arrow(path, table):
    with pa.ipc.new_file(str(path), table.schema) as writer:
        writer.write_table(table, 5)
    return path


def save_int96(path, moments, **options):
    table = pa.table({"at": moments, "y": DAYS[: len(moments)]})
    pq.write_table(table, path, use_deprecated_int96_timestamps=True, **options)
    return path


@pytest.mark.parametrize("store_schema", [False, True])
@pytest.mark.parametrize("zone", [None, "Europe/Rome"])
def test_int96_timestamps_reach_from_the_year_1_to_9999(wgc, tmp_path, store_schema, zone):
    moments = pa.array(MOMENTS, pa.timestamp("us")).cast(pa.timestamp("us", zone))
    path = save_int96(tmp_path / "t", moments, store_schema=store_schema, row_group_size=4)
    result = read(path)
    for rows in (result, predict(result.schema, path)):
        assert_allclose(rows.X.ravel(), DAYS, rtol=1e-15)
    assert "in place" in wgc("train", path, "--l2", 0, "--out", tmp_path / "run").output
    assert_allclose(read_theta(tmp_path / "run"), [1, 0], atol=1e-5)


def test_int96_with_negative_nanoseconds_as_older_arrow_wrote_it(tmp_path):
    plain = {"compression": "none", "use_dictionary": False}
    path = save_int96(tmp_path / "t", [*MOMENTS[:4], None], **plain)
    content, day = path.read_bytes(), 86400 * 10**9
    for moment in MOMENTS[:3]:
        days, nanoseconds = divmod((moment - dt.datetime.min) // dt.timedelta(0, 0, 1) * 1000, day)
        older = struct.pack("<qi", nanoseconds - day, days + 1721427)
        content = content.replace(struct.pack("<qi", nanoseconds, days + 1721426), older)
        assert older in content
    assert_allclose(
        read(write(path, content), missing="zero").X.ravel(), [*DAYS[:4], 0], rtol=1e-15
    )


def test_int96_with_digits_below_a_microsecond(tmp_path):
    ticks = np.array([616, 10**18 + 616, -(10**18) + 7, -1000])
    path = save_int96(tmp_path / "t", pa.array(ticks, pa.timestamp("ns")))
    assert_allclose(read(path).X.ravel(), ticks / 86400e9, rtol=0, atol=2e-11)


def test_a_model_of_the_first_rules_finds_its_int96_words(tmp_path):
    path = save_int96(tmp_path / "t", MOMENTS[3:4])
    columns = [Column("at", ["2020-01-01 18:00:00.000000000"])]
    schema = replace(read(path).schema, rules=FIRST_RULES, columns=columns)
    assert_array_equal(predict(schema, path).X, [[1]])


@pytest.mark.parametrize(
    ("kind", "per_day"),
    [(pa.timestamp("s"), 86400), (pa.timestamp("us", "UTC"), 86400 * 10**6), (pa.date32(), 1)],
)
def test_dates_beyond_pythons_own(wgc, tmp_path, kind, per_day):
    days = np.array([-(10**7), 0, 10**7])
    ticks = pa.array(days * per_day, f"int{kind.bit_width}")
    table = pa.table({"at": ticks.cast(kind), "y": [0, 1, 2]})
    pq.write_table(table, parquet := tmp_path / "t")
    for path in (parquet, save_arrow(tmp_path / "u", table)):
        assert_array_equal(read(path).X.ravel(), days)
        assert "date" in wgc("info", path).output


VALUES = {
    "floats": pa.array([1.5, 2, -3], pa.float32()),
    "integers": pa.array([7, 8, 9]),
    "flags": pa.array([True, False, True]),
    "decimals": pa.array([Decimal("0.1"), Decimal("2.5"), Decimal("3.0")]),
    "words": pa.array(["b", "a", "c"]),
    "views": pa.array(["b", "a", "a word of more than twelve bytes"], pa.string_view()),
    "dates": pa.array(MOMENTS[3:]),
    "dictionary": pa.array([7, 8, 9]).dictionary_encode(),
    "lists": pa.array([[1.0, 2], [3, 4], [5, 6]]),
}


@pytest.mark.parametrize("name", VALUES)
def test_runs_are_read_as_the_values_in_them(tmp_path, monkeypatch, name):
    monkeypatch.setattr(limits, "PIECE_BYTES", 200)
    values = VALUES[name]
    runs = pa.RunEndEncodedArray.from_arrays(pa.array([3, 4, 8], pa.int16()), values)
    plain = pa.array(values.to_pylist(), None if name == "views" else values.type).take(RUNS)
    tables = [pa.table({"a": a, "y": RUNS if name == "lists" else a}) for a in (plain, runs)]
    expected, result = (read(save_arrow(tmp_path / "t", table)) for table in tables)
    assert result.schema == expected.schema
    frame = pd.DataFrame({"a": pd.arrays.ArrowExtensionArray(runs)})
    in_memory = [load_all(scan_arrays(X, expected.y)) for X in (frame, tables[1].select(["a"]))]
    for rows in (result, predict(result.schema, tmp_path / "t"), *in_memory):
        assert_array_equal(rows.X, expected.X)
        assert_array_equal(rows.y, expected.y)


def test_chunks_of_runs_may_be_longer_together_than_their_ends_can_count():
    runs = pa.RunEndEncodedArray.from_arrays(pa.array([9, 30000], pa.int16()), pa.array([1.0, 2]))
    result = load_all(scan_arrays(pa.table({"a": pa.chunked_array([runs] * 2)}), np.ones(60000)))
    assert_array_equal(result.X.ravel(), np.tile(np.repeat([1, 2], [9, 29991]), 2))


def test_views_and_extension_types_are_read_as_what_they_hold(tmp_path):
    matrix = np.arange(16.0).reshape(8, 2)
    columns = {
        "view": pa.array(matrix.tolist(), pa.list_view(pa.float64())),
        "tensor": pa.FixedShapeTensorArray.from_numpy_ndarray(matrix),
        "bytes": pa.array([b"u", b"v"] * 4, pa.binary_view()),
        "half": pa.array(RUNS.astype(np.float16)),
    }
    result = read(save_arrow(tmp_path / "t", pa.table({**columns, "y": RUNS})))
    assert_array_equal(
        result.X, np.column_stack([matrix, matrix, np.tile(np.eye(2), (4, 1)), RUNS])
    )
