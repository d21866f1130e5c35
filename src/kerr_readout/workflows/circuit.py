"""A network as a circuit: its parameters, and how it bears fabrication errors and noise."""

import math
from dataclasses import asdict, dataclass, replace
from pathlib import Path

import numpy as np

from kerr_readout.data.records import Records, Shots
from kerr_readout.data.units import SIMULATION_UNIT, parse_frequency
from kerr_readout.errors import InputError, SettingError, require_positive, warn
from kerr_readout.export.circuit import NoiseSettings, RobustnessSettings, noise_study, robustness, to_circuit
from kerr_readout.export.request import write_export
from kerr_readout.files import json_text, require_free
from kerr_readout.methods.qubits import Qubits
from kerr_readout.report.circuit import circuit_section, noise_section, robustness_section
from kerr_readout.report.page import page_text
from kerr_readout.reservoir.readout import Readout
from kerr_readout.settings import Positive, Seed, validated
from kerr_readout.tasks.sources import Source, splits_of
from kerr_readout.tasks.split import MOST_TRAIN_SHOTS, Split, unseen

CHIP_VERSION = 1
_FILES = ("chip.json", "chip.html")
# Every fabricated copy reads all the test shots.
_MOST_TEST_SHOTS = 20_000
# Enough for the median of each node's peak.
_PHOTON_SHOTS = 1000
_MEGA = 1e6


@validated
@dataclass(frozen=True)
class CircuitSettings:
    """The arguments of `export_model` for a circuit. Dictionaries become the settings that they describe."""

    kappa: float | str | None
    photon_scale: Positive
    robustness: RobustnessSettings
    noise: NoiseSettings
    train_shots: int | None
    test_shots: int | None
    seed: Seed


def export_circuit(model: Qubits, shots: Source | None, settings: CircuitSettings, folder: Path, progress: bool) -> str:
    """Returns the report's text."""
    readout = model.public()
    if model.is_chip:
        raise InputError("target=chip takes one qubit's network. Choose it with data.qubit, or try target=c.")
    if not isinstance(readout, Readout):
        what = "Feedline" if model.is_line else model.class_name
        raise InputError(f"target=chip takes one qubit's network, not a {what}. Try target=c.")
    require_free(folder, list(_FILES))
    unit_mhz = _unit_mhz(readout, settings.kappa)
    if shots is None:
        raise SettingError(
            "shots", "is needed: a circuit's photon numbers and robustness come from running shots on it."
        )
    counts = settings.train_shots, settings.test_shots
    if isinstance(shots, Shots) and counts == (None, None):
        counts = min(len(shots) // 2, MOST_TRAIN_SHOTS), None
    split = splits_of(shots, counts, "shot_counts/export_simulated", settings.seed, model, {}).only()
    train = model.labelled(split.train)[0]
    test = _test_shots(model, split, settings.test_shots is not None)
    power = readout.quadratures(train.traces[:_PHOTON_SHOTS]).unflatten(2, (-1, 2)).square().sum(dim=3) / 2
    peak_power = np.median(power.amax(dim=1).numpy(), axis=0)
    circuit = to_circuit(readout.reservoir, unit_mhz, peak_power, settings.photon_scale)
    trials = robustness(readout, train, test, settings.robustness, settings.seed)
    sections = [circuit_section(circuit, readout, unit_mhz), robustness_section(trials, len(train), len(test))]
    if settings.noise.amplifier:
        noise = replace(settings.noise, photon_scales=(*settings.noise.photon_scales, settings.photon_scale))
        results = noise_study(readout, train, test, noise, settings.seed, progress)
        sections.append(noise_section(results, noise.window, len(train), len(test)))
    metrics = {key: value for section in sections for key, value in section.metrics.items()}
    contents = (
        json_text({"version": CHIP_VERSION, **metrics}),
        page_text("From model to circuit", sections, asdict(settings)),
    )
    write_export(folder, dict(zip(_FILES, contents, strict=True)))
    return "\n\n".join(section.text() for section in sections)


def _unit_mhz(readout: Readout, kappa: float | str | None) -> float:
    """The reservoir's unit of rate, over 2π, in MHz."""
    per_data_unit = readout.frontend.step / (readout.frontend.width * readout.dt)
    if readout.time_unit == "s":
        return per_data_unit / (math.tau * _MEGA)
    if readout.time_unit != SIMULATION_UNIT:
        raise InputError(
            "This model has no unit of time, so a circuit's rates are unknown. Train it with, say, data.dt=2ns."
        )
    if kappa is None:
        raise SettingError("kappa", "is needed for a circuit: the readout cavity's κ/2π, e.g. kappa=2MHz.")
    value, unit = parse_frequency("kappa", kappa)
    require_positive("kappa", value)
    return per_data_unit * (value / _MEGA if unit else value)


def _test_shots(model: Qubits, split: Split, has_test_count: bool) -> Records:
    """Those that never shaped the model, if there are any."""
    if split.test is None:
        raise InputError(
            "The file has too few shots to refit a circuit on some and test it on others. Set data.train_shots."
        )
    fresh: list[Records] = []
    seen = 0
    for chunk in split.test:
        kept = model.labelled(unseen(model, chunk))[0]
        seen += len(chunk) - len(kept)
        if len(kept):
            fresh.append(kept)
        if sum(map(len, fresh)) <= _MOST_TEST_SHOTS:
            continue
        if has_test_count:
            raise SettingError(
                "data.test_shots", f"is limited to {_MOST_TEST_SHOTS:,} here, since each circuit reads them all."
            )
        break
    if not fresh:
        raise InputError("Every one of these shots shaped the model, so they cannot test its circuit. Give it others.")
    if seen:
        warn(f"{seen:,} shots that shaped the model are left out of the test.")
    test = Records.concatenate(fresh).at_most(_MOST_TEST_SHOTS)
    test.require_every_state("test")
    model.check(test)
    return test
