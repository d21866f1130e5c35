"""The figures of a designed pulse."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from kerr_readout.design.pulse.design import PulseDesign
from kerr_readout.design.pulse.search import PLAYED, SQUARE
from kerr_readout.design.pulse.shapes import DESIGNED
from kerr_readout.records.units import display_unit
from kerr_readout.report import style

_LINES: dict[str, dict[str, Any]] = {
    DESIGNED: {"label": "Designed", "color": "#000000", "linestyle": "-"},
    SQUARE: {"label": "Square", "color": "#332288", "linestyle": "--"},
    PLAYED: {"label": "As played", "color": "#999999", "linestyle": ":"},
}
# The axis of errors reaches this factor beyond the curves, and no lower than this, in per cent.
_ERROR_ROOM = 1.3
_LEAST_ERROR = 1e-3


def _time_axis(axes: Axes, design: PulseDesign, name: str) -> float:
    """Returns the factor from the design's unit of time to the axis's."""
    factor, unit = display_unit(design.slot, design.time_unit)
    axes.set_xlabel(f"{name} ({unit})" if unit else name)
    return factor


def pulses_and_photons(design: PulseDesign) -> Figure:
    figure, (above, below) = style.fixed(8.6, 5.2, (0.08, 0.09, 0.98, 0.92), rows=2, sharex=True)
    step = design.dt * _time_axis(below, design, "Time from the pulse's start")
    shown = {name: (design.pulses[name].heights, design.pulses[name].photons) for name in (DESIGNED, SQUARE)}
    shown[PLAYED] = design.played, design.played_photons
    for name, (heights, photons) in reversed(shown.items()):
        edges = step * np.arange(len(heights) + 1)
        above.stairs(heights.real, edges, linewidth=1.4, **_LINES[name])
        if heights.imag.any():
            in_q = _LINES[name] | {"label": f"{_LINES[name]['label']}, Q"}
            above.stairs(heights.imag, edges, linewidth=0.5, **in_q)
        times = np.linspace(0, edges[-1], photons.shape[1] + 1)
        for index, own in enumerate(np.pad(photons, ((0, 0), (1, 0)))):
            label = f"State {style.short(design.states[index])}" if name == DESIGNED else None
            below.plot(times, own, color=style.state_colour(index), linestyle=_LINES[name]["linestyle"], label=label)
    above.set_ylabel("Height")
    below.set(ylabel="Photons, over the played peak", ylim=(0, None))
    figure.legend(loc="upper center", ncols=7)
    return figure


def error_against_slot(design: PulseDesign) -> Figure:
    figure, axes = style.fixed(8.6, 3.6, (0.08, 0.14, 0.98, 0.97))
    factor = _time_axis(axes, design, "Slot")
    slots = factor * np.array([point.slot for point in design.curve])
    errors = 100 * np.array([[point.designed, point.square] for point in design.curve]).clip(min=_LEAST_ERROR / 100)
    for name, (value, low, high) in zip((DESIGNED, SQUARE), errors.transpose(1, 2, 0), strict=True):
        axes.plot(slots, value, marker="o", markersize=3, **_LINES[name])
        axes.fill_between(slots, low, high, color=_LINES[name]["color"], alpha=0.15, linewidth=0)
    axes.axvline(factor * design.dt * len(design.pulses[DESIGNED].heights), color="#999999", linewidth=0.8)
    style.error_axis(axes, errors.min() / _ERROR_ROOM, errors.max() * _ERROR_ROOM)
    axes.set(ylabel="Predicted error (%)", xlim=(0, None))
    axes.legend()
    return figure
