"""task=parity."""

from kerr_readout.errors import InputError
from kerr_readout.quantum.simulator import Simulator
from kerr_readout.readout.model import Readout
from kerr_readout.records.records import Relabel
from kerr_readout.records.shots import by_qubit
from kerr_readout.report.page import Section
from kerr_readout.tasks.classify.comparison import Comparison
from kerr_readout.tasks.parity.monitors import ParitySettings, build_monitors, by_parity, monitored_shots
from kerr_readout.tasks.parity.section import parity_section
from kerr_readout.tasks.sources import Splits
from kerr_readout.tasks.task import Task, fitted_network, simulated


class ParityTask(ParitySettings, Task):
    __doc__ = f"Monitors two qubits' parity with the fitted readout. {ParitySettings.__doc__}"

    @property
    def relabel(self) -> Relabel | None:
        return by_parity if self.head == "parity" else None

    def require(self, simulator: Simulator | None) -> None:
        self.check(simulated(simulator))

    def sections(self, comparison: Comparison, splits: Splits, seed: int) -> list[Section]:
        simulator = simulated(splits.simulator)
        readout = fitted_network(comparison)
        if not isinstance(readout, Readout):
            raise InputError(f"Parity is monitored by a network, and this model is a {type(readout).__name__}.")
        monitors = build_monitors(readout, by_qubit(splits.only().train)[0], simulator, self, seed)
        return [parity_section(readout, monitors, monitored_shots(simulator, self, seed))]
