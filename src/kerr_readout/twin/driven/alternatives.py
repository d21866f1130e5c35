"""The other circuits that the shots allow, beside the likeliest one."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from operator import attrgetter

import numpy as np

from kerr_readout.twin.driven.fit import FAINT_ECHO, FIT_STEPS, CircuitFit
from kerr_readout.twin.driven.problem import Optimum, Problem
from kerr_readout.twin.driven.setup import Setup, SetupIndex, changed

# The shots allow a circuit whose χ² is at most so much above the best one's.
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
class Alternatives:
    """Each kind takes many fits, and is found when it is first asked for."""

    fit: CircuitFit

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
        return list(map(self._circuit, optima))

    @cached_property
    def far_rivals(self) -> list[Setup]:
        """Any with stronger echoes still, which the shots do not rule out."""
        return [self._circuit(each) for each in _ends(self._echo_walks, self._is_allowed) if not self._is_likely(each)]

    @cached_property
    def outliers(self) -> list[Setup]:
        """The tails, and the strongest echoes that the shots allow at a late delay and beyond each other optimum."""
        onward = []
        for optimum in self._other_optima:
            echo = optimum.vector[SetupIndex.ECHO_REAL]
            stronger = np.sign(echo) * _RIVAL_ECHOES[abs(echo) < _RIVAL_ECHOES]
            onward.append(list(self._echo_walk(optimum.vector, stronger)))
        return self._tails() + list(map(self._circuit, _ends(self._late_walks + onward, self._is_allowed)))

    def with_other_kappas(self) -> Iterator[Setup]:
        """Each with any echo that helps."""
        best = self.fit.vector
        start = changed(best, SetupIndex.ECHO_REAL, best[SetupIndex.ECHO_REAL] or FAINT_ECHO)
        for sign in (1, -1):
            walk = _walk(
                self.fit.problem, start, SetupIndex.LOG_KAPPA, best[SetupIndex.LOG_KAPPA] + sign * _KAPPA_STEPS
            )
            yield from map(self._circuit, itertools.takewhile(self._is_allowed, walk))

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
            if is_stronger and optimum.chi_square > self._least_chi_square + _HOPELESS_CHI_SQUARE:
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
        most = min([self._least_chi_square, *map(_CHI_SQUARE, optima)]) + _ALLOWED_CHI_SQUARE
        # Many starts end alike, so each sign and rough delay keeps its best.
        return list({_kind_of_echo(each.vector): each for each in optima if each.chi_square < most}.values())

    @property
    def _echoing(self) -> list[np.ndarray]:
        return self.fit.echoing + [each.vector for each in self._other_optima]

    @cached_property
    def _least_chi_square(self) -> float:
        return self.fit.problem.chi_square(self.fit.vector)

    def _is_allowed(self, optimum: Optimum) -> bool:
        return optimum.chi_square < self._least_chi_square + _ALLOWED_CHI_SQUARE

    def _is_likely(self, optimum: Optimum) -> bool:
        rarity = (optimum.vector[SetupIndex.ECHO_REAL] / _RIVAL_SPREAD) ** 2
        return optimum.chi_square + rarity < self._least_chi_square + _ALLOWED_CHI_SQUARE

    def _circuit(self, optimum: Optimum) -> Setup:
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
