"""A user's own method behind the package's guard and checks."""

from dataclasses import replace
from typing import ClassVar, Self

import numpy as np

from kerr_readout.classifier.base import Classifier, fit_prepared, has_own, is_calibrated
from kerr_readout.classifier.calibration import Calibration
from kerr_readout.classifier.checks import already_checked
from kerr_readout.classifier.contract import Method, State
from kerr_readout.classifier.frontend import Frontend
from kerr_readout.classifier.preparation import Prepared
from kerr_readout.classifier.reading import TINY
from kerr_readout.classifier.storage.saving import contents_of
from kerr_readout.errors import InputError
from kerr_readout.records.records import Records

# Probabilities in single precision sum to one within this.
_SUM_TOLERANCE = 1e-3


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
        if isinstance(self.method, Classifier) and not has_own(self.method, "fit"):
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


def _is_read_directly(method: Method) -> bool:
    return isinstance(method, Classifier) and not has_own(method, "predict_proba")


def require_method(method: object) -> None:
    if not isinstance(method, Method):
        raise InputError(f"Expected a method with fit and predict_proba, got {type(method).__name__}.")


def for_fitting(method: Method) -> Classifier:
    """The method itself, or a wrapper if it fits or predicts in a way of its own."""
    if isinstance(method, Classifier) and _is_read_directly(method) and not has_own(method, "fit"):
        return method
    return Wrapped(method)


def for_reading(method: Method, like: Records | None = None) -> Classifier:
    """A fitted method, or a wrapper if it predicts in a way of its own.

    One that kept no calibration is taken to read shots `like` these.
    """
    require_method(method)
    if isinstance(method, Classifier) and is_calibrated(method):
        return method if _is_read_directly(method) else Wrapped.around(method, method.calibration)
    if _is_read_directly(method) or (isinstance(method, Classifier) and not has_own(method, "fit")):
        raise InputError(f"This {type(method).__name__} is not fitted yet. Call fit(records) first.")
    if like is None:
        raise InputError(
            f"This {type(method).__name__} keeps no record of the shots that it reads. Fit it with compare, and use "
            "the method that comes back."
        )
    return Wrapped.around(method, replace(like, states=tuple(getattr(method, "states", like.states))))
