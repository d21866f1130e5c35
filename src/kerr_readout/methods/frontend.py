"""From raw samples to a method's input: gate, demodulate, bin, take off what all states share, rotate and scale."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from kerr_readout.data.records import Records, as_traces, bin_samples, chunk_shots
from kerr_readout.errors import InputError

# A trace's noise counts as round if its widths differ by less than this share, or than chance gives: so many standard
# errors, with room for coloured noise. The twin then sees the resonator's I and Q undistorted.
_ROUND_SHARE = 0.03
_CHANCE_SIGMAS = 8
# A channel whose noise is under this share of its own level holds only rounding.
_NO_NOISE = 1e-6


def noise_whitening(shots: Records) -> np.ndarray:
    """A symmetric matrix that takes the channels to ones of round noise, and keeps the widest as it is."""
    covariance, count = _noise_covariance(shots)
    identity = np.eye(shots.channels)
    widths = np.sqrt(covariance.diagonal())
    is_live = widths > _NO_NOISE * abs(shots.traces).max(axis=(0, 1))
    if not is_live.any() or (shots.samples > 1 and _is_round(covariance, count)):
        return identity
    # One imagined sample with no correlation keeps channels that are copies of each other invertible.
    imagined = np.diag(np.where(is_live, widths**2 / count, widths.max() ** 2))
    variances, axes = np.linalg.eigh(covariance + imagined)
    variances = np.maximum(variances, imagined.diagonal().min())
    return axes * np.sqrt(variances[-1] / variances) @ axes.T


def imbalance(shots: Records) -> float:
    """The widest channel's noise over the narrowest's; 1 if chance explains the difference."""
    covariance, count = _noise_covariance(shots)
    variances = covariance.diagonal()
    if _is_round(np.diag(variances), count) or not variances.min() > 0:
        return 1.0
    return float(np.sqrt(variances.max() / variances.min()))


def _noise_covariance(shots: Records) -> tuple[np.ndarray, int]:
    """With the count of samples behind it. In a trace, neighbouring samples differ by noise and hardly by jumps."""
    noise = shots.traces.astype(float)
    if len(shots) > len(shots.states):
        noise -= replace(shots, traces=noise).state_means()[shots.labels]
    elif shots.samples == 1:
        noise[:] = 0
    rows = (np.diff(noise, axis=1) if shots.samples > 1 else noise).reshape(-1, shots.channels)
    return rows.T @ rows / len(rows), len(rows)


def _is_round(covariance: np.ndarray, count: int) -> bool:
    variances = np.linalg.eigvalsh(covariance)
    allowed = 1 + max(_ROUND_SHARE, _CHANCE_SIGMAS / count**0.5)
    return bool(variances[-1] <= allowed**2 * variances[0])


@dataclass(frozen=True, eq=False)
class Frontend:
    """A fixed, causal, affine map: (bin(demodulate(samples − offset)) − centre − pulse) · axes.

    For simulated currents it is the identity.

    Attributes:
        offset: Subtracted from each raw channel.
        cycles: The intermediate frequency in cycles a sample; 0 for none.
        width: Samples averaged into one bin.
        centre: Subtracted from each component after demodulation.
        axes: Rotation and gain, (components, components).
        step: The reservoir's time that passes in one bin.
        start: The first sample used.
        stop: The sample after the last one used; None reads on to the end.
        pulse: What all states share, (bins, components); None for nothing. Past its end, its last row holds.
    """

    offset: np.ndarray
    cycles: float
    width: int
    centre: np.ndarray
    axes: np.ndarray
    step: float
    start: int = 0
    stop: int | None = None
    pulse: np.ndarray | None = None

    @classmethod
    def identity(cls, channels: int, dt: float) -> "Frontend":
        return cls(np.zeros(channels), 0.0, 1, np.zeros(channels), np.eye(channels), dt)

    @property
    def is_identity(self) -> bool:
        moves = self.cycles or self.width > 1 or self.offset.any() or self.centre.any() or self.pulse is not None
        is_gated = self.start > 0 or self.stop is not None
        return not moves and not is_gated and np.array_equal(self.axes, np.eye(len(self.offset)))

    @property
    def components(self) -> int:
        return len(self.centre)

    def ends(self, samples: int) -> np.ndarray:
        """The samples read by the end of each bin of a record."""
        return np.arange(self.start + self.width, min(self.stop or samples, samples) + 1, self.width)

    def shift(self, bins: int, first_bin: int = 0) -> np.ndarray:
        """centre + pulse, (bins, components)."""
        if self.pulse is None:
            return np.tile(self.centre, (bins, 1))
        return self.centre + self.pulse[np.minimum(first_bin + np.arange(bins), len(self.pulse) - 1)]

    def weights(self, bins: int, first_bin: int = 0) -> np.ndarray:
        """What each bin's samples, less the offset, add to its output: (bins, width · channels, components)."""
        channels = len(self.offset)
        if not self.cycles:
            return np.broadcast_to(
                np.tile(self.axes / self.width, (self.width, 1)), (bins, self.width * channels, channels)
            )
        samples = self.start + self.width * first_bin + np.arange(bins * self.width)
        turns = np.exp(-2j * np.pi * self.cycles * samples)[:, None] * np.array([1, 1j][:channels])
        return turns.reshape(bins, self.width * channels, 1).view(float) @ self.axes / self.width

    def __call__(self, traces: np.ndarray, first_sample: int = 0, dtype: type = np.float32) -> np.ndarray:
        """(shots, samples, channels) to (shots, bins, components). `first_sample` is before `start` or begins a bin."""
        if self.is_identity:
            return traces.astype(dtype, copy=False)
        skipped = max(self.start - first_sample, 0)
        traces = traces[:, skipped : self.stop and max(self.stop - first_sample, 0)]
        bins = traces.shape[1] // self.width
        first_bin = (first_sample + skipped - self.start) // self.width
        result: np.ndarray = np.empty((len(traces), bins, self.components), dtype)
        if not result.size:
            return result
        weights: np.ndarray = self.weights(bins if self.cycles else 1, first_bin).astype(dtype)
        offset = np.tile(self.offset, bins * self.width).astype(np.result_type(traces.dtype, dtype))
        shift = (self.shift(bins, first_bin) @ self.axes).astype(dtype)
        for first in range(0, len(traces), size := chunk_shots(len(offset))):
            part = traces[first : first + size, : bins * self.width]
            values = (part.reshape(len(part), -1) - offset).astype(dtype, copy=False).reshape(len(part), bins, -1)
            if self.cycles:
                mixed = (values.transpose(1, 0, 2) @ weights).transpose(1, 0, 2)
            else:
                mixed = (values.reshape(-1, values.shape[2]) @ weights[0]).reshape(len(part), bins, -1)
            np.subtract(mixed, shift, out=result[first : first + size])
        return result

    def of_tensor(self, traces: Tensor, device: torch.device) -> Tensor:
        """The same map with gradients, for real or complex samples (shots, samples[, channels])."""
        values = torch.as_tensor(traces, device=device)
        values = values[:, :, None] if values.ndim == 2 else values
        values = torch.view_as_real(values.resolve_conj()).flatten(2) if values.is_complex() else values
        if values.ndim != 3 or values.shape[2] != len(self.offset):
            raise InputError(
                f"Expected traces of shape (shots, samples, {len(self.offset)}), got {tuple(values.shape)}."
            )
        if self.is_identity:
            return values
        bins = len(self.ends(values.shape[1]))
        arrays = self.offset, self.weights(bins), self.shift(bins) @ self.axes
        offset, weights, shift = (torch.tensor(array, device=device) for array in arrays)
        gated = values[:, self.start : self.start + bins * self.width] - offset
        return torch.einsum("sbv,bvc->sbc", gated.reshape(len(gated), bins, -1), weights) - shift

    def coarser(self, factor: int) -> "Frontend":
        """The same map with `factor` bins averaged into one."""
        pulse = None if self.pulse is None else bin_samples(self.pulse[None], factor)[0]
        return replace(self, width=self.width * factor, step=self.step * factor, pulse=pulse)

    def multiplications(self, samples: int) -> int:
        """The real multiplications that the first `samples` of a shot cost."""
        bins = len(self.ends(samples))
        mixing = 2 * len(self.offset) * bins * self.width if self.cycles else 0
        return 0 if self.is_identity else mixing + bins * self.axes.size


def demodulate(traces: np.ndarray, cycles: float, first_sample: int = 0) -> np.ndarray:
    """Mix one real channel or an I, Q pair down to baseband. The phase is zero at each shot's first sample."""
    if not cycles:
        return traces
    return as_traces(as_complex(traces) * np.exp(-2j * np.pi * cycles * (first_sample + np.arange(traces.shape[1]))))


def as_complex(traces: np.ndarray) -> np.ndarray:
    """I + iQ of two channels, or the one channel as it is: (…, channels) to (…)."""
    return traces[..., 0] + 1j * traces[..., 1] if traces.shape[-1] == 2 else traces[..., 0]
