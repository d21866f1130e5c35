"""What the columns of a table are: samples, labels, an index or a time."""

import re
from collections import Counter
from itertools import permutations, takewhile
from typing import NamedTuple

import numpy as np

from kerr_readout.data import names
from kerr_readout.data.formats.arrays import COLUMN_NUMBERS, TABLE, Array, Contents
from kerr_readout.data.formats.text import Grid, is_number
from kerr_readout.data.labels import is_one_hot
from kerr_readout.data.names import DIVIDING, AxisRole, is_stepped, repeats, split_qubit, stated_role, usual_role
from kerr_readout.data.spec import FileSpec
from kerr_readout.data.units import seconds_in
from kerr_readout.errors import InputError

_NUMBER = re.compile(r"[-−+]?\d+(?:[.,]\d+)?(?:e[-+]?\d+)?")
_COUNTER = re.compile(r"\d+(?:\.\d+)?")
_MOST_STATES = 16
_IN_PHASE = ("i", "re", "real")
_OF_A_STATE = re.compile(rf"(?:{names.PART})_?(?:{names.STATE})|(?:{names.STATE})_?(?:{names.PART})")
# Columns that are no samples stand within so many of a table's edge.
_MOST_BESIDE = 6
# Of a counter's steps. Labels that take turns begin again more often.
_LEAST_EVEN_STEPS = 0.95


class _Series(NamedTuple):
    """Columns whose names differ only in one number, in the order of that number."""

    columns: list[int]
    numbers: list[float]
    unit: str = ""


def _value(text: str) -> float:
    return float(text.replace("−", "-").replace(",", "."))


def _find_series(header: dict[int, str]) -> dict[str, _Series]:
    """By the part of the name that they share, such as I0, I1… and Q0, Q1…"""
    groups: dict[str, list[tuple[int, list[str]]]] = {}
    for column, name in header.items():
        found = _NUMBER.findall(name := name.lower())
        stem = "" if found and is_number(name) else re.sub(r"[\s_\-.,'\[\]()]+", "_", _NUMBER.sub("_", name)).strip("_")
        groups.setdefault(stem, []).append((column, found))
    series = {}
    for stem, members in groups.items():
        # A dash before every number joins it to the name, unless the name is just the number or counts up to zero.
        is_regular = len({len(found) for _, found in members}) == 1
        table = np.array([list(map(_value, found)) if found and is_regular else [0] for _, found in members])
        is_dash = [stem and all(found[k][0] == "-" for _, found in members if found[k:]) for k in range(table.shape[1])]
        table = np.where(np.array(is_dash, bool) & ~(np.diff(table, axis=0) > 0).all(axis=0), abs(table), table)
        order, varying = np.lexsort(table.T[::-1]), np.ptp(table, axis=0).argmax()
        *rest, last = stem.split("_")
        unit = last if last != "s" and seconds_in(last) else ""
        columns = [members[row][0] for row in order]
        series["_".join(rest) if unit else stem] = _Series(columns, table[order, varying].tolist(), unit)
    return series


def _quadratures(series: dict[str, _Series]) -> tuple[_Series, _Series] | None:
    """I and Q: by name, or as a numbering that runs twice, as it does when pandas joins two frames."""
    for one, other in permutations(series, 2):
        is_pair = names.split_quadrature(one)[0] == names.split_quadrature(other)[0] or (one, other) == ("r", "i")
        if is_pair and names.iq_order((one, other)) == (0, 1):
            return series[one], series[other]
    columns, numbers, unit = max(series.values(), key=lambda each: len(each.columns))
    # On reading, pandas tells the second 0 from the first as 0.1.
    gaps = np.subtract(numbers[1::2], numbers[:-1:2]).round(6)
    if len(columns) > 4 and not len(columns) % 2 and set(gaps) in ({0}, {0.1}) and (np.diff(numbers[::2]) >= 0.5).all():
        return _Series(columns[::2], numbers[::2], unit), _Series(columns[1::2], numbers[::2], unit)
    return None


def read_table(grid: Grid, spec: FileSpec, only_labels: bool) -> Contents:
    contents = Contents(grid.path, TABLE, [], {"": dict(grid.facts)})
    (_add_labels if only_labels else _add_shots)(contents, grid, spec)
    return contents


def _index_columns(grid: Grid) -> list[int]:
    """pandas leaves their headers empty, and calls them "Unnamed: 0" on reading such a file back."""
    keys = grid.keys
    unnamed = [column for column, key in enumerate(keys) if re.fullmatch(r"unnamed:_0[\w.]*|level_\d", key)]
    leading = list(takewhile(lambda column: not keys[column], range(len(keys)))) if any(keys) else []
    # States as the index are labels, if nothing else is.
    is_labels = grid.find(*names.LABELS) is None and len(keys) > 2
    states = [c for c in leading + unnamed if is_labels and grid.is_text(c) and len(set(grid.cells(c))) <= _MOST_STATES]
    return [column for column in leading + unnamed if column not in states] if len(leading) < 4 else unnamed


def _one_hot(grid: Grid, columns: list[int]) -> np.ndarray | None:
    """The labels, if these columns are one-hot. They take the columns' names, less what those share."""
    truths = [grid.truths(column) for column in columns]
    if len(columns) < 2 or any(each is None for each in truths) or not is_one_hot(table := np.stack(truths, axis=1)):  # type: ignore[arg-type]
        return None
    heads = [grid.header[column] for column in columns]
    stems = {head[: head.rfind("_") + 1] for head in heads}
    shared = len(stems.pop()) if len(stems) == 1 else 0
    return np.array([head[shared:] for head in heads])[table.argmax(axis=1)] if all(heads) else table.argmax(axis=1)


def _add_labels(contents: Contents, grid: Grid, spec: FileSpec) -> None:
    """A file of labels: one column or row of them, one-hot rows, or a column a qubit; with or without an index."""
    columns = [column for column in range(len(grid.header)) if column not in _index_columns(grid)]
    if len(columns) > 1 and (_counts_up(grid, columns[0]) or grid.keys[columns[0]] in names.SHOT_IDS):
        columns = columns[1:]
    column = columns[0] if len(columns) == 1 else grid.find(*names.LABELS)
    values = grid.labels(column) if column is not None else None if spec.tones else _one_hot(grid, columns)
    if values is None:
        is_matrix = len(grid.lines) > 1 and not grid.is_text(columns[0])
        values = grid.numbers(columns) if is_matrix else np.stack([grid.labels(c) for c in columns], axis=1)
    contents.arrays.append(Array.in_memory("labels", values, lines=grid.lines if len(grid.lines) > 1 else None))


def _add_shots(contents: Contents, grid: Grid, spec: FileSpec) -> None:
    """Each column as an array of its own, except those that together are a matrix of samples."""
    # A column that is chosen by its number must keep that number.
    is_numbered = any(name.isdecimal() for name in spec.record_names)
    indices = [] if is_numbered else _index_columns(grid)
    asked = names.split_unit(spec.labels)[:1] if spec.labels else ()
    label, time = grid.find(*asked, *names.LABELS), grid.find(*names.TIMES)
    stated = [stated_role(spec.axes, grid.name(column)) for column in range(len(grid.header))]
    label = stated.index(AxisRole.STATE) if AxisRole.STATE in stated else label
    is_named = is_numbered or grid.find(*(names.split_unit(name)[0] for name in spec.record_names)) is not None
    if is_named or AxisRole.TIME in stated or _is_long(grid, time) or _has_a_column_each(grid, spec):
        contents.arrays += [_column(grid, c, c == label) for c in range(len(grid.header)) if c not in indices]
        return

    if time is not None and (label is not None or grid.is_text(time)):
        time = None  # with a label a row, it is when the shot was taken
    indices += _counters(contents, grid, indices)
    columns = [column for column in range(len(grid.header)) if column not in (label, time, *indices)]
    contents.arrays += [_column(grid, column, column == label) for column in (label, time) if column is not None]
    if time is not None:
        _add_samples(contents, grid, columns, ("time", "shot"))
        return
    # Beside the labels, a further column of states is what the lab's own threshold read.
    roles = DIVIDING if label is None else (*DIVIDING, AxisRole.STATE)
    beside = [column for column in columns if stated[column] or _is_named_as(roles, grid, column)]
    columns = [column for column in columns if column not in beside]
    labels, taken = _unnamed_labels(grid, columns, joint=spec.tones is not None) if label is None else (None, [])
    if labels is not None:
        contents.arrays.append(Array.in_memory("labels", labels, lines=grid.lines))
        contents.notes.append(f"column {' and '.join(str(grid.number(c)) for c in taken)} was taken as the labels")
    beside += _stepped_columns(grid, [column for column in columns if column not in taken])
    dims = ("shot", "time") if label is not None or taken or beside else ()
    _add_samples(contents, grid, [column for column in columns if column not in beside + taken], dims)
    # The shots' numbers tell which rows of two qubits or rounds are the same shot.
    beside += [column for column in indices if beside and grid.keys[column] in names.SHOT_IDS]
    contents.arrays += [_column(grid, column, is_label=False) for column in beside]


def _counters(contents: Contents, grid: Grid, indices: list[int]) -> list[int]:
    """Further columns that number the rows: by their names, or else at either end by their values."""
    found = [c for c, key in enumerate(grid.keys) if key in (*names.SHOT_IDS, *names.SAMPLE_IDS, *names.TIMES, "#")]
    named = (c for c, key in enumerate(grid.keys) if not _COUNTER.search(key) and usual_role(key) == AxisRole.SHOT)
    found += [column for column in named if _counts_up(grid, column)]
    if not found and len(grid.header) > 2:
        ends = [0] if _COUNTER.search(grid.header[-1]) else [0, len(grid.header) - 1]
        found = [column for column in ends if column not in indices and _counts_up(grid, column)]
        contents.notes += [f"column {grid.number(column)} counts up, and was taken as an index" for column in found]
    for column in (column for column in indices + found if not grid.is_text(column)):
        for line, cell in zip(grid.lines, grid.cells(column), strict=True):
            if re.match(r"[^\W\d]", cell):
                raise InputError(f"{grid.path}, line {line}: {cell!r} is no shot's number. Delete any row of totals.")
    return found


def _column(grid: Grid, column: int, is_label: bool) -> Array:
    name = grid.name(column)
    # A label or a qubit's name stays as it was typed.
    is_typed = is_label or grid.is_text(column) or usual_role(name) in (AxisRole.QUBIT, AxisRole.STATE)
    values = grid.labels(column) if is_typed else grid.numbers([column])[:, 0]
    attributes = {COLUMN_NUMBERS: [grid.number(column)]}
    return Array.in_memory(name, values, unit=grid.unit(column), lines=grid.lines, attributes=attributes)


def _has_a_column_each(grid: Grid, spec: FileSpec) -> bool:
    """Whether each state or each qubit has columns of its own, such as I_g and Q_g, or I_q3 and Q_q3."""
    of_states = [key for key in grid.keys if _OF_A_STATE.fullmatch(key)]
    of_qubits = [split_qubit(name) for name in grid.header if not re.fullmatch(r"q\d+", name, re.IGNORECASE)]
    parts = [(qubit, rest.lower()) for qubit, rest in of_qubits if qubit and not _COUNTER.search(rest)]
    has_samples = any(usual_role(rest) != AxisRole.STATE for _, rest in parts)
    return spec.tones is None and (
        len(set(of_states)) == len(of_states) > 1 or (has_samples and len(set(parts)) == len(parts) > 1)
    )


def _is_named_as(roles: tuple[AxisRole, ...], grid: Grid, column: int) -> bool:
    """Whether its name says one of these roles, and its values bear that out."""
    name = grid.header[column]
    return not _COUNTER.search(name) and usual_role(name) in roles and repeats(np.array(grid.cells(column)))


def _stepped_columns(grid: Grid, columns: list[int]) -> list[int]:
    """Columns at either end that go evenly through a few values. They were set, and not measured."""
    ends = dict.fromkeys(columns[:_MOST_BESIDE] + columns[-_MOST_BESIDE:])
    found = [c for c in ends if not _COUNTER.search(grid.header[c]) and is_stepped(np.array(grid.cells(c)))]
    # The samples of a coarse converter may all look like that.
    return found if len(found) < len(ends) else []


def _unnamed_labels(grid: Grid, columns: list[int], joint: bool) -> tuple[np.ndarray | None, list[int]]:
    """The labels and their columns: one for each qubit, one-hot ones at either end, or a single one."""
    own = [column for column in columns if re.fullmatch(r"(label|state)s?_?(q|qubit)?_?\d+", grid.keys[column])]
    if joint and own:
        own = next(iter(_find_series({column: grid.header[column] for column in own}).values())).columns
        return np.stack([grid.labels(column) for column in own], axis=1), own
    for end in (columns, columns[::-1]):
        flags = sorted(takewhile(lambda column: grid.truths(column) is not None, end[: _MOST_STATES + 1]))
        if len(flags) < len(columns) and (labels := _one_hot(grid, flags)) is not None:
            return labels, flags
    column = _unnamed_label_column(grid, columns)
    return (None, []) if column is None else (grid.labels(column), [column])


def _is_long(grid: Grid, time: int | None) -> bool:
    """Long tables repeat their shot numbers or times down the rows, and have few columns."""
    repeating = [time, grid.find(*names.SHOT_IDS), grid.find(*names.SAMPLE_IDS)]
    if len(grid.header) > 12 or sum(bool(_COUNTER.search(key)) for key in grid.keys) > 4:
        return False
    parts = {names.split_quadrature(key)[1] for key in grid.keys if not _COUNTER.search(key) or key in ("y0", "y1")}
    has_angle = sum(names.is_phase(f"{name} {grid.unit(column)}") for column, name in enumerate(grid.header)) == 1
    is_one_point = any(set(pair) <= parts for pair in names.PAIRS) or (has_angle and len(grid.keys) < _MOST_BESIDE)
    return is_one_point or any(len(set(grid.cells(c))) <= len(grid.lines) / 2 for c in repeating if c is not None)


def _counts_up(grid: Grid, column: int) -> bool:
    """In even steps. The count may begin again now and then, as it does with each state."""
    if len(grid.lines) < 4 or not all(map(is_number, grid.cells(column))):
        return False
    steps = np.diff(grid.numbers([column])[:, 0].real)
    return bool(steps[0] > 0 and np.isclose(steps, steps[0], rtol=0.02, atol=0).mean() > _LEAST_EVEN_STEPS)


def _unnamed_label_column(grid: Grid, columns: list[int]) -> int | None:
    """Text, or else a few small integers at either end of the table."""

    def has_few_values(column: int) -> bool:
        return 1 < len(set(grid.cells(column))) <= min(_MOST_STATES, max(2, len(grid.lines) / 2))

    def is_small_integers(column: int) -> bool:
        values = grid.numbers([column])
        values = values[np.isfinite(values)]
        return bool(np.isin(values, [*range(-1, _MOST_STATES), 100, 101, 110, 111]).all())

    texts = [column for column in columns if grid.is_text(column) and has_few_values(column)]
    if len(texts) > 1:
        choices = " or ".join(grid.name(column) for column in texts)
        raise InputError(f"In {grid.path}, {choices} could be the labels. Name the column with data.labels.")
    if texts or len(columns) < 3:
        return texts[0] if texts else None
    middle = columns[len(columns) // 2]
    if not grid.is_text(middle) and is_small_integers(middle):
        return None  # the samples themselves look like labels
    ends = (columns[0], columns[-1])
    return next((c for c in ends if not grid.is_text(c) and has_few_values(c) and is_small_integers(c)), None)


def _labels_of_columns(grid: Grid, columns: list[int]) -> np.ndarray | None:
    """With a column a shot, a header row that repeats a few names gives the states."""
    for cells in (*grid.above, grid.header):
        typed = [cells[column] for column in columns]
        without_counter = [re.sub(r"(?<=[^\W\d])[_\-. ]?\d+$|(?<=\d)[_.]\d+$", "", cell) for cell in typed]
        for labels in (typed, without_counter):
            counts = Counter(labels)
            is_quadratures = tuple(sorted(name.lower() for name in counts)) in map(tuple, map(sorted, names.IQ_PAIRS))
            if all(labels) and 1 < len(counts) <= _MOST_STATES and min(counts.values()) > 1 and not is_quadratures:
                return np.array(labels)
    return None


def _add_samples(contents: Contents, grid: Grid, columns: list[int], dims: tuple[str, ...]) -> None:
    """`dims` says what the rows and the columns count, if anything has shown it."""
    numeric = [column for column in columns if not grid.is_text(column)]
    if not numeric:
        raise InputError(f"{grid.path} holds no columns of numbers.")
    series = _find_series({column: grid.header[column] for column in numeric})
    pair, longest = _quadratures(series), max(series.values(), key=lambda each: len(each.columns))
    keys = sorted((grid.keys[column] for column in numeric), key=lambda key: key not in _IN_PHASE)
    if not pair and len(keys) == 2 and keys[0] in _IN_PHASE and not keys[1].startswith(("q", "im")):
        way_out = f"Set data.records={keys[0]}, or list them both."
        raise InputError(f"In {grid.path}, {keys[1]} does not look like Q. {way_out}")
    column_labels = None if dims[:1] == ("shot",) or pair else _labels_of_columns(grid, numeric)
    # Beside one long numbered series, a column with a name of its own is not a sample.
    strays = [each for each in series.values() if each is not longest]
    is_one_series = len(longest.columns) > len(strays) and all(len(each.columns) == 1 for each in strays)
    groups = list(pair or [longest if is_one_series and column_labels is None else _Series(numeric, [])])
    if pair and len(pair[0].columns) != len(pair[1].columns):
        raise InputError(f"{grid.path} has {len(pair[0].columns)} columns of I but {len(pair[1].columns)} of Q.")
    if column_labels is not None:
        contents.arrays.append(Array.in_memory("labels", column_labels))
    if left_out := sorted(set(columns).difference(*(group.columns for group in groups))):
        shown = ", ".join(grid.name(column) for column in left_out[:5])
        has_numbers = any(column in numeric for column in left_out)
        (contents.cautions if has_numbers else contents.notes).append(f"not taken as samples: {shown}")
    if groups[0].unit and dims[:1] != ("time",):
        contents.arrays.append(Array.in_memory("time", np.array(groups[0].numbers), unit=groups[0].unit))
    dims = dims if column_labels is None else ("time", "shot")
    # With no label or time to tell, a line of separators alone is a shot that is missing, and keeps its place.
    gaps = np.searchsorted(grid.lines, [] if dims else [line for line in grid.empty_lines if line < grid.lines[-1]])
    for name, group in zip(("I", "Q") if pair else ("table",), groups, strict=True):
        values = np.insert(grid.numbers(group.columns), gaps, np.nan, axis=0)
        title = f"{grid.header[group.columns[0]]} {grid.unit(group.columns[0])}" if pair else ""
        attributes = {"long_name": title, COLUMN_NUMBERS: list(map(grid.number, group.columns))}
        contents.arrays.append(Array.in_memory(name, values, dims=dims, attributes=attributes))
