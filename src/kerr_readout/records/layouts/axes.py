"""Shots from arrays: which of the axes that nothing names counts the shots, and which is time."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from kerr_readout.errors import InputError
from kerr_readout.limits import LIMITS
from kerr_readout.records.averages import TOO_FEW_SAMPLES
from kerr_readout.records.formats.arrays import COLUMN_NUMBERS, Array, reading
from kerr_readout.records.layouts.pieces import Piece
from kerr_readout.records.names import MOST_PREPARED_STATES, Role, offered_roles, stated_role
from kerr_readout.records.records import as_traces

# (samples, channels) of the model that the shots are meant for.
Shape = tuple[int, int]


@dataclass(frozen=True)
class Source:
    """Shots on disk. `read` gives a range of them as (shots, samples, channels)."""

    shots: int
    samples: int
    channels: int
    read: Callable[[int, int], np.ndarray]
    blank: complex | None = None  # what a shot that was never written reads as
    labels: Array | None = None
    times: np.ndarray | None = None  # of a shot's samples
    time_dim: str | None = None  # None for a flat list

    def mapped(self, change: Callable[[np.ndarray], np.ndarray]) -> "Source":
        return replace(self, read=lambda start, stop: change(self.read(start, stop)))

    def folded(self, samples: int) -> "Source":
        """Points that are in truth the samples of traces, one after the other."""

        def read(start: int, stop: int) -> np.ndarray:
            return self.read(start * samples, stop * samples).reshape(-1, samples, self.channels)

        return replace(self, shots=self.shots // samples, samples=samples, read=read)


def source_of(piece: Piece, shot: str | None, time: str | None) -> Source:
    """Whatever other axes there are hold channels."""
    signal = piece.signal
    shots, samples = (signal.lengths[dim] if dim else 1 for dim in (shot, time))
    width = signal.size // (shots * samples)
    order = {dim: slice(None) for dim in (shot, time, *signal.dims) if dim}

    def read(start: int, stop: int) -> np.ndarray:
        with reading(piece.path):
            blocks = [array.block(order | {shot: slice(start, stop)} if shot else order) for array in piece.signals]
        parts = [as_traces(block.reshape(-1, samples, width)) for block in blocks]
        return np.concatenate(parts, axis=2) if len(parts) > 1 else parts[0]

    return Source(shots, samples, width * piece.values_an_entry, read, signal.blank, time_dim=time)


def shots_and_time(
    piece: Piece, labels: Array | None, times: np.ndarray | None, model: Shape | None
) -> tuple[str | None, str | None]:
    """Their axes, as far as the labels and sample times tell. A point has no time, and a lone trace no shots."""
    signal, unknown = piece.signal, piece.dims_of(None)
    length = dict(zip((None, *signal.dims), (1, *signal.shape), strict=True))
    # With no axis to spare, there is one shot, or one sample.
    spare = [*unknown] if len(piece.dims_of(None, Role.SHOT, Role.TIME)) > 1 else [*unknown, None]
    pairs = product(piece.dims_of(Role.SHOT) or spare, piece.dims_of(Role.TIME) or spare)
    if not (choices := [(shot, time) for shot, time in pairs if shot != time]):
        raise piece.refuse(
            f"No axis of {signal.name} counts shots or time, so it holds averages, which say nothing of single shots. "
            "Save every shot; or if an axis does count them, call it shot in data.axes."
        )
    if labels and not (choices := [pair for pair in choices if length[pair[0]] == labels.shape[0]]):
        raise piece.refuse(
            f"The label count does not match: {labels.shape[0]} labels for {signal.name} of shape {signal.shape}."
        )
    samples = len(times) if times is not None else model[0] if model else 0
    # One real row may hold both I and Q.
    fitting = {samples, 2 * samples if piece.values_an_entry == 1 else samples}
    most = max(length[shot] * length[time] for shot, time in choices)
    is_as_defined = piece.is_plain and not piece.kind.startswith("MATLAB")
    clues: list[Callable[[str | None, str | None], bool]] = [
        lambda shot, time: shot is not None and shot == piece.uneven,
        lambda shot, time: signal.size <= LIMITS["channels"] * length[shot] * length[time],
        lambda shot, time: length[time] in fitting,
        lambda shot, time: is_as_defined and [shot] == unknown[:1],
        # What is left over holds the channels, and is the shortest axis.
        lambda shot, time: length[shot] * length[time] == most,
    ]
    for clue in clues:
        choices = [pair for pair in choices if clue(*pair)] or choices
    if model and model[0] > 1 and fitting.isdisjoint(signal.shape):
        return choices[0]  # no axis fits the model, which will say so
    shot, time = min(choices, key=lambda pair: length[pair[1]])
    if signal.size * piece.values_an_entry == 2 * length[shot] and not piece.stored_states:
        return shot, None  # two real values a shot are an I, Q point
    if time and length[time] > 1 and len(dims := {own for _, own in choices if own}) > 1:
        keys = (f"data.time_axis={piece.number(dim)} ({length[dim]} samples)" for dim in sorted(dims, key=piece.number))
        ways = ways_out(piece, time, f"For traces, set {' or '.join(keys)}.")
        raise piece.refuse(f"It is not clear which axis of {signal.name} is time, if any. {ways}")
    return shot, time


def require_channels(piece: Piece, shot: str | None, time: str | None) -> None:
    """Beyond one I and one Q, a further axis is more often qubits than channels, and they would read far too well."""
    signal, axes = piece.signal, piece.spec.axes
    rest = [dim for dim, length in signal.lengths.items() if dim not in (shot, time) and length > 1]
    if math.prod(signal.lengths[dim] for dim in rest) * piece.values_an_entry <= 2 or isinstance(axes, tuple | list):
        return
    is_trace = time and signal.lengths[time] > 1
    for dim in sorted(rest, key=lambda dim: piece.roles[dim] is not None):  # those with no role first
        is_said = piece.roles[dim] == Role.CHANNEL or (piece.is_plain and rest == [signal.dims[-1]])
        if not (is_trace and is_said) and not stated_role(axes, str(piece.number(dim)), dim):
            raise unclear(piece, dim, without=Role.TIME)


def unclear(piece: Piece, dim: str, without: Role | None = None) -> InputError:
    what = f"{piece.shown(dim)} of {piece.signal.name}, of length {piece.signal.lengths[dim]}"
    return piece.refuse(f"It is not clear what {what}, counts. Set {_offer(piece, dim, without)}.")


def _offer(piece: Piece, dim: str, without: Role | None) -> str:
    name = piece.shown(dim).removeprefix("axis ")
    return offered_roles(name, piece.signal.lengths[dim], piece.spec.axes, piece.lacks_states, without)


def ways_out(piece: Piece, dim: str, timed: str, looks_like_points: bool = False) -> str:
    """What to set if an axis is time, and what if it is not, with the likelier first."""
    signal, length = piece.signal, piece.signal.lengths[dim]
    offer = _offer(piece, dim, without=Role.TIME)
    way = f"If these are points, say what {piece.shown(dim)}, of length {length}, counts: {offer}."
    is_table = signal.dims[1:] == (dim,) and signal.dtype.kind != "c"
    if is_table and piece.lacks_states and length in range(4, 2 * MOST_PREPARED_STATES + 1, 2):
        numbers = signal.attributes.get(COLUMN_NUMBERS, range(1, length + 1))
        pairs = ",".join(f"{state}:[{i},{q}]" for state, i, q in zip("gefh", numbers[::2], numbers[1::2], strict=False))
        way = f"If each state has a column of I and then one of Q, set 'data.records={{{pairs}}}'. {way}"
    return f"{way} {timed}" if looks_like_points or length <= TOO_FEW_SAMPLES else f"{timed} {way}"
