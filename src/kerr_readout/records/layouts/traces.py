"""A piece's arrays as traces or points of I and Q, with their labels and their samples' times."""

import re
from dataclasses import replace

import numpy as np

from kerr_readout.errors import InputError
from kerr_readout.limits import require_within
from kerr_readout.records import names
from kerr_readout.records.formats.arrays import TABLE, Array
from kerr_readout.records.labels import label_name
from kerr_readout.records.layouts.axes import Shape, Source, require_channels, shots_and_time, source_of
from kerr_readout.records.layouts.long_table import fold
from kerr_readout.records.layouts.pieces import Piece
from kerr_readout.records.layouts.spacing import find_times
from kerr_readout.records.records import chunk_shots
from kerr_readout.records.vocabulary import Role

# A shorter row cannot show how I and Q lie in it.
_FEWEST_VALUES = 8


def open_source(piece: Piece, labels: Array | None, model: Shape | None, notes: list[str]) -> Source:
    """`notes` gets what was decided."""
    signal, clock = piece.signal, find_times(piece)
    if not signal.size or not piece.roles:
        raise piece.refuse(f"{signal.name} is {'a single number' if signal.size else 'empty'}.")
    shot = next((dim for dim in piece.dims_of(Role.SHOT, None) if signal.lengths[dim] == signal.size), None)
    is_list = shot and (len(signal.shape) == 1 or piece.roles[shot] or (clock and clock.shape == signal.shape))
    if shot and is_list and not (model and model[0] == 1):
        source = fold(piece, shot, clock, labels)
        how = f"one entry a {'sample' if source.samples > 1 else 'shot'}"
    else:
        piece, times = _with_times(piece, clock)
        shot, time = shots_and_time(piece, labels, times, model)
        source = replace(source_of(piece, shot, time), labels=labels, times=times)
        how = f"with time along axis {piece.number(time)}" if time and source.samples > 1 else "one point a shot"
        if not model or model[1] != source.channels:
            require_channels(piece, shot, time)
    for limit, count in (("samples a shot", source.samples), ("shots", source.shots), ("channels", source.channels)):
        require_within(limit, count, f"{signal.name} in {piece.path}")
    if any(piece.roles.values()) and len(piece.roles) > 1 and piece.kind != TABLE and not piece.stored_states:
        taken = {shot: Role.SHOT, source.time_dim: Role.TIME}
        roles = piece.roles | {dim: taken.get(dim, Role.CHANNEL) for dim in signal.dims if signal.lengths[dim] > 1}
        notes.append("axes: " + ", ".join(f"{piece.shown(dim)} = {role}" for dim, role in roles.items() if role))
    notes.append(f"{piece.kind}: {' and '.join(array.name for array in piece.signals)}, {how}")
    if source.channels == 2:
        source = _in_i_and_q(piece, source, [dim for dim in signal.dims if dim not in (shot, source.time_dim)], notes)
    if source.samples == 1 and (source.channels > 1 or piece.spec.iq is None):
        return source
    return _in_time_order(_unravelled(piece, source, model, notes), notes)


def _with_times(piece: Piece, clock: Array | None) -> tuple[Piece, np.ndarray | None]:
    """A shot's times. Where every sample has its own, they also show which axis is time."""
    signal = piece.signal
    if clock and clock.rank == 1 and (clock.size in signal.shape or 2 * clock.size in signal.shape):
        return piece, clock.entries().real.astype(float)
    if clock and clock.shape == signal.shape:
        for axis, dim in enumerate(signal.dims):
            times = clock.read(tuple(slice(None if other == axis else 1) for other in range(len(clock.shape)))).ravel()
            if np.ptp(times) and piece.roles[dim] != Role.SHOT:
                roles = piece.roles if piece.dims_of(Role.TIME) else piece.roles | {dim: Role.TIME}
                return replace(piece, roles=roles), times.astype(float)
    return piece, None


def _in_time_order(source: Source, notes: list[str]) -> Source:
    times = source.times
    if times is None or len(times) != source.samples:
        return replace(source, times=None)
    if len(set(times)) < len(times) or (np.diff(times) > 0).all():
        return source
    notes.append("the samples were put in the order of their times")
    return replace(source.mapped(lambda traces: traces[:, np.argsort(times)]), times=np.sort(times))


def _in_i_and_q(piece: Piece, source: Source, channel_dims: list[str], notes: list[str]) -> Source:
    """Two channels, with I first. Their names or units may say that one is a phase."""
    lists = (np.ravel(each) for each in piece.signal.attributes.values() if np.size(each) == 2)
    titles = [" ".join(map(label_name, entries)) for entries in zip(*lists, strict=True)]
    if len(piece.signals) == 2:
        titles = [array.title for array in piece.signals]
    for named in filter(None, map(piece.along, channel_dims)):
        if named.size == 2 and (order := names.iq_order(texts := list(map(label_name, named.load())))):
            titles = [texts[index] for index in order]
            source = source.mapped(lambda traces: traces[:, :, ::-1].copy()) if order[0] else source
    if len(phases := [index for index, title in enumerate(titles) if names.is_phase(title)]) != 1:
        return source
    (angle,) = phases
    if not (unit := piece.spec.phase_unit or names.angle_unit(titles[angle])):
        raise piece.refuse(
            "The samples are a magnitude and a phase, and the file does not say in what unit. Set "
            "data.phase_unit=degrees or data.phase_unit=radians."
        )
    is_in_decibels = bool(re.search(r"(?<![a-z])db[mv]?(?![a-z])", titles[1 - angle].lower()))
    notes.append(f"a magnitude{' in dB' * is_in_decibels} and a phase in {unit}, turned into I and Q")

    def turned(stored: np.ndarray) -> np.ndarray:
        size, phase = stored[..., 1 - angle], stored[..., angle]
        size = (10 ** (size / 20) if is_in_decibels else size) * (stored != source.blank).any(axis=2)
        phase = np.radians(phase) if unit == "degrees" else phase
        return np.stack([size * np.cos(phase), size * np.sin(phase)], axis=2)

    return replace(source.mapped(turned), blank=0)


def _unravelled(piece: Piece, source: Source, model: Shape | None, notes: list[str]) -> Source:
    """One real row as I and Q, if they are interleaved in it, or in two blocks."""
    layout = piece.spec.iq
    if layout is None and source.channels == 1 and not piece.stored_states:
        layout = _layout_of_row(piece, source, model, notes)
    if layout not in ("interleaved", "blocks"):
        return source
    if source.channels != 1 or source.samples % 2:
        raise InputError(
            f"data.iq={layout} needs one real channel with an even number of values a shot; these shots have "
            f"{source.channels} channel(s) of {source.samples}."
        )
    notes.append("I and Q interleaved" if layout == "interleaved" else "all of I, then all of Q")

    def paired(rows: np.ndarray) -> np.ndarray:
        return rows.reshape(len(rows), -1, 2) if layout == "interleaved" else rows.reshape(len(rows), 2, -1).mT.copy()

    return replace(source.mapped(paired), samples=source.samples // 2, channels=2)


def _layout_of_row(piece: Piece, source: Source, model: Shape | None, notes: list[str]) -> str | None:
    times = 0 if source.times is None else len(source.times)
    is_halved = model == (source.samples / 2, 2) or 2 * times == source.samples
    if not is_halved and (model or times == source.samples):
        return None
    some = source.read(0, min(source.shots, chunk_shots(source.samples)))[:, :, 0].astype(float)
    some = some[np.isfinite(some).all(axis=1)]
    could_show = not source.samples % 2 and source.samples >= _FEWEST_VALUES and len(some) > 1
    is_interleaved, is_blocks = could_show and _looks_interleaved(some), could_show and _looks_like_blocks(some)
    if is_halved:
        return "blocks" if is_blocks and not is_interleaved else "interleaved"
    if is_interleaved:
        raise piece.refuse(
            "Even and odd samples look like two different signals. Set data.iq=interleaved if they are I and Q, or "
            "data.iq=none if they are one channel."
        )
    if is_blocks:
        piece.cautions.append(
            "the two halves of each shot look like two signals: if they are I and Q, set data.iq=blocks"
        )
    else:
        notes.append("one real channel: no sign of I and Q (data.iq=interleaved or blocks overrules)")
    return None


def _looks_like_blocks(values: np.ndarray) -> bool:
    """Whether the mean row jumps exactly half-way, as it would from the end of I to the start of Q."""
    steps = abs(np.diff(values.mean(axis=0)))
    return bool(steps[len(steps) // 2] > max(8 * np.median(steps), 1.5 * np.delete(steps, len(steps) // 2).max()))


def _looks_interleaved(values: np.ndarray) -> bool:
    """Any signal that differs between I and Q piles up at the Nyquist frequency, in each row."""
    power = (abs(np.fft.rfft(values * np.hanning(values.shape[1]), axis=1)) ** 2).mean(axis=0)
    neighbours = np.median(power[len(power) // 2 : -2]) if len(power) > 6 else power[-3]
    return bool(power[-3:].max() > neighbours * (1.5 + 8 / len(values) ** 0.5) + 1e-9 * power.max())
