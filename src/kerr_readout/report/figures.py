"""The figures of one qubit: its errors against time and cost, its mean traces, and a shot through the network."""

import itertools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import scipy.special
import torch
from matplotlib.figure import Figure

from kerr_readout.data.labels import physical_order
from kerr_readout.data.records import Records
from kerr_readout.data.units import display_unit
from kerr_readout.methods.classifier import Classifier
from kerr_readout.methods.fidelity import Band, ModelScore, Score, wilson_interval
from kerr_readout.report.page import Shown
from kerr_readout.report.style import (
    error_axis,
    fixed,
    label_cells,
    legend_above,
    legend_below,
    log_scale,
    method_lines,
    short,
    state_colour,
)
from kerr_readout.reservoir.readout import Readout

_NODE_COLOURS = ("#332288", "#88CCEE", "#999933", "#882255", "#777777")

_FEWEST_IN_BAND = 10


def _time_axis(readout: Classifier) -> tuple[float, str]:
    factor, unit = display_unit(readout.samples * readout.dt, readout.time_unit)
    return factor, f"({unit or ('samples' if readout.dt == 1 else 'unit of dt')})"


def error_figure(scores: Mapping[str, Score], titles: Mapping[str, str], readout: Classifier) -> Figure:
    """Each method's error against the time at which it is read."""
    figure, axes = fixed(4.6, 4.0, (0.16, 0.32, 0.96, 0.97))
    factor, unit = _time_axis(readout)
    # No error at all has no place on a logarithmic axis, and is drawn as half a shot.
    least = 50 / next(iter(scores.values())).shots
    errors = {name: max(least, 100 * (1 - score.fidelity)) for name, score in scores.items()}
    curves = {name: np.maximum(least, 100 * (1 - score.curve)) for name, score in scores.items()}
    for name, line in method_lines(scores, titles).items():
        width = 2.2 if name in ("reservoir", "limit") else 1.2
        axes.plot(factor * scores[name].times, curves[name], linewidth=width, zorder=2 + (name == "reservoir"), **line)
        axes.plot(factor * scores[name].readout_time, errors[name], "o", color=line["color"], markersize=5, zorder=4)
    lowest = min(*errors.values(), *(curve.min() for curve in curves.values()))
    error_axis(axes, lowest / 1.2, min(100, 3 * max(errors.values())))
    axes.set(xlabel=f"Readout time {unit}", xlim=(0, None))
    legend_below(figure, handlelength=3)
    return figure


def assignment_figure(score: Score, states: Sequence[str]) -> Figure:
    size = 2.4 + 0.35 * min(len(states), 16)
    figure, axes = fixed(size, size, (0.24, 0.22, 0.97, 0.95))
    order = physical_order(states)
    assignment, states = score.assignment[np.ix_(order, order)], [states[index] for index in order]
    axes.imshow(assignment, cmap="Blues", vmin=0, vmax=1)
    if len(states) <= 16:
        label_cells(axes, assignment, Shown.of(score).share, limit=1, size=9 if len(states) < 6 else 7)
    names = [short(name) for name in states]
    axes.set_xticks(range(len(states)), names, rotation=45 if len(states) * max(map(len, names)) > 30 else 0)
    axes.set_yticks(range(len(states)), names)
    axes.set(xlabel="Assigned state", ylabel="Prepared state")
    return figure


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


class MeanTraces(NamedTuple):
    states: tuple[str, ...]
    times: np.ndarray
    time_unit: str
    measured: np.ndarray  # (states, times, 1 or 2)
    modelled: np.ndarray | None


def means_figure(means: MeanTraces) -> Figure:
    rows = means.measured.shape[2]
    figure, panels = fixed(4.6, 4.0, (0.21, 0.12, 0.97, 0.88), rows, sharex=True, squeeze=False)
    factor, unit = display_unit(means.times[-1], means.time_unit)
    for part, axes in enumerate(panels[:, 0]):
        for state in physical_order(means.states):
            colour, name = state_colour(state), short(means.states[state])
            axes.plot(
                factor * means.times, means.measured[state, :, part], "o", markersize=2.5, color=colour, label=name
            )
            if means.modelled is not None:
                axes.plot(factor * means.times, means.modelled[state, :, part], color="k", linewidth=0.7)
        axes.set_ylabel("IQ"[part] if rows == 2 else "Signal")
    if means.modelled is not None:
        panels[0, 0].plot([], [], "k", linewidth=0.7, label="twin")
    panels[-1, 0].set_xlabel(f"Time ({unit or 'unit of dt'})")
    legend_above(figure, panels[0, 0], markerscale=2)
    return figure


def weights_figure(states: tuple[str, ...], times: np.ndarray, time_unit: str, sizes: np.ndarray) -> Figure:
    """`sizes` (times, states − 1) are those of each later state's weights against the first."""
    figure, axes = fixed(4.6, 4.0, (0.14, 0.12, 0.97, 0.88))
    factor, unit = display_unit(times[-1], time_unit)
    for state, own in enumerate(sizes.T, 1):
        label = f"{short(states[state])} against {short(states[0])}"
        axes.plot(factor * times, own / sizes.max(), color=state_colour(state), label=label)
    axes.set(xlabel=f"Time ({unit or 'unit of dt'})", ylabel="Size of the weight", ylim=(0, 1.05))
    legend_above(figure, axes)
    return figure


def reliability_figure(curves: Mapping[str, Sequence[Band]], titles: Mapping[str, str], main: str) -> Figure:
    """The main method's bands have their 95 % intervals. A band with no error is drawn at its upper bound."""
    figure, axes = fixed(4.6, 4.0, (0.16, 0.32, 0.95, 0.97))
    lines = method_lines(curves, titles)
    lowest = _lowest_percent(curves)
    for name, bands in curves.items():
        kept = [band for band in bands if band.shots >= _FEWEST_IN_BAND] or list(bands)
        expected = np.clip([100 * band.expected for band in kept], lowest, None)
        observed = np.array([100 * band.observed for band in kept])
        axes.plot(expected[observed > 0], observed[observed > 0], marker="o", markersize=3, **lines[name])
        if name == main:
            low, high = 100 * np.transpose([wilson_interval(band.observed, band.shots) for band in kept])
            axes.vlines(expected, np.maximum(low, lowest), high, lines[name]["color"], linewidth=0.8)
            axes.plot(expected[observed == 0], high[observed == 0], "v", markersize=4, color=lines[name]["color"])
    axes.plot([lowest, 100], [lowest, 100], color="#BBBBBB", linewidth=0.8, zorder=0)
    ticks = [tick for tick in (0.01, 0.1, 1, 10, 100) if tick >= lowest]
    for which in "xy":
        log_scale(axes, which, ticks)
    axes.minorticks_off()
    limits = 0.8 * lowest, 100
    axes.set(xlim=limits, ylim=limits, xlabel="Errors expected, 1 − p (%)", ylabel="Errors made (%)")
    legend_below(figure)
    return figure


def _lowest_percent(curves: Mapping[str, Sequence[Band]]) -> float:
    """A third of the least error that is expected or made, but no less than half a shot's."""
    shares = [share for bands in curves.values() for band in bands for share in (band.expected, band.observed) if share]
    shots = max(sum(band.shots for band in bands) for bands in curves.values())
    return 100 * max(0.5 / shots, min(shares, default=0) / 3)


def budget_figure(budget: Mapping[str, float], measured: float, interval: tuple[float, float]) -> Figure:
    figure, axes = fixed(4.6, 2.6, (0.25, 0.2, 0.95, 0.96))
    shares = [100 * share for share in (*budget.values(), measured)]
    names = [*(name.capitalize().replace(" or ", "\nor ") for name in budget), "Measured"]
    axes.barh(names, shares, 0.65, color=["#88CCEE"] * len(budget) + ["#777777"])
    axes.hlines(len(shares) - 1, 100 * interval[0], 100 * interval[1], "k")
    for row, share in enumerate(shares):
        axes.annotate(
            f"{share:.2f}",
            (100 * interval[1] if row == len(shares) - 1 else share, row),
            (4, 0),
            textcoords="offset points",
            va="center",
        )
    axes.set(xlabel="The twin's errors (% of all shots)", xlim=(0, 1.2 * max(*shares, 100 * interval[1])))
    axes.invert_yaxis()
    return figure


def cost_figure(costs: Mapping[str, int], scores: Mapping[str, ModelScore], titles: Mapping[str, str]) -> Figure:
    """The error of each method in `costs`, with its interval, against its multiplications a shot."""
    figure, axes = fixed(4.6, 4.0, (0.16, 0.32, 0.92, 0.97))
    lines = method_lines(scores, titles)
    for (name, cost), marker in zip(costs.items(), itertools.cycle("osD^v<>PX*")):
        fidelity = scores[name].fidelity
        low, high = scores[name].interval
        reach = [[100 * (high - fidelity)], [100 * (fidelity - low)]]
        style = {"color": lines[name]["color"], "label": titles[name], "fmt": marker}
        axes.errorbar(cost, 100 * (1 - fidelity), reach, elinewidth=0.8, markersize=5, **style)
    axes.set(xscale="log", xlabel="Multiplications a shot", ylabel="Error on held-out shots (%)")
    cheapest = np.floor(np.log10(min(costs.values()) / 1.2))
    dearest = np.ceil(np.log10(max(costs.values()) * 1.2))
    axes.set_xlim(10**cheapest, 10**dearest)
    axes.xaxis.set_major_formatter("{x:,.0f}")
    axes.xaxis.set_minor_formatter("")
    legend_below(figure)
    return figure
