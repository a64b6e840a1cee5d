"""The reader for features that come as one array, dense or sparse."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from wgc_mpi.errors import InputError
from wgc_mpi.keywords import flag
from wgc_mpi.readers import limits
from wgc_mpi.readers.arrays import FileArray, open_idx, open_npy
from wgc_mpi.readers.blocks import Origin, ParsedBlock, storage_type
from wgc_mpi.readers.extent import Extent, Span
from wgc_mpi.readers.files import reading, unpacked
from wgc_mpi.readers.formats.archives import Archive, open_hdf5, open_mat, open_npz
from wgc_mpi.readers.kind import NUMBER
from wgc_mpi.readers.labels import Vector, open_labels, with_sides
from wgc_mpi.readers.reader import TARGET_NAMES, InputSpec, Reader, Request, listing
from wgc_mpi.readers.side_columns import (
    SIDE_COLUMNS,
    batch_sides,
    key_sides,
    needed_sides,
    optional_sides,
)
from wgc_mpi.readers.sparse import CsrArrays, StoredMatrix
from wgc_mpi.rows import Array, Batch, Matrix

_FEATURE_NAMES = ("x", "features", "data")
_FLAGS = ("--labels", "--transpose", "--missing")


@dataclass(frozen=True)
class MatrixReader:
    """A reader of one array of features, with a vector for the targets and for each side column."""

    name: str
    features: StoredMatrix
    labels: Vector | None
    sides: Mapping[str, Vector] = field(default_factory=dict)
    target: str | None = None
    may_map: bool = True
    names: list[str] | None = None  # of dense features

    def __post_init__(self) -> None:
        shape, dtype = self.features.shape, self.features.dtype
        if dtype.kind not in "biuf":
            raise InputError(f"the features in {self.name} have the type {dtype}, not real numbers")
        if not shape or 0 in shape:
            raise InputError(f"{self.name} is empty: its features have the shape {shape}")
        if self.width > limits.MAX_FEATURES:
            raise InputError(
                f"{self.name} has {self.width:,} features; the limit is {limits.MAX_FEATURES:,}"
            )
        for vector in self._vectors:
            sideways = shape[1:] == (len(vector),)
            flag = " (--transpose)" * (not isinstance(self.features, np.ndarray))
            advice = f"; transpose the features{flag}" if sideways else ""
            vector.check_length(shape[0], self.name, advice)

    @property
    def rows(self) -> int:
        """The number of rows."""
        return self.features.shape[0]

    @property
    def width(self) -> int:
        """The number of features. Axes after the first, as of an image, are flattened."""
        return math.prod(self.features.shape[1:])

    @property
    def spec(self) -> InputSpec:
        """What the blocks hold, which follows from the arrays' shapes and types."""
        return InputSpec(
            self.width,
            storage_type(self.features.dtype),
            sparse=isinstance(self.features, CsrArrays),
            word_labels=self.labels is not None and self.labels.holds_words,
            target=self.target,
            sides={side: vector.side_source(side) for side, vector in self.sides.items()},
            is_linked=any(getattr(array, "sources", None) for array in self._arrays),
            header=self.names,
            features=None if self.names is None else dict.fromkeys(self.names, NUMBER),
        )

    @property
    def extent(self) -> Extent:
        """The number of rows and their mean size."""
        if isinstance(self.features, CsrArrays):
            return Extent(self.rows, 8 + 12 * self.features.data.shape[0] / self.rows)
        return Extent(self.rows, self.width * self.features.dtype.itemsize)

    def blocks(self, span: Span) -> Iterator[ParsedBlock]:
        """Yield the rows of a span, as maps of the file where that is possible."""
        start, mapped = span.start, self._mapped(span.start, span.stop)
        # Stored by columns, a short run of rows would take a tiny read for each feature.
        size = limits.PIECE_BYTES if mapped is None else limits.BLOCK_BYTES
        with reading(self.name):
            for rows in self._runs(start, span.stop, size):
                own = slice(rows.start - start, rows.stop - start)
                yield self._block(rows, self.features[rows] if mapped is None else mapped[own])

    @property
    def can_take(self) -> bool:
        """Whether rows can be picked from anywhere at little cost, once the file is in memory."""
        are_plain = all(
            isinstance(array, FileArray) and array.can_be_mapped for array in self._arrays
        )
        return are_plain and not (self.spec.word_labels or key_sides(self.sides))

    def take(self, rows: Array, dtype: str) -> Batch:
        """Return the rows with these ascending numbers, which must have been checked before."""

        def column(vector: Any) -> Array:
            return vector.array.take(rows).ravel().astype(np.float64, copy=False)

        assert isinstance(self.features, FileArray)
        features = self.features.take(rows).reshape(-1, self.width).astype(dtype, copy=False)
        sides = {side: column(vector) for side, vector in self.sides.items()}
        return Batch(features, column(self.labels), **batch_sides(sides))

    @property
    def _vectors(self) -> list[Vector]:
        vectors = (self.labels, *self.sides.values())
        return [vector for vector in vectors if vector is not None]

    @property
    def _arrays(self) -> list[StoredMatrix]:
        return [self.features, *(vector.array for vector in self._vectors)]

    def _runs(self, start: int, stop: int, size: int) -> Iterator[slice]:
        if isinstance(self.features, CsrArrays):
            yield from self.features.runs(start, stop)
            return
        step = max(1, size // (self.width * np.dtype(self.spec.dtype).itemsize + 16))
        for first in range(start, stop, step):
            yield slice(first, min(first + step, stop))

    def _mapped(self, start: int, stop: int) -> Array | None:
        if isinstance(self.features, np.ndarray):
            return self.features[start:stop]
        if isinstance(self.features, FileArray) and self.may_map:
            return self.features.mapped(start, stop)
        return None

    def _block(self, rows: slice, numbers: Matrix) -> ParsedBlock:
        block = ParsedBlock(
            Origin.of_rows(self.name, rows.start, rows.stop),
            numbers.reshape(-1, self.width) if isinstance(numbers, np.ndarray) else numbers,
            None if self.labels is None else self.labels[rows],
        )
        return with_sides(block, self.sides, rows)


def _read_single(
    open_array: Callable[[Path, Path], StoredMatrix], request: Request
) -> MatrixReader:
    path = request.path
    request.options.allow_only(_FLAGS, path, "a single array (give its targets with --labels)")
    array = open_array(unpacked(request.content, request.scratch, path), path)
    return _reader(request, array, open_labels(request), {})


def _read_named(open_archive: Callable[[Path, Request], Archive], request: Request) -> Reader:
    path, options = request.path, request.options
    options.allow_only((*_FLAGS, "--features", "--target"), path, "a file of named arrays")
    archive = open_archive(unpacked(request.content, request.scratch, path), request)
    key = _features_key(archive, request)
    target = None if request.labels_path else _target_key(archive, request, key)
    features = archive[key]()
    labels = open_labels(request) if target is None else _vector(archive, target, request)
    keys = _side_keys(archive, request, has_labels=labels is not None)
    sides = {side: _vector(archive, key, request) for side, key in keys.items()}
    if target in needed_sides(keys).values():
        flags = " or ".join(map(flag, needed_sides(SIDE_COLUMNS)))
        raise InputError(f"{path}: the target {target!r} is also in {flags}")
    reader = _reader(request, features, labels, sides, target)
    return _with_kept_arrays(reader, archive, request) if request.keep else reader


def _with_kept_arrays(reader: MatrixReader, archive: Archive, request: Request) -> Reader:
    from wgc_mpi.readers.keeping import KeptArrays, select_kept  # which imports Arrow

    vectors = {key: _vector(archive, key, request) for key in select_kept(request, list(archive))}
    for vector in vectors.values():
        vector.check_length(reader.rows, request.path)
    return KeptArrays(reader, vectors)


read_npy, read_idx = partial(_read_single, open_npy), partial(_read_single, open_idx)
read_npz, read_hdf5, read_mat = (partial(_read_named, f) for f in (open_npz, open_hdf5, open_mat))


def _reader(
    request: Request,
    features: StoredMatrix,
    labels: Vector | None,
    sides: Mapping[str, Vector],
    target: str | None = None,
) -> MatrixReader:
    path, options = request.path, request.options
    if labels is None and not request.predicting:
        raise InputError(f"{path} holds features only; give the targets with --labels FILE")
    if isinstance(features, CsrArrays) and options.tolerates_missing:
        raise InputError(f"--missing does not apply to {path}, which is a sparse matrix")
    if options.transpose:
        with reading(path):
            features = (
                features.transposed(request.scratch)
                if isinstance(features, CsrArrays)
                else features.T
            )
    return MatrixReader(str(path), features, labels, sides, target, not request.predicting)


def _vector(archive: Archive, key: str, request: Request) -> Vector:
    vector = Vector.of(archive[key](), f"array {key!r} of {request.path}", request.rules)
    return replace(vector, key=key)


def _side_keys(archive: Archive, request: Request, *, has_labels: bool) -> dict[str, str]:
    """Find the side columns' arrays. Without a flag, a prediction takes those of training."""
    stored = request.expected.side_names if request.expected and request.predicting else {}
    keys = {s: key for s, key in optional_sides(stored).items() if has_labels and key in archive}
    keys |= {s: key for s, name in needed_sides(stored).items() if (key := _key_of(archive, name))}
    named = request.options.sides
    return keys | {side: _named(archive, name, request) for side, name in named.items()}


def _key_of(archive: Archive, name: str) -> str | None:
    name = name.lstrip("/")
    matches = [name] if name in archive else [k for k in archive if k.lower() == name.lower()]
    return matches[0] if len(matches) == 1 else None


def _named(archive: Archive, name: str, request: Request) -> str:
    if (key := _key_of(archive, name)) is None:
        raise InputError(f"{request.path} has no array {name!r}; it has {listing(archive)}")
    return key


def _are_one_array(archive: Archive, keys: Iterable[str]) -> bool:
    """Tell whether all keys name the same array, as links can make them do."""
    return len({archive[key] for key in keys}) == 1


def _features_key(archive: Archive, request: Request) -> str:
    if request.options.features is not None:
        return _named(archive, request.options.features, request)
    if "X" in archive:
        return "X"
    is_alone = _are_one_array(archive, archive)
    usual = [key for key in archive if key.lower() in _FEATURE_NAMES or is_alone]
    if not _are_one_array(archive, usual):
        raise InputError(
            f"{request.path}: name the array of features with --features; "
            f"the file has {listing(archive) or 'no arrays'}"
        )
    request.notice(f"took the array {usual[0]!r} as the features")
    return usual[0]


def _target_key(archive: Archive, request: Request, features: str) -> str | None:
    if request.options.target is not None:
        return _named(archive, request.options.target, request)
    others = [key for key in archive if archive[key] is not archive[features]]
    for key in (request.expected and request.expected.target, "y"):
        if key in others:
            return str(key)
    usual = [key for key in others if key.lower() in TARGET_NAMES]
    if _are_one_array(archive, usual):
        request.notice(f"took the array {usual[0]!r} as the target")
        return usual[0]
    if others and not request.predicting:
        raise InputError(
            f"{request.path}: name the array of targets with --target, or give --labels FILE; "
            f"the file has {listing(archive)}"
        )
    return None
