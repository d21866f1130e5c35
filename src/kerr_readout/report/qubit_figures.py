"""Pictures of several qubits: at a glance, over a sweep, and their crosstalk and spectrum."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from kerr_readout.report.style import error_axis, fixed, short, state_colour, styled

# Each status's colour and marker.
_MARKS = {"good": ("#0072B2", "o"), "doubtful": ("#E69F00", "D"), "dead": ("#D55E00", "X"), "failed": ("#000000", "x")}
_MOST_NAMES = 64
# The error axis spans no more than this, in per cent.
_LEAST_ERROR = 0.01
_MOST_ERROR = 100.0
_MOST_LINES_NAMED = 8

_MOST_TICKS = 22
# Longer names would run into those of the neighbouring tones, unless they are written vertically.
_LONGEST_HORIZONTAL_NAME = 3


class Glance(NamedTuple):
    """One qubit. A failed one has no error."""

    name: str
    status: str
    error: float = np.nan
    interval: tuple[float, float] = (np.nan, np.nan)


class SweepLine(NamedTuple):
    """Along the first thing that is swept, with any others held. What is missing is NaN."""

    label: str
    values: Sequence[float | str]
    errors: np.ndarray
    intervals: np.ndarray  # (settings, 2)
    leakages: np.ndarray
    is_level: np.ndarray  # with the recommended setting
    is_chosen: np.ndarray


def _span(lows: np.ndarray, highs: np.ndarray) -> tuple[float, float]:
    return max(_LEAST_ERROR, 70 * np.nanmin(lows)), min(_MOST_ERROR, 140 * np.nanmax(highs))


@styled()
def glance_figure(qubits: Sequence[Glance]) -> Figure:
    figure, axes = fixed(9.0 if len(qubits) > 8 else 4.6, 3.4, (0.08 if len(qubits) > 8 else 0.15, 0.2, 0.98, 0.9))
    errors = np.array([qubit.error for qubit in qubits])
    lows, highs = np.transpose([qubit.interval for qubit in qubits])
    lowest, highest = _span(lows, highs)
    for status, (colour, marker) in _MARKS.items():
        if (own := np.flatnonzero([qubit.status == status for qubit in qubits])).size:
            heights = np.nan_to_num(100 * errors[own], nan=highest).clip(lowest)
            axes.vlines(own, (100 * lows[own]).clip(lowest), 100 * highs[own], colour, linewidth=1)
            axes.plot(own, heights, marker, color=colour, markersize=6, label=status, clip_on=False)
    error_axis(axes, lowest, highest)
    ticks = range(0, len(qubits), -(-len(qubits) // _MOST_NAMES))
    axes.set_xticks(ticks, [short(qubits[tick].name) for tick in ticks], rotation=90 if len(qubits) > 24 else 0)
    axes.set(xlim=(-0.7, len(qubits) - 0.3), xlabel="Qubit")
    axes.grid(axis="y", color="#EEEEEE")
    axes.set_axisbelow(True)
    figure.legend(loc="upper center", ncols=len(_MARKS))
    return figure


@styled()
def sweep_figure(title: str, swept: str, lines: Sequence[SweepLine]) -> Figure:
    """The error above, and below it the leakage if that is known."""
    has_leakage = any(np.isfinite(line.leakages).any() for line in lines)
    ratios = [2, 1] if has_leakage else [1]
    figure, panels = fixed(
        4.6, 4.4, (0.17, 0.11, 0.97, 0.84), len(ratios), sharex=True, squeeze=False, height_ratios=ratios
    )
    top, bottom = panels[0, 0], panels[-1, 0]
    for index, line in enumerate(lines):
        colour = _MARKS["good"][0] if len(lines) == 1 else state_colour(index)
        values = np.array(line.values)
        label = line.label if 1 < len(lines) <= _MOST_LINES_NAMED else None
        top.plot(values, 100 * line.errors, ".-", color=colour, linewidth=1, label=label)
        top.vlines(values, *(100 * line.intervals.T), colour, linewidth=0.8)
        is_first = index == 0
        for marked, marker, size, name in (
            (line.is_level, "o", 8, "level with it"),
            (line.is_chosen, "*", 14, "recommended"),
        ):
            style = {"markersize": size, "markerfacecolor": "none", "color": "k", "label": name if is_first else None}
            top.plot(values[marked], 100 * line.errors[marked], marker, **style)
        if has_leakage:
            bottom.plot(values, 100 * line.leakages, ".-", color=colour, linewidth=1)
    error_axis(top, *_span(*np.vstack([line.intervals for line in lines]).T))
    top.set_title(title, y=1)
    if has_leakage:
        bottom.set(ylabel="Leakage (%)", ylim=(0, max(1, bottom.get_ylim()[1])))
    bottom.set_xlabel(swept)
    figure.legend(loc="upper center", ncols=5, columnspacing=1, handletextpad=0.3)
    return figure


@styled()
def spectrum_figure(frequencies: np.ndarray, decibels: np.ndarray, tones: Mapping[str, float], unit: str) -> Figure:
    """`tones` has each qubit's frequency, by its name."""
    are_vertical = max(map(len, tones)) > _LONGEST_HORIZONTAL_NAME
    figure, axes = fixed(4.6, 3.6, (0.14, 0.14, 0.97, 0.8 if are_vertical else 0.92))
    axes.plot(frequencies, decibels, color="#332288", linewidth=0.9)
    for qubit, tone in tones.items():
        axes.axvline(tone, color="#CC6677", linewidth=0.7, linestyle=":", zorder=0)
        label = axes.text(tone, 1.01, short(qubit), transform=axes.get_xaxis_transform(), size=8)
        label.set(ha="center", va="bottom", rotation=90 if are_vertical else 0)
    axes.set(xlabel=f"Frequency ({unit})", ylabel="Power over the floor (dB)")
    return figure


@styled()
def cross_fidelity_figure(name: str, title: str, matrices: Mapping[str, np.ndarray], qubits: list[str]) -> Figure:
    """One of the matrices, on a colour scale that suits them all. The diagonal is off the scale, and left blank."""
    figure, axes = fixed(4.6, 3.9, (0.17, 0.19, 0.93, 0.92))
    size = len(matrices[name])
    off = {key: np.where(np.eye(size, dtype=bool), np.nan, 100 * matrix) for key, matrix in matrices.items()}
    reach = max(0.1, *(abs(np.nan_to_num(matrix)).max() for matrix in off.values()))
    image = axes.imshow(off[name], cmap="PuOr_r", vmin=-reach, vmax=reach)
    for (row, column), value in np.ndenumerate(100 * matrices[name]) if size <= 10 else ():
        if np.isfinite(value):
            colour = "white" if row != column and abs(value) > 0.6 * reach else "black"
            text = f"{value:.0f}" if row == column else f"{round(value, 1) + 0:.1f}"
            axes.text(column, row, text, ha="center", va="center", size=8 if size < 7 else 6, color=colour)
    ticks = range(0, size, -(-size // _MOST_TICKS))
    names = [short(qubits[tick]) for tick in ticks]
    axes.set_xticks(ticks, names, rotation=90 if size > 8 else 0)
    axes.set_yticks(ticks, names)
    axes.set(xlabel="Prepared qubit", ylabel="Read qubit")
    axes.set_title(title, y=1)
    figure.colorbar(image, label="Cross-fidelity (%)")
    return figure
