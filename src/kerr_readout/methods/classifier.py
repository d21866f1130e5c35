"""One qubit's method: the base of the package's own, and the wrapper that puts a user's behind the same checks."""

from dataclasses import replace
from pathlib import Path
from typing import Any, ClassVar, Generic, Self, TypeGuard, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from kerr_readout.data.records import Records
from kerr_readout.errors import InputError, NotApplicableError, warn
from kerr_readout.methods.checks.new_shots import already_checked, checked_traces, reference_of, require_odds
from kerr_readout.methods.contract import Calibration, Method, Reader, Reference, State
from kerr_readout.methods.frontend import Frontend
from kerr_readout.methods.preparation import Prepared, prepare
from kerr_readout.methods.reading import TINY, Stream, read_qubits, warn_of_glitches
from kerr_readout.methods.storage.saving import contents_of, write_model

Value = TypeVar("Value")
AnyClassifier = TypeVar("AnyClassifier", bound="Classifier")

# Probabilities in single precision sum to one within this.
_SUM_TOLERANCE = 1e-3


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


class Classifier(Reader):
    """A causal classifier of shots. Each of the package's methods is one, and has the members below.

    Your own may inherit from any of them, or from nothing: see `Method`.

    Examples:
        >>> kr.Boxcar().fit(train).predict_proba(test.traces).shape  # (shots, states)
        (1000, 4)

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
            traces: Real or complex, (shots, samples[, channels]).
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
        return Stream([for_reading(self)])

    def save(self, path: str | Path) -> None:
        """Write the whole fitted method, atomically. `load_readout` opens it.

        Args:
            path: The file, usually named *.safetensors.
        """
        if inherits(self, "fit"):
            require_fitted(self)
        write_model(path, contents_of(self))

    @property
    def readout_time(self) -> float:
        """When the decision is made, in `time_unit`."""
        return float(self.ends[self.readout_index] * self.dt)

    # What each of the package's methods writes for itself, with `conditioned_scores`, `get_state` and `from_state`.

    def _fit(self, prepared: Prepared) -> None:
        """Learn what `conditioned_scores` needs, and set `ends`, `readout_index` and `odds`."""
        raise NotImplementedError(f"{type(self).__name__} needs a fit of its own.")


def is_calibrated(method: object) -> bool:
    return isinstance(getattr(method, "calibration", None), Calibration)


def inherits(method: object, member: str) -> TypeGuard[Classifier]:
    """Whether it is a `Classifier` whose class has put nothing else in the place of this member."""
    return isinstance(method, Classifier) and getattr(type(method), member) is getattr(Classifier, member)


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


class Wrapped(Classifier):
    """Reads through another method's `predict_proba`, on whole shots.

    Attributes:
        method: That method.
    """

    needs_traces: ClassVar[bool] = False

    def __init__(self, method: Method) -> None:
        self.method = method

    @classmethod
    def around(cls, method: Method, like: Calibration | Records) -> Self:
        """For a method that is already fitted, on shots like these."""
        frontend = Frontend.identity(like.channels, like.dt)
        ends = np.array([like.samples])
        wrapped = cls(method)
        if isinstance(like, Calibration):
            wrapped.calibration = replace(like, frontend=frontend, ends=ends, readout_index=0, reference={})
        else:
            wrapped.calibration = Calibration(like.states, like.dt, like.time_unit, like.samples, frontend, ends, 0)
        return wrapped

    def _fit(self, prepared: Prepared) -> None:
        shots = prepared.raw
        self.frontend = Frontend.identity(shots.channels, shots.dt)
        self.ends = np.array([shots.samples])
        self.readout_index = 0
        if inherits(self.method, "fit"):
            fit_prepared(self.method, prepared)
            return
        if prepared.foreign is not None:
            # The method cannot know which of a feedline's tones is its qubit's.
            own = prepared.frontend
            self.frontend = Frontend(own.offset, own.cycles, 1, np.zeros(2), np.eye(2), shots.dt)
            shots = replace(prepared, frontend=self.frontend).conditioned()
        # A copy, since other methods get the same shots.
        traces = np.array(shots.traces, np.float32)
        self.method.fit(replace(shots, traces=traces, labels=shots.labels.copy()))

    def conditioned_scores(self, conditioned: np.ndarray) -> np.ndarray:
        with already_checked(bool(self.reference)):
            probabilities = np.asarray(self.method.predict_proba(conditioned.copy()), dtype=float)
        name = f"{type(self.method).__name__}.predict_proba"
        if probabilities.shape != (wanted := (len(conditioned), len(self.states))):
            raise InputError(f"{name} must return (shots, states), here {wanted}, and gave {probabilities.shape}.")
        if not ((probabilities >= 0).all() and np.allclose(probabilities.sum(axis=1), 1, atol=_SUM_TOLERANCE)):
            raise InputError(f"{name} must return probabilities, which are not negative and sum to one.")
        return np.log(probabilities + TINY)[:, None]

    def get_state(self) -> State:
        return {"method": contents_of(self.method)}

    @classmethod
    def from_state(cls, state: State) -> Self:
        """`load_readout` has opened the method inside."""
        return cls(state["method"])


def require_method(method: object) -> None:
    if not isinstance(method, Method):
        raise InputError(f"Expected a method with fit and predict_proba, got {type(method).__name__}.")


def for_fitting(method: Method) -> Classifier:
    """The method itself, or a wrapper if it fits or predicts in a way of its own."""
    return method if inherits(method, "fit") and inherits(method, "predict_proba") else Wrapped(method)


def for_reading(method: Method, like: Records | None = None) -> Classifier:
    """A fitted method, or a wrapper if it predicts in a way of its own.

    One that kept no calibration is taken to read shots `like` these.
    """
    require_method(method)
    if inherits(method, "fit") or inherits(method, "predict_proba"):
        require_fitted(method)
    if isinstance(method, Classifier) and is_calibrated(method):
        return method if inherits(method, "predict_proba") else Wrapped.around(method, method.calibration)
    if like is None:
        raise InputError(
            f"This {type(method).__name__} keeps no record of the shots that it reads. Fit it with compare, and use "
            "the method that comes back."
        )
    return Wrapped.around(method, replace(like, states=tuple(getattr(method, "states", like.states))))
