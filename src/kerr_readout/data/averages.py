"""What the means of shots show: whether they are mean traces already, and whether they follow some labels."""

import itertools

import numpy as np

from kerr_readout.data.records import Records, Shots
from kerr_readout.errors import LIMITS

# In widths of the noise. The best readouts set single shots about 12 apart, and a few always lie in the wrong place.
SUSPICIOUS_SEPARATION = 20.0
_AVERAGED_SEPARATION = 40.0
# Nobody keeps more averages of a state than this.
MOST_AVERAGES = 50
# Single shots are independent. A mean trace's neighbouring samples correlate by more than this, and drift far less.
_SMOOTH = 0.8
_FEWEST_SAMPLES = 16
# Neighbouring qubits' means differ by twice the variance of them all, and neighbouring samples' by less than this.
_MOST_ROUGHNESS = 0.3
# In a longer mean trace, tones show as half the power in a tenth of the spectrum.
_LONG_ENOUGH_FOR_TONES = 256
# So few values a shot show no course in time.
TOO_FEW_SAMPLES = 8
# What chance could give is a chi-square's mean, and so many roots of that more.
_CHANCE_WIDTHS = 6


def separation(shots: Records) -> float:
    """How far the closest two states lie apart behind a matched filter, in widths of the noise. 0 if it cannot tell."""
    if shots.counts.min() < 2:
        return 0.0
    values = shots.traces.reshape(len(shots), -1).astype(float)
    means = np.stack([values[shots.labels == state].mean(axis=0) for state in range(len(shots.states))])
    residuals = values - means[shots.labels]
    freedom = len(shots) - len(means)
    variances = (residuals**2).sum(axis=0) / freedom

    def between(one: int, other: int) -> float:
        gap = means[one] - means[other]
        # The means' own noise widens the gap.
        square = gap @ gap - variances.sum() * (1 / shots.counts[one] + 1 / shots.counts[other])
        if not square > 0:
            return 0.0
        # Few shots may show too little noise along the gap, but not in every sample.
        noise = max(((residuals @ gap) ** 2).sum() / freedom, variances @ gap**2) / (gap @ gap)
        return float(np.sqrt(square / noise)) if noise else np.inf

    return min(itertools.starmap(between, itertools.combinations(range(len(means)), 2)), default=0.0)


def are_means(traces: Records) -> bool:
    """Whether traces are too few to be anything else, or few and far too clean."""
    return traces.counts.max() == 1 or separation(traces) > _AVERAGED_SEPARATION


def contrast(traces: np.ndarray, labels: np.ndarray) -> float:
    """The variance between the labels' mean shots, over one sample's noise, less what chance could give."""
    values = np.nan_to_num(traces.reshape(len(traces), -1).astype(float))
    groups = np.unique(labels, return_inverse=True)[1]
    means = np.stack([values[groups == group].mean(axis=0) for group in range(groups.max() + 1)])[groups]
    noise = (values - means).var() or np.inf
    freedom = groups.max() * values.shape[1]
    by_chance = (freedom + _CHANCE_WIDTHS * freedom**0.5) / len(values)
    return means.var(axis=0).sum() / noise - by_chance


def may_be_qubits(shots: Shots) -> bool:
    """Whether the samples could be several qubits' points. Their means jump from one to the next, as a tone's do."""
    count = shots.traces.shape[1]
    if count > LIMITS["qubits in a file"] or contrast(shots.traces, shots.labels) <= 0:
        return False
    states = [shots.traces[shots.labels == state].astype(float) for state in np.unique(shots.labels)]
    means = np.stack([own.mean(axis=0) for own in states])
    noise = sum(np.diff(own, axis=1).var(axis=0).sum() / len(own) for own in states)
    is_rough = np.square(np.diff(means, axis=1)).sum() > 2 * noise + _MOST_ROUGHNESS * means.var(axis=1).sum() * count
    power = np.sort(np.square(abs(np.fft.rfft(means, axis=1)[:, 1:])).sum(axis=(0, 2)))
    has_tones = count > _LONG_ENOUGH_FOR_TONES and power[-len(power) // 10 :].sum() > power.sum() / 2
    return count <= TOO_FEW_SAMPLES or (is_rough and not has_tones)


def is_smooth(points: np.ndarray) -> bool:
    """Whether values (entries, channels) follow one another as a trace's samples do, with or without a tone."""
    if len(points) < _FEWEST_SAMPLES or not np.isfinite(points).all():
        return False
    values = points[:, 0] + 1j * points[:, 1] if points.shape[1] == 2 else points[:, 0].astype(float)
    values = values - values.mean()
    power = np.vdot(values, values).real
    return bool(power > 0 and abs(np.vdot(values[:-1], values[1:])) > _SMOOTH * power)
