"""What only a feedline has, as a section of the report: its qubits side by side, its tones and its crosstalk."""

import numpy as np

from kerr_readout.classifier.crosstalk import mean_crosstalk
from kerr_readout.classifier.frontend import as_complex
from kerr_readout.classifier.scoring import LineScore
from kerr_readout.classifier.tones import shown_tone
from kerr_readout.records.shots import FeedlineRecords, alias, qubit_names
from kerr_readout.report.feedline_figures import cross_fidelity_figure, spectrum_figure
from kerr_readout.report.numbers import Shown
from kerr_readout.report.page import Picture, Section
from kerr_readout.report.style import render
from kerr_readout.report.table import Table
from kerr_readout.tasks.classify.comparison import Comparison
from kerr_readout.tasks.classify.metrics import cross_fidelity_of
from kerr_readout.tasks.classify.readout_section import reliability_picture

_NOTE = (
    "A method's fidelity is the geometric mean over the qubits. Crosstalk is the mean size of the cross-fidelity's "
    "entries off the diagonal; sampling alone gives about {:.2g} %."
)
# A difference between two halves of the shots has twice the standard error, and its mean size is √(2/π) of that.
_SAMPLING_CROSSTALK = 2 * (2 / np.pi) ** 0.5
_SPECTRUM_SHOTS = 256
CROSS_FIDELITY = "Cross-fidelity, 1 − P(1 read | 0 prepared) − P(0 read | 1 prepared)."


def line_section(comparison: Comparison, shots: FeedlineRecords) -> Section:
    scores = {name: score for name, score in comparison.scores.items() if isinstance(score, LineScore)}
    matrices = {name: cross_fidelity_of(score) for name, score in scores.items()}
    header = ["Method", "Fidelity", "Error (%)", "95 % interval", *comparison.qubits, "Crosstalk"]
    rows = [[comparison.titles[name], *_cells(score, matrices[name])] for name, score in scores.items()]
    tones = np.array([qubit.prepared.frontend.cycles for qubit in comparison.qubits.values()])
    listed = ", ".join(f"{name} {shown_tone(tone, shots)}" for name, tone in zip(comparison.qubits, tones, strict=True))
    main = scores[comparison.main]
    by_sampling = _SAMPLING_CROSSTALK * (main.fidelity * (1 - main.fidelity) / main.shots) ** 0.5
    # The run's own method, the best there is, and what labs use today.
    drawn = {name: matrices[name] for name in (comparison.main, "twin", "matched") if name in matrices}
    crosstalk_pictures = [
        Picture(
            f"cross_fidelity_{name}",
            CROSS_FIDELITY,
            render(cross_fidelity_figure(name, comparison.titles[name], drawn, list(comparison.qubits))),
        )
        for name in drawn
    ]
    return Section(
        "The feedline",
        tables=[Table(header, rows, f"{comparison.protocol}; each qubit's error, and the crosstalk, in %")],
        findings=[f"{'Tones found' if isinstance(shots.tones, str) else 'Tones'}: {listed}."],
        notes=[_NOTE.format(100 * by_sampling)],
        pictures=[_spectrum(shots, tones), *crosstalk_pictures, reliability_picture(comparison)],
    )


def _cells(score: LineScore, matrix: np.ndarray) -> list[str]:
    shown = Shown(score.fidelity, score.interval)
    crosstalk = mean_crosstalk(matrix)
    return [
        shown.fidelity,
        shown.error,
        shown.error_interval,
        *(Shown(qubit.fidelity, qubit.interval).error for qubit in score.qubits),
        "" if crosstalk is None else f"{100 * crosstalk:.2f}",
    ]


def _spectrum(shots: FeedlineRecords, tones: np.ndarray) -> Picture:
    some = shots.traces[:_SPECTRUM_SHOTS]
    samples, channels = some.shape[1:]
    signal = as_complex(some - some.mean(axis=(0, 1))) * np.hanning(samples)
    power = np.fft.fftshift((abs(np.fft.fft(signal)) ** 2).mean(axis=0))
    decibels = 10 * np.log10(power / np.median(power) + 1e-9)
    frequencies = np.fft.fftshift(np.fft.fftfreq(samples))
    is_shown = frequencies >= (0 if channels == 1 else -1)
    factor, unit = (1e-6 / shots.dt, "MHz") if shots.time_unit == "s" else (1 / shots.dt, "1/unit of dt")
    marks = dict(zip(qubit_names(shots), factor * alias(tones, channels), strict=True))
    figure = spectrum_figure(factor * frequencies[is_shown], decibels[is_shown], marks, unit)
    return Picture("spectrum", "The spectrum of the training shots, and where each tone appears.", render(figure))
