"""From the arrays of one qubit, setting and round to labelled shots."""

import math
from dataclasses import replace

import numpy as np

from kerr_readout.errors import InputError, require_known_version
from kerr_readout.limits import LIMITS, require_within
from kerr_readout.records import store
from kerr_readout.records.averages import TOO_FEW_SAMPLES, contrast, is_smooth, may_be_qubits
from kerr_readout.records.feedline import joint_labels, stated_tones
from kerr_readout.records.formats.arrays import Array, Contents, as_text, reading
from kerr_readout.records.layouts import roles
from kerr_readout.records.layouts.axes import Hints, Source
from kerr_readout.records.layouts.labelling import (
    Labels,
    QubitIndex,
    find_label_array,
    follows_mirror,
    load_labels,
    states_of,
)
from kerr_readout.records.layouts.parts import Part, Shape, as_mean_trace, open_part
from kerr_readout.records.layouts.pieces import Piece
from kerr_readout.records.layouts.scope import Scope
from kerr_readout.records.records import chunk_shots
from kerr_readout.records.shot_file import Scan, ShotFile
from kerr_readout.records.spec import ORDERS, FileSpec, ordered_states
from kerr_readout.records.units import format_time, parse_time
from kerr_readout.records.vocabulary import MOST_PREPARED_STATES, Role, axes_key

# So many runs of so many shots, from all over a file, show the order of its states.
_RUNS, _RUN_SHOTS = 24, 120
# A further state must explain about a tenth more.
_DISCOUNT_A_STATE = 0.9
# A longer axis is taken for time, if the array's name says that it holds records.
_MOST_QUBITS = 256


def assembled(
    pieces: dict[str | None, Piece], spec: FileSpec, labelled: bool, model_shape: Shape | None, index: QubitIndex
) -> ShotFile:
    """The shots of one place, each checked but none kept in memory. With a file a state, `pieces` has one of each."""
    first = next(iter(pieces.values()))
    files = [piece.contents for piece in pieces.values()]
    parts = [part for state, piece in pieces.items() for part in _parts(piece, state, labelled, model_shape)]
    if labelled and model_shape is None and _are_traces_as_points(parts, spec):
        parts = [as_mean_trace(part, spec) for part in parts]
    name = ", ".join(str(contents.path) for contents in files)
    if len(shapes := {(part.source.samples, part.source.channels) for part in parts}) > 1:
        raise InputError(f"The states in {name} differ in (samples, channels): {sorted(shapes)}.")
    require_within("shots", shots := sum(part.source.shots for part in parts), name)
    notes = list(dict.fromkeys(note for part in parts for note in part.notes))
    cautions: list[str] = []
    is_hdf5 = files[0].kind in ("HDF5", "PycQED")
    scan = Scan.of([part.source for part in parts], is_hdf5)
    labels, states, mirrored = np.zeros(shots, int), tuple[str, ...](), None
    if labelled:
        values = _labels(parts, spec, name)
        if is_hdf5:
            scan.add_unwritten_labels(values.values)
        # What stands for the label of a shot that was never taken must not become a state.
        values = values[np.where(scan.is_unwritten, scan.is_unwritten.argmin(), np.arange(shots))]
        if spec.tones is not None:
            labels, states = _feedline_states(values, spec, name)
        else:
            labels, states, mirrored = _own_states(values, first, index, name, cautions)
    dt, unit = _spacing(parts, spec, name, model_shape is not None, notes)
    if labelled and spec.tones is not None and not isinstance(spec.tones, str):
        stated_tones(spec.tones, dt or 1.0, unit, parts[0].source.channels)
    file = ShotFile(
        name,
        [part.source for part in parts],
        labels,
        states,
        dt,
        unit,
        notes,
        np.arange(shots),
        [*spec.paths, *(path for contents in files for path in contents.linked)],
        list(dict.fromkeys([*(caution for contents in files for caution in contents.cautions), *cautions])),
        spec.tones if labelled else None,
        acquisitions=first.acquisitions,
    ).screened(scan, spec.drop_nan)
    is_guess = dt is None and parts[0].doubt and labelled and spec.tones is None and model_shape is None
    if is_guess and 1 < file.samples <= _MOST_QUBITS and may_be_qubits((some := file.sample()).traces, some.labels):
        raise InputError(
            f"It is not clear whether {name} holds traces. {parts[0].doubt} If they are samples in time, give their "
            "spacing, as in data.dt=2ns."
        )
    if mirrored is not None and follows_mirror(file, mirrored):
        own, other = ("right", "left") if first.spec.bit_order == "right" else ("left", "right")
        problem = f"the order of the qubits in the labels looks reversed, since {first.place.name} follows another's"
        if spec.bit_order is None:
            raise InputError(f"In {name}, {problem}. Set data.bit_order={other}, or {own} to keep the order.")
        file.cautions.append(f"{problem}: check data.bit_order")
    return file


def _labels(parts: list[Part], spec: FileSpec, name: str) -> Labels:
    shots = sum(part.source.shots for part in parts)
    if (ordered := spec.ordered_labels(shots)) is not None and spec.states:
        if spec.labels == "blocks" and shots % len(spec.states):
            raise InputError(
                f"The {shots:,} shots of {name} make no {len(spec.states)} equal blocks. Check data.states."
            )
        return Labels(np.array(spec.states)[ordered])
    found = [part.labels for part in parts if part.labels is not None]
    return found[0] if len(found) == 1 else Labels(np.concatenate([labels.values for labels in found]))


def _feedline_states(values: Labels, spec: FileSpec, name: str) -> tuple[np.ndarray, tuple[str, ...]]:
    assert spec.tones is not None
    labels, states = joint_labels(values.values, spec.tones, spec.bit_order or "left", spec.drop_nan)
    if not spec.states or spec.labels in ORDERS:
        return labels, states
    if len(spec.states) != len(states):
        raise InputError(
            f"data.states names {len(spec.states)} levels, but {name} has {len(states)}: {', '.join(states)}."
        )
    return labels, spec.states


def _own_states(
    values: Labels, piece: Piece, index: QubitIndex, name: str, cautions: list[str]
) -> tuple[np.ndarray, tuple[str, ...], np.ndarray | None]:
    """With joint labels, also the letters that the other bit order would give. `data.states` may be joint or not."""
    spec = replace(piece.spec, labels=None)
    stored = stored_states(piece.contents)
    if index.qubits > 1:
        is_given = spec.states and index.letters(spec.states, None) is not None
        own = replace(spec, states=spec.states if is_given else None)
        indices, states = states_of(values, own, stored, name, lambda _: None, tolerated=spec.states)
        if (letters := index.letters(states, spec.bit_order)) is not None:
            # A shot with no label has the index −1.
            mine, mirrored = (np.append(each, "")[indices] for each in letters)
            spec = replace(spec, states=None if is_given else spec.states)
            return *states_of(Labels(mine), spec, None, name, cautions.append), mirrored
    labels, states = states_of(values, spec, stored, name, cautions.append)
    if not spec.states and not stored:
        index.require_levels(states, name)
    return labels, states, None


def _are_traces_as_points(parts: list[Part], spec: FileSpec) -> bool:
    """Whether each state has one list of values, and that is its mean trace and not its shots."""
    sources = [part.source for part in parts]
    if len(parts) < 2 or spec.averaged is False or any(source.samples > 1 for source in sources):
        return False
    if len({source.shots for source in sources}) > 1 or sources[0].shots > LIMITS["samples a shot"]:
        return False
    return spec.averaged or all(is_smooth(source.read(0, source.shots)[:, 0]) for source in sources)


def _parts(piece: Piece, state: str | None, labelled: bool, model_shape: Shape | None) -> list[Part]:
    contents, spec = piece.contents, piece.spec
    with reading(contents.path):
        signals = {name: roles.aligned(arrays) for name, arrays in roles.find_signals(contents, spec).items()}
        chosen, labels = [array for arrays in signals.values() for array in arrays], None
        if None in signals and state is None:
            scope = Scope.around(contents, signals[None], chosen)
            # Labels that are not to be read only help to tell the axes apart, so their faults stop nothing.
            try:
                label_array = find_label_array(scope, spec)
                by_state = roles.by_state_axis(contents, signals[None], label_array, spec)
                labels = (
                    load_labels(scope, label_array, spec.tones is not None) if label_array and not by_state else None
                )
                if labelled and label_array and not by_state:
                    contents = _naming_labels(contents, label_array, spec)
            except InputError:
                if labelled or spec.state_axis is not None:
                    raise
                by_state = None
            signals = by_state or signals
            labels = (
                labels if labelled or labels is None or {len(labels)} & {*chosen[0].shape, chosen[0].size} else None
            )
        # States with different numbers of shots show which axis counts them.
        shapes = {arrays[0].shape for arrays in signals.values()}
        uneven = [axis for axis, sizes in enumerate(zip(*shapes, strict=False)) if len(set(sizes)) > 1]
        hints = Hints(
            _time_axis(spec, chosen[0], next(iter(signals.values()))[0]),
            shot_axis=uneven[0] if len(uneven) == 1 else None,
            lacks_states=labelled and labels is None and None in signals and state is None and spec.labels is None,
            stated=spec.axes,
        )
        parts = []
        for own_state, arrays in signals.items():
            parts.append(part := open_part(Scope.around(contents, arrays, chosen), labels, hints, spec, model_shape))
            if (name := own_state or state) is not None:
                part.labels = Labels(np.full(part.source.shots, name))
            elif labelled and part.labels is None and spec.labels not in ORDERS:
                raise contents.refuse(_no_labels(piece, part))
    return parts


def _naming_labels(contents: Contents, labels: Array, spec: FileSpec) -> Contents:
    """With a note of where the states were found, unless that goes without saying."""
    if labels.leaf == "labels" or spec.labels_path:
        return contents
    return contents.part(contents.arrays, f"column {labels.leaf} = state")


def _likeliest_order(source: Source) -> tuple[str, int] | None:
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


def _no_labels(piece: Piece, part: Part) -> str:
    """With the way out that the shots make likeliest in front."""
    first = part.scope.signals[0]
    likeliest = _likeliest_order(part.source)
    order, count = likeliest or ("alternating", 2)
    how = {"alternating": "alternate", "blocks": "come in equal blocks"}
    by_order = [
        f"If the states {how[each]}, set data.labels={each} 'data.states=[{','.join('gefh'[:count])}]'."
        for each in sorted(ORDERS, key=lambda each: each != order)
    ]
    # The last axis of one real array is I and Q, if it has two entries.
    lengths = first.shape[: -1 if first.shape[-1] == 2 and first.dtype.kind != "c" else None]
    unknown = first.axes_of(None) if first.roles else range(len(lengths))
    short = [axis for axis, size in enumerate(lengths) if 1 < size <= MOST_PREPARED_STATES and axis in unknown]
    keys = {f"axis {first.axis_numbers[axis]}": f"data.state_axis={first.axis_numbers[axis]}" for axis in short}
    keys |= {each.name: axes_key(each.name.removeprefix("axis "), Role.STATE, piece.spec.axes) for each in piece.swept}
    by_axis = [f"If {what} counts the states, set {key}." for what, key in keys.items()]
    is_clear = likeliest and not short and (order == "alternating" or not piece.swept)
    ways = by_order + by_axis if is_clear else by_axis + by_order
    return f"No labels were found. {' '.join(ways)} Otherwise set data.labels to an array, a column or a second file."


def _time_axis(spec: FileSpec, stored: Array, read: Array) -> int | None:
    """`data.time_axis` counts the axes as stored, a state axis included."""
    if spec.time_axis is None or not -len(stored.shape) <= spec.time_axis < len(stored.shape):
        return spec.time_axis
    number = spec.time_axis % len(stored.shape)
    return read.axis_numbers.index(number) if number in read.axis_numbers else number


def stored_states(contents: Contents) -> tuple[str, ...] | None:
    """Of a file in the package's own format; None for any other."""
    if as_text(contents.attributes.get("format", "")) != store.FORMAT:
        return None
    require_known_version(contents.path, int(contents.attributes["version"]), store.VERSION)
    return tuple(map(as_text, contents.attributes["states"]))


def _spacing(
    parts: list[Part], spec: FileSpec, name: str, for_model: bool, notes: list[str]
) -> tuple[float | None, str]:
    if spec.dt is not None:
        return parse_time("data.dt", spec.dt)
    stated = [part.spacing for part in parts if part.spacing]
    for other in stated[1:]:
        if other[1] != stated[0][1] or not math.isclose(other[0], stated[0][0], rel_tol=0.01):
            raise InputError(
                f"The states in {name} differ in spacing: {format_time(*stated[0])} and {format_time(*other)}."
            )
    if not stated and not for_model and parts[0].source.samples > 1:
        if not parts[0].is_plain:
            timed = f"For traces, data.dt is needed: {name} holds no time axis. Pass their spacing, as in data.dt=2ns."
            doubt = parts[0].doubt
            ways = (doubt, timed) if parts[0].source.samples <= TOO_FEW_SAMPLES else (timed, doubt)
            raise InputError(" ".join(ways).strip())
        notes.append("no spacing given (data.dt), so time is counted in samples")
    return stated[0] if stated else (None, "")
