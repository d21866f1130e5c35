"""What a run found: every method on every qubit, on the same shots."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from kerr_readout.classifier.base import Classifier
from kerr_readout.classifier.methods import FROM_SHOTS, Role
from kerr_readout.classifier.model import Model
from kerr_readout.classifier.preparation import Prepared
from kerr_readout.classifier.scoring import CONFIDENCE, ModelScore, Score
from kerr_readout.records.records import Records
from kerr_readout.records.shots import Shots
from kerr_readout.tasks.classify.baselines import NETWORK

# A method reads better than chance if its whole interval lies this far above it.
_CHANCE_MARGIN = 0.01


class Entry(NamedTuple):
    """How a method is presented. One with no role is shown for reference, and takes no part in the verdict."""

    title: str
    role: Role | None


Entries = dict[str, Entry]


def best_of(scores: Mapping[str, ModelScore], entries: Entries, *roles: Role) -> str | None:
    """The method of these roles that did best."""
    names = [name for name in scores if entries[name].role in roles]
    return max(names, key=lambda name: scores[name].fidelity, default=None)


def left_out_sentences(reasons: dict[str, str], entries: Entries) -> list[str]:
    """One for each reason, with the methods that it holds for."""
    sentences = []
    for reason in dict.fromkeys(reasons.values()):
        titles = [entry.title for name, entry in entries.items() if reasons.get(name) == reason]
        sentences.append(f"{', '.join(titles)} {'was' if len(titles) == 1 else 'were'} left out. {reason}")
    return sentences


@dataclass(eq=False)
class QubitResult:
    """
    Attributes:
        held_out: Some held-out shots, each part with the methods that had not seen it.
        remarks: The warnings that concern this qubit.
    """

    name: str
    prepared: Prepared
    methods: dict[str, Classifier]
    scores: dict[str, Score]
    held_out: list[tuple[Records, dict[str, Classifier]]]
    remarks: list[str]

    def is_at_chance(self, entries: Entries) -> bool:
        best = best_of(self.scores, entries, *FROM_SHOTS) or next(iter(self.methods))
        # The best of many methods has had many chances to be lucky.
        low, _ = self.scores[best].interval_at(1 - (1 - CONFIDENCE) / len(self.methods))
        return low <= 1 / len(self.prepared.raw.states) + _CHANCE_MARGIN


@dataclass(eq=False)
class Comparison:
    """What `compare` found.

    Attributes:
        methods: Each fitted method by name, "reservoir" first.
        scores: Each one's score on the same held-out shots, as `score` gives it.
        qubits: The same for each qubit alone, by its name.
        left_out: Why each missing method could not be run.
        remarks: Warnings on the shots and the run, each with what to do.
        stored_shots: Shots that shaped a stored model, and stayed out of its test.
        task: The results of tomography or of parity monitoring, as in `metrics.json`.
    """

    methods: dict[str, Model]
    scores: dict[str, ModelScore]
    qubits: dict[str, QubitResult]
    entries: Entries
    left_out: dict[str, str]
    remarks: list[str]
    protocol: str
    stored_shots: int
    task: dict[str, Any] = field(default_factory=dict)

    @property
    def main(self) -> str:
        """The method that the run is about."""
        return next(name for name in (NETWORK, "iq", *self.methods) if name in self.methods)

    @property
    def titles(self) -> dict[str, str]:
        return {name: entry.title for name, entry in self.entries.items()}

    @property
    def train(self) -> Shots:
        """The usable training shots."""
        return next(iter(self.qubits.values())).prepared.screening.usable

    @property
    def has_traces(self) -> bool:
        return self.train.traces.shape[1] > 1

    def best(self, *roles: Role) -> str | None:
        return best_of(self.scores, self.entries, *roles)
