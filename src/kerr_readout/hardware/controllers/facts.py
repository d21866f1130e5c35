"""What an export knows of how its shots were taken, and what it must ask."""

from dataclasses import replace

from kerr_readout.baselines.filters import Filter
from kerr_readout.errors import InputError, SettingError, warn
from kerr_readout.hardware.controllers import CONTROLLERS
from kerr_readout.hardware.controllers.contract import scale_of
from kerr_readout.hardware.kernel import Kernel
from kerr_readout.hardware.request import Request
from kerr_readout.records.acquisition import CONTROLLER_TITLES, Acquisition


def facts_of(method: Filter, request: Request, index: int, qubits: int) -> Acquisition:
    """With every fact that the target needs. A wrong guess would give weights that load, and read at chance."""
    controller = CONTROLLERS[request.target]
    are_points = method.samples == 1
    taken = _described(method, request, index, qubits)
    if controller.is_in_counts and not are_points and request.volts_per_count != 1:
        taken = replace(taken, scale=request.count(stated=taken.scale))
    needs = ("scale",) if are_points else controller.needs_of(taken)
    if unstated := [f"acquisition.{key}" for key in needs if getattr(taken, key) is None]:
        example = "are as the controller reported them, give acquisition.scale=1"
        raise InputError(
            f"target={request.target} needs {', '.join(unstated)}, which the shots do not state. If they "
            f"{example if are_points else controller.example}. The keys are described in docs/controllers.md."
        )
    return taken


def _described(method: Filter, request: Request, index: int, qubits: int) -> Acquisition:
    """By the shots' file, and by the user, who may state a fact for all the qubits or as a list."""
    stated = dict(request.acquisition)
    for key, value in request.acquisition.items():
        if isinstance(value, list | tuple):
            if len(value) != qubits:
                raise SettingError(f"acquisition.{key}", f"lists {len(value)} values, for {qubits} qubit(s).")
            stated[key] = value[index]
    kept = method.calibration.acquisition
    if stated.get("controller") not in (None, kept.controller):
        kept = Acquisition()  # another controller's facts do not carry over
    taken = kept.stating(stated)
    if taken.controller not in (None, request.target):
        raise InputError(
            f"This model's shots were taken on {CONTROLLER_TITLES[taken.controller]}, and another controller has its "
            f"own gain, phase and delay. Use target={taken.controller}, or take shots on this one."
        )
    return taken


def warn_of_other_unit(kernel: Kernel, taken: Acquisition, target: str) -> None:
    """For traces that no scope could have given in the unit that is stated."""
    most = CONTROLLERS[target].full_scale
    reach = abs(kernel.usual).max() / scale_of(taken)
    if most and kernel.method.samples > 1 and reach > 2**0.5 * most:
        warn(
            f"The shots reach {reach:.3g}, and the scope ends at {most:g}. They are in another unit, and the threshold "
            "is wrong until acquisition.scale gives it."
        )
