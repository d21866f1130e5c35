"""A qubit's integrated points in the IQ plane and as a histogram, with the straight cut between two states."""

from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, NullLocator

from kerr_readout.hardware.linear import degrees_of
from kerr_readout.records.labels import physical_order
from kerr_readout.report.style import fixed, legend_above, short, state_colour, styled

_FEW_POINTS = 300
_MOST_POINTS = 3000
_TURNS = 3
# I and Q are drawn to one scale, unless their ranges differ by more than this.
_MOST_STRETCH = 5
# The frame reaches this share of the points' range from their middle.
_FRAME_REACH = 0.55
_CUT_DIGITS = 4


class Points(NamedTuple):
    states: tuple[str, ...]
    points: np.ndarray  # (shots, 1 or 2)
    labels: np.ndarray
    centres: np.ndarray
    axis: np.ndarray  # the unit vector along which the states are told apart
    threshold: float | None  # for two states: the second lies where point · axis is above it

    @property
    def angle(self) -> float:
        return degrees_of(self.axis)


class PointsView:
    """One figure that shows each qubit's IQ points in turn, since making a figure for each of a chip's is slow."""

    @styled()
    def __init__(self, small: bool = False) -> None:
        self._figure, self._axes = (
            fixed(2.7, 2.4, (0.27, 0.17, 0.94, 0.97)) if small else fixed(4.6, 4.0, (0.19, 0.12, 0.95, 0.92))
        )
        self._dot_size = 1.5 if small else 2
        self._figure.supxlabel("I", x=0.58, size="medium")
        self._figure.supylabel("Q", y=0.55, size="medium", rotation=0)
        self._axes.tick_params(labelsize=7 if small else None)
        for axis in (self._axes.xaxis, self._axes.yaxis):
            axis.set_major_locator(MaxNLocator(3 if small else 4))
            axis.set_major_formatter("{x:g}")
            axis.set_label_coords(0, 0)  # or matplotlib measures every tick to place an empty label

    @styled()
    def show(self, points: Points, title: str = "") -> Figure:
        """The figure holds these points until the next call."""
        for artist in [*self._axes.lines, *self._axes.texts]:
            artist.remove()
        self._frame(np.vstack([points.points, points.centres]))
        self._draw_shots(points)
        if points.threshold is not None:
            self._draw_cut(points, points.threshold)
        self._axes.set_title(title, y=1)
        return self._figure

    def _draw_shots(self, points: Points) -> None:
        size = self._dot_size * (1 if len(points.labels) > _FEW_POINTS else 2)
        shown = np.random.default_rng(0).permutation(len(points.labels))[:_MOST_POINTS]
        # In turns, so that no state is drawn over another.
        for turn in np.array_split(shown, _TURNS):
            for state in range(len(points.states)):
                own = points.points[turn[points.labels[turn] == state]]
                self._axes.plot(*own.T, "o", markersize=size, markeredgewidth=0, color=state_colour(state), alpha=0.6)
        for state, name in enumerate(points.states):
            tag = {"boxstyle": "round,pad=0.15", "facecolor": "white", "edgecolor": state_colour(state)}
            self._axes.text(*points.centres[state], short(name), ha="center", va="center", size=8, bbox=tag)

    def _draw_cut(self, points: Points, threshold: float) -> None:
        middle = points.centres.mean(axis=0)
        on_cut = middle + (threshold - middle @ points.axis) * points.axis
        across = 2 * np.array([-points.axis[1], points.axis[0]]) * np.hypot(*np.ptp(points.points, axis=0))
        self._axes.plot(*np.transpose([on_cut - across, on_cut + across]), "k--", linewidth=1)

    def _frame(self, points: np.ndarray) -> None:
        middle = (points.min(axis=0) + points.max(axis=0)) / 2
        reach = _FRAME_REACH * np.ptp(points, axis=0)
        if reach.max() < _MOST_STRETCH * reach.min():
            reach = self._axes.bbox.size * (reach / self._axes.bbox.size).max()
        reach = np.where(reach > 0, reach, abs(middle) + 1)
        across, up = np.transpose([middle - reach, middle + reach])
        self._axes.set(xlim=across, ylim=up)


def cut_text(points: Points) -> str:
    return f"Angle {shown_angle(points)}°, threshold {shown_threshold(points)}"


def shown_angle(points: Points) -> str:
    return f"{points.angle:.{_cut_digits(points) - 2}f}"


def shown_threshold(points: Points) -> str:
    return f"{points.threshold:.{_cut_digits(points)}g}"


def _cut_digits(points: Points) -> int:
    """Enough that rounding moves the cut by a small share of the states' distance, however far off the origin is."""
    distance = abs(np.ptp(points.centres @ points.axis)) or 1
    return _CUT_DIGITS + int(np.log10(max(1, np.linalg.norm(points.centres, axis=1).max() / distance)))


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
    axes.set_xlabel("Integrated signal" + (f", along {points.angle:.1f}°" if points.angle else ""))
    axes.yaxis.set_major_formatter("{x:g}")
    axes.yaxis.set_minor_locator(NullLocator())
    axes.xaxis.set_major_locator(MaxNLocator(5))
    legend_above(figure, axes)
    return figure
