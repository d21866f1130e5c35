"""A model's linear part as weights on the raw samples, also in continuous time, and shots to check them with."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.signal

from kerr_readout.errors import SettingError
from kerr_readout.methods.baselines.filters import Filter
from kerr_readout.methods.baselines.mixture import Mixture
from kerr_readout.methods.classifier import Classifier
from kerr_readout.methods.contract import Calibration, typical_inputs
from kerr_readout.methods.frontend import as_complex
from kerr_readout.methods.qubits import Qubits

# Cycles over the whole filter. Fewer than the first are rounding, and a ring-up alone may turn by the second.
_NO_CYCLES = 1e-3
_FEWEST_CYCLES = 3

# A direction that the front end passes at less than this share of its strongest is left empty.
_WEAKEST_DIRECTION = 0.05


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
    """For points in two states. None if the filter weighs nothing."""
    weights, bias = raw_filter(method)
    normal = weights[0, :, 1] - weights[0, :, 0]
    length = np.linalg.norm(normal)
    return Cut(normal / length, float((bias[0] - bias[1]) / length)) if length > 0 else None


class SampleGrid(NamedTuple):
    """`size` samples, `step` apart in the model's unit of time."""

    step: float
    size: int

    @property
    def times(self) -> np.ndarray:
        return self.step * np.arange(self.size)


def regridded(values: np.ndarray, step: float, grid: SampleGrid) -> np.ndarray:
    """The mean over each new cell of values (…, cells) that hold for `step` each, and are zero afterwards."""
    running = np.cumsum(np.pad(values, [(0, 0)] * (values.ndim - 1) + [(1, 0)]), axis=-1) * step
    old, new = step * np.arange(running.shape[-1]), grid.step * np.arange(grid.size + 1)
    return np.diff(np.apply_along_axis(lambda row: np.interp(new, old, row), -1, running)) / grid.step


@dataclass(frozen=True, eq=False)
class Kernel:
    """State s + 1 beats state 0 by a margin, which is Re Σ weights[s] · (I + iQ) plus a constant.

    Attributes:
        weights: (states − 1, samples up to the readout time), `dt` apart.
        tone: The frequency that is taken out of the weights before they move to another grid.
        usual: The trace that the states share. A threshold is a controller's own result for it, less its `margins`,
            so that rounded weights and a coarser grid do not shift the boundary.
        margins: Each later state's margin over the first on `usual`.
    """

    method: Filter
    weights: np.ndarray
    tone: float
    usual: np.ndarray
    margins: np.ndarray

    @classmethod
    def of(cls, method: Filter) -> "Kernel":
        guard = method.calibration.guard_or_open
        by_state = raw_filter(method)[0]
        by_state[guard.reach[: len(by_state)] == 0] = 0  # samples that hold junk in every shot
        scores = method.conditioned_logits(method.frontend(guard.centre[None], dtype=float))[0]
        weights = as_complex((by_state[..., 1:] - by_state[..., :1]).transpose(2, 0, 1)).conj()
        tone = method.frontend.cycles / method.dt
        return cls(method, weights, tone, as_complex(guard.centre), scores[1:] - scores[0])

    @property
    def dt(self) -> float:
        return self.method.dt

    @property
    def states(self) -> int:
        return len(self.margins) + 1

    @property
    def samples(self) -> int:
        return self.weights.shape[1]

    @property
    def has_pair(self) -> bool:
        """Whether the shots have both I and Q."""
        return np.iscomplexobj(self.usual)

    @property
    def turning_frequency(self) -> float:
        """The model's tone; or if it took none out, the one that is left in its weights; or 0."""
        if abs(self.tone) * self.dt * self.samples > _NO_CYCLES:
            return self.tone
        power = (abs(np.fft.fft(self.weights)) ** 2).sum(axis=0)
        peak = float(np.fft.fftfreq(self.samples, self.dt)[power.argmax()])
        return peak if abs(peak) * self.dt * self.samples > _FEWEST_CYCLES else 0.0

    def margins_of(self, traces: np.ndarray) -> np.ndarray:
        """(shots, states − 1), for traces of I + iQ."""
        return ((traces - self.usual)[:, : self.samples] @ self.weights.T).real + self.margins

    def grid(self, step: float, multiple: int = 1) -> SampleGrid:
        """The shortest that covers the filter with a multiple of so many samples."""
        return SampleGrid(step, multiple * int(np.ceil(self.samples * self.dt / step / multiple - 1e-9)))

    def carrier(self, grid: SampleGrid) -> np.ndarray:
        return np.exp(2j * np.pi * self.tone * grid.times)

    def envelope_on(self, grid: SampleGrid) -> np.ndarray:
        """Scaled so that a sum over the new samples gives the same margins."""
        weights = self.weights
        if self.tone and not self.has_pair:
            # Real weights hold the tone at both signs. The same real part with one sign has a smooth envelope.
            weights = scipy.signal.hilbert(weights, 2 * self.samples)[:, : self.samples].conj()
        envelope = weights * self.carrier(SampleGrid(self.dt, self.samples))
        return regridded(envelope, self.dt, grid) * grid.step / self.dt

    def weights_on(self, grid: SampleGrid) -> np.ndarray:
        """With the tone in them."""
        weights = self.envelope_on(grid) / self.carrier(grid)
        return weights if self.has_pair else weights.real + 0j

    def usual_on(self, grid: SampleGrid) -> np.ndarray:
        """`usual` as a converter on this grid would see it. Its constant level does not turn with the tone."""
        level = np.average(self.usual, weights=np.hanning(len(self.usual) + 2)[1:-1])
        turning = self.usual - level if self.has_pair else scipy.signal.hilbert(self.usual - level)
        at_rest = turning / self.carrier(SampleGrid(self.dt, len(turning)))
        # The last value holds, for a grid that is padded past the record's end.
        trace = level + regridded(np.append(at_rest, [at_rest[-1]] * grid.size), self.dt, grid) * self.carrier(grid)
        return trace if self.has_pair else trace.real

    def thresholds(self, weights: np.ndarray, grid: SampleGrid, gain: float) -> np.ndarray:
        """For `weights` as a controller applies them, which are `gain` times the exact ones."""
        return (weights @ self.usual_on(grid)).real - gain * self.margins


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


def noisy_shots(model: Qubits, count: int) -> np.ndarray:
    """(count, samples, channels), always the same ones."""
    shots = _common_trace(model.calibration)[None]
    for index, qubit in enumerate(model.methods):
        inputs = np.roll(typical_inputs(qubit.calibration, count), index, axis=0)
        shots = shots + _departures(qubit.calibration, inputs)
    return shots


def clearest(model: Qubits, shots: np.ndarray, count: int) -> np.ndarray:
    """The indices of so many shots. One at a tie could go either way by rounding, and would prove nothing."""
    top_two = [np.sort(shares)[:, -2:] for shares in model.read(shots).probabilities]
    margins = np.min([np.diff(pair)[:, 0] for pair in top_two], axis=0)
    return np.sort(np.argsort(-margins, kind="stable")[:count])
