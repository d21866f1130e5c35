"""A piece's arrays as traces or points of I and Q, with their labels and their samples' times."""

import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from kerr_readout.data import names
from kerr_readout.data.formats.arrays import TABLE, Array, Contents, as_text, require_small
from kerr_readout.data.labels import label_name, spelling
from kerr_readout.data.layouts.pieces import Piece, SampleSource, Shape, require_channels, shots_and_time, source_of
from kerr_readout.data.names import AxisRole, usual_role
from kerr_readout.data.records import CHUNK_VALUES, chunk_shots
from kerr_readout.data.units import SIMULATION_UNIT, hertz_in, seconds_in, split_quantity
from kerr_readout.errors import InputError, require_within

Spacing = tuple[float, str]
# A rate above this with no unit can only be in hertz.
_SURELY_HERTZ = 1e5

# A shorter row cannot show how I and Q lie in it.
_FEWEST_VALUES = 8


def may_be_traces(piece: Piece) -> bool:
    """Whether the user or the file says so."""
    is_said = piece.is_plain or piece.spec.dt is not None or piece.spec.time_axis is not None
    return is_said or find_times(piece) is not None or stated_spacing(piece, None) is not None


def find_times(piece: Piece) -> Array | None:
    """The times of a shot's samples: an axis's coordinate, or an array with a usual name or a unit of time."""
    declared = [piece.along(dim) for dim in piece.signal.dims if piece.roles.get(dim) == AxisRole.TIME]
    dims = (
        dim for dim in piece.signal.dims if dim.lower() not in names.SHOT_IDS and usual_role(dim) != AxisRole.SETTING
    )
    timed = [a for a in map(piece.along, dims) if a and (seconds_in(a.unit) or a.dtype.kind == "m")]
    by_axis = list(filter(None, declared)) or timed
    # Quantify says what an array is only in its attributes.
    by_unit = [a for a in piece.nearby if a.alias and seconds_in(a.unit) and usual_role(a.alias) != AxisRole.SETTING]
    array = by_axis[-1] if by_axis else piece.nearest_list(*names.TIMES) or (by_unit[0] if len(by_unit) == 1 else None)
    if array and array.dtype.kind == "m":
        return array.mapped(lambda times: times / np.timedelta64(1, "ns"), float, unit="ns")
    return array if array and array.is_numeric and array.rank else None


def _entries(piece: Piece) -> Iterator[dict[str, tuple[ArrayLike, str]]]:
    """Single values by name, each with its unit: on the array itself, then in each group from the nearest on."""
    yield {key: (value, "") for key, value in piece.signal.attributes.items()}
    for tier in piece.tiers:
        values = {key: (value, "") for group in tier for key, value in piece.groups.get(group, {}).items()}
        singles = (array for array in piece.within(tier) if array.size == 1 and not array.problem)
        yield values | {a.leaf: (a.load(), a.unit) for a in singles if names.SPACING_WORDS.match(a.leaf)}


def _stated(entries: dict[str, tuple[ArrayLike, str]], usual_unit: str, where: object) -> Spacing | None:
    plain = {re.sub(r"\W+", "_", key.lower()).strip("_"): value for key, value in entries.items()}
    for key, (value, unit) in sorted(plain.items(), key=lambda item: not item[0].startswith("dt")):
        if not (match := names.SPACING.fullmatch(key)) or np.size(value) != 1:
            continue
        if match["unit"] and not (seconds_in(match["unit"]) or hertz_in(match["unit"])):
            continue
        if np.asarray(value).dtype.kind == "m":
            return float(np.ravel(value)[0] / np.timedelta64(1, "ns")) * 1e-9, "s"
        number, own_unit = split_quantity(as_text(value))
        if not 0 < number < np.inf:
            raise InputError(f"{key} in {where} is {as_text(value)!r}, which is no spacing. Overrule it with data.dt.")
        beside = next((as_text(plain[k][0]) for k in (f"{key}_unit", f"{key}_units") if k in plain), "")
        unit = own_unit or unit or match["unit"] or beside
        if not match["rate"]:
            return _with_unit(number, unit or usual_unit)
        if factor := hertz_in(unit) or (not unit and number > _SURELY_HERTZ):
            return 1 / (number * factor), "s"
    return None


def _with_unit(dt: float, unit: str) -> Spacing:
    return (dt * factor, "s") if (factor := seconds_in(unit)) else (dt, unit if unit == SIMULATION_UNIT else "")


def stated_spacing(piece: Piece, times: np.ndarray | None) -> Spacing | None:
    """From Labber's t0dt, an entry such as `dt` or `sample_rate`, or the times of one shot."""
    if labber := piece.named(f"{piece.signal.name}_t0dt"):
        return float(labber.entries()[1]), "s"
    tiers = list(_entries(piece))
    usual = next((as_text(tier[key][0]) for tier in tiers for key in ("time_unit", "time_units") if key in tier), "")
    found = (_stated(tier, usual, piece.path) for tier in tiers)
    # The shots' own times outrank an entry from any other group, and a rate, which may be the converter's before
    # decimation.
    stated = next(filter(None, found), None)
    if times is None or len(times) < 2 or (stated and stated[1] and any("dt" in tier for tier in tiers[:2])):
        return stated
    dt = float(times[-1] - times[0]) / (len(times) - 1)
    if not dt > 0 or abs(times - times[0] - dt * np.arange(len(times))).max() > 0.2 * dt:
        if stated:
            return stated
        raise InputError(f"The times in {piece.path} are not evenly spaced. Resample, or overrule with data.dt.")
    clock = find_times(piece)
    by_times = _with_unit(dt, (clock and (clock.unit or names.split_unit(clock.leaf)[1])) or usual)
    return by_times if by_times[1] or not stated else stated


def open_source(piece: Piece, labels: Array | None, model: Shape | None, notes: list[str]) -> SampleSource:
    """`notes` gets what was decided."""
    signal, clock = piece.signal, find_times(piece)
    if not signal.size or not piece.roles:
        raise piece.refuse(f"{signal.name} is {'a single number' if signal.size else 'empty'}.")
    shot = next((dim for dim in piece.dims_of(AxisRole.SHOT, None) if signal.lengths[dim] == signal.size), None)
    is_list = shot and (len(signal.shape) == 1 or piece.roles[shot] or (clock and clock.shape == signal.shape))
    if shot and is_list and not (model and model[0] == 1):
        source = _folded(piece, shot, clock, labels)
        how = f"one entry a {'sample' if source.samples > 1 else 'shot'}"
        if source.labels and (count := source.labels.shape[0]) != source.shots:
            raise piece.refuse(f"The label count does not match: {count} labels for {source.shots} shots.")
    else:
        piece, times = _with_times(piece, clock)
        shot, time = shots_and_time(piece, labels, times, model)
        source = replace(source_of(piece, shot, time), labels=labels, times=times)
        how = f"with time along axis {piece.number(time)}" if time and source.samples > 1 else "one point a shot"
        if not model or model[1] != source.channels:
            require_channels(piece, shot, time)
    for limit, count in (("samples a shot", source.samples), ("shots", source.shots), ("channels", source.channels)):
        require_within(limit, count, f"{signal.name} in {piece.path}")
    notes += _axes_notes(piece, shot, source.time_dim)
    notes.append(f"{piece.kind}: {' and '.join(array.name for array in piece.signals)}, {how}")
    if source.channels == 2:
        source = _in_i_and_q(piece, source, [dim for dim in signal.dims if dim not in (shot, source.time_dim)], notes)
    if source.samples == 1:
        if source.channels > 1 or piece.spec.iq in (None, "none"):
            return source
        # A state's one list of values can hold I and Q only if it is a trace.
        source = source.folded(source.shots) if piece.spec.averaged and piece.state else source
    return _in_time_order(_unravelled(piece, source, model, notes), notes)


def _axes_notes(piece: Piece, shot: str | None, time: str | None) -> list[str]:
    """What each axis was taken for, if the file or the user has named any, or if any has divided the shots."""
    lengths = piece.signal.lengths
    is_named = piece.spec.axes or len(lengths) < len(piece.roles) or not all(map(names.is_anonymous, lengths))
    if not is_named or len(piece.roles) < 2 or piece.kind == TABLE or piece.stored_states:
        return []
    taken = {shot: AxisRole.SHOT, time: AxisRole.TIME}
    roles = piece.roles | {dim: taken.get(dim, AxisRole.CHANNEL) for dim in lengths if lengths[dim] > 1}
    return ["axes: " + ", ".join(f"{piece.shown(dim)} = {role}" for dim, role in roles.items() if role)]


def _with_times(piece: Piece, clock: Array | None) -> tuple[Piece, np.ndarray | None]:
    """A shot's times. Where every sample has its own, they also show which axis is time."""
    signal = piece.signal
    if clock and clock.rank == 1 and (clock.size in signal.shape or 2 * clock.size in signal.shape):
        return piece, clock.entries().real.astype(float)
    if clock and clock.shape == signal.shape:
        for axis, dim in enumerate(signal.dims):
            times = clock.read(tuple(slice(None if other == axis else 1) for other in range(len(clock.shape)))).ravel()
            if np.ptp(times) and piece.roles[dim] != AxisRole.SHOT:
                roles = piece.roles if piece.dims_of(AxisRole.TIME) else piece.roles | {dim: AxisRole.TIME}
                return replace(piece, roles=roles), times.astype(float)
    return piece, None


def _in_time_order(source: SampleSource, notes: list[str]) -> SampleSource:
    times = source.times
    if times is None or len(times) != source.samples:
        return replace(source, times=None)
    if len(set(times)) < len(times) or (np.diff(times) > 0).all():
        return source
    notes.append("the samples were put in the order of their times")
    return replace(source.mapped(lambda traces: traces[:, np.argsort(times)]), times=np.sort(times))


def _in_i_and_q(piece: Piece, source: SampleSource, channel_dims: list[str], notes: list[str]) -> SampleSource:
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


def _unravelled(piece: Piece, source: SampleSource, model: Shape | None, notes: list[str]) -> SampleSource:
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


def _layout_of_row(piece: Piece, source: SampleSource, model: Shape | None, notes: list[str]) -> str | None:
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


def _folded(piece: Piece, dim: str, times: Array | None, labels: Array | None) -> SampleSource:
    """A long table as shots, by its times or shot numbers. With neither, each entry is a shot's point."""
    size, points = piece.signal.size, replace(source_of(piece, dim, None), labels=labels)
    clock, shot_ids = (
        array if array and array.size == size else None
        for array in (times or piece.nearest_list(*names.SAMPLE_IDS), piece.nearest_list(*names.SHOT_IDS))
    )
    if clock is None and shot_ids is None:
        return points
    states = _codes(labels.load()) if labels and labels.shape[0] == size else None
    if not (samples := _period(clock) if clock else 0):
        rows = _sorted_rows(piece, clock, shot_ids, states)
        samples, order = rows.shape[1], rows.ravel()
        if 1 < samples < size:
            require_small(f"The unsorted table in {piece.path}", size * piece.signal.dtype.itemsize)
            in_order = points.read(0, size)[order]
            points = replace(points, read=lambda start, stop: in_order[start:stop])
    else:
        rows = np.arange(size if states is not None else samples).reshape(-1, samples)
    if times and clock:
        points = replace(points, times=times.rows(int(np.argmax(times.shape)), rows[0]).entries().astype(float))
    if not 1 < samples < size:
        return points
    if labels and states is not None:
        if (states[rows] != states[rows[:, :1]]).any():
            raise piece.refuse("The label changes within a shot.")
        points = replace(points, labels=labels.rows(0, rows[:, 0]))
    return points.folded(samples)


def _codes(labels: np.ndarray) -> np.ndarray:
    """Equal for labels that name the same state."""
    if labels.ndim > 1:
        return np.unique(labels, axis=0, return_inverse=True)[1]
    distinct, places = np.unique(labels, return_inverse=True)
    return np.unique([spelling(label_name(value)) for value in distinct], return_inverse=True)[1][places]


def _period(clock: Array) -> int:
    """The samples a shot if shots follow one another with the same rising times, else 0. Reads in chunks."""
    head = clock.entries(slice(CHUNK_VALUES)).astype(float)
    period = int(np.argmax(np.diff(head) <= 0)) + 1
    if period < 2 or clock.size % period:
        return 0
    stride = chunk_shots(period) * period
    chunks = (clock.entries(slice(start, start + stride)) for start in range(0, clock.size, stride))
    return period if all((chunk.reshape(-1, period) == head[:period]).all() for chunk in chunks) else 0


def _sorted_rows(
    contents: Contents, clock: Array | None, shot_ids: Array | None, labels: np.ndarray | None
) -> np.ndarray:
    """Row numbers as (shots, samples), with shots in the order in which they first appear."""
    times = clock.entries() if clock else None
    if shot_ids is not None:
        shots = np.unique(shot_ids.entries(), return_inverse=True)[1]
        if labels is not None:  # shot numbers may restart with each state
            shots = shots + (shots.max() + 1) * labels
        _, first_rows, inverse, counts = np.unique(shots, return_index=True, return_inverse=True, return_counts=True)
        keys = [first_rows[inverse]] if times is None else [times, first_rows[inverse]]
        order = np.lexsort(keys).reshape(len(counts), -1) if len(set(counts)) == 1 else None
    else:
        assert times is not None
        counts = np.unique(times, return_counts=True)[1]
        order = np.argsort(times, kind="stable").reshape(len(counts), -1).T if len(set(counts)) == 1 else None
    if order is None:
        raise contents.refuse(f"The shots are ragged: groups of rows run from {counts.min()} to {counts.max()} long.")
    if times is not None and order.shape[1] > 1 and (np.diff(times[order], axis=1) == 0).any():
        raise contents.refuse("A time appears twice in one shot.")
    return order
