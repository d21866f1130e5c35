"""A comparison as the sections of a report."""

from dataclasses import replace
from statistics import NormalDist

import numpy as np

from kerr_readout.data.shots import FeedlineRecords, alias
from kerr_readout.data.spec import shown_qubit, shown_setting
from kerr_readout.data.units import format_time
from kerr_readout.export.linear import raw_filter
from kerr_readout.methods.baselines.filters import PerStateFilter
from kerr_readout.methods.checks.guard import GLITCHES
from kerr_readout.methods.classifier import Classifier
from kerr_readout.methods.contract import Role
from kerr_readout.methods.crosstalk import mean_crosstalk
from kerr_readout.methods.fidelity import CONFIDENCE, JointScore, reliability
from kerr_readout.methods.frontend import as_complex
from kerr_readout.methods.tones import shown_tone
from kerr_readout.report.diagnosis import blobs_section, device_section
from kerr_readout.report.figures import (
    MeanTraces,
    assignment_figure,
    cost_figure,
    error_figure,
    means_figure,
    reliability_figure,
    shot_figure,
    weights_figure,
)
from kerr_readout.report.metrics import classification_metrics, cross_fidelity_of, failed_entries
from kerr_readout.report.page import Picture, Section, Shown, Table
from kerr_readout.report.parity import parity_section
from kerr_readout.report.qubit_figures import Glance, cross_fidelity_figure, glance_figure, spectrum_figure
from kerr_readout.report.repeats import herald_section, rounds_section, shown_qnd, sweep_section
from kerr_readout.report.shots import (
    FROM_TRAINING,
    Points,
    PointsView,
    as_measured,
    histogram_figure,
    integrated_points,
    shots_section,
    shown_angle,
    shown_threshold,
)
from kerr_readout.report.style import render
from kerr_readout.report.tomography import tomography_section
from kerr_readout.report.verdict import NextSteps, verdict
from kerr_readout.reservoir.readout import Readout, networks_of
from kerr_readout.tasks.comparison import (
    Comparison,
    Crosstalk,
    QubitResult,
    Status,
    health_of,
    left_out_sentences,
    read_together,
)
from kerr_readout.tasks.parity import Monitoring
from kerr_readout.tasks.plan import NETWORK, STORED
from kerr_readout.tasks.tomography import Tomography

_FIDELITY = (
    "Fidelity is the mean over prepared states of P(assigned = prepared) on held-out shots, and the error is what it "
    "lacks of 1. Intervals are 95 %, and cover the finite test set only: other training shots move the result further."
)
_TIMED = " So does another random network. The training shots choose each readout time."
_PEAK = " Peak is the paper's figure, the best over time on the test shots, and is optimistic."

_NOTE = (
    "A method's fidelity is the geometric mean over the qubits. Crosstalk is the mean size of the cross-fidelity's "
    "entries off the diagonal; sampling alone gives about {:.2g} %."
)
# A difference between two halves of the shots has twice the standard error, and its mean size is √(2/π) of that.
_SAMPLING_CROSSTALK = 2 * (2 / np.pi) ** 0.5
_SPECTRUM_SHOTS = 256
CROSS_FIDELITY = "Cross-fidelity, 1 − P(1 read | 0 prepared) − P(0 read | 1 prepared)."

_CUT = (
    "With two states, the best straight cut reads the second state where I cos(angle) + Q sin(angle) is above the "
    "threshold. The angle is in degrees."
)
_SAME_SHOTS = "The nth shot of each qubit in the file is taken to be the same shot."
_PREPARED_ALIKE = "The qubits were all prepared alike, so these shots cannot give a cross-fidelity."

_THRESHOLD = (
    "The weights are the difference of the means, over the whole pulse, and the threshold lies midway between them. "
    "Integrate single shots with these weights, and train on those points for a better threshold and a fidelity."
)

# The terminal has one screen, which holds the diagnoses of so many qubits.
_MOST_IN_TERMINAL = 6


def readout_section(comparison: Comparison, qubit: QubitResult, with_pictures: bool) -> Section:
    pictures = _pictures(comparison, qubit) if with_pictures else []
    return Section("Readout", tables=[_table(comparison, qubit)], pictures=pictures)


def with_run_facts(section: Section, comparison: Comparison) -> Section:
    """The first section of results also says what holds for the whole run, and what each method costs."""
    has_peaks = "Peak" in section.tables[0].header
    return replace(
        section,
        findings=[*section.findings, *_provenance(comparison)],
        notes=[
            _FIDELITY + (_TIMED if comparison.has_traces else "") + (_PEAK if has_peaks else ""),
            *section.notes,
            *left_out_sentences(comparison.left_out, comparison.entries),
        ],
        pictures=[*section.pictures[:1], *_cost_picture(comparison), *section.pictures[1:]],
    )


def _table(comparison: Comparison, qubit: QubitResult) -> Table:
    shots = qubit.prepared.raw
    knows_the_model = [name for name in qubit.scores if comparison.entries[name].role == Role.MODEL]
    rows = []
    for name, score in qubit.scores.items():
        shown = Shown(score.fidelity, score.interval)
        row = {
            "Method": comparison.titles[name] + (" *" if name in knows_the_model else ""),
            "Fidelity": shown.fidelity,
            "Error (%)": shown.error,
            "95 % interval": shown.error_interval,
        }
        if len(shots.states) == 2:
            row["2F − 1"] = shown.share(2 * score.fidelity - 1)
        if comparison.has_traces:
            row["Readout time"] = format_time(score.readout_time, shots.time_unit)
        if comparison.has_traces and score.has_curve:
            row["Peak"] = shown.share(score.peak_fidelity)
        rows.append(row)
    caption = comparison.protocol + ("; * knows the model" if knows_the_model else "")
    return Table.of_rows(rows, caption)


def reliability_picture(comparison: Comparison) -> Picture:
    """Several qubits' shots are pooled."""
    curves = {name: reliability(score.qubits) for name, score in comparison.scores.items()}
    titles = {name: comparison.titles[name] for name in curves}
    caption = (
        "Reliability: how often held-out shots were misread, against how often their probabilities said they would be. "
        "True probabilities lie on the diagonal. The main method has 95 % intervals, and a triangle marks no error."
    )
    return Picture("reliability", caption, render(reliability_figure(curves, titles, comparison.main)))


def _provenance(comparison: Comparison) -> list[str]:
    main = comparison.models[comparison.main]
    provenance = main.calibration.provenance
    lines = []
    if provenance.design_shots:
        lines.append(
            f"The network's design used {provenance.design_shots:,} further shots, which the baselines did not get."
        )
    elif STORED in comparison.scores and provenance.train_shots:
        lines.append(
            f"The stored model had seen {provenance.train_shots:,} further shots, which the baselines did not get."
        )
    if "gru" in comparison.models and NETWORK in comparison.models and networks_of(main):
        gru = comparison.models["gru"].parameter_count
        lines.append(f"The GRU fits {gru:,} parameters; the reservoir's head fits {main.parameter_count}.")
    return lines


def _cost_picture(comparison: Comparison) -> list[Picture]:
    costs = {name: cost for name, model in comparison.models.items() if (cost := model.multiplications)}
    if not (costs and comparison.has_traces):
        return []
    titles = {name: comparison.titles[name] for name in comparison.scores}
    caption = "Error against the arithmetic of one decision, with 95 % intervals."
    return [Picture("cost", caption, render(cost_figure(costs, comparison.scores, titles)))]


def _pictures(comparison: Comparison, qubit: QubitResult) -> list[Picture]:
    main = qubit.methods[comparison.main]
    score = qubit.scores[comparison.main]
    pictures = []
    if comparison.has_traces and score.has_curve:
        caption = "Error against time. Dots mark the chosen readout times; early times lie above the frame."
        pictures.append(Picture("accuracy", caption, render(error_figure(qubit.scores, comparison.titles, main))))
    caption = f"{comparison.titles[comparison.main]}: the assignment (confusion) matrix, P(assigned | prepared)."
    pictures.append(Picture("confusion", caption, render(assignment_figure(score, main.states))))
    pictures.append(reliability_picture(comparison))
    if isinstance(main, Readout):
        shots = qubit.held_out[0][0]
        screened = main.calibration.screen(shots.traces)
        # A sound shot of the last state, which has the most to show.
        chosen = np.array([(~screened.flagged * (1 + shots.labels)).argmax()])
        figure = shot_figure(main, replace(shots, traces=screened.traces)[chosen])
        pictures.append(Picture("shot", "One held-out shot followed through the network.", render(figure)))
    return pictures


def line_section(comparison: Comparison, shots: FeedlineRecords) -> Section:
    scores = {name: score for name, score in comparison.scores.items() if isinstance(score, JointScore)}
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


def _cells(score: JointScore, matrix: np.ndarray) -> list[str]:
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
    marks = dict(zip(shots.names, factor * alias(tones, channels), strict=True))
    figure = spectrum_figure(factor * frequencies[is_shown], decibels[is_shown], marks, unit)
    return Picture("spectrum", "The spectrum of the training shots, and where each tone appears.", render(figure))


def glance_picture(comparison: Comparison) -> Picture:
    glances = [_glance(comparison, qubit) for qubit in comparison.qubits.values()]
    glances += [Glance(name, Status.FAILED) for name in comparison.failed]
    return Picture("chip", "Each qubit's error, with its 95 % interval.", render(glance_figure(glances)))


def chip_section(comparison: Comparison, points: dict[str, Points], together: Crosstalk | None) -> Section:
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


def _crosstalk(together: Crosstalk, names: list[str]) -> list[str]:
    findings = [_PREPARED_ALIKE]
    if (pairs := _off_diagonal(together.cross_fidelity)).size:
        findings = [_clearest_cross_fidelity(together, pairs, names)]
    if (pairs := _off_diagonal(together.error_correlation)).size:
        findings.append(_largest_correlation(together, pairs, names))
    return findings


def _clearest_cross_fidelity(together: Crosstalk, pairs: np.ndarray, names: list[str]) -> str:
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


def _largest_correlation(together: Crosstalk, pairs: np.ndarray, names: list[str]) -> str:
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


def means_sections(comparison: Comparison, next_steps: NextSteps) -> list[Section]:
    model = comparison.models[comparison.main]
    methods = model.by_name
    advice, command = next_steps.exporting(has_spacing=model.methods[0].time_unit == "s")
    metrics = {
        "main": comparison.main,
        "baselines": {},
        "qubits": {name: {"main": comparison.main, "states": method.states} for name, method in methods.items()}
        | failed_entries(comparison),
        "protocol": comparison.protocol,
        "warnings": comparison.remarks,
    }
    opening = Section(
        "Verdict", findings=[_THRESHOLD, *advice], warnings=comparison.remarks, command=command, metrics=metrics
    )
    return [opening, *(Section(name, pictures=_means_pictures(name, method)) for name, method in methods.items())]


def _means_pictures(name: str, method: Classifier) -> list[Picture]:
    assert isinstance(method, PerStateFilter)
    frontend = method.frontend
    times = (frontend.ends(method.samples) - frontend.width / 2) * method.dt
    means = as_measured(frontend, method.reference["state_means"])[..., :2]
    weights = raw_filter(method)[0]
    sizes = np.linalg.norm(weights[..., 1:] - weights[..., :1], axis=1)
    mean_figure = means_figure(MeanTraces(method.states, times, method.time_unit, means, None))
    weight_figure = weights_figure(method.states, (np.arange(len(sizes)) + 0.5) * method.dt, method.time_unit, sizes)
    return [
        Picture(f"{name}/means", "The mean traces.", render(mean_figure)),
        Picture(f"{name}/weights", "The size of the integration weights.", render(weight_figure)),
    ]


def classification_sections(comparison: Comparison, next_steps: NextSteps) -> list[Section]:
    points = {name: integrated_points(qubit) for name, qubit in comparison.qubits.items()}
    together = read_together(list(comparison.qubits.values())) if comparison.is_chip else None
    found = verdict(comparison)
    advice, command = next_steps.after(found, comparison)
    lesser = _lesser_remarks(comparison)
    opening = Section(
        "Verdict",
        findings=[*found.findings, *advice],
        warnings=[remark for remark in comparison.remarks if remark not in lesser],
        command=command,
        pictures=[glance_picture(comparison)] if comparison.is_chip else [],
        metrics=classification_metrics(comparison, points, together),
    )
    if comparison.is_chip:
        results = [chip_section(comparison, points, together), gallery_section(comparison, points)]
        results += [_twin_section(qubit) for qubit in comparison.qubits.values() if qubit.diagnosis]
    else:
        results = [line_section(comparison, comparison.train)] if isinstance(comparison.train, FeedlineRecords) else []
        for name, qubit in comparison.qubits.items():
            results += _qubit_sections(comparison, qubit, points[name])
    results += [*blobs_section(comparison), *sweep_section(comparison), *rounds_section(comparison)]
    results += herald_section(comparison)
    results += [Section("Bad shots", warnings=lesser, in_terminal=False)] if lesser else []
    return [opening, with_run_facts(results[0], comparison), *results[1:]]


def _lesser_remarks(comparison: Comparison) -> list[str]:
    """On a chip, lists of each qubit's stray shots would bury what matters."""
    return [remark for remark in comparison.remarks if comparison.is_chip and GLITCHES in remark]


def _twin_section(qubit: QubitResult) -> Section:
    section = device_section(qubit, with_pictures=False)
    return replace(section, title=f"{qubit.name}: {section.title.lower()}", in_terminal=False)


def _qubit_sections(comparison: Comparison, qubit: QubitResult, points: Points) -> list[Section]:
    # Drawing every picture for each qubit of a feedline would take as long as the fits.
    is_alone = not isinstance(comparison.train, FeedlineRecords)
    readout = readout_section(comparison, qubit, with_pictures=is_alone)
    device = [device_section(qubit, with_pictures=is_alone)] if qubit.diagnosis else []
    shots = shots_section(qubit, points, with_pictures=is_alone)
    if is_alone:
        return [readout, *device, shots]
    return [
        Section(
            qubit.name,
            findings=[f"{qubit.name}: {finding}" for section in device for finding in section.findings],
            page_tables=[*readout.tables, *(table for section in device for table in section.page_tables)],
            notes=[note for section in device for note in section.notes],
            pictures=[replace(picture, name=f"{qubit.name}/{picture.name}") for picture in shots.pictures],
            in_terminal=len(comparison.qubits) <= _MOST_IN_TERMINAL,
        )
    ]


def task_sections(result: object) -> list[Section]:
    """Of what a `Task` has found."""
    if isinstance(result, Monitoring):
        return [parity_section(*result)]
    return [tomography_section(result)] if isinstance(result, Tomography) else []
