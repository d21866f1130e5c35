"""Where, and by which solver, a fitted model's networks are integrated."""

import copy
from typing import TypeVar

from kerr_readout.classifier.model import AnyModel, qubits_of, unwrapped
from kerr_readout.readout.model import Readout
from kerr_readout.reservoir.solver import Solver

SameModel = TypeVar("SameModel", bound=AnyModel)


def networks_of(model: AnyModel) -> list[Readout]:
    return [qubit for qubit in map(unwrapped, qubits_of(model)) if isinstance(qubit, Readout)]


def running_with(model: SameModel, solver: str | Solver | None, device: str | None) -> SameModel:
    """The model, or a copy of it if that changes anything. None keeps its own solver or device."""
    is_in_place = all(device in (None, str(network.reservoir.gamma.device)) for network in networks_of(model))
    if not networks_of(model) or (is_in_place and not solver):
        return model
    moved = copy.deepcopy(model)
    for network in networks_of(moved):
        network.solver = Solver.of(solver) if solver else network.solver
        network.to(device)
    return moved
