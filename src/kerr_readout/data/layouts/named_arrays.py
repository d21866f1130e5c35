"""Files whose arrays' names and attributes say whose shots they hold: the package's own, and those of labs' tools."""

import json
import re
from collections import defaultdict
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from kerr_readout.data import names
from kerr_readout.data.acquisition import Acquisition
from kerr_readout.data.formats.arrays import Array, Contents, as_text
from kerr_readout.data.labels import state_order
from kerr_readout.data.layouts.pieces import Piece
from kerr_readout.data.layouts.signals import find_signals
from kerr_readout.data.names import DIVIDING, MOST_PREPARED_STATES, AxisRole, split_qubit, stated_role
from kerr_readout.data.spec import Swept
from kerr_readout.data.store import FORMAT, VERSION
from kerr_readout.errors import InputError, SettingError, require_known_version

ACQUIRED_FORMAT = "kerr-readout-traces"
ACQUIRED_VERSION = 1
Key = tuple[str | float, ...]
_ATTRIBUTES = ("qubit", "qubit_name")
# I1 and Q1, or I_g2 and Q_e2, as a multiplexed QUA program streams them; and the labels that go with them.
_NUMBERED = re.compile(rf"((?:[iq](?:_?(?:{names.STATE}))?)|states?|labels?)_?(\d+)", re.IGNORECASE)


def simulated(piece: Piece) -> list[Piece]:
    """The file of `kerr-simulate`."""
    if as_text(piece.attributes.get("format", "")) != FORMAT:
        return [piece]
    require_known_version(piece.path, int(piece.attributes["version"]), VERSION)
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
        spacing = {"dt": qubit["dt"], "time_unit": "s"}
        return replace(own, groups={"": spacing}, stored_states=states, acquisitions=taken)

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
        titles = swept + measured
        if measured and matrix.shape[1:] == (len(titles),):
            units = texts(matrix.group, "sweep_parameter_units", "value_units")
            matrix = replace(matrix, alias="", dims=(), identity=None, attributes={"axes": swept})
            columns = [
                replace(matrix.layer(1, at), name=title, unit=units[at] if len(units) == len(titles) else "")
                for at, title in enumerate(titles)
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
            position = sorted(steps[index]).index(entry) if role == AxisRole.ROUND else 0
            own = own.at(role, entry, position, Swept(f"entry {index} of the names"))
        pieces.append(own)
    return sorted(pieces, key=lambda own: state_order(own.state or ""))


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


def _roles_in_key(piece: Piece, steps: list[set[Any]]) -> list[AxisRole]:
    """After the qubit, the first entry that counts from 0 is the state and the next the round. Others are settings."""
    if isinstance(stated := piece.spec.axes, tuple | list):
        if len(stated) != len(steps) or not set(stated) <= {*DIVIDING, AxisRole.STATE}:
            raise piece.refuse(
                f"Each array's name has {len(steps)} entries, so data.axes must list as many of qubit, state, setting "
                "and round."
            )
        return list(map(AxisRole, stated))
    counting = (
        [AxisRole.ROUND] if any(array.leaf == "state" for array in piece.arrays) else [AxisRole.STATE, AxisRole.ROUND]
    )
    roles = [AxisRole.QUBIT]
    for values in steps[1:]:
        counts = all(isinstance(value, int) for value in values) and values == set(range(len(values)))
        is_possible = counting and (counting[0] == AxisRole.ROUND or len(values) <= MOST_PREPARED_STATES)
        roles.append(counting.pop(0) if counts and is_possible else AxisRole.SETTING)
    return roles


def by_qubit(piece: Piece) -> list[Piece]:
    """Arrays or groups of their own for each qubit, which an attribute or a part of their name says."""
    if piece.place.qubit is not None or piece.spec.tones is not None:
        return [piece]
    owned: dict[str, list[Array]] = defaultdict(list)
    shared: list[Array] = []
    keys = {key for array in piece.arrays for key in array.keys}
    numbers_are_qubits = _numbers_are_qubits(piece)
    for array in piece.arrays:
        qubit, alias = _owner(piece, array, numbers_are_qubits, keys)
        (shared if qubit is None else owned[qubit]).append(replace(array, alias=alias))
    piece.require_few(AxisRole.QUBIT, len(owned))
    pieces = {name: piece.part([*own, *shared]).at(AxisRole.QUBIT, name) for name, own in owned.items()}
    with_shots = {name: own for name, own in pieces.items() if _holds_own_shots(own, owned[name])}
    if with_shots and not piece.spec.records and (others := [name for name in pieces if name not in with_shots]):
        piece.cautions.append(f"no shots were found among the arrays of {', '.join(others)}")
    return list(with_shots.values()) or [piece]


def _numbers_are_qubits(contents: Contents) -> bool:
    """I0, Q0, I1, Q1 are the states of one qubit, unless something else gives the states."""
    matches = [match for array in contents.arrays if (match := _NUMBERED.fullmatch(array.alias or array.leaf))]
    stems = {match[1].lower() for match in matches}
    numbers = {int(match[2]) for match in matches}
    has_labels = any("state" in key or key in names.LABELS for array in contents.arrays for key in array.keys)
    has_quadratures = {stem[0] for stem in stems} >= {"i", "q"}
    return has_quadratures and len(numbers) > 1 and (0 not in numbers or has_labels or stems != {"i", "q"})


def _owner(piece: Piece, array: Array, numbers_are_qubits: bool, keys: set[str]) -> tuple[str | None, str]:
    """The qubit that an array belongs to, if any, and what the array is called apart from that."""
    name = array.alias or array.leaf
    numbered = _NUMBERED.fullmatch(name)
    if numbered and numbers_are_qubits:
        return f"q{numbered[2]}", numbered[1]
    # Beside an I1, Q1 is a quadrature.
    is_quadrature = numbered and f"i{numbered[2]}" in keys
    in_name, rest = (None, name) if is_quadrature else split_qubit(name)
    alias = rest if in_name else array.alias
    groups = array.group.split("/")
    above = (piece.groups.get("/".join(groups[:end]), {}) for end in range(len(groups), 0, -1))
    if declared := _declared([array.attributes, *above]):
        return declared, alias
    if stated_role(piece.spec.axes, "group") == AxisRole.QUBIT and array.group:
        return groups[-1], alias
    in_path = next(filter(None, (split_qubit(group)[0] for group in reversed(groups))), None)
    return in_name or in_path or _declared([piece.attributes]), alias


def _declared(holders: list[dict[str, object]]) -> str | None:
    found = (holder[key] for holder in holders for key in _ATTRIBUTES if key in holder)
    return next((as_text(value).strip('"') for value in found if getattr(value, "size", 1) == 1), None)


def _holds_own_shots(piece: Piece, own: list[Array]) -> bool:
    labels = piece.spec.labels
    if labels and "/" in labels and not piece.spec.labels_path and not piece.named(labels):
        return False
    with suppress(InputError):
        found = {array.name for arrays in find_signals(piece, piece.spec).values() for array in arrays}
        return found <= {array.name for array in own}
    return False
