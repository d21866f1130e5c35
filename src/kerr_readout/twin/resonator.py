"""Each level's jump-free trace, from a resonator that all levels drive alike. Time counts bins.

    trace = offset + the `Response` to a drive u(t) + background(t) + own_level(t)

The drive is free in every bin, under a prior that favours a few sharp edges. The background and each level's own
spline are held near zero as firmly as the shots allow: they take up a common pulse, Kerr shifts and compression.
Traces are in units of one bin's noise. With no Purcell filter the field obeys

    ȧ = −(κ/2 + iΔ_level) a + κ/2 · u(t),        and the output is a + c · u(t).

A filter is a second mode between the resonator and the line. It gives each level a second pole, and κ is then the
linewidth that the resonator has through it. The drive's edges take some time to rise, which also stands for the
amplifier's bandwidth. A phase-sensitive amplifier turns the output z into z + squeeze · z̄.
"""

from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cache, cached_property

import numpy as np

# A filter, a rise and a blur this slight change no trace, and keep the formulas the same as with them.
NO_FILTER = 1e-9
NO_RISE = 1e-7
# The step of a numerical derivative.
NUDGE = 1e-6

OWN_CORNERS = 7
# An amount with less prior variance than this is switched off.
LEAST_VARIANCE = 1e-7


class ResponseIndex(IntEnum):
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
            kappa=float(np.exp(vector[ResponseIndex.LOG_KAPPA])),
            shifts=vector[ResponseIndex.SHIFTS :],
            through=complex(vector[ResponseIndex.THROUGH_REAL], vector[ResponseIndex.THROUGH_IMAG]),
            filter_ratio=float(np.exp(vector[ResponseIndex.LOG_FILTER_RATIO])),
            filter_offset=float(vector[ResponseIndex.FILTER_OFFSET]),
            rise=float(np.exp(vector[ResponseIndex.LOG_RISE])),
            squeeze=complex(vector[ResponseIndex.SQUEEZE_REAL], vector[ResponseIndex.SQUEEZE_IMAG]),
            blur=float(np.exp(vector[ResponseIndex.LOG_BLUR])),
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
        amplified[ResponseIndex.SQUEEZE_REAL] += fields.conj()
        amplified[ResponseIndex.SQUEEZE_IMAG] += 1j * fields.conj()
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
        kappa = np.exp(parameters[ResponseIndex.LOG_KAPPA])
        self._detuned = 1 - 1j * parameters[ResponseIndex.FILTER_OFFSET]
        # The filter's own response is 1 / (1 + s · lag).
        self._lag = 2 * np.exp(parameters[ResponseIndex.LOG_FILTER_RATIO]) / kappa / self._detuned.conj()
        # What the line adds to the resonator's pole, through the filter: damping, and a pull on its frequency.
        self._load = kappa / 2 * self._detuned
        # Each level's pole without that load.
        self._unloaded = 1j * (vectors[..., ResponseIndex.SHIFTS :] - self._load.imag)
        self._through = parameters[ResponseIndex.THROUGH_REAL] + 1j * parameters[ResponseIndex.THROUGH_IMAG]
        self._rise = np.exp(parameters[ResponseIndex.LOG_RISE])
        self._blur = np.exp(parameters[ResponseIndex.LOG_BLUR])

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


@cache
def _tents(bins: int) -> np.ndarray:
    """The basis of a level's own spline, (bins, corners)."""
    places = np.linspace(0, bins - 1, OWN_CORNERS)
    return np.stack([np.interp(np.arange(bins), places, row) for row in np.eye(OWN_CORNERS)], axis=1)


def _delayed(series: np.ndarray) -> np.ndarray:
    """(…, bins) to (…, bins, delays): the series as it starts in each bin."""
    bins = series.shape[-1]
    lags = np.arange(bins)[:, None] - np.arange(bins)
    return np.where(lags >= 0, series[..., lags], 0)


def observed(traces: np.ndarray, components: int) -> np.ndarray:
    """Complex (…, bins) as the real values that are measured: I and Q side by side, or I alone."""
    return traces.real if components == 1 else np.ascontiguousarray(traces).view(traces.real.dtype)


def as_fields(values: np.ndarray, components: int) -> np.ndarray:
    """The inverse of `observed`, with no Q where none is measured."""
    return values.astype(complex) if components == 1 else np.ascontiguousarray(values, float).view(complex)


@dataclass(frozen=True, eq=False)
class Resonator:
    """
    Attributes:
        amounts: Complex: the offset, the drive's steps, the background's steps, then each level's own spline.
        variances: The prior variance of each amount's real and imaginary part.
        may_squeeze: Whether anything suggests that the quadratures have different gains.
        amplifier_time: The noise's correlation time, where it shows such an amplifier's bandwidth; else zero.
    """

    response: Response
    amounts: np.ndarray
    variances: np.ndarray
    bins: int
    components: int
    may_squeeze: bool = False
    amplifier_time: float = 0.0

    @property
    def levels(self) -> int:
        return len(self.response.shifts)

    @property
    def drive_steps(self) -> slice:
        return slice(1, 1 + self.bins)

    @property
    def background_steps(self) -> slice:
        return slice(1 + self.bins, 1 + 2 * self.bins)

    @property
    def own_corners(self) -> slice:
        return slice(1 + 2 * self.bins, None)

    @cached_property
    def active(self) -> np.ndarray:
        """The amounts that the prior has not switched off."""
        return np.flatnonzero(self.variances > LEAST_VARIANCE)

    def with_levels(self, shifts: np.ndarray) -> "Resonator":
        """The new levels follow the resonator exactly, until a fit says otherwise."""
        added = len(shifts) * OWN_CORNERS
        return replace(
            self,
            response=self.response.with_levels(shifts),
            amounts=np.pad(self.amounts, (0, added)),
            variances=np.pad(self.variances, (0, added), mode="edge"),
        )

    @cached_property
    def own_parts(self) -> np.ndarray:
        """What the resonator does not explain of each level's trace, complex (levels, bins)."""
        return self.amounts[self.own_corners].reshape(self.levels, -1) @ _tents(self.bins).T

    @cached_property
    def steady(self) -> np.ndarray:
        """Each level's jump-free trace before the amplifier, complex (levels, bins)."""
        background = self.amounts[0] + self.amounts[self.background_steps].cumsum()
        return self._driven(self._step) + background + self.own_parts

    @cached_property
    def _step(self) -> np.ndarray:
        return self.response.modes.to_step(self.bins)

    @cached_property
    def _step_slopes(self) -> np.ndarray:
        return self.response.step_slopes(self.bins)

    def _driven(self, step: np.ndarray) -> np.ndarray:
        """What the drive gives where a unit step gives `step`, (…, bins). The drive keeps its last value."""
        drive = np.zeros(step.shape[-1], complex)
        drive[: self.bins] = self.amounts[self.drive_steps]
        return step @ _delayed(drive).T

    def continued(self, bins: int) -> np.ndarray:
        """`steady` over more bins, with the drive held at its last value."""
        driven = self._driven(self.response.modes.to_step(bins))
        change = driven[:, self.bins :] - driven[:, self.bins - 1, None]
        return np.concatenate([self.steady, self.steady[:, -1:] + change], axis=1)

    def measured(self, fields: np.ndarray) -> np.ndarray:
        """Complex (…, bins) before the amplifier, as the real values behind it."""
        return observed(self.response.amplified(fields), self.components)

    def _basis(self) -> np.ndarray:
        """What each amount adds to each level's trace, (levels, amounts, bins)."""
        basis = np.zeros((self.levels, len(self.amounts), self.bins), complex)
        basis[:, 0] = 1
        basis[:, self.drive_steps] = _delayed(self._step).mT
        basis[:, self.background_steps] = np.tri(self.bins).T
        own = np.kron(np.eye(self.levels), _tents(self.bins)).reshape(self.levels, self.bins, -1)
        basis[:, self.own_corners] = own.mT
        return basis

    @property
    def parameters(self) -> np.ndarray:
        """The response's vector, then the active amounts' real parts, then their imaginary parts."""
        amounts = self.amounts[self.active]
        return np.concatenate([self.response.vector, amounts.real, amounts.imag])

    def with_parameters(self, parameters: np.ndarray) -> "Resonator":
        size = len(self.response.vector)
        real, imaginary = np.split(parameters[size:], 2)
        amounts = np.zeros_like(self.amounts)
        amounts[self.active] = real + 1j * imaginary
        return replace(self, response=Response.of_vector(parameters[:size]), amounts=amounts)

    def jacobian(self) -> np.ndarray:
        """Of the measured jump-free traces in `parameters`: (levels, values, parameters)."""
        slopes = self.response.amplified_slopes(self.steady, self._driven(self._step_slopes))
        by_response = observed(slopes.swapaxes(0, 1), self.components)
        basis = self._basis()[:, self.active]
        return np.concatenate([by_response, self.measured(basis), self.measured(1j * basis)], axis=1).mT

    @property
    def _is_drive(self) -> np.ndarray:
        """For each active amount, whether it is a step of the drive."""
        return (self.active >= self.drive_steps.start) & (self.active < self.drive_steps.stop)

    @property
    def drive_places(self) -> np.ndarray:
        """Of the drive's active steps in `parameters`: their real parts, then their imaginary parts."""
        return len(self.response.vector) + np.flatnonzero(np.tile(self._is_drive, 2))

    def drive_gradient(self, by_jacobian: np.ndarray) -> np.ndarray:
        """A gradient in the jacobian's columns at `drive_places`, as one in the response's vector."""
        by_step = as_fields(by_jacobian.mT, self.components).reshape(self.levels, 2, -1, self.bins)
        # Every step has the same response, so what counts is the sum at each time since a step.
        by_time = np.zeros((self.levels, 2, self.bins), complex)
        for place, start in enumerate(self.active[self._is_drive] - self.drive_steps.start):
            by_time[..., : self.bins - start] += by_step[:, :, place, start:]
        gradient = np.zeros(len(self.response.vector))
        for part, unit in enumerate((1, 1j)):
            slopes = self.response.amplified_slopes(unit * self._step, unit * self._step_slopes)
            gradient += np.tensordot(slopes, by_time[:, part].conj()).real
        return gradient
