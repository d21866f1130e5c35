"""What an export knows of how its shots were taken, and what it must ask."""

from dataclasses import replace
from typing import NamedTuple

from kerr_readout.baselines.filters import Filter
from kerr_readout.errors import InputError, SettingError
from kerr_readout.hardware.controllers import CONTROLLERS
from kerr_readout.hardware.controllers.contract import scale_of
from kerr_readout.hardware.kernel import Kernel
from kerr_readout.hardware.request import Request
from kerr_readout.records.acquisition import CONTROLLER_TITLES, Acquisition


class Facts(NamedTuple):
    """How one qubit's shots were taken, and the keys that its export needs and nothing states."""

    taken: Acquisition
    unstated: list[str]


def facts_of(method: Filter, request: Request, index: int, qubits: int) -> Facts:
    """Shots that are described must be described in full.

    Released programs describe nothing, and must keep working. Their traces get the route that was documented for them.
    """
    controller = CONTROLLERS[request.target]
    are_points = method.samples == 1
    taken = _described(method, request, index, qubits)
    is_described = taken != Acquisition()
    if controller.is_in_counts and not are_points and request.volts_per_count != 1:
        taken = replace(taken, scale=request.count(stated=taken.scale))
    needs = ("scale",) if are_points else controller.needs_of(taken)
    unstated = [f"acquisition.{key}" for key in needs if getattr(taken, key) is None]
    if unstated and is_described:
        raise InputError(
            f"target={request.target} also needs {', '.join(unstated)}, which the shots do not state. "
            "The keys are described in docs/controllers.md."
        )
    return Facts(taken, unstated)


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


def doubts_on(kernel: Kernel, facts: Facts, target: str) -> list[str]:
    """Ask for what the shots do not say, and for a unit that cannot be right."""
    controller = CONTROLLERS[target]
    keys = ", ".join(facts.unstated)
    if kernel.method.samples == 1:
        question = (
            f"Nothing states {keys}, so the thresholds are in the points' own unit, and the loader will refuse them. "
            f"Give {keys}=1 if the points are as the controller reported them."
        )
        return [question] if facts.unstated else []
    doubts = []
    if facts.unstated:
        doubts.append(
            f"Nothing states {keys}. This export reads right only if the shots are {controller.route}. "
            "State those keys to confirm or correct that."
        )
    reach = abs(kernel.usual).max() / scale_of(facts.taken)
    if controller.full_scale and reach > 2**0.5 * controller.full_scale:
        doubts.append(
            f"The shots reach {reach:.3g}, and the scope ends at {controller.full_scale:g}. They are in another unit, "
            "and the threshold is wrong until acquisition.scale gives it."
        )
    return doubts
