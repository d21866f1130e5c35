"""Making a method's probabilities true at every time, from shots that did not fit it. No decision changes.

A method's own scores grow without bound as a shot moves into a state's blob. The true odds do not: some shots deep in
one blob were prepared in another state, and decayed or never left the ground state.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from kerr_readout.data.records import balanced_weights, some_rows, stratified_folds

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
# A long record's curves are fitted at so many times, closer early on by this power.
# They get so many shots and steps.
_KNOTS = 40
_KNOT_POWER = 1.3
_COURSE_SHOTS = 1000
_COURSE_STEPS = 25
_MOST_LOWERINGS = 12
_LOWERING = 0.8
_NEWTON_STEPS = 7
_RIDGE = 1e-6


class Folds(NamedTuple):
    """How a method read some of its training shots when it was fitted without them.

    Attributes:
        rows: Those shots' places among the training shots.
        logits: (shots, states), or (shots, times, states) until a time is chosen.
        worth: For a twin's shots, the real ones that it learnt from. It knows no more of rare errors than those.
    """

    rows: np.ndarray
    labels: np.ndarray
    logits: np.ndarray
    worth: int | None = None

    def at(self, time: int) -> "Folds":
        return self._replace(logits=self.logits[:, time].astype(float))

    def among(self, rows: np.ndarray) -> "Folds":
        """For a method that took only these rows of the training shots."""
        return self._replace(rows=rows[self.rows])


def cross_validated(labels: np.ndarray, folds: int, read: Callable[[np.ndarray, np.ndarray], np.ndarray]) -> Folds:
    """`read(kept, held)` fits to the first rows and gives the logits of the second. Each state needs two shots."""
    rows = []
    logits = []
    for kept, held in stratified_folds(labels, min(folds, np.bincount(labels).max()), seed=0):
        rows.append(held)
        logits.append(read(kept, held))
        if sum(map(len, rows)) >= _MOST_HELD_OUT:
            break
    held_out = np.concatenate(rows)
    return Folds(held_out, labels[held_out], np.concatenate(logits))


class Course(NamedTuple):
    """Curves for other times than the readout time. Each is for one of the `places`, with straight lines between.

    Scores are meant for the readout time, and may be off in scale and in zero at others. So they are first taken to
    gain · scores + biases. A network's swing fast, so those two have a row for every time.

    Attributes:
        places: Shares of the way from the method's first time to its last.
    """

    places: np.ndarray
    gains: np.ndarray
    biases: np.ndarray
    slopes: np.ndarray
    floors: np.ndarray

    @classmethod
    def fit(cls, trial: Folds) -> "Course":
        last = trial.logits.shape[1] - 1
        knots = np.unique((last * np.linspace(0, 1, _KNOTS) ** _KNOT_POWER).round().astype(int))
        times = np.arange(last + 1) if last < 2 * _KNOTS else knots
        rows = some_rows(trial.labels, _COURSE_SHOTS)
        scores = trial.logits[rows].transpose(1, 2, 0).astype(float, order="C")
        labels = trial.labels[rows]
        gains, biases = _best_affine(scores, labels)
        logits = gains[times, None, None] * scores[times] + biases[times, :, None]
        slopes, floors = _best_curves(logits, labels, trial.worth, _COURSE_STEPS)
        return cls(times / last, gains, biases, _no_surer_than_right(slopes, floors, logits, labels), floors)

    def of_tensor(self, scores: Tensor, places: np.ndarray) -> Tensor:
        """Scores (shots, places, states) to calibrated logits."""

        def between(known: np.ndarray, rows: np.ndarray) -> Tensor:
            columns = [np.interp(places, known, column) for column in rows.reshape(len(rows), -1).T]
            return torch.tensor(np.transpose(columns)).reshape(len(places), *rows.shape[1:]).to(scores)

        gains, biases = (between(np.linspace(0, 1, len(each)), each) for each in (self.gains, self.biases))
        slopes, floors = (between(self.places, each) for each in (self.slopes, self.floors))
        return _curved(gains[:, None] * scores + biases, slopes, floors)


@dataclass(frozen=True, eq=False)
class OddsCurve:
    """The odds of a rival against the leading state are f + (1 − f) exp(−slope · lead).

    Attributes:
        slopes: For each leading state.
        floors: f, (leading state, rival).
        trial: What it was fitted to. It is not stored.
        course: The same for the method's other times, if it has any.
    """

    slopes: np.ndarray
    floors: np.ndarray
    trial: Folds | None = None
    course: Course | None = None

    @classmethod
    def fit(cls, trial: Folds, readout_index: int | None = None) -> "OddsCurve":
        """With a `readout_index`, the trial has every time."""
        final = trial if readout_index is None else trial.at(readout_index)
        slopes, floors = _best_curves(final.logits.T[None].astype(float), final.labels, final.worth)
        has_other_times = readout_index is not None and trial.logits.shape[1] > 1
        return cls(slopes[0], floors[0], final, Course.fit(trial) if has_other_times else None)

    @classmethod
    def of_other_shots(
        cls, labels: np.ndarray, scores: np.ndarray, readout_index: int, worth: int | None
    ) -> "OddsCurve":
        """From shots that are not among the training shots, so that their trial is of no further use."""
        return replace(cls.fit(Folds(np.arange(len(labels)), labels, scores, worth), readout_index), trial=None)

    @classmethod
    def from_arrays(cls, arrays: dict[str, Any]) -> "OddsCurve":
        course = arrays.get("course")
        return cls(arrays["slopes"], arrays["floors"], course=course and Course(**course))

    @property
    def arrays(self) -> dict[str, Any]:
        """What is stored."""
        return {"slopes": self.slopes, "floors": self.floors, "course": self.course and self.course._asdict()}

    def of_tensor(self, logits: Tensor) -> Tensor:
        """Logits (…, states) at the readout time to calibrated ones, with gradients."""
        slopes, floors = (torch.tensor(each[None]).to(logits) for each in (self.slopes, self.floors))
        return _curved(logits[..., None, :], slopes, floors)[..., 0, :]

    def __call__(self, logits: np.ndarray) -> np.ndarray:
        return self.of_tensor(torch.tensor(logits, dtype=torch.float64)).numpy()

    def over_time(self, scores: Tensor, first: int, times: int, readout_index: int | None) -> Tensor:
        """As `of_tensor`, for (shots, times, states) from the `first` on of a method's so many `times`."""
        if self.course is None:
            return self.of_tensor(scores)
        indices = first + np.arange(scores.shape[1])
        logits = self.course.of_tensor(scores, indices / (times - 1))
        is_readout = torch.tensor(indices == readout_index, device=scores.device)
        logits[:, is_readout] = self.of_tensor(scores[:, is_readout])
        return logits

    def fits(self, states: int) -> bool:
        curves = [(self.slopes[None], self.floors[None]), *([self.course[3:]] if self.course else [])]
        return all(
            (slopes.shape[1:], floors.shape[1:]) == ((states,), (states, states))
            and bool((slopes > 0).all() and ((floors > 0) & (floors < 1)).all())
            for slopes, floors in curves
        )


def softmax(logits: np.ndarray) -> np.ndarray:
    odds = np.exp(logits.astype(float) - logits.max(axis=-1, keepdims=True))
    return odds / odds.sum(axis=-1, keepdims=True)


def with_odds(logits: np.ndarray, curve: OddsCurve | None) -> np.ndarray:
    return logits if curve is None else curve(logits)


def _curved(logits: Tensor, slopes: Tensor, floors: Tensor) -> Tensor:
    """(…, times, states), with a curve for each time."""
    highest, leaders = logits.max(dim=-1)
    own = torch.arange(len(slopes), device=logits.device), leaders
    return torch.log(
        floors[own] + (1 - floors[own]) * torch.exp(slopes[own][..., None] * (logits - highest[..., None]))
    )


def _no_surer_than_right(slopes: np.ndarray, floors: np.ndarray, logits: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Early scores may rank the states well and still put the wrong one first. Such times get lower slopes."""
    weights = balanced_weights(labels)
    most = (logits.argmax(axis=1) == labels) @ weights + np.linalg.norm(weights)  # two standard errors, at most
    by_shot = torch.tensor(logits.transpose(2, 0, 1))
    for _ in range(_MOST_LOWERINGS):
        sureness = weights @ _curved(by_shot, torch.tensor(slopes), torch.tensor(floors)).softmax(2).amax(2).numpy()
        if (sureness <= most).all():
            break
        slopes = slopes * np.where(sureness > most, _LOWERING, 1)[:, None]
    return slopes


def _best_affine(scores: np.ndarray, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each time of (times, states, shots): the gain and the biases of least cross-entropy, by Newton's method."""
    times, states, shots = scores.shape
    centred = scores - scores.mean(axis=1, keepdims=True)
    weights = balanced_weights(labels)
    means = centred @ weights
    centred -= means[..., None]
    sizes = centred.std(axis=(1, 2)) + 1e-300
    centred /= sizes[:, None, None]
    targets = (shots * np.eye(states)[labels].T + _IMAGINED_ERRORS / states) / (shots + _IMAGINED_ERRORS)
    parameters = np.zeros((times, 1 + states))
    for _ in range(_NEWTON_STEPS):
        logits = parameters[:, :1, None] * centred + parameters[:, 1:, None]
        shares = np.exp(logits - logits.max(axis=1, keepdims=True))
        shares /= shares.sum(axis=1, keepdims=True)
        deviations = centred - (shares * centred).sum(axis=1, keepdims=True)
        curvature = np.empty((times, 1 + states, 1 + states))
        curvature[:, 0, 0] = (shares * deviations**2).sum(axis=1) @ weights
        curvature[:, 0, 1:] = curvature[:, 1:, 0] = (shares * deviations) @ weights
        curvature[:, 1:, 1:] = np.eye(states) * (shares @ weights)[..., None] - (shares * weights) @ shares.mT
        errors = shares - targets
        gradient = np.column_stack([(errors * centred).sum(axis=1) @ weights, errors @ weights])
        parameters -= np.linalg.solve(curvature + _RIDGE * np.eye(1 + states), gradient[..., None])[..., 0]
    gains = parameters[:, 0] / sizes
    return gains, parameters[:, 1:] - gains[:, None] * means


def _best_curves(
    logits: np.ndarray, labels: np.ndarray, worth: int | None, most_steps: int = 1000
) -> tuple[np.ndarray, np.ndarray]:
    """The slopes and the floors for each time of (times, states, shots)."""
    from scipy.optimize import minimize  # slow to import

    times, states, _ = logits.shape
    start = np.repeat([0, _FIRST_FLOOR], [times * states, times * states**2])
    bounds = np.repeat([_SLOPE_BOUNDS, _FLOOR_BOUNDS], [times * states, times * states**2], axis=0)
    options = {"ftol": 1e-7, "maxiter": most_steps}
    best = minimize(_Loss(logits, labels, worth), start, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    return _unpacked(best.x, times, states)


def _unpacked(parameters: np.ndarray, times: int, states: int) -> tuple[np.ndarray, np.ndarray]:
    log_slopes, floor_logits = np.split(parameters, [times * states])
    return np.exp(log_slopes).reshape(times, states), 1 / (1 + np.exp(-floor_logits)).reshape(times, states, states)


class _Loss:
    """The negative log-posterior of each time's curve, summed, and its gradient. The states are weighted alike."""

    def __init__(self, logits: np.ndarray, labels: np.ndarray, worth: int | None) -> None:
        logits, labels, self.weights = _with_imagined_errors(logits, labels, worth)
        states = np.arange(logits.shape[1])[:, None]
        # These are (times, states, shots), or broadcast to that.
        self.leads = logits.max(axis=1, keepdims=True) - logits
        self.is_truth = labels == states
        self.is_leader = (logits.argmax(axis=1)[:, None] == states).astype(float)

    def __call__(self, parameters: np.ndarray) -> tuple[float, np.ndarray]:
        slopes, floors = _unpacked(parameters, *self.leads.shape[:2])
        exponents = -(slopes[:, None] @ self.is_leader) * self.leads
        falls = np.exp(exponents)
        own_floors = floors.mT @ self.is_leader
        falling = (1 - own_floors) * falls
        odds = own_floors + falling
        totals = odds.sum(axis=1, keepdims=True)
        truths = (odds * self.is_truth).sum(axis=1, keepdims=True)
        loss = (np.log(totals / truths) @ self.weights).sum()
        by_odds = self.weights / totals - self.is_truth * (self.weights / truths)
        by_slopes = self.is_leader @ (by_odds * falling * exponents).sum(axis=1)[..., None]
        by_floors = self.is_leader @ (by_odds * (1 - falls)).mT * floors * (1 - floors)
        prior, by_prior = _slope_prior(np.log(slopes))
        return float(loss + prior), np.concatenate([(by_slopes[..., 0] + by_prior).ravel(), by_floors.ravel()])


def _with_imagined_errors(
    logits: np.ndarray, labels: np.ndarray, worth: int | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Logits, labels and weights. Each state's surest shot comes again under every other label, and counts little."""
    _, states, shots = logits.shape
    margins = [logits[:, state] - np.delete(logits, state, axis=1).max(axis=1) for state in range(states)]
    leaders, rivals = np.nonzero(1 - np.eye(states))
    surest = np.argmax(margins, axis=2).T[:, None, leaders]
    imagined = _IMAGINED_ERRORS * max(1, shots / (worth or shots))
    return (
        np.concatenate([logits, np.take_along_axis(logits, surest, axis=2)], axis=2),
        np.concatenate([labels, rivals]),
        np.concatenate([balanced_weights(labels) * shots, np.full(len(rivals), imagined / len(rivals))]),
    )


def _slope_prior(log_slopes: np.ndarray) -> tuple[float, np.ndarray]:
    common = log_slopes.mean(axis=1, keepdims=True)
    own = log_slopes - common
    loss = ((common / _COMMON_SPREAD) ** 2).sum() / 2 + ((own / _OWN_SPREAD) ** 2).sum() / 2
    return float(loss), common / _COMMON_SPREAD**2 / own.shape[1] + own / _OWN_SPREAD**2
