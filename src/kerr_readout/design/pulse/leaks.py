"""The twin's chain of levels under another pulse."""

import numpy as np
import scipy.ndimage

from kerr_readout.design.pulse.bench import FINE_STEPS, Bench
from kerr_readout.twin.chain import Chain

# The paths try a rare leak at only a few times, so each burst is spread over this share of the record.
_BURST_WIDTH = 0.05


def chain_under(bench: Bench, heights: np.ndarray) -> Chain:
    """Steady rates stay as they are. A burst of leaks moves to where the photons pass the same level again."""
    chain = bench.twin.device_model.chain
    bins = bench.bins_for(len(heights))
    steady = np.median(chain.timing, axis=2, keepdims=True)
    bursts = (chain.timing - steady).clip(min=0)
    moved = np.zeros((*chain.rates.shape, bins + 1))
    before = _progress(bench, bench.seen_pulse, chain.bins)
    after = _progress(bench, heights, bins)
    for state in range(bench.states):
        edges = np.searchsorted(after[state], before[state]).clip(max=bins)
        moved[state] = bursts[state] @ np.eye(bins + 1)[edges]
    timing = steady + scipy.ndimage.gaussian_filter1d(moved, _BURST_WIDTH * bins, axis=2)
    means = timing.mean(axis=2)
    return Chain(chain.rates * means, chain.preparation, timing / means[..., None])


def _progress(bench: Bench, heights: np.ndarray, bins: int) -> np.ndarray:
    """For each state and edge of a bin: from 0 to 1 as the photons rise to their peak, and on to 2 as they fall."""
    photons = bench.fields(heights, [bench.fit.best]).photons[0].numpy()
    shares = photons / photons.max(axis=1, keepdims=True).clip(min=np.finfo(float).tiny)
    risen = np.maximum.accumulate(shares, axis=1)
    fallen = 1 - np.maximum.accumulate(shares[:, ::-1], axis=1)[:, ::-1]
    times = bench.fit.best.line.delay + bench.in_bins(len(heights) / FINE_STEPS) * np.arange(1, FINE_STEPS + 1)
    return np.array([np.interp(np.arange(bins + 1), times, own, left=0) for own in risen + fallen])
