"""Trajectories of a `System` through torchsde: the default back end, on any device.

States are (2 · dimension, shots), with each amplitude's real and imaginary parts in neighbouring rows.
"""

from functools import lru_cache, partial

import numpy as np
import torch
from scipy.sparse import csr_array
from torch import Tensor

from kerr_readout.lanes import WIDTH
from kerr_readout.simulate.fused import measure
from kerr_readout.simulate.operators import Schedule
from kerr_readout.simulate.scheme import AMPLITUDE_FLOOR, Evolution, Randomness, Scheme
from kerr_readout.simulate.stepping import Banded, Stepper, single_precision

# Photon levels a strip of the banded propagator.
_STRIP_LEVELS = 6


class FusedMeasurement:
    """One pass over the state, where tensor operations take a dozen. It runs on the CPU only."""

    def __init__(self, scheme: Scheme) -> None:
        self.channels = scheme.channels
        self.unwatched = np.empty(0, np.float32)

    def __call__(self, state: Tensor, noise: Tensor, draws: np.ndarray, record: Tensor, top: Tensor | None) -> Tensor:
        """The state afterwards, for Brownian increments (channels, shots) and the uniform numbers that decide jumps.

        The current's increments are added to `record`, and `top` is raised to the top photon level's population.
        """
        assert len(draws) % WIDTH == 0, "the kernel reads whole tiles of shots"
        before = state.numpy().reshape(-1, 2, len(draws))
        after = np.empty_like(before)
        watched = self.unwatched if top is None else top.numpy()
        measure(self.channels, before, noise.numpy(), draws, record.numpy(), watched, after)
        return torch.from_numpy(after.reshape(state.shape))


class TensorMeasurement:
    """The same on any device."""

    def __init__(self, scheme: Scheme, device: str) -> None:
        tensor = partial(single_precision, device=device)
        self.states = scheme.states
        self.channels = channels = scheme.channels
        self.jumps = tensor(channels.jumps.astype(complex))
        self.ladder = tensor(channels.ladder[: scheme.dimension - scheme.states, None])
        self.quadratures = tensor(channels.quadratures.astype(complex)[:, None])
        self.squared = complex(channels.step * (channels.quadratures**2).sum())

    def __call__(self, state: Tensor, noise: Tensor, draws: np.ndarray, record: Tensor, top: Tensor | None) -> Tensor:
        kets = torch.complex(state[0::2], state[1::2])
        for shot in np.flatnonzero(draws < self.channels.jump_bound):
            kets[:, shot] = self._jumped(kets[:, shot], float(draws[shot]))
        populations = kets.abs().square()
        norm = populations.sum(dim=0)
        if top is not None:
            torch.maximum(top, populations[-self.states :].sum(dim=0) / norm, out=top)
        lowered = self._lowered(kets)
        field = (kets.conj() * lowered).sum(dim=0) / norm
        increments = 2 * self.channels.step * (self.quadratures * field).real + noise
        record += increments

        # exp(z d − ½ s d²) to second order in d − ⟨d⟩.
        kick = (increments * self.quadratures).sum(dim=0) - self.squared * field
        once = lowered - field * kets
        twice = self._lowered(once) - field * once
        measured = (kets + kick * once + (kick * kick - self.squared) / 2 * twice) * norm.rsqrt()
        return torch.view_as_real(measured).mT.flatten(0, 1) + AMPLITUDE_FLOOR

    def _lowered(self, kets: Tensor) -> Tensor:
        return torch.nn.functional.pad(self.ladder * kets[self.states :], (0, 0, 0, self.states))

    def _jumped(self, ket: Tensor, draw: float) -> Tensor:
        outcomes = (ket.reshape(-1, self.states) @ self.jumps.mT).flatten(1)
        chances = outcomes.abs().square().sum(dim=1)
        channel = int((chances.cumsum(0) / ket.abs().square().sum() <= draw).sum())
        return outcomes[channel] / chances[channel].sqrt() if channel < len(chances) else ket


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
        self.channels = len(scheme.channels.quadratures)
        super().__init__(2 * scheme.dimension, 1, self.channels + self.states * truth, scheme.substeps, device)
        self.draws = draws
        self.truth = truth
        self.measure = FusedMeasurement(scheme) if device == "cpu" else TensorMeasurement(scheme, device)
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
    return sde.solve(sde.start(start), randomness.noise)
