"""Finding the pulse in a record: the samples in which the states differ."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from kerr_readout.classifier.frontend import Frontend
from kerr_readout.records.records import Records, bin_samples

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
# A side is cut off if it has at least so many samples and a margin's length, and in so many bins shows less than this
# share of the pulse's contrast, or no more than so many standard deviations of noise.
_FEWEST_DEAD = 8
_DEAD_BINS = 4
_DEAD_SHARE = 0.02
_DEAD_SIGMAS = 3


class _Run(NamedTuple):
    """Samples from `first` to `last`, and their contrast beyond what noise gives."""

    excess: float
    first: int
    last: int


def active_window(shots: Records, plain: Frontend) -> tuple[int, int]:
    """The samples in which the states differ, with a margin; the whole record unless that spares much of it."""
    if shots.samples < _FEWEST_SAMPLES:
        return 0, shots.samples
    freedom = (len(shots.states) - 1) * plain.components
    baseband = plain(shots.traces, dtype=float)
    widths = {max(1, shots.samples // bins) for bins in _BIN_COUNTS}
    pulse = max(_strongest_run(baseband, shots, width, freedom) for width in widths)
    if pulse.excess * freedom < _LEAST_EVIDENCE:
        return 0, shots.samples
    length = pulse.last - pulse.first

    def is_dead(side: np.ndarray) -> bool:
        if side.shape[1] < max(_FEWEST_DEAD, _MARGIN * length):
            return False
        excess = (_contrast(bin_samples(side, side.shape[1] // _DEAD_BINS), shots) - 1).sum()
        return bool(excess < max(_DEAD_SHARE * pulse.excess, _DEAD_SIGMAS * (2 * _DEAD_BINS / freedom) ** 0.5))

    margin = max(_LEAST_MARGIN, round(_MARGIN * length))
    start = max(0, pulse.first - margin)
    stop = min(shots.samples, pulse.last + margin)
    return start if is_dead(baseband[:, :start]) else 0, stop if is_dead(baseband[:, stop:]) else shots.samples


def _strongest_run(baseband: np.ndarray, shots: Records, width: int, freedom: int) -> _Run:
    excesses = _contrast(bin_samples(baseband, width), shots) - 1 - _BIN_SIGMAS * (2 / freedom) ** 0.5
    totals = np.cumsum([0, *excesses])
    last = int((totals - np.minimum.accumulate(totals)).argmax())
    first = int(totals[: last + 1].argmin())
    return _Run(float(totals[last] - totals[first]), first * width, last * width)


def _contrast(traces: np.ndarray, shots: Records) -> np.ndarray:
    """For each bin, how far the states' means differ: 1 on average where only noise sets them apart."""
    means = replace(shots, traces=traces).state_means()
    spare = len(shots) - len(means)
    if spare:
        noise = np.median(((traces - means[shots.labels]) ** 2).sum(axis=(0, 2))) / spare
    else:
        noise = np.median((np.diff(means - means.mean(axis=0), axis=1) ** 2).sum(axis=(0, 2))) / (len(means) - 1)
    apart = shots.counts @ ((means - np.average(means, axis=0, weights=shots.counts)) ** 2).sum(axis=2)
    return apart / (len(means) - 1) / (noise + 1e-12 * apart.max() + 1e-300)
