"""Which of a file's arrays are the samples, and which are their labels."""

import re
import shlex
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from kerr_readout.data import names
from kerr_readout.data.formats import open_file
from kerr_readout.data.formats.arrays import COLUMN_NUMBERS, TABLE, Array, Contents, as_text, distinct, is_above
from kerr_readout.data.labels import state_order
from kerr_readout.data.layouts.pieces import Piece
from kerr_readout.data.names import DIVIDING, AxisRole, stated_role
from kerr_readout.data.spec import ORDERS, FileSpec, names_in
from kerr_readout.errors import LIMITS, InputError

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


def divide(piece: Piece) -> list[Piece]:
    """With its samples and its labels found; or a piece for each state, if each has arrays of its own."""
    by_state = find_signals(piece, piece.spec)
    taken = {each for own in by_state.values() for array in own for each in (array.name, array.identity)} - {None}
    rest = piece.part([array for array in piece.arrays if taken.isdisjoint((array.name, array.identity))])
    pieces = []
    for state, signals in by_state.items():
        if all(array.rank == 1 for array in signals) and len({array.shape for array in signals}) > 1:
            signals = list(map(_as_list, signals))  # a row beside a column
        own = replace(rest, signals=signals, tiers=_tiers(rest, signals), state=state or piece.state)
        try:
            own.labels = None if own.state else _labels_in(own)
        except InputError as error:
            own.trouble = error
        pieces.append(own)
    return pieces


def _as_list(array: Array) -> Array:
    return replace(array, shape=(array.size,), dims=(), read=lambda index: array.entries(index[0]))


def _tiers(others: Contents, signals: list[Array]) -> list[list[str]]:
    """Their own group, those below, those above, and the rest. One with other shots keeps its labels and spacing."""
    home, leaves = signals[0].group, {array.leaf for array in signals}

    def holds_shots(array: Array) -> bool:
        is_matrix = array.is_numeric and array.rank > 1 and sorted(array.shape)[-2] > 4
        return array.leaf in leaves or (is_matrix and not is_above(array.group, home))

    foreign = {array.group for array in others.arrays if holds_shots(array)} - {home}
    groups = sorted({home, *others.groups, *(array.group for array in others.arrays)}, key=len, reverse=True)
    above = [group for group in groups if is_above(group, home)]
    rest = [g for g in groups if g not in above and not any(is_above(f, g) for f in foreign if f not in above)]
    below = [group for group in rest if home and is_above(home, group)]
    tiers = [[home], below, *([group] for group in above if group != home and group not in foreign)]
    return [*tiers, [group for group in rest if group not in below]]


def by_numbers(piece: Piece) -> list[Piece]:
    """With the columns that the user chooses by number, from 1, as their names. One matrix is a table too."""
    spec, columns = piece.spec, piece.arrays
    if not any(name.isdecimal() for name in spec.record_names):
        return [piece]
    if len(columns) == 1 and len(columns[0].shape) == 2:
        columns = [replace(columns[0].layer(1, at), name=f"column {at + 1}") for at in range(columns[0].shape[1])]
    piece = piece.part(columns)

    def named(name: str) -> str:
        if not name.isdecimal() or piece.named(name):
            return name
        found = [own for at, own in enumerate(columns, 1) if own.attributes.get(COLUMN_NUMBERS, [at]) == [int(name)]]
        if len(found) != 1 or any(column.rank != 1 for column in columns):
            raise piece.refuse(f"No one column has the number {name}. A table's columns are numbered from 1.")
        return found[0].name

    by_state: Any = spec.records if isinstance(spec.records, dict) else {None: spec.records}
    records: Any = {state: tuple(map(named, names_in(own))) for state, own in by_state.items()}
    spec = replace(spec, records=records.get(None, records), labels=spec.labels and named(spec.labels))
    return [replace(piece, spec=spec)]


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
    others = [a for a in contents.arrays if spec.labels not in (a.name, a.leaf) and not stated_role(spec.axes, a.leaf)]
    lists = [array for array in others if array.is_numeric and array.rank and array.leaf not in axes]
    matrices = [array for array in lists if array.rank > 1 and _NOT_SIGNALS.isdisjoint(array.keys)]
    # A short array called `states` lists the states, and does not label shots.
    labels = [a for a in contents.arrays if not set(a.keys).isdisjoint(names.LABELS) or spec.labels in (a.name, a.leaf)]
    # MATLAB may hold them as one string, a letter a shot.
    counts = {a.dtype.itemsize // 4 if a.dtype.kind == "U" and a.size == 1 else max(a.shape, default=1) for a in labels}
    counts = {count for count in counts if count > 4 and any(count in a.shape for a in lists)}
    is_unlabelled = not counts and all(array.size <= names.MOST_PREPARED_STATES for array in labels)
    if is_unlabelled and (per_state := _per_state(matrices, spec) or _per_state(lists, spec)):
        return per_state
    # Beside Ig and Ie, a `state` is what the lab's own threshold made of them.
    is_open = not (spec.labels or spec.tones or any("i" in array.keys for array in lists))
    if is_open and (per_state := _per_state(lists, spec, _PER_STATE[:1])):
        return per_state
    # Beside a matrix of shots, a short `i` and `q` are a workspace's leftovers.
    has_shots = any(counts & set(array.shape) for array in matrices)
    pairs = _iq_pairs(matrices) or _iq_pairs([] if has_shots else lists)
    # A swept amplitude and phase are no signal, and neither are those that were derived from a complex one.
    if not pairs and not any(array.dtype.kind == "c" for array in lists):
        pairs = _polar_pairs([array for array in matrices or lists if not _is_bookkeeping(array)])
    if len(pairs) > 1:
        raise contents.refuse(
            f"Several groups hold I and Q. Name one pair, e.g. {_records_key(pairs[0])}. If each group is a qubit, set "
            f"{names.axes_key('group', AxisRole.QUBIT, spec.axes)}."
        )
    if pairs:
        return {None: pairs[0]}
    timed = {array.name.removesuffix("_t0dt") for array in lists if array.name.endswith("_t0dt")}
    labber = [array for array in lists if array.name in timed]
    unnamed = [array for array in lists if _NOT_SIGNALS.isdisjoint(array.keys) and "state" not in array.alias.lower()]
    # With nothing else to be the samples, `shots` does not number them.
    candidates = distinct(labber or matrices or unnamed or [array for array in lists if "shots" in array.keys])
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
    values = array.entries()
    is_named = names.usual_role(array.alias or array.leaf) in DIVIDING and names.repeats(values)
    return is_named or names.is_stepped(values) or names.is_counter(values)


def _records_key(arrays: list[Array]) -> str:
    """The key that names one array or a pair, as it is typed into a shell."""
    listed = ",".join(array.name for array in arrays)
    return shlex.quote(f"data.records={listed}" if len(arrays) == 1 else f"data.records=[{listed}]")


def _one_of(contents: Contents, candidates: list[Array]) -> Signals:
    if len(candidates) == 1:
        return {None: candidates}
    if not candidates:
        problems = [array.problem for array in contents.arrays if array.problem]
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
            is_shared = contents.matching(name.lower())
            problem = "several arrays. Give its whole path" if is_shared else "no array in the file"
            raise contents.refuse(f"data.records is {name!r}, which names {problem}.")
        if not array.is_numeric:
            problem = f"{array.name} holds {array.dtype.name}, not numbers in rows of one length."
            raise contents.refuse(array.problem or problem)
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


def _labels_in(piece: Piece) -> Array | None:
    """The labels that the user names, in this file or another, or else the nearest ones with a usual name."""
    spec = piece.spec
    stated = (a for a in piece.arrays if a.rank == 1 and stated_role(spec.axes, a.leaf, a.alias) == AxisRole.STATE)
    if column := next((array for array in stated if piece.kind == TABLE or not lists_states(array)), None):
        return column
    if spec.labels in ORDERS:
        return None
    if spec.labels is None:
        return _usual_labels(piece)
    if not (path := spec.labels_path):
        own = next(iter(piece.nearest(names.split_unit(spec.labels)[0])), [])
        exact = [a for a in piece.arrays if a.name == spec.labels.lstrip("/")]
        found = exact if "/" in spec.labels else [a for a in own if a.leaf == spec.labels] or own or exact
        if array := (found[0] if len(found) == 1 else piece.named(spec.labels)):
            return _letters(array, piece.signal)
        raise piece.refuse(f"data.labels names {spec.labels!r}, which is neither a file nor an array in this one.")
    other = open_file(getattr(spec.labels, "table", path), spec, only_labels=True)
    piece.cautions += other.cautions
    if array := other.arrays[0] if len(other.arrays) == 1 else other.find(*names.LABELS):
        return replace(_letters(array, piece.signal), name="labels")
    raise other.refuse("It is not clear which array holds the labels. Call it `labels`, or save it alone.")


def _usual_labels(piece: Piece) -> Array | None:
    signal = piece.signal
    ranked = [*piece.nearest(*names.LABELS), [a for a in piece.nearby if "state" in a.alias.lower()]]
    ranked += piece.nearest("x0") if re.fullmatch(r"y\d+", signal.leaf) else []
    lists = [[a for a in (_letters(each, signal) for each in arrays) if a.size != 1] for arrays in ranked]
    sizes = {*signal.shape, signal.size} - {1}
    fitting = [[a for a in arrays if sizes & {*a.shape, a.size}] for arrays in lists]
    best = next(filter(None, fitting + lists), [])
    if len(best) > 1:
        raise piece.refuse(f"{' or '.join(a.name for a in best[:4])} could be the labels. Name one with data.labels.")
    return best[0] if best else None


def _letters(array: Array, signal: Array) -> Array:
    """To MATLAB a row of letters, one a shot, is a single string."""
    text = str(array.entries()[0]) if array.size == 1 and array.dtype.kind == "U" else ""
    is_row = len(text) in signal.shape and 1 < len(set(text)) <= len(text) / 2
    return Array.in_memory(array.name, np.array(list(text))) if is_row else array


def lists_states(array: Array) -> bool:
    """Whether it names each state once, and so does not label shots."""
    is_short = array.rank <= 1 and array.size <= LIMITS["states"] and not array.problem
    return is_short and len(np.unique(array.load())) == array.size
