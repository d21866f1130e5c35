"""A lab's shots, understood but still on disk."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from kerr_readout.errors import InputError, require_memory, warn
from kerr_readout.records.acquisition import Acquisition
from kerr_readout.records.copies import copies_remarks, exact_prints, is_copy
from kerr_readout.records.feedline import FeedlineRecords, Tones
from kerr_readout.records.labels import physical_order
from kerr_readout.records.layouts.axes import Source
from kerr_readout.records.places import Place
from kerr_readout.records.records import Records, chunk_shots, is_finite, list_shots
from kerr_readout.records.shots import Shots
from kerr_readout.records.units import format_time


@dataclass(frozen=True, eq=False)
class ShotFile:
    """Shots are numbered in file order; with an array or file a state, state after state."""

    name: str
    sources: list[Source]
    labels: np.ndarray  # all 0 if the file has none; −1 where one is missing
    states: tuple[str, ...]
    dt: float | None
    time_unit: str
    notes: list[str]
    usable: np.ndarray  # the shots left after dropping any with NaN
    paths: list[Path]  # every file that is read
    cautions: list[str]  # notes on what had to be guessed
    tones: Tones | None = None  # of a feedline, whose labels are (shots, qubits)
    place: Place = field(default_factory=Place)
    drops: tuple[str, ...] = ()  # notes on the shots that were left out
    outline: tuple[str, ...] = ()  # what else its file holds
    acquisitions: tuple[Acquisition, ...] = ()  # its qubit's, or each qubit's of a feedline, if the file says
    interleaved: bool = False  # as in `Records`

    @property
    def samples(self) -> int:
        return self.sources[0].samples

    @property
    def channels(self) -> int:
        return self.sources[0].channels

    def traces(self, shots: np.ndarray, size: int | None = None) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """(shot numbers, their traces), a bounded chunk at a time. `shots` must be in rising order."""
        size = size or chunk_shots(self.samples * self.channels)
        first = 0
        for source in self.sources:
            for start in range(first, first + source.shots, size):
                stop = min(start + size, first + source.shots)
                wanted = shots[np.searchsorted(shots, start) : np.searchsorted(shots, stop)]
                if len(wanted):
                    traces = source.read(wanted[0] - first, wanted[-1] + 1 - first)
                    yield wanted, traces if len(traces) == len(wanted) else traces[wanted - wanted[0]]
            first += source.shots

    def _records(self, numbers: np.ndarray, traces: np.ndarray) -> Shots:
        common = traces, self.labels[numbers], self.states, self.dt or 1.0, self.time_unit
        if self.tones is not None:
            return FeedlineRecords(*common, self.tones, numbers, self.acquisitions, self.interleaved)
        acquisition = self.acquisitions[0] if len(self.acquisitions) == 1 else Acquisition()
        return Records(*common, numbers, acquisition, self.interleaved)

    def chunks(self, shots: np.ndarray) -> Iterator[Shots]:
        return (self._records(*chunk) for chunk in self.traces(np.sort(shots)))

    def load(self, shots: np.ndarray | None = None) -> Shots:
        """These shots (default: all usable ones) in memory, in file order."""
        shots = self.usable if shots is None else shots
        needed = 32 * len(shots) * self.samples * self.channels
        require_memory(f"Working on {len(shots):,} shots of {self.name} at once", needed, "Lower data.train_shots.")
        return self._records(np.sort(shots), np.concatenate([traces for _, traces in self.traces(np.sort(shots))]))

    def screened(self, drop_nan: bool) -> "ShotFile":
        """Look through every shot for NaN, and drop those shots or refuse the file."""
        finite = np.concatenate([is_finite(traces) for _, traces in self.traces(self.usable)])
        finite &= (self.labels[self.usable] >= 0).reshape(len(finite), -1).all(axis=1)
        if finite.all():
            return self
        bad = list_shots(self.usable[~finite])
        if not finite.any():
            raise InputError(f"Every shot in {self.name} has NaN, infinite or missing samples.")
        if not drop_nan:
            raise InputError(
                f"{self.name} has NaN, infinite or missing samples in {bad}. Drop them with data.drop_nan=true."
            )
        return replace(self, usable=self.usable[finite], drops=(f"dropped {bad} for missing values",))

    def without_copies(self) -> tuple["ShotFile", list[str]]:
        """With the remark, if there were any."""
        prints = np.concatenate([exact_prints(traces) for _, traces in self.traces(self.usable)])
        copies = is_copy(prints, next(self.traces(self.usable))[1])
        return replace(self, usable=self.usable[~copies]), copies_remarks(copies, self.usable)

    def warn_of_guesses(self) -> None:
        for caution in self.cautions:
            warn(f"{self.name}: {caution}", stacklevel=3)

    def describe(self) -> str:
        spacing = f", {format_time(self.dt, self.time_unit)} apart" if self.dt else ""
        length = f"{self.samples} samples{spacing}" if self.samples > 1 else "one integrated point each"
        lines = [f"{self.name}: {len(self.usable):,} shots, {length}, {self.channels} channel(s)", *self.outline]
        if self.tones is not None:
            lines.append(f"{self.labels.shape[1]} qubits, with the levels {', '.join(self.states)}")
        elif self.states:
            counts = np.bincount(self.labels[self.usable], minlength=len(self.states))
            shown = [f"{self.states[index]} ({counts[index]:,})" for index in physical_order(self.states)]
            lines.append("states: " + ", ".join(shown[:16]) + ", …" * (len(shown) > 16))
        return "\n  ".join([*lines, *self.notes, *self.drops, *self.cautions])
