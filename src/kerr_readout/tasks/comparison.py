"""What a run found: every method on every qubit, each qubit's health, and their crosstalk."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from enum import StrEnum
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from kerr_readout.data.labels import physical_order
from kerr_readout.data.records import Records, Shots
from kerr_readout.data.spec import Setting, Swept
from kerr_readout.methods.baselines.mixture import BlobDiagnosis
from kerr_readout.methods.classifier import Classifier
from kerr_readout.methods.contract import FROM_SHOTS, Role
from kerr_readout.methods.crosstalk import cross_fidelity
from kerr_readout.methods.fidelity import CONFIDENCE, Assignment, Estimate, ModelScore, Score
from kerr_readout.methods.preparation import Prepared
from kerr_readout.methods.qubits import Qubits
from kerr_readout.tasks.repeats import Heralding, Rounds
from kerr_readout.twin.diagnosis import Diagnosis

# A method reads better than chance if its whole interval lies this far above it.
_CHANCE_MARGIN = 0.01

# A readout is weak if it makes more than this share of the errors that guessing would.
_WEAK = 0.5
# The share of a state's shots that may leak before that is a worry.
MUCH_LEAKAGE = 0.05

# So many (shot, qubit) entries are enough, and bound the memory.
_MOST_ENTRIES = 2_000_000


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
        series: Equal for two qubits that were read in the same shots.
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
        models: Each fitted method by name, "reservoir" first. `methods` has them as users hold them.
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
        summary: The report as text, if one was written.
    """

    models: dict[str, Qubits]
    entries: Entries
    main: str
    recommended: str
    protocol: str
    remarks: list[str]
    scores: dict[str, ModelScore] = field(default_factory=dict)
    qubits: dict[str, QubitResult] = field(default_factory=dict)
    left_out: dict[str, str] = field(default_factory=dict)
    stored_shots: int = 0
    advises_tailoring: bool = False
    failed: dict[str, str] = field(default_factory=dict)
    swept: tuple[Swept, ...] = ()
    task: dict[str, Any] = field(default_factory=dict)
    summary: str = ""

    @cached_property
    def methods(self) -> dict[str, Any]:
        return {name: model.public() for name, model in self.models.items()}

    @property
    def is_chip(self) -> bool:
        """Whether it has several qubits, each with shots of its own."""
        return self.models[self.main].is_chip

    @property
    def is_alone(self) -> bool:
        """Whether it has one qubit, which is on no chip and no feedline."""
        return not (self.is_chip or self.models[self.main].is_line)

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
        return self.train.samples > 1

    @property
    def is_at_chance(self) -> bool:
        return all(qubit.is_at_chance(self.entries) for qubit in self.qubits.values())

    def best(self, *roles: Role) -> str | None:
        return best_of(self.scores, self.entries, *roles)


class Status(StrEnum):
    GOOD = "good"
    DOUBTFUL = "doubtful"
    DEAD = "dead"
    FAILED = "failed"  # it could not be fitted


class Health(NamedTuple):
    status: Status
    reason: str = ""

    def __str__(self) -> str:
        return "" if self.status == Status.GOOD else f"{self.status}: {self.reason}"


def health_of(qubit: QubitResult, entries: Entries) -> Health:
    if qubit.is_at_chance(entries):
        return Health(Status.DEAD, "no better than chance")
    if qubit.prepared.mistakes:
        return Health(Status.DOUBTFUL, "see its warning")
    if 1 - qubit.score.fidelity > _WEAK * (1 - 1 / qubit.score.states):
        return Health(Status.DOUBTFUL, "weak")
    if qubit.blobs and max(qubit.blobs.leakage.values()) > MUCH_LEAKAGE:
        return Health(Status.DOUBTFUL, "leaks")
    return Health(Status.GOOD)


class Crosstalk(NamedTuple):
    """Each is (qubits, qubits), and NaN for a pair of which the shots cannot say it.

    Attributes:
        error_correlation: Between one qubit being misread and the other, beyond what their prepared states explain.
        shots: The test shots that each pair has in common.
    """

    cross_fidelity: np.ndarray
    error_correlation: np.ndarray
    shots: np.ndarray


def read_together(qubits: list[QubitResult]) -> Crosstalk | None:
    """None if no two were read in the same shots."""
    series = [qubit.series for qubit in qubits]
    codes = np.array([-1 - index if own is None else series.index(own) for index, own in enumerate(series)])
    is_same = codes[:, None] == codes
    if is_same.sum() == len(qubits):
        return None
    labels, answers, is_scored = _by_shot(qubits)
    surprises = _surprises(labels, answers, is_scored)
    with np.errstate(invalid="ignore"):
        powers = (surprises**2).T @ is_scored
        correlation = surprises.T @ surprises / np.sqrt(powers * powers.T)
    matrices = cross_fidelity(labels, answers, is_scored), correlation, is_scored.T.astype(float) @ is_scored
    return Crosstalk(*(np.where(is_same, matrix, np.nan) for matrix in matrices))


def _by_shot(qubits: list[QubitResult]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The prepared and the read level, from the lowest up, and whether the shot was tested: (shots, qubits) each."""
    numbers = [np.concatenate(qubit.score.numbers) for qubit in qubits]
    shots = np.unique(np.concatenate(numbers))
    shots = shots[:: -(-len(shots) * len(qubits) // _MOST_ENTRIES)]
    labels = np.zeros((len(shots), len(qubits)), np.int8)
    answers = np.zeros_like(labels)
    is_scored = np.zeros(labels.shape, bool)
    for column, (qubit, own) in enumerate(zip(qubits, numbers, strict=True)):
        _, rows, kept = np.intersect1d(shots, own, return_indices=True)
        levels = np.argsort(physical_order(qubit.prepared.raw.states))
        labels[rows, column] = levels[np.concatenate(qubit.score.labels)[kept]]
        answers[rows, column] = levels[np.concatenate(qubit.score.answers)[kept]]
        is_scored[rows, column] = True
    return labels, answers, is_scored


def _surprises(labels: np.ndarray, answers: np.ndarray, is_scored: np.ndarray) -> np.ndarray:
    """Whether each shot was misread, less how often that qubit is misread in that state."""
    surprises = (labels != answers).astype(float)
    for level in range(labels.max() + 1):
        is_own = is_scored & (labels == level)
        surprises -= is_own * (surprises * is_own).sum(axis=0) / np.maximum(is_own.sum(axis=0), 1)
    return surprises
