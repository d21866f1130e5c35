"""A `System`'s matrices in each step, and how many photon levels and how fine a step it needs.

A basis index is photons · 2^qubits + qubit state.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Generic, NamedTuple, TypeVar

import numpy as np
import scipy.linalg
from scipy.sparse import csr_array

from kerr_readout.errors import InputError, SettingError, require_memory, require_within
from kerr_readout.simulate.system import System

Item = TypeVar("Item")
Converted = TypeVar("Converted")

# Entries this small are below single-precision rounding; dropping them leaves a banded propagator.
_NEGLIGIBLE = 1e-8
# An entry of a propagator, in its sparse form and in a back end's own.
_BYTES_AN_ENTRY = 64

# No shot may put more than this in the top photon level, at any time.
TOP_LEVEL_LIMIT = 1e-3
# Complex matrices alive at once while the propagator is built.
_WORK_MATRICES = 10
# In this time, in 1/κ, the cavity forgets a change of the drive. The fields are probed at so many times within it.
SETTLING_TIME = 20.0
_PROBES = 400


@dataclass(frozen=True, eq=False)
class Schedule(Generic[Item]):
    """Step k uses `items[order[k]]`, and every step past the end of `order` uses what the last one does."""

    items: Sequence[Item]
    order: np.ndarray

    def __getitem__(self, step: int) -> Item:
        return self.items[self._position(step)]

    def _position(self, step: int) -> int:
        return int(self.order[min(step, len(self.order) - 1)])

    def positions(self, steps: int) -> np.ndarray:
        """`order`, cut or continued to so many steps."""
        return self.order[np.minimum(np.arange(steps), len(self.order) - 1)]

    def map(self, convert: Callable[[Item], Converted]) -> "Schedule[Converted]":
        return Schedule([convert(item) for item in self.items], self.order)

    def on_demand(self, convert: Callable[[Item], Converted]) -> Callable[[int], Converted]:
        """A step's item, converted. Only the latest are kept, for results too large to hold for every step."""
        converted = lru_cache(maxsize=2)(lambda position: convert(self.items[position]))
        return lambda step: converted(self._position(step))


class Propagators(NamedTuple):
    """Everything linear and deterministic. Measurements fall in the middle of a step."""

    half: Schedule[csr_array]  # through either half of step k
    full: Schedule[csr_array]  # from the middle of step k to the middle of the next


def propagators(steps: Schedule[Item], generator: Callable[[Item], np.ndarray], step: float) -> Propagators:
    """The exponentials of `generator(item)`, which is −iH − ½ΣL†L averaged over a step of length `step`."""

    @lru_cache(maxsize=4)
    def half(position: int) -> np.ndarray:
        return scipy.linalg.expm(generator(steps.items[position]) * step / 2)

    following = np.append(steps.order[1:], steps.order[-1])
    pairs, order = np.unique(np.column_stack([steps.order, following]), axis=0, return_inverse=True)
    _require_room(len(steps.items) + len(pairs), _pruned(half(0)).nnz)
    halves: dict[int, csr_array] = {}
    fulls = []
    for now, then in pairs.tolist():
        if now not in halves:
            halves[now] = _pruned(half(now))
        fulls.append(_pruned(half(then) @ half(now)))
    in_order = [halves[position] for position in range(len(steps.items))]
    return Propagators(Schedule(in_order, steps.order), Schedule(fulls, order.ravel()))


def schedule_of(values: np.ndarray) -> Schedule[complex]:
    """One value a step, numbered as they first occur, so that neighbours in time are neighbours in `items`."""
    positions: dict[complex, int] = {}
    order = [positions.setdefault(value, len(positions)) for value in values.tolist()]
    return Schedule(list(positions), np.array(order))


def _pruned(matrix: np.ndarray) -> csr_array:
    return csr_array(np.where(abs(matrix) < _NEGLIGIBLE, 0, matrix))


def _require_room(count: int, entries: int) -> None:
    way_out = "Use a shorter record, a smaller system, or a drive that takes fewer different values."
    require_memory(f"A system that needs {count:,} different propagators", _BYTES_AN_ENTRY * count * entries, way_out)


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
    heights = schedule_of(system.pulse.step_means(step) if system.pulse else system.heights)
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


def _pointer_states(system: System, duration: float) -> np.ndarray:
    """They settle under a constant drive. A pulse may peak at any edge of its heights, however late."""
    pulse = system.pulse
    if pulse is None:
        return system.pointer_states(np.linspace(0, min(duration, SETTLING_TIME), _PROBES))
    end = min(duration, pulse.duration + SETTLING_TIME)
    evenly = np.linspace(0, end, max(_PROBES, math.ceil(_PROBES * end / SETTLING_TIME)))
    return system.pointer_states(np.concatenate([evenly, np.arange(0, min(end, pulse.duration), pulse.spacing)]))


def collapse_rate(system: System, duration: float = math.inf) -> float:
    """The most that the squared distance between any pointer states can be."""
    fields = _pointer_states(system, duration)
    return float((np.ptp(fields.real, axis=0) ** 2 + np.ptp(fields.imag, axis=0) ** 2).max())


def choose_cutoff(system: System, duration: float = math.inf) -> int:
    """Levels for the brightest pointer state."""
    return levels_for(float((abs(_pointer_states(system, duration)) ** 2).max()))


def levels_for(photons: float) -> int:
    """For a coherent state and five standard deviations of its photon number."""
    return math.ceil(photons + 5 * photons**0.5 + 5)


def require_space(system: System, cutoff: int) -> None:
    dimension = cutoff * 2**system.qubits
    what = f"A system of {system.qubits} qubits and at least {cutoff} photon levels (dimension {dimension:,})"
    require_dimension(what, dimension, "Use fewer qubits or a weaker drive.")


def require_dimension(what: str, dimension: int, way_out: str) -> None:
    require_within("levels", dimension, "The system", way_out)
    require_memory(what, _WORK_MATRICES * 16 * dimension**2, way_out)


def longest_jump_step(system: System) -> float:
    return 0.005 / max(float(np.linalg.norm(total_jump_rate(system), 2)), 1e-9)


def longest_density_step(system: System) -> float:
    """The step that resolves the cavity's rotation and the jump rates."""
    limits = [
        0.05,
        0.1 / max(abs(system.cavity_shifts).max(), 1e-9),
        longest_jump_step(system),
    ]
    if system.model == "jc":
        # Sampling the qubit-cavity beat below its Nyquist rate would alias it into the current.
        limits.append(np.pi / abs(system.cavity_offsets).max())
    if system.pulse:
        limits.append(system.pulse.spacing)
    return float(min(limits))


def density_substeps(system: System, dt: float) -> int:
    return math.ceil(dt / longest_density_step(system) - 1e-9)


def longest_step(system: System, duration: float) -> float:
    """Trajectories draw their own record, so they must also resolve the collapse between pointer states."""
    return min(longest_density_step(system), 0.3 / max(collapse_rate(system, duration), 1e-9))


def choose_substeps(system: System, duration: float, dt: float, step: float | None) -> int:
    """Steps a sample: as few as are accurate, or enough to be no longer than `step`."""
    limit = longest_step(system, duration)
    substeps = math.ceil(dt / (step or limit) - 1e-9)
    if dt / substeps > limit * (1 + 1e-9):
        raise SettingError("step", f"is too coarse: {step:g}, where this system needs {limit:.3g} or less.")
    return substeps
