"""Several qubits in the report: a line and a picture for each, and how they disturb each other."""

from collections.abc import Mapping
from statistics import NormalDist

import numpy as np
from matplotlib.figure import Figure

from kerr_readout.data.shots import FeedlineRecords, alias
from kerr_readout.data.spec import shown_qubit, shown_setting
from kerr_readout.methods.fidelity import CONFIDENCE
from kerr_readout.methods.frontend import as_complex
from kerr_readout.methods.tones import shown_tone
from kerr_readout.report.metrics import cross_fidelity_of
from kerr_readout.report.page import Picture, Section, Shown, Table
from kerr_readout.report.repeats import shown_qnd
from kerr_readout.report.shots import FROM_TRAINING, PointsView, histogram_figure, shown_angle, shown_threshold
from kerr_readout.report.style import (
    error_axis,
    error_span,
    fixed,
    label_cells,
    render,
    short,
)
from kerr_readout.tasks.comparison import Comparison, Crosstalk, QubitResult, Status, health_of
from kerr_readout.tasks.plan import TWIN
from kerr_readout.tasks.points import Points

# Each status's colour and marker.
_MARKS = {"good": ("#0072B2", "o"), "doubtful": ("#E69F00", "D"), "dead": ("#D55E00", "X"), "failed": ("#000000", "x")}
_MOST_NAMES = 64

_MOST_TICKS = 22
# Longer names would run into those of the neighbouring tones, unless they are written vertically.
_LONGEST_HORIZONTAL_NAME = 3

_CUT = (
    "With two states, the best straight cut reads the second state where I cos(angle) + Q sin(angle) is above the "
    "threshold. The angle is in degrees."
)
_SAME_SHOTS = "The nth shot of each qubit in the file is taken to be the same shot."
_PREPARED_ALIKE = "The qubits were all prepared alike, so these shots cannot give a cross-fidelity."
_CROSS_FIDELITY = "Cross-fidelity, 1 − P(1 read | 0 prepared) − P(0 read | 1 prepared)."
_CROSSTALK = (
    "A method's crosstalk is the mean size of its cross-fidelity's entries off the diagonal; sampling alone gives "
    "about {:.2g} %."
)
# A difference between two halves of the shots has twice the standard error, and its mean size is √(2/π) of that.
_SAMPLING_CROSSTALK = 2 * (2 / np.pi) ** 0.5
_SPECTRUM_SHOTS = 256


def glance_figure(comparison: Comparison) -> Figure:
    """A qubit that failed has no error."""
    names = [*comparison.qubits, *comparison.failed]
    results, unknown = comparison.qubits.values(), [(np.nan,) * 3] * len(comparison.failed)
    statuses = np.array(
        [*(health_of(each, comparison.entries).status for each in results), *[Status.FAILED] * len(unknown)]
    )
    errors, highs, lows = 1 - np.transpose(
        [*((each.score.fidelity, *each.score.interval) for each in results), *unknown]
    )
    figure, axes = fixed(9.0 if len(names) > 8 else 4.6, 3.4, (0.08 if len(names) > 8 else 0.15, 0.2, 0.98, 0.9))
    lowest, highest = error_span(lows, highs)
    for status, (colour, marker) in _MARKS.items():
        if (own := np.flatnonzero(statuses == status)).size:
            heights = np.nan_to_num(100 * errors[own], nan=highest).clip(lowest)
            axes.vlines(own, (100 * lows[own]).clip(lowest), 100 * highs[own], colour, linewidth=1)
            axes.plot(own, heights, marker, color=colour, markersize=6, label=status, clip_on=False)
    error_axis(axes, lowest, highest)
    ticks = range(0, len(names), -(-len(names) // _MOST_NAMES))
    axes.set_xticks(ticks, [short(names[tick]) for tick in ticks], rotation=90 if len(names) > 24 else 0)
    axes.set(xlim=(-0.7, len(names) - 0.3), xlabel="Qubit")
    axes.grid(axis="y", color="#EEEEEE")
    axes.set_axisbelow(True)
    figure.legend(loc="upper center", ncols=len(_MARKS))
    return figure


def spectrum_figure(frequencies: np.ndarray, decibels: np.ndarray, tones: Mapping[str, float], unit: str) -> Figure:
    """`tones` has each qubit's frequency, by its name."""
    are_vertical = max(map(len, tones)) > _LONGEST_HORIZONTAL_NAME
    figure, axes = fixed(4.6, 3.6, (0.14, 0.14, 0.97, 0.8 if are_vertical else 0.92))
    axes.plot(frequencies, decibels, color="#332288", linewidth=0.9)
    for qubit, tone in tones.items():
        axes.axvline(tone, color="#CC6677", linewidth=0.7, linestyle=":", zorder=0)
        label = axes.text(tone, 1.01, short(qubit), transform=axes.get_xaxis_transform(), size=8)
        label.set(ha="center", va="bottom", rotation=90 if are_vertical else 0)
    axes.set(xlabel=f"Frequency ({unit})", ylabel="Power over the floor (dB)")
    return figure


def cross_fidelity_figure(name: str, title: str, matrices: Mapping[str, np.ndarray], qubits: list[str]) -> Figure:
    """One of the matrices, on a colour scale that suits them all. The diagonal is off the scale, and left blank."""
    figure, axes = fixed(4.6, 3.9, (0.17, 0.19, 0.93, 0.92))
    size = len(matrices[name])
    off = {key: np.where(np.eye(size, dtype=bool), np.nan, 100 * matrix) for key, matrix in matrices.items()}
    reach = max(0.1, *(abs(np.nan_to_num(matrix)).max() for matrix in off.values()))
    image = axes.imshow(off[name], cmap="PuOr_r", vmin=-reach, vmax=reach)
    if size <= 10:
        letters = 8 if size < 7 else 6
        label_cells(axes, off[name], lambda value: f"{round(value, 1) + 0:.1f}", reach, letters)
        label_cells(axes, np.where(np.eye(size), 100 * matrices[name], np.nan), "{:.0f}".format, np.inf, letters)
    ticks = range(0, size, -(-size // _MOST_TICKS))
    names = [short(qubits[tick]) for tick in ticks]
    axes.set_xticks(ticks, names, rotation=90 if size > 8 else 0)
    axes.set_yticks(ticks, names)
    axes.set(xlabel="Prepared qubit", ylabel="Read qubit")
    axes.set_title(title, y=1)
    figure.colorbar(image, label="Cross-fidelity (%)")
    return figure


def qubits_sections(comparison: Comparison, points: dict[str, Points], crosstalk: Crosstalk | None) -> list[Section]:
    """`crosstalk` is a chip's. A feedline's follows from each method's score."""
    rows = [_row(comparison, qubit, points[name]) for name, qubit in comparison.qubits.items()]
    rows += [{"Qubit": name, "Note": f"{Status.FAILED}: see its warning"} for name in comparison.failed]
    table = Table.of_rows(rows, f"Each qubit by {comparison.titles[comparison.main]}")
    glance = Picture("qubits", "Each qubit's error, with its 95 % interval.", render(glance_figure(comparison)))
    section = Section("The qubits", [table], pictures=[glance], notes=[_CUT] * ("Angle" in table.header))
    names = list(comparison.qubits)
    matrices = {}
    if crosstalk:
        section.findings += _crosstalk_findings(crosstalk, list(map(shown_qubit, names)))
        section.notes.append(_SAME_SHOTS)
        matrices = {comparison.main: crosstalk.cross_fidelity} if _off_diagonal(crosstalk.cross_fidelity).size else {}
    if isinstance(shots := comparison.train, FeedlineRecords):
        tones = np.array([qubit.prepared.frontend.cycles for qubit in comparison.qubits.values()])
        listed = ", ".join(f"{name} {shown_tone(tone, shots)}" for name, tone in zip(names, tones, strict=True))
        section.findings.append(f"{'Tones found' if isinstance(shots.tones, str) else 'Tones'}: {listed}.")
        main = comparison.scores[comparison.main]
        by_sampling = _SAMPLING_CROSSTALK * (main.fidelity * (1 - main.fidelity) / main.shots) ** 0.5
        section.notes.append(_CROSSTALK.format(100 * by_sampling))
        section.pictures.append(_spectrum(shots, tones))
        # The run's own method, the best there is, and what labs use today.
        drawn = [name for name in (comparison.main, TWIN, "matched") if name in comparison.scores]
        matrices = {name: cross_fidelity_of(comparison.scores[name]) for name in drawn}
    for name in matrices:
        figure = cross_fidelity_figure(name, comparison.titles[name], matrices, names)
        section.pictures.append(Picture(f"cross_fidelity_{name}", _CROSS_FIDELITY, render(figure)))
    return [section, _gallery(comparison, points)]


def _gallery(comparison: Comparison, points: dict[str, Points]) -> Section:
    view = PointsView(small=True)
    pictures = []
    for name, qubit in comparison.qubits.items():
        figure = view.show(points[name]) if points[name].points.shape[1] == 2 else histogram_figure(points[name])
        health = health_of(qubit, comparison.entries)
        caption = f"{shown_qubit(name)}: {Shown.of(qubit.score)}" + (f", {health}." if health.reason else ".")
        pictures.append(Picture(f"{name}/points", caption, render(figure)))
    averaged = ", averaged up to the boxcar's readout time" if comparison.has_traces else ""
    return Section(
        "Each qubit's shots", pictures=pictures, notes=[f"These are held-out shots{averaged}. {FROM_TRAINING}"]
    )


def _row(comparison: Comparison, qubit: QubitResult, points: Points) -> dict[str, str]:
    health = health_of(qubit, comparison.entries)
    has_cut = points.threshold is not None and not comparison.has_traces and health.status != Status.DEAD
    return {
        "Qubit": qubit.name,
        "Setting": shown_setting(qubit.setting) if qubit.sweep else "",
        "Method": "" if qubit.main == comparison.main else comparison.titles[qubit.main],
        **Shown.of(qubit.score).cells,
        "SNR": f"{qubit.blobs.snr:.2f}" if qubit.blobs else "",
        "QND": shown_qnd(qubit.rounds) if qubit.rounds else "",
        "Angle": shown_angle(points) if has_cut else "",
        "Threshold": shown_threshold(points) if has_cut else "",
        "Note": str(health),
    }


def _spectrum(shots: FeedlineRecords, tones: np.ndarray) -> Picture:
    some = shots.traces[:_SPECTRUM_SHOTS]
    samples, channels = some.shape[1:]
    signal = as_complex(some - some.mean(axis=(0, 1))) * np.hanning(samples)
    power = np.fft.fftshift((abs(np.fft.fft(signal)) ** 2).mean(axis=0))
    decibels = 10 * np.log10(power / np.median(power) + 1e-9)
    frequencies = np.fft.fftshift(np.fft.fftfreq(samples))
    is_shown = frequencies >= (0 if channels == 1 else -1)
    factor, unit = (1e-6 / shots.dt, "MHz") if shots.time_unit == "s" else (1 / shots.dt, "1/unit of dt")
    marks = dict(zip(shots.names, factor * alias(tones, channels), strict=True))
    figure = spectrum_figure(factor * frequencies[is_shown], decibels[is_shown], marks, unit)
    return Picture("spectrum", "The spectrum of the training shots, and where each tone appears.", render(figure))


def _off_diagonal(matrix: np.ndarray) -> np.ndarray:
    """The (row, column) of each entry that is known."""
    return np.argwhere(np.isfinite(matrix) & ~np.eye(len(matrix), dtype=bool))


def _crosstalk_findings(crosstalk: Crosstalk, names: list[str]) -> list[str]:
    findings = [_PREPARED_ALIKE]
    if (pairs := _off_diagonal(crosstalk.cross_fidelity)).size:
        findings = [_clearest_cross_fidelity(crosstalk, pairs, names)]
    if (pairs := _off_diagonal(crosstalk.error_correlation)).size:
        findings.append(_largest_correlation(crosstalk, pairs, names))
    return findings


def _clearest_cross_fidelity(crosstalk: Crosstalk, pairs: np.ndarray, names: list[str]) -> str:
    """The largest would be a weak qubit's, by noise alone."""

    def deviation(read: int, prepared: int) -> float:
        # Of a difference between two halves of the shots, each misread as often as this qubit is.
        shots = crosstalk.shots[read, prepared]
        error = np.clip((1 - crosstalk.cross_fidelity[read, read]) / 2, 1 / shots, 0.5)
        return float(2 * np.sqrt(error * (1 - error) / shots))

    read, prepared = max(pairs, key=lambda pair: abs(crosstalk.cross_fidelity[*pair]) / deviation(*pair))
    chance = _beyond_chance(len(pairs)) * deviation(read, prepared)
    return (
        f"The clearest cross-fidelity is {100 * crosstalk.cross_fidelity[read, prepared]:.1f} %, of the state of "
        f"{names[prepared]} on the reading of {names[read]}. Chance alone gives up to {100 * chance:.1f} %."
    )


def _largest_correlation(crosstalk: Crosstalk, pairs: np.ndarray, names: list[str]) -> str:
    one, other = max(pairs, key=lambda pair: abs(crosstalk.error_correlation[*pair]))
    # Each pair is listed twice.
    chance = _beyond_chance(len(pairs) // 2) / np.sqrt(crosstalk.shots[one, other])
    return (
        f"The largest correlation between two qubits' errors is {crosstalk.error_correlation[one, other]:.2f}, of "
        f"{names[one]} and {names[other]}. Chance alone gives up to {chance:.2f}, and more where errors are rare."
    )


def _beyond_chance(tries: int) -> float:
    """The standard deviations that the largest of so many stays within."""
    return NormalDist().inv_cdf(1 - (1 - CONFIDENCE) / (2 * tries))
