"""A comparison as `metrics.json` holds it."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from kerr_readout.data.shots import FeedlineRecords
from kerr_readout.data.spec import Setting, Swept
from kerr_readout.methods.baselines.mixture import BlobDiagnosis
from kerr_readout.methods.crosstalk import cross_fidelity, mean_crosstalk
from kerr_readout.methods.fidelity import JointScore, ModelScore, lead
from kerr_readout.tasks.comparison import Comparison, Crosstalk, QubitResult, Status, health_of
from kerr_readout.tasks.plan import CHOSEN, NETWORK, STORED
from kerr_readout.tasks.points import Points
from kerr_readout.tasks.repeats import Heralding, Rounds

# These stand at the top level, and every other method under `baselines`.
TOP_LEVEL = (NETWORK, STORED, CHOSEN, "limit", "exact_limit")
_INTERVAL = ("value", "low", "high")


def classification_metrics(
    comparison: Comparison, points: dict[str, Points], crosstalk: Crosstalk | None
) -> dict[str, Any]:
    methods = {name: _method(comparison, name) for name in comparison.scores}
    qubits = {name: _qubit(comparison, qubit, points[name]) for name, qubit in comparison.qubits.items()}
    main = comparison.models[comparison.main]
    return {
        **{name: entry for name, entry in methods.items() if name in TOP_LEVEL},
        "baselines": {name: entry for name, entry in methods.items() if name not in TOP_LEVEL},
        "qubits": qubits | failed_entries(comparison),
        **(_together(crosstalk, list(qubits)) if crosstalk else {}),
        **({} if comparison.is_chip else _released_copies(comparison, list(qubits.values()))),
        "main": comparison.main,
        "recommended": comparison.recommended,
        "left_out": comparison.left_out,
        "warnings": comparison.remarks,
        "states": main.public().states,
        "time_unit": comparison.train.time_unit,
        "protocol": comparison.protocol,
        "test_shots": comparison.scores[comparison.main].shots,
        "seen_shots": comparison.stored_shots,
        "flagged_shots": sorted({shot for qubit in qubits.values() for shot in qubit["flagged_shots"]}),
        "model": main.calibration.notes,
    }


def failed_entries(comparison: Comparison) -> dict[str, Any]:
    unknown = dict.fromkeys(("main", "fidelity", "error", "interval", "log_loss"))
    return {
        name: unknown | {"status": Status.FAILED, "reason": reason, "warnings": [reason]}
        for name, reason in comparison.failed.items()
    }


def _with_nulls(matrix: np.ndarray) -> list[list[float | None]]:
    return [[value if math.isfinite(value) else None for value in row] for row in matrix.tolist()]


def _together(crosstalk: Crosstalk, names: list[str]) -> dict[str, Any]:
    return {
        "read_together": {
            "qubits": names,
            "cross_fidelity": _with_nulls(crosstalk.cross_fidelity),
            "crosstalk": mean_crosstalk(crosstalk.cross_fidelity),
            "error_correlation": _with_nulls(crosstalk.error_correlation),
        }
    }


def cross_fidelity_of(score: ModelScore) -> np.ndarray:
    labels = np.column_stack([np.concatenate(qubit.labels) for qubit in score.qubits])
    answers = np.column_stack([np.concatenate(qubit.answers) for qubit in score.qubits])
    return cross_fidelity(labels, answers)


def _method(comparison: Comparison, name: str) -> dict[str, Any]:
    score = comparison.scores[name]
    entry = {"title": comparison.titles[name], **score.summary()}
    if name != NETWORK and NETWORK in comparison.scores:
        entry["reservoir_lead"], entry["reservoir_lead_margin"] = lead(comparison.scores[NETWORK], score)
    model = comparison.models[NETWORK if name == STORED else name]
    sizes = {"parameters": model.parameter_count, "multiplications": model.multiplications}
    entry |= {key: count for key, count in sizes.items() if count}
    if comparison.is_chip:
        del entry["qubits"]  # each has its own entry, by name
    elif isinstance(score, JointScore):
        matrix = cross_fidelity_of(score)
        entry["cross_fidelity"] = _with_nulls(matrix)
        entry["crosstalk"] = mean_crosstalk(matrix)
    return entry


def _qubit(comparison: Comparison, qubit: QubitResult, points: Points) -> dict[str, Any]:
    score = qubit.score
    return {
        "main": qubit.main,
        "fidelity": score.fidelity,
        "error": 1 - score.fidelity,
        "interval": score.interval,
        "log_loss": score.log_loss,
        **health_of(qubit, comparison.entries)._asdict(),
        "states": qubit.prepared.raw.states,
        "assignment": score.assignment,
        "test_shots": score.shots,
        "methods": {name: each.summary() for name, each in qubit.scores.items()},
        "points": {"centres": points.centres, "angle_degrees": points.angle, "threshold": points.threshold},
        **({"device": qubit.diagnosis.summary()} if qubit.diagnosis else {}),
        **({"blobs": _blobs(qubit.blobs, qubit.frequency)} if qubit.blobs else {}),
        **(_sweep(qubit, comparison.swept) if qubit.sweep else {}),
        **(_rounds(qubit.rounds) if qubit.rounds else {}),
        **(_heralding(qubit.heralding) if qubit.heralding else {}),
        "flagged_shots": sorted({*qubit.prepared.screening.flagged.tolist(), *score.flagged}),
        "warnings": qubit.remarks,
    }


def _blobs(blobs: BlobDiagnosis, frequency: float | None) -> dict[str, Any]:
    def named(interval: Sequence[float | None] | None) -> dict[str, float | None] | None:
        return dict(zip(_INTERVAL, interval, strict=True)) if interval else None

    return {
        "snr": blobs.snr,
        "error_budget": {cause.replace(" ", "_"): share for cause, share in blobs.error_budget.items()} or None,
        "leakage": blobs.leakage,
        "thermal_population": named(blobs.thermal),
        "effective_temperature": named(blobs.temperatures(frequency)),
    }


def _value(setting: Setting) -> object:
    return setting[0] if len(setting) == 1 else setting


def _sweep(qubit: QubitResult, swept: tuple[Swept, ...]) -> dict[str, Any]:
    points = [
        {
            "value": _value(point.setting),
            "fidelity": point.fidelity,
            "interval": point.interval,
            "training_fidelity": point.training.value if point.training else None,
            "leakage": point.leakage,
        }
        for point in qubit.sweep
    ]
    level = [_value(point.setting) for point in qubit.level_points]
    return {
        "sweep": points,
        "setting": {"of": list(map(str, swept)), "value": _value(qubit.setting), "level_with": level},
    }


def _rounds(rounds: Rounds) -> dict[str, Any]:
    return {
        "qnd": rounds.qnd._asdict() | ({"reason": rounds.reason} if rounds.reason else {}),
        "rounds": {"fidelities": rounds.fidelities, "transitions": rounds.transitions},
    }


def _heralding(heralding: Heralding) -> dict[str, Any]:
    without = {"fidelity": heralding.without.fidelity, "interval": heralding.without.interval}
    return {"herald": {"kept": heralding.kept, "without": without}}


def _released_copies(comparison: Comparison, qubits: list[dict[str, Any]]) -> dict[str, Any]:
    """What scripts read at the top level, from before there was `qubits`."""
    if not isinstance(comparison.train, FeedlineRecords):
        return {key: qubits[0][key] for key in ("points", "device") if key in qubits[0]}
    tones = [qubit.prepared.frontend.cycles / comparison.train.dt for qubit in comparison.qubits.values()]
    devices = [qubit["device"] for qubit in qubits if "device" in qubit]
    return {"tones": tones} | ({"devices": devices} if devices else {})
