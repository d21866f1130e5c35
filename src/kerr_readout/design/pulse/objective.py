"""What tuning lowers, which is a smooth estimate of the error, and the limits that it must keep."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from kerr_readout.design.pulse.bench import FINE_STEPS, Bench
from kerr_readout.design.pulse.trials import Loads, Outcome, Trials

STEPS = 96
# A shot that jumped is read right only if it outweighs the odds against a jump, whose logarithm is about this.
_LOG_ODDS_AGAINST_JUMP = 4.0
_TINY = 1e-12
# The photons may fall and rise again by this share of their limit, or in a cautious design by that in any circuit.
_DEEPEST_DIP = 0.25
_DEEPEST_CAUTIOUS_DIP = 0.002
# These bring the other limits to about the scale of that on the photons.
_LEFT_SCALE = 0.18
_DIP_SCALE = 0.7


class Appraisal(NamedTuple):
    """For each pulse: its estimated error, and a row of numbers that are positive where it passes a limit."""

    errors: Tensor
    excesses: Tensor


def _distances(ones: Tensor, others: Tensor) -> Tensor:
    """As `torch.cdist`, with a gradient where two coincide."""
    squares = ones.square().sum(dim=-1)[..., None] + others.square().sum(dim=-1)[..., None, :] - 2 * ones @ others.mT
    return squares.clamp(min=_TINY).sqrt()


def noise_errors(white: Tensor) -> Tensor:
    """The union bound on misreading a shot that did not jump, from the states' whitened traces (…, states, values)."""
    states = white.shape[-2]
    overlaps = torch.special.ndtr(-_distances(white, white) / 2) * (1 - torch.eye(states))
    return overlaps.sum(dim=(-1, -2)) / states + _TINY


class Objective:
    """For several pulses at once, each in a slot of its own."""

    def __init__(self, bench: Bench, slots: list[int]) -> None:
        self._bench = bench
        self._trials = Trials(bench, slots, STEPS)
        self.fine_trials = Trials(bench, slots, FINE_STEPS)
        self._missed = torch.zeros(())
        # A unit I and a unit Q in each step.
        units = np.kron(np.eye(STEPS), np.array([[1], [1j]]))
        by_slot = [bench.whitened(units, bench.fit.best, slot).T for slot in slots]
        self._whitening = torch.nn.utils.rnn.pad_sequence(by_slot, batch_first=True).mT.float()

    def __call__(self, drives: Tensor) -> Appraisal:
        """`drives` are (pulses, `STEPS`)."""
        outcome = self._trials.play(drives)
        return Appraisal(self._errors(outcome), self._excesses(self._trials.loads(outcome)))

    def correct(self, pulses: list[np.ndarray]) -> None:
        """Allow for what coarse steps miss of the field that pulses like these leave, behind a slow edge above all."""
        self._missed = self.fine_trials.loads_of(pulses).left.sqrt() - self._trials.loads_of(pulses).left.sqrt()

    def _white(self, emitted: Tensor) -> Tensor:
        return (torch.view_as_real(emitted).flatten(2).float() @ self._whitening).double()

    def _errors(self, outcome: Outcome) -> Tensor:
        states = self._bench.states
        staying = self._white(outcome.staying.emitted[:, 0])
        distances = _distances(staying, self._white(outcome.jumping.emitted))
        taken_for = torch.special.ndtr(_LOG_ODDS_AGAINST_JUMP / distances - distances / 2)
        # For each prepared state and path, the likeliest of the other states.
        misread = (taken_for[:, None] * (1 - torch.eye(states))[..., None]).amax(dim=2)
        return noise_errors(staying) + (self._trials.jumps.chances * misread).sum(dim=(1, 2)) / states

    def _excesses(self, loads: Loads) -> Tensor:
        # The field that is left is linear in the pulse, and its square is not.
        fields_left = (loads.left + _TINY).sqrt() + self._missed
        parts = [
            loads.staying.amax(dim=1) - 1,
            loads.jumping.amax(dim=1) - 1,
            _LEFT_SCALE * (fields_left - 1),
            _DIP_SCALE * self._dips(loads.staying),
        ]
        return torch.cat([part.flatten(1) for part in parts], dim=1)

    def _dips(self, loads: Tensor) -> Tensor:
        """How much too far the photons have fallen, where they will rise again and so cross a threshold once more."""
        photons = loads if self._bench.is_cautious else loads[:, :1]
        so_far = photons.cummax(dim=3).values
        still_to_come = photons.flip(3).cummax(dim=3).values.flip(3)
        dips = (torch.minimum(so_far, still_to_come) - photons).amax(dim=1)
        return dips - (_DEEPEST_CAUTIOUS_DIP if self._bench.is_cautious else _DEEPEST_DIP)
