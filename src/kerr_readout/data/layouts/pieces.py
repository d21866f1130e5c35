"""A piece of a file on its way to shots, and the roles of its axes."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from itertools import product

import numpy as np

from kerr_readout.data.acquisition import Acquisition
from kerr_readout.data.averages import TOO_FEW_SAMPLES
from kerr_readout.data.formats.arrays import COLUMN_NUMBERS, QISKIT, TABLE, Array, Contents, distinct, reading
from kerr_readout.data.labels import label_name
from kerr_readout.data.names import DIVIDING, MOST_PREPARED_STATES, AxisRole, axes_key, is_anonymous, stated_role
from kerr_readout.data.records import as_traces
from kerr_readout.data.spec import FileSpec, Place, Swept
from kerr_readout.errors import LIMITS, InputError, require_within

# (samples, channels) of the model that the shots are meant for.
Shape = tuple[int, int]
_ROLE_LIMITS = {role: f"{role}s" for role in (*DIVIDING, AxisRole.CHANNEL, AxisRole.STATE)} | {
    AxisRole.QUBIT: "qubits in a file"
}


@dataclass(eq=False, kw_only=True)
class Piece(Contents):
    """The file's contents, with what has been worked out about them.

    Attributes:
        spec: What the user said, in the terms of these contents.
        signals: The samples, as one array or as a pair. Once they are found, `arrays` has only the others.
        labels: One of `arrays`, or those of a second file.
        trouble: Why the labels were not found. It stops nothing until they are wanted.
        tiers: The groups that may hold the shots' labels and spacing, nearest first.
        roles: Of each of the samples' axes in the file, also of those that have been divided since.
        state: Of all its shots, if each state has a file, an array or a position on an axis.
        stored_states: The states' names, if the package itself wrote the file.
        uneven: The axis in which the states differ in length, which shows that it counts the shots.
        swept: What each value of the place's setting is a value of.
        shot_ids: What the file calls each shot. None if the nth shot here is the nth of every other piece.
        acquisitions: How its qubit's shots were taken, or each qubit's of a feedline, if the file says.
        position: Of its qubit among the file's `qubits`, as a joint label such as 011 orders them.
        is_herald: Whether it is the measurement before each shot.
    """

    spec: FileSpec
    signals: list[Array] = field(default_factory=list)
    labels: Array | None = None
    trouble: InputError | None = None
    tiers: list[list[str]] = field(default_factory=list)
    roles: dict[str, AxisRole | None] = field(default_factory=dict)
    place: Place = field(default_factory=Place)
    state: str | None = None
    stored_states: tuple[str, ...] = ()
    uneven: str | None = None
    swept: tuple[Swept, ...] = ()
    shot_ids: np.ndarray | None = None
    acquisitions: tuple[Acquisition, ...] = ()
    position: int = 0
    qubits: int = 1
    is_herald: bool = False

    def at(self, role: AxisRole, value: object, position: int = 0, swept: Swept | None = None) -> "Piece":
        """As the state, qubit, round or setting that has this value, and this position among the others."""
        if role == AxisRole.STATE:
            return replace(self, state=label_name(value), labels=None, trouble=None)
        if role == AxisRole.QUBIT:
            return replace(self, place=self.place._replace(qubit=label_name(value)), position=position)
        if role == AxisRole.ROUND:
            return replace(self, place=self.place._replace(round=position))
        assert swept is not None
        is_number = isinstance(value, int | float | np.integer | np.floating) and not isinstance(value, bool)
        # Through its shortest spelling, so that 0.1 in single precision stays 0.1.
        step = float(str(value)) if is_number else label_name(value)
        return replace(self, place=self.place._replace(setting=(*self.place.setting, step)), swept=(*self.swept, swept))

    def require_few(self, role: AxisRole, count: int) -> None:
        require_within(_ROLE_LIMITS[role], count, self.path)

    def offered_roles(self, name: str, length: int, without: AxisRole | None, first: AxisRole = AxisRole.QUBIT) -> str:
        """The key for the likeliest role of an axis or a column with so many values, and every other role that fits."""
        most = {role: LIMITS[limit] for role, limit in _ROLE_LIMITS.items()}
        if not self.lacks_states:
            most[AxisRole.STATE] = 0
        elif length <= MOST_PREPARED_STATES:
            first = AxisRole.STATE
        roles = dict.fromkeys([first, *DIVIDING, AxisRole.STATE, AxisRole.SHOT, AxisRole.CHANNEL, AxisRole.TIME])
        likeliest, *others = (role for role in roles if length <= most.get(role, length) and role != without)
        return axes_key(name, likeliest, self.spec.axes) + f", or the same with {' or '.join(others)}" * bool(others)

    def changed(self, change: Callable[[Array], Array]) -> "Piece":
        """With the same done to every array."""
        arrays, signals = list(map(change, self.arrays)), list(map(change, self.signals))
        return replace(self, arrays=arrays, signals=signals, labels=self.labels and change(self.labels))

    @property
    def signal(self) -> Array:
        """The first, which stands for both of a pair."""
        return self.signals[0]

    @property
    def values_an_entry(self) -> int:
        """1 for one real array, in which I and Q may still lie along an axis."""
        return sum(2 if array.dtype.kind == "c" else 1 for array in self.signals)

    @property
    def is_plain(self) -> bool:
        """Whether the samples are called `records`, which the manual defines as (shots, samples[, channels])."""
        return "records" in self.signal.keys

    @property
    def bit_order(self) -> str:
        return self.spec.bit_order or ("right" if self.kind == QISKIT else "left")

    @property
    def lacks_states(self) -> bool:
        return self.state is None and self.labels is None and self.spec.labels is None

    def dims_of(self, *roles: AxisRole | None) -> list[str]:
        return [dim for dim in self.signal.dims if self.roles[dim] in roles]

    def number(self, dim: str) -> int:
        """By which the user knows an axis."""
        return list(self.roles).index(dim)

    def shown(self, dim: str) -> str:
        """A table has columns, and the names of its axes are ours."""
        return f"axis {self.number(dim)}" if is_anonymous(dim) or self.kind == TABLE else dim

    def along(self, dim: str) -> Array | None:
        """The coordinate of one of the samples' axes."""
        return self.coordinate(self.signal, self.signal.dims.index(dim))

    def within(self, tier: list[str]) -> list[Array]:
        groups = set(tier)
        return distinct([array for array in self.arrays if array.group in groups])

    @property
    def nearby(self) -> list[Array]:
        return [array for tier in self.tiers for array in self.within(tier)]

    def nearest(self, *keys: str) -> list[list[Array]]:
        """Arrays with these names, best first. Those in one inner list are equally good."""
        ranked = ([a for a in arrays if key in a.keys] for arrays in map(self.within, self.tiers) for key in keys)
        return [arrays for arrays in ranked if arrays]

    def nearest_list(self, *keys: str) -> Array | None:
        """The nearest array of more than one entry with one of these names."""
        lists = ([array for array in arrays if array.size > 1] for arrays in self.nearest(*keys))
        return next((own[0] for own in lists if len(own) == 1), None)


@dataclass(frozen=True)
class SampleSource:
    """Shots on disk. `read` gives a range of them as (shots, samples, channels)."""

    shots: int
    samples: int
    channels: int
    read: Callable[[int, int], np.ndarray]
    blank: complex | None = None  # what a shot that was never written reads as
    labels: Array | None = None
    times: np.ndarray | None = None  # of a shot's samples
    time_dim: str | None = None  # None for a flat list

    def mapped(self, change: Callable[[np.ndarray], np.ndarray]) -> "SampleSource":
        return replace(self, read=lambda start, stop: change(self.read(start, stop)))

    def folded(self, samples: int) -> "SampleSource":
        """Points that are in truth the samples of traces, one after the other."""

        def read(start: int, stop: int) -> np.ndarray:
            return self.read(start * samples, stop * samples).reshape(-1, samples, self.channels)

        return replace(self, shots=self.shots // samples, samples=samples, read=read)


def source_of(piece: Piece, shot: str | None, time: str | None) -> SampleSource:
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

    return SampleSource(shots, samples, width * piece.values_an_entry, read, signal.blank, time_dim=time)


def shots_and_time(
    piece: Piece, labels: Array | None, times: np.ndarray | None, model: Shape | None
) -> tuple[str | None, str | None]:
    """Their axes, as far as the labels and sample times tell. A point has no time, and a lone trace no shots."""
    signal, unknown = piece.signal, piece.dims_of(None)
    length = dict(zip((None, *signal.dims), (1, *signal.shape), strict=True))
    # With no axis to spare, there is one shot, or one sample.
    spare = [*unknown] if len(piece.dims_of(None, AxisRole.SHOT, AxisRole.TIME)) > 1 else [*unknown, None]
    pairs = product(piece.dims_of(AxisRole.SHOT) or spare, piece.dims_of(AxisRole.TIME) or spare)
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
        is_said = piece.roles[dim] == AxisRole.CHANNEL or (piece.is_plain and rest == [signal.dims[-1]])
        if not (is_trace and is_said) and not stated_role(axes, str(piece.number(dim)), dim):
            raise unclear(piece, dim, without=AxisRole.TIME)


def unclear(piece: Piece, dim: str, without: AxisRole | None = None) -> InputError:
    what = f"{piece.shown(dim)} of {piece.signal.name}, of length {piece.signal.lengths[dim]}"
    return piece.refuse(f"It is not clear what {what}, counts. Set {_offer(piece, dim, without)}.")


def _offer(piece: Piece, dim: str, without: AxisRole | None) -> str:
    name = piece.shown(dim).removeprefix("axis ")
    return piece.offered_roles(name, piece.signal.lengths[dim], without)


def ways_out(piece: Piece, dim: str, timed: str, looks_like_points: bool = False) -> str:
    """What to set if an axis is time, and what if it is not, with the likelier first."""
    signal, length = piece.signal, piece.signal.lengths[dim]
    offer = _offer(piece, dim, without=AxisRole.TIME)
    way = f"If these are points, say what {piece.shown(dim)}, of length {length}, counts: {offer}."
    is_table = signal.dims[1:] == (dim,) and signal.dtype.kind != "c"
    if is_table and piece.lacks_states and length in range(4, 2 * MOST_PREPARED_STATES + 1, 2):
        numbers = signal.attributes.get(COLUMN_NUMBERS, range(1, length + 1))
        pairs = ",".join(f"{state}:[{i},{q}]" for state, i, q in zip("gefh", numbers[::2], numbers[1::2], strict=False))
        way = f"If each state has a column of I and then one of Q, set 'data.records={{{pairs}}}'. {way}"
    return f"{way} {timed}" if looks_like_points or length <= TOO_FEW_SAMPLES else f"{timed} {way}"
