"""Putting the labels of several qubits and rounds together in one CSV."""

import csv
import itertools
from collections.abc import Iterator
from pathlib import Path

from kerr_readout.outputs import csv_rows
from kerr_readout.records.places import Place

# Each table is opened for so many rows at a time, since a process may not hold a thousand files open.
_ROWS_AT_ONCE = 500


def write_side_by_side(tables: dict[Place, Path], out: str | Path, with_rounds: bool) -> None:
    """Row n of a round holds shot n of each qubit. The rounds follow one another."""
    headers = {place: next(_rows(path)) for place, path in tables.items()}
    names = list(dict.fromkeys(name for header in headers.values() for name in header))
    # The labels come first, as they do for a feedline.
    names.sort(key=lambda name: not name.startswith("label"))
    with csv_rows(out) as write:
        write(["round"] * with_rounds + names)
        for number in sorted({place.round for place in tables}):
            places = [place for place in tables if place.round == number]
            readers = [itertools.islice(_rows(tables[place]), 1, None) for place in places]
            for parts in itertools.zip_longest(*readers, fillvalue=()):
                cells = {
                    name: cell
                    for place, part in zip(places, parts, strict=True)
                    for name, cell in zip(headers[place], part, strict=False)
                }
                write([number] * with_rounds + [cells.get(name, "") for name in names])


def _rows(path: Path) -> Iterator[list[str]]:
    position = 0
    while True:
        with path.open(newline="", encoding="utf-8") as stream:
            stream.seek(position)
            rows = list(itertools.islice(csv.reader(iter(stream.readline, "")), _ROWS_AT_ONCE))
            position = stream.tell()
        if not rows:
            return
        yield from rows
