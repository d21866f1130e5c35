"""Integrated points as Gaussian blobs that all states share, each state with weights of its own.

It is fitted by expectation and maximisation. scikit-learn's mixture has one set of weights for all its points, so it
could neither use the labels to find blobs that overlap, nor say how much of each state lies in another's blob.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

# The priors, as shots that have already been seen. A state's own blob has the usual noise until many shots say
# otherwise, and a further blob until a few do. No state is sure to be absent from any blob.
_OWN_SHAPE_SHOTS = 30.0
_FURTHER_SHAPE_SHOTS = 3.0
_WEIGHT_SHOTS = 0.1
# Points behind the front end are about 1 wide, and no blob is narrower than this.
_LEAST_VARIANCE = 1e-8
# The background is this many times as wide as all the points. It takes stray ones, which would stretch a blob.
_BACKGROUND_WIDTH = 3.0
_FIRST_OWN_WEIGHT = 0.9
_FIRST_FURTHER_WEIGHT = 0.02
# A further blob must add this much log-likelihood for each of its parameters. Chance adds about half as much.
_EVIDENCE_A_PARAMETER = 2.0
_MOST_FURTHER = 6
# It is tried at so many of the worst explained points, and as many others, with these variances in units of the noise.
_SEEDS = 10
_SEED_VARIANCES = (0.5, 3.0)
_SEED_STEPS = 4
_TRIAL_STEPS = 12
# A fit ends when a step adds less log-likelihood than this.
_TOLERANCE = 0.1
_MOST_STEPS = 40


@dataclass(frozen=True, eq=False)
class Blobs:
    """Each state's own blob comes first, in the states' order, then any further ones, and last a broad background.

    Attributes:
        means: (blobs, components).
        covariances: (blobs, components, components).
        weights: P(blob | prepared state), (states, blobs).
    """

    means: np.ndarray
    covariances: np.ndarray
    weights: np.ndarray

    @property
    def states(self) -> int:
        return len(self.weights)

    @property
    def noise(self) -> np.ndarray:
        """The covariance of the states' own blobs together."""
        return np.average(self.covariances[: self.states], axis=0, weights=self.weights[:, : self.states].sum(axis=0))

    def log_likelihoods(self, points: np.ndarray) -> np.ndarray:
        """Of each prepared state, (points, states), up to a constant for each point."""
        logs = _log_densities(self.means, self.covariances, _moments(points))
        return np.log(self.weights @ np.exp(logs - logs.max(axis=0))).T

    def responsibilities(self, points: np.ndarray, labels: np.ndarray) -> np.ndarray:
        """P(blob | point, prepared state), (blobs, points)."""
        return _LabelledPoints(points, labels, self.states).e_step(self).responsibilities


def _moments(points: np.ndarray) -> np.ndarray:
    """1, x and x xᵀ of each point, (moments, points). A Gaussian's logarithm is linear in them, and so is its fit."""
    columns = np.ascontiguousarray(points.T, dtype=float)
    products = (columns[:, None] * columns).reshape(len(columns) ** 2, len(points))
    return np.vstack([np.ones(len(points)), columns, products])


def _log_densities(means: np.ndarray, covariances: np.ndarray, moments: np.ndarray) -> np.ndarray:
    precisions = np.linalg.inv(covariances)
    linear = (precisions @ means[:, :, None])[:, :, 0]
    constant = -((linear * means).sum(axis=1) + np.linalg.slogdet(covariances)[1]) / 2
    return np.column_stack([constant, linear, -precisions.reshape(len(means), -1) / 2]) @ moments


class _Expectation(NamedTuple):
    responsibilities: np.ndarray  # (blobs, points)
    log_likelihoods: np.ndarray  # of each point, given its label


class _LabelledPoints:
    def __init__(self, points: np.ndarray, labels: np.ndarray, states: int) -> None:
        self.points = points
        self.labels = labels
        self.moments = _moments(points)
        self.is_in_state = (labels == np.arange(states)[:, None]).astype(float)

    def start(self) -> Blobs:
        states = len(self.is_in_state)
        size = self.points.shape[1]
        centres = np.stack([np.median(self.points[self.labels == state], axis=0) for state in range(states)])
        overall = np.cov(self.points.T).reshape(size, size) + _LEAST_VARIANCE * np.eye(size)
        residuals = self.points - centres[self.labels]
        # One imagined shot of the overall width stands in where there are too few to show the noise.
        noise = (residuals.T @ residuals + np.trace(overall) / size * np.eye(size)) / (len(residuals) + 1)
        weights = (1 - _FIRST_OWN_WEIGHT) / (states + 1) + _FIRST_OWN_WEIGHT * np.eye(states, states + 1)
        return Blobs(
            means=np.vstack([centres, self.points.mean(axis=0)]),
            covariances=np.stack([*[noise] * states, _BACKGROUND_WIDTH**2 * (overall + noise)]),
            weights=weights,
        )

    def e_step(self, blobs: Blobs) -> _Expectation:
        logs = _log_densities(blobs.means, blobs.covariances, self.moments)
        highest = logs.max(axis=0)
        shares = np.exp(logs - highest) * (blobs.weights.T @ self.is_in_state)
        totals = shares.sum(axis=0)
        return _Expectation(shares / totals, np.log(totals) + highest)

    def m_step(self, blobs: Blobs, responsibilities: np.ndarray, first_noise: np.ndarray) -> Blobs:
        """The background keeps its place and its width."""
        states = blobs.states
        size = blobs.means.shape[1]
        sums = responsibilities[:-1] @ self.moments.T
        counts = sums[:, :1] + np.finfo(float).eps
        means = sums[:, 1 : 1 + size] / counts
        scatters = sums[:, 1 + size :].reshape(-1, size, size) - (counts * means)[:, :, None] * means[:, None]
        # The first estimate keeps the noise from collapsing where a state has a shot or two.
        noise = (scatters[:states].sum(axis=0) + size * first_noise) / (counts[:states].sum() + size)
        noise += _LEAST_VARIANCE * np.eye(size)
        prior_shots = np.where(np.arange(len(means)) < states, _OWN_SHAPE_SHOTS, _FURTHER_SHAPE_SHOTS)[:, None, None]
        covariances = (scatters + prior_shots * noise) / (counts[:, :, None] + prior_shots)
        tallies = self.is_in_state @ responsibilities.T + _WEIGHT_SHOTS
        return Blobs(
            means=np.vstack([means, blobs.means[-1:]]),
            covariances=np.concatenate([covariances, blobs.covariances[-1:]]),
            weights=tallies / tallies.sum(axis=1, keepdims=True),
        )

    def settled(self, blobs: Blobs, steps: int) -> tuple[Blobs, np.ndarray]:
        """With each point's log-likelihood."""
        expected = self.e_step(blobs)
        first_noise = blobs.noise
        for _ in range(steps):
            before = expected.log_likelihoods.sum()
            blobs = self.m_step(blobs, expected.responsibilities, first_noise)
            expected = self.e_step(blobs)
            if abs(expected.log_likelihoods.sum() - before) < _TOLERANCE:
                break
        return blobs, expected.log_likelihoods

    def with_further_blob(self, blobs: Blobs, log_likelihoods: np.ndarray) -> Blobs:
        """Of several places to put one, the one that adds most while the other blobs are held."""
        order = np.argsort(log_likelihoods, kind="stable")
        ranks = np.geomspace(1, len(order), 2 * _SEEDS).astype(int) - 1
        means = np.tile(self.points[order[ranks]], (len(_SEED_VARIANCES), 1))
        covariances = np.repeat(_SEED_VARIANCES, len(ranks))[:, None, None] * blobs.noise
        ratios = np.exp(_log_densities(means, covariances, self.moments) - log_likelihoods)
        shares = np.full((len(means), blobs.states), _FIRST_FURTHER_WEIGHT)
        for _ in range(_SEED_STEPS):
            own = shares @ self.is_in_state
            gains = 1 + own * (ratios - 1)
            shares = (own * ratios / gains) @ self.is_in_state.T / (self.is_in_state.sum(axis=1) + 1)
        best = np.log(gains).sum(axis=1).argmax()
        weights = np.insert(blobs.weights * (1 - shares[best, :, None]), -1, shares[best], axis=1)
        return Blobs(
            np.insert(blobs.means, -1, means[best], axis=0),
            np.insert(blobs.covariances, -1, covariances[best], axis=0),
            weights,
        )


def fit_blobs(points: np.ndarray, labels: np.ndarray, states: int) -> Blobs:
    """One blob a state, and more for as long as the points (shots, components) show them."""
    labelled = _LabelledPoints(points, labels, states)
    size = points.shape[1]
    parameters = size + size * (size + 1) / 2 + states
    blobs, log_likelihoods = labelled.settled(labelled.start(), _MOST_STEPS)
    for _ in range(_MOST_FURTHER):
        wider, gained = labelled.settled(labelled.with_further_blob(blobs, log_likelihoods), _TRIAL_STEPS)
        if gained.sum() < log_likelihoods.sum() + _EVIDENCE_A_PARAMETER * parameters:
            break
        blobs, log_likelihoods = labelled.settled(_own_first(wider), _MOST_STEPS)
    return _own_first(blobs)


def refit_blobs(blobs: Blobs, points: np.ndarray, labels: np.ndarray) -> Blobs:
    """The same number of blobs, fitted to other points."""
    return _LabelledPoints(points, labels, blobs.states).settled(blobs, _TRIAL_STEPS)[0]


def _own_first(blobs: Blobs) -> Blobs:
    """A state's own blob is the one that holds most of it beyond what it holds of any other state."""
    from scipy.optimize import linear_sum_assignment  # slow to import

    weights = blobs.weights[:, :-1]
    rivals = np.stack([np.delete(weights, state, axis=0).max(axis=0) for state in range(blobs.states)])
    own = linear_sum_assignment(weights - rivals, maximize=True)[1]
    order = np.concatenate([own, np.setdiff1d(np.arange(len(blobs.means)), own)])
    return replace(
        blobs, means=blobs.means[order], covariances=blobs.covariances[order], weights=blobs.weights[:, order]
    )
