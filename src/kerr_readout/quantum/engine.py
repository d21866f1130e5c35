"""What a `Simulator` asks of the code that integrates one kind of system."""

import math
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple, Protocol, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from kerr_readout.errors import InputError
from kerr_readout.quantum.resolution import TOP_LEVEL_LIMIT
from kerr_readout.quantum.scheme import Evolution, Randomness

Result = TypeVar("Result")

# Where the top photon level fills, the cutoff grows so many times at most, by this factor.
_CUTOFF_RETRIES = 4
_CUTOFF_GROWTH = 1.3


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
        states: The names of the prepared states.
        channels: Of the record.
        efficiency: The share of the output that is detected.
        observed: How many means `Evolution.populations` holds.
        clock: The sample spacing and its unit, as `Records` take them.
        levels: The photon levels in use; or of a user's own operators, their size.
        substeps: Integration steps a sample.
    """

    states: tuple[str, ...]
    channels: int
    efficiency: float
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

    def __init__(self, message: str, population: float) -> None:
        super().__init__(message, population)
        self.message = message
        self.population = population

    def __str__(self) -> str:
        return self.message


def too_few_photons(levels: int, population: float) -> CutoffError:
    return CutoffError(
        f"The photon cutoff is too low: the top of {levels} levels reached a population of {population:.2g} (limit "
        f"{TOP_LEVEL_LIMIT:g}). Raise cutoff, or lower the drive.",
        population,
    )


def with_enough_levels(run: Callable[[int], Result], levels: int, may_grow: bool) -> Result:
    """`run(levels)`, and again with more levels for as long as it ends in a `CutoffError`."""
    for _ in range(_CUTOFF_RETRIES if may_grow else 0):
        with suppress(CutoffError):
            return run(levels)
        levels = math.ceil(_CUTOFF_GROWTH * levels)
    return run(levels)
