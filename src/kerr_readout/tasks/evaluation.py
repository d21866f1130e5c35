"""Scoring every method on the same held-out shots, a chunk at a time, and checking each qubit's twin against them."""

from collections import Counter
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from kerr_readout.data.records import Shots
from kerr_readout.errors import IntegrationError
from kerr_readout.methods.contract import FROM_SHOTS, Role
from kerr_readout.methods.fidelity import ModelScore
from kerr_readout.methods.qubits import Qubits
from kerr_readout.methods.reading import Inputs
from kerr_readout.methods.score import add_to_score, empty_score
from kerr_readout.tasks.comparison import Entries
from kerr_readout.tasks.fitting import Fits, LeftOut
from kerr_readout.tasks.plan import NETWORK, STORED, TWIN
from kerr_readout.tasks.split import unseen
from kerr_readout.twin.diagnosis import Diagnosis, diagnose_on
from kerr_readout.twin.model import Twin

# Held-out shots that are kept, for pictures and for checking the twin: so many, or so many values, but never fewer
# than this many a state.
_KEPT_SHOTS = 4000
_KEPT_VALUES = 4_000_000
_FEWEST_KEPT = 8


@dataclass(frozen=True, eq=False)
class HeldOut:
    """Some held-out shots, with the models that had not seen them."""

    shots: Shots
    models: dict[str, Qubits]


class _Sample:
    """A bounded sample of the held-out shots. A file may be sorted by state, so each joint state has its own share."""

    def __init__(self, train: Shots) -> None:
        wanted = min(_KEPT_SHOTS, _KEPT_VALUES // train.traces[0].size)
        wanted = max(wanted, _FEWEST_KEPT * len(train.states))
        joint_states = len(np.unique(train.label_table, axis=0))
        self._share = max(1, wanted // joint_states)
        self._most = self._share * joint_states
        self._counts: Counter[bytes] = Counter()
        self.parts: list[HeldOut] = []

    def add(self, shots: Shots, methods: dict[str, Qubits]) -> None:
        room = self._most - self._counts.total()
        chosen: list[int] = []
        for index, labels in enumerate(shots.label_table):
            if len(chosen) == room:
                break
            if self._counts[state := labels.tobytes()] < self._share:
                self._counts[state] += 1
                chosen.append(index)
        if chosen:
            self.parts.append(HeldOut(shots[np.array(chosen)], methods))


class Evaluation:
    """
    Attributes:
        scores: Each method's, so far.
        left_out: The methods that missed some of the shots, and so cannot be compared with the others.
        stored_shots: Shots that were passed over because they shaped the stored model.
    """

    def __init__(self, train: Shots, stored: Qubits | None, is_cross_validation: bool) -> None:
        self.is_cross_validation = is_cross_validation
        self._stored = stored
        self._sample = _Sample(train)
        self.scores: dict[str, ModelScore] = {}
        self.left_out: dict[str, LeftOut] = {}
        self.stored_shots = 0

    @property
    def held_out(self) -> list[HeldOut]:
        return self._sample.parts

    def add(self, fits: Fits, chunk: Shots) -> None:
        """Score methods that were fitted without these shots."""
        methods = fits.models
        if self._stored is not None:
            methods = {NETWORK: methods[NETWORK], STORED: self._stored} | methods
            fresh = unseen(self._stored, chunk)
            self.stored_shots += len(chunk) - len(fresh)
            chunk = fresh
        self.left_out = fits.left_out | self.left_out
        if not len(chunk):
            return
        inputs = Inputs(chunk.traces)
        for name, model in methods.items():
            if name not in self.left_out:
                self._score(name, model, chunk, inputs)
        self._sample.add(chunk, methods)

    def _score(self, name: str, model: Qubits, chunk: Shots, inputs: Inputs) -> None:
        shots = model.labelled(chunk)
        if name not in self.scores:
            self.scores[name] = empty_score(model, shots)
        try:
            add_to_score(self.scores[name], model, shots, inputs)
        except IntegrationError as error:
            self.left_out[name] = LeftOut(str(error))


def diagnoses_of(fits: Fits, evaluation: Evaluation, entries: Entries) -> list[Diagnosis]:
    """One for each qubit, whose twin keeps the doubts. A run without a twin has none."""
    if TWIN not in evaluation.scores or TWIN in evaluation.left_out:
        return []
    return [_diagnosis(index, fits, evaluation, entries) for index in range(len(fits.prepared))]


def _diagnosis(index: int, fits: Fits, evaluation: Evaluation, entries: Entries) -> Diagnosis:
    held_out = [
        (part.models[TWIN].labelled(part.shots)[index], cast(Twin, part.models[TWIN].methods[index]))
        for part in evaluation.held_out
    ]
    scores = {name: score.qubits[index] for name, score in evaluation.scores.items()}
    # A stored model has seen more shots than the twin, so its lead says nothing against it.
    no_rivals = {TWIN, *evaluation.left_out, *([NETWORK] if STORED in scores else [])}
    roles = set(FROM_SHOTS) - {Role.TAUGHT}
    rivals = {entries[name].title: scores[name] for name in scores.keys() - no_rivals if entries[name].role in roles}
    twin = cast(Twin, fits.models[TWIN].methods[index])
    diagnosis = diagnose_on(
        twin, held_out, scores[TWIN], dict(sorted(rivals.items())), played=cast(np.ndarray | None, fits.plan.played)
    )
    twin.fit_record = replace(twin.fit_record, doubts=diagnosis.doubts)
    return diagnosis
