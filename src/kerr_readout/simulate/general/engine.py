"""Choosing an `OpenSystem`'s step, from its operators and then from trial shots, and checking its cutoffs."""

import math
from collections.abc import Callable
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from kerr_readout.cache import cached
from kerr_readout.errors import InputError, SettingError
from kerr_readout.simulate.general.step import GeneralScheme, Snapshot, evolve
from kerr_readout.simulate.general.system import OpenSystem
from kerr_readout.simulate.operators import TOP_LEVEL_LIMIT, Schedule, require_dimension
from kerr_readout.simulate.scheme import Evolution, Numerics, Randomness, draw_randomness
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


def _objection_of_operators(scheme: GeneralScheme) -> Objection | None:
    if oscillation := _unresolved_oscillation(scheme.snapshots, scheme.step):
        return oscillation
    if not scheme.unresolved:
        return None
    return Objection(f"{scheme.unresolved[0]} changes within a step", _finer(scheme) / scheme.substeps)


def _unresolved_oscillation(steps: Schedule[Snapshot], step: float) -> Objection | None:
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


def _finer(scheme: GeneralScheme) -> int:
    """Twice as many steps, or fewer that end on every mark: a pulse's edge there needs no finer one."""
    marks = scheme.system.marks / scheme.numerics.dt
    marks = marks[marks < scheme.numerics.samples]
    counts = range(math.ceil(_LEAST_REFINEMENT * scheme.substeps), 2 * scheme.substeps) if len(marks) > 1 else ()
    fitting = (count for count in counts if np.allclose(count * marks, np.round(count * marks), 0, _ON_AN_EDGE))
    return next(fitting, 2 * scheme.substeps)


def _objection_of_trial(scheme_at: Callable[[int], GeneralScheme], scheme: GeneralScheme) -> Objection | None:
    """From shots of each prepared state on one noise, integrated at this step and at its half."""
    states, samples = len(scheme.system.states), scheme.numerics.samples
    labels = np.arange(states * max(_TRIAL_SHOTS // states, _TRIAL_SHOTS_A_STATE)) % states
    shape = (2 * samples * scheme.substeps, scheme.system.channels, len(labels))
    fine, _ = draw_randomness(np.random.SeedSequence(_TRIAL_SEED), shape, scheme.step / 2)
    coarse = evolve(scheme, labels, _coarsened(fine), truth=False)
    collapse, jumps, *_ = coarse.watched
    for factor, reason in (
        (collapse.max() / _COLLAPSE_A_STEP, "the measurement collapses its state quickly"),
        (jumps.max() / _JUMPS_A_STEP, "its losses act quickly"),
    ):
        if not factor <= 1:
            return Objection(reason, float(np.fmin(factor, _MOST_REFINEMENT)))
    # Only now is the step fine enough for the top levels to be believed.
    halved = evolve_within_cutoffs(scheme_at(2 * scheme.substeps), labels, fine, truth=False)
    noise = fine.noise.reshape(samples, -1, *shape[1:]).sum(axis=1)
    if _differs(coarse.increments - noise, halved.increments - noise, states, scheme.numerics.dt):
        return Objection("half the step gives another mean signal")
    return None


def _differs(coarse: np.ndarray, fine: np.ndarray, states: int, dt: float) -> bool:
    """In noise units, the length of a signal is the root of its summed squared increments over dt."""
    by_state = (-1, fine.shape[2] // states, states)
    changes = (coarse - fine).reshape(by_state) / dt**0.5
    length = np.linalg.norm(fine.reshape(by_state).mean(axis=1), axis=0) / dt**0.5
    squared = np.sum(changes.mean(axis=1) ** 2, axis=0)
    scatter = np.sum(changes.var(axis=1, ddof=1), axis=0) / changes.shape[1]
    return not np.all(squared <= (_SIGNAL_ERROR + _SIGNAL_SHARE * length) ** 2 + _SCATTER_ALLOWED * scatter)


def _coarsened(fine: Randomness) -> Randomness:
    """The same noise in steps twice as long. The lower of two draws, made uniform again, gives the same jumps."""
    lowest = np.minimum(fine.draws[::2], fine.draws[1::2])
    return Randomness(fine.noise[::2] + fine.noise[1::2], lowest * (2 - lowest), fine.members)


def evolve_within_cutoffs(scheme: GeneralScheme, labels: np.ndarray, randomness: Randomness, truth: bool) -> Evolution:
    evolution = evolve(scheme, labels, randomness, truth)
    _, _, *tops = evolution.watched
    for mode, populations in zip(scheme.system.modes, tops, strict=True):
        if not (top := float(populations.max())) <= TOP_LEVEL_LIMIT:
            raise scheme.system.cutoff_error(mode, top)
    return evolution


def choose_scheme(system: OpenSystem, numerics: Numerics) -> GeneralScheme:
    """With as few steps a sample as are accurate, or enough to be no longer than the `step` that was asked for."""
    if numerics.backend == "fused":
        raise SettingError("backend", "fused is for a System. Any other runs through torchsde.")
    if numerics.cutoff is not None:
        raise SettingError("cutoff", "cannot be set: your own operators already have their size.")
    require_dimension(f"A system of dimension {system.space.size:,}", system.space.size, "Use fewer levels.")
    fewest = math.ceil(numerics.dt / numerics.step - 1e-9) if numerics.step else 1
    if fewest > 1 and numerics.samples * fewest > _MOST_STEPS:
        raise SettingError("step", f"gives more than {_MOST_STEPS:,} steps a record, which is this system's limit.")
    # A trial needs a step and its half, which is often the next to be tried.
    scheme_at = lru_cache(maxsize=2)(partial(GeneralScheme, system, numerics))

    def refined(substeps: int, objection_to: Callable[[GeneralScheme], Objection | None]) -> int:
        while objection := objection_to(scheme_at(substeps)):
            substeps = math.ceil(substeps * max(objection.factor, _LEAST_REFINEMENT) - _ON_AN_EDGE)
            if numerics.samples * substeps > _MOST_STEPS:
                raise InputError(
                    f"This system needs more than {_MOST_STEPS:,} steps a record, since {objection.reason}. Check "
                    "that its rates and the duration are in one unit, or write it in a rotating frame."
                )
        return substeps

    resolved = refined(fewest, _objection_of_operators)
    key = [_RULES_VERSION, scheme_at(resolved).identity, numerics.samples, numerics.dt, resolved]

    def by_trial() -> dict[str, np.ndarray]:
        # On one core, as a block of shots is, so that the choice does not depend on the threads.
        found = in_workers(lambda first: refined(first, partial(_objection_of_trial, scheme_at)), [resolved])
        return {"substeps": np.array(found)}

    substeps = int(cached(numerics.cache_dir, key, "step", by_trial)["substeps"][0])
    if numerics.step and substeps > fewest:
        needed = numerics.dt / substeps
        raise SettingError("step", f"is too coarse: {numerics.step:g}, where this system needs {needed:.3g}.")
    return scheme_at(substeps)


class GeneralEngine:
    def __init__(self, scheme: GeneralScheme) -> None:
        self.scheme = scheme
        self.system = system = scheme.system
        self.channels = system.channels
        self.observed = len(system.observables)
        self.clock = system.clock(scheme.numerics.dt)
        self.levels = system.space.size
        self.substeps = scheme.substeps

    def description(self) -> dict[str, object]:
        return {
            "operators": self.scheme.identity,
            "dims": self.system.space.dims[0],
            "states": list(self.system.states),
            "efficiency": self.system.efficiency,
        }

    def starts(self, initial_states: ArrayLike | None) -> np.ndarray:
        if initial_states is not None:
            raise SettingError("initial_states", "are for a System. Any other starts from its `prepared` states.")
        return np.arange(len(self.system.states))

    def evolve(self, starts: np.ndarray, randomness: Randomness, truth: bool) -> Evolution:
        return evolve_within_cutoffs(self.scheme, starts, randomness, truth)
