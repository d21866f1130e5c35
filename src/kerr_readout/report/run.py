"""A comparison as a report: the verdict, a table of the methods, one of the qubits, and a section for each qubit."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from kerr_readout.data.units import format_time
from kerr_readout.export.linear import raw_filter
from kerr_readout.methods.baselines.filters import PerStateFilter
from kerr_readout.methods.checks.guard import GLITCHES
from kerr_readout.methods.classifier import Classifier
from kerr_readout.methods.contract import Role
from kerr_readout.methods.crosstalk import mean_crosstalk
from kerr_readout.methods.fidelity import JointScore, ModelScore, reliability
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
from kerr_readout.report.qubits import qubits_sections
from kerr_readout.report.repeats import herald_section, rounds_section, sweep_section
from kerr_readout.report.shots import shots_section
from kerr_readout.report.style import render, styled
from kerr_readout.report.verdict import NextSteps, verdict
from kerr_readout.reservoir.readout import Readout, networks_of
from kerr_readout.tasks.comparison import (
    Comparison,
    QubitResult,
    left_out_sentences,
    read_together,
)
from kerr_readout.tasks.plan import NETWORK, STORED
from kerr_readout.tasks.points import as_measured, integrated_points

_FIDELITY = (
    "Fidelity is the mean over prepared states of P(assigned = prepared) on held-out shots, and the error is what it "
    "lacks of 1. Intervals are 95 %, and cover the finite test set only: other training shots move the result further."
)
_TIMED = " So does another random network. The training shots choose each readout time."
_JOINT = (
    " A method's fidelity is the geometric mean over the qubits that are not dead, and a qubit's column has its error."
)
_PEAK = " Peak is the paper's figure, the best over time on the test shots, and is optimistic."


_THRESHOLD = (
    "The weights are the difference of the means, over the whole pulse, and the threshold lies midway between them. "
    "Integrate single shots with these weights, and train on those points for a better threshold and a fidelity."
)


# The terminal has one screen, which holds the columns and the diagnoses of so many qubits.
_MOST_IN_TERMINAL = 6


@styled()
def classification_sections(comparison: Comparison, next_steps: NextSteps) -> list[Section]:
    qubits = list(comparison.qubits.values())
    points = {qubit.name: integrated_points(qubit) for qubit in qubits}
    crosstalk = read_together(qubits) if comparison.is_chip else None
    advice, command = next_steps.after(comparison)
    # On a chip, lists of each qubit's stray shots would bury what matters.
    lesser = [remark for remark in comparison.remarks if comparison.is_chip and GLITCHES in remark]
    opening = Section(
        "Verdict",
        findings=[*verdict(comparison), *advice],
        warnings=[remark for remark in comparison.remarks if remark not in lesser],
        command=command,
        metrics=classification_metrics(comparison, points, crosstalk),
    )
    results = [_methods_section(comparison)]
    if comparison.is_alone:
        results += [*device_section(qubits[0], with_pictures=True), shots_section(qubits[0], points[qubits[0].name])]
    else:
        # Drawing every picture for each qubit would take as long as the fits.
        results += [
            *qubits_sections(comparison, points, crosstalk),
            *(_qubit_section(comparison, each) for each in qubits),
        ]
    results += [*blobs_section(comparison), *sweep_section(comparison), *rounds_section(comparison)]
    results += herald_section(comparison)
    return [opening, *results, *([Section("Bad shots", warnings=lesser, in_terminal=False)] if lesser else [])]


def _methods_section(comparison: Comparison) -> Section:
    """It also says what holds for the whole run, and what each method costs."""
    table = _methods_table(comparison, comparison.scores, comparison.protocol)
    note = _FIDELITY + (_TIMED if comparison.has_traces else "") + (_PEAK if "Peak" in table.header else "")
    pictures = (
        _pictures(comparison, *comparison.qubits.values())
        if comparison.is_alone
        else [_reliability_picture(comparison)]
    )
    return Section(
        "Readout",
        [table],
        _provenance(comparison),
        [*pictures[:1], *_cost_picture(comparison), *pictures[1:]],
        [note + ("" if comparison.is_alone else _JOINT), *left_out_sentences(comparison.left_out, comparison.entries)],
    )


def _methods_table(comparison: Comparison, scores: Mapping[str, ModelScore], caption: str) -> Table:
    """Of one qubit's scores, or of them all together."""
    knows_the_model = [name for name in scores if comparison.entries[name].role == Role.MODEL]
    qubits = list(comparison.qubits.values()) if len(comparison.qubits) <= _MOST_IN_TERMINAL else []
    rows = []
    for name, score in scores.items():
        shown = Shown.of(score)
        row = {"Method": comparison.titles[name] + " *" * (name in knows_the_model), **shown.cells}
        if isinstance(score, JointScore):
            row |= {f"{own.name} (%)": Shown.of(own.scores[name]).error for own in qubits if name in own.scores}
            crosstalk = None if comparison.is_chip else mean_crosstalk(cross_fidelity_of(score))
            row["Crosstalk (%)"] = "" if crosstalk is None else f"{100 * crosstalk:.2f}"
        else:
            row["2F − 1"] = shown.share(2 * score.fidelity - 1) if score.states == 2 else ""
            if comparison.has_traces:
                row["Readout time"] = format_time(score.readout_time, comparison.train.time_unit)
                row["Peak"] = shown.share(score.peak_fidelity) if score.has_curve else ""
        rows.append(row)
    return Table.of_rows(rows, caption + "; * knows the model" * bool(knows_the_model))


def _qubit_section(comparison: Comparison, qubit: QubitResult) -> Section:
    (device,) = device_section(qubit, with_pictures=False) or [Section("")]
    return Section(
        qubit.name,
        findings=[f"{qubit.name}: {finding}" for finding in device.findings],
        page_tables=[_methods_table(comparison, qubit.scores, qubit.protocol), *device.page_tables],
        notes=device.notes,
        in_terminal=len(comparison.qubits) <= _MOST_IN_TERMINAL,
    )


def _reliability_picture(comparison: Comparison) -> Picture:
    """Several qubits' shots are pooled."""
    curves = {name: reliability(score.qubits) for name, score in comparison.scores.items()}
    caption = (
        "Reliability: how often held-out shots were misread, against how often their probabilities said they would be. "
        "True probabilities lie on the diagonal. The main method has 95 % intervals, and a triangle marks no error."
    )
    return Picture("reliability", caption, render(reliability_figure(curves, comparison.titles, comparison.main)))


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
    caption = "Error against the arithmetic of one decision, with 95 % intervals."
    return [Picture("cost", caption, render(cost_figure(costs, comparison.scores, comparison.titles)))]


def _pictures(comparison: Comparison, qubit: QubitResult) -> list[Picture]:
    main = qubit.methods[comparison.main]
    score = qubit.scores[comparison.main]
    pictures = []
    if comparison.has_traces and score.has_curve:
        caption = "Error against time. Dots mark the chosen readout times; early times lie above the frame."
        pictures.append(Picture("accuracy", caption, render(error_figure(qubit.scores, comparison.titles, main))))
    caption = f"{comparison.titles[comparison.main]}: the assignment (confusion) matrix, P(assigned | prepared)."
    pictures.append(Picture("confusion", caption, render(assignment_figure(score, main.states))))
    pictures.append(_reliability_picture(comparison))
    if isinstance(main, Readout):
        shots = qubit.held_out[0][0]
        screened = main.calibration.screen(shots.traces)
        # A sound shot of the last state, which has the most to show.
        chosen = np.array([(~screened.flagged * (1 + shots.labels)).argmax()])
        figure = shot_figure(main, replace(shots, traces=screened.traces)[chosen])
        pictures.append(Picture("shot", "One held-out shot followed through the network.", render(figure)))
    return pictures


@styled()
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
