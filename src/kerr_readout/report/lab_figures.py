"""The pictures that a lab expects of a readout: mean traces, weights, errors and cost."""

import itertools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from kerr_readout.classifier.scoring import Band, ModelScore, wilson_interval
from kerr_readout.records.labels import physical_order
from kerr_readout.records.units import display_unit
from kerr_readout.report.style import (
    fixed,
    legend_above,
    legend_below,
    log_scale,
    method_lines,
    short,
    state_colour,
    styled,
)

_FEWEST_IN_BAND = 10


class MeanTraces(NamedTuple):
    states: tuple[str, ...]
    times: np.ndarray
    time_unit: str
    measured: np.ndarray  # (states, times, 1 or 2)
    modelled: np.ndarray | None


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
    legend_above(figure, panels[0, 0], markerscale=2)
    return figure


@styled()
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


@styled()
def reliability_figure(curves: Mapping[str, Sequence[Band]], titles: Mapping[str, str], main: str) -> Figure:
    """The main method's bands have their 95 % intervals. A band with no error is drawn at its upper bound."""
    figure, axes = fixed(4.6, 4.0, (0.16, 0.32, 0.95, 0.97))
    lines = method_lines(titles)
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


@styled()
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
    legend_below(figure)
    return figure
