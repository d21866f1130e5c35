"""The conditional state as ρ = Σ |l⟩⟨l| over a few kets, where a record keeps it nearly pure.

The scheme is that of `DensityMap`. A sample maps each ket to several: one for each quadrature point of the current
that was not detected, and more for the qubits' jumps. They are then compressed back to a few. Each shot is followed
alone, so it pays only for its own rank.
"""

import math
from collections.abc import Sequence

import numpy as np
import scipy.linalg
from scipy.sparse import coo_array, csr_array

from kerr_readout.lanes import whole_tiles
from kerr_readout.simulate import kets
from kerr_readout.simulate.operators import (
    cavity_lowering,
    collapse_rate,
    density_substeps,
    jump_operators,
    longest_jump_step,
    step_propagators,
)
from kerr_readout.simulate.scheme import AMPLITUDE_FLOOR
from kerr_readout.simulate.system import System
from kerr_readout.threads import map_threads, one_blas_thread

# The weight that compression may drop in a time of 1/κ.
_DROPPED = 1e-5
_MOST_POINTS = 9
_MOST_SUBSTEPS = 4
# Of the measurement operator's series in d.
_TERMS = 12


class RankTooHighError(Exception):
    """The full density matrix is the cheaper way."""


def means_by_kets(
    system: System, currents: np.ndarray, dt: float, starts: np.ndarray, operators: np.ndarray, coherences: bool
) -> np.ndarray:
    """The operators' means, unnormalised: (shots, samples, operators). `starts` are each shot's qubit ket."""
    model = _model(system, dt, currents.shape[1], operators, coherences)
    step = dt / model.paths.bridges.shape[1]
    kicks = step * system.efficiency**0.5 * currents @ system.quadratures.astype(complex)
    means = np.empty((*kicks.shape, len(model.readers)), np.float32)

    def follow(shot: int) -> None:
        start = np.zeros((2, model.full.entries.shape[-1]), np.float32)
        start[:, : starts.shape[1]] = starts[shot].real, starts[shot].imag
        if not kets.follow(model, start, kicks[shot], means[shot]):
            raise RankTooHighError

    with one_blas_thread():
        map_threads(follow, range(len(kicks)))
    return means.view(np.complex64)[..., -len(operators) :]


def _model(system: System, dt: float, samples: int, operators: np.ndarray, coherences: bool) -> kets.Operators:
    substeps = density_substeps(system, dt)
    if dt > longest_jump_step(system) * (1 + 1e-9) or substeps > _MOST_SUBSTEPS:
        raise RankTooHighError
    step = dt / substeps
    dimension = operators.shape[-1]
    cutoff = dimension // len(system.states)
    half, full = step_propagators(system, cutoff, step)
    lowering = np.kron(cavity_lowering(cutoff), np.eye(len(system.states)))
    powers = sum(np.linalg.matrix_power(lowering, order) for order in range(min(cutoff, _TERMS)))
    jumps = [np.kron(np.eye(cutoff), dt**0.5 * jump) for jump in jump_operators(system)]
    read = _bands([np.eye(dimension), lowering, *operators], dimension)
    lost = 1 - system.efficiency
    return kets.Operators(
        full=_bands(full.items, dimension),
        full_at=full.positions(samples * substeps),
        half=_bands(half.items, dimension),
        half_at=half.positions(samples * substeps),
        jumps=_bands(jumps, dimension),
        powers=_bands([powers], dimension),
        paths=_paths(system, dt, substeps),
        spread=float(lost * dt) ** 0.5,
        squared=complex(step * (system.efficiency * (system.quadratures**2).sum() + lost)),
        dropped=_DROPPED * dt,
        most_kets=dimension // 2,
        most_photons=float(cutoff),
        floor=AMPLITUDE_FLOOR,
        read_offsets=read.offsets,
        readers=_readers(read.entries),
        reads_minor=coherences,
    )


def _bands(matrices: Sequence[np.ndarray | csr_array], dimension: int) -> kets.Bands:
    sparse = [coo_array(matrix) for matrix in matrices]
    offsets = np.unique(np.concatenate([np.zeros(1, int), *(each.col - each.row for each in sparse)]))
    entries = np.zeros((len(sparse), len(offsets), 2, whole_tiles(dimension)), np.float32)
    for own, matrix in zip(entries, sparse, strict=True):
        bands = np.searchsorted(offsets, matrix.col - matrix.row)
        own[bands, 0, matrix.row] = matrix.data.real
        own[bands, 1, matrix.row] = matrix.data.imag
    return kets.Bands(offsets, entries)


def _readers(entries: np.ndarray) -> np.ndarray:
    """Two rows for each operator, which take the parts of ρ's diagonals to the parts of its mean."""
    real, imaginary = entries[:, :, 0], entries[:, :, 1]
    to_real = np.stack([real, -imaginary], axis=2)
    to_imaginary = np.stack([imaginary, real], axis=2)
    return np.stack([to_real, to_imaginary], axis=1).reshape(2 * len(entries), -1)


def _quadrature_points(system: System, dt: float) -> int:
    """The Gauss–Hermite points, an odd number, that resolve the undetected current of any two pointer states."""
    efficiency = system.efficiency
    reach = (1 - efficiency) * dt * collapse_rate(system)
    for points in range(1, _MOST_POINTS + 1, 2):
        if (4 * reach) ** points * math.factorial(points) / math.factorial(2 * points) <= 0.02 * reach * efficiency:
            return points
    raise RankTooHighError


def _paths(system: System, dt: float, substeps: int) -> kets.Branches:
    points, chances = np.polynomial.hermite_e.hermegauss(_quadrature_points(system, dt))
    chances /= chances.sum()
    middle = len(points) // 2
    still = np.zeros(substeps)
    paths = [(kets.ALL, points[middle], still, chances[middle])]
    if system.model == "jc" and substeps > 1:
        # As in `DensityMap._bridges`. The middle point carries them for all the others.
        helmert = scipy.linalg.helmert(substeps)
        spread = (len(helmert) * dt / substeps / chances[middle]) ** 0.5
        bridges = spread * np.concatenate([helmert, -helmert])
        bridged = [(kets.MAJOR, points[middle], bridge, chances[middle] / len(bridges)) for bridge in bridges]
        paths = [bridged[0], (kets.MINOR, points[middle], still, chances[middle]), *bridged[1:]]
    paths += [(kets.ALL, points[other], still, chances[other]) for other in range(len(points)) if other != middle]
    return kets.Branches(*map(np.array, zip(*paths, strict=True)))
