"""Designing the readout pulse of each qubit that has a twin, and writing its files."""

import io
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
from lightning.pytorch.loggers import TensorBoardLogger
from pydantic import SkipValidation

from kerr_readout.data.shots import alias
from kerr_readout.data.spec import names_in
from kerr_readout.defaults import preset
from kerr_readout.design.pulse.design import PulseDesign, TriedPulse, design_for
from kerr_readout.design.pulse.request import PulseRequest
from kerr_readout.design.pulse.tuning import Monitor
from kerr_readout.errors import InputError, warn
from kerr_readout.export.controllers.contract import real_imag
from kerr_readout.export.linear import Kernel
from kerr_readout.export.request import filled, folder_names
from kerr_readout.files import Files, json_text, output_in, require_not_input, user_path, warn_of_earlier
from kerr_readout.methods.qubits import Model, Qubits, each_qubit, unwrapped
from kerr_readout.methods.storage.saving import contents_of, model_bytes
from kerr_readout.report.page import page_text
from kerr_readout.report.pulse import figure_sections, verdict_section
from kerr_readout.report.tensorboard import open_logger
from kerr_readout.settings import Positive, validated
from kerr_readout.simulate.system import Played, Quantity, played_file
from kerr_readout.threads import kernels_only, one_blas_thread
from kerr_readout.twin.model import Twin

_USUAL = preset("pulse")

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
        "heights": real_imag(pulse.heights),
    }


@validated
def design_pulse(
    model: SkipValidation[Model],
    played: SkipValidation[Played],
    *,
    slot: Quantity | None = None,
    error: Quantity | None = None,
    out: str | Path | None = None,
    qubit: str | Sequence[str] | None = None,
    amplitude: Positive | None = None,
    bandwidth: Quantity | None = None,
    grid: Quantity | None = None,
    quadratures: int = _USUAL.quadratures,
    cautious: bool | None = None,
    progress: bool = False,
) -> PulseDesign | dict[str, PulseDesign]:
    """What `pulse.py` does: design the pulse that reads best within a slot, and leaves the resonator empty.

    It keeps within the played pulse's photons, as far as the shots can tell. The design has the pulse's `heights`, its
    `slot`, the predicted `error`, that error's `ratio` to a square pulse's, whether a change `is_recommended`, and a
    starting `filter`. Several qubits give a dictionary of designs by name.

    Examples:
        >>> shots = kr.simulate_file("lab", "lab.h5")
        >>> twin = kr.Twin().fit(kr.read_records("lab.h5"))
        >>> kr.design_pulse(twin, played="1280ns", slot="400ns").heights.shape  # (samples,)
        (100,)

    Args:
        model: A fitted `Twin`, or a feedline or a `ChipReadout` of them.
        played: The envelope of the calibration shots, with one height for each of their samples, as an array or a
            .npy file; or the length of a square pulse of height 1, such as "800ns".
        slot: The time in which to drive, read and empty the resonator, such as "600ns".
        error: In the place of `slot`: find the shortest one that reaches this error, such as "0.5%" or 0.005.
        out: A folder for the pulse, its waveforms, its weights, a page and TensorBoard's events.
        qubit: Of a feedline or a chip, only this qubit or these.
        amplitude: The generator's largest height, in the unit of `played`. None is 2.5 times the usual played height.
        bandwidth: The envelope has 99 % of its energy below this, such as "50MHz". None is no limit, or on a feedline
            the distance to the nearest tone.
        grid: The generator's time step, such as "4ns". None is the record's.
        quadratures: 2 allows a complex pulse.
        cautious: Whether each state stays within its own played photons, which rise and fall only once. None is
            cautious if the shots show leakage.
        progress: Show progress bars.
    """
    request = PulseRequest(played, slot, error, amplitude, bandwidth, grid, quadratures, cautious)
    qubits = Qubits.of(model)
    twins = _chosen_twins(qubits, qubit)
    designs = _designs(qubits, twins, request, None if out is None else user_path(out), progress)
    return designs if len(twins) > 1 else next(iter(designs.values()))


def _chosen_twins(model: Qubits, qubit: str | Sequence[str] | None) -> dict[str, Twin]:
    methods = {name: unwrapped(method) for name, method in model.by_name.items()}
    twins = {name: method for name, method in methods.items() if isinstance(method, Twin)}
    if len(twins) < len(methods):
        raise InputError(
            f"A pulse is designed on a twin, and this model is a {model.class_name}. A run on traces keeps its twin "
            "in baselines/twin.safetensors."
        )
    return {name: twins[name] for name in model.named(names_in(qubit))}


def _designs(
    model: Qubits, twins: dict[str, Twin], request: PulseRequest, out: Path | None, progress: bool
) -> dict[str, PulseDesign]:
    """One qubit's trouble gets a warning, unless it is everyone's."""
    folders = {name: "" if len(twins) == 1 else f"{own}/" for name, own in folder_names(list(twins)).items()}

    def designed(logger: TensorBoardLogger | None) -> dict[str, PulseDesign]:
        def design(name: str) -> PulseDesign:
            monitor = Monitor(logger, progress, prefix=folders[name])
            return design_for(twins[name], request, _distance_to_neighbour(model, name), monitor)

        # The tensors are small, and more threads would only wait for each other.
        with one_blas_thread(), kernels_only():
            designs, failed = each_qubit(list(twins), design, progress)
        for name, reason in failed.items():
            warn(f"{name} gets no pulse: {reason}", stacklevel=4)
        return designs

    if out is None:
        return designed(None)
    names = [folder + name for folder in folders.values() for name in FILE_NAMES]
    for name in names:
        require_not_input(out / name, [played_file(request.played)])
    settings = asdict(request) | {"played": played_file(request.played) or np.array2string(np.asarray(request.played))}
    with output_in(out, names, "pulse") as output, open_logger(output) as logger:
        # An earlier design's pulse must not pass for that of a qubit which now gets none.
        output.stale.update(out / name for name in names if (out / name).exists())
        designs = designed(logger)
        for name, own in designs.items():
            output.add({folders[name] + file: content for file, content in pulse_files(own, name, settings).items()})
    warn_of_earlier(out, "pulse", names)
    return designs


def _distance_to_neighbour(model: Qubits, name: str) -> float | None:
    """On a feedline, in cycles a sample. A pulse with more bandwidth would drive the neighbour's resonator."""
    if not model.is_line or len(model.methods) == 1:
        return None
    tones = model.tones
    index = list(model.by_name).index(name)
    return float(alias(np.delete(tones, index) - tones[index], channels=1).min())
