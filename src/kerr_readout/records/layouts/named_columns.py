"""Tables, and lists beside the samples with an entry a row. A column may hold the qubit, a setting or the round."""

import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from kerr_readout.errors import InputError
from kerr_readout.limits import LIMITS
from kerr_readout.records.formats.arrays import WHOLE_READ_LIMIT, Array
from kerr_readout.records.labels import is_lone, is_missing, label_name
from kerr_readout.records.layouts.pieces import Piece, Swept, values_of
from kerr_readout.records.layouts.roles import coordinates_of
from kerr_readout.records.layouts.spacing import find_times
from kerr_readout.records.names import SHOT_IDS
from kerr_readout.records.records import as_traces
from kerr_readout.records.vocabulary import (
    DIVIDING,
    Role,
    is_counter,
    is_stepped,
    offered_roles,
    repeats,
    stated_role,
    usual_role,
)

# What a lab's own discriminator made of each shot.
_OUTCOME = re.compile(r"state|result|outcome|predict|assign|classif|discrim|threshold", re.IGNORECASE)
# So many rows show whether the signal depends on a column, by this many standard deviations.
_CHECKED_ROWS = 20_000
_CHECKED_VALUES = 2_000_000
_SIGNIFICANCE = 4.0
_NAMES_FOR_FOLDING = {Role.SHOT: "shot", Role.TIME: "time"}


def divide(piece: Piece) -> list[Piece]:
    """By the qubit first, since a column may hold one value for each qubit, and be no setting."""
    table = _Table.of(piece)
    return list(_divided(table)) if table else [piece]


class _Table:
    """
    Attributes:
        axis: That of the samples along which the rows run.
        columns: What is not the samples, the labels or the times.
    """

    def __init__(self, piece: Piece, axis: int, columns: list[Array], labels: np.ndarray) -> None:
        self.piece = piece
        self.axis = axis
        self.columns = columns
        self.labels = labels

    @classmethod
    def of(cls, piece: Piece) -> "_Table | None":
        piece = _with_stated_names(piece)
        signals = piece.signals()
        first = signals[0]
        labels = piece.labels()
        axes = first.axes_of(Role.SHOT) or [
            axis
            for axis, length in enumerate(first.shape)
            if length == first.size or (labels and length in labels.shape and length == max(labels.shape))
        ]
        if len(axes) != 1 or any(array.shape != first.shape for array in signals):
            return None
        rows = first.shape[axes[0]]
        taken = {array.name for array in filter(None, [*signals, labels, find_times(piece.scope())])}
        columns = [
            array
            for array in piece.contents.arrays
            if array.name not in taken and array.group == first.group and _is_column(array, rows)
        ]
        if not columns:
            return None
        states = _states(piece, labels, rows)
        return cls(piece, axes[0], [column.loaded() for column in columns], states)

    def without(self, column: Array, note: str) -> "_Table":
        piece = self.piece.holding(self.piece.contents.arrays, note)
        return _Table(piece, self.axis, [each for each in self.columns if each is not column], self.labels)

    def rows(self, rows: np.ndarray) -> "_Table":
        count = len(self.labels)
        signals = {array.name for array in self.piece.signals()}
        columns = {column.name: column.rows(int(np.argmax(column.shape)), rows) for column in self.columns}

        def part(array: Array) -> Array:
            if array.name in signals:
                return array.rows(self.axis, rows)
            is_by_row = array.shape.count(count) == 1
            return columns.get(array.name) or (array.rows(array.shape.index(count), rows) if is_by_row else array)

        piece = self.piece.holding([part(array) for array in self.piece.contents.arrays])
        ids = rows if self.piece.shot_ids is None else self.piece.shot_ids[rows]
        return _Table(replace(piece, shot_ids=ids), self.axis, list(columns.values()), self.labels[rows])


def _is_column(array: Array, rows: int) -> bool:
    is_readable = "problem" not in array.attributes and array.size * array.dtype.itemsize <= WHOLE_READ_LIMIT
    return array.rank == 1 and array.size == rows and is_readable


def _states(piece: Piece, labels: Array | None, rows: int) -> np.ndarray:
    """A number for each row's state, or all the same if nothing tells them apart."""
    if labels and labels.rank == 1 and labels.size == rows and "problem" not in labels.attributes:
        return np.unique(values_of(labels), return_inverse=True)[1]
    return np.zeros(rows, int) if (ordered := piece.spec.ordered_labels(rows)) is None else ordered


def _with_stated_names(piece: Piece) -> Piece:
    """A column that the user calls the state, the shot or the time gets a name by which it is found."""
    if not isinstance(piece.spec.axes, dict):
        return piece
    arrays = []
    for array in piece.contents.arrays:
        role = stated_role(piece.spec.axes, array.leaf, array.alias) if array.rank == 1 else None
        if role == Role.STATE:
            piece = replace(piece, spec=replace(piece.spec, labels=array.name))
        arrays.append(replace(array, alias=_NAMES_FOR_FOLDING[role]) if role in _NAMES_FOR_FOLDING else array)
    return piece.holding(arrays)


def _name(column: Array) -> str:
    return column.alias or column.leaf


def _divided(table: _Table) -> Iterator[Piece]:
    roles = {column.name: _role(table, column) for column in table.columns}
    dividing = (column for role in DIVIDING for column in table.columns if roles[column.name] == role)
    if (column := next(dividing, None)) is None:
        yield _accounted_for(table, roles)
        return
    role = roles[column.name]
    assert role is not None
    values = values_of(column)
    if (gaps := is_missing(values)).any():
        where = _where(column, int(gaps.argmax()))
        raise table.piece.contents.refuse(f"The column {_name(column)} names no {role} in {where}. Fill or delete it.")
    distinct, firsts, places = np.unique(values, return_index=True, return_inverse=True)
    table.piece.require_few(role, len(distinct))
    rest = table.without(column, f"column {_name(column)} = {role}")
    if table.piece.signals()[0].rank == 1:
        # Each part of a flat table would otherwise read all of it again.
        rest.piece = rest.piece.with_signals(_loaded_if_small)
    counts = np.bincount(places)
    groups = np.split(np.argsort(places, kind="stable"), np.cumsum(counts)[:-1])
    is_slip = is_lone(counts)
    for position in range(len(distinct)) if role == Role.ROUND else np.argsort(firsts):
        if is_slip[position]:
            table.piece.contents.cautions.append(
                f"only {_where(column, firsts[position])} has the {role} {label_name(distinct[position])!r}, so it is "
                "left out as a slip or a row of totals"
            )
            continue
        part = rest.rows(groups[position])
        # A table's qubits are ordered by their names alone.
        rank = int(position) if role == Role.ROUND else 0
        part.piece = part.piece.at(role, distinct[position], rank, Swept(_name(column), column.unit))
        yield from _divided(part)


def _where(column: Array, row: int) -> str:
    return f"row {row}" if column.lines is None else f"line {column.lines[row]}"


def _loaded_if_small(array: Array) -> Array:
    return array.loaded() if _is_column(array, array.size) else array


def _role(table: _Table, column: Array) -> Role | None:
    """What the user says; or else what its name or the file says, if its values bear that out."""
    piece = table.piece
    if stated := stated_role(piece.spec.axes, column.leaf, column.alias):
        return stated
    values = values_of(column)
    role = usual_role(_name(column))
    if role == Role.QUBIT and piece.place.qubit is None and repeats(values):
        return role
    if len(np.unique(values)) == 1 or _follows_state(values, table.labels):
        return Role.IGNORE
    if role == Role.ROUND and is_stepped(values) and _has_equal_rounds(values, table.labels):
        return role
    if role == Role.SETTING and repeats(values) and (is_stepped(values) or values.dtype.kind == "f"):
        return role
    if is_counter(values) or column.keys[-1] in SHOT_IDS or (role == Role.SHOT and not is_stepped(values)):
        return Role.SHOT
    is_swept = column.leaf in coordinates_of(piece.signals()[0]) and role not in (Role.SHOT, Role.TIME, Role.STATE)
    return Role.SETTING if is_swept and is_stepped(values) else None


def _follows_state(values: np.ndarray, labels: np.ndarray) -> bool:
    """Whether each state has one value, as the height of the π pulse has."""
    places = np.unique(values, return_inverse=True)[1]
    return len(np.unique(places * (labels.max() + 1) + labels)) == len(np.unique(labels))


def _has_equal_rounds(values: np.ndarray, labels: np.ndarray) -> bool:
    """Every round has the same shots of each state, which a column of outcomes has not."""
    places = np.unique(values, return_inverse=True)[1]
    states = labels.max() + 1
    counts = np.bincount(places * states + labels, minlength=(places.max() + 1) * states).reshape(-1, states)
    return len(counts) <= LIMITS["rounds"] and bool((counts == counts[0]).all())


def _accounted_for(table: _Table, roles: dict[str, Role | None]) -> Piece:
    counters = [column for column in table.columns if roles[column.name] == Role.SHOT]
    unused = [column for column in table.columns if roles[column.name] != Role.SHOT]
    for column in unused:
        if roles[column.name] is None:
            _require_harmless(table, column)
    ids = values_of(counters[0]) if counters else None
    is_divided = table.piece.shot_ids is not None
    if ids is not None and is_divided and len(np.unique(ids)) == len(ids) and (ids[1:] < ids[:-1]).any():
        # The nth shot of each part is then the same shot.
        table = table.rows(np.argsort(ids))
        ids = np.sort(ids)
    # An axis of shots has been named already, and its coordinate is no news.
    said = " ".join(table.piece.contents.notes)
    notes = [f"column {role}" for role in (f"{_name(column)} = shot" for column in counters) if role not in said]
    notes += [f"not used: {', '.join(map(_name, unused))}"] if unused else []
    piece = table.piece.holding(table.piece.contents.arrays, *notes)
    return replace(piece, shot_ids=ids) if ids is not None and is_divided else piece


def _require_harmless(table: _Table, column: Array) -> None:
    """Rows are pooled over a column of unknown meaning only if the signal does not depend on it."""
    piece = table.piece
    values = values_of(column)
    if not is_stepped(values) or _OUTCOME.search(_name(column)):
        return
    first = piece.signals()[0]
    if first.rank == 1 and piece.spec.dt is not None and find_times(piece.scope()) is None:
        return  # a long table of traces, in which it counts the samples
    count = min(len(values), _CHECKED_ROWS, max(1, _CHECKED_VALUES * len(values) // first.size))
    rows = np.sort(np.random.default_rng(0).choice(len(values), count, replace=False))
    blocks = [np.moveaxis(array.rows(table.axis, rows).load(), table.axis, 0) for array in piece.signals()]
    levels = np.hstack([as_traces(block.reshape(count, -1).mean(axis=1), points=True)[:, 0] for block in blocks])
    is_sound = np.isfinite(levels).all(axis=1)
    groups = np.unique(values[rows], return_inverse=True)[1]
    if _dependence(levels[is_sound], groups[is_sound], table.labels[rows][is_sound]) > _SIGNIFICANCE:
        raise _unclear(piece, column)


def _unclear(piece: Piece, column: Array) -> InputError:
    first = Role.SETTING if column.is_numeric else Role.QUBIT
    count = len(np.unique(values_of(column)))
    offer = offered_roles(_name(column), count, piece.spec.axes, piece.lacks_states(), Role.CHANNEL, first)
    return piece.contents.refuse(
        f"The signal depends on the column {_name(column)}, and it is not clear what that is. Set {offer}; or with "
        "ignore, to pool its rows."
    )


def _dependence(levels: np.ndarray, groups: np.ndarray, labels: np.ndarray) -> float:
    """How far the groups differ within each state, in their level or their noise, in standard deviations of chance."""
    chi_square = 0.0
    freedom = 0
    for state in np.unique(labels):
        own = np.unique(groups[labels == state], return_inverse=True)[1]
        residuals = levels[labels == state] - levels[labels == state].mean(axis=0)
        for feature in np.hstack([residuals, abs(residuals)]).T:
            if feature.var() > 0:
                chi_square += (np.bincount(own, feature - feature.mean()) ** 2 / np.bincount(own)).sum() / feature.var()
                freedom += own.max()
    return float((2 * chi_square) ** 0.5 - (2 * freedom) ** 0.5)
