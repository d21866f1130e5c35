"""Delimited text as a sheet of cells, and the sheet's table apart from its title, header rows and comments."""

import io
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from itertools import accumulate
from pathlib import Path
from typing import NamedTuple

import numpy as np

from kerr_readout.data import names
from kerr_readout.data.formats.arrays import require_small
from kerr_readout.data.names import decode
from kerr_readout.data.spec import FileSpec
from kerr_readout.data.units import SECONDS
from kerr_readout.errors import InputError, require_within

# Cells take some thirty times their size in the file while they are parsed.
TEXT_LIMIT = 200_000_000
_MISSING = {"", "na", "n/a", "#n/a", "null", "none", "<na>", "--", "#value!", "#div/0!", "#num!"}
_NUMBER = re.compile(
    r"\(?[-+−]?(?:[.,]?\d[\d.,'\xa0\u202f]*(?:[eE][-+−]?\d+)?|nan|inf(?:inity)?)(?: ?[-+].*[ij]|[ij])?\)?",
    re.I,
)
_COMMENT = re.compile(r"\s*(?:#(?!N/A|[A-Z/0]+[!?]|[,;]|\t(?!\w+:))|%|//)[\s#]*")
# What separates nothing: a quoted cell, and the bar of a label such as |0>.
_ENCLOSED = re.compile(r'"[^"]*"|\|(?=[\w+-]+[>⟩])')
_SPELLING = str.maketrans({"−": "-", "'": None, "\xa0": None, "\u202f": None})

_KNOWN_NAMES = {*names.LABELS, *names.TIMES, *names.SHOT_IDS, *names.SAMPLE_IDS}
_TRUTHS = {"true": 1.0, "false": 0.0}
_FACT = re.compile(
    r"([A-Za-z][\w ()\[\]/µ]*?)\s*[=:,]\s*([-+]?[\d.]+(?:[eE][-+]?\d+)?(?:\s*,?\s*[a-zA-Zµμ/]+\b(?![\w ]*[=:]))?)"
)
_MANGLED = re.compile(r"[\d.,]+\s*(-|[a-zA-Zµ]{1,2})|[-+]?\d*\.\d[\d.eE+-]*[,;\t].*")
_UNIT = re.compile(r"|-|[muµ]?v|counts?|adc|adu|a\.u\.|au|arb|units?|deg\w*|°|rad\w*|dbm?|[(\[].*[)\]]", re.IGNORECASE)
# QTLab describes each column in comments of its own.
_DESCRIBED = re.compile(r"^column (\d+):?\n(?:(?!column \d).*\n)*?name: *(.+)", re.IGNORECASE | re.MULTILINE)


class Sheet(NamedTuple):
    """The rows that hold anything. Short ones are filled up with empty cells, and `widths` says how long each was."""

    cells: np.ndarray
    widths: np.ndarray
    lines: np.ndarray
    is_comment: np.ndarray
    empty_lines: list[int]  # those of separators alone

    def row(self, index: int) -> list[str]:
        return self.cells[index, : self.widths[index]].tolist()


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def is_no_value(cell: str) -> bool:
    return cell.lower() in _MISSING


def read_text(path: Path, spec: FileSpec, cautions: list[str]) -> str:
    require_small(f"The text file {path}", path.stat().st_size, TEXT_LIMIT)
    text = decode(path.read_bytes(), spec.encoding, cautions)
    if re.search(r"[\x00-\x08\x0e-\x19]", text[:4096]):
        raise InputError(f"{path} is truncated, or in none of the formats that docs/your-own-data.md lists.")
    return text


def _separator(lines: list[str]) -> str | None:
    """The first that cuts most of these lines into cells, mostly whole numbers. None is any run of spaces."""
    for separator in "\t;|, ":
        rows = [line.split(separator) for line in lines if separator in line]
        cells = [cell.strip() for row in rows for cell in row if cell.strip()]
        spaced = sum(" " in cell and is_number(cell.split(" ")[-1]) for cell in cells)
        if len(rows) > len(lines) / 2 and spaced <= len(cells) / 3 and (separator != " " or any(map(is_number, cells))):
            return None if separator == " " else separator
    return ","


def split_text(text: str, path: Path) -> Sheet:
    import pandas as pd  # slow to import

    numbers, lines, is_comment, empty = [], [], [], []
    for number, line in enumerate(io.StringIO(text, newline=None).read().split("\n"), 1):
        mark = _COMMENT.match(line)
        own = line[mark.end() :] if mark else line
        if own.strip(' \t,;|"\x1a') and not line.startswith(("```", "sep=")):
            numbers.append(number)
            # A stray quote would swallow the lines after it.
            lines.append((own.replace('"', "") if own.count('"') % 2 else own).strip(" "))
            is_comment.append(bool(mark))
        elif not mark and line.strip(" \x1a") and not line.strip(' \t,;|"'):
            empty.append(number)
    if not lines:
        raise InputError(f"{path} is empty.")
    require_within("samples a shot", max(map(lines[0].count, ",;\t ")) // 2, path)
    plain = [line for line, is_own in zip(lines, is_comment, strict=True) if not is_own]
    separator = _separator([_ENCLOSED.sub("0", line) for line in plain[-20:]])
    widths = np.array([len(line.split(separator)) for line in lines])
    most = int(widths.max())  # before quotes are allowed for, since one within a cell encloses nothing
    for row, line in enumerate(lines):
        if '"' in line:
            widths[row] = len(_ENCLOSED.sub("0", line).split(separator))
    require_within("cells", len(lines) * most, path)
    frame = pd.read_csv(
        io.StringIO("\n".join(lines)),
        sep=separator or r"\s+",
        names=range(most),
        dtype=object,
        na_filter=False,
        skipinitialspace=True,
        skip_blank_lines=False,
    )
    cells = np.frompyfunc(str.strip, 1, 1)(frame.to_numpy())
    return Sheet(cells, widths, np.array(numbers), np.array(is_comment), empty)


def _could_group_thousands(cell: str, sign: str) -> bool:
    return re.fullmatch(rf"[-+−]?[1-9]\d{{0,2}}(\{sign}\d{{3}})+([^\d\{sign}]\d*)?", cell) is not None


def decimal_mark(cells: np.ndarray, path: Path, spec: FileSpec) -> str:
    """Whether a point or a comma marks decimals. A sign that could also group thousands is not guessed."""
    if spec.decimal:
        return "." if spec.decimal == "point" else ","

    def numbers_with(sign: str, among: np.ndarray = cells) -> Iterator[str]:
        return (cell for cell in among.flat if sign in cell and is_number(cell))

    for sign, other in (",.", ".,"):
        if any(not _could_group_thousands(cell, sign) for cell in numbers_with(sign)):
            return sign
        if any(other in cell for cell in numbers_with(sign)):
            return other
    # Points before three digits are plain decimals, unless the same column also has numbers without one.
    mixed = (
        cell for column in cells.T if any("." not in cell for cell in column) for cell in numbers_with(".", column)
    )
    if unclear := next(numbers_with(","), None) or next(mixed, None):
        raise InputError(f"In {path}, {unclear} may have decimals or thousands. Set data.decimal=point or comma.")
    return "."


def to_number(cell: str, mark: str) -> complex:
    """A missing value is NaN."""
    if mark == ".":
        with suppress(ValueError):
            return float(cell)
    if is_no_value(cell):
        return np.nan
    grouping, text = "," if mark == "." else ".", cell.translate(_SPELLING)
    if grouping in text and not _could_group_thousands(text, grouping):
        raise ValueError(cell)
    text = text.replace(grouping, "").replace(mark, ".")
    if re.search(r"[\dfn.][ij]\)?$", text, re.I):
        return complex(re.sub(r"[iI](\)?)$", r"j\1", text).replace(" ", ""))
    return float(text)


@dataclass
class Grid:
    """A table's body, whose `table` of cells has text or numbers, and what its header says."""

    path: Path
    table: np.ndarray
    header: list[str]  # all empty if the file has none
    lines: np.ndarray
    units: dict[int, str] = field(default_factory=dict)  # by column, from a row of them
    above: list[list[str]] = field(default_factory=list)  # other rows of the header, such as one of labels
    mark: str = "."
    facts: dict[str, str] = field(default_factory=dict)  # what lines above the table state, such as dt
    empty_lines: list[int] = field(default_factory=list)
    places: list[int] = field(default_factory=list)  # each column's in the file, if empty ones were left out

    @cached_property
    def keys(self) -> list[str]:
        return [names.split_unit(name)[0] for name in self.header]

    def number(self, column: int) -> int:
        """As the user counts it: from 1, and with the empty columns."""
        return 1 + (self.places[column] if self.places else column)

    def name(self, column: int) -> str:
        return self.header[column].replace("/", " ") or f"column {self.number(column)}"

    def unit(self, column: int) -> str:
        return self.units.get(column) or names.split_unit(self.header[column])[1]

    def find(self, *keys: str) -> int | None:
        return next((self.keys.index(key) for key in keys if key in self.keys), None)

    def cells(self, column: int, rows: int | None = None) -> list[str]:
        return list(map(str, self.table[:rows, column]))

    def is_text(self, column: int) -> bool:
        cells = self.cells(column, 200)
        # A mangled number is no word: its column holds samples, and is refused when it is read.
        words = [cell for cell in cells if not (is_number(cell) or is_no_value(cell) or _MANGLED.fullmatch(cell))]
        return len(words) > len(cells) / 2

    def truths(self, column: int) -> np.ndarray | None:
        """A column of True and False, or of 1 and 0, as numbers."""
        cells = [cell.lower() for cell in self.cells(column)]
        known = _TRUTHS | {"1": 1.0, "0": 0.0, "1.0": 1.0, "0.0": 0.0}
        return np.array([known[cell] for cell in cells]) if set(cells) <= set(known) else None

    def numbers(self, columns: list[int]) -> np.ndarray:
        """As (rows, columns). A missing value becomes NaN, and anything else that is unreadable is refused."""
        if self.mark == ".":
            with suppress(TypeError, ValueError):
                return self.table[:, columns].astype(float)

        def value(row: int, column: int) -> complex:
            try:
                return to_number(cell := str(self.table[row, column]), self.mark)
            except ValueError:
                where = f"{self.path}, line {self.lines[row]}, column {self.number(column)}"
                raise InputError(f"{where}: {cell!r} is not a number.") from None

        return np.array([[value(row, column) for column in columns] for row in range(len(self.table))])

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


def _is_data(cells: list[str], below: list[list[str]], labels: set[str]) -> bool:
    if any(names.split_unit(cell)[0] in _KNOWN_NAMES for cell in cells[:3] + cells[-3:]):
        return False
    # pandas numbers unnamed columns, and leaves the index's header empty.
    if (_is_counted(cells) and not _is_counted(below[-1])) or (
        not cells[0] and all(row[0] for row in below) and _is_counted(cells, 1)
    ):
        return False
    numeric = [column for column, cell in enumerate(below[-1]) if is_number(cell)]
    return sum(is_number(cells[column]) for column in numeric) >= len(numeric) / 2 and (
        bool(numeric) or cells[-1] in labels or any(cells[-1] == row[-1] for row in below) or len(below) < 3
    )


def _is_units(cells: list[str]) -> bool:
    return all(cell.lower() in SECONDS or _UNIT.fullmatch(cell) for cell in cells)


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


def _body(sheet: Sheet, path: Path) -> tuple[int, np.ndarray, int]:
    """Where the header ends, the rows of data, and their width."""
    plain = np.flatnonzero(~sheet.is_comment)
    if not len(plain):
        raise InputError(f"{path} holds no rows of data.")
    counts = np.bincount(sheet.widths[plain[len(plain) // 2 :]])
    width = int(np.flatnonzero(counts == counts.max())[-1])
    tail = {index: sheet.row(index) for index in plain[sheet.widths[plain] == width][-50:]}
    # States in blocks, and rare ones, are not among the last rows. A title's rule may stand twice.
    labels = {cell for cell, count in Counter(sheet.cells[plain, sheet.widths[plain] - 1]).items() if count > 2}

    def starts_table(index: int) -> bool:
        cells = sheet.row(index)
        # A title or a "key, value" line is short or wordy; a ragged first row is neither.
        if len(cells) != width:
            return sum(map(is_number, cells)) >= max(2, len(cells) / 2, width / 4)
        return _is_data(cells, [row for other, row in tail.items() if other != index] or [cells], labels)

    first = next(filter(starts_table, map(int, plain)), None)
    if first is None:
        raise InputError(f"{path} holds no rows of data.")
    # Under a header of several levels, pandas gives the index's name a row of its own.
    opening = sheet.row(first)
    names_index = first > 1 and width > 3 and opening[0] and not is_number(opening[0]) and not any(opening[2:])
    body = plain[plain >= first + bool(names_index)]
    is_needed = np.array([*(any(column) for column in zip(*tail.values(), strict=True)), False])
    is_ragged = (sheet.cells[body, width:] != "").any(axis=1) | is_needed[np.minimum(sheet.widths[body], width)]
    if is_ragged.any():
        row = body[is_ragged.argmax()]
        cause = "is truncated or has ragged rows" if row == body[-1] else "has ragged rows"
        raise InputError(
            f"{path} {cause}: line {sheet.lines[row]} has {sheet.widths[row]} values, and most have {width}."
        )
    return first, body, width


def grid_of(sheet: Sheet, path: Path, spec: FileSpec) -> Grid:
    first, body, width = _body(sheet, path)
    used = np.flatnonzero((sheet.cells[body, :width] != "").any(axis=0))
    table = sheet.cells[np.ix_(body, used)]
    heads = [sheet.cells[index, used].tolist() for index in range(first) if sheet.widths[index] > used[-1]]
    heads = [cells for cells in heads if 2 * sum(map(bool, cells)) >= len(used) or _is_units(cells)]
    above = [list(filter(None, sheet.row(index))) for index in range(first)]
    if described := dict(_DESCRIBED.findall("\n".join(map(" ".join, above)))):
        heads = [[described.get(str(column + 1), "") for column in used]]
    units = heads.pop() if len(heads) > 1 and _is_units(heads[-1]) else []
    # Of several rows, the names are the one that tells most columns apart.
    header = max(reversed(heads), key=lambda cells: len(set(cells)), default=[""] * len(used))
    header, heads = _flattened(header, heads)
    stated = (cells for index, cells in enumerate(above) if len(cells) < len(used) / 2 or sheet.is_comment[index])
    return Grid(
        path,
        table,
        header,
        sheet.lines[body],
        {column: unit.strip("()[] -") for column, unit in enumerate(units)},
        [cells for cells in heads if cells is not header],
        decimal_mark(table, path, spec),
        {key: value.replace(",", " ") for cells in stated for key, value in _FACT.findall(",".join(cells))},
        [line for line in sheet.empty_lines if sheet.lines[body[0]] - 1 <= line],
        used.tolist(),
    )
