"""What the training shots choose: the main method for points, and the setting of a sweep."""

from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np

from kerr_readout.classifier.base import Classifier
from kerr_readout.classifier.model import read, unwrapped
from kerr_readout.classifier.odds import Trial
from kerr_readout.classifier.scoring import Estimate
from kerr_readout.records.records import Records
from kerr_readout.tasks.classify.baselines import MIXTURE, NETWORK


def usual_main(names: Mapping[str, object], has_traces: bool) -> str:
    preferred = (NETWORK, "iq") if has_traces else (NETWORK, MIXTURE, "iq")
    return next(name for name in (*preferred, *names) if name in names)


def chosen_main(methods: Mapping[str, Classifier]) -> str:
    """For points: the usual method, unless another reads the training shots clearly better in their folds."""
    usual = usual_main(methods, has_traces=False)
    trials = {name: trial for name, method in methods.items() if (trial := _trial_of(method))}
    if usual == NETWORK or usual not in trials:
        return usual
    leads = {name: _lead(trial, trials[usual]) for name, trial in trials.items()}
    clear = [name for name, lead in leads.items() if lead.value > lead.margin]
    return max(clear, key=lambda name: leads[name].value, default=usual)


def training_fidelity(method: Classifier, train: Records) -> Estimate:
    """In the folds of its own fit; or on the shots as they are, if it kept none."""
    if trial := _trial_of(method):
        return Estimate.of(_is_right(trial), trial.labels)
    return Estimate.of(read(method, train.traces).answers[:, 0] == train.labels, train.labels)


def forget_trials(methods: Iterable[Classifier]) -> None:
    """Once all is chosen. On a chip they would be half of the memory that each qubit keeps."""
    for method in map(unwrapped, methods):
        if method.odds:
            method.odds = replace(method.odds, trial=None)


def _trial_of(method: Classifier) -> Trial | None:
    odds = unwrapped(method).odds
    return odds.trial if odds else None


def _is_right(trial: Trial) -> np.ndarray:
    return (trial.logits.argmax(axis=1) == trial.labels).astype(float)


def _lead(own: Trial, other: Trial) -> Estimate:
    _, ours, theirs = np.intersect1d(own.rows, other.rows, return_indices=True)
    return Estimate.of(_is_right(own)[ours] - _is_right(other)[theirs], own.labels[ours])
