"""A model's linear part, as weights on the raw samples."""

from typing import NamedTuple

import numpy as np

from kerr_readout.baselines.filters import Filter
from kerr_readout.baselines.mixture import Mixture
from kerr_readout.classifier.base import Classifier
from kerr_readout.errors import SettingError


def _conditioned_weights(method: Filter) -> tuple[np.ndarray, np.ndarray]:
    """The decision as weights (bins, components, states) on the front end's output, and a bias (states,)."""
    shape = len(method.frontend.ends(method.samples)), method.frontend.components
    probes = np.eye(shape[0] * shape[1] + 1, shape[0] * shape[1]).reshape(-1, *shape)
    logits = method.conditioned_logits(probes)
    logits = logits - logits.mean(axis=1, keepdims=True)
    return (logits[:-1] - logits[-1]).reshape(*shape, -1), logits[-1]


def raw_filter(method: Filter) -> tuple[np.ndarray, np.ndarray]:
    """Weights (samples up to the readout time, channels, states) and a bias (states,) that give the filter's scores."""
    frontend = method.frontend
    stop = method.calibration.readout_end
    bins = (stop - frontend.start) // frontend.width
    conditioned, bias = _conditioned_weights(method)
    weights = np.zeros((stop, method.channels, len(bias)))
    weights[frontend.start :] = (frontend.weights(bins) @ conditioned[:bins]).reshape(-1, *weights.shape[1:])
    at_zero = frontend(np.zeros((1, stop, method.channels)), dtype=float)[0]
    return weights, bias + np.einsum("bc,bcs->s", at_zero, conditioned[:bins])


def require_resolved(method: Classifier, volts_per_count: float) -> None:
    """Refuse a count so large that rounding to it would drown the shots: the model was trained on volts."""
    rounding = volts_per_count * np.linalg.norm(method.frontend.weights(1)[0], axis=0).min() / 12**0.5
    if rounding > 0.5 * method.reference["spread"][0]:
        raise SettingError(
            "volts_per_count",
            f"is {volts_per_count:g}, more than the whole signal of this model's shots. Give the size of one count of "
            "your converter in the shots' unit, such as volts_per_count=0.000244.",
        )


class Cut(NamedTuple):
    """A point is in the second state if I cos(angle) + Q sin(angle) is above the threshold, in the shots' own units."""

    axis: np.ndarray  # (cos, sin); or ±1 for one real channel
    threshold: float

    @classmethod
    def of(cls, weights: np.ndarray, bias: np.ndarray) -> "Cut | None":
        """From the `raw_filter` of points in two states. None if it weighs nothing."""
        normal = weights[0, :, 1] - weights[0, :, 0]
        length = np.linalg.norm(normal)
        return cls(normal / length, float((bias[0] - bias[1]) / length)) if length > 0 else None

    @property
    def degrees(self) -> float:
        return degrees_of(self.axis)


def degrees_of(axis: np.ndarray) -> float:
    """From I towards Q. One real channel has only 0 and 180."""
    return float(np.degrees(np.arctan2(axis[1] if len(axis) > 1 else 0, axis[0])))


def as_linear(method: Classifier) -> Classifier:
    """A mixture of points as its best straight cut; any other method as it is."""
    return method.straightened() if isinstance(method, Mixture) and method.samples == 1 else method


def cut_of(method: Filter) -> Cut | None:
    return Cut.of(*raw_filter(method))
