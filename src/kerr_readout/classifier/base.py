"""The base of the package's own methods. Each public member hands its work to a function that takes any method."""

from dataclasses import replace
from pathlib import Path
from typing import Any, ClassVar, Generic, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from kerr_readout.classifier.calibration import Calibration, Reference
from kerr_readout.classifier.checks import checked_traces, reference_of, require_odds
from kerr_readout.classifier.frontend import Frontend
from kerr_readout.classifier.methods import METHODS
from kerr_readout.classifier.odds import OddsCurve
from kerr_readout.classifier.preparation import Prepared, prepare
from kerr_readout.classifier.reading import read_qubits, warn_of_glitches
from kerr_readout.classifier.storage.files import write_model
from kerr_readout.classifier.storage.saving import contents_of
from kerr_readout.classifier.stream import Stream
from kerr_readout.errors import InputError, NotApplicableError, warn
from kerr_readout.records.records import Records

Value = TypeVar("Value")
AnyClassifier = TypeVar("AnyClassifier", bound="Classifier")


class _Calibrated(Generic[Value]):
    """An attribute that is the field of the same name in the method's `calibration`.

    A subclass with a `fit` of its own may have no calibration, and then keeps the value itself.
    """

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, method: "Classifier", owner: type) -> Value:
        if is_calibrated(method):
            return getattr(method.calibration, self.name)
        if method is None or self.name not in vars(method):
            raise AttributeError(f"{owner.__name__} has no {self.name} until it is fitted.")
        return vars(method)[self.name]

    def __set__(self, method: "Classifier", value: Value) -> None:
        if is_calibrated(method):
            change: dict[str, Any] = {self.name: value}
            method.calibration = replace(method.calibration, **change)
        else:
            vars(method)[self.name] = value


class Classifier:
    """A causal classifier of shots. Each of the package's methods is one, and has the members below.

    Your own may inherit from any of them, or from nothing: see `Method`.

    Attributes:
        states: The states' names, in the order of the probabilities.
        dt: The sample spacing it was fitted on, in `time_unit`.
        samples: The length of its shots.
        ends: For each time at which it gives scores, the samples read by then.
        readout_index: The entry of `ends` at which it decides, chosen from training shots.
        notes: Plain facts on how it was made, such as the shots used.
    """

    # More training shots than this teach the method nothing, and would only cost memory.
    most_shots: ClassVar[int | None] = None
    needs_traces: ClassVar[bool] = True

    calibration: Calibration
    # What makes its probabilities true; None takes its scores as they are.
    odds: OddsCurve | None = None

    states = _Calibrated[tuple[str, ...]]()
    dt = _Calibrated[float]()
    time_unit = _Calibrated[str]()
    samples = _Calibrated[int]()
    channels = _Calibrated[int]()
    frontend = _Calibrated[Frontend]()
    ends = _Calibrated[np.ndarray]()
    readout_index = _Calibrated[int]()
    reference = _Calibrated[Reference]()
    notes = _Calibrated[dict[str, Any]]()

    def fit(
        self, train: Records, *, calibrate: bool | None = None, intermediate_frequency: float | str | None = None
    ) -> Self:
        """Learn from these shots alone, the readout time included. Bad shots are mended or left out, with a warning.

        Args:
            train: Labelled shots.
            calibrate: Derive the gate, offset, common pulse, rotation and gain from the shots. None does so unless
                they are simulated, when the currents go in as they are.
            intermediate_frequency: Demodulate at this frequency, such as "50MHz". None looks for a tone.
        """
        some = train.at_most(self.most_shots) if self.most_shots and isinstance(train, Records) else train
        prepared = prepare(some, calibrate, intermediate_frequency)
        for remark in prepared.remarks:
            warn(remark, stacklevel=2)
        return fit_prepared(self, prepared)

    def predict_proba(self, traces: ArrayLike) -> np.ndarray:
        """Each state's probability at the readout time, (shots, states). Shots that do not fit the model are refused.

        Args:
            traces: Real or complex, (shots, samples) or (shots, samples, channels).
        """
        require_fitted(self)
        require_odds(self.calibration)
        return self._read(traces)

    def _read(self, traces: ArrayLike) -> np.ndarray:
        reading = read_qubits([self], None, checked_traces([self], traces))
        warn_of_glitches(np.flatnonzero(reading.flagged))
        return reading.probabilities[0]

    def predict(self, traces: ArrayLike) -> np.ndarray:
        """The name of each shot's state.

        Args:
            traces: As for `predict_proba`.
        """
        has_no_odds = is_calibrated(self) and self.calibration.provenance.mean_traces
        likeliest = (self._read if has_no_odds else self.predict_proba)(traces).argmax(axis=1)
        return np.array(self.states)[likeliest]

    def scores(self, traces: np.ndarray) -> np.ndarray:
        """(shots, samples, channels) to (shots, times, states), with no check of the input."""
        return self.conditioned_scores(self.frontend(traces))

    def stream(self) -> Stream:
        """Start reading a batch of shots that arrive in chunks of samples: `push` each, then take `decision`."""
        require_fitted(self)
        require_odds(self.calibration)
        if has_own(self, "predict_proba"):
            return Stream(METHODS["wrapped"].load().around(self, self.calibration))
        return Stream(self)

    def save(self, path: str | Path) -> None:
        """Write the whole fitted method, atomically. `load_readout` opens it.

        Args:
            path: The file, usually named *.safetensors.
        """
        if not has_own(self, "fit"):
            require_fitted(self)
        write_model(path, contents_of(self))

    @property
    def readout_time(self) -> float:
        """When the decision is made, in `time_unit`."""
        return float(self.ends[self.readout_index] * self.dt)

    # What each of the package's methods writes for itself, with `get_state` and `from_state`.

    def _fit(self, prepared: Prepared) -> None:
        """Learn what `conditioned_scores` needs, and set `ends`, `readout_index` and `odds`."""
        raise NotImplementedError(f"{type(self).__name__} needs a fit of its own.")

    def conditioned_scores(self, conditioned: np.ndarray) -> np.ndarray:
        """The front end's output to (shots, len(ends), states). The highest score wins."""
        raise NotImplementedError(f"{type(self).__name__} needs a predict_proba of its own.")

    def conditioned_logits(self, conditioned: np.ndarray) -> np.ndarray:
        """The scores at the readout time, (shots, states), before `odds` calibrates them."""
        return self.conditioned_scores(conditioned)[:, self.readout_index]


def is_calibrated(method: object) -> bool:
    return isinstance(getattr(method, "calibration", None), Calibration)


def has_own(method: object, member: str) -> bool:
    """Whether a method's class has put something else in the place of this member of `Classifier`."""
    return getattr(type(method), member) is not getattr(Classifier, member)


def require_fitted(method: object) -> None:
    if not is_calibrated(method):
        raise InputError(f"This {type(method).__name__} is not fitted yet. Call fit(records) first.")


def fit_prepared(method: AnyClassifier, prepared: Prepared) -> AnyClassifier:
    """As `Classifier.fit`, for methods that share one preparation of the shots."""
    if method.needs_traces and prepared.raw.samples < 2:
        raise NotApplicableError(
            "These are integrated points with no time axis. Use Mixture, Boxcar or IQDiscriminant, or record the "
            "traces before integration."
        )
    method.calibration = prepared.calibration()
    try:
        method._fit(prepared)
    except BaseException:
        del method.calibration  # half a fit must not pass for a whole one
        raise
    method.reference = method.reference | reference_of(prepared.raw, method.calibration)
    return method
