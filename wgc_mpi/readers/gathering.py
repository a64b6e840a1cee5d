"""From what a user names to files: folders are listed, zip archives unpacked and pipes saved."""

from __future__ import annotations

import hashlib
import os
import re
import shutil
import zipfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import zip_longest
from pathlib import Path, PurePath
from urllib.parse import unquote

from wgc_mpi.console import Console
from wgc_mpi.errors import InputError
from wgc_mpi.readers.data_lakes import refuse_lake, refuse_parts_of_lakes
from wgc_mpi.readers.files import copy_to_scratch, reading
from wgc_mpi.readers.known_formats import is_zip_of_files
from wgc_mpi.readers.options import ReadOptions
from wgc_mpi.readers.reader import InputSpec, Request, listing
from wgc_mpi.schema import RULES, Schema

_HIDDEN = re.compile(
    r"\.+[^.].*|_[^=]*|.*\.crc|.*_\$folder\$|Thumbs\.db|desktop\.ini|~\$.*", re.DOTALL
)
_DOCUMENT = re.compile(
    r"(?i)(read_?me|licen[cs]e)(\..*)?|.*\.(md|pdf|docx?|html?|names|json|png|jpe?g)"
)
_NULL_PARTITION = "__HIVE_DEFAULT_PARTITION__"


@dataclass(frozen=True)
class _Found:
    name: Path
    content: Path
    below: PurePath | None = None  # its path within the folder or archive that the user named


def requests_for(
    paths: Sequence[Path],
    options: ReadOptions,
    scratch: Path,
    console: Console,
    earlier: Schema | None = None,
) -> list[Request]:
    """Make a request for each file that the paths stand for.

    Whatever has to be unpacked goes to `scratch`, which must outlive the result. Files that were
    read before, into the `earlier` schema, are read by the same rules.
    """
    if not paths:
        raise InputError("no input files were given")
    files = [file for path in paths for file in _files_of(Path(path), scratch, console)]
    if earlier is None:
        refuse_parts_of_lakes(file.content for file in files)
    if options.labels and len(options.labels) != len(files):
        raise InputError(
            f"give --labels once for each input: there are {len(files)} inputs "
            f"and {len(options.labels)} label files"
        )
    if options.labels and options.target is not None:
        raise InputError("--target and --labels both say where the targets are; give only one")
    labels = [_saved(Path(path), scratch) for path in options.labels]
    # Above what was named, lr=0.1 may be any folder. It counts only where the inputs differ.
    folder_values = [_folder_values(file.name.absolute()) for file in files]
    varying = {
        key for said in folder_values for key in said if said[key] != folder_values[0].get(key)
    }
    requests, before = [], InputSpec.of(earlier) if earlier and earlier.rules != RULES else None
    for file, said, labels_path in zip_longest(files, folder_values, labels):
        keys = varying | _folder_values(file.below or PurePath()).keys()
        request = Request(file.name, file.content, options, scratch, labels_path, earlier=before)
        requests.append(replace(request, folder_values=said, folder_keys=frozenset(keys)))
    return requests


def files_in(folder: Path, above: frozenset[Path] = frozenset()) -> Iterator[Path]:
    """Yield a folder's files at any depth, sorted by name, without markers and hidden files."""
    if (real := folder.resolve()) in above:
        raise InputError(f"{folder} is a link to a folder above it")
    with reading(folder):
        entries = sorted(folder.iterdir())
    refuse_lake(folder, [f"{folder.name}/{entry.name}" for entry in entries])
    for entry in entries:
        if not _HIDDEN.fullmatch(entry.name):
            yield from files_in(entry, above | {real}) if entry.is_dir() else [entry]


def _files_of(path: Path, scratch: Path, console: Console) -> list[_Found]:
    if path.is_dir():
        found = [_Found(file, file, file.relative_to(path)) for file in files_in(path)]
    else:
        found = [
            _Found(Path("standard input") if str(path) == "-" else path, _saved(path, scratch))
        ]
    found = [member for file in found for member in _members(file, scratch)]
    if found and found[0].below is None:  # the very file that was named
        return found
    if documents := [str(file.below) for file in found if _DOCUMENT.fullmatch(file.name.name)]:
        console.say(f"{path}: passed over {listing(documents)}")
    if not (found := [file for file in found if not _DOCUMENT.fullmatch(file.name.name)]):
        raise InputError(f"{path} holds no data files")
    if len(found) > 1:
        names = listing((str(file.below) for file in found), 3)
        console.say(f"{path}: reading {len(found)} files as one table: {names}")
    return found


def is_pipe(path: Path) -> bool:
    """Say whether a path can be read only once, and only by this process."""
    return str(path) in ("-", "/dev/stdin") or path.is_fifo()


def saved_pipe(path: Path, scratch: Path) -> Path:
    """Return where the content of this pipe is saved."""
    return scratch / f"pipe-{hashlib.sha256(os.fsencode(path)).hexdigest()[:16]}"


def _saved(path: Path, scratch: Path) -> Path:
    if not is_pipe(path):
        return path
    if (saved := saved_pipe(path, scratch)).exists():
        raise InputError(f"{path} is named twice, and a pipe can be read only once")
    with (
        reading(path),
        path.open("rb") if path.is_fifo() else os.fdopen(0, "rb", closefd=False) as pipe,
    ):
        if pipe.isatty():
            raise InputError(f"{path} is the terminal; pipe a file into the command")
        return copy_to_scratch(pipe, scratch).rename(saved)


def _members(file: _Found, scratch: Path) -> list[_Found]:
    if not is_zip_of_files(file.content):
        return [file]
    with reading(file.name, RuntimeError), zipfile.ZipFile(file.content) as archive:
        members = [
            member
            for member in sorted(archive.infolist(), key=lambda member: PurePath(member.filename))
            if not (member.is_dir() or any(map(_HIDDEN.fullmatch, member.filename.split("/"))))
        ]
        refuse_lake(file.name, archive.namelist())
        if any(member.flag_bits & 1 for member in members):
            raise InputError(f"{file.name} is locked with a password; unpack it first")
        # No member is read past the size that it states.
        size, room = sum(member.file_size for member in members), shutil.disk_usage(scratch).free
        if size > room:
            raise InputError(
                f"no room on disk to unpack {file.name}: it takes {size >> 20} MB, "
                f"and {room >> 20} MB are free"
            )
        return [
            _Found(
                file.name / (inner := member.filename.lstrip("/")),
                copy_to_scratch(archive.open(member), scratch),
                (file.below or PurePath()) / inner,
            )
            for member in members
        ]


def _folder_values(path: PurePath) -> dict[str, str]:
    pairs = (part.partition("=") for part in path.parent.parts)
    return {
        unquote(key): "" if value == _NULL_PARTITION else unquote(value)
        for key, sign, value in pairs
        if key and sign
    }
