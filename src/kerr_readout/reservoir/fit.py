"""Fitting a head to a frozen reservoir in one call, or to each of many."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from kerr_readout.data.records import Records
from kerr_readout.errors import InputError, SettingError
from kerr_readout.methods.fidelity import Score
from kerr_readout.methods.score import score
from kerr_readout.reservoir.head import HeadSettings
from kerr_readout.reservoir.kerr import KerrReservoir
from kerr_readout.reservoir.readout import Driver, Readout, plain_loop
from kerr_readout.reservoir.solver import Solver
from kerr_readout.threads import map_threads, one_blas_thread

if TYPE_CHECKING:
    from lightning import Trainer


def fit_readout(
    train: Records,
    reservoir: KerrReservoir,
    head: HeadSettings | None = None,
    *,
    calibrate: bool | None = None,
    intermediate_frequency: float | str | None = None,
    solver: str | Solver | None = None,
    trainer: "Trainer | None" = None,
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
    if trainer is not None and driver is not None:
        raise SettingError("trainer", "and driver both say what runs the fit. Give one.")
    readout = Readout(reservoir, head, solver=solver, driver=trainer or driver)
    return readout.fit(train, calibrate=calibrate, intermediate_frequency=intermediate_frequency)


def fit_ensemble(
    train: Records | Sequence[Records],
    reservoirs: Sequence[KerrReservoir],
    test: Records,
    head: HeadSettings | None = None,
) -> list[tuple[Readout, Score]]:
    """`fit_readout` and `score` for each reservoir, with the fused solver, a network to each core.

    Args:
        train: One set of shots for all, or one a reservoir.
        reservoirs: The networks.
        test: What they are scored on. To choose among them, pass validation shots, and score the winner on others.
        head: The loss and its penalty.
    """
    sets = [train] * len(reservoirs) if isinstance(train, Records) else train
    if len(sets) != len(reservoirs):
        raise InputError(
            f"Expected one training set, or one for each of {len(reservoirs)} reservoirs; got {len(sets)}."
        )

    def fit_and_score(index: int) -> tuple[Readout, Score]:
        readout = fit_readout(sets[index], reservoirs[index], head, solver="fused", driver=plain_loop)
        return readout, score(readout, test)

    with one_blas_thread():
        return map_threads(fit_and_score, range(len(reservoirs)))
