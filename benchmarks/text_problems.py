"""Large text files for the races. Levels and words follow Zipf's law."""

import numpy as np
import polars as pl
from scipy import sparse


def zipf(rng, levels, size):
    """Draw whole numbers below `levels`, where the chance of n falls off as 1 / (n + 1)."""
    cumulative = np.cumsum(1 / np.arange(1, levels + 1))
    return np.searchsorted(cumulative, rng.random(size) * cumulative[-1])


def write_csv(path, rows, numbers=30, levels=(20, 50, 5)):
    """Write a table of Gaussian numbers and a few text columns, with two classes as y."""
    rng = np.random.default_rng(0)
    columns, z = {}, np.zeros(rows)
    for i in range(numbers):
        columns[f"x{i}"] = rng.standard_normal(rows).round(6)
        z += rng.normal(0, 2 / numbers**0.5) * columns[f"x{i}"]
    for i, count in enumerate(levels):
        level = zipf(rng, count, rows)
        columns[f"c{i}"] = pl.Series([f"v{n:02}" for n in range(count)]).gather(level)
        z += rng.normal(0, 0.5, count)[level]
    y = (z + rng.logistic(size=rows) > 0).astype(np.int8)
    pl.DataFrame(columns | {"y": y}).write_csv(path)


def write_words(path, rows, features, draws=60):
    """Write LIBSVM text whose rows count their words and have the length 1."""
    rng = np.random.default_rng(0)
    starts = np.arange(rows + 1) * draws
    words = rng.permutation(features)[zipf(rng, features, rows * draws)]
    X = sparse.csr_array((np.ones(rows * draws), words, starts), (rows, features))
    X.sum_duplicates()
    lengths = np.diff(X.indptr)
    X.data /= np.repeat(np.sqrt(np.add.reduceat(X.data**2, X.indptr[:-1])), lengths)
    y = X @ rng.normal(0, 3, features) + rng.logistic(size=rows) > 0
    entries = pl.DataFrame({"row": np.repeat(np.arange(rows), lengths), "index": X.indices + 1})
    entries = entries.with_columns(value=X.data.round(6))
    entry = pl.format("{}:{}", "index", "value")
    lines = entries.group_by("row", maintain_order=True).agg(entries=entry.str.join(" "))
    lines = lines.select(pl.Series("y", 2 * y - 1), "entries")
    lines.write_csv(path, separator=" ", include_header=False, quote_style="never")


def write_clicks(path, rows, most_levels=500_000, numbers=13, texts=26):
    """Write a TSV like Criteo's click log. Every third text column follows one hidden user."""
    rng = np.random.default_rng(0)
    user, z = zipf(rng, most_levels, rows), np.full(rows, -1.5)
    columns = {}
    for i in range(numbers):
        columns[f"n{i}"] = np.log1p(rng.geometric(0.5 ** (1 + i / 2), rows) - 1).round(3)
        z += rng.normal(0, 0.1) * (columns[f"n{i}"] - columns[f"n{i}"].mean())
    counts = [*np.geomspace(3, most_levels, texts - 3).round().astype(int), *[most_levels] * 3]
    for i, count in enumerate(counts):
        level = zipf(rng, count, most_levels)[user] if i % 3 == 0 else zipf(rng, count, rows)
        names = pl.Series([f"{n:08x}" for n in rng.choice(2**32, count, replace=False)])
        columns[f"c{i}"] = names.gather(level)
        z += rng.normal(0, 0.25, count)[level]
    y = (z + rng.logistic(size=rows) > 0).astype(np.int8)
    pl.DataFrame({"y": y} | columns).write_csv(path, separator="\t")
