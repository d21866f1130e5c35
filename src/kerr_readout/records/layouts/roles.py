"""Which of a file's arrays are the samples."""

import re
import shlex
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from kerr_readout.records import names
from kerr_readout.records.formats.arrays import Array, Contents, as_text, distinct
from kerr_readout.records.labels import label_name, state_order
from kerr_readout.records.spec import FileSpec, names_in
from kerr_readout.records.vocabulary import (
    DIVIDING,
    Role,
    axes_key,
    is_counter,
    is_stepped,
    repeats,
    stated_role,
    usual_role,
)

# For each state (None: all states together), one array or an I, Q pair.
Signals = dict[str | None, list[Array]]

_PER_STATE = (
    re.compile(rf"(?P<part>[iq])_?(?P<state>{names.STATE}|[0-9]+)"),
    re.compile(rf"(?P<state>{names.STATE})_?(?P<part>{names.PART})"),
    re.compile(rf"(?P<part>\w+_|)(?P<state>{names.STATE})"),
    re.compile(r"(?P<part>\w*state_?)(?P<state>[0-9]+)"),
)
# One array for each joint state of a feedline.
_PER_JOINT_STATE = (re.compile(r"(?P<part>[a-z_]*?)_?(?P<state>[012]{2,}|[gef]{2,})"),)
_NOT_SIGNALS = {*names.TIMES, *names.SHOT_IDS, *names.SAMPLE_IDS, *names.LABELS}
_MOST_LOOKED_AT = 20_000_000


def find_signals(contents: Contents, spec: FileSpec) -> Signals:
    if isinstance(spec.records, dict):
        return {str(state): _named(contents, wanted) for state, wanted in spec.records.items()}
    if spec.records:
        return {None: _named(contents, spec.records)}
    if plain := [array for array in contents.matching("records") if array.size != 1]:
        if len(plain) > 1 and all(array.group for array in plain):
            return _per_state(plain, spec) or _one_of(contents, plain)
        return {None: _named(contents, min(plain, key=lambda array: len(array.group)).name)}
    axes = {name for array in contents.arrays for name in (*array.dims, *coordinates_of(array))}
    lists = [
        a
        for a in contents.arrays
        if a.is_numeric
        and a.rank
        and a.leaf not in axes
        and spec.labels not in (a.name, a.leaf)
        and stated_role(spec.axes, a.leaf) is None
    ]
    matrices = [array for array in lists if array.rank > 1 and _NOT_SIGNALS.isdisjoint(array.keys)]
    # A short array called `states` lists the states, and does not label shots.
    labels = [a for a in contents.arrays if not set(a.keys).isdisjoint(names.LABELS) or spec.labels in (a.name, a.leaf)]
    # MATLAB may hold them as one string, a letter a shot.
    counts = {a.dtype.itemsize // 4 if a.dtype.kind == "U" and a.size == 1 else max(a.shape, default=1) for a in labels}
    counts = {count for count in counts if count > 4 and any(count in a.shape for a in lists)}
    if (
        not counts
        and all(a.size <= 4 for a in labels)
        and (per_state := _per_state(matrices, spec) or _per_state(lists, spec))
    ):
        return per_state
    # Beside Ig and Ie, a `state` is what the lab's own threshold made of them.
    is_open = not (spec.labels or spec.tones or any("i" in array.keys for array in lists))
    if is_open and (per_state := _per_state(lists, spec, _PER_STATE[:1])):
        return per_state
    # Beside a matrix of shots, a short `i` and `q` are a workspace's leftovers.
    pairs = _iq_pairs(matrices) or [
        pair for pair in _iq_pairs(lists) if not any(counts & set(a.shape) for a in matrices)
    ]
    # A swept amplitude and phase are no signal, and neither are those that were derived from a complex one.
    if not pairs and not any(array.dtype.kind == "c" for array in lists):
        pairs = _polar_pairs([array for array in matrices or lists if not _is_bookkeeping(array)])
    if len(pairs) > 1:
        raise contents.refuse(
            f"Several groups hold I and Q. Name one pair, e.g. {_records_key(pairs[0])}. If each group is a qubit, set "
            f"{axes_key('group', Role.QUBIT, spec.axes)}."
        )
    if pairs:
        return {None: pairs[0]}
    labber = (
        [array for array in lists if contents.named(f"{array.name}_t0dt")]
        if any("_t0dt" in a.name for a in lists)
        else []
    )
    candidates = distinct(
        labber or matrices or [a for a in lists if _NOT_SIGNALS.isdisjoint(a.keys) and "state" not in a.alias.lower()]
    )
    if len(candidates) > 1:
        candidates = [array for array in candidates if not _is_bookkeeping(array)] or candidates
    labelled = [array for array in candidates if counts & set(array.shape)]
    return _one_of(contents, labelled if len(labelled) == 1 and not contents.groups.keys() - {""} else candidates)


def coordinates_of(array: Array) -> list[str]:
    """The arrays that this one is declared to depend on, as xarray and plottr write that."""
    listed = [as_text(name) for name in np.ravel(array.attributes.get("axes", []))]
    return listed + as_text(array.attributes.get("coordinates", "")).split()


def _is_bookkeeping(array: Array) -> bool:
    """Whether a list steps or counts, and so was not measured."""
    if array.rank != 1 or array.size > _MOST_LOOKED_AT:
        return False
    values = array.load().ravel()
    is_named = usual_role(array.alias or array.leaf) in DIVIDING and repeats(values)
    return is_named or is_stepped(values) or is_counter(values)


def _records_key(arrays: list[Array]) -> str:
    """The key that names one array or a pair, as it is typed into a shell."""
    listed = ",".join(array.name for array in arrays)
    return shlex.quote(f"data.records={listed}" if len(arrays) == 1 else f"data.records=[{listed}]")


def _one_of(contents: Contents, candidates: list[Array]) -> Signals:
    if len(candidates) == 1:
        return {None: candidates}
    if not candidates:
        problems = [array.attributes["problem"] for array in contents.arrays if "problem" in array.attributes]
        raise contents.refuse(problems[0] if problems else f"{contents.path} holds no array of samples.")
    raise contents.refuse(
        f"It is not clear which array holds the samples. Name it, e.g. {_records_key(candidates[:1])}; or give "
        f"I and Q, {_records_key(candidates[:2])}; or one a state, as in {{g:A,e:B}}."
    )


def _polar_pairs(arrays: list[Array]) -> list[list[Array]]:
    """By their names; or the only two that could be samples, if one of them is a phase."""
    two = [array for array in arrays if _NOT_SIGNALS.isdisjoint(array.keys)]
    has_angle = len(two) == 2 and sum(names.is_phase(array.title) for array in two) == 1
    return _iq_pairs(arrays, names.PAIRS[-1:]) or [two] * has_angle


def _iq_pairs(arrays: list[Array], kinds: Sequence[tuple[str, str]] = names.IQ_PAIRS) -> list[list[Array]]:
    """Two arrays of one group whose names differ only as I and Q do, such as adc_I and adc_Q."""
    found: dict[tuple[str, str], dict[str, Array]] = defaultdict(dict)
    for array in arrays:
        for key in array.keys:
            stem, part = names.split_quadrature(key)
            found[array.group, stem][part] = array
    pairs = {
        key: [parts[first], parts[second]]
        for key, parts in found.items()
        for first, second in reversed(kinds)
        if first in parts and second in parts
    }
    bare = [pair for (_, stem), pair in pairs.items() if not stem]
    return bare or list(pairs.values())


def _named(contents: Contents, wanted: str | tuple[str, ...]) -> list[Array]:
    arrays = []
    for name in names_in(wanted):
        if not (array := contents.named(name)):
            problem = (
                "several arrays. Give its whole path" if contents.matching(name.lower()) else "no array in the file"
            )
            raise contents.refuse(f"data.records is {name!r}, which names {problem}.")
        if not array.is_numeric:
            problem = f"{array.name} holds {array.dtype.name}, not numbers in rows of one length."
            raise contents.refuse(array.attributes.get("problem", problem))
        arrays.append(array)
    return arrays


def _per_state(
    arrays: list[Array], spec: FileSpec, patterns: tuple[re.Pattern[str], ...] = _PER_STATE
) -> Signals | None:
    for pattern in _PER_JOINT_STATE if spec.tones else patterns:
        found: dict[str, list[tuple[str, Array]]] = defaultdict(list)
        for array in arrays:
            # The later forms read groups such as g/I and g/records.
            path = array.name.lower().split("/")[-2:]
            spellings = (*array.keys, "_".join(path), "_".join(path[::-1]))
            if match := next(filter(None, map(pattern.fullmatch, spellings)), None):
                found[match["state"]].append((match["part"].rstrip("_"), array))
        parts = {tuple(sorted(part for part, _ in members)) for members in found.values()}
        # I1, Q1, I2, Q2 are two qubits, not two states.
        numbered_from_one = not spec.tones and all(state.isdigit() and int(state) for state in found)
        if len(found) > 1 and len(parts) == 1 and not numbered_from_one:
            (shared,) = parts
            if order := (0,) if len(shared) == 1 else names.iq_order(shared):
                return {
                    state: [dict(found[state])[shared[index]] for index in order]
                    for state in sorted(found, key=state_order)
                }
    return None


def by_state_axis(contents: Contents, arrays: list[Array], labels: Array | None, spec: FileSpec) -> Signals | None:
    """One array a state, if an axis counts them: one that is named so, or as long as a list of different labels."""
    first = arrays[0]
    if spec.state_axis is not None and not -len(first.shape) <= spec.state_axis < len(first.shape):
        raise contents.refuse(f"data.state_axis is {spec.state_axis}, but {first.name} has {len(first.shape)} axes.")
    dims = [names.split_unit(name)[0] for name in first.dims]
    axes = [axis for axis, name in enumerate(dims) if name in names.LABELS or name == (spec.labels or "").lower() != ""]
    is_listed = (
        labels is not None
        and labels.rank == 1
        and labels.size <= 64
        and len(set(labels.load().ravel().tolist())) == labels.size
    )
    if first.roles:
        axes = first.axes_of(Role.STATE)
    if spec.state_axis is not None:
        axes = [spec.state_axis % len(first.shape)]
    elif not axes and labels and is_listed and sum(length > 2 for length in first.shape) - (labels.size > 2) >= 2:
        axes = [axis for axis, length in enumerate(first.shape) if length == labels.size]
        if len(axes) > 1:
            raise contents.refuse(
                f"It is not clear which axis of {first.name} counts the states. Set data.state_axis={axes[0]} or "
                f"{axes[1]}."
            )
    if not axes:
        return None
    axis, count = axes[0], first.shape[axes[0]]
    named = contents.coordinate(first, axis) or (labels if labels and is_listed and labels.size == count else None)
    values = named.load().ravel().tolist() if named else range(count) if count <= 64 else []
    states = [label_name(named.meanings.get(value, value) if named else value) for value in values]
    # An axis called `state` whose coordinate repeats, beside no other axis of shots, simply counts shots.
    if len(set(states)) != count or (len(first.shape) == 2 and set(dims) & {*names.TIMES, *names.SAMPLE_IDS}):
        return None
    if any(array.shape != first.shape for array in arrays):
        raise contents.refuse(f"{' and '.join(array.name for array in arrays)} differ in shape.")
    return {state: [array.layer(axis, position) for array in arrays] for position, state in enumerate(states)}


def aligned(arrays: list[Array]) -> list[Array]:
    """Arrays whose named axes are the same but in another order, turned to the first one's order."""

    def turned(array: Array) -> Array:
        dims = arrays[0].dims
        if array.dims == dims or not all(dims) or sorted(array.dims) != sorted(dims):
            return array
        order = [array.dims.index(name) for name in dims]

        def read(index: tuple[slice, ...]) -> np.ndarray:
            return array.read(tuple(index[axis] for axis in np.argsort(order))).transpose(order)

        return replace(array, shape=tuple(array.shape[axis] for axis in order), dims=dims, read=read)

    return [turned(array) for array in arrays]
