"""task=tomography."""

from kerr_readout.quantum.simulator import Simulator
from kerr_readout.readout.model import Readout
from kerr_readout.report.page import Section
from kerr_readout.tasks.classify.comparison import Comparison
from kerr_readout.tasks.sources import Splits
from kerr_readout.tasks.task import Task, fitted_network, simulated
from kerr_readout.tasks.tomography.measurement import TomographySettings, run_tomography
from kerr_readout.tasks.tomography.section import tomography_section


class TomographyTask(TomographySettings, Task):
    __doc__ = f"Reconstructs prepared states through the fitted readout.\n{TomographySettings.__doc__}"

    def require(self, simulator: Simulator | None) -> None:
        self.check(simulated(simulator))

    def sections(self, comparison: Comparison, splits: Splits, seed: int) -> list[Section]:
        readout = fitted_network(comparison)
        section = tomography_section(run_tomography(readout, simulated(splits.simulator), self, seed))
        if not isinstance(readout, Readout):
            section.findings.insert(0, f"The stored {type(readout).__name__} takes the head's place here.")
        return [section]
