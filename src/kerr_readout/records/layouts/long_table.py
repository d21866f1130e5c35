"""Flat arrays with one entry a sample, as plottr, Quantify and tidy CSV files have them."""

from dataclasses import replace

import numpy as np

from kerr_readout.records import names
from kerr_readout.records.formats.arrays import Array, Contents
from kerr_readout.records.labels import label_name, spelling
from kerr_readout.records.layouts.axes import Source, source_of
from kerr_readout.records.layouts.pieces import Piece
from kerr_readout.records.records import CHUNK_VALUES, chunk_shots


def fold(piece: Piece, dim: str, times: Array | None, labels: Array | None) -> Source:
    """Cut flat arrays into shots, by their times or shot numbers. With neither, each entry is a shot's point."""
    size = piece.signal.size
    clock, shot_ids = (
        array if array and array.size == size else None
        for array in (times or piece.nearest_list(*names.SAMPLE_IDS), piece.nearest_list(*names.SHOT_IDS))
    )
    states = _codes(labels.load()) if labels and labels.shape[0] == size and (clock or shot_ids) else None
    samples, rows = _period(clock) if clock else 0, None
    if not samples and (clock or shot_ids):
        samples = (rows := _sorted_rows(piece, clock, shot_ids, states)).shape[1]
    source, first = source_of(piece, dim, None), slice(None)
    if 1 < samples < size:
        if rows is not None:
            points = source_of(piece.changed(lambda a: a.loaded() if a.size == size else a), dim, None).read(0, size)
            source = replace(source, read=lambda start, stop: points[rows.ravel()[start:stop]])
        source, first = source.folded(samples), slice(samples)
        if labels and states is not None:
            order = np.arange(size).reshape(-1, samples) if rows is None else rows
            if (states[order] != states[order[:, :1]]).any():
                raise piece.refuse("The label changes within a shot.")
            labels = labels.rows(0, order[:, 0])
    if labels and labels.shape[0] != source.shots:
        raise piece.refuse(f"The label count does not match: {labels.shape[0]} labels for {source.shots} shots.")
    if times is None or clock is None or samples < 2:
        return replace(source, labels=labels)
    own = times.entries(first) if rows is None else times.entries()[rows[0]]
    return replace(source, labels=labels, times=own.astype(float))


def _codes(labels: np.ndarray) -> np.ndarray:
    """Equal for labels that name the same state."""
    if labels.ndim > 1:
        return np.unique(labels, axis=0, return_inverse=True)[1]
    distinct, places = np.unique(labels, return_inverse=True)
    return np.unique([spelling(label_name(value)) for value in distinct], return_inverse=True)[1][places]


def _period(clock: Array) -> int:
    """The samples a shot if shots follow one another with the same rising times, else 0. Reads in chunks."""
    head = clock.entries(slice(CHUNK_VALUES)).astype(float)
    period = int(np.argmax(np.diff(head) <= 0)) + 1
    if period < 2 or clock.size % period:
        return 0
    stride = chunk_shots(period) * period
    chunks = (clock.entries(slice(start, start + stride)) for start in range(0, clock.size, stride))
    return period if all((chunk.reshape(-1, period) == head[:period]).all() for chunk in chunks) else 0


def _sorted_rows(
    contents: Contents, clock: Array | None, shot_ids: Array | None, labels: np.ndarray | None
) -> np.ndarray:
    """Row numbers as (shots, samples), with shots in the order in which they first appear."""
    times = clock.entries() if clock else None
    if shot_ids is not None:
        shots = np.unique(shot_ids.entries(), return_inverse=True)[1]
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
