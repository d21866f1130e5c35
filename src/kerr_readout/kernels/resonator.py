"""A readout resonator and its Purcell filter under a stepped drive, and the gradient in that drive.

Each step turns the resonator's field by its Kerr shift, and then takes an exact linear step.

    tables   (cases, levels, 3, 3)      take (resonator, filter, drive) to (resonator, filter, the filter's mean)
    kerrs    (cases, levels, 2)         the turn in one step, as the factors of the photons and of their square
    drives   (cases, steps)
    courses  (paths, steps)             the qubit's level
    fields   (cases, paths, steps, 3)   what the tables gave
"""

import numpy as np

from kerr_readout.kernels.jit import kernel


@kernel
def integrate(
    tables: np.ndarray, kerrs: np.ndarray, drives: np.ndarray, courses: np.ndarray, fields: np.ndarray
) -> None:
    for case in range(len(drives)):
        for path in range(len(courses)):
            field = 0j
            in_filter = 0j
            for step in range(courses.shape[1]):
                level = courses[path, step]
                photons = field.real**2 + field.imag**2
                angle = photons * (kerrs[case, level, 0] + photons * kerrs[case, level, 1])
                turned = field * complex(np.cos(angle), -np.sin(angle))
                for row in range(3):
                    fields[case, path, step, row] = (
                        tables[case, level, row, 0] * turned
                        + tables[case, level, row, 1] * in_filter
                        + tables[case, level, row, 2] * drives[case, step]
                    )
                field = fields[case, path, step, 0]
                in_filter = fields[case, path, step, 1]


@kernel
def integrate_adjoint(
    tables: np.ndarray,
    kerrs: np.ndarray,
    courses: np.ndarray,
    fields: np.ndarray,
    by_fields: np.ndarray,
    by_drives: np.ndarray,
) -> None:
    """Adds to `by_drives`. A gradient in z is ∂/∂Re z + i ∂/∂Im z, as in torch."""
    for case in range(len(fields)):
        for path in range(len(courses)):
            by_field = 0j
            by_filter = 0j
            for step in range(courses.shape[1] - 1, -1, -1):
                level = courses[path, step]
                by_rows = (
                    by_fields[case, path, step, 0] + by_field,
                    by_fields[case, path, step, 1] + by_filter,
                    by_fields[case, path, step, 2],
                )
                by_turned = 0j
                by_filter = 0j
                for row in range(3):
                    by_turned += tables[case, level, row, 0].conjugate() * by_rows[row]
                    by_filter += tables[case, level, row, 1].conjugate() * by_rows[row]
                    by_drives[case, step] += tables[case, level, row, 2].conjugate() * by_rows[row]

                field = fields[case, path, step - 1, 0] if step else 0j
                photons = field.real**2 + field.imag**2
                angle = photons * (kerrs[case, level, 0] + photons * kerrs[case, level, 1])
                slope = kerrs[case, level, 0] + 2 * photons * kerrs[case, level, 1]
                by_field = by_turned * complex(np.cos(angle), np.sin(angle))
                by_angle = (by_field.conjugate() * field).imag
                by_field += 2 * by_angle * slope * field
