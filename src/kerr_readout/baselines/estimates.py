"""Mean traces and noise covariances that stay usable when the shots are few."""

import numpy as np
import scipy.fft

from kerr_readout.records.records import Records

# Cosine modes are pooled in bands this wide in the log of their frequency.
_BAND_WIDTH = 0.3
# A band is kept if its power is this many standard deviations above the noise's.
_BAND_SIGMAS = 3
# With no signal found at all, this much of the lowest band is left, which makes a boxcar.
_LEAST_GAIN = 0.1


def smoothed_means(train: Records) -> tuple[np.ndarray, np.ndarray]:
    """What the states' mean traces share, and each one's own part with its noisy cosine modes shrunk away."""
    means = train.state_means()
    modes = scipy.fft.dct(means - means.mean(axis=0), axis=1, norm="ortho")
    power = (modes**2).sum(axis=(0, 2)) / (len(means) - 1)
    if len(train) > len(means):
        residuals = scipy.fft.dct(train.traces - means[train.labels], axis=1, norm="ortho")
        noise = (residuals**2).sum(axis=(0, 2)) / (len(train) - len(means)) * np.mean(1 / train.counts)
    else:
        noise = np.full_like(power, power[len(power) // 2 :].mean())
    # Wiener gains, with the powers pooled over bands that widen with frequency.
    band = np.unique(np.log(np.arange(len(power)) + 1.0) // _BAND_WIDTH, return_inverse=True)[1]
    ratio = np.bincount(band, noise) / (np.bincount(band, power) + 1e-300)
    gain = np.where(ratio < 1 / (1 + _BAND_SIGMAS / np.sqrt(np.bincount(band) * (len(means) - 1))), 1 - ratio, 0)
    gain[0] = max(gain[0], _LEAST_GAIN)
    return means.mean(axis=0), scipy.fft.idct(modes * gain[band, None], axis=1, norm="ortho")


def shrunk_covariance(residuals: np.ndarray) -> np.ndarray:
    """The Ledoit–Wolf estimate for centred rows. It is positive definite with fewer rows than columns."""
    from sklearn.covariance import ledoit_wolf_shrinkage  # slow to import

    rows, size = residuals.shape
    sample = residuals.T @ residuals / rows
    if not (level := np.trace(sample) / size) > 1e-20:
        return np.eye(size)
    # With two shots a state the estimated shrinkage can vanish, hence the floor.
    shrinkage = np.clip(ledoit_wolf_shrinkage(residuals, assume_centered=True), 1 / rows, 1)
    return (1 - shrinkage) * sample + shrinkage * level * np.eye(size)
