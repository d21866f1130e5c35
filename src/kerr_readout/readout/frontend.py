"""From raw samples to the reservoir's input: demodulate, bin, centre, rotate and scale."""

from dataclasses import dataclass

import numpy as np

from kerr_readout.records.records import as_traces, bin_samples


@dataclass(frozen=True, eq=False)
class Frontend:
    """A fixed, causal, affine map. For simulated currents it is the identity.

    Attributes:
        offset: Subtracted from each raw channel.
        cycles: The intermediate frequency in cycles a sample; 0 for none.
        width: Samples averaged into one bin.
        centre: Subtracted from each component after demodulation.
        axes: Rotation and gain, (components, components).
        step: The reservoir's time that passes in one bin.
    """

    offset: np.ndarray
    cycles: float
    width: int
    centre: np.ndarray
    axes: np.ndarray
    step: float

    @classmethod
    def identity(cls, channels: int, dt: float) -> "Frontend":
        return cls(np.zeros(channels), 0.0, 1, np.zeros(channels), np.eye(channels), dt)

    @property
    def is_identity(self) -> bool:
        moves = self.cycles or self.width > 1 or self.offset.any() or self.centre.any()
        return not moves and np.array_equal(self.axes, np.eye(len(self.offset)))

    @property
    def inputs(self) -> int:
        """The reservoir inputs that the components make: two to each complex one."""
        return (len(self.centre) + 1) // 2

    def __call__(self, traces: np.ndarray, first_sample: int = 0) -> np.ndarray:
        """(shots, samples, channels) to float32 (shots, bins, components)."""
        if not self.is_identity:
            baseband = demodulate(traces - self.offset, self.cycles, first_sample)
            traces = (bin_samples(baseband, self.width) - self.centre) @ self.axes
        return traces.astype(np.float32, copy=False)


def as_input(components: np.ndarray) -> np.ndarray:
    """One component drives the reservoir as a real signal; more are paired up as I + iQ."""
    if components.shape[2] == 1:
        return components if components.flags.writeable else components.copy()
    return np.pad(components, ((0, 0), (0, 0), (0, components.shape[2] % 2))).view(np.complex64)


def demodulate(traces: np.ndarray, cycles: float, first_sample: int = 0) -> np.ndarray:
    """Mix one real channel or an I, Q pair down to baseband. The phase is zero at each shot's first sample."""
    if not cycles:
        return traces
    signal = traces[..., 0] + 1j * traces[..., 1] if traces.shape[2] == 2 else traces[..., 0]
    return as_traces(signal * np.exp(-2j * np.pi * cycles * (first_sample + np.arange(traces.shape[1]))))
