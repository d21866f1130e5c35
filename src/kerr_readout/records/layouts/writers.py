"""Layouts that one program writes: the package's own two, PycQED's and qibocal's."""

import json
from collections import defaultdict
from dataclasses import replace
from typing import Any

import numpy as np

from kerr_readout.errors import InputError, SettingError, require_known_version
from kerr_readout.records import store
from kerr_readout.records.acquisition import Acquisition
from kerr_readout.records.formats.arrays import Array, as_text
from kerr_readout.records.layouts.pieces import Piece
from kerr_readout.records.places import Swept
from kerr_readout.records.vocabulary import DIVIDING, MOST_PREPARED_STATES, Role

ACQUIRED_FORMAT = "kerr-readout-traces"
ACQUIRED_VERSION = 1
Key = tuple[Any, ...]


def simulated(piece: Piece) -> list[Piece]:
    """The file of `kerr-simulate`."""
    if as_text(piece.attributes.get("format", "")) != store.FORMAT:
        return [piece]
    require_known_version(piece.path, int(piece.attributes["version"]), store.VERSION)
    arrays = [_as_records(array) if array.name == "records" else array for array in piece.arrays]
    return [replace(piece, arrays=arrays, stored_states=tuple(map(as_text, piece.attributes["states"])))]


def _as_records(array: Array) -> Array:
    return replace(array, name="records", dims=("shot", "time", "channel")[: len(array.shape)])


def acquired(piece: Piece) -> list[Piece]:
    """What `kerr-acquire`'s scripts save: a piece for each qubit, or one for a feedline, whose qubits share traces."""
    arrays, spec = {array.name: array for array in piece.arrays}, piece.spec
    text = arrays.get("description")
    if not (text and text.size == 1 and text.dtype.kind == "U" and ACQUIRED_FORMAT in as_text(text.load())):
        return [piece]
    description = json.loads(as_text(text.load()))
    require_known_version(piece.path, int(description["version"]), ACQUIRED_VERSION)
    states, qubits, indices = tuple(description["states"]), description["qubits"], arrays["labels"].load()
    if {(arrays[qubit["traces"]].shape[0], len(qubits)) for qubit in qubits} != {indices.shape} or indices.min() < 0:
        raise InputError(f"{piece.path} is damaged: its labels do not fit its traces.")
    labels = np.array(states)[indices]
    try:
        taken = tuple(Acquisition().stating(dict(qubit["acquisition"])) for qubit in qubits)
    except SettingError as error:
        raise InputError(f"{piece.path} is damaged: its {error}") from None
    if len({own.channel for own in taken}) < len(qubits):
        raise InputError(f"{piece.path} is damaged: two of its qubits have the same name.")

    def shots(qubit: dict[str, Any], labels: np.ndarray, *taken: Acquisition) -> Piece:
        records = _as_records(arrays[qubit["traces"]])
        own = piece.part([records, Array.in_memory("labels", labels)], *(each.describe() for each in taken))
        return replace(
            own, groups={"": {"dt": qubit["dt"], "time_unit": "s"}}, stored_states=states, acquisitions=taken
        )

    if len(qubits) > 1 and len({qubit["traces"] for qubit in qubits}) == 1:
        tones = tuple(f"{own.tone}Hz" for own in taken) if spec.tones in (None, "auto") else spec.tones
        return [replace(shots(qubits[0], labels, *taken), spec=replace(spec, tones=tones))]
    if spec.tones is not None:
        raise InputError(f"{piece.path} has traces of their own for each qubit, and so is no feedline's.")
    return [
        replace(shots(qubit, own_labels, own), place=piece.place._replace(qubit=own.channel))
        for qubit, own_labels, own in zip(qubits, labels.T, taken, strict=True)
    ]


def pycqed(piece: Piece) -> list[Piece]:
    """One matrix with a row a shot, whose group's attributes name its columns. The rest of the file is not needed."""

    def texts(group: str, *keys: str) -> list[str]:
        entries = (entry for key in keys for entry in np.ravel(piece.groups.get(group, {}).get(key, [])))
        return [as_text(entry).replace("/", " ") for entry in entries]

    for matrix in piece.arrays:
        swept, measured = texts(matrix.group, "sweep_parameter_names"), texts(matrix.group, "value_names")
        if measured and matrix.shape[1:] == (len(names := swept + measured),):
            units = texts(matrix.group, "sweep_parameter_units", "value_units")
            columns = [
                Array(
                    name,
                    matrix.shape[:1],
                    matrix.dtype,
                    matrix.layer(1, at).read,
                    unit=unit,
                    attributes={"axes": swept},
                )
                for at, (name, unit) in enumerate(
                    zip(names, units if len(units) == len(names) else [""] * len(names), strict=True)
                )
            ]
            # Naming the matrix itself says no more than the file does.
            is_named = piece.spec.records in (matrix.name, f"/{matrix.name}", matrix.leaf)
            spec = replace(piece.spec, records=None) if is_named else piece.spec
            return [replace(piece, kind="PycQED", arrays=columns, groups={}, stored=None, spec=spec)]
    return [piece]


def qibocal(piece: Piece) -> list[Piece]:
    """An array a key, where a key is JSON. It is a qubit, or a list that begins with one."""
    by_key: dict[Key, list[Array]] = defaultdict(list)
    for array in piece.arrays:
        if (key := _key_of(array)) is None or piece.spec.records:
            return [piece]
        by_key[key].append(replace(array, name=array.leaf if array.group else "iq"))
    if len({len(key) for key in by_key}) != 1:
        return [piece]
    steps = [set(entries) for entries in zip(*by_key, strict=True)]
    roles = _roles_in_key(piece, steps)
    for role, values in zip(roles, steps, strict=True):
        piece.require_few(role, len(values))
    if isinstance(piece.spec.axes, tuple | list):
        piece = replace(piece, spec=replace(piece.spec, axes=None))  # what is left has no further axes to name
    pieces = []
    for key, arrays in by_key.items():
        own = piece.part(arrays, f"each array's name lists its {', '.join(roles)}")
        for index, (entry, role) in enumerate(zip(key, roles, strict=True)):
            position = sorted(steps[index]).index(entry) if role == Role.ROUND else 0
            own = own.at(role, entry, position, Swept(f"entry {index} of the names"))
        pieces.append(own)
    return pieces


def _key_of(array: Array) -> Key | None:
    text = array.group or array.name
    try:
        key = json.loads(text)
    except (ValueError, RecursionError):
        return None
    if isinstance(key, list):
        return tuple(key) if key and all(isinstance(entry, str | int | float) for entry in key) else None
    # A bare number could be anything, unless its array has qibocal's fields.
    return (key,) if isinstance(key, str) or (isinstance(key, int) and array.group) else None


def _roles_in_key(piece: Piece, steps: list[set[Any]]) -> list[Role]:
    """After the qubit, the first entry that counts from 0 is the state and the next the round. Others are settings."""
    if isinstance(stated := piece.spec.axes, tuple | list):
        if len(stated) != len(steps) or not set(stated) <= {*DIVIDING, Role.STATE}:
            raise piece.refuse(
                f"Each array's name has {len(steps)} entries, so data.axes must list as many of qubit, state, setting "
                "and round."
            )
        return list(map(Role, stated))
    counting = [Role.ROUND] if any(array.leaf == "state" for array in piece.arrays) else [Role.STATE, Role.ROUND]
    roles = [Role.QUBIT]
    for values in steps[1:]:
        counts = all(isinstance(value, int) for value in values) and values == set(range(len(values)))
        is_possible = counting and (counting[0] == Role.ROUND or len(values) <= MOST_PREPARED_STATES)
        roles.append(counting.pop(0) if counts and is_possible else Role.SETTING)
    return roles
