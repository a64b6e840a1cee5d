"""Which column of a table plays which role, for text and Parquet alike."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from wgc_mpi.errors import InputError
from wgc_mpi.readers import cells
from wgc_mpi.readers.blocks import Block, Numbers, Origin, Words
from wgc_mpi.readers.reader import TARGET_NAMES, Layout, Request, listing

TABLE_FLAGS = ("--target", "--labels", "--weights", "--drop", "--categorical", "--missing")


@dataclass(frozen=True)
class Roles:
    """A layout, and where one file has its columns."""

    layout: Layout
    positions: dict[str, int]

    @property
    def numeric_positions(self) -> list[int]:
        """Of the columns that are read as numbers, other than the target."""
        names = [*(self.layout.number_names or []), self.layout.weights]
        return [self.positions[name] for name in names if name is not None]

    def block(
        self, columns: Mapping[int, cells.Cells], origin: Origin, notation: cells.Notation
    ) -> Block:
        layout = self.layout

        def numbers(name: str) -> np.ndarray:
            return cells.to_numbers(columns[self.positions[name]], origin, name, notation)

        def words(name: str) -> Words:
            column = columns[self.positions[name]]
            return cells.to_words(column, marks_are_words=name in layout.declared)

        names = layout.number_names or []
        # Even whole numbers are floats here, to have room for NaN.
        values = np.empty((len(origin.numbers), len(names)), np.result_type(layout.dtype, "f4"))
        for column, name in zip(values.T, names, strict=True):
            column[:] = numbers(name)
        labels: Numbers | Words | None = None
        if (target := layout.target) is not None and layout.word_labels:
            labels = words(target)
        elif target is not None:
            labels = cells.to_labels(columns[self.positions[target]], origin, target, notation)
        weights = None if layout.weights is None else numbers(layout.weights).astype(np.float64)
        text = {name: words(name) for name in layout.features or [] if name in layout.text}
        return Block(origin, values, labels, weights, text)


def assign_roles(
    request: Request, header: list[str] | None, width: int, is_text: Callable[[int], bool]
) -> Roles:
    table = _Table(request, header, width)
    if request.expected is None:
        return table.as_first_input(is_text)
    if request.expected.features is None:
        return table.as_plain_numbers(request.expected)
    return table.matching(request.expected)


class _Table:
    def __init__(self, request: Request, header: list[str] | None, width: int) -> None:
        self._request, self._options, self._has_header = request, request.options, bool(header)
        self._names = [name or str(number) for number, name in enumerate(header or [""] * width, 1)]
        self._folded: dict[str, list[int]] = {}
        for position, name in enumerate(self._names):
            self._folded.setdefault(name.casefold(), []).append(position)
        # What a first file had to drop need not be in the others.
        find = self._find if request.expected and not request.predicting else self._require
        self._dropped = {find(name, "--drop") for name in self._options.drop}
        if header and not header[0] and request.expected is None and 0 not in self._dropped:
            wanted = (self._options.target, self._options.weights, *self._options.categorical)
            if "1" not in wanted:
                request.notice("left out the first column, which has no name, as row labels")
                self._dropped.add(0)
        self._kept = [position for position in range(width) if position not in self._dropped]

    def as_first_input(self, is_text: Callable[[int], bool]) -> Roles:
        options, names = self._options, self._names
        target = None if self._request.labels_path else self._target()
        weights = None if options.weights is None else self._require(options.weights, "--weights")
        declared = {self._require(name, "--categorical") for name in options.categorical}
        if target is not None and target in (*self._dropped, weights):
            raise self._error(f"the target {names[target]!r} is also in --drop or --weights")
        if weights is not None and weights in (*self._dropped, *declared):
            raise self._error(f"the weights {names[weights]!r} are also in --drop or --categorical")
        if repeated := [
            n for n, count in Counter(names[p] for p in self._kept).items() if count > 1
        ]:
            raise self._repeated(repeated[0])
        features = [position for position in self._kept if position not in (target, weights)]
        if not features:
            raise self._error(f"no column is left as a feature; found {listing(names)}")
        layout = Layout(
            len(features),
            word_labels=target is not None and (target in declared or is_text(target)),
            target=None if target is None else names[target],
            weights=None if weights is None else names[weights],
            header=names,
            features=[names[position] for position in features],
            text=frozenset(names[p] for p in features if p in declared or is_text(p)),
            declared=frozenset(names[position] for position in declared),
        )
        return Roles(layout, {names[position]: position for position in self._kept})

    def as_plain_numbers(self, expected: Layout) -> Roles:
        """For a model whose features have no names, the columns count in their order."""
        target = self._optional_target(expected)
        if target is None and len(self._kept) != expected.width:
            target = self._usual_target()
        features = [position for position in self._kept if position != target]
        if len(features) != expected.width and self._request.predicting:
            raise self._error(
                f"{len(features)} columns, but the model has {expected.width} features; "
                "set others aside with --target or --drop"
            )
        positions = {self._names[p]: p for p in self._kept}
        if len(positions) < len(self._kept):
            raise self._repeated(Counter(self._names).most_common(1)[0][0])
        layout = Layout(
            len(features),
            word_labels=expected.word_labels,
            target=None if target is None else self._names[target],
            features=[self._names[position] for position in features],
        )
        return Roles(layout, positions)

    def matching(self, expected: Layout) -> Roles:
        """Find the columns of the first input, or of the model."""
        header, predicting = expected.header or [], self._request.predicting
        were_numbered = header == [str(number + 1) for number in range(len(header))]
        needed = [*(expected.features or []), *filter(None, [expected.weights])]
        if self._has_header and not were_numbered:
            found = {name: self._find(name, None) for name in needed}
            target = self._optional_target(expected)
        else:
            found, target = self._by_position(expected, needed)
        positions = {n: p for n, p in found.items() if p is not None and p not in self._dropped}
        absent = [name for name in needed if name not in positions]
        if target is None and expected.target is not None and not predicting:
            absent.append(expected.target)
        if absent:
            raise self._error(f"no column {listing(absent)}; found {listing(self._names)}")
        if target in positions.values():
            raise self._error(f"--target {self._options.target} is one of the features")
        extra = set(self._kept) - {*positions.values(), target}
        if not predicting and self._has_header and len(self._names) > len(header) and extra:
            names = listing(self._names[position] for position in sorted(extra))
            raise self._error(f"the first input does not have {names}; see --drop")
        name = None
        if target is not None:
            name = expected.target or self._names[target]
            positions[name] = target
        # The first input's type may be too narrow for this one.
        return Roles(replace(expected, target=name, dtype="float64"), positions)

    def _by_position(
        self, expected: Layout, needed: list[str]
    ) -> tuple[dict[str, int | None], int | None]:
        """The columns are those of training, perhaps without the target or the unused ones."""
        header, named = expected.header or [], self._options.target
        target = None
        if self._request.predicting and named is not None:
            target = self._require(named, "--target")
        unlabelled = [name for name in header if name != expected.target]
        orders = [header] * (target is None) + [unlabelled, needed] * self._request.predicting
        for available in (range(len(self._names)), self._kept):
            positions = [position for position in available if position != target]
            for order in orders:
                if len(order) == len(positions):
                    found: dict[str, int | None] = dict(zip(order, positions, strict=True))
                    if self._request.labels_path is None:
                        target = found.get(expected.target or "", target)
                    return {name: found[name] for name in needed}, target
        raise self._error(
            f"{len(self._names)} columns, which cannot be matched by position with the "
            f"{len(header)} of the training table; see --header, --target and --drop"
        )

    def _target(self) -> int:
        if self._options.target is not None:
            return self._require(self._options.target, "--target")
        if (usual := self._usual_target()) is None:
            raise self._error(
                f"name the column to predict with --target; found {listing(self._names)}"
            )
        return usual

    def _usual_target(self) -> int | None:
        usual = [p for p in self._kept if self._names[p].casefold() in TARGET_NAMES]
        if len(usual) != 1:
            return None
        self._request.notice(f"took the column {self._names[usual[0]]!r} as the target (--target)")
        return usual[0]

    def _optional_target(self, expected: Layout) -> int | None:
        if self._request.labels_path is not None:
            return None
        if self._options.target is not None and self._request.predicting:
            return self._require(self._options.target, "--target")
        position = None if expected.target is None else self._find(expected.target, None)
        return None if position in self._dropped else position

    def _find(self, name: str, flag: str | None) -> int | None:
        """By exact name, then in any letter case, then, if a user typed it, by number."""
        name = cells.tidy(name)
        alike = self._folded.get(name.casefold(), [])
        if flag is None:
            alike = [position for position in alike if position not in self._dropped]
        matches = [position for position in alike if self._names[position] == name] or alike
        if len(matches) > 1:
            raise self._repeated(name)
        if not matches and flag and name.isdecimal() and 1 <= int(name) <= len(self._names):
            return int(name) - 1
        return matches[0] if matches else None

    def _require(self, name: str, flag: str) -> int:
        if (position := self._find(name, flag)) is None:
            raise self._error(f"no column {name!r} for {flag}; found {listing(self._names)}")
        return position

    def _repeated(self, name: str) -> InputError:
        numbers = [position + 1 for position in self._folded[name.casefold()]]
        return self._error(
            f"columns {listing(numbers)} are all named {name!r}; rename them, or --drop by number"
        )

    def _error(self, problem: str) -> InputError:
        return InputError(f"{self._request.path}: {problem}")
