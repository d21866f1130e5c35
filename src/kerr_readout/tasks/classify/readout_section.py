"""How well each method reads one qubit, as a section of the report."""

from dataclasses import replace

import numpy as np

from kerr_readout.classifier.methods import Role
from kerr_readout.classifier.model import calibration_of, multiplications, parameter_count
from kerr_readout.classifier.scoring import reliability, scores_by_qubit
from kerr_readout.readout.model import Readout
from kerr_readout.readout.running import networks_of
from kerr_readout.records.units import format_time
from kerr_readout.report import figures
from kerr_readout.report.lab_figures import cost_figure, reliability_figure
from kerr_readout.report.numbers import Shown
from kerr_readout.report.page import Picture, Section
from kerr_readout.report.style import render
from kerr_readout.report.table import Table
from kerr_readout.tasks.classify.baselines import NETWORK, STORED
from kerr_readout.tasks.classify.comparison import Comparison, QubitResult, left_out_sentences

_FIDELITY = (
    "Fidelity is the mean over prepared states of P(assigned = prepared) on held-out shots, and the error is what it "
    "lacks of 1. Intervals are 95 %, and cover the finite test set only: other training shots move the result further."
)
_TIMED = " So does another random network. The training shots choose each readout time."
_PEAK = " Peak is the paper's figure, the best over time on the test shots, and is optimistic."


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
    curves = {name: reliability(scores_by_qubit(score)) for name, score in comparison.scores.items()}
    titles = {name: comparison.titles[name] for name in curves}
    caption = (
        "Reliability: how often held-out shots were misread, against how often their probabilities said they would be. "
        "True probabilities lie on the diagonal. The main method has 95 % intervals, and a triangle marks no error."
    )
    return Picture("reliability", caption, render(reliability_figure(curves, titles, comparison.main)))


def _provenance(comparison: Comparison) -> list[str]:
    main = comparison.methods[comparison.main]
    provenance = calibration_of(main).provenance
    lines = []
    if provenance.design_shots:
        lines.append(
            f"The network's design used {provenance.design_shots:,} further shots, which the baselines did not get."
        )
    elif STORED in comparison.scores and provenance.train_shots:
        lines.append(
            f"The stored model had seen {provenance.train_shots:,} further shots, which the baselines did not get."
        )
    if "gru" in comparison.methods and NETWORK in comparison.methods and networks_of(main):
        gru = parameter_count(comparison.methods["gru"])
        lines.append(f"The GRU fits {gru:,} parameters; the reservoir's head fits {parameter_count(main)}.")
    return lines


def _cost_picture(comparison: Comparison) -> list[Picture]:
    costs = {name: cost for name, model in comparison.methods.items() if (cost := multiplications(model))}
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
        pictures.append(
            Picture("accuracy", caption, render(figures.error_figure(qubit.scores, comparison.titles, main)))
        )
    caption = f"{comparison.titles[comparison.main]}: the assignment (confusion) matrix, P(assigned | prepared)."
    pictures.append(Picture("confusion", caption, render(figures.assignment_figure(score, main.states))))
    pictures.append(reliability_picture(comparison))
    if isinstance(main, Readout):
        shots = qubit.held_out[0][0]
        screened = main.calibration.screen(shots.traces)
        # A sound shot of the last state, which has the most to show.
        chosen = np.array([(~screened.flagged * (1 + shots.labels)).argmax()])
        figure = figures.shot_figure(main, replace(shots, traces=screened.traces)[chosen])
        pictures.append(Picture("shot", "One held-out shot followed through the network.", render(figure)))
    return pictures
