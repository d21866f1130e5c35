"""Arrays with an axis that counts qubits, settings or rounds, as xarray writes them."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from kerr_readout.limits import LIMITS, require_within
from kerr_readout.records.formats.arrays import TABLE, Array
from kerr_readout.records.labels import label_name
from kerr_readout.records.layouts.dimensions import shown_axis, with_roles
from kerr_readout.records.layouts.pieces import Piece, Swept, values_of
from kerr_readout.records.vocabulary import DIVIDING, Role, usual_role


def divide(piece: Piece) -> list[Piece]:
    piece = piece.settled()
    if not (known := with_roles(piece)):
        return [piece]
    first = known.signals()[0]
    if Role.IGNORE in first.roles:
        raise piece.contents.refuse("An axis cannot be ignored. To pool along it, call it shot in data.axes.")
    count = np.prod([length for length, role in zip(first.shape, first.roles, strict=True) if role in DIVIDING])
    require_within("sets of shots", int(count), piece.contents.path)
    axes = ", ".join(f"{shown_axis(first, axis)} = {role}" for axis, role in enumerate(first.roles) if role)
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
        shown_axis(first, axis).replace(piece.place.qubit or "", "").strip("_"), coordinate.unit if coordinate else ""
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
