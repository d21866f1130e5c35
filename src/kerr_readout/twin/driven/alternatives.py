"""The other circuits that the shots allow, beside the likeliest one."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kerr_readout.twin.driven.circuit import Circuit
from kerr_readout.twin.driven.fit import FAINT_ECHO, FIT_STEPS, CircuitFit
from kerr_readout.twin.driven.parameters import Place, changed
from kerr_readout.twin.driven.problem import Optimum, Problem

# The shots allow a circuit whose χ² is at most so much above the best one's.
_ALLOWED_CHI_SQUARE = 5.0
# A rival's echo comes after so many times 1/κ. A sooner one does little, and a later one stands out by itself.
_RIVAL_DELAYS = (0.7, 1.1, 1.65, 2.5)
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


@dataclass(frozen=True, eq=False)
class Alternatives:
    """Each kind takes many fits, and is found when it is first asked for."""

    fit: CircuitFit

    @cached_property
    def draws(self) -> list[Circuit]:
        """From the posterior. An echo too faint to stand out can pass for another linewidth, so half have one."""
        random = np.random.default_rng(0)
        by_echo = [self._echoing, self.fit.preferred] * (_DRAWS // 2)
        return [_draw(self.fit.problem.perturbed(random, 1), starts) for starts in by_echo]

    @cached_property
    def tails(self) -> list[Circuit]:
        """Draws from further out. The prior always has a Purcell filter, so half have none if the shots allow."""
        random = np.random.default_rng(1)
        unfiltered = self.fit.problem.pinned(Place.LOG_FILTER_RATIO, _LOG_NO_FILTER)
        starts = [changed(each, Place.LOG_FILTER_RATIO, _LOG_NO_FILTER) for each in self._echoing]
        plainest = unfiltered.optimum(starts[0], FIT_STEPS)
        forms = [(self.fit.problem, self._echoing)]
        if self._is_allowed(plainest):
            forms.append((unfiltered, [plainest.vector, *starts]))
        return [_draw(form.perturbed(random, _TAILS_NOISE), own) for form, own in forms * (_DRAWS // len(forms))]

    @cached_property
    def rivals(self) -> list[Circuit]:
        """With the strongest echo that is likely, at each delay and of each sign."""
        likely = ([each for each in walk if self._is_likely(each)] for walk in self._echo_walks)
        return [self._circuit(walk[-1]) for walk in likely if walk]

    @cached_property
    def far_rivals(self) -> list[Circuit]:
        """Any with stronger echoes still, which the shots do not rule out."""
        allowed = ([each for each in walk if self._is_allowed(each)] for walk in self._echo_walks)
        return [self._circuit(walk[-1]) for walk in allowed if walk and not self._is_likely(walk[-1])]

    def with_other_kappas(self) -> Iterator[Circuit]:
        """Each with any echo that helps."""
        best = self.fit.vector
        start = changed(best, Place.ECHO_REAL, best[Place.ECHO_REAL] or FAINT_ECHO)
        for sign in (1, -1):
            walk = _walk(self.fit.problem, start, Place.LOG_KAPPA, best[Place.LOG_KAPPA] + sign * _KAPPA_STEPS)
            yield from map(self._circuit, itertools.takewhile(self._is_allowed, walk))

    @cached_property
    def _echo_walks(self) -> list[list[Optimum]]:
        return [list(self._echo_walk(delay, sign)) for delay in _RIVAL_DELAYS for sign in (1, -1)]

    def _echo_walk(self, delay: float, sign: int) -> Iterator[Optimum]:
        """Towards a stronger echo, which trades with κ along a bent valley."""
        best = self.fit.vector
        log_delay = np.log(delay) - best[Place.LOG_KAPPA]
        delayed = self.fit.problem.pinned(Place.LOG_ECHO_DELAY, log_delay)
        start = changed(best, Place.LOG_ECHO_DELAY, log_delay)
        for optimum in _walk(delayed, start, Place.ECHO_REAL, sign * _RIVAL_ECHOES):
            yield optimum
            is_stronger = sign * optimum.vector[Place.ECHO_REAL] > sign * best[Place.ECHO_REAL]
            if is_stronger and optimum.chi_square > self._least_chi_square + _HOPELESS_CHI_SQUARE:
                return

    @cached_property
    def _echoing(self) -> list[np.ndarray]:
        """Optima with an echo. A walk may have crossed a ridge, to one that no faint echo led to."""
        deepest = sorted(itertools.chain(*self._echo_walks), key=lambda each: each.chi_square)[:1]
        return self.fit.echoing + [self.fit.problem.optimum(each.vector, FIT_STEPS).vector for each in deepest]

    @cached_property
    def _least_chi_square(self) -> float:
        return self.fit.problem.chi_square(self.fit.vector)

    def _is_allowed(self, optimum: Optimum) -> bool:
        return optimum.chi_square < self._least_chi_square + _ALLOWED_CHI_SQUARE

    def _is_likely(self, optimum: Optimum) -> bool:
        rarity = (optimum.vector[Place.ECHO_REAL] / _RIVAL_SPREAD) ** 2
        return optimum.chi_square + rarity < self._least_chi_square + _ALLOWED_CHI_SQUARE

    def _circuit(self, optimum: Optimum) -> Circuit:
        return self.fit.problem.solved(optimum.vector)[0]


def _draw(perturbed: Problem, starts: list[np.ndarray]) -> Circuit:
    return perturbed.solved(perturbed.optimum(min(starts, key=perturbed.chi_square), _DRAW_STEPS).vector)[0]


def _walk(problem: Problem, vector: np.ndarray, place: Place, values: np.ndarray) -> Iterator[Optimum]:
    """The optima with one parameter held at each of these values, each found from the one before."""
    for value in values:
        optimum = problem.pinned(place, value).optimum(changed(vector, place, value), _DRAW_STEPS)
        vector = optimum.vector
        yield optimum
