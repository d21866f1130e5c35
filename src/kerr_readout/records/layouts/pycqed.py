"""PycQED: one matrix with a row a shot, whose group's attributes name its columns of settings and of signal."""

from dataclasses import replace

import numpy as np

from kerr_readout.records.formats.arrays import Array, as_text
from kerr_readout.records.layouts.pieces import Piece


def divide(piece: Piece) -> list[Piece]:
    """The matrix as one array a column. Whatever else the file holds is analysis, or the state of the instruments."""
    for matrix in piece.contents.arrays:
        attributes = piece.contents.groups.get(matrix.group, {})
        swept, measured = (_texts(attributes.get(key, [])) for key in ("sweep_parameter_names", "value_names"))
        if measured and matrix.shape[1:] == (len(swept) + len(measured),):
            units = [
                unit for key in ("sweep_parameter_units", "value_units") for unit in _texts(attributes.get(key, []))
            ]
            columns = _columns(matrix, swept, measured, units)
            # Naming the matrix itself says no more than the file does.
            is_named = piece.spec.records in (matrix.name, f"/{matrix.name}", matrix.leaf)
            spec = replace(piece.spec, records=None) if is_named else piece.spec
            contents = replace(piece.contents, kind="PycQED", arrays=columns, groups={})
            return [replace(piece, contents=contents, spec=spec)]
    return [piece]


def _texts(entries: object) -> list[str]:
    return [as_text(entry).replace("/", " ") for entry in np.ravel(entries)]  # type: ignore[call-overload]


def _columns(matrix: Array, swept: list[str], measured: list[str], units: list[str]) -> list[Array]:
    columns = []
    for index, name in enumerate([*swept, *measured]):
        attributes = {"axes": swept} if index >= len(swept) else {}
        unit = units[index] if len(units) == matrix.shape[1] else ""
        values = matrix.layer(1, index)
        columns.append(Array(name, values.shape, values.dtype, values.read, unit=unit, attributes=attributes))
    return columns
