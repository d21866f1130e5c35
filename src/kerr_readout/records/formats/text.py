"""Delimited text as a grid of cells, and cells as numbers."""

import codecs
import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from kerr_readout.errors import InputError, SettingError
from kerr_readout.records.formats.arrays import require_small
from kerr_readout.records.limits import LIMITS, require_within
from kerr_readout.records.spec import FileSpec

# Cells take some thirty times their size in the file while they are parsed.
TEXT_LIMIT = 200_000_000
_MISSING = {"", "na", "n/a", "#n/a", "null", "none", "<na>", "--", "#value!", "#div/0!", "#num!"}
_NUMBER = re.compile(
    r"\(?[-+−]?(?:[.,]?\d[\d.,'\xa0\u202f]*(?:[eE][-+−]?\d+)?|nan|inf(?:inity)?)(?: ?[-+].*[ij]|[ij])?\)?",
    re.I,
)
# That of a label such as |0>, which separates nothing.
_KET_BAR = re.compile(r"\|(?=[\w+-]+[>⟩])")
_SPELLING = str.maketrans({"−": "-", "'": None, "\xa0": None, "\u202f": None})
_MARKS = ((codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF16_LE, "utf-16"), (codecs.BOM_UTF16_BE, "utf-16"))


class Row(NamedTuple):
    line: int
    cells: list[str]
    is_comment: bool = False


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def _decode(path: Path, encoding: str | None, cautions: list[str]) -> str:
    require_small(f"The text file {path}", path.stat().st_size, TEXT_LIMIT)
    raw = path.read_bytes()
    first_line = re.split(rb"[\r\n]", raw[:50_000_000], maxsplit=1)[0]
    if len(first_line) > LIMITS["samples a shot"]:
        require_within("samples a shot", max(map(first_line.count, b",;\t ")) // 2, path)
    marked = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    if not marked and raw[:200].count(0) > 0.4 * len(raw[:200]):
        marked = "utf-16-le" if raw[0] else "utf-16-be"
        cautions += [] if encoding else [f"the text has no byte-order mark, and was read as {marked}"]
    try:
        text = raw.decode(encoding or marked or "utf-8-sig")
    except LookupError:
        raise SettingError("data.encoding", f"is not a known encoding: {encoding!r}.") from None
    except UnicodeDecodeError:
        if encoding:
            raise SettingError("data.encoding", f"is {encoding}, but {path} is not written in it.") from None
        cautions.append("the text is not UTF-8, and was read as cp1252 (Windows-1252); data.encoding overrules")
        # Windows' code page, in which labs write µs and °. Numbers read the same in every code page.
        text = raw.decode("cp1252", errors="replace")
    if re.search(r"[\x00-\x08\x0e-\x19]", text[:4096]):
        raise InputError(f"{path} is truncated, or in none of the formats read: HDF5, NetCDF, NumPy, MATLAB, text.")
    return text


def _split(line: str, separator: str) -> list[str]:
    if '"' not in line:
        return line.split() if separator == " " else [cell.strip() for cell in line.split(separator)]
    try:
        return [
            cell.strip() for cell in next(csv.reader([line.strip(" ")], delimiter=separator, skipinitialspace=True))
        ]
    except csv.Error:
        return [line]


def _separator(lines: list[str]) -> str:
    """The first separator that cuts most of the last lines into cells, mostly whole numbers."""
    sample = [_KET_BAR.sub("", line) for line in lines[-20:]]
    for separator in "\t;|, ":
        rows = [[cell for cell in _split(line, separator) if cell] for line in sample if separator in line]
        cells = [cell for row in rows for cell in row]
        spaced = sum(len(cell.split(" ")) > 1 and is_number(cell.split(" ")[-1]) for cell in cells)
        if (
            len(rows) > len(sample) / 2
            and spaced <= len(cells) / 3
            and (separator != " " or any(map(is_number, cells)))
        ):
            return separator
    return ","


def read_rows(path: Path, spec: FileSpec, cautions: list[str]) -> tuple[list[Row], list[int]]:
    """The rows that hold anything, with their line numbers; and the lines of separators alone."""
    everything = list(enumerate(re.split(r"\r\n|\r|\n", _decode(path, spec.encoding, cautions)), 1))
    lines = [
        (number, line)
        for number, line in everything
        if line.strip(' \t,;|"\x1a') and not line.startswith(("```", "sep="))
    ]
    empty = [number for number, line in everything if line.strip(" \x1a") and not line.strip(' \t,;|"')]
    if not lines:
        raise InputError(f"{path} is empty.")
    comment = re.compile(r"\s*(?:#(?!N/A|[A-Z/0]+[!?]|[,;\t])|%|//)\s*")
    separator = _separator([line for _, line in lines if not comment.match(line)])
    rows = []
    for number, line in lines:
        mark = comment.match(line)
        rows.append(Row(number, _split(line[mark.end() :] if mark else line, separator), bool(mark)))
    return rows, empty


def usual_width(rows: Iterable[Row]) -> int:
    return max(Counter(len(row.cells) for row in rows).items(), key=lambda item: item[::-1])[0]


def _could_group_thousands(cell: str, sign: str) -> bool:
    return re.fullmatch(rf"[-+−]?[1-9]\d{{0,2}}(\{sign}\d{{3}})+([^\d\{sign}]\d*)?", cell) is not None


def decimal_mark(rows: list[Row], path: Path, spec: FileSpec) -> str:
    """Whether a point or a comma marks decimals. A sign that could also group thousands is not guessed."""
    if spec.decimal:
        return "." if spec.decimal == "point" else ","

    def numbers_with(sign: str) -> Iterator[tuple[int, str]]:
        return ((c, cell) for row in rows for c, cell in enumerate(row.cells) if sign in cell and is_number(cell))

    for sign, other in (",.", ".,"):
        if any(not _could_group_thousands(cell, sign) for _, cell in numbers_with(sign)):
            return sign
        if any(other in cell for _, cell in numbers_with(sign)):
            return other
    # Points before three digits are plain decimals, unless the same column also has numbers without one.
    dotted = dict(numbers_with("."))
    mixed = (cell for column, cell in dotted.items() if any("." not in row.cells[column] for row in rows))
    if doubtful := next((cell for _, cell in numbers_with(",")), None) or next(mixed, None):
        raise InputError(f"In {path}, {doubtful} may have decimals or thousands. Set data.decimal=point or comma.")
    return "."


def _number(cell: str, mark: str) -> complex:
    if is_missing(cell):
        return np.nan
    grouping, text = "," if mark == "." else ".", cell.translate(_SPELLING)
    if grouping in text and not _could_group_thousands(text, grouping):
        raise ValueError
    text = text.replace(grouping, "").replace(mark, ".")
    if re.search(r"[\dfn.][ij]\)?$", text, re.I):
        return complex(re.sub(r"[iI](\)?)$", r"j\1", text).replace(" ", ""))
    return float(text)


def to_numbers(rows: list[Row], columns: list[int], mark: str, path: Path) -> np.ndarray:
    """The chosen columns as (rows, columns). A missing value becomes NaN; anything else unreadable is refused."""
    if mark == ".":
        with suppress(ValueError):
            cells = [row.cells[column] for row in rows for column in columns]
            return np.array(cells, dtype=float).reshape(len(rows), len(columns))
    table = []
    for row in rows:
        cells = [row.cells[column] for column in columns]
        try:
            if mark != ".":
                raise ValueError
            table.append(np.array(cells, dtype=float))
        except ValueError:
            values = []
            for column, cell in zip(columns, cells, strict=True):
                try:
                    values.append(_number(cell, mark))
                except ValueError:
                    raise InputError(
                        f"{path}, line {row.line}, column {column + 1}: {cell!r} is not a number."
                    ) from None
            table.append(np.array(values))
    return np.array(table)
