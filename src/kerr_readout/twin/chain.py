"""The Markov chain of the qubit's levels: their order, the jumps to expect, and its M step. Time counts bins."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.ndimage

from kerr_readout.data.labels import rung_of, spelling
from kerr_readout.twin.paths import Paths

# The rate of a transition before any shot is seen, as a share of a plain decay's.
PLAIN = 1.0
_SKIPPING = 0.25
_RISING = 0.04
# Between levels whose order is not known.
_UNORDERED = 0.3
# Four states may be a ladder or two qubits, so any step down may be a plain decay.
_MAYBE_PLAIN = 0.6
_MOST_SURELY_ONE_QUBIT = 3
# To a leaked level: from the state that was seen to leak or from a highest one, and from others. And back to others.
_OWN_LEAK = 0.3
_OTHER_LEAK = 0.04
_OTHER_RETURN = 0.1

# The log-likelihood by which the shots' jumps must favour an order: over that of the names, and over none.
_TO_OVERRULE_NAMES = 10.0
_TO_ORDER_THE_UNNAMED = 2.0
# Every order of this many states is tried. Of more, only the reverse.
_MOST_PERMUTED = 5
_LETTERS = "gefh"
# A leaked level passes for the ladder's next if the resonator moves on by this share of its last step.
_NEXT_STEP = (0.15, 1.4)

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
class Ladder:
    """The levels are the prepared states, then any that lie between them, then those that only leakage reaches.

    Attributes:
        rungs: The height of each level that is not a leaked one. Where the order is not known, they are equal.
        sources: For each leaked level, the state that leaks to it most.
        digits: For names such as 01 or ge, each qubit's level, (states, qubits).
    """

    states: int
    rungs: np.ndarray
    sources: tuple[int, ...] = ()
    digits: np.ndarray | None = None

    @classmethod
    def of_names(cls, names: Sequence[str]) -> "Ladder":
        digits = _joint_digits(names)
        return cls(len(names), _named_rungs(names) if digits is None else digits.sum(axis=1), digits=digits)

    @property
    def is_ordered(self) -> bool:
        return len(set(self.rungs)) > 1

    @property
    def skipped_rungs(self) -> np.ndarray:
        """Those that a decay passes but no shot was prepared at, such as e in a calibration of g and f."""
        is_one_transmon = self.digits is None and self.rungs.max() < len(_LETTERS)
        return np.setdiff1d(np.arange(self.rungs.min(), self.rungs.max() if is_one_transmon else 0), self.rungs)

    def with_rungs(self, rungs: np.ndarray) -> "Ladder":
        return replace(self, rungs=np.append(self.rungs, rungs))

    def with_leak(self, source: int) -> "Ladder":
        return replace(self, sources=(*self.sources, source))

    @property
    def all_rungs(self) -> np.ndarray:
        """With the leaked levels, which share one above the rest."""
        return np.append(self.rungs, np.full(len(self.sources), self.rungs.max() + 1))

    def with_leak_between(self, shifts: np.ndarray, jumps: np.ndarray) -> "Ladder | None":
        """With its one leaked level as a rung just below its source, if the shots put it there.

        That takes a level whose resonator lies between two states', and which decays on more often than it returns.
        """
        if len(self.sources) != 1 or self.digits is not None:
            return None
        (source,) = self.sources
        level = len(self.rungs)
        for lower in np.flatnonzero(self.rungs == self.rungs[source] - 1):
            is_between = (shifts[level] - shifts[source]) * (shifts[level] - shifts[lower]) < 0
            if is_between and jumps[level, lower] > jumps[level, source] + 1:
                raised = self.rungs + (self.rungs >= self.rungs[source])
                return Ladder(self.states, np.append(raised, self.rungs[source]))
        return None

    def usual_rates(self) -> np.ndarray:
        """(from, to): the rate of each transition before any shot is seen, as a share of a plain decay's."""
        ordinary = len(self.rungs)
        shares = np.pad(self._ordinary_rates(), (0, len(self.sources)))
        for level, source in enumerate(self.sources, ordinary):
            is_source = np.arange(ordinary) == source
            shares[:ordinary, level] = np.where(is_source | (self.rungs == self.rungs.max()), _OWN_LEAK, _OTHER_LEAK)
            shares[level, :ordinary] = np.where(is_source, PLAIN, _OTHER_RETURN)
        return shares

    def _ordinary_rates(self) -> np.ndarray:
        drop = self.rungs[:, None] - self.rungs
        if self.digits is not None:
            is_one_step = abs(self.digits[:, None] - self.digits).sum(axis=2) == 1
            shares = np.where(is_one_step & (drop == 1), PLAIN, _RISING)
        elif self.states > _MOST_SURELY_ONE_QUBIT:
            shares = np.select([drop > 0, drop == 0], [_MAYBE_PLAIN, _UNORDERED], _RISING)
        else:
            shares = np.select([drop == 1, drop > 1, drop == 0], [PLAIN, _SKIPPING, _UNORDERED], _RISING)
        return shares * (1 - np.eye(len(shares)))

    def ordered_by(self, jumps: np.ndarray, exposure: np.ndarray) -> "Ladder":
        """In another order, if these jumps (from, to) clearly favour one: qubits decay more often than they rise."""
        ordinary = slice(len(self.rungs))

        def log_likelihood(ladder: Ladder) -> float:
            shares = ladder._ordinary_rates()
            chances = shares / (exposure[ordinary] @ shares).sum() + np.eye(len(shares))
            return float((jumps[ordinary, ordinary] * np.log(chances)).sum())

        best = max(self._other_orders(), key=log_likelihood)
        needed = _TO_OVERRULE_NAMES if self.is_ordered else _TO_ORDER_THE_UNNAMED
        return best if log_likelihood(best) > log_likelihood(self) + needed else self

    def _other_orders(self) -> Iterator["Ladder"]:
        yield replace(self, rungs=self.rungs.max() - self.rungs)
        if self.digits is None and len(self.rungs) == self.states <= _MOST_PERMUTED:
            is_distinct = len(set(self.rungs)) == self.states
            for rungs in itertools.permutations(self.rungs if is_distinct else range(self.states)):
                yield replace(self, rungs=np.array(rungs))


def _joint_digits(names: Sequence[str]) -> np.ndarray | None:
    spelt = [spelling(name).translate(str.maketrans("gef", "012")) for name in names]
    is_joint = len({len(name) for name in spelt}) == 1 and len(spelt[0]) > 1 and set("".join(spelt)) <= set("012")
    return np.array([[int(digit) for digit in name] for name in spelt]) if is_joint else None


def _named_rungs(names: Sequence[str]) -> np.ndarray:
    """Names that say nothing share one rung, above those that do."""
    levels = [rung_of(name) for name in names]
    above = max((level for level in levels if level is not None), default=-1) + 1
    rungs = np.array([above if level is None else level for level in levels])
    return rungs if 0 <= rungs.min() <= rungs.max() < len(_LETTERS) else np.unique(rungs, return_inverse=True)[1]


def unprepared_names(states: Sequence[str], rungs: np.ndarray, shifts: np.ndarray) -> list[str]:
    """A level on the states' own ladder is named like them, such as f after g and e."""
    count = len(states)
    following = _next_on_ladder(rungs, shifts, count)
    names = list(states)
    for level in range(count, len(rungs)):
        is_leaked = rungs[level] > rungs[:count].max()
        usual = _usual_name(states, rungs[:count], rungs[level]) if level == following or not is_leaked else None
        name = usual or ("leaked" if is_leaked else "between")
        candidates = itertools.chain([name], (f"{name} {number}" for number in itertools.count(2)))
        names.append(next(each for each in candidates if each not in names))
    return names[count:]


def _next_on_ladder(rungs: np.ndarray, shifts: np.ndarray, states: int) -> int | None:
    leaked = np.flatnonzero(rungs > rungs[:states].max())
    ordinary = np.setdiff1d(np.arange(len(rungs)), leaked)
    below, top = ordinary[np.argsort(rungs[ordinary])[-2:]]
    steps = {level: (shifts[level] - shifts[top]) / (shifts[top] - shifts[below]) for level in leaked.tolist()}
    fitting = [level for level, step in steps.items() if _NEXT_STEP[0] < step < _NEXT_STEP[1]]
    return min(fitting, key=steps.__getitem__, default=None)


def _usual_name(states: Sequence[str], rungs: np.ndarray, rung: int) -> str | None:
    for spelt in (_LETTERS, _LETTERS.upper(), "0123456789"):
        by_rung = dict(enumerate(spelt))
        if [by_rung.get(own) for own in rungs] == list(states):
            return by_rung.get(rung)
    return None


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
