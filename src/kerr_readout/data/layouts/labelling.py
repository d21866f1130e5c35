"""Turning a file's labels into one qubit's states, also if they name several qubits'."""

import shlex
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import product

import numpy as np

from kerr_readout.data.formats.arrays import Array
from kerr_readout.data.labels import (
    encode_labels,
    is_missing,
    is_one_hot,
    label_name,
    level_of,
    match_states,
    physical_order,
)
from kerr_readout.data.layouts.pieces import Piece
from kerr_readout.data.names import joint_states
from kerr_readout.data.shot_file import at_the_end
from kerr_readout.data.shots import joint_labels
from kerr_readout.data.spec import ORDERS, FileSpec
from kerr_readout.errors import InputError
from kerr_readout.limits import require_within


def load_labels(piece: Piece, notes: list[str]) -> Array | None:
    """In memory, with one label an entry; or for a feedline, a row of them."""
    if piece.trouble:
        raise piece.trouble
    if not (array := piece.labels):
        return None
    require_within("shots", max(array.shape, default=1) if array.size != piece.signal.size else 1, array.name)
    values = np.atleast_1d(np.squeeze(array.load()))
    if values.ndim == 2 and piece.spec.tones is not None:
        return Array.in_memory(array.name, values if len(values) >= values.shape[1] else values.T)
    if values.ndim > 1:
        values = _from_one_hot(piece, array, values)
    lines = array.lines if array.lines is not None and len(array.lines) == len(values) else None
    # pandas heads an unnamed Series with 0, which only the count can tell from a label.
    has_one_more = len(values) - 1 in piece.signal.shape and len(values) not in piece.signal.shape
    if lines is not None and has_one_more and label_name(values[0]) == "0":
        notes.append("the 0 on the labels' first line was taken as a header")
        values, lines = values[1:], lines[1:]
    if array.leaf != "labels":
        notes.append(f"column {array.leaf} = state")
    return Array.in_memory(array.name, values, lines=lines)


def _from_one_hot(piece: Piece, array: Array, values: np.ndarray) -> np.ndarray:
    for axis in (1, 0) if values.ndim == 2 else ():
        rows = values if axis else values.T
        is_empty = ~np.isfinite(rows).all(axis=1) if rows.dtype.kind == "f" else np.zeros(len(rows), bool)
        is_empty |= at_the_end((rows == 0).all(axis=1))  # never written
        if is_one_hot(rows[~is_empty]) and not is_empty.all():
            named = piece.coordinate(array, axis) if len(array.shape) == 2 else None
            labels = named.load()[rows.argmax(axis=1)] if named else rows.argmax(axis=1)
            return np.where(is_empty, "", [label_name(label) for label in labels]) if is_empty.any() else labels
    raise InputError(
        f"{array.name} has shape {array.shape}: neither one label a shot nor one-hot rows. If it has a label for each "
        "qubit of a feedline, give their tones: 'data.tones=[-88MHz,34MHz]' or data.tones=auto."
    )


def feedline_states(values: Array, spec: FileSpec, name: str) -> tuple[np.ndarray, tuple[str, ...]]:
    assert spec.tones is not None
    labels, states = joint_labels(values.load(), spec.tones, spec.bit_order or "left", spec.drop_nan)
    if not spec.states or spec.labels in ORDERS:
        return labels, states
    if len(spec.states) != len(states):
        raise InputError(
            f"data.states names {len(spec.states)} levels, but {name} has {len(states)}: {', '.join(states)}."
        )
    return labels, spec.states


def own_states(
    values: Array, piece: Piece, name: str, cautions: list[str]
) -> tuple[np.ndarray, tuple[str, ...], np.ndarray | None]:
    """With joint labels, also the letters that the other bit order would give. `data.states` may be joint or not."""
    spec, stored = piece.spec, piece.stored_states
    if piece.qubits > 1:
        is_joint = spec.states and _joint(spec.states, piece.qubits)
        unnamed = replace(spec, labels=None, states=None)
        whole, own = (spec, unnamed) if is_joint else (unnamed, spec)
        indices, states = _states_of(values, whole, stored, name, lambda _: None, tolerated=spec.states)
        if joint := _joint(states, piece.qubits):
            at = -1 - piece.position if piece.bit_order == "right" else piece.position
            # A shot with no label has the index −1.
            mine, mirrored = (np.array([*(state[place] for state in joint), ""])[indices] for place in (at, -1 - at))
            return *_states_of(Array.in_memory("labels", mine), own, (), name, cautions.append), mirrored
    labels, states = _states_of(values, spec, stored, name, cautions.append)
    if piece.qubits > 1 and not spec.states and not stored:
        _require_levels(states, piece.qubits, name)
    return labels, states, None


def _joint(states: Sequence[str], qubits: int) -> list[str] | None:
    # Stored as numbers, 00 and 01 have lost a zero.
    is_short = set("".join(states)) <= set("012") and any(len(state) > 1 for state in states)
    return joint_states([state.zfill(qubits) for state in states] if is_short else states, qubits)


def _require_levels(states: Sequence[str], qubits: int, name: str) -> None:
    """Scored on the joint states of them all, a good qubit would look like a poor one."""
    if (count := len(states[0])) > 1 and {"0" * count, "g" * count} & set(states) and joint_states(states, count):
        raise InputError(f"{name} has {qubits} qubits, but labels such as {states[0]}. Give a letter to each.")
    if list(states) == [str(number) for number in range(min(2**qubits, len(states) + 1))]:
        key = shlex.quote(f"data.states=[{','.join(map(''.join, product('01', repeat=qubits)))}]")
        raise InputError(
            f"{name} has {qubits} qubits and {len(states)} numbered states. If those are their joint states, set "
            f"{key}. If they are each qubit's levels, give their names there."
        )


def _states_of(
    labels: Array,
    spec: FileSpec,
    stored: tuple[str, ...],
    name: str,
    note: Callable[[str], None],
    tolerated: tuple[str, ...] | None = None,
) -> tuple[np.ndarray, tuple[str, ...]]:
    """Each shot's index, −1 for one that has no label and may be dropped, and the states' names."""
    values = labels.load()
    kept = np.flatnonzero(~is_missing(values)) if spec.drop_nan else np.arange(len(values))
    if not len(kept):
        raise InputError(f"No shot in {name} has a label.")

    def place(index: int) -> str:
        shot = kept[index]
        return f"shot {shot} (row {shot + 1} of the labels)" if labels.lines is None else f"line {labels.lines[shot]}"

    found, states = encode_labels(values[kept], note, place, tolerated or spec.states or stored)
    indices = np.full(len(values), -1)
    if given := spec.states or stored:
        found, states = _renamed(states, given, bool(spec.states), name, note)[found], given
    indices[kept] = found
    return indices, states


def _renamed(
    states: tuple[str, ...], given: tuple[str, ...], is_typed: bool, name: str, note: Callable[[str], None]
) -> np.ndarray:
    """Where each of a file's states stands among the names given: by name, else by level, else by number."""
    places = match_states(states, given)
    if is_typed and (places >= 0).all():
        return places
    own, theirs = [level_of(state) for state in states], [level_of(state) for state in given]
    if None not in own and len(set(theirs)) == len(theirs) and set(own) <= set(theirs):
        return np.array([theirs.index(level) for level in own])
    are_numbers = all(state.lstrip("-").replace(".", "", 1).isdecimal() for state in states)
    if len(states) == len(given):
        order = np.argsort(np.argsort([float(state) for state in states]) if are_numbers else physical_order(states))
        if not are_numbers:
            if ((places >= 0) & (places != order)).any():
                raise InputError(f"data.states is {list(given)}, but {name} has {list(states)}. Use its own names.")
            note(", ".join(f"{state!r} is taken as {given[at]!r}" for state, at in zip(states, order, strict=True)))
        return order
    if all(state.isdecimal() and int(state) < len(given) for state in states):
        return np.array([int(state) for state in states])
    raise InputError(f"data.states names {len(given)} states, but {name} has {len(states)}: {', '.join(states[:16])}.")
