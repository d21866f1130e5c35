"""Checking each qubit's twin against the run's held-out shots."""

from dataclasses import replace
from typing import cast

import numpy as np

from kerr_readout.classifier.methods import FROM_SHOTS, Role
from kerr_readout.classifier.model import labelled_for, qubits_of
from kerr_readout.classifier.scoring import scores_by_qubit
from kerr_readout.tasks.classify.baselines import NETWORK, STORED, TWIN
from kerr_readout.tasks.classify.comparison import Entries
from kerr_readout.tasks.classify.fitting import Fits
from kerr_readout.tasks.classify.testing import Testing
from kerr_readout.twin.diagnosis import Diagnosis, diagnose_on
from kerr_readout.twin.model import Twin


def diagnoses_of(fits: Fits, testing: Testing, entries: Entries, played: np.ndarray | None) -> list[Diagnosis]:
    """One for each qubit, whose twin keeps the doubts. A run without a twin has none."""
    if TWIN not in testing.scores or TWIN in testing.left_out:
        return []
    return [_diagnosis(index, fits, testing, entries, played) for index in range(len(fits.prepared))]


def _diagnosis(index: int, fits: Fits, testing: Testing, entries: Entries, played: np.ndarray | None) -> Diagnosis:
    held_out = [
        (labelled_for(part.methods[TWIN], part.shots)[index], cast(Twin, qubits_of(part.methods[TWIN])[index]))
        for part in testing.held_out
    ]
    scores = {name: scores_by_qubit(score)[index] for name, score in testing.scores.items()}
    # A stored model has seen more shots than the twin, so its lead says nothing against it.
    no_rivals = {TWIN, *testing.left_out, *([NETWORK] if STORED in scores else [])}
    roles = set(FROM_SHOTS) - {Role.TAUGHT}
    rivals = {entries[name].title: scores[name] for name in scores.keys() - no_rivals if entries[name].role in roles}
    twin = cast(Twin, qubits_of(fits.methods[TWIN])[index])
    diagnosis = diagnose_on(twin, held_out, scores[TWIN], dict(sorted(rivals.items())), played=played)
    twin.fit_record = replace(twin.fit_record, doubts=diagnosis.doubts)
    return diagnosis
