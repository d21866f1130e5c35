"""Where each state's shots lie. A few cosine modes sketch a shot's trace, and there each state is a Gaussian cluster.

Shots in any mix of the states are fitted by these clusters. The training shots count as what is known beforehand, so a
model of few shots is surprised less easily.
"""

import itertools
import math
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from kerr_readout.data.records import Shots
from kerr_readout.data.shots import FeedlineRecords, centred_one_hot
from kerr_readout.methods.contract import Calibration, Reference

# So many labelled shots place the clusters.
LEARNT_SHOTS = 1024
# What chance can give, in standard deviations.
CHANCE_SIGMAS = 3
_MODES = 4
_MOST_COMPONENTS = 2
# A shot is a stray if it lies so many noise widths further from every cluster than a usual one does from its own.
_STRAY_WIDTHS = 2.2
# This share of a state's shots jumps on the way. They lie half way to another state, with so many times the variance.
_JUMPED = 0.05
_JUMPED_VARIANCE = 2.0
# A cluster with few of the shots may be made of a fuller one's that jumped, and be off by this share of its gap.
_TAIL_SLACK = 0.1
# Real clusters are not quite alike, so no centre is surer than this many widths, and no noise than from so many shots.
_LEAST_SLACK = 0.1
_SUREST_NOISE_SHOTS = 100.0
# While the clusters are learnt, each is held to its state's mean as by so many shots.
_IMAGINED_SHOTS = 0.5
# A state's variance is from the shots that it has this share of. It is held to the common one as by so many numbers.
_SURE_SHARE = 0.9
_IMAGINED_NUMBERS = 30
# The weights are cheap and slow to settle, so they take several steps in each iteration of a fit.
_ITERATIONS = 6
_WEIGHT_STEPS = 3
# The median of a unit normal number's size; and the least noise, as a share of the widest or of the states' distance.
_MEDIAN_DEVIATION = 0.6745
_LEAST_WIDTH = 1e-3
_LEAST_WEIGHT = 1e-3
_PREFIX = "clusters_"

# A label is confounded if the others leave less than this share of its variance unexplained,
_LEAST_OWN_SHARE = 0.25
# and fewer than this many shots break the pattern. So many would still show what it does alone.
_FEWEST_ODD_SHOTS = 25
# A shot in the other state adds this to the sum of squares of one-hot rows.
_SQUARES_AN_ODD_SHOT = 2


class Guess(NamedTuple):
    """Where a drift may have taken the clusters."""

    centres: np.ndarray  # (states, dimensions)
    noise: np.ndarray  # a shot's covariance
    drift_prior: np.ndarray  # the covariance of the centres' further drift, (states · dimensions) squared
    drive: float | np.ndarray = 1.0  # the signals' gain over the noise's, which scales the centres' errors too


class ClusterFit(NamedTuple):
    centres: np.ndarray
    moves: np.ndarray  # the part of each centre's change that is put down to a drift
    noise: np.ndarray
    shares: np.ndarray  # (shots, states); what is missing from one is a stray's
    log_evidence: float  # the shots' likelihood, averaged over what the guess leaves open

    @property
    def variance(self) -> float:
        return float(np.linalg.det(self.noise) ** (1 / len(self.noise)))


@dataclass(frozen=True, eq=False)
class Clusters:
    """
    Attributes:
        modes: The bins that are sketched, and the first of the cosine modes.
        whitener: Takes a sketch to a point with round noise of width 1.
        centres: Among those points, (states, dimensions).
        counts: The shots that placed each.
        variances: Of each state's own shots, since some blobs are wider than others.
        slack: How far a centre may be off in any direction, beyond what its count says.
        strays: The largest share of a state's shots that lay in no cluster, as leaked levels do.
        noise_shots: How many shots the noise is worth.
        pulls: The usual moves of the centres with the neighbours' states, (moves, states · dimensions).
    """

    modes: np.ndarray
    whitener: np.ndarray
    centres: np.ndarray
    counts: np.ndarray
    variances: np.ndarray
    slack: np.ndarray
    strays: np.ndarray = field(default_factory=lambda: np.zeros(1))
    noise_shots: np.ndarray = field(default_factory=lambda: np.full(1, _SUREST_NOISE_SHOTS))
    pulls: np.ndarray = field(default_factory=lambda: np.zeros((1, 1)))

    @classmethod
    def learn(cls, means: np.ndarray, conditioned: np.ndarray, groups: np.ndarray, bins: int) -> "Clusters":
        """From the states' mean traces and some shots. Each group of those has its own mix of the states."""
        modes = _modes_of(means, bins)
        sketches = _sketch(conditioned, modes)
        vague = cls._vague(modes, _sketch(means, modes), sketches, groups)
        [fit] = vague.fitted(sketches @ vague.whitener, [vague.unmoved], groups)
        counts, widths = fit.shares.sum(axis=0), 1 / vague.whitener.diagonal()
        freedom = max(counts.sum() - len(means), 1)
        whitener = _whitener(fit.noise * np.outer(widths, widths) * (1 + len(means) / freedom), freedom)
        points, centres = sketches @ whitener, fit.centres * widths @ whitener
        learnt = cls(modes, whitener, centres, counts + 1, _variances(points, centres, fit.shares), vague.slack)
        strays = np.bincount(groups, learnt.is_stray(points)) / np.bincount(groups).clip(1)
        noise_shots = 1 / (1 / (learnt.counts.sum() + vague.noise_shots) + 1 / _SUREST_NOISE_SHOTS)
        return replace(learnt, strays=strays.max(keepdims=True), noise_shots=noise_shots)

    @classmethod
    def _vague(cls, modes: np.ndarray, means: np.ndarray, sketches: np.ndarray, groups: np.ndarray) -> "Clusters":
        """Where a fit starts: at the sketched means, with a noise that the shots that jumped do not widen."""
        own = groups if groups.any() else squared_distances(sketches, means).argmin(axis=1)
        widths = np.sqrt(np.median((sketches - means[own]) ** 2, axis=0)) / _MEDIAN_DEVIATION
        widths = np.maximum(widths, _LEAST_WIDTH * max(widths.max(), np.ptp(means))) + 1e-30
        ones, noise_shots = np.ones(len(means)), np.array([len(widths) + 1.0])
        counts, slack = _IMAGINED_SHOTS * ones, np.zeros(1)
        return cls(modes, np.diag(1 / widths), means / widths, counts, ones, slack, noise_shots=noise_shots)

    @classmethod
    def stored_in(cls, reference: Reference) -> "Clusters | None":
        own = {key.removeprefix(_PREFIX): value for key, value in reference.items() if key.startswith(_PREFIX)}
        return cls(**own) if own else None

    @property
    def reference(self) -> Reference:
        return {_PREFIX + each.name: getattr(self, each.name) for each in fields(self)}

    def beside(self, conditioned: np.ndarray, labels: np.ndarray, neighbours: list[np.ndarray]) -> "Clusters":
        """With the pulls of the neighbours' states, from the labels of the qubit and of each of those."""
        if not neighbours:
            return self
        points, blocks = self.points(conditioned), [centred_one_hot(own) for own in neighbours]
        design = np.hstack([np.ones((len(points), 1)), *blocks])
        effects = [np.linalg.lstsq(design[labels == k], points[labels == k])[0][1:] for k in range(len(self.centres))]
        levels = block_diag(*(np.unique(block, axis=0) / block.shape[1] ** 0.5 for block in blocks))
        # Each state may come with its own states of the neighbours.
        pulls = block_diag(*(levels @ effect for effect in effects))
        # The pulls were part of the noise, and neighbours that keep their states take that part away.
        return replace(self, pulls=pulls, noise_shots=self.noise_shots / (1 + (pulls**2).sum()))

    def points(self, conditioned: np.ndarray) -> np.ndarray:
        return _sketch(conditioned, self.modes) @ self.whitener

    def moved(self, conditioned: np.ndarray, moves: np.ndarray) -> np.ndarray:
        """The shots whose points lie further by these moves, and that are otherwise the same."""
        basis = _basis(self.modes)
        by_mode = (moves @ np.linalg.inv(self.whitener)).reshape(len(moves), basis.shape[1], -1)
        result = conditioned.copy()
        result[:, : len(basis), :_MOST_COMPONENTS] += basis @ by_mode
        return result

    def is_stray(self, points: np.ndarray) -> np.ndarray:
        reach = _stray_reach(points.shape[1]) * self.noise_tolerance**0.5 + self.slack
        reach = reach + np.linalg.norm(self.pulls) / len(self.centres) ** 0.5
        return (squared_distances(points, self.centres) > reach**2).all(axis=1)

    @cached_property
    def gaps(self) -> np.ndarray:
        """From each centre to the nearest other."""
        return np.sort(squared_distances(self.centres, self.centres), axis=1)[:, 1] ** 0.5

    @property
    def noise_tolerance(self) -> float:
        """The factor by which new shots' variance may pass what so few shots have shown."""
        return 1 + CHANCE_SIGMAS * (2 / self.counts.sum()) ** 0.5 + 2 * self.centres.shape[1] / self.counts.sum()

    @property
    def unmoved(self) -> Guess:
        return Guess(self.centres, np.eye(self.centres.shape[1]), np.zeros((self.centres.size, self.centres.size)))

    def fitted(self, points: np.ndarray, guesses: list[Guess], groups: np.ndarray | None = None) -> list[ClusterFit]:
        """By expectation and maximisation, for all the guesses at once. They are the first axis of every array."""
        first = Guess(*map(np.array, zip(*guesses, strict=True)))
        states, dimensions = self.centres.shape
        is_in = np.ones((len(points), 1)) if groups is None else np.eye(groups.max() + 1)[groups]
        blobs = _StateBlobs.of(states)
        [noise_shots] = self.noise_shots
        noises, weights = first.noise, np.full((len(guesses), states, is_in.shape[1]), 1 / states)
        shares, weights, log_likelihoods = blobs.shared_out(points, first.centres, noises, weights, is_in)
        for iteration in range(_ITERATIONS):
            prior = self._centres_prior(first, noises, weights)
            steps, centre_costs = blobs.centre_steps(points, shares, first.centres, prior, noises)
            centres = first.centres + (prior @ steps).reshape(first.centres.shape)
            # A noise that widens at once would swallow a move.
            if iteration:
                scatter = blobs.scatter(points, shares, centres) + noise_shots * first.noise
                noises = scatter / (shares.sum(axis=(1, 2), keepdims=True) + noise_shots)
            shares, weights, log_likelihoods = blobs.shared_out(points, centres, noises, weights, is_in)
        ratios = np.linalg.solve(noises, first.noise)
        noise_costs = noise_shots * (ratios.trace(0, 1, 2) - np.linalg.slogdet(ratios)[1] - dimensions) / 2
        moves = first.centres + (first.drift_prior @ steps).reshape(centres.shape) - self.centres
        log_evidences = log_likelihoods - noise_costs - centre_costs
        return list(map(ClusterFit, centres, moves, noises, shares.mT @ blobs.blends, log_evidences))

    def _centres_prior(self, first: Guess, noises: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The centres' covariance about each guess. A cluster under half the fullest may be a tail."""
        filling = weights.mean(axis=2)
        tails = _TAIL_SLACK * self.gaps * np.maximum(1 - 2 * filling / filling.max(axis=1, keepdims=True), 0)
        slacks = (_LEAST_SLACK**2 + self.slack**2 / 2 + tails**2)[:, None] * np.eye(len(self.centres))
        errors = _kron(np.diag(1 / self.counts), noises) + _kron(slacks, first.noise)
        return np.reshape(first.drive, (-1, 1, 1)) ** 2 * errors + first.drift_prior + self.pulls.T @ self.pulls


class _StateBlobs(NamedTuple):
    """One for each state, and one for the shots that jumped between each two."""

    blends: np.ndarray  # of the states' centres, (blobs, states)
    parts: np.ndarray  # of each state's weight, (blobs, states)
    variances: np.ndarray  # (blobs, 1)

    @classmethod
    def of(cls, states: int) -> "_StateBlobs":
        blends = np.array([(a + b) / 2 for a, b in itertools.combinations_with_replacement(np.eye(states), 2)])
        is_pure = blends.max(axis=1, keepdims=True) == 1
        parts = blends * np.where(is_pure, 1 - _JUMPED, 2 * _JUMPED / (states - 1))
        return cls(blends, parts, np.where(is_pure, 1, _JUMPED_VARIANCE))

    def shared_out(
        self, points: np.ndarray, centres: np.ndarray, noises: np.ndarray, weights: np.ndarray, is_in: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each blob's share of each point, the states' new weights in each group, and the points' log likelihood."""
        dimensions = points.shape[1]
        whiteners = np.linalg.inv(np.linalg.cholesky(noises)).mT
        squares = squared_distances(self.blends @ centres @ whiteners, points @ whiteners) / self.variances
        heights = np.linalg.det(whiteners)[:, None, None] * self.variances ** (-dimensions / 2)
        densities = heights * np.exp(-squares / 2)
        background = math.exp(-((_stray_reach(dimensions) + 1) ** 2) / 2)
        for _ in range(_WEIGHT_STEPS):
            joint = densities * (self.parts @ weights @ is_in.T)
            totals = joint.sum(axis=1, keepdims=True) + background
            shares = joint / totals
            weights = self.blends.T @ (shares @ is_in) + _LEAST_WEIGHT
            weights /= weights.sum(axis=1, keepdims=True)
        return shares, weights, np.log(totals).sum(axis=(1, 2))

    def centre_steps(
        self, points: np.ndarray, shares: np.ndarray, starts: np.ndarray, prior: np.ndarray, noises: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The Gaussian posterior lies `prior @ steps` from the starts, so the prior needs no inverse.

        Second comes what the steps and the posterior's narrowness cost the evidence.
        """
        # The shots that jumped do not place a centre.
        is_own = self.blends == 1
        counts, precisions = is_own.T @ shares.sum(axis=2, keepdims=True), np.linalg.inv(noises)
        narrowing = np.eye(prior.shape[1]) + _kron(counts * np.eye(is_own.shape[1]), precisions) @ prior
        slopes = (is_own.T @ (shares @ points) - counts * starts) @ precisions
        steps = np.linalg.solve(narrowing, slopes.reshape(len(starts), -1, 1))
        return steps, ((steps.mT @ prior @ steps).ravel() + np.linalg.slogdet(narrowing)[1]) / 2

    def scatter(self, points: np.ndarray, shares: np.ndarray, centres: np.ndarray) -> np.ndarray:
        """The sum of the points' outer products about their blobs, each over its blob's variance."""
        masses, means = shares / self.variances, self.blends @ centres
        counts, sums = masses.sum(axis=2, keepdims=True), masses @ points
        about_zero = points.T * masses.sum(axis=1, keepdims=True) @ points
        return about_zero - sums.mT @ means - means.mT @ (sums - counts * means)


def squared_distances(points: np.ndarray, others: np.ndarray) -> np.ndarray:
    """(…, points, others)."""
    squares = (points**2).sum(axis=-1)[..., None] + (others**2).sum(axis=-1)[..., None, :]
    return np.maximum(squares - 2 * points @ others.mT, 0)


def _modes_of(means: np.ndarray, bins: int) -> np.ndarray:
    """Those in which the states differ most. Unless a tone is left in the traces, they are the slowest."""
    differences = (means - means.mean(axis=0))[:, :bins, :_MOST_COMPONENTS]
    powers = (abs(np.fft.rfft(differences, 2 * bins, axis=1)) ** 2).sum(axis=(0, 2))[:bins]
    return np.array([bins, max(0, min(powers.argmax() - _MODES // 2, bins - _MODES))])


def _basis(modes: np.ndarray) -> np.ndarray:
    """Orthonormal, (bins, modes)."""
    bins, first = modes
    waves = np.cos(np.pi / bins * np.outer(np.arange(bins) + 0.5, np.arange(first, min(first + _MODES, bins))))
    return waves / np.linalg.norm(waves, axis=0)


def _sketch(conditioned: np.ndarray, modes: np.ndarray) -> np.ndarray:
    return (_basis(modes).T @ conditioned[:, : modes[0], :_MOST_COMPONENTS]).reshape(len(conditioned), -1)


def _whitener(noise: np.ndarray, shots: float) -> np.ndarray:
    """Few shots make round noise look stretched. James and Stein's factor takes out what chance explains."""
    variances, axes = np.linalg.eigh(noise)
    logs, by_chance = np.log(variances), (len(noise) + 1) / shots
    kept = max(0, 1 - by_chance / (logs.var() + 1e-30))
    return axes * np.exp(-(logs.mean() + kept * (logs - logs.mean())) / 2)


def _variances(points: np.ndarray, centres: np.ndarray, shares: np.ndarray) -> np.ndarray:
    is_sure = shares > _SURE_SHARE
    squares = (is_sure * squared_distances(points, centres)).sum(axis=0)
    return (squares + _IMAGINED_NUMBERS) / (is_sure.sum(axis=0) * points.shape[1] + _IMAGINED_NUMBERS)


def _kron(by_state: np.ndarray, by_dimension: np.ndarray) -> np.ndarray:
    """The Kronecker product for each guess."""
    products = by_state[..., :, None, :, None] * by_dimension[:, None, :, None, :]
    return products.reshape(len(products), by_state.shape[-1] * by_dimension.shape[-1], -1)


def _stray_reach(dimensions: int) -> float:
    return dimensions**0.5 + _STRAY_WIDTHS


def confounded(labels: np.ndarray) -> np.ndarray:
    """For each qubit of (shots, qubits): whether the other qubits' labels all but give its own away."""
    blocks = [centred_one_hot(own) for own in labels.T]
    if len(blocks) == 1:
        return np.zeros(1, bool)
    others = [np.hstack(blocks[:index] + blocks[index + 1 :]) for index in range(len(blocks))]
    return np.array([_is_explained(own, rest) for own, rest in zip(blocks, others, strict=True)])


def _is_explained(own: np.ndarray, others: np.ndarray) -> bool:
    residuals = own - others @ np.linalg.lstsq(others, own)[0]
    # Centred one-hot columns sum to zero, so the first eigenvalue is always zero.
    contrasts = np.linalg.eigh(own.T @ own)[1][:, 1:]
    left_over, directions = np.linalg.eigh((residuals @ contrasts).T @ (residuals @ contrasts))
    whole = ((own @ contrasts @ directions) ** 2).sum(axis=0)
    is_rare = left_over < _SQUARES_AN_ODD_SHOT * _FEWEST_ODD_SHOTS
    return bool((is_rare & (left_over < _LEAST_OWN_SHARE * whole)).any())


def reference_on_line(qubit: Calibration, shots: FeedlineRecords, index: int) -> Reference:
    """The reference of one qubit of these training shots, allowing for those neighbours whose pull they show."""
    is_confounded = confounded(shots.labels)
    reference = qubit.reference | {"confounded": is_confounded[[index]].astype(float)}
    if not (clusters := Clusters.stored_in(reference)):
        return reference
    some = shots[np.random.default_rng(0).permutation(len(shots))[:LEARNT_SHOTS]]
    is_known = ~(is_confounded & is_confounded[index]) & (np.arange(shots.qubits) != index)
    neighbours = list(some.labels.T[is_known])
    return reference | clusters.beside(qubit.frontend(some.traces), some.labels[:, index], neighbours).reference


def was_confounded(qubit: Calibration) -> bool:
    return bool(qubit.reference.get("confounded", False))


def is_unprepared(qubit: Calibration, conditioned: np.ndarray) -> np.ndarray:
    """For each shot, whether it may be of a joint state that the qubit was never shown in."""
    clusters = Clusters.stored_in(qubit.reference) if was_confounded(qubit) else None
    return clusters.is_stray(clusters.points(conditioned)) if clusters else np.zeros(len(conditioned), bool)


def confounding_remarks(shots: Shots) -> list[list[str]]:
    """For each qubit."""
    is_confounded = confounded(shots.label_table)
    names = ", ".join(np.array(shots.names)[is_confounded])
    remark = (
        f"The labels of {names} (nearly) always go together, so a qubit's own signal cannot be told from its "
        "neighbour's pull on it. No crosstalk is learnt from them, and the fidelities hold only for the joint states "
        "that were prepared. Shots of others are refused or marked as unusual. Prepare each qubit independently of "
        "the rest."
    )
    return [[remark] if each else [] for each in is_confounded]
