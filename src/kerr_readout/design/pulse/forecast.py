"""The error that the twin expects under a pulse, and how sure that is."""

import math
from dataclasses import dataclass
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
from kerr_readout.twin.uncertainty import Allowances

_DRAWN_SHOTS = 24_000
_LEAST_ERROR = 1e-12
# The relative error of one pulse's figure that no other pulse shares: the drawn shots, the bins, and a leak's moment.
_OWN_ALLOWANCE = 0.04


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
        return error_budget(self.model, self.bench.twin.fit_record.rungs, _DRAWN_SHOTS)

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

    @property
    def interval(self) -> Predicted:
        return _about(self.error, math.hypot(*self._deviations, _OWN_ALLOWANCE))

    def over(self, other: "Forecast") -> Predicted:
        """The ratio of the two errors. What moves both alike drops out."""
        deviation = math.hypot(*(self._deviations - other._deviations), _OWN_ALLOWANCE, _OWN_ALLOWANCE)
        return _about(self.error / other.error, deviation)


def _about(value: float, log_deviation: float) -> Predicted:
    factor = math.exp(Z_95 * log_deviation)
    return Predicted(value, value / factor, value * factor)
