"""The figures of one run."""

from collections.abc import Mapping, Sequence

import numpy as np
import scipy.special
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from kerr_readout.classifier.base import Classifier
from kerr_readout.classifier.scoring import Score
from kerr_readout.readout.model import Readout
from kerr_readout.records.labels import physical_order
from kerr_readout.records.records import Records
from kerr_readout.records.units import display_unit
from kerr_readout.report.numbers import Shown
from kerr_readout.report.style import (
    error_axis,
    fixed,
    grid,
    legend_below,
    method_line,
    method_lines,
    method_title,
    short,
    state_colour,
    styled,
)

_NODE_COLOURS = ("#332288", "#88CCEE", "#999933", "#882255", "#777777")


def _time_axis(readout: Classifier) -> tuple[float, str]:
    factor, unit = display_unit(readout.samples * readout.dt, readout.time_unit)
    return factor, f"({unit or ('samples' if readout.dt == 1 else 'unit of dt')})"


@styled()
def error_figure(scores: Mapping[str, Score], titles: Mapping[str, str], readout: Classifier) -> Figure:
    """Each method's error against the time at which it is read."""
    figure, axes = fixed(4.6, 4.0, (0.16, 0.32, 0.96, 0.97))
    factor, unit = _time_axis(readout)
    # No error at all has no place on a logarithmic axis, and is drawn as half a shot.
    least = 50 / next(iter(scores.values())).shots
    errors = {name: max(least, 100 * (1 - score.fidelity)) for name, score in scores.items()}
    curves = {name: np.maximum(least, 100 * (1 - score.curve)) for name, score in scores.items()}
    for name, line in method_lines({name: titles[name] for name in scores}).items():
        width = 2.2 if name in ("reservoir", "limit") else 1.2
        axes.plot(factor * scores[name].times, curves[name], linewidth=width, zorder=2 + (name == "reservoir"), **line)
        axes.plot(factor * scores[name].readout_time, errors[name], "o", color=line["color"], markersize=5, zorder=4)
    lowest = min(*errors.values(), *(curve.min() for curve in curves.values()))
    error_axis(axes, lowest / 1.2, min(100, 3 * max(errors.values())))
    axes.set(xlabel=f"Readout time {unit}", xlim=(0, None))
    legend_below(figure, handlelength=3)
    return figure


@styled()
def assignment_figure(score: Score, states: Sequence[str]) -> Figure:
    size = 2.4 + 0.35 * min(len(states), 16)
    figure, axes = fixed(size, size, (0.24, 0.22, 0.97, 0.95))
    order = physical_order(states)
    assignment, states = score.assignment[np.ix_(order, order)], [states[index] for index in order]
    axes.imshow(assignment, cmap="Blues", vmin=0, vmax=1)
    shown = Shown(score.fidelity, score.interval)
    if len(states) <= 16:
        for (row, column), share in np.ndenumerate(assignment):
            colour = "white" if share > 0.6 else "black"
            axes.text(
                column,
                row,
                shown.share(share),
                ha="center",
                va="center",
                color=colour,
                size=9 if len(states) < 6 else 7,
            )
    names = [short(name) for name in states]
    axes.set_xticks(range(len(states)), names, rotation=45 if len(states) * max(map(len, names)) > 30 else 0)
    axes.set_yticks(range(len(states)), names)
    axes.set(xlabel="Assigned state", ylabel="Prepared state")
    return figure


@styled()
@torch.no_grad()
def shot_figure(readout: Readout, shot: Records, conditional: np.ndarray | None = None) -> Figure:
    """One shot at the input, in the nodes and at the output, optionally with its conditional populations."""
    figure, (top, middle, bottom) = fixed(4.6, 4.4, (0.14, 0.11, 0.73, 0.94), 3, sharex=True)
    factor, unit = _time_axis(readout)
    times, quadratures = factor * readout.dt * readout.ends, readout.quadratures(shot.traces)
    for index, component in enumerate(readout.frontend(shot.traces)[0].T):
        top.plot(
            times,
            component,
            linewidth=0.6,
            color=("#444444", "#AAAAAA")[index % 2],
            label=f"input {index + 1}",
        )
    for index, node in enumerate(readout.head.measure(quadratures)[0].cpu().numpy().T):
        middle.plot(
            times,
            node,
            color=_NODE_COLOURS[index % 5],
            linestyle="-" if index < 5 else ":",
            label=f"node {index + 1}",
        )
    probabilities = scipy.special.softmax(readout.head(quadratures)[0].cpu().numpy(), axis=1)
    for index in physical_order(readout.states):
        name = readout.states[index]
        bottom.plot(times, probabilities[:, index], color=state_colour(index), label=f"P({short(name)})")
        if conditional is not None:
            bottom.plot(times, conditional[:, index], "--", color=state_colour(index), linewidth=0.9)
    if conditional is not None:
        bottom.plot([], [], "k--", linewidth=0.9, label="conditional |c|²")
    bottom.axvline(factor * readout.readout_time, color="#777777", linestyle=":", label="readout time")
    top.set(ylabel="Current J (√κ)" if readout.time_unit == "1/κ" and readout.frontend.is_identity else "Input")
    top.set_title(f"Prepared in {shot.states[shot.labels[0]]}", y=1)
    middle.set(ylabel="Quadrature")
    bottom.set(xlabel=f"Time {unit}", ylabel="Probability", xlim=(0, times[-1] * 1.005), ylim=(-0.03, 1.03))
    for axes in (top, middle, bottom):
        if 1 < len(axes.lines) <= 10:
            axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), labelspacing=0.15, handlelength=1.2)
    return figure


@styled()
def outcomes_figure(distributions: Mapping[str, Mapping[str, np.ndarray]], basis: Sequence[str], shots: int) -> Figure:
    """For each prepared state, the head's outcomes beside the truths'. Colour is the outcome; fill the source."""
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


@styled()
def density_figure(states: Mapping[str, tuple[np.ndarray, float]], basis: Sequence[str]) -> Figure:
    """Real and imaginary parts of each estimated ρ, given with its fidelity."""
    figure, cells = grid(2, len(states), 1.2 + 2.0 * len(states), 4.2, squeeze=False)
    limit = max(abs(state).max() for state, _ in states.values())
    for column, (name, (state, fidelity)) in zip(cells.T, states.items(), strict=True):
        for axes, part, title in zip(
            column, (state.real, state.imag), (f"{name}, F = {fidelity:.3f}\nRe ρ", "Im ρ"), strict=True
        ):
            image = axes.imshow(part, cmap="PuOr_r", vmin=-limit, vmax=limit)
            _label_cells(axes, part, limit)
            axes.set(
                title=title,
                xticks=range(len(basis)),
                xticklabels=basis,
                yticks=range(len(basis)),
                yticklabels=basis,
            )
    figure.colorbar(image, ax=cells, shrink=0.7, label="Matrix element")
    return figure


def _label_cells(axes: Axes, values: np.ndarray, limit: float) -> None:
    for (row, column), value in np.ndenumerate(values if len(values) <= 4 else np.empty((0, 0))):
        colour = "white" if abs(value) > 0.6 * limit else "black"
        axes.text(column, row, f"{round(value, 2) + 0:.2f}", ha="center", va="center", size=7, color=colour)


@styled()
def parity_figure(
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
