"""Loops over the bytes of text files."""

import re
from typing import NamedTuple

import numpy as np

from wgc_mpi.native import compiled
from wgc_mpi.rows import Array


def count_bytes(data: bytes, byte: bytes) -> int:
    """Count one byte. This is several times quicker than `bytes.count`, and frees other threads."""
    return compiled.count_bytes(data, byte) if compiled else data.count(byte)


class Quoting(NamedTuple):
    """Which line feeds of a text table end a record, and whether any quote is padded."""

    ends_record: Array  # for each line feed, whether it lies outside quotes
    is_padded: bool  # whether spaces come before a quote that opens a cell


def find_quoting(data: bytes, delimiter: str) -> Quoting:
    """Follow the quotes from the start of a record, as Python's csv module would.

    A quote opens a cell only at its start or after spaces there, so that of 5" disk is plain text.
    """
    ends_record = np.ones(count_bytes(data, b"\n"), bool)
    marks = (delimiter + ("\t" if delimiter == " " else "") + "\r\n").encode()
    if compiled:
        return Quoting(ends_record, compiled.find_quoting(data, marks, ends_record))
    line_feeds, is_padded = np.flatnonzero(np.frombuffer(data, np.uint8) == ord("\n")), False
    padding = b"()" if delimiter == " " else b"( *)"
    for cell in re.finditer(b'(?<![^%b])%b"(?:[^"]|"")*+"?' % (re.escape(marks), padding), data):
        ends_record[slice(*line_feeds.searchsorted(cell.span()))] = False
        is_padded |= bool(cell[1])
    return Quoting(ends_record, is_padded)


class Entries(NamedTuple):
    """LIBSVM text, cut up. Labels and values are still text: each has its bytes and offsets."""

    lines: Array  # of the rows, counted from 0
    indptr: Array
    indices: Array
    labels: tuple[Array, Array]
    values: tuple[Array, Array]


def cut_entries(data: bytes) -> Entries | None:
    """Cut up lines of the plain form `label index:value ...`, whose indices ascend.

    Any other text gives None, and so does all text without the compiled loops.
    """
    if not (compiled and data.isascii()):
        return None
    most, entries = count_bytes(data, b"\n"), count_bytes(data, b":")
    lines, indptr = np.empty(most, np.int64), np.zeros(most + 1, np.int64)
    indices = np.empty(entries, np.int32)
    labels = np.empty(len(data), np.uint8), np.zeros(most + 1, np.int32)
    values = np.empty(len(data), np.uint8), np.zeros(entries + 1, np.int32)
    if (rows := compiled.cut_entries(data, lines, indptr, indices, *labels, *values)) < 0:
        return None
    labels = labels[0], labels[1][: rows + 1]
    return Entries(lines[:rows], indptr[: rows + 1], indices, labels, values)
