"""Whether new shots still lie where a model's states did. They have no labels, and may hold any mix of the states.

Each shot is sketched by a few cosine modes of its trace, where each state is a Gaussian cluster. The new shots are
fitted by the same clusters with any weights, and those are then free to move. A move counts if it is beyond chance,
and is either large or adds to the method's errors.
"""

import itertools
import math
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from kerr_readout.classifier.calibration import Calibration, Reference
from kerr_readout.classifier.contract import Reader
from kerr_readout.classifier.odds import calibrated, softmax
from kerr_readout.records.shots import centred_one_hot

# So many shots of a batch are checked. Fewer than the second say nothing.
CHECKED_SHOTS = 512
FEWEST_SHOTS = 8
# So many labelled shots place the clusters.
LEARNT_SHOTS = 1024
_MODES = 4
_MOST_COMPONENTS = 2
# A batch may have drifted midway, so it is also checked in so many stretches, if each has so many shots.
_STRETCHES = 4
_STRETCH_SHOTS = 32
# A shot is a stray if it lies so many noise widths further from every cluster than a usual one does from its own.
_STRAY_WIDTHS = 2.2
_MOST_STRAYS = 0.1
# A cluster with less than the first share of the shots shows little. Two such that stand in their places rule a drift
# out, and the strays are then another level's. One with the second share speaks for the batch.
_WELL_FILLED = 0.1
_LEADING = 0.25
# A cluster with less than this share of the fullest one's shots may be made of those of them that jumped. It then lies
# nearer to that one, by more than the second share of its move.
_TAIL_SHARE = 0.5
_TAIL_NEARER = 0.2
# Where few shots gave the noise its shape, an empty cluster may settle on one side of a full one, within about so
# many times the noise's uncertainty.
_BLUR_WIDTHS = 2.5
_CHANCE_SIGMAS = 3
# A cluster may be several merged states if its variance along one line is so many times that across it. It is, if a
# fit that parts them is likelier by so much for each shot, and so much for each of its numbers.
_STRETCH = 2.5
_PLAINLY_LIKELIER = 0.05
_LIKELIER_BY_CHANCE = 1.25
# Clusters that overlap are placed less surely than their counts say, above all by fewer shots than this.
_BOUNDARY_SHOTS = 40
_BOUNDARY_SIGMAS = 3.5
# After a move of this share of the way to the next cluster, and of so many noise widths, it could be any state's.
# Half the way is always enough, unless the clusters blur into each other.
_FARTHEST_MOVE = 0.25
_FARTHEST_WIDTHS = 2.0
# A move may add this much error, and this share of the error that was made before. A rise of the noise may add more.
_ADDED_BY_MOVE = (0.004, 0.2)
_ADDED_BY_NOISE = (0.01, 1.0)
# A lone cluster with under this share of any state's variance may be all of them under a lower gain.
_LEAST_VARIANCE = 0.7
# A state's mean lies off its cluster by up to this share of the way to the next, for the shots that jumped.
# Its neighbours' pull, if that is not known, may add the second share.
_MEANS_SLACK = 0.1
_NEIGHBOURS_SLACK = 0.2
# The noise is held to its first guess, and a cluster to its place, as by so many shots for each dimension and in all.
_IMAGINED_A_DIMENSION = 1.0
_IMAGINED_A_CLUSTER = 0.5
_MOST_ROUNDS = 20
_SETTLED = 0.02
# The median of a unit normal number's size; and the least noise, as a share of the widest or of the states' distance.
_MEDIAN_DEVIATION = 0.6745
_LEAST_WIDTH = 1e-3
_LEAST_WEIGHT = 1e-3
_PREFIX = "clusters_"


class _Fit(NamedTuple):
    centres: np.ndarray  # (states, dimensions)
    covariance: np.ndarray
    shares: np.ndarray  # (shots, states); what is missing from one is a stray's
    log_likelihood: float  # of a shot, on average
    is_parted: bool = False  # so none of its clusters is half of another

    @property
    def variance(self) -> float:
        return float(np.linalg.det(self.covariance) ** (1 / len(self.covariance)))

    @property
    def is_stretched(self) -> bool:
        *across, along = np.log(np.linalg.eigvalsh(self.covariance))
        return not across or bool(along - np.mean(across) > math.log(_STRETCH))


@dataclass(frozen=True, eq=False)
class Clusters:
    """
    Attributes:
        modes: The bins that are sketched, and the first of the cosine modes.
        whitener: Takes a sketch to one with round noise of width 1.
        centres: Behind that, (states, dimensions).
        counts: The shots that placed each.
        variances: Of each state's own shots, since some blobs are wider than others.
        slack: How far each centre may move with no drift, as with its neighbours' states.
    """

    modes: np.ndarray
    whitener: np.ndarray
    centres: np.ndarray
    counts: np.ndarray
    variances: np.ndarray
    slack: np.ndarray

    @classmethod
    def learn(cls, means: np.ndarray, conditioned: np.ndarray, groups: np.ndarray, bins: int) -> "Clusters":
        """From the states' mean traces and some shots. Each group of those has its own mix of the states."""
        differences = (means - means.mean(axis=0))[:, :bins, :_MOST_COMPONENTS]
        powers = (abs(np.fft.rfft(differences, 2 * bins, axis=1)) ** 2).sum(axis=(0, 2))[:bins]
        # Unless a tone is left in the traces, these are the slowest modes.
        modes = np.array([bins, max(0, min(powers.argmax() - _MODES // 2, bins - _MODES))])
        points, starts = _sketch(conditioned, modes), _sketch(means, modes)
        own = groups if groups.any() else _squared_distances(points, starts).argmin(axis=1)
        width = np.sqrt(np.median((points - starts[own]) ** 2, axis=0)) / _MEDIAN_DEVIATION
        width = np.maximum(width, _LEAST_WIDTH * max(width.max(), np.ptp(starts))) + 1e-30
        fit = _fitted(points / width, groups, starts / width)
        whitener = np.linalg.inv(np.linalg.cholesky(fit.covariance)).T
        white, centres = points / width @ whitener, fit.centres @ whitener
        alone = [_fitted(white[groups == own], 0 * groups[groups == own], centres) for own in np.unique(groups)]
        variances = np.array([each.variance for each in alone])
        rigid = cls(modes, whitener / width[:, None], centres, fit.shares.sum(axis=0) + 1, variances, np.zeros(1))
        # A state that is no one Gaussian pulls on the clusters when it comes alone.
        return replace(
            rigid, slack=np.max([np.linalg.norm(_sure_moves(rigid, each), axis=1) for each in alone], axis=0)
        )

    @classmethod
    def stored_in(cls, reference: Reference) -> "Clusters | None":
        has_them = _PREFIX + "centres" in reference
        return cls(*(reference[_PREFIX + field.name] for field in fields(cls))) if has_them else None

    @property
    def reference(self) -> Reference:
        return {_PREFIX + field.name: getattr(self, field.name) for field in fields(self)}

    def beside(self, conditioned: np.ndarray, labels: np.ndarray, neighbours: list[np.ndarray]) -> "Clusters":
        """With the slack that any states of the neighbours need, from the labels of the qubit and of each of those."""
        if not neighbours:
            return self
        points = self.points(conditioned)
        pulls = []
        for state in np.unique(labels):
            blocks = [centred_one_hot(own[labels == state]) for own in neighbours]
            effects = np.linalg.lstsq(np.hstack(blocks), points[labels == state] - points[labels == state].mean(axis=0))
            parts = np.split(effects[0], np.cumsum([block.shape[1] for block in blocks])[:-1])
            pull = sum(np.linalg.norm(block @ part, axis=1).max() for block, part in zip(blocks, parts, strict=True))
            pulls.append(pull)
        return replace(self, slack=self.slack + np.average(pulls, weights=np.bincount(labels)[np.unique(labels)]))

    def points(self, conditioned: np.ndarray) -> np.ndarray:
        return _sketch(conditioned, self.modes) @ self.whitener

    def is_stray(self, points: np.ndarray) -> np.ndarray:
        reach = _stray_reach(points.shape[1]) * self.unsure_noise**0.5 + self.slack
        return (_squared_distances(points, self.centres) > reach**2).all(axis=1)

    @cached_property
    def gaps(self) -> np.ndarray:
        """From each centre to the nearest other."""
        return np.sort(_squared_distances(self.centres, self.centres), axis=1)[:, 1] ** 0.5

    @property
    def unsure_noise(self) -> float:
        """The factor by which new shots' variance may pass what so few shots have shown."""
        return 1 + _CHANCE_SIGMAS * (2 / self.counts.sum()) ** 0.5 + 2 * self.centres.shape[1] / self.counts.sum()

    @property
    def blur(self) -> float:
        """How far from a state's centre a cluster of its own shots may settle, in noise widths."""
        return _BLUR_WIDTHS * (self.unsure_noise - 1) ** 0.5


def _basis(modes: np.ndarray) -> np.ndarray:
    """Orthonormal, (bins, modes)."""
    bins, first = modes
    waves = np.cos(np.pi / bins * np.outer(np.arange(bins) + 0.5, np.arange(first, min(first + _MODES, bins))))
    return waves / np.linalg.norm(waves, axis=0)


def _sketch(conditioned: np.ndarray, modes: np.ndarray) -> np.ndarray:
    return (_basis(modes).T @ conditioned[:, : modes[0], :_MOST_COMPONENTS]).reshape(len(conditioned), -1)


def _squared_distances(points: np.ndarray, centres: np.ndarray) -> np.ndarray:
    return np.maximum((points**2).sum(axis=1)[:, None] - 2 * points @ centres.T + (centres**2).sum(axis=1), 0)


def _stray_reach(dimensions: int) -> float:
    return dimensions**0.5 + _STRAY_WIDTHS


def _fitted(points: np.ndarray, groups: np.ndarray, starts: np.ndarray) -> _Fit:
    """By expectation and maximisation, from these centres and unit noise. The weights settle before anything moves."""
    dimensions = points.shape[1]
    is_in = (groups == np.arange(groups.max() + 1)[:, None]).astype(float)
    weights = np.full((len(is_in), len(starts)), 1 / len(starts))
    background = math.exp(-((_stray_reach(dimensions) + 1) ** 2) / 2)
    imagined = _IMAGINED_A_DIMENSION * dimensions
    centres, covariance = starts, np.eye(dimensions)
    is_placed = False
    for round_ in range(_MOST_ROUNDS):
        whitener = np.linalg.inv(np.linalg.cholesky(covariance)).T
        densities = np.exp(-_squared_distances(points @ whitener, centres @ whitener) / 2)
        for _ in range(1 if round_ else _MOST_ROUNDS):
            joint = densities * weights[groups]
            shares = joint / (joint.sum(axis=1, keepdims=True) + background)
            weights = (is_in @ shares + _LEAST_WEIGHT) / (is_in.sum(axis=1, keepdims=True) + _LEAST_WEIGHT)
        counts = shares.sum(axis=0)[:, None]
        sums = shares.T @ points
        before = centres, covariance
        centres = (sums + _IMAGINED_A_CLUSTER * starts) / (counts + _IMAGINED_A_CLUSTER)
        scatter = points.T * shares.sum(axis=1) @ points - sums.T @ centres - centres.T @ (sums - counts * centres)
        # A noise that widens too soon would swallow a move.
        is_placed = is_placed or abs(centres - before[0]).max() < _SETTLED or round_ >= _MOST_ROUNDS // 2
        if is_placed:
            covariance = (scatter + imagined * np.eye(dimensions)) / (counts.sum() + imagined)
        if max(abs(centres - before[0]).max(), abs(covariance - before[1]).max()) < _SETTLED:
            break
    log_likelihood = np.log(joint.sum(axis=1) + background).mean() + np.log(whitener.diagonal()).sum()
    return _Fit(centres, covariance, shares, log_likelihood)


def _batch_fit(clusters: Clusters, points: np.ndarray) -> _Fit:
    """A drift may take several states into one cluster's reach, and the others then empty out before they can move."""
    groups = np.zeros(len(points), int)
    fit = _fitted(points, groups, clusters.centres)
    if fit.shares.mean(axis=0).min() > _WELL_FILLED or not fit.is_stretched:
        return fit
    # Start again from all the states, shrunk and shifted onto the shots.
    layout = clusters.centres - clusters.centres.mean(axis=0)
    gain = min(1, np.sqrt(points.var(axis=0).sum() / (layout.var(axis=0) + 1).sum()))
    centres, covariance, shares, log_likelihood, _ = _fitted(points / gain, groups, points.mean(axis=0) / gain + layout)
    log_likelihood -= points.shape[1] * math.log(gain)
    needed = fit.log_likelihood + _PLAINLY_LIKELIER + _LIKELIER_BY_CHANCE * (layout.size + 1) / len(points)
    if log_likelihood > needed and (shares.mean(axis=0) > _WELL_FILLED).sum() > 1:
        return _Fit(centres * gain, covariance * gain**2, shares, log_likelihood, is_parted=True)
    return fit


def _clusters_for(calibration: Calibration, conditioned: np.ndarray, has_neighbours: bool) -> Clusters:
    """A model of mean traces, or of an earlier format, knows only the states' means. The new shots give the noise."""
    if not calibration.provenance.mean_traces and (stored := Clusters.stored_in(calibration.reference)):
        return stored
    means = calibration.reference["state_means"]
    own = Clusters.learn(means, conditioned, np.zeros(len(conditioned), int), calibration.readout_bins)
    shots = np.inf if calibration.provenance.mean_traces else calibration.reference.get("shots", [len(means)])[0]
    known = replace(own, centres=own.points(means), counts=np.full(len(means), min(shots / len(means), CHECKED_SHOTS)))
    return replace(known, slack=(_MEANS_SLACK + _NEIGHBOURS_SLACK * has_neighbours) * known.gaps.max(keepdims=True))


def has_drifted(method: Reader, conditioned: np.ndarray, has_neighbours: bool = False) -> bool:
    """Of sound shots behind the front end, in the order of acquisition."""
    if len(conditioned) < FEWEST_SHOTS or "state_means" not in method.calibration.reference:
        return False
    clusters = _clusters_for(method.calibration, conditioned, has_neighbours)
    points = clusters.points(conditioned)
    rows = np.arange(len(points))
    stretches = np.array_split(rows, _STRETCHES) if len(rows) >= _STRETCHES * _STRETCH_SHOTS else []
    for part in (rows, *stretches):
        fit = _batch_fit(clusters, points[part])
        moves = _sure_moves(clusters, fit)
        if _is_elsewhere(clusters, fit, moves, points[part]) or _is_noisier(clusters, fit):
            return True
        if moves.any() and _adds_errors(method, clusters, fit, moves, conditioned[part], len(part) / len(rows)):
            return True
    return False


def _sure_moves(clusters: Clusters, fit: _Fit) -> np.ndarray:
    """Of each cluster beyond its slack, and none where chance explains them all."""
    moves = fit.centres - clusters.centres
    lengths = np.linalg.norm(moves, axis=1)
    counts = fit.shares.sum(axis=0)
    beyond = np.maximum(lengths - clusters.slack, 0) * (counts > _WELL_FILLED * counts.max())
    moves *= (beyond / (lengths + 1e-30))[:, None]
    # Less noise than before shows another gain, and then no move need prove itself.
    if _is_tighter(clusters, fit):
        return moves
    moves *= _are_own_states(clusters, fit)[:, None]
    # The training shots may have shown too little noise, and then placed their centres less well than they seemed to.
    noise = np.clip(fit.variance, 1, clusters.unsure_noise)
    variances = clusters.unsure_noise / (counts + _IMAGINED_A_CLUSTER) + noise / clusters.counts
    squares = (moves**2).sum(axis=1) / variances
    precisions = moves.any(axis=1) / variances
    common = ((precisions @ moves) ** 2).sum() / (precisions.sum() + 1e-30)
    # Chi-squares and their degrees of freedom: of the surest move, of one that all share, and of all the moves.
    tests = (squares.max(), moves.shape[1]), (common, moves.shape[1]), (squares.sum(), np.count_nonzero(moves))
    if all(square**0.5 < freedom**0.5 + _CHANCE_SIGMAS for square, freedom in tests):
        return _boundary_moves(clusters, moves * (counts > _BOUNDARY_SHOTS)[:, None], variances)
    # James and Stein's factor takes out what the noise adds to a length.
    return np.maximum(1 - moves.shape[1] / (squares + 1e-30), 0)[:, None] * moves


def _are_own_states(clusters: Clusters, fit: _Fit) -> np.ndarray:
    """An empty cluster may instead take the tail of a full one, or half of it."""
    lengths = np.linalg.norm(fit.centres - clusters.centres, axis=1)
    counts = fit.shares.sum(axis=0)
    before, now = (np.linalg.norm(each - each[counts.argmax()], axis=1) for each in (clusters.centres, fit.centres))
    is_tail = (counts < _TAIL_SHARE * counts.max()) & (before - now > _TAIL_NEARER * lengths)
    is_own = ~is_tail & (counts > _WELL_FILLED * counts.max())
    is_beside = (_squared_distances(fit.centres, fit.centres) < clusters.blur**2 * min(1, fit.variance)) & is_own
    # Of two halves, the one that came from further away is the intruder.
    is_half = (is_beside & (lengths[:, None] > lengths)).any(axis=1)
    return is_own if fit.is_parted or (is_own & ~is_half).sum() > 1 else is_own & ~is_half


def _boundary_moves(clusters: Clusters, moves: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """Two clusters' common move along the line between them does the most harm, and fewer shots show it."""
    sure = np.zeros_like(moves)
    for pair in map(list, itertools.combinations(np.flatnonzero(moves.any(axis=1)), 2)):
        line = np.subtract(*clusters.centres[pair])
        line /= np.linalg.norm(line)
        common = moves[pair].mean(axis=0) @ line
        if abs(common) > _BOUNDARY_SIGMAS * variances[pair].sum() ** 0.5 / 2:
            sure[pair] = common * line
    return sure


def _is_tighter(clusters: Clusters, fit: _Fit) -> bool:
    deviation = (2 / len(fit.covariance) * (1 / clusters.counts.sum() + 1 / (fit.shares.sum() + 1))) ** 0.5
    return bool(fit.variance * (1 + _CHANCE_SIGMAS * deviation) < _LEAST_VARIANCE * clusters.variances.min())


def _is_elsewhere(clusters: Clusters, fit: _Fit, moves: np.ndarray, points: np.ndarray) -> bool:
    filling, lengths = fit.shares.mean(axis=0), np.linalg.norm(moves, axis=1)
    halfway = np.maximum(clusters.gaps / 2, clusters.blur)
    is_far = lengths > np.clip(_FARTHEST_WIDTHS, _FARTHEST_MOVE * clusters.gaps, halfway)
    if filling @ is_far > _LEADING:
        return True
    if ((filling > _WELL_FILLED) & ~is_far).sum() > 1:
        return False
    # A lone cluster has no other to vouch for it, so it takes less to doubt whose it is.
    lone = filling.argmax()
    most_strays = _MOST_STRAYS + _CHANCE_SIGMAS * (_MOST_STRAYS / 4 / len(points)) ** 0.5
    has_left = lengths[lone] > max(_FARTHEST_MOVE * clusters.gaps[lone], clusters.blur)
    return bool(has_left or _is_tighter(clusters, fit) or clusters.is_stray(points).mean() > most_strays)


def _is_noisier(clusters: Clusters, fit: _Fit) -> bool:
    """The labels may be the best there are, but the probabilities would be far too sure."""
    by_chance = clusters.unsure_noise * (1 + _CHANCE_SIGMAS * (2 / (fit.shares.sum() + 1)) ** 0.5)
    rise = fit.covariance.trace() / len(fit.covariance) / by_chance / clusters.variances.max(initial=1)
    before, now = (math.erfc(clusters.gaps.min() / (8 * variance) ** 0.5) / 2 for variance in (1, rise))
    return bool(now - before > np.dot(_ADDED_BY_NOISE, [1, before]))


def _adds_errors(
    method: Reader, clusters: Clusters, fit: _Fit, moves: np.ndarray, conditioned: np.ndarray, share: float
) -> bool:
    """Against the same shots, moved back and with no more noise than before. They are this share of all.

    Two judges say what each shot is: the method, once the shot is moved back, and the clusters. A method of few shots
    is too unsure to see its own new errors, and the clusters see only a sketch.
    """
    basis = _basis(clusters.modes)
    back = conditioned.copy()
    noise = fit.shares.sum(axis=1, keepdims=True) * clusters.points(conditioned) - fit.shares @ fit.centres
    new_share_of_noise = max(0, 1 - (clusters.variances.max(initial=1) / fit.variance) ** 0.5)
    added = fit.shares @ moves + new_share_of_noise * noise
    by_mode = (added @ np.linalg.inv(clusters.whitener)).reshape(len(back), basis.shape[1], -1)
    back[:, : len(basis), :_MOST_COMPONENTS] -= basis @ by_mode
    probabilities = softmax(calibrated(method.conditioned_logits(back), method.odds))
    rows = np.arange(len(back))
    answers = probabilities.argmax(axis=1), method.conditioned_logits(conditioned).argmax(axis=1)
    for judge in probabilities, fit.shares:
        before, now = (1 - judge[rows, each].mean() for each in answers)
        if share**0.5 * (now - before) > np.dot(_ADDED_BY_MOVE, [1, before]) + 1 / len(rows):
            return True
    return False
