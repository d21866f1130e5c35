"""A synthetic feedline: lab devices on tones of their own, behind one amplifier."""

from dataclasses import dataclass

import numpy as np

from kerr_readout.records.shots import FeedlineRecords
from kerr_readout.synthetic.lab_device import LabDevice

# In ns, from the first qubit's to the last's.
_LIFETIMES = (5e3, 30e3)
# In spacings. It keeps the tones off zero, and off each other's mirror images.
_OFF_CENTRE = 0.2


@dataclass(frozen=True)
class LabLine:
    """
    Attributes:
        spacing: Between neighbouring tones, in MHz.
        pull: The angle, in radians, by which each excited neighbour turns a qubit's signal.
    """

    qubits: int = 5
    spacing: float = 45.0
    pull: float = 0.15

    @property
    def tones(self) -> list[float]:
        """In MHz."""
        return [self.spacing * (index - (self.qubits - 1) / 2 + _OFF_CENTRE) for index in range(self.qubits)]

    def fields(self, count: int, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """The noiseless wideband traces, and the labels (shots, qubits)."""
        labels = random.integers(2, size=(count, self.qubits))
        lifetimes = np.geomspace(*_LIFETIMES, self.qubits)
        devices = [LabDevice(tone=tone, lifetime=t1) for tone, t1 in zip(self.tones, lifetimes, strict=True)]
        shots = [device.fields(own, random) for device, own in zip(devices, labels.T, strict=True)]
        fields, levels = map(np.array, zip(*shots, strict=True))
        beside = np.pad(levels, ((1, 1), (0, 0), (0, 0)))
        return (fields * np.exp(1j * self.pull * (beside[:-2] + beside[2:]))).sum(axis=0), labels

    def records(self, count: int, seed: int) -> FeedlineRecords:
        random = np.random.default_rng(seed)
        fields, labels = self.fields(count, random)
        device = LabDevice()
        tones = [f"{tone:g}MHz" for tone in self.tones]
        return FeedlineRecords.from_arrays(device.digitised(fields, random), labels, f"{device.dt:g}ns", tones)
