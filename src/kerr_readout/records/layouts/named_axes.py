"""What each axis of the samples is, and the parts of an array whose axes count qubits, settings or rounds."""

import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from kerr_readout.errors import InputError
from kerr_readout.limits import LIMITS, require_within
from kerr_readout.records import names
from kerr_readout.records.formats.arrays import TABLE, Array, Contents
from kerr_readout.records.labels import is_one_hot, label_name, level_of
from kerr_readout.records.layouts.pieces import Piece, Swept, values_of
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


def _with_roles(piece: Piece) -> Piece | None:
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
            # A list such as `bias` may stand for the states, but its values are not their names.
            is_stand_in = roles[axis] == Role.STATE and usual_role(listing.leaf) != Role.STATE
            dims[axis] = "" if is_stand_in else listing.leaf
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


def _shown_axis(array: Array, axis: int) -> str:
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
    what = f"{_shown_axis(array, axis)} of {array.name}, of length {array.shape[axis]}"
    return piece.contents.refuse(f"It is not clear what {what}, counts. Set {offer}.")


def divide(piece: Piece) -> list[Piece]:
    piece = piece.settled()
    if not (known := _with_roles(piece)):
        return [piece]
    first = known.signals()[0]
    if Role.IGNORE in first.roles:
        raise piece.contents.refuse("An axis cannot be ignored. To pool along it, call it shot in data.axes.")
    count = np.prod([length for length, role in zip(first.shape, first.roles, strict=True) if role in DIVIDING])
    require_within("sets of shots", int(count), piece.contents.path)
    axes = ", ".join(f"{_shown_axis(first, axis)} = {role}" for axis, role in enumerate(first.roles) if role)
    # A table has columns, and the names of its axes are ours.
    if axes and len(first.shape) > 1 and piece.contents.kind != TABLE:
        known = known.holding(known.contents.arrays, f"axes: {axes}")
    return [_as_shots(each) for each in _divided(known)]


def _divided(piece: Piece) -> Iterator[Piece]:
    first = piece.signals()[0]
    axis = next((axis for role in DIVIDING for axis in first.axes_of(role)), None)
    if axis is None:
        yield piece
        return
    role, name, length = first.roles[axis], first.dims[axis], first.shape[axis]
    assert role is not None
    piece.require_few(role, length)
    coordinate = piece.contents.coordinate(first, axis)
    values = values_of(coordinate) if coordinate else [f"q{n}" if role == Role.QUBIT else n for n in range(length)]
    if role != Role.ROUND and len(set(map(label_name, values))) < length:
        raise piece.contents.refuse(f"{name} lists a {role} twice. Give each position a value of its own.")
    swept = Swept(
        _shown_axis(first, axis).replace(piece.place.qubit or "", "").strip("_"), coordinate.unit if coordinate else ""
    )
    for position, value in enumerate(values):
        arrays = [a.layer(a.dims.index(name), position) if name in a.dims else a for a in piece.contents.arrays]
        yield from _divided(piece.holding(arrays).at(role, value, position, swept))


def _as_shots(piece: Piece) -> Piece:
    """With just one axis of shots, and with a time axis wherever there are channels."""
    first = piece.signals()[0]
    for axis in first.axes_of(Role.STATE):
        coordinate = piece.contents.coordinate(first, axis)
        if coordinate and not _lists_states(coordinate):
            # It has a label for every shot.
            piece = piece.with_signals(lambda a: replace(a, roles=_state_as_shot(a)))
            piece = replace(piece, spec=replace(piece.spec, labels=coordinate.name))
    while len(piece.signals()[0].axes_of(Role.SHOT)) > 1:
        piece = _with_shots_merged(piece)
    first = piece.signals()[0]
    if any(role is None and length > 1 for role, length in zip(first.roles, first.shape, strict=True)):
        return piece
    for axis in reversed(first.axes_of(None)):
        piece = piece.with_signals(lambda array, axis=axis: array.layer(axis, 0))  # type: ignore[misc]
    if Role.SHOT not in first.roles:
        if Role.TIME not in first.roles:
            raise piece.contents.refuse(
                f"No axis of {first.name} counts shots or time, so it holds averages, which say nothing of single "
                "shots. Save every shot; or if an axis does count them, call it shot in data.axes."
            )
        labels = piece.labels()
        if len(first.shape) > 1 or not labels or labels.size != first.size:
            piece = piece.with_signals(lambda array: array.with_axis(Role.SHOT))
    elif Role.CHANNEL in first.roles and Role.TIME not in first.roles:
        piece = piece.with_signals(lambda array: array.with_axis(Role.TIME))
    return piece


def _lists_states(coordinate: Array) -> bool:
    return coordinate.size <= LIMITS["states"] and len(np.unique(values_of(coordinate))) == coordinate.size


def _state_as_shot(array: Array) -> tuple[Role | None, ...]:
    return tuple(Role.SHOT if role == Role.STATE else role for role in array.roles)


def _with_shots_merged(piece: Piece) -> Piece:
    """Two axes of shots as one. A list along either is repeated to fit, and one that numbers them is dropped."""
    signals = {array.name: array for array in piece.signals()}
    first = next(iter(signals.values()))
    outer, inner = first.axes_of(Role.SHOT)[:2]
    dims = first.dims[outer], first.dims[inner]
    labels = piece.labels()
    arrays = []
    for array in piece.contents.arrays:
        if array.name in signals:
            arrays.append(signals[array.name].merged(outer, inner))
        elif set(array.dims).isdisjoint(dims):
            arrays.append(array)
        elif set(array.dims) <= set(dims):
            is_labels = labels is not None and array.name == labels.name
            if is_labels or (array.leaf not in dims and usual_role(array.leaf) != Role.SHOT):
                arrays.append(_spread(array, dims, (first.shape[outer], first.shape[inner])))
    return piece.holding(arrays)


def _spread(array: Array, dims: tuple[str, str], shape: tuple[int, int]) -> Array:
    values = array.load().T if array.dims == dims[::-1] else array.load()
    values = np.broadcast_to(values[:, None] if array.dims == dims[:1] else values, shape).ravel()
    return replace(array, shape=values.shape, dims=dims[:1], read=values.__getitem__, lines=None)
