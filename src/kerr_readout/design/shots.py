"""The simulated shots of a design, from one device or from several that have drifted."""

import itertools
import math
from dataclasses import replace

from kerr_readout.errors import SettingError
from kerr_readout.limits import require_size
from kerr_readout.quantum.general.system import OpenSystem
from kerr_readout.quantum.simulator import Simulator
from kerr_readout.records.records import Records


def require_drift(drift: float) -> None:
    if not 0 <= drift < 1:
        raise SettingError("drift", f"is a relative error, from 0 to below 1; got {drift}.")


def _drifted(simulator: Simulator, drift: float) -> list[Simulator]:
    system = simulator.system
    if isinstance(system, OpenSystem):
        raise SettingError("drift", "varies χ and the drive, which your own operators do not name.")
    factors = itertools.product((1 - drift, 1.0, 1 + drift), repeat=2)
    return [replace(simulator, system=system.drifted(chi, drive)) for chi, drive in factors]


def design_shots(
    simulator: Simulator, train_shots: int = 20_000, test_shots: int = 5000, *, drift: float = 0.0, seed: int = 0
) -> tuple[Records, Records]:
    """The training and the validation shots that `design.py` simulates, for `design_readout`.

    Args:
        simulator: The device.
        train_shots: How many the gradient sees.
        test_shots: How many choose among rounds.
        drift: Share them among nine devices, with χ and the drive off by up to this share.
        seed: Of the shots.
    """
    require_drift(drift)
    devices = _drifted(simulator, drift) if drift else [simulator]

    for key, total in (("data.train_shots", train_shots), ("data.test_shots", test_shots)):
        require_size(key, total, len(simulator.system.states) * len(devices), "simulated shots")

    def shots(total: int, split: str) -> Records:
        parts = [
            device.records(math.ceil(total / len(devices)), seed=seed, split=f"{split} {index}" if drift else split)
            for index, device in enumerate(devices)
        ]
        return Records.concatenate(parts)

    return shots(train_shots, "design"), shots(test_shots, "validation")
