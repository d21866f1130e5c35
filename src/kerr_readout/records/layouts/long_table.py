"""Flat arrays with one entry a sample, as plottr, Quantify and tidy CSV files have them."""

from typing import NamedTuple

import numpy as np

from kerr_readout.limits import require_within
from kerr_readout.records import names
from kerr_readout.records.formats.arrays import Array, Contents, reading
from kerr_readout.records.labels import label_name, spelling
from kerr_readout.records.layouts.axes import Source, channels_of, point_source
from kerr_readout.records.layouts.labelling import Labels
from kerr_readout.records.layouts.scope import Scope
from kerr_readout.records.records import CHUNK_VALUES, as_traces, chunk_shots


class Folded(NamedTuple):
    source: Source
    times: np.ndarray | None
    labels: Labels | None


def _flat(array: Array, part: slice = slice(None)) -> np.ndarray:
    return (array.load() if part == slice(None) else array.along(int(np.argmax(array.shape)), part)).ravel()


def fold(scope: Scope, times: Array | None, labels: Labels | None) -> Folded:
    """Cut flat arrays into shots, by their times or shot numbers.

    With neither, each entry is a shot's integrated point.
    """
    contents, arrays = scope.contents, scope.signals
    size = arrays[0].size
    if any(array.size != size for array in arrays):
        raise contents.refuse(f"{' and '.join(array.name for array in arrays)} differ in length.")
    clock, shot_ids = (
        array if array and array.size == size else None
        for array in (times or scope.find(*names.SAMPLE_IDS), scope.find(*names.SHOT_IDS))
    )
    if clock is None and shot_ids is None:
        return Folded(point_source(contents, arrays), None, labels)
    sample_labels = _codes(labels.values) if labels is not None and len(labels) == size else None
    order = None
    if not (samples := _period(clock) if clock else 0):
        order = _sorted_rows(contents, clock, shot_ids, sample_labels)
        samples = order.shape[1]
        arrays = [Array.in_memory(array.name, _flat(array)[order.ravel()]) for array in arrays]
    if samples < 2 or size == samples:
        return Folded(point_source(contents, scope.signals), None, labels)
    require_within("samples a shot", samples, contents.path)
    if sample_labels is not None and labels is not None:
        rows = np.arange(size).reshape(-1, samples) if order is None else order
        if (sample_labels[rows] != sample_labels[rows[:, :1]]).any():
            raise contents.refuse("The label changes within a shot.")
        labels = labels[rows[:, 0]]

    def read(start: int, stop: int) -> np.ndarray:
        with reading(contents.path):
            parts = [_flat(array, slice(start * samples, stop * samples)).reshape(-1, samples) for array in arrays]
        return np.concatenate([as_traces(part) for part in parts], axis=2)

    first_times = None
    if times and clock is times:
        first_times = _flat(times, slice(samples)) if order is None else _flat(times)[order[0]]
    return Folded(Source(size // samples, samples, channels_of(arrays), read), first_times, labels)


def _codes(labels: np.ndarray) -> np.ndarray:
    """Equal for labels that name the same state."""
    if labels.ndim > 1:
        return np.unique(labels, axis=0, return_inverse=True)[1]
    distinct, places = np.unique(labels.astype(str) if labels.dtype.kind == "O" else labels, return_inverse=True)
    return np.unique([spelling(label_name(value)) for value in distinct], return_inverse=True)[1][places]


def _period(clock: Array) -> int:
    """The samples a shot if shots follow one another with the same rising times, else 0. Reads in chunks."""
    head = _flat(clock, slice(CHUNK_VALUES)).astype(float)
    period = int(np.argmax(np.diff(head) <= 0)) + 1
    if period < 2 or clock.size % period:
        return 0
    stride = chunk_shots(period) * period
    chunks = (_flat(clock, slice(start, start + stride)) for start in range(0, clock.size, stride))
    return period if all((chunk.reshape(-1, period) == head[:period]).all() for chunk in chunks) else 0


def _sorted_rows(
    contents: Contents, clock: Array | None, shot_ids: Array | None, labels: np.ndarray | None
) -> np.ndarray:
    """Row numbers as (shots, samples), with shots in the order in which they first appear."""
    times = _flat(clock) if clock else None
    if shot_ids is not None:
        shots = np.unique(_flat(shot_ids), return_inverse=True)[1]
        if labels is not None:  # shot numbers may restart with each state
            shots = shots + (shots.max() + 1) * labels
        _, first_rows, inverse, counts = np.unique(shots, return_index=True, return_inverse=True, return_counts=True)
        keys = [first_rows[inverse]] if times is None else [times, first_rows[inverse]]
        order = np.lexsort(keys).reshape(len(counts), -1) if len(set(counts)) == 1 else None
    else:
        assert times is not None
        counts = np.unique(times, return_counts=True)[1]
        order = np.argsort(times, kind="stable").reshape(len(counts), -1).T if len(set(counts)) == 1 else None
    if order is None:
        raise contents.refuse(f"The shots are ragged: groups of rows run from {counts.min()} to {counts.max()} long.")
    if times is not None and order.shape[1] > 1 and (np.diff(times[order], axis=1) == 0).any():
        raise contents.refuse("A time appears twice in one shot.")
    return order
