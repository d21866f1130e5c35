"""A fitted model of one qubit or of several, handled alike."""

from dataclasses import replace
from typing import overload

import numpy as np
from numpy.typing import ArrayLike

from kerr_readout.classifier.base import Classifier, is_calibrated
from kerr_readout.classifier.calibration import Calibration, fitted_names
from kerr_readout.classifier.checks import checked_traces, require_layout, warn_of_other_set_up
from kerr_readout.classifier.chip import ChipReadout
from kerr_readout.classifier.contract import Method
from kerr_readout.classifier.feedline import Feedline
from kerr_readout.classifier.methods import name_of
from kerr_readout.classifier.reading import Reading, read_qubits
from kerr_readout.classifier.tones import shown_tone
from kerr_readout.classifier.wrapped import Wrapped, for_reading
from kerr_readout.errors import InputError
from kerr_readout.records.acquisition import Acquisition
from kerr_readout.records.records import Records
from kerr_readout.records.shots import (
    FeedlineRecords,
    Shots,
    acquisitions_of,
    alias,
    by_qubit,
    require_shots,
    stated_tones,
)

# What reads one set of traces, and what a file can hold.
Model = Classifier | Feedline
AnyModel = Model | ChipReadout

# Tones within this many cycles a record are the same: the record cannot tell them apart.
_RESOLVED_CYCLES = 1.0


@overload
def as_model(method: Model | Method, like: Shots | None = None) -> Model: ...
@overload
def as_model(method: ChipReadout, like: Shots | None = None) -> ChipReadout: ...
def as_model(method: AnyModel | Method, like: Shots | None = None) -> AnyModel:
    """What every public function does first with a fitted method, so that a user's own is read as they wrote it."""
    if isinstance(method, Feedline | ChipReadout):
        return method
    return for_reading(method, like if isinstance(like, Records) else None)


def qubits_of(model: AnyModel) -> list[Classifier]:
    if isinstance(model, ChipReadout):
        return list(model.qubits.values())
    return model.qubits if isinstance(model, Feedline) else [model]


def by_name(model: AnyModel) -> dict[str, Classifier]:
    if isinstance(model, ChipReadout):
        return model.qubits
    qubits = qubits_of(model)
    return dict(zip(fitted_names([qubit.calibration for qubit in qubits]), qubits, strict=True))


def crosstalk_of(model: AnyModel) -> np.ndarray | None:
    return model.crosstalk if isinstance(model, Feedline) else None


def calibration_of(model: AnyModel) -> Calibration:
    """The first qubit's. On a feedline, its record length, spacing, guard and seen shots are those of them all."""
    return qubits_of(model)[0].calibration


def tones_of(model: Model) -> np.ndarray:
    """The tone that each qubit demodulates, in cycles a sample."""
    return np.array([unwrapped(qubit).frontend.cycles for qubit in qubits_of(model)])


def unwrapped(qubit: Classifier) -> Classifier:
    """The method that has the qubit's front end, which a subclass of the package's keeps inside its wrapper."""
    if isinstance(qubit, Wrapped) and isinstance(qubit.method, Classifier) and qubit.frontend.is_identity:
        return qubit.method if is_calibrated(qubit.method) else qubit
    return qubit


def users_class(model: AnyModel) -> type | None:
    """The class of the method that reads the first qubit, if it is a user's own."""
    first = qubits_of(model)[0]
    kind = type(first.method if isinstance(first, Wrapped) else first)
    return None if name_of(kind) else kind


def class_name(model: AnyModel) -> str:
    return (users_class(model) or type(qubits_of(model)[0])).__name__


def multiplications(model: AnyModel) -> int | None:
    """The real multiplications that one decision on all qubits costs, if the method says."""
    own = sum(getattr(qubit, "multiplications", 0) for qubit in qubits_of(model))
    if not own:
        return None
    crosstalk = crosstalk_of(model)
    return own if crosstalk is None else own + int(np.count_nonzero(crosstalk))


def parameter_count(model: AnyModel) -> int | None:
    """The numbers that were fitted, where that is a fair measure of the method's size."""
    return sum(getattr(qubit, "parameter_count", 0) for qubit in qubits_of(model)) or None


def checked(model: Model, traces: ArrayLike) -> np.ndarray:
    return checked_traces(qubits_of(model), traces)


def check_shots(model: Model, shots: Shots) -> None:
    """For labelled shots. A drift is not refused, since their labels show what it costs."""
    qubits = [qubit.calibration for qubit in qubits_of(model)]
    warn_of_other_set_up(qubits, acquisitions_of(shots))
    require_layout(qubits[0], shots.traces.shape[1:], shots.dt, shots.time_unit)
    checked_traces(qubits_of(model), shots.traces, allows_drift=True)


def read(model: Model, traces: np.ndarray, with_columns: bool = False) -> Reading:
    """With no check that the shots fit."""
    return read_qubits(qubits_of(model), crosstalk_of(model), traces, with_columns)


def labelled_for(model: Model, shots: Shots) -> list[Records]:
    """Each of the model's qubits' shots, labelled in the order of its own states."""
    ordered = by_qubit(in_model_order(model, shots))
    return [own.with_states(qubit.states) for own, qubit in zip(ordered, qubits_of(model), strict=True)]


def labels_for(model: Model, shots: Shots) -> np.ndarray:
    """The labels as (shots, qubits), numbered as the model numbers its answers."""
    return np.stack([own.labels for own in labelled_for(model, shots)], axis=1)


def in_model_order(model: Model, shots: Shots) -> Shots:
    """The shots with their states, or a feedline's with their qubits, in the model's order.

    Shots that do not name their qubits take the model's names, so that a refit keeps those.
    """
    require_shots(shots)
    require_layout(calibration_of(model), shots.traces.shape[1:], shots.dt, shots.time_unit)
    if not isinstance(model, Feedline):
        if isinstance(shots, FeedlineRecords):
            raise InputError(
                "This model reads one qubit, and these shots are a feedline's. Give it one qubit's, as from "
                "shots.qubit(0), or fit the feedline afresh."
            )
        return replace(shots.with_states(model.states), acquisition=_named_after(model, shots.acquisition))
    if not isinstance(shots, FeedlineRecords) or shots.qubits != len(model.qubits):
        raise InputError(
            f"This model reads a feedline, and needs data.tones and a label for each of its {len(model.qubits)} qubits."
        )
    ordered = shots if isinstance(shots.tones, str) else _reordered(shots, _columns_by_tone(model, shots))
    return replace(ordered, acquisitions=tuple(map(_named_after, model.qubits, acquisitions_of(ordered))))


def _named_after(qubit: Classifier, taken: Acquisition) -> Acquisition:
    return replace(taken, channel=taken.channel or qubit.calibration.acquisition.channel)


def _reordered(shots: FeedlineRecords, columns: list[int]) -> FeedlineRecords:
    acquisitions = acquisitions_of(shots)
    return replace(
        shots,
        labels=shots.labels[:, columns],
        tones=[shots.tones[column] for column in columns],
        acquisitions=tuple(acquisitions[column] for column in columns),
    )


def _columns_by_tone(model: Feedline, shots: FeedlineRecords) -> list[int]:
    """For each of the model's qubits, the column of labels that is stated to be at its tone."""
    samples, channels = shots.traces.shape[1:]
    own = tones_of(model) if model.tones is None else model.tones
    stated = stated_tones(shots.tones, shots.dt, shots.time_unit, channels)
    # Tones may be stated for I + iQ or for I − iQ.
    for sign in (1, -1):
        apart = alias(alias(own, channels)[:, None] - alias(sign * stated, channels), channels=1)
        order = apart.argmin(axis=1).tolist()
        if len(set(order)) == len(order) and apart.min(axis=1).max() * samples < _RESOLVED_CYCLES:
            return order
    ours, theirs = (", ".join(shown_tone(tone, shots) for tone in tones) for tones in (own, stated))
    raise InputError(
        f"The model reads the tones {ours}, and these shots state {theirs}. Check data.tones; if a tone has moved, "
        "train a new model."
    )
