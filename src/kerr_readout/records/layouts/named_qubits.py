"""Arrays or groups of their own for each qubit, which an attribute or a part of their name says."""

import re
from collections import defaultdict
from contextlib import suppress
from dataclasses import replace

from kerr_readout.errors import InputError
from kerr_readout.records import names
from kerr_readout.records.formats.arrays import Array, Contents, as_text
from kerr_readout.records.layouts.pieces import Piece
from kerr_readout.records.layouts.signals import find_signals
from kerr_readout.records.vocabulary import Role, split_qubit, stated_role

_ATTRIBUTES = ("qubit", "qubit_name")
# I1 and Q1, or I_g2 and Q_e2, as a multiplexed QUA program streams them; and the labels that go with them.
_NUMBERED = re.compile(rf"((?:[iq](?:_?(?:{names.STATE}))?)|states?|labels?)_?(\d+)", re.IGNORECASE)


def divide(piece: Piece) -> list[Piece]:
    owned: dict[str, list[Array]] = defaultdict(list)
    shared: list[Array] = []
    keys = {key for array in piece.arrays for key in array.keys}
    numbers_are_qubits = _numbers_are_qubits(piece)
    for array in piece.arrays:
        qubit, alias = _owner(piece, array, numbers_are_qubits, keys)
        (shared if qubit is None else owned[qubit]).append(replace(array, alias=alias))
    if piece.place.qubit is not None or piece.spec.tones is not None or not owned:
        return [piece]
    piece.require_few(Role.QUBIT, len(owned))
    pieces = {name: piece.part([*own, *shared]).at(Role.QUBIT, name) for name, own in owned.items()}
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
    holders = [
        array.attributes,
        *(piece.groups.get("/".join(groups[:end]), {}) for end in range(len(groups), 0, -1)),
    ]
    if declared := _declared(holders):
        return declared, alias
    if stated_role(piece.spec.axes, "group") == Role.QUBIT and array.group:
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
        return {array.name for arrays in find_signals(piece, piece.spec).values() for array in arrays} <= {
            array.name for array in own
        }
    return False
