from typing import Any

from kerr_readout.records.units import format_time
from kerr_readout.report import figures
from kerr_readout.report.page import Picture, Section
from kerr_readout.report.style import method_title, render
from kerr_readout.report.table import Table
from kerr_readout.tasks.classify import FROM_MODEL, Comparison

_NOTE = (
    "Fidelity is the mean over prepared states of P(assigned = prepared) on held-out shots, at a readout time chosen "
    "from the training shots. Intervals are 95 %, and cover the finite test set only: another network or training "
    "set moves the result further. Peak is the paper's figure, the best over time on the test shots, and is optimistic."
)


def _verdict(comparison: Comparison) -> list[str]:
    if (rival := comparison.best_rival) is None:
        return []
    lead, margin = comparison.scores["reservoir"].lead_over(comparison.scores[rival])
    outcome = "beats" if lead > margin else "loses to" if lead < -margin else "is level with"
    return [
        f"The reservoir {outcome} the best baseline on the same shots ({method_title(rival)}). "
        f"Paired difference, 95 %: {lead:+.3f} ± {margin:.3f}."
    ]


def _provenance(comparison: Comparison) -> list[str]:
    notes, lines = comparison.readout.notes, []
    if "design_shots" in notes:
        used = notes["design_shots"] + notes["validation_shots"]
        lines.append(f"Its design used {used:,} further shots, which the baselines did not get.")
    elif "refit_shots" in notes:
        lines.append(
            f"Its stored head had seen {notes['train_shots']:,} further shots, which the baselines did not get."
        )
    if "gru" in comparison.parameters:
        counts = comparison.parameters
        lines.append(f"The GRU fits {counts['gru']:,} parameters; the reservoir's head fits {counts['reservoir']}.")
    return lines


def _metrics(comparison: Comparison) -> dict[str, Any]:
    own, entries = comparison.scores["reservoir"], {}
    for name, score in comparison.scores.items():
        entries[name] = score.summary()
        if name != "reservoir":
            entries[name] |= dict(zip(("reservoir_lead", "reservoir_lead_margin"), own.lead_over(score), strict=True))
        if name in comparison.parameters:
            entries[name]["parameters"] = comparison.parameters[name]
    apart = {
        name: entries.pop(name) for name in ("reservoir", "stored_head", "limit", "exact_limit") if name in entries
    }
    readout = comparison.readout
    facts = {
        "states": readout.states,
        "time_unit": readout.time_unit,
        "protocol": comparison.protocol,
        "model": readout.notes,
    }
    return apart | {"baselines": entries, "test_shots": own.counts.sum()} | facts


def classification_section(comparison: Comparison) -> Section:
    readout, scores = comparison.readout, comparison.scores
    rows = [
        [
            method_title(name) + (" *" if name in FROM_MODEL else ""),
            f"{score.fidelity:.3f}",
            "{:.3f}–{:.3f}".format(*score.interval),
            format_time(score.readout_time, readout.time_unit),
            f"{score.peak_fidelity:.3f}",
        ]
        for name, score in scores.items()
    ]
    caption = comparison.protocol + ("; * knows the model" if set(scores) & set(FROM_MODEL) else "")
    return Section(
        "Readout",
        tables=[Table(["Method", "Fidelity", "95 % interval", "Readout time", "Peak"], rows, caption)],
        findings=_verdict(comparison) + _provenance(comparison),
        notes=[_NOTE],
        pictures=[
            Picture(
                "accuracy",
                "Accuracy against time. Dots mark the chosen readout times; early times lie below the frame.",
                render(figures.accuracy_figure(scores, readout)),
            ),
            Picture(
                "confusion",
                "The reservoir's assignment (confusion) matrix, P(assigned | prepared).",
                render(figures.assignment_figure(scores["reservoir"], readout.states)),
            ),
            Picture(
                "shot",
                "One shot followed through the network.",
                render(figures.shot_figure(readout, comparison.example)),
            ),
        ],
        metrics=_metrics(comparison),
    )
