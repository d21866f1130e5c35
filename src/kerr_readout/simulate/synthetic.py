"""Synthetic shots to try the methods on: a lab's transmon, and a chip's integrated points in a lab's file."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import h5py
import numpy as np
import scipy.linalg
import scipy.signal

from kerr_readout.data.records import Records
from kerr_readout.files import new_hdf5

# The transmon. Times are in ns, and frequencies in MHz.
TRANSMON_SAMPLES = 320
_DT = 4.0
_KAPPA = 3.0
_DETUNINGS = np.array([1.4, -1.2])
_LIFETIME = 5000.0
_MISPREPARED = 0.005
# Its drive starts and rises over these times. On resonance that gives this field, turned by the line's phase.
_PULSE_START, _EDGE = 50.0, 10.0
_SIGNAL = 2.0 * np.exp(0.7j)
# A sample's noise, the share of it that lasts to the next, and the digitiser's counts for a unit and its offsets.
_NOISE, _COLOUR = 5.0, 0.25
_COUNTS, _OFFSETS = 50, (-230, 480)

# The chip. Each qubit's own values are drawn from these ranges.
# Distances are in widths of the noise, at an amplitude of 1.
_DISTANCES = (4.0, 7.0)
_THERMAL = (0.005, 0.03)
_DECAY = (0.02, 0.08)
# Every eighth qubit, from the third on, leaks; from the sixth on, it is dead.
_PERIOD = 8
_LEAKY = 2
_DEAD = 5
# The share of a leaky qubit's excited shots that leak at an amplitude of 1, and their place beside the 0 and the 1.
_LEAKAGE = 0.12
_LEAKED_PLACE = 0.3 + 0.9j
# The mean of the shots, in widths of the noise, and that width in volts.
_OFFSET = 15.0
_NOISE_VOLTS = 1e-4
_BLOCK_SHOTS = 100_000
_ARRAYS = {"I": np.float32, "Q": np.float32, "state": np.int8}


def transmon_shots(count: int, seed: int) -> Records:
    """A qubit that decays, behind a resonator and a noisy amplifier, in ADC counts. It shares no code with the twin."""
    random = np.random.default_rng(seed)
    labels = random.permutation(np.arange(count) % 2)
    level = np.where(random.random(count) < _MISPREPARED, 1 - labels, labels)
    poles = 2e-3 * np.pi * (_KAPPA / 2 + 1j * _DETUNINGS)
    fields = np.zeros((TRANSMON_SAMPLES + 1, count), complex)
    for sample, push in enumerate(np.clip((_DT * np.arange(TRANSMON_SAMPLES) - _PULSE_START) / _EDGE, 0, 1)):
        level = level - (random.random(count) / _DT < level / _LIFETIME)
        settled = push * poles.real[level] / poles[level]
        fields[sample + 1] = settled + (fields[sample] - settled) * np.exp(-poles[level] * _DT)
    random.normal(size=4 * count)  # so that a seed gives the shots that it always has
    noise = scipy.signal.lfilter([1 - _COLOUR], [1, -_COLOUR], random.normal(size=(2, count, TRANSMON_SAMPLES)))
    signal = _SIGNAL * fields[1:].T
    counts = _COUNTS * (np.stack([signal.real, signal.imag]) + _NOISE * noise)
    return Records.from_arrays((np.moveaxis(counts, 0, 2) + _OFFSETS).round().astype(np.int16), labels, f"{_DT}ns")


@dataclass(frozen=True)
class _Qubit:
    distance: float
    thermal: float
    decay: float
    leakage: float
    phase: float

    @classmethod
    def drawn(cls, number: int) -> "_Qubit":
        random = np.random.default_rng(number)
        return cls(
            distance=random.uniform(*_DISTANCES) * (number % _PERIOD != _DEAD),
            thermal=random.uniform(*_THERMAL),
            decay=random.uniform(*_DECAY),
            leakage=_LEAKAGE * (number % _PERIOD == _LEAKY),
            phase=random.uniform(0, 2 * np.pi),
        )

    def points(self, labels: np.ndarray, amplitude: float, random: np.random.Generator) -> np.ndarray:
        flips, leaks, decays, moments = random.random((4, len(labels)))
        is_excited = labels != (flips < self.thermal)
        excited_place = np.where(decays < self.decay, moments, 1)
        places = is_excited * np.where(leaks < self.leakage * amplitude**2, _LEAKED_PLACE, excited_place)
        noise = random.normal(size=(len(labels), 2)) @ np.array([1, 1j])
        return _NOISE_VOLTS * np.exp(1j * self.phase) * (amplitude * (_OFFSET + self.distance * places) + noise)


@dataclass(frozen=True)
class LabChip:
    """Qubits that are prepared independently and read in the same shots, at each of the readout's amplitudes."""

    qubits: int = 6
    amplitudes: Sequence[float] = (1.0,)

    def write(self, path: Path, shots: int, seed: int = 0) -> None:
        """As HDF5 with named axes: I, Q and state over (qubit, amplitude, shot), or (qubit, shot) with no sweep."""
        random = np.random.default_rng(seed)
        with new_hdf5(path) as (file, require_written):
            in_phase, quadrature, state = self._datasets(file, shots)
            for number in range(self.qubits):
                qubit = _Qubit.drawn(number)
                for step, amplitude in enumerate(self.amplitudes):
                    for start in range(0, shots, _BLOCK_SHOTS):
                        labels = random.permutation(min(_BLOCK_SHOTS, shots - start)) % 2
                        points = qubit.points(labels, amplitude, random)
                        where = (number, *[step] * self._is_swept, slice(start, start + len(labels)))
                        in_phase[where] = points.real
                        quadrature[where] = points.imag
                        state[where] = labels
                        require_written()

    @property
    def values_a_shot(self) -> int:
        return len(_ARRAYS) * self.qubits * len(self.amplitudes)

    @property
    def _is_swept(self) -> bool:
        return len(self.amplitudes) > 1

    def _datasets(self, file: h5py.File, shots: int) -> list[h5py.Dataset]:
        coordinates = {"qubit": np.array([f"q{number}" for number in range(self.qubits)], "S")}
        if self._is_swept:
            coordinates["amplitude"] = np.array(self.amplitudes)
        shape = (*map(len, coordinates.values()), shots)
        datasets = [file.create_dataset(name, shape, kind) for name, kind in _ARRAYS.items()]
        for name, values in coordinates.items():
            file[name] = values
        for dataset in datasets:
            for axis, name in zip(dataset.dims, [*coordinates, "shot"], strict=True):
                axis.label = name
        return datasets
