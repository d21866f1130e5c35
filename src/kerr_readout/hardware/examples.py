"""Made-up raw shots, from what a model remembers of its training shots. An export needs no data."""

import numpy as np

from kerr_readout.classifier.base import Classifier
from kerr_readout.classifier.calibration import Calibration, typical_inputs
from kerr_readout.classifier.model import Model, calibration_of, qubits_of, read

# A direction that the front end passes at less than this share of its strongest is left empty.
_WEAKEST_DIRECTION = 0.05


def _common_trace(calibration: Calibration) -> np.ndarray:
    return calibration.guard_or_open.centre.astype(float)


def _departures(calibration: Calibration, conditioned: np.ndarray) -> np.ndarray:
    """The least changes to the common trace for which the front end gives these."""
    frontend = calibration.frontend
    common = _common_trace(calibration)
    gaps = conditioned - frontend(common[None], dtype=float)
    inverse = np.linalg.pinv(frontend.weights(gaps.shape[1]), rcond=_WEAKEST_DIRECTION)
    lifted = (gaps.transpose(1, 0, 2) @ inverse).transpose(1, 0, 2).reshape(len(gaps), -1, calibration.channels)
    departures = np.zeros((len(gaps), *common.shape))
    departures[:, frontend.start : frontend.start + lifted.shape[1]] = lifted
    return departures


def mean_shots(method: Classifier) -> np.ndarray:
    """Each state's mean trace, (states, samples, channels)."""
    calibration = method.calibration
    return _common_trace(calibration) + _departures(calibration, calibration.reference["state_means"])


def noisy_shots(model: Model, count: int) -> np.ndarray:
    """(count, samples, channels), always the same ones."""
    shots = _common_trace(calibration_of(model))[None]
    for index, qubit in enumerate(qubits_of(model)):
        inputs = np.roll(typical_inputs(qubit.calibration, count), index, axis=0)
        shots = shots + _departures(qubit.calibration, inputs)
    return shots


def clearest(model: Model, shots: np.ndarray, count: int) -> np.ndarray:
    """The indices of so many shots. One at a tie could go either way by rounding, and would prove nothing."""
    top_two = [np.sort(shares)[:, -2:] for shares in read(model, shots).probabilities]
    margins = np.min([np.diff(pair)[:, 0] for pair in top_two], axis=0)
    return np.sort(np.argsort(-margins, kind="stable")[:count])
