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
