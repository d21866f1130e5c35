"""From raw shots to each qubit's probabilities: guard, front end, method, correction for neighbours, odds."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kerr_readout.data.records import chunk_shots, list_shots
from kerr_readout.errors import warn
from kerr_readout.methods.checks.clusters import is_unprepared, was_confounded
from kerr_readout.methods.checks.guard import Screened
from kerr_readout.methods.contract import Annotating, Columns, Reader
from kerr_readout.methods.odds import calibrated, softmax

# Stands in for a probability of zero under a logarithm.
TINY = 1e-300
# A shot that cannot be read keeps this share of its logits: enough to name the likeliest state, and to claim nothing.
_UNSURE_SHARE = 1e-3
# Each piece that is read costs a millisecond of Python, during which no other thread can start on its own.
_CHUNKS_AT_ONCE = 4
_MOST_SHOTS_AT_ONCE = 100_000


class Reading(NamedTuple):
    """Each qubit's probabilities (shots, states) and further columns, and whether each shot has bad samples."""

    probabilities: list[np.ndarray]
    flagged: np.ndarray
    columns: list[Columns]

    @property
    def answers(self) -> np.ndarray:
        """The likeliest states, (shots, qubits)."""
        return np.stack([own.argmax(axis=1) for own in self.probabilities], axis=1)


class Inputs:
    """A chunk of shots as methods take it in. Methods that share a guard or a front end also share its work."""

    def __init__(self, traces: np.ndarray) -> None:
        self._traces = traces
        self._screened: dict[object, Screened] = {}
        self._conditioned: dict[tuple[object, object], np.ndarray] = {}

    def of(self, qubits: Sequence[Reader]) -> tuple[list[np.ndarray], Screened]:
        """Each qubit's input, and which shots have bad samples. The first qubit's guard serves them all."""
        first = qubits[0].calibration
        if first.guard not in self._screened:
            self._screened[first.guard] = first.screen(self._traces)
        screened = self._screened[first.guard]
        inputs = []
        for qubit in qubits:
            frontend = qubit.calibration.frontend
            if (first.guard, frontend) not in self._conditioned:
                self._conditioned[first.guard, frontend] = frontend(screened.traces)
            inputs.append(self._conditioned[first.guard, frontend])
        return inputs, screened


def corrected(logits: list[np.ndarray], crosstalk: np.ndarray | None) -> list[np.ndarray]:
    """A feedline's second step: each qubit's logits, once its neighbours' probable states are allowed for."""
    if crosstalk is None:
        return logits
    shifts = np.hstack([softmax(own) for own in logits]) @ crosstalk
    edges = np.cumsum([own.shape[1] for own in logits])[:-1]
    return [own + shift for own, shift in zip(logits, np.split(shifts, edges, axis=1), strict=True)]


def unreadable(qubits: Sequence[Reader], inputs: list[np.ndarray], lost: np.ndarray) -> np.ndarray:
    """(qubits, shots): whether a shot is like none that the qubit's odds were fitted to."""
    strays = [is_unprepared(qubit.calibration, own) for qubit, own in zip(qubits, inputs, strict=True)]
    # A joint state that one qubit shows to be new is new to all that it was prepared with.
    return lost | np.outer([was_confounded(qubit.calibration) for qubit in qubits], np.any(strays, axis=0))


def final_logits(
    qubits: Sequence[Reader], logits: list[np.ndarray], crosstalk: np.ndarray | None, is_unreadable: np.ndarray
) -> list[np.ndarray]:
    """Each qubit's own logits, corrected for its neighbours and then calibrated."""
    return [
        calibrated(own, qubit.odds) * np.where(unsure, _UNSURE_SHARE, 1)[:, None]
        for qubit, own, unsure in zip(qubits, corrected(logits, crosstalk), is_unreadable, strict=True)
    ]


def shots_at_once(values_per_shot: int) -> int:
    return min(_CHUNKS_AT_ONCE * chunk_shots(values_per_shot), _MOST_SHOTS_AT_ONCE)


def read_qubits(
    qubits: Sequence[Reader], crosstalk: np.ndarray | None, traces: np.ndarray, with_columns: bool = False
) -> Reading:
    """Label shots that are known to fit, in bounded pieces."""
    logits = [np.empty((len(traces), len(qubit.calibration.states))) for qubit in qubits]
    flagged = np.empty(len(traces), bool)
    is_unreadable = np.empty((len(qubits), len(traces)), bool)
    columns: list[list[Columns]] = [[] for _ in qubits]
    size = shots_at_once(traces.shape[1] * traces.shape[2])
    for first in range(0, len(traces), size):
        part = slice(first, first + size)
        inputs, screened = Inputs(traces[part]).of(qubits)
        flagged[part] = screened.flagged
        is_unreadable[:, part] = unreadable(qubits, inputs, screened.lost)
        for index, (qubit, conditioned) in enumerate(zip(qubits, inputs, strict=True)):
            if with_columns and isinstance(qubit, Annotating):
                logits[index][part], more = qubit.logits_and_columns(conditioned, flagged[part])
                columns[index].append(more)
            else:
                logits[index][part] = qubit.conditioned_logits(conditioned)
    joined = list(map(_joined, columns))
    for qubit, own, unsure in zip(qubits, joined, is_unreadable, strict=True):
        if was_confounded(qubit.calibration):
            own["unusual"] = own.get("unusual", 0) | unsure.astype(int)
    return Reading([softmax(own) for own in final_logits(qubits, logits, crosstalk, is_unreadable)], flagged, joined)


def _joined(parts: list[Columns]) -> Columns:
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]} if parts else {}


def warn_of_glitches(shot_numbers: np.ndarray) -> None:
    if len(shot_numbers):
        warn(f"Glitches or saturated samples in {list_shots(shot_numbers)}.", stacklevel=4)
