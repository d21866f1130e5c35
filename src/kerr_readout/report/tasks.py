"""Tomography and parity monitoring as sections of the report."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from kerr_readout.methods.fidelity import Estimate, wilson_interval
from kerr_readout.report.page import Picture, Section, Table, decimals_in_percent
from kerr_readout.report.style import (
    grid,
    label_cells,
    method_line,
    method_title,
    render,
    state_colour,
    styled,
)
from kerr_readout.reservoir.readout import Readout
from kerr_readout.tasks.parity import INITIAL_STATES, Monitoring, expected_parity
from kerr_readout.tasks.tomography import Tomography


def outcomes_figure(result: Tomography) -> Figure:
    """For each prepared state, the head's outcomes beside the truths'. Colour is the outcome; fill the source."""
    basis, shots = result.basis, result.settings.shots
    distributions = {name: collapse.distributions for name, collapse in result.collapses.items()}
    figure, row = grid(1, len(distributions), max(5.5, 2.2 * len(distributions)), 2.9, sharey=True, squeeze=False)
    places, colours = np.arange(len(basis)), [state_colour(index) for index in range(len(basis))]
    for axes, (name, shares) in zip(row[0], distributions.items(), strict=True):
        error = np.sqrt(shares["head"] * (1 - shares["head"]) / shots)
        axes.bar(places - 0.28, shares["head"], 0.27, color=colours, yerr=error, label="Reservoir")
        axes.bar(
            places,
            shares["conditional"],
            0.27,
            color="white",
            edgecolor=colours,
            hatch="////",
            label="Conditional state",
        )
        axes.bar(places + 0.28, shares["hidden"], 0.27, color="white", edgecolor=colours, label="Hidden state")
        axes.hlines(shares["born"], places - 0.45, places + 0.45, "k", ":", label="Born rule at t = 0")
        axes.set(title=f"Prepared in {name}", xlabel="Outcome", xticks=places, xticklabels=basis)
    row[0, 0].set(ylabel="Share of shots")
    figure.legend(*row[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    return figure


def density_figure(result: Tomography) -> Figure:
    """Real and imaginary parts of each estimated ρ."""
    basis, states = result.basis, result.reconstructions
    figure, cells = grid(2, len(states), 1.2 + 2.0 * len(states), 4.2, squeeze=False)
    limit = max(abs(each.state).max() for each in states.values())
    for column, (name, estimate) in zip(cells.T, states.items(), strict=True):
        for axes, part, title in zip(
            column,
            (estimate.state.real, estimate.state.imag),
            (f"{name}, F = {estimate.fidelity:.3f}\nRe ρ", "Im ρ"),
            strict=True,
        ):
            image = axes.imshow(part, cmap="PuOr_r", vmin=-limit, vmax=limit)
            if len(part) <= 4:
                label_cells(axes, part, lambda value: f"{round(value, 2) + 0:.2f}", limit, size=7)
            axes.set(
                title=title,
                xticks=range(len(basis)),
                xticklabels=basis,
                yticks=range(len(basis)),
                yticklabels=basis,
            )
    figure.colorbar(image, ax=cells, shrink=0.7, label="Matrix element")
    return figure


@styled()
def tomography_section(result: Tomography) -> Section:
    settings, rows, states = result.settings, [], {}
    for name, collapse in result.collapses.items():
        estimate = result.reconstructions[name]
        agreement = {truth: float(collapse.agrees(truth).mean()) for truth in ("conditional", "hidden")}
        fidelities = [
            f"{estimate.fidelity:.3f} ± {estimate.error:.3f}",
            f"{estimate.unmitigated_fidelity:.3f}",
        ]
        rows.append([name, *(f"{share:.3f}" for share in agreement.values()), *fidelities])
        states[name] = {
            "agreement": agreement,
            "outcomes": collapse.distributions,
            "state_fidelity": estimate.fidelity,
            "state_fidelity_error": estimate.error,
            "unmitigated_fidelity": estimate.unmitigated_fidelity,
            "density_matrix": {"real": estimate.state.real, "imag": estimate.state.imag},
        }
    overall, findings = {}, []
    if not isinstance(result.readout, Readout):
        findings.append(f"The stored {type(result.readout).__name__} takes the head's place here.")
    for truth in ("conditional", "hidden"):
        share, shots = result.agreement(truth)
        low, high = wilson_interval(share, shots)
        overall[truth] = {"share": share, "interval": (low, high), "shots": shots}
        findings.append(
            f"At t = {settings.time:g}/κ the head agrees with the {truth} state "
            f"on {share:.3f} ({low:.3f}–{high:.3f}) of {shots:,} shots."
        )
    header = ["State", "Agrees: conditional", "Agrees: hidden", "State fidelity ± s.e.", "Unmitigated"]
    caption = (
        f"{settings.shots:,} shots a setting; mitigation from {settings.calibration_shots:,} further calibration shots"
    )
    headline = {
        "agreement": overall["conditional"]["share"],
        "lowest_state_fidelity": min(r.fidelity for r in result.reconstructions.values()),
    }
    return Section(
        "Tomography",
        tables=[Table(header, rows, caption)],
        findings=findings,
        pictures=[
            Picture(
                "outcomes",
                f"Outcomes at t = {settings.time:g}/κ, with no pre-rotation.",
                render(outcomes_figure(result)),
            ),
            Picture(
                "density_matrices",
                "Maximum-likelihood states, with readout errors mitigated.",
                render(density_figure(result)),
            ),
        ],
        metrics={
            "tomography": {
                "agreement": overall,
                "calibration_shots": settings.calibration_shots,
                "states": states,
            },
            "headline": headline,
        },
    )


def parity_figure(result: Monitoring) -> Figure:
    """The first shots, of different initial states, whose parity jumps; and jump detection by initial state."""
    labels, hidden = result.records.labels, result.truths["hidden"][: len(result.truths["conditional"])]
    by_interest = np.argsort(~((hidden > 0) != (hidden[:, :1] > 0)).any(axis=1), kind="stable")
    _, first_of_state = np.unique(labels[by_interest], return_index=True)
    examples = by_interest[np.sort(first_of_state)[:3]]
    detection = {
        name: np.bincount(labels, by_truth["hidden"].flawless) / np.bincount(labels)
        for name, by_truth in result.tracked.items()
    }
    figure, panels = grid(
        len(examples) + 1,
        1,
        8.4,
        2.6 + 1.2 * len(examples),
        height_ratios=[1] * len(examples) + [1.7],
        squeeze=False,
    )
    *tops, bars = panels[:, 0]
    times = result.records.dt * np.arange(1, result.records.samples + 1)
    for axes, shot in zip(tops, examples, strict=True):
        trace = result.records.traces[shot : shot + 1]
        axes.plot(times, hidden[shot], color="#CCCCCC", linewidth=4, label="Hidden state")
        axes.plot(times, result.truths["conditional"][shot], color="#882255", linewidth=1, label="Conditional state")
        axes.plot(times, expected_parity(result.readout, trace)[0], **method_line("reservoir"))
        axes.plot(times, 2.0 * result.monitors["moving_average"](trace)[0] - 1, **method_line("moving_average"))
        axes.set(
            title=f"Prepared in {INITIAL_STATES[labels[shot]]}",
            ylabel="Parity",
            xlim=(0, times[-1]),
            ylim=(-1.15, 1.15),
            yticks=(-1, 0, 1),
        )
    tops[-1].set(xlabel="Time (1/κ)")
    tops[0].legend(loc="center left", bbox_to_anchor=(1, 0.5))
    for index, (method, shares) in enumerate(detection.items()):
        places = np.arange(len(INITIAL_STATES)) + 0.16 * (index - (len(detection) - 1) / 2)
        error = np.sqrt(shares * (1 - shares) * len(INITIAL_STATES) / len(labels))
        bars.errorbar(
            places,
            shares,
            error,
            fmt="osD^"[index],
            markersize=4,
            color=method_line(method)["color"],
            label=method_title(method),
        )
    bars.set(
        xlabel="Initial state",
        ylabel="Jump detection\n(hidden state)",
        xticks=range(len(INITIAL_STATES)),
        xticklabels=INITIAL_STATES,
    )
    bars.legend(loc="center left", bbox_to_anchor=(1, 0.5))
    return figure


def _row(name: str, summary: dict[str, Any]) -> list[str]:
    def with_interval(key: str) -> str:
        return "{:.3f} ({:.3f}–{:.3f})".format(summary[key], *summary[f"{key}_interval"])

    delay = (
        "no jumps"
        if summary["mean_delay"] is None
        else f"{summary['mean_delay']:.2f} ± {summary['mean_delay_error']:.2f}"
    )
    return [
        method_title(name),
        with_interval("time_correct"),
        with_interval("jump_detection"),
        f"{summary['false_alarms_per_shot']:.3f}",
        delay,
    ]


def _shown_lead(lead: Estimate) -> str:
    decimals = decimals_in_percent(lead.margin) + 2
    return f"{lead.value:+.{decimals}f} ± {lead.margin:.{decimals}f}"


def _verdict(result: Monitoring, suffix: str) -> str:
    ours, theirs = (result.tracked[name + suffix]["hidden"] for name in ("reservoir", "moving_average"))
    time, jumps = map(_shown_lead, ours.leads_over(theirs))
    who = "Tuned reservoir less tuned moving average" if suffix else "Reservoir less moving average"
    return f"{who} (hidden state, paired, 95 %): {time} in time correct, {jumps} in jump detection."


@styled()
def parity_section(result: Monitoring) -> Section:
    settings, tracked = result.settings, result.tracked
    summaries = {name: {truth: own.summary() for truth, own in by_truth.items()} for name, by_truth in tracked.items()}
    header = ["Monitor", "Time correct", "Jump detection", "False alarms a shot", "Delay (1/κ)"]
    tables = [
        Table(
            header,
            [_row(name, summaries[name][truth]) for name in result.monitors],
            f"Against the {truth} state: {len(values):,} shots of {settings.duration:g}/κ",
        )
        for truth, values in result.truths.items()
    ]
    findings = [_verdict(result, "")]
    if settings.tuning_shots:
        findings.append(
            f"{_verdict(result, '_tuned')} "
            f"Both were tuned on {settings.tuning_shots:,} further long shots and their hidden state."
        )
    return Section(
        "Parity monitoring",
        tables=tables,
        findings=findings,
        notes=[
            f"Jump detection is the share of shots with every jump found within {settings.patience:g}/κ and no "
            f"false alarm after t = {settings.settle:g}/κ. Brackets are 95 % intervals; ± is one standard error."
        ],
        pictures=[
            Picture(
                "parity",
                "Shots whose parity jumps, and jump detection by initial state.",
                render(parity_figure(result)),
            )
        ],
        metrics={
            "parity": summaries,
            "headline": {key: summaries["reservoir"]["hidden"][key] for key in ("time_correct", "jump_detection")},
        },
    )


def task_sections(result: object) -> list[Section]:
    """Of what a `Task` has found."""
    if isinstance(result, Monitoring):
        return [parity_section(result)]
    return [tomography_section(result)] if isinstance(result, Tomography) else []
