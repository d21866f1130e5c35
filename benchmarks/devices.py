"""The synthetic devices behind the manual's tables: named ones, random ones, a feedline and a pulsed one."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from benchmarks.lab_device import Amplifier, Crossing, LabDevice
from kerr_readout.data.shots import FeedlineRecords
from kerr_readout.design.network.settings import TAILORED

DEVICES = {
    "Short lifetime": LabDevice(),
    "Long lifetime": LabDevice(lifetime=80e3, signal=1.6),
    "Three states": LabDevice(3, detunings=(2.2, 0.0, -1.9), signal=2.6, lifetime=10e3),
    "Purcell filter, JPA": LabDevice(
        kappa=4.0, detunings=(1.9, -1.7), lifetime=20e3, purcell=(20.0, 1.0), amplifier=Amplifier(25.0, 0.2)
    ),
    "Echo and spur": LabDevice(lifetime=20e3, echo=(0.2, 60.0), spur=(0.4, 5.0)),
    "Kerr shift": LabDevice(lifetime=20e3, detunings=(1.7, -0.9), kerr=-0.7),
    "Leakage": LabDevice(lifetime=20e3, detunings=(1.4, -1.2, -5.0), crossings=(Crossing(1, 0.25, 0.03),)),
    "Wandering phase": LabDevice(lifetime=20e3, wander=(0.04, 0.2, 0.15)),
}

# The share of devices with each.
_THREE_STATES = 0.2
_STEADY_LEAKAGE = 0.25
_THRESHOLDS = 0.15
_WARM = 0.15
_SHORT_PULSE = 0.4
_PURCELL_FILTER = 0.35
_PHASE_SENSITIVE = 0.3
_ECHO = 0.2
_SPUR = 0.25
_WANDER = 0.25
_TONE = 0.2
_GAUSSIAN = 0.25

# In ns, from the first qubit's to the last's.
_LIFETIMES = (5e3, 30e3)
# In spacings. It keeps the tones off zero, and off each other's mirror images.
_OFF_CENTRE = 0.2

# The samples that a record holds before the pulse arrives.
DELAY = 6


def random_device(seed: int) -> LabDevice:
    """Rates are drawn in κ where that is what matters."""
    random = np.random.default_rng([seed, 2])

    def has(share: float) -> bool:
        return random.random() < share

    def log_uniform(low: float, high: float) -> float:
        return float(np.exp(random.uniform(np.log(low), np.log(high))))

    kappa = random.uniform(1.8, 5)
    states = 3 if has(_THREE_STATES) else 2
    step = kappa * random.uniform(0.5, 1.1) * (0.7 if states == 3 else 1)
    lowest = step * ((states - 1) / 2 + random.uniform(-0.15, 0.15))
    # A transmon's steps shrink up the ladder.
    detunings = lowest - step * np.arange(states + 1) ** 0.9
    device = LabDevice(
        states,
        kappa,
        tuple(detunings),
        signal=random.uniform(1.8, 3),
        lifetime=log_uniform(3e3, 5e4),
        heating=log_uniform(4e4, 1e6),
        misprepared=random.uniform(0.03, 0.15) if has(_WARM) else random.uniform(0, 0.015),
        kerr=-kappa * random.uniform(0, 0.08),
        pulse=(random.uniform(20, 150), random.uniform(850, 1100) if has(_SHORT_PULSE) else np.inf),
        overshoot=random.choice([1, 1.5]),
        direct=random.choice([0, 0.5, 1]),
        colour=random.uniform(0, 0.5),
    )
    if has(_STEADY_LEAKAGE):
        device = replace(device, leakage=random.uniform(8e3, 3e4))
    elif has(_THRESHOLDS / (1 - _STEADY_LEAKAGE)):
        far = detunings[-2] - kappa * random.uniform(0.8, 2)
        crossing = Crossing(states - 1, random.uniform(0.15, 0.35), random.uniform(0.01, 0.04))
        device = replace(device, detunings=(*detunings, far), crossings=(crossing,))
    if has(_PURCELL_FILTER):
        width = kappa * log_uniform(1.5, 10)
        device = replace(device, purcell=(width, width * random.uniform(-0.15, 0.15)))
    if has(_PHASE_SENSITIVE):
        device = replace(device, amplifier=Amplifier(kappa * log_uniform(2, 10), log_uniform(0.08, 0.5)))
    if has(_ECHO):
        device = replace(device, echo=(random.uniform(-0.3, 0.3), random.uniform(20, 90)))
    if has(_SPUR):
        device = replace(device, spur=(random.uniform(0.1, 0.6), random.uniform(-8, 8)))
    if has(_WANDER):
        device = replace(device, wander=(0.04, random.uniform(0.03, 0.2), 0.15))
    if has(_TONE):
        device = replace(device, tone=random.uniform(20, 60))
    if has(_GAUSSIAN):
        shape = random.uniform(450, 650), random.uniform(150, 250)
        device = replace(device, gaussian=shape, signal=1.4 * device.signal)
    return device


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


@dataclass(frozen=True)
class PulsedDevice(LabDevice):
    """`heights` has one for each sample, and takes the place of `pulse` and `overshoot`."""

    heights: tuple[complex, ...] = (1.0,)

    @property
    def drive(self) -> np.ndarray:
        return np.pad(self.heights, (DELAY, self.samples))[: self.samples]

    def playing(self, heights: ArrayLike) -> "PulsedDevice":
        return replace(self, heights=tuple(np.asarray(heights)))

    def within(self, heights: ArrayLike) -> "PulsedDevice":
        """With a record that ends as the slot does."""
        return replace(self.playing(heights), samples=DELAY + np.size(heights))

    def peak_and_left(self, heights: ArrayLike) -> tuple[float, float]:
        """The most photons under another pulse, and those at its end, over the peak of this device's own."""
        photons = self.within(heights).photons() / self.photons().max()
        return photons.max(), photons[:, -1].max()


# For quick checks that everything runs.
QUICK_DESIGN = replace(TAILORED, starts=1, swaps=0, steps=5, polish_steps=0)
