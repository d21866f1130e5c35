"""qibocal: an array a key, where a key is JSON. It is a qubit, or a list that begins with one."""

import json
from collections import defaultdict
from dataclasses import replace
from typing import Any

from kerr_readout.records.formats.arrays import Array
from kerr_readout.records.labels import label_name
from kerr_readout.records.layouts.pieces import Piece, Swept
from kerr_readout.records.vocabulary import DIVIDING, MOST_PREPARED_STATES, Role

Key = tuple[Any, ...]


def divide(piece: Piece) -> list[Piece]:
    by_key: dict[Key, list[Array]] = defaultdict(list)
    for array in piece.contents.arrays:
        if (key := _key_of(array)) is None or piece.spec.records:
            return [piece]
        by_key[key].append(array)
    if len({len(key) for key in by_key}) != 1:
        return [piece]
    roles = _roles(piece, list(by_key))
    note = f"each array's name lists its {', '.join(roles)}"
    steps = [list(dict.fromkeys(entries)) for entries in zip(*by_key, strict=True)]
    groups: dict[Key, list[Array]] = defaultdict(list)
    for key, arrays in by_key.items():
        state = label_name(key[roles.index(Role.STATE)]) if Role.STATE in roles else None
        place = tuple(entry if role in DIVIDING else None for entry, role in zip(key, roles, strict=True))
        groups[place] += [_renamed(array, state) for array in arrays]
    pieces = []
    for place, arrays in groups.items():
        # The entries of a key have been accounted for, and what is left has no further axes to name.
        own = replace(
            piece.holding(arrays, note), spec=replace(piece.spec, axes=None) if _is_listed(piece) else piece.spec
        )
        for index, (entry, role) in enumerate(zip(place, roles, strict=True)):
            if role in DIVIDING:
                piece.require_few(role, len(steps[index]))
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


def _is_listed(piece: Piece) -> bool:
    return isinstance(piece.spec.axes, tuple | list)


def _roles(piece: Piece, keys: list[Key]) -> list[Role]:
    """After the qubit, the first entry that counts from 0 is the state and the next the round. Others are settings."""
    if _is_listed(piece):
        stated = [Role(role) for role in piece.spec.axes or ()]
        if len(stated) != len(keys[0]) or not set(stated) <= {*DIVIDING, Role.STATE}:
            raise piece.contents.refuse(
                f"Each array's name has {len(keys[0])} entries, so data.axes must list as many of qubit, state, "
                "setting and round."
            )
        return stated
    has_state_field = any(array.leaf == "state" for array in piece.contents.arrays)
    counting = [Role.ROUND] if has_state_field else [Role.STATE, Role.ROUND]
    roles = [Role.QUBIT]
    for entries in list(zip(*keys, strict=True))[1:]:
        values = set(entries)
        counts = all(isinstance(value, int) for value in values) and values == set(range(len(values)))
        is_possible = counting and (counting[0] == Role.ROUND or len(values) <= MOST_PREPARED_STATES)
        roles.append(counting.pop(0) if counts and is_possible else Role.SETTING)
    return roles


def _renamed(array: Array, state: str | None) -> Array:
    """Under a name that says no more than its state and its field."""
    field = array.leaf if array.group else ""
    if state is None:
        return replace(array, name=field or "iq")
    return replace(array, name="_".join(filter(None, [field, state if field in ("i", "q") else f"state{state}"])))
