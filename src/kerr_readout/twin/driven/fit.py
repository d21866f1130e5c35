"""Fitting a setup to a twin's mean traces under the played pulse, and the other setups that the shots allow.

The twin leaves the drive free, so it cannot tell what another pulse would do. With the drive known, the same traces
also show the Kerr shifts, the delay and an echo.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from operator import attrgetter

import numpy as np
import scipy.fft
import scipy.spatial

from kerr_readout.twin.driven.problem import EARLIEST_DELAY, Optimum, Problem
from kerr_readout.twin.driven.setup import SLIGHT_FILTER, Setup, SetupIndex, changed, twins_vector
from kerr_readout.twin.model import Twin

# Of the states' distance. A pulse under which the best setup leaves more of the mean traces was not the played one.
MOST_MISFIT = 0.03
# From this much on, the setup is a rough one.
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

# The shots allow a setup whose χ² is at most so much above the best one's.
_ALLOWED_CHI_SQUARE = 5.0
# A rival's echo comes after so many times 1/κ. A sooner one does little, and one after the late ones stands out.
_RIVAL_DELAYS = (0.7, 1.1, 1.65, 2.5)
_LATE_DELAYS = (3.4,)
# Echoes count as alike within this much of their delays' logarithms.
_LIKE_DELAYS = 0.4
_RIVAL_ECHOES = np.array([0.02, 0.04, 0.07, 0.1, 0.14, 0.19, 0.25, 0.32])
# An echo of this height adds one to a likely rival's χ², since stronger ones are rarer.
_RIVAL_SPREAD = 0.18
# Another optimum may lie behind a ridge, so the echo grows on until χ² has risen by this much.
_HOPELESS_CHI_SQUARE = 30.0
# In the logarithm of κ.
_KAPPA_STEPS = 0.2 * np.arange(1, 8)
# A Purcell filter with this ratio is so wide that it does nothing.
_LOG_NO_FILTER = -6.0
_DRAWS = 12
_DRAW_STEPS = 5
# So few draws reach only about 1.6 standard deviations. As many again, with this factor on the noise, reach the tails.
_TAILS_NOISE = 1.6
_CHI_SQUARE = attrgetter("chi_square")


@dataclass(frozen=True, eq=False)
class SetupFit:
    """`fit_setup` compares several, and gives the winner the last three attributes.

    Attributes:
        problem: What the setups were fitted to, with its noise raised for any misfit.
        preferred: The optima in that from several starts, the best first. They have an echo only if it stands out.
        echoing: Likewise, all with an echo.
        misfit: What is left of the mean traces beyond chance, as a share of the states' distance.
        is_mirrored: Whether the setups take the conjugate of the generator's pulse.
        shows_mirror: Whether the shots say so. If not, the generator's Q is taken to have the sign of the record's.
    """

    problem: Problem
    preferred: list[np.ndarray]
    echoing: list[np.ndarray]
    misfit: float = 0.0
    is_mirrored: bool = False
    shows_mirror: bool = False

    @property
    def vector(self) -> np.ndarray:
        """The best setup's parameters."""
        return self.preferred[0]

    @cached_property
    def best(self) -> Setup:
        """The likeliest setup."""
        return self.problem.solved(self.vector)[0]

    @cached_property
    def chi_square(self) -> float:
        return self.problem.chi_square(self.vector)

    @property
    def left_over(self) -> np.ndarray:
        """Of the states' common trace and then of their differences, (states, bins, components)."""
        model = self.problem.model
        return self.problem.solved(self.vector)[1][: model.states].reshape(model.states, model.chain.bins, -1)

    def mirrored(self, heights: np.ndarray) -> np.ndarray:
        """From the generator's sign of Q to the setups', and back."""
        return heights.conj() if self.is_mirrored else heights


def fit_setup(twin: Twin, played: np.ndarray) -> SetupFit:
    """`played` has one height a sample, from the pulse's start."""
    # The front end may have mirrored the record's I and Q.
    is_mirrored = bool(np.linalg.det(twin.frontend.axes) < 0)
    fit = _fitted(Problem.of(twin, played.conj() if is_mirrored else played))
    if twin.frontend.cycles:
        beating = _fitted(fit.problem.with_free_beat())
        if beating.chi_square < fit.chi_square - _BEAT_EVIDENCE:
            fit = beating
    lead = 0.0
    if played.imag.any():
        mirrored = _fitted(replace(fit.problem, drive=fit.problem.drive.conj()))
        lead = fit.chi_square - mirrored.chi_square
        if lead > _MIRROR_EVIDENCE:
            fit = mirrored
            is_mirrored = not is_mirrored

    # Neighbours' tones and the generator's own edges are alike in all states, and say nothing of the resonator.
    # They change from bin to bin, so only the slow part of the common trace counts against the played pulse.
    common = fit.left_over[0]
    in_slow_part = _excess(scipy.fft.dct(common, axis=0, norm="ortho")[: math.ceil(_SLOW_SHARE * len(common))])
    if in_common := _excess(common):
        factors = np.ones(len(fit.problem.targets))
        factors[0] = _inflation(in_common, fit.problem)
        fit = _fitted(fit.problem.with_noise(factors))
    in_differences = _excess(fit.left_over[1:])
    return replace(
        fit,
        problem=fit.problem.with_noise(_inflation(in_differences, fit.problem)),
        misfit=_as_share_of_distance(in_differences + in_slow_part, twin),
        is_mirrored=is_mirrored,
        shows_mirror=abs(lead) > _MIRROR_EVIDENCE,
    )


def _fitted(problem: Problem) -> SetupFit:
    def ranked(starts: list[np.ndarray]) -> list[np.ndarray]:
        return sorted((problem.optimum(start, FIT_STEPS).vector for start in starts), key=problem.chi_square)

    plain = ranked(_starts(problem))
    faint = changed(plain[0], SetupIndex.ECHO_REAL, FAINT_ECHO)
    echoing = ranked([changed(faint, SetupIndex.LOG_ECHO_DELAY, np.log(delay)) for delay in _ECHO_DELAYS])
    has_echo = problem.chi_square(echoing[0]) < problem.chi_square(plain[0]) - _ECHO_EVIDENCE
    return SetupFit(problem, echoing if has_echo else plain, echoing)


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


@dataclass(frozen=True, eq=False)
class Alternatives:
    """Each kind takes many fits, and is found when it is first asked for."""

    fit: SetupFit

    @cached_property
    def draws(self) -> list[Setup]:
        """From the posterior. An echo too faint to stand out can pass for another linewidth, so half have one."""
        random = np.random.default_rng(0)
        by_echo = [self._echoing, self.fit.preferred] * (_DRAWS // 2)
        return [_draw(self.fit.problem.perturbed(random, 1), starts) for starts in by_echo]

    @cached_property
    def rivals(self) -> list[Setup]:
        """With the strongest echo that is likely, at each delay and of each sign; and any other likely optimum."""
        optima = _ends(self._echo_walks, self._is_likely) + list(filter(self._is_likely, self._other_optima))
        return list(map(self._setup, optima))

    @cached_property
    def far_rivals(self) -> list[Setup]:
        """Any with stronger echoes still, which the shots do not rule out."""
        return [self._setup(each) for each in _ends(self._echo_walks, self._is_allowed) if not self._is_likely(each)]

    @cached_property
    def outliers(self) -> list[Setup]:
        """The tails, and the strongest echoes that the shots allow at a late delay and beyond each other optimum."""
        onward = []
        for optimum in self._other_optima:
            echo = optimum.vector[SetupIndex.ECHO_REAL]
            stronger = np.sign(echo) * _RIVAL_ECHOES[abs(echo) < _RIVAL_ECHOES]
            onward.append(list(self._echo_walk(optimum.vector, stronger)))
        return self._tails() + list(map(self._setup, _ends(self._late_walks + onward, self._is_allowed)))

    def with_other_kappas(self) -> Iterator[Setup]:
        """Each with any echo that helps."""
        best = self.fit.vector
        start = changed(best, SetupIndex.ECHO_REAL, best[SetupIndex.ECHO_REAL] or FAINT_ECHO)
        for sign in (1, -1):
            walk = _walk(
                self.fit.problem, start, SetupIndex.LOG_KAPPA, best[SetupIndex.LOG_KAPPA] + sign * _KAPPA_STEPS
            )
            yield from map(self._setup, itertools.takewhile(self._is_allowed, walk))

    def _tails(self) -> list[Setup]:
        """Draws from further out. The prior always has a Purcell filter, so half have none if the shots allow."""
        random = np.random.default_rng(1)
        unfiltered = self.fit.problem.pinned(SetupIndex.LOG_FILTER_RATIO, _LOG_NO_FILTER)
        starts = [changed(each, SetupIndex.LOG_FILTER_RATIO, _LOG_NO_FILTER) for each in self._echoing]
        plainest = unfiltered.optimum(starts[0], FIT_STEPS)
        forms = [(self.fit.problem, self._echoing)]
        if self._is_allowed(plainest):
            forms.append((unfiltered, [plainest.vector, *starts]))
        return [_draw(form.perturbed(random, _TAILS_NOISE), own) for form, own in forms * (_DRAWS // len(forms))]

    @cached_property
    def _echo_walks(self) -> list[list[Optimum]]:
        return self._walks_at(_RIVAL_DELAYS)

    @cached_property
    def _late_walks(self) -> list[list[Optimum]]:
        return self._walks_at(_LATE_DELAYS)

    def _walks_at(self, delays: tuple[float, ...]) -> list[list[Optimum]]:
        starts = [_with_echo_after(delay, self.fit.vector) for delay in delays]
        return [list(self._echo_walk(start, sign * _RIVAL_ECHOES)) for start in starts for sign in (1, -1)]

    def _echo_walk(self, start: np.ndarray, echoes: np.ndarray) -> Iterator[Optimum]:
        """At the start's delay. An echo trades with κ along a bent valley."""
        delayed = self.fit.problem.pinned(SetupIndex.LOG_ECHO_DELAY, start[SetupIndex.LOG_ECHO_DELAY])
        for optimum in _walk(delayed, start, SetupIndex.ECHO_REAL, echoes):
            yield optimum
            echo = optimum.vector[SetupIndex.ECHO_REAL]
            is_stronger = echo * (echo - start[SetupIndex.ECHO_REAL]) > 0
            if is_stronger and optimum.chi_square > self.fit.chi_square + _HOPELESS_CHI_SQUARE:
                return

    @cached_property
    def _other_optima(self) -> list[Optimum]:
        """In valleys that no faint echo led to: beyond a ridge that a walk crossed, or below a poorer start."""
        poorest = self.fit.preferred[-1]
        starts = [
            changed(_with_echo_after(delay, poorest), SetupIndex.ECHO_REAL, sign * _RIVAL_SPREAD)
            for delay in _RIVAL_DELAYS[-1:] + _LATE_DELAYS
            for sign in (1, -1)
        ]
        for walk in self._echo_walks + self._late_walks:
            falling = [after for before, after in itertools.pairwise(walk) if after.chi_square < before.chi_square]
            starts += [each.vector for each in sorted(falling, key=_CHI_SQUARE)[:1] if self._is_allowed(each)]
        optima = sorted((self.fit.problem.optimum(start, FIT_STEPS) for start in starts), key=_CHI_SQUARE, reverse=True)
        most = min([self.fit.chi_square, *map(_CHI_SQUARE, optima)]) + _ALLOWED_CHI_SQUARE
        # Many starts end alike, so each sign and rough delay keeps its best.
        return list({_kind_of_echo(each.vector): each for each in optima if each.chi_square < most}.values())

    @property
    def _echoing(self) -> list[np.ndarray]:
        return self.fit.echoing + [each.vector for each in self._other_optima]

    def _is_allowed(self, optimum: Optimum) -> bool:
        return optimum.chi_square < self.fit.chi_square + _ALLOWED_CHI_SQUARE

    def _is_likely(self, optimum: Optimum) -> bool:
        rarity = (optimum.vector[SetupIndex.ECHO_REAL] / _RIVAL_SPREAD) ** 2
        return optimum.chi_square + rarity < self.fit.chi_square + _ALLOWED_CHI_SQUARE

    def _setup(self, optimum: Optimum) -> Setup:
        return self.fit.problem.solved(optimum.vector)[0]


def _with_echo_after(delay: float, vector: np.ndarray) -> np.ndarray:
    """`delay` is in 1/κ."""
    return changed(vector, SetupIndex.LOG_ECHO_DELAY, np.log(delay) - vector[SetupIndex.LOG_KAPPA])


def _kind_of_echo(vector: np.ndarray) -> tuple[bool, int]:
    return vector[SetupIndex.ECHO_REAL] > 0, round(vector[SetupIndex.LOG_ECHO_DELAY] / _LIKE_DELAYS)


def _ends(walks: list[list[Optimum]], counts: Callable[[Optimum], bool]) -> list[Optimum]:
    """The last optimum that counts, of each walk that has one."""
    return [end for walk in walks for end in list(filter(counts, walk))[-1:]]


def _draw(perturbed: Problem, starts: list[np.ndarray]) -> Setup:
    return perturbed.solved(perturbed.optimum(min(starts, key=perturbed.chi_square), _DRAW_STEPS).vector)[0]


def _walk(problem: Problem, vector: np.ndarray, place: SetupIndex, values: np.ndarray) -> Iterator[Optimum]:
    """The optima with one parameter held at each of these values, each found from the one before."""
    for value in values:
        optimum = problem.pinned(place, value).optimum(changed(vector, place, value), _DRAW_STEPS)
        vector = optimum.vector
        yield optimum
