"""How the resonator answers its drive, at each level of the qubit. Time counts bins.

With no Purcell filter the field obeys

    ȧ = −(κ/2 + iΔ_level) a + κ/2 · u(t),        and the output is a + c · u(t).

A filter is a second mode between the resonator and the line. It gives each level a second pole, and κ is then the
linewidth that the resonator has through it. The drive's edges take some time to rise, which also stands for the
amplifier's bandwidth. A phase-sensitive amplifier turns the output z into z + squeeze · z̄.
"""

from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property

import numpy as np

# A filter, a rise and a blur this slight change no trace, and keep the formulas the same as with them.
NO_FILTER = 1e-9
NO_RISE = 1e-7
# The step of a numerical derivative.
NUDGE = 1e-6


class Place(IntEnum):
    """Of each parameter in `Response.vector`. One shift for each level comes last."""

    LOG_KAPPA = 0
    LOG_FILTER_RATIO = 1
    FILTER_OFFSET = 2
    LOG_RISE = 3
    THROUGH_REAL = 4
    THROUGH_IMAG = 5
    SQUEEZE_REAL = 6
    SQUEEZE_IMAG = 7
    LOG_BLUR = 8
    SHIFTS = 9


@dataclass(frozen=True, eq=False)
class Response:
    """
    Attributes:
        kappa: The resonator's linewidth.
        shifts: Δ, its distance from the tone at each level.
        through: c, what reaches the output without entering the resonator.
        filter_ratio: κ over the Purcell filter's linewidth.
        filter_offset: The filter's distance from the tone, over half its linewidth.
        rise: The time constant of the drive's edges.
        squeeze: Zero where both quadratures have the same gain. It nears one in size as one of them is lost.
        blur: The time constant with which what follows the resonator smears a jump: a narrow amplifier, or an echo.
    """

    kappa: float
    shifts: np.ndarray
    through: complex
    filter_ratio: float = NO_FILTER
    filter_offset: float = 0.0
    rise: float = NO_RISE
    squeeze: complex = 0j
    blur: float = NO_RISE

    @classmethod
    def of_vector(cls, vector: np.ndarray) -> "Response":
        return cls(
            kappa=float(np.exp(vector[Place.LOG_KAPPA])),
            shifts=vector[Place.SHIFTS :],
            through=complex(vector[Place.THROUGH_REAL], vector[Place.THROUGH_IMAG]),
            filter_ratio=float(np.exp(vector[Place.LOG_FILTER_RATIO])),
            filter_offset=float(vector[Place.FILTER_OFFSET]),
            rise=float(np.exp(vector[Place.LOG_RISE])),
            squeeze=complex(vector[Place.SQUEEZE_REAL], vector[Place.SQUEEZE_IMAG]),
            blur=float(np.exp(vector[Place.LOG_BLUR])),
        )

    @cached_property
    def vector(self) -> np.ndarray:
        rates = np.log(self.kappa), np.log(self.filter_ratio), self.filter_offset, np.log(self.rise)
        output = self.through.real, self.through.imag, self.squeeze.real, self.squeeze.imag
        return np.array([*rates, *output, np.log(self.blur), *self.shifts])

    def with_levels(self, shifts: np.ndarray) -> "Response":
        return replace(self, shifts=np.append(self.shifts, shifts))

    @cached_property
    def modes(self) -> "Modes":
        return Modes(self.vector)

    @cached_property
    def _nudged(self) -> "Modes":
        """With each parameter in turn raised by `NUDGE`."""
        return Modes(self.vector + NUDGE * np.eye(len(self.vector)))

    def pole_slopes(self) -> np.ndarray:
        """The derivative of `Modes.poles_after_jump` in `vector`, (parameters, levels, 2)."""
        return (self._nudged.poles_after_jump - self.modes.poles_after_jump) / NUDGE

    def step_slopes(self, bins: int) -> np.ndarray:
        """The derivative of `Modes.to_step` in `vector`, (parameters, levels, bins)."""
        return (self._nudged.to_step(bins) - self.modes.to_step(bins)) / NUDGE

    def amplified_slopes(self, fields: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """The derivative of `amplified(fields)` in `vector`, given that of the fields."""
        amplified = self.amplified(slopes)
        amplified[Place.SQUEEZE_REAL] += fields.conj()
        amplified[Place.SQUEEZE_IMAG] += 1j * fields.conj()
        return amplified

    def amplified(self, fields: np.ndarray) -> np.ndarray:
        return squeezed(fields, self.squeeze)

    def unamplified(self, fields: np.ndarray) -> np.ndarray:
        return (fields - self.squeeze * fields.conj()) / (1 - abs(self.squeeze) ** 2)


def squeezed(fields: np.ndarray, squeeze: complex) -> np.ndarray:
    return fields + squeeze * fields.conj()


class Modes:
    """How the field rings, for one `Response.vector` or for many at once, (…, parameters)."""

    def __init__(self, vectors: np.ndarray) -> None:
        # Each parameter keeps a last axis, along which the levels will lie.
        parameters = np.moveaxis(vectors, -1, 0)[..., None]
        kappa = np.exp(parameters[Place.LOG_KAPPA])
        self._detuned = 1 - 1j * parameters[Place.FILTER_OFFSET]
        # The filter's own response is 1 / (1 + s · lag).
        self._lag = 2 * np.exp(parameters[Place.LOG_FILTER_RATIO]) / kappa / self._detuned.conj()
        # What the line adds to the resonator's pole, through the filter: damping, and a pull on its frequency.
        self._load = kappa / 2 * self._detuned
        # Each level's pole without that load.
        self._unloaded = 1j * (vectors[..., Place.SHIFTS :] - self._load.imag)
        self._through = parameters[Place.THROUGH_REAL] + 1j * parameters[Place.THROUGH_IMAG]
        self._rise = np.exp(parameters[Place.LOG_RISE])
        self._blur = np.exp(parameters[Place.LOG_BLUR])

    @cached_property
    def _slow_and_fast(self) -> tuple[np.ndarray, np.ndarray]:
        """The rates p at which each level's field rings down, from (1 − p · lag)(unloaded − p) + load = 0."""
        linear = 1 + self._lag * self._unloaded
        constant = self._unloaded + self._load
        root = np.sqrt(linear**2 - 4 * self._lag * constant)
        # This form of the quadratic's roots loses no digits as the filter vanishes.
        half_sum = (linear + np.where((root * linear.conj()).real < 0, -root, root)) / 2
        return constant / half_sum, half_sum / self._lag

    @cached_property
    def poles_after_jump(self) -> np.ndarray:
        """(…, levels, 2). One pole stands for the filter's and the blur's, whose delays add."""
        slow, fast = self._slow_and_fast
        return np.stack([slow, 1 / (1 / fast + self._blur)], axis=-1)

    def to_step(self, bins: int) -> np.ndarray:
        """The mean output in each bin after a unit step of the drive, (…, levels, bins)."""
        residues, decays = self._partial_fractions
        in_first_bin = -residues[1:] * np.expm1(-decays) / decays
        ringing = in_first_bin[..., None] * np.exp(-decays[..., None] * np.arange(bins))
        return residues[0, ..., None] + ringing.sum(axis=0)

    @cached_property
    def _partial_fractions(self) -> tuple[np.ndarray, np.ndarray]:
        """Of the response to a step: its final value and then each mode's amplitude, and those modes' poles."""
        slow, fast = self._slow_and_fast
        poles = np.stack(np.broadcast_arrays(0, slow, fast, 1 / self._rise))
        resonant = (self._load - poles * self._lag * (self._unloaded - poles)) / (self._detuned * self._lag)
        direct = self._through * (slow - poles) * (fast - poles)
        # A residue divides by its pole's distance from each of the others.
        gaps = poles - poles[:, None]
        gaps[np.diag_indices(len(poles))] = 1
        return (resonant + direct) / self._rise / gaps.prod(axis=1), poles[1:]
