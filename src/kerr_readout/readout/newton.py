"""Newton's method for the head: first on all 2K quadratures, where the loss is convex, then on (W_o, φ)."""

from collections.abc import Callable

import numpy as np

from kerr_readout.readout.objective import CrossEntropy, Expansion

# A stage ends when a full step would lower the loss by less than this. The convex one only seeds the angles.
_CONVEX_TOLERANCE = 1e-4
TOLERANCE = 1e-10
_MOST_CONVEX_STEPS = 100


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
    """One fit, a step at a time. `optimiser.Newton` takes the same steps, and reaches the same head."""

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

    def step(self) -> None:
        expansion = self.objective.expand()
        gradient, hessian = expansion if self.convex else self._in_head_parameters(expansion)
        direction, gain = newton_direction(gradient, hessian)
        if found := descend(self._loss_at, self.point, self.loss, direction, gain):
            self.point, self.loss = found
            if gain > 2 * (_CONVEX_TOLERANCE if self.convex else TOLERANCE):
                return
        if self.convex:
            self.point, self.convex = self.vector, False
            self.loss = self._loss_at(self.point)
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
        self.point, self.convex = self.vector, False

    def finish(self, vector: np.ndarray, converged: bool) -> None:
        """Take the head that another optimiser has reached."""
        self.point = vector
        self.convex = False
        self.loss = self._loss_at(vector)
        self.converged = converged

    def curvature_at(self, vector: np.ndarray) -> np.ndarray:
        self.point, self.loss = vector, self._loss_at(vector)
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
