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

    @cached_property
    def nudged(self) -> list["Response"]:
        """With each parameter in turn raised by `NUDGE`."""
        return [self.of_vector(self.vector + nudge) for nudge in NUDGE * np.eye(len(self.vector))]

    def with_levels(self, shifts: np.ndarray) -> "Response":
        return replace(self, shifts=np.append(self.shifts, shifts))

    @property
    def _lag(self) -> complex:
        """The filter's own response is 1 / (1 + s · lag)."""
        return 2 * self.filter_ratio / self.kappa / (1 + 1j * self.filter_offset)

    @property
    def _load(self) -> complex:
        """What the line adds to the resonator's pole, through the filter: damping, and a pull on its frequency."""
        return self.kappa / 2 * (1 - 1j * self.filter_offset)

    @property
    def _unloaded(self) -> np.ndarray:
        """Each level's pole without that load."""
        return 1j * (self.shifts - self._load.imag)

    @cached_property
    def poles(self) -> np.ndarray:
        """(levels, 2): the rates p at which the field rings down, from (1 − p · lag)(unloaded − p) + load = 0."""
        linear = 1 + self._lag * self._unloaded
        constant = self._unloaded + self._load
        root = np.sqrt(linear**2 - 4 * self._lag * constant)
        # This form of the quadratic's roots loses no digits as the filter vanishes.
        half_sum = (linear + np.where((root * linear.conj()).real < 0, -root, root)) / 2
        return np.stack([constant / half_sum, half_sum / self._lag], axis=1)

    @property
    def poles_after_jump(self) -> np.ndarray:
        """One pole stands for the filter's and the blur's, whose delays add."""
        slow, fast = self.poles.T
        return np.stack([slow, 1 / (1 / fast + self.blur)], axis=1)

    def to_step(self, bins: int) -> np.ndarray:
        """The mean output in each bin after a unit step of the drive, (levels, bins)."""
        residues, decays = self._partial_fractions
        in_first_bin = -residues[:, 1:] * np.expm1(-decays) / decays
        return residues[:, :1] + np.einsum("lp,lpt->lt", in_first_bin, np.exp(-decays[..., None] * np.arange(bins)))

    @cached_property
    def _partial_fractions(self) -> tuple[np.ndarray, np.ndarray]:
        """Of the response to a step: its final value and then each mode's amplitude, and those modes' poles."""
        levels = len(self.shifts)
        decays = np.column_stack([self.poles, np.full(levels, 1 / self.rise)])
        poles = np.column_stack([np.zeros(levels), decays])
        gaps = poles[:, None, :] - poles[:, :, None]
        scale = (1 - 1j * self.filter_offset) * self._lag
        resonant = (self._load - poles * self._lag * (self._unloaded[:, None] - poles)) / scale
        direct = self.through * gaps[:, :, 1] * gaps[:, :, 2]
        return (resonant + direct) / self.rise / (gaps + np.eye(poles.shape[1])).prod(axis=2), decays

    def amplified(self, fields: np.ndarray) -> np.ndarray:
        return fields + self.squeeze * fields.conj()

    def unamplified(self, fields: np.ndarray) -> np.ndarray:
        return (fields - self.squeeze * fields.conj()) / (1 - abs(self.squeeze) ** 2)
