"""What a record says about the system: the conditional state, and the likelihood of each initial state."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import reduce

import numpy as np
import scipy.linalg
import torch
from numpy.typing import ArrayLike
from scipy.sparse import csr_array
from torch import Tensor

from kerr_readout.data.records import finite_traces, list_shots
from kerr_readout.errors import InputError, require_at_least, require_memory, require_positive, require_within
from kerr_readout.simulate.operators import (
    TOP_LEVEL_LIMIT,
    cavity_lowering,
    choose_cutoff,
    density_substeps,
    initial_kets,
    jump_operators,
    longest_jump_step,
    require_space,
    step_propagators,
)
from kerr_readout.simulate.scheme import AMPLITUDE_FLOOR
from kerr_readout.simulate.system import System, require_system

# One (shots, size, size) matrix a sector.
Blocks = list[Tensor]
# The most in one batch: enough to keep the cores busy, few enough to stay in cache.
_BATCH_ENTRIES, _BATCH_SHOTS = 1_000_000, 64

# Below this dimension the whole density matrix is as cheap as a few kets.
_LOW_RANK_FROM = 64
# A record that strays from its state's current by so many noise widths brings back what a few kets have dropped.
_MOST_SURPRISE = 4.4
_SHORTEST_STRETCH = 4
# A sample beyond so many noise widths is in other units, or a glitch.
_WILDEST_SAMPLE = 50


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
        before = [self._by_photons(block) for block in blocks]
        after = [self._by_photons(block) for block in result]
        for weight, *places in self.transfers:
            (source, k, m), (target, i, j) = reversed(places) if adjoint else places
            after[target][..., i, :, j].add_(before[source][..., k, :, m], alpha=weight)
        return result


def _normalised(blocks: Blocks) -> Blocks:
    trace = torch.stack([block.diagonal(dim1=1, dim2=2).real.sum(dim=1) for block in blocks]).sum(dim=0)
    for block in blocks:
        torch.view_as_real(block).div_(trace[:, None, None, None])
    return blocks


@dataclass(frozen=True, eq=False)
class Expectations:
    """Expectation values at the end of each sample.

    Attributes:
        populations: |c_z|², (shots, samples, states).
        field: ⟨d⟩, complex (shots, samples).
        photons: ⟨d†d⟩, (shots, samples).
        observables: Those asked for, complex (shots, samples, observables).
    """

    populations: np.ndarray
    field: np.ndarray
    photons: np.ndarray
    observables: np.ndarray


def conditional_state(
    system: System,
    traces: ArrayLike,
    dt: float,
    initial_states: ArrayLike,
    *,
    observables: Sequence[ArrayLike] = (),
    cutoff: int | None = None,
    device: str = "cpu",
) -> Expectations:
    """The state that each record implies, at each sample. It solves the stochastic master equation:

        dρ = L ρ dt + √η Σ M[w d] ρ (J − √η ⟨w d + w* d†⟩) dt

    Examples:
        >>> kr.conditional_state(kr.System(), test.traces[:2], test.dt, np.full(4, 0.5)).populations.shape
        (2, 400, 4)

    Args:
        system: The model.
        traces: Currents in the simulator's units (noise variance 1/dt), (shots, samples[, channels]).
        dt: The sample spacing in 1/κ.
        initial_states: One qubit ket for all shots, or one a shot. The cavity starts empty.
        observables: Matrices on the qubits, each (2^qubits, 2^qubits).
        cutoff: Photon levels; None chooses them. Too few are refused.
        device: Where to compute.
    """
    currents, kets = _checked(system, traces, dt), initial_kets(system, initial_states)
    if len(kets) not in (1, len(currents)):
        raise InputError(f"Expected one initial state, or one for each of {len(currents)} shots; got {len(kets)}.")
    kets = np.broadcast_to(kets, (len(currents), kets.shape[1]))
    return _filter(system, currents, dt, kets, observables, cutoff, system.efficiency, device)


def unconditional_state(
    system: System,
    duration: float = 10.0,
    dt: float = 0.025,
    *,
    initial_states: ArrayLike | None = None,
    observables: Sequence[ArrayLike] = (),
    cutoff: int | None = None,
) -> Expectations:
    """The master equation's means, with one "shot" for each initial state (default: the basis).

        dρ/dt = L ρ

    Examples:
        >>> kr.unconditional_state(kr.System(), duration=1, dt=0.1).populations.shape  # (starts, samples, states)
        (4, 10, 4)

    Args:
        system: The model.
        duration: In 1/κ.
        dt: The spacing of the results. It does not change them.
        initial_states: Qubit kets in rows.
        observables: Matrices on the qubits, each (2^qubits, 2^qubits).
        cutoff: Photon levels; None chooses them. Too few are refused.
    """
    require_system(system)
    require_positive("dt", dt)
    require_at_least("duration", duration, dt)
    require_within("samples a shot", duration / dt, "The record", "Shorten the duration, or lengthen dt.")
    kets = initial_kets(system, initial_states)
    nothing = np.zeros((len(kets), round(duration / dt), len(system.quadratures)))
    return _filter(system, nothing, dt, kets, observables, cutoff, 0.0, "cpu")


@torch.inference_mode()
def state_posterior(
    system: System, traces: ArrayLike, dt: float, *, cutoff: int | None = None, device: str = "cpu"
) -> np.ndarray:
    """P(initial basis state | whole record) for equal priors, (shots, states): the Bayes-optimal classifier.

    One backward pass on the effect operator gives the record's likelihood under every initial state.

    Examples:
        >>> kr.state_posterior(kr.System(), test.traces[:2], test.dt).shape
        (2, 4)

    Args:
        system: The model.
        traces: Currents in the simulator's units (noise variance 1/dt), (shots, samples[, channels]).
        dt: The sample spacing in 1/κ.
        cutoff: Photon levels; None chooses them. Too few are refused.
        device: Where to compute.
    """
    currents = _checked(system, traces, dt)
    system = system.on_record(currents.shape[1], dt)
    duration = currents.shape[1] * dt
    enough = choose_cutoff(system, duration)
    cutoff = cutoff or enough
    if cutoff < enough:
        # A backward pass never sees the top level fill, so a forward one refuses too few levels.
        unconditional_state(system, duration, dt, cutoff=cutoff)
    density = DensityMap(system, dt, cutoff, efficiency=system.efficiency, device=device)
    identity = density.observables(np.eye(cutoff * len(system.states)))(currents.shape[1] - 1)
    posterior = np.empty((len(currents), len(system.states)))
    for first in range(0, len(currents), density.batch):
        batch = currents[first : first + density.batch]
        effect = [block.expand(len(batch), -1, -1).contiguous() for block in identity]
        for sample in reversed(range(batch.shape[1])):
            effect = density.backward(effect, batch[:, sample], sample)
        for sector, block in zip(density.sectors, effect, strict=True):
            in_vacuum = block.diagonal(dim1=1, dim2=2)[:, : len(sector)]
            posterior[first : first + len(batch), sector] = in_vacuum.real.clamp(min=0).cpu().numpy()
    return posterior / posterior.sum(axis=1, keepdims=True)


def _checked(system: System, traces: ArrayLike, dt: float) -> np.ndarray:
    require_system(system)
    require_positive("dt", dt)
    currents = finite_traces(traces)
    if currents.shape[2] != len(system.quadratures):
        raise InputError(
            f"A {system.detection} record has {len(system.quadratures)} channel(s), got {currents.shape[2]}."
        )
    if (wild := np.flatnonzero(abs(currents).max(axis=(1, 2)) * dt**0.5 > _WILDEST_SAMPLE)).size:
        raise InputError(
            f"The currents are far above the model's noise in {list_shots(wild)}. Scale them to a noise variance of "
            "1/dt, or leave those shots out."
        )
    return currents


def _operators(system: System, cutoff: int, observables: Sequence[ArrayLike]) -> np.ndarray:
    """The top level's projector, d, d†d, each qubit state's projector, then the caller's observables."""
    size, lowering = len(system.states), cavity_lowering(cutoff)
    on_qubits = [np.diag(row) for row in np.eye(size)] + [np.asarray(matrix) for matrix in observables]
    on_cavity = np.diag(np.eye(cutoff)[-1]), lowering, lowering.T @ lowering
    return np.stack([np.kron(m, np.eye(size)) for m in on_cavity] + [np.kron(np.eye(cutoff), m) for m in on_qubits])


def _by_density(density: DensityMap, currents: np.ndarray, kets: np.ndarray, operators: np.ndarray) -> np.ndarray:
    """The operators' means, unnormalised: (shots, samples, operators)."""
    system, cutoff = density.system, density.cutoff
    # Tr(Oρ) is the sum of the entries of Oᵀ times those of ρ.
    transposed = density.observables(operators, lambda block: block.mT.flatten(1).T)
    values = np.empty((*currents.shape[:2], len(operators)), np.complex64)
    for first in range(0, len(currents), density.batch):
        shots = slice(first, first + density.batch)
        vectors = np.pad(kets[shots], ((0, 0), (0, (cutoff - 1) * len(system.states))))
        state = density.blocks(vectors[:, :, None] * vectors[:, None].conj())
        for sample in range(currents.shape[1]):
            state = density.forward(state, currents[shots, sample], sample)
            parts = [block.flatten(1) @ reader for block, reader in zip(state, transposed(sample), strict=True)]
            values[shots, sample] = torch.stack(parts).sum(dim=0).cpu().numpy()
    return values


def _is_surprising(system: System, currents: np.ndarray, dt: float, values: np.ndarray) -> np.ndarray:
    """For each shot, whether any stretch of its record is unlikely under the state that `values` give."""
    fields = values[..., 1] / values[..., 3 : 3 + len(system.states)].real.sum(axis=-1)
    innovations = (currents - system.mean_current(fields)) * dt**0.5
    sums = np.pad(innovations, ((0, 0), (_SHORTEST_STRETCH, 0), (0, 0))).cumsum(axis=1)
    lengths = _SHORTEST_STRETCH * 2 ** np.arange(int(np.log2(max(1, currents.shape[1] / _SHORTEST_STRETCH))) + 1)
    surprises = [abs(sums[:, length:] - sums[:, :-length]).max(axis=(1, 2)) / length**0.5 for length in lengths]
    return ~(np.max(surprises, axis=0) <= _MOST_SURPRISE)


@torch.inference_mode()
def _filter(
    system: System,
    currents: np.ndarray,
    dt: float,
    kets: np.ndarray,
    observables: Sequence[ArrayLike],
    cutoff: int | None,
    efficiency: float,
    device: str,
) -> Expectations:
    system = system.on_record(currents.shape[1], dt)
    cutoff, size = cutoff or choose_cutoff(system, currents.shape[1] * dt), len(system.states)
    if any(np.shape(matrix) != (size, size) for matrix in observables):
        raise InputError(f"Each observable must be a matrix on the qubits, of shape ({size}, {size}).")
    density = DensityMap(system, dt, cutoff, efficiency=efficiency, coherences=len(observables) > 0, device=device)
    operators = _operators(system, cutoff, observables)
    values = None
    if efficiency and device == "cpu" and len(density.sectors) == 1 and cutoff * size >= _LOW_RANK_FROM:
        from kerr_readout.simulate.low_rank import RankTooHighError, means_by_kets  # loads Numba

        with suppress(RankTooHighError):
            values = means_by_kets(system, currents, dt, kets, operators, coherences=len(observables) > 0)
    if values is None:
        values = _by_density(density, currents, kets, operators)
    elif (again := _is_surprising(system, currents, dt, values)).any():
        values[again] = _by_density(density, currents[again], kets[again], operators)
    values /= values[..., 3 : 3 + size].real.sum(axis=-1, keepdims=True)
    if not (top := values[..., 0].real.max()) <= TOP_LEVEL_LIMIT:
        raise InputError(f"The top of {cutoff} photon levels reached a population of {top:.2g}. Raise cutoff.")
    return Expectations(values[..., 3 : 3 + size].real, values[..., 1], values[..., 2].real, values[..., 3 + size :])
