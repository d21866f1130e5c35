"""A whole chip as sections of the report: a line and a picture for each qubit, and how they disturb each other."""

from statistics import NormalDist

import numpy as np

from kerr_readout.classifier.scoring import CONFIDENCE
from kerr_readout.records.places import shown_qubit, shown_setting
from kerr_readout.report.feedline_figures import cross_fidelity_figure
from kerr_readout.report.numbers import Shown
from kerr_readout.report.page import Picture, Section
from kerr_readout.report.point_figures import Points, PointsView, histogram_figure, shown_angle, shown_threshold
from kerr_readout.report.qubit_figures import Glance, glance_figure
from kerr_readout.report.style import render
from kerr_readout.report.table import Table
from kerr_readout.tasks.classify.comparison import Comparison, QubitResult
from kerr_readout.tasks.classify.health import Status, health_of
from kerr_readout.tasks.classify.line_section import CROSS_FIDELITY
from kerr_readout.tasks.classify.readout_section import reliability_picture
from kerr_readout.tasks.classify.rounds_section import shown_qnd
from kerr_readout.tasks.classify.shots_section import FROM_TRAINING
from kerr_readout.tasks.classify.together import Together

_CUT = (
    "With two states, the best straight cut reads the second state where I cos(angle) + Q sin(angle) is above the "
    "threshold. The angle is in degrees."
)
_SAME_SHOTS = "The nth shot of each qubit in the file is taken to be the same shot."
_PREPARED_ALIKE = "The qubits were all prepared alike, so these shots cannot give a cross-fidelity."


def glance_picture(comparison: Comparison) -> Picture:
    glances = [_glance(comparison, qubit) for qubit in comparison.qubits.values()]
    glances += [Glance(name, Status.FAILED) for name in comparison.failed]
    return Picture("chip", "Each qubit's error, with its 95 % interval.", render(glance_figure(glances)))


def chip_section(comparison: Comparison, points: dict[str, Points], together: Together | None) -> Section:
    rows = {name: _row(comparison, qubit, points[name]) for name, qubit in comparison.qubits.items()}
    rows |= {name: {"Qubit": name, "Note": f"{Status.FAILED}: see its warning"} for name in comparison.failed}
    pictures = [reliability_picture(comparison)]
    names = list(comparison.qubits)
    if together and _off_diagonal(together.cross_fidelity).size:
        figure = cross_fidelity_figure("", comparison.titles[comparison.main], {"": together.cross_fidelity}, names)
        pictures.append(Picture("cross_fidelity", CROSS_FIDELITY, render(figure)))
    table = Table.of_rows(list(rows.values()), comparison.protocol)
    return Section(
        "The chip",
        tables=[table],
        findings=_crosstalk(together, list(map(shown_qubit, names))) if together else [],
        pictures=pictures,
        notes=[*[_CUT] * ("Angle" in table.header), *[_SAME_SHOTS] * bool(together)],
        page_tables=[_methods_table(comparison)],
    )


def gallery_section(comparison: Comparison, points: dict[str, Points]) -> Section:
    view = PointsView(small=True)
    pictures = []
    for name, qubit in comparison.qubits.items():
        figure = view.show(points[name]) if points[name].points.shape[1] == 2 else histogram_figure(points[name])
        health = health_of(qubit, comparison.entries)
        caption = f"{shown_qubit(name)}: {_shown(qubit)}" + (f", {health}." if health.reason else ".")
        pictures.append(Picture(f"{name}/points", caption, render(figure)))
    averaged = ", averaged up to the boxcar's readout time" if comparison.has_traces else ""
    note = f"These are held-out shots{averaged}. {FROM_TRAINING}"
    return Section("Each qubit's shots", pictures=pictures, notes=[note])


def _shown(qubit: QubitResult) -> Shown:
    return Shown(qubit.score.fidelity, qubit.score.interval)


def _glance(comparison: Comparison, qubit: QubitResult) -> Glance:
    low, high = qubit.score.interval
    return Glance(
        qubit.name, health_of(qubit, comparison.entries).status, 1 - qubit.score.fidelity, (1 - high, 1 - low)
    )


def _row(comparison: Comparison, qubit: QubitResult, points: Points) -> dict[str, str]:
    shown = _shown(qubit)
    health = health_of(qubit, comparison.entries)
    has_cut = points.threshold is not None and not comparison.has_traces and health.status != Status.DEAD
    return {
        "Qubit": qubit.name,
        "Setting": shown_setting(qubit.setting) if qubit.sweep else "",
        "Method": "" if qubit.main == comparison.main else comparison.titles[qubit.main],
        "Fidelity": shown.fidelity,
        "Error (%)": shown.error,
        "95 % interval": shown.error_interval,
        "SNR": f"{qubit.blobs.snr:.2f}" if qubit.blobs else "",
        "QND": shown_qnd(qubit.rounds) if qubit.rounds else "",
        "Angle": shown_angle(points) if has_cut else "",
        "Threshold": shown_threshold(points) if has_cut else "",
        "Note": str(health),
    }


def _methods_table(comparison: Comparison) -> Table:
    rows = [
        {"Qubit": name}
        | {
            comparison.titles[method]: Shown(score.fidelity, score.interval).error
            for method, score in qubit.scores.items()
        }
        for name, qubit in comparison.qubits.items()
    ]
    return Table.of_rows(rows, "Each method's error (%), on the same shots")


def _off_diagonal(matrix: np.ndarray) -> np.ndarray:
    """The (row, column) of each entry that is known."""
    return np.argwhere(np.isfinite(matrix) & ~np.eye(len(matrix), dtype=bool))


def _crosstalk(together: Together, names: list[str]) -> list[str]:
    findings = [_PREPARED_ALIKE]
    if (pairs := _off_diagonal(together.cross_fidelity)).size:
        findings = [_clearest_cross_fidelity(together, pairs, names)]
    if (pairs := _off_diagonal(together.error_correlation)).size:
        findings.append(_largest_correlation(together, pairs, names))
    return findings


def _clearest_cross_fidelity(together: Together, pairs: np.ndarray, names: list[str]) -> str:
    """The largest would be a weak qubit's, by noise alone."""

    def deviation(read: int, prepared: int) -> float:
        # Of a difference between two halves of the shots, each misread as often as this qubit is.
        shots = together.shots[read, prepared]
        error = np.clip((1 - together.cross_fidelity[read, read]) / 2, 1 / shots, 0.5)
        return float(2 * np.sqrt(error * (1 - error) / shots))

    read, prepared = max(pairs, key=lambda pair: abs(together.cross_fidelity[*pair]) / deviation(*pair))
    chance = _beyond_chance(len(pairs)) * deviation(read, prepared)
    return (
        f"The clearest cross-fidelity is {100 * together.cross_fidelity[read, prepared]:.1f} %, of the state of "
        f"{names[prepared]} on the reading of {names[read]}. Chance alone gives up to {100 * chance:.1f} %."
    )


def _largest_correlation(together: Together, pairs: np.ndarray, names: list[str]) -> str:
    one, other = max(pairs, key=lambda pair: abs(together.error_correlation[*pair]))
    # Each pair is listed twice.
    chance = _beyond_chance(len(pairs) // 2) / np.sqrt(together.shots[one, other])
    return (
        f"The largest correlation between two qubits' errors is {together.error_correlation[one, other]:.2f}, of "
        f"{names[one]} and {names[other]}. Chance alone gives up to {chance:.2f}, and more where errors are rare."
    )


def _beyond_chance(tries: int) -> float:
    """The standard deviations that the largest of so many stays within."""
    return NormalDist().inv_cdf(1 - (1 - CONFIDENCE) / (2 * tries))
