"""From files to shots: the one way in for a lab's data."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from kerr_readout.errors import InputError, SettingError
from kerr_readout.limits import require_within
from kerr_readout.records.formats import open_file
from kerr_readout.records.formats.arrays import reading
from kerr_readout.records.formats.json_files import QISKIT
from kerr_readout.records.herald import apart_from_herald, heralded
from kerr_readout.records.lab_file import LabFile, Pieces
from kerr_readout.records.layouts import named_axes, named_columns, named_qubits, signals, writers
from kerr_readout.records.layouts.axes import Shape
from kerr_readout.records.layouts.pieces import Piece
from kerr_readout.records.shot_file import ShotFile
from kerr_readout.records.spec import FileSpec, is_in_memory

# Each takes a piece to its parts, or to itself alone if it is not laid out that way. A new lab's layout is one more.
_LAYOUTS = (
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
    pieces: Pieces = {}
    heralds: Pieces = {}
    for state, source in _files(spec).items():
        contents = open_file(source, spec)
        own = replace(spec, bit_order=spec.bit_order or "right") if contents.kind == QISKIT else spec
        shots, before = apart_from_herald(Piece(**vars(contents), spec=own, state=state))
        parts = _divided(shots)
        if pieces and pieces.keys() != {part.place for part in parts}:
            raise InputError(
                "The files in data.path differ in their qubits, settings or rounds. Each needs the same ones."
            )
        for found, own_parts in ((pieces, parts), (heralds, _divided(before) if before else [])):
            for part in own_parts:
                found.setdefault(part.place, []).append(part)
        spec = replace(spec, tones=parts[0].spec.tones)  # a file may state them itself
    if spec.tones is not None and (spec.qubit is not None or spec.herald):
        key = "data.herald" if spec.herald else "data.qubit"
        raise SettingError(key, "cannot go with a feedline (data.tones), whose qubits are read together.")
    return LabFile.of(spec, pieces, heralds)


def _divided(whole: Piece) -> list[Piece]:
    pieces = [whole]
    with reading(whole.path):
        for divide in _LAYOUTS:
            pieces = [part for piece in pieces for part in divide(piece)]
            require_within("sets of shots", len({piece.place for piece in pieces}), whole.path)
    return pieces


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
