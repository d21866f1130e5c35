"""A text file's table, set apart from its title, header rows and comments."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from kerr_readout.errors import InputError
from kerr_readout.records import names
from kerr_readout.records.formats import text
from kerr_readout.records.formats.text import Row, is_number
from kerr_readout.records.spec import FileSpec
from kerr_readout.records.units import SECONDS

_KNOWN_NAMES = {*names.LABELS, *names.TIMES, *names.SHOT_IDS, *names.SAMPLE_IDS}
_MANGLED = re.compile(r"[\d.,]+\s*(-|[a-zA-Zµ]{1,2})")
_UNITS = {
    *SECONDS,
    "",
    "-",
    "v",
    "mv",
    "uv",
    "µv",
    "counts",
    "count",
    "adc",
    "adu",
    "a.u.",
    "au",
    "arb",
    "unit",
    "units",
}


@dataclass
class Grid:
    path: Path
    rows: list[Row]
    header: list[str]  # all empty if the file has none
    units: list[str]
    above: list[list[str]]  # other rows of the header, such as one of labels
    mark: str

    @property
    def keys(self) -> list[str]:
        return [names.split_unit(name)[0] for name in self.header]

    def find(self, *keys: str) -> int | None:
        own = self.keys
        return next((own.index(key) for key in keys if key in own), None)

    def cells(self, column: int) -> list[str]:
        return [row.cells[column] for row in self.rows]

    def is_text(self, column: int) -> bool:
        cells = self.cells(column)[:200]
        # A mangled number is no word: its column holds samples, and is refused when it is read.
        words = [cell for cell in cells if not (is_number(cell) or text.is_missing(cell) or _MANGLED.fullmatch(cell))]
        return len(words) > len(cells) / 2

    def numbers(self, columns: list[int]) -> np.ndarray:
        return text.to_numbers(self.rows, columns, self.mark, self.path)

    def labels(self, column: int) -> np.ndarray:
        """Labels stay as typed, so that 00 and 01 keep their zeros; 1.0 and 1e0 are 1."""
        cells = self.cells(column)
        if not self.is_text(column) and not all(re.fullmatch(r"[-+]?[0-9]+", cell) for cell in cells):
            return self.numbers([column])[:, 0]
        return np.array(cells)


def _is_data(row: Row, below: list[Row]) -> bool:
    cells = row.cells
    if row.is_comment or any(names.split_unit(cell)[0] in _KNOWN_NAMES for cell in cells[:3] + cells[-3:]):
        return False
    # pandas numbers unnamed columns from 0.
    counted = cells[1:] if cells[0] == "" else cells
    if len(counted) > 3 and counted == [str(number) for number in range(len(counted))]:
        return False
    numeric = [column for column, cell in enumerate(below[-1].cells[: len(cells)]) if is_number(cell)]
    return sum(is_number(cells[column]) for column in numeric) >= len(numeric) / 2 and (
        bool(numeric) or any(cells[-1:] == other.cells[-1:] for other in below) or len(below) < 3
    )


def _is_units(cells: list[str]) -> bool:
    return all(cell.lower() in _UNITS or (cell[0] in "([" and cell[-1] in ")]") for cell in cells)


def read_grid(path: Path, spec: FileSpec) -> Grid:
    rows = text.read_rows(path, spec)
    plain = [row for row in rows if not row.is_comment] or rows
    width = text.usual_width(plain[len(plain) // 2 :])
    tail = [row for row in plain[-50:] if len(row.cells) == width]

    def starts_table(row: Row) -> bool:
        # A title or a "key, value" line is short or wordy; a ragged first row is neither.
        if len(row.cells) != width:
            numbers = sum(map(is_number, row.cells))
            return not row.is_comment and numbers >= max(2, len(row.cells) / 2, width / 4)
        return _is_data(row, [other for other in tail if other is not row] or tail)

    first = next((index for index, row in enumerate(rows) if starts_table(row)), None)
    if first is None:
        raise InputError(f"{path} holds no rows of data.")
    body = [row for row in rows[first:] if not row.is_comment]
    for row in body:
        if any(row.cells[width:]) or (len(row.cells) < width and any(other.cells[len(row.cells)] for other in tail)):
            cause = "is truncated or has ragged rows" if row is body[-1] else "has ragged rows"
            raise InputError(f"{path} {cause}: line {row.line} has {len(row.cells)} values, and most have {width}.")
        row.cells.extend([""] * (width - len(row.cells)))

    used = [column for column in range(width) if any(row.cells[column] for row in body)]
    heads = [row.cells + [""] * (width - len(row.cells)) for row in rows[:first] if len(row.cells) > used[-1]]
    heads = [
        [cells[column] for column in used]
        for cells in heads
        if 2 * sum(map(bool, cells)) >= len(used) or _is_units(cells)
    ]
    if len(used) < width:
        body = [Row(row.line, [row.cells[column] for column in used]) for row in body]
    blank = [""] * len(used)
    units = heads.pop() if len(heads) > 1 and _is_units(heads[-1]) else blank
    # Of several rows, the names are the one that tells most columns apart.
    header = max(reversed(heads), key=lambda cells: len(set(cells)), default=blank)
    in_header = [names.split_unit(name)[1] for name in header]
    units = [own if own in SECONDS else unit.strip("()[] ") for own, unit in zip(in_header, units, strict=True)]
    mark = text.decimal_mark(body, path, spec)
    return Grid(path, body, header, units, [cells for cells in heads if cells is not header], mark)
