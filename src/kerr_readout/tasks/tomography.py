"""State tomography with a head that was trained on basis states only."""

import itertools
from dataclasses import dataclass, replace
from functools import reduce
from typing import Annotated

import numpy as np
from numpy.typing import ArrayLike

from kerr_readout.data.records import Records
from kerr_readout.defaults import preset
from kerr_readout.errors import InputError, SettingError, require_choice, require_size
from kerr_readout.methods.classifier import Classifier
from kerr_readout.settings import Positive, size, validated
from kerr_readout.simulate.conditional import conditional_state
from kerr_readout.simulate.operators import initial_kets
from kerr_readout.simulate.simulator import Simulator
from kerr_readout.tasks.comparison import Comparison
from kerr_readout.tasks.plan import Plan
from kerr_readout.tasks.sources import Splits
from kerr_readout.tasks.task import Task, fitted_network, require_simulated

_USUAL = preset("task/tomography")

_ONE_QUBIT = {"0": (1, 0), "1": (0, 1), "+": (1, 1), "-": (1, -1), "r": (1, 1j), "l": (1, -1j)}
_BELL = {"phi+": (1, 0, 0, 1), "phi-": (1, 0, 0, -1), "psi+": (0, 1, 1, 0), "psi-": (0, 1, -1, 0)}
# The rotations that take each axis's eigenstates to |0⟩ and |1⟩.
_PRE_ROTATIONS = (np.array([[1, 1], [1, -1]]) / 2**0.5, np.array([[1, -1j], [1, 1j]]) / 2**0.5, np.eye(2))


@validated
@dataclass(frozen=True)
class TomographyTask(Task):
    """Reconstructs prepared states through the fitted readout.

    Examples:
        >>> task = kr.TomographyTask(states=["phi+"], shots=400)  # for compare(…, task=task)

    Attributes:
        states: What to prepare: phi+, phi-, psi+, psi-, ghz, random or random7, or a letter a qubit out of
            0 1 + - r l (r and l are |0⟩ ± i|1⟩).
        shots: Shots for each state and measurement setting.
        time: When the head is compared with the conditional and hidden states, in 1/κ.
        conditional_shots: Of each state's shots, how many get the costly conditional state.
        calibration_shots: Basis-state shots, over all states, that measure the assignment matrix.
    """

    states: tuple[str, ...] = _USUAL.states
    shots: Annotated[int, size(1, "simulated shots")] = _USUAL.shots
    time: Positive = _USUAL.time
    conditional_shots: Annotated[int, size(1, "simulated shots")] = _USUAL.conditional_shots
    calibration_shots: Annotated[int, size(1, "simulated shots")] = _USUAL.calibration_shots

    def require(self, simulator: Simulator | None) -> None:
        simulator = require_simulated(simulator)
        if not self.states:
            raise SettingError("states", "is empty. Name at least one, such as phi+.")
        for name in self.states:
            named_ket(name, simulator.qubit_system.qubits)
        if not simulator.dt <= self.time <= simulator.duration:
            raise SettingError("time", f"must lie within the record of {simulator.duration:g}/κ, got {self.time}.")
        require_size("calibration_shots", self.calibration_shots, len(simulator.qubit_system.states), "simulated shots")

    def run(self, comparison: Comparison, splits: Splits, plan: Plan) -> "Tomography":
        return run_tomography(fitted_network(comparison), require_simulated(plan.simulator), self, plan.seed)


def named_ket(name: str, qubits: int) -> np.ndarray:
    size = 2**qubits
    if name in _BELL and qubits == 2:
        ket = np.array(_BELL[name], dtype=complex)
    elif name == "ghz":
        ket = np.eye(size, dtype=complex)[[0, -1]].sum(axis=0)
    elif name.rstrip("0123456789") == "random":
        ket = np.random.default_rng(int(name[6:] or 0)).normal(size=(size, 2)) @ [1, 1j]
    else:
        if len(name) != qubits:
            raise SettingError("states", f"has {name!r}, which is not a state of {qubits} qubits.")
        for letter in name:
            require_choice("states", letter, _ONE_QUBIT)
        ket = reduce(np.kron, [np.array(_ONE_QUBIT[letter], dtype=complex) for letter in name])
    return ket / np.linalg.norm(ket)


@dataclass(frozen=True, eq=False)
class Collapse:
    """One state measured in the basis: outcomes at one time, by the head and by both kinds of truth."""

    shots: Records
    time: float
    born: np.ndarray
    truths: dict[str, np.ndarray]  # populations: the hidden state's and, for the first shots, the conditional state's
    head: np.ndarray

    def read_by(self, readout: Classifier) -> "Collapse":
        return replace(self, head=outcomes_at(readout, self.shots, self.time))

    def agrees(self, truth: str) -> np.ndarray:
        """For each shot that has this truth, whether the head names its likeliest state."""
        populations = self.truths[truth]
        return self.head[: len(populations)] == populations.argmax(axis=1)

    @property
    def distributions(self) -> dict[str, np.ndarray]:
        head = np.bincount(self.head, minlength=len(self.born)) / len(self.head)
        means = {truth: populations.mean(axis=0) for truth, populations in self.truths.items()}
        return {"born": self.born, **means, "head": head}


def collapse(readout: Classifier, simulator: Simulator, name: str, settings: TomographyTask, seed: int) -> Collapse:
    ket, samples = named_ket(name, simulator.qubit_system.qubits), round(settings.time / simulator.dt)
    shots = simulator.trajectories(settings.shots, seed=seed, split=f"collapse {name}", initial_states=ket)
    traces = shots.records.traces[: settings.conditional_shots, :samples]
    conditional = conditional_state(
        simulator.qubit_system, traces, simulator.dt, ket, cutoff=simulator.cutoff, device=simulator.device
    )
    truths = {"hidden": shots.populations[:, samples - 1], "conditional": conditional.populations[:, -1]}
    head = outcomes_at(readout, shots.records, settings.time)
    return Collapse(shots.records, settings.time, abs(ket) ** 2, truths, head)


def outcomes_at(readout: Classifier, shots: Records, time: float) -> np.ndarray:
    index = np.abs(readout.ends * shots.dt - time).argmin()
    return np.concatenate([readout.scores(chunk.traces)[:, index].argmax(axis=1) for chunk in shots.chunks()])


def pre_rotations(qubits: int) -> np.ndarray:
    """The 3^qubits settings: each qubit measured along x, y or z."""
    return np.array([reduce(np.kron, axes) for axes in itertools.product(_PRE_ROTATIONS, repeat=qubits)])


def outcome_counts(readout: Classifier, shots: Records) -> np.ndarray:
    """(prepared states, outcomes), read at the readout's own time."""
    counts = np.zeros((len(shots.states), len(readout.states)))
    np.add.at(counts, (shots.labels, outcomes_at(readout, shots, readout.ends[readout.readout_index] * shots.dt)), 1)
    return counts


def estimate_state(counts: ArrayLike, assignment: ArrayLike | None = None) -> np.ndarray:
    """The maximum-likelihood density matrix, which is positive and of unit trace by construction.

    Examples:
        >>> kr.estimate_state(np.array([[100, 0], [50, 50], [50, 50]])).real.round(2).tolist()  # |+⟩
        [[0.5, 0.5], [0.5, 0.5]]

    Args:
        counts: (3^qubits, 2^qubits) outcomes. Settings run x, y, z for each qubit, qubit 1 slowest; outcome 0
            is |0⟩ + |1⟩ for x and |0⟩ + i|1⟩ for y.
        assignment: P(assigned | prepared), prepared in rows. It enters the likelihood as the readout's POVM,
            which mitigates readout errors without inverting anything. None assumes a perfect readout.
    """
    observed = np.array(counts, dtype=float, ndmin=1)
    size = observed.shape[-1]
    rotations = pre_rotations(max(1, size.bit_length() - 1))
    if observed.shape != rotations.shape[:2] or not (observed >= 0).all() or not 0 < observed.sum() < np.inf:
        raise InputError(f"Expected counts of shape (3^qubits, 2^qubits), none negative; got {observed.shape}.")
    response = np.eye(size) if assignment is None else np.asarray(assignment, dtype=float)
    if response.shape != (size, size) or not (response >= 0).all():
        raise InputError(
            f"Expected an assignment matrix of shape ({size}, {size}), none negative; got {response.shape}."
        )
    # The slack is for a matrix copied with two or three decimals.
    if not np.allclose(totals := response.sum(axis=1), 1, rtol=0, atol=0.015):
        raise InputError(
            f"Each row of the assignment matrix must sum to 1, and these sum to {np.round(totals, 3).tolist()}. "
            "It is P(assigned | prepared), prepared in rows: divide counts by their row's total, or transpose it."
        )
    response = response / totals[:, None]
    effects = np.einsum("zk,szi,szj->skij", response, rotations.conj(), rotations).reshape(-1, size, size)
    shares, state = observed.ravel() / observed.sum(), np.eye(size, dtype=complex) / size
    for _ in range(20_000):
        expected = np.einsum("eij,ji->e", effects, state).real
        # Hradil's RρR step, diluted with the identity so that it cannot cycle.
        push = np.tensordot(shares / np.maximum(expected, 1e-15), effects, 1) + 0.2 * np.eye(size)
        new = push @ state @ push
        new /= np.trace(new).real
        if abs(new - state).max() < 1e-8:
            break
        state = new
    return (state + state.conj().T) / 2


@dataclass(frozen=True, eq=False)
class Reconstruction:
    ket: np.ndarray
    state: np.ndarray
    fidelity: float  # ⟨ψ|ρ|ψ⟩
    error: float  # its bootstrap standard error, over the tomography and calibration shots
    unmitigated_fidelity: float


def reconstruct(
    readout: Classifier,
    simulator: Simulator,
    ket: ArrayLike,
    calibration: np.ndarray,
    shots: int,
    seed: int,
    name: str,
) -> Reconstruction:
    """Measure `ket` in every setting, with ideal pre-rotations, and estimate it."""
    target = initial_kets(simulator.qubit_system, ket)[0]
    rotated = pre_rotations(simulator.qubit_system.qubits) @ target
    records = simulator.records(shots * len(rotated), seed=seed, split=f"tomography {name}", initial_states=rotated)
    counts, random = outcome_counts(readout, records), np.random.default_rng(seed)

    def shares(table: np.ndarray) -> np.ndarray:
        return table / table.sum(axis=1, keepdims=True)

    def fidelity(state: np.ndarray) -> float:
        return float((target.conj() @ state @ target).real)

    def resampled(table: np.ndarray) -> np.ndarray:
        return random.multinomial(table.sum(axis=1).astype(int), shares(table))

    state = estimate_state(counts, shares(calibration))
    spread = np.std(
        [fidelity(estimate_state(resampled(counts), shares(resampled(calibration)))) for _ in range(20)],
        ddof=1,
    )
    return Reconstruction(target, state, fidelity(state), float(spread), fidelity(estimate_state(counts)))


@dataclass(frozen=True, eq=False)
class Tomography:
    readout: Classifier
    settings: TomographyTask
    basis: tuple[str, ...]
    collapses: dict[str, Collapse]
    reconstructions: dict[str, Reconstruction]

    def agreement(self, truth: str) -> tuple[float, int]:
        agrees = np.concatenate([each.agrees(truth) for each in self.collapses.values()])
        return float(agrees.mean()), len(agrees)


def run_tomography(readout: Classifier, simulator: Simulator, settings: TomographyTask, seed: int = 0) -> Tomography:
    """Compare the head with the collapsing state, then reconstruct each state in full."""
    settings.require(simulator)
    calibration = outcome_counts(readout, simulator.records(settings.calibration_shots, seed=seed, split="mitigation"))
    collapses, reconstructions = {}, {}
    for name in settings.states:
        collapses[name] = collapse(readout, simulator, name, settings, seed)
        ket = named_ket(name, simulator.qubit_system.qubits)
        reconstructions[name] = reconstruct(readout, simulator, ket, calibration, settings.shots, seed, name)
    return Tomography(readout, settings, simulator.qubit_system.states, collapses, reconstructions)
