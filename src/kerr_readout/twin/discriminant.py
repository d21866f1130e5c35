"""A plain linear discriminant on the twin's own bins. The twin is checked against it, and leans on it where it must."""

from typing import NamedTuple

import numpy as np

from kerr_readout.baselines.estimates import shrunk_covariance
from kerr_readout.classifier.odds import Trial
from kerr_readout.classifier.scoring import Estimate
from kerr_readout.twin.em import Shots

# The discriminant's possible shares in the twin's logits. A twin's own are bounded, so a small share already counts.
_SHARES = (0.2, 0.5, 1.0)
# A blend must lead by this many of its 95 % margins, since the best of several has had several chances.
_LEAD_IN_MARGINS = 1.25


class Discriminant(NamedTuple):
    weights: np.ndarray  # (values, states)
    offsets: np.ndarray

    @classmethod
    def of(cls, shots: Shots) -> "Discriminant":
        centre = shots.means.mean(axis=0)
        covariance = shrunk_covariance(np.concatenate(shots.centred).astype(float))
        weights = np.linalg.solve(covariance, (shots.means - centre).T)
        return cls(weights, -np.vecdot((shots.means + centre) / 2, weights.T))

    def logits(self, values: np.ndarray) -> np.ndarray:
        return values @ self.weights + self.offsets


def blended(trial: Trial, is_sound: bool) -> tuple[float, Trial]:
    """The discriminant's share, and the trial of that blend. `trial` has the model's times, and then its own logits.

    The share is zero unless a blend reads more of the shots right, by more than chance would give. Beside a model
    that is not sound, it is the blend that gets the benefit of the doubt.
    """
    own, linear = np.moveaxis(trial.logits[:, -2:], 1, 0)
    burden = _LEAD_IN_MARGINS if is_sound else -_LEAD_IN_MARGINS

    def logits_at(share: float) -> np.ndarray:
        return (1 - share) * own + share * linear

    def merit(share: float) -> float:
        is_right, was_right = (logits_at(each).argmax(axis=1) == trial.labels for each in (share, 0))
        lead = Estimate.of(is_right.astype(int) - was_right, trial.labels)
        return lead.value - burden * lead.margin

    best = max(_SHARES, key=merit)
    share = best if merit(best) > 0 else 0.0
    return share, trial._replace(logits=np.concatenate([trial.logits[:, :-2], logits_at(share)[:, None]], axis=1))
