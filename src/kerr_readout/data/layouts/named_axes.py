"""What names and the user say each axis of the samples is, and the parts of an array whose axes divide it."""

import math
import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from kerr_readout.data import names
from kerr_readout.data.formats.arrays import Array
from kerr_readout.data.labels import is_one_hot, label_name, level_of
from kerr_readout.data.layouts.pieces import Piece
from kerr_readout.data.layouts.signals import lists_states
from kerr_readout.data.layouts.traces import may_be_traces
from kerr_readout.data.names import DIVIDING, AxisRole, split_qubit, stated_role, usual_role
from kerr_readout.data.spec import Swept
from kerr_readout.data.units import seconds_in
from kerr_readout.errors import LIMITS, require_within


def divide(piece: Piece) -> list[Piece]:
    """An axis of which nothing is said keeps no role. It is told by its length once the shots are read."""
    piece = _with_dims(piece)
    piece.roles = {dim: role or _declared(piece, dim) for dim, role in piece.roles.items()}
    if piece.dims_of(AxisRole.IGNORE):
        raise piece.refuse("An axis cannot be ignored. To pool along it, call it shot in data.axes.")
    piece = _with_state_axis(piece)
    if piece.labels and not piece.dims_of(AxisRole.STATE):
        piece.roles |= _by_labels(piece, piece.labels)
    swept = [dim for dim in piece.dims_of(None) if _is_swept(piece.along(dim))]
    if swept and (piece.dims_of(AxisRole.TIME) or not may_be_traces(piece)):
        piece.roles |= dict.fromkeys(swept, AxisRole.SETTING)
    lengths = piece.signal.lengths
    long = [dim for dim in piece.dims_of(None) if lengths[dim] > 2]
    if len(long) == 1 and any(piece.roles.values()) and not piece.dims_of(AxisRole.SHOT) and not piece.labels:
        piece.roles[long[0]] = AxisRole.SHOT  # by elimination
    require_within("sets of shots", math.prod(lengths[dim] for dim in piece.dims_of(*DIVIDING)), piece.path)
    return _divided(piece)


def _stated(piece: Piece) -> list[AxisRole | None]:
    spec, array = piece.spec, piece.signal
    count = len(array.shape)
    if isinstance(spec.axes, tuple | list):
        if len(spec.axes) != count:
            raise piece.refuse(f"data.axes lists {len(spec.axes)} axes, but {array.name} has {count}.")
        return [AxisRole(role) for role in spec.axes]
    if count == 3 and piece.named(f"{array.name}_t0dt"):  # Labber
        return [AxisRole.TIME, AxisRole.CHANNEL, AxisRole.SHOT]
    roles = [stated_role(spec.axes, str(axis), *array.dims[axis : axis + 1]) for axis in range(count)]
    for role, axis in ((AxisRole.TIME, spec.time_axis if count > 1 else None), (AxisRole.STATE, spec.state_axis)):
        if axis is not None and not -count <= axis < count:
            raise piece.refuse(f"data.{role}_axis is {axis}, but {array.name} has {count} axes.")
        if axis is not None:
            roles[axis] = role
    return roles


def _with_dims(piece: Piece) -> Piece:
    """With a name for each axis of the samples, and the roles that the user states."""
    signal, roles = piece.signal, dict[str, AxisRole | None]()
    for axis, role in enumerate(_stated(piece)):
        name = signal.dims[axis] if signal.dims else ""
        if not name and (listing := _listing(piece, axis, role)):
            role = role or stated_role(piece.spec.axes, listing.leaf)
            # A list such as `bias` may stand for the states, but its values are not their names.
            name = "" if role == AxisRole.STATE and usual_role(listing.leaf) != role else listing.leaf
        roles[name if name and name not in roles else f"dim_{axis}"] = role
    dims = tuple(roles)

    def named(array: Array) -> Array:
        """An array whose axes have no names takes those of the samples' axes of the same lengths."""
        if any(array.dims) and all(array.dims):
            return array
        if array.shape == signal.shape:
            return replace(array, dims=dims)
        if all(signal.shape.count(length) == 1 for length in array.shape):
            return replace(array, dims=tuple(dims[signal.shape.index(length)] for length in array.shape))
        return array

    signals = [own if sorted(own.dims) == sorted(dims) else replace(own, dims=dims) for own in piece.signals]
    if any(len(own.shape) != len(dims) or own.lengths != signals[0].lengths for own in signals):
        raise piece.refuse(f"{' and '.join(array.name for array in signals)} differ in shape.")
    # The columns of one-hot rows are no axis of the samples, however many they are.
    labels = piece.labels and (piece.labels if _is_one_hot(piece.labels) else named(piece.labels))
    return replace(piece.changed(named), signals=signals, labels=labels, roles=roles)


def _is_one_hot(labels: Array) -> bool:
    is_matrix = labels.rank == len(labels.shape) == 2 and labels.dtype.kind in "biuf"
    return is_matrix and (is_one_hot(table := labels.load()) or is_one_hot(table.T))


def _listing(piece: Piece, axis: int, role: AxisRole | None) -> Array | None:
    """For an axis with no name: a list with a different entry for each position, whose own name says what they are."""
    shape = piece.signal.shape
    length = shape[axis]
    is_told = (piece.labels and piece.labels.size == length) or (length == 2 and piece.values_an_entry == 1)
    if len(shape) < 2 or shape.count(length) > 1 or (is_told and not role):
        return None
    # Beside traces, a list of amplitudes or frequencies may be the pulse or its spectrum.
    wanted = (role,) if role else (AxisRole.QUBIT,) if may_be_traces(piece) else DIVIDING
    lists = [a for a in piece.arrays if a.shape == (length,) and usual_role(a.leaf) in wanted]
    return next((each for each in lists if len(np.unique(each.load())) == length), None)


def _declared(piece: Piece, dim: str) -> AxisRole | None:
    """By its name, or else by its coordinate's values."""
    if dim.lower() == (piece.spec.labels or "").lower():
        return AxisRole.STATE
    role = usual_role(dim.replace(piece.place.qubit or "", "")) or usual_role(dim)
    if role == AxisRole.ROUND and piece.signal.lengths[dim] > LIMITS["rounds"]:
        return None  # so many measurements are shots
    if role or not (coordinate := piece.along(dim)):
        return role
    if seconds_in(coordinate.unit) or coordinate.dtype.kind == "m":
        return AxisRole.TIME
    if coordinate.is_numeric or coordinate.size > LIMITS["qubits in a file"]:
        return None
    texts = list(map(label_name, coordinate.load()))
    if names.iq_order(texts):
        return AxisRole.CHANNEL
    if all(level_of(text) is not None or re.fullmatch(r"[012]+|[gef]+", text) for text in texts):
        return AxisRole.STATE
    return AxisRole.QUBIT if all(split_qubit(text) == (text, "") for text in texts) else None


def _with_state_axis(piece: Piece) -> Piece:
    """An axis counts the states if it has each once. With no name, it must be as long as a list of them."""
    labels, lengths, roles = piece.labels, piece.signal.lengths, dict(piece.roles)
    for dim in piece.dims_of(AxisRole.STATE):
        coordinate = piece.along(dim)
        if lengths[dim] > LIMITS["states"] or (coordinate and not lists_states(coordinate)):
            labels, roles[dim] = coordinate or labels, AxisRole.SHOT
    if labels and labels.rank == 1 and not piece.dims_of(AxisRole.STATE) and lists_states(labels):
        fitting = [dim for dim in piece.dims_of(None) if lengths[dim] == labels.size]
        # Without two further axes, for the shots and for time, these are a few labelled traces.
        long = [
            dim
            for dim in piece.dims_of(None, AxisRole.SHOT, AxisRole.TIME)
            if lengths[dim] > 2 and [dim] != fitting[:1]
        ]
        if len(long) > 1 and len(fitting) > 1:
            keys = " or ".join(f"data.state_axis={piece.number(dim)}" for dim in fitting)
            raise piece.refuse(f"It is not clear which axis of {piece.signal.name} counts the states. Set {keys}.")
        roles |= dict.fromkeys(fitting if len(long) > 1 else (), AxisRole.STATE)
    return replace(piece, roles=roles, labels=labels)


def _by_labels(piece: Piece, labels: Array) -> dict[str, AxisRole]:
    """A list of labels runs along the shots. A matrix of them also runs along the qubits, unless it is one-hot."""
    lengths = piece.signal.lengths
    if labels.rank == 1:
        # In a long table, each sample has a label.
        dims = piece.dims_of(None, AxisRole.TIME) if piece.signal.rank == 1 else piece.dims_of(None)
        return {dim: AxisRole.SHOT for dim in dims if dim in labels.dims and lengths[dim] > 1}
    count = min(labels.shape, default=0)
    if _is_one_hot(labels):
        if not any(labels.dims) and any(lengths[dim] == count for dim in piece.dims_of(AxisRole.QUBIT)):
            raise piece.refuse(
                f"{labels.name} could be one-hot rows, or each qubit's own labels. Save one label a shot, such as 1 "
                f"for all qubits, or {'1'.zfill(count)} with a letter for each."
            )
        return {}
    is_matrix = len(labels.dims) == 2 and set(labels.dims) <= set(lengths) and count <= LIMITS["qubits in a file"]
    if not is_matrix or (count == 2 and piece.values_an_entry == 1) or piece.spec.tones:
        return {}
    dims = [dim for dim in piece.dims_of(None) if labels.lengths.get(dim) == count]
    return {dim: AxisRole.QUBIT for dim in dims if ((table := labels.block({dim: slice(None)})) != table[0]).any()}


def _is_swept(coordinate: Array | None) -> bool:
    """Whether it has numbers that do more than count the positions."""
    if not coordinate or coordinate.dtype.kind not in "iuf" or coordinate.size > LIMITS["settings"]:
        return False
    return bool((np.diff(coordinate.load().astype(float)) != 1).any())


def _divided(piece: Piece) -> list[Piece]:
    dim = next((dim for role in (*DIVIDING, AxisRole.STATE) for dim in piece.dims_of(role)), None)
    if dim is None:
        while len(shots := piece.dims_of(AxisRole.SHOT)) > 1:
            piece = _merged(piece, *shots[:2])
        return [piece]
    role, coordinate = piece.roles[dim], piece.along(dim)
    assert role is not None
    piece.require_few(role, piece.signal.lengths[dim])
    values = _values_along(piece, dim, role, coordinate)
    if role != AxisRole.ROUND and len(set(map(label_name, values))) < len(values):
        raise piece.refuse(f"{dim} lists a {role} twice. Give each position a value of its own.")
    name = piece.shown(dim).replace(piece.place.qubit or "", "").strip("_")
    swept = Swept(name, coordinate.unit if coordinate else "")

    def layer(position: int) -> Piece:
        return piece.changed(lambda array: array.layer(array.dims.index(dim), position) if dim in array.dims else array)

    return [each for at, value in enumerate(values) for each in _divided(layer(at).at(role, value, at, swept))]


def _values_along(piece: Piece, dim: str, role: AxisRole, listing: Array | None) -> Sequence[object]:
    length = piece.signal.lengths[dim]
    if role == AxisRole.STATE and piece.labels and piece.labels.size == length and lists_states(piece.labels):
        listing = listing or piece.labels
    # An axis of one state or qubit says no more than the name of its file or group.
    if length == 1 and (given := {AxisRole.STATE: piece.state, AxisRole.QUBIT: piece.place.qubit}.get(role)):
        return [given]
    return list(listing.entries()) if listing else [f"q{n}" if role == AxisRole.QUBIT else n for n in range(length)]


def _merged(piece: Piece, outer: str, inner: str) -> Piece:
    """Two axes of shots as one. A list along either is repeated to fit, and one that numbers them is dropped."""
    shape = piece.signal.lengths[outer], piece.signal.lengths[inner]

    def merged(array: Array) -> Array:
        if array.dims in ((outer,), (inner,)):
            values = np.broadcast_to(array.load()[:, None] if outer in array.dims else array.load(), shape)
            array = replace(array, shape=shape, dims=(outer, inner), read=values.__getitem__)
        return array.merged(outer, inner) if {outer, inner} <= set(array.dims) else array

    kept = [a for a in piece.arrays if a.leaf not in (outer, inner) and usual_role(a.leaf) != AxisRole.SHOT]
    return piece.part(kept).changed(merged)
