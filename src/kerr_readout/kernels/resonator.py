"""A readout resonator and its Purcell filter under a stepped drive, and the gradient in that drive.

Each step turns the resonator's field by its Kerr shift, and then takes an exact linear step.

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

import numpy as np

from kerr_readout.kernels.jit import kernel

Array = np.ndarray


@kernel
def integrate(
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
def integrate_adjoint(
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
            # Most circuits are well within their limits, and so have no gradient.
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
