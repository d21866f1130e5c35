"""Telling the shots that fit no prepared state, and those that have leaked."""

from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.special

from kerr_readout.twin.device import DeviceModel

# The share of ordinary shots that each of the two tests of a residual may call stray. A twin that knows of leaked
# levels has a far sharper test for those, and spends most of its false alarms on that.
_STRAY_ALARMS = 1.5e-3
_STRAY_ALARMS_BESIDE_LEAKS = 2e-4
_LEAK_ALARMS = 3.7e-3
# However few false alarms that gives, a shot needs this probability of a leak to be called leaked.
_LEAST_LEAK_CHANCE = 0.02
_SLOW_MODES = 3
# The noise and the traces are themselves known only so well: a residual may be this much larger, or more.
_SLACK = 1.05
_SLACK_SHOTS = 2
# A path that spends less than this share of the record at prepared levels is no shot of a prepared state.
_LEAST_PREPARED_SHARE = 0.15
_MOST_UNUSUAL = 0.1
_THRESHOLD_SHOTS = 30_000
_SHOTS_AT_ONCE = 2000


class Thresholds(NamedTuple):
    """`stray_alarms` as above, and the probability beyond which a shot is said to end at a leaked level."""

    stray_alarms: float = _STRAY_ALARMS
    leak: float = 1.0


def is_stray(residuals: np.ndarray, fewest_shots: int, alarms: float = _STRAY_ALARMS) -> np.ndarray:
    """Whether a whitened residual is too large for noise: as a whole, or in its slowest modes, where a level shows."""
    slow = scipy.fft.dct(residuals, axis=1, norm="ortho")[:, :_SLOW_MODES]
    slack = _SLACK + _SLACK_SHOTS / fewest_shots

    def is_too_large(part: np.ndarray) -> np.ndarray:
        return (part**2).sum(axis=(1, 2)) > slack * scipy.special.chdtri(part[0].size, alarms)

    return is_too_large(residuals) | is_too_large(slow)


def fits_most(model: DeviceModel, values: np.ndarray, fewest_shots: int) -> bool:
    """Whether few of these shots are unusual."""
    values = values[:: -(-len(values) // _SHOTS_AT_ONCE)]
    likeliest = (model.likelihoods(values) * model.priors.mean(axis=0)).argmax(axis=1)
    strays = is_stray(model.residuals(values, likeliest), fewest_shots)
    return bool((strays | is_elsewhere(model)[likeliest]).mean() < _MOST_UNUSUAL)


def is_elsewhere(model: DeviceModel) -> np.ndarray:
    """For each path, whether it is hardly ever at a prepared level."""
    return model.paths.exposure[:, : model.states].sum(axis=1) < _LEAST_PREPARED_SHARE * model.paths.bins


def is_leaked(model: DeviceModel, rungs: np.ndarray) -> np.ndarray:
    """For each level, whether it lies above the prepared ones."""
    return rungs > rungs[: model.states].max()


def thresholds_of(model: DeviceModel, rungs: np.ndarray) -> Thresholds:
    """From the model's own shots that do not end at a leaked level."""
    if not (leaked := is_leaked(model, rungs)[model.paths.last]).any():
        return Thresholds()
    priors = model.priors.mean(axis=0).astype(np.float32)
    random = np.random.default_rng(0)
    chances = []
    for _ in range(_THRESHOLD_SHOTS // _SHOTS_AT_ONCE):
        drawn = model.draw(np.arange(_SHOTS_AT_ONCE) % model.states, random)
        likelihoods = model.likelihoods(drawn.values[~leaked[drawn.paths]])
        chances.append(likelihoods @ (priors * leaked) / (likelihoods @ priors))
    threshold = float(np.quantile(np.concatenate(chances), 1 - _LEAK_ALARMS))
    return Thresholds(_STRAY_ALARMS_BESIDE_LEAKS, max(threshold, _LEAST_LEAK_CHANCE))
