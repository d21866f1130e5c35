"""Scoring a fitted model on labelled shots."""

from collections.abc import Mapping
from dataclasses import replace
from typing import cast, overload

import numpy as np

from kerr_readout.data.copies import without_copies
from kerr_readout.data.records import Records, SameShots, Shots, balanced_weights
from kerr_readout.data.shots import FeedlineRecords, require_shots
from kerr_readout.errors import InputError, about, warn
from kerr_readout.methods.checks.new_shots import shaped
from kerr_readout.methods.classifier import Classifier
from kerr_readout.methods.contract import Method
from kerr_readout.methods.fidelity import JointScore, ModelScore, Score, geometric_mean
from kerr_readout.methods.qubits import ChipReadout, Feedline, Model, Qubits
from kerr_readout.methods.reading import Inputs, final_logits, unreadable, warn_of_glitches


def empty_score(model: Qubits, shots: list[Records]) -> ModelScore:
    qubits = [Score.empty(own) for own in shots]
    return JointScore(qubits) if model.is_line else qubits[0]


def add_to_score(total: ModelScore, model: Qubits, shots: list[Records], inputs: Inputs) -> None:
    """Score one chunk, given as each qubit's `shots` and as the `inputs` of the same traces."""
    qubits = model.methods
    conditioned, screened = inputs.of(qubits)
    if model.is_line:
        # Neighbours are corrected for at their own readout times, so a feedline has no curve against time.
        logits = [qubit.conditioned_logits(own) for qubit, own in zip(qubits, conditioned, strict=True)]
    else:
        over_time = qubits[0].conditioned_scores(conditioned[0])
        total.qubits[0].add_curve(shots[0].labels, over_time, qubits[0].ends)
        logits = [over_time[:, qubits[0].readout_index]]
    decisions = final_logits(qubits, logits, model.crosstalk, unreadable(qubits, conditioned, screened.lost))
    for tally, qubit, own, decision in zip(total.qubits, qubits, shots, decisions, strict=True):
        tally.add_decisions(own, decision, qubit.calibration.readout_end)
        tally.flagged += own.shot_numbers[screened.flagged].tolist()


def unchecked_score(model: Qubits, test: Shots) -> ModelScore:
    """`score` without its checks, for shots that are known to fit."""
    total = empty_score(model, model.labelled(test))
    for chunk in replace(test, numbers=test.shot_numbers).chunks():
        add_to_score(total, model, model.labelled(chunk), Inputs(chunk.traces))
    return total


def held_out(model: Qubits, shots: SameShots) -> tuple[SameShots, list[str]]:
    """Those of the shots that can test a model, with the remarks on the others."""
    remarks: list[str]
    shots, remarks = without_copies(shots)
    is_seen = shaped(model.calibration, shots.traces)
    if is_seen.all():
        raise InputError("The model was fitted on all of these shots, so they cannot test it. Give it others.")
    if not is_seen.any():
        return shots, remarks
    remark = f"{is_seen.sum():,} of these {len(shots):,} shots shaped the model, and stay out of its test."
    return replace(shots, numbers=shots.shot_numbers)[~is_seen], [*remarks, remark]


def fidelity_of(answers: np.ndarray, labels: np.ndarray) -> float:
    """Of (shots, qubits): the geometric mean over the qubits."""
    pairs = zip(answers.T, labels.T, strict=True)
    return geometric_mean([balanced_weights(own) @ (found == own) for found, own in pairs])


def fidelity_on(model: Model | Qubits, shots: Shots) -> float:
    """With no check that the shots fit, for a model that is expected to have drifted."""
    qubits = Qubits.of(model)
    return fidelity_of(qubits.read(shots.traces).answers, qubits.labels(shots))


@overload
def score(method: Classifier | Method, test: Records) -> Score: ...
@overload
def score(method: Feedline, test: FeedlineRecords) -> JointScore: ...
@overload
def score(method: ChipReadout, test: Mapping[str, Records]) -> dict[str, Score]: ...
def score(method: Model | Method, test: Shots | Mapping[str, Records]) -> ModelScore | dict[str, Score]:
    """How a fitted method does on held-out shots. Shots that do not fit it are refused, as by `predict`.

        fidelity = mean over z of P(assigned z | prepared z)

    Examples:
        >>> kr.score(readout, test).assignment.shape  # (prepared, assigned)
        (4, 4)

    Args:
        method: A reservoir's readout, a twin, any baseline, a `Feedline`, a `ChipReadout` or a `Method` of your own.
        test: Labelled shots of every state. Copies, and any that the method was fitted on, are left out with a
            warning. For a chip, a dictionary of them by name.

    Returns:
        An object with `fidelity`, its 95 % `interval`, `log_loss`, the `assignment` matrix, `peak_fidelity`, the
        `curve` of fidelity against `times`, and `lead_over(other)`, the paired difference and its 95 % margin. A
        feedline's has the geometric mean as `fidelity`, its `interval`, `lead_over`, and `qubits`, a score for each.
        A chip gets a dictionary of scores by name.
    """
    model = Qubits.of(method, test if isinstance(method, ChipReadout) else require_shots(test))
    if model.is_chip:
        scores = {}
        for name, qubit in model.methods_for(test).items():
            with about(name):
                scores[name] = score(qubit, cast(Mapping[str, Records], test)[name])
        return scores
    test = require_shots(test)
    model.check(test)
    test, remarks = held_out(model, test)
    for remark in remarks:
        warn(remark, stacklevel=2)
    for own in model.labelled(test):
        own.require_every_state("test")
    result = unchecked_score(model, test)
    warn_of_glitches(np.array(result.qubits[0].flagged))
    return result
