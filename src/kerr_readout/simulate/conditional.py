"""What a record says about the system: the conditional state, and the likelihood of each initial state."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import ArrayLike

from kerr_readout.data.records import finite_traces, list_shots
from kerr_readout.errors import InputError, require_positive
from kerr_readout.simulate.density import DensityMap
from kerr_readout.simulate.operators import TOP_LEVEL_LIMIT, cavity_lowering, choose_cutoff, initial_kets
from kerr_readout.simulate.system import System, require_system

# Below this dimension the whole density matrix is as cheap as a few kets.
_LOW_RANK_FROM = 64
# A record that strays from its state's current by so many noise widths brings back what a few kets have dropped.
_MOST_SURPRISE = 4.4
_SHORTEST_STRETCH = 4
# A sample beyond so many noise widths is in other units, or a glitch.
_WILDEST_SAMPLE = 50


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

    Args:
        system: The model.
        traces: Currents in the simulator's units (noise variance 1/dt), (shots, samples[, channels]).
        dt: The sample spacing in 1/κ.
        initial_states: One qubit ket for all shots, or one a shot. The cavity starts empty.
        observables: Matrices on the qubits, each (2^qubits, 2^qubits).
        cutoff: Photon levels; None chooses them.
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

    Args:
        system: The model.
        duration: In 1/κ.
        dt: The spacing of the results. It does not change them.
        initial_states: Qubit kets in rows.
        observables: As for `conditional_state`.
        cutoff: Photon levels; None chooses them.
    """
    require_system(system)
    require_positive("dt", dt)
    require_positive("duration", duration)
    kets = initial_kets(system, initial_states)
    nothing = np.zeros((len(kets), round(duration / dt), len(system.quadratures)))
    return _filter(system, nothing, dt, kets, observables, cutoff, 0.0, "cpu")


@torch.inference_mode()
def state_posterior(
    system: System, traces: ArrayLike, dt: float, *, cutoff: int | None = None, device: str = "cpu"
) -> np.ndarray:
    """P(initial basis state | whole record) for equal priors, (shots, states): the Bayes-optimal classifier.

    One backward pass on the effect operator gives the record's likelihood under every initial state.

    Args:
        system: The model.
        traces: As for `conditional_state`.
        dt: The sample spacing in 1/κ.
        cutoff: Photon levels; None chooses them.
        device: Where to compute.
    """
    currents = _checked(system, traces, dt)
    system = system.on_record(currents.shape[1], dt)
    cutoff = cutoff or choose_cutoff(system, currents.shape[1] * dt)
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


def _by_density(
    density: DensityMap, currents: np.ndarray, kets: np.ndarray, observables: Sequence[ArrayLike]
) -> np.ndarray:
    """The means of `_operators`, unnormalised: (shots, samples, operators)."""
    system, cutoff = density.system, density.cutoff
    operators = _operators(system, cutoff, observables)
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


def _by_kets(
    system: System, currents: np.ndarray, dt: float, kets: np.ndarray, observables: Sequence[ArrayLike], cutoff: int
) -> np.ndarray | None:
    """As `_by_density`, or None where that is the cheaper way."""
    from kerr_readout.simulate.low_rank import (
        RankTooHighError,  # loads Numba
        means_by_kets,  # loads Numba
    )

    operators = _operators(system, cutoff, observables)
    try:
        return means_by_kets(system, currents, dt, kets, operators, coherences=len(observables) > 0)
    except RankTooHighError:
        return None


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
    values = None
    if efficiency and device == "cpu" and len(density.sectors) == 1 and cutoff * size >= _LOW_RANK_FROM:
        values = _by_kets(system, currents, dt, kets, observables, cutoff)
    if values is None:
        values = _by_density(density, currents, kets, observables)
    elif (again := _is_surprising(system, currents, dt, values)).any():
        values[again] = _by_density(density, currents[again], kets[again], observables)
    values /= values[..., 3 : 3 + size].real.sum(axis=-1, keepdims=True)
    if not (top := values[..., 0].real.max()) <= TOP_LEVEL_LIMIT:
        raise InputError(f"The top of {cutoff} photon levels reached a population of {top:.2g}. Raise cutoff.")
    return Expectations(values[..., 3 : 3 + size].real, values[..., 1], values[..., 2].real, values[..., 3 + size :])
