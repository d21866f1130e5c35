"""Tables, and lists beside the samples with an entry a row. A column may hold the qubit, a setting or the round."""

import re
from dataclasses import replace
from functools import partial

import numpy as np

from kerr_readout.data import names
from kerr_readout.data.formats.arrays import WHOLE_READ_LIMIT, Array
from kerr_readout.data.labels import is_lone, is_missing, label_name
from kerr_readout.data.layouts.pieces import Piece
from kerr_readout.data.layouts.signals import coordinates_of
from kerr_readout.data.layouts.traces import find_times
from kerr_readout.data.names import DIVIDING, AxisRole, is_stepped, repeats, stated_role
from kerr_readout.data.records import as_traces
from kerr_readout.data.spec import Swept
from kerr_readout.errors import LIMITS

# What a lab's own discriminator made of each shot.
_OUTCOME = re.compile(r"state|result|outcome|predict|assign|classif|discrim|threshold", re.IGNORECASE)
# So many rows show whether the signal depends on a column, by this many standard deviations.
_CHECKED_ROWS = 20_000
_CHECKED_VALUES = 2_000_000
_SIGNIFICANCE = 4.0


def divide(piece: Piece) -> list[Piece]:
    """By the qubit first, since a column may hold one value for each qubit, and be no setting."""
    if (dim := _row_dim(piece)) is None or piece.spec.tones is not None:
        return [piece]
    piece = piece.changed(partial(_as_stated, piece))
    rows = piece.signal.lengths[dim]
    taken = {array.name for array in (piece.labels, find_times(piece)) if array}
    columns = [
        array.loaded()
        for array in piece.arrays
        if array.name not in taken and array.group == piece.signal.group and _is_column(array, rows)
    ]
    if not columns:
        return [piece]
    states = _states(piece, rows)
    roles = [(column, _role(piece, column, states)) for column in columns]
    for wanted in DIVIDING:
        if column := next((column for column, role in roles if role == wanted), None):
            return [each for part in _parts(piece, dim, column, wanted) for each in divide(part)]
    for column in (column for column, role in roles if role is None):
        _require_harmless(piece, dim, column, states)
    return [_accounted_for(piece, dim, roles)]


def _row_dim(piece: Piece) -> str | None:
    """The axis of shots, or the only one that could be."""
    counts = piece.signal.size, max(piece.labels.shape, default=0) if piece.labels else 0
    dims = piece.dims_of(AxisRole.SHOT) or [dim for dim in piece.dims_of(None) if piece.signal.lengths[dim] in counts]
    return dims[0] if len(dims) == 1 else None


def _is_column(array: Array, rows: int) -> bool:
    is_readable = not array.problem and array.size * array.dtype.itemsize <= WHOLE_READ_LIMIT
    return array.rank == 1 and array.size == rows and is_readable


def _states(piece: Piece, rows: int) -> np.ndarray:
    """A number for each row's state, or all the same if nothing tells them apart."""
    if piece.labels and _is_column(piece.labels, rows):
        return np.unique(piece.labels.entries(), return_inverse=True)[1].clip(max=LIMITS["states"])
    return np.zeros(rows, int) if (ordered := piece.spec.ordered_labels(rows)) is None else ordered


def _as_stated(piece: Piece, array: Array) -> Array:
    """A column that the user calls the shot or the time gets that name, by which it is found."""
    role = stated_role(piece.spec.axes, array.leaf, array.alias) if array.rank == 1 else None
    return replace(array, alias=str(role)) if role in (AxisRole.SHOT, AxisRole.TIME) else array


def _name(column: Array) -> str:
    return column.alias or column.leaf


def _where(column: Array, row: int) -> str:
    return f"row {row}" if column.lines is None else f"line {column.lines[row]}"


def _rows(piece: Piece, dim: str, rows: np.ndarray) -> Piece:
    count = piece.signal.lengths[dim]

    def part(array: Array) -> Array:
        if dim in array.dims:
            return array.rows(array.dims.index(dim), rows)
        return array.rows(array.shape.index(count), rows) if array.shape.count(count) == 1 else array

    ids = rows if piece.shot_ids is None else piece.shot_ids[rows]
    return replace(piece.changed(part), shot_ids=ids, roles=piece.roles | {dim: AxisRole.SHOT})


def _parts(piece: Piece, dim: str, column: Array, role: AxisRole) -> list[Piece]:
    values = column.entries()
    if (gaps := is_missing(values)).any():
        where = _where(column, int(gaps.argmax()))
        raise piece.refuse(f"The column {_name(column)} names no {role} in {where}. Fill or delete it.")
    distinct, firsts, places, counts = np.unique(values, return_index=True, return_inverse=True, return_counts=True)
    piece.require_few(role, len(distinct))
    rest = piece.part([a for a in piece.arrays if a.name != column.name], f"column {_name(column)} = {role}")
    # Each part of a flat table would otherwise read all of it again.
    rest = rest.changed(lambda array: array.loaded() if _is_column(array, len(values)) else array)
    groups = np.split(np.argsort(places, kind="stable"), np.cumsum(counts)[:-1])
    is_slip = is_lone(counts)
    piece.cautions += [
        f"only {_where(column, first)} has the {role} {label_name(values[first])!r}, so it is left out as a slip or a "
        "row of totals"
        for first in firsts[is_slip]
    ]
    swept, is_round = Swept(_name(column), column.unit), role == AxisRole.ROUND
    # A table's qubits are ordered by their names alone.
    return [
        _rows(rest, dim, groups[at]).at(role, distinct[at], int(at) if is_round else 0, swept)
        for at in (range(len(distinct)) if is_round else np.argsort(firsts))
        if not is_slip[at]
    ]


def _role(piece: Piece, column: Array, states: np.ndarray) -> AxisRole | None:
    """What the user says; or else what its name or the file says, if its values bear that out."""
    if stated := stated_role(piece.spec.axes, column.leaf, column.alias):
        return stated
    values, role = column.entries(), names.usual_role(_name(column))
    if repeats(values):
        places = np.unique(values, return_inverse=True)[1]
        counts = np.zeros((places.max() + 1, states.max() + 1), int)  # rows, by value and state
        np.add.at(counts, (places, states), 1)
        if role == AxisRole.QUBIT and piece.place.qubit is None:
            return role
        if np.count_nonzero(counts, axis=0).max() == 1:
            return AxisRole.IGNORE  # each state has one value, as the height of the π pulse has
        # Every round has the same shots of each state, which a column of outcomes has not.
        if role == AxisRole.ROUND and len(counts) <= LIMITS["rounds"] and (counts == counts[0]).all():
            return role
        if role == AxisRole.SETTING and (is_stepped(values) or values.dtype.kind == "f"):
            return role
    if (
        names.is_counter(values)
        or column.keys[-1] in names.SHOT_IDS
        or (role == AxisRole.SHOT and not is_stepped(values))
    ):
        return AxisRole.SHOT
    is_swept = column.leaf in coordinates_of(piece.signal) and role not in (
        AxisRole.SHOT,
        AxisRole.TIME,
        AxisRole.STATE,
    )
    return AxisRole.SETTING if is_swept and is_stepped(values) else None


def _accounted_for(piece: Piece, dim: str, roles: list[tuple[Array, AxisRole | None]]) -> Piece:
    counters = [column for column, role in roles if role == AxisRole.SHOT]
    unused = [_name(column) for column, role in roles if role != AxisRole.SHOT]
    # An axis of shots has been named already, and its coordinate is no news.
    notes = [f"column {_name(column)} = shot" for column in counters if column.leaf != dim]
    notes += [f"not used: {', '.join(unused)}"] if unused else []
    piece = piece.part(piece.arrays, *notes)
    if not counters or piece.shot_ids is None:
        return piece
    piece.shot_ids = ids = counters[0].entries()
    # The nth shot of each part is then the same shot.
    return _rows(piece, dim, np.argsort(ids)) if len(np.unique(ids)) == len(ids) else piece


def _require_harmless(piece: Piece, dim: str, column: Array, states: np.ndarray) -> None:
    """Rows are pooled over a column of unknown meaning only if the signal does not depend on it."""
    values, signal = column.entries(), piece.signal
    if not is_stepped(values) or _OUTCOME.search(_name(column)):
        return
    # In a long table of traces with no times, one column may count the samples.
    clock = find_times(piece) or piece.nearest_list(*names.SAMPLE_IDS)
    is_clock = clock.name == column.name if clock else piece.spec.dt is not None and column.is_numeric
    if signal.rank == 1 and is_clock:
        return
    count = min(len(values), _CHECKED_ROWS, max(1, _CHECKED_VALUES * len(values) // signal.size))
    rows = np.sort(np.random.default_rng(0).choice(len(values), count, replace=False))
    blocks = [array.block({dim: slice(None)}) for array in _rows(piece, dim, rows).signals]
    levels = np.hstack([as_traces(block.reshape(count, -1).mean(axis=1), points=True)[:, 0] for block in blocks])
    is_sound = np.isfinite(levels).all(axis=1)
    groups = np.unique(values[rows], return_inverse=True)[1]
    if _dependence(levels[is_sound], groups[is_sound], states[rows][is_sound]) > _SIGNIFICANCE:
        first, steps = AxisRole.SETTING if column.is_numeric else AxisRole.QUBIT, len(np.unique(values))
        offer = piece.offered_roles(_name(column), steps, AxisRole.CHANNEL, first)
        raise piece.refuse(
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
