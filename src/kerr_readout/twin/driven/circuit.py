"""Everything between the generator and the twin's bins, and the twin's own model with that in its resonator's place."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from kerr_readout.twin.chain import Chain
from kerr_readout.twin.device import DeviceModel, PathTraces
from kerr_readout.twin.driven.line import Line
from kerr_readout.twin.driven.resonator import KerrResonator
from kerr_readout.twin.noise import Noise
from kerr_readout.twin.resonator import Resonator, observed
from kerr_readout.twin.response import squeezed


class Circuit(NamedTuple):
    """A trace is `gain` times the filter's field, plus `through` times the drive, down the line, plus `offset`.

    Where a tone was mixed down, `dc` is added too, and turns by `dc_turn` in each bin. It is what the front end missed
    of the converter's DC level, which it cannot tell from a slow tone.
    """

    resonator: KerrResonator
    line: Line
    dc_turn: float
    gain: complex
    through: complex
    offset: complex
    dc: complex = 0

    def fields(self, drive: np.ndarray, step: float, courses: np.ndarray, bins: int) -> np.ndarray:
        """Each path's trace before the squeeze, complex (paths, bins). `courses` are (paths, steps)."""
        emitted = self.resonator.stepper(step).emitted(drive, courses)
        undriven = self.offset + self.dc * np.exp(1j * self.dc_turn * np.arange(bins))
        return self.line.binned(self.gain * emitted + self.through * drive, step, bins) + undriven

    def measured_part(self, emitted: np.ndarray, step: float, bins: int, components: int) -> np.ndarray:
        """What these fields of the filter, (…, steps), add to a shot's values."""
        return observed(squeezed(self.line.binned(self.gain * emitted, step, bins), self.line.squeeze), components)


@dataclass(frozen=True, eq=False)
class _GivenTraces(PathTraces):
    given: np.ndarray

    @cached_property
    def fields(self) -> np.ndarray:
        return self.given


@dataclass(frozen=True, eq=False)
class DrivenModel(DeviceModel):
    """A twin's model under another drive, with one height for each `step`.

    Its `resonator` says only how a field is measured. The traces are the circuit's.
    """

    circuit: Circuit
    drive: np.ndarray
    step: float

    @classmethod
    def of(cls, model: DeviceModel, chain: Chain, circuit: Circuit, drive: np.ndarray, step: float) -> "DrivenModel":
        return cls(chain, _measuring(model.resonator, circuit), noise_over(model, chain.bins), circuit, drive, step)

    @cached_property
    def traces(self) -> PathTraces:
        bins = self.chain.bins
        middles = self.circuit.line.delay + self.step * (np.arange(len(self.drive)) + 0.5)
        courses = self.paths.course[:, middles.astype(int).clip(0, bins - 1)]
        fields = self.circuit.fields(self.drive, self.step, courses, bins)
        # The first paths are those that stay at each level.
        return _GivenTraces(self.resonator, self.paths, fields[: self.resonator.levels], fields)


def _measuring(resonator: Resonator, circuit: Circuit) -> Resonator:
    return replace(resonator, response=replace(resonator.response, squeeze=circuit.line.squeeze))


def noise_over(model: DeviceModel, bins: int) -> Noise:
    """The model's noise in a record of so many bins."""
    components = model.resonator.components
    if bins > model.chain.bins:
        return model.noise.continued(bins - model.chain.bins, components)
    kept = slice(bins * components)
    return Noise.of(model.noise.covariance[kept, kept], model.noise.wander)
