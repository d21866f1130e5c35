"""The linear head, its loss, and Newton's method on that.

The loss is convex in the matrix V that weighs all 2K quadratures (and a constant, with a bias). So a fit first finds V,
and from there the head's own weights W_o and angles φ.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from kerr_readout.data.records import balanced_weights
from kerr_readout.defaults import preset
from kerr_readout.errors import InputError, SettingError, require_at_least
from kerr_readout.methods.odds import Folds, cross_validated
from kerr_readout.settings import Positive, size, validated

# The Hessian only steers the steps, so a subset of the points serves. The gradient always uses them all.
_HESSIAN_SHARE, _MOST_HESSIAN_POINTS, _POINTS_A_PARAMETER = 0.25, 60_000, 100
# Keeping every product of two features is quickest for a few, and would fill the memory for a hundred nodes.
_MOST_MULTIPLIED_OUT = 48
# Just enough to fix the constant that softmax ignores.
_BIAS_PENALTY = 1e-7

# A stage ends when a full step would lower the loss by less than this. The convex one only seeds the angles.
_CONVEX_TOLERANCE = 1e-4
TOLERANCE = 1e-10
_MOST_CONVEX_STEPS = 100

_FOLDS = 4
# A fold's loss takes about so many (shot, time) points, at no fewer times than this.
_POINTS = 4000
_FEWEST_TIMES = 3
# Newton's method starts from the head of all the shots, and has forgotten the held-out ones after so many steps.
_STEPS = 5


@validated
@dataclass(frozen=True)
class HeadSettings:
    """How the head is fitted: softmax cross-entropy, averaged over shots and time, plus l2 · ‖W_o‖².

    Examples:
        >>> readout = kr.fit_readout(train, kr.KerrReservoir.random(), kr.HeadSettings(l2=0.01, window=(0.5, 1)))

    Attributes:
        l2: The weight of the penalty. None gives 0.05/√shots.
        bias: Add a constant to each output. None gives one only to calibrated input.
        window: The part of the record that the loss covers, as shares of its length. None gives all of it,
            or lets the calibration choose.
        max_steps: Newton steps after which the fit is reported as not converged.
    """

    l2: Positive | None = None
    bias: bool | None = None
    window: tuple[float, ...] | None = None
    max_steps: Annotated[int, size(1, "steps")] = preset("head/default").max_steps

    def __post_init__(self) -> None:
        if self.window is not None and not (len(self.window) == 2 and 0 <= self.window[0] < self.window[1] <= 1):
            raise SettingError("window", f"must be [start, end] with 0 ≤ start < end ≤ 1, got {list(self.window)}.")

    def span(self, samples: int) -> slice:
        start, end = self.window or (0, 1)
        stop = max(1, round(end * samples))
        return slice(min(round(start * samples), stop - 1), stop)

    def penalty(self, shots: int) -> float:
        return self.l2 or 0.05 / shots**0.5


class LinearHead(nn.Module):
    """Measures one quadrature of each node, at an angle φ, and weighs them by W_o. It starts from small, fixed values.

        logits = W_o (x cos φ + p sin φ) + bias

    Examples:
        >>> kr.LinearHead(states=4, nodes=5)(torch.ones(8, 400, 10)).shape
        torch.Size([8, 400, 4])

    Args:
        states: Outputs.
        nodes: K. The input has 2K quadratures.
        bias: Add a constant to each output.
    """

    def __init__(self, states: int, nodes: int, bias: bool = False) -> None:
        super().__init__()
        require_at_least("states", states, 1)
        require_at_least("nodes", nodes, 1)
        random = np.random.default_rng(0)
        self.weights = nn.Parameter(torch.tensor(random.uniform(-0.05, 0.05, (states, nodes)), dtype=torch.float32))
        self.angles = nn.Parameter(torch.tensor(random.uniform(-1, 1, nodes), dtype=torch.float32))
        self.bias = nn.Parameter(torch.zeros(states, dtype=torch.float32)) if bias else None

    def matrix(self) -> Tensor:
        """The weights on all 2K quadratures, and then the bias if there is one: (states, 2K or 2K + 1)."""
        directions = torch.stack([self.angles.cos(), self.angles.sin()], dim=1)
        matrix = (self.weights[:, :, None] * directions).flatten(1)
        return matrix if self.bias is None else torch.column_stack([matrix, self.bias])

    def measure(self, quadratures: Tensor) -> Tensor:
        """The measured quadratures x^φ: (…, 2K) to (…, K)."""
        return quadratures[..., ::2] * self.angles.cos() + quadratures[..., 1::2] * self.angles.sin()

    def forward(self, quadratures: Tensor) -> Tensor:
        """Logits, (shots, samples, states).

        Args:
            quadratures: (shots, samples, 2K).
        """
        if quadratures.ndim != 3 or quadratures.shape[2] != 2 * len(self.angles):
            raise InputError(
                f"Expected quadratures of shape (shots, samples, {2 * len(self.angles)}), got "
                f"{tuple(quadratures.shape)}."
            )
        matrix = self.matrix()[:, : quadratures.shape[2]]
        # The solvers keep shots innermost in memory; multiplying that way round avoids a copy.
        logits = torch.bmm(matrix.expand(quadratures.shape[1], -1, -1), quadratures.permute(1, 2, 0).to(matrix))
        return (logits if self.bias is None else logits + self.bias[:, None]).permute(2, 0, 1)

    def vector(self) -> np.ndarray:
        """W_o row by row, then φ, then the bias."""
        return nn.utils.parameters_to_vector(self.parameters()).detach().cpu().double().numpy()

    def set_vector(self, vector: np.ndarray) -> None:
        pieces = torch.from_numpy(vector).split([parameter.numel() for parameter in self.parameters()])
        with torch.no_grad():
            for parameter, piece in zip(self.parameters(), pieces, strict=True):
                parameter.copy_(piece.view_as(parameter))


class Expansion(NamedTuple):
    gradient: np.ndarray
    hessian: np.ndarray


class Prior(NamedTuple):
    """A penalty Σ_c (V − centre)_c · metric · (V − centre)_c."""

    centre: np.ndarray
    metric: np.ndarray


def ridge(states: int, features: int, l2: float) -> Prior:
    """The quadratures come in pairs, so an odd last feature is the bias's constant."""
    metric = np.diag([l2] * (features - features % 2) + [_BIAS_PENALTY] * (features % 2))
    return Prior(np.zeros((states, features)), metric)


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


def _unpack(vector: np.ndarray, states: int, nodes: int) -> list[np.ndarray]:
    count = states * nodes
    directions = np.exp(1j * vector[count : count + nodes]).view(float).reshape(nodes, 2)
    return [vector[:count].reshape(states, nodes), directions, vector[count + nodes :]]


def full_matrix(vector: np.ndarray, states: int, nodes: int) -> np.ndarray:
    """V for a head's parameter vector."""
    weights, directions, bias = _unpack(vector, states, nodes)
    matrix = (weights[:, :, None] * directions).reshape(states, -1)
    return np.column_stack([matrix, bias]) if len(bias) else matrix


def newton_direction(gradient: np.ndarray, hessian: np.ndarray) -> tuple[np.ndarray, float]:
    """The step, and twice what it should gain. Each curvature counts by its size, so the step always goes downhill."""
    curvatures, axes = np.linalg.eigh(hessian)
    direction = -axes @ (axes.T @ gradient / np.maximum(abs(curvatures), 1e-12 * curvatures[-1]))
    return direction, float(-gradient @ direction)


def descend(
    loss_at: Callable[[np.ndarray], float], point: np.ndarray, loss: float, direction: np.ndarray, gain: float
) -> tuple[np.ndarray, float] | None:
    """The first point along `direction` that lowers the loss enough, with its loss; None if there is none."""
    length = 1.0
    while length > 1e-9:
        if (found := loss_at(trial := point + length * direction)) <= loss - 0.1 * length * gain:
            return trial, found
        length /= 3
    return None


class NewtonFit:
    """One fit, a step at a time. The Lightning module's `Newton` takes the same steps, and reaches the same head."""

    def __init__(self, objective: CrossEntropy, start: np.ndarray | None = None) -> None:
        self.objective = objective
        self.states, size = objective.prior.centre.shape
        self.nodes = size // 2
        self.convex, self.converged = start is None, False
        self.point = np.zeros(self.states * size) if start is None else start
        self.loss = self._loss_at(self.point)

    @property
    def vector(self) -> np.ndarray:
        """The head's parameters. In the convex stage, each node's best single quadrature."""
        if not self.convex:
            return self.point
        matrix = self.point.reshape(self.states, -1)
        by_node = matrix[:, : 2 * self.nodes].reshape(self.states, self.nodes, 2).transpose(1, 0, 2)
        directions = np.linalg.svd(by_node)[2][:, 0]
        weights = np.einsum("kcq,kq->ck", by_node, directions)
        angles = np.arctan2(directions[:, 1], directions[:, 0])
        return np.concatenate([weights.ravel(), angles, matrix[:, 2 * self.nodes :].ravel()])

    @property
    def matrix(self) -> np.ndarray:
        """V, the weights on all the features: (states, features)."""
        return full_matrix(self.vector, self.states, self.nodes)

    def step(self) -> None:
        expansion = self.objective.expand()
        gradient, hessian = expansion if self.convex else self._in_head_parameters(expansion)
        direction, gain = newton_direction(gradient, hessian)
        if found := descend(self._loss_at, self.point, self.loss, direction, gain):
            self.point, self.loss = found
            if gain > 2 * (_CONVEX_TOLERANCE if self.convex else TOLERANCE):
                return
        if self.convex:
            self.move_to(self.vector)
        else:
            self.converged = True

    def run(self, max_steps: int) -> None:
        for _ in range(max_steps):
            self.step()
            if self.converged:
                return

    def seed_angles(self) -> None:
        """Finish the convex stage, whose solution gives each node's first angle."""
        for _ in range(_MOST_CONVEX_STEPS):
            if self.convex:
                self.step()

    def move_to(self, vector: np.ndarray) -> None:
        """Take these parameters of the head, such as another optimiser has reached. That ends the convex stage."""
        self.point, self.convex = vector, False
        self.loss = self._loss_at(vector)

    def curvature_at(self, vector: np.ndarray) -> np.ndarray:
        self.move_to(vector)
        return self._in_head_parameters(self.objective.expand()).hessian

    def _loss_at(self, point: np.ndarray) -> float:
        matrix = point.reshape(self.states, -1) if self.convex else full_matrix(point, self.states, self.nodes)
        return self.objective.value(matrix)

    def _in_head_parameters(self, expansion: Expansion) -> Expansion:
        states, nodes = self.states, self.nodes
        weights, directions, bias = _unpack(self.point, states, nodes)
        turned = directions[:, ::-1] * [-1, 1]
        state, node, part = np.indices((states, nodes, 2))
        weight_index, angle_index = state * nodes + node, states * nodes + node
        jacobian = np.zeros((states, 2 * nodes + bool(len(bias)), len(self.point)))
        jacobian[state, 2 * node + part, weight_index] = directions
        jacobian[state, 2 * node + part, angle_index] = weights[:, :, None] * turned
        if len(bias):
            jacobian[:, -1, -states:] = np.eye(states)
        jacobian = jacobian.reshape(-1, len(self.point))

        pull = expansion.gradient.reshape(states, -1)[:, : 2 * nodes].reshape(states, nodes, 2)
        bend = np.zeros((len(self.point), len(self.point)))
        bend[weight_index[..., 0], angle_index[..., 0]] = (pull * turned).sum(axis=2)
        bend += bend.T
        bend[angle_index[0, :, 0], angle_index[0, :, 0]] = -(weights * (pull * directions).sum(axis=2)).sum(axis=0)
        return Expansion(jacobian.T @ expansion.gradient, jacobian.T @ expansion.hessian @ jacobian + bend)


def fit_head(
    features: np.ndarray, labels: np.ndarray, penalty: float | Prior, steps: int, start: np.ndarray | None = None
) -> NewtonFit:
    """Fit a head to a `design_matrix` without a Trainer, for work that fits hundreds. A number is a ridge's weight."""
    if not isinstance(penalty, Prior):
        penalty = ridge(int(labels.max()) + 1, len(features), penalty)
    fit = NewtonFit(CrossEntropy(features, labels, penalty), start)
    fit.run(steps)
    return fit


def head_folds(
    quadratures: np.ndarray, labels: np.ndarray, span: slice, prior: Prior, head: np.ndarray
) -> Folds | None:
    """At every bin, of the `head` that was fitted to (shots, bins, 2K) within `span`. None if a state has one shot."""
    if np.bincount(labels).min() < 2:
        return None
    has_bias = prior.centre.shape[1] > quadratures.shape[2]
    count = max(_FEWEST_TIMES, _POINTS // len(labels))
    times = np.unique(np.linspace(span.start, span.stop - 1, count).round().astype(int))
    in_window = quadratures[:, times]

    def read(kept: np.ndarray, held: np.ndarray) -> np.ndarray:
        fit = fit_head(design_matrix(in_window[kept], has_bias), labels[kept], prior, _STEPS, head)
        weights, bias = np.split(fit.matrix, [quadratures.shape[2]], axis=1)
        return quadratures[held] @ weights.T.astype(quadratures.dtype) + bias.sum(axis=1)

    return cross_validated(labels, _FOLDS, read)
