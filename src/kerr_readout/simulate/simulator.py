"""Seeded, cached measurement records of a system."""

import math
import zlib
from collections.abc import Iterator
from dataclasses import KW_ONLY, dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Annotated

import numpy as np
from numpy.typing import ArrayLike
from pydantic import SkipValidation
from tqdm import tqdm

from kerr_readout.cache import Arrays, cached
from kerr_readout.data.records import Records
from kerr_readout.data.units import SIMULATION_UNIT
from kerr_readout.defaults import preset
from kerr_readout.errors import (
    SettingError,
    require_at_least,
    require_memory,
    require_size,
    require_within,
)
from kerr_readout.settings import Device, Positive, one_of, size, validated
from kerr_readout.simulate.general.system import OpenSystem
from kerr_readout.simulate.operators import (
    TOP_LEVEL_LIMIT,
    choose_cutoff,
    choose_substeps,
    initial_kets,
    levels_for,
    require_space,
)
from kerr_readout.simulate.scheme import (
    Engine,
    Evolution,
    Numerics,
    Randomness,
    build_scheme,
    draw_randomness,
    too_few_photons,
    with_enough_levels,
)
from kerr_readout.simulate.system import System, require_system
from kerr_readout.simulate.transmon import Transmon
from kerr_readout.threads import in_workers, thread_count

_USUAL = preset("data/simulated")

# Shots are always simulated in whole blocks, each with its own seed, so a shot never depends on how many
# were asked for or on which job made it.
BLOCK_SHOTS = 256
# Raise this when a change alters the records of a given seed: it retires old cache entries.
_SCHEME_VERSION = 3

AnySystem = System | Transmon | OpenSystem


class CavityEngine:
    def __init__(self, system: System, numerics: Numerics) -> None:
        self.system = system.on_record(numerics.samples, numerics.dt)
        self.numerics = numerics
        # First with the fewest levels any system gets: choosing the cutoff lists all 2^qubits states.
        require_space(system, numerics.cutoff or levels_for(0))
        self.levels = numerics.cutoff or choose_cutoff(self.system, numerics.duration)
        require_space(system, self.levels)
        self.substeps = choose_substeps(self.system, numerics.duration, numerics.dt, numerics.step)
        self.observed = len(system.states)
        self.channels = len(system.quadratures)
        self.clock = (numerics.dt, SIMULATION_UNIT)

    def description(self) -> dict[str, object]:
        return self.system.description()

    def starts(self, initial_states: ArrayLike | None) -> np.ndarray:
        return initial_kets(self.system, initial_states)

    def evolve(self, starts: np.ndarray, randomness: Randomness, truth: bool) -> Evolution:
        run = partial(self._evolve, starts, randomness, truth)
        return with_enough_levels(run, self.levels, may_grow=self.numerics.cutoff is None)

    def _evolve(self, kets: np.ndarray, randomness: Randomness, truth: bool, levels: int) -> Evolution:
        require_space(self.system, levels)
        scheme = build_scheme(self.system, levels, self.numerics.dt, self.substeps)
        # Each back end is imported on use: a cached run needs neither.
        if self.numerics.backend == "fused":
            from kerr_readout.simulate import fused

            evolution = fused.evolve(scheme, scheme.start(kets), randomness, truth)
        else:
            from kerr_readout.simulate import split_step

            evolution = split_step.evolve(scheme, scheme.start(kets), randomness, truth, self.numerics.device)
        if not (top := float(evolution.watched.max())) <= TOP_LEVEL_LIMIT:
            raise too_few_photons(levels, top)
        return evolution


@dataclass(frozen=True, eq=False)
class Trajectories:
    """Records with the hidden state behind them, which knows of decays that the record has not yet shown.

    Attributes:
        records: What an experiment would see.
        signal: The current without its white noise, (shots, samples, channels).
        populations: Qubit populations at the end of each sample, (shots, samples, states). For a `Transmon` they
            are those of its levels, and for an `OpenSystem` the means of its `observables`.
    """

    records: Records
    signal: np.ndarray
    populations: np.ndarray


@validated
@dataclass(frozen=True)
class Simulator:
    """Simulates the shots of a measured quantum system, by its stochastic master equation, through torchsde:

        dρ = L ρ dt + √η (c ρ + ρ c† − ⟨c + c†⟩ ρ) dW        J dt = √η ⟨c + c†⟩ dt + dW

    Times are in the system's unit: 1/κ for a `System`, ns for a `Transmon`, and your own for an `OpenSystem`.

    Examples:
        >>> shots = kr.Simulator(kr.System(), duration=5).records(40, seed=0)
        >>> shots.traces.shape, shots.states
        ((40, 200, 1), ('00', '01', '10', '11'))

    Attributes:
        system: What is measured: a `System`, a `Transmon` or an `OpenSystem`.
        duration: The length of a record.
        dt: The sample spacing. A sample is the mean current over its bin, with noise variance 1/dt.
        step: The longest integration step; None chooses it. One that is too coarse is refused.
        cutoff: Photon levels; None chooses them, and adds more if the top one fills. Too few are refused.
        backend: "torchsde", or "fused" for the same scheme as one CPU loop, which a `System` has.
        device: Where torchsde runs.
        cache_dir: A folder in which to keep records; None keeps nothing.
        progress: Show a progress bar.
    """

    system: SkipValidation[AnySystem]
    _: KW_ONLY
    duration: Positive = _USUAL.duration
    dt: Positive = _USUAL.dt
    step: Positive | None = None
    cutoff: Annotated[int, size(3, "levels")] | None = None
    backend: Annotated[str, one_of("torchsde", "fused")] = _USUAL.backend
    device: Device = "cpu"
    cache_dir: str | Path | None = None
    progress: bool = False

    def __post_init__(self) -> None:
        way_out = "Shorten the duration, or lengthen dt and step."
        require_within("samples a shot", self.duration / self.dt, "The record", way_out)
        require_within("steps", self.duration / (self.step or self.dt), "The record", way_out)
        if not math.isclose(self.samples * self.dt, self.duration, rel_tol=1e-6):
            raise SettingError("duration", f"must be a whole number of samples of {self.dt}, got {self.duration}.")
        if self.backend == "fused" and self.device != "cpu":
            raise SettingError("backend", f"fused runs on the CPU only. Use torchsde on {self.device}.")
        steps = self.samples * self.substeps
        require_within("steps", steps, "The record", way_out)
        require_memory(f"A record of {steps:,} steps", 24 * BLOCK_SHOTS * steps, "Shorten the duration.")

    @property
    def samples(self) -> int:
        return round(self.duration / self.dt)

    @cached_property
    def _engine(self) -> Engine:
        numerics = Numerics(self.samples, self.dt, self.step, self.cutoff, self.backend, self.device, self.cache_dir)
        if isinstance(self.system, System):
            return CavityEngine(self.system, numerics)
        # These two load torchsde, which a cached run of a `System` does without.
        if isinstance(self.system, Transmon):
            from kerr_readout.simulate.transmon_engine import TransmonEngine

            return TransmonEngine(self.system, numerics)
        if isinstance(self.system, OpenSystem):
            from kerr_readout.simulate.general.engine import GeneralEngine, choose_scheme

            return GeneralEngine(choose_scheme(self.system, numerics))
        raise SettingError(
            "system", f"must be a System, a Transmon or an OpenSystem, got {type(self.system).__name__}."
        )

    @property
    def levels(self) -> int:
        """The photon levels in use. For an `OpenSystem`, the size of its operators."""
        return self._engine.levels

    @property
    def substeps(self) -> int:
        """Integration steps a sample."""
        return self._engine.substeps

    @property
    def channels(self) -> int:
        return self._engine.channels

    @property
    def clock(self) -> tuple[float, str]:
        """The sample spacing and its unit as the records have them: in seconds, where the system's unit is known."""
        return self._engine.clock

    @property
    def qubit_system(self) -> System:
        """The system, for what needs the qubits and the closed forms of a `System`. A pulse has its `drive_dt`."""
        return require_system(self.system).on_record(self.samples, self.dt)

    def records(
        self, shots: int, *, seed: int = 0, split: str = "train", initial_states: ArrayLike | None = None
    ) -> Records:
        """Simulate shots that cycle through `initial_states` (qubit kets in rows; default: the basis).

        Each (seed, split) is an independent stream, and asking for more shots extends it.

        Args:
            shots: How many.
            seed: With `split`, it names the stream.
            split: Any name.
            initial_states: Qubit kets in rows, for a `System`.
        """
        self._require_room(shots, self.channels)
        return Records.concatenate(list(self.stream(shots, seed=seed, split=split, initial_states=initial_states)))

    def stream(
        self,
        shots: int,
        *,
        seed: int = 0,
        split: str = "train",
        initial_states: ArrayLike | None = None,
        first: int = 0,
    ) -> Iterator[Records]:
        """The shots of `records` from index `first` on, a block at a time, in constant memory.

        Args:
            shots: Where the stream ends.
            seed: With `split`, it names the stream.
            split: Any name.
            initial_states: Qubit kets in rows, for a `System`.
            first: Where it starts.
        """
        return (records for records, _ in self._blocks(first, shots, seed, split, initial_states, truth=False))

    def trajectories(
        self, shots: int, *, seed: int = 0, split: str = "train", initial_states: ArrayLike | None = None
    ) -> Trajectories:
        """The shots of `records`, with their hidden state: `records`, `signal` and `populations`.

        Args:
            shots: How many.
            seed: With `split`, it names the stream.
            split: Any name.
            initial_states: Qubit kets in rows, for a `System`.
        """
        self._require_room(shots, 2 * self.channels + self._engine.observed)
        records, truths = zip(*self._blocks(0, shots, seed, split, initial_states, truth=True), strict=True)
        signal, populations = (np.concatenate([part[key] for part in truths]) for key in ("signal", "populations"))
        return Trajectories(Records.concatenate(records), signal, populations)

    def description(self) -> dict[str, object]:
        """Every setting that determines the records, besides the seed and the initial states."""
        numerics = {"samples": self.samples, "substeps": self.substeps, "cutoff": self.cutoff}
        engine = {"backend": self.backend, "device": self.device.split(":")[0], "scheme": _SCHEME_VERSION}
        return {**self._engine.description(), "dt": float(self.dt), **numerics, **engine}

    def _require_room(self, shots: int, values_per_sample: int) -> None:
        require_size("shots", shots, 1, "simulated shots")
        needed = 8 * shots * self.samples * values_per_sample
        require_memory(f"Holding {shots:,} shots", needed, "Ask for fewer, or write them out with kerr-simulate.")

    def _blocks(
        self, first: int, stop: int, seed: int, split: str, initial_states: ArrayLike | None, truth: bool
    ) -> Iterator[tuple[Records, Arrays]]:
        require_at_least("seed", seed, 0)
        starts = self._engine.starts(initial_states)
        names = self.system.states if initial_states is None else tuple(map(str, range(len(starts))))
        key = [self.description(), int(seed), split, starts.tolist(), truth]

        def one(block: int) -> tuple[Records, Arrays]:
            offset = block * BLOCK_SHOTS
            labels = (offset + np.arange(BLOCK_SHOTS)) % len(starts)
            entropy = np.random.SeedSequence(seed, spawn_key=(zlib.crc32(split.encode()), block))
            arrays = cached(self.cache_dir, key, str(block), partial(self._block, starts[labels], entropy, truth))
            wanted = slice(max(first - offset, 0), stop - offset)
            arrays = {name: array[wanted] for name, array in arrays.items()}
            return Records(arrays.pop("traces"), labels[wanted], names, *self.clock), arrays

        # A block to each core. Threads that share one step would wait for each other whenever the machine is busy.
        blocks = range(first // BLOCK_SHOTS, math.ceil(stop / BLOCK_SHOTS))
        group = thread_count() if self.device == "cpu" else 1
        with tqdm(total=stop - first, desc=f"Simulating ({split})", unit="shot", disable=not self.progress) as bar:
            for start in range(0, len(blocks), group):
                done = in_workers(one, blocks[start : start + group])
                bar.update(sum(len(records) for records, _ in done))
                yield from done

    def _block(self, starts: np.ndarray, entropy: np.random.SeedSequence, truth: bool) -> Arrays:
        shape = (self.samples * self.substeps, self.channels, BLOCK_SHOTS)
        randomness, lost = draw_randomness(entropy, shape, self.dt / self.substeps)
        evolution = self._engine.evolve(starts, randomness, truth)

        # Detecting a share η of the field is detecting all of it, then mixing in independent noise.
        efficiency = self.system.efficiency
        traces = evolution.increments * (efficiency**0.5 / self.dt)
        if efficiency < 1:
            traces += lost.standard_normal(traces.shape, np.float32) * ((1 - efficiency) / self.dt) ** 0.5
        arrays = {"traces": traces}
        if truth:
            drift = evolution.increments - randomness.noise.reshape(self.samples, self.substeps, *shape[1:]).sum(axis=1)
            arrays |= {"signal": drift * (efficiency**0.5 / self.dt), "populations": evolution.populations}
        return {name: np.ascontiguousarray(array.transpose(2, 0, 1)) for name, array in arrays.items()}
