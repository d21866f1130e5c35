"""A comparison as `metrics.json` holds it."""

from typing import Any

import numpy as np

from kerr_readout.classifier.crosstalk import cross_fidelity, mean_crosstalk
from kerr_readout.classifier.model import calibration_of, multiplications, parameter_count
from kerr_readout.classifier.scoring import LineScore, lead
from kerr_readout.records.feedline import FeedlineRecords
from kerr_readout.report.lab_figures import Points
from kerr_readout.tasks.classify.baselines import NETWORK, STORED
from kerr_readout.tasks.classify.comparison import Comparison, QubitResult
from kerr_readout.twin.diagnosis import Diagnosis

# These stand at the top level, and every other method under `baselines`.
TOP_LEVEL = (NETWORK, STORED, "limit", "exact_limit")


def classification_metrics(
    comparison: Comparison, diagnoses: dict[str, Diagnosis], points: dict[str, Points]
) -> dict[str, Any]:
    methods = {name: _method(comparison, name) for name in comparison.scores}
    qubits = {
        name: _qubit(qubit, comparison.main, diagnoses.get(name), points[name])
        for name, qubit in comparison.qubits.items()
    }
    main = comparison.methods[comparison.main]
    first = next(iter(comparison.qubits.values()))
    flagged = {*first.prepared.screening.flagged.tolist(), *first.scores[comparison.main].flagged}
    return {
        **{name: entry for name, entry in methods.items() if name in TOP_LEVEL},
        "baselines": {name: entry for name, entry in methods.items() if name not in TOP_LEVEL},
        "qubits": qubits,
        **_released_copies(comparison, list(qubits.values())),
        "main": comparison.main,
        "left_out": comparison.left_out,
        "warnings": comparison.remarks,
        "states": main.states,
        "time_unit": comparison.train.time_unit,
        "protocol": comparison.protocol,
        "test_shots": comparison.scores[comparison.main].shots,
        "seen_shots": comparison.stored_shots,
        "flagged_shots": sorted(flagged),
        "model": calibration_of(main).notes,
    }


def cross_fidelity_of(score: LineScore) -> np.ndarray:
    labels = np.column_stack([np.concatenate(qubit.labels) for qubit in score.qubits])
    answers = np.column_stack([np.concatenate(qubit.answers) for qubit in score.qubits])
    return cross_fidelity(labels, answers)


def _method(comparison: Comparison, name: str) -> dict[str, Any]:
    score = comparison.scores[name]
    entry = {"title": comparison.titles[name], **score.summary()}
    if name != NETWORK and NETWORK in comparison.scores:
        entry["reservoir_lead"], entry["reservoir_lead_margin"] = lead(comparison.scores[NETWORK], score)
    model = comparison.methods[NETWORK if name == STORED else name]
    sizes = {"parameters": parameter_count(model), "multiplications": multiplications(model)}
    entry |= {key: count for key, count in sizes.items() if count}
    if isinstance(score, LineScore):
        matrix = cross_fidelity_of(score)
        entry["cross_fidelity"] = [[value if np.isfinite(value) else None for value in row] for row in matrix.tolist()]
        entry["crosstalk"] = mean_crosstalk(matrix)
    return entry


def _qubit(qubit: QubitResult, main: str, diagnosis: Diagnosis | None, points: Points) -> dict[str, Any]:
    score = qubit.scores[main]
    return {
        "main": main,
        "fidelity": score.fidelity,
        "error": 1 - score.fidelity,
        "interval": score.interval,
        "log_loss": score.log_loss,
        "states": qubit.prepared.raw.states,
        "methods": {name: each.summary() for name, each in qubit.scores.items()},
        "points": {"centres": points.centres, "angle_degrees": points.angle, "threshold": points.threshold},
        **({"device": diagnosis.summary()} if diagnosis else {}),
        "warnings": qubit.remarks,
    }


def _released_copies(comparison: Comparison, qubits: list[dict[str, Any]]) -> dict[str, Any]:
    """What scripts read at the top level, from before there was `qubits`."""
    if not isinstance(comparison.train, FeedlineRecords):
        return {key: qubits[0][key] for key in ("points", "device") if key in qubits[0]}
    tones = [qubit.prepared.frontend.cycles / comparison.train.dt for qubit in comparison.qubits.values()]
    devices = [qubit["device"] for qubit in qubits if "device" in qubit]
    return {"tones": tones} | ({"devices": devices} if devices else {})
