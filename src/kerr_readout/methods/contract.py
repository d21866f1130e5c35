"""What a method is, what every fitted one keeps, and the table of the package's own.

A new one is a subclass of `Classifier` and a line in `METHODS`.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from enum import StrEnum
from importlib import import_module
from typing import Any, NamedTuple, Protocol, Self, runtime_checkable

import numpy as np

from kerr_readout.data.acquisition import Acquisition
from kerr_readout.data.copies import SeenShots
from kerr_readout.data.records import Records, stated_or_numbered
from kerr_readout.data.spec import Setting
from kerr_readout.errors import InputError
from kerr_readout.methods.checks.guard import Guard, Screened
from kerr_readout.methods.frontend import Frontend
from kerr_readout.methods.odds import OddsCurve

# Statistics of the training shots behind the front end, by name. `checks.reference_of` makes them.
Reference = dict[str, np.ndarray]

# One typical input in so many changes state midway, and noise has at least this share of its power.
_ONE_JUMP_IN = 4
_LEAST_NOISE_SHARE = 0.1

# What a file holds of a method: nested dictionaries of arrays and plain values.
State = dict[str, Any]
# Further columns for a table of labels, each with a value a shot.
Columns = dict[str, np.ndarray]


@dataclass(frozen=True)
class Provenance:
    """The shots that went into a method.

    Attributes:
        train_shots: Labelled shots that it was fitted on.
        design_shots: Labelled shots that tuned its network, or chose among tuned ones.
        twin_shots: A twin's shots that did so.
        mean_traces: Averaged traces that it was made from, in the place of shots.
    """

    train_shots: int = 0
    design_shots: int = 0
    twin_shots: int = 0
    mean_traces: int = 0

    @property
    def is_tuned(self) -> bool:
        return bool(self.design_shots or self.twin_shots)


@dataclass(frozen=True)
class Origin:
    """Where in a lab's file a method's shots were.

    Attributes:
        qubit: The file's own name for it; None if it gives none.
        setting: In a sweep, the value of each thing that was swept.
    """

    qubit: str | None = None
    setting: Setting = ()


@dataclass(frozen=True, eq=False)
class Calibration:
    """Which shots a method reads, how they reach it, and when it decides. See `Classifier` for the public fields.

    Attributes:
        frontend: Takes raw samples to the method's input.
        guard: Tells bad samples from good; None takes them all as they are.
        seen: Recognises the shots that shaped the method.
        reference: What new shots are compared with.
        notes: For the user to read. Nothing branches on them.
        acquisition: How a controller took the shots that it was fitted to last.
    """

    states: tuple[str, ...]
    dt: float
    time_unit: str
    samples: int
    frontend: Frontend
    ends: np.ndarray
    readout_index: int
    guard: Guard | None = None
    seen: SeenShots = field(default_factory=SeenShots.none)
    reference: Reference = field(default_factory=dict)
    provenance: Provenance = field(default_factory=Provenance)
    notes: dict[str, Any] = field(default_factory=dict)
    origin: Origin = field(default_factory=Origin)
    acquisition: Acquisition = field(default_factory=Acquisition)

    @property
    def channels(self) -> int:
        return len(self.frontend.offset)

    @property
    def readout_end(self) -> int:
        """The samples read by the time of the decision."""
        return int(self.ends[self.readout_index])

    @property
    def readout_bins(self) -> int:
        """The front end's bins that are read by then."""
        return len(self.frontend.ends(self.readout_end))

    @property
    def guard_or_open(self) -> Guard:
        """Its guard, or one around zero that passes every sample."""
        return self.guard or Guard.passing_all(np.zeros((self.samples, self.channels)))

    def made_from(self, provenance: Provenance) -> Self:
        """With these counts of shots, which the notes then show."""
        notes = {kind: count for kind, count in vars(provenance).items() if count}
        return replace(self, provenance=provenance, notes=notes)

    def screen(self, traces: np.ndarray) -> Screened:
        if self.guard:
            return self.guard.screen(traces)
        return Screened(traces, flagged=np.zeros(len(traces), bool), lost=np.zeros(len(traces), bool))

    def padded(self, conditioned: np.ndarray) -> np.ndarray:
        """A method is causal, so zeros can stand in for what has not arrived."""
        missing = len(self.frontend.ends(self.samples)) - conditioned.shape[1]
        return np.pad(conditioned, ((0, 0), (0, missing), (0, 0)))


def fitted_names(qubits: Sequence[Calibration]) -> list[str]:
    """What the qubits were called in the shots that they were fitted to."""
    return stated_or_numbered([qubit.origin.qubit or qubit.acquisition.channel for qubit in qubits])


def typical_inputs(calibration: Calibration, shots: int) -> np.ndarray:
    """Stand-ins for training shots behind the front end, from what the calibration remembers."""
    random = np.random.default_rng(0)
    means = calibration.reference["state_means"]
    early = means[random.integers(len(means), size=shots)]
    late = means[random.integers(len(means), size=shots)]
    jumps = random.uniform(0, _ONE_JUMP_IN * means.shape[1], (shots, 1, 1))
    signal = np.where(np.arange(means.shape[1])[:, None] < jumps, early, late)
    power = calibration.reference["spread"][0] ** 2
    noise = max(power - np.mean(means**2), _LEAST_NOISE_SHARE * power) ** 0.5
    return (signal + noise * random.standard_normal(signal.shape)).astype(np.float32)


@runtime_checkable
class Method(Protocol):
    """All that a method of your own needs, to be compared, scored, saved and loaded. It need not inherit from this.

    Its stored state is its attributes: arrays, tensors, numbers, text, the package's fitted methods, and lists, tuples
    and dictionaries of them. If it holds anything else, give it `get_state()`, which returns such values, and the class
    method `from_state(state)`.
    """

    def fit(self, train: Records) -> object:
        """Learn from labelled shots.

        Args:
            train: The shots in their own units, with glitches mended. On a feedline, the qubit's tone is mixed down.
        """

    def predict_proba(self, traces: np.ndarray) -> np.ndarray:
        """Each state's probability, (shots, states), in the order of the training shots' `states`.

        Args:
            traces: Real, (shots, samples, channels), as in `fit`.
        """


class Reader:
    """One qubit's fitted method, as it works behind its front end. All else follows from `conditioned_scores`."""

    calibration: Calibration
    # What makes its probabilities true; None takes its scores as they are.
    odds: OddsCurve | None = None

    def conditioned_scores(self, conditioned: np.ndarray) -> np.ndarray:
        """The front end's output to (shots, len(ends), states). The highest score wins."""
        raise NotImplementedError(f"{type(self).__name__} needs a predict_proba of its own.")

    def conditioned_logits(self, conditioned: np.ndarray) -> np.ndarray:
        """The scores at the readout time, (shots, states), before `odds` calibrates them."""
        return self.conditioned_scores(conditioned)[:, self.calibration.readout_index]

    def logits_and_columns(self, conditioned: np.ndarray, flagged: np.ndarray) -> tuple[np.ndarray, Columns]:
        """With whatever more the method says of each shot than its state."""
        return self.conditioned_logits(conditioned), {}

    def advance(self, conditioned: np.ndarray, memory: Any) -> tuple[np.ndarray, Any]:
        """Scores at the times that these new bins complete, and the `memory` to hand back with the next ones.

        A method that cannot take up a record where it left off scores the record so far again at each of its times.
        """
        calibration = self.calibration
        earlier = conditioned[:, :0] if memory is None else memory
        so_far = np.concatenate([earlier, conditioned], axis=1)
        bin_ends = calibration.frontend.ends(calibration.samples)
        if so_far.shape[1] > len(bin_ends):
            raise InputError(f"The record is over: this method reads shots of {calibration.samples} samples.")
        times = np.flatnonzero(np.isin(calibration.ends, bin_ends[earlier.shape[1] : so_far.shape[1]]))
        if not len(times):
            return np.empty((len(so_far), 0, len(calibration.states))), so_far
        return self.conditioned_scores(calibration.padded(so_far))[:, times], so_far


@runtime_checkable
class Adapting(Protocol):
    """A method whose own numbers follow a drift too, once its front end has been realigned to enough new shots."""

    def adapt(self, conditioned: np.ndarray, labels: np.ndarray) -> None: ...


class Role(StrEnum):
    NETWORK = "network"
    FILTER = "filter"  # linear, learnt from shots
    RIVAL = "rival"  # nonlinear, learnt from shots
    TAUGHT = "taught"  # learnt from a twin's shots
    OWN = "own"  # a user's
    MODEL = "model"  # it needs the system that made the shots


FROM_SHOTS = Role.NETWORK, Role.FILTER, Role.RIVAL, Role.TAUGHT, Role.OWN


class Kind(NamedTuple):
    title: str
    role: Role
    home: str  # imported on use, since most commands need one or two

    def load(self) -> Any:
        module, _, name = self.home.rpartition(".")
        return getattr(import_module(f"kerr_readout.{module}"), name)


METHODS = {
    "reservoir": Kind("Kerr reservoir", Role.NETWORK, "reservoir.readout.Readout"),
    "boxcar": Kind("Boxcar", Role.FILTER, "methods.baselines.filters.Boxcar"),
    "matched": Kind("Matched filter (paper)", Role.FILTER, "methods.baselines.filters.MatchedFilter"),
    "analytic": Kind("Analytic matched filter", Role.MODEL, "methods.baselines.filters.AnalyticFilter"),
    "per_state": Kind("Per-state matched filter", Role.FILTER, "methods.baselines.filters.PerStateFilter"),
    "iq": Kind("IQ discriminant", Role.FILTER, "methods.baselines.filters.IQDiscriminant"),
    "lda": Kind("Shrinkage LDA", Role.FILTER, "methods.baselines.filters.ShrinkageDiscriminant"),
    "mixture": Kind("Mixture", Role.RIVAL, "methods.baselines.mixture.Mixture"),
    "twin": Kind("Twin", Role.RIVAL, "twin.model.Twin"),
    "taught_filter": Kind("Taught filter", Role.TAUGHT, "design.network.taught_filter.TaughtFilter"),
    "gru": Kind("Recurrent network (GRU)", Role.RIVAL, "methods.baselines.rivals.RecurrentNetwork"),
    "ngrc": Kind("Next-generation reservoir", Role.RIVAL, "methods.baselines.rivals.NextGenerationReservoir"),
    "limit": Kind("Bayes limit (approx.)", Role.MODEL, "methods.baselines.bayes.TemplateLikelihood"),
    "exact_limit": Kind("Bayes limit (exact)", Role.MODEL, "methods.baselines.bayes.ExactLikelihood"),
    "wrapped": Kind("Your method", Role.OWN, "methods.classifier.Wrapped"),
}
_NAMES = {f"kerr_readout.{kind.home}": name for name, kind in METHODS.items()}


def with_role(*roles: str) -> tuple[str, ...]:
    return tuple(name for name, kind in METHODS.items() if kind.role in roles)


def class_path(kind: type) -> str:
    return f"{kind.__module__}.{kind.__qualname__}"


def name_of(kind: type) -> str | None:
    """The class's name in the table; None for a user's own, even if it inherits from one of these."""
    return _NAMES.get(class_path(kind))
