"""A linear filter in continuous time, so that it can be laid on any controller's sample grid."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.signal

from kerr_readout.baselines.filters import Filter
from kerr_readout.classifier.frontend import as_complex
from kerr_readout.hardware.linear import raw_filter

# Cycles over the whole filter. Fewer than the first are rounding, and a ring-up alone may turn by the second.
_NO_CYCLES = 1e-3
_FEWEST_CYCLES = 3


class Grid(NamedTuple):
    """`size` samples, `step` apart in the model's unit of time."""

    step: float
    size: int

    @property
    def times(self) -> np.ndarray:
        return self.step * np.arange(self.size)


def regridded(values: np.ndarray, step: float, grid: Grid) -> np.ndarray:
    """The mean over each new cell of values (…, cells) that hold for `step` each, and are zero afterwards."""
    running = np.cumsum(np.pad(values, [(0, 0)] * (values.ndim - 1) + [(1, 0)]), axis=-1) * step
    old, new = step * np.arange(running.shape[-1]), grid.step * np.arange(grid.size + 1)
    return np.diff(np.apply_along_axis(lambda row: np.interp(new, old, row), -1, running)) / grid.step


@dataclass(frozen=True, eq=False)
class Kernel:
    """State s + 1 beats state 0 by a margin, which is Re Σ weights[s] · (I + iQ) plus a constant.

    Attributes:
        weights: (states − 1, samples up to the readout time), `dt` apart.
        tone: The frequency that is taken out of the weights before they move to another grid.
        usual: The trace that the states share. A threshold is a controller's own result for it, less its `margins`,
            so that rounded weights and a coarser grid do not shift the boundary.
        margins: Each later state's margin over the first on `usual`.
    """

    method: Filter
    weights: np.ndarray
    tone: float
    usual: np.ndarray
    margins: np.ndarray

    @classmethod
    def of(cls, method: Filter) -> "Kernel":
        guard = method.calibration.guard_or_open
        by_state = raw_filter(method)[0]
        by_state[guard.reach[: len(by_state)] == 0] = 0  # samples that hold junk in every shot
        scores = method.conditioned_logits(method.frontend(guard.centre[None], dtype=float))[0]
        weights = as_complex((by_state[..., 1:] - by_state[..., :1]).transpose(2, 0, 1)).conj()
        tone = method.frontend.cycles / method.dt
        return cls(method, weights, tone, as_complex(guard.centre), scores[1:] - scores[0])

    @property
    def dt(self) -> float:
        return self.method.dt

    @property
    def states(self) -> int:
        return len(self.margins) + 1

    @property
    def samples(self) -> int:
        return self.weights.shape[1]

    @property
    def has_pair(self) -> bool:
        """Whether the shots have both I and Q."""
        return np.iscomplexobj(self.usual)

    @property
    def turning_frequency(self) -> float:
        """The model's tone; or if it took none out, the one that is left in its weights; or 0."""
        if abs(self.tone) * self.dt * self.samples > _NO_CYCLES:
            return self.tone
        power = (abs(np.fft.fft(self.weights)) ** 2).sum(axis=0)
        peak = float(np.fft.fftfreq(self.samples, self.dt)[power.argmax()])
        return peak if abs(peak) * self.dt * self.samples > _FEWEST_CYCLES else 0.0

    def margins_of(self, traces: np.ndarray) -> np.ndarray:
        """(shots, states − 1), for traces of I + iQ."""
        return ((traces - self.usual)[:, : self.samples] @ self.weights.T).real + self.margins

    def grid(self, step: float, multiple: int = 1) -> Grid:
        """The shortest that covers the filter with a multiple of so many samples."""
        return Grid(step, multiple * int(np.ceil(self.samples * self.dt / step / multiple - 1e-9)))

    def carrier(self, grid: Grid) -> np.ndarray:
        return np.exp(2j * np.pi * self.tone * grid.times)

    def envelope_on(self, grid: Grid) -> np.ndarray:
        """Scaled so that a sum over the new samples gives the same margins."""
        weights = self.weights
        if self.tone and not self.has_pair:
            # Real weights hold the tone at both signs. The same real part with one sign has a smooth envelope.
            weights = scipy.signal.hilbert(weights, 2 * self.samples)[:, : self.samples].conj()
        envelope = weights * self.carrier(Grid(self.dt, self.samples))
        return regridded(envelope, self.dt, grid) * grid.step / self.dt

    def weights_on(self, grid: Grid) -> np.ndarray:
        """With the tone in them."""
        weights = self.envelope_on(grid) / self.carrier(grid)
        return weights if self.has_pair else weights.real + 0j

    def usual_on(self, grid: Grid) -> np.ndarray:
        """`usual` as a converter on this grid would see it. Its constant level does not turn with the tone."""
        level = np.average(self.usual, weights=np.hanning(len(self.usual) + 2)[1:-1])
        turning = self.usual - level if self.has_pair else scipy.signal.hilbert(self.usual - level)
        at_rest = turning / self.carrier(Grid(self.dt, len(turning)))
        # The last value holds, for a grid that is padded past the record's end.
        trace = level + regridded(np.append(at_rest, [at_rest[-1]] * grid.size), self.dt, grid) * self.carrier(grid)
        return trace if self.has_pair else trace.real

    def thresholds(self, weights: np.ndarray, grid: Grid, gain: float) -> np.ndarray:
        """For `weights` as a controller applies them, which are `gain` times the exact ones."""
        return (weights @ self.usual_on(grid)).real - gain * self.margins
