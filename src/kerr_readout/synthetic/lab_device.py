"""A synthetic lab device to measure the methods on.

It shares no code with the twin, and has effects that the twin lacks.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.signal

from kerr_readout.records.records import Records

RADIANS = 2e-3 * np.pi  # a nanosecond, for each MHz


@dataclass(frozen=True)
class LabDevice:
    """A transmon behind a resonator. Times are in ns, and frequencies in MHz.

    Attributes:
        detunings: The resonator's, from the drive, at each level. One more than `states` allows leakage.
        signal: The steady field on resonance, over the noise of a 100 ns average.
        pulse: When the drive starts and stops.
        direct: The share of the drive that bypasses the resonator.
        wander: The rms change from shot to shot of gain, phase, and baseline (in the units of `signal`).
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

    def fields(self, labels: np.ndarray, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Noiseless complex traces, and the level at each sample."""
        times, top = self.dt * np.arange(self.samples), len(self.detunings) - 1
        drive = np.clip(np.minimum(times - self.pulse[0], self.pulse[1] - times) / 10, 0, 1)
        drive *= np.where(times < self.pulse[0] + 70, self.overshoot, 1)
        level = np.where(random.random(len(labels)) < self.misprepared, abs(labels - 1), labels)
        rises = np.array([1 / self.heating] + [0.0] * top)
        rises[self.states - 1] += 1 / self.leakage if top >= self.states else 0
        field, traces, levels = np.zeros(len(labels), complex), [], []
        for push in drive:
            levels.append(level)
            chance = random.random(len(labels)) / self.dt
            level = level - (chance < level / self.lifetime) + (1 / self.dt - chance < rises[level])
            pole = RADIANS * (self.kappa / 2 + 1j * (np.take(self.detunings, level) + self.kerr * abs(field) ** 2))
            settled = push * RADIANS * self.kappa / 2 / pole
            field = settled + (field - settled) * np.exp(-pole * self.dt)
            traces.append(field - self.direct * push)
        return self.signal * np.transpose(traces) * np.exp(1j * (0.7 + RADIANS * self.tone * times)), np.transpose(
            levels
        )

    def digitised(self, fields: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """With noise, as int16 (shots, samples, 2)."""
        gain, phase, *baseline = (random.normal(0, rms, (len(fields), 1)) for rms in (*self.wander, self.wander[2]))
        hiss = scipy.signal.lfilter([1 - self.colour], [1, -self.colour], random.normal(size=(2, *fields.shape)))
        traces = fields * (1 + gain) * np.exp(1j * phase)
        counts = 50 * (np.stack([traces.real, traces.imag]) + baseline + (100 / self.dt) ** 0.5 * hiss)
        return (np.moveaxis(counts, 0, 2) + np.array([-230, 480])).round().astype(np.int16)

    def shots(self, count: int, seed: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Traces, labels, and the hidden level at each sample."""
        random = np.random.default_rng(seed)
        labels = random.permutation(np.arange(count) % self.states)
        fields, levels = self.fields(labels, random)
        return self.digitised(fields, random), labels, levels

    def records(self, count: int, seed: int) -> Records:
        return Records.from_arrays(*self.shots(count, seed)[:2], f"{self.dt}ns")

    def snr(self) -> float:
        """|μ₁ − μ₂| / (σ₁ + σ₂) of the closest two states behind the best filter, for shots that do not jump."""
        still = replace(self, lifetime=np.inf, heating=np.inf, leakage=np.inf, misprepared=0)
        means, (gain, phase, level) = still.fields(np.arange(self.states), np.random.default_rng(0))[0], self.wander

        def of_pair(pair: np.ndarray) -> float:
            flat = np.full(self.samples, level)
            traces = [pair[0] - pair[1], *(gain * pair / 2**0.5), *(1j * phase * pair / 2**0.5), flat, 1j * flat]
            white = scipy.signal.lfilter([1, -self.colour], [1 - self.colour], traces) / (100 / self.dt) ** 0.5
            gap, wanders = white.view(float)[0], white.view(float)[1:]
            return float(gap @ np.linalg.solve(np.eye(len(gap)) + wanders.T @ wanders, gap)) ** 0.5 / 2

        return min(of_pair(means[[one, other]]) for one in range(self.states) for other in range(one))

    @classmethod
    def random(cls, seed: int) -> "LabDevice":
        """One of a broad family: some leak, some have three states, a pulse that ends early, or wander."""
        draw = np.random.default_rng([seed, 1])
        kappa, states, leaks = draw.uniform(1.8, 5), 2 + (draw.random() < 0.25), draw.random() < 0.25
        rung = kappa * draw.uniform(0.5, 1.1) * (0.7 if states == 3 else 1)
        detunings = rung * ((states - 1) / 2 + draw.uniform(-0.15, 0.15) - np.arange(states + leaks) ** 0.9)
        return cls(
            states,
            kappa,
            tuple(detunings),
            signal=draw.uniform(1.8, 3),
            lifetime=float(np.exp(draw.uniform(np.log(3e3), np.log(5e4)))),
            heating=float(np.exp(draw.uniform(np.log(4e4), np.log(1e6)))),
            leakage=draw.uniform(8e3, 3e4) if leaks else np.inf,
            misprepared=draw.uniform(0, 0.015),
            kerr=-kappa * draw.uniform(0, 0.08),
            pulse=(draw.uniform(20, 150), draw.uniform(850, 1100) if draw.random() < 0.3 else np.inf),
            overshoot=draw.choice([1, 1.5]),
            direct=draw.choice([0, 0.5, 1]),
            colour=draw.uniform(0, 0.5),
            wander=(0.04, 0.05, 0.15) if draw.random() < 0.3 else (0, 0, 0),
        )
