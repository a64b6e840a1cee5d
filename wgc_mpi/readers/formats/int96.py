"""Parquet's INT96 timestamps, which Spark, Hive and Impala write: a day and its nanoseconds.

Arrow reads them as nanoseconds since 1970 by default, which wrap around outside the years 1677 to
2262. So they are read as microseconds.
"""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from wgc_mpi.readers.cells import as_numpy

_WRAP_MICROSECONDS, _WRAP_REST = divmod(2**64, 1000)  # 584 years


class Int96File(pq.ParquetFile):
    """A Parquet file whose INT96 timestamps come as microseconds.

    Older releases of Arrow wrote a time before 1970 with negative nanoseconds, and every release
    reads that 584 years late in microseconds. A second reading, in nanoseconds, shows where.
    """

    def __init__(self, path: Path, **options: Any) -> None:
        super().__init__(path, coerce_int96_timestamp_unit="us", **options)
        self._in_nanoseconds = None
        if (self.metadata.created_by or "").startswith("parquet-cpp"):
            self._in_nanoseconds = pq.ParquetFile(path, **options)

    def iter_batches(self, *arguments: Any, **options: Any) -> Iterator[pa.RecordBatch]:
        """Yield the rows a batch at a time, with the wrapped times put right."""
        batches = super().iter_batches(*arguments, **options)
        if self._in_nanoseconds is None:
            return batches
        return map(_mended, batches, self._in_nanoseconds.iter_batches(*arguments, **options))

    def close(self, force: bool = False) -> None:
        """Close both readings of the file."""
        if self._in_nanoseconds is not None:
            self._in_nanoseconds.close(force)
        super().close(force)


def has_int96(metadata: pq.FileMetaData) -> bool:
    """Tell whether any column of a Parquet file has the type INT96."""
    return any(column.physical_type == "INT96" for column in metadata.schema)


def _mended(rows: Any, in_nanoseconds: Any) -> Any:
    columns = [
        _mended_times(coarse, fine) if _are_two_readings(coarse.type, fine.type) else coarse
        for coarse, fine in zip(rows.columns, in_nanoseconds.columns, strict=True)
    ]
    return type(rows).from_arrays(columns, names=rows.schema.names)


def _are_two_readings(coarse: pa.DataType, fine: pa.DataType) -> bool:
    return pa.types.is_timestamp(coarse) and coarse.unit != fine.unit


def _mended_times(coarse: Any, fine: Any) -> pa.Array:
    micro, nano = (as_numpy(cells.cast(pa.int64()).fill_null(0)) for cells in (coarse, fine))
    rest = nano - 1000 * micro  # both terms wrap alike
    # Arrow writes digits below a microsecond only for times that fit in nanoseconds. A time that
    # fits even when it is late is known by the digits that the wrap leaves on a whole second.
    is_late = (rest != 0) & (np.abs(micro) > _WRAP_MICROSECONDS // 2)
    is_late |= (rest == _WRAP_REST) & ((micro - _WRAP_MICROSECONDS) % 10**6 == 0)
    times = micro - is_late * _WRAP_MICROSECONDS
    return pa.array(times, mask=as_numpy(coarse.is_null())).cast(coarse.type)
