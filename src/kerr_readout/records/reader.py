"""From files to shots: the one way in for a lab's data."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

from kerr_readout.errors import InputError, SettingError
from kerr_readout.limits import require_within
from kerr_readout.records.formats import open_file
from kerr_readout.records.formats.arrays import reading
from kerr_readout.records.herald import apart_from_herald, heralded, with_heralds
from kerr_readout.records.lab_file import LabFile
from kerr_readout.records.layouts import named_axes, named_columns, named_qubits, signals, writers
from kerr_readout.records.layouts.axes import Shape
from kerr_readout.records.layouts.pieces import Piece
from kerr_readout.records.places import Place
from kerr_readout.records.shot_file import ShotFile
from kerr_readout.records.spec import FileSpec, is_in_memory

# Each takes a piece to its parts, or to itself alone if it is not laid out that way. A new lab's layout is one more.
_LAYOUTS = (
    apart_from_herald,
    writers.simulated,
    writers.acquired,
    writers.pycqed,
    writers.qibocal,
    signals.by_numbers,
    named_qubits.divide,
    signals.divide,
    named_axes.divide,
    named_columns.divide,
)


def read_records(path: Any, **options: Any) -> Any:
    """Read labelled shots from any supported file. Whatever had to be guessed gets a warning.

    Args:
        path: A file; or one a state, as a list or as {state: file}. A pandas `DataFrame` or an xarray
            `Dataset` may stand for a file.
        **options: The `data.` keys that describe a file: dt, records, labels, states, axes, time_axis, state_axis, iq,
            phase_unit, bit_order, averaged, interleaved, drop_nan, decimal and encoding; qubit, setting, round and
            herald, which choose a part of it; and for a feedline, tones. A sweep needs `setting`. Of repeated
            measurements, the first is the default.

    Returns:
        `Records`; for several qubits, a dictionary of them by name; or with `tones`, `FeedlineRecords`.
    """
    spec = FileSpec(path, **options)
    file = open_lab_file(spec).selected().first_round()
    if len(file.settings) > 1:
        file.open(file.places[0])  # what looks like a sweep may be the states
    file.require_one_setting()
    by_name = {}
    for place in file.places:
        shots = file.open(place)
        shots.warn_of_guesses()
        by_name[place.qubit] = shots.load(heralded(shots, shots.usable))
    return by_name if len(by_name) > 1 or isinstance(spec.qubit, tuple | list) else by_name.popitem()[1]


def open_shots(spec: FileSpec, *, labelled: bool = True, model_shape: Shape | None = None) -> ShotFile:
    """One qubit's shots, or one feedline's, checked but not held in memory."""
    file = open_lab_file(spec).selected()
    return file.open(file.only_place(), labelled=labelled, model_shape=model_shape)


def open_lab_file(spec: FileSpec) -> LabFile:
    """Work out which qubits, settings and rounds a file holds."""
    files = [_pieces_of(source, state, spec) for state, source in _files(spec).items()]
    if len({frozenset(piece.place for piece in own) for own in files}) > 1:
        raise InputError("The files in data.path differ in their qubits, settings or rounds. Each needs the same ones.")
    pieces = [piece for own in files for piece in own]
    spec = replace(spec, tones=pieces[0].spec.tones)  # a file may state them itself
    if spec.tones is not None and (spec.qubit is not None or spec.herald):
        key = "data.herald" if spec.herald else "data.qubit"
        raise SettingError(key, "cannot go with a feedline (data.tones), whose qubits are read together.")
    pieces = with_heralds(pieces) if spec.herald else pieces
    order = {piece.place.name: (piece.position, _in_counting_order(piece.place.name)) for piece in pieces}
    register = {name: position for position, name in enumerate(sorted(order, key=order.__getitem__))}
    by_place: dict[Place, list[Piece]] = {}
    for piece in pieces:
        own = replace(piece, position=register[piece.place.name], qubits=len(register))
        by_place.setdefault(piece.place, []).append(own)
    return LabFile(spec, by_place)


def _pieces_of(source: Any, state: str | None, spec: FileSpec) -> list[Piece]:
    contents = open_file(source, spec)
    pieces = [Piece(**vars(contents), spec=spec, state=state)]
    with reading(contents.path):
        for divide in _LAYOUTS:
            pieces = [part for piece in pieces for part in divide(piece)]
            require_within("sets of shots", len({piece.place for piece in pieces}), contents.path)
    return pieces


def _in_counting_order(name: str) -> str:
    return re.sub(r"\d+", lambda digits: digits[0].zfill(9), name)


def _files(spec: FileSpec) -> dict[str | None, Any]:
    if isinstance(spec.path, dict):
        return {str(state): source for state, source in spec.path.items()}
    if not isinstance(spec.path, tuple | list):
        return {None: spec.path}
    stems = ["" if is_in_memory(path) else Path(str(path).removesuffix(".gz")).stem for path in spec.path]
    # Files that are named after the states given keep their own, in whatever order they were listed.
    states = spec.states if spec.states and set(spec.states) != set(stems) and len(spec.states) == len(stems) else stems
    if len(set(states)) != len(spec.path):
        raise InputError("Each file in data.path needs a state name of its own: 'data.path={g:a.npy,e:b.npy}'.")
    return dict(zip(states, spec.path, strict=True))
