"""Refusing the tables of Delta Lake, Hudi and Iceberg.

Their folders keep replaced and deleted rows too, and only a log tells which rows count.
"""

from __future__ import annotations

import os
import re
from collections.abc import Iterable
from functools import cache
from pathlib import Path

from wgc_mpi.errors import InputError
from wgc_mpi.readers.known_formats import binary_format

# For each kind: a pattern for the path of its log, and a way to get its current rows.
_LAKES = {
    "Delta Lake": ("_delta_log(/|$)", "deltalake.DeltaTable(path).to_pandas().to_parquet(...)"),
    "Hudi": (r"\.hoodie(/|$|_partition_metadata)", "Spark"),
    "Iceberg": (r"metadata/v?\d+(-[^/]*)?(\.gz)?\.metadata\.json(\.gz)?$", "Spark or PyIceberg"),
}


def refuse_lake(table: Path, names: Iterable[str], part: Path | None = None) -> None:
    """Refuse a folder or an archive, or a `part` of it, if its members include a log."""
    for name in names:
        for kind, (log, tool) in _LAKES.items():
            if re.search(f"(^|/){log}", name):
                place = f"{part} lies in {table}, which" if part else table
                raise InputError(
                    f"{place} holds a table of {kind}, whose files also keep rows that were "
                    f"replaced or deleted; export its current rows to another folder with {tool}"
                )


def refuse_parts_of_lakes(files: Iterable[Path]) -> None:
    """Refuse Parquet files that lie below a table's folder, or are links to such files."""
    logs_in = cache(_possible_logs)
    for file in filter(os.path.isfile, files):
        named, real = Path(os.path.abspath(file)), file.resolve()
        folders = [*named.parents, *real.parents, *named.parent.resolve().parents]
        for folder in dict.fromkeys(folders):
            try:
                refuse_lake(folder, logs_in(folder), file)
            except InputError:
                if binary_format(file) == "parquet":
                    raise


def _possible_logs(folder: Path) -> list[str]:
    """Look for logs by their names, since the folder may be huge or closed to listing."""
    names = ["_delta_log", ".hoodie", ".hoodie_partition_metadata"]
    found = [name for name in names if os.path.exists(folder / name)]
    try:
        return found + [f"metadata/{name}" for name in os.listdir(folder / "metadata")]
    except OSError:
        return found
