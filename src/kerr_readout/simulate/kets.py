"""The conditional state of one shot as ρ = Σ |l⟩⟨l|, in one loop. `low_rank` describes the method.

Kets are (count, 2, length): ket, real and imaginary part, basis state. The length is padded to a multiple of WIDTH.
"""

from typing import NamedTuple

import numpy as np
from numba import njit

from kerr_readout.lanes import WIDTH, kernel, load, store, zeros

Array = np.ndarray
# Which kets a path starts from.
ALL, MAJOR, MINOR = range(3)
# The rank is reviewed this often, in samples. In between, one step of subspace iteration follows the state.
_REVIEW = 8
# A review first finds a basis that leaves out this share of the weight that it may drop.
_BASIS_SHARE = 0.2
# Rare events start only from the kets that hold all but this much of the weight.
_MINOR = 1e-4
# A term of the measurement operator below this is lost in rounding.
_NEGLIGIBLE = 1e-8
# The rows of `Operators.readers` that give Tr ρ and the real part of Tr(d ρ).
_TRACE = 0
_REAL_FIELD = 2


class Bands(NamedTuple):
    """Matrices by their diagonals. entries[m, b, :, i] are the two parts of matrix m's entry (i, i + offsets[b])."""

    offsets: Array
    entries: Array


class Branches(NamedTuple):
    """The ways in which a sample's unseen current may have gone. The first ones continue the old kets, in their order.

    Attributes:
        kets: ALL, MAJOR or MINOR.
        points: The undetected current, in standard deviations from its expected value.
        bridges: How the current varied within the sample, (paths, substeps).
        chances: Each path's weight.
    """

    kets: Array
    points: Array
    bridges: Array
    chances: Array


class Operators(NamedTuple):
    """What is the same for every shot.

    Attributes:
        full, half: The propagators, and `full_at` and `half_at` the place among them of each step's.
        powers: d⁰, d¹, … as the diagonals of one matrix.
        spread: The standard deviation of a sample's undetected current.
        squared: s in the measurement operator exp(z d − ½ s d²).
        dropped: The weight that compression may drop in a sample.
        most_kets: Beyond so many, the whole density matrix is cheaper.
        most_photons: A bound on d†d.
        floor: Added to every amplitude after each sample.
        readers: With them, the diagonals `read_offsets` of ρ give the parts of Tr ρ, of Tr(d ρ), and of other means.
        reads_minor: Whether the minor kets too are taken to the sample's end before they are read.
    """

    full: Bands
    full_at: Array
    half: Bands
    half_at: Array
    jumps: Bands
    powers: Bands
    paths: Branches
    spread: float
    squared: complex
    dropped: float
    most_kets: int
    most_photons: float
    floor: float
    read_offsets: Array
    readers: Array
    reads_minor: bool


@njit
def _power(value: complex) -> float:
    return value.real**2 + value.imag**2


@njit
def _new_kets(count: int, length: int) -> Array:
    """With a ket of zeros on either side, so that a diagonal may read past the ends."""
    return np.zeros((count + 2, 2, length), np.float32)[1:-1]


@njit
def _multiply(offsets: Array, entries: Array, kets: Array, result: Array) -> None:
    for first in range(0, kets.shape[2], WIDTH):
        for ket in range(len(kets)):
            re_re, im_im, re_im, im_re = zeros(), zeros(), zeros(), zeros()
            for band, offset in enumerate(offsets):
                entry_re, entry_im = load(entries, (band, 0, first)), load(entries, (band, 1, first))
                re, im = load(kets, (ket, 0, first + offset)), load(kets, (ket, 1, first + offset))
                re_re += entry_re * re
                im_im += entry_im * im
                re_im += entry_re * im
                im_re += entry_im * re
            store(result, (ket, 0, first), re_re - im_im)
            store(result, (ket, 1, first), re_im + im_re)


@njit
def _times(matrices: Bands, index: int, kets: Array) -> Array:
    result = _new_kets(len(kets), kets.shape[2])
    _multiply(matrices.offsets, matrices.entries[index], kets, result)
    return result


@njit
def _rescale(kets: Array, factor: float, floor: float) -> None:
    for ket in range(len(kets)):
        for part in range(2):
            for first in range(0, kets.shape[2], WIDTH):
                store(kets, (ket, part, first), factor * load(kets, (ket, part, first)) + floor)


@njit
def _weight(kets: Array) -> float:
    return np.dot(kets.ravel(), kets.ravel())


@njit
def _measure(model: Operators, kick: complex, scale: float, kets: Array, result: Array) -> None:
    """scale · exp(kick d − ½ s d²), whose Taylor coefficients obey Hermite's recursion."""
    offsets, powers = model.powers.offsets, model.powers.entries[0]
    entries = np.empty_like(powers)
    before, term = 0j, 1 + 0j
    used = 0
    for order in range(len(offsets)):
        for first in range(0, kets.shape[2], WIDTH):
            power = scale * load(powers, (order, 0, first))
            store(entries, (order, 0, first), term.real * power)
            store(entries, (order, 1, first), term.imag * power)
        if _power(term) * model.most_photons**order > _NEGLIGIBLE**2:
            used = order + 1
        before, term = term, (kick * term - model.squared * before) / (order + 1)
    _multiply(offsets[:used], entries, kets, result)


@njit
def _starting_kets(kind: int, kets: Array, major: int) -> Array:
    if kind == ALL:
        return kets
    return kets[:major] if kind == MAJOR else kets[major:]


@njit
def _branches(model: Operators, kets: Array, major: int, step: int, kick: complex, field: float) -> Array:
    """From the sample's first measurement, in `step`, to its last: every ket that these lead to."""
    paths, substeps = model.paths, model.paths.bridges.shape[1]
    measured = 0
    for kind in paths.kets:
        measured += len(_starting_kets(kind, kets, major))
    jumps = model.jumps.entries
    branches = _new_kets(measured + len(jumps) * major, kets.shape[2])

    # The undetected current is sampled around its expected value, and weighted back.
    centre = 2 * model.spread * field
    first = 0
    for path, kind in enumerate(paths.kets):
        source = _starting_kets(kind, kets, major)
        target = branches[first : first + len(source)]
        first += len(source)
        common = kick + model.spread / substeps * (paths.points[path] + centre)
        scale = np.sqrt(paths.chances[path] * np.exp(-paths.points[path] * centre))
        _measure(model, common + paths.bridges[path, 0], scale, source, target)
        for substep in range(1, substeps):
            moved = _times(model.full, model.full_at[step + substep - 1], target)
            _measure(model, common + paths.bridges[path, substep], 1.0, moved, target)

    # Every branch is nearly the first, so that one stands for them all as the source of a jump.
    for channel in range(len(jumps)):
        first = measured + channel * major
        _multiply(model.jumps.offsets, jumps[channel], branches[:major], branches[first : first + major])
    _rescale(branches[measured:], np.sqrt(_weight(branches[:measured]) / _weight(branches[:major])), 0.0)
    return branches


@njit
def _overlaps(left: Array, right: Array) -> Array:
    """⟨l|r⟩, (left, right)."""
    length = left.shape[2]
    parts = np.dot(left.reshape(-1, length), right.reshape(-1, length).T)
    overlaps = np.empty((len(left), len(right)), np.complex128)
    for row in range(len(left)):
        for column in range(len(right)):
            real = parts[2 * row, 2 * column] + parts[2 * row + 1, 2 * column + 1]
            imaginary = parts[2 * row, 2 * column + 1] - parts[2 * row + 1, 2 * column]
            overlaps[row, column] = complex(real, imaginary)
    return overlaps


@njit
def _combined(kets: Array, shares: Array) -> Array:
    """A new ket for each column of `shares`."""
    count, length = shares.shape[1], kets.shape[2]
    parts = np.empty((2 * count, 2 * len(kets)), np.float32)
    for new in range(count):
        for old in range(len(kets)):
            share = shares[old, new]
            parts[2 * new, 2 * old] = parts[2 * new + 1, 2 * old + 1] = share.real
            parts[2 * new, 2 * old + 1] = -share.imag
            parts[2 * new + 1, 2 * old] = share.imag
    result = _new_kets(count, length)
    np.dot(parts, kets.reshape(-1, length), result.reshape(-1, length))
    return result


@njit
def _cholesky_rows(branches: Array, allowed: float) -> Array:
    """Pivoted Cholesky: the fewest rows R for which Rᵀ R̄ leaves only the weight `allowed` of the overlaps."""
    overlaps = _overlaps(branches, branches)
    count = len(branches)
    left = np.empty(count)
    for branch in range(count):
        left[branch] = overlaps[branch, branch].real
    rows = np.empty((count, count), np.complex128)
    for rank in range(count):
        if rank and left.sum() <= allowed:
            return rows[:rank]
        pivot = left.argmax()
        scale = left[pivot] ** -0.5
        for branch in range(count):
            entry = overlaps[branch, pivot]
            for earlier in range(rank):
                entry -= rows[earlier, branch] * rows[earlier, pivot].conjugate()
            rows[rank, branch] = scale * entry
            left[branch] -= _power(scale * entry)
    return rows


@njit
def _reviewed(model: Operators, branches: Array) -> tuple[Array, int]:
    """The leading kets, and how many of them are not minor. Only a basis of the branches is diagonalised."""
    total = _weight(branches)
    rows = _cholesky_rows(branches, _BASIS_SHARE * model.dropped * total)
    weights, vectors = np.linalg.eigh(np.dot(rows.conj(), rows.T))
    tail = total - weights.sum()
    needed, major = 0, 0
    for weight in weights:
        tail += weight
        needed += tail > model.dropped * total
        major += tail > _MINOR * total
    rank = min(needed + 1, len(weights))
    leading = np.empty((len(weights), rank), np.complex128)
    for ket in range(rank):
        for row in range(len(weights)):
            leading[row, ket] = vectors[row, -1 - ket] * weights[-1 - ket] ** -0.5
    return _combined(branches, np.dot(rows.T, leading)), major


@njit
def _add_diagonals(offsets: Array, kets: Array, diagonals: Array) -> None:
    """Of ρ: the parts of its entries (i + offset, i)."""
    for band, offset in enumerate(offsets):
        for first in range(0, kets.shape[2], WIDTH):
            total_re, total_im = load(diagonals, (band, 0, first)), load(diagonals, (band, 1, first))
            for ket in range(len(kets)):
                re, im = load(kets, (ket, 0, first)), load(kets, (ket, 1, first))
                far_re, far_im = load(kets, (ket, 0, first + offset)), load(kets, (ket, 1, first + offset))
                total_re += far_re * re + far_im * im
                total_im += far_im * re - far_re * im
            store(diagonals, (band, 0, first), total_re)
            store(diagonals, (band, 1, first), total_im)


@njit
def _read(model: Operators, kets: Array, major: int, step: int, means: Array) -> None:
    """The sample ends half a step after `step`. In the minor kets only the qubits' fast phases would show that."""
    moved = len(kets) if model.reads_minor else major
    diagonals = np.zeros((len(model.read_offsets), 2, kets.shape[2]), np.float32)
    _add_diagonals(model.read_offsets, _times(model.half, model.half_at[step], kets[:moved]), diagonals)
    _add_diagonals(model.read_offsets, kets[moved:], diagonals)
    np.dot(model.readers, diagonals.ravel(), means)


@kernel
def follow(model: Operators, start: Array, kicks: Array, means: Array) -> bool:
    """Fill means (samples, len(readers)) from one ket and each sample's z. False if the rank grows too high."""
    substeps = model.paths.bridges.shape[1]
    kets = _new_kets(1, start.shape[1])
    for part in range(2):
        for first in range(0, start.shape[1], WIDTH):
            store(kets, (0, part, first), load(start, (part, first)))
    field, major = 0.0, 1
    for sample, kick in enumerate(kicks):
        step = sample * substeps
        kets = _times(model.full, model.full_at[step - 1], kets) if step else _times(model.half, model.half_at[0], kets)
        branches = _branches(model, kets, major, step, kick, field)
        if sample < _REVIEW or sample % _REVIEW == 0:
            kets, major = _reviewed(model, branches)
        else:
            kets = _combined(branches, np.linalg.qr(_overlaps(branches, branches[: len(kets)]))[0])
        if len(kets) > model.most_kets:
            return False
        _rescale(kets, _weight(kets) ** -0.5, model.floor)
        _read(model, kets, major, step + substeps - 1, means[sample])
        field = means[sample, _REAL_FIELD] / means[sample, _TRACE]
    return True
