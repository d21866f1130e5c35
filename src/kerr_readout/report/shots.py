"""A qubit's shots as a lab is used to seeing them: integrated points with their straight cut, and mean traces."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, NullLocator

from kerr_readout.data.labels import physical_order
from kerr_readout.report.figures import MeanTraces, means_figure
from kerr_readout.report.page import Picture, Section
from kerr_readout.report.style import fixed, legend_above, render, short, state_colour
from kerr_readout.tasks.comparison import QubitResult
from kerr_readout.tasks.points import Points, as_measured, in_own_units, sound_shots
from kerr_readout.twin.model import Twin

_FEW_POINTS = 300
_MOST_POINTS = 3000
_TURNS = 3
# I and Q are drawn to one scale, unless their ranges differ by more than this.
_MOST_STRETCH = 5
# The frame reaches this share of the points' range from their middle.
_FRAME_REACH = 0.55
_CUT_DIGITS = 4

FROM_TRAINING = "The states' names mark their centres, and a dashed line the cut. Both come from the training shots."

# A mean trace is drawn as about so many dots.
_MEAN_BINS = 60


class PointsView:
    """One figure that shows each qubit's IQ points in turn, since making a figure for each of a chip's is slow."""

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


def shots_section(qubit: QubitResult, points: Points) -> Section:
    has_traces = qubit.prepared.raw.samples > 1
    what = "Held-out shots, averaged up to the boxcar's readout time" if has_traces else "Held-out shots"
    pictures = []
    if points.points.shape[1] == 2:
        caption = f"{what}. {FROM_TRAINING}"
        title = "" if points.threshold is None else cut_text(points)
        pictures.append(Picture("points", caption, render(PointsView().show(points, title))))
    caption = f"{what}, on a log scale. Shots under another state's peak jumped or were badly prepared."
    pictures.append(Picture("histogram", caption, render(histogram_figure(points))))
    if has_traces:
        means = _mean_traces(qubit)
        ending = "." if means.modelled is None else ", with the twin's drawn over them."
        pictures.append(Picture("means", f"Mean traces of held-out shots{ending}", render(means_figure(means))))
    if points.threshold is None:
        return Section("The shots", pictures=pictures)
    signal = "I cos(angle) + Q sin(angle)" if len(points.axis) == 2 else "the signal times cos(angle)"
    rule = f"the best straight cut reads the state {points.states[1]} where {signal} is above the threshold"
    cut = [f"{cut_text(points)}: {rule}."]
    return Section("The shots", pictures=pictures, findings=[] if has_traces else cut, notes=cut if has_traces else [])


def _mean_traces(qubit: QubitResult) -> MeanTraces:
    shots = sound_shots(qubit)
    twin = qubit.methods.get("twin")
    frontend = qubit.prepared.frontend
    frontend = twin.frontend if twin else frontend.coarser(-(-len(frontend.ends(shots.samples)) // _MEAN_BINS))
    with np.errstate(invalid="ignore"):
        measured = in_own_units(frontend)(shots.state_means(), dtype=float)[..., :2]
    modelled = None
    if isinstance(twin, Twin) and frontend.components <= 2:
        modelled = as_measured(
            frontend,
            twin.binning.conditioned(twin.device_model.priors @ twin.device_model.traces.means, frontend.components),
        )
    times = (frontend.ends(shots.samples) - frontend.width / 2) * shots.dt
    return MeanTraces(shots.states, times, shots.time_unit, measured, modelled)
