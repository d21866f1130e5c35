"""Which axis of an array counts shots and which is time."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from kerr_readout.errors import InputError
from kerr_readout.limits import require_within
from kerr_readout.records import names
from kerr_readout.records.averages import TOO_FEW_SAMPLES
from kerr_readout.records.formats.arrays import COLUMN_NUMBERS, Array, Contents, reading
from kerr_readout.records.labels import label_name
from kerr_readout.records.records import as_traces
from kerr_readout.records.vocabulary import MOST_PREPARED_STATES, Role, StatedRoles, offered_roles


@dataclass(frozen=True)
class Source:
    """Shots on disk. `read` gives a range of them as (shots, samples, channels)."""

    shots: int
    samples: int
    channels: int
    read: Callable[[int, int], np.ndarray]
    blank: complex | None = None  # what a shot that was never written reads as

    def in_quadratures(self, layout: str) -> "Source":
        """One real row as I and Q, "interleaved" or in "blocks"."""
        if self.channels != 1 or self.samples % 2:
            raise InputError(
                f"data.iq={layout} needs one real channel with an even number of values a shot; these shots "
                f"have {self.channels} channel(s) of {self.samples}."
            )

        def read(start: int, stop: int) -> np.ndarray:
            rows = self.read(start, stop)
            return (
                rows.reshape(len(rows), -1, 2) if layout == "interleaved" else rows.reshape(len(rows), 2, -1).mT.copy()
            )

        return replace(self, samples=self.samples // 2, channels=2, read=read)

    def as_one_trace(self) -> "Source":
        """Points that are in truth the samples of one trace."""
        return Source(1, self.shots, self.channels, lambda *_: self.read(0, self.shots).transpose(1, 0, 2))

    def reordered(self, samples: Any = slice(None), channels: Any = slice(None)) -> "Source":
        return replace(self, read=lambda *span: self.read(*span)[:, samples][:, :, channels])


@dataclass(frozen=True)
class Hints:
    """What is known apart from the array's shape."""

    time_axis: int | None = None
    shots: int | None = None
    samples: tuple[int, ...] = ()
    shot_axis: int | None = None
    for_model: bool = False
    lacks_states: bool = False
    stated: StatedRoles = None


def channels_of(arrays: list[Array]) -> int:
    return sum(2 if array.dtype.kind == "c" else 1 for array in arrays)


def oriented_source(contents: Contents, arrays: list[Array], hints: Hints) -> tuple[Source, int]:
    """The arrays as a source of shots, and their time axis."""
    shape = arrays[0].shape
    if any(array.shape != shape for array in arrays):
        raise contents.refuse(f"{' and '.join(array.name for array in arrays)} differ in shape.")
    if not arrays[0].size:
        raise contents.refuse(f"{arrays[0].name} is empty.")
    is_settled = Role.SHOT in arrays[0].roles and Role.TIME in arrays[0].roles
    is_flat = arrays[0].rank <= 1 and not is_settled
    if is_flat and (len(shape) == 1 or hints.shots == arrays[0].size or hints.samples[:1] == (1,)):
        return point_source(contents, arrays), 0
    shot_axis, time_axis = _choose_axes(contents, arrays[0], hints)

    def read(start: int, stop: int) -> np.ndarray:
        with reading(contents.path):
            parts = [
                np.moveaxis(a.along(shot_axis, slice(start, stop)), (shot_axis, time_axis), (0, 1)) for a in arrays
            ]
        parts = [as_traces(part.reshape(*part.shape[:2], -1)) for part in parts]
        return np.concatenate(parts, axis=2) if len(parts) > 1 else parts[0]

    shots, samples = shape[shot_axis], shape[time_axis]
    source = Source(shots, samples, channels_of(arrays) * arrays[0].size // (shots * samples), read)
    way_out = "If one of its axes counts the states, set data.state_axis."
    for limit, count in (("samples a shot", samples), ("shots", shots), ("channels", source.channels)):
        require_within(limit, count, f"{arrays[0].name} in {contents.path}", way_out * (limit == "channels"))
    # Two real values a shot are an I, Q point.
    is_point = (samples, source.channels) == (2, 1)
    source = source.in_quadratures("interleaved") if is_point else source
    for axis in range(len(shape)):
        if shape[axis] == source.channels == 2 and axis != shot_axis and (is_point or axis != time_axis):
            named = contents.coordinate(arrays[0], axis)
            order = names.iq_order([label_name(name) for name in named.load()]) if named else None
            source = source.reordered(channels=list(order)) if order else source
    return source, time_axis


def point_source(contents: Contents, arrays: list[Array]) -> Source:
    """Arrays with one integrated value a shot."""
    require_within("shots", arrays[0].size, f"{arrays[0].name} in {contents.path}")

    def read(start: int, stop: int) -> np.ndarray:
        with reading(contents.path):
            parts = [array.along(int(np.argmax(array.shape)), slice(start, stop)).ravel() for array in arrays]
        return np.concatenate([as_traces(part, points=True) for part in parts], axis=2)

    return Source(arrays[0].size, 1, channels_of(arrays), read)


def _choose_axes(contents: Contents, array: Array, hints: Hints) -> tuple[int, int]:
    shape, axes = array.shape, range(len(array.shape))
    if len(shape) < 2:
        raise contents.refuse(f"{array.name} is a single number.")
    if hints.time_axis is not None and not -len(shape) <= hints.time_axis < len(shape):
        raise contents.refuse(f"data.time_axis is {hints.time_axis}, but {array.name} has {len(shape)} axes.")
    pairs = [(shot, time) for shot in axes for time in axes if shot != time]
    if hints.time_axis is not None:
        pairs = [(shot, time) for shot, time in pairs if time == hints.time_axis % len(shape)]
    if hints.shots is not None and not (pairs := [pair for pair in pairs if shape[pair[0]] == hints.shots]):
        raise contents.refuse(
            f"The label count does not match: {hints.shots} labels for {array.name} of shape {shape}."
        )
    roles = array.roles or (None,) * len(shape)
    shortest = min(array.size // (shape[shot] * shape[time]) for shot, time in pairs)
    clues: list[Callable[[int, int], bool]] = [
        lambda shot, time: roles[time] == Role.TIME,
        lambda shot, time: roles[shot] == Role.SHOT,
        lambda shot, time: Role.CHANNEL not in (roles[shot], roles[time]),
        lambda shot, time: shot == hints.shot_axis,
        lambda shot, time: shape[time] in hints.samples,
        # What is left over holds the channels, and is the shortest axis.
        lambda shot, time: array.size // (shape[shot] * shape[time]) == shortest,
    ]
    for clue in clues:
        pairs = [pair for pair in pairs if clue(*pair)] or pairs
    if hints.for_model and set(shape).isdisjoint(hints.samples):
        return pairs[0]  # no axis fits the model, which will say so
    if len({time for _, time in pairs}) > 1 and max(sorted(shape)[:-1]) > 2:
        times = sorted({time for _, time in pairs})
        choices = " or ".join(f"data.time_axis={array.axis_numbers[time]} ({shape[time]} samples)" for time in times)
        shortest = min(times, key=shape.__getitem__)
        timed, doubt = f"For traces, set {choices}.", if_not_time(array, shortest, hints)
        ways = (doubt, timed) if shape[shortest] <= TOO_FEW_SAMPLES else (timed, doubt)
        raise contents.refuse(f"It is not clear which axis of {array.name} is time, if any. {' '.join(ways)}")
    return min(pairs, key=lambda pair: shape[pair[1]])


def if_not_time(array: Array, axis: int, hints: Hints) -> str:
    """The way out for an axis that was about to be taken for time."""
    number, length = array.axis_numbers[axis], array.shape[axis]
    offer = offered_roles(str(number), length, hints.stated, hints.lacks_states, without=Role.TIME)
    way = f"If these are points, say what axis {number}, of length {length}, counts: {offer}."
    is_table = len(array.shape) == 2 and axis == 1 and array.dtype.kind != "c"
    if not (is_table and hints.lacks_states and length in range(4, 2 * MOST_PREPARED_STATES + 1, 2)):
        return way
    numbers = array.attributes.get(COLUMN_NUMBERS, range(1, length + 1))
    pairs = ",".join(f"{state}:[{i},{q}]" for state, i, q in zip("gefh", numbers[::2], numbers[1::2], strict=False))
    return f"If each state has a column of I and then one of Q, set 'data.records={{{pairs}}}'. {way}"


def looks_like_blocks(traces: np.ndarray) -> bool:
    """Whether the mean of one real channel jumps exactly half-way, as it would from the end of I to the start of Q."""
    values = traces[np.isfinite(traces).all(axis=(1, 2)), :, 0].astype(float)
    if values.shape[1] % 2 or values.shape[1] < 8 or len(values) < 2:
        return False
    steps = abs(np.diff(values.mean(axis=0)))
    return bool(steps[len(steps) // 2] > max(8 * np.median(steps), 1.5 * np.delete(steps, len(steps) // 2).max()))


def looks_interleaved(traces: np.ndarray) -> bool:
    """Whether even and odd samples of one real channel behave as two different signals."""
    values = traces[np.isfinite(traces).all(axis=(1, 2)), :, 0].astype(float)
    if values.shape[1] % 2 or values.shape[1] < 8 or len(values) < 2:
        return False
    # Any signal that differs between I and Q piles up at the Nyquist frequency, in each shot.
    power = (abs(np.fft.rfft(values * np.hanning(values.shape[1]), axis=1)) ** 2).mean(axis=0)
    neighbours = np.median(power[len(power) // 2 : -2]) if len(power) > 6 else power[-3]
    return bool(power[-3:].max() > neighbours * (1.5 + 8 / len(values) ** 0.5) + 1e-9 * power.max())
