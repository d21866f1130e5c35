"""What a run found: every method on every qubit, on the same shots."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from kerr_readout.baselines.blob_diagnosis import BlobDiagnosis
from kerr_readout.classifier.base import Classifier
from kerr_readout.classifier.chip import ChipReadout
from kerr_readout.classifier.methods import FROM_SHOTS, Role
from kerr_readout.classifier.model import AnyModel
from kerr_readout.classifier.preparation import Prepared
from kerr_readout.classifier.scoring import CONFIDENCE, Assignment, Estimate, ModelScore, Score
from kerr_readout.records.labels import physical_order
from kerr_readout.records.places import Setting, Swept
from kerr_readout.records.records import Records
from kerr_readout.records.shots import Shots
from kerr_readout.tasks.classify.rounds import Heralding, Rounds
from kerr_readout.twin.diagnosis import Diagnosis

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


@dataclass(frozen=True)
class SweepPoint:
    """One qubit at one setting.

    Attributes:
        training: The main method's fidelity on the training shots, which is what chooses.
        failure: Why the rest is missing, if it is.
    """

    setting: Setting
    fidelity: float | None = None
    interval: tuple[float, float] | None = None
    training: Estimate | None = None
    leakage: float | None = None
    failure: str = ""


@dataclass(eq=False)
class QubitResult:
    """
    Attributes:
        main: The method that its figures are of.
        held_out: Some held-out shots, each part with the methods that had not seen it.
        remarks: The warnings that concern this qubit.
        blobs: What the mixture says of its points.
        diagnosis: What the twin says of its traces.
        frequency: The qubit's own in hertz, if it was given.
        series: As for `Split`.
        sweep: Every setting in the file's order. All else is of `setting`, which the training shots chose.
    """

    name: str
    prepared: Prepared
    methods: dict[str, Classifier]
    scores: dict[str, Score]
    held_out: list[tuple[Records, dict[str, Classifier]]]
    remarks: list[str]
    main: str
    protocol: str
    blobs: BlobDiagnosis | None = None
    diagnosis: Diagnosis | None = None
    frequency: float | None = None
    series: Hashable = None
    setting: Setting = ()
    sweep: list[SweepPoint] = field(default_factory=list)
    rounds: Rounds | None = None
    heralding: Heralding | None = None

    @property
    def score(self) -> Score:
        return self.scores[self.main]

    @property
    def chosen_point(self) -> SweepPoint:
        return next(point for point in self.sweep if point.setting == self.setting)

    @property
    def level_points(self) -> list[SweepPoint]:
        """The other settings that the training shots cannot tell from the chosen one."""
        chosen = self.chosen_point
        assert chosen.training is not None
        others = (point for point in self.sweep if point is not chosen)
        return [point for point in others if point.training and point.training.is_level_with(chosen.training)]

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
        scores: Each one's score on the same held-out shots, as `score` gives it. A chip's is like a feedline's, over
            the qubits that are not dead.
        qubits: The same for each qubit alone, by its name.
        left_out: Why each missing method could not be run.
        remarks: Warnings on the shots and the run, each with what to do.
        stored_shots: Shots that shaped a stored model, and stayed out of its test.
        main: The method that the run is about, and that `model.safetensors` holds.
        recommended: The method to label new shots with. The test shots have no say in it.
        failed: The qubits of a chip that could not be fitted at all, each with the reason.
        task: The results of tomography or of parity monitoring, as in `metrics.json`.
    """

    methods: dict[str, AnyModel]
    scores: dict[str, ModelScore]
    qubits: dict[str, QubitResult]
    entries: Entries
    left_out: dict[str, str]
    remarks: list[str]
    protocol: str
    stored_shots: int
    main: str
    recommended: str
    advises_tailoring: bool
    failed: dict[str, str] = field(default_factory=dict)
    swept: tuple[Swept, ...] = ()
    task: dict[str, Any] = field(default_factory=dict)

    @property
    def is_chip(self) -> bool:
        """Whether it has several qubits, each with shots of its own."""
        return isinstance(self.methods[self.main], ChipReadout)

    @property
    def assignments(self) -> dict[str, Assignment]:
        """Each qubit's P(assigned | prepared) by its main method, with a row for each state from the lowest up."""
        scores = {name: qubit.score for name, qubit in self.qubits.items()}
        return {name: score.assignment.in_order(physical_order(score.names)) for name, score in scores.items()}

    @property
    def diagnoses(self) -> dict[str, Diagnosis]:
        """By the names of the qubits that have a twin."""
        return {name: qubit.diagnosis for name, qubit in self.qubits.items() if qubit.diagnosis}

    @property
    def titles(self) -> dict[str, str]:
        return {name: entry.title for name, entry in self.entries.items()}

    @property
    def train(self) -> Shots:
        """The usable training shots; on a chip, the first qubit's."""
        return next(iter(self.qubits.values())).prepared.screening.usable

    @property
    def has_traces(self) -> bool:
        return self.train.traces.shape[1] > 1

    def best(self, *roles: Role) -> str | None:
        return best_of(self.scores, self.entries, *roles)
