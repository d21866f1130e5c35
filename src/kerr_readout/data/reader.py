"""From a lab's files to a set of shots for each qubit, setting and round, none of which is read until it is wanted."""

import re
import shlex
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from kerr_readout.data.formats import open_file
from kerr_readout.data.formats.arrays import reading
from kerr_readout.data.layouts import named_arrays, named_axes, named_columns, signals
from kerr_readout.data.layouts.assembly import assembled, paths_of
from kerr_readout.data.layouts.pieces import Piece, Shape
from kerr_readout.data.shot_file import ShotFile, apart_from_herald, heralded, with_heralds
from kerr_readout.data.spec import (
    FileSpec,
    Place,
    Setting,
    Swept,
    is_in_memory,
    listed,
    nearest_setting,
    shown_setting,
    shown_value,
)
from kerr_readout.errors import InputError, SettingError, require_within

# Each takes a piece to its parts, or to itself alone if it is not laid out that way. A new lab's layout is one more.
_LAYOUTS = (
    apart_from_herald,
    named_arrays.simulated,
    named_arrays.acquired,
    named_arrays.pycqed,
    named_arrays.qibocal,
    signals.by_numbers,
    named_arrays.by_qubit,
    signals.divide,
    named_axes.divide,
    named_columns.divide,
)


@dataclass(frozen=True, eq=False)
class LabFile:
    """`pieces` has the places in the file's order. Each has one piece, or one for each state; and so has its herald."""

    spec: FileSpec
    pieces: dict[Place, list[Piece]]

    @property
    def places(self) -> list[Place]:
        return list(self.pieces)

    @property
    def name(self) -> str:
        return paths_of(self.pieces[self.places[0]])

    @property
    def paths(self) -> list[Path]:
        """Every file that is read."""
        return [*self.spec.paths, *(path for piece in self.pieces[self.places[0]] for path in piece.linked)]

    @property
    def qubits(self) -> list[str]:
        return list(dict.fromkeys(place.name for place in self.pieces))

    @property
    def settings(self) -> list[Setting]:
        return list(dict.fromkeys(place.setting for place in self.pieces))

    @property
    def rounds(self) -> list[int]:
        return sorted({place.round for place in self.pieces})

    @property
    def swept(self) -> tuple[Swept, ...]:
        return self.pieces[self.places[0]][0].swept

    def where(self, keep: Callable[[Place], bool]) -> "LabFile":
        return replace(self, pieces={place: pieces for place, pieces in self.pieces.items() if keep(place)})

    def by_qubit(self) -> dict[str, "LabFile"]:
        parts: dict[str, LabFile] = {}
        for place, pieces in self.pieces.items():
            parts.setdefault(place.name, replace(self, pieces={})).pieces[place] = pieces
        return parts

    def first_round(self) -> "LabFile":
        first = self.rounds[0]
        return self.where(lambda place: place.round == first)

    def at(self, wanted: Setting) -> "LabFile":
        """Just this setting. Each qubit may have values of its own, so it may lack some qubits, or all."""
        setting = nearest_setting(wanted, self.settings)
        return self.where(lambda place: place.setting == setting)

    def named(self, name: str) -> "LabFile":
        """A file that does not name its one qubit, as that qubit's."""
        if self.places[0].qubit is not None:
            return self
        return replace(self, pieces={place._replace(qubit=name): own for place, own in self.pieces.items()})

    def selected(self) -> "LabFile":
        """What data.qubit, data.setting and data.round ask for."""
        spec, file = self.spec, self
        if wanted := spec.qubits:
            if unknown := [name for name in wanted if name not in self.qubits]:
                raise SettingError("data.qubit", f"names {listed(unknown)}, but {self.name} has {listed(self.qubits)}.")
            file = file.where(lambda place: place.name in wanted)
        if spec.round is not None:
            if spec.round not in file.rounds:
                first, last = file.rounds[0], file.rounds[-1]
                raise SettingError("data.round", f"must be from {first} to {last} here, got {spec.round}.")
            file = file.where(lambda place: place.round == spec.round)
        if spec.setting is not None:
            chosen = file.at(tuple(spec.setting) if isinstance(spec.setting, tuple | list) else (spec.setting,))
            if lacking := [name for name in file.qubits if name not in chosen.qubits]:
                own = listed([shown_setting(each) for each in file.by_qubit()[lacking[0]].settings if each])
                raise SettingError("data.setting", f"is {spec.setting}, but {lacking[0]} has {own or 'no settings'}.")
            file = chosen
        return file

    def require_one_setting(self) -> None:
        for name, own in self.by_qubit().items():
            if len(own.settings) > 1:
                first = ",".join(map(shown_value, own.settings[0]))
                keys = [f"data.qubit={name}"] if len(self.settings) > len(own.settings) else []
                keys.append(f"data.setting={first}" if len(own.swept) == 1 else f"data.setting=[{first}]")
                raise InputError(
                    f"{self.name} sweeps {', '.join(map(str, own.swept))}, and one setting is needed here. Choose it, "
                    f"as in {shlex.join(keys)}."
                )

    def require_one_qubit(self) -> None:
        if len(self.qubits) > 1:
            way_out = f"Choose it, as in {shlex.quote(f'data.qubit={self.qubits[0]}')}"
            if self.spec.tones is not None:
                way_out = "If each is a feedline, call them settings in data.axes, and choose one with data.setting"
            raise InputError(f"{self.name} holds the qubits {listed(self.qubits)}, and one is needed here. {way_out}.")

    def only_place(self) -> Place:
        """For work that takes one qubit at one setting. Of repeated measurements, it takes the first."""
        self.require_one_qubit()
        self.require_one_setting()
        return self.first_round().places[0]

    def open(self, place: Place, *, labelled: bool = True, model_shape: Shape | None = None) -> ShotFile:
        shots = assembled([piece for piece in self.pieces[place] if not piece.is_herald], labelled, model_shape)
        before = [piece for piece in self.pieces[place] if piece.is_herald]
        if self.spec.herald and labelled and not before:
            raise SettingError("data.herald", f"needs a measurement before each shot, and {place.name} has none.")
        herald = partial(assembled, before, labelled, model_shape) if before and labelled else None
        return replace(shots, place=place, herald=herald)

    def numbering(self, place: Place) -> int:
        """Equal for two places if nothing in the file speaks against the nth shot of each being the same shot."""
        ids = self.pieces[place][0].shot_ids
        return 0 if ids is None else hash(ids.tobytes())

    def outline(self) -> list[str]:
        """What it holds besides one qubit's shots, a line each."""
        lines = []
        if self.places[0].qubit is not None:
            count = len(self.qubits)
            lines.append(f"{count} qubits: {listed(self.qubits)}" if count > 1 else f"qubit {self.qubits[0]}")
        settings = next(iter(self.by_qubit().values())).settings
        what, first = ", ".join(map(str, self.swept)), shown_setting(settings[0])
        if len(settings) > 1:
            lines.append(f"{len(settings)} settings of {what}: {first} to {shown_setting(settings[-1])}")
        elif self.swept:
            lines.append(f"one setting of {what}" + f": {first}" * (len(self.settings) == 1))
        if len(self.rounds) > 1:
            lines.append(f"each shot is measured {len(self.rounds)} times")
        return lines


def read_records(path: Any, **options: Any) -> Any:
    """Read labelled shots from any supported file. Whatever had to be guessed gets a warning.

    Examples:
        >>> kr.read_records("shots.npz", dt="2ns").traces.shape  # (shots, samples, channels)
        (1000, 400, 1)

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
        shots.announce(spec)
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
    if len({(piece.place, piece.state, piece.is_herald) for piece in pieces}) < len(pieces):
        raise contents.refuse(
            "Two axes, columns or names give the qubit or the round. Call one a setting in data.axes."
        )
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
