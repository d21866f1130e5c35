"""A front end for shots in a lab's own units, from the training shots alone.

Everything is expressed through the differences between the states' mean traces, so gain, offset, IQ rotation,
conjugation, a common pulse, dead time and the unit of time drop out. The noise sets the channels' relative scale.
"""

from dataclasses import replace

import numpy as np

from kerr_readout.classifier.frontend import Frontend
from kerr_readout.classifier.gate import active_window
from kerr_readout.classifier.whitening import noise_whitening
from kerr_readout.errors import InputError
from kerr_readout.records.records import Records, bin_samples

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


def derive_frontend(train: Records, cycles: float) -> Frontend:
    """Gate on the pulse, centre between the states, round the noise, turn the widest separation first, and scale."""
    means = train.state_means()
    some = train.at_most(_MOST_SHOTS)
    components = 2 if cycles else train.channels
    plain = Frontend(level_of(means, cycles), cycles, 1, np.zeros(components), np.eye(components), step=1.0)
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


def level_of(means: np.ndarray, cycles: float) -> np.ndarray:
    """Each channel's DC level. The taper keeps a tone out of it."""
    return np.average(means.mean(axis=0), axis=0, weights=np.hanning(means.shape[1] + 2)[1:-1] if cycles else None)


def coarse(traces: np.ndarray) -> np.ndarray:
    return bin_samples(traces, max(1, traces.shape[1] // _COARSE_BINS))


def realigned(frontend: Frontend, stored_means: np.ndarray, shots: Records, cycles: float) -> Frontend:
    """The front end that lays the mean traces of new shots onto those that a model was fitted on.

    `cycles` is the front end's own tone, with the sign that it has in the new shots.
    """
    means = shots.state_means()
    offset = level_of(means, frontend.cycles)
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
