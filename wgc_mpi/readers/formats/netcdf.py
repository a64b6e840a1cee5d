"""netCDF's conventions for an HDF5 array: packed numbers, and numbers that mark a gap."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from wgc_mpi.errors import InputError
from wgc_mpi.readers.arrays import Sliceable
from wgc_mpi.rows import Array

# What netCDF leaves in cells that were never written. For bytes, any value counts as data.
_DEFAULT_FILLS = {
    **{"i2": -(2**15) + 1, "i4": -(2**31) + 1, "i8": -(2**63) + 2},
    **{"u2": 2**16 - 1, "u4": 2**32 - 1, "u8": 2**64 - 2},
    **dict.fromkeys(("f4", "f8"), 15 * 2.0**119),
}
_SIGNS = {"_NCProperties", "_nc3_strict", "_Netcdf4Dimid", "_Netcdf4Coordinates"}
# netCDF renames a variable that has the name of a dimension but is not its coordinate.
RENAMED_PREFIX = "_nc4_non_coord_"


@dataclass(frozen=True)
class UnpackedArray:
    """An array whose slices are the numbers that the stored ones stand for, with NaN for gaps."""

    stored: Sliceable
    packed_type: np.dtype  # the stored type, with the sign that `_Unsigned` gives it
    dtype: np.dtype
    scale: float
    offset: float
    gap_marks: tuple[float, ...]
    valid_range: tuple[float, float]
    is_range_unpacked: bool

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the stored array."""
        return self.stored.shape

    @property
    def sources(self) -> object:
        """The other files that hold the stored array's values, if any do."""
        return getattr(self.stored, "sources", None)

    @property
    def T(self) -> UnpackedArray:
        """The same array with its axes reversed."""
        return replace(self, stored=self.stored.T)

    def __getitem__(self, rows: slice) -> Array:
        packed = self.stored[rows].astype(self.packed_type, copy=False)
        values = (packed.astype(np.float64) * self.scale + self.offset).astype(self.dtype)
        bounded, (lowest, highest) = values if self.is_range_unpacked else packed, self.valid_range
        is_gap = (bounded < lowest) | (bounded > highest)
        for mark in self.gap_marks:
            is_gap |= packed == mark
        values[is_gap] = np.nan
        return values


def is_bare_dimension(node: Any) -> bool:
    """Tell whether an array is only the zeros with which netCDF stores a dimension."""
    return "a netCDF dimension but not a netCDF variable" in str(node.attrs.get("NAME"))


def unpacked_array(stored: Sliceable, node: Any, name: str) -> Sliceable:
    """Apply the netCDF attributes of the HDF5 `node`. If none applies, return `stored`."""
    attributes, own_type = node.attrs, stored.dtype.newbyteorder("=")
    if own_type.kind not in "iuf":
        return stored
    packed_type, sign = own_type, str(attributes.get("_Unsigned", "")).lower()
    if own_type.kind != "f" and ("true" in sign or "false" in sign):
        packed_type = np.dtype(f"{'u' if 'true' in sign else 'i'}{own_type.itemsize}")

    def as_packed(numbers: Array) -> list[Any]:
        if packed_type.kind == "f" or (packed_type != own_type and numbers.dtype.kind != "f"):
            with np.errstate(over="ignore"):
                numbers = numbers.astype(packed_type)
        return [number for number in numbers.tolist() if number == number]

    marks = as_packed(_numbers(attributes, "_FillValue"))
    marks += as_packed(_numbers(attributes, "missing_value"))
    is_netcdf = any(sign in attributes or sign in node.file.attrs for sign in _SIGNS)
    has_default = is_netcdf and "_FillValue" not in attributes and packed_type == own_type
    if has_default and (default := _DEFAULT_FILLS.get(own_type.str[1:])):
        marks.append(default)

    scale, offset, lowest, highest, both = (
        _numbers(attributes, key, 1 + (key == "valid_range"), name)
        for key in ("scale_factor", "add_offset", "valid_min", "valid_max", "valid_range")
    )
    lowest, highest = (both[:1], both[1:]) if both.size else (lowest, highest)
    factors, bounds = ([a for a in pair if a.size] for pair in ((scale, offset), (lowest, highest)))
    if not (marks or factors or bounds) and packed_type == own_type:
        return stored
    # Bounds belong in the packed type. Some files give them in the type of the unpacked numbers.
    is_range_unpacked = own_type.kind != "f" and bool(factors)
    is_range_unpacked &= any(bound.dtype.kind == "f" for bound in bounds)
    low, high = (b.tolist() if is_range_unpacked else as_packed(b) for b in (lowest, highest))
    return UnpackedArray(
        stored,
        packed_type,
        np.result_type(packed_type, np.float32, *(factor.dtype for factor in factors)),
        scale.item() if scale.size else 1.0,
        offset.item() if offset.size else 0.0,
        tuple(marks),
        (max(low, default=-np.inf), min(high, default=np.inf)),
        is_range_unpacked,
    )


def _numbers(attributes: Mapping[str, Any], key: str, count: int = 0, name: str = "") -> Array:
    """Return an attribute's numbers, which may be text. A `count` says how many there must be."""
    numbers = np.ravel(attributes.get(key, ()))
    if numbers.dtype.kind not in "iuf":
        try:
            numbers = numbers.astype(np.float64)
        except (TypeError, ValueError):  # a mark such as "NA", which no number equals
            numbers = np.empty(0)
    if count and key in attributes and numbers.size != count:
        raise InputError(f"{name}: its {key} is not {'two numbers' if count > 1 else 'one number'}")
    return numbers
