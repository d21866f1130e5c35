"""On synthetic lab devices: a designed pulse and its rivals, each played on the true device."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from benchmarks.devices import DEVICES, PulsedDevice
from kerr_readout.design.pulse.design import SQUARE
from kerr_readout.design.pulse.tuning import CLEAR, DESIGNED, TWO_STEP
from kerr_readout.errors import InputError
from kerr_readout.methods.score import fidelity_on
from kerr_readout.report.page import Table
from kerr_readout.twin.model import Twin
from kerr_readout.workflows.paper.experiment import Experiment, Findings
from kerr_readout.workflows.pulse import design_pulse

_PLAYED = np.ones(220)
_SLOTS_NS = (640, 960)
_CALIBRATION_SHOTS = 4000
_TEST_SHOTS = 40_000
_RATIOS = {DESIGNED: "Designed", CLEAR: "CLEAR", TWO_STEP: "Two-step"}
_HEADER = ["Device", "Square (%)", *_RATIOS.values(), "Designed (%)", "Predicted (%)", "Peak", "Left (%)"]


class _Played(NamedTuple):
    """Each pulse's error, and of the designed one the forecast's interval and the photons over the played peak."""

    errors: dict[str, float]
    low: float
    high: float
    peak: float
    left: float

    @property
    def ratios(self) -> list[float]:
        return [self.errors[name] / self.errors[SQUARE] for name in _RATIOS]

    def cells(self) -> list[str]:
        return [
            f"{100 * self.errors[SQUARE]:.2f}",
            *(f"{ratio:.2f}" for ratio in self.ratios),
            f"{100 * self.errors[DESIGNED]:.2f}",
            f"{100 * self.low:.2f}–{100 * self.high:.2f}",
            f"{self.peak:.3f}",
            f"{100 * self.left:.2f}",
        ]


def _error(experiment: Experiment, device: PulsedDevice) -> float:
    """As a lab would find it: by a new twin, on further shots."""
    twin = Twin().fit(device.records(experiment.size(_CALIBRATION_SHOTS, 400), experiment.seed + 1))
    return 1 - fidelity_on(twin, device.records(experiment.size(_TEST_SHOTS, 1000), experiment.seed + 2))


def _designed_and_played(experiment: Experiment, device: PulsedDevice, twin: Twin, slot: int) -> _Played:
    design = design_pulse(twin, _PLAYED, slot=f"{slot}ns")
    assert not isinstance(design, dict)
    errors = {name: _error(experiment, device.within(design.pulses[name].heights)) for name in (SQUARE, *_RATIOS)}
    return _Played(errors, design.error.low, design.error.high, *device.peak_and_left(design.heights))


def _table(slot: int, played: dict[str, _Played], refusals: list[str]) -> Table:
    rows = [[name, *each.cells()] for name, each in played.items()]
    if played:
        means = [f"{mean:.2f}" for mean in np.mean([each.ratios for each in played.values()], axis=0)]
        rows.append(["Mean", "", *means, "", "", "", ""])
    caption = f"A slot of {slot} ns. The three ratios are of each pulse's errors to the square pulse's."
    return Table(_HEADER, rows, " ".join([caption, *refusals]))


def pulses(experiment: Experiment) -> Findings:
    # No pulse can mend a wrong preparation, which would only pull every ratio towards 1.
    devices = {
        name: replace(PulsedDevice(**vars(device)), misprepared=0).playing(_PLAYED)
        for name, device in list(DEVICES.items())[: experiment.size(len(DEVICES), 1)]
    }
    twins = {name: Twin().fit(device.records(_CALIBRATION_SHOTS, experiment.seed)) for name, device in devices.items()}
    findings = Findings()
    for slot in experiment.size(_SLOTS_NS, _SLOTS_NS[:1]):
        played, refusals = {}, []
        for name, device in devices.items():
            try:
                played[name] = _designed_and_played(experiment, device, twins[name], slot)
            except InputError as error:
                refusals.append(f"{name} got no pulse. {error}")
        findings.tables.append(_table(slot, played, refusals))
        findings.data[f"{slot} ns"] = {name: each._asdict() for name, each in played.items()}
    return findings
