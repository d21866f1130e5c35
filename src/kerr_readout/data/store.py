"""The HDF5 file that `kerr-simulate` writes."""

from collections.abc import Iterable
from itertools import chain
from pathlib import Path

import h5py

from kerr_readout.data.records import Records
from kerr_readout.files import new_hdf5

FORMAT = "kerr-readout-records"
VERSION = 1


def write_records(path: str | Path, chunks: Iterable[Records], shots: int, settings: str = "") -> None:
    """Write `shots` shots as they come, atomically. `settings` says how they were made."""
    remaining = iter(chunks)
    with new_hdf5(path) as (file, require_written):
        first = next(remaining)
        shape = (first.samples,) if first.channels == 1 else (first.samples, first.channels)
        records = file.create_dataset("records", (shots, *shape), first.traces.dtype)
        labels = file.create_dataset("labels", (shots,), "i8")
        file.attrs.update(format=FORMAT, version=VERSION, dt=first.dt, time_unit=first.time_unit)
        file.attrs.update(states=list(first.states), settings=settings)
        written = 0
        for chunk in chain([first], remaining):
            records[written : written + len(chunk)] = chunk.traces.reshape(-1, *shape)
            labels[written : written + len(chunk)] = chunk.labels
            written += len(chunk)
            require_written()
        if written != shots:
            raise ValueError(f"Expected {shots} shots for {path}, got {written}.")


def stored_settings(path: str | Path) -> str:
    with h5py.File(path, "r") as file:
        return str(file.attrs.get("settings", ""))
