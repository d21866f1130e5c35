"""The fields in the resonator and its Purcell filter under a known drive u. Time counts the twin's bins.

    ȧ = −i (δ_level + K_level |a|² + K'_level |a|⁴) a + load · b,        lag · ḃ = u − a − b

Without the Kerr terms this is the twin's own `Response`. A resonant drive of height 1 gives about |a| = 1.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import torch
from torch import Tensor

from kerr_readout.kernels import resonator as kernel


@dataclass(frozen=True, eq=False)
class KerrResonator:
    """The first four are as in `Response`, with the shifts of an empty resonator.

    Attributes:
        kerrs: K and K', (levels, 2).
    """

    kappa: float
    filter_ratio: float
    filter_offset: float
    shifts: np.ndarray
    kerrs: np.ndarray

    def stepper(self, step: float) -> "Stepper":
        detuned = 1 - 1j * self.filter_offset
        load = self.kappa / 2 * detuned
        lag = 2 * self.filter_ratio / self.kappa / detuned.conjugate()
        # The rates of change of a, b, u and the mean of b, times the step.
        rates = np.zeros((len(self.shifts), 4, 4), complex)
        rates[:, 0, 0] = -1j * (self.shifts - load.imag) * step
        rates[:, 0, 1] = load * step
        rates[:, 1, :3] = np.array([-1, -1, 1]) * step / lag
        rates[:, 3, 1] = 1
        tables = scipy.linalg.expm(rates)[:, [0, 1, 3], :3]
        return Stepper(tables[None], step * self.kerrs[None], np.array([self.filter_ratio]))


class Fields(NamedTuple):
    """
    Attributes:
        photons: In the resonator after each step, |a|²: (cases, paths, steps).
        emitted: The mean of b over each step, likewise.
        left: The photons in the resonator and the filter at the end, (cases, paths). With no drive they only fall.
    """

    photons: Tensor
    emitted: Tensor
    left: Tensor


class Integrated(NamedTuple):
    """What the kernel writes."""

    turned: np.ndarray
    turns: np.ndarray
    photons: np.ndarray
    emitted: np.ndarray
    lasts: np.ndarray


class Stepper(NamedTuple):
    """One step of each of several cases, which may differ in their resonator and in the step's length."""

    tables: np.ndarray
    kerrs: np.ndarray
    filter_ratios: np.ndarray

    @classmethod
    def joined(cls, steppers: list["Stepper"]) -> "Stepper":
        return cls(*map(np.concatenate, zip(*steppers, strict=True)))

    def repeated(self, times: int) -> "Stepper":
        return Stepper(*(np.repeat(part, times, axis=0) for part in self))

    def integrated(self, drives: np.ndarray, courses: np.ndarray) -> Integrated:
        """From an empty resonator. `courses` are the qubit's levels, (paths, steps)."""
        shape = len(drives), *courses.shape
        turned, turns, emitted = (np.empty(shape, complex) for _ in range(3))
        results = Integrated(turned, turns, np.empty(shape), emitted, np.empty((*shape[:2], 2), complex))
        # The kernel is compiled anew for each layout and type.
        arrays = self.tables, self.kerrs, drives.astype(complex), courses
        kernel.integrate(*map(np.ascontiguousarray, arrays), *results)
        return results

    def emitted(self, drive: np.ndarray, courses: np.ndarray) -> np.ndarray:
        """As in `Fields`, for one case: (paths, steps)."""
        return self.integrated(drive[None], courses).emitted[0]

    def run(self, drives: Tensor, courses: np.ndarray) -> Fields:
        """With a gradient in the drives, (cases, steps)."""
        photons, emitted, lasts = _Integration.apply(drives.to(torch.complex128), self, courses)
        in_resonator, in_filter = torch.view_as_real(lasts).square().sum(dim=3).unbind(dim=2)
        return Fields(photons, emitted, in_resonator + torch.from_numpy(self.filter_ratios)[:, None] * in_filter)


def staying(levels: int, steps: int) -> np.ndarray:
    """The courses of the first so many levels without a jump."""
    return np.repeat(np.arange(levels)[:, None], steps, axis=1)


class _Integration(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, drives: Tensor, stepper: Stepper, courses: np.ndarray) -> tuple[Tensor, ...]:
        results = stepper.integrated(drives.detach().resolve_conj().numpy(), courses)
        context.arrays = stepper.tables.conj(), stepper.kerrs, courses, results.turned, results.turns, results.lasts
        return tuple(map(torch.from_numpy, (results.photons, results.emitted, results.lasts)))

    @staticmethod
    def backward(context: Any, *output_grads: Tensor) -> tuple[Tensor | None, ...]:
        arrays = *context.arrays, *(each.resolve_conj().numpy() for each in output_grads)
        cases, _, steps = output_grads[0].shape
        by_drives = np.zeros((cases, steps), complex)
        kernel.integrate_adjoint(*map(np.ascontiguousarray, arrays), by_drives)
        return torch.from_numpy(by_drives), None, None
