"""Random tables, saved in random ways, give back the numbers that were written."""

import bz2
import csv
import gzip
import io
import lzma
import tempfile
from pathlib import Path
from unittest import mock

import numpy as np
import pyarrow as pa
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from input_helpers import predict, read, write
from numpy.testing import assert_array_equal
from sklearn.datasets import dump_svmlight_file

from wgc_mpi.readers import limits

COLOURS = ["bleu pâle", "red, dark", 'the "green"', "weiß"]
seeds = st.integers(0, 10**6)
chunk_sizes = st.sampled_from([64, 301, 1 << 20])
compressors = st.sampled_from(
    [bytes, gzip.compress, bz2.compress, lzma.compress, lambda b: pa.compress(b, "zstd", True)]
)
forms = st.fixed_dictionaries(
    {
        "delimiter": st.sampled_from([",", ";", "\t", "|", " "]),
        "decimal": st.sampled_from(".,"),
        "encoding": st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]),
        "line_end": st.sampled_from(["\n", "\r\n", "\r"]),
        "quoting": st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
        "header": st.booleans(),
        "title": st.booleans(),
        "empty_rows": st.booleans(),
        "padding": st.sampled_from(["", " ", "   "]),
        "last_line_end": st.booleans(),
    }
)


def save_table(header, rows, form):
    def line(cells):
        quoted = []
        for cell in cells:
            text = repr(cell).replace(".", form["decimal"]) if isinstance(cell, float) else cell
            output = io.StringIO()
            csv.writer(output, delimiter=form["delimiter"], quoting=form["quoting"]).writerow(
                [text]
            )
            quoted.append(form["padding"] + output.getvalue().rstrip() + form["padding"])
        return form["delimiter"].join(quoted)

    lines = [line(row) for row in rows]
    if form["empty_rows"]:
        lines[2:2] = ["", form["delimiter"] * (len(header) - 1), "  "]
    lines = ["Measurements", ""] * form["title"] + [line(header)] * form["header"] + lines
    return (form["line_end"].join(lines) + form["line_end"] * form["last_line_end"]).encode(
        form["encoding"]
    )


@pytest.mark.slow
@settings(derandomize=True, deadline=None, max_examples=70, database=None)
@given(seeds, forms, st.booleans(), compressors, chunk_sizes)
def test_a_table_reads_the_same_however_it_was_saved(seed, form, has_text, compress, chunk_size):
    rng = np.random.default_rng(seed)
    count, width = rng.integers(6, 25), rng.integers(1, 5)
    X = rng.normal(size=(count, width)) * 10.0 ** rng.integers(-8, 8, width)
    y, colours = rng.integers(-1, 2, count), rng.integers(len(COLOURS), size=count)
    header = ["Größe", *(f"x {j}" for j in range(width)), *["colour"] * has_text]
    rows = [
        [str(label), *row, *[COLOURS[colour]] * has_text]
        for label, row, colour in zip(y, X.tolist(), colours, strict=True)
    ]
    expected = np.hstack([X, colours[:, None] == np.unique(colours)]) if has_text else X
    # Without a header or quotes, nothing tells decimal commas between spaces from delimiters.
    unclear = form["delimiter"] == " " and (form["decimal"] == "," or has_text)
    options = {"delimiter": " "} if unclear and not form["header"] else {}

    with (
        tempfile.TemporaryDirectory() as folder,
        mock.patch.object(limits, "TEXT_CHUNK_BYTES", chunk_size),
    ):
        path = write(Path(folder, "table"), compress(save_table(header, rows, form)))
        table = read(path, target="GRÖSSE" if form["header"] else "1", **options)
        again = predict(table.schema, path, **options)
    for result in (table, again):
        assert_array_equal(result.X, expected)
        assert_array_equal(result.y, y)


@settings(derandomize=True, deadline=None, max_examples=50, database=None)
@given(seeds, st.booleans(), st.booleans(), compressors, chunk_sizes)
def test_libsvm_reads_what_scikit_learn_wrote(seed, zero_based, extras, compress, chunk_size):
    rng = np.random.default_rng(seed)
    X = rng.integers(-99, 99, (20, 9)) / 8 * (rng.random((20, 9)) < 0.3)
    X[7, [0, -1]] = 1
    y = rng.integers(-3, 3, 20) / 2
    output = io.BytesIO()
    optional = {"comment": "a note", "query_id": np.arange(20) // 4} if extras else {}
    dump_svmlight_file(scipy.sparse.csr_matrix(X), y, output, zero_based=zero_based, **optional)

    with (
        tempfile.TemporaryDirectory() as folder,
        mock.patch.object(limits, "TEXT_CHUNK_BYTES", chunk_size),
    ):
        result = read(write(Path(folder, "rows"), compress(output.getvalue())))
    assert result.schema.sparse
    assert result.schema.index_base == (not zero_based)
    assert_array_equal(result.X, X)
    assert_array_equal(result.y, y)
