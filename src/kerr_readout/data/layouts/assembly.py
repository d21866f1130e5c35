"""From the pieces of one qubit, setting and round to labelled shots, which are checked against what they show."""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from kerr_readout.data.averages import contrast, is_smooth, may_be_qubits
from kerr_readout.data.formats.arrays import TABLE, Array, reading
from kerr_readout.data.layouts.labelling import feedline_states, load_labels, own_states
from kerr_readout.data.layouts.pieces import Piece, SampleSource, Shape, unclear, ways_out
from kerr_readout.data.layouts.traces import (
    open_source,
    stated_spacing,
)
from kerr_readout.data.names import MOST_PREPARED_STATES, AxisRole, axes_key
from kerr_readout.data.records import chunk_shots
from kerr_readout.data.shot_file import Scan, ShotFile
from kerr_readout.data.shots import stated_tones
from kerr_readout.data.spec import ORDERS, FileSpec, ordered_states
from kerr_readout.data.units import format_time, parse_time
from kerr_readout.errors import InputError
from kerr_readout.limits import LIMITS, require_within

# So many runs of so many shots, from all over a file, show the order of its states.
_RUNS, _RUN_SHOTS = 24, 120
# A further state must explain about a tenth more.
_DISCOUNT_A_STATE = 0.9
# A qubit follows a label if that explains this much of its signal, in variances of the noise.
_LEAST_CONTRAST = 0.1
_CLEARLY = 4


def assembled(pieces: list[Piece], labelled: bool, model: Shape | None) -> ShotFile:
    """The shots of one place, each checked but none kept in memory. There is one piece, or one for each state."""
    first, name, spec = pieces[0], name_of(pieces), pieces[0].spec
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


def name_of(pieces: list[Piece]) -> str:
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
                f"The {shots:,} shots of {name_of(pieces)} make no {len(spec.states)} equal blocks. Check data.states."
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
            raise InputError(f"The states in {name_of(pieces)} differ in spacing: {both}.")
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
