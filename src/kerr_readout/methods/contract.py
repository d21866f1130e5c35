"""What a method is, and the table of the package's own. A new one is a subclass of `Classifier` and a line here."""

from enum import StrEnum
from importlib import import_module
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np

from kerr_readout.data.records import Records
from kerr_readout.methods.calibration import Calibration
from kerr_readout.methods.odds import OddsCurve

# What a file holds of a method: nested dictionaries of arrays and plain values.
State = dict[str, Any]
# Further columns for a table of labels, each with a value a shot.
Columns = dict[str, np.ndarray]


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


class Reader(Protocol):
    """One qubit's fitted method, as it works behind its front end."""

    calibration: Calibration

    @property
    def odds(self) -> OddsCurve | None: ...

    def conditioned_scores(self, conditioned: np.ndarray) -> np.ndarray: ...

    def conditioned_logits(self, conditioned: np.ndarray) -> np.ndarray: ...


@runtime_checkable
class Annotating(Protocol):
    """A method that says more of each shot than its state."""

    def logits_and_columns(self, conditioned: np.ndarray, flagged: np.ndarray) -> tuple[np.ndarray, Columns]: ...


@runtime_checkable
class Adapting(Protocol):
    """A method whose own numbers follow a drift too, once its front end has been realigned to enough new shots."""

    def adapt(self, conditioned: np.ndarray, labels: np.ndarray) -> None: ...


@runtime_checkable
class Incremental(Protocol):
    """A method that can take up a record where it left off."""

    def advance(self, conditioned: np.ndarray, memory: Any) -> tuple[np.ndarray, Any]:
        """Scores at the times that these new bins complete, and the `memory` to hand back with the next ones."""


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
    "gru": Kind("Recurrent network (GRU)", Role.RIVAL, "methods.baselines.recurrent.RecurrentNetwork"),
    "ngrc": Kind("Next-generation reservoir", Role.RIVAL, "methods.baselines.polynomial.NextGenerationReservoir"),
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
