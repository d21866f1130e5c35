"""Trajectories through one compiled CPU loop: the scheme of `split_step`, several times faster.

States are (dimension, 2, WIDTH): basis state, real and imaginary part, shot.
"""

from functools import lru_cache

import numpy as np
from numba import njit
from scipy.sparse import csr_array, vstack

from kerr_readout.lanes import WIDTH, kernel, load, maximum, sqrt, store, zeros
from kerr_readout.simulate.operators import Schedule
from kerr_readout.simulate.scheme import Channels, Evolution, Randomness, Scheme
from kerr_readout.threads import map_threads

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


@njit(inline="always")
def _padded_state(dimension: int, size: int) -> Array:
    """Two photon levels of zeros above the cutoff let d and d² read past the end."""
    return np.zeros((dimension + 2 * size, 2, WIDTH), np.float32)


@njit(inline="always")
def _take_tile(states: Array, shot: int, tile: Array) -> None:
    # Numba takes several seconds more to compile this as an assignment of slices.
    for row in range(len(states)):
        for part in range(2):
            store(tile, (row, part), load(states, (row, part, shot)))


@njit
def _watch_top(state: Array, dimension: int, size: int, top: Array, shot: int) -> None:
    """Raise `top` to the population of the top photon level."""
    norm, at_top = zeros(), zeros()
    for row in range(dimension):
        re, im = load(state, (row, 0)), load(state, (row, 1))
        norm += re * re + im * im
        if row >= dimension - size:
            at_top += re * re + im * im
    store(top, (shot,), maximum(load(top, (shot,)), at_top / norm))


@njit
def _measure(
    channels: Channels,
    state: Array,
    noise: Array,
    draws: Array,
    shot: int,
    increments: Array,
    measured: Array,
    place: int,
) -> None:
    """A possible jump, then the measurement, of the padded tile `state`, into `measured` from `place` on.

    The tile's shots are those from `shot` on in noise (channels, shots), draws, and increments, which is added to.
    """
    ladder, jumps, jump_bound, quadratures, step, floor = channels
    dimension, size = len(measured), jumps.shape[1]
    for lane in range(WIDTH):
        if draws[shot + lane] < jump_bound:
            _jump(state[:dimension], lane, jumps, draws[shot + lane])

    norm, field_re, field_im = zeros(), zeros(), zeros()
    for row in range(dimension):
        re, im = load(state, (row, 0)), load(state, (row, 1))
        up_re, up_im = load(state, (row + size, 0)), load(state, (row + size, 1))
        norm += re * re + im * im
        field_re += ladder[row] * (re * up_re + im * up_im)
        field_im += ladder[row] * (re * up_im - im * up_re)
    field_re, field_im = field_re / norm, field_im / norm

    squared = 0j
    for weight in quadratures:
        squared += step * weight**2
    kick_re = squared.imag * field_im - squared.real * field_re
    kick_im = 0.0 - squared.imag * field_re - squared.real * field_im
    for channel, weight in enumerate(quadratures):
        mean = weight.real * field_re - weight.imag * field_im
        increment = (2 * step) * mean + load(noise, (channel, shot))
        store(increments, (channel, shot), load(increments, (channel, shot)) + increment)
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
        store(measured, (row, 0, place), floor + c0_re * re - c0_im * im + ladder[row] * lowered_re)
        store(measured, (row, 1, place), floor + c0_re * im + c0_im * re + ladder[row] * lowered_im)


@kernel
def measure(
    channels: Channels, states: Array, noise: Array, draws: Array, increments: Array, top: Array, measured: Array
) -> None:
    """One step's jump and measurement of states (dimension, 2, shots). An empty `top` is not watched."""
    dimension, size = len(states), channels.jumps.shape[1]
    tile = _padded_state(dimension, size)
    for shot in range(0, states.shape[2], WIDTH):
        _take_tile(states, shot, tile)
        _measure(channels, tile, noise, draws, shot, increments, measured, shot)
        if len(top):
            _watch_top(tile, dimension, size, top, shot)


@kernel
def evolve_tile(
    propagator: Sparse,
    half_step: Sparse,
    channels: Channels,
    substeps: int,
    start: Array,
    noise: Array,
    draws: Array,
    shot: int,
    increments: Array,
    populations: Array,
    top: Array,
) -> None:
    """Evolve WIDTH shots from `shot` on, adding to increments (samples, channels, shots) and top (shots)."""
    dimension, size = len(start), channels.jumps.shape[1]
    state = _padded_state(dimension, size)
    _take_tile(start, shot, state)
    measured = np.empty((dimension, 2, WIDTH), np.float32)
    for index in range(len(noise)):
        sample = index // substeps
        _measure(channels, state, noise[index], draws[index], shot, increments[sample], measured, 0)
        if (index + 1) % substeps == 0:
            _watch_top(state, dimension, size, top, shot)
            if len(populations):
                # A sample ends half a propagator after its last measurement.
                _multiply(half_step, index, measured, state)
                _observe(state, dimension, populations, sample, shot)
        _multiply(propagator, index, measured, state)


def _stacked(matrices: Schedule[csr_array], steps: int) -> Sparse:
    whole = vstack(matrices.items, format="csr")
    positions = matrices.positions(steps)
    # Unsigned indices spare Numba its check for negative ones.
    first_rows = (positions * whole.shape[1]).astype(np.uint32)
    return first_rows, whole.indptr.astype(np.uint32), whole.indices.astype(np.uint32), whole.data.astype(np.complex64)


@lru_cache(maxsize=1)
def _matrices(scheme: Scheme, steps: int) -> tuple[Sparse, Sparse]:
    return _stacked(scheme.propagator, steps), _stacked(scheme.half_step, steps)


def evolve(scheme: Scheme, start: np.ndarray, randomness: Randomness, truth: bool) -> Evolution:
    steps, channels, shots = randomness.noise.shape
    assert shots % WIDTH == 0, "the kernel reads whole tiles of shots"
    samples = steps // scheme.substeps
    sparse = _matrices(scheme, steps)
    model = scheme.channels, scheme.substeps
    parts = np.ascontiguousarray(np.stack([start.real, start.imag], axis=1), np.float32)
    increments = np.zeros((samples, channels, shots), np.float32)
    populations = np.empty((samples if truth else 0, scheme.states, shots), np.float32)
    top = np.zeros(shots, np.float32)
    random = randomness.noise, randomness.draws
    map_threads(
        lambda shot: evolve_tile(*sparse, *model, parts, *random, shot, increments, populations, top),
        range(0, shots, WIDTH),
    )
    return Evolution(increments, populations, top[None])
