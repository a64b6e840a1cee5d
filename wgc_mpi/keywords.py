"""Rewording of messages from the commands' flags to Python's keywords, and checks of keywords."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager

from wgc_mpi.errors import InputError, Problems, StoppedEarly

_QUOTED = r"""(?<!\w)(?:'[^']*'|"[^"]*")"""  # a user's own text, which stays as it is
_WORD = (
    r"(?:paper|exact|drop|mean|zero|ignore|expander|staggered|uncoded|\w+-first)\b|[.,](?![^\s;)])"
)
_FLAG = re.compile(
    rf"{_QUOTED}|(?<![^\s(])--(?P<flag>[a-z][a-z0-9-]*)"
    rf"(?: (?:(?P<word>{_WORD})|(?P<number>\d[\d.e+-]*\b)|(?P<name>{_QUOTED})))?"
)
_SWITCHES = ("resume", "overwrite", "resample", "unweighted", "exact_labels", "dry_run")


def flag(keyword: str) -> str:
    """Return the flag of a keyword, such as `--max-iter` for `max_iter`."""
    return "--" + keyword.replace("_", "-")


def in_keywords(message: str) -> str:
    """Respell a message's flags as keywords, such as `--max-iter 5` as `max_iter=5`."""

    def respell(match: re.Match[str]) -> str:
        if not match["flag"]:
            return match[0]
        keyword = match["flag"].replace("-", "_")
        if keyword.startswith("no_"):
            return f"{keyword[3:]}=False"
        if match["name"]:
            return f"{keyword}=[{match['name']}]"
        value = match["number"] or (match["word"] and repr(match["word"]))
        return f"{keyword}={value or True}" if value or keyword in _SWITCHES else f"`{keyword}`"

    return _FLAG.sub(respell, message)


@contextmanager
def naming_keywords() -> Iterator[None]:
    """Respell the flags in the block's errors, and keep the first wording as `with_flags`."""
    try:
        yield
    except (InputError, StoppedEarly) as error:
        if error.with_flags is None:
            error.with_flags, message = str(error), in_keywords(str(error))
            if isinstance(error, Problems) and error.offers_remedy:
                values = {k: list(v) if type(v) is tuple else v for k, v in error.remedy.items()}
                keywords = ", ".join(f"{name}={value!r}" for name, value in values.items())
                message += f"\nIt can be read with these added: {keywords}"
            error.args = (message,)
        raise


def check_switches(**switches: object) -> None:
    """Raise an `InputError` unless each value is True, False or None."""
    for keyword, value in switches.items():
        if not (getattr(value, "ndim", 0) == 0 and value in (True, False, None)):
            raise InputError(f"`{keyword}` must be True or False, not {value!r}")


def check_paths(**paths: object) -> None:
    """Raise an `InputError` unless each value is a string or a path."""
    for keyword, value in paths.items():
        if not isinstance(value, str | os.PathLike):
            raise InputError(f"`{keyword}` must be a path, not {value!r:.60}")
