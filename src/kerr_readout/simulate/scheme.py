"""What the trajectory back ends share: a step's matrices, the random numbers, and what a `Simulator` asks."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple, Protocol, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csr_array

from kerr_readout.errors import InputError
from kerr_readout.simulate.operators import TOP_LEVEL_LIMIT, Schedule, jump_operators, step_propagators, total_jump_rate
from kerr_readout.simulate.system import System

# Added to every amplitude each step. It is far below rounding, and keeps slow denormal numbers out.
AMPLITUDE_FLOOR = 1e-15

Result = TypeVar("Result")

# Where the top photon level fills, the cutoff grows so many times at most, by this factor.
_CUTOFF_RETRIES = 4
_CUTOFF_GROWTH = 1.3


class Channels(NamedTuple):
    """The monitored and the unmonitored channels of a step. The kernels in `fused` take it as it is."""

    ladder: np.ndarray  # (d ψ)[i] = ladder[i] ψ[i + states]
    jumps: np.ndarray  # √step · L
    jump_bound: float  # no state jumps with a higher probability in one step
    quadratures: np.ndarray
    step: float
    floor: float = AMPLITUDE_FLOOR


@dataclass(frozen=True, eq=False)
class Scheme:
    """One step is: a possible jump, the measurement operator, then the propagator.

    The state is first taken through half a propagator, so that measurements fall mid-step.
    """

    substeps: int
    half_step: Schedule[csr_array]
    propagator: Schedule[csr_array]
    channels: Channels

    @property
    def states(self) -> int:
        return self.channels.jumps.shape[1]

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
    watched: np.ndarray  # each shot's highest value of what its scheme watches, such as the top level, (watched, shots)


@lru_cache(maxsize=4)
def build_scheme(system: System, cutoff: int, dt: float, substeps: int) -> Scheme:
    step = dt / substeps
    half, full = step_propagators(system, cutoff, step)
    channels = Channels(
        ladder=np.repeat(np.sqrt(np.arange(1, cutoff + 2, dtype=np.float32)), 2**system.qubits),
        jumps=(step**0.5 * jump_operators(system)).astype(np.float32),
        jump_bound=step * float(np.linalg.norm(total_jump_rate(system), 2)),
        quadratures=system.quadratures,
        step=step,
    )
    return Scheme(substeps, half, full.map(lambda matrix: matrix.astype(np.complex64)), channels)


class Numerics(NamedTuple):
    """A `Simulator`'s settings, with its record counted in samples."""

    samples: int
    dt: float
    step: float | None
    cutoff: int | None
    backend: str
    device: str
    cache_dir: str | Path | None

    @property
    def duration(self) -> float:
        return self.samples * self.dt


class Engine(Protocol):
    """A system on a record.

    Attributes:
        channels: Of the record.
        observed: How many means `Evolution.populations` holds.
        clock: The sample spacing and its unit, as `Records` take them.
        levels: The photon levels in use; or of a user's own operators, their size.
        substeps: Integration steps a sample.
    """

    channels: int
    observed: int
    clock: tuple[float, str]
    levels: int
    substeps: int

    def description(self) -> dict[str, object]:
        """The system, in plain values."""

    def starts(self, initial_states: ArrayLike | None) -> np.ndarray:
        """One entry for each label, as `evolve` takes them."""

    def evolve(self, starts: np.ndarray, randomness: Randomness, truth: bool) -> Evolution:
        """One shot for each of `starts`. Without `truth`, the populations may be left out."""


class CutoffError(InputError):
    """A level at which the space was cut off has filled."""


def too_few_photons(levels: int, population: float) -> CutoffError:
    return CutoffError(
        f"The photon cutoff is too low: the top of {levels} levels reached a population of {population:.2g} (limit "
        f"{TOP_LEVEL_LIMIT:g}). Raise cutoff, or lower the drive."
    )


def with_enough_levels(run: Callable[[int], Result], levels: int, may_grow: bool) -> Result:
    """`run(levels)`, and again with more levels for as long as it ends in a `CutoffError`."""
    for _ in range(_CUTOFF_RETRIES if may_grow else 0):
        with suppress(CutoffError):
            return run(levels)
        levels = math.ceil(_CUTOFF_GROWTH * levels)
    return run(levels)
