"""The next-generation reservoir computer of arXiv 2506.15771: window averages, their products, ridge regression."""

import itertools
import math
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from kerr_readout.data.records import Records, balanced_weights
from kerr_readout.methods.classifier import Classifier
from kerr_readout.methods.contract import State
from kerr_readout.methods.fidelity import confidence_scale, soft_accuracy
from kerr_readout.methods.odds import Folds, OddsCurve
from kerr_readout.methods.preparation import Prepared

# What held-out shots choose among. A span ends at a share of the record, and starts at a share of that.
_WINDOWS = (2, 3, 5, 8, 12, 20)
_DEGREES = (1, 2, 3)
_STARTS = (0.0, 0.125, 0.25)
_ENDS = (1.0, 0.7, 0.45)
_RIDGES = np.geomspace(1e-5, 3, 12)
_THRESHOLDS = np.linspace(-0.4, 0.4, 17)
_MOST_FEATURES = 480
# On few shots the best of many trials is mostly luck. So each doubling of the features, and leaving out a share of the
# record, must read this many more shots right.
_SHOTS_A_DOUBLING = 0.5
_SHOTS_A_RECORD = 4


@dataclass(frozen=True, eq=False)
class _Features:
    """Every monomial up to `degree` in the standardised sums of the first `components` between `edges`."""

    edges: np.ndarray
    components: int
    degree: int
    centre: np.ndarray
    scale: np.ndarray

    def __call__(self, conditioned: np.ndarray) -> np.ndarray:
        return self.of_sums(_window_sums(conditioned, self.edges, self.components))

    def of_sums(self, sums: np.ndarray) -> np.ndarray:
        factors = np.column_stack([np.ones(len(sums)), (sums - self.centre) / self.scale]).T.copy()
        terms = np.array(list(itertools.combinations_with_replacement(range(len(factors)), self.degree)))
        return np.transpose(math.prod(factors[factor] for factor in terms.T))


def _window_sums(conditioned: np.ndarray, edges: np.ndarray, components: int) -> np.ndarray:
    sums = np.add.reduceat(conditioned[:, : edges[-1], :components].astype(float), edges[:-1], axis=1)
    return sums.reshape(len(sums), -1)


class _Regression(NamedTuple):
    """At the best ridge: its soft accuracy, and each shot's outputs when that shot is left out."""

    weights: np.ndarray
    quality: float
    held_out: np.ndarray


def _regress(features: np.ndarray, labels: np.ndarray, states: int) -> _Regression:
    roots = np.sqrt(balanced_weights(labels))[:, None]
    targets = np.eye(states)[labels] - 1 / states
    weighted = features * roots
    powers, axes = np.linalg.eigh(weighted.T @ weighted)
    turned = weighted @ axes
    moments = turned.T @ (targets * roots)
    inverses = 1 / (powers + _RIDGES[:, None])
    leverages = np.minimum(turned**2 @ inverses.T, 1 - 1e-9)
    fitted = np.stack([turned @ (inverse[:, None] * moments) / roots for inverse in inverses], axis=1)
    held_out = targets[:, None] + (fitted - targets[:, None]) / (1 - leverages[..., None])
    qualities = soft_accuracy(held_out, labels)
    best = int(qualities.argmax())
    return _Regression(axes @ (inverses[best, :, None] * moments), float(qualities[best]), held_out[:, best])


class _Trial(NamedTuple):
    span: tuple[float, float]
    features: _Features
    regression: _Regression
    merit: float


def _trial(train: Records, span: tuple[float, float], windows: int, components: int, degree: int) -> _Trial:
    start, end = span
    last = max(1, round(end * train.samples))
    edges = np.unique(np.linspace(int(start * last), last, windows + 1).round().astype(int))
    sums = _window_sums(train.traces, edges, components)
    features = _Features(edges, components, degree, sums.mean(axis=0), sums.std(axis=0) + 1e-30)
    regression = _regress(features.of_sums(sums), train.labels, len(train.states))
    burden = _SHOTS_A_DOUBLING * math.log2(len(regression.weights)) + _SHOTS_A_RECORD * (1 - end + start)
    return _Trial(span, features, regression, regression.quality - burden / len(train))


def _best_trial(train: Records) -> _Trial:
    # The span is chosen with few features, whose estimate is the steadiest.
    spans = itertools.product(_STARTS, _ENDS)
    first = (_trial(train, span, windows=3, components=min(2, train.channels), degree=1) for span in spans)
    span = max(first, key=lambda trial: trial.merit).span
    trials = (
        _trial(train, span, windows, components, degree)
        for windows, components, degree in itertools.product(_WINDOWS, sorted({1, train.channels}), _DEGREES)
        if math.comb(windows * components + degree, degree) <= _MOST_FEATURES
    )
    return max(trials, key=lambda trial: trial.merit)


class NextGenerationReservoir(Classifier):
    """Averages over a few windows, their products to degree 2 or 3, and ridge regression on the labels.

    The windows, the quadratures used, the degree, the ridge, the readout time and the threshold are all chosen by
    leaving out one training shot at a time.
    """

    most_shots = 20_000
    features: _Features
    weights: np.ndarray

    def _fit(self, prepared: Prepared) -> None:
        train = prepared.conditioned()
        best = _best_trial(train)
        weights, _, held_out = best.regression
        if len(train.states) == 2:
            shifts = [np.array([0, shift]) for shift in sorted(_THRESHOLDS, key=abs)]
            shift = max(shifts, key=lambda each: soft_accuracy((held_out + each)[:, None], train.labels)[0])
            weights[0] += shift  # the first feature is the constant
            held_out = held_out + shift
        self.features = best.features
        scale = confidence_scale(held_out, train.labels)
        self.weights = weights * scale
        self.odds = OddsCurve.fit(Folds(np.arange(len(train)), train.labels, held_out * scale))
        self.ends = self.frontend.ends(self.samples)[best.features.edges[-1:] - 1]
        self.readout_index = 0

    def conditioned_scores(self, conditioned: np.ndarray) -> np.ndarray:
        return (self.features(conditioned) @ self.weights)[:, None]

    @property
    def parameter_count(self) -> int:
        return len(self.weights) * (len(self.states) - 1)

    @property
    def multiplications(self) -> int:
        return self.frontend.multiplications(self.calibration.readout_end) + len(self.weights) + self.parameter_count

    def get_state(self) -> State:
        return {"own": vars(self.features) | {"weights": self.weights}}

    @classmethod
    def from_state(cls, state: State) -> Self:
        own = dict(state["own"])
        method = cls()
        method.weights = own.pop("weights")
        method.features = _Features(**own)
        return method
