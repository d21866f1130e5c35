"""Finding a file's labels, and turning them into one qubit's states, also if they name several qubits'."""

import re
import shlex
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np

from kerr_readout.errors import InputError
from kerr_readout.limits import require_within
from kerr_readout.records import names
from kerr_readout.records.averages import contrast
from kerr_readout.records.formats import open_file
from kerr_readout.records.formats.arrays import Array
from kerr_readout.records.labels import (
    encode_labels,
    is_missing,
    is_one_hot,
    label_name,
    level_of,
    match_states,
    physical_order,
)
from kerr_readout.records.layouts.scope import Scope
from kerr_readout.records.names import joint_states
from kerr_readout.records.shot_file import ShotFile, at_the_end
from kerr_readout.records.spec import ORDERS, FileSpec

# A qubit follows a label if that explains this much of its signal, in variances of the noise.
_LEAST_CONTRAST = 0.1
_CLEARLY = 4


@dataclass(frozen=True)
class Labels:
    """One label a shot (or, in a long table, a sample), with the line of each if they came from text."""

    values: np.ndarray
    lines: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, rows: np.ndarray | slice) -> "Labels":
        return Labels(self.values[rows], None if self.lines is None else self.lines[rows])


def _fits(array: Array, signal: Array) -> bool:
    return bool({*array.shape, array.size} & {*signal.shape, signal.size} - {1})


def _spelt_out(array: Array, signal: Array) -> Array:
    """To MATLAB a row of letters, one a shot, is a single string."""
    if (
        array.size == 1
        and array.dtype.kind == "U"
        and len(text := str(array.load().ravel()[0])) in signal.shape
        and 1 < len(set(text)) <= len(text) / 2
    ):
        return Array.in_memory(array.name, np.array(list(text)))
    return array


def find_label_array(scope: Scope, spec: FileSpec) -> Array | None:
    """The labels that `spec` names, in this file or another, or else the nearest ones with a usual name."""
    contents, signal = scope.contents, scope.signals[0]
    if spec.labels in ORDERS:
        return None
    if spec.labels is None:
        near = [array for tier in scope.tiers for array in scope.arrays(tier)]
        ranked = [*scope.nearest(*names.LABELS), [a for a in near if "state" in a.alias.lower()]]
        ranked += scope.nearest("x0") if re.fullmatch(r"y\d+", signal.leaf) else []
        lists = [[a for a in (_spelt_out(each, signal) for each in arrays) if a.size != 1] for arrays in ranked]
        best = next(filter(None, ([a for a in arrays if _fits(a, signal)] for arrays in lists)), None) or next(
            filter(None, lists), []
        )
        if len(best) > 1:
            raise contents.refuse(
                f"{' or '.join(a.name for a in best[:4])} could be the labels. Name one with data.labels."
            )
        return best[0] if best else None
    if not (path := spec.labels_path):
        own = [a for arrays in scope.nearest(names.split_unit(spec.labels)[0])[:1] for a in arrays]
        exact = [a for a in contents.arrays if a.name == spec.labels.lstrip("/")]
        found = exact if "/" in spec.labels else [a for a in own if a.leaf == spec.labels] or own or exact
        if array := (found[0] if len(found) == 1 else contents.named(spec.labels)):
            return _spelt_out(array, signal)
        raise contents.refuse(f"data.labels names {spec.labels!r}, which is neither a file nor an array in this one.")
    other = open_file(getattr(spec.labels, "table", path), spec, only_labels=True)
    contents.cautions += other.cautions
    if array := other.arrays[0] if len(other.arrays) == 1 else other.find(*names.LABELS):
        return _spelt_out(array, signal)
    raise other.refuse("It is not clear which array holds the labels. Call it `labels`, or save it alone.")


def load_labels(scope: Scope, array: Array, joint: bool = False) -> Labels:
    """With `joint`, a row may hold one label for each qubit."""
    signal = scope.signals[0]
    require_within("shots", max(array.shape, default=1) if array.size != signal.size else 1, array.name)
    values = np.atleast_1d(np.squeeze(array.load()))
    if array.meanings:
        distinct, places = np.unique(values, return_inverse=True)
        values = np.array([array.meanings.get(value, "") for value in distinct.tolist()])[places].reshape(values.shape)
    if values.ndim == 2 and joint:
        return Labels(values if len(values) >= values.shape[1] else values.T)
    if values.ndim == 2:
        values = _from_matrix(scope, array, values)
    if values.ndim > 1:
        raise InputError(f"{array.name} has shape {array.shape}: neither one label a shot nor one-hot rows.")
    labels = Labels(values, array.lines if array.lines is not None and len(array.lines) == len(values) else None)
    # pandas heads an unnamed Series with 0, which only the count can tell from a label.
    if (
        labels.lines is not None
        and len(labels) - 1 in signal.shape
        and len(labels) not in signal.shape
        and label_name(values[0]) == "0"
    ):
        scope.contents.notes.append("the 0 on the labels' first line was taken as a header")
        return labels[1:]
    return labels


def _from_matrix(scope: Scope, array: Array, values: np.ndarray) -> np.ndarray:
    for axis in (1, 0):
        rows = values if axis else values.T
        is_empty = ~np.isfinite(rows).all(axis=1) if rows.dtype.kind == "f" else np.zeros(len(rows), bool)
        is_empty |= at_the_end((rows == 0).all(axis=1))  # never written
        if is_one_hot(rows[~is_empty]) and not is_empty.all():
            named = scope.contents.coordinate(array, axis) if len(array.shape) == 2 else None
            labels = named.load()[rows.argmax(axis=1)] if named else rows.argmax(axis=1)
            return np.where(is_empty, "", [label_name(label) for label in labels]) if is_empty.any() else labels
    if values.shape[1] > 1 and values.dtype.kind in "biuf" and len(np.unique(values)) <= 3:
        raise InputError(
            f"{array.name} has shape {array.shape}: neither one label a shot nor one-hot rows. If it has a label for "
            "each "
            "qubit of a feedline, give their tones: 'data.tones=[-88MHz,34MHz]' or data.tones=auto."
        )
    return values


def states_of(
    labels: Labels,
    spec: FileSpec,
    stored: tuple[str, ...] | None,
    name: str,
    note: Callable[[str], None],
    tolerated: tuple[str, ...] | None = None,
) -> tuple[np.ndarray, tuple[str, ...]]:
    """Each shot's index, −1 for one that has no label and may be dropped, and the states' names."""
    kept = np.flatnonzero(~is_missing(labels.values)) if spec.drop_nan else np.arange(len(labels))
    if not len(kept):
        raise InputError(f"No shot in {name} has a label.")

    def place(index: int) -> str:
        shot = kept[index]
        return f"shot {shot} (row {shot + 1} of the labels)" if labels.lines is None else f"line {labels.lines[shot]}"

    found, states = encode_labels(labels.values[kept], note, place, tolerated or spec.states or stored or ())
    indices = np.full(len(labels), -1)
    if given := tuple(spec.states or stored or ()):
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
                raise InputError(
                    f"data.states is {list(given)}, but the labels of {name} are {list(states)}. Use the file's own "
                    "names."
                )
            note(
                ", ".join(f"{state!r} is taken as {given[index]!r}" for state, index in zip(states, order, strict=True))
            )
        return order
    if all(state.isdecimal() and int(state) < len(given) for state in states):
        return np.array([int(state) for state in states])
    raise InputError(f"data.states names {len(given)} states, but {name} has {len(states)}: {', '.join(states[:16])}.")


class QubitIndex(NamedTuple):
    """Which of how many qubits of a file this one is."""

    position: int
    qubits: int

    def letters(self, states: Sequence[str], bit_order: str | None) -> np.ndarray | None:
        """(this qubit's, its mirror image's) letter of each state, if those are joint ones."""
        if self.qubits == 1:
            return None
        # Stored as numbers, 00 and 01 have lost a zero.
        is_short = set("".join(states)) <= set("012") and any(len(state) > 1 for state in states)
        joint = joint_states([state.zfill(self.qubits) for state in states] if is_short else states, self.qubits)
        own = -1 - self.position if bit_order == "right" else self.position
        return None if joint is None else np.array([[state[own], state[-1 - own]] for state in joint]).T

    def require_levels(self, states: Sequence[str], name: str) -> None:
        """Scored on the joint states of them all, a good qubit would look like a poor one."""
        if self.qubits == 1:
            return
        if (count := len(states[0])) > 1 and {"0" * count, "g" * count} & set(states) and joint_states(states, count):
            raise InputError(f"{name} has {self.qubits} qubits, but labels such as {states[0]}. Give a letter to each.")
        if list(states) == [str(number) for number in range(min(2**self.qubits, len(states) + 1))]:
            key = shlex.quote(f"data.states=[{','.join(map(''.join, product('01', repeat=self.qubits)))}]")
            raise InputError(
                f"{name} has {self.qubits} qubits and {len(states)} numbered states. If those are their joint states, "
                f"set {key}. If they are each qubit's levels, give their names there."
            )


def follows_mirror(file: ShotFile, mirrored: np.ndarray) -> bool:
    """Whether the shots depend far more on the labels that the other bit order would give them."""
    some = file.sample()
    own, other = (contrast(some.traces, labels) for labels in (some.labels, mirrored[some.shot_numbers]))
    return other > max(_LEAST_CONTRAST, _CLEARLY * own)
