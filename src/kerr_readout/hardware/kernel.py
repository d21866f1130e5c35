"""A linear filter in continuous time, so that it can be laid on any controller's sample grid."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.signal

from kerr_readout.baselines.filters import Filter
from kerr_readout.classifier.frontend import as_complex
from kerr_readout.hardware.linear import raw_filter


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
    """State s + 1 leads state 0 by Re Σ envelope[s] · exp(−2πi tone t) · (I + iQ), plus a constant.

    Attributes:
        envelope: (states − 1, samples), `dt` apart.
        usual: The trace that the states share. A threshold is a controller's own result for it, less its `leads`,
            so that rounded weights and a coarser grid do not shift the boundary.
        leads: Each later state's lead over the first on `usual`.
    """

    envelope: np.ndarray
    tone: float
    dt: float
    usual: np.ndarray
    leads: np.ndarray

    @classmethod
    def of(cls, method: Filter) -> "Kernel":
        guard = method.calibration.guard
        assert guard is not None
        weights = raw_filter(method)[0]
        usual = guard.centre
        weights[guard.reach[: len(weights)] == 0] = 0  # samples that hold junk in every shot
        scores = method.conditioned_logits(method.frontend(usual[None], dtype=float))[0]
        turning = as_complex((weights[..., 1:] - weights[..., :1]).transpose(2, 0, 1)).conj()
        if method.channels == 1 and method.frontend.cycles:
            # Real weights hold the tone at both signs. The same real part with one sign has a smooth envelope.
            turning = scipy.signal.hilbert(turning, 2 * len(weights))[:, : len(weights)].conj()
        envelope = turning * np.exp(2j * np.pi * method.frontend.cycles * np.arange(len(weights)))
        return cls(envelope, method.frontend.cycles / method.dt, method.dt, as_complex(usual), scores[1:] - scores[0])

    @property
    def has_pair(self) -> bool:
        """Whether the shots have both I and Q."""
        return np.iscomplexobj(self.usual)

    def grid(self, step: float, multiple: int = 1) -> Grid:
        """The shortest that covers the filter with a multiple of so many samples."""
        return Grid(step, multiple * int(np.ceil(self.envelope.shape[1] * self.dt / step / multiple - 1e-9)))

    def carrier(self, grid: Grid) -> np.ndarray:
        return np.exp(2j * np.pi * self.tone * grid.times)

    def envelope_on(self, grid: Grid) -> np.ndarray:
        """Scaled so that a sum over the new samples gives the same leads."""
        return regridded(self.envelope, self.dt, grid) * grid.step / self.dt

    def weights_on(self, grid: Grid) -> np.ndarray:
        """With the tone in them."""
        return self.envelope_on(grid) / self.carrier(grid)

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
        return (weights @ self.usual_on(grid)).real - gain * self.leads
