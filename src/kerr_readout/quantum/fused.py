"""Trajectories through the fused CPU kernel: the scheme of `split_step`, several times faster."""

from functools import lru_cache

import numpy as np
from scipy.sparse import csr_array, vstack

from kerr_readout.kernels.lanes import WIDTH
from kerr_readout.kernels.trajectory import Channels, Sparse, evolve_tile
from kerr_readout.quantum.schedule import Schedule
from kerr_readout.quantum.scheme import AMPLITUDE_FLOOR, Evolution, Randomness, Scheme
from kerr_readout.threads import map_threads


def _stacked(matrices: Schedule[csr_array], steps: int) -> Sparse:
    whole = vstack(matrices.items, format="csr")
    positions = matrices.positions(steps)
    # Unsigned indices spare Numba its check for negative ones.
    first_rows = (positions * whole.shape[1]).astype(np.uint32)
    return first_rows, whole.indptr.astype(np.uint32), whole.indices.astype(np.uint32), whole.data.astype(np.complex64)


@lru_cache(maxsize=1)
def _matrices(scheme: Scheme, steps: int) -> tuple[Sparse, Sparse]:
    return _stacked(scheme.propagator, steps), _stacked(scheme.half_step, steps)


def channels_of(scheme: Scheme) -> Channels:
    return Channels(scheme.ladder, scheme.jumps, scheme.jump_bound, scheme.quadratures, scheme.step, AMPLITUDE_FLOOR)


def evolve(scheme: Scheme, start: np.ndarray, randomness: Randomness, truth: bool) -> Evolution:
    steps, channels, shots = randomness.noise.shape
    assert shots % WIDTH == 0, "the kernel reads whole tiles of shots"
    samples = steps // scheme.substeps
    sparse = _matrices(scheme, steps)
    model = channels_of(scheme), scheme.substeps
    parts = np.ascontiguousarray(np.stack([start.real, start.imag], axis=1), np.float32)
    result = Evolution(
        np.zeros((samples, channels, shots), np.float32),
        np.empty((samples if truth else 0, scheme.states, shots), np.float32),
        np.zeros(shots, np.float32),
    )
    random = randomness.noise, randomness.draws
    map_threads(
        lambda shot: evolve_tile(*sparse, *model, parts, *random, shot, *result),
        range(0, shots, WIDTH),
    )
    return result
