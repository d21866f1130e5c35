"""One look for every figure. Nothing here touches pyplot or a notebook's settings."""

import io
import itertools
import math
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter, NullLocator
from numpy.typing import ArrayLike

from kerr_readout.ambient import ignoring_warnings
from kerr_readout.methods.contract import METHODS

# The error axis spans no more than this, in per cent.
_LEAST_ERROR = 0.01
_MOST_ERROR = 100.0

# Okabe and Ito's palette, which is safe for colour-blind readers. A state keeps its colour in every figure.
_STATE_COLOURS = ("#E69F00", "#CC79A7", "#009E73", "#0072B2", "#D55E00", "#56B4E9", "#000000", "#999999")
# Methods take Paul Tol's muted palette and a dash each, so that they are never mistaken for states.
_LINES: dict[str, tuple[str, str | tuple[int, tuple[int, ...]]]] = {
    "reservoir": ("#000000", "-"),
    "chosen": ("#000000", "-"),
    "stored_head": ("#666666", "--"),
    "boxcar": ("#999933", "--"),
    "matched": ("#CC6677", "-."),
    "analytic": ("#882255", ":"),
    "per_state": ("#332288", (0, (5, 1, 1, 1, 1, 1))),
    "iq": ("#44AA99", (0, (2, 1))),
    "lda": ("#88CCEE", (0, (7, 2))),
    "mixture": ("#117733", "--"),
    "twin": ("#117733", "-"),
    "taught": ("#000000", (0, (1, 1))),
    "taught_filter": ("#DDCC77", (0, (4, 1))),
    "gru": ("#AA4499", (0, (3, 1, 1, 1))),
    "ngrc": ("#DDAA33", "-"),
    "limit": ("#AAAAAA", "-"),
    "exact_limit": ("#777777", "-"),
    "moving_average": ("#999933", "--"),
    "reservoir_tuned": ("#332288", "-"),
    "moving_average_tuned": ("#44AA99", "--"),
    "few_shot": ("#44AA99", "-"),
    "designed": ("#CC6677", "-"),
}
# A user's own methods take these in turn.
_OTHER_LINES = [("#EE3377", "-"), ("#0077BB", "-"), ("#EE7733", "-"), ("#33BBEE", "-")]
_TITLES = {name: method.title for name, method in METHODS.items()} | {
    "moving_average": "Moving average",
    "reservoir_tuned": "Kerr reservoir, tuned",
    "moving_average_tuned": "Moving average, tuned",
    "few_shot": "Random reservoir, few_shot",
    "designed": "Designed reservoir",
}
_SETTINGS: Any = {
    "font.size": 9,
    "axes.titlesize": 9,
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
    "legend.fontsize": 8,
    "lines.linewidth": 1.4,
    "pdf.fonttype": 42,
    "text.parse_math": False,  # a state may be called anything
}
# Beyond this share of a colour scale, a cell is dark enough for white letters.
_DARK_SHARE = 0.6
# The height of an axis's numbers and label, and of a legend's row.
_LABEL_INCHES = 0.6
_LEGEND_ROW_INCHES = 0.145


# Matplotlib's settings and its fonts belong to the process, so one thread draws at a time.
_drawing = threading.RLock()


def error_span(lows: np.ndarray, highs: np.ndarray) -> tuple[float, float]:
    return max(_LEAST_ERROR, 70 * np.nanmin(lows)), min(_MOST_ERROR, 140 * np.nanmax(highs))


def state_colour(index: int) -> str:
    return _STATE_COLOURS[index % len(_STATE_COLOURS)]


def method_title(name: str) -> str:
    return _TITLES[name]


def method_line(name: str, **changes: Any) -> dict[str, Any]:
    colour, dash = _LINES[name]
    return {"label": _TITLES[name], "color": colour, "linestyle": dash} | changes


def method_lines(names: Iterable[str], titles: Mapping[str, str]) -> dict[str, dict[str, Any]]:
    """The line of each of these methods of a run."""
    others = itertools.cycle(_OTHER_LINES)
    lines = {name: _LINES.get(name) or next(others) for name in names}
    return {name: {"label": titles[name], "color": colour, "linestyle": dash} for name, (colour, dash) in lines.items()}


def error_axis(axes: Axes, lowest: float, highest: float) -> None:
    """The vertical axis for errors in per cent. It is logarithmic, so that a good readout has room."""
    axes.set(yscale="log", ylim=(lowest, highest), ylabel="Error on held-out shots (%)")
    axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 3, 5) if highest < 30 * lowest else (1, 3)))
    axes.yaxis.set_major_formatter("{x:g}")
    axes.yaxis.set_minor_locator(NullLocator())


@contextmanager
def styled() -> Iterator[None]:
    """Figures are drawn and saved inside this. It decorates each function through which a page gets its pictures."""
    with _drawing, matplotlib.rc_context(_SETTINGS), ignoring_warnings("Glyph .* missing"):
        yield


def grid(rows: int, columns: int, width: float, height: float, **options: Any) -> tuple[Figure, Any]:
    figure = Figure(figsize=(width, height), layout="constrained")
    return figure, figure.subplots(rows, columns, **options)


def fixed(width: float, height: float, margins: tuple[float, ...], rows: int = 1, **options: Any) -> tuple[Figure, Any]:
    """Margins set by hand: an automatic layout draws everything twice, and these are drawn on every run."""
    figure = Figure(figsize=(width, height))
    figure.subplots_adjust(*margins)
    return figure, figure.subplots(rows, 1, **options)


def legend_above(figure: Figure, axes: Axes, **options: Any) -> None:
    handles, names = axes.get_legend_handles_labels()
    if len(names) <= 10:
        figure.legend(handles, names, loc="upper center", ncols=5, columnspacing=1.2, handletextpad=0.4, **options)


def legend_below(figure: Figure, **options: Any) -> None:
    """In two columns, under the axis's label. The figure grows by whatever room its margin lacks."""
    legend = figure.legend(loc="lower center", ncols=2, labelspacing=0.2, **options)
    rows = math.ceil(len(legend.get_texts()) / 2)
    margin = figure.subplotpars.bottom * figure.get_figheight()
    if (lacking := _LABEL_INCHES + _LEGEND_ROW_INCHES * rows - margin) > 0:
        figure.set_figheight(figure.get_figheight() + lacking)
        figure.subplots_adjust(bottom=(margin + lacking) / figure.get_figheight())


def short(name: str) -> str:
    """A state's name as it fits a legend, which would hide one that starts with an underscore."""
    return " " * name.startswith("_") + (name if len(name) <= 9 else name[:8] + "…")


def log_scale(axes: Axes, which: str, ticks: ArrayLike) -> None:
    """A logarithmic axis with plain numbers at these ticks."""
    axes.set(**{f"{which}scale": "log"})
    axis = axes.xaxis if which == "x" else axes.yaxis
    axis.set_ticks(ticks)
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,g}"))
    axis.set_minor_formatter(NullFormatter())


def render(figure: Figure, kind: str = "png", dpi: int = 110) -> bytes:
    buffer = io.BytesIO()
    options: dict[str, Any] = {"pil_kwargs": {"compress_level": 3}} if kind == "png" else {}
    figure.savefig(buffer, format=kind, dpi=dpi, **options)
    return buffer.getvalue()


def label_cells(axes: Axes, values: np.ndarray, text: Callable[[float], str], limit: float, size: float) -> None:
    """Write each known value of an image into its cell. Its colour scale is darkest at ± `limit`."""
    for (row, column), value in np.ndenumerate(values):
        if np.isfinite(value):
            colour = "white" if abs(value) > _DARK_SHARE * limit else "black"
            axes.text(column, row, text(value), ha="center", va="center", size=size, color=colour)
