"""What a method is, and what the package's functions need of a fitted one."""

from typing import Any, Protocol, runtime_checkable

import numpy as np

from kerr_readout.classifier.calibration import Calibration
from kerr_readout.classifier.odds import OddsCurve
from kerr_readout.records.records import Records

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
