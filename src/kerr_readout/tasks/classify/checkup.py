"""Checking each qubit's twin against the run's held-out shots, and against the other methods."""

from kerr_readout.classifier.base import Classifier
from kerr_readout.classifier.methods import FROM_SHOTS
from kerr_readout.report.numbers import percent
from kerr_readout.tasks.classify.baselines import NETWORK, STORED
from kerr_readout.tasks.classify.comparison import Comparison, Entries, QubitResult, best_of
from kerr_readout.twin.diagnosis import Diagnosis, diagnose_on
from kerr_readout.twin.model import Twin

# Another method must lead by this much, beyond doubt, to count against the twin.
_CLEAR_LEAD = 0.003


def diagnoses_of(comparison: Comparison) -> dict[str, Diagnosis]:
    """By the qubits' names. A run without a twin has none."""
    qubits = comparison.qubits.items()
    return {name: _diagnosis(qubit, comparison.entries) for name, qubit in qubits if "twin" in qubit.methods}


def _twin_among(methods: dict[str, Classifier]) -> Twin:
    twin = methods["twin"]
    assert isinstance(twin, Twin)
    return twin


def _diagnosis(qubit: QubitResult, entries: Entries) -> Diagnosis:
    held_out = [(shots, _twin_among(methods)) for shots, methods in qubit.held_out]
    return diagnose_on(_twin_among(qubit.methods), held_out, _beaten_by(qubit, entries))


def _beaten_by(qubit: QubitResult, entries: Entries) -> list[str]:
    # A stored model has seen more shots than the twin, so its lead says nothing against it.
    scores = {name: score for name, score in qubit.scores.items() if name != NETWORK or STORED not in qubit.scores}
    best = best_of(scores, entries, *FROM_SHOTS) or "twin"
    lead, margin = scores[best].lead_over(scores["twin"])
    if lead - margin <= _CLEAR_LEAD:
        return []
    return [f"{entries[best].title} reads {percent(lead, margin)} % more of the same shots right"]
