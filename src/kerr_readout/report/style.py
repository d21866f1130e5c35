"""One look for every figure. Nothing here touches pyplot or a notebook's settings."""

import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, NullFormatter

# Okabe and Ito's palette, which is safe for colour-blind readers. A state keeps its colour in every figure.
_STATE_COLOURS = ("#E69F00", "#CC79A7", "#009E73", "#0072B2", "#D55E00", "#56B4E9", "#000000", "#999999")
# Methods take Paul Tol's muted palette and a dash each, so that they are never mistaken for states.
_METHODS: dict[str, tuple[str, str, Any]] = {
    "reservoir": ("Kerr reservoir", "#000000", "-"),
    "stored_head": ("Reservoir, stored head", "#666666", "--"),
    "boxcar": ("Boxcar", "#999933", "--"),
    "matched": ("Matched filter (paper)", "#CC6677", "-."),
    "analytic": ("Analytic matched filter", "#882255", ":"),
    "per_state": ("Per-state matched filter", "#332288", (0, (5, 1, 1, 1, 1, 1))),
    "iq": ("IQ discriminant", "#44AA99", (0, (2, 1))),
    "lda": ("Shrinkage LDA", "#88CCEE", (0, (7, 2))),
    "gru": ("Recurrent network (GRU)", "#AA4499", (0, (3, 1, 1, 1))),
    "limit": ("Bayes limit (approx.)", "#AAAAAA", "-"),
    "exact_limit": ("Bayes limit (exact)", "#777777", "-"),
    "moving_average": ("Moving average", "#999933", "--"),
    "reservoir_tuned": ("Kerr reservoir, tuned", "#332288", "-"),
    "moving_average_tuned": ("Moving average, tuned", "#44AA99", "--"),
    "few_shot": ("Random reservoir, few_shot", "#44AA99", "-"),
    "designed": ("Designed reservoir", "#117733", "-"),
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


def state_colour(index: int) -> str:
    return _STATE_COLOURS[index % len(_STATE_COLOURS)]


def method_title(name: str) -> str:
    return _METHODS[name][0]


def method_line(name: str, **changes: Any) -> dict[str, Any]:
    label, colour, dash = _METHODS[name]
    return {"label": label, "color": colour, "linestyle": dash} | changes


@contextmanager
def styled() -> Iterator[None]:
    """Draw and save figures inside this. It also works as a decorator."""
    with matplotlib.rc_context(_SETTINGS), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


def grid(rows: int, columns: int, width: float, height: float, **options: Any) -> tuple[Figure, Any]:
    figure = Figure(figsize=(width, height), layout="constrained")
    return figure, figure.subplots(rows, columns, **options)


def log_scale(axes: Axes, which: str, ticks: Any) -> None:
    """A logarithmic axis with plain numbers at these ticks."""
    axes.set(**{f"{which}scale": "log"})
    axis = axes.xaxis if which == "x" else axes.yaxis
    axis.set_ticks(ticks)
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,g}"))
    axis.set_minor_formatter(NullFormatter())


@styled()
def render(figure: Figure, kind: str = "png", dpi: int = 110) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format=kind, dpi=dpi)
    return buffer.getvalue()
