"""A text file's table, set apart from its title, header rows and comments."""

import re
from collections import Counter
from dataclasses import dataclass
from itertools import accumulate
from pathlib import Path

import numpy as np

from kerr_readout.errors import InputError
from kerr_readout.records import names
from kerr_readout.records.formats import text
from kerr_readout.records.formats.text import Row, is_number
from kerr_readout.records.spec import FileSpec
from kerr_readout.records.units import SECONDS, seconds_in

_KNOWN_NAMES = {*names.LABELS, *names.TIMES, *names.SHOT_IDS, *names.SAMPLE_IDS}
_TRUTHS = {"true": 1.0, "false": 0.0}
_FACT = re.compile(
    r"([A-Za-z][\w ()\[\]/µ]*?)\s*[=:,]\s*([-+]?[\d.]+(?:[eE][-+]?\d+)?(?:\s*,?\s*[a-zA-Zµμ/]+\b(?![\w ]*[=:]))?)"
)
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
    facts: dict[str, str]  # what lines above the table state, such as dt
    empty_lines: list[int]
    cautions: list[str]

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

    @property
    def lines(self) -> np.ndarray:
        return np.array([row.line for row in self.rows])

    def truths(self, column: int) -> np.ndarray | None:
        """A column of True and False, or of 1 and 0, as numbers."""
        cells = [cell.lower() for cell in self.cells(column)]
        known = _TRUTHS | {"1": 1.0, "0": 0.0, "1.0": 1.0, "0.0": 0.0}
        return np.array([known[cell] for cell in cells]) if set(cells) <= set(known) else None

    def numbers(self, columns: list[int]) -> np.ndarray:
        return text.to_numbers(self.rows, columns, self.mark, self.path)

    def labels(self, column: int) -> np.ndarray:
        """Labels stay as typed, so that 00 and 01 keep their zeros; 1.0 and 1e0 are 1."""
        cells = self.cells(column)
        if not self.is_text(column) and not all(re.fullmatch(r"[-+]?[0-9]*", cell) for cell in cells):
            return self.numbers([column])[:, 0]
        return np.array(cells)


def _is_counted(cells: list[str], fewest: int = 4) -> bool:
    """Whether the numbers of a row are evenly spaced, in whatever order, as those that head columns are."""
    try:
        values = np.array([float(cell.replace(",", ".")) for cell in cells if is_number(cell)])
    except ValueError:
        return False
    if 0.1 in values and 1 in values and 0.2 not in values:
        values = np.floor(values)  # on reading, pandas tells a second 0 from the first as 0.1
    distinct, counts = np.unique(values, return_counts=True)
    if len(distinct) < fewest or np.ptp(counts) or counts[0] > 2 or not np.isfinite(distinct).all():
        return False
    steps = np.diff(distinct)
    if len(distinct) <= 6:  # a few samples may be evenly spaced by chance
        return bool((values == np.arange(len(values)) % len(distinct)).all())
    return bool(np.allclose(steps, steps[0], rtol=0.02, atol=0))


def _is_data(row: Row, below: list[Row], labels: set[str]) -> bool:
    cells = row.cells
    if row.is_comment or any(names.split_unit(cell)[0] in _KNOWN_NAMES for cell in cells[:3] + cells[-3:]):
        return False
    # pandas numbers unnamed columns, and leaves the index's header empty.
    if (_is_counted(cells) and not _is_counted(below[-1].cells)) or (
        not cells[0] and all(r.cells[0] for r in below) and _is_counted(cells, 1)
    ):
        return False
    numeric = [column for column, cell in enumerate(below[-1].cells[: len(cells)]) if is_number(cell)]
    return sum(is_number(cells[column]) for column in numeric) >= len(numeric) / 2 and (
        bool(numeric) or cells[-1] in labels or any(cells[-1] == other.cells[-1] for other in below) or len(below) < 3
    )


def _is_units(cells: list[str]) -> bool:
    return all(cell.lower() in _UNITS or (cell[0] in "([" and cell[-1] in ")]") for cell in cells)


def _flattened(header: list[str], heads: list[list[str]]) -> tuple[list[str], list[list[str]]]:
    """A header of two levels, one of them I and Q, as one row of names such as I_0."""
    for other in (cells for cells in heads if cells is not header):
        # A spreadsheet writes a merged cell's name once.
        filled = list(accumulate(other, lambda last, cell: cell or last, initial=""))[1:]
        common = [name for name, count in Counter(filled).most_common(2) if count > 1]
        if len(common) == 2 and names.iq_order(common):
            merged = [
                f"{part}_{name}" if part in common and is_number(name) else own or name
                for part, own, name in zip(filled, other, header, strict=True)
            ]
            return merged, [merged, *(cells for cells in heads if cells is not header and cells is not other)]
        # A column with one name, such as the labels', has it in either level.
        lone = [
            own if names.split_unit(own)[0] in _KNOWN_NAMES and (not name or name.startswith("Unnamed")) else name
            for own, name in zip(other, header, strict=True)
        ]
        header[:] = lone
    return header, heads


def read_grid(path: Path, spec: FileSpec) -> Grid:
    cautions: list[str] = []
    rows, empty = text.read_rows(path, spec, cautions)
    plain = [row for row in rows if not row.is_comment] or rows
    width = text.usual_width(plain[len(plain) // 2 :])
    tail = [row for row in plain[-50:] if len(row.cells) == width]
    # States in blocks, and rare ones, are not among the last rows. A title's rule may stand twice.
    endings = Counter(cell for row in plain for cell in row.cells[-1:])
    labels = {cell for cell, count in endings.items() if count > 2}

    def starts_table(row: Row) -> bool:
        # A title or a "key, value" line is short or wordy; a ragged first row is neither.
        if len(row.cells) != width:
            numbers = sum(map(is_number, row.cells))
            return not row.is_comment and numbers >= max(2, len(row.cells) / 2, width / 4)
        return _is_data(row, [other for other in tail if other is not row] or tail, labels)

    first = next((index for index, row in enumerate(rows) if starts_table(row)), None)
    if first is None:
        raise InputError(f"{path} holds no rows of data.")
    # Under a header of several levels, pandas gives the index's name a row of its own.
    names_index = (
        first > 1 and rows[first].cells[0] and not is_number(rows[first].cells[0]) and not any(rows[first].cells[2:])
    )
    body = [row for row in rows[first + bool(names_index and width > 3) :] if not row.is_comment]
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
    header, heads = _flattened(header, heads)
    in_header = [names.split_unit(name)[1] for name in header]
    units = [own if seconds_in(own) else unit.strip("()[] ") for own, unit in zip(in_header, units, strict=True)]
    mark = text.decimal_mark(body, path, spec)
    stated = (
        ",".join(filter(None, row.cells))
        for row in rows[:first]
        if sum(map(bool, row.cells)) < len(used) / 2 or row.is_comment
    )
    facts = {key: value.replace(",", " ") for line in stated for key, value in _FACT.findall(line)}
    inside = [line for line in empty if body[0].line - 1 <= line]
    return Grid(
        path, body, header, units, [cells for cells in heads if cells is not header], mark, facts, inside, cautions
    )
