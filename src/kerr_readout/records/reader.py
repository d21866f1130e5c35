"""From files to shots: the one way in for a lab's data."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from kerr_readout.errors import InputError
from kerr_readout.files import user_path
from kerr_readout.records import store
from kerr_readout.records.feedline import joint_labels, stated_tones
from kerr_readout.records.formats import open_file
from kerr_readout.records.formats.arrays import Contents, as_text, reading
from kerr_readout.records.layouts import roles
from kerr_readout.records.layouts.axes import Hints
from kerr_readout.records.layouts.labelling import Labels, find_label_array, load_labels, states_of
from kerr_readout.records.layouts.parts import Part, Shape, open_part
from kerr_readout.records.layouts.scope import Scope
from kerr_readout.records.limits import require_within
from kerr_readout.records.shot_file import ShotFile
from kerr_readout.records.spec import FileSpec
from kerr_readout.records.units import format_time, parse_time


def read_records(path: str | Path | dict[str, str], **options: Any) -> Any:
    """Read labelled shots from any supported file. Whatever had to be guessed gets a warning.

    Args:
        path: A file; or one a state, as a list or as {state: file}.
        **options: The `data.` keys that describe a file: dt, records, labels, states, time_axis, state_axis, iq,
            drop_nan, decimal and encoding; and for a feedline, tones and bit_order.

    Returns:
        `Records`; or with `tones`, `FeedlineRecords`.
    """
    file = open_shots(FileSpec(path, **options))
    file.warn_of_guesses()
    return file.load()


def open_shots(spec: FileSpec, *, labelled: bool = True, model_shape: Shape | None = None) -> ShotFile:
    """Work out the layout and check every shot, without holding the shots in memory."""
    files = {state: open_file(path, spec) for state, path in _files(spec).items()}
    parts = [part for state, contents in files.items() for part in _parts(contents, state, spec, labelled, model_shape)]
    name = ", ".join(str(contents.path) for contents in files.values())
    if len(shapes := {(part.source.samples, part.source.channels) for part in parts}) > 1:
        raise InputError(f"The states in {name} differ in (samples, channels): {sorted(shapes)}.")
    require_within("shots", shots := sum(part.source.shots for part in parts), name)
    notes = list(dict.fromkeys(note for part in parts for note in part.notes))
    cautions = list(dict.fromkeys(caution for contents in files.values() for caution in contents.cautions))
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
        stored = _stored_states(next(iter(files.values())))
        labels, states = states_of(_joined(parts), spec, stored, name, cautions.append)
    dt, unit = _spacing(parts, spec, name, model_shape is not None, notes)
    if labelled and spec.tones is not None and not isinstance(spec.tones, str):
        stated_tones(spec.tones, dt or 1.0, unit, parts[0].source.channels)
    paths = [*spec.paths, *(path for contents in files.values() for path in contents.linked)]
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
    )
    return file.screened(spec.drop_nan)


def _files(spec: FileSpec) -> dict[str | None, Path]:
    if isinstance(spec.path, str | Path):
        return {None: user_path(spec.path)}
    if isinstance(spec.path, dict):
        return {str(state): user_path(path) for state, path in spec.path.items()}
    stems = [Path(str(path).removesuffix(".gz")).stem for path in spec.path]
    # Files that are named after the states given keep their own, in whatever order they were listed.
    states = spec.states if spec.states and set(spec.states) != set(stems) else stems
    if len(set(states)) != len(spec.path):
        raise InputError("Each file in data.path needs a state name of its own: 'data.path={g:a.npy,e:b.npy}'.")
    return {state: user_path(path) for state, path in zip(states, spec.path, strict=True)}


def _parts(
    contents: Contents, state: str | None, spec: FileSpec, labelled: bool, model_shape: Shape | None
) -> list[Part]:
    with reading(contents.path):
        _stored_states(contents)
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
            _time_axis(spec, chosen[0].shape, next(iter(shapes))), shot_axis=uneven[0] if len(uneven) == 1 else None
        )
        parts = []
        for own_state, arrays in signals.items():
            parts.append(part := open_part(Scope.around(contents, arrays, chosen), labels, hints, spec, model_shape))
            if (name := own_state or state) is not None:
                part.labels = Labels(np.full(part.source.shots, name))
            elif labelled and part.labels is None and spec.labels != "alternating":
                raise contents.refuse(
                    "No labels were found. Set data.labels to an array, a column or a second file; or to "
                    "`alternating`, with 'data.states=[g,e]'; or data.state_axis, if an axis counts the states."
                )
    return parts


def _time_axis(spec: FileSpec, stored: tuple[int, ...], read: tuple[int, ...]) -> int | None:
    """`data.time_axis` counts the axes as stored, a state axis included."""
    if spec.time_axis is None or len(stored) == len(read) or not -len(stored) <= spec.time_axis < len(stored):
        return spec.time_axis
    removed = next(axis for axis in range(len(stored)) if stored[:axis] + stored[axis + 1 :] == read)
    return (axis := spec.time_axis % len(stored)) - (axis > removed)


def _stored_states(contents: Contents) -> tuple[str, ...] | None:
    if as_text(contents.attributes.get("format", "")) != store.FORMAT:
        return None
    if (version := int(contents.attributes["version"])) > store.VERSION:
        raise InputError(f"{contents.path} is from a newer version (format {version}). Upgrade kerr-readout.")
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
                f"data.dt is needed: {name} holds no time axis. Pass the sample spacing, e.g. data.dt=2ns."
            )
        notes.append("no spacing given (data.dt), so time is counted in samples")
    return stated[0] if stated else (None, "")
