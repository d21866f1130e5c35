"""The front end, and how the training shots set it: gate, demodulate, bin, take off what is common, rotate, scale.

Everything is expressed through the differences between the states' mean traces, so gain, offset, IQ rotation,
conjugation, a common pulse, dead time and the unit of time drop out. The noise sets the channels' relative scale.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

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

# A shorter record is not worth gating. A longer one is searched at each of these resolutions.
_FEWEST_SAMPLES = 32
_BIN_COUNTS = (16, 32, 64, 128, 256)
# A bin counts towards the pulse by its contrast beyond this many standard deviations of the noise's.
_BIN_SIGMAS = 2
# A pulse with less evidence than this, as a chi-square, is not told from noise.
_LEAST_EVIDENCE = 25
# The window keeps this share of the signal's length on each side, for the ring-up and the ring-down.
_MARGIN = 0.25
_LEAST_MARGIN = 4
# Few shots show only the height of a slow signal, so the margin is also this chi-square over the pulse's own.
_MARGIN_EVIDENCE = 300
# The signal lies within the common pulse if this share of it does.
_WITHIN_PULSE = 0.7
# A side is cut off only if it has at least so many samples, and the margin's share of the signal's length.
_FEWEST_DEAD = 8
# At each of these resolutions it must show under this share of the signal's chi-square, or what noise may give.
_DEAD_BINS = (1, 4, 16)
_DEAD_SHARE = 0.02
_DEAD_SIGMAS = 3
# Few shots would not show a faint plateau, so they must also rule out one with this share of the energy, at 95 %.
_PLATEAU_SHARE = 0.1
_PLATEAU_SIGMAS = 1.64

# Longer records are averaged down to so many bins, and more shots than this no longer move the gate or the gain.
_MOST_BINS = 400
_MOST_SHOTS = 1500
# The paper's currents, smoothed over a tenth of the record, have about this rms; its presets suit it.
_PAPER_RMS = 2.8
_COARSE_BINS = 10
# Of two separations that are equal but for their sign, the earlier state's wins by this factor.
_TIE_BREAK = 1.01
# A moved pulse is looked for in steps of one in so many of the gate, and must fit this much better than an unmoved one.
_DELAY_STEPS = 40
_DELAY_BURDEN = 1.1
# Along an axis with less than this share of the widest separation, the states differ by rounding alone.
_NO_SEPARATION = 1e-9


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


def demodulate(traces: np.ndarray, cycles: float) -> np.ndarray:
    """Mix one real channel or an I, Q pair down to baseband. The phase is zero at each shot's first sample."""
    if not cycles:
        return traces
    return as_traces(as_complex(traces) * np.exp(-2j * np.pi * cycles * np.arange(traces.shape[1])))


def as_complex(traces: np.ndarray) -> np.ndarray:
    """I + iQ of two channels, or the one channel as it is: (…, channels) to (…)."""
    return traces[..., 0] + 1j * traces[..., 1] if traces.shape[-1] == 2 else traces[..., 0]


class _Run(NamedTuple):
    """Samples from `first` to `last`, and their chi-square beyond what noise gives."""

    evidence: float
    first: int
    last: int


def active_window(shots: Records, plain: Frontend) -> tuple[int, int]:
    """The samples in which the states differ, with a margin; the whole record unless that spares much of it."""
    if shots.samples < _FEWEST_SAMPLES:
        return 0, shots.samples
    baseband = replace(shots, traces=plain(shots.traces, dtype=float))
    freedom = (len(shots.states) - 1) * plain.components
    widths = {max(1, shots.samples // bins) for bins in _BIN_COUNTS}
    contrasts = {width: _contrasts(bin_samples(baseband.traces, width), shots) for width in widths}
    signal = max(_strongest_run(apart, width, freedom) for width, (apart, _) in contrasts.items())
    if signal.evidence < _LEAST_EVIDENCE:
        return 0, shots.samples
    # The pulse that all states share is often the plainer, and the states cannot differ long before or after it.
    common = max(_strongest_run(shared, width, plain.components) for width, (_, shared) in contrasts.items())
    overlap = min(signal.last, common.last) - max(signal.first, common.first)
    pulse = signal
    if overlap > _WITHIN_PULSE * (signal.last - signal.first) and signal.evidence < _MARGIN_EVIDENCE / _MARGIN:
        pulse = _Run(signal.evidence + common.evidence, min(signal.first, common.first), max(signal.last, common.last))
    length = pulse.last - pulse.first

    def is_dead(side: np.ndarray) -> bool:
        return side.shape[1] >= max(_FEWEST_DEAD, _MARGIN * length) and _is_empty(side, shots, signal.evidence)

    margin = max(_LEAST_MARGIN, round(length * max(_MARGIN, _MARGIN_EVIDENCE / pulse.evidence)))
    start = max(0, pulse.first - margin)
    stop = min(shots.samples, pulse.last + margin)
    traces = baseband.traces
    return start if is_dead(traces[:, :start]) else 0, stop if is_dead(traces[:, stop:]) else shots.samples


def _is_empty(side: np.ndarray, shots: Records, evidence: float) -> bool:
    """Whether the shots show no signal there, and would have shown a plateau. `evidence` is the pulse's chi-square."""
    freedom = (len(shots.states) - 1) * side.shape[2]
    binned = (bin_samples(side, max(1, side.shape[1] // bins)) for bins in _DEAD_BINS)
    excesses = [freedom * (_contrasts(each, shots)[0] - 1) for each in binned]
    as_one_bin = excesses[_DEAD_BINS.index(1)].sum() + freedom
    # An upper bound, since the root of a chi-square is about normal, with a deviation of at most 1.
    plateau = (as_one_bin**0.5 + _PLATEAU_SIGMAS) ** 2 - (freedom - 1)
    if plateau > _PLATEAU_SHARE * (evidence + plateau):
        return False
    least = _DEAD_SHARE * evidence
    return all(each.sum() < max(least, _DEAD_SIGMAS * (2 * len(each) * freedom) ** 0.5) for each in excesses)


def _strongest_run(contrast: np.ndarray, width: int, freedom: int) -> _Run:
    totals = np.cumsum([0, *(contrast - 1 - _BIN_SIGMAS * (2 / freedom) ** 0.5)])
    last = int((totals - np.minimum.accumulate(totals)).argmax())
    first = int(totals[: last + 1].argmin())
    return _Run(freedom * float(totals[last] - totals[first]), first * width, last * width)


def _contrasts(traces: np.ndarray, shots: Records) -> tuple[np.ndarray, np.ndarray]:
    """For each bin: how far the states' means differ, and how far their mean is from its usual level.

    Each is 1 on average where there is only noise.
    """
    means = replace(shots, traces=traces).state_means()
    spare = len(shots) - len(means)
    if spare:
        noise = np.median(((traces - means[shots.labels]) ** 2).sum(axis=(0, 2))) / spare
    else:
        noise = np.median((np.diff(means - means.mean(axis=0), axis=1) ** 2).sum(axis=(0, 2))) / (len(means) - 1)
    common = np.average(means, axis=0, weights=shots.counts)
    apart = shots.counts @ ((means - common) ** 2).sum(axis=2)
    shared = len(shots) * ((common - np.median(common, axis=0)) ** 2).sum(axis=1)
    noise += 1e-12 * apart.max() + 1e-300
    return apart / (len(means) - 1) / noise, shared / noise


def derive_frontend(train: Records, cycles: float) -> Frontend:
    """Gate on the pulse, centre between the states, round the noise, turn the widest separation first, and scale."""
    means = train.state_means()
    some = train.at_most(_MOST_SHOTS)
    components = 2 if cycles else train.channels
    plain = Frontend(dc_level(means, cycles), cycles, 1, np.zeros(components), np.eye(components), step=1.0)
    white = np.eye(components) if cycles else noise_whitening(some)
    start, stop = active_window(some, replace(plain, axes=white))
    is_gated = (start, stop) != (0, train.samples)
    plain = replace(plain, width=-(-(stop - start) // _MOST_BINS), start=start, stop=stop if is_gated else None)
    baseband = plain(means, dtype=float)
    plain = replace(plain, pulse=baseband.mean(axis=0))
    axes = white @ _principal_axes(coarse(baseband - plain.pulse).reshape(-1, components) @ white)
    rms = np.sqrt(((coarse(plain(some.traces, dtype=float)) @ white) ** 2).sum(axis=2).mean())
    if not rms > 1e-12 * abs(means).max():
        raise InputError("Every shot is the same: the shots hold no signal.")
    return replace(plain, axes=axes * _PAPER_RMS / rms)


def _principal_axes(separations: np.ndarray) -> np.ndarray:
    """The widest first. An axis has no sign of its own, so each points along the largest separation on it."""
    axes = np.linalg.eigh(separations.T @ separations)[1][:, ::-1]
    along = separations @ axes * np.linspace(_TIE_BREAK, 1, len(separations))[:, None]
    largest = along[abs(along).argmax(axis=0), range(len(axes))]
    return axes * np.where(largest < 0, -1, 1)


def dc_level(means: np.ndarray, cycles: float) -> np.ndarray:
    """Each channel's DC level. The taper keeps a tone out of it."""
    return np.average(means.mean(axis=0), axis=0, weights=np.hanning(means.shape[1] + 2)[1:-1] if cycles else None)


def coarse(traces: np.ndarray) -> np.ndarray:
    return bin_samples(traces, max(1, traces.shape[1] // _COARSE_BINS))


def realigned(frontend: Frontend, stored_means: np.ndarray, shots: Records, cycles: float) -> Frontend:
    """The front end that lays the mean traces of new shots onto those that a model was fitted on.

    `cycles` is the front end's own tone, with the sign that it has in the new shots.
    """
    means = shots.state_means()
    offset = dc_level(means, frontend.cycles)
    moved = replace(frontend, cycles=cycles, pulse=None, offset=offset, centre=np.zeros(frontend.components))
    stored = stored_means.astype(float)
    # A phase drifts in the lab's own I and Q, so old and new are compared there.
    inverse = np.linalg.inv(frontend.axes)
    old = coarse(stored - stored.mean(axis=0)).reshape(-1, frontend.components) @ inverse

    def overlap(delay: int) -> np.ndarray:
        new = _delayed(moved, delay)(means - means.mean(axis=0) + offset, dtype=float)
        return (coarse(new).reshape(old.shape) @ inverse).T @ old

    # A gated pulse may have moved within the record.
    stride = max(1, frontend.width * stored.shape[1] // _DELAY_STEPS)
    delays = range(-(moved.start // stride) * stride, shots.samples - moved.stop + 1, stride) if moved.stop else [0]
    delay = max(delays, key=lambda delay: np.linalg.norm(overlap(delay), "nuc") * (1 if delay else _DELAY_BURDEN))
    left, sizes, right = np.linalg.svd(overlap(delay))
    if not sizes.sum() > 0:
        raise InputError("The new shots hold no signal: every state has the same trace.")
    if len(sizes) > 1 and sizes[-1] < _NO_SEPARATION * sizes[0]:
        # Two points cannot tell a turn from its mirror image, and a drift is a turn.
        left[:, -1] *= np.sign(np.linalg.det(left @ right))
    # The gain that takes old to new, inverted: noise in the few new shots does not bias it.
    axes = left @ right @ frontend.axes * ((old**2).sum() / sizes.sum())
    aligned = replace(_delayed(moved, delay), axes=axes)
    return replace(aligned, pulse=(aligned(means, dtype=float) - stored).mean(axis=0) @ np.linalg.inv(axes))


def _delayed(frontend: Frontend, delay: int) -> Frontend:
    return replace(frontend, start=frontend.start + delay, stop=frontend.stop and frontend.stop + delay)
