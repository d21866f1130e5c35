"""Delimited text as a sheet of cells, and cells as numbers."""

import io
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from kerr_readout.errors import InputError
from kerr_readout.limits import require_within
from kerr_readout.records.formats.arrays import require_small
from kerr_readout.records.names import decode
from kerr_readout.records.spec import FileSpec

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


def is_missing(cell: str) -> bool:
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
    if doubtful := next(numbers_with(","), None) or next(mixed, None):
        raise InputError(f"In {path}, {doubtful} may have decimals or thousands. Set data.decimal=point or comma.")
    return "."


def to_number(cell: str, mark: str) -> complex:
    """A missing value is NaN."""
    if mark == ".":
        with suppress(ValueError):
            return float(cell)
    if is_missing(cell):
        return np.nan
    grouping, text = "," if mark == "." else ".", cell.translate(_SPELLING)
    if grouping in text and not _could_group_thousands(text, grouping):
        raise ValueError(cell)
    text = text.replace(grouping, "").replace(mark, ".")
    if re.search(r"[\dfn.][ij]\)?$", text, re.I):
        return complex(re.sub(r"[iI](\)?)$", r"j\1", text).replace(" ", ""))
    return float(text)
