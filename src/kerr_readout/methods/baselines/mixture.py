"""The reader of integrated points, its best straight cut, and what its blobs say of the qubit."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import ClassVar, Self

import numpy as np
import scipy.special
from scipy.constants import Boltzmann, Planck

from kerr_readout.data.labels import level_of
from kerr_readout.data.records import Records, balanced_weights
from kerr_readout.methods.baselines.blobs import Blobs, fit_blobs, refit_blobs
from kerr_readout.methods.baselines.filters import IQDiscriminant
from kerr_readout.methods.classifier import Classifier
from kerr_readout.methods.contract import State
from kerr_readout.methods.fidelity import wilson_interval
from kerr_readout.methods.odds import OddsCurve, cross_validated
from kerr_readout.methods.preparation import Prepared
from kerr_readout.methods.storage.migrations import require_sound

_FOLDS = 3

OVERLAP = "overlap"
PREPARATION = "preparation or decay"
LEAKAGE = "leakage"

# Distances are in widths of the noise. A further blob within the first of a state's own only shapes that one, and
# it must lie beyond the second to be a level of its own.
_WITHIN_A_BLOB = 1.5
_APART = 2.5
# The resonator takes a curved way from one level's field to another's, within this share of their distance.
_BEND = 0.25
# Below this SNR a shot in the wrong blob looks like the tail of the right one, and the errors cannot be split.
_RESOLVED_SNR = 1.0


class Mixture(Classifier):
    """Integrated points as Gaussian blobs: one a state, and more where the shots show decay or leakage.

        p(y | z) = Σ_b w_zb N(y; μ_b, Σ_b)

    The states share the blobs, so a shot that decayed or was badly prepared lies in another state's blob, and does not
    stretch its own. A trace is first averaged over its pulse.

    Examples:
        >>> round(kr.score(kr.Mixture().fit(train), test).fidelity, 2)
        0.94
    """

    most_shots = 50_000
    needs_traces: ClassVar[bool] = False
    blobs: Blobs

    def _fit(self, prepared: Prepared) -> None:
        train = prepared.conditioned()
        self.ends = self.ends[-1:]
        self.readout_index = 0
        self._take(fit_blobs(points_of(train.traces), train.labels, len(train.states)), train.traces, train.labels)

    def adapt(self, conditioned: np.ndarray, labels: np.ndarray) -> None:
        """Move the blobs to new shots."""
        self._take(refit_blobs(self.blobs, points_of(conditioned), labels), conditioned, labels)

    def _take(self, blobs: Blobs, conditioned: np.ndarray, labels: np.ndarray) -> None:
        points = points_of(conditioned)

        def read(kept: np.ndarray, held: np.ndarray) -> np.ndarray:
            return refit_blobs(blobs, points[kept], labels[kept]).log_likelihoods(points[held])

        self.blobs = blobs
        self.odds = OddsCurve.fit(cross_validated(labels, _FOLDS, read)) if np.bincount(labels).min() > 1 else None

    def conditioned_scores(self, conditioned: np.ndarray) -> np.ndarray:
        return self.blobs.log_likelihoods(points_of(conditioned))[:, None]

    def straightened(self) -> IQDiscriminant:
        """For points: the linear filter that comes nearest to it, for hardware that can only weigh I and Q."""
        method = IQDiscriminant.of_point_weights(*straight_cuts(self.blobs))
        method.calibration = self.calibration
        return method

    def get_state(self) -> State:
        return {"own": vars(self.blobs)}

    @classmethod
    def from_state(cls, state: State) -> Self:
        method = cls()
        method.blobs = blobs = Blobs(**state["own"])
        count, size = blobs.means.shape
        require_sound(
            blobs=blobs.weights.shape == (len(state.get("states", blobs.weights)), count)
            and blobs.covariances.shape == (count, size, size)
            and (blobs.weights > 0).all()
            and (np.linalg.eigvalsh(blobs.covariances) > 0).all()
        )
        return method


def points_of(conditioned: np.ndarray) -> np.ndarray:
    return conditioned.mean(axis=1, dtype=float)


def straight_cuts(blobs: Blobs) -> tuple[np.ndarray, np.ndarray]:
    """Weights (components, states) and offsets (states,) of linear scores.

    For two states they make the fewest errors that any straight cut can. For more, they are the discriminant of the
    states' own blobs.
    """
    centres = blobs.means[: blobs.states]
    weights = np.linalg.solve(blobs.noise, centres.T)
    offsets = -(centres * weights.T).sum(axis=1) / 2
    if blobs.states == 2:
        normal, threshold = _best_cut(blobs, weights[:, 1] - weights[:, 0], offsets[0] - offsets[1])
        return np.column_stack([0 * normal, normal]), np.array([0, -threshold])
    return weights, offsets


def _best_cut(blobs: Blobs, normal: np.ndarray, threshold: float) -> tuple[np.ndarray, float]:
    """The second state lies where normal · point > threshold. The search starts from the cut that is given."""
    from scipy.optimize import minimize  # slow to import

    if not (length := np.sqrt(normal @ blobs.noise @ normal)) > 0:
        return np.eye(len(normal))[0], 0.0

    def log_error(cut: np.ndarray) -> float:
        widths = np.sqrt(blobs.covariances @ cut[:-1] @ cut[:-1])
        heights = (blobs.means @ cut[:-1] - cut[-1]) / widths
        return float(
            np.log(blobs.weights[0] @ scipy.special.ndtr(heights) + blobs.weights[1] @ scipy.special.ndtr(-heights))
        )

    best = minimize(log_error, np.append(normal, threshold) / length, method="L-BFGS-B").x
    return length * best[:-1], float(length * best[-1])


class _Elsewhere(IntEnum):
    """What a blob is, if it is no prepared state's level."""

    TRANSIT = -1  # shots that changed level during the readout
    LEAKED = -2


@dataclass(frozen=True)
class BlobDiagnosis:
    """
    Attributes:
        snr: |μ₁ − μ₂| / (σ₁ + σ₂) of the closest two states' own blobs.
        leakage: For each prepared state, the share that lies in no state's blob, nor on the way between two.
        error_budget: The mixture's error by cause. Empty if the blobs overlap too much to tell.
        thermal: The excited share of the shots that were left in the ground state, with its 95 % interval.
    """

    snr: float
    leakage: dict[str, float]
    error_budget: dict[str, float]
    thermal: tuple[float, float, float] | None

    @property
    def is_resolved(self) -> bool:
        return self.snr >= _RESOLVED_SNR

    @property
    def mean_leakage(self) -> float:
        return float(np.mean(list(self.leakage.values())))

    def temperatures(self, frequency: float | None) -> tuple[float | None, ...] | None:
        """In kelvin, for each of `thermal`. A qubit that is excited half of the time has none."""
        if self.thermal is None or frequency is None:
            return None
        return tuple(effective_temperature(share, frequency) for share in self.thermal)


def effective_temperature(population: float, frequency: float) -> float | None:
    if population >= 0.5:
        return None
    return Planck * frequency / (Boltzmann * math.log(1 / population - 1)) if population > 0 else 0.0


def diagnose_blobs(
    mixture: Mixture, train: Records, held_out: Sequence[tuple[Records, Mixture]], error: float
) -> BlobDiagnosis:
    """`error` is the mixture's on all the test shots. Those in `held_out` say how it divides."""
    blobs = mixture.blobs
    levels = _levels(blobs)
    shares = blobs.responsibilities(points_of(mixture.frontend(train.traces)), train.labels)
    leaked = np.bincount(train.labels, shares[levels == _Elsewhere.LEAKED].sum(axis=0)) / train.counts
    leakage = dict(zip(train.states, leaked.tolist(), strict=True))
    snr = min(_snr(blobs, *pair) for pair in itertools.combinations(range(blobs.states), 2))
    if snr < _RESOLVED_SNR:
        return BlobDiagnosis(snr, leakage, {}, None)
    return BlobDiagnosis(snr, leakage, _error_budget(held_out, error), _thermal(blobs, levels, train, shares))


def _snr(blobs: Blobs, one: int, other: int) -> float:
    gap = blobs.means[one] - blobs.means[other]
    axis = np.linalg.solve(blobs.covariances[one] + blobs.covariances[other], gap)
    widths = np.sqrt(blobs.covariances[[one, other]] @ axis @ axis).sum()
    return float(axis @ gap / widths) if widths else 0.0


def _levels(blobs: Blobs) -> np.ndarray:
    """For each blob, the state whose level it is, or an `_Elsewhere`."""
    centres = np.linalg.solve(np.linalg.cholesky(blobs.noise), blobs.means.T).T
    own = centres[: blobs.states]
    sources = blobs.weights.argmax(axis=0)
    further = [_level_of(centres[blob], own, sources[blob]) for blob in range(blobs.states, len(centres) - 1)]
    return np.array([*range(blobs.states), *further, _Elsewhere.LEAKED])


def _level_of(centre: np.ndarray, own: np.ndarray, source: int) -> int:
    """`source` is the state that most of the blob's shots were prepared in. A way to another level starts there."""
    distances = np.linalg.norm(own - centre, axis=1)
    if distances.min() < _WITHIN_A_BLOB:
        return int(distances.argmin())
    start = own[source]
    for end in np.delete(own, source, axis=0):
        way = end - start
        progress = (centre - start) @ way / (way @ way + np.finfo(float).tiny)
        aside = np.linalg.norm(centre - start - progress * way)
        if 0 < progress < 1 and aside < max(_WITHIN_A_BLOB, _BEND * float(np.linalg.norm(way))):
            return _Elsewhere.TRANSIT
    return int(distances.argmin()) if distances.min() < _APART else _Elsewhere.LEAKED


def _error_budget(held_out: Sequence[tuple[Records, Mixture]], error: float) -> dict[str, float]:
    """Each misread shot counts under the blobs that it may have come from, given the state that was prepared."""
    causes = []
    for shots, mixture in held_out:
        points = points_of(mixture.frontend(mixture.calibration.screen(shots.traces).traces))
        levels = _levels(mixture.blobs)[:, None]
        is_wrong = mixture.blobs.log_likelihoods(points).argmax(axis=1) != shots.labels
        shares = mixture.blobs.responsibilities(points, shots.labels) * is_wrong
        stayed = (shares * (levels == shots.labels)).sum(axis=0)
        leaked = (shares * (levels == _Elsewhere.LEAKED)).sum(axis=0)
        causes.append(np.stack([stayed, shares.sum(axis=0) - stayed - leaked, leaked]))
    totals = np.hstack(causes).clip(0) @ balanced_weights(np.concatenate([shots.labels for shots, _ in held_out]))
    parts = error * totals / (totals.sum() or 1)
    return dict(zip((OVERLAP, PREPARATION, LEAKAGE), parts.tolist(), strict=True))


def _thermal(blobs: Blobs, levels: np.ndarray, train: Records, shares: np.ndarray) -> tuple[float, float, float] | None:
    """None if the states' names do not say which is the ground state and which the first excited one."""
    heights = [int(name) if name in ("0", "1") else level_of(name) for name in train.states]
    if heights.count(0) != 1 or heights.count(1) != 1:
        return None
    own = shares[:, train.labels == heights.index(0)]
    excited = own[levels == heights.index(1)].sum(axis=0)
    grounded = own[levels == heights.index(0)].sum(axis=0)
    if not (excited + grounded).sum() > 1:
        return None
    share = float(excited.sum() / (excited + grounded).sum())
    # Where the blobs overlap a shot tells less, by the ratio of its information to that of a clear one.
    information = ((excited - share * (excited + grounded)) ** 2).sum() / (share * (1 - share) + np.finfo(float).eps)
    return share, *wilson_interval(share, max(information, 1) if share * len(excited) > 1 else len(excited))
