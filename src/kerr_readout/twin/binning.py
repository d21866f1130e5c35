"""Between a lab's samples and the few, scaled bins that the twin's model describes."""

from dataclasses import dataclass, replace

import numpy as np

from kerr_readout.data.records import Records
from kerr_readout.errors import InputError
from kerr_readout.methods.contract import Calibration
from kerr_readout.methods.frontend import Frontend

_BINS = 56
_FEWEST_BINS = 8
_MOST_STATES = 8
# Bins may be a third wider than they need be, if less of the record is then left over. Twice the width counts as
# leaving this share.
_WIDTH_COST = 0.05
# The model has I and Q. Of more channels it takes the two in which the states differ most.
_MOST_COMPONENTS = 2
# Noise under this share of the signal is only rounding.
_LEAST_NOISE = 1e-4
# The front end has rescaled the channels if their gains differ by more than this factor.
_LOPSIDED = 1.01


class NoTwinError(InputError):
    """These shots cannot teach a twin."""


def coarse_frontend(frontend: Frontend, shots: Records) -> Frontend:
    """With about as many bins as the twin can afford."""
    bins = len(frontend.ends(shots.samples))
    if bins < _FEWEST_BINS or len(shots.states) > _MOST_STATES:
        raise NoTwinError(
            f"A twin needs at least {_FEWEST_BINS} samples and at most {_MOST_STATES} states; these shots have "
            f"{bins} and {len(shots.states)}."
        )
    least = -(-bins // _BINS)
    factors = range(least, least + least // 3 + 1)
    factor = min(factors, key=lambda each: bins % each / bins + _WIDTH_COST * each / least)
    return frontend.coarser(factor) if factor > 1 else frontend


def is_lopsided(frontend: Frontend) -> bool:
    return bool(np.linalg.cond(frontend.axes) > _LOPSIDED)


@dataclass(frozen=True, eq=False)
class Binning:
    """The model's values are the front end's output times `scale`, plus `pulse`, with each bin's I and Q side by side.

    Attributes:
        scale: Makes one bin's noise about 1.
        pulse: What the front end took off as common to all states. It tells of the resonator, so the twin puts it back.
    """

    scale: float
    pulse: np.ndarray
    components: int

    @classmethod
    def of(cls, conditioned: Records, frontend: Frontend, foreign: np.ndarray | None) -> "Binning":
        """`foreign` is as in `Prepared`."""
        # A second channel that is dead, or a copy of the first, leaves a component with nothing in it.
        spreads = conditioned.traces[..., :_MOST_COMPONENTS].std(axis=(0, 1))
        components = len(spreads) if spreads[-1] > _LEAST_NOISE * spreads[0] else 1
        scale = 1 / _noise_of(replace(conditioned, traces=conditioned.traces[..., :components]))
        pulse = frontend.shift(conditioned.samples) @ frontend.axes
        if foreign is not None:
            with_neighbours, without = frontend(np.stack([foreign, np.zeros_like(foreign)]), dtype=float)
            pulse -= with_neighbours - without
        return cls(scale, pulse[:, :components].ravel() * scale, components)

    def values(self, conditioned: np.ndarray) -> np.ndarray:
        return conditioned[..., : self.components].reshape(len(conditioned), -1) * self.scale + self.pulse

    def conditioned(self, values: np.ndarray, components: int) -> np.ndarray:
        """The inverse of `values`, for a front end of so many components. Those that the model lacks are zero."""
        shots = ((values - self.pulse) / self.scale).reshape(len(values), -1, self.components).astype(np.float32)
        return np.pad(shots, ((0, 0), (0, 0), (0, components - self.components)))


def _noise_of(shots: Records) -> float:
    """From the differences of neighbouring bins, which give it even with one shot a state."""
    means = shots.state_means()
    if len(shots) > len(means):
        residuals = shots.traces - means[shots.labels]
        freedom = 1 - len(means) / len(shots)
    else:
        residuals = shots.traces - means.mean(axis=0)
        freedom = 1 - 1 / len(means)
    noise = float(np.sqrt(np.mean(np.diff(residuals, axis=1) ** 2) / 2 / freedom))
    if not noise > _LEAST_NOISE * abs(means).max():
        raise NoTwinError("A twin needs noise to learn from, and these shots have none.")
    return noise


def raw_samples(
    conditioned: np.ndarray, calibration: Calibration, binning: Binning, random: np.random.Generator
) -> np.ndarray:
    """Samples that the front end takes to `conditioned`. What it averages away is white noise about the mean trace."""
    frontend = calibration.frontend
    shots, bins, _ = conditioned.shape
    weights = frontend.weights(bins)
    # The noise of a sample that gives a bin its own.
    sigma = 1 / binning.scale / np.sqrt((weights**2).sum(axis=1).mean())
    traces = sigma * random.standard_normal((shots, calibration.samples, calibration.channels), np.float32)
    traces = traces + (calibration.guard.centre if calibration.guard else frontend.offset)
    missing = conditioned - frontend(traces, dtype=float)
    missing[..., binning.components :] = 0
    corrections = (missing.transpose(1, 0, 2) @ np.linalg.pinv(weights)).transpose(1, 0, 2)
    gate = slice(frontend.start, frontend.start + bins * frontend.width)
    traces[:, gate] += corrections.reshape(shots, -1, calibration.channels)
    return traces.astype(np.float32)
