"""The head's loss, with its gradient and Hessian.

The loss is convex in the matrix V that weighs all 2K quadratures (and a constant, with a bias).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from kerr_readout.records.records import balanced_weights

# The Hessian only steers the steps, so a subset of the points serves. The gradient always uses them all.
_HESSIAN_SHARE, _MOST_HESSIAN_POINTS, _POINTS_A_PARAMETER = 0.25, 60_000, 100
# Keeping every product of two features is quickest for a few, and would fill the memory for a hundred nodes.
_MOST_MULTIPLIED_OUT = 48
# Just enough to fix the constant that softmax ignores.
_BIAS_PENALTY = 1e-7


class Expansion(NamedTuple):
    gradient: np.ndarray
    hessian: np.ndarray


class Prior(NamedTuple):
    """A penalty Σ_c (V − centre)_c · metric · (V − centre)_c."""

    centre: np.ndarray
    metric: np.ndarray


def ridge(states: int, quadratures: int, l2: float, bias: bool) -> Prior:
    metric = np.diag([l2] * quadratures + [_BIAS_PENALTY] * bias)
    return Prior(np.zeros((states, len(metric))), metric)


def design_matrix(quadratures: np.ndarray, bias: bool) -> np.ndarray:
    """(shots, samples, 2K) as (features, points), shot fastest."""
    shots, samples, size = quadratures.shape
    features = np.ones((size + bias, samples, shots))
    features[:size] = quadratures.T
    return features.reshape(size + bias, -1)


def _weighted_moments(features: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """A function from rows of the points' weights to a matrix of second moments for each row."""
    if len(features) > _MOST_MULTIPLIED_OUT:
        return lambda weights: np.stack([(features * row) @ features.T for row in weights])
    products = np.concatenate([features[row] * features[row:] for row in range(len(features))])
    rows, columns = np.triu_indices(len(features))
    unpacking = np.empty((len(features), len(features)), int)
    unpacking[rows, columns] = unpacking[columns, rows] = np.arange(len(rows))
    return lambda weights: (weights @ products.T)[:, unpacking]


class CrossEntropy:
    """Mean cross-entropy over shots and time, each state weighted alike, plus a prior."""

    def __init__(self, features: np.ndarray, labels: np.ndarray, prior: Prior) -> None:
        self.features, self.labels, self.prior = features, labels, prior
        states, points = len(prior.centre), features.shape[1]
        self.weights = np.tile(balanced_weights(labels), points // len(labels)) * len(labels) / points
        targets = np.tile(labels == np.arange(states)[:, None], points // len(labels))
        self.target_moments = (targets * self.weights) @ features.T
        self.subset = np.arange(points)
        wanted = max(_POINTS_A_PARAMETER * prior.centre.size, min(int(_HESSIAN_SHARE * points), _MOST_HESSIAN_POINTS))
        if points > wanted:
            self.subset = np.sort(np.random.default_rng(0).choice(points, wanted, replace=False))
        self.state_pairs = np.triu_indices(states, 1)
        self.moments = _weighted_moments(features.take(self.subset, axis=1))
        self.subset_weights = self.weights[self.subset] / self.weights[self.subset].sum()

    def value(self, matrix: np.ndarray) -> float:
        logits = matrix @ self.features
        highest = logits.max(axis=0)
        logits -= highest
        self._odds = np.exp(logits, out=logits)
        self._total = self._odds.sum(axis=0)
        self._shift = matrix - self.prior.centre
        fit = self.weights @ (np.log(self._total) + highest) - (self.target_moments * matrix).sum()
        return float(fit + (self._shift @ self.prior.metric * self._shift).sum())

    def expand(self) -> Expansion:
        """Derivatives in V, flattened, where `value` was last called."""
        gradient = (self._odds * (self.weights / self._total)) @ self.features.T - self.target_moments
        states, size = gradient.shape
        chosen, (first, second) = self._odds.take(self.subset, axis=1) / self._total[self.subset], self.state_pairs
        blocks = np.zeros((states, states, size, size))
        blocks[first, second] = blocks[second, first] = -self.moments(
            chosen[first] * chosen[second] * self.subset_weights
        )
        # Probabilities sum to one, so each row of blocks sums to zero.
        blocks[range(states), range(states)] = 2 * self.prior.metric - blocks.sum(axis=1)
        hessian = blocks.transpose(0, 2, 1, 3).reshape(gradient.size, -1)
        return Expansion((gradient + 2 * self._shift @ self.prior.metric).ravel(), hessian)
