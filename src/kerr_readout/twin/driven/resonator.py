"""The fields in the resonator and its Purcell filter under a known drive u. Time counts the twin's bins.

    ȧ = −i (δ_level + K_level |a|² + K'_level |a|⁴) a + load · b,        lag · ḃ = u − a − b

Without the Kerr terms this is the twin's own `Response`. A resonant drive of height 1 gives about |a| = 1.

Each step turns the resonator's field by its Kerr shift, and then takes an exact linear step. The compiled
loops and their adjoint share these arrays:

    tables     (cases, levels, 3, 3)   take (resonator, filter, drive) to (resonator, filter, the filter's mean)
    kerrs      (cases, levels, 2)      the turn in one step, as the factors of the photons and of their square
    drives     (cases, steps)
    courses    (paths, steps)          the qubit's level
    turned     (cases, paths, steps)   the resonator's field after each step's turn
    turns      (cases, paths, steps)   the factor of that turn
    photons    (cases, paths, steps)   in the resonator after each step
    emitted    (cases, paths, steps)   the filter's mean field in each step
    lasts      (cases, paths, 2)       the resonator's and the filter's field at the end
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import torch
from torch import Tensor

from kerr_readout.lanes import kernel

Array = np.ndarray


@kernel
def _steps(
    tables: Array,
    kerrs: Array,
    drives: Array,
    courses: Array,
    turned: Array,
    turns: Array,
    photons: Array,
    emitted: Array,
    lasts: Array,
) -> None:
    for case in range(len(drives)):
        for path in range(len(courses)):
            field = 0j
            in_filter = 0j
            power = 0.0
            for step in range(courses.shape[1]):
                at = case, path, step
                level = courses[path, step]
                angle = power * (kerrs[case, level, 0] + power * kerrs[case, level, 1])
                turns[at] = complex(np.cos(angle), -np.sin(angle))
                turned[at] = start = field * turns[at]
                table = tables[case, level]
                drive = drives[case, step]
                emitted[at] = table[2, 0] * start + table[2, 1] * in_filter + table[2, 2] * drive
                field = table[0, 0] * start + table[0, 1] * in_filter + table[0, 2] * drive
                in_filter = table[1, 0] * start + table[1, 1] * in_filter + table[1, 2] * drive
                photons[at] = power = field.real**2 + field.imag**2
            lasts[case, path, 0] = field
            lasts[case, path, 1] = in_filter


@kernel
def _adjoint_steps(
    conjugate_tables: Array,
    kerrs: Array,
    courses: Array,
    turned: Array,
    turns: Array,
    lasts: Array,
    by_photons: Array,
    by_emitted: Array,
    by_lasts: Array,
    by_drives: Array,
) -> None:
    """Adds to `by_drives`. A gradient in z is ∂/∂Re z + i ∂/∂Im z, as in torch."""
    for case in range(len(turned)):
        for path in range(len(courses)):
            # Most setups are well within their limits, and so have no gradient.
            if not (by_lasts[case, path].any() or by_photons[case, path].any() or by_emitted[case, path].any()):
                continue
            field = lasts[case, path, 0]
            by_field = by_lasts[case, path, 0]
            by_filter = by_lasts[case, path, 1]
            for step in range(courses.shape[1] - 1, -1, -1):
                at = case, path, step
                level = courses[path, step]
                table = conjugate_tables[case, level]
                by_field += 2 * by_photons[at] * field
                by_drives[case, step] += table[0, 2] * by_field + table[1, 2] * by_filter + table[2, 2] * by_emitted[at]
                by_turned = table[0, 0] * by_field + table[1, 0] * by_filter + table[2, 0] * by_emitted[at]
                by_filter = table[0, 1] * by_field + table[1, 1] * by_filter + table[2, 1] * by_emitted[at]

                # Back through the turn, whose angle depends on the photons.
                field = turned[at] * turns[at].conjugate()
                slope = kerrs[case, level, 0] + 2 * (field.real**2 + field.imag**2) * kerrs[case, level, 1]
                by_angle = (by_turned.conjugate() * turned[at]).imag
                by_field = by_turned * turns[at].conjugate() + 2 * by_angle * slope * field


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

    def stepper(self, step: float) -> "FieldStep":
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
        return FieldStep(tables[None], step * self.kerrs[None], np.array([self.filter_ratio]))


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


class FieldStep(NamedTuple):
    """One step of each of several cases, which may differ in their resonator and in the step's length."""

    tables: np.ndarray
    kerrs: np.ndarray
    filter_ratios: np.ndarray

    @classmethod
    def joined(cls, steppers: list["FieldStep"]) -> "FieldStep":
        return cls(*map(np.concatenate, zip(*steppers, strict=True)))

    def repeated(self, times: int) -> "FieldStep":
        return FieldStep(*(np.repeat(part, times, axis=0) for part in self))

    def integrated(self, drives: np.ndarray, courses: np.ndarray) -> Integrated:
        """From an empty resonator. `courses` are the qubit's levels, (paths, steps)."""
        shape = len(drives), *courses.shape
        turned, turns, emitted = (np.empty(shape, complex) for _ in range(3))
        results = Integrated(turned, turns, np.empty(shape), emitted, np.empty((*shape[:2], 2), complex))
        # The kernel is compiled anew for each layout and type.
        arrays = self.tables, self.kerrs, drives.astype(complex), courses
        _steps(*map(np.ascontiguousarray, arrays), *results)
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
    def forward(context: Any, drives: Tensor, stepper: FieldStep, courses: np.ndarray) -> tuple[Tensor, ...]:
        results = stepper.integrated(drives.detach().resolve_conj().numpy(), courses)
        context.arrays = stepper.tables.conj(), stepper.kerrs, courses, results.turned, results.turns, results.lasts
        return tuple(map(torch.from_numpy, (results.photons, results.emitted, results.lasts)))

    @staticmethod
    def backward(context: Any, *output_grads: Tensor) -> tuple[Tensor | None, ...]:
        arrays = *context.arrays, *(each.resolve_conj().numpy() for each in output_grads)
        cases, _, steps = output_grads[0].shape
        by_drives = np.zeros((cases, steps), complex)
        _adjoint_steps(*map(np.ascontiguousarray, arrays), by_drives)
        return torch.from_numpy(by_drives), None, None
