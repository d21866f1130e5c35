"""One qubit's shots in a file, read as they are needed, and those of them that a herald keeps."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from kerr_readout.data.acquisition import Acquisition
from kerr_readout.data.copies import copies_remarks, exact_prints, is_copy, shortest_run
from kerr_readout.data.formats.arrays import Array
from kerr_readout.data.labels import names_tell_order, physical_order
from kerr_readout.data.layouts.pieces import Piece, SampleSource
from kerr_readout.data.layouts.signals import find_signals
from kerr_readout.data.names import LABELS, MOST_PREPARED_STATES
from kerr_readout.data.records import Records, Shots, chunk_shots, is_finite, list_shots, some_rows, strata
from kerr_readout.data.shots import FeedlineRecords, Tones
from kerr_readout.data.spec import FileSpec, Place, listed
from kerr_readout.data.units import format_time
from kerr_readout.errors import InputError, SettingError, require_memory, warn

# A sample of a file has at most so many shots, and so many chunks' worth of values.
_SAMPLED_SHOTS = 2000
_SAMPLED_CHUNKS = 10
# After more than so many turns of the states, a last run of the label 0 was never written if it is longer than the
# longest other run times the factor, plus the margin.
_MANY_TURNS = 20
_RUN_FACTOR = 4
_RUN_MARGIN = 20

_MARKS = r"pre_?sel[a-z]*|herald[a-z]*|pre"
# The attribute by which a herald's array is known once it has its twin's name.
_HERALDS = "is a herald's"
_MOST_FITTED = 4000
# With more values a shot, a discriminant could not estimate their covariance.
_MOST_FOR_DISCRIMINANT = 200
# A herald finds most shots in the ground state, whatever is prepared after it.
_LEAST_KEPT = 0.5


class Scan(NamedTuple):
    """For each shot, whether all its samples are numbers, and whether it is storage that nothing was written to."""

    is_finite: np.ndarray
    is_unwritten: np.ndarray

    @classmethod
    def of(cls, sources: list[SampleSource], is_hdf5: bool) -> "Scan":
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


def _is_unwritten(is_blank: np.ndarray, source: SampleSource) -> np.ndarray:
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
    sources: list[SampleSource]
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
        order: dict[str, Any] = {"numbers": numbers, "interleaved": self.interleaved}
        if self.tones is not None:
            return FeedlineRecords(*common, tones=self.tones, acquisitions=self.acquisitions, **order)
        acquisition = self.acquisitions[0] if len(self.acquisitions) == 1 else Acquisition()
        return Records(*common, acquisition=acquisition, **order)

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

    def announce(self, spec: FileSpec) -> None:
        if spec.is_described:
            print(self.describe(), flush=True)
        for caution in () if spec.is_described else self.cautions:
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
            lines.append(f"states: {listed(shown, most=16)}")
        return "\n  ".join([*lines, *self.notes, *self.drops, *self.cautions])


def apart_from_herald(whole: Piece) -> list[Piece]:
    """A file without its herald's arrays, such as I_pre beside I; and if it is asked for, with those in their place."""
    spec, arrays = whole.spec, whole.arrays
    word = re.escape(spec.herald) if isinstance(spec.herald, str) else _MARKS
    mark = re.compile(rf"[_/ -](?:{word})(?![a-z0-9])|^(?:{word})(?:[_/ -]|$)", re.IGNORECASE)
    known = {array.name for array in arrays}
    chosen = {*spec.record_names, spec.labels}
    twins = {a.name: mark.sub("", a.name) for a in arrays if mark.search(a.name) and a.name not in chosen}
    # An array that stands alone has no twin: it is the herald's signal, or what the lab's own threshold made of it.
    alone = {name: "" for name, twin in twins.items() if not twin or (twin in known and twin.lower() in LABELS)}
    twins = {name: twin for name, twin in twins.items() if twin in known and name not in alone} or alone
    if not twins or len(twins) == len(arrays):
        return [whole]
    own = [array for array in arrays if array.name not in twins]
    shown = listed(list(twins), most=4)
    if not spec.herald:
        note = f"not used: {shown}. To keep the shots that this finds in the ground state, set data.herald=true"
        return [whole.part(own, note)]
    shots = whole.part(own, f"herald: {shown}")
    signals = [a.name for own in find_signals(shots, spec).values() for a in own] if "" in twins.values() else []
    before = [_as_shots(array, twins[array.name] or "records") for array in arrays if array.name in twins]
    others = [array for array in own if array.name not in {*twins.values(), *signals}]
    spec = replace(spec, records=None) if signals else spec
    return [shots, replace(whole.part([*before, *others]), spec=spec, is_herald=True)]


def with_heralds(pieces: list[Piece]) -> list[Piece]:
    """If no arrays are a herald's, it is the first of a shot's measurements."""
    shots = [piece for piece in pieces if not piece.is_herald]
    # A qubit with no herald has only its shots' own arrays to offer.
    heralds = [piece for piece in pieces if all(_HERALDS in array.attributes for array in piece.signals)]
    if not heralds:
        firsts, shots = [p for p in shots if not p.place.round], [p for p in shots if p.place.round]
        rounds = {piece.place.round for piece in shots}
        heralds = [replace(p, place=p.place._replace(round=later), is_herald=True) for p in firsts for later in rounds]
    places = {piece.place for piece in shots}
    if not (heralds := [piece for piece in heralds if piece.place in places]):
        raise SettingError(
            "data.herald",
            "needs a measurement before each shot: a first round, or arrays such as I_pre and Q_pre beside I and Q. If "
            "another word marks them, give that, as in data.herald=before.",
        )
    return shots + heralds


def _as_shots(array: Array, name: str) -> Array:
    """Outcomes such as g and e, or True and False, go by number."""
    if not array.is_numeric:
        array = Array.in_memory(name, np.unique(array.load(), return_inverse=True)[1], dims=array.dims, blank=None)
    return replace(array, name=name, attributes=array.attributes | {_HERALDS: True})


def heralded(file: ShotFile, shots: np.ndarray, training: np.ndarray | None = None) -> np.ndarray:
    """Those of `shots` that the herald found in the ground state. The `training` ones, or all, show where that lies."""
    if file.herald is None:
        return shots
    before = file.herald()
    both = np.intersect1d(before.usable, file.usable)
    is_paired = len(before.labels) == len(file.labels) and (before.labels[both] == file.labels[both]).all()
    if not is_paired or not names_tell_order(file.states):
        raise InputError(
            f"data.herald needs a measurement before each shot of {file.name}, and states such as g and e."
        )
    training = shots if training is None else training
    is_ground = _is_ground(before, file, training[some_rows(file.labels[training], _MOST_FITTED)])
    for index, state in enumerate(file.states):
        if len(own := is_ground[file.usable][file.labels[file.usable] == index]) and own.mean() < _LEAST_KEPT:
            raise InputError(
                f"The herald of {file.name} finds only {own.mean():.0%} of the shots of {state} in the ground state. "
                "It must come before the preparation, with the same pulse as the shot. If not, leave data.herald out."
            )
    return shots[is_ground[shots]]


def _is_ground(before: ShotFile, file: ShotFile, training: np.ndarray) -> np.ndarray:
    from sklearn.discriminant_analysis import LinearDiscriminantAnalysis  # slow to import
    from sklearn.neighbors import NearestCentroid

    is_ground = np.zeros(len(file.labels), bool)
    if before.samples * before.channels == 1:
        outcomes, counts = np.unique(read := before.load().traces.ravel(), return_counts=True)
        if len(outcomes) <= MOST_PREPARED_STATES:
            is_ground[before.usable] = read == outcomes[counts.argmax()]  # however the lab numbers them
            return is_ground
    if (before.samples, before.channels) != (file.samples, file.channels):
        raise InputError(f"In {file.name}, the herald has other samples than the shots, whose states cannot read it.")
    train = file.load(training)
    values = train.traces.reshape(len(train), -1).astype(float)
    even = np.full(len(present := np.unique(train.labels)), 1 / len(present))
    is_short = values.shape[1] <= _MOST_FOR_DISCRIMINANT
    method = LinearDiscriminantAnalysis("lsqr", "auto", even) if is_short else NearestCentroid()
    method.fit(values, train.labels)
    for numbers, traces in before.traces(before.usable):
        is_ground[numbers] = method.predict(traces.reshape(len(traces), -1)) == physical_order(file.states)[0]
    return is_ground
