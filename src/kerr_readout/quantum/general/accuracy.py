"""How fine a step an `OpenSystem` needs: first from its operators, then from trial shots at that step and at half."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from kerr_readout.quantum.general.snapshots import Snapshot
from kerr_readout.quantum.general.step import Outcome
from kerr_readout.quantum.schedule import Schedule
from kerr_readout.quantum.scheme import Randomness, draw_randomness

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


class Trial:
    """Shots of each prepared state on one noise, integrated by `run(labels, randomness, substeps)` at two steps."""

    def __init__(
        self, run: Callable[[np.ndarray, Randomness, int], Outcome], states: int, channels: int, samples: int, dt: float
    ) -> None:
        self.run = run
        self.states = states
        self.channels = channels
        self.samples = samples
        self.dt = dt
        self.labels = np.arange(states * max(_TRIAL_SHOTS // states, _TRIAL_SHOTS_A_STATE)) % states

    def objection(self, substeps: int, check: Callable[[Outcome], None]) -> Objection | None:
        """`check` sees the shots once their step is fine enough for them to be believed."""
        shape = (2 * self.samples * substeps, self.channels, len(self.labels))
        fine, _ = draw_randomness(np.random.SeedSequence(_TRIAL_SEED), shape, self.dt / (2 * substeps))
        coarse = self.run(self.labels, _coarsened(fine), substeps)
        for factor, reason in (
            (coarse.collapse.max() / _COLLAPSE_A_STEP, "the measurement collapses its state quickly"),
            (coarse.jumps.max() / _JUMPS_A_STEP, "its losses act quickly"),
        ):
            if not factor <= 1:
                return Objection(reason, float(np.fmin(factor, _MOST_REFINEMENT)))
        halved = self.run(self.labels, fine, 2 * substeps)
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
