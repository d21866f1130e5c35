"""The Markov chain of the qubit's levels, and its M step. Time counts bins."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.ndimage

from kerr_readout.twin.levels import PLAIN, Ladder
from kerr_readout.twin.paths import Paths

# Each prior is given as what has already been seen. The rates' is that this share of excited shots decays within a
# record, which counts as half a jump. Each transition's own rate then stays near the typical one by a few jumps more.
USUAL_DECAY = 0.04
_TYPICAL_RATE_JUMPS = 0.5
_OWN_RATE_JUMPS = 1.5
# Two jumps a record are the most that a path holds, so a faster rate would mean nothing.
_MOST_JUMPS_A_RECORD = 3.0
# The same two stages for a wrong preparation. The first is weak, since a warm qubit starts wrong in one shot of five.
_USUAL_MISPREPARED = 0.01
_TYPICAL_MISPREPARED_SHOTS = 0.3
_OWN_MISPREPARED_SHOTS = 1.5
# A shot seldom starts at a level that was never prepared. This is the chance, as a share of a wrong state's.
_UNPREPARED_START = 0.03
# Leakage may come at one moment, as when the photons cross a threshold. This many jumps at random times are imagined,
# and those seen are spread over about so many bins.
_TIMING_JUMPS = 4.0
_TIMING_BLUR = 1.0


@dataclass(frozen=True, eq=False)
class Chain:
    """
    Attributes:
        rates: Of jumps, (from, to), averaged over the record.
        preparation: P(first level | label), (states, levels).
        timing: The rate at each edge over that average, (from, to, bins + 1). It is 1 but for leakage.
    """

    rates: np.ndarray
    preparation: np.ndarray
    timing: np.ndarray

    @classmethod
    def usual(cls, ladder: Ladder, bins: int) -> "Chain":
        """What the priors alone give."""
        rates = ladder.usual_rates() * USUAL_DECAY / bins
        preparation = _usual_preparation(ladder.states, len(rates), _USUAL_MISPREPARED)
        return cls(rates, preparation, np.ones((*rates.shape, bins + 1)))

    @property
    def bins(self) -> int:
        return self.timing.shape[2] - 1

    def extended(self, ladder: Ladder) -> "Chain":
        """With the ladder's further levels as the priors give them."""
        usual = self.usual(ladder, self.bins)
        old = slice(len(self.rates))
        usual.rates[old, old] = self.rates
        usual.timing[old, old] = self.timing
        usual.preparation[:, old] = self.preparation
        return replace(usual, preparation=usual.preparation / usual.preparation.sum(axis=1, keepdims=True))

    def path_weights(self, paths: Paths) -> np.ndarray:
        """P(path | its first level)."""
        hazards = (self.rates[..., None] * self.timing)[paths.transitions]
        survival = np.exp(-paths.exposure @ self.rates.sum(axis=1))
        weights = paths.spans * np.where(paths.is_jump, hazards, 1).prod(axis=1) * survival
        return weights / np.bincount(paths.first, weights)[paths.first]

    def path_priors(self, paths: Paths) -> np.ndarray:
        """P(path | label), (states, paths)."""
        return self.preparation[:, paths.first] * self.path_weights(paths)


def update_chain(chain: Chain, ladder: Ladder, paths: Paths, counts: np.ndarray) -> Chain:
    """From the expected number of each state's shots on each path, (states, paths)."""
    taken = counts.sum(axis=0)
    jumps = paths.jumps_by_edge(taken).sum(axis=2)
    starts = counts @ (paths.first[:, None] == np.arange(len(chain.rates)))
    return Chain(
        rates=_update_rates(jumps, taken @ paths.exposure, ladder.usual_rates(), paths.bins),
        preparation=_update_preparation(starts),
        timing=_update_timing(taken, paths, len(ladder.rungs)),
    )


def _update_rates(jumps: np.ndarray, exposure: np.ndarray, usual: np.ndarray, bins: int) -> np.ndarray:
    """Jumps over the time spent, under a gamma prior about the rate that the likeliest transitions share."""
    is_likely = usual >= min(usual.max(), PLAIN / 2)
    chances = usual * exposure[:, None]
    imagined_time = _TYPICAL_RATE_JUMPS * bins / USUAL_DECAY
    typical = (jumps[is_likely].sum() + _TYPICAL_RATE_JUMPS) / (chances[is_likely].sum() + imagined_time)
    rates = (jumps + _OWN_RATE_JUMPS * usual) / (exposure[:, None] + _OWN_RATE_JUMPS / typical)
    return np.minimum(rates, _MOST_JUMPS_A_RECORD / bins) * (usual > 0)


def _update_preparation(starts: np.ndarray) -> np.ndarray:
    """The share of each label's shots at each first level, under a Dirichlet prior about the typical wrong share."""
    wrong = starts.sum() - starts.trace()
    typical = (wrong + _TYPICAL_MISPREPARED_SHOTS) / (starts.sum() + _TYPICAL_MISPREPARED_SHOTS / _USUAL_MISPREPARED)
    seen = starts + _OWN_MISPREPARED_SHOTS / typical * _usual_preparation(len(starts), len(starts.T), typical)
    return seen / seen.sum(axis=1, keepdims=True)


def _usual_preparation(states: int, levels: int, wrong: float) -> np.ndarray:
    is_right = np.eye(states, levels)
    shares = (1 - is_right) * np.where(np.arange(levels) < states, 1, _UNPREPARED_START)
    return (1 - wrong) * is_right + wrong * shares / shares.sum(axis=1, keepdims=True)


def _update_timing(taken: np.ndarray, paths: Paths, ordinary_levels: int) -> np.ndarray:
    """For jumps to leaked levels: their density along the record, over that of jumps at a constant rate."""
    # Pairs of jumps lie on a grid too coarse to say when.
    is_single = ~paths.is_jump[:, 1]
    jumps = paths.jumps_by_edge(taken * is_single)
    timing = np.ones_like(jumps)
    leaks = np.s_[:ordinary_levels, ordinary_levels:]
    if not timing[leaks].size:
        return timing
    # The paths try some transitions at only a few edges, and each of those stands for a stretch of time.
    stretches = paths.jumps_by_edge(paths.spans * is_single)[leaks] / paths.bins

    def blurred(table: np.ndarray) -> np.ndarray:
        return scipy.ndimage.gaussian_filter1d(table, _TIMING_BLUR, axis=2, truncate=paths.bins)

    density = blurred(jumps[leaks]) / blurred(stretches)
    timing[leaks] = (density + _TIMING_JUMPS) / (jumps[leaks].sum(axis=2, keepdims=True) + _TIMING_JUMPS)
    return timing
