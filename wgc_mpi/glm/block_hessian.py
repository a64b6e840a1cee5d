"""A statistic for wide rows: the Hessian of some features, and the diagonal of all."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from wgc_mpi.glm.gram import Gram
from wgc_mpi.glm.products import HessianDiagonal
from wgc_mpi.glm.row_statistic import RowStatistic
from wgc_mpi.rows import Array, Batch


@dataclass(frozen=True, kw_only=True, eq=False)
class GramAndDiagonal(RowStatistic):
    """The entries of a `Gram`, followed by those of a `HessianDiagonal`, from one pass."""

    takes_codes = True

    gram: Gram
    diagonal: HessianDiagonal

    @property
    def size(self) -> int:
        return self.gram.size + self.diagonal.size

    def _cut(self, batch: Batch, parameters: int) -> Iterable[slice]:
        return (self.diagonal if self.gram.is_scattered else self.gram)._cut(batch, parameters)

    def _of_tile(self, tile: Batch, z: Array) -> tuple[Any, Array]:
        return self.gram._of_tile(tile, z), self.diagonal._of_tile(tile, z)

    def _fullness(self, result: Any) -> float:
        return max(self.gram._fullness(result[0]), result[1].nbytes / (32 << 20))

    def _add(self, results: Sequence[Any], factors: Array, out: Array, threads: int) -> None:
        grams, diagonals = zip(*results, strict=True)
        self.gram._add(grams, factors, out[:, : self.gram.size], threads)
        self.diagonal._add(diagonals, factors, out[:, self.gram.size :], threads)
