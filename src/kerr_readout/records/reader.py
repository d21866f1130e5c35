"""From files to shots: the one way in for a lab's data."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from kerr_readout.errors import InputError, SettingError
from kerr_readout.files import user_path
from kerr_readout.records.formats import open_file
from kerr_readout.records.formats.arrays import Contents
from kerr_readout.records.lab_file import LabFile
from kerr_readout.records.layouts.acquired import acquired_pieces
from kerr_readout.records.layouts.assembly import stored_states
from kerr_readout.records.layouts.division import divided
from kerr_readout.records.layouts.parts import Shape
from kerr_readout.records.layouts.pieces import Piece
from kerr_readout.records.places import Place
from kerr_readout.records.shot_file import ShotFile
from kerr_readout.records.spec import FileSpec


def read_records(path: str | Path | dict[str, str], **options: Any) -> Any:
    """Read labelled shots from any supported file. Whatever had to be guessed gets a warning.

    Args:
        path: A file; or one a state, as a list or as {state: file}.
        **options: The `data.` keys that describe a file: dt, records, labels, states, axes, time_axis, state_axis, iq,
            averaged, interleaved, drop_nan, decimal and encoding; qubit, setting and round, which choose a part of it;
            and for a feedline, tones and bit_order. A sweep needs `setting`. Of repeated measurements, the first is
            the default.

    Returns:
        `Records`; for several qubits, a dictionary of them by name; or with `tones`, `FeedlineRecords`.
    """
    spec = FileSpec(path, **options)
    file = open_lab_file(spec).selected().first_round()
    file.require_one_setting()
    by_name = {}
    for place in file.places:
        shots = file.open(place)
        shots.warn_of_guesses()
        by_name[place.qubit] = shots.load()
    return by_name if len(by_name) > 1 or isinstance(spec.qubit, tuple | list) else by_name.popitem()[1]


def open_shots(spec: FileSpec, *, labelled: bool = True, model_shape: Shape | None = None) -> ShotFile:
    """One qubit's shots, or one feedline's, checked but not held in memory."""
    file = open_lab_file(spec).selected()
    return file.open(file.only_place(), labelled=labelled, model_shape=model_shape)


def open_lab_file(spec: FileSpec) -> LabFile:
    """Work out which qubits, settings and rounds a file holds."""
    files = _files(spec)
    by_place: dict[Place, dict[str | None, Piece]] = {}
    for state, path in files.items():
        for piece in _pieces(open_file(path, spec), spec):
            by_place.setdefault(piece.place, {})[state] = piece
            if piece.spec.tones is not None:
                spec = replace(spec, tones=piece.spec.tones)  # a file may state them itself
    if spec.tones is not None and spec.qubit is not None:
        raise SettingError("data.qubit", "cannot go with a feedline (data.tones), whose qubits are read together.")
    if any(len(pieces) < len(files) for pieces in by_place.values()):
        raise InputError("The files in data.path differ in their qubits, settings or rounds. Each needs the same ones.")
    return LabFile(spec, by_place)


def _pieces(contents: Contents, spec: FileSpec) -> list[Piece]:
    if acquired := acquired_pieces(contents, spec):
        return acquired
    is_whole = stored_states(contents) is not None or spec.tones is not None
    return [Piece(contents, spec)] if is_whole else divided(contents, spec)


def _files(spec: FileSpec) -> dict[str | None, Path]:
    if isinstance(spec.path, str | Path):
        return {None: user_path(spec.path)}
    if isinstance(spec.path, dict):
        return {str(state): user_path(path) for state, path in spec.path.items()}
    stems = [Path(str(path).removesuffix(".gz")).stem for path in spec.path]
    # Files that are named after the states given keep their own, in whatever order they were listed.
    states = spec.states if spec.states and set(spec.states) != set(stems) else stems
    if len(set(states)) != len(spec.path):
        raise InputError("Each file in data.path needs a state name of its own: 'data.path={g:a.npy,e:b.npy}'.")
    return {state: user_path(path) for state, path in zip(states, spec.path, strict=True)}
