"""A front end for shots in a lab's own units, from the training shots alone.

Everything is expressed through the differences between the states' mean traces, so gain, offset, IQ rotation,
conjugation, a common pulse, dead time and the unit of time drop out.
"""

from dataclasses import replace

import numpy as np

from kerr_readout.classifier.frontend import Frontend
from kerr_readout.errors import InputError
from kerr_readout.records.records import Records, bin_samples

_MOST_BINS = 400
_MOST_SHOTS = 1500
# The paper's currents, smoothed over a tenth of the record, have about this rms; its presets suit it.
_PAPER_RMS = 2.8
# The window keeps this share of the signal's length on each side, for the ring-up and the ring-down.
_MARGIN = 0.25


def derive_frontend(train: Records, cycles: float) -> Frontend:
    """Gate on the pulse, centre between the states, turn their widest separation onto the first axis, and scale."""
    means, some = train.state_means(), train.at_most(_MOST_SHOTS)
    offset = level_of(means, cycles)
    components = 2 if cycles else train.channels
    plain = Frontend(offset, cycles, 1, np.zeros(components), np.eye(components), step=1.0)
    start, stop = _active_window(some, plain)
    gated = (start, stop) != (0, train.samples)
    plain = replace(plain, width=-(-(stop - start) // _MOST_BINS), start=start, stop=stop if gated else None)
    baseband = plain(means, dtype=float)
    plain = replace(plain, pulse=baseband.mean(axis=0))
    separations = coarse(baseband - plain.pulse).reshape(-1, components)
    axes = np.linalg.eigh(separations.T @ separations)[1][:, ::-1]
    # An axis has no sign of its own: point each along the largest separation on it, earlier states first.
    along = separations @ axes * np.linspace(1.01, 1, len(separations))[:, None]
    axes = axes * np.where(along[abs(along).argmax(axis=0), range(components)] < 0, -1, 1)
    rms = np.sqrt((coarse(plain(some.traces, dtype=float)) ** 2).sum(axis=2).mean())
    if not rms > 1e-12 * abs(means).max():
        raise InputError("Every shot is the same: the shots hold no signal.")
    return replace(plain, axes=axes * _PAPER_RMS / rms)


def level_of(means: np.ndarray, cycles: float) -> np.ndarray:
    """Each channel's DC level. The taper keeps a tone out of it."""
    return np.average(means.mean(axis=0), axis=0, weights=np.hanning(means.shape[1] + 2)[1:-1] if cycles else None)


def coarse(traces: np.ndarray) -> np.ndarray:
    return bin_samples(traces, max(1, traces.shape[1] // 10))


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


def _active_window(shots: Records, plain: Frontend) -> tuple[int, int]:
    """The samples in which the states differ, with a margin; the whole record unless that spares much of it."""
    whole, freedom = (0, shots.samples), (len(shots.states) - 1) * plain.components
    if shots.samples < 32:
        return whole
    baseband, best = plain(shots.traces, dtype=float), (0.0, *whole)
    for width in {max(1, shots.samples // bins) for bins in (16, 32, 64, 128, 256)}:
        # The run of bins with the most contrast beyond what noise gives.
        gains = np.cumsum([0, *(_contrast(bin_samples(baseband, width), shots) - 1 - 2 * (2 / freedom) ** 0.5)])
        last = int((gains - np.minimum.accumulate(gains)).argmax())
        first = int(gains[: last + 1].argmin())
        best = max(best, (float(gains[last] - gains[first]), first * width, last * width))
    total, first, last = best
    if total * freedom < 25:
        return whole

    def is_dead(side: np.ndarray) -> bool:
        if side.shape[1] < max(8, (last - first) / 4):
            return False
        excess = (_contrast(bin_samples(side, side.shape[1] // 4), shots) - 1).sum()
        return bool(excess < max(0.02 * total, 3 * (8 / freedom) ** 0.5))

    margin = max(4, round(_MARGIN * (last - first)))
    start, stop = max(0, first - margin), min(shots.samples, last + margin)
    return start if is_dead(baseband[:, :start]) else 0, stop if is_dead(baseband[:, stop:]) else shots.samples


def realigned(frontend: Frontend, stored_means: np.ndarray, shots: Records, cycles: float) -> Frontend:
    """The front end that lays the mean traces of new shots onto those that a model was fitted on.

    `cycles` is the front end's own tone, with the sign that it has in the new shots.
    """
    means = shots.state_means()
    moved = replace(frontend, cycles=cycles, pulse=None)
    moved = replace(moved, offset=level_of(means, frontend.cycles), centre=np.zeros(frontend.components))
    stored = stored_means.astype(float)
    old = coarse(stored - stored.mean(axis=0)).reshape(-1, frontend.components)

    def overlap(delay: int) -> np.ndarray:
        delayed = replace(moved, start=moved.start + delay, stop=moved.stop and moved.stop + delay)
        return coarse(delayed(means - means.mean(axis=0) + moved.offset, dtype=float)).reshape(old.shape).T @ old

    # A gated pulse may have moved within the record.
    stride = max(1, frontend.width * stored.shape[1] // 40)
    delays = range(-(moved.start // stride) * stride, shots.samples - moved.stop + 1, stride) if moved.stop else [0]
    delay = max(delays, key=lambda delay: np.linalg.norm(overlap(delay), "nuc") * (1 if delay else 1.1))
    left, sizes, right = np.linalg.svd(overlap(delay))
    if not sizes.sum() > 0:
        raise InputError("The new shots hold no signal: every state has the same trace.")
    # The gain that takes old to new, inverted: noise in the few new shots does not bias it.
    axes = frontend.axes @ left @ right * ((old**2).sum() / sizes.sum())
    moved = replace(moved, axes=axes, start=moved.start + delay, stop=moved.stop and moved.stop + delay)
    return replace(moved, pulse=(moved(means, dtype=float) - stored).mean(axis=0) @ np.linalg.inv(axes))
