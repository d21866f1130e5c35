"""Noise of any colour, as a vector autoregression. The Bayesian information criterion chooses its form."""

from typing import NamedTuple

import numpy as np
import scipy.linalg

# A channel that is dead, or a copy of the other, keeps this share of the noise's power.
_FLOOR = 1e-4
_QUARTER_TURN = np.array([[0.0, -1], [1, 0]])
_MIRROR = np.diag([1.0, -1])


class _Symmetry(NamedTuple):
    """The maps of I and Q that leave the noise as it is, and the free numbers in each lag and in the innovation."""

    maps: tuple[np.ndarray, ...]
    per_lag: int
    per_innovation: int


_SYMMETRIES = {
    1: [_Symmetry((), 1, 1)],
    2: [
        _Symmetry((_QUARTER_TURN, _MIRROR), 1, 1),  # alike in I and Q
        _Symmetry((_QUARTER_TURN,), 2, 1),  # a band that is not centred on the tone
        _Symmetry((), 4, 3),  # a phase-sensitive amplifier
    ],
}


def autoregressive_covariance(scatter: np.ndarray, shots: float, components: int, highest_order: int) -> np.ndarray:
    """The best such noise for the mean outer product of so many residuals, (bins · components,) squared."""
    bins = len(scatter) // components
    lagged = _lagged_moments(scatter, components, highest_order)
    samples = shots * (bins - highest_order)
    candidates = []
    for symmetry in _SYMMETRIES[components]:
        moments = _symmetrised(lagged, symmetry, components)
        for order in range(highest_order + 1):
            log_volume = -2 * np.log(np.diag(_innovation_filter(moments, order, components)[:, -components:])).sum()
            freedom = order * symmetry.per_lag + symmetry.per_innovation
            candidates.append((samples * log_volume + freedom * np.log(samples), order, moments))
    _, order, moments = min(candidates, key=lambda candidate: candidate[0])
    return _covariance(moments, order, components, bins)


def _lagged_moments(scatter: np.ndarray, components: int, order: int) -> np.ndarray:
    """The second moments of `order` + 1 bins in a row, averaged along the record."""
    size = (order + 1) * components
    firsts = range(0, len(scatter) - size + 1, components)
    moments = np.mean([scatter[first : first + size, first : first + size] for first in firsts], axis=0)
    return moments + _FLOOR * np.trace(moments) / size * np.eye(size)


def _symmetrised(moments: np.ndarray, symmetry: _Symmetry, components: int) -> np.ndarray:
    for each in symmetry.maps:
        in_every_bin = np.kron(np.eye(len(moments) // components), each)
        moments = (moments + in_every_bin @ moments @ in_every_bin.T) / 2
    return moments


def _innovation_filter(moments: np.ndarray, order: int, components: int) -> np.ndarray:
    """What takes a bin and the `order` before it to the part that those do not predict, whitened."""
    size = (order + 1) * components
    factor = np.linalg.cholesky(moments[-size:, -size:])
    return scipy.linalg.lapack.dtrtri(factor, lower=True)[0][-components:]


def _covariance(moments: np.ndarray, order: int, components: int, bins: int) -> np.ndarray:
    filters = [_innovation_filter(moments, lags, components) for lags in range(order + 1)]
    whitener = np.zeros((bins * components,) * 2)
    for index in range(bins):
        # The first bins have fewer before them.
        taps = filters[min(index, order)]
        end = (index + 1) * components
        whitener[end - components : end, end - taps.shape[1] : end] = taps
    factor = scipy.linalg.lapack.dtrtri(whitener, lower=True)[0]
    return factor @ factor.T
