"""Continuous monitoring of two qubits' parity. A monitor's signal is positive for even parity."""

import itertools
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Annotated, Any

import numpy as np
import scipy.special

from kerr_readout.data.records import Records, Relabel
from kerr_readout.defaults import preset
from kerr_readout.errors import InputError, require_at_least
from kerr_readout.methods.fidelity import Z_95, Estimate, wilson_interval
from kerr_readout.reservoir.head import design_matrix, fit_head
from kerr_readout.reservoir.readout import Readout
from kerr_readout.settings import NotNegative, Positive, one_of, size, validated
from kerr_readout.simulate.conditional import conditional_state
from kerr_readout.simulate.simulator import Simulator, Trajectories
from kerr_readout.tasks.comparison import Comparison
from kerr_readout.tasks.plan import Plan
from kerr_readout.tasks.sources import Splits
from kerr_readout.tasks.task import Task, fitted_network, require_simulated
from kerr_readout.tasks.tomography import named_ket

_USUAL = preset("task/parity").task

SIGNS = np.array([1, -1, -1, 1])
# The paper's eight states of definite parity.
INITIAL_STATES = ("00", "11", "phi+", "phi-", "01", "10", "psi+", "psi-")
# The truth has jumped once ⟨σz σz⟩ passes this on the other side, so that a wobble about zero is no jump.
_TRUTH_BAND = 0.8
# Tuning maximises the time correct plus this weight times the jump detection.
_DETECTION_WEIGHT = 0.2

# From traces to a signal, and from traces to "is even", each (shots, samples).
Signal = Callable[[np.ndarray], np.ndarray]
Monitor = Signal


def latch(signal: np.ndarray, threshold: float = 0.0, band: float = 0.0) -> np.ndarray:
    """True once the signal is above threshold + band, until it is below threshold − band. Time is axis 1."""
    decisive = np.where(abs(signal - threshold) >= band, np.arange(signal.shape[1], dtype=np.int32), 0)
    return np.take_along_axis(signal > threshold, np.maximum.accumulate(decisive, axis=1), axis=1)


@dataclass(frozen=True, eq=False)
class Tracking:
    """For each shot: its share of time correct, false alarms and missed jumps. And each found jump's delay."""

    correct: np.ndarray
    false_alarms: np.ndarray
    missed: np.ndarray
    delays: np.ndarray

    @property
    def flawless(self) -> np.ndarray:
        return (self.false_alarms == 0) & (self.missed == 0)

    def leads_over(self, other: "Tracking") -> tuple[Estimate, Estimate]:
        """On the same shots: in time correct, and in jump detection."""
        jumps = self.flawless.astype(int) - other.flawless
        return _mean_of(self.correct - other.correct), Estimate.of(jumps, labels=np.zeros_like(jumps))

    def summary(self) -> dict[str, Any]:
        shots, detection = len(self.correct), float(self.flawless.mean())
        correct, margin = _mean_of(self.correct)
        timed = len(self.delays) > 1
        return {
            "shots": shots,
            "time_correct": correct,
            "time_correct_interval": (correct - margin, min(1.0, correct + margin)),
            "jump_detection": detection,
            "jump_detection_interval": wilson_interval(detection, shots),
            "false_alarms_per_shot": float(self.false_alarms.mean()),
            "missed_jumps_per_shot": float(self.missed.mean()),
            "mean_delay": float(self.delays.mean()) if timed else None,
            "mean_delay_error": float(self.delays.std(ddof=1) / len(self.delays) ** 0.5) if timed else None,
        }


def _mean_of(shares: np.ndarray) -> Estimate:
    return Estimate(float(shares.mean()), Z_95 * float(shares.std(ddof=1)) / len(shares) ** 0.5)


def track(monitor: np.ndarray, truth: np.ndarray, dt: float, settle: float, patience: float) -> Tracking:
    """Match each jump of the truth to the monitor's first flip the same way within `patience` of it.

    Time correct counts the whole record. Flips count from `settle` on, starting from the true initial value.
    A flip may come a quarter of `patience` early, because the conditional state itself lags the event.
    """
    start, window = max(1, round(settle / dt)), round(patience / dt)
    armed = np.concatenate([np.repeat(truth[:, :1], start, axis=1), monitor[:, start:]], axis=1)
    unmatched = armed[:, 1:] != armed[:, :-1]
    missed, delays = np.zeros(len(truth), int), []
    for shot, jump in np.argwhere(truth[:, 1:] != truth[:, :-1]):
        span = slice(max(0, jump - window // 4), max(jump, start) + window)
        flips = np.flatnonzero(unmatched[shot, span] & (armed[shot, 1:][span] == truth[shot, jump + 1]))
        if not len(flips):
            missed[shot] += 1
            continue
        unmatched[shot, span.start + flips[0]] = False
        if jump >= start:
            delays.append((span.start + flips[0] - jump) * dt)
    return Tracking((monitor == truth).mean(axis=1), unmatched.sum(axis=1), missed, np.array(delays))


@validated
@dataclass(frozen=True)
class ParityTask(Task):
    """Monitors two qubits' parity with the fitted readout. Times are in 1/κ.

    Examples:
        >>> task = kr.ParityTask(duration=30, tuning_shots=0)  # for compare(…, task=task)

    Attributes:
        duration: How long parity is monitored.
        shots: Monitored shots, over all eight initial states.
        conditional_shots: How many of them get the costly conditional state.
        head: "parity" fits even against odd; "states" fits four states and maps them by (1, −1, −1, 1).
        settle: Flips before this time are no alarms: the cavity is still filling.
        patience: A flip detects a jump if it comes at most this long after it.
        tuning_shots: Further monitored shots, with their hidden state, for the tuned monitors; 0 for none.
    """

    duration: float = _USUAL.duration
    shots: Annotated[int, size(len(INITIAL_STATES), "simulated shots")] = _USUAL.shots
    conditional_shots: Annotated[int, size(len(INITIAL_STATES), "simulated shots")] = _USUAL.conditional_shots
    head: Annotated[str, one_of("parity", "states")] = _USUAL.head
    settle: NotNegative = _USUAL.settle
    patience: Positive = _USUAL.patience
    tuning_shots: Annotated[int, size(0, "simulated shots")] = _USUAL.tuning_shots

    def __post_init__(self) -> None:
        require_at_least("duration", self.duration, self.settle + 1)
        require_at_least("tuning_shots", self.tuning_shots, len(INITIAL_STATES) if self.tuning_shots else 0)

    @property
    def relabel(self) -> Relabel | None:
        return by_parity if self.head == "parity" else None

    def require(self, simulator: Simulator | None) -> None:
        simulator = require_simulated(simulator)
        if (qubits := simulator.qubit_system.qubits) != 2:
            raise InputError(f"Parity monitoring is for two qubits, and this system has {qubits}.")
        replace(simulator, duration=self.duration)

    def run(self, comparison: Comparison, splits: Splits, plan: Plan) -> "Monitoring":
        simulator = require_simulated(plan.simulator)
        readout = fitted_network(comparison)
        if not isinstance(readout, Readout):
            raise InputError(f"Parity is monitored by a network, and this model is a {type(readout).__name__}.")
        return run_parity(readout, splits.only().train.by_qubit()[0], simulator, self, plan.seed)


def by_parity(shots: Records) -> Records:
    """Basis-state shots, relabelled as even or odd."""
    return replace(shots, labels=(SIGNS[shots.labels] < 0).astype(int), states=("even", "odd"))


def log_odds_of_even(readout: Readout, traces: np.ndarray) -> np.ndarray:
    """From a parity head, or a four-state head whose probabilities are summed with signs (1, −1, −1, 1)."""
    logits = readout.scores(traces)
    if len(readout.states) == 2:
        return logits[..., 0] - logits[..., 1]
    return np.logaddexp(logits[..., 0], logits[..., 3]) - np.logaddexp(logits[..., 1], logits[..., 2])


def expected_parity(readout: Readout, traces: np.ndarray) -> np.ndarray:
    return 2 * scipy.special.expit(log_odds_of_even(readout, traces)) - 1


class MovingAverage:
    """The current averaged over a sliding window, and compared with the states' steady levels."""

    def __init__(self, train: Records, width: int | None = None) -> None:
        steady = replace(train, traces=train.traces[:, train.samples // 2 :])
        self.levels = steady.state_means().mean(axis=1)
        self.gap = np.linalg.norm(self.levels[SIGNS > 0, None] - self.levels[SIGNS < 0], axis=2).min() + 1e-12
        # By default, just long enough to put the threshold four standard deviations from each level.
        noise = np.median(steady.traces.std(axis=1))
        self.width = width or int(np.clip((8 * noise / self.gap) ** 2, 1, train.samples))

    def __call__(self, traces: np.ndarray) -> np.ndarray:
        total = np.cumsum(traces, axis=1)
        total[:, self.width :] -= total[:, : -self.width].copy()
        mean = total / np.minimum(np.arange(1, traces.shape[1] + 1, dtype=np.float32), self.width)[:, None]
        distances = np.stack([np.sqrt(((mean - level) ** 2).sum(axis=2)) for level in self.levels.astype(np.float32)])
        return (distances[SIGNS < 0].min(axis=0) - distances[SIGNS > 0].min(axis=0)) / self.gap


@dataclass(frozen=True, eq=False)
class Monitoring:
    """The monitors by name, with the network that they are built on and the long shots that they follow.

    Attributes:
        truths: ⟨σz σz⟩ of the hidden state and, for the first shots, of the conditional state.
    """

    readout: Readout
    settings: ParityTask
    monitors: Mapping[str, Monitor]
    records: Records
    truths: dict[str, np.ndarray]

    def track(self, is_even: np.ndarray) -> dict[str, Tracking]:
        """Against each truth whose shots `is_even` covers."""
        timing = self.records.dt, self.settings.settle, self.settings.patience
        covered = {name: truth for name, truth in self.truths.items() if len(truth) <= len(is_even)}
        return {name: track(is_even[: len(t)], latch(t, band=_TRUTH_BAND), *timing) for name, t in covered.items()}

    @cached_property
    def tracked(self) -> dict[str, dict[str, Tracking]]:
        """How they did, by monitor and then by truth."""
        return {name: self.track(monitor(self.records.traces)) for name, monitor in self.monitors.items()}


def _long_shots(
    simulator: Simulator, settings: ParityTask, shots: int, seed: int, split: str
) -> tuple[Trajectories, np.ndarray]:
    kets = np.array([named_ket(name, 2) for name in INITIAL_STATES])
    long = replace(simulator, duration=settings.duration).trajectories(
        shots, seed=seed, split=split, initial_states=kets
    )
    return long, kets[long.records.labels]


def run_parity(readout: Readout, train: Records, simulator: Simulator, settings: ParityTask, seed: int) -> Monitoring:
    monitors = build_monitors(readout, train, simulator, settings, seed)
    long, kets = _long_shots(simulator, settings, settings.shots, seed, "monitoring")
    some = slice(settings.conditional_shots)
    conditional = conditional_state(
        simulator.qubit_system,
        long.records.traces[some],
        simulator.dt,
        kets[some],
        cutoff=simulator.cutoff,
        device=simulator.device,
    )
    truths = {"conditional": conditional.populations @ SIGNS, "hidden": long.populations @ SIGNS}
    return Monitoring(readout, settings, monitors, long.records, truths)


def _best_latch(signals: Iterable[Signal], tuning: Trajectories, settings: ParityTask) -> Monitor:
    """The signal, threshold and hysteresis that follow the tuning shots' hidden parity best."""
    truth, best = latch(tuning.populations @ SIGNS, band=_TRUTH_BAND), []
    for signal in signals:
        values = signal(tuning.records.traces)
        even, odd = (np.median(values[side]) if side.any() else 0.0 for side in (truth, ~truth))
        for place, share in itertools.product((0.3, 0.4, 0.5, 0.6), (0.1, 0.2, 0.3, 0.4)):
            levels = odd + place * (even - odd), share * abs(even - odd)
            result = track(latch(values, *levels), truth, tuning.records.dt, settings.settle, settings.patience)
            best.append((result.correct.mean() + _DETECTION_WEIGHT * result.flawless.mean(), signal, levels))
    _, signal, levels = max(best, key=lambda entry: entry[0])
    return lambda traces: latch(signal(traces), *levels)


def _refitted_signal(readout: Readout, tuning: Trajectories, speed: float, gain: float) -> Signal:
    """The same network with every rate scaled and a weaker input, and a head fitted to the present state."""
    frontend = replace(readout.frontend, step=speed * readout.frontend.step, axes=gain * readout.frontend.axes)
    tuned = readout.variant(frontend=frontend)
    quadratures = tuned.quadratures(tuning.records.traces)[:, ::20].cpu().numpy()
    present = tuning.populations[:, ::20].argmax(axis=2).T.ravel()
    labels = present if len(readout.states) == 4 else (SIGNS[present] < 0).astype(int)
    features = design_matrix(quadratures, readout.head.bias is not None)
    fit = fit_head(features, labels, 1e-4, readout.settings.max_steps)
    tuned.head.set_vector(fit.vector)
    return lambda traces: log_odds_of_even(tuned, traces)


def build_monitors(
    readout: Readout, train: Records, simulator: Simulator, settings: ParityTask, seed: int = 0
) -> dict[str, Monitor]:
    """The reservoir and a moving average from the short training shots; then each tuned on the same long ones."""
    average = MovingAverage(train)
    monitors: dict[str, Monitor] = {
        "reservoir": lambda traces: log_odds_of_even(readout, traces) > 0,
        "moving_average": lambda traces: average(traces) > 0,
    }
    if settings.tuning_shots:
        tuning = _long_shots(simulator, settings, settings.tuning_shots, seed, "tuning")[0]
        networks = [_refitted_signal(readout, tuning, *choice) for choice in itertools.product((1.5, 3, 6), (0.2, 0.6))]
        windows = [
            MovingAverage(train, max(1, round(share * average.width))) for share in (0.15, 0.25, 0.35, 0.5, 0.7, 1)
        ]
        monitors["reservoir_tuned"] = _best_latch(networks, tuning, settings)
        monitors["moving_average_tuned"] = _best_latch(windows, tuning, settings)
    return monitors
