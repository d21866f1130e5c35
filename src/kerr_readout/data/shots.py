"""Shots of several qubits: a feedline's, with their tones and joint labels, and a chip's by name."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import TypeGuard

import numpy as np
from numpy.typing import ArrayLike

from kerr_readout.data.acquisition import Acquisition
from kerr_readout.data.labels import encode_labels, is_missing, label_name, physical_order, spelling
from kerr_readout.data.records import Records, Shots, finite_traces
from kerr_readout.data.units import format_frequency, parse_frequency, parse_time
from kerr_readout.errors import InputError, SettingError, require_choice, require_within

Tones = str | Sequence[float | str]

# In cycles a sample. Tones closer than this differ only by rounding.
_SAME_TONE = 1e-9


@dataclass(frozen=True, eq=False)
class FeedlineRecords(Shots):
    """Shots of several qubits that share one line. `read_records` returns these when it is given `tones`.

    Examples:
        >>> kr.FeedlineRecords.from_arrays(np.ones((2, 50), complex), ["01", "10"], "2ns").labels.shape
        (2, 2)

    Attributes:
        traces: (shots, samples, channels): I and Q, or one real channel.
        labels: (shots, qubits) indices into `states`.
        states: The names of the levels, lowest first. A qubit need not be prepared in all of them.
        dt: The sample spacing, in `time_unit`.
        time_unit: "s", or "" if unknown.
        tones: Each qubit's tone, such as "-88MHz"; or "auto".
        numbers: Each shot's place in its file; None counts from 0.
        acquisitions: How a controller took each qubit's shots, if their file says.
        interleaved: Whether the states are known to have taken turns, however the shots are ordered here.
    """

    tones: Tones = "auto"
    numbers: np.ndarray | None = None
    acquisitions: tuple[Acquisition, ...] = ()
    interleaved: bool = False

    @classmethod
    def from_arrays(
        cls, traces: ArrayLike, labels: ArrayLike, dt: float | str, tones: Tones = "auto", bit_order: str = "left"
    ) -> "FeedlineRecords":
        """Records from arrays in memory.

        Args:
            traces: Real or complex, (shots, samples) or (shots, samples, 2).
            labels: (shots, qubits), or one string a shot such as 01101.
            dt: The sample spacing, such as "2ns".
            tones: Each qubit's tone, or "auto".
            bit_order: Whether qubit 0 is on the "left" or the "right" of such a string.
        """
        shots, (indices, states) = finite_traces(traces), joint_labels(np.asarray(labels), tones, bit_order)
        if len(shots) != len(indices):
            raise InputError(f"There are {len(shots)} shots but {len(indices)} labels.")
        return cls(shots, indices, states, *parse_time("dt", dt), tones=tones)

    @property
    def qubits(self) -> int:
        return self.labels.shape[1]

    def by_qubit(self) -> list[Records]:
        return [self.qubit(index) for index in range(self.qubits)]

    @property
    def each_acquisition(self) -> list[Acquisition]:
        return list(self.acquisitions) or [Acquisition()] * self.qubits

    def qubit(self, index: int) -> Records:
        """The whole traces with one qubit's labels, and only the states that it was prepared in.

        Args:
            index: Which qubit, from 0.
        """
        present, labels = np.unique(self.labels[:, index], return_inverse=True)
        states = tuple(self.states[level] for level in present)
        return Records(
            self.traces,
            labels,
            states,
            self.dt,
            self.time_unit,
            numbers=self.shot_numbers,
            acquisition=self.each_acquisition[index],
            interleaved=self.interleaved,
        )


def _digits(values: np.ndarray, qubits: int | None) -> np.ndarray:
    """(shots, qubits) letters from one name a shot. Whole numbers may have lost their zeros, or count in binary."""
    distinct, places = np.unique(values.astype(str) if values.dtype.kind == "O" else values, return_inverse=True)
    names = [spelling(label_name(value)).strip("|>⟩").removeprefix("0b") for value in distinct]
    if values.dtype.kind in "iuf":
        is_binary = not set("".join(names)) <= set("012") or (
            qubits and "2" in names and max(map(int, names)) < 2**qubits
        )
        names = [format(int(name), "b") for name in names] if is_binary and all(map(str.isdecimal, names)) else names
        names = [name.zfill(qubits or max(map(len, names))) for name in names]
    if len(set(map(len, names))) > 1:
        short, long = min(names, key=len), max(names, key=len)
        raise InputError(f"A feedline's labels need one letter a qubit, but {short!r} and {long!r} differ in length.")
    return np.array([list(name) for name in names])[places]


def joint_labels(
    values: np.ndarray, tones: Tones, bit_order: str, drop: bool = False
) -> tuple[np.ndarray, tuple[str, ...]]:
    """(shots, qubits) indices, and the levels' names. With `drop`, a shot that lacks a label gets −1."""
    require_choice("bit_order", bit_order, ("left", "right"))
    count = None if isinstance(tones, str) else len(tones)
    gaps = is_missing(values.ravel()).reshape(len(values), -1).any(axis=1)
    if gaps.any() and (not drop or gaps.all()):
        raise InputError(f"Shot {gaps.argmax()} has no label. Label it, or drop it (data.drop_nan=true).")
    known = values[~gaps] if gaps.any() else values
    if known.ndim == 1:
        known = known[:, None] if count == 1 else _digits(known, count)[:, :: 1 if bit_order == "left" else -1]
    if known.ndim != 2 or known.shape[1] != (count or known.shape[1]):
        raise SettingError("data.tones", f"lists {count} tones, but the labels are for {known.shape[-1]} qubits.")
    require_within("qubits", known.shape[1], "The feedline")
    distinct = np.unique(known.astype(str) if known.dtype.kind == "O" else known)
    found, names = encode_labels(distinct)
    order = physical_order(names)
    indices = np.full((len(values), known.shape[1]), -1, np.int8)
    for qubit, column in enumerate(known.T):
        indices[~gaps, qubit] = np.argsort(order)[found][np.searchsorted(distinct, column.astype(distinct.dtype))]
    return indices, tuple(names[index] for index in order)


def alias(cycles: np.ndarray | float, channels: int) -> np.ndarray:
    """Where tones appear once they are sampled, in cycles a sample. One real channel cannot tell +f from −f."""
    folded = np.asarray(cycles - np.round(cycles))
    return abs(folded) if channels == 1 else folded


def stated_tones(tones: Sequence[float | str], dt: float, time_unit: str, channels: int) -> np.ndarray:
    """In cycles a sample. A tone may lie above the Nyquist frequency, if its alias is its own."""
    parsed = [parse_frequency("data.tones", tone) for tone in tones]
    if time_unit != "s" and any(unit for _, unit in parsed):
        raise SettingError("data.tones", "are in hertz, so the spacing needs a unit too, e.g. data.dt=2ns.")
    cycles = np.array([value for value, _ in parsed]) * dt
    for first, second in combinations(range(len(cycles)), 2):
        apart = alias(cycles[first], channels) - alias(cycles[second], channels)
        if alias(apart, 1) < _SAME_TONE:
            reason = ", since one real channel cannot tell +f from −f" if channels == 1 else ""
            raise SettingError(
                "data.tones",
                f"has {tones[first]} and {tones[second]}, which are the same once sampled at "
                f"{format_frequency(1 / dt, time_unit)}{reason}. Check them, and data.dt.",
            )
    return cycles


def require_shots(shots: object) -> Shots:
    if is_chip(shots):
        raise InputError("These are the shots of several qubits. Take one by its name, or fit them all with compare.")
    if not isinstance(shots, Shots):
        raise InputError(f"Expected Records, got {type(shots).__name__}. Use Records.from_arrays(traces, labels, dt).")
    return shots


def is_chip(shots: object) -> TypeGuard[Mapping[str, Records]]:
    """Whether these are each qubit's own shots, by name."""
    return isinstance(shots, Mapping) and bool(shots) and all(isinstance(own, Records) for own in shots.values())


def about_qubit(text: str, index: int, names: list[str]) -> str:
    """A message on one qubit, which names it if there are others."""
    return text if len(names) == 1 else f"{names[index]}: {text}"


def joined_remarks(remarks: Sequence[Sequence[str]], names: list[str]) -> list[str]:
    """Each qubit's remarks as one list. Each is said once, and names its qubits unless it holds for all."""
    concerned: dict[str, list[str]] = {}
    for name, own in zip(names, remarks, strict=True):
        for text in dict.fromkeys(own):
            concerned.setdefault(text, []).append(name)
    return [text if whom == names else f"{', '.join(whom)}: {text}" for text, whom in concerned.items()]


def centred_one_hot(labels: np.ndarray) -> np.ndarray:
    """One qubit's labels as the columns of a regression, (shots, states present)."""
    columns = (labels[:, None] == np.unique(labels)).astype(float)
    return columns - columns.mean(axis=0)
