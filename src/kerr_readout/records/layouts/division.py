"""Dividing a file into the shots of each qubit, setting and round. A new lab's layout is a module and a line here."""

from kerr_readout.records.formats.arrays import Contents, reading
from kerr_readout.records.layouts import named_axes, named_columns, named_qubits, pycqed, qibocal
from kerr_readout.records.layouts.pieces import Piece
from kerr_readout.records.limits import require_within
from kerr_readout.records.spec import FileSpec

# Each takes a piece to its parts, or to itself alone if it is not laid out that way.
_LAYOUTS = (pycqed.divide, qibocal.divide, named_qubits.divide, named_axes.divide, named_columns.divide)


def divided(contents: Contents, spec: FileSpec) -> list[Piece]:
    pieces = [Piece(contents, spec)]
    with reading(contents.path):
        for divide in _LAYOUTS:
            pieces = [part for piece in pieces for part in divide(piece)]
            require_within("sets of shots", len(pieces), contents.path)
    return pieces
