"""The fitted circuits as a place to try pulses, and the photons that the played pulse put in them."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from kerr_readout.design.pulse.generator import Generator, usual_height
from kerr_readout.quantum.pulse import Pulse
from kerr_readout.records.units import format_time
from kerr_readout.twin.driven.alternatives import Alternatives
from kerr_readout.twin.driven.circuit import Circuit, noise_over
from kerr_readout.twin.driven.fit import CircuitFit
from kerr_readout.twin.driven.resonator import Fields, Stepper, staying
from kerr_readout.twin.model import Twin

# A finished pulse is checked in so many steps.
FINE_STEPS = 384
# What counts as empty, as a share of the played peak.
EMPTY = 0.01


def in_steps(heights: np.ndarray, steps: int) -> np.ndarray:
    """The pulse's mean in each of so many equal steps."""
    return Pulse(heights, 1.0).step_means(len(heights) / steps)[:steps]


@dataclass(frozen=True, eq=False)
class Bench:
    """Heights are in units of the played pulse's peak, and with the sign of Q that the circuits take.

    Attributes:
        is_cautious: Whether each state must stay within its own played photons, which may rise and fall only once.
    """

    twin: Twin
    fit: CircuitFit
    played: np.ndarray
    generator: Generator
    is_cautious: bool

    @property
    def states(self) -> int:
        return len(self.twin.states)

    @property
    def guess_error(self) -> float:
        return 1 - 1 / self.states

    @cached_property
    def alternatives(self) -> Alternatives:
        return Alternatives(self.fit)

    @property
    def circuits(self) -> list[Circuit]:
        """The likeliest first."""
        return [self.fit.best, *self.alternatives.draws]

    def shown(self, samples: int) -> str:
        return format_time(samples * self.twin.dt, self.twin.time_unit)

    def in_bins(self, samples: float) -> float:
        return samples / self.twin.frontend.width

    def bins_for(self, samples: int) -> int:
        """Of a record that starts as the twin's does, and ends with the slot."""
        return max(1, math.ceil(self.fit.best.line.delay + self.in_bins(samples)))

    def stepper(self, slots: list[int], steps: int, circuits: list[Circuit]) -> Stepper:
        """A case for each circuit in each slot."""
        return Stepper.joined(
            [each.resonator.stepper(self.in_bins(slot / steps)) for slot in slots for each in circuits]
        )

    def fields(self, heights: np.ndarray, circuits: list[Circuit], courses: np.ndarray | None = None) -> Fields:
        """In `FINE_STEPS`, with a case for each circuit. Without `courses`, each state stays as it is."""
        drives = torch.from_numpy(in_steps(heights, FINE_STEPS)).expand(len(circuits), -1)
        stepper = self.stepper([len(heights)], FINE_STEPS, circuits)
        return stepper.run(drives, staying(self.states, FINE_STEPS) if courses is None else courses)

    def whitened(self, emitted: np.ndarray, circuit: Circuit, samples: int) -> Tensor:
        """What fields of the filter over a slot, (…, steps), add to a whitened shot: (…, values)."""
        model = self.twin.device_model
        bins = self.bins_for(samples)
        step = self.in_bins(samples / emitted.shape[-1])
        values = circuit.measured_part(emitted, step, bins, model.resonator.components)
        return torch.from_numpy(values @ noise_over(model, bins).whitener)

    @property
    def usual_height(self) -> float:
        return usual_height(self.played)

    @cached_property
    def seen_pulse(self) -> np.ndarray:
        """The played pulse, cut or filled up to the end of the twin's record."""
        bins = self.twin.device_model.chain.bins - self.fit.best.line.delay
        samples = max(1, round(bins * self.twin.frontend.width))
        return np.pad(self.played, (0, samples))[:samples]

    @cached_property
    def played_peaks(self) -> Tensor:
        """Of the photons in each circuit and state."""
        return self.fields(self.seen_pulse, self.circuits).photons.amax(dim=2)

    @property
    def played_peak(self) -> float:
        """Of the fullest state, in the likeliest circuit."""
        return float(self.played_peaks[0].max())
