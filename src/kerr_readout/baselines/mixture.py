"""The reader of integrated points, and the best straight cut through them."""

from typing import ClassVar, Self

import numpy as np
import scipy.special

from kerr_readout.baselines.blobs import Blobs, fit_blobs, refit_blobs
from kerr_readout.baselines.filters import IQDiscriminant
from kerr_readout.classifier.base import Classifier
from kerr_readout.classifier.contract import State
from kerr_readout.classifier.odds import OddsCurve, cross_validated
from kerr_readout.classifier.preparation import Prepared
from kerr_readout.classifier.storage.soundness import require_sound

_FOLDS = 3


class Mixture(Classifier):
    """Integrated points as Gaussian blobs: one a state, and more where the shots show decay or leakage.

    The states share the blobs, so a shot that decayed or was badly prepared lies in another state's blob, and does not
    stretch its own. A trace is first averaged over its pulse.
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
