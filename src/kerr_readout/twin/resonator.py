"""Each level's jump-free trace, from a resonator that all levels drive alike.

    trace = offset + the `Response` to a drive u(t) + background(t) + own_level(t)

The drive is free in every bin, under a prior that favours a few sharp edges. The background and each level's own
spline are held near zero as firmly as the shots allow: they take up a common pulse, Kerr shifts and compression.
Time counts bins, and traces are in units of one bin's noise.
"""

from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np

from kerr_readout.twin.response import NUDGE, Response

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

    @property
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
        return self._driven(self.response, self.bins) + background + self.own_parts

    def _driven(self, response: Response, bins: int) -> np.ndarray:
        steps = self.amounts[self.drive_steps]
        return np.stack([np.convolve(steps, own)[:bins] for own in response.to_step(bins)])

    def continued(self, bins: int) -> np.ndarray:
        """`steady` over more bins, with the drive held at its last value."""
        driven = self._driven(self.response, bins)
        change = driven[:, self.bins :] - driven[:, self.bins - 1, None]
        return np.concatenate([self.steady, self.steady[:, -1:] + change], axis=1)

    def measured(self, fields: np.ndarray) -> np.ndarray:
        """Complex (…, bins) before the amplifier, as the real values behind it."""
        return observed(self.response.amplified(fields), self.components)

    def _basis(self) -> np.ndarray:
        """What each amount adds to each level's trace, (levels, amounts, bins)."""
        basis = np.zeros((self.levels, len(self.amounts), self.bins), complex)
        basis[:, 0] = 1
        basis[:, self.drive_steps] = _delayed(self.response.to_step(self.bins)).mT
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
        here = self.response.amplified(self.steady)
        undriven = self.steady - self._driven(self.response, self.bins)
        nudged = [each.amplified(undriven + self._driven(each, self.bins)) for each in self.response.nudged]
        by_response = observed((np.stack(nudged, axis=1) - here[:, None]) / NUDGE, self.components)
        basis = self._basis()[:, self.active]
        return np.concatenate([by_response, self.measured(basis), self.measured(1j * basis)], axis=1).mT

    def drive_gradient(self, by_jacobian: np.ndarray) -> np.ndarray:
        """A gradient in the jacobian's columns of the amounts as one in the response's vector, through the drive."""
        by_amount = np.zeros((2, *by_jacobian.shape[:2], len(self.amounts)))
        by_amount[..., self.active] = np.split(by_jacobian, 2, axis=2)
        by_step = as_fields(by_amount[..., self.drive_steps].mT, self.components)
        # Every step has the same response, so what counts is the sum at each time since a step.
        by_real, by_imaginary = np.stack([by_step.trace(lag, axis1=2, axis2=3) for lag in range(self.bins)], axis=2)

        def weighted(response: Response) -> float:
            step = response.to_step(self.bins)
            return np.vdot([by_real, by_imaginary], response.amplified(np.stack([step, 1j * step]))).real

        return (np.array([weighted(each) for each in self.response.nudged]) - weighted(self.response)) / NUDGE
