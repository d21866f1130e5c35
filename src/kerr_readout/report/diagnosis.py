"""Where a qubit's errors come from, as sections of the report: by its twin, or by the blobs of its points."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from kerr_readout.data.labels import physical_order
from kerr_readout.data.units import SIMULATION_UNIT, format_time
from kerr_readout.methods.baselines.mixture import LEAKAGE, OVERLAP, PREPARATION, BlobDiagnosis
from kerr_readout.report.figures import budget_figure
from kerr_readout.report.page import Picture, Section, Shown, Table, decimals_in_percent, percent, with_margin
from kerr_readout.report.style import render
from kerr_readout.tasks.comparison import Comparison, QubitResult
from kerr_readout.tasks.plan import MIXTURE, TWIN
from kerr_readout.twin.diagnosis import Diagnosis
from kerr_readout.twin.em import Convergence
from kerr_readout.twin.uncertainty import Interval

_TITLE = "Where the errors come from"
_KNOWN_LIMITS = {"limit", "exact_limit"}
_TWIN_NOTE = (
    "These come from the twin, fitted to the training shots and checked on held-out ones. A misread shot counts under "
    "its first cause. A decay in the first moments, before the pulse has told the states apart, looks just like a bad "
    "preparation. The two are given together unless the rate of decay is known well enough to split them."
)

_REMEDIES = {
    OVERLAP: "More power, a quieter amplifier or a longer integration would help most.",
    PREPARATION: "A better reset or π pulse, or a faster readout, would help most.",
    LEAKAGE: "Less power would help most.",
}
_UNRESOLVED = "The blobs overlap too much to say where the errors come from, or how warm the qubit is."
_BLOBS_NOTE = (
    "The SNR is |μ₁ − μ₂| / (σ₁ + σ₂) of the closest two blobs. A misread shot counts as overlap if it came from its "
    "own state's blob; as preparation or decay if from another state's, or from the way between; and as leakage if "
    "from anywhere else. A point cannot tell a decay from a bad preparation, and a leaked level that lies on another "
    "state's blob, or on the way there, passes for a decay. The thermal population includes whatever the readout "
    "itself excites early on. Below an SNR of 1 none of this can be told."
)
_MILLIKELVIN = 1e3


class _Unit(NamedTuple):
    factor: float
    name: str


class _Parameter(NamedTuple):
    title: str
    value: str
    interval: str = ""


def device_section(qubit: QubitResult, with_pictures: bool) -> list[Section]:
    """Empty if the qubit has no twin."""
    if (diagnosis := qubit.diagnosis) is None:
        return []
    on_fit = _on_convergence(diagnosis.convergence)
    if diagnosis.doubts:
        return [
            Section(_TITLE, notes=[f"The twin does not describe this device: {'; '.join(diagnosis.doubts)}.", *on_fit])
        ]
    assert diagnosis.limit is not None and diagnosis.limit_margin is not None
    shots = qubit.prepared.raw
    budget = {cause.replace("_", " "): share for cause, share in diagnosis.error_budget.items() if share is not None}
    margin = diagnosis.limit_margin
    parameters = _parameters(diagnosis, shots.time_unit)
    # Whole per cent would show a good readout's causes as all zero.
    decimals = max(1, decimals_in_percent(float(np.ptp(qubit.scores[TWIN].interval)) / 2))
    shares = ", ".join(f"{cause} {100 * share:.{decimals}f} %" for cause, share in budget.items())
    sentences = [f"Errors: {shares}."]
    tables = [Table(["Parameter", "Value", "95 % interval"], parameters)]
    if not _KNOWN_LIMITS & qubit.scores.keys():
        limit = Shown(diagnosis.limit, (diagnosis.limit - margin, diagnosis.limit + margin))
        sentences.append(f"Estimated limit: {limit.fidelity} (error {with_margin(1 - limit.value, margin)}).")
        tables.append(_lengths_table(diagnosis.record_lengths, margin, shots.time_unit))
    lifetime = parameters[0]
    reach = f" ({lifetime.interval})" if lifetime.interval[:1].isdigit() else ""
    sentences.append(f"{lifetime.title}: {lifetime.value}{reach}.")
    sentences.append(diagnosis.advice)
    on_resonator = [f"κ or a shift is not given. {diagnosis.resonator_doubt}"] if diagnosis.resonator_doubt else []
    pictures = [_budget_picture(qubit, budget)] if with_pictures else []
    notes = [*on_resonator, _TWIN_NOTE, *on_fit]
    return [Section(_TITLE, findings=[" ".join(sentences).strip()], page_tables=tables, notes=notes, pictures=pictures)]


def _on_convergence(convergence: Convergence | None) -> list[str]:
    if convergence is None:
        return []
    changes = ", ".join(f"{after - before:+.1f}" for before, after in itertools.pairwise(convergence.log_likelihoods))
    outcome = "converged" if convergence.converged else "was stopped before it had converged"
    return [f"The twin's fit {outcome}. Its last iterations changed the log-likelihood by {changes}."]


def _lengths_table(limits: dict[float, float], margin: float, time_unit: str) -> Table:
    return Table(
        ["Record", *(format_time(time, time_unit) for time in limits)],
        [["Least error (%)", *(percent(1 - each, margin) for each in limits.values())]],
        "A shorter or longer record, with the drive held as it ends",
    )


def _budget_picture(qubit: QubitResult, budget: dict[str, float]) -> Picture:
    score = qubit.scores[TWIN]
    low, high = score.interval
    caption = "The twin's error on held-out shots with its 95 % interval, and its causes."
    return Picture("budget", caption, render(budget_figure(budget, 1 - score.fidelity, (1 - high, 1 - low))))


def _parameters(diagnosis: Diagnosis, time_unit: str) -> list[_Parameter]:
    """Times in µs and rates over 2π in MHz, where the shots have a unit."""
    in_seconds = time_unit == "s"
    if in_seconds:
        time = _Unit(1e6, " µs")
        rate = _Unit(1e-6 / math.tau, " MHz")
    elif time_unit == SIMULATION_UNIT:
        time = _Unit(1, "/κ")
        rate = _Unit(1, " κ")
    else:
        time = rate = _Unit(1, "")

    def by_state(title: str, intervals: dict[str, Interval], unit: _Unit) -> list[_Parameter]:
        names = list(intervals)
        return [
            _parameter(title.format(names[index]), intervals[names[index]], unit) for index in physical_order(names)
        ]

    def alone(title: str, interval: Interval | None, unit: _Unit) -> list[_Parameter]:
        return [_parameter(title, interval, unit)] if interval else []

    return [
        *by_state("Lifetime of {} under readout", diagnosis.lifetimes, time),
        *by_state("Time to heat from {}", diagnosis.heating, time),
        *by_state("Time to leak from {}", diagnosis.leakage, time),
        *alone("κ/2π" if in_seconds else "κ", diagnosis.kappa, rate),
        *by_state("Resonator's shift for {}" + (", over 2π" if in_seconds else ""), diagnosis.shifts, rate),
        *alone("SNR, |μ₁ − μ₂|/(σ₁ + σ₂)", diagnosis.snr, _Unit(1, "")),
        *by_state("No leakage seen; time to leak from {}", diagnosis.unseen_leakage, time),
        *(_Parameter(f"Wander of the {name}, rms", f"{rms:.2g}") for name, rms in diagnosis.wander.items() if rms),
    ]


def _parameter(title: str, interval: Interval, unit: _Unit) -> _Parameter:
    value, low, high = interval.scaled(unit.factor)
    if low is None:
        return _Parameter(title, "these shots cannot bound it")
    if value is None or high is None:
        return _Parameter(title, f"more than {_digits(low)}{unit.name}", "too few jumps to bound it above")
    return _Parameter(title, f"{_digits(value)}{unit.name}", f"{_digits(low)}–{_digits(high)}")


def _digits(value: float) -> str:
    return f"{float(f'{value:.3g}'):,g}"


def blobs_section(comparison: Comparison) -> list[Section]:
    """Empty if no qubit has a mixture of points."""
    qubits = [(qubit, qubit.blobs) for qubit in comparison.qubits.values() if qubit.blobs]
    if not qubits:
        return []
    table = Table.of_rows(
        [_row(*each) for each in qubits], "The mixture's error by cause, and its blobs; shares are in %"
    )
    findings = [] if comparison.is_chip else _findings(*qubits[0])
    return [Section(_TITLE, findings=findings, page_tables=[table], notes=[_BLOBS_NOTE])]


def _row(qubit: QubitResult, blobs: BlobDiagnosis) -> dict[str, str]:
    return {
        "Qubit": qubit.name,
        "SNR": f"{blobs.snr:.2f}",
        **{cause.capitalize(): share for cause, share in _budget(qubit, blobs).items()},
        "Shots that leak": ", ".join(f"{state}: {100 * share:.1f}" for state, share in blobs.leakage.items()),
        "Thermal population": _thermal(blobs),
        "Temperature (mK)": _temperature(qubit, blobs),
    }


def _budget(qubit: QubitResult, blobs: BlobDiagnosis) -> dict[str, str]:
    low, high = qubit.scores[MIXTURE].interval
    return {cause: percent(share, (high - low) / 2) for cause, share in blobs.error_budget.items()}


def _thermal(blobs: BlobDiagnosis) -> str:
    if blobs.thermal is None:
        return ""
    _, low, high = blobs.thermal
    return "{} ({}–{})".format(*(percent(share, (high - low) / 2) for share in blobs.thermal))


def _temperature(qubit: QubitResult, blobs: BlobDiagnosis) -> str:
    if not (kelvins := blobs.temperatures(qubit.frequency)):
        return ""
    return "{} ({}–{})".format(*("∞" if each is None else f"{_MILLIKELVIN * each:.0f}" for each in kelvins))


def _findings(qubit: QubitResult, blobs: BlobDiagnosis) -> list[str]:
    if not blobs.is_resolved:
        return [f"The SNR is {blobs.snr:.2f}. {_UNRESOLVED}"]
    budget = blobs.error_budget
    shares = ", ".join(f"{cause} {share} %" for cause, share in _budget(qubit, blobs).items())
    remedy = _REMEDIES[max(budget, key=budget.__getitem__)] if any(budget.values()) else ""
    facts = [f"The SNR is {blobs.snr:.2f}.", f"{100 * blobs.mean_leakage:.1f} % of the shots lie in no state's blob."]
    if blobs.thermal:
        temperature = _temperature(qubit, blobs)
        ending = f", or {temperature} mK." if temperature else "; data.qubit_frequency makes that a temperature."
        facts.append(f"The thermal population is {_thermal(blobs)} %{ending}")
    return [f"Errors: {shares}. {remedy}".strip(), " ".join(facts)]
