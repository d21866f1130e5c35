"""From the arrays of one qubit, setting and round to labelled shots."""

import math

import numpy as np

from kerr_readout.errors import InputError, require_known_version
from kerr_readout.records import store
from kerr_readout.records.averages import is_smooth
from kerr_readout.records.feedline import joint_labels, stated_tones
from kerr_readout.records.formats.arrays import Array, Contents, as_text, reading
from kerr_readout.records.layouts import roles
from kerr_readout.records.layouts.axes import Hints, Source
from kerr_readout.records.layouts.labelling import Labels, find_label_array, load_labels, states_of
from kerr_readout.records.layouts.parts import Part, Shape, as_mean_trace, open_part
from kerr_readout.records.layouts.pieces import Piece
from kerr_readout.records.layouts.scope import Scope
from kerr_readout.records.limits import LIMITS, require_within
from kerr_readout.records.records import chunk_shots
from kerr_readout.records.shot_file import ShotFile
from kerr_readout.records.spec import FileSpec
from kerr_readout.records.units import format_time, parse_time
from kerr_readout.records.vocabulary import Role, axes_key


def assembled(pieces: dict[str | None, Piece], spec: FileSpec, labelled: bool, model_shape: Shape | None) -> ShotFile:
    """The shots of one place, each checked but none kept in memory. With a file a state, `pieces` has one of each."""
    files = [piece.contents for piece in pieces.values()]
    parts = [part for state, piece in pieces.items() for part in _parts(piece, state, labelled, model_shape)]
    if labelled and model_shape is None and _are_traces_as_points(parts, spec):
        parts = [as_mean_trace(part, spec) for part in parts]
    name = ", ".join(str(contents.path) for contents in files)
    if len(shapes := {(part.source.samples, part.source.channels) for part in parts}) > 1:
        raise InputError(f"The states in {name} differ in (samples, channels): {sorted(shapes)}.")
    require_within("shots", shots := sum(part.source.shots for part in parts), name)
    notes = list(dict.fromkeys(note for part in parts for note in part.notes))
    cautions = list(dict.fromkeys(caution for contents in files for caution in contents.cautions))
    labels, states = np.zeros(shots, int), tuple[str, ...]()
    if labelled and spec.tones is not None:
        cycle = np.resize(spec.states, shots) if spec.labels == "alternating" and spec.states else None
        labels, states = joint_labels(
            _joined(parts).values if cycle is None else cycle, spec.tones, spec.bit_order, spec.drop_nan
        )
        if spec.states and cycle is None:
            if len(spec.states) != len(states):
                raise InputError(
                    f"data.states names {len(spec.states)} levels, but {name} has {len(states)}: {', '.join(states)}."
                )
            states = tuple(spec.states)
    elif labelled and spec.labels == "alternating" and spec.states:
        labels, states = np.arange(shots) % len(spec.states), tuple(spec.states)
    elif labelled:
        stored = stored_states(files[0])
        labels, states = states_of(_joined(parts), spec, stored, name, cautions.append)
    dt, unit = _spacing(parts, spec, name, model_shape is not None, notes)
    if labelled and spec.tones is not None and not isinstance(spec.tones, str):
        stated_tones(spec.tones, dt or 1.0, unit, parts[0].source.channels)
    paths = [*spec.paths, *(path for contents in files for path in contents.linked)]
    file = ShotFile(
        name,
        [part.source for part in parts],
        labels,
        states,
        dt,
        unit,
        notes,
        np.arange(shots),
        paths,
        cautions,
        spec.tones if labelled else None,
        acquisitions=next(iter(pieces.values())).acquisitions,
    )
    return file.screened(spec.drop_nan)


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
        )
        parts = []
        for own_state, arrays in signals.items():
            parts.append(part := open_part(Scope.around(contents, arrays, chosen), labels, hints, spec, model_shape))
            if (name := own_state or state) is not None:
                part.labels = Labels(np.full(part.source.shots, name))
            elif labelled and part.labels is None and spec.labels != "alternating":
                raise contents.refuse(_no_labels(piece, part.source))
    return parts


def _naming_labels(contents: Contents, labels: Array, spec: FileSpec) -> Contents:
    """With a note of where the states were found, unless that goes without saying."""
    if labels.leaf == "labels" or spec.labels_path:
        return contents
    return contents.part(contents.arrays, f"column {labels.leaf} = state")


def _no_labels(piece: Piece, source: Source) -> str:
    cycle = ",".join("gef"[: _cycle_length(source)])
    swept = [
        f" If {each.name} is the state, set {axes_key(each.name, Role.STATE, piece.spec.axes)}." for each in piece.swept
    ]
    return (
        f"No labels were found. If the states alternate, set data.labels=alternating 'data.states=[{cycle}]'. "
        f"Otherwise set data.labels to an array, a column or a second file; or data.state_axis, if an axis counts "
        f"the states.{''.join(swept[:1])}"
    )


def _cycle_length(source: Source) -> int:
    """3 if the signal repeats every third shot more than every second one, and else 2."""
    levels = source.read(0, min(source.shots, chunk_shots(source.samples * source.channels))).mean(axis=1, dtype=float)
    levels = np.nan_to_num(levels - levels[0])
    levels -= levels.mean(axis=0)
    powers = {
        length: np.linalg.norm(np.exp(2j * np.pi * np.arange(len(levels)) / length) @ levels) for length in (2, 3)
    }
    return 3 if powers[3] > powers[2] else 2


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


def _joined(parts: list[Part]) -> Labels:
    found = [part.labels for part in parts if part.labels is not None]
    return found[0] if len(found) == 1 else Labels(np.concatenate([labels.values for labels in found]))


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
            raise InputError(
                f"data.dt is needed: {name} holds no time axis. Pass the sample spacing, e.g. data.dt=2ns. "
                f"{parts[0].doubt}".strip()
            )
        notes.append("no spacing given (data.dt), so time is counted in samples")
    return stated[0] if stated else (None, "")
