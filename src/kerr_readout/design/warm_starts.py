"""Networks that were tailored to other devices, from which a search can start.

A twin's front end gives every device the same scale and duration. So one round from such a network does as well as
ten from random ones. `scripts/make_warm_starts.py` writes the file.
"""

import json
from pathlib import Path

import numpy as np

from kerr_readout.cache import Arrays
from kerr_readout.design.settings import DesignSettings
from kerr_readout.reservoir.equation import Network

PATH = Path(__file__).parent / "designs" / "warm_starts.json"
VERSION = 1
PARTS = (*Network._fields, "mix", "pump")
# The settings under which they were tuned, and so the only ones for which they are known to be good.
_CONDITIONS = ("nodes", "limits", "scatter", "noise", "photon_scale", "amplifier_noise")
# Which way I and Q point depends on the wiring and on the order of the states.
_MIRRORS = ((1, 1), (1, -1), (-1, 1), (-1, -1))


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
