"""Scoring every method on the same held-out shots, a chunk at a time."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from kerr_readout.classifier.evaluation import add_to_score, empty_score
from kerr_readout.classifier.model import Model, labelled_for
from kerr_readout.classifier.reading import Inputs
from kerr_readout.classifier.scoring import ModelScore
from kerr_readout.errors import IntegrationError
from kerr_readout.records.shots import Shots, label_table
from kerr_readout.tasks.classify.baselines import NETWORK, STORED
from kerr_readout.tasks.classify.fitting import Fits, LeftOut
from kerr_readout.tasks.split import unseen

# Held-out shots that are kept, for pictures and for checking the twin: so many, or so many values, but never fewer
# than this many a state.
_KEPT_SHOTS = 4000
_KEPT_VALUES = 4_000_000
_FEWEST_KEPT = 8


@dataclass(frozen=True, eq=False)
class HeldOut:
    """Some held-out shots, with the models that had not seen them."""

    shots: Shots
    methods: dict[str, Model]


class _Sample:
    """A bounded sample of the held-out shots. A file may be sorted by state, so each joint state has its own share."""

    def __init__(self, train: Shots) -> None:
        wanted = min(_KEPT_SHOTS, _KEPT_VALUES // train.traces[0].size)
        wanted = max(wanted, _FEWEST_KEPT * len(train.states))
        joint_states = len(np.unique(label_table(train), axis=0))
        self._share = max(1, wanted // joint_states)
        self._most = self._share * joint_states
        self._counts: Counter[bytes] = Counter()
        self.parts: list[HeldOut] = []

    def add(self, shots: Shots, methods: dict[str, Model]) -> None:
        room = self._most - self._counts.total()
        chosen: list[int] = []
        for index, labels in enumerate(label_table(shots)):
            if len(chosen) == room:
                break
            if self._counts[state := labels.tobytes()] < self._share:
                self._counts[state] += 1
                chosen.append(index)
        if chosen:
            self.parts.append(HeldOut(shots[np.array(chosen)], methods))


class Testing:
    """
    Attributes:
        scores: Each method's, so far.
        left_out: The methods that missed some of the shots, and so cannot be compared with the others.
        stored_shots: Shots that were passed over because they shaped the stored model.
    """

    def __init__(self, train: Shots, stored: Model | None, is_cross_validation: bool) -> None:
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
        methods = fits.methods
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

    def _score(self, name: str, model: Model, chunk: Shots, inputs: Inputs) -> None:
        shots = labelled_for(model, chunk)
        if name not in self.scores:
            self.scores[name] = empty_score(model, shots)
        try:
            add_to_score(self.scores[name], model, shots, inputs)
        except IntegrationError as error:
            self.left_out[name] = LeftOut(str(error))
