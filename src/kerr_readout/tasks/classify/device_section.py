"""What a qubit's twin says of the device, as a section of the report."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from kerr_readout.records.labels import physical_order
from kerr_readout.records.units import SIMULATION_UNIT, format_time
from kerr_readout.report.lab_figures import budget_figure
from kerr_readout.report.numbers import Shown, decimals_in_percent, percent, with_margin
from kerr_readout.report.page import Picture, Section
from kerr_readout.report.style import render
from kerr_readout.report.table import Table
from kerr_readout.tasks.classify.baselines import TWIN
from kerr_readout.tasks.classify.comparison import QubitResult
from kerr_readout.twin.diagnosis import Diagnosis
from kerr_readout.twin.em import Convergence
from kerr_readout.twin.uncertainty import Interval

_TITLE = "Where the errors come from"
_KNOWN_LIMITS = {"limit", "exact_limit"}
_NOTE = (
    "These come from the twin, fitted to the training shots and checked on held-out ones. A misread shot counts under "
    "its first cause. A decay in the first moments, before the pulse has told the states apart, looks just like a bad "
    "preparation. The two are given together unless the rate of decay is known well enough to split them."
)


class _Unit(NamedTuple):
    factor: float
    name: str


class _Parameter(NamedTuple):
    title: str
    value: str
    interval: str = ""


def device_section(qubit: QubitResult, with_pictures: bool) -> Section:
    diagnosis = qubit.diagnosis
    assert diagnosis is not None
    on_fit = _on_convergence(diagnosis.convergence)
    if diagnosis.doubts:
        return Section(
            _TITLE, notes=[f"The twin does not describe this device: {'; '.join(diagnosis.doubts)}.", *on_fit]
        )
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
    return Section(
        _TITLE,
        findings=[" ".join(sentences).strip()],
        page_tables=tables,
        notes=[*on_resonator, _NOTE, *on_fit],
        pictures=[_budget_picture(qubit, budget)] if with_pictures else [],
    )


def _on_convergence(convergence: Convergence | None) -> list[str]:
    if convergence is None:
        return []
    changes = ", ".join(f"{after - before:+.1f}" for before, after in itertools.pairwise(convergence.log_likelihoods))
    outcome = "converged" if convergence.converged else "was stopped before it had converged"
    return [f"The twin's fit {outcome}. Its last rounds changed the log-likelihood by {changes}."]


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
