"""Trajectories of a `System`, whose closed forms give its step and its cutoff."""

from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from kerr_readout.quantum import resolution
from kerr_readout.quantum.engine import Numerics, too_few_photons, with_enough_levels
from kerr_readout.quantum.operators import initial_kets
from kerr_readout.quantum.scheme import Evolution, Randomness, build_scheme
from kerr_readout.quantum.system import System
from kerr_readout.records.units import SIMULATION_UNIT


class CavityEngine:
    def __init__(self, system: System, numerics: Numerics) -> None:
        self.system = system.on_record(numerics.samples, numerics.dt)
        self.numerics = numerics
        # First with the fewest levels any system gets: choosing the cutoff lists all 2^qubits states.
        resolution.require_space(system, numerics.cutoff or resolution.levels_for(0))
        self.levels = numerics.cutoff or resolution.choose_cutoff(self.system, numerics.duration)
        resolution.require_space(system, self.levels)
        self.substeps = resolution.choose_substeps(self.system, numerics.duration, numerics.dt, numerics.step)
        self.states = system.states
        self.observed = len(self.states)
        self.channels = len(system.quadratures)
        self.efficiency = system.efficiency
        self.clock = (numerics.dt, SIMULATION_UNIT)

    def description(self) -> dict[str, object]:
        return self.system.description()

    def starts(self, initial_states: ArrayLike | None) -> np.ndarray:
        return initial_kets(self.system, initial_states)

    def evolve(self, starts: np.ndarray, randomness: Randomness, truth: bool) -> Evolution:
        run = partial(self._evolve, starts, randomness, truth)
        return with_enough_levels(run, self.levels, may_grow=self.numerics.cutoff is None)

    def _evolve(self, kets: np.ndarray, randomness: Randomness, truth: bool, levels: int) -> Evolution:
        resolution.require_space(self.system, levels)
        scheme = build_scheme(self.system, levels, self.numerics.dt, self.substeps)
        # Each back end is imported on use: a cached run needs neither.
        if self.numerics.backend == "fused":
            from kerr_readout.quantum import fused

            evolution = fused.evolve(scheme, scheme.start(kets), randomness, truth)
        else:
            from kerr_readout.quantum import split_step

            evolution = split_step.evolve(scheme, scheme.start(kets), randomness, truth, self.numerics.device)
        if not (top := float(evolution.top.max())) <= resolution.TOP_LEVEL_LIMIT:
            raise too_few_photons(levels, top)
        return evolution
