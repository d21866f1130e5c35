"""What a task may add to a run. Its config names the subclass as `_target_`, and holds its fields."""

from dataclasses import dataclass

from kerr_readout.data.records import Relabel
from kerr_readout.errors import InputError
from kerr_readout.methods.classifier import Classifier
from kerr_readout.simulate.simulator import Simulator
from kerr_readout.simulate.system import System
from kerr_readout.tasks.comparison import Comparison
from kerr_readout.tasks.plan import NETWORK, Plan
from kerr_readout.tasks.sources import Splits


@dataclass(frozen=True)
class Task:
    """Telling which state was prepared. Every run does that, and a subclass adds to it."""

    @property
    def relabel(self) -> Relabel | None:
        """What merges the prepared states into the classes that the head learns."""
        return None

    def require(self, simulator: Simulator | None) -> None:
        """Refuse, before any work is done, what the task cannot run on. A file has no simulator."""

    def run(self, comparison: Comparison, splits: Splits, plan: Plan) -> object:
        """Do the task with the run's network, and return what the report is to show."""


def require_simulated(simulator: Simulator | None) -> Simulator:
    if simulator is None:
        raise InputError("Tomography and parity compare with the simulated state, so they need simulated shots.")
    if not isinstance(simulator.system, System):
        raise InputError("Tomography and parity are for a System's qubits, not for a transmon or your own operators.")
    return simulator


def fitted_network(comparison: Comparison) -> Classifier:
    """The run's network, or the stored model in its place. A task cannot go on without it."""
    if NETWORK in comparison.left_out:
        raise InputError(comparison.left_out[NETWORK])
    return comparison.models[NETWORK].methods[0]
