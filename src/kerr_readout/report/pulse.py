"""The sections of pulse.html."""

from collections.abc import Iterator

from kerr_readout.design.pulse.design import PulseDesign, TriedPulse
from kerr_readout.design.pulse.forecast import Predicted
from kerr_readout.design.pulse.search import PLAYED, SQUARE
from kerr_readout.design.pulse.shapes import CLEAR, DESIGNED, TWO_STEP
from kerr_readout.records.units import format_time
from kerr_readout.report import pulse_figures, style
from kerr_readout.report.numbers import percent
from kerr_readout.report.page import Picture, Section
from kerr_readout.report.table import Table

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


@style.styled()
def figure_sections(design: PulseDesign) -> list[Section]:
    pulses = Picture(
        "pulses",
        "Above, the pulses. Below, the photons that each puts in the resonator in each state, with the same dashes.",
        style.render(pulse_figures.pulses_and_photons(design)),
    )
    slots = Picture(
        "slots",
        "Each point is a pulse of its own, with its 95 % interval. The vertical line is the chosen slot. The others "
        "get a quicker design, which a full one may better.",
        style.render(pulse_figures.error_against_slot(design)),
    )
    rows = [
        [format_time(point.slot, design.time_unit), _in_percent(point.designed), _in_percent(point.square)]
        for point in design.curve
    ]
    table = Table(["Slot", "Designed", "Square"], rows, "Predicted errors")
    note = (
        "A square pulse has the played pulse's usual height. It is the longest that leaves under 1 % of the played "
        "photons in a quarter of the circuits that the shots allow, so that no gain over it is overstated."
    )
    return [
        Section("Pulses and photons", pictures=[pulses]),
        Section("Shorter and longer slots", [table], pictures=[slots], notes=[note]),
    ]
