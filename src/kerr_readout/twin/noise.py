"""What is added to a path's trace, and its M step: the noise's colour, its spurs, and the strength of each kind."""

from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.optimize

# A channel that is dead, or a copy of the other, keeps this share of the noise's power.
_FLOOR = 1e-4
_QUARTER_TURN = np.array([[0.0, -1], [1, 0]])
_MIRROR = np.diag([1.0, -1])

_MOST_SPURS = 4
# Frequencies that are tried. A strong spur must be placed finely, or a part of it is left over.
_FREQUENCIES = 4096
# What a spur must add to the log-likelihood. Among so many frequencies, noise alone seldom gives half of it.
_LEAST_GAIN = 16.0

# The autoregression looks back at most so many bins, and at most this share of the record.
_HIGHEST_ORDER = 8
_LONGEST_MEMORY = 0.25
# Until the jumps are known they would pass for slow noise, so the memory is short, and a spur must be unlike a jump:
# it has so many cycles, or is so round.
_HIGHEST_EARLY_ORDER = 2
_FEWEST_EARLY_CYCLES = 1.0
_LEAST_EARLY_ROUNDNESS = 0.7
# The correlation times of the slow kinds, as shares of the record.
_SLOW_TIMES = (0.08, 0.3, np.inf)
# A kind of noise joins if its strength is this many standard errors. It stays on less, or the fit would go in circles.
_TO_JOIN = 3.0
_TO_STAY = 1.5
# The fast noise keeps at least this share of what the autoregression gave it, so that the sum stays invertible.
_LEAST_FAST = 0.1
_JITTER = 1e-9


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


@dataclass(frozen=True, eq=False)
class Noise:
    """The first three are covariances of a shot's values, (bins · components,) squared.

    Attributes:
        fast: The amplifiers' noise, in any colour.
        slow: Drifts within a shot, and a baseline that wanders between shots.
        spurs: Stray tones whose phase is new in each shot.
        wander: The variance from shot to shot of the relative gain, and of the phase.
    """

    fast: np.ndarray
    slow: np.ndarray
    spurs: np.ndarray
    wander: np.ndarray

    @classmethod
    def of(cls, covariance: np.ndarray, wander: np.ndarray | None = None) -> "Noise":
        """Where its parts are not known."""
        nothing = np.zeros_like(covariance)
        return cls(covariance, nothing, nothing, np.zeros(2) if wander is None else wander)

    @cached_property
    def covariance(self) -> np.ndarray:
        return self.fast + self.slow + self.spurs

    @cached_property
    def whitener(self) -> np.ndarray:
        """Values times this are white. It is triangular, so it whitens the first bins from those alone."""
        factor = np.linalg.cholesky(self.covariance)
        return scipy.linalg.lapack.dtrtri(factor, lower=True)[0].T

    def with_wander(self, unit_wanders: np.ndarray) -> np.ndarray:
        """The covariance about some trace, given what a unit variance of gain and of phase adds there."""
        return self.covariance + np.tensordot(self.wander, unit_wanders, 1)

    def over(self, bins: int, components: int) -> "Noise":
        """In a record of so many bins. Any further one follows from those before it as the last known one does."""
        known, size = len(self.whitener), bins * components
        whitener = np.pad(self.whitener, (0, size))[:size, :size]
        for end in range(known + components, size + 1, components):
            whitener[end - known : end, end - components : end] = self.whitener[:, -components:]
        factor = scipy.linalg.lapack.dtrtri(whitener)[0]
        return Noise.of(factor.T @ factor, self.wander)


@dataclass(frozen=True, eq=False)
class Residuals:
    """The shots less their paths' traces. The states stay apart, since it takes two to tell gain from phase.

    Attributes:
        scatters: Each state's mean outer product, (states, values, values).
        shots: How many each state has.
        wanders: What a unit variance of gain and of phase would add to each, (states, 2, values, values).
    """

    scatters: np.ndarray
    shots: np.ndarray
    wanders: np.ndarray
    components: int

    @property
    def bins(self) -> int:
        return self.scatters.shape[1] // self.components

    @property
    def scatter(self) -> np.ndarray:
        return np.average(self.scatters, axis=0, weights=self.shots)

    @property
    def wander(self) -> np.ndarray:
        return np.average(self.wanders, axis=0, weights=self.shots)


def update_noise(noise: Noise, residuals: Residuals, with_slow: bool) -> Noise:
    noise = replace(noise, fast=_update_colour(noise, residuals, with_slow))
    background = noise.with_wander(residuals.wander) - noise.spurs
    spurs = find_spurs(residuals.scatter, residuals.shots.sum(), background, residuals.components)
    if not with_slow:
        kept = [spur.covariance for spur in spurs if _is_unlike_a_jump(spur)]
        return replace(noise, spurs=sum(kept, np.zeros_like(noise.fast)))
    return _update_strengths(noise, [spur.covariance for spur in spurs], residuals)


def _is_unlike_a_jump(spur: Spur) -> bool:
    return spur.cycles >= _FEWEST_EARLY_CYCLES or spur.roundness >= _LEAST_EARLY_ROUNDNESS


def _update_colour(noise: Noise, residuals: Residuals, with_slow: bool) -> np.ndarray:
    """The autoregression of the fast noise's expected share of the residuals, as in factor analysis."""
    share = np.linalg.solve(noise.with_wander(residuals.wander), noise.fast).T
    scatter = share @ residuals.scatter @ share.T + noise.fast - share @ noise.fast
    order = min(_HIGHEST_ORDER if with_slow else _HIGHEST_EARLY_ORDER, int(_LONGEST_MEMORY * residuals.bins))
    return autoregressive_covariance(scatter, residuals.shots.sum(), residuals.components, order)


@cache
def _slow_kinds(bins: int, components: int) -> np.ndarray:
    lags = abs(np.arange(bins)[:, None] - np.arange(bins))
    return np.array([np.kron(np.exp(-lags / (share * bins)), np.eye(components)) for share in _SLOW_TIMES])


def _update_strengths(noise: Noise, spurs: list[np.ndarray], residuals: Residuals) -> Noise:
    """One step of Fisher scoring, on the weights of the fast noise, the slow kinds, the spurs and the wander."""
    stationary = np.array([noise.fast, *_slow_kinds(residuals.bins, residuals.components), *spurs])
    size = len(stationary) + len(noise.wander)
    information = np.zeros((size, size))
    targets = np.zeros(size)
    for scatter, shots, wanders in zip(residuals.scatters, residuals.shots, residuals.wanders, strict=True):
        precision = np.linalg.inv(noise.with_wander(wanders) - noise.spurs + sum(spurs))
        shaped = precision @ np.concatenate([stationary, wanders])
        information += shots / 2 * shaped.reshape(size, -1) @ shaped.mT.reshape(size, -1).T
        targets += shots / 2 * shaped.reshape(size, -1) @ (scatter @ precision).ravel()
    has_joined = np.array([True, *[noise.slow.any()] * len(_SLOW_TIMES), *[True] * len(spurs), *(noise.wander > 0)])
    needed = np.where(has_joined, _TO_STAY, _TO_JOIN)
    strengths, wander = np.split(_significant_strengths(information, targets, needed), [len(stationary)])
    strengths[0] = max(strengths[0], _LEAST_FAST)
    fast, slow, tones = np.split(strengths[:, None, None] * stationary, [1, 1 + len(_SLOW_TIMES)])
    return Noise(fast[0], slow.sum(axis=0), tones.sum(axis=0), wander)


def _significant_strengths(information: np.ndarray, targets: np.ndarray, needed: np.ndarray) -> np.ndarray:
    """Drop one kind at a time, while that costs the likelihood less than chance would. The first always stays."""
    kept = np.arange(len(targets))
    gain, strengths = _nonnegative_strengths(information, targets, kept)
    while len(others := np.flatnonzero(strengths[1:]) + 1):
        without = {other: _nonnegative_strengths(information, targets, kept[kept != other]) for other in others}
        weakest = max(without, key=lambda other: without[other][0] + needed[other] ** 2)
        if gain - without[weakest][0] > needed[weakest] ** 2:
            break
        kept = kept[kept != weakest]
        gain, strengths = without[weakest]
    return strengths


def _nonnegative_strengths(information: np.ndarray, targets: np.ndarray, kinds: np.ndarray) -> tuple[float, np.ndarray]:
    """The best strengths of these kinds alone, after twice the log-likelihood that they gain."""
    scale = (np.diag(information)[kinds] + _JITTER) ** -0.5
    factor = np.linalg.cholesky(
        information[np.ix_(kinds, kinds)] * np.outer(scale, scale) + _JITTER * np.eye(len(kinds))
    )
    strengths = np.zeros(len(targets))
    strengths[kinds] = scale * scipy.optimize.nnls(factor.T, np.linalg.solve(factor, scale * targets[kinds]))[0]
    return float(strengths @ (2 * targets - information @ strengths)), strengths
