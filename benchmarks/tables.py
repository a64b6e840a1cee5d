"""Reading tables: `prepare` on 2 ranks, of each format at two sizes, and beside another release.

A table has 12 numbers and 3 text columns. Parquet is checked in place, and the others are copied.
Memory is a rank's peak private memory, sampled every 10 ms. Times are medians of turns.
"""

import shutil
import zipfile
from functools import partial
from pathlib import Path

import numpy as np
import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
from pyarrow import csv

from benchmarks.harness import in_turns, run_benchmark
from tests.mpi_jobs import PREPARE, Job, run_job


def make_slab(rows):
    rng = np.random.default_rng(0)
    numbers = {f"x{i}": rng.normal(size=rows).round(6) for i in range(10)}
    counts = {"age": rng.integers(18, 90, rows), "score": rng.integers(300, 850, rows)}
    words = {f"c{n}": rng.choice([f"level{i}" for i in range(n)], rows) for n in (2, 5, 12)}
    return pa.table(numbers | counts | words | {"y": rng.integers(2, size=rows)})


def write_slabs(open_writer, path, slab, count):
    with open_writer(str(path), slab.schema) as writer:
        for _ in range(count):
            writer.write_table(slab)


def write_zip(path, slab, count):
    write_slabs(csv.CSVWriter, plain := path.with_name("plain.csv"), slab, count)
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.write(plain, plain.name)
    plain.unlink()


def write_arff(path, slab, count):
    with path.open("wb") as file:
        file.write(b"@relation table\n")
        for name in slab.column_names:
            file.write(f"@attribute {name} {'string' if name[0] == 'c' else 'real'}\n".encode())
        file.write(b"@data\n")
        for _ in range(count):
            csv.write_csv(slab, file, csv.WriteOptions(include_header=False, quoting_style="none"))


def write_workbook(path, slab, count):
    book = openpyxl.Workbook(write_only=True)
    sheet, rows = book.create_sheet(), [list(row.values()) for row in slab.to_pylist()]
    for row in [slab.column_names, *rows * count]:
        sheet.append(row)
    book.save(path)


# The writer, and the rows of the smaller table.
FORMATS = {
    "csv": (partial(write_slabs, csv.CSVWriter), 500_000),
    "parquet": (partial(write_slabs, pq.ParquetWriter), 500_000),
    "arrow": (partial(write_slabs, pa.ipc.new_file), 500_000),
    "zip": (write_zip, 500_000),
    "arff": (write_arff, 500_000),
    "xlsx": (write_workbook, 10_000),
}


def measure(args):
    path, out, sizes, beside = args.scratch / "table", args.scratch / "set", [], []

    def arguments(name):
        shutil.rmtree(out, ignore_errors=True)
        return 2, *PREPARE, path, "--out", out, *["--in-place"] * (name == "parquet")

    def seconds(name, python=None):
        return run_job(*arguments(name), python=python, cwd=args.scratch, check=True).seconds

    for name, (write, rows) in FORMATS.items():
        slab = make_slab(100 if args.quick else rows // 5)
        for slabs in (1,) if args.quick else (5, 50):
            write(path, slab, slabs)
            with Job(*arguments(name)) as job:
                peak = max(job.wait_and_weigh(3600).values(), default=0)
                job.check()
            found = {"rows": slabs * len(slab), "seconds": job.seconds, "MB a rank": peak / 1e6}
            sizes.append({"format": name} | found)
        if args.baseline and name in ("csv", "parquet"):
            runs = {
                "now s": partial(seconds, name),
                "baseline s": partial(seconds, name, args.baseline),
            }
            times = in_turns(runs, 3)
            beside.append({"format": name, "ratio": times["now s"] / times["baseline s"]} | times)
    return {"sizes": sizes} | ({"beside the baseline": beside} if beside else {})


def add_arguments(parser):
    help = "the Python of an environment with another version, which is timed too"
    parser.add_argument("--baseline", metavar="PYTHON", type=Path, help=help)


if __name__ == "__main__":
    run_benchmark("tables", __doc__, measure, add_arguments=add_arguments)
