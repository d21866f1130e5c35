"""The M step of the noise: its colour, its spurs, and then the strength of each kind that the shots show."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import scipy.optimize

from kerr_readout.twin.autoregression import autoregressive_covariance
from kerr_readout.twin.noise import Noise
from kerr_readout.twin.spurs import Spur, find_spurs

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
# A kind of noise joins if its strength is this many standard errors. It stays on less, or rounds would go in circles.
_TO_JOIN = 3.0
_TO_STAY = 1.5
# The fast noise keeps at least this share of what the autoregression gave it, so that the sum stays invertible.
_LEAST_FAST = 0.1
_JITTER = 1e-9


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
