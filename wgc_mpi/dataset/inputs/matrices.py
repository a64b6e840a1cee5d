"""The reader for features that come as one array, dense or sparse."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from wgc_mpi.dataset.inputs import limits
from wgc_mpi.dataset.inputs.archives import Archive, Matrix, open_hdf5, open_mat, open_npz
from wgc_mpi.dataset.inputs.arrays import open_idx, open_npy
from wgc_mpi.dataset.inputs.blocks import Block, Origin, storage_type
from wgc_mpi.dataset.inputs.files import reading, unpacked
from wgc_mpi.dataset.inputs.labels import Vector, open_labels
from wgc_mpi.dataset.inputs.reader import TARGET_NAMES, Layout, Part, Request, listing
from wgc_mpi.dataset.inputs.sparse import CsrArrays
from wgc_mpi.errors import InputError

_SINGLE_ARRAYS = {"npy": open_npy, "idx": open_idx}
_ARCHIVES = {"npz": open_npz, "hdf5": open_hdf5, "mat": open_mat}
_FEATURE_NAMES = ("x", "features", "data")
_FLAGS = ("--labels", "--transpose", "--missing")


@dataclass(frozen=True)
class MatrixReader:
    name: str
    features: Matrix
    labels: Vector | None
    weights: Vector | None = None
    target: str | None = None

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
        for vector in (self.labels, self.weights):
            if vector is not None:
                sideways = shape[1:] == (len(vector),)
                advice = "; transpose the features (--transpose)" if sideways else ""
                vector.check_length(shape[0], self.name, advice)
        if self.weights is not None and self.weights.array.dtype.kind not in "biuf":
            raise InputError(f"{self.weights.name} must be numbers, to serve as weights")

    @property
    def width(self) -> int:
        """Axes after the first, such as those of an image, are flattened."""
        return math.prod(self.features.shape[1:])

    @property
    def layout(self) -> Layout:
        return Layout(
            self.width,
            storage_type(self.features.dtype),
            sparse=isinstance(self.features, CsrArrays),
            word_labels=self.labels is not None and self.labels.holds_words,
            target=self.target,
            weights=None if self.weights is None else self.weights.name,
        )

    def parts(self) -> Iterator[Part]:
        with reading(self.name):
            for rows, entries in self._runs():
                read, peek = partial(self._read, rows), partial(self._peek, rows)
                yield Part(read, rows.stop / self.features.shape[0], peek, entries)

    def _runs(self) -> Iterator[tuple[slice, int]]:
        if isinstance(self.features, CsrArrays):
            yield from self.features.runs()
            return
        count = self.features.shape[0]
        row_bytes = self.width * np.dtype(self.layout.dtype).itemsize + 16
        step = max(1, limits.PIECE_BYTES // row_bytes)
        for start in range(0, count, step):
            yield slice(start, min(start + step, count)), 0

    def _peek(self, rows: slice) -> Block:
        return Block(
            Origin.of_rows(self.name, rows.start, rows.stop),
            np.empty((rows.stop - rows.start, 0)),
            None if self.labels is None else self.labels[rows],
            None if self.weights is None else self.weights.array[rows].ravel().astype(np.float64),
        )

    def _read(self, rows: slice) -> Block:
        with reading(self.name):
            numbers = self.features[rows]
        if isinstance(numbers, np.ndarray):
            numbers = numbers.reshape(-1, self.width)
        return replace(self._peek(rows), numbers=numbers)


def open_matrix(request: Request, format_name: str) -> MatrixReader:
    path, options = request.path, request.options
    weights = target = None
    if format_name in _SINGLE_ARRAYS:
        options.allow_only(_FLAGS, path, "a single array (give its targets with --labels)")
        features: Matrix = _SINGLE_ARRAYS[format_name](unpacked(path, request.scratch), path)
        labels = open_labels(request)
    else:
        flags = (*_FLAGS, "--features", "--target", "--weights")
        options.allow_only(flags, path, "a file of named arrays")
        archive = _ARCHIVES[format_name](unpacked(path, request.scratch), path, request.scratch)
        key = _features_key(archive, request)
        target = None if request.labels_path else _target_key(archive, request, key)
        features = archive[key]()
        labels = open_labels(request) if target is None else _vector(archive, target, request)
        if options.weights is not None:
            weights = _vector(archive, _named(archive, options.weights, request), request)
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
    return MatrixReader(str(path), features, labels, weights, target)


def _vector(archive: Archive, key: str, request: Request) -> Vector:
    return Vector.of(archive[key](), f"array {key!r} of {request.path}")


def _named(archive: Archive, name: str, request: Request) -> str:
    name = name.lstrip("/")
    matches = [name] if name in archive else [k for k in archive if k.lower() == name.lower()]
    if len(matches) != 1:
        raise InputError(f"{request.path} has no array {name!r}; it has {listing(archive)}")
    return matches[0]


def _features_key(archive: Archive, request: Request) -> str:
    if request.options.features is not None:
        return _named(archive, request.options.features, request)
    if "X" in archive:
        return "X"
    usual = [key for key in archive if key.lower() in _FEATURE_NAMES or len(archive) == 1]
    if len(usual) != 1:
        raise InputError(
            f"{request.path}: name the array of features with --features; "
            f"the file has {listing(archive) or 'no arrays'}"
        )
    request.notice(f"took the array {usual[0]!r} as the features")
    return usual[0]


def _target_key(archive: Archive, request: Request, features: str) -> str | None:
    if request.options.target is not None:
        return _named(archive, request.options.target, request)
    others = [key for key in archive if key != features]
    for key in (request.expected and request.expected.target, "y"):
        if key in others:
            return str(key)
    usual = [key for key in others if key.lower() in TARGET_NAMES]
    if len(usual) == 1:
        request.notice(f"took the array {usual[0]!r} as the target")
        return usual[0]
    if others and not request.predicting:
        raise InputError(
            f"{request.path}: name the array of targets with --target, or give --labels FILE; "
            f"the file has {listing(archive)}"
        )
    return None
