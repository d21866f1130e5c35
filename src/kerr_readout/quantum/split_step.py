"""Trajectories of a `System` through torchsde: the default back end, on any device."""

from functools import lru_cache

import numpy as np
import torch
from scipy.sparse import csr_array
from torch import Tensor

from kerr_readout.quantum.measuring import measurement_on
from kerr_readout.quantum.schedule import Schedule
from kerr_readout.quantum.scheme import Evolution, Randomness, Scheme
from kerr_readout.quantum.stepping import Banded, Stepper, single_precision

# Photon levels a strip of the banded propagator.
_STRIP_LEVELS = 6


def _as_real(sparse: csr_array) -> np.ndarray:
    matrix = sparse.toarray()
    return np.kron(matrix.real, np.eye(2)) + np.kron(matrix.imag, [[0, -1], [1, 0]])


@lru_cache(maxsize=1)
def _banded_propagators(scheme: Scheme, device: str) -> Schedule[Banded]:
    strip = 2 * scheme.states * _STRIP_LEVELS
    return scheme.propagator.map(lambda matrix: Banded(_as_real(matrix), strip, device))


class SplitStep(Stepper):
    """The scheme for one cavity and its qubits. It watches the top photon level, and with `truth` a sample also
    keeps the qubits' populations.
    """

    def __init__(self, scheme: Scheme, draws: np.ndarray, truth: bool, device: str) -> None:
        self.states = scheme.states
        self.channels = len(scheme.quadratures)
        super().__init__(2 * scheme.dimension, 1, self.channels + self.states * truth, scheme.substeps, device)
        self.draws = draws
        self.truth = truth
        self.measure = measurement_on(device, scheme)
        self.propagator = _banded_propagators(scheme, device)
        self.half_step = scheme.half_step.on_demand(lambda matrix: single_precision(_as_real(matrix), device))

    def start(self, kets: np.ndarray) -> Tensor:
        """y for amplitudes (dimension, shots)."""
        return self.first_y(np.stack([kets.real, kets.imag], axis=1).reshape(self.rows, -1))

    def advance(self, index: int, old: Tensor, noise: Tensor) -> Tensor:
        new = torch.empty_like(old)
        new[self.rows :] = old[self.rows :]
        slot = self.slot_of(index, new)
        top = new[self.rows] if self.ends_sample(index) else None
        measured = self.measure(old[: self.rows], noise, self.draws[index], slot[: self.channels], top)
        self.propagator[index].multiply(measured, out=new)
        if self.truth and self.ends_sample(index):
            # The sample ends half-way through the propagator.
            squares = (self.half_step(index) @ measured).square_()
            populations = squares.view(-1, self.states, 2, old.shape[1]).sum(dim=(0, 2))
            slot[self.channels :] = populations / populations.sum(dim=0)
        return new


@torch.inference_mode()
def evolve(scheme: Scheme, start: np.ndarray, randomness: Randomness, truth: bool, device: str) -> Evolution:
    sde = SplitStep(scheme, randomness.draws, truth, device)
    channels = sde.channels
    slots, watched = sde.solve(sde.start(start), randomness.noise)
    return Evolution(slots[:, :channels], slots[:, channels:], watched[0])
