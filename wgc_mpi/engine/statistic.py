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

_STEP = 1 << 15  # numbers, which stay in the cache


class Statistic(Protocol):
    """An array for each partition and argument, of which workers form weighted sums."""

    def bind(self, partitions: Sequence[Any], scales: Array, threads: int, /) -> Summation:
        """Prepare for the sum of each loaded partition's scale times its statistic."""


class InTurn:
    """A summation that finishes each partition's result apart, and then adds it to the total.

    It can be dropped at any pause, and leaves the sum of the first `done` partitions. A statistic
    may offer a quicker one through `bind_in_turn`, which has the arguments of `bind`.
    """

    def __init__(
        self, statistic: Statistic, partitions: Sequence[Any], scales: Array, threads: int
    ) -> None:
        self._summations = [
            statistic.bind([partition], scales[j : j + 1], threads)
            for j, partition in enumerate(partitions)
        ]
        self.done = 0

    def __call__(self, argument: memoryview, outbox: Outbox) -> Iterator[int]:
        arrays: list[Array] = []  # the total, and room for a term

        def total_or_term(shape: tuple[int, ...]) -> memoryview:
            if not arrays:
                arrays.append(np.asarray(outbox(shape)).reshape(shape))
            elif shape != arrays[0].shape:
                raise unequal_shapes([arrays[0].shape, shape])
            elif len(arrays) == 1:
                arrays.append(np.empty(shape))
            return arrays[-1].reshape(-1).data

        self.done = 0
        for summation in self._summations:
            yield from summation(argument, total_or_term)
            if self.done:
                with np.errstate(over="ignore", invalid="ignore"):
                    arrays[0] += arrays[1]
            self.done += 1


@dataclass(frozen=True)
class PlainStatistic:
    """A function `(partition, argument) -> array`, with no faster way to sum it."""

    function: Callable[[Any, Array], Any]
    argument_shape: tuple[int, ...] = (-1,)

    def bind(self, partitions: Sequence[Any], scales: Array, threads: int) -> Summation:
        """Return the summation that calls the function on one partition after the other."""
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
                    _add_multiples(total, factor, value.reshape(-1))
                del value  # before the next one is made, as it may be huge

        return summation


def _add_multiples(total: Array, factors: Array, values: Array) -> None:
    with np.errstate(over="ignore", invalid="ignore"):
        for start in range(0, len(values), _STEP):
            total[:, start : start + _STEP] += np.outer(factors, values[start : start + _STEP])


def real_array(value: Any, name: str) -> Array:
    """Return a value as float64, or raise an error that calls it `name`."""
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise InputError(f"{name} must be one array of real numbers: {error}") from None
    if array.dtype.kind not in "biuf":
        raise InputError(f"{name} must be one array of real numbers, not {value!r:.60}")
    return array.astype(np.float64, copy=False)


def unequal_shapes(shapes: Sequence[tuple[int, ...]]) -> InputError:
    """Return the error for results that differ in shape."""
    first, second, *_ = dict.fromkeys(shapes)
    return InputError(f"the partitions' results must have one shape, not {first} and {second}")
