"""Making a method's probabilities true, from shots that did not fit it. No decision changes.

A method's own scores grow without bound as a shot moves into a state's blob. The true odds do not: some shots deep in
one blob were prepared in another state, and decayed or never left the ground state.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from kerr_readout.records.records import balanced_weights
from kerr_readout.records.splits import stratified_folds

# Held-out shots beyond this many no longer move a curve or a readout time.
_MOST_HELD_OUT = 2000
# A few shots that are all read right do not prove that no error ever happens, so this many sure errors are imagined.
_IMAGINED_ERRORS = 1.0
# Before any shot is seen, the slopes' logarithms have this spread together, and this spread among the states.
_COMMON_SPREAD = 0.7
_OWN_SPREAD = 0.3
# The logit of a floor stays within these, which keeps every odds between zero and even.
_FLOOR_BOUNDS = (-20.0, 3.0)
_FIRST_FLOOR = -4.0
_SLOPE_BOUNDS = (-8.0, 8.0)


class Trial(NamedTuple):
    """How a method read some of its training shots when it was fitted without them.

    Attributes:
        rows: Those shots' places among the training shots.
        logits: (shots, states), or (shots, times, states) until a time is chosen.
    """

    rows: np.ndarray
    labels: np.ndarray
    logits: np.ndarray

    def among(self, rows: np.ndarray) -> "Trial":
        """For a method that took only these rows of the training shots."""
        return self._replace(rows=rows[self.rows])


def cross_validated(labels: np.ndarray, folds: int, read: Callable[[np.ndarray, np.ndarray], np.ndarray]) -> Trial:
    """`read(kept, held)` fits to the first rows and gives the logits of the second. Each state needs two shots."""
    rows = []
    logits = []
    for kept, held in stratified_folds(labels, min(folds, np.bincount(labels).max()), seed=0):
        rows.append(held)
        logits.append(read(kept, held))
        if sum(map(len, rows)) >= _MOST_HELD_OUT:
            break
    held_out = np.concatenate(rows)
    return Trial(held_out, labels[held_out], np.concatenate(logits))


@dataclass(frozen=True, eq=False)
class OddsCurve:
    """The odds of a rival against the leading state are f + (1 − f) exp(−slope · lead).

    Attributes:
        slopes: For each leading state.
        floors: f, (leading state, rival).
        trial: What it was fitted to. It is not stored.
    """

    slopes: np.ndarray
    floors: np.ndarray
    trial: Trial | None = None

    @classmethod
    def fit(cls, trial: Trial) -> "OddsCurve":
        from scipy.optimize import minimize  # slow to import

        states = trial.logits.shape[1]
        start = np.concatenate([np.zeros(states), np.full(states**2, _FIRST_FLOOR)])
        bounds = [_SLOPE_BOUNDS] * states + [_FLOOR_BOUNDS] * states**2
        best = minimize(_Loss(trial), start, jac=True, method="L-BFGS-B", bounds=bounds, options={"ftol": 1e-7}).x
        return cls(*_unpacked(best, states), trial)

    @classmethod
    def of_other_shots(cls, labels: np.ndarray, logits: np.ndarray) -> "OddsCurve":
        """From shots that are not among the training shots, so that their trial is of no further use."""
        return replace(cls.fit(Trial(np.arange(len(labels)), labels, logits)), trial=None)

    def of_tensor(self, logits: Tensor) -> Tensor:
        """Logits (…, states) to calibrated ones, with gradients."""
        highest, leader = logits.max(dim=-1, keepdim=True)
        slopes = torch.tensor(self.slopes).to(logits)[leader]
        floors = torch.tensor(self.floors).to(logits)[leader[..., 0]]
        return torch.log(floors + (1 - floors) * torch.exp(slopes * (logits - highest)))

    def __call__(self, logits: np.ndarray) -> np.ndarray:
        return self.of_tensor(torch.tensor(logits, dtype=torch.float64)).numpy()

    @property
    def arrays(self) -> dict[str, np.ndarray]:
        """What is stored."""
        return {"slopes": self.slopes, "floors": self.floors}

    def fits(self, states: int) -> bool:
        has_shape = (self.slopes.shape, self.floors.shape) == ((states,), (states, states))
        return has_shape and bool((self.slopes > 0).all() and ((self.floors > 0) & (self.floors < 1)).all())


def calibrated(logits: np.ndarray, curve: OddsCurve | None) -> np.ndarray:
    return logits if curve is None else curve(logits)


def _unpacked(parameters: np.ndarray, states: int) -> tuple[np.ndarray, np.ndarray]:
    floors = 1 / (1 + np.exp(-parameters[states:]))
    return np.exp(parameters[:states]), floors.reshape(states, states)


class _Loss:
    """The negative log-posterior of a curve's parameters, and its gradient. The states are weighted alike."""

    def __init__(self, trial: Trial) -> None:
        logits, labels, self.weights = _with_imagined_errors(trial)
        self.states = logits.shape[1]
        self.leaders = logits.argmax(axis=1)
        # These are (states, shots).
        self.leads = np.ascontiguousarray(logits.max(axis=1) - logits.T)
        self.is_truth = labels == np.arange(self.states)[:, None]
        self.is_leader = (self.leaders == np.arange(self.states)[:, None]).astype(float)

    def __call__(self, parameters: np.ndarray) -> tuple[float, np.ndarray]:
        slopes, floors = _unpacked(parameters, self.states)
        exponents = -slopes[self.leaders] * self.leads
        falls = np.exp(exponents)
        own_floors = floors.T @ self.is_leader
        odds = own_floors + (1 - own_floors) * falls
        totals = odds.sum(axis=0)
        loss = self.weights @ np.log(totals / (odds * self.is_truth).sum(axis=0))
        by_odds = self.weights * (1 / totals - self.is_truth / odds)
        by_slopes = self.is_leader @ (by_odds * (1 - own_floors) * falls * exponents).sum(axis=0)
        by_floors = self.is_leader @ (by_odds * (1 - falls)).T * floors * (1 - floors)
        prior, by_prior = _slope_prior(parameters[: self.states])
        return float(loss + prior), np.concatenate([by_slopes + by_prior, by_floors.ravel()])


def _with_imagined_errors(trial: Trial) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Logits, labels and weights. Each state's surest shot comes again under every other label, and counts little."""
    logits = trial.logits.astype(float)
    states = logits.shape[1]
    margins = [logits[:, state] - np.delete(logits, state, axis=1).max(axis=1) for state in range(states)]
    surest = np.argmax(margins, axis=1)
    leaders, rivals = np.nonzero(1 - np.eye(states))
    return (
        np.vstack([logits, logits[surest[leaders]]]),
        np.concatenate([trial.labels, rivals]),
        np.concatenate(
            [balanced_weights(trial.labels) * len(logits), np.full(len(rivals), _IMAGINED_ERRORS / len(rivals))]
        ),
    )


def _slope_prior(log_slopes: np.ndarray) -> tuple[float, np.ndarray]:
    common = log_slopes.mean()
    own = log_slopes - common
    loss = (common / _COMMON_SPREAD) ** 2 / 2 + own @ own / _OWN_SPREAD**2 / 2
    return float(loss), common / _COMMON_SPREAD**2 / len(own) + own / _OWN_SPREAD**2
