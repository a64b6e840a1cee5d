"""What the engine can sum: any array that a partition yields."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, TypeAlias

import numpy as np

from wgc_mpi.errors import InputError
from wgc_mpi.rows import Array

# Given the shape of a result, this returns the flat memory to write it to. With complex scales
# there is room for its real part and then its imaginary part.
Outbox: TypeAlias = Callable[[tuple[int, ...]], memoryview]
# Writes a sum for an argument. Before each step it yields the amount of work in that step.
Summation: TypeAlias = Callable[[memoryview, Outbox], Iterator[int]]


class Statistic(Protocol):
    def bind(self, partitions: Sequence[Any], scales: Array, threads: int, /) -> Summation:
        """Prepare for the sum of each loaded partition's scale times its statistic."""


@dataclass(frozen=True)
class PlainStatistic:
    """A function `(partition, argument) -> array`, with no faster way to sum it."""

    function: Callable[[Any, Array], Any]
    argument_shape: tuple[int, ...] = (-1,)

    def bind(self, partitions: Sequence[Any], scales: Array, threads: int) -> Summation:
        parts = [scales.real, scales.imag] if np.iscomplexobj(scales) else [scales]
        factors = np.column_stack(parts)

        def summation(argument: memoryview, outbox: Outbox) -> Iterator[int]:
            shape = None
            for partition, factor in zip(partitions, factors, strict=True):
                yield 1
                # A copy, as the function may keep or change it.
                given = np.array(argument).reshape(self.argument_shape)
                value = real_array(self.function(partition, given), "the result for a partition")
                if shape is None:
                    shape = value.shape
                    total = np.asarray(outbox(shape)).reshape(len(factor), value.size)
                    total.fill(0)
                elif value.shape != shape:
                    raise unequal_shapes([shape, value.shape])
                if factor.any():  # without weight, even a NaN counts for nothing
                    with np.errstate(over="ignore", invalid="ignore"):
                        total += np.outer(factor, value)

        return summation


def real_array(value: Any, name: str) -> Array:
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise InputError(f"{name} must be one array of real numbers: {error}") from None
    if array.dtype.kind not in "biuf":
        raise InputError(f"{name} must be one array of real numbers, not {value!r:.60}")
    return array.astype(np.float64, copy=False)


def unequal_shapes(shapes: Sequence[tuple[int, ...]]) -> InputError:
    first, second, *_ = dict.fromkeys(shapes)
    return InputError(f"the partitions' results must have one shape, not {first} and {second}")
