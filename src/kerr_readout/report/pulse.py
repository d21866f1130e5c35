"""The figures and the sections of pulse.html."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from kerr_readout.data.units import display_unit, format_time
from kerr_readout.design.pulse.design import PLAYED, SQUARE, PulseDesign, TriedPulse
from kerr_readout.design.pulse.forecast import Predicted
from kerr_readout.design.pulse.tuning import CLEAR, DESIGNED, TWO_STEP
from kerr_readout.report.page import Picture, Section, Table, percent
from kerr_readout.report.style import error_axis, fixed, render, short, state_colour, styled

_LINES: dict[str, dict[str, Any]] = {
    DESIGNED: {"label": "Designed", "color": "#000000", "linestyle": "-"},
    SQUARE: {"label": "Square", "color": "#332288", "linestyle": "--"},
    PLAYED: {"label": "As played", "color": "#999999", "linestyle": ":"},
}
# The axis of errors reaches this factor beyond the curves, and no lower than this, in per cent.
_ERROR_ROOM = 1.3
_LEAST_ERROR = 1e-3

_TITLES = {DESIGNED: "Designed", CLEAR: "CLEAR", TWO_STEP: "Two-step", SQUARE: "Square", PLAYED: "As played"}
_RIVALS = {TWO_STEP: "a two-step pulse", CLEAR: "CLEAR"}
_REFERENCES = {SQUARE: "a square pulse", PLAYED: "the played pulse"}
_UNCHANGED = {
    SQUARE: "If you need a pulse for this slot, take the design: the square one is not held to the limits on photons.",
    PLAYED: "Keep the pulse that you play.",
}
# A simpler pulse with at most this factor on the designed one's errors does as well.
_AS_WELL = 1.05
_UNTRIED = (
    "These are the twin's predictions, and no designed pulse has been played on a real device. Take shots of the new "
    "pulse, train on them, and design again with it as the played one. That checks the error, photons and leakage."
)


def _time_axis(axes: Axes, design: PulseDesign, name: str) -> float:
    """Returns the factor from the design's unit of time to the axis's."""
    factor, unit = display_unit(design.slot, design.time_unit)
    axes.set_xlabel(f"{name} ({unit})" if unit else name)
    return factor


def pulses_and_photons(design: PulseDesign) -> Figure:
    figure, (above, below) = fixed(8.6, 5.2, (0.08, 0.09, 0.98, 0.92), rows=2, sharex=True)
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
            label = f"State {short(design.states[index])}" if name == DESIGNED else None
            below.plot(times, own, color=state_colour(index), linestyle=_LINES[name]["linestyle"], label=label)
    above.set_ylabel("Height")
    below.set(ylabel="Photons, over the played peak", ylim=(0, None))
    figure.legend(loc="upper center", ncols=7)
    return figure


def error_against_slot(design: PulseDesign) -> Figure:
    figure, axes = fixed(8.6, 3.6, (0.08, 0.14, 0.98, 0.97))
    factor = _time_axis(axes, design, "Slot")
    slots = factor * np.array([point.slot for point in design.curve])
    errors = 100 * np.array([[point.designed, point.square] for point in design.curve]).clip(min=_LEAST_ERROR / 100)
    for name, (value, low, high) in zip((DESIGNED, SQUARE), errors.transpose(1, 2, 0), strict=True):
        axes.plot(slots, value, marker="o", markersize=3, **_LINES[name])
        axes.fill_between(slots, low, high, color=_LINES[name]["color"], alpha=0.15, linewidth=0)
    axes.axvline(factor * design.dt * len(design.pulses[DESIGNED].heights), color="#999999", linewidth=0.8)
    error_axis(axes, errors.min() / _ERROR_ROOM, errors.max() * _ERROR_ROOM)
    axes.set(ylabel="Predicted error (%)", xlim=(0, None))
    axes.legend()
    return figure


def _in_percent(error: Predicted) -> str:
    margin = (error.high - error.low) / 2
    return f"{percent(error.value, margin)} % ({percent(error.low, margin)}–{percent(error.high, margin)})"


def _as_factor(ratio: Predicted) -> str:
    return f"{ratio.value:.2f} ({ratio.low:.2f}–{ratio.high:.2f})"


def _row(name: str, pulse: TriedPulse, reference: str) -> dict[str, str]:
    return {
        "Pulse": _TITLES[name],
        "Error": _in_percent(pulse.error),
        f"Over {_TITLES[reference].lower()}": "1" if name == reference else _as_factor(pulse.ratio),
        "Largest height": f"{abs(pulse.heights).max():.3g}",
        "Peak photons": f"{pulse.photons.max():.2f}",
        "Left": f"{100 * pulse.photons[:, -1].max():.1f} %",
    }


def _findings(design: PulseDesign) -> Iterator[str]:
    def shown(samples: float) -> str:
        return format_time(samples * design.dt, design.time_unit)

    designed = design.pulses[DESIGNED]
    yield (
        f"In a slot of {shown(len(design.heights))} the designed pulse should misread {_in_percent(design.error)} of "
        f"the shots. That is {_as_factor(design.ratio)} times the errors of {_REFERENCES[design.reference]}."
    )
    if len(designed.heights) < len(design.heights):
        yield f"Every pulse here ends within {shown(len(designed.heights))}, as the twin knows nothing of longer times."
    if not design.is_recommended:
        yield f"There is little to gain, so we recommend no change. {_UNCHANGED[design.reference]}"
        return
    as_good = [name for name in _RIVALS if design.pulses[name].error.value <= _AS_WELL * design.error.value]
    if as_good:
        yield f"We recommend the change. Tuned on the same twin, {_RIVALS[as_good[0]]} does as well; see pulse.json."
    else:
        yield "We recommend the change. Neither a two-step pulse nor CLEAR, tuned on the same twin, does as well."


def verdict_section(design: PulseDesign) -> Section:
    rows = [_row(name, design.pulses[name], design.reference) for name in _TITLES if name in design.pulses]
    caption = "Predictions, with 95 % intervals. Photons are over the played peak."
    findings = [*_findings(design), _UNTRIED]
    return Section("The design", [Table.of_rows(rows, caption)], findings, warnings=design.remarks)


@styled()
def figure_sections(design: PulseDesign) -> list[Section]:
    pulses = Picture(
        "pulses",
        "Above, the pulses. Below, the photons that each puts in the resonator in each state, with the same dashes.",
        render(pulses_and_photons(design)),
    )
    slots = Picture(
        "slots",
        "Each point is a pulse of its own, with its 95 % interval. The vertical line is the chosen slot. The others "
        "get a quicker design, which a full one may better.",
        render(error_against_slot(design)),
    )
    rows = [
        [format_time(point.slot, design.time_unit), _in_percent(point.designed), _in_percent(point.square)]
        for point in design.curve
    ]
    table = Table(["Slot", "Designed", "Square"], rows, "Predicted errors")
    note = (
        "A square pulse has the played pulse's usual height. It is the longest that leaves under 1 % of the played "
        "photons in a quarter of the setups that the shots allow, so that no gain over it is overstated."
    )
    return [
        Section("Pulses and photons", pictures=[pulses]),
        Section("Shorter and longer slots", [table], pictures=[slots], notes=[note]),
    ]
