"""Numbers of bytes, as users type them and as messages show them."""

import math
import numbers
import re

_SIZE = re.compile(r"\s*((?:\d+\.?\d*|\.\d+)(?:e\+?\d+)?)\s*(?:([kmgt])(i?b|i)?|b)?\s*", re.I)


def parse_size(size: object) -> int | None:
    """Return the bytes in a size such as 512M, 4GB or 1e9, or None if it is no positive size.

    As in SLURM, K, M, G and T are powers of 1024, and so are KiB and the like. KB and the like are
    powers of 1000.
    """
    if isinstance(size, str) and (match := _SIZE.fullmatch(size)):
        number, prefix, ending = (text.lower() for text in match.groups(""))
        power = "kmgt".index(prefix) + 1 if prefix else 0
        size = float(number) * (1000 if ending == "b" else 1024) ** power
    if isinstance(size, bool) or not isinstance(size, numbers.Real):
        return None
    return int(float(size)) if 1 <= float(size) < math.inf else None


def format_size(size: float) -> str:
    """Return a number of bytes to three digits, in powers of 1000, such as "1.25 GB"."""
    for unit in ("B", "kB", "MB", "GB"):
        if size < 999.5:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:.3g} TB" if size < 999.5 else f"{size:.0f} TB"
