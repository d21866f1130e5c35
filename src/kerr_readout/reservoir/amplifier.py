"""The noise that an amplifier adds to a record."""

import numpy as np

from kerr_readout.records.records import bin_samples


def noise_covariance(conditioned: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """A bin's covariance in the white noise that matches these shots' own at low frequencies: (components,) * 2.

    Neighbouring blocks are compared, so that jumps and wander count for little.
    """
    width = max(1, conditioned.shape[1] // 50)
    blocks = bin_samples(conditioned, width).astype(float)
    for state in np.unique(labels):
        blocks[labels == state] -= blocks[labels == state].mean(axis=0)
    steps = (np.diff(blocks, axis=1) / 2**0.5 if blocks.shape[1] > 1 else blocks).reshape(-1, blocks.shape[2])
    return width * steps.T @ steps / len(steps)


def added_noise(covariance: np.ndarray, photons: float) -> np.ndarray:
    """What takes unit white noise to that of so many added photons. The record's own noise counts as half of one."""
    variances, axes = np.linalg.eigh(2 * photons * covariance)
    return (axes * variances.clip(0) ** 0.5).T.astype(np.float32)
