"""Each level's jump-free trace, from a resonator that all levels drive alike.

    trace = offset + the `Response` to a drive u(t) + background(t) + own_level(t)

The drive is free in every bin, under a prior that favours a few sharp edges. The background and each level's own
spline are held near zero as firmly as the shots allow: they take up a common pulse, Kerr shifts and compression.
Time counts bins, and traces are in units of one bin's noise.
"""

from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np

from kerr_readout.twin.response import Response

OWN_CORNERS = 7
# An amount with less prior variance than this is switched off.
LEAST_VARIANCE = 1e-7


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
