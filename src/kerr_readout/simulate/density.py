"""The stochastic master equation as a linear map on density matrices, one sample at a time."""

from collections.abc import Callable, Iterator
from functools import reduce

import numpy as np
import scipy.linalg
import torch
from scipy.sparse import csr_array
from torch import Tensor

from kerr_readout.errors import require_memory
from kerr_readout.simulate.operators import (
    cavity_lowering,
    density_substeps,
    jump_operators,
    longest_jump_step,
    require_space,
    step_propagators,
)
from kerr_readout.simulate.scheme import AMPLITUDE_FLOOR
from kerr_readout.simulate.system import System

# One (shots, size, size) matrix a sector.
Blocks = list[Tensor]
# The most in one batch: enough to keep the cores busy, few enough to stay in cache.
_BATCH_ENTRIES, _BATCH_SHOTS = 1_000_000, 64


def measurement_series(kick: np.ndarray, squared: complex, length: int) -> np.ndarray:
    """The Taylor coefficients of exp(kick d − ½ squared d²), on a new last axis. They obey Hermite's recursion."""
    terms = [np.ones_like(kick), kick]
    for order in range(2, length):
        terms.append((kick * terms[-1] - squared * terms[-2]) / order)
    series = np.stack(terms[:length], axis=-1)
    return np.where(abs(series) < 1e-25, 0, series)


class DensityMap:
    """ρ → Λ_J(ρ), whose trace is the likelihood of the sample J. Its adjoint carries effects backwards.

    The splitting is that of the trajectories, with the measurement operator exact. States are held half a
    step before each sample's end; `observables` makes up the difference.

    The dispersive model conserves the number of excited qubits between jumps. Unless `coherences` between
    those sectors are wanted, only the diagonal blocks are kept, which is six times less work for two qubits.
    """

    def __init__(
        self,
        system: System,
        dt: float,
        cutoff: int,
        *,
        efficiency: float,
        coherences: bool = False,
        device: str = "cpu",
    ) -> None:
        require_space(system, cutoff)
        self.system, self.cutoff, self.efficiency, self.device = system, cutoff, efficiency, device
        self.substeps = density_substeps(system, dt)
        self.step = dt / self.substeps
        excited = np.array([state.count("1") for state in system.states])
        if coherences or system.model == "jc":
            excited[:] = 0
        self.sectors = [np.flatnonzero(excited == count) for count in np.unique(excited)]
        self.indices = [(np.arange(cutoff)[:, None] * len(excited) + sector).ravel() for sector in self.sectors]
        self.half_step, full_step = step_propagators(system, cutoff, self.step)
        self.first_half = self.blocks(self.half_step[0].toarray())
        self.full_after = full_step.on_demand(lambda matrix: self.blocks(matrix.toarray()))
        self.bridges = self._bridges()
        entries = len(self.bridges) * sum(len(index) ** 2 for index in self.indices)
        require_memory("The density matrix of one shot", 64 * entries, "Use fewer qubits or a weaker drive.")
        self.batch = max(1, min(_BATCH_SHOTS, _BATCH_ENTRIES // entries))
        # Jumps act once a sample only where that resolves their rate.
        self.jumps_each_step = dt > longest_jump_step(system) * (1 + 1e-9)
        self.transfers = list(self._jump_transfers(self.step if self.jumps_each_step else dt))
        lowering = cavity_lowering(cutoff)
        self.powers = self._tensor(np.stack([np.linalg.matrix_power(lowering, k) for k in range(min(cutoff, 20))]))
        amplitudes = np.sqrt(np.arange(1.0, cutoff))
        self.loss_weights = self._tensor(np.outer(amplitudes, amplitudes)[:, None, :, None])
        self.loss = (1 - efficiency) * self.step
        terms = (self.loss * cutoff) ** np.arange(1, 20) / np.cumprod(np.arange(1.0, 20))
        self.loss_order = min(int((terms > 1e-6).sum()), cutoff - 1)

    def blocks(self, matrix: np.ndarray) -> Blocks:
        """The diagonal blocks of full-size matrices."""
        return [self._tensor(matrix[..., index[:, None], index]) for index in self.indices]

    def observables(
        self, operators: np.ndarray, arrange: Callable[[Tensor], Tensor] = torch.clone
    ) -> Callable[[int], Blocks]:
        """For a sample's index: operators at its end as they act on the held state, with each block `arrange`d."""

        def held(half_step: csr_array) -> Blocks:
            half = half_step.toarray()
            return [arrange(block) for block in self.blocks(half.conj().T @ operators @ half)]

        after_step = self.half_step.on_demand(held)
        return lambda index: after_step((index + 1) * self.substeps - 1)

    def forward(self, state: Blocks, sample: np.ndarray, index: int) -> Blocks:
        """Advance through sample number `index` of current (shots, channels), and renormalise."""
        paths = [block.expand(len(self.bridges), *block.shape) for block in state]
        for substep, operators in enumerate(self._kraus(sample, index)):
            paths = self._jump(paths, False) if substep and self.jumps_each_step else paths
            paths = [self._lose(kraus @ path @ kraus.mH, False) for kraus, path in zip(operators, paths, strict=True)]
        return _normalised(self._jump([path.sum(dim=0) for path in paths], False))

    def backward(self, effect: Blocks, sample: np.ndarray, index: int) -> Blocks:
        """The adjoint of `forward`."""
        paths = [block.repeat(len(self.bridges), 1, 1, 1) for block in self._jump(effect, True)]
        for substep, operators in enumerate(reversed(self._kraus(sample, index))):
            paths = self._jump(paths, True) if substep and self.jumps_each_step else paths
            paths = [kraus.mH @ self._lose(path, True) @ kraus for kraus, path in zip(operators, paths, strict=True)]
        return _normalised([path.sum(dim=0) for path in paths])

    def _tensor(self, array: np.ndarray) -> Tensor:
        return torch.tensor(np.ascontiguousarray(array), dtype=torch.complex64, device=self.device)

    def _bridges(self) -> np.ndarray:
        """Ways to share a sample among its steps, (paths, substeps, channels), with the Brownian covariance.

        A sample hides how the current varied within it. In the jc model that variation carries the Purcell
        decay, so it is averaged over; setting it to zero would lose the decay.
        """
        channels = len(self.system.quadratures)
        if self.substeps == 1 or self.efficiency == 0 or self.system.model != "jc":
            return np.zeros((1, self.substeps, channels))
        directions = np.kron(scipy.linalg.helmert(self.substeps), np.eye(channels))
        points = (len(directions) * self.step) ** 0.5 * np.concatenate([directions, -directions])
        return points.reshape(-1, self.substeps, channels)

    def _measurements(self, sample: np.ndarray) -> Tensor:
        """exp(z d − ½ s d²) for each substep, path and shot."""
        weights = self.efficiency**0.5 * self.system.quadratures
        kick = (sample * self.step + self.bridges.transpose(1, 0, 2)[:, :, None]) @ weights
        series = measurement_series(kick, self.step * (weights**2).sum(), len(self.powers))
        return torch.tensordot(self._tensor(series), self.powers, 1)

    def _kraus(self, sample: np.ndarray, index: int) -> list[Blocks]:
        """Each substep's operators, (paths, shots, size, size); or their product, if no loss comes between."""
        steps = [
            [
                (measurement @ block.view(self.cutoff, -1)).view(*measurement.shape[:2], *block.shape)
                for block in (self.full_after(step - 1) if step else self.first_half)
            ]
            for step, measurement in enumerate(self._measurements(sample), index * self.substeps)
        ]
        if self.loss_order or self.jumps_each_step:
            return steps
        return [[reduce(torch.matmul, sector[::-1]) for sector in zip(*steps, strict=True)]]

    def _by_photons(self, block: Tensor) -> Tensor:
        return block.unflatten(-1, (self.cutoff, -1)).unflatten(-3, (self.cutoff, -1))

    def _lose(self, block: Tensor, adjoint: bool) -> Tensor:
        """Add the undetected photons, exp[(1 − η) h d · d†], in place."""
        total = term = self._by_photons(block)
        for order in range(1, self.loss_order + 1):
            size = self.cutoff - order
            if adjoint:
                weights = self.loss_weights[-size:, :, -size:] * (self.loss / order)
                term = term[..., :-1, :, :-1, :] * weights
                total[..., order:, :, order:, :] += term
            else:
                weights = self.loss_weights[:size, :, :size] * (self.loss / order)
                term = term[..., 1:, :, 1:, :] * weights
                total[..., :size, :, :size, :] += term
        return block

    def _jump_transfers(self, dt: float) -> Iterator[tuple[float, tuple[int, int, int], tuple[int, int, int]]]:
        """dt Σ LρL† as (weight, source, target), each place a (sector, row, column) of qubit states."""
        jumps = jump_operators(self.system)
        for source, columns in enumerate(self.sectors):
            for target, rows in enumerate(self.sectors):
                part = jumps[:, rows[:, None], columns]
                weights = dt * np.einsum("cik,cjl->ijkl", part, part)
                for i, j, k, m in np.argwhere(weights).tolist():
                    yield float(weights[i, j, k, m]), (source, k, m), (target, i, j)

    def _jump(self, blocks: Blocks, adjoint: bool) -> Blocks:
        result = [block + AMPLITUDE_FLOOR for block in blocks]
        before, after = (
            [self._by_photons(block) for block in blocks],
            [self._by_photons(block) for block in result],
        )
        for weight, *places in self.transfers:
            (source, k, m), (target, i, j) = reversed(places) if adjoint else places
            after[target][..., i, :, j].add_(before[source][..., k, :, m], alpha=weight)
        return result


def _normalised(blocks: Blocks) -> Blocks:
    trace = torch.stack([block.diagonal(dim1=1, dim2=2).real.sum(dim=1) for block in blocks]).sum(dim=0)
    for block in blocks:
        torch.view_as_real(block).div_(trace[:, None, None, None])
    return blocks
