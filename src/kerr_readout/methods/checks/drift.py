"""Whether new shots still lie where a model's states did. They have no labels, and may hold any mix of the states.

They are fitted by the states' clusters as those were, and under several turns, gains and offsets. A drift counts if it
explains the shots clearly better than none does and about as well as any other. It is refused if it adds to the
method's errors, or takes a cluster so far that it could be another state's.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from kerr_readout.methods.checks.clusters import CHANCE_SIGMAS, ClusterFit, Clusters, Guess, squared_distances
from kerr_readout.methods.contract import Calibration, Reader
from kerr_readout.methods.odds import softmax, with_odds

# So many shots of a batch are checked. Fewer than the second say nothing.
CHECKED_SHOTS = 512
FEWEST_SHOTS = 8
# A batch may have drifted midway, so it is also checked in so many stretches, if each has so many shots.
_STRETCHES = 4
_STRETCH_SHOTS = 32
# A slight drift changes the states' distance by about this share, and shifts them by the second share of it in the
# directions that a turn or a gain takes.
_SLIGHT_GAIN = 0.15
_SLIGHT_SHIFT = 0.12
# In any other direction it shifts them by this share. An offset that the shots suggest is only known to the second.
_SLIGHT_ASIDE = 0.03
_OFFSET_ASIDE = 0.2
# Far beyond what the check on units lets through.
_MOST_GAIN = 20
# Shots that spread over less than this share of the states' extent may be of one state.
_LEAST_SPREAD = 0.25
# So many turns around the circle are scanned for the one that fits best.
_TURNS = 24
# In natural logarithms: by how much a drift must beat none in a batch, and in each of its stretches; how much rarer a
# far drift is than a slight one; and how far behind the best a drift may be, and still not be ruled out.
_CLEARLY_LIKELIER = 2.0
_CLEARLY_IN_A_STRETCH = 4.5
_FAR_RARITY = 3.0
_AS_LIKELY = 2.5
# Few shots misplace the noise and the centres, so the margins grow by so much for each number that rests on one shot.
_FEW_SHOTS_MARGIN = 2.0
# A far drift may lay an idle cluster on the flaws of a full one. So unless a slight drift is sure too, it must lead by
# so much more for each shot by which the fullest cluster outnumbers the rest.
_FLAWS_A_SHOT = 0.015
# A cluster with this share of the shots is filled. Two such vouch for each other.
_FILLED = 0.1
# A lone one could be any state's if the strays pass their share in training by this much, and so many standard errors.
# No leaked level holds the third share of the shots.
_MOST_STRAYS = 0.1
_STRAY_SIGMAS = 1.5
_NEVER_LEAKED = 0.5
# A cluster may move by these shares of its gap, or by so many widths. Beside another, it may turn by so many radians.
_FARTHEST_ALONE = 0.25
_FARTHEST_TOGETHER = 0.4
_NEAR_WIDTHS = 1.0
_SLIGHT_TURN = 0.25
# A drift may add this much to the method's error, and this share of it. The clusters' overlap may grow by more.
_ADDED_ERROR = (0.004, 0.2)
_ADDED_OVERLAP = (0.01, 1.0)
# A shot is tried as every state that has this share of it.
_LEAST_SHARE = 0.05
# The shots that jumped draw the states' means together, so the clusters lie about so many times further apart. Each is
# then off by about the first share of their distance. A neighbour's pull, if that is not known, adds the second.
_MEANS_WIDENING = 1.1
_MEANS_SLACK = 0.06
_NEIGHBOURS_SLACK = 0.2
# A noise that the new shots gave may have swallowed their drift, so it counts as only so many shots.
_BORROWED_NOISE_SHOTS = 2.0
# The states are taken to span at most so many of its widths.
_MOST_WIDTHS = 25
# The shots' peak is climbed in so many steps, from the best of so many of them, under a kernel that holds this share.
_PEAK_STEPS = 4
_PEAK_STARTS = 64
_PEAK_SHARE = 0.25


class _Drifts(NamedTuple):
    """How a model's clusters can move."""

    clusters: Clusters
    origin: np.ndarray  # the point of no signal
    turn: np.ndarray  # the matrix of a quarter turn of the lab's I and Q, or zero without that pair
    slight_prior: np.ndarray
    offset_prior: np.ndarray

    @classmethod
    def of(cls, calibration: Calibration, clusters: Clusters) -> "_Drifts":
        frontend, whitener = calibration.frontend, clusters.whitener
        [origin] = clusters.points(frontend(np.zeros((1, calibration.samples, calibration.channels))))
        turn = np.zeros_like(whitener)
        if frontend.components == 2:
            of_pair = np.linalg.solve(frontend.axes, np.array([[0, 1], [-1, 0]]) @ frontend.axes)
            turn = np.linalg.solve(whitener, np.kron(np.eye(len(origin) // 2), of_pair) @ whitener)
        priors = (_drift_prior(clusters.centres - origin, turn, aside) for aside in (_SLIGHT_ASIDE, _OFFSET_ASIDE))
        return cls(clusters, origin, turn, *priors)

    def guesses(self, points: np.ndarray) -> list[Guess]:
        """No drift, a slight one, and far ones from the shots' peak, their mean, their spread and a scan of turns."""
        unmoved, centres, peak = self.clusters.unmoved, self.clusters.centres, _peak(points)
        guesses = [unmoved, self._scaled(1)]
        for old, new in [*((centre, peak) for centre in centres), (centres.mean(axis=0), points.mean(axis=0))]:
            guesses.append(Guess(centres - old + new, unmoved.noise, self.offset_prior))
            signal = old - self.origin
            gain = complex(*np.linalg.lstsq(np.column_stack([signal, signal @ self.turn]), new - self.origin)[0])
            if 1 / _MOST_GAIN < abs(gain) < _MOST_GAIN:
                guesses += [self._scaled(gain, is_amplified=True), self._scaled(gain)]
        # States that lie around the origin show their gain only in their spread. Only this guess scales the centres'
        # errors: faint centres are mostly error, and a gain near zero from the peak would win by dropping that.
        spread = np.sqrt(max(points.var(axis=0).sum() - len(self.origin), 0) / (centres.var(axis=0).sum() + 1e-30))
        if _LEAST_SPREAD < spread < _MOST_GAIN:
            guesses.append(self._scaled(spread)._replace(drive=spread))
        # A peak at the origin says nothing of the turn.
        if self.turn.any():
            turned = [self._scaled(gain) for gain in np.exp(2j * np.pi * np.arange(1, _TURNS) / _TURNS)]
            nearest = squared_distances(np.array([guess.centres for guess in turned]), points).min(axis=1)
            guesses.append(turned[np.sqrt(nearest).sum(axis=1).argmin()])
        return guesses

    def _scaled(self, gain: complex, is_amplified: bool = False) -> Guess:
        """An amplifier's gain scales the noise too, and the drive's does not."""
        signals, same = self.clusters.centres - self.origin, np.eye(len(self.origin))
        centres = self.origin + gain.real * signals + gain.imag * signals @ self.turn
        return Guess(centres, abs(gain) ** 2 * same if is_amplified else same, self.slight_prior)


def has_drifted(method: Reader, conditioned: np.ndarray, has_neighbours: bool = False) -> bool:
    """Of sound shots behind the front end, in the order of acquisition."""
    if len(conditioned) < FEWEST_SHOTS or "state_means" not in method.calibration.reference:
        return False
    drifts = _Drifts.of(method.calibration, _clusters_for(method.calibration, conditioned, has_neighbours))
    stretches = np.array_split(conditioned, _STRETCHES) if len(conditioned) >= _STRETCHES * _STRETCH_SHOTS else []
    return any(_shows_drift(method, drifts, part, len(part) / len(conditioned)) for part in (conditioned, *stretches))


def _clusters_for(calibration: Calibration, conditioned: np.ndarray, has_neighbours: bool) -> Clusters:
    """A model of mean traces, or of an earlier format, knows only the states' means. The new shots give the noise."""
    if not calibration.provenance.mean_traces and (stored := Clusters.stored_in(calibration.reference)):
        return stored
    means = calibration.reference["state_means"]
    own = Clusters.learn(means, conditioned, np.zeros(len(conditioned), int), calibration.readout_bins)
    shots = np.inf if calibration.provenance.mean_traces else calibration.reference.get("shots", [len(means)])[0]
    centres = own.points(means)
    # A fit would not find a cluster that is off by many widths.
    widening = max(1, np.ptp(centres, axis=0).max() / _MOST_WIDTHS)
    middle, layout = centres.mean(axis=0) / widening, (centres - centres.mean(axis=0)) / widening
    own = replace(own, whitener=own.whitener / widening, centres=middle + _MEANS_WIDENING * layout)
    distances = np.maximum(own.gaps.max(), 2 * np.linalg.norm(layout, axis=1))
    return replace(
        own,
        counts=np.full(len(means), min(shots / len(means) / _MEANS_WIDENING**2, CHECKED_SHOTS)),
        slack=(_MEANS_SLACK + _NEIGHBOURS_SLACK * has_neighbours) * distances,
        strays=np.zeros(1),
        noise_shots=np.array([_BORROWED_NOISE_SHOTS]),
    )


def _shows_drift(method: Reader, drifts: _Drifts, shots: np.ndarray, share: float) -> bool:
    """These conditioned shots are this share of their batch."""
    clusters = drifts.clusters
    points = clusters.points(shots)
    is_stray = clusters.is_stray(points)
    is_astray = _are_astray(clusters, is_stray)
    strays = shots[is_stray]
    # A few strays are a leaked level's, and some turn would lay an empty cluster on them.
    if not is_astray:
        points, shots = points[~is_stray], shots[~is_stray]
    unmoved, *drifted = clusters.fitted(points, drifts.guesses(points))
    likely = _likely(clusters, unmoved, drifted, _CLEARLY_LIKELIER if share == 1 else _CLEARLY_IN_A_STRETCH)
    best = likely[0] if likely else unmoved
    is_filled = best.shares.mean(axis=0) > _FILLED
    is_lone = is_filled.sum() < 2
    has_left = np.linalg.norm(best.moves, axis=1) > _farthest_moves(drifts, is_lone)
    if (is_lone and is_astray) or has_left[is_filled].any() or _adds_overlap(clusters, best):
        return True
    # Two opposite states fit as well with half a circle more, so their least turn would be refused.
    return _adds_errors(method, clusters, likely if is_lone else likely[:1], shots, strays, share)


def _are_astray(clusters: Clusters, is_stray: np.ndarray) -> bool:
    """Whether there are clearly more strays than a leaked level explains."""
    usual = _MOST_STRAYS + clusters.strays[0]
    return bool(is_stray.mean() > min(usual + _STRAY_SIGMAS * (usual / len(is_stray)) ** 0.5, _NEVER_LEAKED))


def _farthest_moves(drifts: _Drifts, is_lone: bool) -> np.ndarray:
    """Beyond these a cluster could be another state's, as after half a circle and an offset."""
    clusters = drifts.clusters
    if is_lone:
        return np.maximum(_FARTHEST_ALONE * clusters.gaps, _NEAR_WIDTHS)
    # A slight turn carries states that lie far from the origin a long way, and leaves them in their order.
    turned = _SLIGHT_TURN * np.linalg.norm(clusters.centres - drifts.origin, axis=1)
    return np.maximum(_FARTHEST_TOGETHER * clusters.gaps, turned).clip(_NEAR_WIDTHS) + 2 * clusters.slack


def _drift_prior(signals: np.ndarray, turn: np.ndarray, aside: float) -> np.ndarray:
    """The covariance of a slight drift of the states' signals."""
    common = signals.mean(axis=0)
    layout = signals - common
    spokes = 2 * layout / len(layout) ** 0.5
    distance = np.linalg.norm(spokes)
    shifts = _SLIGHT_SHIFT * np.vstack([spokes, common * min(1, distance / (np.linalg.norm(common) + 1e-30))])
    shifts = np.vstack([shifts, shifts @ turn, aside * distance * np.eye(len(common))])
    gains = _SLIGHT_GAIN * np.array([layout.ravel(), (layout @ turn).ravel()])
    drifts = np.vstack([gains, np.tile(shifts, len(layout))])
    return drifts.T @ drifts


def _peak(points: np.ndarray) -> np.ndarray:
    """Where they lie densest."""
    starts = points[:: -(-len(points) // _PEAK_STARTS)]
    squares = squared_distances(starts, points)
    variance = np.median(np.quantile(squares, _PEAK_SHARE, axis=1)) + 1e-6
    peak = starts[np.exp(-squares / variance).sum(axis=1).argmax()]
    for _ in range(_PEAK_STEPS):
        peak = np.average(points, axis=0, weights=np.exp(-((points - peak) ** 2).sum(axis=1) / variance / 2))
    return peak


def _likely(clusters: Clusters, unmoved: ClusterFit, drifted: list[ClusterFit], margin: float) -> list[ClusterFit]:
    """Of the slight drift and the far ones after it, those that the shots speak for. The likeliest is first."""
    is_far = np.arange(len(drifted)) > 0
    leads = np.array([fit.log_evidence for fit in drifted]) - unmoved.log_evidence - _FAR_RARITY * is_far
    shots = len(unmoved.shares)
    margin += _FEW_SHOTS_MARGIN * (unmoved.noise.size / (clusters.noise_shots[0] + shots) + 1 / clusters.counts.min())
    if leads[0] < margin:
        margin += _FLAWS_A_SHOT * max(0, 2 * unmoved.shares.sum(axis=0).max() - shots)
    return [drifted[index] for index in np.argsort(-leads) if leads[index] > max(margin, leads.max() - _AS_LIKELY)]


def _adds_overlap(clusters: Clusters, fit: ClusterFit) -> bool:
    """At the old boundaries, with no luck of single shots. Under more noise the odds would be far too sure."""
    by_chance = clusters.noise_tolerance * (1 + CHANCE_SIGMAS * (2 / (fit.shares.sum() + 1)) ** 0.5)
    variance = fit.noise.trace() / len(fit.noise)
    rise = np.clip(1, variance / by_chance / clusters.variances.max(initial=1), variance)
    own, other = np.nonzero(1 - np.eye(len(clusters.centres)))
    lines = clusters.centres[other] - clusters.centres[own]
    gaps = np.linalg.norm(lines, axis=1) + 1e-30
    nearer = (fit.moves[own] * lines).sum(axis=1) / gaps
    before, now = ndtr([-gaps / 2, (nearer - gaps / 2) / rise**0.5]) @ fit.shares.mean(axis=0)[own]
    return bool(now - before > np.dot(_ADDED_OVERLAP, [1, before]))


def _adds_errors(
    method: Reader, clusters: Clusters, fits: list[ClusterFit], shots: np.ndarray, strays: np.ndarray, share: float
) -> bool:
    """Under any of the fits. A shot is taken for each state that it may be, and read with and without the drift."""
    fits = [fit for fit in fits if (fit.shares > _LEAST_SHARE).any()]
    if not fits:
        return False
    points = clusters.points(shots)
    answers, stray_answers = np.split(_answers(method, np.concatenate([shots, strays])), [len(shots)])
    for fit in fits:
        rows, states = np.nonzero(fit.shares > _LEAST_SHARE)
        weights = fit.shares[rows, states] / len(shots)
        new_share = max(0, 1 - (clusters.variances.max(initial=1) / fit.variance) ** 0.5)
        new_noise = new_share * (points[rows] - fit.centres[states])
        logits = method.conditioned_logits(clusters.moved(shots[rows], -fit.moves[states] - new_noise))
        before = weights @ (logits.argmax(axis=1) != states)
        added = weights @ (answers[rows] != states) - before
        if len(strays):
            # A stray has no cluster to say what it is, so any change of its label counts.
            moves = fit.moves[squared_distances(clusters.points(strays), fit.centres).argmin(axis=1)]
            added += (stray_answers != _answers(method, clusters.moved(strays, -moves))).sum() / len(shots)
        # The clusters know nothing of a bad preparation, and a method of few shots expects too many errors.
        usual = (before + weights @ (1 - softmax(with_odds(logits, method.odds)).max(axis=1))) / 2
        # One changed label is no harm, however few the shots.
        if share**0.5 * (added - 1 / len(shots)) > np.dot(_ADDED_ERROR, [1, usual]):
            return True
    return False


def _answers(method: Reader, conditioned: np.ndarray) -> np.ndarray:
    return method.conditioned_logits(conditioned).argmax(axis=1)
