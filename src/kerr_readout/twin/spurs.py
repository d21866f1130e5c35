"""Finding stray tones in the noise. Each has a frequency, an ellipse in I and Q, and a new phase in every shot."""

from typing import NamedTuple

import numpy as np

_MOST_SPURS = 4
# Frequencies that are tried. A strong spur must be placed finely, or a part of it is left over.
_FREQUENCIES = 4096
# What a spur must add to the log-likelihood. Among so many frequencies, noise alone seldom gives half of it.
_LEAST_GAIN = 16.0


class Spur(NamedTuple):
    """
    Attributes:
        cycles: Within a record.
        roundness: 1 if it runs in a circle in I and Q, and 0 if along a line.
        covariance: What it adds to the noise's.
    """

    cycles: float
    roundness: float
    covariance: np.ndarray


def find_spurs(scatter: np.ndarray, shots: float, background: np.ndarray, components: int) -> list[Spur]:
    """In the mean outer product of so many residuals, beyond the covariance `background`. The strongest comes first."""
    spurs: list[Spur] = []
    while len(spurs) < _MOST_SPURS and (spur := _strongest(scatter, shots, background, components)):
        spurs.append(spur)
        background = background + spur.covariance
    return spurs


def _strongest(scatter: np.ndarray, shots: float, background: np.ndarray, components: int) -> Spur | None:
    """Behind the best filter for each tone, the power that is seen over the power that is expected."""
    bins = len(scatter) // components
    precision = np.linalg.inv(background)
    expected = _spectrum(precision, components)
    ratios = np.linalg.solve(expected, _spectrum(precision @ scatter @ precision, components))
    peak = int(_largest_eigenvalues(ratios).argmax())
    values, vectors = np.linalg.eig(ratios[peak])
    ellipse = vectors[:, values.real.argmax()]
    wave = np.kron(np.exp(2j * np.pi * peak / _FREQUENCIES * np.arange(bins)), ellipse)
    shape = np.outer(wave, wave.conj()).real

    # The strength and its gain, by one step of Fisher scoring and then exactly.
    shaped = precision @ shape
    excess = precision @ scatter - np.eye(len(scatter))
    strength = (shaped * excess.T).sum() / (shaped * shaped.T).sum()
    if strength <= 0:
        return None
    gain = shots * (_misfit(scatter, background) - _misfit(scatter, background + strength * shape)) / 2
    roundness = float(np.sqrt(max(0, 1 - abs(ellipse @ ellipse) ** 2)))
    return Spur(peak * bins / _FREQUENCIES, roundness, strength * shape) if gain > _LEAST_GAIN else None


def _spectrum(matrix: np.ndarray, components: int) -> np.ndarray:
    """wᴴ · matrix · w for the waves w of each frequency in each component: (frequencies, components, components)."""
    bins = len(matrix) // components
    blocks = matrix.reshape(bins, components, bins, components)
    by_lag = np.zeros((_FREQUENCIES, components, components))
    for lag in range(bins):
        by_lag[lag] = blocks.trace(-lag, axis1=0, axis2=2)
        by_lag[-lag] = by_lag[lag].T
    return np.fft.rfft(by_lag, axis=0)


def _largest_eigenvalues(matrices: np.ndarray) -> np.ndarray:
    """Of matrices of one or two rows with real eigenvalues, from their mean and their spread."""
    size = matrices.shape[1]
    mean = np.einsum("fii->f", matrices).real / size
    mean_square = np.einsum("fij,fji->f", matrices, matrices).real / size
    return mean + np.sqrt(np.maximum(mean_square - mean**2, 0))


def _misfit(scatter: np.ndarray, covariance: np.ndarray) -> float:
    """Twice the negative log-likelihood of a shot."""
    return float(np.linalg.slogdet(covariance)[1] + np.linalg.solve(covariance, scatter).trace())
