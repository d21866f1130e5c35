"""One array of a file, or one pair, as shots of I and Q with their labels and spacing."""

import re
from dataclasses import dataclass, replace

import numpy as np

from kerr_readout.records import names
from kerr_readout.records.formats.arrays import TABLE, Array, Contents
from kerr_readout.records.labels import label_name
from kerr_readout.records.layouts.axes import (
    Hints,
    Source,
    if_not_time,
    looks_interleaved,
    looks_like_blocks,
    oriented_source,
)
from kerr_readout.records.layouts.labelling import Labels
from kerr_readout.records.layouts.long_table import fold
from kerr_readout.records.layouts.scope import Scope
from kerr_readout.records.layouts.spacing import Spacing, find_times, stated_spacing
from kerr_readout.records.names import split_unit
from kerr_readout.records.records import chunk_shots
from kerr_readout.records.spec import FileSpec
from kerr_readout.records.vocabulary import Role

# (samples, channels) of the model that the shots are meant for.
Shape = tuple[int, int]


@dataclass
class Part:
    source: Source
    labels: Labels | None
    spacing: Spacing | None
    is_plain: bool
    notes: list[str]
    scope: Scope
    # What to say if no spacing is found, and nothing but its place made an axis time.
    doubt: str = ""


def open_part(scope: Scope, labels: Labels | None, hints: Hints, spec: FileSpec, model_shape: Shape | None) -> Part:
    contents, arrays = scope.contents, scope.signals
    first, clock = arrays[0], find_times(scope)
    doubt = ""
    is_plain, read_from = "records" in first.keys, " and ".join(array.name for array in arrays)
    is_flat = len(first.shape) == 1 or (first.rank == 1 and clock and clock.shape == first.shape and not first.roles)
    if is_flat and not (model_shape and model_shape[0] == 1):
        source, times, labels = fold(scope, clock, labels)
        if labels is not None and len(labels) != source.shots:
            raise contents.refuse(f"The label count does not match: {len(labels)} labels for {source.shots} shots.")
        notes = [f"{contents.kind}: {read_from}, one entry a {'sample' if source.samples > 1 else 'shot'}"]
    else:
        times, clock_axis = _times_of_a_shot(clock, first)
        hints = replace(
            hints, shots=None if labels is None else len(labels), samples=() if times is None else (len(times),)
        )
        if model_shape and not hints.samples:
            hints = replace(hints, samples=(model_shape[0], model_shape[0] * model_shape[1]), for_model=True)
        if hints.time_axis is None:
            hints = replace(hints, time_axis=clock_axis)
        is_time_first = hints.samples[:1] == first.shape[:1] != first.shape[1:2]
        if contents.named(f"{first.name}_t0dt"):
            hints = replace(hints, time_axis=0, shot_axis=2)
        elif is_plain and not contents.kind.startswith("MATLAB") and not is_time_first and hints.shot_axis is None:
            hints = replace(hints, shot_axis=0)
        source, time_axis = oriented_source(contents, arrays, hints)
        is_stated = spec.time_axis is not None or spec.iq is not None
        is_known = is_stated or (Role.TIME in first.roles and contents.kind != TABLE)
        doubt = "" if is_known else if_not_time(first, time_axis, hints)
        notes = [
            f"{contents.kind}: {read_from}, "
            + (f"with time along axis {first.axis_numbers[time_axis]}" if source.samples > 1 else "one point a shot")
        ]
    source = _in_i_and_q(replace(source, blank=first.blank), contents, arrays, spec, notes)
    if source.samples == 1:
        return Part(source, labels, None, True, contents.notes + notes, scope)
    if times is not None and len(times) not in (source.samples, source.samples / 2):
        times = None
    source = _settle_quadratures(scope, source, spec, model_shape, times, notes)
    if times is not None and len(set(times)) == len(times) == source.samples and (np.diff(times) < 0).any():
        source, times = source.reordered(samples=np.argsort(times)), np.sort(times)
        notes.append("the samples were put in the order of their times")
    spacing = stated_spacing(scope, times, _unit_of(clock)) if spec.dt is None else None
    return Part(
        source, labels, spacing, is_plain or spec.iq in ("interleaved", "blocks"), contents.notes + notes, scope, doubt
    )


def as_mean_trace(part: Part, spec: FileSpec) -> Part:
    """A list of values that was taken for one state's points, as that state's one trace."""
    assert part.labels is not None
    clock = find_times(part.scope)
    times = clock.load().ravel().astype(float) if clock and clock.size == part.source.shots else None
    spacing = stated_spacing(part.scope, times, _unit_of(clock)) if spec.dt is None else None
    notes = [note.replace("one entry a shot", "one entry a sample") for note in part.notes]
    if not spec.averaged:
        notes.append("the values follow one another smoothly, as a trace's do (data.averaged=false overrules)")
    return replace(part, source=part.source.as_one_trace(), labels=part.labels[:1], spacing=spacing, notes=notes)


def _unit_of(clock: Array | None) -> str:
    return (clock.unit or split_unit(clock.leaf)[1]) if clock else ""


def _times_of_a_shot(clock: Array | None, signal: Array) -> tuple[np.ndarray | None, int | None]:
    """The times, and the axis they run along if they are given for every sample."""
    if clock is None or clock.rank == 1:
        fits = clock and (clock.size in signal.shape or 2 * clock.size in signal.shape)
        return (clock.load().ravel().real.astype(float) if clock and fits else None), None
    if clock.shape == signal.shape:
        for axis in range(len(clock.shape)):
            times = clock.read(tuple(slice(None if other == axis else 1) for other in range(len(clock.shape)))).ravel()
            if np.ptp(times):
                return times.astype(float), axis
    return None, None


def _settle_quadratures(
    scope: Scope, source: Source, spec: FileSpec, model_shape: Shape | None, times: np.ndarray | None, notes: list[str]
) -> Source:
    """Whether one real row holds one channel, or I and Q: interleaved, or in two blocks."""
    layout, contents = spec.iq, scope.contents
    if layout is None and source.channels == 1 and "format" not in contents.attributes:
        is_halved = model_shape == (source.samples / 2, 2) or (times is not None and 2 * len(times) == source.samples)
        is_open = not model_shape and times is None
        some = (
            source.read(0, min(source.shots, chunk_shots(source.samples)))
            if is_halved or is_open
            else np.zeros((0, 1, 1))
        )
        is_interleaved, is_blocks = looks_interleaved(some), looks_like_blocks(some)
        if is_halved:
            layout = "blocks" if is_blocks and not is_interleaved else "interleaved"
        elif is_interleaved:
            raise contents.refuse(
                "Even and odd samples look like two different signals. Set data.iq=interleaved if they are I and Q, "
                "or data.iq=none if they are one channel."
            )
        elif is_blocks:
            contents.cautions.append(
                "the two halves of each shot look like two signals: if they are I and Q, set data.iq=blocks"
            )
        elif is_open:
            notes.append("one real channel: no sign of I and Q (data.iq=interleaved or blocks overrules)")
    if layout in ("interleaved", "blocks"):
        notes.append("I and Q interleaved" if layout == "interleaved" else "all of I, then all of Q")
        return source.in_quadratures(layout)
    return source


def _titles(contents: Contents, arrays: list[Array]) -> list[str]:
    """All that the file calls each of two channels, with their units."""
    if len(arrays) == 2:
        return [array.title for array in arrays]
    for axis in range(len(arrays[0].shape)):
        if (named := contents.coordinate(arrays[0], axis)) and named.size == 2:
            titles = [label_name(name) for name in named.load()]
            if order := names.iq_order(titles):
                return [titles[index] for index in order]
    lists = (np.ravel(each) for each in arrays[0].attributes.values() if np.size(each) == 2)
    return [" ".join(map(label_name, entries)) for entries in zip(*lists, strict=True)]


def _in_i_and_q(source: Source, contents: Contents, arrays: list[Array], spec: FileSpec, notes: list[str]) -> Source:
    """The source itself, unless the names or the units of its two channels say that one is a phase."""
    titles = _titles(contents, arrays) if source.channels == 2 else []
    phases = [index for index, title in enumerate(titles) if names.is_phase(title)]
    if len(phases) != 1:
        return source
    (angle,) = phases
    stated = spec.phase_unit or names.angle_unit(titles[angle])
    if not stated:
        raise contents.refuse(
            "The samples are a magnitude and a phase, and the file does not say in what unit. Set "
            "data.phase_unit=degrees or data.phase_unit=radians."
        )
    is_in_decibels = bool(re.search(r"(?<![a-z])db[mv]?(?![a-z])", titles[1 - angle].lower()))
    notes.append(f"a magnitude{' in dB' * is_in_decibels} and a phase in {stated}, turned into I and Q")

    def read(start: int, stop: int) -> np.ndarray:
        stored = source.read(start, stop)
        size, phase = stored[..., 1 - angle], stored[..., angle]
        size = (10 ** (size / 20) if is_in_decibels else size) * (stored != source.blank).any(axis=2)
        phase = np.radians(phase) if stated == "degrees" else phase
        return np.stack([size * np.cos(phase), size * np.sin(phase)], axis=2)

    return replace(source, read=read, blank=0)
