"""Categories: words, codes and bands, of which each level becomes a feature."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence

import pyarrow as pa

from wgc_mpi.readers.blocks import Categories, Origin, Words
from wgc_mpi.readers.cells import Cells, is_text, to_categories
from wgc_mpi.readers.kind import WORDS, Kind
from wgc_mpi.readers.kinds.handler import Handler, Sample, filled_texts
from wgc_mpi.readers.kinds.times import has_time_type, time_words
from wgc_mpi.readers.reader import Request, listing
from wgc_mpi.readers.spelling import DOTTED_GAPS, LEADING_ZERO, are_bands, mostly_numbers

_MEANINGS = {
    "bands": "categories, as they hold bands",
    "codes": "categories, as they look like codes (--numeric gives numbers)",
}


class CategoryHandler(Handler):
    """Takes a column that its file declares a category, and any text that is not numbers."""

    def of_type(self, declared: pa.DataType) -> Kind | None:
        return Kind("category", basis="file") if pa.types.is_dictionary(declared) else None

    def of_text(self, sample: Sample) -> Kind | None:
        distinct = set(sample.cells)
        if all(re.search(r"^\d+$|[^\W\d]|\d-\d", cell) for cell in distinct):
            is_typed = sample.type is not None and all(map(str.isdecimal, distinct))
            if is_typed or any(re.match(LEADING_ZERO, cell) for cell in distinct):
                return Kind("category", basis="codes")
        if are_bands(distinct):
            return Kind("category", basis="bands")
        return None if mostly_numbers(sample.cells) else _words(sample, sample.cells)

    def of_rest(self, sample: Sample) -> Kind | None:
        return WORDS if sample.is_text and _has_file_endings(sample) else None

    def settle(self, samples: Sequence[Sample]) -> Iterable[Kind]:
        for sample in samples:
            if sample.request.predicting and sample.known == WORDS:
                # A model does not record which marks were gaps among its labels.
                yield _words(sample, filled_texts(sample.first_cells()))
            else:
                yield sample.kind

    def convert(
        self, cells: Cells, origin: Origin, name: str, kind: Kind, rules: int
    ) -> Categories:
        if pa.types.is_nested(cells.type):
            raise origin.error(0, name, f"the type {cells.type} is no category")
        return to_categories(
            time_words(cells) if has_time_type(cells) else cells, kind, rules=rules
        )

    def convert_target(
        self, cells: Cells, origin: Origin, name: str, kind: Kind, rules: int
    ) -> Words:
        return self.convert(cells, origin, name, kind, rules).as_words()

    def stored_type(self, declared: pa.DataType) -> str:
        return "uint8"

    def filled(self, cells: Cells, kind: Kind) -> Cells:
        if is_text(cells):
            return cells.filter(~to_categories(cells, kind).missing())
        return super().filled(cells, kind)

    def announce(self, request: Request, samples: Sequence[Sample]) -> None:
        for basis, meaning in _MEANINGS.items():
            if names := [sample.name for sample in samples if sample.kind.basis == basis]:
                request.notice(f"read {listing(names)} as {meaning}")


def _words(sample: Sample, filled: list[str]) -> Kind:
    """Return a kind for words. Among labels .c is a gap, unless others such as .py are words."""
    are_words = any(cell[0] == "." for cell in filled) if filled else _has_file_endings(sample)
    return Kind("category", has_dotted_gaps=not (sample.is_feature or are_words))


def _has_file_endings(sample: Sample) -> bool:
    """Tell whether a column of nothing but gaps has several marks such as .c and .h."""
    return len(set(DOTTED_GAPS[2:]).intersection(sample.first_cells())) > 1
