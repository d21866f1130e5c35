"""Scoring a fitted model on labelled shots."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, overload

import numpy as np

from kerr_readout.data.copies import without_copies
from kerr_readout.data.records import Records, balanced_weights
from kerr_readout.data.shots import FeedlineRecords, SameShots, Shots, require_shots
from kerr_readout.errors import InputError, about, warn
from kerr_readout.methods.checks.new_shots import shaped
from kerr_readout.methods.classifier import Classifier
from kerr_readout.methods.contract import Method
from kerr_readout.methods.fidelity import LineScore, ModelScore, Score, geometric_mean, scores_by_qubit
from kerr_readout.methods.qubits import (
    AnyModel,
    ChipReadout,
    Feedline,
    Model,
    as_model,
    calibration_of,
    check_shots,
    crosstalk_of,
    labelled_for,
    labels_for,
    methods_for,
    qubits_of,
    read,
)
from kerr_readout.methods.reading import Inputs, final_logits, unreadable, warn_of_glitches


def empty_score(model: Model, shots: list[Records]) -> ModelScore:
    qubits = [Score.empty(own) for own in shots]
    return LineScore(qubits) if isinstance(model, Feedline) else qubits[0]


def add_to_score(total: ModelScore, model: Model, shots: list[Records], inputs: Inputs) -> None:
    """Score one chunk, given as each qubit's `shots` and as the `inputs` of the same traces."""
    qubits = qubits_of(model)
    conditioned, screened = inputs.of(qubits)
    if isinstance(model, Feedline):
        # Neighbours are corrected for at their own readout times, so a feedline has no curve against time.
        logits = [qubit.conditioned_logits(own) for qubit, own in zip(qubits, conditioned, strict=True)]
    else:
        over_time = model.conditioned_scores(conditioned[0])
        scores_by_qubit(total)[0].add_curve(shots[0].labels, over_time, model.ends)
        logits = [over_time[:, model.readout_index]]
    decisions = final_logits(qubits, logits, crosstalk_of(model), unreadable(qubits, conditioned, screened.lost))
    for tally, qubit, own, decision in zip(scores_by_qubit(total), qubits, shots, decisions, strict=True):
        tally.add_decisions(own, decision, qubit.calibration.readout_end)
        tally.flagged += own.shot_numbers[screened.flagged].tolist()


def unchecked_score(model: Model, test: Shots) -> ModelScore:
    """`score` without its checks, for shots that are known to fit."""
    total = empty_score(model, labelled_for(model, test))
    for chunk in replace(test, numbers=test.shot_numbers).chunks():
        add_to_score(total, model, labelled_for(model, chunk), Inputs(chunk.traces))
    return total


def held_out(model: Model, shots: SameShots) -> tuple[SameShots, list[str]]:
    """Those of the shots that can test a model, with the remarks on the others."""
    remarks: list[str]
    shots, remarks = without_copies(shots)
    is_seen = shaped(calibration_of(model), shots.traces)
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


def fidelity_on(model: Model, shots: Shots) -> float:
    """With no check that the shots fit, for a model that is expected to have drifted."""
    labels = labels_for(model, shots)
    return fidelity_of(read(model, shots.traces).answers, labels)


@overload
def score(method: Classifier | Method, test: Records) -> Score: ...
@overload
def score(method: Feedline, test: FeedlineRecords) -> LineScore: ...
@overload
def score(method: ChipReadout, test: Mapping[str, Records]) -> dict[str, Score]: ...
def score(method: AnyModel | Method, test: Shots | Mapping[str, Records]) -> ModelScore | dict[str, Score]:
    """How a fitted method does on held-out shots. Shots that do not fit it are refused, as by `predict`.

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
    if isinstance(method, ChipReadout):
        return _chip_scores(method, test)
    test = require_shots(test)
    model = as_model(method, test)
    check_shots(model, test)
    test, remarks = held_out(model, test)
    for remark in remarks:
        warn(remark, stacklevel=2)
    for own in labelled_for(model, test):
        own.require_every_state("test")
    result = unchecked_score(model, test)
    warn_of_glitches(np.array(scores_by_qubit(result)[0].flagged))
    return result


def _chip_scores(chip: ChipReadout, test: Any) -> dict[str, Score]:
    scores = {}
    for name, qubit in methods_for(chip, test).items():
        with about(name):
            scores[name] = score(qubit, test[name])
    return scores
