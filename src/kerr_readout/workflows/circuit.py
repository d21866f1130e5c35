"""A network as a chip: its parameters, and how it bears fabrication errors and noise."""

import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from kerr_readout.data.records import Records
from kerr_readout.data.units import SIMULATION_UNIT, parse_frequency
from kerr_readout.errors import InputError, SettingError, require_positive, warn
from kerr_readout.export.circuit import NoiseSettings, RobustnessSettings, noise_study, robustness, to_circuit
from kerr_readout.export.request import write_export
from kerr_readout.files import json_text, require_free
from kerr_readout.methods.qubits import AnyModel, ChipReadout, Feedline, check_shots, class_name, labelled_for
from kerr_readout.report.circuit import circuit_section, noise_section, robustness_section
from kerr_readout.report.page import page_text
from kerr_readout.reservoir.readout import Readout
from kerr_readout.tasks.split import Split, unseen

CHIP_VERSION = 1
_FILES = ("chip.json", "chip.html")
# Every fabricated copy reads all the test shots.
_MOST_TEST_SHOTS = 20_000
# Enough for the median of each node's peak.
_PHOTON_SHOTS = 1000
_MEGA = 1e6


@dataclass(frozen=True)
class CircuitSettings:
    """As the keys of `export.py`."""

    kappa: float | str | None
    photon_scale: float
    robustness: RobustnessSettings
    noise: NoiseSettings
    seed: int
    progress: bool

    def __post_init__(self) -> None:
        require_positive("photon_scale", self.photon_scale)


def circuit_network(model: AnyModel, settings: CircuitSettings, folder: Path) -> Readout:
    """Refuse, before any shot is made or read, what cannot become a chip in this folder."""
    if isinstance(model, ChipReadout):
        raise InputError("target=chip takes one qubit's network. Choose it with data.qubit, or try target=c.")
    if not isinstance(model, Readout):
        what = "Feedline" if isinstance(model, Feedline) else class_name(model)
        raise InputError(f"target=chip takes one qubit's network, not a {what}. Try target=c.")
    require_free(folder, list(_FILES))
    _unit_mhz(model, settings.kappa)
    return model


def export_circuit(
    readout: Readout, split: Split, has_test_count: bool, settings: CircuitSettings, folder: Path, shown: dict[str, Any]
) -> str:
    """Returns the report's text. `shown` is what the page lists as its settings."""
    unit_mhz = _unit_mhz(readout, settings.kappa)
    train = labelled_for(readout, split.train)[0]
    test = _test_shots(readout, split, has_test_count)
    power = readout.quadratures(train.traces[:_PHOTON_SHOTS]).unflatten(2, (-1, 2)).square().sum(dim=3) / 2
    peak_power = np.median(power.amax(dim=1).numpy(), axis=0)
    chip = to_circuit(readout.reservoir, unit_mhz, peak_power, settings.photon_scale)
    trials = robustness(readout, train, test, settings.robustness, settings.seed)
    sections = [circuit_section(chip, readout, unit_mhz), robustness_section(trials, len(train), len(test))]
    if settings.noise.amplifier:
        noise = replace(settings.noise, photon_scales=(*settings.noise.photon_scales, settings.photon_scale))
        results = noise_study(readout, train, test, noise, settings.seed, settings.progress)
        sections.append(noise_section(results, noise.window, len(train), len(test)))
    metrics = {key: value for section in sections for key, value in section.metrics.items()}
    contents = json_text({"version": CHIP_VERSION, **metrics}), page_text("From model to chip", sections, shown)
    write_export(folder, dict(zip(_FILES, contents, strict=True)))
    return "\n\n".join(section.text() for section in sections)


def _unit_mhz(readout: Readout, kappa: float | str | None) -> float:
    """The reservoir's unit of rate, over 2π, in MHz."""
    per_data_unit = readout.frontend.step / (readout.frontend.width * readout.dt)
    if readout.time_unit == "s":
        return per_data_unit / (math.tau * _MEGA)
    if readout.time_unit != SIMULATION_UNIT:
        raise InputError(
            "This model has no unit of time, so a chip's rates are unknown. Train it with, say, data.dt=2ns."
        )
    if kappa is None:
        raise SettingError("kappa", "is needed for a chip: the readout cavity's κ/2π, e.g. kappa=2MHz.")
    value, unit = parse_frequency("kappa", kappa)
    require_positive("kappa", value)
    return per_data_unit * (value / _MEGA if unit else value)


def _test_shots(readout: Readout, split: Split, has_test_count: bool) -> Records:
    """Those that never shaped the model, if there are any."""
    if split.test is None:
        raise InputError(
            "The file has too few shots to refit a chip on some and test it on others. Set data.train_shots."
        )
    fresh: list[Records] = []
    seen = 0
    for chunk in split.test:
        kept = labelled_for(readout, unseen(readout, chunk))[0]
        seen += len(chunk) - len(kept)
        if len(kept):
            fresh.append(kept)
        if sum(map(len, fresh)) <= _MOST_TEST_SHOTS:
            continue
        if has_test_count:
            raise SettingError(
                "data.test_shots", f"is limited to {_MOST_TEST_SHOTS:,} here, since each chip reads them all."
            )
        break
    if not fresh:
        raise InputError("Every one of these shots shaped the model, so they cannot test its chip. Give it others.")
    if seen:
        warn(f"{seen:,} shots that shaped the model are left out of the test.")
    test = Records.concatenate(fresh).at_most(_MOST_TEST_SHOTS)
    test.require_every_state("test")
    check_shots(readout, test)
    return test
