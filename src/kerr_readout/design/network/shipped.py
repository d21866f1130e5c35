"""The networks that come with the package: finished designs, and starts for tailoring.

Networks that were tailored to other devices, from which a search can start.

A twin's front end gives every device the same scale and duration. So one round from such a network does as well as
ten from random ones. `scripts/make_warm_starts.py` writes the file.
"""

import json
from dataclasses import asdict
from pathlib import Path

import numpy as np

from kerr_readout.cache import Arrays
from kerr_readout.design.network.settings import DesignSettings
from kerr_readout.errors import InputError
from kerr_readout.methods.storage.loading import load_readout
from kerr_readout.reservoir.equation import Network
from kerr_readout.reservoir.readout import Readout
from kerr_readout.simulate.simulator import AnySystem
from kerr_readout.simulate.system import System

DESIGNS = Path(__file__).parent / "designs"

PATH = Path(__file__).parent / "designs" / "warm_starts.json"
VERSION = 1
PARTS = (*Network._fields, "mix", "pump")
# The settings under which they were tuned, and so the only ones for which they are known to be good.
_CONDITIONS = ("nodes", "limits", "scatter", "noise", "photon_scale", "amplifier_noise")
# Which way I and Q point depends on the wiring and on the order of the states.
_MIRRORS = ((1, 1), (1, -1), (-1, 1), (-1, -1))


def designed_readout(system: str) -> Readout:
    """The designed reservoir, with its head, that ships for one of the paper's systems with its default parameters.

    Args:
        system: "dispersive" or "jc".
    """
    shipped = {path.stem: path for path in DESIGNS.glob("*.safetensors")}
    if system not in shipped:
        raise InputError(
            f"No designed reservoir ships for {system}, only for {' and '.join(sorted(shipped))}. Use "
            "reservoir=tailored, or make one with scripts/design.py and pass it as reservoir.path."
        )
    return load_readout(shipped[system])


def nearest_design(system: AnySystem | None) -> tuple[Readout, list[str]]:
    """The shipped design for this kind of system (None: a lab's file), and a warning if it was made for another."""
    way_out = "It may lose to a filter: use reservoir=tailored, or make your own with scripts/design.py."
    if not isinstance(system, System):
        other = "this file" if system is None else "this one"
        return designed_readout("dispersive"), [
            f"The shipped design was made for the paper's system, not for {other}. {way_out}"
        ]
    like_the_paper = system.qubits == 2 and system.detection == "homodyne" and (system.dispersive_shifts > 0).all()
    design, own = designed_readout(system.model if like_the_paper else "this system"), asdict(System(system.model))
    given = asdict(system) | ({"drive": "a pulse", "drive_dt": None} if isinstance(system.drive, tuple) else {})
    changes = [f"{key} = {own[key]}, not {value}" for key, value in given.items() if value != own[key]]
    return design, [
        f"The shipped design was made for another system ({'; '.join(changes)}). {way_out}"
    ] if changes else []


def warm_starts(settings: DesignSettings, states: int, components: int) -> list[list[Arrays]]:
    """Each shipped network that suits this search, in all its mirror images."""
    usual = DesignSettings()
    if settings.warm_effort is None or any(getattr(settings, key) != getattr(usual, key) for key in _CONDITIONS):
        return []
    shipped = json.loads(PATH.read_bytes())["networks"]
    suited = [each for each in shipped if (each["states"], len(each["mix"])) == (states, components)]
    return [_mirror_images({name: np.array(each[name], np.float32) for name in PARTS}) for each in suited]


def _mirror_images(start: Arrays) -> list[Arrays]:
    return [start | {"mix": np.array(signs, np.float32)[:, None] * start["mix"]} for signs in _MIRRORS]
