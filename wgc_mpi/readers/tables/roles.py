"""Which column of a table is the target, which are side columns, and which are features."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from itertools import takewhile

from wgc_mpi.errors import InputError, Problems
from wgc_mpi.keywords import flag
from wgc_mpi.readers.formula_columns import FormulaColumns, no_such_column
from wgc_mpi.readers.reader import TARGET_NAMES, InputSpec, Request, listing
from wgc_mpi.readers.side_columns import (
    key_sides,
    needed_sides,
    number_sides,
    optional_sides,
    side_flag,
)
from wgc_mpi.readers.tables.names import Names
from wgc_mpi.readers.tables.table import Table
from wgc_mpi.schema import FIRST_RULES

_SAVED_INDEX = re.compile(r"Unnamed: 0(\.\d+)*|__index_level_\d+__")
_LEFT_OUT = " (left out)"


@dataclass(frozen=True)
class Roles:
    """The columns in use, by the names that the first input or the model has for them."""

    header: list[str]
    positions: dict[str, int]
    features: list[str]
    target: str | None
    sides: dict[str, str] = field(default_factory=dict)  # the column of each side column
    categorical: frozenset[int] = frozenset()
    numeric: frozenset[int] = frozenset()
    absorbed: frozenset[int] = frozenset()
    ids: frozenset[int] = frozenset()  # features whose values are labels, however they look


def assign_roles(request: Request, table: Table) -> Roles:
    """Find the target, the side columns and the features, by the flags or the expected spec."""
    finder = _RoleFinder(request, table)
    if request.expected is None:
        return finder.as_first_input()
    if request.expected.features is None:
        return finder.as_plain_numbers(request.expected)
    return finder.matching(request.expected)


class _RoleFinder:
    def __init__(self, request: Request, table: Table) -> None:
        self._request, self._options, self._table = request, request.options, table
        self._names = table.names
        self._finder = Names(request.path, self._names, may_choose=request.expected is None)
        self._finder.set_aside = {int(n) - 1 for n in self._options.drop if n.isdecimal()}
        self._has_header = any((table.header or [])[: table.width - table.added])
        self._dropped = frozenset(self._select(self._options.drop, "--drop") | self._row_labels())
        if request.expected and not request.predicting:
            # A number or a range meant the first file's columns, whose order may be another.
            needed = {*(request.expected.features or ()), request.expected.target}
            needed |= set(needed_sides(request.expected.side_names).values())
            self._dropped -= {p for p in self._dropped if self._is_only(p, needed)}
        if request.expected and self._has_header:
            self._drop_namesakes(request.expected.header or [])
        self._finder.set_aside = set(self._dropped)
        self._kept = [
            p for p in range(table.width) if p not in self._dropped and p != table.weights
        ]

    def _drop_namesakes(self, header: list[str]) -> None:
        """Of several columns of one name, leave out the same ones as the first input did."""
        for name in {n.removesuffix(_LEFT_OUT) for n in header if n.endswith(_LEFT_OUT)}:
            then = [n for n in header if n in (name, name + _LEFT_OUT)]
            now = self._finder.namesakes(name)
            is_chosen = self._request.predicting and not self._dropped.isdisjoint(now)
            if len(then) == len(now) and not is_chosen:
                left_out = {p for p, n in zip(now, then, strict=True) if n != name}
                self._dropped = self._dropped.difference(now) | left_out

    def _header(self) -> list[str]:
        """List the names, and mark a dropped column that shares one, so no file mixes them."""
        return [
            name + _LEFT_OUT * (p in self._dropped and len(self._finder.namesakes(name)) > 1)
            for p, name in enumerate(self._names)
            if p != self._table.weights
        ]

    def _is_only(self, position: int, among: Iterable[str | None]) -> bool:
        name = self._names[position]
        return self._has_header and name in among and len(self._finder.namesakes(name)) == 1

    def _select(self, entries: Iterable[str], option: str) -> set[int]:
        """Find the columns that a flag lists. A range or pattern spares target and sides."""
        options, expected, finder = self._options, self._request.expected, self._finder
        chosen: set[int] = set()
        for typed in entries:
            if (position := finder.find(typed)) is not None:
                chosen.add(position)
            elif several := finder.several(typed):
                target = options.target or (expected and expected.target)
                stored = needed_sides(expected.side_names).values() if expected else ()
                spared = [finder.find(n) for n in (target, *options.sides.values(), *stored) if n]
                chosen |= set(several).difference(spared, () if target else self._usual_targets())
            elif expected is None or self._request.predicting:  # later files need not have it
                raise finder.absent(typed, option)
        return chosen

    def _row_labels(self) -> set[int]:
        request, options, header = self._request, self._options, self._table.header or []
        labels = {0} if self._has_header and not header[0] else set()
        if request.rules == FIRST_RULES:
            labels = set() if request.expected else labels
        else:
            labels |= {p for p, name in enumerate(header) if _SAVED_INDEX.fullmatch(name)}
            labels |= set(self._table.row_labels)
            labels |= set(takewhile(lambda p: labels and not header[p], range(len(header))))
        if not labels:
            return labels
        typed = [options.target, *options.sides.values(), *options.categorical, *options.numeric]
        typed += [*options.absorb, *(options.formula.used if options.formula else ())]
        if expected := request.expected:
            typed += [*(expected.features or ()), expected.target, *expected.side_names.values()]
        labels -= {self._finder.find(name) for name in (*typed, *options.drop) if name}
        for position in sorted(labels if expected is None else ()):
            name = (
                repr(header[position])
                if header[position]
                else f"column {position + 1}, which has no name,"
            )
            request.notice(f"left out {name} as row labels")
        return labels

    def as_first_input(self) -> Roles:
        options, names = self._options, self._names
        sides = self._flagged(optional_sides(options.sides))
        sides |= self._own_weights(sides.get("weights"))
        categorical = self._select(options.categorical, "--categorical")
        numeric = self._select(options.numeric, "--numeric")
        sides |= self._flagged_for_predictions()
        absorbed = self._select(options.absorb, "--absorb")
        beside = set(sides.values())
        target = None if self._request.has_labels else self._target(beside | absorbed)
        taken = {target, *self._dropped, *numeric, *number_sides(sides).values()}
        for option, own in (
            ("--absorb", absorbed),
            *((side_flag(s), {sides[s]}) for s in key_sides(sides)),
        ):
            if both := own & taken:
                raise self._error(
                    f"{option} names {names[min(both)]!r}, which is also the target, a side "
                    "column of numbers, or in --drop or --numeric"
                )
        if "cluster" in sides and sides["cluster"] == sides.get("second_cluster"):
            raise self._error(f"--cluster names {names[sides['cluster']]!r} twice")
        beside -= absorbed
        if target is not None and target in (*self._dropped, sides.get("weights")):
            raise self._error(f"the target {names[target]!r} is also in --drop or --weights")
        for side, position in number_sides(sides).items():
            if position == target:
                raise self._error(f"the target {names[position]!r} is also in {flag(side)}")
            if position in (*self._dropped, *categorical):
                verb = "are" if side.endswith("s") else "is"
                subject = f"the {side.replace('_', ' ')} {names[position]!r}"
                raise self._error(f"{subject} {verb} also in --drop or --categorical")
        if both := categorical & numeric:
            raise self._error(f"{names[min(both)]!r} is in both --categorical and --numeric")
        chosen, ids = set(self._kept) - {target, *beside}, absorbed
        if formula := options.formula:
            chosen = absorbed | self._for_formula(formula, chosen, target)
            as_levels = {p for p in chosen if names[p] in formula.as_levels}
            ids = absorbed | as_levels.difference(numeric, number_sides(sides).values())
            self._kept = [p for p in self._kept if p in {target, *beside, *chosen}]
        features = [names[p] for p in self._kept if p in chosen]
        if not features:
            raise self._error(f"no column is left as a feature; found {listing(names)}")
        positions = self._positions({target, *beside}) | {names[p]: p for p in sides.values()}
        name = None if target is None else names[target]
        declared = map(frozenset, (categorical, numeric, absorbed, ids))
        return Roles(self._header(), positions, features, name, self._named(sides), *declared)

    def _for_formula(
        self, formula: FormulaColumns, usual: set[int], target: int | None
    ) -> set[int]:
        """Find a formula's features. A dot stands for the `usual` ones."""
        names, path = self._names, self._request.path
        available = {names[position] for position in self._kept}
        for name, term in (formula.used | dict.fromkeys(formula.left_out, "")).items():
            problem = no_such_column(name, names) if name not in names else ""
            if term and not problem and name not in available:
                problem = f"the column {name!r} is in --drop"
            if term and target is not None and name == names[target]:
                problem = f"the target {name!r} cannot also be a feature"
            if problem:
                raise InputError(f"{path}: --formula{f', in {term}' * bool(term)}: {problem}")
        unwanted = {*formula.left_out, formula.target}
        dot = {p for p in usual if formula.has_dot and names[p] not in unwanted}
        return dot | {position for position in self._kept if names[position] in formula.used}

    def _named(self, sides: Mapping[str, int]) -> dict[str, str]:
        return {side: self._names[position] for side, position in sides.items()}

    def _own_weights(self, named: int | None) -> dict[str, int]:
        """Find the weights that the file itself gives its rows, which no flag may contradict."""
        if (own := self._table.weights) is None or own in self._dropped:
            return {}
        if named not in (None, own):
            advice = f"leave out --weights, or add --drop {self._names[own]!r}"
            raise self._error(f"its rows have weights of their own; {advice}")
        return {"weights": own}

    def _flagged(self, named: Mapping[str, str]) -> dict[str, int]:
        return {side: self._finder.require(name, side_flag(side)) for side, name in named.items()}

    def _flagged_for_predictions(self) -> dict[str, int]:
        """Find the named side columns that predictions need. Later training files have no say."""
        is_later = self._request.expected and not self._request.predicting
        return {} if is_later else self._flagged(needed_sides(self._options.sides))

    def _for_metrics(self, as_in_training: Mapping[str, int | None]) -> dict[str, int]:
        """Find each optional side column: by its flag, as in training, or as the file's own."""
        usual = [("weights", self._table.weights), *as_in_training.items()]
        found = {side: position for side, position in usual if position is not None}
        kept = {side: position for side, position in found.items() if position not in self._dropped}
        return kept | self._flagged(optional_sides(self._options.sides))

    def _positions(self, needed: Collection[int | None] = ()) -> dict[str, int]:
        positions: dict[str, int] = {}
        for position in self._kept:
            if positions.setdefault(self._names[position], position) != position:
                namesakes = self._finder.namesakes(self._names[position])
                raise self._finder.repeated([p for p in namesakes if p in self._kept], needed)
        return positions

    def as_plain_numbers(self, expected: InputSpec) -> Roles:
        """Take the columns in their order, for a model whose features have no names."""
        stored = needed_sides(expected.side_names)
        found = {side: self._finder.named(name, self._dropped) for side, name in stored.items()}
        sides = {s: p for s, p in found.items() if p is not None} | self._flagged_for_predictions()
        others = [p for p in self._kept if p not in sides.values()]
        target = self._optional_target(expected)
        if self._request.predicting:
            # A feature may have the name that the array of weights had.
            has_spare = len({*others} - {target, *self._usual_targets()}) > (expected.width or 0)
            stored = optional_sides(expected.side_names) if has_spare else {}
            sides |= self._for_metrics({s: self._finder.named(n) for s, n in stored.items()})
        else:
            sides |= self._flagged(optional_sides(self._options.sides))
        others = [p for p in others if p not in sides.values()]
        if target is None and len(others) != expected.width:
            target = self._usual_target()
        features = [self._names[position] for position in others if position != target]
        if len(features) != expected.width and self._request.predicting:
            raise self._error(
                f"{len(features)} columns, but the model has {expected.width} features; "
                "set others aside with --target or --drop"
            )
        name = None if target is None else self._names[target]
        positions = self._positions() | {self._names[p]: p for p in sides.values()}
        return Roles(self._names, positions, features, name, self._named(sides))

    def matching(self, expected: InputSpec) -> Roles:
        """Find the columns of the first input, or of the model."""
        header, predicting = expected.header or [], self._request.predicting
        were_numbered = header == [str(number + 1) for number in range(len(header))]
        features = list(expected.features or ())
        optional = optional_sides(expected.side_names)
        sides = {} if predicting else dict(optional)
        needed = [*features, *sides.values()]
        flagged = self._flagged_for_predictions()
        sides |= {s: n for s, n in needed_sides(expected.side_names).items() if s not in flagged}
        if self._has_header and not were_numbered:
            sought = (*needed, *optional.values(), *sides.values())
            found = {name: self._finder.named(name, self._dropped) for name in sought}
            target = self._optional_target(expected)
        else:
            found, target = self._by_position(expected, needed, flagged)
        as_in_training = {s: found.get(name) for s, name in optional.items() if predicting}
        unneeded = {optional[side] for side in as_in_training}.difference(sides.values(), features)
        found = {name: position for name, position in found.items() if name not in unneeded}
        positions = {n: p for n, p in found.items() if p is not None and p not in self._dropped}
        if predicting:  # whose caller may have the values from elsewhere
            sides = {side: name for side, name in sides.items() if name in positions}
        absent = [n for n in (*needed, *needed_sides(sides).values()) if n not in positions]
        if target is None and expected.target is not None and not predicting:
            absent.append(expected.target)
        if absent:
            raise self._error(f"no column {listing(absent)}; found {listing(self._names)}")
        if target in positions.values():
            raise self._error(f"--target {self._options.target} is one of the features")
        for side, position in flagged.items():
            own = self._names[position]
            if position in (positions[n] for n in features if n != expected.side_names.get(side)):
                raise self._error(f"{flag(side)} names {own!r}, which is a feature")
            # By position, a feature may have this name from the place that it had in training.
            sides[side] = f"{own} ({side})" if own in (*positions, expected.target) else own
            positions[sides[side]] = position
        own_weights = self._table.weights
        if (
            not predicting
            and own_weights is not None
            and own_weights not in self._dropped
            and own_weights not in positions.values()
        ):
            remedy = f"--weights {self._names[own_weights]!r}"
            raise self._error(f"its rows have weights, and the first input has none; say {remedy}")
        extra = set(self._kept) - {*positions.values(), target}
        if not predicting and self._has_header and len(self._names) > len(header) and extra:
            names = listing(self._names[position] for position in sorted(extra))
            raise self._error(f"the first input does not have {names}; see --drop")
        name = None
        if target is not None:
            name = expected.target or self._names[target]
            positions[name] = target
        needed_positions = {positions[name] for name in (*sides.values(), *features)}
        for side, position in (self._for_metrics(as_in_training) if predicting else {}).items():
            own = self._names[position]
            # As in training, one column may be both the weights and the exposure.
            is_shared = position == as_in_training.get(side) and position in needed_positions
            if position in positions.values() and not is_shared:
                raise self._error(f"{flag(side)} names {own!r}, which is in use")
            if target is not None or self._request.labels_path:
                sides[side] = f"{own} ({side})" if own in positions else own
                positions[sides[side]] = position
        return Roles(header, positions, features, name, sides)

    def _by_position(
        self, expected: InputSpec, needed: list[str], flagged: dict[str, int]
    ) -> tuple[dict[str, int | None], int | None]:
        """Match the columns of training by position, perhaps without target or unused ones."""
        replaced = [name for side, name in expected.side_names.items() if side in flagged]
        header = [name for name in expected.header or [] if name not in replaced]
        named, used = self._options.target, {*needed, *needed_sides(expected.side_names).values()}
        target = None
        if self._request.predicting and named is not None:
            target = self._finder.require(named, "--target")
        unlabelled = [name for name in header if name != expected.target]
        shorter = [unlabelled, [name for name in header if name in used], needed]
        orders = [header] * (target is None) + shorter * self._request.predicting
        added = self._for_metrics({}).values() if self._request.predicting else ()
        without_added = [position for position in self._kept if position not in added]
        for available in (range(len(self._names)), self._kept, without_added):
            positions = [
                position for position in available if position not in (target, *flagged.values())
            ]
            for order in orders:
                if len(order) == len(positions):
                    found: dict[str, int | None] = dict(zip(order, positions, strict=True))
                    if not self._request.has_labels:
                        target = found.get(expected.target or "", target)
                    sought = {*used, *expected.side_names.values()}
                    return {name: found[name] for name in order if name in sought}, target
        raise self._error(
            f"{len(self._names)} columns, which cannot be matched by position with the "
            f"{len(header)} of the training table; see --header, --target and --drop"
        )

    def _target(self, beside: set[int]) -> int:
        if self._options.target is not None:
            return self._finder.require(self._options.target, "--target")
        if (usual := self._usual_target()) is not None:
            return usual
        problem = f"name the column to predict with --target; found {listing(self._names)}"
        own = range(self._table.width - self._table.added)
        last = [self._names[p] for p in self._kept if p not in beside and p in own][-1:]
        raise Problems(
            f"{self._request.path}: {problem}", remedy=dict(zip(["target"], last, strict=False))
        )

    def _usual_targets(self) -> list[int]:
        return [p for p, name in enumerate(self._names) if name.casefold() in TARGET_NAMES]

    def _usual_target(self) -> int | None:
        if len(usual := [p for p in self._usual_targets() if p not in self._dropped]) != 1:
            return None
        self._request.notice(f"took the column {self._names[usual[0]]!r} as the target (--target)")
        return usual[0]

    def _optional_target(self, expected: InputSpec) -> int | None:
        if self._request.has_labels:
            return None
        if self._options.target is not None and self._request.predicting:
            return self._finder.require(self._options.target, "--target")
        return self._finder.named(expected.target, self._dropped) if expected.target else None

    def _error(self, problem: str) -> Problems:
        return Problems(f"{self._request.path}: {problem}")
