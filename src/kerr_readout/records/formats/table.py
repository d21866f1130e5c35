"""What the columns of a text table are: samples, labels, an index or a time."""

import re
from collections import Counter
from pathlib import Path

import numpy as np

from kerr_readout.errors import InputError
from kerr_readout.records import names
from kerr_readout.records.formats.arrays import Array, Contents
from kerr_readout.records.formats.grid import Grid, read_grid
from kerr_readout.records.formats.text import is_number
from kerr_readout.records.labels import is_one_hot
from kerr_readout.records.spec import FileSpec

_COUNTER = re.compile(r"\d+(?:\.\d+)?")
_MOST_STATES = 16


def read_labels(path: Path, spec: FileSpec) -> Contents:
    """A file of labels: one column or row of them, or one-hot rows, with or without an index."""
    grid = read_grid(path, spec)
    columns = list(range(len(grid.header)))
    if len(columns) > 1 and _counts_up(grid, 0):
        columns = columns[1:]
    column = columns[0] if len(columns) == 1 else grid.find(*names.LABELS)
    values = grid.labels(column) if column is not None else np.stack([grid.labels(c) for c in columns], axis=1)
    if values.ndim == 2 and len(values) > 1:
        values = grid.numbers(columns)
        if is_one_hot(values) and all(grid.header[c] for c in columns):
            values = np.array(grid.header)[columns][values.argmax(axis=1)]
    return Contents(path, "text", [Array.in_memory("labels", values)])


def read_shots(path: Path, spec: FileSpec) -> Contents:
    grid = read_grid(path, spec)
    contents = Contents(path, "text", [])
    asked = names.split_unit(spec.labels)[:1] if spec.labels else ()
    label, time = grid.find(*asked, *names.LABELS), grid.find(*names.TIMES)
    if _has_a_row_a_sample_of_many_shots(grid, time) or (
        spec.records and grid.find(*_keys_in(spec.records)) is not None
    ):
        for column, name in enumerate(grid.header):
            values = grid.labels(column) if column == label or grid.is_text(column) else grid.numbers([column])[:, 0]
            contents.arrays.append(Array.in_memory(name or f"column {column + 1}", values, unit=grid.units[column]))
        return contents

    if time is not None and (label is not None or grid.is_text(time)):
        time = None  # with a label a row, it is when the shot was taken
    index = grid.find(*names.SHOT_IDS, *names.SAMPLE_IDS, *names.TIMES, "#", "unnamed:_0")
    if index is None and len(grid.header) > 2 and _counts_up(grid, 0):
        index = 0
        contents.notes.append("column 1 counts up, and was taken as an index")
    aside = {label, time, index, grid.find(*names.TIMES), grid.find(*names.SAMPLE_IDS)}
    columns = [column for column in range(len(grid.header)) if column not in aside]
    if label is None and time is None:
        label = _unnamed_label_column(grid, columns)
        if label is not None:
            columns.remove(label)
            contents.notes.append(f"column {label + 1} was taken as the labels")
    if label is not None:
        contents.arrays.append(
            Array.in_memory(spec.labels if grid.keys[label] in asked and spec.labels else "labels", grid.labels(label))
        )
    if time is not None:
        contents.arrays.append(Array.in_memory("time", grid.numbers([time])[:, 0], unit=grid.units[time]))
    _add_samples(contents, grid, columns, labelled_rows=label is not None, timed_rows=time is not None)
    return contents


def _keys_in(records: object) -> list[str]:
    if isinstance(records, str):
        return [names.split_unit(records)[0]]
    parts = records.values() if isinstance(records, dict) else records if isinstance(records, tuple | list) else ()
    return [key for part in parts for key in _keys_in(part)]


def _has_a_row_a_sample_of_many_shots(grid: Grid, time: int | None) -> bool:
    """Long tables repeat their shot numbers or times down the rows, and have few columns."""
    repeating = [time, grid.find(*names.SHOT_IDS), grid.find(*names.SAMPLE_IDS)]
    if len(grid.header) > 12 or sum(bool(_COUNTER.search(key)) for key in grid.keys) > 4:
        return False
    is_one_point = any(set(pair) <= set(grid.keys) for pair in names.IQ_PAIRS)
    return is_one_point or any(len(set(grid.cells(c))) <= len(grid.rows) / 2 for c in repeating if c is not None)


def _counts_up(grid: Grid, column: int) -> bool:
    if len(grid.rows) < 4 or not all(map(is_number, grid.cells(column))):
        return False
    steps = np.diff(grid.numbers([column])[:, 0].real)
    return bool(steps[0] > 0 and np.allclose(steps, steps[0], rtol=0.02, atol=0))


def _unnamed_label_column(grid: Grid, columns: list[int]) -> int | None:
    """Text, or else a few small integers at either end of the table."""

    def has_few_values(column: int) -> bool:
        return 1 < len(set(grid.cells(column))) <= min(_MOST_STATES, max(2, len(grid.rows) / 2))

    def is_small_integers(column: int) -> bool:
        values = grid.numbers([column])
        return bool(np.isin(values, [*range(-1, _MOST_STATES), 100, 101, 110, 111]).all())

    texts = [column for column in columns if grid.is_text(column) and has_few_values(column)]
    if len(texts) > 1:
        choices = " or ".join(grid.header[column] or f"column {column + 1}" for column in texts)
        raise InputError(f"In {grid.path}, {choices} could be the labels. Name the column with data.labels.")
    if texts or len(columns) < 3:
        return texts[0] if texts else None
    middle = columns[len(columns) // 2]
    if not grid.is_text(middle) and is_small_integers(middle):
        return None  # the samples themselves look like labels
    ends = (columns[0], columns[-1])
    return next((c for c in ends if not grid.is_text(c) and has_few_values(c) and is_small_integers(c)), None)


def _series(grid: Grid, columns: list[int]) -> dict[str, list[int]]:
    """Columns grouped by their name less its number, such as I0, I1… and Q0, Q1…, each in numerical order."""
    groups: dict[str, list[tuple[float, int]]] = {}
    for column in columns:
        name = grid.header[column].lower()
        numbers = _COUNTER.findall(name)
        if is_number(name):
            stem, number = "", float(name.replace(",", "."))
        else:
            stem, number = (
                _COUNTER.sub("", name).strip("_-. []()"),
                float(numbers[0]) if len(numbers) == 1 else 0,
            )
        groups.setdefault(stem, []).append((number, column))
    return {stem: [column for _, column in sorted(members)] for stem, members in groups.items()}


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


def _add_samples(contents: Contents, grid: Grid, columns: list[int], labelled_rows: bool, timed_rows: bool) -> None:
    numeric = [column for column in columns if not grid.is_text(column)]
    if not numeric:
        raise InputError(f"{grid.path} holds no columns of numbers.")
    series = _series(grid, numeric)
    pair = next((pair for pair in names.IQ_PAIRS if set(pair) <= set(series)), None)
    longest = max(series.values(), key=len)
    column_labels = None if labelled_rows or pair else _labels_of_columns(grid, numeric)
    if pair:
        groups = [series[key] for key in pair]
        if len(groups[0]) != len(groups[1]):
            raise InputError(f"{grid.path} has {len(groups[0])} columns of I but {len(groups[1])} of Q.")
    elif column_labels is not None:
        groups = [numeric]
        contents.arrays.append(Array.in_memory("labels", column_labels))
    else:
        # Beside one long numbered series, a column with a name of its own is not a sample.
        strays = [group for group in series.values() if group is not longest]
        groups = [longest if len(longest) > len(strays) and all(len(group) == 1 for group in strays) else numeric]
    if left_out := sorted(set(columns).difference(*groups)):
        shown = ", ".join(grid.header[column] or f"column {column + 1}" for column in left_out[:5])
        contents.notes.append(f"not taken as samples: {shown}")
    dims = ("shot", "time") if labelled_rows else ("time", "shot") if timed_rows or column_labels is not None else ()
    for name, group in zip(("I", "Q") if pair else ("table",), groups, strict=True):
        contents.arrays.append(Array.in_memory(name, grid.numbers(group), dims=dims))
