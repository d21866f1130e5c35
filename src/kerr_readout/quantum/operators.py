"""The system's matrices. A basis index is photons · 2^qubits + qubit state."""

from functools import lru_cache

import numpy as np

from kerr_readout.errors import InputError
from kerr_readout.quantum.schedule import Propagators, distinct, propagators
from kerr_readout.quantum.system import System


def on_qubit(matrix: np.ndarray, qubit: int, qubits: int) -> np.ndarray:
    return np.kron(np.kron(np.eye(2**qubit), matrix), np.eye(2 ** (qubits - qubit - 1)))


def cavity_lowering(cutoff: int) -> np.ndarray:
    return np.diag(np.sqrt(np.arange(1.0, cutoff)), 1)


def qubit_operators(system: System) -> tuple[list[np.ndarray], list[np.ndarray]]:
    lowering, sigma_z = np.array([[0.0, 1.0], [0.0, 0.0]]), np.diag([-1.0, 1.0])
    qubits = range(system.qubits)
    return [on_qubit(lowering, j, system.qubits) for j in qubits], [on_qubit(sigma_z, j, system.qubits) for j in qubits]


def hamiltonian(system: System, cutoff: int, height: complex) -> np.ndarray:
    """H while the drive has this height."""
    lowering, sigma_z = qubit_operators(system)
    d, identity = cavity_lowering(cutoff), np.eye(2**system.qubits)
    g, offsets, photons = system.coupling, system.cavity_offsets, d.T @ d
    drive = np.kron(height * d.T + np.conj(height) * d, identity)
    qubits = np.tensordot(np.array(system.qubit_detuning) / 2, sigma_z, 1)
    if system.model == "jc":
        exchange = np.kron(d.T, np.tensordot(g, lowering, 1))
        cavity = system.cavity_detuning * np.kron(photons, identity) + exchange + exchange.T
    else:
        cavity = np.kron(photons, np.diag(system.cavity_shifts))
        qubits += np.tensordot(system.dispersive_shifts / 2, sigma_z, 1)
        for j, k in np.argwhere(~np.eye(system.qubits, dtype=bool)):
            strength = g[j] * g[k] * (offsets[j] + offsets[k]) / (2 * offsets[j] * offsets[k])
            qubits += system.crosstalk * strength * lowering[j] @ lowering[k].T
    return drive + cavity + np.kron(np.eye(cutoff), qubits)


def jump_operators(system: System) -> np.ndarray:
    """The unmonitored channels, which act on the qubits alone: real (channels, states, states)."""
    lowering, sigma_z = qubit_operators(system)
    jumps = [system.qubit_decay**0.5 * operator for operator in lowering if system.qubit_decay]
    jumps += [(system.dephasing / 2) ** 0.5 * operator for operator in sigma_z if system.dephasing]
    if system.purcell:
        jumps.append(np.tensordot(np.array(system.coupling) / system.cavity_offsets, lowering, 1))
    return np.array(jumps).reshape(len(jumps), 2**system.qubits, 2**system.qubits)


def total_jump_rate(system: System) -> np.ndarray:
    """Σ L†L over the unmonitored channels."""
    jumps = jump_operators(system)
    return np.einsum("cji,cjk->ik", jumps, jumps)


@lru_cache(maxsize=2)
def step_propagators(system: System, cutoff: int, step: float) -> Propagators:
    loss = np.kron(np.diag(np.arange(float(cutoff))), np.eye(2**system.qubits))
    loss += np.kron(np.eye(cutoff), total_jump_rate(system))
    heights = distinct(system.pulse.step_means(step) if system.pulse else system.heights)
    return propagators(heights, lambda height: -1j * hamiltonian(system, cutoff, height) - loss / 2, step)


def initial_kets(system: System, states: object = None) -> np.ndarray:
    """Normalised qubit states, one a row. None gives the basis states."""
    size = 2**system.qubits
    kets = np.eye(size, dtype=complex) if states is None else np.atleast_2d(np.asarray(states, dtype=complex))
    if kets.ndim != 2 or kets.shape[1] != size:
        raise InputError(f"Expected initial states of shape (states, {size}), got {kets.shape}.")
    norms = np.linalg.norm(kets, axis=1, keepdims=True)
    if not (np.isfinite(norms) & (norms > 0)).all():
        raise InputError("An initial state is zero or not finite, so it cannot be normalised.")
    return kets / norms
