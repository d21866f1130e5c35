"""A lab's shots, understood but still on disk."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from kerr_readout.errors import InputError, require_memory, warn
from kerr_readout.records.acquisition import Acquisition
from kerr_readout.records.copies import copies_remarks, exact_prints, is_copy, shortest_run
from kerr_readout.records.labels import physical_order
from kerr_readout.records.layouts.axes import Source
from kerr_readout.records.places import Place
from kerr_readout.records.records import Records, chunk_shots, is_finite, list_shots, some_rows, strata
from kerr_readout.records.shots import FeedlineRecords, Shots, Tones
from kerr_readout.records.units import format_time

# A sample of a file has at most so many shots, and so many chunks' worth of values.
_SAMPLED_SHOTS = 2000
_SAMPLED_CHUNKS = 10
# After more than so many turns of the states, a last run of the label 0 was never written if it is longer than the
# longest other run times the factor, plus the margin.
_MANY_TURNS = 20
_RUN_FACTOR = 4
_RUN_MARGIN = 20


class Scan(NamedTuple):
    """For each shot, whether all its samples are numbers, and whether it is storage that nothing was written to."""

    is_finite: np.ndarray
    is_unwritten: np.ndarray

    @classmethod
    def of(cls, sources: list[Source], is_hdf5: bool) -> "Scan":
        """HDF5 may be written in any order. Any other array was filled from its start, so only its end can be blank."""
        finite, unwritten = [], []
        for source in sources:
            size = chunk_shots(source.samples * source.channels)
            blank = []
            for start in range(0, source.shots, size):
                traces = source.read(start, min(start + size, source.shots))
                finite.append(is_finite(traces))
                is_blank = traces[:, 0] == np.real(source.blank or 0)
                if is_blank.any():
                    is_blank &= (traces == traces[:, :1]).all(axis=1)
                blank.append(is_blank)
            own = _is_unwritten(np.concatenate(blank), source) & (source.blank is not None)
            unwritten.append(own if is_hdf5 else at_the_end(own))
        return cls(np.concatenate(finite), np.concatenate(unwritten))

    def add_unwritten_labels(self, labels: np.ndarray) -> None:
        """Those at the end that stay at 0 far longer than any label did while the states took turns."""
        written = np.flatnonzero(~self.is_unwritten)
        if labels.ndim == 1 and labels.dtype.kind in "biuf" and not labels[written[-1]]:
            runs = np.diff(np.flatnonzero(np.r_[True, np.diff(labels[written]) != 0, True]))
            if len(runs) > _MANY_TURNS and runs[-1] > _RUN_FACTOR * runs[:-1].max() + _RUN_MARGIN:
                self.is_unwritten[written[-runs[-1] :]] = True


def at_the_end(flags: np.ndarray) -> np.ndarray:
    """The flags of the run that reaches the end."""
    return np.logical_and.accumulate(flags[::-1])[::-1]


def _is_unwritten(is_blank: np.ndarray, source: Source) -> np.ndarray:
    """Of (shots, channels). One channel, or a point in whole counts, may be blank by chance, but not in a long run."""
    is_blank = is_blank[:, ~is_blank.all(axis=0)]
    in_part, whole = np.asarray(is_blank.any(axis=1)), np.asarray(is_blank.all(axis=1))
    if not in_part.any():
        return in_part
    length = 2
    if source.samples == 1:
        first = int(in_part.argmin())
        points = source.read(first, stop := min(first + _SAMPLED_SHOTS, source.shots))[~in_part[first:stop], 0]
        commonest = min(np.unique(channel, return_counts=True)[1].max(initial=0) for channel in points.T)
        length = shortest_run(commonest / max(len(points), 1), len(in_part))
        # Where no value recurs, a single blank at the end is no chance either.
        whole = at_the_end(whole) & (commonest == 1)
    runs = np.cumsum(np.diff(in_part, prepend=False))
    return whole | (in_part & (np.bincount(runs)[runs] >= length))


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
    cautions: list[str]  # notes on what had to be guessed
    tones: Tones | None = None  # of a feedline, whose labels are (shots, qubits)
    place: Place = field(default_factory=Place)
    drops: tuple[str, ...] = ()  # notes on the shots that were left out
    outline: tuple[str, ...] = ()  # what else its file holds
    acquisitions: tuple[Acquisition, ...] = ()  # its qubit's, or each qubit's of a feedline, if the file says
    interleaved: bool = False  # as in `Records`
    herald: Callable[[], "ShotFile"] | None = None  # opens the measurement before each shot, if that is asked for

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

    def sample(self) -> Shots:
        """A few shots from all over the file."""
        count = min(_SAMPLED_SHOTS, _SAMPLED_CHUNKS * chunk_shots(self.samples * self.channels))
        return self.load(self.usable[some_rows(strata(self.labels[self.usable]), count)])

    def screened(self, scan: Scan, drop_nan: bool) -> "ShotFile":
        """Without the shots that were never written. Those with NaN are dropped too, or the file is refused."""
        is_whole = scan.is_finite & (self.labels >= 0).reshape(len(self.labels), -1).all(axis=1)
        file = replace(self, usable=np.flatnonzero(is_whole & ~scan.is_unwritten))
        if len(unwritten := np.flatnonzero(scan.is_unwritten)):
            file.cautions.append(
                f"{len(unwritten):,} rows were never written, and are left out: {list_shots(unwritten)}"
            )
        if is_whole.all():
            return file
        bad = list_shots(np.flatnonzero(~is_whole))
        if not len(file.usable):
            raise InputError(f"Every shot in {self.name} has NaN, infinite or missing samples.")
        if not drop_nan:
            raise InputError(
                f"{self.name} has NaN, infinite or missing samples in {bad}. Drop them with data.drop_nan=true."
            )
        return replace(file, drops=(f"dropped {bad} for missing values",))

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
