"""Choosing an `OpenSystem`'s step, from its operators and then from trial shots, and checking its cutoffs."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from kerr_readout.cache import cached, fingerprint
from kerr_readout.errors import InputError, SettingError
from kerr_readout.simulate.general.step import GeneralScheme, Snapshot, Snapshots, evolve, identify, take_snapshots
from kerr_readout.simulate.general.system import OpenSystem
from kerr_readout.simulate.operators import TOP_LEVEL_LIMIT, Schedule, require_dimension
from kerr_readout.simulate.scheme import CutoffError, Evolution, Numerics, Randomness, draw_randomness
from kerr_readout.threads import in_workers

# A transition counts if its matrix element is this share of the operator's largest. So many snapshots are looked at.
_SIGNIFICANT = 0.01
_SPECTRA = 8
# The most that step × Var c, and step × the rate of jumps, may be in any trial shot.
_COLLAPSE_A_STEP = 0.075
_JUMPS_A_STEP = 0.02
# A trial at far too coarse a step says little about the right one, which is made at most this much finer at once.
_MOST_REFINEMENT = 8.0
# Halving the step may move the mean signal by this many noise units over the record, plus this share of it.
_SIGNAL_ERROR = 0.02
_SIGNAL_SHARE = 0.002
# The trial shots have a seed of their own. A difference counts beyond so many times its variance from their scatter.
_TRIAL_SEED = 0
_TRIAL_SHOTS = 128
_TRIAL_SHOTS_A_STATE = 16
_SCATTER_ALLOWED = 4

# The search for a step gives up at so many steps a record.
_MOST_STEPS = 200_000
# Each attempt is costly, so the next is at least this much finer.
_LEAST_REFINEMENT = 1.25
# In steps: what rounding may add to a whole number of them.
_ON_AN_EDGE = 1e-6
# Raise this when a change alters the step that a system gets: it retires the cached choices.
_RULES_VERSION = 2


class Objection(NamedTuple):
    """Why a step is too coarse, and by what factor at least."""

    reason: str
    factor: float = 2.0


def unresolved_oscillation(steps: Schedule[Snapshot], step: float) -> Objection | None:
    """Sampled below its Nyquist rate, an oscillation can look the same at a step and at its half."""
    chosen = np.unique(np.linspace(0, len(steps.items) - 1, _SPECTRA).round().astype(int))
    fastest = max(_fastest(steps.items[index]) for index in chosen)
    factor = step * fastest / math.pi
    return Objection(f"it oscillates at an angular frequency of {fastest:.3g}", factor) if factor > 1 else None


def _fastest(snapshot: Snapshot) -> float:
    energies, states = np.linalg.eigh(snapshot.hamiltonian.toarray())
    gaps = energies - energies[:, None]

    def frequencies(operator: np.ndarray) -> np.ndarray:
        elements = abs(states.conj().T @ operator @ states)
        return gaps[elements > _SIGNIFICANT * elements.max()] if elements.any() else np.zeros(1)

    measured = [abs(frequencies(operator.toarray())).max() for operator in snapshot.monitored]
    # A frequency that all of a jump's transitions share is only a phase of the state.
    lost = [np.ptp(frequencies(operator.toarray())) for operator in snapshot.losses]
    return float(max(measured + lost))


@dataclass(frozen=True)
class StepTest:
    """Shots of each prepared state on one noise, integrated by `run(labels, randomness, substeps)` at two steps."""

    run: Callable[[np.ndarray, Randomness, int], Evolution]
    states: int
    channels: int
    samples: int
    dt: float

    def objection(self, substeps: int, check: Callable[[Evolution], None]) -> Objection | None:
        """`check` sees the shots once their step is fine enough for them to be believed."""
        labels = np.arange(self.states * max(_TRIAL_SHOTS // self.states, _TRIAL_SHOTS_A_STATE)) % self.states
        shape = (2 * self.samples * substeps, self.channels, len(labels))
        fine, _ = draw_randomness(np.random.SeedSequence(_TRIAL_SEED), shape, self.dt / (2 * substeps))
        coarse = self.run(labels, _coarsened(fine), substeps)
        collapse, jumps, *_ = coarse.watched
        for factor, reason in (
            (collapse.max() / _COLLAPSE_A_STEP, "the measurement collapses its state quickly"),
            (jumps.max() / _JUMPS_A_STEP, "its losses act quickly"),
        ):
            if not factor <= 1:
                return Objection(reason, float(np.fmin(factor, _MOST_REFINEMENT)))
        halved = self.run(labels, fine, 2 * substeps)
        check(halved)
        noise = fine.noise.reshape(self.samples, -1, *shape[1:]).sum(axis=1)
        if self._differs(coarse.increments - noise, halved.increments - noise):
            return Objection("half the step gives another mean signal")
        return None

    def _differs(self, coarse: np.ndarray, fine: np.ndarray) -> bool:
        """In noise units, the length of a signal is the root of its summed squared increments over dt."""
        by_state = (self.samples * self.channels, -1, self.states)
        changes = (coarse - fine).reshape(by_state) / self.dt**0.5
        length = np.linalg.norm(fine.reshape(by_state).mean(axis=1), axis=0) / self.dt**0.5
        squared = np.sum(changes.mean(axis=1) ** 2, axis=0)
        scatter = np.sum(changes.var(axis=1, ddof=1), axis=0) / changes.shape[1]
        return not np.all(squared <= (_SIGNAL_ERROR + _SIGNAL_SHARE * length) ** 2 + _SCATTER_ALLOWED * scatter)


def _coarsened(fine: Randomness) -> Randomness:
    """The same noise in steps twice as long. The lower of two draws, made uniform again, gives the same jumps."""
    lowest = np.minimum(fine.draws[::2], fine.draws[1::2])
    return Randomness(fine.noise[::2] + fine.noise[1::2], lowest * (2 - lowest), fine.members)


class GeneralEngine:
    """`substeps`, where it is given, has been checked already."""

    def __init__(self, system: OpenSystem, numerics: Numerics, substeps: int | None = None) -> None:
        if numerics.backend == "fused":
            raise SettingError("backend", "fused is for a System. Any other runs through torchsde.")
        if numerics.cutoff is not None:
            raise SettingError("cutoff", "cannot be set: your own operators already have their size.")
        require_dimension(f"A system of dimension {system.space.size:,}", system.space.size, "Use fewer levels.")
        self.system = system
        self.numerics = numerics
        self.channels = system.channels
        self.observed = len(system.observables)
        self.clock = system.clock(numerics.dt)
        self.levels = system.space.size
        self._snapshots: dict[int, Snapshots] = {}
        self._schemes: dict[int, GeneralScheme] = {}
        self.substeps = substeps or self._choose_substeps()
        self._snapshots = {self.substeps: self._snapshots_at(self.substeps)}
        self._schemes = {count: scheme for count, scheme in self._schemes.items() if count == self.substeps}
        self._identity = self._identify(self.substeps)

    def description(self) -> dict[str, object]:
        return {
            "operators": self._identity,
            "dims": self.system.space.dims[0],
            "states": list(self.system.states),
            "efficiency": self.system.efficiency,
        }

    def starts(self, initial_states: ArrayLike | None) -> np.ndarray:
        if initial_states is not None:
            raise SettingError("initial_states", "are for a System. Any other starts from its `prepared` states.")
        return np.arange(len(self.system.states))

    def evolve(self, starts: np.ndarray, randomness: Randomness, truth: bool) -> Evolution:
        outcome = evolve(self._scheme(self.substeps), starts, randomness, truth)
        self._require_empty_tops(outcome)
        return outcome

    def _require_empty_tops(self, outcome: Evolution) -> None:
        _, _, *tops = outcome.watched
        for mode, populations in zip(self.system.modes, tops, strict=True):
            if not (top := float(populations.max())) <= TOP_LEVEL_LIMIT:
                raise CutoffError(
                    f"The cutoff is too low: the top of {mode.levels} levels of {mode.name} reached a population of "
                    f"{top:.2g} (limit {TOP_LEVEL_LIMIT:g}). Give it more levels, or lower the drive. If it truly "
                    "ends there, list in `truncated` only the subsystems that do not.",
                    top,
                )

    def _snapshots_at(self, substeps: int) -> Snapshots:
        if substeps not in self._snapshots:
            steps = self.numerics.samples * substeps
            self._snapshots[substeps] = take_snapshots(self.system, self.numerics.dt / substeps, steps)
        return self._snapshots[substeps]

    def _scheme(self, substeps: int) -> GeneralScheme:
        if substeps not in self._schemes:
            steps = self._snapshots_at(substeps).steps
            scheme = GeneralScheme(self.system, steps, self.numerics.dt, substeps, self.numerics.device)
            self._schemes[substeps] = scheme
        return self._schemes[substeps]

    def _identify(self, substeps: int) -> str:
        system = self.system
        tops = [mode.top for mode in system.modes]
        operators = identify(self._snapshots_at(substeps).steps)
        return fingerprint([operators, system.channels, system.quadratures, system.mixtures, system.observables, tops])

    def _choose_substeps(self) -> int:
        """As few steps a sample as are accurate, or enough to be no longer than the `step` that was asked for."""
        numerics = self.numerics
        fewest = math.ceil(numerics.dt / numerics.step - 1e-9) if numerics.step else 1
        if fewest > 1 and numerics.samples * fewest > _MOST_STEPS:
            raise SettingError("step", f"gives more than {_MOST_STEPS:,} steps a record, which is this system's limit.")
        resolved = self._refined(fewest, self._objection_of_operators)
        key = [_RULES_VERSION, self._identify(resolved), numerics.samples, numerics.dt, resolved]

        def by_trial() -> dict[str, np.ndarray]:
            # On one core, as a block of shots is, so that the choice does not depend on the threads.
            found = in_workers(lambda first: self._refined(first, self._objection_of_trial), [resolved])
            return {"substeps": np.array(found)}

        substeps = int(cached(numerics.cache_dir, key, "step", by_trial)["substeps"][0])
        if numerics.step and substeps > fewest:
            needed = numerics.dt / substeps
            raise SettingError("step", f"is too coarse: {numerics.step:g}, where this system needs {needed:.3g}.")
        return substeps

    def _refined(self, substeps: int, objection_to: Callable[[int], Objection | None]) -> int:
        while objection := objection_to(substeps):
            self._snapshots.pop(substeps, None)
            self._schemes.pop(substeps, None)
            substeps = math.ceil(substeps * max(objection.factor, _LEAST_REFINEMENT) - _ON_AN_EDGE)
            if self.numerics.samples * substeps > _MOST_STEPS:
                raise InputError(
                    f"This system needs more than {_MOST_STEPS:,} steps a record, since {objection.reason}. Check "
                    "that its rates and the duration are in one unit, or write it in a rotating frame."
                )
        return substeps

    def _objection_of_operators(self, substeps: int) -> Objection | None:
        snapshots = self._snapshots_at(substeps)
        if oscillation := unresolved_oscillation(snapshots.steps, self.numerics.dt / substeps):
            return oscillation
        if not snapshots.unresolved:
            return None
        return Objection(f"{snapshots.unresolved[0]} changes within a step", self._finer(substeps) / substeps)

    def _finer(self, substeps: int) -> int:
        """Twice as many steps, or fewer that end on every mark: a pulse's edge there needs no finer one."""
        marks = self.system.marks / self.numerics.dt
        marks = marks[marks < self.numerics.samples]
        counts = range(math.ceil(_LEAST_REFINEMENT * substeps), 2 * substeps) if len(marks) > 1 else ()
        fitting = (count for count in counts if np.allclose(count * marks, np.round(count * marks), 0, _ON_AN_EDGE))
        return next(fitting, 2 * substeps)

    def _objection_of_trial(self, substeps: int) -> Objection | None:
        trial = StepTest(self._try, len(self.system.states), self.channels, self.numerics.samples, self.numerics.dt)
        return trial.objection(substeps, self._require_empty_tops)

    def _try(self, labels: np.ndarray, randomness: Randomness, substeps: int) -> Evolution:
        return evolve(self._scheme(substeps), labels, randomness, truth=False)
