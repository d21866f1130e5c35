"""A synthetic lab device to measure the methods on.

It shares no code with the twin, and has effects that the twin lacks: a Kerr shift, an echo, and photon thresholds.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.signal

from kerr_readout.data.records import Records

RADIANS = 2e-3 * np.pi  # a nanosecond, for each MHz
# The drive's edges and its overshoot last so many ns, and `signal` is given for an average over so many.
_EDGE = 10
_OVERSHOOT = 70
_AVERAGE = 100
_PHASE = 0.7
# The digitiser's counts for a unit of signal, and its offsets.
_COUNTS = 50
_OFFSETS = (-230, 480)


class Crossing(NamedTuple):
    """Each time that the photons at `level` pass this `share` of a resonant drive's, it may jump to the top level."""

    level: int
    share: float
    chance: float


class Amplifier(NamedTuple):
    """It passes `bandwidth` MHz, and one quadrature with `squeeze` times the other's gain.

    What follows adds this share of its noise."""

    bandwidth: float
    squeeze: float
    hiss: float = 0.1


@dataclass(frozen=True)
class LabDevice:
    """A transmon behind a resonator. Times are in ns, and frequencies in MHz.

    Attributes:
        detunings: The resonator's, from the drive, at each level. One more than `states` allows leakage.
        signal: The steady field on resonance, over the noise of a 100 ns average.
        pulse: When the drive starts and stops.
        gaussian: If given, the drive is a Gaussian with this centre and standard deviation instead.
        direct: The share of the drive that bypasses the resonator.
        wander: The rms change from shot to shot of gain, phase, and baseline (in the units of `signal`).
        purcell: A filter's linewidth and its distance from the tone. `kappa` is then the linewidth through it.
        echo: Its amplitude and its delay.
        spur: Its amplitude over a sample's noise, and its frequency. Its phase is new in each shot.
    """

    states: int = 2
    kappa: float = 3.0
    detunings: tuple[float, ...] = (1.4, -1.2)
    signal: float = 2.0
    lifetime: float = 5000.0
    heating: float = np.inf
    leakage: float = np.inf
    misprepared: float = 0.005
    kerr: float = 0.0
    pulse: tuple[float, float] = (50.0, np.inf)
    overshoot: float = 1.0
    direct: float = 0.0
    tone: float = 0.0
    colour: float = 0.25
    wander: tuple[float, float, float] = (0.0, 0.0, 0.0)
    dt: float = 4.0
    samples: int = 320
    purcell: tuple[float, float] | None = None
    crossings: tuple[Crossing, ...] = ()
    amplifier: Amplifier | None = None
    echo: tuple[float, float] | None = None
    spur: tuple[float, float] | None = None
    gaussian: tuple[float, float] | None = None

    @property
    def _times(self) -> np.ndarray:
        return self.dt * np.arange(self.samples)

    @property
    def _carrier(self) -> np.ndarray:
        return np.exp(1j * (_PHASE + RADIANS * self.tone * self._times))

    @property
    def _sample_noise(self) -> float:
        return (_AVERAGE / self.dt) ** 0.5

    @property
    def drive(self) -> np.ndarray:
        """Its height at each sample."""
        if self.gaussian:
            return np.exp(-(((self._times - self.gaussian[0]) / self.gaussian[1]) ** 2) / 2)
        start, stop = self.pulse
        edges = np.clip(np.minimum(self._times - start, stop - self._times) / _EDGE, 0, 1)
        return edges * np.where(self._times < start + _OVERSHOOT, self.overshoot, 1)

    def fields(self, labels: np.ndarray, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Noiseless complex traces before the amplifier, and the level at each sample."""
        level = np.where(random.random(len(labels)) < self.misprepared, abs(labels - 1), labels)
        resonator = self._resonator(len(labels))
        outputs = []
        levels = []
        for push in self.drive:
            levels.append(level)
            level = self._jumped(level, random)
            before = resonator.photons
            outputs.append(resonator.step(level, push) - self.direct * push)
            level = self._ionised(level, before, resonator.photons, random)
        traces = self.signal * np.transpose(outputs)
        if self.echo:
            lag = round(self.echo[1] / self.dt)
            traces[:, lag:] += self.echo[0] * traces[:, :-lag]
        return traces * self._carrier, np.transpose(levels)

    def photons(self) -> np.ndarray:
        """In the resonator of each state without a jump, (states, samples). A resonant drive of height 1 gives 1."""
        resonator = self._resonator(self.states)
        photons = []
        for push in self.drive:
            resonator.step(np.arange(self.states), push)
            photons.append(resonator.photons)
        return np.transpose(photons)

    def _resonator(self, shots: int) -> "_Plain":
        return (_Filtered if self.purcell else _Plain)(self, shots)

    def _jumped(self, level: np.ndarray, random: np.random.Generator) -> np.ndarray:
        rises = np.zeros(len(self.detunings))
        rises[0] = 1 / self.heating
        if len(self.detunings) > self.states:
            rises[self.states - 1] += 1 / self.leakage
        chance = random.random(len(level)) / self.dt
        return level - (chance < level / self.lifetime) + (1 / self.dt - chance < rises[level])

    def _ionised(
        self, level: np.ndarray, before: np.ndarray, after: np.ndarray, random: np.random.Generator
    ) -> np.ndarray:
        for crossing in self.crossings:
            crosses = (level == crossing.level) & ((before < crossing.share) != (after < crossing.share))
            level = np.where(crosses & (random.random(len(level)) < crossing.chance), len(self.detunings) - 1, level)
        return level

    def _amplified(self, traces: np.ndarray) -> np.ndarray:
        """The amplifier acts about its pump, which is at the tone, and keeps the quadrature that tells the states."""
        if not self.amplifier:
            return traces
        kept = np.exp(-RADIANS * self.amplifier.bandwidth * self.dt)
        narrowed = scipy.signal.lfilter([1 - kept], [1, -kept], traces / self._carrier)
        return (self.amplifier.squeeze * narrowed.real + 1j * narrowed.imag) * self._carrier

    def _noise(self, shape: tuple[int, ...], random: np.random.Generator) -> np.ndarray:
        """Complex, behind the amplifier."""
        real, imaginary = scipy.signal.lfilter([1 - self.colour], [1, -self.colour], random.normal(size=(2, *shape)))
        noise = self._amplified(real + 1j * imaginary)
        if self.amplifier:
            noise += self.amplifier.hiss * random.normal(size=(*shape, 2)) @ [1, 1j]
        if self.spur:
            phases = RADIANS * self.spur[1] * self._times + random.uniform(0, 2 * np.pi, (shape[0], 1))
            noise += self.spur[0] * np.exp(1j * phases) * self._carrier
        return self._sample_noise * noise

    def digitised(self, fields: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """With noise, as int16 (shots, samples, 2)."""
        gain, phase, *baseline = (random.normal(0, rms, (len(fields), 1)) for rms in (*self.wander, self.wander[2]))
        traces = self._amplified(fields * (1 + gain) * np.exp(1j * phase)) + self._noise(fields.shape, random)
        counts = _COUNTS * (np.stack([traces.real, traces.imag]) + baseline)
        return (np.moveaxis(counts, 0, 2) + _OFFSETS).round().astype(np.int16)

    def shots(self, count: int, seed: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Traces, labels, and the hidden level at each sample."""
        random = np.random.default_rng(seed)
        labels = random.permutation(np.arange(count) % self.states)
        fields, levels = self.fields(labels, random)
        return self.digitised(fields, random), labels, levels

    def records(self, count: int, seed: int) -> Records:
        return Records.from_arrays(*self.shots(count, seed)[:2], f"{self.dt}ns")

    def _noise_sources(self) -> np.ndarray:
        """What each independent unit normal number adds to a record, complex (sources, samples)."""
        impulses = np.vstack([np.eye(self.samples), 1j * np.eye(self.samples)])
        sources = [self._amplified(scipy.signal.lfilter([1 - self.colour], [1, -self.colour], impulses))]
        if self.amplifier:
            sources.append(self.amplifier.hiss * impulses)
        if self.spur:
            wave = self.spur[0] * np.exp(1j * RADIANS * self.spur[1] * self._times) * self._carrier
            sources.append(np.outer([1, 1j], wave) / 2**0.5)
        baseline = np.outer([1, 1j], np.full(self.samples, self.wander[2]))
        return np.vstack([self._sample_noise * np.vstack(sources), baseline])

    def snr(self) -> float:
        """|μ₁ − μ₂| / (σ₁ + σ₂) of the closest two states behind the best filter, for shots that do not jump."""
        still = replace(self, lifetime=np.inf, heating=np.inf, leakage=np.inf, misprepared=0, crossings=())
        means = still.fields(np.arange(self.states), np.random.default_rng(0))[0]
        gain, phase, _ = self.wander
        stationary = self._noise_sources()

        def of_pair(pair: np.ndarray) -> float:
            wanders = self._amplified(np.vstack([gain * pair, 1j * phase * pair])) / 2**0.5
            sources = np.vstack([stationary, wanders]).view(float)
            gap = self._amplified(pair[0] - pair[1]).view(float)
            return float(gap @ np.linalg.solve(sources.T @ sources, gap)) ** 0.5 / 2

        return min(of_pair(means[[one, other]]) for one in range(self.states) for other in range(one))


class _Plain:
    """Each shot's resonator. Its field is 1 under a resonant drive of height 1."""

    def __init__(self, device: LabDevice, shots: int) -> None:
        self.device = device
        self.field = np.zeros(shots, complex)

    @property
    def photons(self) -> np.ndarray:
        return abs(self.field) ** 2

    def step(self, level: np.ndarray, push: float) -> np.ndarray:
        """Returns the output."""
        device = self.device
        pole = RADIANS * (device.kappa / 2 + 1j * (np.take(device.detunings, level) + device.kerr * self.photons))
        settled = push * RADIANS * device.kappa / 2 / pole
        self.field = settled + (self.field - settled) * np.exp(-pole * device.dt)
        return self.field


class _Filtered(_Plain):
    """Behind a Purcell filter, which is driven and heard. The Kerr shift turns the field between exact linear steps."""

    def __init__(self, device: LabDevice, shots: int) -> None:
        super().__init__(device, shots)
        assert device.purcell
        width, distance = device.purcell
        self.in_filter = np.zeros(shots, complex)
        # κ / 2 is the real part of coupling² / (width / 2 + i · distance).
        coupling_squared = device.kappa * (width**2 / 4 + distance**2) / width
        generators = [
            [
                [-1j * detuning, 2 * coupling_squared / width, 0],
                [-width / 2, -width / 2 - 1j * distance, width / 2],
                [0] * 3,
            ]
            for detuning in device.detunings
        ]
        self.steps = scipy.linalg.expm(RADIANS * device.dt * np.array(generators))[:, :2]

    def step(self, level: np.ndarray, push: float) -> np.ndarray:
        turned = self.field * np.exp(-1j * RADIANS * self.device.kerr * self.photons * self.device.dt)
        state = np.stack([turned, self.in_filter, np.full(len(level), push)])
        self.field, self.in_filter = np.einsum("sij,js->is", self.steps[level], state)
        return push - self.in_filter
