"""The pictures that a lab expects of a readout: IQ points, their histogram, mean traces, errors and cost."""

import itertools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from kerr_readout.classifier.scoring import ModelScore
from kerr_readout.records.labels import physical_order
from kerr_readout.records.units import display_unit
from kerr_readout.report.style import fixed, method_lines, short, state_colour, styled


class Points(NamedTuple):
    states: tuple[str, ...]
    points: np.ndarray  # (shots, 1 or 2)
    labels: np.ndarray
    centres: np.ndarray
    axis: np.ndarray  # the unit vector along which the centres lie
    threshold: float | None  # along it, for two states

    @property
    def angle(self) -> float:
        return float(np.degrees(np.arctan2(self.axis[1], self.axis[0]))) if len(self.axis) == 2 else 0.0


class MeanTraces(NamedTuple):
    states: tuple[str, ...]
    times: np.ndarray
    time_unit: str
    measured: np.ndarray  # (states, times, 1 or 2)
    modelled: np.ndarray | None


def _legend(figure: Figure, axes: Any, **options: Any) -> None:
    handles, names = axes.get_legend_handles_labels()
    if len(names) <= 10:
        figure.legend(handles, names, loc="upper center", ncols=5, columnspacing=1.2, handletextpad=0.4, **options)


@styled()
def points_figure(points: Points) -> Figure:
    figure, axes = fixed(4.6, 4.0, (0.21, 0.12, 0.97, 0.88))
    colours = np.array([state_colour(state) for state in range(len(points.states))])
    shown = np.random.default_rng(0).permutation(len(points.labels))[:3000]  # so that no state is drawn over another
    axes.scatter(
        *points.points[shown].T,
        s=4 if len(shown) > 300 else 14,
        c=colours[points.labels[shown]],
        linewidths=0,
        alpha=0.6,
    )
    for state in physical_order(points.states):
        axes.plot(
            *points.centres[state], "o", color=colours[state], markeredgecolor="k", label=short(points.states[state])
        )
    if points.threshold is not None:
        middle = points.centres.mean(axis=0)
        axes.plot(*points.centres.T, "k", linewidth=0.8)
        across = np.array([-points.axis[1], points.axis[0]]) * points.points.std()
        axes.axline(middle, middle + 0.01 * across, color="k", linestyle="--", linewidth=1, label="threshold")
        axes.set_title(f"Angle {points.angle:.1f}°, threshold {points.threshold:.4g}", y=1)
    axes.set(xlabel="I", ylabel="Q")
    axes.set_aspect("equal", "box")
    axes.xaxis.set_major_locator(MaxNLocator(5))
    _legend(figure, axes)
    return figure


@styled()
def histogram_figure(points: Points) -> Figure:
    figure, axes = fixed(4.6, 4.0, (0.14, 0.12, 0.97, 0.88))
    along = points.points @ points.axis
    edges = np.histogram_bin_edges(along, int(np.clip(1.3 * len(along) ** 0.5, 10, 70)))
    for state in physical_order(points.states):
        counts = np.histogram(along[points.labels == state], edges)[0]
        axes.stairs(counts, edges, color=state_colour(state), linewidth=1.3, label=short(points.states[state]))
    if points.threshold is not None:
        axes.axvline(points.threshold, color="k", linestyle="--", linewidth=1, label="threshold")
    axes.set(yscale="log", ylabel="Shots", ylim=(0.7, None))
    axes.set_xlabel("Integrated signal" + (f", along {points.angle:.1f}°" if len(points.axis) == 2 else ""))
    axes.yaxis.set_major_formatter("{x:g}")
    axes.yaxis.set_minor_formatter("")
    axes.xaxis.set_major_locator(MaxNLocator(5))
    _legend(figure, axes)
    return figure


@styled()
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
    _legend(figure, panels[0, 0], markerscale=2)
    return figure


@styled()
def budget_figure(budget: Mapping[str, float], measured: float, interval: tuple[float, float]) -> Figure:
    figure, axes = fixed(4.6, 2.6, (0.25, 0.2, 0.95, 0.96))
    shares = [100 * share for share in (*budget.values(), sum(budget.values()), measured)]
    names = [*(name.capitalize() for name in budget), "Their sum", "Measured"]
    axes.barh(names, shares, 0.65, color=["#88CCEE"] * len(budget) + ["#332288", "#777777"])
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


@styled()
def cost_figure(costs: Mapping[str, int], scores: Mapping[str, ModelScore], titles: Mapping[str, str]) -> Figure:
    """The error of each method in `costs`, with its interval, against its multiplications a shot."""
    figure, axes = fixed(4.6, 4.0, (0.16, 0.32, 0.92, 0.97))
    lines = method_lines(titles)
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
    figure.legend(loc="lower center", ncols=2, labelspacing=0.2)
    return figure
