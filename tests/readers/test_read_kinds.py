"""What a column holds: money, dates, codes, flags and vectors, in every format that has them."""

import datetime as dt

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from input_helpers import predict, read, write
from numpy.testing import assert_allclose, assert_array_equal

from wgc_mpi.errors import InputError
from wgc_mpi.readers import limits
from wgc_mpi.schema import Schema

EPOCH = dt.datetime(1970, 1, 1)


@pytest.fixture(params=["csv", "parquet"])
def save(request, tmp_path):
    """A table of a column x, beside plain decimals and a target."""

    def save(cells, name="t"):
        frame = pd.DataFrame({"x": cells, "other": 0.25, "y": np.arange(len(cells)) % 2})
        getattr(frame, f"to_{request.param}")(tmp_path / name, index=False)
        return tmp_path / name

    return save


def typed(path, **columns):
    rows = len(next(iter(columns.values())))
    pq.write_table(pa.table({**columns, "y": np.arange(rows) % 2}), path)
    return path


def stored(schema):
    return Schema.from_json(schema.to_json())


def days(*parts):
    return (dt.datetime(*parts) - EPOCH) / dt.timedelta(1)


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["$1,234.50", "$7.25", "-$3", "($20.00)", "$ -"], [1234.5, 7.25, -3, -20, 0]),
        (["$1,234", "$987"], [1234, 987]),
        (["1.234,50 €", "-7,25 €", "12,- €"], [1234.5, -7.25, 12]),
        (["12.345 €", "987 €"], [12345, 987]),
        (["1\u202f234,50\xa0€", "7,25\xa0€"], [1234.5, 7.25]),
        (["CHF 1'234.50", "CHF 1\u2019000"], [1234.5, 1000]),
        (["R$ 1.234,50", "R$ 2,00"], [1234.5, 2]),
        (["₹12,34,567.50", "₹1,000"], [1234567.5, 1000]),
        (["1 234,50 kr", "3,00 kr"], [1234.5, 3]),
        (["1.200,50 TL", "3,00 TL"], [1200.5, 3]),
        (["R 1 200,50", "R 3,00"], [1200.5, 3]),
        (["$3.459", "$3.199"], [3.459, 3.199]),
        (["1,234,567", "1,234", "12"], [1234567, 1234, 12]),
        ([f"{n:,}" for n in range(12, 99999, 999)], range(12, 99999, 999)),
        (["12%", "0.5 %", "-3%", "0"], [0.12, 0.005, -0.03, 0]),
        (["12,5 %", "100,0 %"], [0.125, 1]),
        (["1.5", "2.5-", "-1e2"], [1.5, -2.5, -100]),
    ],
)
def test_numbers_as_nations_write_them(save, cells, expected):
    result = read(save(cells))
    assert_allclose(result.X, [[value, 0.25] for value in expected], rtol=1e-15)
    assert_array_equal(predict(stored(result.schema), save(cells[:1], "new")).X, result.X[:1])


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["$5", "$6", "€7"], "'€7' has another unit"),
        (["5%", "6%", "7"], "'7' has no % sign"),
        (["$5", "$6", "1$2"], "is not a number"),
        (["1,234.5", "2.5", "12,34.5"], "is not a number"),
        (["2024-02-28", "2024-02-29", "2024-02-30"], "'2024-02-30' is not a date"),
        (["25/01/2024", "26/01/2024", "01/27/2024"], "'01/27/2024' is not a date"),
        (["2024-01-05 10:00 CST"], "is not a date"),
        (["24/03/25", "24/12/31"], "--dates day-first or --dates year-first"),
        (["01/02/2024", "03/04/2024"], "--dates day-first or --dates month-first"),
        (["24-01-15", "24-02-16"], "--dates day-first or --dates year-first"),
    ],
)
def test_a_cell_in_doubt_is_refused(save, cells, message):
    with pytest.raises(InputError, match=message):
        read(save(cells))


@pytest.mark.parametrize(
    ("known", "new", "value"), [("1,5", "2,234", 2.234), ("1.234,50 €", "2.000 €", 2000)]
)
def test_a_decimal_mark_is_remembered(tmp_path, known, new, value):
    first, second = (write(tmp_path / n, f'x,y\n"{c}",1\n') for n, c in (("a", known), ("b", new)))
    assert read(first, second).X[1, 0] == value
    assert predict(stored(read(first).schema), second).X[0, 0] == value


def test_a_prediction_in_another_unit(save, capsys):
    schema = stored(read(save(["$5", "$6"])).schema)
    assert predict(schema, save([7.5], "new")).X[0, 0] == 7.5
    assert "'x' is in plain numbers, and was in $" in capsys.readouterr().out
    with pytest.raises(InputError, match=r"is in €, and was in \$"):
        predict(schema, save(["€7"], "new"))


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["2024-02-29", "1969-12-31"], [days(2024, 2, 29), -1]),
        (["2024-01-05T10:30:00Z", "2024-01-05T12:30:00+02:00"], [days(2024, 1, 5, 10, 30)] * 2),
        (["2024-01-05 10:30", "2024-01-05 05:00:00 -0530"], [days(2024, 1, 5, 10, 30)] * 2),
        (["2024-01-05 00:00:01.500000000", "2024/1/5"], [days(2024, 1, 5) + 1.5 / 86400, 19727]),
        (["5/1/2024", "25/1/2024"], [days(2024, 1, 5), days(2024, 1, 25)]),
        (
            ["1/5/24 12:15 AM", "1/25/99 1:15 PM"],
            [days(2024, 1, 5, 0, 15), days(1999, 1, 25, 13, 15)],
        ),
        (["05.01.2024", "31.12.2024"], [days(2024, 1, 5), days(2024, 12, 31)]),
        (["05-Jan-24", "Friday, January 5th, 2024", "5 Jan 2024"], [days(2024, 1, 5)] * 3),
        (["1/25/2024 2\u202fPM", "2024-01-25 09:00 EST"], [days(2024, 1, 25, 14)] * 2),
        (["Fri Jan  5 10:00:00 2024", "20240105T100000Z"], [days(2024, 1, 5, 10)] * 2),
        (["2024年1月5日", "25.3.24"], [days(2024, 1, 5), days(2024, 3, 25)]),
        (["1 days", "10 days"], [86400, 864000]),
        (["2024-01", "2024-12"], [days(2024, 1, 1), days(2024, 12, 1)]),
        (["06:00", "6:00:00 PM"], [0.25, 0.75]),
        (["0 days 00:01:30", "2 days 00:00:00.5"], [90, 172800.5]),
    ],
)
def test_a_time_is_one_number(save, capsys, cells, expected):
    assert_allclose(read(save(cells)).X[:, 0], expected, rtol=1e-15)
    assert "read 'x' as" in capsys.readouterr().out


@pytest.mark.parametrize("cells", [["2019-20", "2011-12"], ["16:9", "16:10"], ["May", "June"]])
def test_codes_that_resemble_times_are_not_taken_for_them(save, cells):
    assert read(save(cells)).schema.columns[0].categories == sorted(cells)


def test_the_order_of_dates_is_settled_far_down_or_by_a_flag(save, monkeypatch):
    monkeypatch.setattr(limits, "TEXT_CHUNK_BYTES", 2000)
    early, late = save(["01/02/2024"] * 700, "early"), save(["01/02/2024"] * 600 + ["01/13/2024"])
    assert read(late).X[0, 0] == read(early, late).X[0, 0] == days(2024, 1, 2)
    trained = read(early, dates="day-first")
    assert trained.X[0, 0] == days(2024, 2, 1)
    assert predict(stored(trained.schema), early).X[0, 0] == days(2024, 2, 1)
    with pytest.raises(InputError, match="month-first, and were day-first before"):
        predict(stored(trained.schema), late)
    assert predict(trained.schema, late, dates="month-first").X[0, 0] == days(2024, 1, 2)
    assert read(early, categorical=("x",)).schema.feature_names()[0] == "x=01/02/2024"


@pytest.mark.parametrize("unit", ["s", "ms", "us", "ns"])
def test_typed_times_have_units_and_zones(tmp_path, unit):
    def columns(unit, zone):
        seconds = pa.array([86400 + 21600, None, -43200])
        at = seconds.cast(pa.timestamp("s", zone)).cast(pa.timestamp(unit, zone))
        return {"at": at, "wait": seconds.cast(pa.duration("s")).cast(pa.duration(unit))}

    result = read(typed(tmp_path / "t", **columns(unit, "Asia/Tokyo")), missing="zero")
    assert_array_equal(result.X, [[1.25, 108000], [0, 0], [-0.5, -43200]])
    other = typed(tmp_path / "new", **columns("ms", None))
    assert_array_equal(predict(stored(result.schema), other).X, result.X)
    levels = read(tmp_path / "t", missing="zero", categorical=("at", "wait"))
    assert_array_equal(predict(stored(levels.schema), other).X, levels.X)
    with pytest.raises(InputError, match="'7' is not a date"):
        predict(result.schema, typed(tmp_path / "new", at=[7], wait=pa.array([1], "duration[s]")))


def test_codes_are_categories(save, tmp_path):
    assert read(save(["01234", "30301"])).schema.columns[0].categories == ["01234", "30301"]
    assert_array_equal(read(save(["01234", "30301"]), numeric=("x",)).X[:, 0], [1234, 30301])
    assert read(typed(tmp_path / "t", x=["7", "12"])).schema.columns[0].categories == ["12", "7"]
    pd.DataFrame({"x": pd.Categorical([7, 12]), "y": [0, 1]}).to_parquet(tmp_path / "t")
    assert read(tmp_path / "t").schema.columns[0].categories == ["12", "7"]
    countries = pa.array(["NA", "NO"]).dictionary_encode()
    assert read(typed(tmp_path / "t", x=countries)).schema.columns[0].categories == ["NA", "NO"]


def test_a_leading_zero_far_down_is_not_lost(tmp_path, monkeypatch):
    path = write(tmp_path / "t", "zip,y\n" + "94110,0\n30301,1\n" * 400 + "02108,1\n")
    assert read(path).schema.columns[0].categories == ["02108", "30301", "94110"]
    monkeypatch.setattr(limits, "TEXT_CHUNK_BYTES", 200)
    with pytest.raises(InputError, match=r"line 802.*leading zero") as refusal:
        read(path)
    assert refusal.value.remedy == {"categorical": ("zip",)}


@pytest.mark.parametrize(("late", "last"), [("gift", 1), ("$2.50", 2.5), ("1970-01-03", 2)])
def test_a_column_that_is_empty_at_first(save, monkeypatch, late, last):
    monkeypatch.setattr(limits, "TEXT_CHUNK_BYTES", 2000)
    empty, filled = save([None] * 600, "empty"), save([None] * 600 + [late])
    for paths in ([filled], [empty, filled]):
        assert read(*paths, missing="zero").X[-2:, 0].tolist() == [0, last]


def test_flags_and_spaces_make_no_new_levels(save, capsys):
    result = read(save(["Yes", "yes", "yes", "NO", "not\xa0 sure ", "not sure\u200b", "M", "m"]))
    assert result.schema.columns[0].categories == ["M", "NO", "m", "not sure", "yes"]
    assert_array_equal(result.X[:, :5].argmax(axis=1), [4, 4, 4, 1, 3, 3, 0, 2])
    printed = capsys.readouterr()
    assert "'Yes' as 'yes'" in printed.out and "differ only by case" in printed.err
    schema = stored(read(save(["Y", "N"])).schema)
    assert_array_equal(predict(schema, save(["y", "n"], "new")).X[:, :2], [[0, 1], [1, 0]])
    schema = stored(read(save(["true", "false"])).schema)
    assert_array_equal(predict(schema, save([True, False], "new")).X[:, :2], [[0, 1], [1, 0]])


@pytest.mark.parametrize("form", ["csv", "libsvm", "npz", "label file"])
def test_spellings_of_a_label_make_no_third_class(tmp_path, capsys, form):
    labels, path, options = ["spam", "ham", "SPAM", "spam", "Ham", "ham"], tmp_path / "t.npz", {}
    if form == "npz":
        np.savez(path, X=np.ones((6, 1)), y=[*labels[:-1], "h am"])
    elif form == "label file":
        options = {"labels": (write(tmp_path / "labels", "\n".join(labels)),)}
        write(path, "x\n" + "1\n" * 6)
    else:
        header, row = ("y,x\n", "{},1\n") if form == "csv" else ("", "{} 1:1\n")
        write(path, header + "".join(map(row.format, labels)))
    result = read(path, **options)
    assert [label.casefold() for label in result.schema.labels] == ["ham", "spam"]
    assert_array_equal(result.y, [1, 0, 1, 1, 0, 0])
    assert "'SPAM' as 'spam'" in capsys.readouterr().err
    assert len(read(path, classes=("Spam",), **options).y) == 3
    assert len(read(path, exact_labels=True, **options).schema.labels) >= 4


@pytest.mark.parametrize("form", ["T{:04}", "{}", "{:06}"])
def test_a_target_that_is_an_id_is_refused(tmp_path, form):
    path = write(tmp_path / "t", "x,row_id\n" + "".join(f"1,{form.format(i)}\n" for i in range(99)))
    with pytest.raises(InputError, match="the target 'row_id' looks like an ID"):
        read(path, target="row_id")
    assert len(read(path, target="row_id", exact_labels=True).schema.labels) == 99


def spark(matrix):
    lists = {"indices": pa.list_(pa.int32()), "values": pa.list_(pa.float64())}
    cells = [
        (1, None, None, row) if number % 9 == 8 else (0, len(row), *row.nonzero(), row[row != 0])
        for number, row in enumerate(matrix)
    ]
    return pa.array(cells, pa.struct({"type": pa.int8(), "size": pa.int32(), **lists}))


def spark_text(matrix):
    return [
        f"({len(row)},{row.nonzero()[0].tolist()},{row[row != 0].tolist()})".replace(" ", "")
        for row in matrix
    ]


VECTORS = {
    "list": lambda V: pa.array(V.tolist()),
    "large list": lambda V: pa.array(V.tolist(), pa.large_list(pa.float32())),
    "fixed list": lambda V: pa.array(V.tolist(), pa.list_(pa.float64(), V.shape[1])),
    "spark": spark,
    "list as text": lambda V: list(map(str, V.tolist())),
    "spark as text": spark_text,
}


@pytest.mark.parametrize("width", [3, 400])
@pytest.mark.parametrize("form", VECTORS)
def test_a_vector_gives_a_feature_for_each_entry(tmp_path, monkeypatch, form, width):
    monkeypatch.setattr(limits, "PIECE_BYTES", 64 * width)
    rng = np.random.default_rng(0)
    V = rng.integers(1, 9, (30, width)) / 4 * (rng.random((30, width)) < 2 / width)
    shades, after = rng.integers(2, size=30), np.arange(30) / 2
    columns = {"shade": np.array(["a", "b"])[shades], "v": VECTORS[form](V), "after": after}
    result = read(typed(tmp_path / "t", **columns))
    expected = np.column_stack([np.eye(2)[shades], V, after])
    assert_array_equal(result.X, expected)
    assert result.schema.feature_names()[2:4] == ["v[0]", "v[1]"]
    assert result.schema.sparse == (width == 400 and form.startswith("spark"))
    for other in ("list", "spark"):
        new = typed(tmp_path / "new", **columns | {"v": VECTORS[other](V)})
        assert_array_equal(predict(stored(result.schema), new).X, expected)


def test_vectors_with_gaps_and_of_other_lengths(tmp_path):
    path = typed(tmp_path / "t", v=[[1.0, 2], None, [3, None], [5, 6]])
    assert_array_equal(read(path, missing="mean").X, [[1, 2], [3, 4], [3, 4], [5, 6]])
    assert_array_equal(read(path, missing="drop").X, [[1, 2], [5, 6]])
    with pytest.raises(InputError, match=r"row 2, column 'v\[0\]'"):
        read(path)
    with pytest.raises(InputError, match="row 601, column 'v': the vector has 3 entries, not 2"):
        read(typed(path, v=[[1, 2]] * 600 + [[1, 2, 3]]))
    with pytest.raises(InputError, match="index past its size"):
        read(typed(path, v=["(3,[1],[2.0])", "(3,[3],[2.0])"]))


def test_a_pandas_index_is_no_feature(tmp_path):
    frame = pd.DataFrame({"x": [1.5, 2], "y": [0, 1]}, pd.Index([7, 3], name="customer"))
    frame.to_parquet(tmp_path / "t.parquet")
    with pa.ipc.new_file(tmp_path / "t.arrow", (table := pa.table(frame)).schema) as writer:
        writer.write(table)
    write(tmp_path / "t.csv", "Unnamed: 0,x,y\n7,1.5,0\n3,2,1\n")
    write(tmp_path / "levels.csv", ",,x,y\n7,1,1.5,0\n3,2,2,1\n")
    for path in tmp_path.iterdir():
        assert read(path).schema.feature_names() == ["x"]
    assert read(tmp_path / "t.parquet", numeric=("customer",)).X.tolist() == [[1.5, 7], [2, 3]]
