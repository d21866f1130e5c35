"""Making the noise equally wide along every axis of the channels, so that their relative scale does not matter."""

from dataclasses import replace

import numpy as np

from kerr_readout.records.records import Records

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
