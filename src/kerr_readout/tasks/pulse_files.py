"""The files of one qubit's designed pulse."""

import io
from typing import Any

import numpy as np

from kerr_readout.classifier.storage.files import model_bytes
from kerr_readout.classifier.storage.saving import contents_of
from kerr_readout.design.pulse.design import PulseDesign, TriedPulse
from kerr_readout.files import json_text
from kerr_readout.hardware.controllers.contract import as_pairs
from kerr_readout.hardware.kernel import Kernel
from kerr_readout.hardware.templates import filled
from kerr_readout.outputs import Files
from kerr_readout.report.page import page_text
from kerr_readout.report.pulse import figure_sections, verdict_section

VERSION = 1
FILE_NAMES = ("pulse.npy", "pulse.json", "pulse.html", "waveforms.py", "weights.npy", "filter.safetensors", "README.md")


def pulse_files(design: PulseDesign, qubit: str, settings: dict[str, Any]) -> Files:
    sections = [verdict_section(design), *figure_sections(design)]
    files: Files = {
        "pulse.npy": _array_bytes(design.heights),
        "pulse.json": json_text(_summary(design, qubit)),
        "pulse.html": page_text(f"A readout pulse for {qubit}", sections, settings),
        "waveforms.py": filled("pulse/waveforms.py.txt"),
        "filter.safetensors": model_bytes(contents_of(design.filter)),
        "README.md": filled("pulse/README.md"),
    }
    # Complex weights can hold I and Q, and no further channel.
    if design.filter.channels <= 2:
        files["weights.npy"] = _array_bytes(Kernel.of(design.filter).weights)
    return files


def _array_bytes(array: np.ndarray) -> bytes:
    buffer = io.BytesIO()
    np.save(buffer, array, allow_pickle=False)
    return buffer.getvalue()


def _summary(design: PulseDesign, qubit: str) -> dict[str, Any]:
    return {
        "version": VERSION,
        "qubit": qubit,
        "dt": design.dt,
        "time_unit": design.time_unit,
        "slot": design.slot,
        "recommended": design.is_recommended,
        "reference": design.reference,
        "warnings": design.remarks,
        "curve": [
            {"slot": point.slot, "designed": point.designed._asdict(), "square": point.square._asdict()}
            for point in design.curve
        ],
        "pulses": {name: _pulse_summary(pulse) for name, pulse in design.pulses.items()},
    }


def _pulse_summary(pulse: TriedPulse) -> dict[str, Any]:
    return {
        "error": pulse.error._asdict(),
        "ratio": pulse.ratio._asdict(),
        "peak_photons": pulse.photons.max(axis=1),
        "photons_left": pulse.photons[:, -1],
        "heights": as_pairs(pulse.heights),
    }
