"""Reads the file of --partition-weights: a .npy vector, or numbers in text."""

import codecs
import io
import re
from pathlib import Path

import numpy as np

from wgc_mpi.errors import InputError
from wgc_mpi.rows import Array

_COMMENT = re.compile(r"#(?![A-Z/0]+[!?]|N/A).*")  # but not a spreadsheet's #DIV/0! or #N/A


def read_partition_weights(path: Path) -> Array:
    """Read the weights, which must be finite, at least 0, and not all 0."""
    try:
        content = Path(path).read_bytes()
        weights = _from_npy(content) if content.startswith(b"\x93NUMPY") else _from_text(content)
    except OSError as error:
        raise InputError(f"cannot read the partition weights {path}: {error.strerror}") from error
    except (ValueError, EOFError) as error:
        raise InputError(f"{path} is not a list of partition weights: {error}") from error
    if len(bad := np.flatnonzero(~np.isfinite(weights) | (weights < 0))):
        raise InputError(
            f"{path}: weight {bad[0] + 1} is {weights[bad[0]]:g}, and must be finite and at least 0"
        )
    if not weights.any():
        raise InputError(f"{path} has no weight above zero")
    return weights


def _from_npy(content: bytes) -> Array:
    array = np.load(io.BytesIO(content), allow_pickle=False)
    if array.dtype.kind not in "biuf" or array.size not in array.shape:
        raise ValueError(f"it holds {array.dtype} in the shape {array.shape}")
    return array.astype(np.float64).ravel()


def _from_text(content: bytes) -> Array:
    is_utf16 = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    text = content.decode("utf-16" if is_utf16 else "utf-8-sig", errors="replace")
    lines = [(n, _COMMENT.sub("", line).strip()) for n, line in enumerate(text.splitlines(), 1)]
    lines = [(number, line) for number, line in lines if line]
    weights = []
    for number, line in lines:
        # "0,5" may be one number or two, so commas separate only in a single line of several.
        commas_separate = len(lines) == 1 and not re.search(r"[;\t]|\d +\d", line)
        for word in re.findall(r"[^\s,;]+" if commas_separate else r"[^\s;]+", line):
            try:
                weights.append(float(word.strip('",')))
            except ValueError:
                raise ValueError(
                    f"line {number} has {word!r}; write one number a line, with a decimal point"
                ) from None
    return np.array(weights)
