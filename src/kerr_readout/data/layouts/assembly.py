"""From the pieces of one qubit, setting and round to labelled shots, which are checked against what they show."""

import math
import shlex
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import product

import numpy as np

from kerr_readout.data.averages import contrast, is_smooth, may_be_qubits
from kerr_readout.data.formats.arrays import TABLE, Array, reading
from kerr_readout.data.labels import (
    encode_labels,
    is_missing,
    is_one_hot,
    label_name,
    level_of,
    match_states,
    physical_order,
)
from kerr_readout.data.layouts.pieces import Piece, SampleSource, Shape, unclear, ways_out
from kerr_readout.data.layouts.traces import (
    open_source,
    stated_spacing,
)
from kerr_readout.data.names import MOST_PREPARED_STATES, AxisRole, axes_key, joint_states
from kerr_readout.data.records import chunk_shots
from kerr_readout.data.shot_file import Scan, ShotFile, at_the_end
from kerr_readout.data.shots import joint_labels, stated_tones
from kerr_readout.data.spec import ORDERS, FileSpec, ordered_states
from kerr_readout.data.units import format_time, parse_time
from kerr_readout.errors import LIMITS, InputError, require_within

# So many runs of so many shots, from all over a file, show the order of its states.
_RUNS, _RUN_SHOTS = 24, 120
# A further state must explain about a tenth more.
_DISCOUNT_A_STATE = 0.9
# A qubit follows a label if that explains this much of its signal, in variances of the noise.
_LEAST_CONTRAST = 0.1
_CLEARLY = 4


def load_labels(piece: Piece, notes: list[str]) -> Array | None:
    """In memory, with one label an entry; or for a feedline, a row of them."""
    if piece.trouble:
        raise piece.trouble
    if not (array := piece.labels):
        return None
    require_within("shots", max(array.shape, default=1) if array.size != piece.signal.size else 1, array.name)
    values = np.atleast_1d(np.squeeze(array.load()))
    if values.ndim == 2 and piece.spec.tones is not None:
        return Array.in_memory(array.name, values if len(values) >= values.shape[1] else values.T)
    if values.ndim > 1:
        values = _from_one_hot(piece, array, values)
    lines = array.lines if array.lines is not None and len(array.lines) == len(values) else None
    # pandas heads an unnamed Series with 0, which only the count can tell from a label.
    has_one_more = len(values) - 1 in piece.signal.shape and len(values) not in piece.signal.shape
    if lines is not None and has_one_more and label_name(values[0]) == "0":
        notes.append("the 0 on the labels' first line was taken as a header")
        values, lines = values[1:], lines[1:]
    if array.leaf != "labels":
        notes.append(f"column {array.leaf} = state")
    return Array.in_memory(array.name, values, lines=lines)


def _from_one_hot(piece: Piece, array: Array, values: np.ndarray) -> np.ndarray:
    for axis in (1, 0) if values.ndim == 2 else ():
        rows = values if axis else values.T
        is_empty = ~np.isfinite(rows).all(axis=1) if rows.dtype.kind == "f" else np.zeros(len(rows), bool)
        is_empty |= at_the_end((rows == 0).all(axis=1))  # never written
        if is_one_hot(rows[~is_empty]) and not is_empty.all():
            named = piece.coordinate(array, axis) if len(array.shape) == 2 else None
            labels = named.load()[rows.argmax(axis=1)] if named else rows.argmax(axis=1)
            return np.where(is_empty, "", [label_name(label) for label in labels]) if is_empty.any() else labels
    raise InputError(
        f"{array.name} has shape {array.shape}: neither one label a shot nor one-hot rows. If it has a label for each "
        "qubit of a feedline, give their tones: 'data.tones=[-88MHz,34MHz]' or data.tones=auto."
    )


def feedline_states(values: Array, spec: FileSpec, name: str) -> tuple[np.ndarray, tuple[str, ...]]:
    assert spec.tones is not None
    labels, states = joint_labels(values.load(), spec.tones, spec.bit_order or "left", spec.drop_nan)
    if not spec.states or spec.labels in ORDERS:
        return labels, states
    if len(spec.states) != len(states):
        raise InputError(
            f"data.states names {len(spec.states)} levels, but {name} has {len(states)}: {', '.join(states)}."
        )
    return labels, spec.states


def own_states(
    values: Array, piece: Piece, name: str, cautions: list[str]
) -> tuple[np.ndarray, tuple[str, ...], np.ndarray | None]:
    """With joint labels, also the letters that the other bit order would give. `data.states` may be joint or not."""
    spec, stored = piece.spec, piece.stored_states
    if piece.qubits > 1:
        is_joint = spec.states and _joint(spec.states, piece.qubits)
        unnamed = replace(spec, labels=None, states=None)
        whole, own = (spec, unnamed) if is_joint else (unnamed, spec)
        indices, states = _states_of(values, whole, stored, name, lambda _: None, tolerated=spec.states)
        if joint := _joint(states, piece.qubits):
            at = -1 - piece.position if piece.bit_order == "right" else piece.position
            # A shot with no label has the index −1.
            mine, mirrored = (np.array([*(state[place] for state in joint), ""])[indices] for place in (at, -1 - at))
            return *_states_of(Array.in_memory("labels", mine), own, (), name, cautions.append), mirrored
    labels, states = _states_of(values, spec, stored, name, cautions.append)
    if piece.qubits > 1 and not spec.states and not stored:
        _require_levels(states, piece.qubits, name)
    return labels, states, None


def _joint(states: Sequence[str], qubits: int) -> list[str] | None:
    # Stored as numbers, 00 and 01 have lost a zero.
    is_short = set("".join(states)) <= set("012") and any(len(state) > 1 for state in states)
    return joint_states([state.zfill(qubits) for state in states] if is_short else states, qubits)


def _require_levels(states: Sequence[str], qubits: int, name: str) -> None:
    """Scored on the joint states of them all, a good qubit would look like a poor one."""
    if (count := len(states[0])) > 1 and {"0" * count, "g" * count} & set(states) and joint_states(states, count):
        raise InputError(f"{name} has {qubits} qubits, but labels such as {states[0]}. Give a letter to each.")
    if list(states) == [str(number) for number in range(min(2**qubits, len(states) + 1))]:
        key = shlex.quote(f"data.states=[{','.join(map(''.join, product('01', repeat=qubits)))}]")
        raise InputError(
            f"{name} has {qubits} qubits and {len(states)} numbered states. If those are their joint states, set "
            f"{key}. If they are each qubit's levels, give their names there."
        )


def _states_of(
    labels: Array,
    spec: FileSpec,
    stored: tuple[str, ...],
    name: str,
    note: Callable[[str], None],
    tolerated: tuple[str, ...] | None = None,
) -> tuple[np.ndarray, tuple[str, ...]]:
    """Each shot's index, −1 for one that has no label and may be dropped, and the states' names."""
    values = labels.load()
    kept = np.flatnonzero(~is_missing(values)) if spec.drop_nan else np.arange(len(values))
    if not len(kept):
        raise InputError(f"No shot in {name} has a label.")

    def place(index: int) -> str:
        shot = kept[index]
        return f"shot {shot} (row {shot + 1} of the labels)" if labels.lines is None else f"line {labels.lines[shot]}"

    found, states = encode_labels(values[kept], note, place, tolerated or spec.states or stored)
    indices = np.full(len(values), -1)
    if given := spec.states or stored:
        found, states = _renamed(states, given, bool(spec.states), name, note)[found], given
    indices[kept] = found
    return indices, states


def _renamed(
    states: tuple[str, ...], given: tuple[str, ...], is_typed: bool, name: str, note: Callable[[str], None]
) -> np.ndarray:
    """Where each of a file's states stands among the names given: by name, else by level, else by number."""
    places = match_states(states, given)
    if is_typed and (places >= 0).all():
        return places
    own, theirs = [level_of(state) for state in states], [level_of(state) for state in given]
    if None not in own and len(set(theirs)) == len(theirs) and set(own) <= set(theirs):
        return np.array([theirs.index(level) for level in own])
    are_numbers = all(state.lstrip("-").replace(".", "", 1).isdecimal() for state in states)
    if len(states) == len(given):
        order = np.argsort(np.argsort([float(state) for state in states]) if are_numbers else physical_order(states))
        if not are_numbers:
            if ((places >= 0) & (places != order)).any():
                raise InputError(f"data.states is {list(given)}, but {name} has {list(states)}. Use its own names.")
            note(", ".join(f"{state!r} is taken as {given[at]!r}" for state, at in zip(states, order, strict=True)))
        return order
    if all(state.isdecimal() and int(state) < len(given) for state in states):
        return np.array([int(state) for state in states])
    raise InputError(f"data.states names {len(given)} states, but {name} has {len(states)}: {', '.join(states[:16])}.")


def assembled(pieces: list[Piece], labelled: bool, model: Shape | None) -> ShotFile:
    """The shots of one place, each checked but none kept in memory. There is one piece, or one for each state."""
    first, name, spec = pieces[0], paths_of(pieces), pieces[0].spec
    notes = [note for piece in pieces for note in piece.notes]
    # States with different numbers of shots show which axis counts them.
    uneven = [dim for dim in first.signal.dims if len({piece.signal.lengths.get(dim) for piece in pieces}) > 1]
    sources = [_source(replace(p, uneven=uneven[0]) if len(uneven) == 1 else p, labelled, model, notes) for p in pieces]
    if are_means := (spec.averaged or (labelled and model is None)) and _are_traces_as_points(sources, spec):
        sources = [source.folded(source.shots) for source in sources]
        notes = [note.replace("entry a shot", "entry a sample").replace("= shot", "= time") for note in notes]
        if not spec.averaged:
            notes.append("the values follow one another smoothly, as a trace's do (data.averaged=false overrules)")
    if len(shapes := {(source.samples, source.channels) for source in sources}) > 1:
        raise InputError(f"The states in {name} differ in (samples, channels): {sorted(shapes)}.")
    require_within("shots", shots := sum(source.shots for source in sources), name)
    cautions = [caution for piece in pieces for caution in piece.cautions]
    is_hdf5 = first.kind in ("HDF5", "PycQED")
    scan = Scan.of(sources, is_hdf5)
    labels, states, mirrored = np.zeros(shots, int), tuple[str, ...](), None
    if labelled:
        values = _labels(pieces, sources, spec)
        if is_hdf5:
            scan.add_unwritten_labels(values.load())
        if scan.is_unwritten.any():
            # What stands for the label of a shot that was never taken must not become a state.
            values = values.rows(0, np.where(scan.is_unwritten, scan.is_unwritten.argmin(), np.arange(shots)))
        if spec.tones is not None:
            labels, states = feedline_states(values, spec, name)
        else:
            labels, states, mirrored = own_states(values, first, name, cautions)
    dt, unit = _spacing(pieces, sources, spec)
    tones = spec.tones if labelled else None
    if tones is not None and not isinstance(tones, str):
        stated_tones(tones, dt or 1.0, unit, sources[0].channels)
    notes, cautions = list(dict.fromkeys(notes)), list(dict.fromkeys(cautions))
    file = ShotFile(name, sources, labels, states, dt, unit, notes, np.arange(shots), cautions, tones)
    file = replace(file, acquisitions=first.acquisitions, interleaved=spec.interleaved).screened(scan, spec.drop_nan)
    if dt is None and file.samples > 1 and not (model and model[0] > 1):
        if not are_means:
            _require_traces(file, first, is_for_points=model is not None)
        file.notes.append("no spacing given (data.dt), so time is counted in samples")
    if mirrored is not None:
        _check_bit_order(file, mirrored, first)
    return file


def paths_of(pieces: list[Piece]) -> str:
    return ", ".join(dict.fromkeys(str(piece.path) for piece in pieces))


def _source(piece: Piece, labelled: bool, model: Shape | None, notes: list[str]) -> SampleSource:
    with reading(piece.path):
        if labelled:
            return open_source(piece, load_labels(piece, notes), model, notes)
        # Labels that are not to be read only help to tell the axes apart, so their faults stop nothing.
        with suppress(InputError):
            return open_source(piece, load_labels(piece, []), model, notes)
        return open_source(piece, None, model, notes)


def _are_traces_as_points(sources: list[SampleSource], spec: FileSpec) -> bool:
    """Whether each state has one list of values, and that is its mean trace and not its shots."""
    if len(sources) < 2 or spec.averaged is False or any(source.samples > 1 for source in sources):
        return False
    if len({source.shots for source in sources}) > 1 or sources[0].shots > LIMITS["samples a shot"]:
        return False
    return spec.averaged or all(is_smooth(source.read(0, source.shots)[:, 0]) for source in sources)


def _labels(pieces: list[Piece], sources: list[SampleSource], spec: FileSpec) -> Array:
    counts = [source.shots for source in sources]
    if (ordered := spec.ordered_labels(shots := sum(counts))) is not None and spec.states:
        if spec.labels == "blocks" and shots % len(spec.states):
            raise InputError(
                f"The {shots:,} shots of {paths_of(pieces)} make no {len(spec.states)} equal blocks. Check data.states."
            )
        return Array.in_memory("labels", np.array(spec.states)[ordered])
    if pieces[0].state is not None:
        return Array.in_memory("labels", np.repeat([str(piece.state) for piece in pieces], counts))
    if sources[0].labels is None:
        raise pieces[0].refuse(_no_labels(pieces[0], sources[0]))
    return sources[0].labels


def _likeliest_order(source: SampleSource) -> tuple[str, int] | None:
    """One of `ORDERS` and a number of states, if the shots bear any out."""
    run = min(_RUN_SHOTS, math.ceil(source.shots / _RUNS), chunk_shots(source.samples * source.channels))
    starts = np.linspace(0, source.shots - run, _RUNS).astype(int)
    traces = np.concatenate([source.read(start, start + run) for start in starts])
    shots = (starts[:, None] + np.arange(run)).ravel()
    fits = {
        (order, count): contrast(traces, ordered_states(order, count, source.shots, shots)) * _DISCOUNT_A_STATE**count
        for order in ORDERS
        for count in range(2, MOST_PREPARED_STATES + 1)
        if order == "alternating" or not source.shots % count
    }
    best = max(fits, key=fits.__getitem__)
    return best if fits[best] > 0 else None


def _no_labels(piece: Piece, source: SampleSource) -> str:
    """With the way out that the shots make likeliest in front."""
    signal, likeliest = piece.signal, _likeliest_order(source)
    order, count = likeliest or ("alternating", 2)
    how = {"alternating": "alternate", "blocks": "come in equal blocks"}
    by_order = [
        f"If the states {how[each]}, set data.labels={each} 'data.states=[{','.join('gefh'[:count])}]'."
        for each in sorted(ORDERS, key=lambda each: each != order)
    ]
    # The last axis of one real array is I and Q, if it has two entries.
    dims = signal.dims[: -1 if signal.shape[-1] == 2 and signal.dtype.kind != "c" else None]
    short = [dim for dim in piece.dims_of(None) if dim in dims and 1 < signal.lengths[dim] <= MOST_PREPARED_STATES]
    keys = {piece.shown(dim): f"data.state_axis={piece.number(dim)}" for dim in short}
    axes = piece.spec.axes
    is_stated = AxisRole.SETTING in (axes.values() if isinstance(axes, dict) else axes or ())
    swept = [] if is_stated else [each.name for each in piece.swept]
    keys |= {name: axes_key(name.removeprefix("axis "), AxisRole.STATE, axes) for name in swept}
    by_axis = [f"If {what} counts the states, set {key}." for what, key in keys.items()]
    is_clear = likeliest and not short and (order == "alternating" or not swept)
    ways = by_order + by_axis if is_clear else by_axis + by_order
    return f"No labels were found. {' '.join(ways)} Otherwise set data.labels to an array, a column or a second file."


def _spacing(pieces: list[Piece], sources: list[SampleSource], spec: FileSpec) -> tuple[float | None, str]:
    if spec.dt is not None:
        return parse_time("data.dt", spec.dt)
    if sources[0].samples == 1:
        return None, ""
    with reading(pieces[0].path):
        found = [stated_spacing(piece, source.times) for piece, source in zip(pieces, sources, strict=True)]
    stated = [spacing for spacing in found if spacing]
    for dt, unit in stated[1:]:
        if unit != stated[0][1] or not math.isclose(dt, stated[0][0], rel_tol=0.01):
            both = f"{format_time(*stated[0])} and {format_time(dt, unit)}"
            raise InputError(f"The states in {paths_of(pieces)} differ in spacing: {both}.")
    return stated[0] if stated else (None, "")


def _require_traces(file: ShotFile, piece: Piece, is_for_points: bool) -> None:
    """Of shots with no spacing. An axis of qubits would pass for time, and read far better than each qubit does."""
    spec, dim = piece.spec, file.sources[0].time_dim
    is_said = spec.time_axis is not None or spec.iq is not None or (dim and piece.roles[dim] and piece.kind != TABLE)
    needs_spacing = not piece.is_plain and spec.iq not in ("interleaved", "blocks")
    timed = f"For traces, data.dt is needed: {file.name} holds no time axis. Pass their spacing, as in data.dt=2ns."
    if dim is None or is_said:
        if needs_spacing and not is_for_points:
            raise InputError(timed)
    elif is_for_points or (needs_spacing and piece.shown(dim) == dim):
        raise unclear(piece, dim)
    elif needs_spacing:
        raise InputError(ways_out(piece, dim, timed))
    elif file.tones is None and may_be_qubits(file.sample()):
        timed = "If they are samples in time, give their spacing, as in data.dt=2ns."
        ways = ways_out(piece, dim, timed, looks_like_points=True)
        raise InputError(f"It is not clear whether {file.name} holds traces. {ways}")


def _check_bit_order(file: ShotFile, mirrored: np.ndarray, piece: Piece) -> None:
    """Whether the shots depend far more on the labels that the other order of the qubits would give them."""
    some = file.sample()
    fit, other_fit = (contrast(some.traces, labels) for labels in (some.labels, mirrored[some.shot_numbers]))
    if other_fit > max(_LEAST_CONTRAST, _CLEARLY * fit):
        own, other = ("right", "left") if piece.bit_order == "right" else ("left", "right")
        problem = f"the order of the qubits in the labels looks reversed, since {piece.place.name} follows another's"
        if piece.spec.bit_order is None:
            raise InputError(f"In {file.name}, {problem}. Set data.bit_order={other}, or {own} to keep the order.")
        file.cautions.append(f"{problem}: check data.bit_order")
