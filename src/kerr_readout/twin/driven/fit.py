"""Fitting a circuit to a twin's mean traces, given the pulse that was played.

The twin leaves the drive free, so it cannot tell what another pulse would do. With the drive known, the same traces
also show the Kerr shifts, the delay and an echo.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.spatial

from kerr_readout.twin.driven.problem import EARLIEST_DELAY, Optimum, Problem
from kerr_readout.twin.driven.setup import SLIGHT_FILTER, Setup, SetupIndex, changed, twins_vector
from kerr_readout.twin.model import Twin

# Of the states' distance. A pulse under which the best circuit leaves more of the mean traces was not the played one.
MOST_MISFIT = 0.03
# From this much on, the circuit is a rough one.
NOTABLE_MISFIT = 0.01
# As a share of the record.
_LATEST_DELAY = 0.75
# The coarse search: κ times the record; the shifts' centre and spacing, in κ; and a Purcell filter's ratio.
_RINGINGS = np.geomspace(4, 64, 7)
_CENTRES = (-0.5, 0.0, 0.5)
_SPACINGS = (-5.0, -2.5, -1.2, -0.5, 0.5, 1.2, 2.5, 5.0)
_FILTER_RATIOS = (SLIGHT_FILTER, 0.4)
_SEARCHED_STARTS = 3
# An echo starts faint, at each of so many bins.
_ECHO_DELAYS = (1.5, 3.5, 8.0)
FAINT_ECHO = 1e-3
# What an echo and a beat must each take off χ²; and what tells a complex pulse from its mirror image.
_ECHO_EVIDENCE = 12.0
_BEAT_EVIDENCE = 12.0
_MIRROR_EVIDENCE = 25.0
FIT_STEPS = 25
# χ² may pass its mean by so many standard deviations before the rest counts as a misfit.
_CHANCE_SIGMAS = 2
# The slow part of a trace is this share of its cosine modes.
_SLOW_SHARE = 0.25


class CircuitFit(NamedTuple):
    """
    Attributes:
        best: The likeliest circuit.
        problem: What it was fitted to, with its noise raised for any misfit.
        preferred: The optima in that from several starts, the best first. They have an echo only if it stands out.
        echoing: Likewise, all with an echo.
        misfit: What is left of the mean traces beyond chance, as a share of the states' distance.
        is_mirrored: Whether the circuits take the conjugate of the generator's pulse.
        shows_mirror: Whether the shots say so. If not, the generator's Q is taken to have the sign of the record's.
    """

    best: Setup
    problem: Problem
    preferred: list[np.ndarray]
    echoing: list[np.ndarray]
    misfit: float
    is_mirrored: bool
    shows_mirror: bool

    @property
    def vector(self) -> np.ndarray:
        """The best circuit's parameters."""
        return self.preferred[0]

    def mirrored(self, heights: np.ndarray) -> np.ndarray:
        """From the generator's sign of Q to the circuits', and back."""
        return heights.conj() if self.is_mirrored else heights


class _Optima(NamedTuple):
    """Of a problem from several starts, the best first: with an echo, and in the form that the shots prefer."""

    problem: Problem
    echoing: list[Optimum]
    preferred: list[Optimum]

    @property
    def best(self) -> Optimum:
        return self.preferred[0]

    @property
    def left_over(self) -> np.ndarray:
        """Of the states' common trace and then of their differences, (states, bins, components)."""
        model = self.problem.model
        return self.problem.solved(self.best.vector)[1][: model.states].reshape(model.states, model.chain.bins, -1)


def fit_circuit(twin: Twin, played: np.ndarray) -> CircuitFit:
    """`played` has one height a sample, from the pulse's start."""
    # The front end may have mirrored the record's I and Q.
    is_mirrored = bool(np.linalg.det(twin.frontend.axes) < 0)
    optima = _optima(Problem.of(twin, played.conj() if is_mirrored else played))
    if twin.frontend.cycles:
        beating = _optima(optima.problem.with_free_beat())
        if beating.best.chi_square < optima.best.chi_square - _BEAT_EVIDENCE:
            optima = beating
    lead = 0.0
    if played.imag.any():
        mirrored = _optima(replace(optima.problem, drive=optima.problem.drive.conj()))
        lead = optima.best.chi_square - mirrored.best.chi_square
        if lead > _MIRROR_EVIDENCE:
            optima = mirrored
            is_mirrored = not is_mirrored

    # Neighbours' tones and the generator's own edges are alike in all states, and say nothing of the resonator.
    # They change from bin to bin, so only the slow part of the common trace counts against the played pulse.
    common = optima.left_over[0]
    in_slow_part = _excess(scipy.fft.dct(common, axis=0, norm="ortho")[: math.ceil(_SLOW_SHARE * len(common))])
    if in_common := _excess(common):
        factors = np.ones(len(optima.problem.targets))
        factors[0] = _inflation(in_common, optima.problem)
        optima = _optima(optima.problem.with_noise(factors))
    in_differences = _excess(optima.left_over[1:])
    return CircuitFit(
        optima.problem.solved(optima.best.vector)[0],
        optima.problem.with_noise(_inflation(in_differences, optima.problem)),
        [each.vector for each in optima.preferred],
        [each.vector for each in optima.echoing],
        _as_share_of_distance(in_differences + in_slow_part, twin),
        is_mirrored,
        shows_mirror=abs(lead) > _MIRROR_EVIDENCE,
    )


def _optima(problem: Problem) -> _Optima:
    def ranked(starts: list[np.ndarray]) -> list[Optimum]:
        return sorted((problem.optimum(start, FIT_STEPS) for start in starts), key=lambda each: each.chi_square)

    plain = ranked(_starts(problem))
    faint = changed(plain[0].vector, SetupIndex.ECHO_REAL, FAINT_ECHO)
    echoing = ranked([changed(faint, SetupIndex.LOG_ECHO_DELAY, np.log(delay)) for delay in _ECHO_DELAYS])
    has_echo = echoing[0].chi_square < plain[0].chi_square - _ECHO_EVIDENCE
    return _Optima(problem, echoing, echoing if has_echo else plain)


def _starts(problem: Problem) -> list[np.ndarray]:
    """The twin's resonator, and the best few of a coarse search. Under a shaped pulse, a twin's can be far off."""
    of_twin = _at_best_delay(twins_vector(problem.model), problem)
    sharp = changed(of_twin, SetupIndex.LOG_LAG, problem.centres[SetupIndex.LOG_LAG])
    by_kappa = [min(_guesses(sharp, ringing, problem), key=problem.chi_square) for ringing in _RINGINGS]
    best = sorted(by_kappa, key=problem.chi_square)[:_SEARCHED_STARTS]
    return [of_twin, *(_at_best_delay(start, problem) for start in best)]


def _at_best_delay(vector: np.ndarray, problem: Problem) -> np.ndarray:
    bins = problem.model.chain.bins
    delays = np.arange(round(EARLIEST_DELAY * bins), _LATEST_DELAY * bins)
    return min((changed(vector, SetupIndex.DELAY, delay) for delay in delays), key=problem.chi_square)


def _guesses(like: np.ndarray, ringing: float, problem: Problem) -> Iterator[np.ndarray]:
    """With κ times the record as given, and the levels' shifts evenly spaced in the order of `like`'s."""
    kappa = ringing / problem.model.chain.bins
    levels = slice(SetupIndex.SHIFTS, SetupIndex.SHIFTS + problem.model.resonator.levels)
    ranks = like[levels].argsort().argsort().astype(float)
    ranks -= ranks[: problem.model.states].mean()
    for centre, spacing, filter_ratio in itertools.product(_CENTRES, _SPACINGS, _FILTER_RATIOS):
        guess = changed(like, SetupIndex.LOG_KAPPA, np.log(kappa))
        guess[SetupIndex.LOG_FILTER_RATIO] = np.log(filter_ratio)
        guess[SetupIndex.FILTER_OFFSET] = 0
        guess[levels] = kappa * (centre + spacing * ranks)
        yield guess


def _excess(residuals: np.ndarray) -> float:
    by_chance = residuals.size + _CHANCE_SIGMAS * math.sqrt(2 * residuals.size)
    return max(0.0, float(np.square(residuals).sum()) - by_chance)


def _inflation(excess: float, problem: Problem) -> float:
    """The factor on the noise that allows for a misfit, which is no white noise and may lie along the parameters."""
    return math.sqrt(1 + excess / len(problem.centres))


def _as_share_of_distance(excess: float, twin: Twin) -> float:
    squared_distances = scipy.spatial.distance.pdist(twin.device_model.templates.means[: len(twin.states)]) ** 2
    return math.sqrt(excess / twin.fit_record.counts.sum() / squared_distances.mean())
