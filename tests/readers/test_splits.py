"""Text gives the same rows, and the same lines in messages, wherever its splits fall."""

import csv
import io
import itertools
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from input_helpers import load_all, read, write

from wgc_mpi.console import Console
from wgc_mpi.dataset.description import describe
from wgc_mpi.dataset.layout import Layout
from wgc_mpi.dataset.partitioning import Held
from wgc_mpi.dataset.survey import survey
from wgc_mpi.design.diagnosis import opened_inputs
from wgc_mpi.engine.server import Server
from wgc_mpi.engine.transports.local import LocalTransport
from wgc_mpi.errors import InputError
from wgc_mpi.fitting.context import choose_scheme
from wgc_mpi.fitting.settings import Settings
from wgc_mpi.native import text
from wgc_mpi.readers import limits
from wgc_mpi.readers.extent import Span
from wgc_mpi.readers.options import ReadOptions
from wgc_mpi.readers.splits import Split

# The long cell looks like rows, and ends too late for a reader that starts within it to notice.
TRAP = "\n".join(["7,x,8"] * 900)
NOTES = ["plain", "a,b", 'the "green"', "two\nlines", "\n1,x,2\n", '"\n"', "weiß\r\nrot", TRAP]
SEEDS = range(25)


def read_cut(path, seed, stage=load_all, **options):
    """Read a file in splits that start at random bytes. Also tell how often it was cut."""
    rng, server, tries = (
        np.random.default_rng(seed),
        Server(LocalTransport(), 1, Console("plain")),
        [],
    )

    def cut(inputs):
        (reader,) = inputs.readers
        start, stop, *_ = reader.extent.whole
        bounds = np.unique([start, stop, *rng.integers(start, stop, rng.integers(1, 30))]).tolist()
        tries.append([[Split(reader, 0, Span(*ends))] for ends in itertools.pairwise(bounds)])
        return Held(inputs, tries[-1], server, choose_scheme(Settings(), 1))

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(limits, "TEXT_CHUNK_BYTES", int(rng.choice([200, 5000, 1 << 20])))
        with opened_inputs([path], ReadOptions(**options), path.parent, server) as inputs:
            return stage(survey(inputs, Layout(), cut, server.console)), len(tries)


def make_table(seed, notes=NOTES[:-1], rows=80):
    """Return the lines' text, the line on which each row starts, and the rows' cells."""
    rng = np.random.default_rng(seed)
    end, quoting = rng.choice(["\n", "\r\n"]), rng.choice([csv.QUOTE_MINIMAL, csv.QUOTE_NONNUMERIC])
    cells = [[n + 0.5, notes[rng.integers(len(notes))], n % 7 + 0.25] for n in range(rows)]
    records = []
    for row in [["x", "note", "y"], *cells]:
        csv.writer(line := io.StringIO(), quoting=int(quoting), lineterminator="\r\n").writerow(row)
        # Inch marks, comments and empty rows are there to mislead.
        record = line.getvalue()[:-2].replace(
            ",plain,", ',5" disk,' if rng.random() < 0.3 else ",plain,"
        )
        row[1] = '5" disk' if '5" disk' in record else row[1]
        records.append(record + end + str(rng.choice(["", "", "", end, f'# a "remark{end}'])))
    starts = np.cumsum([1, *(record.count("\n") for record in records)])[1:]
    return records, starts, cells


def assert_has_rows(found, cells):
    x, notes, y = zip(*cells, strict=True)
    levels = found.schema.columns[1].categories
    assert [levels[n] for n in found.X[:, 1:].argmax(axis=1)] == [
        " ".join(n.split()) for n in notes
    ]
    assert found.X[:, 0].tolist() == list(x) and found.y.tolist() == list(y)


@pytest.mark.parametrize("seed", SEEDS)
def test_quoted_line_breaks_hold_wherever_the_cuts_fall(tmp_path, seed):
    records, _, cells = make_table(seed)
    path = write(tmp_path / "a.csv", "".join(records).removesuffix("\n" * (seed % 2)))
    assert_has_rows(read_cut(path, seed, categorical=("note",))[0], cells)


def test_few_cuts_need_a_second_try_and_a_wrong_one_always_gets_it(tmp_path):
    def tries(notes, seed):
        records, _, cells = make_table(seed, notes, 30)
        path = write(tmp_path / "a.csv", "".join(records))
        found, count = read_cut(path, seed, categorical=("note",), delimiter=",")
        assert_has_rows(found, cells)
        return count

    assert np.mean([tries(NOTES[:4], seed) for seed in range(10)]) <= 1.2
    assert np.mean([tries([NOTES[0]] * 9 + [TRAP], seed) for seed in range(10)]) >= 1.5


@pytest.mark.parametrize(
    ("cell", "words"),
    [("oops", "not a number"), ("inf", "infinite"), ("", "missing"), ("1,2", "4 cells")],
)
@pytest.mark.parametrize("seed", range(6))
def test_the_first_bad_row_is_named_by_its_line(tmp_path, monkeypatch, seed, cell, words):
    monkeypatch.setattr(limits, "SAMPLE_ROWS", 30)
    records, starts, _ = make_table(seed, NOTES if seed % 3 == 0 else NOTES[:-1])
    first = int(np.random.default_rng(seed).integers(40, 70))
    for row in (first, first + 9):
        records[1 + row] = f"{cell},{records[1 + row].partition(',')[2]}"
    path = write(tmp_path / "a.csv", "".join(records))
    with pytest.raises(InputError, match=f"a.csv, line {starts[first]}[:,].*{words}"):
        read_cut(path, seed, categorical=("note",), delimiter=",", header="yes")


@pytest.mark.parametrize("seed", range(4))
def test_a_row_of_totals_and_an_open_quote_are_named_by_their_lines(tmp_path, capsys, seed):
    records, starts, _ = make_table(seed)
    records[-1] = "1.5,Total,2\n"
    read_cut(write(tmp_path / "a.csv", "".join(records)), seed, drop=("note",))
    assert f"line {starts[-2]}: 'Total'" in capsys.readouterr().err
    path = write(tmp_path / "a.csv", "".join(records) + '1,"open,2\n' + "1,plain,2\n" * 50)
    with pytest.raises(InputError, match=f"line {starts[-2] + 1}: a quote is not closed"):
        read_cut(path, seed, drop=("note",))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_the_fingerprint_depends_on_neither_the_cuts_nor_the_encoding(tmp_path, encoding):
    def fingerprint(name, encoding, seed):
        table = "A title\n\n" + "".join(make_table(0)[0]) + ",plain,3\n"
        path = write(tmp_path / name, table.encode(encoding))
        found, _ = read_cut(path, seed, lambda s: describe(s, Layout()), missing="mean")
        return found.manifest.fingerprint

    assert (
        len({fingerprint("a", "utf-8", 0), *(fingerprint("b", encoding, s) for s in (1, 2))}) == 1
    )


@pytest.mark.parametrize("seed", range(10))
def test_libsvm_in_splits(tmp_path, seed):
    rng = np.random.default_rng(seed)
    X, y = rng.normal(size=(60, 12)) * (rng.random((60, 12)) < 0.3), rng.integers(3, size=60)
    X[rng.integers(60), [0, -1]] = 1
    ends = rng.choice(["\n", "\n\n", " # it's \"odd\n", "\t\r\n"], 60)
    entries = [[f"{j + seed % 2}:{v!r}" for j, v in enumerate(row) if v] for row in X.tolist()]
    lines = [
        " ".join([str(label), *own]) + e for label, own, e in zip(y, entries, ends, strict=True)
    ]
    found, _ = read_cut(write(tmp_path / "a.svm", "".join(lines)), seed)
    assert (found.X == X).all() and (found.y == y).all()
    line = 1 + "".join(lines[:50]).count("\n")
    for wrong in ("1 3:x", "1 3:1 3:2", "1 3:nan", "1 3", "1 3:1:2", "1 :1", "1 2000000000:1"):
        path = write(tmp_path / "a.svm", "".join([*lines[:50], wrong + "\n", *lines[50:]]))
        with pytest.raises(InputError, match=f"a.svm, line {line}:"):
            read_cut(path, seed)


def test_labels_in_a_file_of_their_own_stay_with_their_rows(tmp_path):
    records, _, cells = make_table(3)
    labels = write(tmp_path / "labels", "".join(f"{row[2]}\n" for row in cells))
    path = write(tmp_path / "a.csv", "".join(records))
    for seed in range(4):
        assert_has_rows(read_cut(path, seed, labels=(Path(labels),), drop=("y",))[0], cells)


@settings(derandomize=True, deadline=None, max_examples=400, database=None)
@given(st.text('a", \n', max_size=25))
def test_both_ways_to_follow_quotes_agree_with_the_csv_module(content):
    lines = io.StringIO(content + "\n").readlines()
    reader = csv.reader([*lines, "end"], skipinitialspace=True)
    expected = np.isin(np.arange(len(lines)) + 1, [reader.line_num for _ in reader])
    found = text.find_quoting("".join(lines).encode(), ",")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(text, "compiled", None)
        twin = text.find_quoting("".join(lines).encode(), ",")
    assert found.ends_record.tolist() == twin.ends_record.tolist() == expected.tolist()
    assert found.is_padded == twin.is_padded


@pytest.mark.parametrize("seed", range(4))
def test_a_flag_among_numbers_is_refused_even_in_a_split_of_its_own(tmp_path, monkeypatch, seed):
    monkeypatch.setattr(limits, "SAMPLE_ROWS", 30)
    rows = [f"{n}.5,{n % 3}\n" for n in range(40)] + ["N,1\n"] * 40
    # The empty lines keep the flags out of any chunk that has numbers.
    path = write(tmp_path / "a.csv", "".join(["x,y\n", *rows[:40], "\n" * 6000, *rows[40:]]))
    with pytest.raises(InputError, match="line 6042, column 'x': 'N' is not a number"):
        read_cut(path, seed)


@pytest.mark.parametrize("seed", range(4))
def test_flags_that_are_read_as_numbers_may_be_followed_by_numbers(tmp_path, monkeypatch, seed):
    monkeypatch.setattr(limits, "SAMPLE_ROWS", 30)
    path = write(tmp_path / "a.csv", "x,y\n" + "Yes,1\nf,2\n" * 30 + "1,1\nNO,2\n" * 30)
    assert read_cut(path, seed, numeric=("x",))[0].X[:, 0].tolist() == [1, 0] * 60


def test_a_stray_byte_order_mark_is_refused_at_the_start_of_a_chunk_too(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "TEXT_CHUNK_BYTES", 4)
    monkeypatch.setattr(limits, "SAMPLE_ROWS", 5)
    path = write(tmp_path / "a.csv", "x,y\n" + "1,2\n3,4\n" * 5 + "\ufeff5,6\n")
    with pytest.raises(InputError, match=r"line 12, column 'x'.* is not a number"):
        read(path, target="y")
