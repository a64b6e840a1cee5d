"""Numbers, as programs, spreadsheets and people write them."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from wgc_mpi.errors import Problems
from wgc_mpi.readers.blocks import Numbers, Origin, storage_type
from wgc_mpi.readers.cells import Cells, is_numeric, is_text, to_labels, to_numbers
from wgc_mpi.readers.kind import NUMBER, Kind
from wgc_mpi.readers.kinds.handler import Doubt, Handler, Sample, filled_texts
from wgc_mpi.readers.kinds.notation import MarkEvidence, Notations
from wgc_mpi.readers.options import as_pattern
from wgc_mpi.readers.reader import Request
from wgc_mpi.readers.spelling import FALSE, LEADING_ZERO, TRUE, is_number, meant_as_number
from wgc_mpi.rows import Array

_NUMPY_NAMES = {"halffloat": "float16", "float": "float32"}  # Arrow's own way imports pandas
_ID_NAME = re.compile(r"(?i:(^|[\W_])id)$|[a-z]I[dD]$")
_FLAG = re.compile(f"{TRUE}|{FALSE}")
# A clean file is not read twice for leading zeros. Those that come late are refused.
_MAY_BE_CODE = Doubt(LEADING_ZERO, is_slight=True)


class NumberHandler(Handler):
    """Takes columns of a numeric type, and the text that no other kind has taken."""

    varies_by_file = True  # in its decimal mark and its unit

    def of_type(self, declared: pa.DataType) -> Kind | None:
        return NUMBER if is_numeric(declared) else None

    def of_rest(self, sample: Sample) -> Kind | None:
        return NUMBER if sample.is_text else None

    def doubt(self, sample: Sample) -> Doubt | None:
        """Look for leading zeros in numbers of one width, which may be postal codes."""
        cells = sample.cells
        if sample.known or not sample.is_feature or not all(map(str.isdecimal, cells)):
            return None
        if len(set(map(len, cells))) > 1 or len(cells[0]) <= 3:
            return None
        return None if all("1800" <= cell <= "2200" for cell in cells) else _MAY_BE_CODE

    def settle(self, samples: Sequence[Sample]) -> Iterable[Kind | Problems]:
        """Find each column's decimal mark, for which the file's other columns are evidence."""
        evidence = {number: MarkEvidence.of(sample.cells) for number, sample in enumerate(samples)}
        delimiter = samples[0].delimiter
        notations = Notations(evidence, delimiter, samples[0].request.options.decimal)
        for number, sample in enumerate(samples):
            known = sample.known or NUMBER
            if not sample.cells:
                yield known
            elif kind := notations.kind_of(number, known):
                may_be_code = known.may_be_code or sample.doubt == _MAY_BE_CODE
                has_flags = all(map(_FLAG.fullmatch, sample.cells))
                yield replace(kind, may_be_code=may_be_code, has_flags=has_flags)
            else:
                example = evidence[number].unclear.get(",") or evidence[number].unclear["."]
                yield Problems(
                    f"{sample.place_of(example)}: {example!r} may have a decimal mark or a "
                    "thousands separator; name the decimal mark with --decimal . or --decimal ,",
                    remedy={"decimal": "," if delimiter == ";" else "."},
                )

    def convert(self, cells: Cells, origin: Origin, name: str, kind: Kind, rules: int) -> Array:
        if kind.may_be_code and is_text(cells):
            _refuse_leading_zeros(cells, origin, name)
        return to_numbers(cells, origin, name, kind)

    def convert_target(
        self, cells: Cells, origin: Origin, name: str, kind: Kind, rules: int
    ) -> Numbers:
        return to_labels(cells, origin, name, kind)

    def stored_type(self, declared: pa.DataType) -> str:
        if not is_numeric(declared) or pa.types.is_decimal(declared):
            return "float64"
        return storage_type(np.dtype(_NUMPY_NAMES.get(str(declared), str(declared))))

    def plain_decimal_mark(self, kind: Kind) -> str | None:
        return (kind.convention or ".") if kind.is_plain and not kind.may_be_code else None

    def announce(self, request: Request, samples: Sequence[Sample]) -> None:
        for sample in [sample for sample in samples if not sample.kind.is_plain][:10]:
            if example := _example(sample):
                request.notice(f"read {sample.name!r} as numbers: {example}")
        for sample in samples:
            if not sample.is_flagged and _ID_NAME.search(sample.name):
                _check_for_id(request, sample)

    def details(self, kind: Kind) -> list[str]:
        return [kind.unit, "decimal comma" * (kind.convention == "," and not kind.is_assumed)]


def _refuse_leading_zeros(cells: Cells, origin: Origin, name: str) -> None:
    if not pc.any(pc.starts_with(cells, "0")).as_py():
        return
    if (row := pc.index(pc.match_substring_regex(cells, LEADING_ZERO), True).as_py()) >= 0:
        problem = f"{cells[row].as_py()!r} has a leading zero, like a code"
        advice = f"say --categorical {name!r} or --numeric {name!r}"
        raise origin.error(row, name, f"{problem}; {advice}", categorical=(as_pattern(name),))


def _example(sample: Sample) -> str | None:
    """Show what becomes of the longest cell that is not a plain number."""
    texts = filled_texts(sample.first_cells())
    if odd := [text for text in texts if meant_as_number(text) and not is_number(text)]:
        text = max(odd, key=len)
        try:
            value = to_numbers(pa.array([text]), Origin.of_rows("", 0, 1), None, sample.kind)[0]
        except Problems:  # which reading reports, with its line
            return None
        return f"{text!r} is {value:.15g}"
    return None


def _check_for_id(request: Request, sample: Sample) -> None:
    cells = sample.first_cells()
    if len(cells) < 10 or len({cell for cell in cells if str(cell).isdecimal()}) < len(cells):
        return
    if not sample.is_target:
        request.notice(f"{sample.name!r} looks like an ID, and is used as a number; see --drop")
    elif not request.options.exact_labels:
        raise Problems(
            f"{request.path}: the target {sample.name!r} looks like an ID; name another with "
            "--target, or keep it with --exact-labels",
            remedy={"exact_labels": True},
            offers_remedy=False,
        )
