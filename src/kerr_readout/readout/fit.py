"""Fitting a head to a frozen reservoir in one call."""

from typing import Any

from kerr_readout.errors import SettingError
from kerr_readout.readout.head import HeadSettings
from kerr_readout.readout.model import Driver, Readout
from kerr_readout.records.records import Records
from kerr_readout.reservoir.network import KerrReservoir
from kerr_readout.reservoir.solver import Solver


def fit_readout(
    train: Records,
    reservoir: KerrReservoir,
    head: HeadSettings | None = None,
    *,
    calibrate: bool | None = None,
    intermediate_frequency: float | str | None = None,
    solver: str | Solver | None = None,
    trainer: Any = None,
    driver: Driver | None = None,
) -> Readout:
    """Fit a head, and choose the readout time, from these shots alone. The reservoir is not changed.

    Args:
        train: Labelled shots.
        reservoir: The frozen network.
        head: The loss and its penalty.
        calibrate: Derive the gate, offset, common pulse, rotation, gain and timescale from the shots. None does so
            unless they are simulated, when the currents go in as they are and γ is in units of κ.
        intermediate_frequency: Demodulate at this frequency, such as "50MHz". None looks for a tone.
        solver: "torchdiffeq", "fused" or a `Solver`, for the fit and every later prediction. None fits through
            torchdiffeq and predicts through the fused loop.
        trainer: Your own `lightning.Trainer`, with its callbacks and loggers. An epoch is one Newton step.
        driver: A function that runs the fit in place of a Trainer.
    """
    if trainer is not None:
        from kerr_readout.readout.driver import LightningDriver  # slow to import

        if driver is not None:
            raise SettingError("trainer", "and driver both say what runs the fit. Give one.")
        driver = LightningDriver(trainer=trainer)
    readout = Readout(reservoir, head, solver=solver, driver=driver)
    return readout.fit(train, calibrate=calibrate, intermediate_frequency=intermediate_frequency)
