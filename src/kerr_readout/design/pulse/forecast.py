"""The error that the twin expects under a pulse, and how sure that is."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch

from kerr_readout.classifier.scoring import Z_95
from kerr_readout.design.pulse.bench import FINE_STEPS, Bench, in_steps
from kerr_readout.design.pulse.leaks import chain_under
from kerr_readout.design.pulse.objective import noise_errors
from kerr_readout.twin.budget import Budget, error_budget
from kerr_readout.twin.driven.circuit import DrivenModel
from kerr_readout.twin.noise import Noise
from kerr_readout.twin.uncertainty import Allowances

_DRAWN_SHOTS = 16_000
_LEAST_ERROR = 1e-12
# Relative errors of one pulse's figure that no other pulse shares. The first is for the drawn shots and the bins.
# The others are of the errors that leaks cause, whose level and moment are known only roughly, and of those that a
# wandering gain or phase causes, which the twin has to first order.
_BINS_ALLOWANCE = 0.04
_LEAKS_ALLOWANCE = 0.5
_WANDER_ALLOWANCE = 0.6


class Predicted(NamedTuple):
    """A value with its 95 % interval."""

    value: float
    low: float
    high: float


@dataclass(frozen=True, eq=False)
class Forecast:
    """For a reader at the Bayes limit, with a record that starts as the twin's does and ends with the slot."""

    bench: Bench
    heights: np.ndarray

    @cached_property
    def model(self) -> DrivenModel:
        bench = self.bench
        chain = chain_under(bench, self.heights)
        drive = in_steps(self.heights, FINE_STEPS)
        step = bench.in_bins(len(self.heights) / FINE_STEPS)
        return DrivenModel.of(bench.twin.device_model, chain, bench.fit.best, drive, step)

    @cached_property
    def photons(self) -> np.ndarray:
        """Of each state without a jump, over the played peak: (states, steps)."""
        return self.bench.fields(self.heights, [self.bench.fit.best]).photons[0].numpy() / self.bench.played_peak

    @cached_property
    def budget(self) -> Budget:
        return self._budget_of(self.model)

    def _budget_of(self, model: DrivenModel) -> Budget:
        return error_budget(model, self.bench.twin.fit_record.rungs, _DRAWN_SHOTS)

    @property
    def error(self) -> float:
        return max(sum(self.budget), _LEAST_ERROR)

    @cached_property
    def _deviations(self) -> np.ndarray:
        """What each independent unknown, off by its standard error, does to the logarithm of the error."""
        bench = self.bench
        emitted = bench.fields(self.heights, bench.circuits).emitted.numpy()
        pairs = zip(emitted, bench.circuits, strict=True)
        white = torch.stack([bench.whitened(own, circuit, len(self.heights)) for own, circuit in pairs])
        best, *of_draws = noise_errors(white).log().tolist()
        by_draws = (np.array(of_draws) - best) / math.sqrt(len(of_draws))
        by_snr = float(noise_errors(white[0] * (1 - Allowances().snr)).log()) - best

        # The errors that are no noise's were counted among the twin's own shots.
        trained = bench.twin.fit_record.counts.sum()
        counted = self.error - self.budget.noise
        by_counts = math.sqrt((counted + 1 / trained) / trained) / (self.error + 1 / trained)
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
        return Predicted(value, low, min(high, max(value, self.bench.guess_error)))

    def over(self, other: "Forecast") -> Predicted:
        """The ratio of the two errors. What moves both alike drops out."""
        deviation = math.hypot(*(self._deviations - other._deviations), self._own_deviation, other._own_deviation)
        return _about(self.error / other.error, deviation)


def _about(value: float, log_deviation: float) -> Predicted:
    factor = math.exp(Z_95 * log_deviation)
    return Predicted(value, value / factor, value * factor)
