"""Designing the readout pulse of each qubit that has a twin."""

from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path

import numpy as np
from lightning.pytorch.loggers import TensorBoardLogger

from kerr_readout.classifier.each_qubit import each_qubit
from kerr_readout.classifier.feedline import Feedline
from kerr_readout.classifier.model import AnyModel, as_model, by_name, class_name, tones_of, unwrapped
from kerr_readout.design.pulse.design import PulseDesign, design_for
from kerr_readout.design.pulse.request import PulseRequest
from kerr_readout.design.pulse.tuning import Monitor
from kerr_readout.errors import InputError, SettingError, warn
from kerr_readout.files import require_not_input, user_path
from kerr_readout.hardware.folder import folder_names
from kerr_readout.outputs import output_in, warn_of_earlier
from kerr_readout.records.places import listed
from kerr_readout.records.shots import alias
from kerr_readout.records.spec import names_in
from kerr_readout.report.tensorboard import open_logger
from kerr_readout.tasks.pulse_files import FILE_NAMES, pulse_files
from kerr_readout.threads import kernels_only, one_blas_thread
from kerr_readout.twin.driven.played import Played, Quantity, played_file
from kerr_readout.twin.model import Twin


def design_pulse(
    model: AnyModel,
    played: Played,
    *,
    slot: Quantity | None = None,
    error: Quantity | None = None,
    out: str | Path | None = None,
    qubit: str | Sequence[str] | None = None,
    amplitude: float | None = None,
    bandwidth: Quantity | None = None,
    grid: Quantity | None = None,
    quadratures: int = 1,
    cautious: bool | None = None,
    progress: bool = False,
) -> PulseDesign | dict[str, PulseDesign]:
    """What `pulse.py` does: design the pulse that reads best within a slot, and leaves the resonator empty.

    It keeps within the played pulse's photons, as far as the shots can tell. The design has the pulse's `heights`, its
    `slot`, the predicted `error`, that error's `ratio` to a square pulse's, whether a change `is_recommended`, and a
    starting `filter`. Several qubits give a dictionary of designs by name.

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
    model = as_model(model)
    twins = _chosen_twins(model, qubit)
    designs = _designs(model, twins, request, None if out is None else user_path(out), progress)
    return designs if len(twins) > 1 else next(iter(designs.values()))


def _chosen_twins(model: AnyModel, qubit: str | Sequence[str] | None) -> dict[str, Twin]:
    methods = {name: unwrapped(method) for name, method in by_name(model).items()}
    twins = {name: method for name, method in methods.items() if isinstance(method, Twin)}
    if len(twins) < len(methods):
        raise InputError(
            f"A pulse is designed on a twin, and this model is a {class_name(model)}. A run on traces keeps its twin "
            "in baselines/twin.safetensors."
        )
    if unknown := [name for name in names_in(qubit) if name not in twins]:
        raise SettingError("qubit", f"names {listed(unknown)}, but the model has {listed(list(twins))}.")
    return {name: twins[name] for name in names_in(qubit) or twins}


def _designs(
    model: AnyModel, twins: dict[str, Twin], request: PulseRequest, out: Path | None, progress: bool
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


def _distance_to_neighbour(model: AnyModel, name: str) -> float | None:
    """On a feedline, in cycles a sample. A pulse with more bandwidth would drive the neighbour's resonator."""
    if not isinstance(model, Feedline) or len(model.qubits) == 1:
        return None
    tones = tones_of(model)
    index = list(by_name(model)).index(name)
    return float(alias(np.delete(tones, index) - tones[index], channels=1).min())
