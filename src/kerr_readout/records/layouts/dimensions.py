"""What each axis of the samples is, from what the user says and from the names and coordinates in the file."""

import re
from dataclasses import replace

import numpy as np

from kerr_readout.errors import InputError
from kerr_readout.limits import LIMITS
from kerr_readout.records import names
from kerr_readout.records.formats.arrays import Array, Contents
from kerr_readout.records.labels import is_one_hot, label_name, level_of
from kerr_readout.records.layouts.pieces import Piece, values_of
from kerr_readout.records.units import seconds_in
from kerr_readout.records.vocabulary import (
    DIVIDING,
    Role,
    is_anonymous,
    offered_roles,
    split_qubit,
    stated_role,
    usual_role,
)

Roles = list[Role | None]
# I and Q.
_PAIR = 2


def with_roles(piece: Piece) -> Piece | None:
    """The piece with `dims` and `roles` on its arrays of samples. None if nothing says what any axis is.

    An axis is left without a role only in traces, where the lengths tell shots, time and channels apart.
    """
    first = piece.signals()[0]
    roles = _stated(piece, first)
    dims = list(first.dims or [""] * len(first.shape))
    labels = piece.labels()
    for axis, name in enumerate(dims):
        if not name and (listing := _listing(piece, first, axis, roles[axis], labels)):
            roles[axis] = roles[axis] or stated_role(piece.spec.axes, listing.leaf)
            # Its values say nothing of which state is which.
            dims[axis] = "" if roles[axis] == Role.STATE != usual_role(listing.leaf) else listing.leaf
        elif not name and not roles[axis] and _labels_differ_along(piece, first, axis, labels):
            roles[axis] = Role.QUBIT
    has_said = piece.spec.axes is not None and any(roles)
    if all(map(is_anonymous, dims)) and not has_said and Role.QUBIT not in roles:
        return None
    dims = [name or f"dim_{number}" for name, number in zip(dims, first.axis_numbers, strict=True)]
    piece = _with_dims(piece, tuple(dims))
    first = piece.signals()[0]
    roles = [role or _declared(piece, first, axis) for axis, role in enumerate(roles)]
    roles = _by_elimination(piece, first, roles)
    by_name = dict(zip(dims, roles, strict=True))
    piece = piece.with_signals(lambda array: replace(array, roles=tuple(map(by_name.get, array.dims))))
    return replace(piece, spec=replace(piece.spec, time_axis=None, state_axis=None))


def shown_axis(array: Array, axis: int) -> str:
    return f"axis {array.axis_numbers[axis]}" if is_anonymous(array.dims[axis]) else array.dims[axis]


def _stated(piece: Piece, array: Array) -> Roles:
    spec = piece.spec
    count = len(array.shape)
    if isinstance(spec.axes, tuple | list):
        if len(spec.axes) != count:
            raise piece.contents.refuse(f"data.axes lists {len(spec.axes)} axes, but {array.name} has {count}.")
        return [Role(role) for role in spec.axes]
    roles = [stated_role(spec.axes, str(axis), *array.dims[axis : axis + 1]) for axis in range(count)]
    for role, axis in ((Role.TIME, spec.time_axis), (Role.STATE, spec.state_axis)):
        if axis is not None and not -count <= axis < count:
            raise piece.contents.refuse(f"data.{role}_axis is {axis}, but {array.name} has {count} axes.")
        if axis is not None:
            roles[axis] = role
    return roles


def _could_be_quadratures(piece: Piece, array: Array, axis: int) -> bool:
    return array.shape[axis] == _PAIR and array.dtype.kind != "c" and not piece.has_pair()


def _listing(piece: Piece, array: Array, axis: int, role: Role | None, labels: Array | None) -> Array | None:
    """For an axis with no name: a list with a different entry for each position, whose own name says what they are."""
    length = array.shape[axis]
    if len(array.shape) < 2 or array.shape.count(length) > 1:
        return None
    if role:
        wanted = {role}
    elif (labels and labels.size == length) or _could_be_quadratures(piece, array, axis):
        return None
    else:
        # Beside traces, a list of amplitudes or frequencies may be the pulse or its spectrum.
        wanted = {Role.QUBIT} if "records" in array.keys or piece.has_spacing() else set(DIVIDING)
    lists = [a for a in piece.contents.arrays if a.shape == (length,) and usual_role(a.leaf) in wanted]
    return next((each for each in lists if len(np.unique(values_of(each))) == length), None)


def _labels_differ_along(piece: Piece, array: Array, axis: int, labels: Array | None) -> bool:
    """Whether each shot has a label for every position along this axis, which then counts the qubits."""
    if not labels or len(labels.shape) != 2 or labels.rank != 2 or not set(labels.shape) <= set(array.shape):
        return False
    length = array.shape[axis]
    if length != min(labels.shape) or array.shape.count(length) > 1 or _could_be_quadratures(piece, array, axis):
        return False
    table = labels.load() if labels.shape[1] == length else labels.load().T
    return not is_one_hot(table) and bool((table != table[:, :1]).any()) and length <= LIMITS["qubits in a file"]


def _with_dims(piece: Piece, dims: tuple[str, ...]) -> Piece:
    """An array whose axes have no names takes those of the samples' axes of the same lengths."""
    signals = piece.signals()
    shape = signals[0].shape
    own = {array.name: array for array in signals}

    def named(array: Array) -> Array:
        array = own.get(array.name, array)
        if any(array.dims) and all(array.dims):
            return array
        if array.name in own and len(array.shape) != len(dims):
            raise piece.contents.refuse(f"{signals[0].name} and {array.name} differ in shape.")
        if array.name in own or array.shape == shape:
            return replace(array, dims=dims)
        if all(shape.count(length) == 1 for length in array.shape):
            return replace(array, dims=tuple(dims[shape.index(length)] for length in array.shape))
        return array

    return piece.holding([named(array) for array in piece.contents.arrays])


def _declared(piece: Piece, array: Array, axis: int) -> Role | None:
    name = array.dims[axis]
    if name.lower() == (piece.spec.labels or "").lower():
        return Role.STATE
    role = usual_role(name.replace(piece.place.qubit, "") if piece.place.qubit else name) or usual_role(name)
    if role == Role.ROUND and array.shape[axis] > LIMITS["rounds"]:
        return None  # so many measurements are shots
    coordinate = piece.contents.coordinate(array, axis)
    return role or (_role_of_values(coordinate) if coordinate else None)


def _role_of_values(coordinate: Array) -> Role | None:
    if seconds_in(coordinate.unit) or coordinate.dtype.kind == "m":
        return Role.TIME
    if coordinate.is_numeric or coordinate.size > LIMITS["qubits in a file"]:
        return None
    texts = [label_name(value) for value in values_of(coordinate)]
    if names.iq_order(texts):
        return Role.CHANNEL
    if all(level_of(text) is not None or re.fullmatch(r"[012]+|[gef]+", text) for text in texts):
        return Role.STATE
    return Role.QUBIT if all(split_qubit(text) == (text, "") for text in texts) else None


def _by_elimination(piece: Piece, array: Array, roles: Roles) -> Roles:
    roles = list(roles)
    labels = piece.labels()

    def open_axes() -> list[int]:
        return [axis for axis, role in enumerate(roles) if role is None and array.shape[axis] > 1]

    for axis in open_axes():
        if labels and array.dims[axis] in labels.dims and labels.rank == 1:
            roles[axis] = Role.SHOT
    long_axes = [axis for axis in open_axes() if array.shape[axis] > _PAIR] or open_axes()
    if Role.SHOT not in roles and len(long_axes) == 1 and not _is_setting(piece.contents, array, long_axes[0]):
        is_trace = Role.TIME not in roles and Role.STATE in roles and piece.spec.averaged
        roles[long_axes[0]] = Role.TIME if is_trace else Role.SHOT
    may_hold_time = Role.TIME not in roles and ("records" in array.keys or piece.has_spacing())
    for axis in open_axes():
        if not may_hold_time and _is_setting(piece.contents, array, axis):
            roles[axis] = Role.SETTING
        elif Role.CHANNEL not in roles and _could_be_quadratures(piece, array, axis):
            roles[axis] = Role.CHANNEL
    named = [axis for axis in open_axes() if not is_anonymous(array.dims[axis])]
    # In traces, one name that says nothing is time's, and another may be the shots'.
    spare = may_hold_time + (may_hold_time and Role.SHOT not in roles)
    if unclear := named[spare:] if may_hold_time or Role.TIME in roles else open_axes():
        raise _unclear(piece, array, min(unclear, key=array.shape.__getitem__), roles)
    _require_few_channels(piece, array, roles)
    return roles


def _is_setting(contents: Contents, array: Array, axis: int) -> bool:
    """Whether an axis has numbers for its coordinate that do more than count its positions."""
    coordinate = contents.coordinate(array, axis)
    if not coordinate or coordinate.dtype.kind not in "iuf":
        return False
    return bool((np.diff(coordinate.load().astype(float)) != 1).any()) and coordinate.size <= LIMITS["settings"]


def _require_few_channels(piece: Piece, array: Array, roles: Roles) -> None:
    """A point is one I and one Q. A controller's further channels are other qubits, unless the user says otherwise."""
    for axis, role in enumerate(roles):
        is_point = Role.TIME not in roles and None not in roles
        is_more = array.shape[axis] > 1 and not _could_be_quadratures(piece, array, axis)
        if role == Role.CHANNEL and is_point and is_more and _stated(piece, array)[axis] is None:
            raise _unclear(piece, array, axis, roles)


def _unclear(piece: Piece, array: Array, axis: int, roles: Roles) -> InputError:
    name = str(array.axis_numbers[axis]) if is_anonymous(array.dims[axis]) else array.dims[axis]
    offer = offered_roles(name, array.shape[axis], piece.spec.axes, piece.lacks_states() and Role.STATE not in roles)
    what = f"{shown_axis(array, axis)} of {array.name}, of length {array.shape[axis]}"
    return piece.contents.refuse(f"It is not clear what {what}, counts. Set {offer}.")
