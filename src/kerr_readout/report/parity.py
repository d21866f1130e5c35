"""Parity monitoring as a section of the report."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from kerr_readout.methods.fidelity import Z_95
from kerr_readout.report.page import Picture, Section, Table
from kerr_readout.report.style import (
    grid,
    method_line,
    method_title,
    render,
    styled,
)
from kerr_readout.reservoir.readout import Readout
from kerr_readout.tasks.parity import INITIAL_STATES, Monitor, Monitored, Tracking, expected_parity

# By monitor, then by truth.
Trackings = Mapping[str, Mapping[str, Tracking]]


@styled()
def _parity_panels(
    dt: float,
    examples: Mapping[str, Mapping[str, np.ndarray]],
    detection: Mapping[str, np.ndarray],
    initial: Sequence[str],
    shots: int,
) -> Figure:
    """Example shots with their truths, and each monitor's jump detection by initial state."""
    figure, panels = grid(
        len(examples) + 1,
        1,
        8.4,
        2.6 + 1.2 * len(examples),
        height_ratios=[1] * len(examples) + [1.7],
        squeeze=False,
    )
    *tops, bars = panels[:, 0]
    for axes, (name, curves) in zip(tops, examples.items(), strict=True):
        times = dt * np.arange(1, len(curves["hidden"]) + 1)
        axes.plot(times, curves["hidden"], color="#CCCCCC", linewidth=4, label="Hidden state")
        axes.plot(times, curves["conditional"], color="#882255", linewidth=1, label="Conditional state")
        for method in ("reservoir", "moving_average"):
            axes.plot(times, curves[method], **method_line(method))
        axes.set(
            title=f"Prepared in {name}",
            ylabel="Parity",
            xlim=(0, times[-1]),
            ylim=(-1.15, 1.15),
            yticks=(-1, 0, 1),
        )
    tops[-1].set(xlabel="Time (1/κ)")
    tops[0].legend(loc="center left", bbox_to_anchor=(1, 0.5))
    for index, (method, shares) in enumerate(detection.items()):
        places = np.arange(len(initial)) + 0.16 * (index - (len(detection) - 1) / 2)
        error = np.sqrt(shares * (1 - shares) * len(initial) / shots)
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
        xticks=range(len(initial)),
        xticklabels=initial,
    )
    bars.legend(loc="center left", bbox_to_anchor=(1, 0.5))
    return figure


def track_all(monitors: Mapping[str, Monitor], shots: Monitored) -> Trackings:
    return {name: shots.track(monitor(shots.records.traces)) for name, monitor in monitors.items()}


def parity_figure(readout: Readout, monitors: Mapping[str, Monitor], shots: Monitored, tracked: Trackings) -> Figure:
    """It shows the first shots, of different initial states, whose parity jumps."""
    labels, hidden = shots.records.labels, shots.truths["hidden"][: len(shots.truths["conditional"])]
    by_interest = np.argsort(~((hidden > 0) != (hidden[:, :1] > 0)).any(axis=1), kind="stable")
    examples: dict[str, dict[str, np.ndarray]] = {}
    for shot in by_interest:
        if len(examples) < 3 and (name := INITIAL_STATES[labels[shot]]) not in examples:
            trace = shots.records.traces[shot : shot + 1]
            curves = {
                "reservoir": expected_parity(readout, trace)[0],
                "moving_average": 2.0 * monitors["moving_average"](trace)[0] - 1,
            }
            examples[name] = curves | {truth: values[shot] for truth, values in shots.truths.items()}
    detection = {
        name: np.bincount(labels, by_truth["hidden"].flawless) / np.bincount(labels)
        for name, by_truth in tracked.items()
    }
    return _parity_panels(shots.records.dt, examples, detection, INITIAL_STATES, len(labels))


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


def _verdict(tracked: Trackings, suffix: str) -> str:
    ours, theirs = (tracked[name + suffix]["hidden"] for name in ("reservoir", "moving_average"))
    leads = ours.correct - theirs.correct, ours.flawless.astype(int) - theirs.flawless
    time, jumps = (f"{lead.mean():+.3f} ± {Z_95 * lead.std(ddof=1) / len(lead) ** 0.5:.3f}" for lead in leads)
    who = "Tuned reservoir less tuned moving average" if suffix else "Reservoir less moving average"
    return f"{who} (hidden state, paired, 95 %): {time} in time correct, {jumps} in jump detection."


def parity_section(readout: Readout, monitors: Mapping[str, Monitor], shots: Monitored) -> Section:
    tracked = track_all(monitors, shots)
    summaries = {
        name: {truth: result.summary() for truth, result in by_truth.items()} for name, by_truth in tracked.items()
    }
    header = ["Monitor", "Time correct", "Jump detection", "False alarms a shot", "Delay (1/κ)"]
    settings = shots.settings
    tables = [
        Table(
            header,
            [_row(name, summaries[name][truth]) for name in monitors],
            f"Against the {truth} state: {len(values):,} shots of {settings.duration:g}/κ",
        )
        for truth, values in shots.truths.items()
    ]
    findings = [_verdict(tracked, "")]
    if settings.tuning_shots:
        findings.append(
            f"{_verdict(tracked, '_tuned')} "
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
                render(parity_figure(readout, monitors, shots, tracked)),
            )
        ],
        metrics={
            "parity": summaries,
            "headline": {key: summaries["reservoir"]["hidden"][key] for key in ("time_correct", "jump_detection")},
        },
    )
