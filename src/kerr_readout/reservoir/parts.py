"""Everything that a fitted `Readout` is made of."""

from dataclasses import dataclass, field
from typing import Any

from kerr_readout.data.acquisition import Acquisition
from kerr_readout.data.copies import SeenShots
from kerr_readout.methods.calibration import Calibration, Origin, Provenance, Reference
from kerr_readout.methods.checks.guard import Guard
from kerr_readout.methods.frontend import Frontend
from kerr_readout.reservoir.head import HeadSettings, LinearHead
from kerr_readout.reservoir.kerr import KerrReservoir
from kerr_readout.reservoir.solver import Solver


@dataclass(eq=False)
class ReadoutParts:
    """The arguments of `Readout`'s second form, in their released order."""

    frontend: Frontend
    reservoir: KerrReservoir
    head: LinearHead
    states: tuple[str, ...]
    dt: float
    time_unit: str
    samples: int
    readout_index: int
    settings: HeadSettings
    reference: Reference = field(default_factory=dict)
    notes: dict[str, Any] = field(default_factory=dict)
    solver: str | Solver | None = None
    guard: Guard | None = None
    seen: SeenShots = field(default_factory=SeenShots.none)
    provenance: Provenance = field(default_factory=Provenance)
    origin: Origin = field(default_factory=Origin)
    acquisition: Acquisition = field(default_factory=Acquisition)

    def calibration(self) -> Calibration:
        return Calibration(
            tuple(self.states),
            self.dt,
            self.time_unit,
            self.samples,
            self.frontend,
            self.frontend.ends(self.samples),
            self.readout_index,
            self.guard,
            self.seen,
            dict(self.reference),
            self.provenance,
            dict(self.notes),
            self.origin,
            self.acquisition,
        )
