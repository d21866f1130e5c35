"""The split-step scheme of `quantum.split_step` in one loop, with the propagator as a sparse matrix.

States are (dimension, 2, WIDTH): basis state, real and imaginary part, shot.
"""

import numpy as np
from numba import njit

from kerr_readout.kernels.jit import kernel
from kerr_readout.kernels.lanes import WIDTH, load, maximum, sqrt, store, zeros

Array = np.ndarray
# Matrices stacked by rows: the first row of each step's, where each row starts, and each entry's column and value.
Sparse = tuple[Array, Array, Array, Array]


@njit
def _jump(state: Array, lane: int, jumps: Array, draw: float) -> None:
    """Apply the jump that the uniform number `draw` selects, if any. jumps holds √step · L."""
    size = jumps.shape[1]
    norm = 0.0
    for row in range(len(state)):
        norm += state[row, 0, lane] ** 2 + state[row, 1, lane] ** 2
    after = np.empty(len(state), np.complex64)
    for channel in range(len(jumps)):
        weight = 0.0
        for row in range(len(state)):
            total = 0j
            for column in range(size):
                source = row - row % size + column
                total += jumps[channel, row % size, column] * (state[source, 0, lane] + 1j * state[source, 1, lane])
            after[row] = total
            weight += total.real**2 + total.imag**2
        draw -= weight / norm
        if draw < 0:
            for row in range(len(state)):
                state[row, 0, lane] = after[row].real / weight**0.5
                state[row, 1, lane] = after[row].imag / weight**0.5
            return


@njit(inline="always")
def _multiply(matrices: Sparse, index: int, source: Array, target: Array) -> None:
    first_rows, all_starts, columns, entries = matrices
    row_starts = all_starts[first_rows[index] :]
    for row in range(len(source)):
        re_re, im_im, re_im, im_re = zeros(), zeros(), zeros(), zeros()
        for entry in range(row_starts[row], row_starts[row + 1]):
            re, im = load(source, (columns[entry], 0)), load(source, (columns[entry], 1))
            value = entries[entry]
            re_re += value.real * re
            im_im += value.imag * im
            re_im += value.real * im
            im_re += value.imag * re
        store(target, (row, 0), re_re - im_im)
        store(target, (row, 1), re_im + im_re)


@njit
def _observe(state: Array, dimension: int, populations: Array, sample: int, shot: int) -> None:
    size, norm = populations.shape[1], zeros()
    for qubits in range(size):
        total = zeros()
        for row in range(qubits, dimension, size):
            re, im = load(state, (row, 0)), load(state, (row, 1))
            total += re * re + im * im
        store(populations, (sample, qubits, shot), total)
        norm += total
    for qubits in range(size):
        store(populations, (sample, qubits, shot), load(populations, (sample, qubits, shot)) / norm)


@kernel
def evolve_tile(
    propagator: Sparse,
    half_step: Sparse,
    ladder: Array,
    jumps: Array,
    jump_bound: float,
    quadratures: Array,
    step: float,
    substeps: int,
    floor: float,
    start: Array,
    noise: Array,
    draws: Array,
    shot: int,
    increments: Array,
    populations: Array,
    top: Array,
) -> None:
    """Evolve WIDTH shots from `shot` on, adding to increments (samples, channels, shots) and top (shots)."""
    dimension, size = len(start), jumps.shape[1]
    # Two photon levels of zeros above the cutoff let d and d² read past the end.
    state = np.zeros((dimension + 2 * size, 2, WIDTH), np.float32)
    # Numba takes several seconds more to compile this as an assignment of slices.
    for row in range(dimension):
        for part in range(2):
            store(state, (row, part), load(start, (row, part, shot)))
    measured = np.empty((dimension, 2, WIDTH), np.float32)
    squared = step * (quadratures**2).sum()
    for index in range(len(noise)):
        sample = index // substeps
        for lane in range(WIDTH):
            if draws[index, shot + lane] < jump_bound:
                _jump(state[:dimension], lane, jumps, draws[index, shot + lane])

        norm, field_re, field_im = zeros(), zeros(), zeros()
        for row in range(dimension):
            re, im = load(state, (row, 0)), load(state, (row, 1))
            up_re, up_im = load(state, (row + size, 0)), load(state, (row + size, 1))
            norm += re * re + im * im
            field_re += ladder[row] * (re * up_re + im * up_im)
            field_im += ladder[row] * (re * up_im - im * up_re)
        field_re, field_im = field_re / norm, field_im / norm

        if (index + 1) % substeps == 0:
            at_top = zeros()
            for row in range(dimension - size, dimension):
                re, im = load(state, (row, 0)), load(state, (row, 1))
                at_top += re * re + im * im
            store(top, (shot,), maximum(load(top, (shot,)), at_top / norm))

        kick_re = squared.imag * field_im - squared.real * field_re
        kick_im = 0.0 - squared.imag * field_re - squared.real * field_im
        for channel, weight in enumerate(quadratures):
            mean = weight.real * field_re - weight.imag * field_im
            increment = (2 * step) * mean + load(noise, (index, channel, shot))
            store(increments, (sample, channel, shot), load(increments, (sample, channel, shot)) + increment)
            kick_re += weight.real * increment
            kick_im += weight.imag * increment

        # The measurement operator as c0 + c1 d + c2 d², with the normalisation folded in.
        scale = 1.0 / sqrt(norm)
        c2_re = 0.5 * scale * (kick_re * kick_re - kick_im * kick_im - squared.real)
        c2_im = scale * (kick_re * kick_im - 0.5 * squared.imag)
        shift_re, shift_im = c2_re * field_re - c2_im * field_im, c2_re * field_im + c2_im * field_re
        rest_re, rest_im = scale * kick_re - shift_re, scale * kick_im - shift_im
        c1_re, c1_im = rest_re - shift_re, rest_im - shift_im
        c0_re = scale - (rest_re * field_re - rest_im * field_im)
        c0_im = 0.0 - (rest_re * field_im + rest_im * field_re)
        for row in range(dimension):
            re, im = load(state, (row, 0)), load(state, (row, 1))
            up_re, up_im = load(state, (row + size, 0)), load(state, (row + size, 1))
            far_re = ladder[row + size] * load(state, (row + 2 * size, 0))
            far_im = ladder[row + size] * load(state, (row + 2 * size, 1))
            lowered_re = c1_re * up_re - c1_im * up_im + c2_re * far_re - c2_im * far_im
            lowered_im = c1_re * up_im + c1_im * up_re + c2_re * far_im + c2_im * far_re
            store(measured, (row, 0), floor + c0_re * re - c0_im * im + ladder[row] * lowered_re)
            store(measured, (row, 1), floor + c0_re * im + c0_im * re + ladder[row] * lowered_im)

        if len(populations) and (index + 1) % substeps == 0:
            # A sample ends half a propagator after its last measurement.
            _multiply(half_step, index, measured, state)
            _observe(state, dimension, populations, sample, shot)
        _multiply(propagator, index, measured, state)
