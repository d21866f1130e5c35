"""Trajectories of a `Transmon`: its operators at a cutoff, and the search for a cutoff that is high enough."""

import math
from functools import partial

import numpy as np
import scipy.linalg

from kerr_readout.errors import SettingError
from kerr_readout.simulate.general.engine import GeneralEngine, choose_scheme, evolve_within_cutoffs
from kerr_readout.simulate.general.step import GeneralScheme
from kerr_readout.simulate.general.system import Mode, OpenSystem
from kerr_readout.simulate.operators import cavity_lowering, levels_for, require_dimension
from kerr_readout.simulate.scheme import (
    CutoffError,
    Evolution,
    Numerics,
    Randomness,
    too_few_photons,
    with_enough_levels,
)
from kerr_readout.simulate.system import Pulse, require_height_a_sample
from kerr_readout.simulate.transmon import PER_NS, DressedStates, Transmon

# The fields are followed through so many steps a record at least, to find the most photons.
_PROBES = 1000


class _LineCoupling:
    """How the resonator meets the line, in radians a nanosecond and in the frame of the drive."""

    def __init__(self, transmon: Transmon) -> None:
        self.frequency = transmon.drive_frequency or transmon.midway
        self.kappa = PER_NS * transmon.kappa
        self.filter_kappa = PER_NS * (transmon.filter_kappa or 0)
        self.filter_detuning = PER_NS * ((transmon.filter_frequency or transmon.midway) - self.frequency)
        self.exchange = math.sqrt(self.kappa * self.filter_kappa) / 2
        # The same wave in the line drives a filter this much harder than it would the resonator, and a quarter turn on.
        self.gain = 1j * math.sqrt(self.filter_kappa / self.kappa)


def _most_photons(transmon: Transmon, pulse: Pulse, duration: float) -> np.ndarray:
    """In the resonator and in any filter, if both are linear and the transmon stays in its level."""
    line = _LineCoupling(transmon)
    step = min(duration / _PROBES, pulse.spacing)
    heights = np.pad(pulse.step_means(step), (0, math.ceil(duration / step)))[: math.ceil(duration / step)]
    most = np.zeros(2 if line.filter_kappa else 1)
    for detuning in PER_NS * (transmon.resonances - line.frequency):
        if line.filter_kappa:
            frequencies = [[detuning, line.exchange], [line.exchange, line.filter_detuning - 0.5j * line.filter_kappa]]
        else:
            frequencies = [[detuning - 0.5j * line.kappa]]
        settled = np.linalg.solve(frequencies, [0, -line.gain] if line.filter_kappa else [-1])
        decay = scipy.linalg.expm(-1j * step * np.array(frequencies))
        field = np.zeros_like(settled)
        for height in heights:
            field = height * settled + decay @ (field - height * settled)
            most = np.maximum(most, abs(field) ** 2)
    return most


def _jumps(transmon: Transmon, ladder: DressedStates) -> list[np.ndarray]:
    """On the transmon and the resonator. Each transition has a frequency of its own, and so an operator."""
    levels, photons = ladder.energies.shape
    jumps = []
    for level in range(1, levels):
        down = np.outer(np.eye(levels)[level - 1], np.eye(levels)[level])
        purcell = PER_NS * transmon.linewidth_at(ladder.transition(level))
        jumps.append(np.kron(down, np.diag(purcell**0.5 * ladder.decay[level])))
        if transmon.t1:
            jumps.append(np.kron(down, math.sqrt(level / transmon.t1) * np.eye(photons)))
        if transmon.t1 and transmon.thermal:
            jumps.append(np.kron(down.T, math.sqrt(transmon.thermal * level / transmon.t1) * np.eye(photons)))
    return jumps


class _TransmonSystem(OpenSystem):
    def cutoff_error(self, mode: Mode, population: float) -> CutoffError:
        """Its user has only `cutoff` to raise, which counts the resonator's levels."""
        return too_few_photons(self.space.subsystems[1], population)


def transmon_operators(transmon: Transmon, pulse: Pulse, duration: float, cutoffs: list[int]) -> OpenSystem:
    """On transmon ⊗ resonator (⊗ filter). Each level's own energy is left out: it only turns that level's phase."""
    dims = [transmon.reached, *cutoffs]
    require_dimension(f"A transmon with dims {dims}", math.prod(dims), "Use a weaker drive.")
    line, ladder = _LineCoupling(transmon), transmon.ladder(cutoffs[0])
    with_filter = partial(np.kron, b=np.eye(math.prod(cutoffs[1:])))
    energies = ladder.energies - ladder.energies[:, :1] - line.frequency * np.arange(cutoffs[0])
    hamiltonian = with_filter(np.diag(PER_NS * energies.ravel()))
    resonator = with_filter(np.diag(ladder.lowering.ravel()[1:], 1))
    raising: np.ndarray = resonator.T
    output: np.ndarray = line.kappa**0.5 * resonator
    if line.filter_kappa:
        port = np.kron(np.eye(ladder.energies.size), cavity_lowering(cutoffs[1]))
        hamiltonian += line.filter_detuning * port.T @ port + line.exchange * (port.T @ resonator + resonator.T @ port)
        raising = line.gain * port.T
        output = 1j * line.filter_kappa**0.5 * port
    # After its last height the drive is off, until the record ends.
    edges = pulse.spacing * np.arange(len(pulse.heights) + 2)
    edges[-1] = max(edges[-1], duration)
    heights = np.pad(pulse.heights, (0, 2))
    in_level = np.repeat(np.eye(transmon.reached), math.prod(cutoffs), axis=1)
    return _TransmonSystem(
        [hamiltonian, [raising, heights], [raising.conj().T, heights.conj()]],
        [np.exp(-1j * transmon.phase) * output],
        [with_filter(jump) for jump in _jumps(transmon, ladder)],
        prepared={name: np.eye(len(output))[level * math.prod(cutoffs)] for level, name in enumerate(transmon.states)},
        efficiency=transmon.efficiency,
        heterodyne=transmon.detection == "heterodyne",
        tlist=edges,
        order=0,
        dims=dims,
        time_unit="ns",
        truncated=range(1, len(dims)),
        observables=[np.diag(row) for row in in_level],
    )


class TransmonEngine(GeneralEngine):
    """The engine of its operators. A block of shots that needs more photons gets them, at the same step."""

    def __init__(self, transmon: Transmon, numerics: Numerics) -> None:
        _require_nanoseconds(transmon, numerics.duration)
        self.transmon = transmon
        self.numerics = numerics
        self.pulse = _pulse(transmon, numerics)
        self.needed = [levels_for(each) for each in _most_photons(transmon, self.pulse, numerics.duration)]

        def choose(levels: int) -> GeneralScheme:
            return choose_scheme(self._operators(levels), numerics._replace(cutoff=None))

        super().__init__(with_enough_levels(choose, numerics.cutoff or self.needed[0], may_grow=not numerics.cutoff))
        self.levels = self.system.space.subsystems[1]
        self._schemes = {self.levels: self.scheme}

    def description(self) -> dict[str, object]:
        return self.transmon.description() | super().description()

    def evolve(self, starts: np.ndarray, randomness: Randomness, truth: bool) -> Evolution:
        def run(levels: int) -> Evolution:
            if levels not in self._schemes:
                self._schemes[levels] = GeneralScheme(self._operators(levels), self.numerics, self.substeps)
            return evolve_within_cutoffs(self._schemes[levels], starts, randomness, truth)

        return with_enough_levels(run, self.levels, may_grow=not self.numerics.cutoff)

    def _operators(self, levels: int) -> OpenSystem:
        """A filter's levels grow with the resonator's."""
        growth = max(levels / self.needed[0], 1)
        cutoffs = [levels, *(math.ceil(growth * each) for each in self.needed[1:])]
        return transmon_operators(self.transmon, self.pulse, self.numerics.duration, cutoffs)


def _pulse(transmon: Transmon, numerics: Numerics) -> Pulse:
    """In radians a nanosecond. A constant drive is one height that lasts the record."""
    heights = PER_NS * np.array(transmon.drive, complex, ndmin=1)
    if not isinstance(transmon.drive, tuple):
        return Pulse(heights, numerics.duration)
    if transmon.drive_dt is None:
        require_height_a_sample(len(heights), numerics.samples)
    return Pulse(heights, transmon.drive_dt or numerics.dt)


def _require_nanoseconds(transmon: Transmon, duration: float) -> None:
    if duration < (ring_up := 1 / (PER_NS * transmon.kappa)):
        problem = f"is {duration:g} ns, less than the resonator's 1/κ of {ring_up:.3g} ns"
        raise SettingError("duration", f"{problem}. A transmon's times are in ns, such as duration=600 with dt=4.")
