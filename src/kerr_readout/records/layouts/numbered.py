"""A table's columns that the user chooses by their numbers, from 1."""

from dataclasses import replace
from typing import Any

from kerr_readout.records.formats.arrays import COLUMN_NUMBERS
from kerr_readout.records.layouts.pieces import Piece
from kerr_readout.records.spec import names_in


def divide(piece: Piece) -> list[Piece]:
    """With each number as its column's name. A file of one matrix is a table too. A name goes before a number."""
    spec, columns = piece.spec, piece.contents.arrays
    if not any(name.isdecimal() for name in spec.record_names):
        return [piece]
    if len(columns) == 1 and len(columns[0].shape) == 2:
        columns = [replace(columns[0].layer(1, at), name=f"column {at + 1}") for at in range(columns[0].shape[1])]
    piece = piece.holding(columns)

    def named(name: str) -> str:
        if not name.isdecimal() or piece.contents.named(name):
            return name
        found = [own for at, own in enumerate(columns, 1) if own.attributes.get(COLUMN_NUMBERS, [at]) == [int(name)]]
        if len(found) != 1 or any(column.rank != 1 for column in columns):
            raise piece.contents.refuse(f"No one column has the number {name}. A table's columns are numbered from 1.")
        return found[0].name

    def all_named(wanted: str | tuple[str, ...] | None) -> tuple[str, ...]:
        return tuple(map(named, names_in(wanted)))

    records: Any = spec.records
    records = (
        {state: all_named(own) for state, own in records.items()} if isinstance(records, dict) else all_named(records)
    )
    return [replace(piece, spec=replace(spec, records=records, labels=spec.labels and named(spec.labels)))]
