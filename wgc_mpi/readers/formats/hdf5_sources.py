"""Making sure that an HDF5 array's values can all be reached.

HDF5 gives zeros, without an error, for the parts of a virtual or external array that are not there.
"""

from __future__ import annotations

import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import h5py
import numpy as np
from h5py import h5s, h5z

from wgc_mpi.errors import InputError
from wgc_mpi.storage.read_only import open_read_only

_Slab: TypeAlias = tuple[tuple[int, int, int, int], ...]  # start, stride, count, block by axis
_MOST_NESTING = 16  # as for HDF5's own links
# Not every file names its filters.
_FILTERS = {4: "SZIP", 307: "bzip2", 32001: "Blosc", 32004: "LZ4", 32008: "bitshuffle"}
_FILTERS |= {32013: "ZFP", 32015: "Zstandard", 32026: "Blosc2"}


def follow_links(file: Any, key: str, name: str) -> Any:
    """Return what `key` leads to, and refuse a link that leads nowhere."""
    try:
        return file[key]
    except (KeyError, RuntimeError) as error:
        link = file.get(key, getlink=True)
        if not isinstance(link, h5py.SoftLink | h5py.ExternalLink) or "locking flag" in str(error):
            raise
        place = f" in {link.filename}" if isinstance(link, h5py.ExternalLink) else ""
        problem = "leads in a circle" if "too many links" in str(error) else "cannot be found"
        raise InputError(f"{name} is a link to {link.path!r}{place}, which {problem}") from error


def checked_sources(node: Any, name: str, depth: int = 0) -> set[Path]:
    """Return the files that a virtual or external array draws on, and refuse one with holes."""
    _check_filters(node, name)
    if node.is_virtual:
        if depth == _MOST_NESTING:
            raise InputError(f"{name} is a virtual array whose sources lead in a circle")
        return _virtual_sources(node, name, depth)
    sources, needed = set(), node.nbytes if node.external else 0
    for file_name, start, size in node.external or ():
        if not (size := min(size, needed)):
            continue
        path = Path(os.fsdecode(node.id.get_access_plist().get_efile_prefix()), file_name)
        if not os.path.isfile(path):
            raise InputError(
                f"{name} is stored in {path}, which cannot be found; HDF5 looks in the current "
                "folder, or beside the file if you set HDF5_EXTFILE_PREFIX='${ORIGIN}'"
            )
        if (actual := path.stat().st_size) < start + size:
            raise InputError(f"{name} needs {start + size} bytes of {path}, which has {actual}")
        sources.add(path.absolute())
        needed -= size
    return sources


def _check_filters(node: Any, name: str) -> None:
    properties = node.id.get_create_plist()
    for code, _, _, label in map(properties.get_filter, range(properties.get_nfilters())):
        if not h5z.filter_avail(code):
            known = _FILTERS.get(code) or label.decode(errors="replace").split(";")[0] or "unnamed"
            raise InputError(
                f"{name} needs the HDF5 filter {code} ({known}), which is not installed; save it "
                "with gzip, or `pip install hdf5plugin` and set HDF5_PLUGIN_PATH on every rank "
                "to the folder that hdf5plugin.PLUGIN_PATH names"
            )


def _virtual_sources(node: Any, name: str, depth: int) -> set[Path]:
    sources: set[Path] = set()
    mapped: list[_Slab] = []
    for slabs, file_name, key, selection in _mappings(node):
        path = _find_source(node, file_name, name)
        if not h5py.is_hdf5(path):
            raise InputError(f"{name} draws on {path}, which is not an HDF5 file")
        source_name = f"{name} draws on {key!r} of {path}, which"
        try:
            file = open_read_only(path)
        except OSError as error:
            raise InputError(f"{source_name} cannot be opened ({error})") from error
        with file:
            source = follow_links(file, key, source_name) if key in file else None
            if not isinstance(source, h5py.Dataset):
                raise InputError(f"{source_name} is no array of that file")
            found = _count_cells(_slabs(selection, source.shape), source.shape)
            if found != (needed := _count_cells(slabs, node.shape)):
                raise InputError(f"{source_name} has {found} values where {needed} are mapped")
            inner_name = name if depth else source_name
            sources |= {path.absolute(), *checked_sources(source, inner_name, depth + 1)}
        mapped += slabs
    unmapped = node.size - _count_cells(mapped, node.shape)
    if unmapped and not (node.dtype.kind == "f" and np.isnan(node.fillvalue)):
        raise InputError(
            f"{name} is a virtual array that leaves {unmapped} of its {node.size} values unmapped, "
            "without a source; map them, or make its fill value NaN to have them count as missing"
        )
    return sources


def _mappings(node: Any) -> Iterator[tuple[list[_Slab], str, str, Any]]:
    """Yield each part of a virtual array with its source, in whose names %b is a block's number."""
    for space, *names, selection in node.virtual_sources():
        blocks = [slabs := _slabs(space, node.shape)]
        if any("%b" in name.replace("%%", "") for name in names):
            axis = space.get_regular_hyperslab()[2].index(h5s.UNLIMITED)
            before, (start, stride, count, size) = slabs[0][:axis], slabs[0][axis]
            spans = ((start + number * stride, 1, 1, size) for number in range(count))
            blocks = [[(*before, span, *slabs[0][axis + 1 :])] for span in spans]
        for number, block in enumerate(blocks):
            file_name, key = (_with_block_number(name, number) for name in names)
            yield block, file_name, key, selection


def _with_block_number(name: str, number: int) -> str:
    return re.sub("%[%b]", lambda found: "%" if found[0] == "%%" else str(number), name)


def _find_source(node: Any, file_name: str, name: str) -> Path:
    """Look for a source file in the places that HDF5 tries, in its order."""
    own, wanted = Path(node.file.filename), Path(file_name)
    if file_name == ".":
        return own
    prefixes = os.fsdecode(node.id.get_access_plist().get_virtual_prefix()).split(":")
    folders = [*map(Path, filter(None, prefixes)), own.parent, Path(), own.resolve().parent]
    places = [folder / (wanted.name if wanted.is_absolute() else wanted) for folder in folders]
    for place in [wanted] * wanted.is_absolute() + places:
        if os.path.isfile(place):
            return place
    raise InputError(
        f"{name} draws on the file {file_name}, which cannot be found; a virtual array must be "
        "unpacked, with its sources where it names them"
    )


def _slabs(selection: Any, shape: Sequence[int]) -> list[_Slab]:
    """List a selection's hyperslabs. One that is unlimited along an axis ends with `shape`."""
    if (kind := selection.get_select_type()) != h5s.SEL_HYPERSLABS:
        return [tuple((0, 1, 1, size) for size in shape)] if kind == h5s.SEL_ALL else []
    if not selection.is_regular_hyperslab():
        corners = selection.get_select_hyper_blocklist().tolist()
        return [tuple((a, 1, 1, b + 1 - a) for a, b in zip(*c, strict=True)) for c in corners]
    axes = zip(*selection.get_regular_hyperslab(), shape, strict=False)
    return [
        tuple(
            (start, stride, min(count, len(range(start, size, stride))), min(block, size))
            for start, stride, count, block, size in axes
        )
    ]


def _count_cells(slabs: list[_Slab], shape: tuple[int, ...]) -> int:
    """Count the cells of an array of this shape that lie in any of the slabs."""
    if not shape or 0 in shape:
        return int(bool(slabs) and not shape)
    space = h5s.create_simple(shape)
    space.select_none()
    for slab in slabs:
        start, stride, count, block = zip(*slab, strict=True)
        space.select_hyperslab(start, count, stride, block, h5s.SELECT_OR)
    space.select_hyperslab((0,) * len(shape), (1,) * len(shape), None, shape, h5s.SELECT_AND)
    return space.get_select_npoints()
