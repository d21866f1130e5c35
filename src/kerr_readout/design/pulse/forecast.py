"""What the twin expects under a pulse: a smooth estimate of the error, the error itself, and a filter to start with."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.ndimage
import torch
from torch import Tensor

from kerr_readout.data.copies import SeenShots
from kerr_readout.data.records import Records
from kerr_readout.design.pulse.ensemble import FINE_STEPS, Ensemble, Loads, Responses, Trials, in_steps
from kerr_readout.methods.baselines.filters import Filter, ShrinkageDiscriminant
from kerr_readout.methods.checks.guard import Guard, Screening
from kerr_readout.methods.classifier import fit_prepared
from kerr_readout.methods.contract import Provenance
from kerr_readout.methods.fidelity import Z_95
from kerr_readout.methods.preparation import Prepared
from kerr_readout.twin.binning import raw_samples
from kerr_readout.twin.budget import Budget, error_budget
from kerr_readout.twin.chain import Chain
from kerr_readout.twin.driven.problem import Image
from kerr_readout.twin.driven.setup import DrivenModel
from kerr_readout.twin.noise import Noise
from kerr_readout.twin.uncertainty import Allowances

STEPS = 96
# A shot that jumped is read right only if it outweighs the odds against a jump, whose logarithm is about this.
_LOG_ODDS_AGAINST_JUMP = 4.0
_TINY = 1e-12
# The photons may fall and rise again by this share of their limit, or in a cautious design by that in any setup.
_DEEPEST_DIP = 0.25
_DEEPEST_CAUTIOUS_DIP = 0.002
# These bring the other limits to about the scale of that on the photons.
_LEFT_SCALE = 0.18
_DIP_SCALE = 0.7

# The paths try a rare leak at only a few times, so each burst is spread over this share of the record.
_BURST_WIDTH = 0.05

_DRAWN_SHOTS = 16_000
_LEAST_ERROR = 1e-12
# Relative errors of one pulse's figure that no other pulse shares. The first is for the drawn shots and the bins.
# The others are of the errors that leaks cause, whose level and moment are known only roughly, and of those that a
# wandering gain or phase causes, which the twin has to first order.
_BINS_ALLOWANCE = 0.04
_LEAKS_ALLOWANCE = 0.5
_WANDER_ALLOWANCE = 0.6

_SHOTS = 4000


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

    def __init__(self, ensemble: Ensemble, slots: list[int]) -> None:
        self._ensemble = ensemble
        self._trials = Trials(ensemble, slots, STEPS)
        self.fine_trials = Trials(ensemble, slots, FINE_STEPS)
        self._missed = torch.zeros(())
        # A unit I and a unit Q in each step.
        units = np.kron(np.eye(STEPS), np.array([[1], [1j]]))
        by_slot = [ensemble.whitened(units, ensemble.fit.best, slot).T for slot in slots]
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

    def _errors(self, outcome: Responses) -> Tensor:
        states = self._ensemble.states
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
        photons = loads if self._ensemble.is_cautious else loads[:, :1]
        so_far = photons.cummax(dim=3).values
        still_to_come = photons.flip(3).cummax(dim=3).values.flip(3)
        dips = (torch.minimum(so_far, still_to_come) - photons).amax(dim=1)
        return dips - (_DEEPEST_CAUTIOUS_DIP if self._ensemble.is_cautious else _DEEPEST_DIP)


def chain_under(ensemble: Ensemble, heights: np.ndarray) -> Chain:
    """Steady rates stay as they are. A burst of leaks moves to where the photons pass the same level again."""
    chain = ensemble.twin.device_model.chain
    bins = ensemble.bins_for(len(heights))
    steady = np.median(chain.timing, axis=2, keepdims=True)
    bursts = (chain.timing - steady).clip(min=0)
    moved = np.zeros((*chain.rates.shape, bins + 1))
    before = _progress(ensemble, ensemble.seen_pulse, chain.bins)
    after = _progress(ensemble, heights, bins)
    for state in range(ensemble.states):
        edges = np.searchsorted(after[state], before[state]).clip(max=bins)
        moved[state] = bursts[state] @ np.eye(bins + 1)[edges]
    timing = steady + scipy.ndimage.gaussian_filter1d(moved, _BURST_WIDTH * bins, axis=2)
    means = timing.mean(axis=2)
    return Chain(chain.rates * means, chain.preparation, timing / means[..., None])


def _progress(ensemble: Ensemble, heights: np.ndarray, bins: int) -> np.ndarray:
    """For each state and edge of a bin: from 0 to 1 as the photons rise to their peak, and on to 2 as they fall."""
    photons = ensemble.fields(heights, [ensemble.fit.best]).photons[0].numpy()
    shares = photons / photons.max(axis=1, keepdims=True).clip(min=np.finfo(float).tiny)
    risen = np.maximum.accumulate(shares, axis=1)
    fallen = 1 - np.maximum.accumulate(shares[:, ::-1], axis=1)[:, ::-1]
    times = ensemble.fit.best.line.delay + ensemble.in_bins(len(heights) / FINE_STEPS) * np.arange(1, FINE_STEPS + 1)
    return np.array([np.interp(np.arange(bins + 1), times, own, left=0) for own in risen + fallen])


class Predicted(NamedTuple):
    """A value with its 95 % interval."""

    value: float
    low: float
    high: float


@dataclass(frozen=True, eq=False)
class Forecast:
    """For a reader at the Bayes limit, with a record that starts as the twin's does and ends with the slot."""

    ensemble: Ensemble
    heights: np.ndarray

    @cached_property
    def model(self) -> DrivenModel:
        ensemble = self.ensemble
        chain = chain_under(ensemble, self.heights)
        drive = in_steps(self.heights, FINE_STEPS)
        step = ensemble.in_bins(len(self.heights) / FINE_STEPS)
        return DrivenModel.of(ensemble.twin.device_model, chain, ensemble.fit.best, drive, step)

    @cached_property
    def photons(self) -> np.ndarray:
        """Of each state without a jump, over the played peak: (states, steps)."""
        return (
            self.ensemble.fields(self.heights, [self.ensemble.fit.best]).photons[0].numpy() / self.ensemble.played_peak
        )

    @cached_property
    def budget(self) -> Budget:
        return self._budget_of(self.model)

    def _budget_of(self, model: DrivenModel) -> Budget:
        return error_budget(model, self.ensemble.twin.fit_record.rungs, _DRAWN_SHOTS)

    @property
    def error(self) -> float:
        return max(sum(self.budget), _LEAST_ERROR)

    @cached_property
    def _deviations(self) -> np.ndarray:
        """What each independent unknown, off by its standard error, does to the logarithm of the error."""
        ensemble = self.ensemble
        emitted = ensemble.fields(self.heights, ensemble.setups).emitted.numpy()
        pairs = zip(emitted, ensemble.setups, strict=True)
        white = torch.stack([ensemble.whitened(own, setup, len(self.heights)) for own, setup in pairs])
        best, *of_draws = noise_errors(white).log().tolist()
        by_draws = (np.array(of_draws) - best) / math.sqrt(len(of_draws))
        by_snr = float(noise_errors(white[0] * (1 - Allowances().snr)).log()) - best

        # The errors that are no noise's were counted among the twin's own shots.
        record = ensemble.twin.fit_record
        counted = self.error - self.budget.noise
        by_counts = record.deviation_of(counted) / (self.error + 1 / record.counts.sum())
        return np.append(self.budget.noise / self.error * np.append(by_draws, by_snr), by_counts)

    @cached_property
    def _own_deviation(self) -> float:
        model = self.model
        by_wander = 0.0
        if model.noise.wander.any():
            steady = replace(model, noise=Noise.of(model.noise.covariance))
            by_wander = math.log(self.error / max(sum(self._budget_of(steady)), _LEAST_ERROR))
        by_leaks = self.budget.leaks / self.error
        return math.hypot(_BINS_ALLOWANCE, _LEAKS_ALLOWANCE * by_leaks, _WANDER_ALLOWANCE * by_wander)

    @property
    def interval(self) -> Predicted:
        value, low, high = _about(self.error, math.hypot(*self._deviations, self._own_deviation))
        return Predicted(value, low, min(high, max(value, self.ensemble.guess_error)))

    def over(self, other: "Forecast") -> Predicted:
        """The ratio of the two errors. What moves both alike drops out."""
        deviation = math.hypot(*(self._deviations - other._deviations), self._own_deviation, other._own_deviation)
        return _about(self.error / other.error, deviation)


def _about(value: float, log_deviation: float) -> Predicted:
    factor = math.exp(Z_95 * log_deviation)
    return Predicted(value, value / factor, value * factor)


def starting_filter(forecast: Forecast) -> Filter:
    """For records like the twin's, or longer ones if the slot needs that. It reads up to the slot's end."""
    twin = forecast.ensemble.twin
    model = forecast.model
    bins = model.chain.bins
    stop = twin.frontend.start + bins * twin.frontend.width
    means = Image.of(twin.frontend, bins).added_to(model.traces.means)
    drawn = model.draw_evenly(_SHOTS)
    values = drawn.values + (means - model.traces.means)[drawn.paths]

    # The front end takes off what all states share under the new pulse.
    binning = replace(twin.binning, pulse=values.mean(axis=0))
    components = twin.frontend.components
    keeping_pulse = replace(binning, pulse=np.zeros_like(binning.pulse))
    common = keeping_pulse.conditioned(binning.pulse[None], components)[0]
    before_axes = common @ np.linalg.inv(twin.frontend.axes)
    frontend = replace(twin.frontend, stop=stop, pulse=before_axes - twin.frontend.centre)
    calibration = replace(twin.calibration, samples=max(twin.samples, stop), frontend=frontend, guard=None)

    conditioned = binning.conditioned(values, components)
    traces = raw_samples(conditioned, calibration, binning, np.random.default_rng(0))
    labels = np.arange(_SHOTS) % model.states
    shots = Records(traces, labels, twin.states, twin.dt, twin.time_unit, acquisition=calibration.acquisition)
    # Made-up shots have no detail within a bin, so they cannot say which real samples are glitches.
    guard = Guard.passing_all(traces.mean(axis=0, dtype=float))
    screening = Screening(shots, shots, guard, SeenShots.none(), flagged=np.zeros(0, int), remarks=[])
    method = fit_prepared(ShrinkageDiscriminant(), Prepared(shots, frontend, screening, remarks=[]))
    provenance = Provenance(train_shots=twin.calibration.provenance.train_shots, twin_shots=_SHOTS)
    method.calibration = replace(method.calibration, provenance=provenance, origin=calibration.origin)
    return method
