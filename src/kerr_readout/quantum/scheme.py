"""What the two trajectory back ends share: the matrices of a step, and the random numbers."""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from kerr_readout.quantum.operators import jump_operators, step_propagators, total_jump_rate
from kerr_readout.quantum.schedule import Schedule
from kerr_readout.quantum.system import System

# Added to every amplitude each step. It is far below rounding, and keeps slow denormal numbers out.
AMPLITUDE_FLOOR = 1e-15


@dataclass(frozen=True, eq=False)
class Scheme:
    """One step is: a possible jump, the measurement operator, then the propagator.

    The state is first taken through half a propagator, so that measurements fall mid-step.
    """

    step: float
    substeps: int
    half_step: Schedule[csr_array]
    propagator: Schedule[csr_array]
    ladder: np.ndarray  # (d ψ)[i] = ladder[i] ψ[i + states]
    jumps: np.ndarray  # √step · L
    jump_bound: float  # no state jumps with a higher probability in one step
    quadratures: np.ndarray

    @property
    def states(self) -> int:
        return self.jumps.shape[1]

    @property
    def dimension(self) -> int:
        return self.half_step[0].shape[0]

    def start(self, kets: np.ndarray) -> np.ndarray:
        """(dimension, shots) at the first measurement, for qubit states `kets` and an empty cavity."""
        from_vacuum = self.half_step[0].toarray()[:, : self.states]
        return np.einsum("dz,sz->ds", from_vacuum, kets).astype(np.complex64, order="C")


class Randomness(NamedTuple):
    noise: np.ndarray  # Brownian increments, (steps, channels, shots)
    draws: np.ndarray  # uniform numbers that decide the jumps, (steps, shots)
    members: np.ndarray = np.zeros(0)  # uniform numbers that pick each shot's ket from a mixed state, (shots)


def uniform_draws(random: np.random.Generator, shape: tuple[int, int]) -> np.ndarray:
    """Never 0, which float32 gives once in 20,000 shots: it would let the amplitude floor itself jump."""
    return random.random(shape, np.float32) + np.float32(2**-25)


def draw_randomness(
    entropy: np.random.SeedSequence, shape: tuple[int, int, int], step: float
) -> tuple[Randomness, np.random.Generator]:
    """For (steps, channels, shots); and a generator for the noise of what is not detected."""
    monitored, jumps, lost, members = (np.random.default_rng(child) for child in entropy.spawn(4))
    steps, _, shots = shape
    noise = monitored.standard_normal(shape, np.float32)
    noise *= step**0.5
    return Randomness(noise, uniform_draws(jumps, (steps, shots)), members.random(shots)), lost


class Evolution(NamedTuple):
    increments: np.ndarray  # the current at η = 1 integrated over each sample, (samples, channels, shots)
    populations: np.ndarray  # (samples, states, shots), or empty if not asked for
    top: np.ndarray  # each shot's highest population of the top photon level


@lru_cache(maxsize=4)
def build_scheme(system: System, cutoff: int, dt: float, substeps: int) -> Scheme:
    step = dt / substeps
    half, full = step_propagators(system, cutoff, step)
    return Scheme(
        step=step,
        substeps=substeps,
        half_step=half,
        propagator=full.map(lambda matrix: matrix.astype(np.complex64)),
        ladder=np.repeat(np.sqrt(np.arange(1, cutoff + 2, dtype=np.float32)), 2**system.qubits),
        jumps=(step**0.5 * jump_operators(system)).astype(np.float32),
        jump_bound=step * float(np.linalg.norm(total_jump_rate(system), 2)),
        quadratures=system.quadratures,
    )
